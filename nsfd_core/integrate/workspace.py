"""The compiled kernels of a method, the records that they work on, and what Python does between kernel calls."""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np

from nsfd_core.compiler.language import Ints
from nsfd_core.compiler.tiers import Kernel
from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate import failures
from nsfd_core.integrate.choice import Method
from nsfd_core.integrate.driver import drive
from nsfd_core.integrate.equations import AdaptiveEquations
from nsfd_core.integrate.events.schedule import plan, same_time
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.history import attach, grow_history
from nsfd_core.integrate.inputs import check_memory
from nsfd_core.integrate.methods.scheme import FixedScheme
from nsfd_core.integrate.methods.table import ADAPTIVE
from nsfd_core.integrate.state import PARAMETERS, AdaptiveRun, Job, Run, Status, Stepper
from nsfd_core.lazy import lazy
from nsfd_core.model.system import System

if TYPE_CHECKING:
    from nsfd_core.integrate.methods.rodas5p import Rodas5p

MAX_ATTEMPTS = 1e9
REVIEW_INTERVAL = 1_000_000  # the number of attempts between two checks on whether a run can finish
_SLIDING_INTERVAL = 10_000  # a shorter interval for runs with sliding modes, which can stall where two meet
_STANDING_STILL = 1e13  # an early review ends a run with sliding modes only if it needs this many attempts
_WORK = 3e7  # the operations in one kernel call: a few hundredths of a second, so that Ctrl-C is noticed


class NeedsModes(SolveError):
    """The run needs more sliding modes than its compiled code supports. `Integrator` reruns it with more."""


class CompiledMethod:
    """The programs and kernels that all runs of one method on one system share.

    The driver is compiled three times: `alone` for a single run, `stiff` for a single run with Rodas5P, and `packed`
    for a SIMD batch.
    """

    equations: AdaptiveEquations | FixedScheme
    new_stepper: Callable[[int], Stepper]

    def __init__(self, system: System, method: Method, most_modes: int) -> None:
        self.name = method.name
        self.scheme = FixedScheme(system, method.step, method.name) if method.step else None
        if self.scheme:
            self.equations, self.new_stepper = self.scheme, self.scheme.new_stepper
        else:
            self.equations, self.new_stepper = (method.stepper or ADAPTIVE[method.name]).prepare(system, most_modes)
        self.system = self.equations.system
        in_python = bool(self.scheme and self.scheme.iteration)
        self.alone, self.stiff, self.packed = Kernel(drive, in_python), Kernel(drive), Kernel(drive)

    @lazy
    def new_stiff_stepper(self) -> Callable[[int], Rodas5p]:
        from nsfd_core.integrate.methods.rodas5p import Rodas5p

        return Rodas5p.on(cast(AdaptiveEquations, self.equations))


