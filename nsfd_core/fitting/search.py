"""From starting points to the best fit: MINPACK's Levenberg-Marquardt method, within bounds, from many starts."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import leastsq
from scipy.spatial import KDTree

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.problem import Problem

# So short a difference almost never straddles a change in the solver's choice of steps.
_DIFFERENCE = 1e-7
# Along a ridge, rounding in the slopes would send the search anywhere. This share of each slope holds it back.
DAMPING = 1e-4
_FAILED = 1e140  # the residuals where the model cannot be run
_ROUNDS = 12
_FINEST = 1e-11
_ON_BOUND = 1e-2
_NEIGHBOURS = 7
_SCREENED = 24  # points tried roughly for each restart


class Point(NamedTuple):
    """Where a search ended. `slopes` are those of the `residuals`, one row for each free value."""

    x: Array
    objective: float
    shape: Array | None
    mean: Array
    residuals: Array
    slopes: Array
    at_edge: bool  # the model fails right beside it, so a slope is missing


class Pull(NamedTuple):
    """One more residual, weight*(quantity(x) - target), which holds a quantity near a target."""

    quantity: Callable[[Array], Array]
    target: float
    weight: float


class _Trial(NamedTuple):
    x: Array
    mean: Array
    residuals: Array
    slopes: Array
    at_edge: bool
    beyond: Array | None  # near a bound: how far past it MINPACK asked to go


def descend(
    problem: Problem,
    x: Array,
    shape: Array | None = None,
    *,
    tolerance: float = 1e-7,
    pull: Pull | None = None,
    known: Point | None = None,
) -> Point | None:
    """The nearest minimum; `known` if the search leads there; None if the model cannot be run at `x`.

    MINPACK knows no bounds, so it sees a model that is constant beyond them, and begins again from the bound
    if it ends there. It begins again too while the estimate of the dispersion moves.
    """
    last, ones = None, np.ones(len(x))  # MINPACK measures steps against the size of its start, so it starts at 1
    for _ in range(_ROUNDS):
        round_ = _Round(problem, x, shape, pull, known)
        u, _ = leastsq(
            round_.residuals, ones, Dfun=round_.slopes, col_deriv=True,
            ftol=tolerance, xtol=1e-10, gtol=1e-14, factor=1.0, diag=ones, maxfev=10**6,
        )  # fmt: skip
        if round_.arrived:
            return known
        x, mean, residuals, slopes, at_edge, beyond = round_.at(u)
        if residuals[0] == _FAILED:
            break
        objective, shape = problem.loss.objective(mean)
        moving = shape is not None and (last is None or abs(last.objective - objective) > 1e3 * max(tolerance, 1e-10))
        last = Point(x, objective, shape, mean, residuals, slopes, at_edge)
        # A loss that has settled can leave a weakly held value unsettled in its fourth digit.
        if not pull and tolerance > _FINEST and round_.stride > 3e-5 and (not known or objective < known.objective):
            tolerance = _FINEST
        elif not (moving or (beyond is not None and beyond.any())):
            break
    return last


class _Round:
    """MINPACK's two functions. One batch of runs gives both, since most steps are accepted."""

    def __init__(self, problem: Problem, x: Array, shape: Array | None, pull: Pull | None, known: Point | None):
        self.problem, self.start, self.shape, self.pull, self.known = problem, x, shape, pull, known
        self.steps = _DIFFERENCE * np.eye(len(x) + 1, len(x), -1)
        self.zeros, self.damping = self.steps[0], DAMPING / _DIFFERENCE * self.steps[1:]
        self.limits = problem.space.lower.tolist(), (problem.space.upper - _DIFFERENCE).tolist()
        self.latest: dict[bytes, _Trial] = {}
        self.left = 100 + 20 * len(x)
        self.arrived = False

    def residuals(self, u: Array) -> Array:
        return np.concatenate([self.at(u).residuals, self.zeros])

    def slopes(self, u: Array) -> Array:
        trial = self.at(u)
        slopes = trial.slopes
        self.arrived = self.known is not None and self._is_near(trial, self.known)
        if self.arrived or self.left < 0:
            slopes = 0 * slopes  # which ends the search
        elif trial.beyond is not None:
            held = (trial.beyond != 0) | self.problem.space.blocked(trial.x, slopes @ trial.residuals)
            slopes = slopes * ~held[:, None]
        return np.concatenate([slopes, self.damping * np.hypot.reduce(slopes, axis=1)], axis=1)

    @property
    def stride(self) -> float:
        """The length of the last step tried."""
        *_, before, last = [*self.latest.values()] * 2
        return math.dist(before.x.tolist(), last.x.tolist())

    def _is_near(self, trial: _Trial, known: Point) -> bool:
        """Whether the slopes at `known` still predict the residuals here, so that the next steps would lead there."""
        linear = (trial.x - known.x) @ known.slopes
        miss = self.problem.loss.residuals(trial.mean, known.shape) - known.residuals - linear
        return bool(miss @ miss < 0.05 * (linear @ linear))

    def at(self, u: Array) -> _Trial:
        key = u.tobytes()
        if key not in self.latest:
            if len(self.latest) > 3:
                del self.latest[next(iter(self.latest))]
            self.latest[key] = self._evaluate(self.start + (u - 1))
            self.left -= 1
        return self.latest[key]

    def _evaluate(self, wanted: Array) -> _Trial:
        x, steps, beyond = wanted, self.steps, None
        if not all(low < value < high for low, high, value in zip(*self.limits, x.tolist(), strict=True)):
            x = self.problem.space.clip(wanted)
            steps, beyond = np.where(x < self.limits[1], steps, -steps), wanted - x
        points = x + steps
        means = self.problem.predict(points)
        rows = self.problem.loss.residuals(means, self.shape)
        if self.pull:
            rows = np.column_stack([rows, self.pull.weight * (self.pull.quantity(points) - self.pull.target)])
        slopes = (rows[1:] - rows[0]) / (_DIFFERENCE if beyond is None else steps[1:].diagonal()[:, None])
        if at_edge := not np.vdot(rows, rows) < _FAILED:
            slopes[~(abs(slopes).max(axis=1) < _FAILED)] = 0
            if not rows[0] @ rows[0] < _FAILED:
                rows[0], slopes[:] = _FAILED, 0
        return _Trial(x, means[0], rows[0], slopes, at_edge, beyond)


