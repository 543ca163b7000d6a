"""A method on a system: its kernels, the records that they work in, and what Python does between their calls."""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from nsfd_core.compiler.language import Ints
from nsfd_core.compiler.tiers import Kernel
from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate import failures
from nsfd_core.integrate.choice import Method
from nsfd_core.integrate.driver import drive
from nsfd_core.integrate.equations import Equations
from nsfd_core.integrate.events.schedule import plan, same_time
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.history import attach, make_room
from nsfd_core.integrate.inputs import check_memory
from nsfd_core.integrate.methods.scheme import FixedScheme
from nsfd_core.integrate.methods.table import ADAPTIVE
from nsfd_core.integrate.state import (
    BAD_DELAY,
    BAD_EVENT,
    CHATTERING,
    CROWDED,
    ENDLESS,
    FULL,
    HAND_OVER,
    IDLE,
    INACCURATE,
    NEGATIVE,
    NO_MODE,
    PARAMETERS,
    POLE,
    REPLAN,
    REVIEW,
    RUNNING,
    VACANT,
    AdaptiveRun,
    Job,
    Run,
    Stepper,
)
from nsfd_core.lazy import lazy
from nsfd_core.model.system import System

if TYPE_CHECKING:
    from nsfd_core.integrate.methods.rodas5p import Rodas5p

MAX_ATTEMPTS = 1e9
REVIEWED = 1_000_000  # the attempts between two looks at whether a run can finish
_REVIEWED_SLIDING = 10_000  # the same for a run with sliding modes, which may stand still where they meet
_STANDING_STILL = 1e13  # such a run is given up early only if its pace would need this many attempts
_WORK = 3e7  # operations in one call of a kernel: some hundredths of a second at most, so that Ctrl-C is heard


class NeedsModes(SolveError):
    """The run has come upon a sliding mode that its code has no room for. It is run again with code that has."""


class Machinery:
    """What all runs of one method on one system share."""

    equations: Equations | FixedScheme
    new_stepper: Callable[[int], Stepper]

    def __init__(self, system: System, method: Method, most_modes: int) -> None:
        self.name = method.name
        self.scheme = FixedScheme(system, method.step, system.counters, method.name) if method.step else None
        if self.scheme:
            self.equations, self.new_stepper = self.scheme, self.scheme.new_stepper
        else:
            self.equations, self.new_stepper = (method.stepper or ADAPTIVE[method.name]).prepare(system, most_modes)
        own = self.equations
        self.system = own.system
        self.values, self.work, self.warnings, self.packable = own.values, own.work, own.warnings, own.packable
        in_python = bool(self.scheme and self.scheme.iteration)
        self.alone, self.stiff, self.packed = Kernel(drive, in_python), Kernel(drive), Kernel(drive)

    @lazy
    def new_stiff_stepper(self) -> Callable[[int], Rodas5p]:
        from nsfd_core.integrate.methods.rodas5p import Rodas5p

        return Rodas5p.on(cast(Equations, self.equations))


