"""One attempt at a step of the size that the tolerance allows, whatever the method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar

from nsfd_core.compiler.functions import rough_root
from nsfd_core.compiler.language import Flag, Real, Reals, Whole, across, any_lane, one_by_one, packed
from nsfd_core.integrate import controller, history, judge
from nsfd_core.integrate.equations import Equations
from nsfd_core.integrate.events.locate import cut_at_root
from nsfd_core.integrate.events.poles import forget_divisors, passes_pole
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.integrate.forcing import resolved_step
from nsfd_core.integrate.output import interpolate, store_state, store_step, store_within
from nsfd_core.integrate.state import (
    HAND_OVER,
    INACCURATE,
    NEGATIVE,
    NOT_FINITE,
    POLE,
    REVIEW,
    RUNNING,
    SCHEME_ERROR,
    UNDERFLOW,
    AdaptiveRun,
    Job,
    Stepper,
    work_out_constants,
)
from nsfd_core.integrate.transits import correct_transits
from nsfd_core.model.system import System

# A step that is longer than a delay takes several passes, so it has to be this many times longer to be worth them.
_WORTH_OVERLAP, _MOST_PASSES = 4.0, 10.0
_CONTRACTION = 0.7  # the most that one change between passes may be, as a share of the one before
_SETTLED = 0.1  # of the tolerance, between two passes


class Adaptive(Stepper):
    """A method gives `attempt`, and overrides whichever of the others it must."""

    ORDER: ClassVar[int]  # the power of h in its error estimate
    EVALUATIONS: ClassVar[int]  # of the rates in an attempt
    TERMS: ClassVar[int] = 3  # in its interpolant
    DENSE: ClassVar[bool] = True  # whether that is good enough for outputs
    PROBED: ClassVar[bool] = False  # whether `error` says nothing of it, so that it has to be tried
    IMPLICIT: ClassVar[bool] = False
    FLOOR: ClassVar[float] = 1e-100  # rising from 0 through each power of ten costs steps, and many at a low order

    @classmethod
    def prepare(cls, system: System, most_modes: int) -> tuple[Equations, Callable[[int], Adaptive]]:
        """The system's equations, and what makes this method's record for them, with so many lanes."""
        equations = Equations(system, most_modes)
        return equations, cls.on(equations)

    @classmethod
    def on(cls, equations: Equations) -> Callable[[int], Adaptive]:
        raise NotImplementedError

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
        control, progress, near_zero = run.control, run.progress, run.near_zero
        largest, smallest = 0.0, math.inf
        for i in across(run.size):
            near_zero.floor[i] = 0.0
            largest = max(largest, abs(run.y[i]))
            smallest = min(smallest, abs(run.y[i]) if run.y[i] != 0.0 else math.inf)
        near_zero.scale = largest if largest > 0.0 else 1.0
        near_zero.least = self.FLOOR * min(smallest, near_zero.scale)
        run.lag = control.step = control.allowed = progress.stiffness = progress.changes = 0.0
        run.attempts = run.evaluations = progress.review = progress.idle = progress.frozen = 0
        control.landing = control.reach = control.limit = math.inf
        control.shrink, progress.why = 1.0, INACCURATE

    def find_point(self, run: AdaptiveRun, h: float, share: float) -> None:  # type: ignore[override]
        for k in range(run.signs.watched_count):
            i = run.signs.watched[k]
            run.signs.point[i] = run.new[i] if share == 1.0 else interpolate(run, self.TERMS, i, share)

    def advance(self, run: AdaptiveRun, job: Job) -> None:  # type: ignore[override]
        """Propose a step, attempt it, judge it, locate any root in it, and then accept or reject it."""
        job.budget -= 1
        if run.status == RUNNING and run.t < run.stop:
            if run.history:
                history.open_step(run, run.t)
            _store_due(self, run, job)
            if run.status == RUNNING and (run.stale or run.restarted):
                _refresh(self, run, job)
        live = run.status == RUNNING and run.t < run.stop
        if not packed() and not live:
            return
        h, wanted, target = _propose(self, run, job)
        refusal = self.attempt(run, job, h)
        settled = True
        if run.history:
            settled = _enter_in_history(self, run, job, h, live)
        error, low, fault = _judge(self, run, job, h, live and settled, refusal)
        fault = fault if settled else INACCURATE
        share, reached, fault = _locate(self, run, job, h, wanted, target, fault)
        room = rough_root(error + 1e-30, self.ORDER)
        if _outputs_are_sound(self, run, job, h, reached, live and fault == 0 and share > 0.0):
            _adapt(self, run, job, h, wanted, room)
            _accept(run, h * min(share, 1.0), reached, target, low or share <= 1.0)
            if run.history:
                history.close_step(run, run.t)
                history.pass_breakpoint(run)
        elif live and settled and fault != 0 and share > 0.0:
            _reject(run, h, error, room, fault)
        if live:
            _count_attempt(self, run, job)


def hermite(run: AdaptiveRun, h: Real) -> None:
    """The three terms that the values and slopes at the two ends fix."""
    for i in across(run.size):
        change = run.terms[0][i] = run.new[i] - run.y[i]
        run.terms[1][i] = h * run.slope[i] - change
        run.terms[2][i] = 2.0 * change - h * (run.slope[i] + run.new_slope[i])


def rates_at(run: AdaptiveRun, out: Reals, x: Reals, t: Real) -> None:
    if run.forcing.count:
        run.forcing.parts_of(run.values[run.forcing.at :], run.values, x, t, 0.0)
    run.rates(out, run.values, x, t, 0.0)


def seeks_roots(run: AdaptiveRun) -> bool:
    """Whether every step is searched, along its interpolant."""
    return run.signs.searched > 0 if run.signs else False


def reads_interpolant(run: AdaptiveRun) -> bool:
    """Whether it must be good throughout every step, for that search or for a delay."""
    return True if run.history else seeks_roots(run)


def _store_due(method: Adaptive, run: AdaptiveRun, job: Job) -> None:
    if not packed() and job.every_step:
        store_step(run, job)
    while run.next_output <= run.t:
        with one_by_one():
            store_state(run, job)
        for i in range(run.size - run.tallies, run.size):
            run.near_zero.floor[i] = run.near_zero.least
        if run.tallies:
            method.restart(run)


def _refresh(method: Adaptive, run: AdaptiveRun, job: Job) -> None:
    """Work out the slope where the last step has not left it."""
    control, near_zero = run.control, run.near_zero
    if run.restarted:
        work_out_constants(run)
        method.restart(run)
        if run.poles:
            forget_divisors(run)
    rates_at(run, run.new_slope, run.y, run.t)
    finite = True
    for i in across(run.size):
        run.slope[i] = run.new_slope[i]
        near_zero.floor[i] = near_zero.least if run.y[i] == 0.0 else near_zero.floor[i]
        finite &= abs(run.slope[i]) < math.inf
    if not finite:
        run.status = NOT_FINITE
    if control.step == 0.0:
        control.step, run.progress.review = controller.first_step(run, job, method.ORDER), job.review
        for k in range(near_zero.exposed_count):  # a short step shows which way such a state sets out
            if run.y[near_zero.exposed[k]] == 0.0 and run.slope[near_zero.exposed[k]] == 0.0:
                control.step = min(control.step, 1e-15 * (job.end - run.t) + UNDERFLOW)
    elif method.IMPLICIT and run.restarted:  # a very long step would damp a growth that has just set in, unseen
        control.step = min(control.step, controller.time_scale(run, job))
    run.evaluations += 1
    run.stale = run.restarted = False


def _propose(method: Adaptive, run: AdaptiveRun, job: Job) -> tuple[Real, Real, Real]:
    """The length of the step; the length that the error alone would allow; and the time that it must not pass."""
    control = run.control
    target = min(run.stop, control.landing, math.inf if method.DENSE and not run.tallies else run.next_output)
    wanted = min(control.step, run.values[run.forcing.longest_at], job.end - run.t)
    longest = math.inf
    if method.PROBED and max(control.reach, run.next_output - run.t) < 1.05 * wanted:
        # The step would hold an output, and be too long for the interpolant. End on it, if that gets as far.
        far = run.next_output - run.t > 0.8 * control.reach
        target, longest = (min(target, run.next_output) if far else target), (math.inf if far else control.reach)
    if run.history:
        target, wanted = _heed_past(run, target, wanted)
    h = min(controller.fit_to(target - run.t - run.lag, wanted), longest)
    if run.forcing.pulses:
        h = resolved_step(run, job, h)
    if run.signs or run.history:
        h, control.limit = min(h, control.limit), math.inf
    if run.history:
        h = _prepare_overlap(run, h, target)
    return h, wanted, target


def _heed_past(run: AdaptiveRun, target: Real, wanted: Real) -> tuple[Real, Real]:
    """Bring the target forward to the next breakpoint, and shorten the step to what the delays allow."""
    own = run.history
    history.look_back(run, wanted)
    target = own.breakpoint if own.breakpoint < target - own.slack else target
    wanted = min(wanted, own.reach)
    wanted = min(wanted, own.shortest) if wanted < _WORTH_OVERLAP * own.shortest else wanted
    return target, wanted


def _prepare_overlap(run: AdaptiveRun, h: Real, target: Real) -> Real:
    """A step that is longer than a delay reads its own interpolant, for which the first guess is a straight line."""
    own = run.history
    overlaps = h > own.shortest + own.slack
    if overlaps and h < _WORTH_OVERLAP * own.shortest:
        h, overlaps = min(own.shortest, 0.5 * (target - run.t)), False
    if overlaps:
        if own.passes == 0.0:
            history.record_line(run, h)
        history.set_overlap(run, h)
        own.passes += 1.0
    else:
        own.passes = 0.0
    return h


def _enter_in_history(method: Adaptive, run: AdaptiveRun, job: Job, h: Real, live: Flag) -> Flag:
    """Says whether the attempt can be judged. One that has read its own interpolant is repeated until that settles."""
    own, settled = run.history, True
    if not method.PROBED:
        method.interpolant(run, h)
    if live:
        history.record_interpolant(run, job, method.TERMS, h)
    if own.passes > 0.0:
        history.set_overlap(run, 0.0)
        change = 0.0
        for i in across(run.size):
            change = max(change, abs(run.new[i] - own.last[i]) / judge.tolerance(run, job, i))
            own.last[i] = run.new[i]
        fails = own.passes >= _MOST_PASSES or own.passes > 2.0 and not change < _CONTRACTION * own.change
        converged = own.passes > 1.0 and change < _SETTLED
        settled, own.change = converged or fails, change
        if settled:  # a step whose passes fail gets a large error, so that a shorter one is tried
            own.passes, run.error[0] = 0.0, run.error[0] if converged else 1e3 * judge.tolerance(run, job, 0)
        else:
            run.control.limit = h
    if run.transits and live and settled:
        corrected = correct_transits(run, job, h)
        if corrected:
            history.record_interpolant(run, job, method.TERMS, h)
    return settled


def _judge(
    method: Adaptive, run: AdaptiveRun, job: Job, h: Real, live: Flag, refusal: Real
) -> tuple[Real, Flag, Whole]:
    """The error, as a share of the tolerance; whether a state has come near 0; and the step's fault, or 0."""
    error, low = judge.error_norm(run, job)
    negative = False
    if live and (error > 1.0 or low):
        negative = judge.goes_negative(run)
        if (error > 1.0 or negative) and error < 1e300 and judge.may_be_rounding(run, job):
            judge.discount_rounding(method, run, job, h)
            error, negative = judge.error_norm(run, job)[0], judge.goes_negative(run)
    fault = NOT_FINITE if error == math.inf else INACCURATE if error > 1.0 else NEGATIVE if negative else 0
    return error, low, SCHEME_ERROR + int(refusal) - 1 if refusal else fault