def search(problem: Problem, restarts: int | None, seed: int) -> list[Point]:
    """The best minimum, then the others that the data cannot reject; nothing if the model never runs."""
    minima = _from_many_starts(problem, restarts, seed)
    for _ in range(3):
        best = minima[0] if minima else None
        if not (best and (space := problem.space.rescaled(best.x, best.slopes, problem.threshold(best.objective)))):
            break
        problem.space = space
        minima = _from_many_starts(problem, restarts, seed)
    return minima


def polish(problem: Problem, best: Point) -> Point:
    """Go on from where a search stalled, in case the solver's error had spoilt its slopes.

    That happens where rounding decides the solver's steps: at times far from 0, and from a start barely above 0.
    """
    if not problem.sharpen():
        return best
    best = descend(problem, best.x, best.shape) or best
    space = problem.space
    near = (abs(best.x - bound) < _ON_BOUND for bound in (space.lower, space.upper))
    x = np.select(list(near), [space.lower, space.upper], best.x)
    other = descend(problem, x, best.shape) if (x != best.x).any() else None
    return other if other and other.objective < best.objective + problem.negligible(best.objective) else best


def _from_many_starts(problem: Problem, restarts: int | None, seed: int) -> list[Point]:
    """From the first guess, and from the most promising of many seeded points.

    Unless told how many, it stops after a few restarts if they all lead to one good fit, and else looks wider.
    """
    best = descend(problem, problem.space.guess)
    found = [best] if best else []
    if restarts == 0:
        return found
    free = len(problem.space.axes)

    def restart(count: int, decades: float) -> None:
        nonlocal best
        for x in _promising(problem, problem.space.scatter(_SCREENED * count, decades, seed), count):
            if (point := descend(problem, x, known=best)) and point is not best:
                found.append(point)
                if best is None or point.objective < best.objective - problem.negligible(best.objective):
                    best = point

    if restarts is None and best and problem.is_plain and problem.unexplained(best.mean, best.shape) < 0.5:
        restart(max(1, 2 * free - 3), 1)
        if len(found) == 1:
            return found
    count = 8 + 4 * free if restarts is None else restarts
    restart(count - count // 2, 1)
    if count > 1:
        restart(count // 2, 3)
    if best is None:
        return []
    level = best.objective + problem.threshold(best.objective)
    return [best, *sorted((p for p in found if p is not best and p.objective < level), key=lambda p: p.objective)]


def _promising(problem: Problem, points: Array, count: int) -> Array:
    """The best points, and first those that beat their neighbours: the very best often crowd in one valley."""
    pieces = (points[k : k + 100] for k in range(0, len(points), 100))
    residuals = (problem.loss.residuals(problem.predict(piece, rough=True)) for piece in pieces)
    scores = np.concatenate([np.square(rows).sum(axis=1) for rows in residuals])
    order = scores.argsort()  # NaN, a failure, comes last
    if count > 1:
        points = points[order]
        unit = points / (points.std(axis=0) + 1e-12)
        _, near = KDTree(unit).query(unit, _NEIGHBOURS)
        beaten = (near < np.arange(len(order))[:, None]).sum(axis=1) + _NEIGHBOURS * np.isnan(scores[order])
        order = beaten.argsort(kind="stable")
    return points[order[:count]]
