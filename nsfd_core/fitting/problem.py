"""The least-squares problem of a fit: a model, its data and a loss, as functions of the search coordinates."""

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
from nsfd_core.fitting.space import SearchSpace
from nsfd_core.lazy import lazy
from nsfd_core.model.counting import range_sums
from nsfd_core.model.model import Model
from nsfd_core.progress import Progress

_CELLS_AT_ONCE = 500_000


def chunks(count: int, cells: int) -> Iterator[slice]:
    """Slices that split `count` runs of `cells` outputs each into batches that take little memory."""
    size = max(8, _CELLS_AT_ONCE // cells)
    return (slice(first, first + size) for first in range(0, count, size))


class Problem(Curves):
    """Predicts the observations, and gives their residuals and the objective, at points in search coordinates.

    The observations are held in one flat array, column after column, without the missing ones. `Data` explains the
    difference between a column and its title.

    Attributes:
        columns: For each observation, the index of its column in the data.
        rows: For each observation, the index of its row.
        times: The distinct times at which the model's output is needed.
        firsts: For each observation, the first cell of the flattened columns × times that it sums.
        losses: One loss's name for all the columns, or a name for each title.
        groups: For each column, the group whose loss and scatter it shares. The columns of one title form a group. If
            the only loss is "squares" or "lognormal", all the columns do.
        stated: The loss as the user gave it, which is the one reported.
        loss: The loss that is minimised. With priors or a random walk it is `stated` as a full likelihood.
        scored: The indices of the free values whose priors add a residual.
        held_by_priors: The effective number of free values that are determined by the priors and not by the data.
        most_rounds: The most calls of MINPACK in one local search.
        most_steps: The most steps in each such call, or 0 for a limit that grows with the number of free values.
        is_plain: Whether the model is autonomous with no events or delays. Others often have many minima, and kinks.
    """

    scored: Sequence[int] = ()
    most_rounds, most_steps = 12, 0
    held_by_priors = 0.0
    _begins: Sequence[Array] = ()

    def __init__(
        self,
        model: Model,
        space: SearchSpace,
        data: Data,
        observed: Observed,
        losses: Sequence[str],
        solving: Solving,
        progress: bool = False,
        changes: Changes = NO_CHANGES,
    ) -> None:
        super().__init__(model, space, observed, data.start, solving, changes)
        self.data, self.progress, self.losses = data, Progress(progress), losses
        self._given_space = space  # for backtests: `space` may be rescaled with knowledge of all the data
        self.times = data.t if (data.t[1:] > data.t[:-1]).all() else np.unique(data.t)
        if len(data.earlier):
            self.times = np.union1d(data.earlier[data.earlier > data.start], self.times)
        self.columns, self.rows = np.nonzero(data.values == data.values)
        self._cells = self.columns * len(self.times) + self.times.searchsorted(data.t[self.rows])
        self.firsts = self._cells
        self._periods: NDArray[np.intp] | None = None
        if data.grids and any(observed.per_row):  # count each experiment's flow from its own previous row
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
        self.is_plain = model.system.autonomous and not (model.system.events or model.system.lags)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what release feeadcc did not pickle. Its fits had a group for each column, and no priors."""
        loss = state["loss"]
        losses = [part.name for part in loss.parts] if isinstance(loss, Mixed) else [loss.name]
        groups = list(range(len(state["data"].columns)))
        vars(self).update({"groups": groups, "stated": loss, "losses": losses, "_given_space": state["space"]} | state)

    @property
    def fixed(self) -> Problem:
        """The problem without its random walks."""
        return self

    def until(self, time: float) -> Problem:
        """The same problem with only the rows up to `time`."""
        return Problem(self.model, self._given_space, self.data.until(time), self.observed, self.losses, self.solving)

    @lazy
    def titles(self) -> list[str]:
        return list(dict.fromkeys(self.data.titles or self.data.columns))

    @lazy
    def below(self) -> NDArray[np.bool_]:
        """Which observations are only upper limits."""
        return np.zeros(len(self.rows), bool) if self.data.below is None else self.data.below[self.columns, self.rows]

    def _overlap(self) -> float:
        """In how many trailing windows a moment is counted, on average: the largest such number of any column."""
        found = [1.0]
        for c in range(len(self.data.columns)):
            t = np.unique(self.data.t[self.rows[self.columns == c]])
            if (width := self.observed.window(c)) and len(t) > 1:
                found.append(width / float(np.minimum(np.diff(t), width).mean()))
        return max(found)

    def sum_from(self, firsts: NDArray[np.intp]) -> None:
        """Make each observation the sum of the output cells from its entry in `firsts` to the cell at its time."""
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
        """For each observed flow, the fraction of its period that follows the previous output time; otherwise 1."""
        last, whole = np.diff(self.times, prepend=self.start)[self._cells % len(self.times)], self.lengths
        counted = np.array(self.observed.per_row)[self.columns]
        return np.divide(last, whole, out=np.ones(len(last)), where=counted & (last < whole))

    def at_rows(self, x: Array) -> Array:
        """The observed expressions at the point `x`, as an array of columns × rows of the data."""
        curves: Array = self.curves(x[None], self.times, begins=self._begins)[0]
        return curves[:, self.times.searchsorted(self.data.t)]

    def predict(self, points: Array, rough: bool = False) -> Array:
        """The predicted observations, as an array of points × observations. `rough` uses a loose tolerance."""
        self.progress.refresh(self.solves)
        cells = self.curves(points, self.times, rough, self._begins).reshape(len(points), -1)
        if self._periods is None:
            return cells.take(self._cells, axis=1)
        return range_sums(cells * self._on_grid if self._begins else cells, self.firsts, self._cells)

    def predict_many(self, points: Array) -> Array:
        """The same as `predict`, in batches that limit the memory used."""
        batches = chunks(len(points), len(self.times) * max(len(self.model.y0), len(self.data.columns)))
        return np.concatenate([np.empty((0, len(self.rows))), *(self.predict(points[batch]) for batch in batches)])

    def residuals(self, points: Array, means: Array, shape: Array | None) -> Array:
        """The residuals of the observations and then of the priors, for one point or for each of many."""
        found = self.loss.residuals(means, shape)
        return np.concatenate([found, self.penalties(points)], axis=-1) if self.scored else found

    def penalties(self, points: Array) -> Array:
        """The priors' residuals. Overlapping windows overweight the data, so the priors are scaled up to match."""
        values, axes = self.space.values(points), self.space.axes
        scores = [prior.score(values[..., k]) for k in self.scored if (prior := axes[k].prior)]
        return np.stack(scores, axis=-1) * math.sqrt(self.loss.overlap)

    def misfits(self, points: Array, shape: Array | None = None, rough: bool = False) -> Array:
        """The sum of the squared residuals at each point."""
        return np.square(self.residuals(points, self.predict(points, rough), shape)).sum(axis=1)

    def objective(self, x: Array, mean: Array) -> tuple[float, Array | None]:
        """The loss's objective plus the priors' penalty, with the scatter at its best value; and that scatter."""
        value, shape = self.loss.objective(mean)
        return value + float(np.square(self.penalties(x)).sum()) if self.scored else value, shape

    def solver_warning(self, x: Array) -> str | None:
        """The solver's warning for the run at `x`. That run is repeated only if some earlier run gave a warning."""
        if self.runs.warning:
            self.runs.warning = None
            self.predict(x[None])
        return self.runs.warning

    def threshold(self, objective: float) -> float:
        """How far above a minimum of `objective` the profile is at the end of a 95% interval."""
        return self.loss.threshold(objective, self.fitted_values)

    @property
    def fitted_values(self) -> float:
        """The degrees of freedom that the fit takes from the data."""
        return len(self.space.axes) - self.held_by_priors

    def negligible(self, objective: float) -> float:
        """A change of the objective that says nothing about which fit is better."""
        return 1e-4 * self.threshold(objective)

    def unexplained(self, mean: Array, shape: Array | None) -> float:
        """The sum of squared residuals, as a fraction of that for a constant at each column's mean."""
        misfit, spread = np.square(self.loss.residuals(np.array([mean, self._levels]), shape)).sum(axis=1).tolist()
        return misfit / spread if spread else 0.0

    @lazy
    def _levels(self) -> Array:
        """For each observation, the mean of its column."""
        means = np.bincount(self.columns, self.loss.y)[self.columns] / np.bincount(self.columns)[self.columns]
        return np.asarray(means)
