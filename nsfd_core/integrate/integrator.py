"""The entry for `solve`, `sweep` and `fit`: one run of a system, or many."""

from __future__ import annotations

import threading
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.compiler.tiers import forced_tier, pack_width
from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.graph import building
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.choice import Method
from nsfd_core.integrate.events.modes import MODES_AT_ONCE
from nsfd_core.integrate.events.schedule import plan, timing
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.inputs import SMALL_OUTPUT, check_memory
from nsfd_core.integrate.output import recall
from nsfd_core.integrate.state import FIRST_STOP, HANDED_BACK, PARAMETERS
from nsfd_core.integrate.underflow import lost_growth, sample_times
from nsfd_core.integrate.workspace import MAX_ATTEMPTS, Machinery, NeedsModes, Workspace
from nsfd_core.model.memory.stores import WithStores
from nsfd_core.model.system import System

Span = tuple[float, float]
Indices = NDArray[np.int64]

_FIRST_COLUMNS = 256
_TUNED_AT_ONCE = 10_000  # values of members, between two looks at whether to halt
_FEWEST_PACKED, _LARGEST_PACKED = 8, 200  # members; and states, past which one run fills the vectors by itself
_LARGEST_SHARING = 1000  # states, if a pack reads a large matrix once for all its members
_TYPICAL_ATTEMPTS, _SECONDS_PER_WORK = 30, 1.5e-9  # before anything has been timed


class Outcome(NamedTuple):
    """The outputs reached, why the run stopped if it did, one caveat if there is one, and what it cost."""

    t: Array
    y: Array
    failure: SolveError | None
    warning: str | None
    steps: int
    evaluations: int  # of the rates, in an adaptive run
    stiff_steps: int  # the attempts, accepted or not, that took a Jacobian
    suspect: bool  # whether rounding in those may have moved a total
    events: list[tuple[float, int]]  # when each took effect, and its place among the system's
    faded: bool = False  # whether a state that could grow back has left the range of floats


class Batch(NamedTuple):
    """By member: the errors of those that failed, whose outputs are NaN, and the caveats of the others."""

    failures: dict[int, InputError | SolveError]
    warnings: dict[str, Indices]
    steps: int  # of all that finished
    suspect: bool  # as for one run


