"""From starting points to the best fit: MINPACK's Levenberg-Marquardt method, within bounds, from many starts."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import leastsq

from nsfd_core.fitting.problem import Problem
from nsfd_core.model.numeric import Array

# So short a difference almost never straddles a change in the solver's choice of steps.
_DIFFERENCE = 1e-7
_FAILED = 1e140  # the residuals where the model cannot be run
_ROUNDS = 12
# Along a ridge, rounding in the slopes would send the search anywhere. This share of each slope holds it back.
DAMPING = 1e-4
_SAME_PLACE = 0.01


class Point(NamedTuple):
    """Where a search ended. `slopes` are those of the `residuals`, one row for each free value."""

    x: Array
    objective: float
    mean: Array
    shape: Array | None
    residuals: Array
    slopes: Array


class Pull(NamedTuple):
    """One more residual, weight*(quantity(x) - target), which holds a quantity near a target."""

    quantity: Callable[[Array], Array]
    target: float
    weight: float


def descend(
    problem: Problem,
    x: Array,
    shape: Array | None = None,
    *,
    tolerance: float = 1e-9,
    pull: Pull | None = None,
    known: Point | None = None,
) -> Point | None:
    """The nearest minimum; `known` if the search leads there; None if the model cannot be run at `x`.

    MINPACK knows no bounds, so it sees a model that is constant beyond them, and begins again from the bound
    if it ends there. It begins again too while the estimate of the dispersion moves.
    """
    last = None
    for _ in range(_ROUNDS):
        round_ = _Round(problem, x, shape, pull, known)
        ones = np.ones(len(x))  # MINPACK measures steps against the size of the start
        end = leastsq(
            round_.residuals, ones, Dfun=round_.slopes, col_deriv=True, full_output=True,
            ftol=tolerance, xtol=1e-10, factor=1.0, diag=ones, maxfev=100 + 20 * len(x),
        )[0]  # fmt: skip
        if round_.arrived:
            return known
        x, mean, residuals, slopes, outside = round_.at(end)
        if residuals[0] == _FAILED:
            return last
        objective, shape = problem.loss.objective(mean)
        moving = shape is not None and (last is None or abs(last.objective - objective) > 1e3 * tolerance)
        last = Point(x, objective, mean, shape, residuals, slopes)
        if not (outside or moving):
            break
    return last


class _Round:
    """MINPACK's two functions. One batch of runs gives both, since most steps are accepted."""

    def __init__(self, problem: Problem, x: Array, shape: Array | None, pull: Pull | None, known: Point | None):
        self.problem, self.start, self.shape, self.pull, self.known = problem, x, shape, pull, known
        self.steps = _DIFFERENCE * np.eye(len(x) + 1, len(x), -1)
        self.damping = DAMPING / _DIFFERENCE * self.steps[1:]
        self.limits = problem.space.lower.tolist(), (problem.space.upper - _DIFFERENCE).tolist()
        self.seen: dict[bytes, tuple[Array, Array, Array, Array, bool]] = {}
        self.arrived = False

    def residuals(self, u: Array) -> Array:
        return np.concatenate([self.at(u)[2], self.steps[0]])  # zeros, for the rows of the damping

    def slopes(self, u: Array) -> Array:
        x, _, residuals, slopes, _ = self.at(u)
        known, space = self.known, self.problem.space
        if known and abs(x - known.x).max() < _SAME_PLACE and residuals @ residuals > known.residuals @ known.residuals:
            self.arrived = True
            slopes = 0 * slopes  # which ends the search
        elif not self._inside(x):
            held = (x != self.start + (u - 1)) | space.blocked(x, slopes @ residuals)
            slopes = slopes * ~held[:, None]
        return np.concatenate([slopes, self.damping * np.sqrt(np.square(slopes).sum(axis=1))], axis=1)

    def _inside(self, x: Array) -> bool:
        return all(low < value < high for low, high, value in zip(*self.limits, x.tolist(), strict=True))

    def at(self, u: Array) -> tuple[Array, Array, Array, Array, bool]:
        """The point, the means, the residuals, their slopes, and whether `u` is beyond a bound."""
        key = u.tobytes()
        if key not in self.seen:
            self.seen[key] = self._evaluate(self.start + (u - 1))
        return self.seen[key]

    def _evaluate(self, wanted: Array) -> tuple[Array, Array, Array, Array, bool]:
        x, steps, sizes, outside = wanted, self.steps, np.array(_DIFFERENCE), False
        if not self._inside(x):
            x = self.problem.space.clip(wanted)
            signs = np.where(x < self.limits[1], 1.0, -1.0)
            steps, sizes, outside = steps * signs, sizes * signs[:, None], bool((x != wanted).any())
        points = x + steps
        means = self.problem.predict(points)
        rows = self.problem.loss.residuals(means, self.shape)
        if self.pull:
            rows = np.column_stack([rows, self.pull.weight * (self.pull.quantity(points) - self.pull.target)])
        slopes = (rows[1:] - rows[0]) / sizes
        if not np.vdot(rows, rows) < _FAILED:
            slopes[~(abs(slopes).max(axis=1) < _FAILED)] = 0
            if not rows[0] @ rows[0] < _FAILED:
                rows[0], slopes[:] = _FAILED, 0
        return x, means[0], rows[0], slopes, outside


def search(problem: Problem, restarts: int | None, seed: int) -> Point | None:
    """The best minimum from the first guess and from the most promising of many seeded points.

    Unless told how many, it stops after a few restarts if they all lead to one good fit, and else looks wider.
    """
    best = descend(problem, problem.space.guess)
    if restarts == 0:
        return best
    generator, free = np.random.default_rng(seed), len(problem.space.axes)
    if restarts is None and best and problem.is_plain and problem.unexplained(best.mean, best.shape) < 0.5:
        starts = _promising(problem, max(1, free - 1), 8 * free, 1, generator)
        if len(starts) and all(descend(problem, x, best.shape, known=best) is best for x in starts):
            return best
    count = 8 + 4 * free if restarts is None else restarts
    for decades, share in ((1, count // 2), (3, count - count // 2)):
        for x in _promising(problem, share, 12 * share, decades, generator):
            found = descend(problem, x, known=best)
            if found and (best is None or found.objective < best.objective - problem.negligible(best.objective)):
                best = found
    return best


def _promising(problem: Problem, count: int, among: int, decades: float, generator: np.random.Generator) -> Array:
    points = problem.space.scatter(among, decades, generator)
    scores = np.square(problem.loss.residuals(problem.predict(points, rough=True))).sum(axis=1)
    order = scores.argsort()[:count]
    return points[order[scores[order] < math.inf]]
