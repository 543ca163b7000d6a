"""One attempt at a step of the size that the tolerance allows, whatever the method."""

from __future__ import annotations

import math
from typing import ClassVar

from nsfd_core.compiler.functions import rough_root
from nsfd_core.compiler.language import Flag, Real, Reals, across, any_lane, one_by_one, packed
from nsfd_core.integrate import controller, judge
from nsfd_core.integrate.crossing import count_chatter, cut_at_crossing
from nsfd_core.integrate.forcing import resolved_step
from nsfd_core.integrate.output import store_state, store_step, store_within
from nsfd_core.integrate.state import (
    HAND_OVER,
    INACCURATE,
    NEGATIVE,
    NOT_FINITE,
    REVIEW,
    RUNNING,
    SCHEME_ERROR,
    UNDERFLOW,
    AdaptiveRun,
    Job,
    Stepper,
    work_out_constants,
)


class Adaptive(Stepper):
    """A method gives `attempt`, and overrides whichever of the others it must."""

    ORDER: ClassVar[int]  # the power of h in its error estimate
    EVALUATIONS: ClassVar[int]  # of the rates in an attempt
    TERMS: ClassVar[int] = 3  # in its interpolant
    DENSE: ClassVar[bool] = True  # whether that is good enough for outputs
    PROBED: ClassVar[bool] = False  # whether `error` says nothing of it, so that it has to be tried
    IMPLICIT: ClassVar[bool] = False
    FLOOR: ClassVar[float] = 1e-100  # rising from 0 through each power of ten costs steps, and many at a low order

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        """Set `new`, `new_slope` and `error`. Gives the number of the scheme's own error that applies, or 0."""
        raise NotImplementedError

    def interpolant(self, run: AdaptiveRun, h: Real) -> None:
        hermite(run, h)

    def interpolant_error(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        """As a share of the tolerance."""
        return 0.0

    def restart(self, run: AdaptiveRun) -> None:
        """The state may have changed by other means than this method's steps."""

    def spread(self, run: AdaptiveRun, h: Real) -> None:
        """Turn `noise` from an error in the rates into one in the step."""
        for i in across(run.size):
            run.noise[i] *= h

    def unsuited(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        """Whether this step speaks for the other method."""
        return False

    def reset(self, run: AdaptiveRun) -> None:  # type: ignore[override]
        largest, smallest = 0.0, math.inf
        for i in across(run.size):
            run.floor[i] = 0.0
            largest = max(largest, abs(run.y[i]))
            smallest = min(smallest, abs(run.y[i]) if run.y[i] != 0.0 else math.inf)
        run.scale = largest if largest > 0.0 else 1.0
        run.least = self.FLOOR * min(smallest, run.scale)
        run.lag = run.step = run.allowed = run.stiffness = run.changes = 0.0
        run.attempts = run.evaluations = run.review = run.idle = run.frozen = 0
        run.landing = run.reach = math.inf
        run.shrink, run.why = 1.0, INACCURATE
        if run.gaps:
            run.limit, run.crossed, run.chatter = math.inf, -math.inf, 0

    def advance(self, run: AdaptiveRun, job: Job) -> None:  # type: ignore[override]
        job.budget -= 1
        if run.status == RUNNING and run.t < run.stop:
            _store_due(self, run, job)
            if run.status == RUNNING and (run.stale or run.restarted):
                _refresh(self, run, job)
        live = run.status == RUNNING and run.t < run.stop
        if not packed() and not live:
            return

        target = min(run.stop, run.landing, math.inf if self.DENSE and not run.tallies else run.next_output)
        wanted = min(run.step, run.values[run.longest_at], job.end - run.t)
        longest = math.inf
        if self.PROBED and max(run.reach, run.next_output - run.t) < 1.05 * wanted:
            # The step would hold an output, and be too long for the interpolant. End on it, if that gets as far.
            far = run.next_output - run.t > 0.8 * run.reach
            target, longest = (min(target, run.next_output) if far else target), (math.inf if far else run.reach)
        left = target - run.t - run.lag
        h = min(controller.fit_to(left, wanted), longest)
        if run.pulses:
            h = resolved_step(run, job, h)
        if run.gaps:
            h, run.limit = min(h, run.limit), math.inf

        refused = self.attempt(run, job, h)
        error, low = judge.error_norm(run, job)
        negative = False
        if live and (error > 1.0 or low):
            negative = judge.goes_negative(run)
            if (error > 1.0 or negative) and error < 1e300 and judge.may_be_rounding(run, job):
                judge.discount_rounding(self, run, job, h)
                error, negative = judge.error_norm(run, job)[0], judge.goes_negative(run)

        share, crossed = 1.0, False
        if run.gaps and error <= 1.0 and not refused:
            if not self.PROBED:
                self.interpolant(run, h)
            share = cut_at_crossing(self, run, job, h, wanted)
            crossed, share = share <= 1.0, min(share, 1.0)
            low, negative = True, judge.goes_negative(run)

        passed = h * share + run.lag
        reached = target if h == left and share == 1.0 else min(run.t + passed, target)
        good = error <= 1.0 and not negative and not refused
        taken = live and good and share > 0.0
        dips = self.DENSE and run.exposed_count and taken and judge.may_dip(run, h)
        if self.DENSE and not run.gaps and any_lane(dips or taken and run.next_output < reached):
            self.interpolant(run, h)
        if dips:
            run.landing = min(run.landing, judge.find_dip(run, job, self.TERMS, h))
            taken = run.landing >= reached
        if self.DENSE and taken and run.next_output < reached:
            if self.PROBED and not run.gaps:
                missed = self.interpolant_error(run, job, h)
                run.reach, taken = controller.reach(h, missed, self.ORDER), missed <= 1.0
            if taken:
                store_within(run, job, self.TERMS, h, reached)
                taken = run.landing >= reached
        elif self.PROBED:
            run.reach *= 1.2  # so that it is tried again

        room = rough_root(error + 1e-30, self.ORDER)
        if taken:
            vote = 1.0 if self.unsuited(run, job, h, wanted) else -0.25
            run.stiffness = max(run.stiffness + vote, 0.0)
            controller.after_acceptance(run, h, wanted, room, self.ORDER)
            _accept(run, h * share, low)
            run.t, run.lag = reached, 0.0 if reached == target else passed - (reached - run.t)
            run.landing = run.landing if reached < run.landing else math.inf
            if crossed:
                count_chatter(run, job, wanted)
        elif live and not good and share > 0.0:
            run.why = NOT_FINITE if error == math.inf else INACCURATE if error > 1.0 else NEGATIVE
            if refused:
                run.why = SCHEME_ERROR + int(refused) - 1
            elif negative and error < math.inf and judge.falls_from_empty(run):
                run.status = NEGATIVE
            run.frozen += 1
            controller.after_rejection(run, h, error, room)
        if live:
            _count_attempt(self, run, job)


def hermite(run: AdaptiveRun, h: Real) -> None:
    """The three terms that the values and slopes at the two ends fix."""
    for i in across(run.size):
        change = run.terms[0][i] = run.new[i] - run.y[i]
        run.terms[1][i] = h * run.slope[i] - change
        run.terms[2][i] = 2.0 * change - h * (run.slope[i] + run.new_slope[i])


def rates_at(run: AdaptiveRun, out: Reals, x: Reals, t: Real) -> None:
    if run.forced:
        run.forcing(run.values[run.forcing_at :], run.values, x, t, 0.0)
    run.rates(out, run.values, x, t, 0.0)


def _store_due(method: Adaptive, run: AdaptiveRun, job: Job) -> None:
    if not packed() and job.every_step:
        store_step(run, job)
    while run.next_output <= run.t:
        with one_by_one():
            store_state(run, job)
        for i in range(run.size - run.tallies, run.size):
            run.floor[i] = run.least
        if run.tallies:
            method.restart(run)


def _refresh(method: Adaptive, run: AdaptiveRun, job: Job) -> None:
    """Work out the modes and the slope where the last step has not left them."""
    if run.restarted:
        work_out_constants(run)
        method.restart(run)
    if run.gaps:
        run.modes(run.values, run.values, run.y, run.t, 0.0)
    rates_at(run, run.new_slope, run.y, run.t)
    finite = True
    for i in across(run.size):
        run.slope[i] = run.new_slope[i]
        run.floor[i] = run.least if run.y[i] == 0.0 else run.floor[i]
        finite &= abs(run.slope[i]) < math.inf
    if not finite:
        run.status = NOT_FINITE
    if run.step == 0.0:
        run.step, run.review = controller.first_step(run, job, method.ORDER), job.review
        for k in range(run.exposed_count):  # a short step shows which way such a state sets out
            if run.y[run.exposed[k]] == 0.0 and run.slope[run.exposed[k]] == 0.0:
                run.step = min(run.step, 1e-15 * (job.end - run.t) + UNDERFLOW)
    elif method.IMPLICIT and run.restarted:  # a very long step would damp a growth that has just set in, unseen
        run.step = min(run.step, controller.time_scale(run, job))
    run.evaluations += 1
    run.stale = run.restarted = False


def _accept(run: AdaptiveRun, h: Real, low: Flag) -> None:
    if low:
        run.stale = judge.settle_near_zero(run)
        if run.stale:  # the steps vanish towards the end of y' = -sqrt(y)
            run.step = max(run.step, 1e-14 * abs(run.t))
    if h > 1e-15 * abs(run.t) + 1e3 * UNDERFLOW:
        run.idle = run.frozen = 0
    else:
        moved = False
        for i in across(run.size):
            moved |= abs(run.new[i] - run.y[i]) > 1e-9 * abs(run.y[i])
        run.idle = 0 if moved else run.idle
    for i in across(run.size):
        run.y[i], run.slope[i] = run.new[i], run.new_slope[i]
        run.floor[i] = run.least if run.y[i] == 0.0 else 0.0 if abs(run.y[i]) > run.floor[i] else run.floor[i]
    if run.gaps:
        run.stale = True
        if run.warning == 0 and h > 1e-11 * abs(run.t):  # a source that lasts to the end, up to rounding, was enough
            run.warning = int(run.values[run.alert_at])
    run.steps += 1


def _count_attempt(method: Adaptive, run: AdaptiveRun, job: Job) -> None:
    run.attempts += 1
    run.evaluations += method.EVALUATIONS
    run.idle += 1
    if run.status == RUNNING and run.t < job.end:
        stalled = run.idle > 120 or run.frozen > 1000
        run.status = run.why if stalled else REVIEW if run.attempts >= run.review else RUNNING
        # Each change of method asks more evidence of the next, so that the run cannot spend itself on them.
        if run.status == RUNNING and run.stiffness > 4.0 + 2.0 * run.changes * run.changes:
            run.status, run.stiffness, run.changes = HAND_OVER, 0.0, run.changes + 1.0
            run.restarted = True
