"""Many runs of one model, each giving the states at some times and what flowed since the time before.

This is the only module of the package that imports from the solver, and it passes on the little else that is needed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nsfd_core.ensemble.members import Draws
from nsfd_core.errors import InputError, SolveError, quoted
from nsfd_core.expr.graph import TIME, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.choice import Method, choose_method, counts_flows
from nsfd_core.integrate.events.schedule import plan, timing
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.inputs import check_memory, check_rates
from nsfd_core.integrate.integrator import Integrator
from nsfd_core.integrate.repeating import RepeatedBatch
from nsfd_core.integrate.results import data_frame
from nsfd_core.model.counting import Tally, rate_of, with_counters
from nsfd_core.model.memory.delays import from_rows
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.storage import PathLike

__all__ = ["Draws", "Runs", "check_memory", "check_rates", "choose_runs", "data_frame"]

_ROUGH = 1e-3
_USUAL, _SHARP = 1e-8, 1e-11  # for auto, whose high order makes them cheap, but for Caputo derivatives
_MOST_ATTEMPTS = 1e6
_LARGEST_UNPACKED, _LARGEST_REPEATED = 6, 50  # members
_MOST_KEPT = 3  # batches
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


class Runs:
    """`failure` and `warning` hold the latest that any run gave."""

    failure: SolveError | InputError | None = None
    warning: str | None = None
    error = 1e-13  # the share by which two runs of nearly the same values may differ

    def outputs(self, inputs: Array, times: Array, rough: bool) -> Array:
        """Members × (states, tallies, then the parameters that events set) × times; NaN for a member that fails.

        A row of `inputs` holds the parameters and then the start. `rough` is enough for ranking.
        """
        raise NotImplementedError

    def sharpen(self) -> bool:
        """Make the runs from now on far more accurate, and say whether that was possible."""
        return False


def choose_runs(
    model: Model,
    tallies: Sequence[Tally],
    t0: float,
    method: PathLike,
    h: float | None,
    rtol: float | None,
    free: Sequence[str] = (),
) -> Runs:
    """With a `free` order the denominator is h at order 1 too, so that the fit does not jump there."""
    orders = symbols_in(*model.system.memory.orders or ())
    denominator = "step.h" if h is not None and any(name.value in free for name in orders) else None
    counted = counts_flows(method)
    system = with_counters(model.system, tallies if counted else (), h is not None)
    usual = _USUAL if method == "auto" and h is None and not system.memory.orders else None
    chosen = choose_method(system, method, h, denominator, usual if rtol is None else rtol, None)
    if chosen.note:  # a tolerance that has no effect would pass for the accuracy of the estimates
        raise InputError(f"{chosen.name} takes fixed steps here. Give their size h, above 0, and no rtol.")
    return CountedRuns(system, t0, chosen) if counted else IntegratedRuns(system, tallies, t0, chosen)


class CountedRuns(Runs):
    """The counters restart at each output, so a small count after a large total keeps all its digits."""

    def __init__(self, system: System, t0: float, method: Method) -> None:
        self.integrator = Integrator.of(system, method)
        self.t0, self.method, self.rough = t0, method, method._replace(rtol=max(method.rtol, _ROUGH))
        self.blank = np.zeros(len(system.p + system.y))
        self.varied = np.arange(len(self.blank) - system.counters)
        self.stops = any(event.stop for event in system.events)
        self.error = max(method.rtol, self.error)
        self.repeats = not (method.step or self.stops or timing(system) or system.has_memory)
        self.members = 0  # so far: a fit that has needed many runs will need many more
        self.longest = 0.0  # the steps of the longest run that a search needed

    def outputs(self, inputs: Array, times: Array, rough: bool) -> Array:
        # A wild trial point should fail soon, not crawl.
        attempts = (1 if rough else 10) * (300 + 5 * self.longest) if self.longest else _MOST_ATTEMPTS
        lanes = self.integrator.ready_lanes()
        if self.repeats and 1 < len(inputs) <= (_LARGEST_REPEATED if lanes > 1 else _LARGEST_UNPACKED):
            if (found := self._repeated(inputs, times, attempts + 10 * len(times), rough, lanes)) is not None:
                return found
            self.repeats = rough
        out, span = np.empty((len(inputs), self.integrator.rows, len(times))), (self.t0, float(times[-1]))
        batch = self.integrator.run_many(
            self.rough if rough else self.method, self.blank, self.varied, inputs, span,
            np.ascontiguousarray(times, float), out, attempts=attempts + 10 * len(times),
            coming=self.members if len(inputs) > _LARGEST_UNPACKED else 0,
        )  # fmt: skip
        self.members += len(inputs)
        if not (rough or batch.failures):
            self.longest = max(self.longest, batch.steps / len(inputs))
        if self.stops and np.isnan(out[:, 0, -1]).any():
            self.failure = InputError("an event with stop = true ends the run before the last row of data. Remove one.")
        if batch.failures or batch.warnings:
            self.failure = next(reversed(batch.failures.values()), self.failure)
            self.warning = next(iter(batch.warnings), self.warning)
        return out

    def _repeated(self, inputs: Array, times: Array, attempts: float, rough: bool, lanes: int) -> Array | None:
        # The system keeps a few for the next fit. One is taken out while it runs, so that no two threads share it.
        kept: dict[object, RepeatedBatch] = self.integrator.system.remembered("repeated", dict)
        method = self.rough if rough else self.method
        key = method, self.t0, inputs.shape, times.tobytes(), lanes
        if (batch := kept.pop(key, None)) is None:
            if len(kept) >= _MOST_KEPT:
                kept.clear()
            batch = RepeatedBatch(self.integrator, method, inputs.shape, (self.t0, float(times[-1])), times, lanes)
        if (found := batch.run(inputs, attempts)) is not None:
            self.longest = max(self.longest, 0 if rough else batch.space.job.steps / len(inputs))
            kept[key] = batch
        return found

    def sharpen(self) -> bool:
        possible = self.method.name == "auto" and self.method.rtol > _SHARP  # a low order would take too long
        if possible:
            self.method, self.error = self.method._replace(rtol=_SHARP), _SHARP
        return possible


class IntegratedRuns(Runs):
    """The scheme runs on the model as it is, since a published scheme would not take one with counters.

    A tally is its rate, integrated along the scheme's own output by Gauss's two-point rule in each step.
    """

    def __init__(self, system: System, tallies: Sequence[Tally], t0: float, method: Method) -> None:
        self.system, self.t0, self.method, self.integrator = system, t0, method, Integrator.of(system, method)
        self.rates = from_rows(system, [rate_of(system, tally) for tally in tallies])
        counted = [system.flows[k] for tally in tallies for k, _ in tally]
        for flow in (flow for flow, _ in (system.overdrafts if tallies else ()) if flow in counted):
            raise InputError(
                f"the flow {quoted(system.describe(flow))} does not stop when its source is empty, so fixed steps "
                'cannot count what passed. Leave out h, and use the method "auto".'
            )

    def outputs(self, inputs: Array, times: Array, rough: bool) -> Array:
        n = len(self.system.p)
        out = np.full((len(inputs), self.integrator.rows + len(self.rates), len(times)), math.nan)
        for k, row in enumerate(inputs.tolist()):
            try:
                out[k] = self._run(row[:n], row[n:], times)
            except (SolveError, InputError) as error:
                self.failure = error
        return out

    def _run(self, p: list[float], y0: list[float], times: Array) -> Array:
        system, t1 = self.system, float(times[-1])

        def states(at: Array) -> Array:
            run = self.integrator.run(self.method, np.array(p + y0), (self.t0, t1), np.ascontiguousarray(at, float))
            if run.failure:
                raise run.failure
            self.warning = self.warning or run.warning
            return np.pad(run.y, ((0, 0), (0, len(at) - len(run.t))), constant_values=math.nan)

        if not self.rates:
            return states(times)
        grid = Grid(self.t0, t1, self.method.h)
        check_memory(10 * grid.steps * len(system.y), "Use a larger h.")
        edges = np.unique(np.concatenate([grid.times(), times, plan(system, p, self.t0, t1).edges]))
        widths = np.diff(edges)
        nodes = np.append(edges[:-1, None] + widths[:, None] * np.append(0, _GAUSS), t1)
        y = states(nodes)
        names = (TIME, *system.p, *system.y, *system.further_rows)
        values = dict(zip(names, (nodes, *p, *y), strict=True))
        rows = times.searchsorted(edges[1:])
        rates = (np.broadcast_to(rate, nodes.shape) for rate in evaluate(self.rates, values))
        passed = [np.bincount(rows, widths * (r[1::3] + r[2::3]) / 2, len(times)) for r in rates]
        y, n = y[:, 3 * edges.searchsorted(times)], len(system.y)
        return np.vstack([y[:n], *passed, y[n:]])
