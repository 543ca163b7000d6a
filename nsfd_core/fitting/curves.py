"""Curves of a model's expressions over time, as functions of the search coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.expr.graph import TIME, Expr, symbols_in
from nsfd_core.expr.numeric import Array, evaluate, evaluator
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.fitting.changes import NO_CHANGES, Changes
from nsfd_core.fitting.observe import Observed
from nsfd_core.fitting.runs import Runs, choose_runs
from nsfd_core.fitting.space import SearchSpace
from nsfd_core.lazy import lazy
from nsfd_core.model.counting import Windows
from nsfd_core.model.model import Model
from nsfd_core.model.outputs import RT
from nsfd_core.model.reproduction import effective_number
from nsfd_core.schemes.table import pinned
from nsfd_core.storage import PathLike


class Solving(NamedTuple):
    """The arguments of `fit` that say how to run the model."""

    method: PathLike
    h: float | None
    rtol: float | None
    before_events: bool = False


class Curves:
    """Turns points in search coordinates into runs of the model, and evaluates the `observed` expressions on them."""

    changes = NO_CHANGES  # for fits that were pickled before this attribute existed

    def __init__(
        self, model: Model, space: SearchSpace, observed: Observed, start: float, solving: Solving, changes: Changes
    ) -> None:
        self.changes = changes
        self.model, self.space, self.observed, self.start, self.solving = model, space, observed, start, solving
        self._sharpened = False
        self.runs = self._choose_runs()
        if solving.h is not None:
            self.solving = solving._replace(method=pinned(solving.method))
        system, n = model.system, len(model.p)
        place = {name: k for k, name in enumerate([*system.parameters, *system.states])}
        self._fixed, self._free = model.values[None], np.array([place[name] for name in space.names])
        self._starts = {n + i: start for i, start in model.starts.items() if system.states[i] not in space.names}
        rows = (*system.y, *observed.counters, *system.further_rows)
        outputs = {s: k for k, s in enumerate(rows) if s in observed.symbols}
        self._outputs = list(outputs.items())
        direct = not observed.windows and all(expression in outputs for expression in observed.expressions)
        self._plain_outputs = np.array([outputs[e] for e in observed.expressions]) if direct else None
        self._constants = [(s, place[s.value]) for s in observed.symbols - {*outputs, TIME}]
        self._reads_rt = not direct and RT in symbols_in(*observed.expressions)
        self._unsigned = [k for k in self._starts if k - n not in system.signed]
        constants = [s for s, _ in self._constants]
        self._expressions = list(observed.expressions) if direct else exact_zeros(observed.expressions, constants)
        self.solves = 0

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the runs, which hold compiled code. A loaded fit builds them again when it needs them."""
        return {name: value for name, value in vars(self).items() if name != "runs"}

    @lazy
    def runs(self) -> Runs:
        return self._choose_runs()

    def _choose_runs(self) -> Runs:
        runs = choose_runs(self.model, self.observed.tallies, self.start, *self.solving[:3], self.space.names)
        if self._sharpened:
            runs.sharpen()
        return runs

    def sharpen(self) -> bool:
        """Make the runs from now on far more accurate, and say whether that was possible."""
        self._sharpened = True
        return self.runs.sharpen()

    def inputs(self, points: Array) -> Array:
        """For each point, all the model's parameters and then its initial values, some of which may depend on them."""
        inputs = self._fixed.repeat(len(points), axis=0)
        inputs[:, self._free] = self.space.values(points)
        if self._starts:
            system, starts = self.model.system, tuple(self._starts.values())
            evaluated = system.cached(("starts", starts), lambda: evaluator(starts, system.p))
            for k, start in zip(self._starts, evaluated([*inputs.T[: len(system.p)]]), strict=True):
                inputs[:, k] = start
        return self.changes.retimed(self.model.system, inputs) if self.changes.times else inputs

    def model_at(self, x: Array) -> Model:
        system = self.model.system
        values = dict(zip(self.space.names, self.space.values(x).tolist(), strict=True))
        parameters = {name: value for name, value in values.items() if name in system.parameters}
        initial = {name: value for name, value in values.items() if name in system.states}
        return self.model.replace(parameters, initial)

    def curves(self, points: Array, times: Array, rough: bool = False, begins: Sequence[Array] = ()) -> Array:
        """An array of points × expressions × times, with NaN where the model cannot be run.

        A flow is counted from the previous entry of `times`, unless `begins` gives each expression the start of each
        period.
        """
        inputs = self.inputs(points)
        if self._unsigned and not (possible := inputs[:, self._unsigned].min(axis=1) >= 0).all():
            curves = np.full((len(points), len(self.observed.expressions), len(times)), math.nan)
            if possible.any():
                curves[possible] = self.curves(points[possible], times, rough, begins)
            return curves
        self.solves += len(points)
        if self.observed.windows or begins:
            return self._over_periods(inputs, times, rough, begins)
        outputs = self._outputs_at(inputs, times, rough)
        if self._plain_outputs is not None:
            return outputs.take(self._plain_outputs, axis=1)
        return np.stack(self._evaluate(self._expressions, inputs, outputs, times, {}), 1)

    def _over_periods(self, inputs: Array, times: Array, rough: bool, begins: Sequence[Array]) -> Array:
        """The curves when some flow is counted over a window, or from the times in `begins`."""
        windows = Windows(times, {width for _, _, width in self.observed.windows}, self.start)
        outputs = self._outputs_at(inputs, windows.grid, rough)
        counted = {s: outputs[:, k] for s, k in self._outputs if s in self.observed.counters}
        sums = {name: windows.over(counted[counter], width) for name, counter, width in self.observed.windows}
        outputs = outputs[..., windows.places]
        if not begins:
            sums |= {counter: windows.over(counts, None) for counter, counts in counted.items()}
            return np.stack(self._evaluate(self._expressions, inputs, outputs, times, sums), 1)
        curves = []
        for expression, since in zip(self._expressions, begins, strict=True):
            sums |= {s: windows.since(counted[s], since) for s in symbols_in(expression) if s in counted}
            curves += self._evaluate([expression], inputs, outputs, times, sums)
        return np.stack(curves, 1)

    def _evaluate(
        self, expressions: Sequence[Expr], inputs: Array, outputs: Array, times: Array, sums: dict[Expr, Array]
    ) -> list[Array]:
        values = {s: outputs[:, k] for s, k in self._outputs} | {s: inputs[:, k, None] for s, k in self._constants}
        values[TIME] = times
        if self._reads_rt:
            values[RT] = effective_number(self.model.system, values)
        blank = 0 * outputs[:, 0]  # adding this broadcasts a constant curve, and spreads a failed run's NaN
        return [curve + blank for curve in evaluate(expressions, values | sums)]

    def _outputs_at(self, inputs: Array, times: Array, rough: bool) -> Array:
        if self.solving.before_events:
            return self._before_events(inputs, times, rough)
        outputs = self.runs.outputs(inputs, times, rough)
        if self.changes.walks:
            self.changes.undo_steps(self.model.system, inputs, times, outputs)
        return outputs

    def _before_events(self, inputs: Array, times: Array, rough: bool) -> Array:
        """The outputs just before each time. The offset exceeds the tolerance within which the solver merges times."""
        moment = 1e-13 * abs(times) + 1e-10 * (times[-1] - self.start)
        outputs = self.runs.outputs(inputs, np.maximum(times - moment, self.start), rough)
        system, first = self.model.system, times - moment <= self.start
        outputs[:, : len(system.y), first] = inputs[:, len(system.p) :, None]
        for row, k in enumerate(system.event_parameters, -len(system.event_parameters)):
            outputs[:, row, first] = inputs[:, k, None]
        return outputs
