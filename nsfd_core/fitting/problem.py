"""A model, its data and a loss, as one function from points of the search to predicted observations."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.expr.graph import TIME, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.fitting.data import Data
from nsfd_core.fitting.losses import Squares
from nsfd_core.fitting.observe import Observed
from nsfd_core.fitting.runs import Runs, choose_runs
from nsfd_core.fitting.space import Space
from nsfd_core.lazy import lazy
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
        solving: Solving,
    ) -> None:
        self.model, self.space, self.data, self.observed, self.solving = model, space, data, observed, solving
        self._sharpened = False
        self.runs = self._choose_runs()
        if solving.h is not None:
            self.solving = solving._replace(method=pinned(solving.method))
        system = model.system
        names = [*system.parameters, *system.states, *extras]
        self._fixed = np.array([[*model.p, *model.y0, *extras.values()]])
        place = {name: k for k, name in enumerate(names)}
        self._free = np.array([place[name] for name in space.names])
        self._p, self._y0 = slice(len(model.p)), slice(len(model.p), len(model.p) + len(model.y0))
        self._starts = {len(model.p) + i: s for i, s in model.starts.items() if system.states[i] not in space.names}
        rows = (*system.y, *observed.counters, *(system.p[k] for k in system.settable))
        outputs = {s: k for k, s in enumerate(rows) if s in observed.symbols}
        self._outputs = list(outputs.items())
        direct = all(expression in outputs for expression in observed.expressions)
        self._plain_outputs = [outputs[expression] for expression in observed.expressions] if direct else None
        self._constants = [(s, place[s.value]) for s in observed.symbols - {*outputs, TIME}]
        self._reads_rt = RT in symbols_in(*observed.expressions)
        self._unsigned = [k for i, k in enumerate(range(self._y0.start, self._y0.stop)) if i not in system.signed]
        self._expressions = exact_zeros(observed.expressions, [s for s, _ in self._constants])

        self.times = data.t if (data.t[1:] > data.t[:-1]).all() else np.unique(data.t)
        self.columns, self.rows = np.nonzero(~np.isnan(data.values))
        self._cells = self.columns * len(self.times) + self.times.searchsorted(data.t[self.rows])
        self.loss = loss(data.values[self.columns, self.rows], self.columns)
        self.is_plain = system.autonomous and not system.events  # seasons and pulses bring many minima
        self.solves = 0

    def __getstate__(self) -> dict[str, Any]:
        """The runs hold compiled code, so they are left out, and made again if a loaded fit needs them."""
        return {name: value for name, value in vars(self).items() if name != "runs"}

    @lazy
    def runs(self) -> Runs:
        return self._choose_runs()

    def _choose_runs(self) -> Runs:
        runs = choose_runs(self.model, self.observed.tallies, self.data.start, *self.solving)
        if self._sharpened:
            runs.sharpen()
        return runs

    def sharpen(self) -> bool:
        """Make the runs from now on far more accurate, and say whether that was possible."""
        self._sharpened = True
        return self.runs.sharpen()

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
        parameters, initial = (
            {n: v for n, v in values.items() if n in names} for names in (own.parameters, own.states)
        )
        return self.model.replace(parameters, initial)

    def curves(self, points: Array, times: Array, rough: bool = False) -> Array:
        """Points × columns × times; NaN where the model cannot be run."""
        inputs = self.inputs(points)
        if self._starts and not (possible := inputs[:, self._unsigned].min(axis=1, initial=0) >= 0).all():
            curves = np.full((len(points), len(self.data.columns), len(times)), math.nan)
            if possible.any():
                curves[possible] = self.curves(points[possible], times, rough)
            return curves
        outputs = self.runs.outputs(inputs[:, self._p], inputs[:, self._y0], times, rough)
        self.solves += len(points)
        if self._plain_outputs:
            return outputs.take(self._plain_outputs, axis=1)
        values = {s: outputs[:, k] for s, k in self._outputs} | {s: inputs[:, k, None] for s, k in self._constants}
        blank = 0 * outputs[:, 0]  # gives each curve its shape, and the NaN of a failure
        values[TIME] = times
        if self._reads_rt:
            values[RT] = effective_number(self.model.system, values)
        return np.stack([curve + blank for curve in evaluate(self._expressions, values)], 1)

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