class Workspace:
    """The records of one thread. `stiff_attempts` counts those of the last job that took a Jacobian."""

    def __init__(self, machinery: Machinery, lanes: int) -> None:
        self.machinery, self.lanes = machinery, lanes
        self.run, self.stepper, self.job = machinery.equations.new_run(lanes), machinery.new_stepper(lanes), Job()
        self.job.allowance = max(2, int(_WORK / machinery.work / (1 + (lanes > 1))))
        self.stiff_attempts = 0
        if self.run.history:
            attach(self.run)
        self._review = _REVIEWED_SLIDING if self.run.signs and self.run.signs.modes else REVIEWED
        self._values = self.run.values.T[..., PARAMETERS : self.run.starts + self.run.size]
        self._stops = np.zeros(0)
        self._settings: tuple[object, ...] = ()
        self._alone = np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(1, np.int64)
        self.seat(*self._alone)

    def set_up(
        self, method: Method, values: Array, span: tuple[float, float], times: Array, out: Array, stops: Array
    ) -> None:
        job = self.job
        self._values[...], job.times, job.out, job.columns = values, times, out, len(times)
        if stops is not self._stops:
            job.stops = self._stops = stops
        if self._settings != (settings := (method.h, method.rtol, method.atol, span)):
            job.h, job.rtol, job.atol, (job.start, job.end) = self._settings = settings
            job.slack = Grid(*span, method.h).slack if method.step else 0.0
            self.run.values.T[..., :PARAMETERS] = method.rtol, 0.0

    def seat(self, members: Ints, places: Ints, table: Array, notes: Ints) -> None:
        job = self.job
        job.members, job.varied = (np.asarray(own, np.int64) for own in (members, places))  # 32 bits on some platforms
        job.table, job.notes = table, notes
        job.count, job.varied_count, job.every_step = len(members), len(places), 0

    def cleared(self) -> Workspace:
        """Ready for one member, and keeping no large array alive."""
        arrays = self.job.__dict__
        arrays["out"] = arrays["times"] = None
        if arrays["members"] is not self._alone[0]:
            self.seat(*self._alone)
            self._settings = ()  # members may have had stops of their own
        return self

    @lazy
    def stiff(self) -> Rodas5p:
        return self.machinery.new_stiff_stepper(1)

    def fired(self) -> list[tuple[float, int]]:
        """The events that the queue has let happen to the last member."""
        queue = self.run.queue
        return [(t, int(k)) for t, k in queue.log[: 2 * queue.fired].reshape(-1, 2).tolist()]

    def may_have_drifted(self) -> bool:
        """Whether a stiff step of the last job could not keep a total. An explicit one cannot lose it."""
        if not (self.stiff_attempts and self.stiff.failed):
            return False
        self.stiff.failed = 0
        return True

    def drive(self, attempts: float, halt: threading.Event | None = None) -> dict[int, SolveError]:
        """Run the job's members, each for at most so many attempts, and give the errors of those that fail."""
        machinery, run, job = self.machinery, self.run, self.job
        first = machinery.alone if self.lanes == 1 else machinery.packed
        kernel, stepper, failed = first, self.stepper, {}
        job.seated = self.stiff_attempts = 0
        job.review = self._review if attempts > self._review else int(attempts)
        spent, status = first.spent, IDLE
        while not (halt and halt.is_set()):
            if status == RUNNING and machinery.scheme and first.is_late_to_optimise(spent, self._share_done()):
                status = first.quickly(stepper, run, job)
            elif kernel is first:
                status = kernel(stepper, run, job)
            else:
                self.stiff_attempts -= run.attempts
                status = kernel(stepper, run, job)
                self.stiff_attempts += run.attempts
            if status == RUNNING and run.history:
                make_room(run)
            if status == IDLE:
                break
            if status == HAND_OVER:
                kernel, stepper = (machinery.stiff, self.stiff) if kernel is first else (first, self.stepper)
                run.status = RUNNING
            elif status == REPLAN and not (refusal := self._plan_again()):
                run.status = RUNNING
            elif status == REPLAN:
                failed[run.member], run.status = refusal, VACANT
            elif status == FULL:
                self._make_room()
            elif status == REVIEW and self._can_finish(cast(AdaptiveRun, run), attempts):
                run.status = RUNNING
            elif status != RUNNING:
                if status != VACANT:
                    failed[run.member] = self._failure(status, attempts)
                kernel, stepper, run.status = first, self.stepper, VACANT
        return failed

    def _share_done(self) -> float:
        """Of a job with fixed steps, all of which cost the same."""
        job = self.job
        return (job.seated - 1 + (self.run.t - job.start) / (job.end - job.start or 1)) / job.count

    def _plan_again(self) -> Any:
        """Give the run the breakpoints that its parameters now have, after those that all members set out with."""
        system, run, job = self.machinery.system, self.run, self.job
        p = [run.values[self.machinery.values.given[name][1]] for name in system.p]
        try:
            ahead = plan(system, p, float(run.t), float(job.end))
        except InputError as error:
            return SolveError(
                str(error), float(run.t), dict(zip(system.states[: run.shown], run.y.tolist(), strict=False))
            )
        done = (0, 1) if same_time(run.t, job.end) else (0,)  # the events at this time are already queued
        ahead = dataclasses.replace(ahead, events={k: own for k, own in ahead.events.items() if k not in done})
        job.stops, run.row = np.concatenate([self._stops, ahead.stops]), len(self._stops)
        return None

    def _make_room(self) -> None:
        job, n = self.job, self.run.rows
        check_memory(3 * job.columns * (n + 1), "Ask for fewer times, with t_eval or --every.")
        job.times, job.out = np.tile(job.times, 2), np.tile(job.out.reshape(n, -1), 2)
        job.columns, self.run.status = 2 * job.columns, RUNNING

    def _can_finish(self, run: AdaptiveRun, attempts: float) -> bool:
        """False at the limit on attempts, or as soon as a steady pace shows that the run would reach it."""
        if run.progress.review == self.job.review:
            self._reviewed = math.nan, math.inf  # the time and the pace at the last review
        pace = (run.t - self._reviewed[0]) / self._review
        allowed = _STANDING_STILL if self._is_early(run) else attempts - run.attempts
        hopeless = pace <= 1.1 * self._reviewed[1] and pace * allowed < self.job.end - run.t
        self._reviewed, run.progress.review = (run.t, pace), int(min(attempts, run.attempts + self._review))
        return run.attempts < int(attempts) and not hopeless

    def _is_early(self, run: Run) -> bool:
        return self._review == _REVIEWED_SLIDING and run.attempts < 3 * REVIEWED

    def _failure(self, status: int, attempts: float) -> SolveError:
        machinery, run, system = self.machinery, self.run, self.machinery.system
        if status == NO_MODE or INACCURATE <= status <= NEGATIVE and machinery.equations.may_overdraw:
            return NeedsModes("a sliding mode begins here.", float(run.t), {})
        if status == BAD_EVENT:
            reason = failures.bad_event(system, run, run.queue.culprit if run.queue else int(run.event))
        elif status in (BAD_DELAY, CROWDED, ENDLESS):
            reason = failures.stuck_events(system, status, run.queue)
        elif status == CHATTERING:
            reason = failures.piled_up(system, run, machinery.equations.events.functions.all[run.signs.culprit].written)
        elif status == POLE:
            reason = failures.pole(system, run)
        elif machinery.scheme:
            reason = machinery.scheme.reason(status)
        elif status == REVIEW and run.attempts < attempts and self._is_early(run):
            latest = int(run.signs.last_root[: run.signs.count].argmax())
            reason = failures.piled_up(system, run, machinery.equations.events.functions.all[latest].written)
        elif status == REVIEW:
            reason = failures.too_long(machinery.name, attempts)
        else:
            reason = failures.stalled(system, cast(AdaptiveRun, run), machinery.equations.errors)
        time = run.stop if status == BAD_EVENT and not run.queue else run.t
        return SolveError(
            reason, float(time), dict(zip(system.states[: run.shown - run.tallies], run.y.tolist(), strict=False))
        )
