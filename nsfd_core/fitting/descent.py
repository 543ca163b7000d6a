"""From one point to the nearest minimum, by MINPACK's Levenberg-Marquardt method.

It is called through `leastsq`, with the bounds forced on it. `least_squares` has bounds, but its methods for them are
written in Python, and their own work in an iteration costs several times a small model's batch of runs. Its default
also stays strictly inside the bounds, where a fit has to say that a value is on one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.optimize import leastsq

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.corners import free_times, way_down
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.slopes import FAILED, Differences, Linear

# Along a ridge, the error in the slopes would send the search anywhere. This share of each slope holds it back.
DAMPING = 1e-4
_FINEST = 1e-11
_SETTLED = 3e-5  # a step in x: the share by which it changes a value
_MANY, _COARSE = 6, 1e-3  # free values for which the first round takes coarse slopes; and its tolerance

Quantity = Callable[[Array], Array]  # of each row of points, worked out without a run


class Point(NamedTuple):
    """Where a search ended. `slopes` are those of the `residuals`, one row for each free value."""

    x: Array
    objective: float
    shape: Array | None
    mean: Array
    residuals: Array
    slopes: Array
    at_edge: bool  # the model fails right beside it, so a slope is missing
    cornered: tuple[int, ...] = ()  # the values from which the loss rises either way, whatever their slopes say
    exhausted: bool = False  # the search was still moving when it ran out of steps


class Pull(NamedTuple):
    """One more residual, weight*(quantity(x) - target), which holds a quantity near a target."""

    quantity: Quantity
    target: float
    weight: float


def covariance(slopes: Array, floor: float = 1e-6) -> Array:
    """The inverse of J'J, with a direction that the data do not see given a huge variance and not an infinite one."""
    sizes = np.maximum(np.hypot.reduce(slopes, axis=1), 1e-100)[:, None]
    unit = slopes / sizes
    products = unit.dot(unit.T)
    products.flat[:: len(unit) + 1] += floor**2
    # LAPACK's own routine takes a fifth of the time of NumPy's wrapper on a small matrix, but refuses an empty one.
    return dgesv(products, np.eye(len(unit)))[2] / (sizes * sizes.T) if len(unit) else products


def gradient(problem: Problem, quantity: Quantity, x: Array) -> tuple[float, Array]:
    """The quantity at `x`, and its slopes."""
    steps = np.where(x + 1e-6 < problem.space.upper, 1e-6, -1e-6)
    values = quantity(x + np.eye(len(x) + 1, len(x), -1) * steps)
    slopes = (values[1:] - values[0]) / steps
    return float(values[0]), np.where(np.isfinite(slopes), slopes, 0)


def next_step(problem: Problem, point: Point) -> tuple[float, float]:
    """The longest move in one more Gauss-Newton step, and what it would gain."""
    slopes, uphill = point.slopes, point.slopes.dot(point.residuals)
    if point.cornered or not problem.space.holds(point.x):
        loose = ~problem.space.blocked(point.x, uphill)
        loose[list(point.cornered)] = False
        slopes, uphill = slopes[loose], uphill[loose]
    step = covariance(slopes, DAMPING).dot(uphill)
    return max(map(abs, step.tolist()), default=0.0), float(step.dot(uphill))


def descend(
    problem: Problem,
    x: Array,
    shape: Array | None = None,
    *,
    tolerance: float = 1e-7,
    pull: Pull | None = None,
    known: Point | None = None,
    until: float = math.inf,
) -> Point | None:
    """The nearest minimum; `known` if the search leads there; None if the model cannot be run at `x`.

    It gives up for `known` if it is still above that when the problem has had `until` runs.
    """
    point = _by_slopes(problem, x, shape, tolerance, pull, known, until)
    if not point or point is known or problem.is_plain or not _stalled(problem, point):
        return point
    if known and point.objective > known.objective + next_step(problem, point)[1] + problem.threshold(known.objective):
        return point
    return _from_a_corner(problem, point, tolerance, pull)


def refit(problem: Problem, x: Array, shape: Array | None, k: int, tolerance: float) -> Point | None:
    """The nearest minimum with the free value at the place `k` held where it is."""
    point = _by_slopes(problem, x, shape, tolerance, None, held=(k,))
    return point and point._replace(cornered=(k,))