def _locate(
    method: Adaptive, run: AdaptiveRun, job: Job, h: Real, wanted: Real, target: Real, fault: Whole
) -> tuple[Real, Real, Whole]:
    """The share of the step up to its first root, as `cut_at_root` gives it; the time there; and that part's fault.

    A root becomes the run's next stop.
    """
    share = math.inf
    if seeks_roots(run) and (fault == 0 or fault == NEGATIVE):
        if not (method.PROBED or run.history):
            method.interpolant(run, h)
        share = cut_at_root(method, run, job, h, wanted)
        fault = NEGATIVE if judge.goes_negative(run) else 0
    whole = share >= 1.0 and h == target - run.t - run.lag
    reached = target if whole else min(run.t + (h * min(share, 1.0) + run.lag), target)
    if run.poles and fault == 0 and share > 0.0:
        fault = POLE if passes_pole(run, run.t, reached, run.new) else 0
    if run.signs and fault == 0 and 0.0 < share <= 1.0:
        run.stop = reached = run.stop if run.stop - reached <= ROUNDING * abs(reached) else reached
    return share, reached, fault


def _outputs_are_sound(method: Adaptive, run: AdaptiveRun, job: Job, h: Real, reached: Real, sound: Flag) -> Flag:
    """Whether the outputs within a `sound` step are accurate and positive too. If so, they are stored."""
    control, stands = run.control, sound
    dips = method.DENSE and run.near_zero.exposed_count and stands and judge.may_dip(run, h)
    if method.DENSE and not reads_interpolant(run) and any_lane(dips or stands and run.next_output < reached):
        method.interpolant(run, h)
    if dips:
        control.landing = min(control.landing, judge.find_dip(run, job, method.TERMS, h))
        stands = control.landing >= reached
    if method.DENSE and stands and run.next_output < reached:
        if method.PROBED and not reads_interpolant(run):
            missed = method.interpolant_error(run, job, h)
            control.reach, stands = controller.reach(h, missed, method.ORDER), missed <= 1.0
        if stands:
            store_within(run, job, method.TERMS, h, reached)
            stands = control.landing >= reached
    elif method.PROBED:
        control.reach *= 1.2  # so that it is tried again
    return stands


