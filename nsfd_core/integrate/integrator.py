"""`Integrator`: the entry point through which `solve`, `sweep` and `fit` run one member or many."""

from __future__ import annotations

import threading
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.compiler.tiers import forced_tier, pack_width
from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.graph import gc_paused
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.choice import Method
from nsfd_core.integrate.events.modes import MODES_AT_ONCE
from nsfd_core.integrate.events.schedule import breakpoint_parameters, plan
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.inputs import SMALL_OUTPUT, check_memory
from nsfd_core.integrate.output import delayed_output
from nsfd_core.integrate.state import FIRST_STOP, PARAMETERS, UNFINISHED
from nsfd_core.integrate.underflow import regrowth_warning, sample_times
from nsfd_core.integrate.workspace import MAX_ATTEMPTS, CompiledMethod, NeedsModes, Workspace
from nsfd_core.model.memory.stores import WithStores
from nsfd_core.model.system import System

Span = tuple[float, float]
Indices = NDArray[np.int64]

_FIRST_COLUMNS = 256  # a run that stores every step starts with room for this many outputs
_TUNED_AT_ONCE = 10_000  # `run_many` checks `halt` after tuning a scheme for this many members × values
_MIN_SIMD_MEMBERS = 8  # a smaller ensemble is run one member at a time
_MAX_SIMD_STATES = 200  # a single run of a larger model already fills the vector registers
_MAX_SHARING_STATES = 1000  # the limit on states if the lanes share a large matrix, which is then read only once
_TYPICAL_ATTEMPTS, _SECONDS_PER_WORK = 30, 1.5e-9  # rough figures for predicting a run's cost before it is timed


class Outcome(NamedTuple):
    """The result of one run, as far as it got, with its failure, its warning and its cost."""

    t: Array
    y: Array
    failure: SolveError | None
    warning: str | None
    steps: int
    evaluations: int  # the number of evaluations of the right-hand side, in an adaptive run
    stiff_steps: int  # the number of attempts with the stiff method, whether accepted or not
    may_drift: bool  # whether rounding in a stiff step may have changed a conserved total
    events: list[tuple[float, int]]  # the time of each event that took effect, and its index in `system.events`
    underflowed: bool = False  # whether a state that could grow again has fallen below TINY


class EnsembleOutcome(NamedTuple):
    """The result of `Integrator.run_many`, apart from the outputs.

    `failures` maps each failed member to its error, and `warnings` maps each message to the members that it concerns.
    """

    failures: dict[int, InputError | SolveError]
    warnings: dict[str, Indices]
    steps: int  # the total number of steps of the members that finished
    may_drift: bool  # whether rounding in a stiff step may have changed a conserved total


