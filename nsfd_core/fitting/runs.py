"""The fit's link to the solver: batches of runs that give the states, and the amounts that flowed, at given times."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nsfd_core.errors import InputError, SolveError, quoted
from nsfd_core.expr.graph import TIME, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.choice import Method, choose_method, counts_flows
from nsfd_core.integrate.events.schedule import breakpoint_parameters, plan
from nsfd_core.integrate.grid import Grid
from nsfd_core.integrate.inputs import check_memory
from nsfd_core.integrate.integrator import Integrator
from nsfd_core.integrate.repeating import RepeatedBatch
from nsfd_core.model.counting import Tally, rate_of, with_counters
from nsfd_core.model.memory.delays import with_recorded_lags
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.storage import PathLike

_ROUGH = 1e-3  # the relative tolerance for ranking starting points
_USUAL, _SHARP = 1e-8, 1e-11  # rtol of auto, before and after `sharpen`; its high order makes both cheap
_MOST_ATTEMPTS = 1e6
_LARGEST_UNPACKED, _LARGEST_REPEATED = 6, 50  # the largest batch for a reusable RepeatedBatch, without and with SIMD
_MOST_KEPT = 3  # how many RepeatedBatch objects a system caches
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)  # the nodes of the two-point Gauss rule on [0, 1]


class Runs:
    """Runs one model at many values. `failure` and `warning` hold the latest error and warning from any run."""

    failure: SolveError | InputError | None = None
    warning: str | None = None
    error = 1e-13  # the relative difference that solver error may cause between two nearly equal runs

    def outputs(self, inputs: Array, times: Array, rough: bool) -> Array:
        """An array of runs × outputs × times, with NaN for a run that fails.

        A row of `inputs` holds one run's parameters and then its initial values. The outputs are the states, then the
        amount of each tallied flow since the previous time, then the parameters that events set. If `rough`, a loose
        tolerance is used, which is enough to rank starting points.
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
    """The `Runs` that suit the method.

    If a fractional order is `free`, fixed steps use the denominator h even at order 1, so that the loss is continuous
    there.
    """
    orders = symbols_in(*model.system.memory.orders or ())
    denominator = "step.h" if h is not None and any(name.value in free for name in orders) else None
    counted = counts_flows(method)
    system = with_counters(model.system, tallies if counted else (), h is not None)
    usual = _USUAL if method == "auto" and h is None and not system.memory.orders else None
    chosen = choose_method(system, method, h, denominator, usual if rtol is None else rtol, None)
    if chosen.note:  # an ignored rtol could be mistaken for the accuracy of the estimates
        raise InputError(f"{chosen.name} takes fixed steps here. Give their size h, above 0, and no rtol.")
    return CountedRuns(system, t0, chosen) if counted else IntegratedRuns(system, tallies, t0, chosen)


class CountedRuns(Runs):
    """Runs in which extra states count the flows.

    The counters restart at each output time, so a small count after a large total keeps all its digits.
    """

    def __init__(self, system: System, t0: float, method: Method) -> None:
        self.integrator = Integrator.of(system, method)
        self.t0, self.method, self.rough = t0, method, method._replace(rtol=max(method.rtol, _ROUGH))
        self.blank = np.zeros(len(system.p + system.y))
        self.varied = np.arange(len(self.blank) - system.counters)
        self.stops = any(event.stop for event in system.events)
        self.error = max(method.rtol, self.error)
        self.repeats = not (method.step or self.stops or breakpoint_parameters(system) or system.has_memory)
        self.members = 0  # the number of runs so far, which predicts whether compiling SIMD code will pay
        self.longest = 0.0  # the largest mean number of steps per run in any successful batch

    def outputs(self, inputs: Array, times: Array, rough: bool) -> Array:
        # Limit the step attempts, so that a wild trial point fails quickly.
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
            total=self.members if len(inputs) > _LARGEST_UNPACKED else 0,
        )  # fmt: skip
        self.members += len(inputs)
        if not (rough or batch.failures):
            self.longest = max(self.longest, batch.steps / len(inputs))
        if self.stops and np.isnan(out[:, 0, -1]).any():
            self.failure = InputError("an event with stop = true ends the run before the data end. Remove it.")
        if batch.failures or batch.warnings:
            self.failure = next(reversed(batch.failures.values()), self.failure)
            self.warning = next(iter(batch.warnings), self.warning)
        return out

    def _repeated(self, inputs: Array, times: Array, attempts: float, rough: bool, lanes: int) -> Array | None:
        # Batches are cached for later fits. A running batch is taken out of the cache, so threads never share it.
        kept: dict[object, RepeatedBatch] = self.integrator.system.cached("repeated", dict)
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
        possible = self.method.name == "auto" and self.method.rtol > _SHARP  # a low-order method would be too slow
        if possible:
            self.method, self.error = self.method._replace(rtol=_SHARP), _SHARP
        return possible


class IntegratedRuns(Runs):
    """Runs of a scheme that cannot take extra counter states, such as a published scheme or a scheme file.

    The amount that flowed is found by integrating its rate along the scheme's output, by the two-point Gauss rule in
    each step.
    """

    def __init__(self, system: System, tallies: Sequence[Tally], t0: float, method: Method) -> None:
        self.system, self.t0, self.method, self.integrator = system, t0, method, Integrator.of(system, method)
        self.rates = with_recorded_lags(system, [rate_of(system, tally) for tally in tallies])
        counted = [system.flows[k] for tally in tallies for k, _ in tally]
        for flow in (flow for flow, _ in (system.empty_source_flows if tallies else ()) if flow in counted):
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
