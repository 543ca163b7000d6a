"""A model, its data and a loss, as one function from points of the search to predicted observations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.curves import Curves, Solving
from nsfd_core.fitting.data import Data
from nsfd_core.fitting.losses import make_loss
from nsfd_core.fitting.observe import Observed
from nsfd_core.fitting.progress import Progress
from nsfd_core.fitting.space import Space
from nsfd_core.model.model import Model


class Problem(Curves):
    """The observations are in one row, column after column. `losses` names one loss, or one for each column."""

    def __init__(
        self,
        model: Model,
        space: Space,
        data: Data,
        observed: Observed,
        losses: Sequence[str],
        solving: Solving,
        progress: bool = False,
    ) -> None:
        super().__init__(model, space, observed, data.start, solving)
        self.data, self.progress = data, Progress(progress)
        self.times = data.t if (data.t[1:] > data.t[:-1]).all() else np.unique(data.t)
        if len(data.earlier):
            self.times = np.union1d(data.earlier[data.earlier > data.start], self.times)
        self.columns, self.rows = np.nonzero(data.values == data.values)
        self._cells = self.columns * len(self.times) + self.times.searchsorted(data.t[self.rows])
        self.firsts = self._cells
        self._periods: NDArray[np.intp] | None = None
        if data.since is not None:  # an increase of a running total may span several rows
            since = data.since[self.columns, self.rows]
            firsts = self.columns * len(self.times) + self.times.searchsorted(since, "right")
            self.sum_from(np.where(np.isnan(since), self._cells, firsts))
        self.loss = make_loss(losses, data.values[self.columns, self.rows], self.columns)
        self.is_plain = model.system.autonomous and not model.system.events  # seasons and pulses bring many minima

    def sum_from(self, firsts: NDArray[np.intp]) -> None:
        """Let each observation be the sum of the cells from one of the `firsts` to its own."""
        self.firsts, self._periods = firsts, np.column_stack([firsts, self._cells + 1]).ravel()

    @property
    def last_shares(self) -> Array:
        """For each observation, the share of its period that lies after the row before."""
        edges, count = np.append(self.start, self.times), len(self.times)
        ends, own, whole = edges[self._cells % count + 1], edges[self._cells % count], edges[self.firsts % count]
        return np.divide(ends - own, ends - whole, out=np.ones(len(ends)), where=own > whole)

    def predict(self, points: Array, rough: bool = False) -> Array:
        """Points × observations."""
        self.progress.beat(self.solves)
        cells = self.curves(points, self.times, rough).reshape(len(points), -1)
        if self._periods is None:
            return cells.take(self._cells, axis=1)
        return np.add.reduceat(np.column_stack([cells, cells[:, 0]]), self._periods, axis=1)[:, ::2]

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