class Workspace:
    """The records in which one thread runs its members, one at a time or in `lanes` lanes.

    `stiff_attempts` is the number of attempts in the latest job that used the stiff method.
    """

    def __init__(self, compiled: CompiledMethod, lanes: int) -> None:
        self.compiled, self.lanes = compiled, lanes
        self.run, self.stepper, self.job = compiled.equations.new_run(lanes), compiled.new_stepper(lanes), Job()
        self.job.attempts_per_call = max(2, int(_WORK / compiled.equations.work / (1 + (lanes > 1))))
        self.stiff_attempts = 0
        if self.run.history:
            attach(self.run)
        self._review = _SLIDING_INTERVAL if self.run.signs and self.run.signs.modes else REVIEW_INTERVAL
        self._values = self.run.values.T[..., PARAMETERS : self.run.starts + self.run.size]
        self._stops = np.zeros(0)
        self._settings: tuple[object, ...] = ()
        self._alone = np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(1, np.int64)
        self.load_members(*self._alone)

    def set_up(
        self, method: Method, values: Array, span: tuple[float, float], times: Array, out: Array, stops: Array
    ) -> None:
        """Set the job's shared inputs and its output arrays. `values` are the parameters and the initial values."""
        job = self.job
        self._values[...], job.times, job.out, job.columns = values, times, out, len(times)
        if stops is not self._stops:
            job.stops = self._stops = stops
        if self._settings != (settings := (method.h, method.rtol, method.atol, span)):
            job.h, job.rtol, job.atol, (job.start, job.end) = self._settings = settings
            job.slack = Grid(*span, method.h).slack if method.step else 0.0
            self.run.values.T[..., :PARAMETERS] = method.rtol, 0.0

    def load_members(self, members: Ints, places: Ints, table: Array, codes: Ints) -> None:
        """Set the members to run. Row k of `table` holds member k's entries of `Run.values` at `places`."""
        job = self.job
        job.members, job.varied = np.asarray(members, np.int64), np.asarray(places, np.int64)  # they may be int32
        job.table, job.codes = table, codes
        job.count, job.varied_count, job.every_step = len(members), len(places), 0

    def cleared(self) -> Workspace:
        """Reset the workspace for a single member, drop its references to large arrays, and return it."""
        arrays = self.job.__dict__
        arrays["out"] = arrays["times"] = None
        if arrays["members"] is not self._alone[0]:
            self.load_members(*self._alone)
            self._settings = ()  # force a reset of FIRST_STOP, which the members may have changed
        return self

    @lazy
    def stiff(self) -> Rodas5p:
        return self.compiled.new_stiff_stepper(1)

    def fired(self) -> list[tuple[float, int]]:
        """The (time, number) of each event that the event queue applied in the latest member's run."""
        queue = self.run.queue
        return [(t, int(k)) for t, k in queue.log[: 2 * queue.fired].reshape(-1, 2).tolist()]

    def may_have_drifted(self) -> bool:
        """Whether a stiff step of the latest job failed to keep a conserved total. Explicit steps always keep them."""
        if not (self.stiff_attempts and self.stiff.failed):
            return False
        self.stiff.failed = 0
        return True

    def drive(self, attempts: float, halt: threading.Event | None = None) -> dict[int, SolveError]:
        """Run the job's members, each for at most `attempts` attempts. Return the errors of those that fail."""
        compiled, run, job = self.compiled, self.run, self.job
        first = compiled.alone if self.lanes == 1 else compiled.packed
        kernel, stepper, failed = first, self.stepper, {}
        job.started = self.stiff_attempts = 0
        job.review = self._review if attempts > self._review else int(attempts)
        spent, status = first.spent, Status.IDLE
        while not (halt and halt.is_set()):
            if status == Status.RUNNING and compiled.scheme and first.is_late_to_optimise(spent, self._share_done()):
                status = first.quickly(stepper, run, job)
            elif kernel is first:
                status = kernel(stepper, run, job)
            else:
                self.stiff_attempts -= run.attempts
                status = kernel(stepper, run, job)
                self.stiff_attempts += run.attempts
            if status == Status.RUNNING and run.history:
                grow_history(run)
            if status == Status.IDLE:
                break
            if status == Status.SWITCH_METHOD:
                kernel, stepper = (compiled.stiff, self.stiff) if kernel is first else (first, self.stepper)
                run.status = Status.RUNNING
            elif status == Status.REPLAN:
                run.status = Status.RUNNING
                if error := self._plan_again():
                    failed[run.member], run.status = error, Status.VACANT
            elif status == Status.OUTPUT_FULL:
                self._grow_output()
            elif status == Status.REVIEW and self._can_finish(cast(AdaptiveRun, run), attempts):
                run.status = Status.RUNNING
            elif status != Status.RUNNING:
                if status != Status.VACANT:
                    failed[run.member] = self._failure(status, attempts)
                kernel, stepper, run.status = first, self.stepper, Status.VACANT
        return failed

    def _share_done(self) -> float:
        """The fraction of a fixed-step job that is done."""
        job = self.job
        return (job.started - 1 + (self.run.t - job.start) / (job.end - job.start or 1)) / job.count

    def _plan_again(self) -> SolveError | None:
        """Recompute the run's remaining stops after an event has set a parameter. Return the error, if any.

        The new stops are appended to the original table, which later members still need.
        """
        system, run, job = self.compiled.system, self.run, self.job
        p = [run.values[self.compiled.equations.values.given[name][1]] for name in system.p]
        try:
            ahead = plan(system, p, float(run.t), float(job.end))
        except InputError as error:
            return self._error(str(error), run.t)
        done = (0, 1) if same_time(run.t, job.end) else (0,)  # the events at the current time are already in the queue
        ahead = dataclasses.replace(ahead, events={k: numbers for k, numbers in ahead.events.items() if k not in done})
        job.stops, run.row = np.concatenate([self._stops, ahead.stops]), len(self._stops)
        return None

    def _grow_output(self) -> None:
        job, n = self.job, self.run.rows
        check_memory(3 * job.columns * (n + 1), "Ask for fewer times, with t_eval or --every.")
        job.times, job.out = np.tile(job.times, 2), np.tile(job.out.reshape(n, -1), 2)
        job.columns, self.run.status = 2 * job.columns, Status.RUNNING

    def _can_finish(self, run: AdaptiveRun, attempts: float) -> bool:
        """False if the run has used all its attempts, or if its steady progress shows that it would do so."""
        if run.monitor.review == self.job.review:
            self._reviewed = math.nan, math.inf  # t and the mean step size at the previous review
        mean_step = (run.t - self._reviewed[0]) / self._review
        allowed = _STANDING_STILL if self._is_early(run) else attempts - run.attempts
        hopeless = mean_step <= 1.1 * self._reviewed[1] and mean_step * allowed < self.job.end - run.t
        self._reviewed, run.monitor.review = (run.t, mean_step), int(min(attempts, run.attempts + self._review))
        return run.attempts < int(attempts) and not hopeless

    def _is_early(self, run: Run) -> bool:
        """Whether this review is one of the extra, early reviews of a run with sliding modes."""
        return self._review == _SLIDING_INTERVAL and run.attempts < 3 * REVIEW_INTERVAL

    def _failure(self, status: int, attempts: float) -> SolveError:
        compiled, run, system = self.compiled, self.run, self.compiled.system
        stalled = Status.INACCURATE <= status <= Status.NEGATIVE
        if status == Status.NEEDS_MODES or stalled and compiled.equations.may_need_modes:
            return NeedsModes("a sliding mode begins here.", float(run.t), {})
        functions = compiled.equations.events.functions.all
        if status == Status.BAD_EVENT:
            reason = failures.bad_event(system, run, run.queue.culprit if run.queue else int(run.event))
        elif status in (Status.BAD_DELAY, Status.QUEUE_FULL, Status.EVENT_LOOP):
            reason = failures.stuck_events(system, status, run.queue)
        elif status == Status.CHATTERING:
            reason = failures.chattering(system, run, functions[run.signs.culprit].written)
        elif status == Status.POLE:
            reason = failures.pole(system, run)
        elif compiled.scheme:
            reason = compiled.scheme.reason(status)
        elif status == Status.REVIEW and run.attempts < attempts and self._is_early(run):
            latest = int(run.signs.last_root[: run.signs.count].argmax())
            reason = failures.chattering(system, run, functions[latest].written)
        elif status == Status.REVIEW:
            reason = failures.too_long(compiled.name, attempts)
        else:
            reason = failures.stalled(system, cast(AdaptiveRun, run), compiled.equations.errors)
        return self._error(reason, run.stop if status == Status.BAD_EVENT and not run.queue else run.t)

    def _error(self, reason: str, time: float) -> SolveError:
        names = self.compiled.system.states[: self.run.shown - self.run.counters]
        return SolveError(reason, float(time), dict(zip(names, self.run.y.tolist(), strict=False)))
