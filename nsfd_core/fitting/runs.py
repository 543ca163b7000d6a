"""Many runs of one model, each giving the states at some times and what flowed since the time before."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from nsfd_core.engine.adaptive import ADAPTIVE, Solver, tolerances
from nsfd_core.engine.fixed import Grid, run_fixed
from nsfd_core.engine.inputs import check_memory, positive
from nsfd_core.engine.stepper import Stepper
from nsfd_core.engine.timeline import plan
from nsfd_core.errors import InputError, SolveError, quoted
from nsfd_core.expr.graph import TIME, Expr, total
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.fitting.observe import Tally
from nsfd_core.model.flows import Flow
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Scheme
from nsfd_core.schemes.table import find_scheme
from nsfd_core.storage import PathLike

_ROUGH = 1e-3
_SHARP = 1e-10
_MOST_ATTEMPTS = 1e6
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


class Runs:
    """`failure` and `warning` hold the latest that any run gave."""

    failure: SolveError | InputError | None = None
    warning: str | None = None

    def outputs(self, p: Array, y0: Array, times: Array, rough: bool) -> Array:
        """Members × (states, then tallies) × times; NaN for a member that fails. `rough` is enough for ranking."""
        raise NotImplementedError

    def sharpen(self) -> bool:
        """Make the runs from now on far more accurate, and say whether that was possible."""
        return False


def choose_runs(
    model: Model, tallies: Sequence[Tally], t0: float, method: PathLike, h: float | None, rtol: float | None
) -> Runs:
    if h is None and method in ADAPTIVE:
        return AdaptiveRuns(model.system, tallies, t0, str(method), tolerances(rtol, None)[0])
    scheme = find_scheme(method)
    if h is None or rtol is not None:
        raise InputError(f"{scheme.name} takes fixed steps here. Give their size h, above 0, and no rtol.")
    return FixedRuns(model, tallies, t0, scheme, positive("h", h))


def _rate(system: System, tally: Tally) -> Expr:
    return total(count * system.flows[k].rate for k, count in tally)


def _with_counters(system: System, tallies: Sequence[Tally]) -> System:
    """Each counter is one more target of its flows, so it gets what really passes when a source runs empty."""
    flows = list(system.flows)
    for i, tally in enumerate(tallies, len(system.y)):
        for k, count in tally:
            flows[k] = Flow(flows[k].sources, (*flows[k].targets, (i, count)), flows[k].rate)
    return dataclasses.replace(
        system,
        states=(*system.states, *(f"counter.{k + 1}" for k in range(len(tallies)))),
        rhs=(*system.rhs, *(_rate(system, tally) for tally in tallies)),
        written_flows=tuple(flows),
    )


class AdaptiveRuns(Runs):
    """The counters restart at each output, so a small count after a large total keeps all its digits."""

    def __init__(self, system: System, tallies: Sequence[Tally], t0: float, method: str, rtol: float) -> None:
        if tallies:
            system = system.remembered(("counters", *tallies), functools.partial(_with_counters, system, tallies))
        self.solver, self.counters, self.t0, self.rtol = Solver.of(system, method), len(tallies), t0, rtol
        self.sharpest = _SHARP if method == "auto" else rtol  # a low order would take too long
        self.compiled = bool(self.solver.first.kernel.repeated())
        self.steps, self.longest = 0, 0.0  # of all runs together, and of the longest that a search needed

    def outputs(self, p: Array, y0: Array, times: Array, rough: bool) -> Array:
        if self.counters:
            y0 = np.concatenate([y0, np.zeros((len(y0), self.counters))], axis=1)
        try:
            return self._batch(p, y0, times, rough)
        except InputError as error:  # one member's values, such as an event's times, must not sink the others
            self.failure = error
            if len(p) == 1:
                return np.full((1, y0.shape[1], len(times)), math.nan)
            starts = y0[:, : y0.shape[1] - self.counters]
            return np.concatenate([self.outputs(p[k, None], starts[k, None], times, rough) for k in range(len(p))])

    def sharpen(self) -> bool:
        before, self.rtol = self.rtol, min(self.rtol, self.sharpest)
        return self.rtol < before

    def _batch(self, p: Array, y0: Array, times: Array, rough: bool) -> Array:
        # A search that has gone on so long is likely to go on as long again, and its intervals as well.
        self.compiled = self.compiled or self.solver.worth_compiling(3 * self.steps, 1)
        # A wild trial point should fail soon, not crawl.
        attempts = (1 if rough else 10) * (300 + 5 * self.longest) if self.longest else _MOST_ATTEMPTS
        batch = self.solver.run_many(
            p, y0, self.t0, float(times[-1]), times, max(self.rtol, _ROUGH * rough),
            tallies=self.counters, attempts=attempts + 10 * len(times), compiled=self.compiled,
        )  # fmt: skip
        self.steps += batch.steps
        if not (rough or batch.failures):
            self.longest = max(self.longest, batch.steps / len(p))
        for member, failure in batch.failures.items():
            batch.y[member], self.failure = math.nan, failure
        self.warning = next(iter(batch.warnings.values()), self.warning)
        return batch.y


class FixedRuns(Runs):
    """The scheme runs on the model as it is, since most published schemes would not take one with counters.

    A tally is its rate, integrated along the scheme's own output by Gauss's two-point rule in each step.
    """

    def __init__(self, model: Model, tallies: Sequence[Tally], t0: float, scheme: Scheme, h: float) -> None:
        system = model.system
        self.model, self.t0, self.h = model, t0, h
        self.stepper = Stepper.of(system, scheme)
        self.rates = [_rate(system, tally) for tally in tallies]
        counted = [system.flows[k] for tally in tallies for k, _ in tally]
        for flow in (flow for flow, _ in (system.overdrafts if tallies else ()) if flow in counted):
            raise InputError(
                f"the flow {quoted(system.describe(flow))} does not stop when its source is empty, so fixed steps "
                'cannot count what passed. Leave out h, and use the method "auto".'
            )

    def outputs(self, p: Array, y0: Array, times: Array, rough: bool) -> Array:
        out = np.full((len(p), y0.shape[1] + len(self.rates), len(times)), math.nan)
        member = copy.copy(self.model)
        for k in range(len(p)):
            member.p, member.y0 = tuple(p[k].tolist()), tuple(y0[k].tolist())
            try:
                out[k] = self._run(member, times)
            except (SolveError, InputError) as error:
                self.failure = error
        return out

    def _run(self, model: Model, times: Array) -> Array:
        system, t1 = model.system, float(times[-1])
        timeline = plan(system, model.p, self.t0, t1)

        def states(at: Array) -> Array:
            run = run_fixed(model, self.stepper, timeline, self.h, at)
            if run.failure:
                raise run.failure
            self.warning = self.warning or run.warning
            return run.y

        if not self.rates:
            return states(times)
        grid = Grid(self.t0, t1, self.h)
        check_memory(10 * grid.steps * len(system.y), "Use a larger h.")
        edges = np.unique(np.concatenate([grid.times(), times, timeline.edges]))
        widths = np.diff(edges)
        nodes = np.append(edges[:-1, None] + widths[:, None] * np.append(0, _GAUSS), t1)
        y = states(nodes)
        values = model.bindings | dict(zip(system.y, y, strict=True)) | {TIME: nodes}
        rows = times.searchsorted(edges[1:])
        rates = (np.broadcast_to(rate, nodes.shape) for rate in evaluate(self.rates, values))
        passed = [np.bincount(rows, widths * (r[1::3] + r[2::3]) / 2, len(times)) for r in rates]
        return np.vstack([y[:, 3 * edges.searchsorted(times)], *passed])