def _adapt(method: Adaptive, run: AdaptiveRun, job: Job, h: Real, wanted: Real, room: Real) -> None:
    """Learn from a step that stands: how long the next may be, and whether the other method would do better."""
    vote = 1.0 if method.unsuited(run, job, h, wanted) else -0.25
    run.progress.stiffness = max(run.progress.stiffness + vote, 0.0)
    controller.after_acceptance(run, h, wanted, room, method.ORDER)


def _accept(run: AdaptiveRun, h: Real, reached: Real, target: Real, low: Flag) -> None:
    control, progress, floor = run.control, run.progress, run.near_zero.floor
    if low:
        run.stale = judge.settle_near_zero(run)
        if run.stale:  # the steps vanish towards the end of y' = -sqrt(y)
            control.step = max(control.step, 1e-14 * abs(run.t))
            if run.signs:  # a state that has come to 0 may be a root
                run.stop = reached
    if h > 1e-15 * abs(run.t) + 1e3 * UNDERFLOW:
        progress.idle = progress.frozen = 0
    else:
        moved = False
        for i in across(run.size):
            moved |= abs(run.new[i] - run.y[i]) > 1e-9 * abs(run.y[i])
        progress.idle = 0 if moved else progress.idle
    for i in across(run.size):
        run.y[i], run.slope[i] = run.new[i], run.new_slope[i]
        floor[i] = run.near_zero.least if run.y[i] == 0.0 else 0.0 if abs(run.y[i]) > floor[i] else floor[i]
    run.t, run.lag = reached, 0.0 if reached == target else h + run.lag - (reached - run.t)
    control.landing = control.landing if reached < control.landing else math.inf
    run.steps += 1


def _reject(run: AdaptiveRun, h: Real, error: Real, room: Real, fault: Whole) -> None:
    run.progress.why = fault
    if fault == POLE and h < 1e-12 * abs(run.t):
        run.status = POLE
    elif fault < SCHEME_ERROR and error < math.inf and judge.falls_from_empty(run):
        run.status = NEGATIVE
    run.progress.frozen += 1
    controller.after_rejection(run, h, error, room)


def _count_attempt(method: Adaptive, run: AdaptiveRun, job: Job) -> None:
    progress = run.progress
    run.attempts += 1
    run.evaluations += method.EVALUATIONS
    progress.idle += 1
    if run.status == RUNNING and run.t < job.end:
        stalled = progress.idle > 120 or progress.frozen > 1000
        run.status = progress.why if stalled else REVIEW if run.attempts >= progress.review else RUNNING
        # Each change of method asks more evidence of the next, so that the run cannot spend itself on them.
        if run.status == RUNNING and progress.stiffness > 4.0 + 2.0 * progress.changes * progress.changes:
            run.status, progress.stiffness, progress.changes = HAND_OVER, 0.0, progress.changes + 1.0
            run.restarted = True