def _stalled(problem: Problem, point: Point) -> bool:
    return next_step(problem, point)[1] > 10 * problem.negligible(point.objective)


def _from_a_corner(problem: Problem, point: Point, tolerance: float, pull: Pull | None) -> Point:
    """Fit the rest with the free times held, and let each go again from which there is a way down."""

    def misfits(points: Array) -> Array:
        squares = problem.misfits(points, point.shape)
        return np.asarray(squares + (np.square(pull.weight * (pull.quantity(points) - pull.target)) if pull else 0))

    held = times = free_times(problem)
    x, least = point.x, problem.negligible(point.objective)
    for _ in range(2 + 2 * len(times) if times else 0):
        point = _by_slopes(problem, x, point.shape, tolerance, pull, held=held) or point
        widths = math.sqrt(problem.threshold(point.objective)) / np.maximum(np.hypot.reduce(point.slopes, 1), 1e-100)
        lower = way_down(problem, point.x, np.minimum(widths, 1), held, misfits, least)
        if lower is not None:
            x, held = lower, tuple(k for k in held if lower[k] == point.x[k])
        elif not _stalled(problem, point._replace(cornered=held)):
            return point._replace(cornered=held)
        elif held == times:
            break
        else:
            x, held = point.x, times
    return point


def _by_slopes(
    problem: Problem,
    x: Array,
    shape: Array | None,
    tolerance: float,
    pull: Pull | None,
    known: Point | None = None,
    until: float = math.inf,
    held: tuple[int, ...] = (),
) -> Point | None:
    """MINPACK knows no bounds, so it sees a model that is constant beyond them, and begins again from the bound
    if it ends there. It begins again too while the estimate of the scatter moves.
    """
    last, ones = None, np.ones(len(x))  # MINPACK measures steps against the size of its start, so it starts at 1
    linear = None
    for turn in range(problem.most_rounds):
        coarse = turn == 0 and len(x) >= _MANY and not pull
        round_ = _Round(problem, x, shape, pull, known, linear, until, coarse, held)
        if last and round_.resumes and (again := round_.settled(last, tolerance)):
            return again
        u, _ = leastsq(
            round_.residuals, ones, Dfun=round_.slopes, col_deriv=True,
            ftol=max(tolerance, _COARSE * coarse), xtol=1e-10, gtol=1e-14, factor=1.0, diag=ones, maxfev=10**6,
        )  # fmt: skip
        if round_.arrived:
            return known
        x, linear, beyond = round_.refined(u)
        mean, residuals, slopes, at_edge = linear[:4]
        if residuals[0] == FAILED:
            break
        objective, shape = problem.objective(x, mean)
        moving = shape is not None and (last is None or abs(last.objective - objective) > 1e3 * max(tolerance, 1e-10))
        last = Point(x, objective, shape, mean, residuals, slopes, at_edge, exhausted=round_.left < 0)
        if last.exhausted and (pull or held):  # a profile has other ways to go on
            break
        if coarse:
            continue
        # A loss that has settled can leave a weakly held value unsettled in its fourth digit.
        if not pull and tolerance > _FINEST and round_.stride > _SETTLED and (not known or objective < known.objective):
            tolerance = _FINEST
        elif not (moving or (beyond is not None and beyond.any())):
            break
    return last


@functools.cache
def _damping(size: int) -> Array:
    return DAMPING * np.eye(size)


class _Trial(NamedTuple):
    x: Array
    linear: Linear
    beyond: Array | None  # on a bound: how far past it MINPACK asked to go


