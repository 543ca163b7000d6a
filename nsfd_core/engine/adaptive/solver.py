"""Adaptive runs of one system, prepared once: the entry for `solve`, and for sweeps and fits."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.engine.adaptive.embedded import patankar
from nsfd_core.engine.adaptive.explicit import dop853
from nsfd_core.engine.adaptive.forcing import NO_STOPS, Forcing
from nsfd_core.engine.adaptive.machine import Machine
from nsfd_core.engine.adaptive.modes import Modes
from nsfd_core.engine.adaptive.progress import MAX_ATTEMPTS, Outcome, Progress
from nsfd_core.engine.adaptive.rosenbrock import rodas5p
from nsfd_core.engine.adaptive.slots import EVALUATIONS, FINISHED, LOST, STATUS, STEPS, WARNED, P
from nsfd_core.engine.timeline import Timeline, plan
from nsfd_core.errors import InputError, SolveError, located
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import as_number
from nsfd_core.model.system import System
from nsfd_core.schemes.table import SCHEMES

ADAPTIVE = ("auto", "mprk22", "mprk43")
RTOL, LEAST_RTOL, MOST_RTOL = 1e-6, 1e-13, 0.1
_TYPICAL_ATTEMPTS = 100
_MEMBERS = 128  # in one call of a kernel


def tolerances(rtol: object, atol: object) -> tuple[float, float]:
    """rtol and atol, checked, or their defaults."""
    if atol is None and (rtol is None or type(rtol) is float and LEAST_RTOL <= rtol <= MOST_RTOL):
        return rtol or RTOL, 0.0
    with located("rtol"):
        relative = RTOL if rtol is None else as_number(rtol)
    with located("atol"):
        absolute = 0.0 if atol is None else as_number(atol)
    if not LEAST_RTOL <= relative <= MOST_RTOL:
        raise InputError(f"rtol is {relative:g}. Give a value from {LEAST_RTOL:g} to {MOST_RTOL:g}, such as {RTOL:g}.")
    if absolute < 0:
        raise InputError(f"atol is {absolute:g}. Give a value of 0 or more, or leave it out.")
    return relative, absolute


class Batch(NamedTuple):
    """`y` is members × states × times, and NaN after a failure. The counts are totals."""

    y: Array
    failures: dict[int, SolveError]
    warnings: dict[int, str]
    evaluations: int
    steps: int


class Solver:
    """One of the ADAPTIVE methods on a system. It takes its arguments as checked, and is safe in threads.

    A run makes at most `attempts` attempts at a step. The last `tallies` states restart from 0 after each output.
    `compiled` chooses the way; by default a first run starts as Python, and a second is compiled.
    """

    def __init__(self, system: System, method: str) -> None:
        self.system, self.method = system, method
        piecewise = system.piecewise
        self.forcing = Forcing(piecewise)
        self.unbroken = not (system.events or system.switches or system.corners)
        self.modes = modes = Modes(piecewise, with_flows=method != "auto")
        self.errors: list[str] = []
        if method == "auto":
            build = functools.partial(dop853, rhs=modes.rhs, system=piecewise)
        else:
            scheme = SCHEMES[method]
            step = scheme.step(modes.held_system())
            build = functools.partial(patankar, step=step, order=scheme.order or 1)
            self.errors = [check.message for check in step.errors]
        self.first = Machine(piecewise, modes, self.forcing.longest, build)

    @staticmethod
    def of(system: System, method: str = "auto") -> Solver:
        return system.remembered(("solver", method), lambda: Solver(system, method))

    @functools.cached_property
    def stiff(self) -> Machine:
        system, modes = self.system.piecewise, self.modes
        return Machine(system, modes, self.forcing.longest, lambda at: rodas5p(at, modes.rhs, system))

    def worth_compiling(self, runs: int, attempts: float = _TYPICAL_ATTEMPTS) -> bool:
        """What to pass as `compiled` for a job of that many runs, each of about that many attempts."""
        return self.first.kernel.repays(runs * attempts * self.first.work)

    def run(
        self,
        p: Sequence[float],
        y0: Sequence[float],
        t0: float,
        t1: float,
        times: Array | None,
        rtol: float = RTOL,
        atol: float = 0.0,
        *,
        tallies: int = 0,
        attempts: float = MAX_ATTEMPTS,
        compiled: bool | None = None,
        timeline: Timeline | None = None,
    ) -> Outcome:
        """One run, with outputs at `times` or at every step. A failure is returned, not raised."""
        timeline = timeline or plan(self.system, tuple(p), t0, t1)
        rows = self.first.blank.copy()
        settings = (t0, t1, t1, rtol, atol, 0, 0, tallies, *timeline.parameters[0], *y0)
        rows[0, : len(settings)] = settings
        return Progress(self, rows, times, attempts, compiled).follow(timeline)

    def run_many(
        self,
        p: Array,
        y0: Array,
        t0: float,
        t1: float,
        times: Array,
        rtol: float = RTOL,
        atol: float = 0.0,
        out: Array | None = None,
        *,
        tallies: int = 0,
        attempts: float = MAX_ATTEMPTS,
        compiled: bool | None = None,
    ) -> Batch:
        """A run for each row of `p` and `y0`, with the same results as `run` gives."""
        machine, members = self.first, len(y0)
        y = np.empty((members, len(self.system.y), len(times))) if out is None else out
        if compiled is None:
            compiled = machine.kernel.worth_compiling(members * _TYPICAL_ATTEMPTS * machine.work)
        failures, warnings = {}, {}
        evaluations = steps = 0
        left: Sequence[int] = range(members)
        if compiled and self.unbroken and self.forcing.plain:
            # Most members finish here. One that is stiff, long or in trouble is done again on its own.
            left = []
            for first in range(0, members, _MEMBERS):
                chosen = slice(first, first + _MEMBERS)
                rows = np.repeat(machine.blank, len(y0[chosen]), axis=0)
                rows[:, :P] = t0, t1, t1, rtol, atol, len(times), len(times), tallies
                rows[:, P : machine.y], rows[:, machine.y : machine.y + y.shape[1]] = p[chosen], y0[chosen]
                budget = int(min(attempts, math.ceil(2e9 / machine.work / len(rows))))
                outputs = np.empty((len(rows), y[0].size))
                machine.kernel.compiled.run(rows, machine.ix, times, outputs, NO_STOPS, budget)
                y[chosen] = outputs.reshape(len(rows), len(times), -1).transpose(0, 2, 1)
                record = rows[:, machine.record : machine.record + LOST + 1]
                plain = (record[:, STATUS] == FINISHED) & (record[:, WARNED] + record[:, LOST] == 0)
                if not plain.all():
                    left += (first + np.flatnonzero(~plain)).tolist()
                    record = record[plain]
                counts = record.sum(axis=0).tolist()
                evaluations, steps = evaluations + int(counts[EVALUATIONS]), steps + int(counts[STEPS])
        for m in left:
            one = self.run(
                p[m].tolist(), y0[m].tolist(), t0, t1, times, rtol, atol,
                tallies=tallies, attempts=attempts, compiled=compiled,
            )  # fmt: skip
            y[m, :, : len(one.t)], y[m, :, len(one.t) :] = one.y, np.nan
            evaluations, steps = evaluations + one.evaluations, steps + one.steps
            if one.failure:
                failures[m] = one.failure
            if one.warning:
                warnings[m] = one.warning
        return Batch(y, failures, warnings, evaluations, steps)
