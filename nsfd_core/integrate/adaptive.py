"""One attempt at an adaptive step: all the logic that does not depend on the method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar

from nsfd_core.compiler.functions import rough_root
from nsfd_core.compiler.language import Flag, Integer, Real, Reals, across, any_lane, one_by_one, packed
from nsfd_core.integrate import acceptance, controller, history
from nsfd_core.integrate.equations import AdaptiveEquations
from nsfd_core.integrate.events.locate import cut_at_root
from nsfd_core.integrate.events.poles import forget_divisors, passes_pole
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.integrate.forcing import resolved_step
from nsfd_core.integrate.output import interpolate, store_state, store_step, store_within
from nsfd_core.integrate.state import UNDERFLOW, AdaptiveRun, Job, Status, Stepper, compute_constants
from nsfd_core.integrate.transits import correct_transits
from nsfd_core.model.system import System

_WORTH_OVERLAP = 4.0  # a step longer than a delay is iterated, which pays only if it is this many delays long
_MOST_PASSES, _CONTRACTION = 10.0, 0.7  # the iteration fails after this many passes, or if it contracts more slowly
_CONVERGED = 0.1  # the iteration has converged when two passes differ by this fraction of the tolerance


class Adaptive(Stepper):
    """The base class of adaptive methods. A subclass defines `attempt` and `on`, and may override the other hooks."""

    ORDER: ClassVar[int]  # the power of h in the method's error estimate
    EVALUATIONS: ClassVar[int]  # the number of evaluations of the right-hand side in one attempt
    TERMS: ClassVar[int] = 3  # the number of coefficients of the interpolant
    DENSE: ClassVar[bool] = True  # whether the interpolant is accurate enough for outputs
    CHECK_DENSE: ClassVar[bool] = False  # whether the interpolant's error needs a separate estimate
    IMPLICIT: ClassVar[bool] = False
    FLOOR: ClassVar[float] = 1e-100  # scales `NearZero.least`. Each decade above that floor costs steps

    @classmethod
    def prepare(cls, system: System, most_modes: int) -> tuple[AdaptiveEquations, Callable[[int], Adaptive]]:
        """The system's equations, and a function that makes this method's record for a number of lanes."""
        equations = AdaptiveEquations(system, most_modes)
        return equations, cls.on(equations)

    @classmethod
    def on(cls, equations: AdaptiveEquations) -> Callable[[int], Adaptive]:
        """A function that makes this method's record for these equations, given the number of lanes."""
        raise NotImplementedError

    def attempt(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        """Set `run.new`, `run.dydt_new` and `run.error`. Return the number of the scheme's check that fails, or 0."""
        raise NotImplementedError

    def interpolant(self, run: AdaptiveRun, h: Real) -> None:
        """Set `run.terms` for the attempted step."""
        hermite(run, h)

    def interpolant_error(self, run: AdaptiveRun, job: Job, h: Real) -> Real:
        """The interpolant's error divided by the tolerance. Only a method with CHECK_DENSE needs this."""
        return 0.0

    def restart(self, run: AdaptiveRun) -> None:
        """Called when the state may have changed other than by this method's steps, as at an event."""

    def propagate_noise(self, run: AdaptiveRun, h: Real) -> None:
        """Convert `run.noise` from an error in the right-hand side to the error that it causes in the step."""
        for i in across(run.size):
            run.noise[i] *= h

    def favours_switch(self, run: AdaptiveRun, job: Job, h: Real, wanted: Real) -> Flag:
        """Whether this step suggests switching from the explicit method to the stiff one, or back."""
        return False

    def reset(self, run: AdaptiveRun) -> None:  # type: ignore[override]
        control, monitor, near_zero = run.control, run.monitor, run.near_zero
        largest, smallest = 0.0, math.inf
        for i in across(run.size):
            near_zero.floor[i] = 0.0
            largest = max(largest, abs(run.y[i]))
            smallest = min(smallest, abs(run.y[i]) if run.y[i] != 0.0 else math.inf)
        near_zero.scale = largest if largest > 0.0 else 1.0
        near_zero.least = self.FLOOR * min(smallest, near_zero.scale)
        run.t_carry = control.step = control.allowed = monitor.stiffness = monitor.changes = 0.0
        run.attempts = run.evaluations = monitor.review = monitor.idle = monitor.frozen = 0
        control.forced_end = control.dense_step = control.limit = math.inf
        control.shrink, monitor.last_fault = 1.0, Status.INACCURATE

    def find_point(self, run: AdaptiveRun, h: float, share: float) -> None:  # type: ignore[override]
        for k in range(run.signs.input_count):
            i = run.signs.inputs[k]
            run.signs.point[i] = run.new[i] if share == 1.0 else interpolate(run, self.TERMS, i, share)

    def advance(self, run: AdaptiveRun, job: Job) -> None:  # type: ignore[override]
        """Propose a step, attempt it, check it, locate any root within it, and then accept or reject it."""
        job.budget -= 1
        if run.status == Status.RUNNING and run.t < run.stop:
            if run.history:
                history.open_step(run, run.t)
            _store_due(self, run, job)
            if run.status == Status.RUNNING and (run.stale or run.restarted):
                _refresh(self, run, job)
        live = run.status == Status.RUNNING and run.t < run.stop
        if not packed() and not live:
            return
        h, wanted, target = _propose(self, run, job)
        refusal = self.attempt(run, job, h)
        converged = True
        if run.history:
            converged = _enter_in_history(self, run, job, h, live)
        error, low, fault = _check(self, run, job, h, live and converged, refusal)
        fault = fault if converged else Status.INACCURATE
        share, reached, fault = _locate(self, run, job, h, wanted, target, fault)
        ideal_factor = rough_root(error + 1e-30, self.ORDER)
        if _store_dense_outputs(self, run, job, h, reached, live and fault == 0 and share > 0.0):
            _adapt(self, run, job, h, wanted, ideal_factor)
            _accept(run, h * min(share, 1.0), reached, target, low or share <= 1.0)
            if run.history:
                history.close_step(run, run.t)
                history.pass_breakpoint(run)
        elif live and converged and fault != 0 and share > 0.0:
            _reject(run, h, error, ideal_factor, fault)
        if live:
            _count_attempt(self, run, job)


def hermite(run: AdaptiveRun, h: Real) -> None:
    """Set the first three `run.terms` to those of the cubic Hermite interpolant."""
    for i in across(run.size):
        change = run.terms[0][i] = run.new[i] - run.y[i]
        run.terms[1][i] = h * run.dydt[i] - change
        run.terms[2][i] = 2.0 * change - h * (run.dydt[i] + run.dydt_new[i])


def rates_at(run: AdaptiveRun, out: Reals, x: Reals, t: Real) -> None:
    """Evaluate the right-hand side at (t, x) into `out`."""
    if run.forcing.count:
        run.forcing.parts_of(run.values[run.forcing.at :], run.values, x, t, 0.0)
    run.rates(out, run.values, x, t, 0.0)


def seeks_roots(run: AdaptiveRun) -> bool:
    """Whether the interpolant of every step is searched for roots of event functions."""
    return run.signs.searched > 0 if run.signs else False


def reads_interpolant(run: AdaptiveRun) -> bool:
    """Whether the interpolant must be accurate throughout every step, for root finding or for a delay."""
    return True if run.history else seeks_roots(run)


def _store_due(method: Adaptive, run: AdaptiveRun, job: Job) -> None:
    """Store the outputs that are due at the current time."""
    if not packed() and job.every_step:
        store_step(run, job)
    while run.next_output <= run.t:
        with one_by_one():
            store_state(run, job)
        for i in range(run.size - run.counters, run.size):
            run.near_zero.floor[i] = run.near_zero.least
        if run.counters:
            method.restart(run)


def _refresh(method: Adaptive, run: AdaptiveRun, job: Job) -> None:
    """Recompute `run.dydt` at the start or after a jump, and choose the first step size."""
    control, near_zero = run.control, run.near_zero
    if run.restarted:
        compute_constants(run)
        method.restart(run)
        if run.poles:
            forget_divisors(run)
    rates_at(run, run.dydt_new, run.y, run.t)
    finite = True
    for i in across(run.size):
        run.dydt[i] = run.dydt_new[i]
        near_zero.floor[i] = near_zero.least if run.y[i] == 0.0 else near_zero.floor[i]
        finite &= abs(run.dydt[i]) < math.inf
    if not finite:
        run.status = Status.NOT_FINITE
    if control.step == 0.0:
        control.step, run.monitor.review = controller.first_step(run, job, method.ORDER), job.review
        for k in range(near_zero.at_risk_count):  # a short first step shows whether a state at 0 goes negative
            if run.y[near_zero.at_risk[k]] == 0.0 and run.dydt[near_zero.at_risk[k]] == 0.0:
                control.step = min(control.step, 1e-15 * (job.end - run.t) + UNDERFLOW)
    elif method.IMPLICIT and run.restarted:  # a long implicit step would damp a new instability unnoticed
        control.step = min(control.step, controller.time_scale(run, job))
    run.evaluations += 1
    run.stale = run.restarted = False


def _propose(method: Adaptive, run: AdaptiveRun, job: Job) -> tuple[Real, Real, Real]:
    """Return the step size, the size that the error alone would allow, and the time that the step must not pass."""
    control = run.control
    target = min(run.stop, control.forced_end, math.inf if method.DENSE and not run.counters else run.next_output)
    wanted = min(control.step, run.values[run.forcing.longest_at], job.end - run.t)
    longest = math.inf
    if method.CHECK_DENSE and max(control.dense_step, run.next_output - run.t) < 1.05 * wanted:
        # An output lies within a step too long for the interpolant. End the step at the output, or shorten the step.
        far = run.next_output - run.t > 0.8 * control.dense_step
        target, longest = (min(target, run.next_output) if far else target), (math.inf if far else control.dense_step)
    if run.history:
        target, wanted = _limit_by_delays(run, target, wanted)
    h = min(controller.fit_to(target - run.t - run.t_carry, wanted), longest)
    if run.forcing.pulses:
        h = resolved_step(run, job, h)
    if run.signs or run.history:
        h, control.limit = min(h, control.limit), math.inf
    if run.history:
        h = _prepare_overlap(run, h, target)
    return h, wanted, target


def _limit_by_delays(run: AdaptiveRun, target: Real, wanted: Real) -> tuple[Real, Real]:
    """Move the `target` time back to the next breakpoint, and shorten the step to what the delays allow."""
    past = run.history
    history.find_breakpoint(run, wanted)
    target = past.breakpoint if past.breakpoint < target - past.slack else target
    wanted = min(wanted, past.max_step)
    wanted = min(wanted, past.shortest) if wanted < _WORTH_OVERLAP * past.shortest else wanted
    return target, wanted


def _prepare_overlap(run: AdaptiveRun, h: Real, target: Real) -> Real:
    """Prepare a step that may be longer than a delay, and return its size.

    Such a step reads its own interpolant, so it is found by fixed-point iteration. The first guess is a straight line.
    """
    past = run.history
    overlaps = h > past.shortest + past.slack
    if overlaps and h < _WORTH_OVERLAP * past.shortest:
        h, overlaps = min(past.shortest, 0.5 * (target - run.t)), False
    if overlaps:
        if past.passes == 0.0:
            history.record_line(run, h)
        history.set_overlap(run, h)
        past.passes += 1.0
    else:
        past.passes = 0.0
    return h


def _enter_in_history(method: Adaptive, run: AdaptiveRun, job: Job, h: Real, live: Flag) -> Flag:
    """Write the attempt's interpolant into the history, and return whether the attempt is ready to be checked.

    A step that is longer than a delay is not ready until its fixed-point iteration has converged or failed.
    """
    past, ready = run.history, True
    if not method.CHECK_DENSE:
        method.interpolant(run, h)
    if live:
        history.record_interpolant(run, job, method.TERMS, h)
    if past.passes > 0.0:
        history.set_overlap(run, 0.0)
        change = 0.0
        for i in across(run.size):
            change = max(change, abs(run.new[i] - past.last[i]) / acceptance.tolerance(run, job, i))
            past.last[i] = run.new[i]
        fails = past.passes >= _MOST_PASSES or past.passes > 2.0 and not change < _CONTRACTION * past.change
        converged = past.passes > 1.0 and change < _CONVERGED
        ready, past.change = converged or fails, change
        if ready:  # if the iteration has failed, report a large error so that a shorter step is tried
            past.passes, run.error[0] = 0.0, run.error[0] if converged else 1e3 * acceptance.tolerance(run, job, 0)
        else:
            run.control.limit = h
    if run.transits and live and ready:
        corrected = correct_transits(run, job, h)
        if corrected:
            history.record_interpolant(run, job, method.TERMS, h)
    return ready


def _check(
    method: Adaptive, run: AdaptiveRun, job: Job, h: Real, live: Flag, refusal: Real
) -> tuple[Real, Flag, Integer]:
    """Return the error norm, whether a state has become tiny or negative, and the `Status` that rejects the step.

    That status is 0 if the step is acceptable. `refusal` is the result of `Adaptive.attempt`.
    """
    error, low = acceptance.error_norm(run, job)
    negative = False
    if live and (error > 1.0 or low):
        negative = acceptance.goes_negative(run)
        if (error > 1.0 or negative) and error < 1e300 and acceptance.may_be_rounding(run, job):
            acceptance.discount_rounding(method, run, job, h)
            error, negative = acceptance.error_norm(run, job)[0], acceptance.goes_negative(run)
    fault = Status.INACCURATE if error > 1.0 else Status.NEGATIVE if negative else 0
    fault = Status.NOT_FINITE if error == math.inf else fault
    return error, low, Status.SCHEME_ERROR + int(refusal) - 1 if refusal else fault


def _locate(
    method: Adaptive, run: AdaptiveRun, job: Job, h: Real, wanted: Real, target: Real, fault: Integer
) -> tuple[Real, Real, Integer]:
    """Cut the step at the first root of an event function, which becomes the run's next stop.

    Return the fraction of the step that is kept, as `cut_at_root` gives it, the time reached, and the `Status` that
    rejects the kept part, or 0.
    """
    share = math.inf
    if seeks_roots(run) and (fault == 0 or fault == Status.NEGATIVE):
        if not (method.CHECK_DENSE or run.history):
            method.interpolant(run, h)
        share = cut_at_root(method, run, job, h, wanted)
        fault = Status.NEGATIVE if acceptance.goes_negative(run) else 0
    whole = share >= 1.0 and h == target - run.t - run.t_carry
    reached = target if whole else min(run.t + (h * min(share, 1.0) + run.t_carry), target)
    if run.poles and fault == 0 and share > 0.0:
        fault = Status.POLE if passes_pole(run, run.t, reached, run.new) else 0
    if run.signs and fault == 0 and 0.0 < share <= 1.0:
        run.stop = reached = run.stop if run.stop - reached <= ROUNDING * abs(reached) else reached
    return share, reached, fault


def _store_dense_outputs(method: Adaptive, run: AdaptiveRun, job: Job, h: Real, reached: Real, passed: Flag) -> Flag:
    """Store the outputs inside a step that has `passed` so far, and return whether the step is still acceptable.

    The step is not acceptable if its interpolant is inaccurate or negative.
    """
    control, acceptable = run.control, passed
    dips = method.DENSE and run.near_zero.at_risk_count and acceptable and acceptance.may_dip(run, h)
    if method.DENSE and not reads_interpolant(run) and any_lane(dips or acceptable and run.next_output < reached):
        method.interpolant(run, h)
    if dips:
        control.forced_end = min(control.forced_end, acceptance.find_dip(run, job, method.TERMS, h))
        acceptable = control.forced_end >= reached
    if method.DENSE and acceptable and run.next_output < reached:
        if method.CHECK_DENSE and not reads_interpolant(run):
            dense_error = method.interpolant_error(run, job, h)
            control.dense_step = controller.dense_output_step(h, dense_error, method.ORDER)
            acceptable = dense_error <= 1.0
        if acceptable:
            store_within(run, job, method.TERMS, h, reached)
            acceptable = control.forced_end >= reached
    elif method.CHECK_DENSE:
        control.dense_step *= 1.2  # relax the limit, so that a longer interpolant is tried again later
    return acceptable


def _adapt(method: Adaptive, run: AdaptiveRun, job: Job, h: Real, wanted: Real, ideal_factor: Real) -> None:
    """After an accepted step, choose the next step size and update the evidence for switching methods."""
    vote = 1.0 if method.favours_switch(run, job, h, wanted) else -0.25
    run.monitor.stiffness = max(run.monitor.stiffness + vote, 0.0)
    controller.after_acceptance(run, h, wanted, ideal_factor, method.ORDER)


def _accept(run: AdaptiveRun, h: Real, reached: Real, target: Real, low: Flag) -> None:
    control, monitor, floor = run.control, run.monitor, run.near_zero.floor
    if low:
        run.stale = acceptance.settle_near_zero(run)
        if run.stale:  # steps shrink to nothing as y' = -sqrt(y) reaches 0, so restore a usable size
            control.step = max(control.step, 1e-14 * abs(run.t))
            if run.signs:  # a state that has reached 0 may be the root of an event function
                run.stop = reached
    if h > 1e-15 * abs(run.t) + 1e3 * UNDERFLOW:
        monitor.idle = monitor.frozen = 0
    else:
        moved = False
        for i in across(run.size):
            moved |= abs(run.new[i] - run.y[i]) > 1e-9 * abs(run.y[i])
        monitor.idle = 0 if moved else monitor.idle
    for i in across(run.size):
        run.y[i], run.dydt[i] = run.new[i], run.dydt_new[i]
        floor[i] = run.near_zero.least if run.y[i] == 0.0 else 0.0 if abs(run.y[i]) > floor[i] else floor[i]
    run.t, run.t_carry = reached, 0.0 if reached == target else h + run.t_carry - (reached - run.t)
    control.forced_end = control.forced_end if reached < control.forced_end else math.inf
    run.steps += 1


def _reject(run: AdaptiveRun, h: Real, error: Real, ideal_factor: Real, fault: Integer) -> None:
    run.monitor.last_fault = fault
    if fault == Status.POLE and h < 1e-12 * abs(run.t):
        run.status = Status.POLE
    elif fault < Status.SCHEME_ERROR and error < math.inf and acceptance.falls_from_empty(run):
        run.status = Status.NEGATIVE
    run.monitor.frozen += 1
    controller.after_rejection(run, h, error, ideal_factor)


def _count_attempt(method: Adaptive, run: AdaptiveRun, job: Job) -> None:
    monitor = run.monitor
    run.attempts += 1
    run.evaluations += method.EVALUATIONS
    monitor.idle += 1
    if run.status == Status.RUNNING and run.t < job.end:
        stalled = monitor.idle > 120 or monitor.frozen > 1000
        review = run.attempts >= monitor.review
        run.status = monitor.last_fault if stalled else Status.REVIEW if review else Status.RUNNING
        # Each switch of method needs more evidence than the last, so that a run cannot switch back and forth for ever.
        if run.status == Status.RUNNING and monitor.stiffness > 4.0 + 2.0 * monitor.changes * monitor.changes:
            run.status, monitor.stiffness, monitor.changes = Status.SWITCH_METHOD, 0.0, monitor.changes + 1.0
            run.restarted = True