class _Round:
    """MINPACK's two functions. One batch of runs gives both, since most steps are accepted."""

    def __init__(
        self,
        problem: Problem,
        x: Array,
        shape: Array | None,
        pull: Pull | None,
        known: Point | None,
        earlier: Linear | None,
        until: float,
        coarse: bool,
        held: tuple[int, ...],
    ) -> None:
        self.loose = np.isin(np.arange(len(x)), held, invert=True)[:, None] if held else None
        self.problem, self.start, self.pull, self.known = problem, x, pull, known
        self.differences = Differences(problem, shape, coarse)
        self.widths = earlier.widths if earlier else self.differences.first_widths
        self.zeros, self.damping = np.zeros(len(x)), _damping(len(x))
        self.latest: dict[bytes, _Trial] = {}
        self.left = problem.most_steps or 100 + 20 * len(x)
        self.asked = b"", self.zeros
        self.until, self.arrived, self.resumes = until, False, False
        if earlier and len(earlier.stencil.means) > len(x) + 1 and not pull and problem.space.holds(x):
            self.latest[np.ones(len(x)).tobytes()] = _Trial(x, self.differences.of(earlier.stencil), None)
            self.resumes = True

    def settled(self, last: Point, tolerance: float) -> Point | None:
        """The point where the round before ended, if it is the minimum for the new scatter too."""
        linear = self.refined(np.ones(len(last.x))).linear
        point = last._replace(residuals=linear.residuals, slopes=linear.slopes)
        move, gain = next_step(self.problem, point)
        return point if move < 0.1 * _SETTLED and gain < tolerance * linear.residuals.dot(linear.residuals) else None

    def residuals(self, u: Array) -> Array:
        return np.concatenate([self.at(u).linear.residuals, self.zeros])

    def slopes(self, u: Array) -> Array:
        if (key := u.tobytes()) != self.asked[0]:  # SciPy asks for those at the start twice
            self.asked = key, self._slopes(u)
        return self.asked[1]

    def _slopes(self, u: Array) -> Array:
        x, linear, beyond = self.refined(u)
        slopes = linear.slopes if self.loose is None else linear.slopes * self.loose
        self.arrived = self.known is not None and self._is_near(x, linear.mean, self.known)
        if self.known and self.problem.solves > self.until and not self.arrived:
            self.arrived = self.problem.objective(x, linear.mean)[0] > self.known.objective
        if self.arrived or self.left < 0:
            slopes = 0 * slopes  # which ends the search
        elif beyond is not None:
            held = (beyond != 0) | self.problem.space.blocked(x, slopes @ linear.residuals)
            slopes = slopes * ~held[:, None]
        return np.concatenate([slopes, self.damping * np.hypot.reduce(slopes, axis=1)], axis=1)

    @property
    def stride(self) -> float:
        """The length of the last step tried."""
        *_, before, last = [*self.latest.values()] * 2
        return math.dist(before.x.tolist(), last.x.tolist())

    def _is_near(self, x: Array, mean: Array, known: Point) -> bool:
        """Whether the slopes at `known` still predict the residuals here, so that the next steps would lead there."""
        linear = (x - known.x).dot(known.slopes)
        miss = self.problem.residuals(x, mean, known.shape) - known.residuals - linear
        return bool(miss.dot(miss) < 0.05 * linear.dot(linear))

    def at(self, u: Array) -> _Trial:
        key = u.tobytes()
        if key not in self.latest:
            if len(self.latest) > 3:
                del self.latest[next(iter(self.latest))]
            x, beyond = self.start + (u - 1), None
            if not self.problem.space.holds(x):
                beyond = x - self.problem.space.clip(x)
                x = self.problem.space.clip(x)
            self.latest[key] = _Trial(x, self._linear(x), beyond)
            self.left -= 1
        return self.latest[key]

    def refined(self, u: Array) -> _Trial:
        """With slopes that are fit for use. A step that is rejected needs none."""
        trial = self.at(u)
        if trial.linear.crude:
            linear = trial.linear
            for _ in range(4):
                if linear.crude:
                    self.widths = linear.widths
                    linear = self._linear(trial.x)
            trial = self.latest[u.tobytes()] = trial._replace(linear=linear._replace(crude=False))
        self.widths = trial.linear.widths
        return trial

    def _linear(self, x: Array) -> Linear:
        linear = self.differences.at(x, self.widths)
        if not self.pull:
            return linear
        value, slopes = gradient(self.problem, self.pull.quantity, x)
        residuals = np.append(linear.residuals, self.pull.weight * (value - self.pull.target))
        if not math.isfinite(value):
            residuals[:] = FAILED
        return linear._replace(residuals=residuals, slopes=np.column_stack([linear.slopes, self.pull.weight * slopes]))