class Integrator:
    """Runs one method on one system. It does not check its arguments, and threads can share it.

    `values` holds the parameters and then the initial values. Each output has `rows` entries: the states, and then the
    system's `further_rows`. A member's result depends only on its values, and not on the compiler's tier or on whether
    it ran in a SIMD batch. `level` is an index into MODES_AT_ONCE, which limits the sliding modes in the compiled code.
    """

    def __init__(self, system: System, method: Method, level: int = 0) -> None:
        with gc_paused():
            self.system, self.compiled = system, CompiledMethod(system, method, MODES_AT_ONCE[level])
        self._running = self.compiled.system  # with delays, this form of the system has more breakpoints
        self._equations, self._level = self.compiled.equations, level
        self._caveat = self.compiled.scheme.caveat if self.compiled.scheme else None  # a warning for every run
        self.rows = len(system.y) - system.hidden + len(system.further_rows)
        self._single: list[Workspace] = []
        self._simd: list[Workspace] = []
        self._scalar_seconds = 0.0  # the time spent on single runs that a SIMD batch could have done

    @staticmethod
    def of(system: System, method: Method) -> Integrator:
        """The integrator of a system, which is created once and then reused."""
        if not system.has_memory:
            return Integrator.plain(system, method)
        from nsfd_core.integrate.memory import MemoryIntegrator

        return system.cached("with memory", MemoryIntegrator, system)

    @staticmethod
    def plain(system: System, method: Method, level: int = 0) -> Integrator:
        """Like `of`, for a system whose delays and Caputo derivatives need no further rewriting by memory.py."""
        return system.cached(("integrator", method.name, method.step, level), Integrator, system, method, level)

    def _with_more_modes(self, method: Method) -> Integrator:
        return Integrator.plain(self.system, method, self._level + 1)

    def run(
        self, method: Method, values: Array, span: Span, times: Array | None, attempts: float = MAX_ATTEMPTS
    ) -> Outcome:
        """Run one member, with outputs at `times` or else at every step. A failure is returned, not raised."""
        outcome = self._run(method, values, span, times, attempts)
        if outcome.underflowed and (warning := self._regrowth_warning(method, values, span)):
            return outcome._replace(warning=warning)
        return outcome

    def _run(self, method: Method, values: Array, span: Span, times: Array | None, attempts: float) -> Outcome:
        compiled, rows, every_step = self.compiled, self.rows, times is None
        timeline = plan(self._running, values, span[0], span[1])
        if method.step:
            grid = Grid(*span, method.h)
            count = grid.steps + 1 if times is None else len(times)
            check_memory(count * (rows + 1), "Ask for fewer times, with t_eval or --every, or use a larger h.")
            times = grid.times() if times is None else times
        space = _take(self._single) or Workspace(compiled, 1)
        run, job = space.run, space.job
        if times is None:
            times, job.every_step = np.empty(_FIRST_COLUMNS), 1
        elif len(times) * rows > SMALL_OUTPUT:
            check_memory(len(times) * (rows + 1), "Ask for fewer times.")
        t, y = times, np.empty((rows, len(times)))
        space.set_up(method, values, span, t, y, timeline.stops)
        if (scheme := compiled.scheme) and scheme.tuning:
            run.values[scheme.tuned_at] = scheme.tuning(self.system, np.array([values]))[0]
        failure = space.drive(attempts).get(0)
        job.every_step = 0
        if type(failure) is NeedsModes:
            self._single.append(space.cleared())
            return self._with_more_modes(method)._run(method, values, span, None if every_step else times, attempts)
        if every_step or failure or run.queue:
            t, y = self._outputs_reached(space, every_step and not failure)
        events = space.fired() if run.queue else timeline.timed_events
        if failure and not run.queue:
            events = [event for event in events if event[0] < failure.t]
        warning = self._equations.warnings[run.warning - 1] if run.warning else self._caveat
        outcome = Outcome(
            t, y, failure, warning, run.steps, run.evaluations, space.stiff_attempts, space.may_have_drifted(), events,
            run.underflowed,
        )  # fmt: skip
        if not failure:  # a failed run can leave NaN in the padding of its arrays, so its workspace is not reused
            self._single.append(space.cleared())
        return outcome

    def _outputs_reached(self, space: Workspace, with_last_step: bool) -> tuple[Array, Array]:
        run, job = space.run, space.job
        t, y = job.times, job.out.reshape(self.rows, -1)
        if run.done < len(t):
            t, y = t[: run.done].copy(), y[:, : run.done].copy()
        if with_last_step and run.queue and run.t > t[-1] + job.slack:  # an event ended the run between grid points
            past = [delayed_output(run, k, run.y, run.t) for k in range(len(self.system.recorded))]
            last = np.r_[run.y[: run.shown], past, run.values[run.settable_at :][: run.settable]]
            t, y = np.append(t, run.t), np.column_stack([y, last])
        return t, y

    def run_many(
        self,
        method: Method,
        values: Array,
        varied: Indices,
        table: Array,
        span: Span,
        times: Array,
        out: Array,
        *,
        members: Indices | None = None,
        attempts: float = MAX_ATTEMPTS,
        total: int = 0,
        halt: threading.Event | None = None,
    ) -> EnsembleOutcome:
        """Run the `members`, or all of them, and write their outputs into `out`.

        Row k of `table` holds member k's entries of `values` at the indices `varied`. `total` is the number of members
        in the whole task, from which it is decided whether optimised code is worth compiling. Setting `halt` abandons
        the work. Members run in SIMD batches if they can, and those that a batch gives up are then run one at a time.
        """
        failures: dict[int, Any] = {}
        members = np.arange(len(out)) if members is None else members
        places, steps, may_drift, as_given = varied + PARAMETERS, 0, False, table

        def values_of(member: int) -> Array:
            changed = np.array(values)
            changed[varied] = table[member, : len(varied)]
            return changed

        timed = [column for column, k in enumerate(varied.tolist()) if k in breakpoint_parameters(self._running)]
        if timed:
            stops, firsts = self._stops_by_member(table[:, timed], members, values_of, span, failures)
            places, table = np.append(places, FIRST_STOP), np.column_stack([table, firsts])
            members = np.setdiff1d(members, list(failures))
        else:
            stops = plan(self._running, values, *span).stops
        if (scheme := self.compiled.scheme) and scheme.tuning and members.size:
            tuned = np.zeros(len(table))
            for part in np.array_split(members, 1 + len(members) * len(values) // _TUNED_AT_ONCE):
                if part.size and not (halt and halt.is_set()):
                    tuned[part] = scheme.tuning(self.system, np.array(list(map(values_of, part.tolist()))))
            places, table = np.append(places, scheme.tuned_at), np.column_stack([table, tuned])
        codes, began = np.zeros(len(out), np.int64), time.perf_counter()
        vectorisable = self._fits_simd(places) and max(total, len(members)) >= _MIN_SIMD_MEMBERS
        simd = self._simd_workspace(method, span, max(total, len(members))) if vectorisable else None
        for pool in (self._simd, self._single) if simd else (self._single,):
            if members.size:
                space = simd if simd and pool is self._simd else _take(pool) or Workspace(self.compiled, 1)
                space.set_up(method, values, span, times, out, stops)
                space.load_members(members, places, table, codes)
                failed = space.drive(attempts, halt)
                failures |= failed
                steps, may_drift = steps + space.job.steps, space.may_have_drifted() or may_drift
                members = np.flatnonzero(codes == UNFINISHED) if space is simd else members
                reusable = all(type(failure) is NeedsModes for failure in failed.values())
                if reusable and not (space is simd and members.size):
                    pool.append(space.cleared())
        if vectorisable and not simd:
            self._scalar_seconds += time.perf_counter() - began
        if failures:
            out[list(failures)], codes[list(failures)] = np.nan, 0
        warned = self._warnings(codes, method, values_of, span, halt) if self._caveat or codes.any() else {}
        if again := [member for member, failure in failures.items() if type(failure) is NeedsModes]:
            rerun = self._with_more_modes(method).run_many(
                method, values, varied, as_given, span, times, out,
                members=np.array(again), attempts=attempts, total=total, halt=halt,
            )  # fmt: skip
            failures = {k: error for k, error in failures.items() if type(error) is not NeedsModes} | rerun.failures
            for message, more in rerun.warnings.items():
                warned[message] = np.union1d(warned.get(message, more), more)
            steps, may_drift = steps + rerun.steps, may_drift or rerun.may_drift
        return EnsembleOutcome(failures, warned, steps, may_drift)

    def ready_lanes(self) -> int:
        """The number of lanes of a SIMD batch, if code for members that share no value is already compiled. Else 1."""
        ready = self.compiled.packed.optimised and not (self._equations.values.common or forced_tier())
        return pack_width() if ready else 1

    def _fits_simd(self, varied: Indices) -> bool:
        common = self._equations.values.common
        largest = _MAX_SHARING_STATES if common else _MAX_SIMD_STATES
        return self._equations.vectorisable and len(self.system.y) <= largest and common.isdisjoint(varied.tolist())

    def _simd_workspace(self, method: Method, span: Span, count: int) -> Workspace | None:
        """A workspace for SIMD batches, if their code is already compiled or is worth compiling for `count` members."""
        space = _take(self._simd) or Workspace(self.compiled, pack_width())
        attempts = (span[1] - span[0]) / method.h if method.step else _TYPICAL_ATTEMPTS
        expected = self._scalar_seconds + count * attempts * self._equations.work * _SECONDS_PER_WORK
        if self.compiled.packed.prepare((space.stepper, space.run, space.job), expected):
            return space
        self._simd.append(space)
        return None

    def _stops_by_member(
        self, keys: Array, members: Indices, values_of: Any, span: Span, failures: Any
    ) -> tuple[Array, Array]:
        """The members' tables of stops joined end to end, and the index at which each member's table begins.

        `keys` holds the varied parameters on which the stops depend. Members with equal keys share one table.
        """
        found: dict[bytes, int | InputError] = {}
        parts, length, firsts = [np.zeros(0)], 0, np.zeros(len(keys))
        for member in members.tolist():
            if (key := keys[member].tobytes()) not in found:
                try:
                    parts.append(plan(self._running, values_of(member), *span).stops)
                    found[key], length = length, length + len(parts[-1])
                except InputError as error:
                    found[key] = error
            if isinstance(first := found[key], InputError):
                failures[member] = first
            else:
                firsts[member] = first
        return np.concatenate(parts), firsts

    def _warnings(self, codes: Indices, method: Method, values_of: Any, span: Span, halt: Any) -> dict[str, Indices]:
        """Decode `Job.codes` into a mapping from each warning to the members that it concerns."""
        found: dict[str, list[int]] = {}
        for member in np.flatnonzero(codes >= (0 if self._caveat else 1)).tolist():
            number, underflowed = divmod(int(codes[member]), 2)
            needs_check = underflowed and not (halt and halt.is_set())
            regrowth = needs_check and self._regrowth_warning(method, values_of(member), span)
            if message := regrowth or number and self._equations.warnings[number - 1] or self._caveat:
                found.setdefault(message, []).append(member)
        return {message: np.array(chosen) for message, chosen in found.items()}

    def _regrowth_warning(self, method: Method, values: Array, span: Span) -> str | None:
        """The warning for a state that underflowed but would grow again, or None.

        The requested output times may all miss that growth, so the run is repeated with outputs throughout the span.
        """
        times = sample_times(plan(self._running, values, *span))
        again = self._run(method, values, span, times, MAX_ATTEMPTS)
        system = self.system.base if isinstance(self.system, WithStores) else self.system
        n = len(system.y)
        p: list[Any] = list(values[: len(system.p)])
        for k, row in zip(system.event_parameters, again.y[n + len(system.recorded) :], strict=True):
            p[k] = row
        return regrowth_warning(system, p, again.t, again.y[:n])


def _take(pool: list[Workspace]) -> Workspace | None:
    """A spare workspace, or None. Testing for an empty pool first would not be safe between threads."""
    try:
        return pool.pop()
    except IndexError:
        return None
