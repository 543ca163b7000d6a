"""A model, its data and a loss, as one function from points of the search to predicted observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from nsfd_core.fitting.data import Data
from nsfd_core.fitting.losses import Squares
from nsfd_core.fitting.observe import Observed
from nsfd_core.fitting.runs import Runs
from nsfd_core.fitting.space import Space
from nsfd_core.model.expr import TIME, symbol, symbols_in
from nsfd_core.model.model import Model
from nsfd_core.model.numeric import Array, evaluate


class Problem:
    """A row of inputs holds the model's parameters, then its initial values, then the `extras`."""

    def __init__(
        self,
        model: Model,
        extras: Mapping[str, float],
        space: Space,
        data: Data,
        observed: Observed,
        loss: type[Squares],
        runs: Runs,
    ) -> None:
        self.model, self.space, self.data, self.observed, self.runs = model, space, data, observed, runs
        system = model.system
        names = [*system.parameters, *system.states, *extras]
        self._fixed = np.array([[*model.p, *model.y0, *extras.values()]])
        self._free = np.array([names.index(name) for name in space.names])
        self._p, self._y0 = slice(len(model.p)), slice(len(model.p), len(model.p) + len(model.y0))
        follows = {i: start for i, start in model.starts.items() if system.states[i] not in space.names}
        free = set(map(symbol, space.names))
        self._starts = {len(model.p) + i: start for i, start in follows.items() if symbols_in(start) & free}
        self._outputs = [(s, k) for k, s in enumerate((*system.y, *observed.counters)) if s in observed.symbols]
        constants = [(symbol(name), k) for k, name in enumerate(names) if name not in system.states]
        self._constants = [(s, k) for s, k in constants if s in observed.symbols]

        self.times = data.t if (data.t[1:] > data.t[:-1]).all() else np.unique(data.t)
        self.columns, self.rows = np.nonzero(~np.isnan(data.values))
        self._cells = self.columns * len(self.times) + self.times.searchsorted(data.t[self.rows])
        self.loss = loss(data.values[self.columns, self.rows], self.columns)
        self.is_plain = system.autonomous and not system.events  # seasons and pulses bring many minima
        self.solves = 0

    def inputs(self, points: Array) -> Array:
        inputs = self._fixed.repeat(len(points), axis=0)
        inputs[:, self._free] = self.space.values(points)
        if self._starts:
            values = evaluate(self._starts.values(), dict(zip(self.model.system.p, inputs.T, strict=False)))
            for k, start in zip(self._starts, values, strict=True):
                inputs[:, k] = start
        return inputs

    def model_at(self, x: Array) -> Model:
        own = self.model.system
        values = dict(zip(self.space.names, self.space.values(x).tolist(), strict=True))
        parameters, initial = ({n: v for n, v in values.items() if n in names} for names in (own.parameters, own.states))
        return self.model.replace(parameters, initial)

    def curves(self, points: Array, times: Array, rough: bool = False) -> Array:
        """Points × columns × times; NaN where the model cannot be run."""
        inputs = self.inputs(points)
        outputs = self.runs.outputs(inputs[:, self._p], inputs[:, self._y0], times, rough)
        self.solves += len(points)
        values = {s: outputs[:, k] for s, k in self._outputs} | {s: inputs[:, k, None] for s, k in self._constants}
        expressions: Sequence = self.observed.expressions
        curves = np.empty((len(points), len(expressions), len(times)))
        for c, expression in enumerate(expressions):
            curves[:, c] = values[expression] if expression in values else evaluate([expression], values | {TIME: times})[0]
        return curves

    def predict(self, points: Array, rough: bool = False) -> Array:
        """Points × observations."""
        return self.curves(points, self.times, rough).reshape(len(points), -1).take(self._cells, axis=1)

    def solver_warning(self, x: Array) -> str | None:
        """What the solver has to say of the run at `x`, if it had anything to say of any."""
        if self.runs.warning:
            self.runs.warning = None
            self.predict(x[None])
        return self.runs.warning

    def threshold(self, objective: float) -> float:
        return self.loss.threshold(objective, len(self.space.axes))

    def negligible(self, objective: float) -> float:
        """A change of the objective that says nothing about which fit is better."""
        return 1e-4 * self.threshold(objective)

    def unexplained(self, mean: Array, shape: Array | None) -> float:
        """The misfit, as a share of that of a level line through each column."""
        levels = (np.bincount(self.columns, self.loss.y) / np.bincount(self.columns))[self.columns]
        misfit, spread = np.square(self.loss.residuals(np.array([mean, levels]), shape)).sum(axis=1).tolist()
        return misfit / spread if spread else 0.0
