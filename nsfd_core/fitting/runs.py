"""Many runs of one model, each giving the states at some times and what flowed since the time before."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from nsfd_core.engine.fixed import Grid, run_fixed
from nsfd_core.engine.inputs import check_memory, positive
from nsfd_core.engine.stepper import Stepper
from nsfd_core.engine.timeline import plan
from nsfd_core.errors import InputError, SolveError, quoted
from nsfd_core.fitting.observe import Tally
from nsfd_core.model.expr import TIME, Expr, total
from nsfd_core.model.model import Model
from nsfd_core.model.numeric import Array, evaluate
from nsfd_core.model.system import System
from nsfd_core.schemes.table import find_scheme
from nsfd_core.storage import PathLike

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


class Runs:
    """`failure` and `warning` hold the latest that any run gave."""

    failure: SolveError | InputError | None = None
    warning: str | None = None

    def outputs(self, p: Array, y0: Array, times: Array, rough: bool) -> Array:
        """Members × (states, then tallies) × times; NaN for a member that fails. `rough` is enough for ranking."""
        raise NotImplementedError


def choose_runs(
    model: Model, tallies: Sequence[Tally], t0: float, method: PathLike, h: float | None, rtol: float | None
) -> Runs:
    if h is not None and rtol is not None:
        raise InputError("with a fixed h, rtol has no effect. Leave out one of them.")
    return FixedRuns(model, tallies, t0, method, positive("h", h))


def _rate(system: System, tally: Tally) -> Expr:
    return total(count * system.flows[k].rate for k, count in tally)


class FixedRuns(Runs):
    """The scheme runs on the model as it is, since most published schemes would not take one with counters.

    A tally is its rate, integrated along the scheme's own output by Gauss's two-point rule in each step.
    """

    def __init__(self, model: Model, tallies: Sequence[Tally], t0: float, method: PathLike, h: float) -> None:
        system = model.system
        self.model, self.t0, self.h = model, t0, h
        self.stepper = Stepper.of(system, find_scheme(method))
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
        for k in np.flatnonzero(y0.min(axis=1) >= 0):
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
