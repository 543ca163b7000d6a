"""A model, its data and a loss, as one function from points of the search to predicted observations."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.changes import NO_CHANGES, Changes
from nsfd_core.fitting.curves import Curves, Solving
from nsfd_core.fitting.data import Data
from nsfd_core.fitting.losses import Mixed, make_loss
from nsfd_core.fitting.observe import Observed
from nsfd_core.fitting.space import Space
from nsfd_core.lazy import lazy
from nsfd_core.model.counting import range_sums
from nsfd_core.model.model import Model
from nsfd_core.progress import Progress

_CELLS_AT_ONCE = 500_000


def in_pieces(count: int, cells: int) -> Iterator[slice]:
    """So that a batch of runs, with that many outputs each, stays small."""
    size = max(8, _CELLS_AT_ONCE // cells)
    return (slice(first, first + size) for first in range(0, count, size))


class Problem(Curves):
    """The observations are in one row, column after column. `losses` names one loss, or one for each title.

    The columns of one group share a loss and a scatter: all the labels of a title, and under one normal loss all.
    """

    scored: Sequence[int] = ()  # the free values whose priors add a residual
    most_rounds, most_steps = 12, 0  # of a search, and in each round; 0 for a limit that grows with the free values
    held_by_priors = 0.0  # how many free values, in effect, the priors determine and not the data
    _begins: Sequence[Array] = ()

    def __init__(
        self,
        model: Model,
        space: Space,
        data: Data,
        observed: Observed,
        losses: Sequence[str],
        solving: Solving,
        progress: bool = False,
        changes: Changes = NO_CHANGES,
    ) -> None:
        super().__init__(model, space, observed, data.start, solving, changes)
        self.data, self.progress, self.losses = data, Progress(progress), losses
        self._given_space = space  # a search may move `space` to its estimates, of which a backtest must know nothing
        self.times = data.t if (data.t[1:] > data.t[:-1]).all() else np.unique(data.t)
        if len(data.earlier):
            self.times = np.union1d(data.earlier[data.earlier > data.start], self.times)
        self.columns, self.rows = np.nonzero(data.values == data.values)
        self._cells = self.columns * len(self.times) + self.times.searchsorted(data.t[self.rows])
        self.firsts = self._cells
        self._periods: NDArray[np.intp] | None = None
        if data.grids and any(observed.per_row):  # each label's flow counts since that label's row before
            self._begins = [np.append(-np.inf, grid)[grid.searchsorted(self.times)] for grid in data.grids]
            self._on_grid = np.concatenate([np.isin(self.times, grid) for grid in data.grids])
        if data.since is not None:  # an increase of a running total may span several rows
            since = data.since[self.columns, self.rows]
            firsts = self.columns * len(self.times) + self.times.searchsorted(since, "right")
            self.sum_from(np.where(np.isnan(since), self._cells, firsts))
        self.scored = [k for k, axis in enumerate(space.axes) if axis.prior and not axis.prior.flat]
        self.groups = list(map(self.titles.index, data.titles or data.columns))
        if len(losses) == 1 and losses[0] in ("squares", "lognormal"):
            self.groups = [0] * len(data.columns)
        names = list(losses) * (max(self.groups) + 1 if len(losses) == 1 else 1)
        y, groups = data.values[self.columns, self.rows], np.array(self.groups)[self.columns]
        below = self.below if data.below is not None and self.below.any() else None
        self.stated = self.loss = make_loss(names, y, groups, below, self._overlap() if observed.windows else 1.0)
        if self.scored or changes.walks:
            self.loss = make_loss(names, y, groups, below, self.loss.overlap, mixed=True)
        # Seasons, pulses and the cycles that a delay sets off bring many minima.
        self.is_plain = model.system.autonomous and not (model.system.events or model.system.lags)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A fit that release feeadcc pickled has a group for each column, and no prior."""
        loss = state["loss"]
        losses = [part.name for part in loss.parts] if isinstance(loss, Mixed) else [loss.name]
        groups = list(range(len(state["data"].columns)))
        vars(self).update({"groups": groups, "stated": loss, "losses": losses, "_given_space": state["space"]} | state)

    @property
    def fixed(self) -> Problem:
        """The problem without its random walks."""
        return self

    def until(self, time: float) -> Problem:
        """With the rows up to that time."""
        return Problem(self.model, self._given_space, self.data.until(time), self.observed, self.losses, self.solving)

    @lazy
    def titles(self) -> list[str]:
        return list(dict.fromkeys(self.data.titles or self.data.columns))

    @lazy
    def below(self) -> NDArray[np.bool_]:
        """Which observations are only upper limits."""
        return np.zeros(len(self.rows), bool) if self.data.below is None else self.data.below[self.columns, self.rows]

    def _overlap(self) -> float:
        """The whole length of a column's windows over the time that they cover, where that is largest."""
        found = [1.0]
        for c in range(len(self.data.columns)):
            t = np.unique(self.data.t[self.rows[self.columns == c]])
            if (width := self.observed.window(c)) and len(t) > 1:
                found.append(width / float(np.minimum(np.diff(t), width).mean()))
        return max(found)

    def sum_from(self, firsts: NDArray[np.intp]) -> None:
        """Let each observation be the sum of the cells from one of the `firsts` to its own."""
        self.firsts = self._periods = firsts

    @property
    def lengths(self) -> Array:
        """The length of the period over which each observation would count a flow."""
        begins = np.append(self.start, self.times)[self.firsts % len(self.times)]
        if self._begins:
            begins = np.maximum(np.concatenate(self._begins)[self.firsts], self.start)
        return self.data.t[self.rows] - begins

    @property
    def last_shares(self) -> Array:
        """For each observation of a flow, the share of its period that lies after the time before. Otherwise 1."""
        last, whole = np.diff(self.times, prepend=self.start)[self._cells % len(self.times)], self.lengths
        counted = np.array(self.observed.per_row)[self.columns]
        return np.divide(last, whole, out=np.ones(len(last)), where=counted & (last < whole))

    def at_rows(self, points: Array, rough: bool = False) -> Array:
        """Points × columns × `times`."""
        return self.curves(points, self.times, rough, self._begins)

    def predict(self, points: Array, rough: bool = False) -> Array:
        """Points × observations."""
        self.progress.beat(self.solves)
        cells = self.curves(points, self.times, rough, self._begins).reshape(len(points), -1)
        if self._periods is None:
            return cells.take(self._cells, axis=1)
        return range_sums(cells * self._on_grid if self._begins else cells, self.firsts, self._cells)

    def predict_many(self, points: Array) -> Array:
        pieces = in_pieces(len(points), len(self.times) * max(len(self.model.y0), len(self.data.columns)))
        return np.concatenate([np.empty((0, len(self.rows))), *(self.predict(points[piece]) for piece in pieces)])

    def residuals(self, points: Array, means: Array, shape: Array | None) -> Array:
        """Those of the observations and then those of the priors, for one point or for each of many."""
        found = self.loss.residuals(means, shape)
        return np.concatenate([found, self.penalties(points)], axis=-1) if self.scored else found

    def penalties(self, points: Array) -> Array:
        """The priors' residuals. They are scaled up as the data's are by overlapping windows."""
        values, axes = self.space.values(points), self.space.axes
        scores = [prior.score(values[..., k]) for k in self.scored if (prior := axes[k].prior)]
        return np.stack(scores, axis=-1) * math.sqrt(self.loss.overlap)

    def misfits(self, points: Array, shape: Array | None = None, rough: bool = False) -> Array:
        """The sum of the squared residuals at each point."""
        return np.square(self.residuals(points, self.predict(points, rough), shape)).sum(axis=1)

    def objective(self, x: Array, mean: Array) -> tuple[float, Array | None]:
        """The loss and the priors' penalty, at the best shape for these means; and that shape."""
        value, shape = self.loss.objective(mean)
        return value + float(np.square(self.penalties(x)).sum()) if self.scored else value, shape

    def solver_warning(self, x: Array) -> str | None:
        """What the solver has to say of the run at `x`, if it had anything to say of any."""
        if self.runs.warning:
            self.runs.warning = None
            self.predict(x[None])
        return self.runs.warning

    def threshold(self, objective: float) -> float:
        return self.loss.threshold(objective, self.fitted_values)

    @property
    def fitted_values(self) -> float:
        """The degrees of freedom that the fit takes from the data."""
        return len(self.space.axes) - self.held_by_priors

    def negligible(self, objective: float) -> float:
        """A change of the objective that says nothing about which fit is better."""
        return 1e-4 * self.threshold(objective)

    def unexplained(self, mean: Array, shape: Array | None) -> float:
        """The misfit, as a share of that of a level line through each column."""
        misfit, spread = np.square(self.loss.residuals(np.array([mean, self._levels]), shape)).sum(axis=1).tolist()
        return misfit / spread if spread else 0.0

    @lazy
    def _levels(self) -> Array:
        return np.asarray(
            np.bincount(self.columns, self.loss.y)[self.columns] / np.bincount(self.columns)[self.columns]
        )