class Integrator:
    """A method on a system. It takes its arguments as checked, and is safe in threads.

    `values` are the parameters and then the start. The system's counters restart from 0 after each output.
    An output has `rows`: the states, and then the system's `further_rows`.
    A result depends on the member's own values alone: not on the tier, nor on whether it ran in a pack.
    """

    def __init__(self, system: System, method: Method, level: int = 0) -> None:
        with building():
            self.system, self.machinery = system, Machinery(system, method, MODES_AT_ONCE[level])
        self._running = self.machinery.system  # with delays it has more breakpoints
        self._level = level
        self.rows = len(system.y) - system.hidden + len(system.further_rows)
        self._single: list[Workspace] = []
        self._packs: list[Workspace] = []
        self._unpacked_seconds = 0.0  # spent on members that packs could have run

    @staticmethod
    def of(system: System, method: Method) -> Integrator:
        if not system.has_memory:
            return Integrator.plain(system, method)
        from nsfd_core.integrate.memory import MemoryIntegrator

        return system.remembered("with memory", MemoryIntegrator, system)

    @staticmethod
    def plain(system: System, method: Method) -> Integrator:
        """For a system that the engine takes as it is."""
        return system.remembered(("integrator", method.name, method.step), Integrator, system, method)

    def _with_more_modes(self, method: Method) -> Integrator:
        key = ("integrator", method.name, self._level + 1)
        return self.system.remembered(key, Integrator, self.system, method, self._level + 1)

    def run(
        self, method: Method, values: Array, span: Span, times: Array | None, attempts: float = MAX_ATTEMPTS
    ) -> Outcome:
        """With outputs at `times`, or at every step. A failure is returned, not raised."""
        outcome = self._run(method, values, span, times, attempts)
        if outcome.faded and (warning := self._lost_growth(method, values, span)):
            return outcome._replace(warning=warning)
        return outcome

    def _run(self, method: Method, values: Array, span: Span, times: Array | None, attempts: float) -> Outcome:
        machinery, rows, every_step = self.machinery, self.rows, times is None
        timeline = plan(self._running, values, span[0], span[1])
        if method.step:
            grid = Grid(*span, method.h)
            count = grid.steps + 1 if times is None else len(times)
            check_memory(count * (rows + 1), "Ask for fewer times, with t_eval or --every, or use a larger h.")
            times = grid.times() if times is None else times
        space = _take(self._single) or Workspace(machinery, 1)
        run, job = space.run, space.job
        if times is None:
            times, job.every_step = np.empty(_FIRST_COLUMNS), 1
        elif len(times) * rows > SMALL_OUTPUT:
            check_memory(len(times) * (rows + 1), "Ask for fewer times.")
        t, y = times, np.empty((rows, len(times)))
        space.set_up(method, values, span, t, y, timeline.stops)
        if (scheme := machinery.scheme) and scheme.tuning:
            run.values[scheme.tuned] = scheme.tuning(self.system, np.array([values]))[0]
        failure = space.drive(attempts).get(0)
        job.every_step = 0
        if type(failure) is NeedsModes:
            self._single.append(space.cleared())
            return self._with_more_modes(method)._run(method, values, span, None if every_step else times, attempts)
        if every_step or failure or run.queue:
            t, y = self._outputs_reached(space, every_step and not failure)
        events = space.fired() if run.queue else timeline.happenings
        if failure and not run.queue:
            events = [event for event in events if event[0] < failure.t]
        warning = machinery.warnings[run.warning - 1] if run.warning else self._caveat
        outcome = Outcome(
            t, y, failure, warning, run.steps, run.evaluations, space.stiff_attempts, space.may_have_drifted(), events,
            run.faded,
        )  # fmt: skip
        if not failure:  # what is left in the padding of its arrays may not be finite
            self._single.append(space.cleared())
        return outcome

    def _outputs_reached(self, space: Workspace, with_last_step: bool) -> tuple[Array, Array]:
        run, job = space.run, space.job
        t, y = job.times, job.out.reshape(self.rows, -1)
        if run.done < len(t):
            t, y = t[: run.done].copy(), y[:, : run.done].copy()
        if with_last_step and run.queue and run.t > t[-1] + job.slack:  # an event ended it between two fixed steps
            past = [recall(run, k, run.y, run.t) for k in range(len(self.system.recorded))]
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
        coming: int = 0,
        halt: threading.Event | None = None,
    ) -> Batch:
        """Fill `out` for the `members`, or all. Each row of `table` replaces the values at the places `varied`.

        `coming` is the number of members in the whole task, by which the tier is chosen. Setting `halt` gives up.
        """
        failures: dict[int, Any] = {}
        members = np.arange(len(out)) if members is None else members
        places, steps, suspect, as_given = varied + PARAMETERS, 0, False, table

        def own(member: int) -> Array:
            changed = np.array(values)
            changed[varied] = table[member, : len(varied)]
            return changed

        timed = [column for column, k in enumerate(varied.tolist()) if k in timing(self._running)]
        if timed:
            stops, firsts = self._stops_apart(table[:, timed], members, own, span, failures)
            places, table = np.append(places, FIRST_STOP), np.column_stack([table, firsts])
            members = np.setdiff1d(members, list(failures))
        else:
            stops = plan(self._running, values, *span).stops
        if (scheme := self.machinery.scheme) and scheme.tuning and members.size:
            tuned = np.zeros(len(table))
            for part in np.array_split(members, 1 + len(members) * len(values) // _TUNED_AT_ONCE):
                if part.size and not (halt and halt.is_set()):
                    tuned[part] = scheme.tuning(self.system, np.array(list(map(own, part.tolist()))))
            places, table = np.append(places, scheme.tuned), np.column_stack([table, tuned])
        notes, began = np.zeros(len(out), np.int64), time.perf_counter()
        packable = self._fits_packs(places) and max(coming, len(members)) >= _FEWEST_PACKED
        pack = self._pack(method, span, max(coming, len(members))) if packable else None
        for pool in (self._packs, self._single)[not pack :]:
            if members.size:
                space = pack if pack and pool is self._packs else _take(pool) or Workspace(self.machinery, 1)
                space.set_up(method, values, span, times, out, stops)
                space.seat(members, places, table, notes)
                failed = space.drive(attempts, halt)
                failures |= failed
                steps, suspect = steps + space.job.steps, space.may_have_drifted() or suspect
                members = np.flatnonzero(notes == HANDED_BACK) if space is pack else members
                reusable = all(type(failure) is NeedsModes for failure in failed.values())
                if reusable and not (space is pack and members.size):
                    pool.append(space.cleared())
        if packable and not pack:
            self._unpacked_seconds += time.perf_counter() - began
        if failures:
            out[list(failures)], notes[list(failures)] = np.nan, 0
        warned = self._warnings(notes, method, own, span, halt) if self._caveat or notes.any() else {}
        if again := [member for member, failure in failures.items() if type(failure) is NeedsModes]:
            rest = self._with_more_modes(method).run_many(
                method, values, varied, as_given, span, times, out,
                members=np.array(again), attempts=attempts, coming=coming, halt=halt,
            )  # fmt: skip
            failures = {k: error for k, error in failures.items() if type(error) is not NeedsModes} | rest.failures
            for message, more in rest.warnings.items():
                warned[message] = np.union1d(warned.get(message, more), more)
            steps, suspect = steps + rest.steps, suspect or rest.suspect
        return Batch(failures, warned, steps, suspect)

    def ready_lanes(self) -> int:
        """The width of a pack, if there is code for members that share no value; else 1."""
        ready = self.machinery.packed.optimised and not (self.machinery.values.common or forced_tier())
        return pack_width() if ready else 1

    def _fits_packs(self, varied: Indices) -> bool:
        common = self.machinery.values.common
        largest = _LARGEST_SHARING if common else _LARGEST_PACKED
        return self.machinery.packable and len(self.system.y) <= largest and common.isdisjoint(varied.tolist())

    def _pack(self, method: Method, span: Span, count: int) -> Workspace | None:
        """A workspace for packs, if their code is there or is worth compiling for so many members."""
        space = _take(self._packs) or Workspace(self.machinery, pack_width())
        attempts = (span[1] - span[0]) / method.h if method.step else _TYPICAL_ATTEMPTS
        expected = self._unpacked_seconds + count * attempts * self.machinery.work * _SECONDS_PER_WORK
        if self.machinery.packed.prepare((space.stepper, space.run, space.job), expected):
            return space
        self._packs.append(space)
        return None

    def _stops_apart(self, keys: Array, members: Indices, own: Any, span: Span, failures: Any) -> tuple[Array, Array]:
        """The stops of each timing that occurs, end to end, and where those of each member begin."""
        found: dict[bytes, int | InputError] = {}
        parts, length, firsts = [np.zeros(0)], 0, np.zeros(len(keys))
        for member in members.tolist():
            if (key := keys[member].tobytes()) not in found:
                try:
                    parts.append(plan(self._running, own(member), *span).stops)
                    found[key], length = length, length + len(parts[-1])
                except InputError as error:
                    found[key] = error
            if isinstance(first := found[key], InputError):
                failures[member] = first
            else:
                firsts[member] = first
        return np.concatenate(parts), firsts

    def _warnings(self, notes: Indices, method: Method, own: Any, span: Span, halt: Any) -> dict[str, Indices]:
        found: dict[str, list[int]] = {}
        for member in np.flatnonzero(notes >= (0 if self._caveat else 1)).tolist():
            number, faded = divmod(int(notes[member]), 2)
            lost = faded and not (halt and halt.is_set()) and self._lost_growth(method, own(member), span)
            if message := lost or number and self.machinery.warnings[number - 1] or self._caveat:
                found.setdefault(message, []).append(member)
        return {message: np.array(chosen) for message, chosen in found.items()}

    @property
    def _caveat(self) -> str | None:
        return self.machinery.scheme.caveat if self.machinery.scheme else None

    def _lost_growth(self, method: Method, values: Array, span: Span) -> str | None:
        """The outputs that were asked for may all miss the rise, so the run is looked at again throughout."""
        times = sample_times(plan(self._running, values, *span))
        again = self._run(method, values, span, times, MAX_ATTEMPTS)
        system = self.system.base if isinstance(self.system, WithStores) else self.system
        n = len(system.y)
        p = dict(enumerate(values[: len(system.p)])) | dict(
            zip(system.settable, again.y[n + len(system.recorded) :], strict=True)
        )
        return lost_growth(system, list(p.values()), again.t, again.y[:n])


def _take(pool: list[Workspace]) -> Workspace | None:
    try:
        return pool.pop()
    except IndexError:
        return None
