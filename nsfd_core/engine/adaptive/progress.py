"""One adaptive run, between the calls of its kernels: breakpoints, changes of method, room for outputs, failure."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nsfd_core.engine.adaptive import slots
from nsfd_core.engine.adaptive.forcing import NO_STOPS
from nsfd_core.engine.adaptive.slots import BUSY, COLUMNS, DONE, END, FINISHED, FULL, HAND_OVER, LAST, P, T
from nsfd_core.engine.adaptive.underflow import lost_growth
from nsfd_core.engine.inputs import check_memory
from nsfd_core.engine.kernel import as_function
from nsfd_core.engine.timeline import ROUNDING, Timeline, apply_events
from nsfd_core.errors import SolveError
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import Array

if TYPE_CHECKING:
    from nsfd_core.engine.adaptive.solver import Solver

MAX_ATTEMPTS = 1e9
_COMPILED_WORK, _PYTHON_WORK = 2e8, 5e5  # operations in one call of a kernel: a tenth of a second or so
_REVIEW = 1e6  # the attempts between two looks at whether the run can finish
_FIRST_COLUMNS = 256


class Outcome(NamedTuple):
    """The outputs reached, why the run stopped if it did, one caveat if there is one, and what it cost."""

    t: Array
    y: Array
    failure: SolveError | None
    warning: str | None
    evaluations: int
    steps: int
    rejected: int
    stiff_steps: int  # the attempts, accepted or not, that took a Jacobian


class Progress:
    def __init__(self, solver: Solver, rows: Array, times: Array | None, attempts: float, compiled: bool | None):
        self.solver, self.machine, self.rows, self.attempts = solver, solver.first, rows, attempts
        self.compiled = solver.first.kernel.repeated() if compiled is None else compiled
        self.every_step = times is None
        self.size = len(solver.system.states)
        self.times = np.empty(_FIRST_COLUMNS) if times is None else times
        check_memory(len(self.times) * (self.size + 1), "Ask for fewer times.")
        self.out = np.empty((1, self.size * len(self.times)))
        self.reviewed = (0.0, math.nan, math.inf)  # the attempts, the time and the pace at the last review

    def follow(self, timeline: Timeline) -> Outcome:
        machine, edges, times = self.machine, timeline.edges, self.times
        failure = None
        try:
            for k, p in enumerate(timeline.parameters):
                if k:
                    self.rows[0, P : machine.y] = p
                    self.rows[0, machine.record + slots.STOP] = self.rows[0, machine.record + slots.SETTLED] = 0
                if k in timeline.events:
                    self._jump(timeline, k)
                end = edges[k + 1]
                # An output at a breakpoint follows its events, so it is left to the next stretch.
                final = k + 2 == len(edges) and k + 1 not in timeline.events
                last = len(times) if final else int(times.searchsorted(end - ROUNDING * abs(end)))
                self._cover(end, last, self.solver.forcing.stops(p, edges[k], end))
            if len(edges) - 1 in timeline.events:
                self._jump(timeline, len(edges) - 1)
                self._cover(edges[-1], len(times), NO_STOPS)
        except SolveError as error:
            failure = error
        done, evaluations, steps, rejected, stiff_steps, warned, lost = map(
            int, self.rows[0, machine.record + DONE : machine.record + slots.LOST + 1].tolist()
        )
        t, y = self.times, self.out.reshape(-1, self.size)
        if done < len(t):
            t, y = t[:done].copy(), y[:done].copy()
        warning = self.solver.modes.warnings[warned - 1] if warned else None
        if lost:
            system, w = self.solver.system, self.rows[0]
            seen = np.append(t, w[T]), np.vstack([y, w[machine.y : machine.y + self.size]]).T
            warning = lost_growth(system, timeline.parameters[0][: len(system.p)], *seen) or warning
        return Outcome(t, y.T, failure, warning, evaluations, steps, rejected, stiff_steps)

    def _jump(self, timeline: Timeline, k: int) -> None:
        w, record = self.rows[0], self.machine.record
        y = w[self.machine.y : self.machine.y + self.size]
        y[:] = apply_events(
            self.solver.system, timeline.events[k], timeline.edges[k], y.tolist(), timeline.parameters[0]
        )
        if self.every_step and w[record + DONE]:
            w[record + DONE] -= 1

    def _cover(self, end: float, last: int, stops: Array) -> None:
        self.rows[0, END], self.rows[0, COLUMNS], self.rows[0, LAST] = (
            end,
            len(self.times),
            -1 if self.every_step else last,
        )
        while (status := self._call(stops)) != FINISHED:
            if status == HAND_OVER:
                self._hand_over()
            elif status == FULL:
                self._make_room()
            elif status == BUSY:
                self._review()
            else:
                raise self._failure(self._reason())

    def _call(self, stops: Array) -> int:
        machine = self.machine
        if self.compiled or self.compiled is None and machine.kernel.worth_finishing():
            attempts = int(min(_COMPILED_WORK / machine.work + 2, self.attempts))
            return machine.kernel.compiled.run(self.rows, machine.ix, self.times, self.out, stops, attempts)
        attempts = int(min(_PYTHON_WORK / machine.work + 2, self.attempts))
        with machine.kernel.timed():
            return machine.interpret(self.rows, self.times, self.out, stops, attempts)

    def _hand_over(self) -> None:
        solver, shared = self.solver, self.rows[0, : self.machine.shared]
        self.machine = machine = solver.stiff if self.machine is solver.first else solver.first
        shared[machine.record + slots.VOTES] = 0
        shared[machine.record + slots.HANDOVERS] += 1
        self.rows = machine.blank.copy()
        self.rows[0, : machine.shared] = shared

    def _make_room(self) -> None:
        columns = 2 * len(self.times)
        check_memory(1.5 * columns * (self.size + 1), "Ask for fewer times, with t_eval or --every.")
        self.times, self.out = np.tile(self.times, 2), np.tile(self.out, 2)
        self.rows[0, COLUMNS] = columns

    def _review(self) -> None:
        """Give up at the limit on attempts, or as soon as a steady pace shows that the run would reach it."""
        w, record = self.rows[0], self.machine.record
        made, t = float(w[record + slots.STEPS] + w[record + slots.REJECTED]), float(w[T])
        hopeless = made >= self.attempts
        if made >= self.reviewed[0] + _REVIEW:
            pace = (t - self.reviewed[1]) / (made - self.reviewed[0])
            hopeless |= pace <= 1.1 * self.reviewed[2] and pace * (self.attempts - made) < w[slots.HORIZON] - t
            self.reviewed = made, t, pace
        if hopeless:
            remedy = "" if self.solver.method == "auto" else ', or the method "auto"'
            raise self._failure(
                f"the steps are so short that the run would take over {self.attempts:.3g} of them. "
                f"Try a shorter span, a larger rtol or an atol{remedy}."
            )

    def _reason(self) -> str:
        w, record, system = self.rows[0], self.machine.record, self.solver.system.piecewise
        why, y = int(w[record + slots.WHY]), w[self.machine.y : self.machine.y + self.size]
        if why >= slots.SCHEME_ERROR:
            return self.solver.errors[why - slots.SCHEME_ERROR]
        if why == slots.CHATTERING:
            return (
                "conditions on the state, or flows out of empty states, switch on and off without end. Give them a "
                "smooth form, such as tanh((x - threshold)/width) or x/(x + width), or use fixed steps."
            )
        if why == slots.NEGATIVE:
            return (
                f"{system.states[int(w[record + slots.WHO])]} is empty and still falling, so the equations themselves "
                "go negative. Check the signs of its rates: none may run backwards into an empty state."
            )
        rates = as_function(system.rhs, (TIME, *system.p, *system.y))([w[T], *w[P : self.machine.y], *y])
        undefined = [name for name, rate in zip(system.states, rates, strict=True) if not math.isfinite(rate)]
        if y.max() > 1e50 * w[record + slots.SCALE] > 0:
            return f"{system.states[int(y.argmax())]} blows up: it grows past every finite number. End the span sooner."
        if why == slots.NOT_FINITE:
            which = f"the rate of change of {undefined[0]} is" if undefined else "just after this, a rate is"
            return (
                f"{which} not a finite number. Look for a division by 0, or the root or logarithm of a negative value."
            )
        return (
            "no step from here is short enough to meet the tolerance: the solution blows up, or a rate has a pole "
            "or a jump. Check the rates, or give an atol."
        )

    def _failure(self, reason: str) -> SolveError:
        y = self.rows[0, self.machine.y : self.machine.y + self.size].tolist()
        return SolveError(reason, float(self.rows[0, T]), dict(zip(self.solver.system.states, y, strict=True)))
