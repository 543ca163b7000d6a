"""Local minimisation: from one starting point to the nearest minimum, by MINPACK's Levenberg-Marquardt method.

MINPACK is called through SciPy's `leastsq`, and this module adds the bounds. SciPy's `least_squares` supports bounds,
but its bounded methods are written in Python, and an iteration of theirs costs several times a small model's batch of
runs. Its default method also stays strictly inside the bounds, and a fit must be able to report a value on a bound.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.optimize import leastsq

from nsfd_core.expr.graph import symbol, symbols_in
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.jacobian import FAILED, Differences, Linearisation
from nsfd_core.fitting.problem import Problem

# Each step is damped by this fraction of the Jacobian, or along a ridge its errors would send the search anywhere.
DAMPING = 1e-4
_FINEST = 1e-11  # the tightest relative tolerance on the sum of squares
_SETTLED = 3e-5  # a value has converged when a step changes it by less than this fraction
_MANY, _COARSE = 6, 1e-3  # from _MANY free values on, round 1 uses forward differences and this tolerance
_KINK_STEPS = 2e-3 * 4.0 ** np.arange(-1, 6)  # in half-widths of a value's interval with the others fixed

Quantity = Callable[[Array], Array]  # a function of each row of points that needs no run of the model


class LocalFit(NamedTuple):
    """Where a local search ended. Pickles depend on the order of these fields.

    Attributes:
        x: The free values, in search coordinates.
        objective: The quantity that is minimised: the loss's objective, plus the priors' penalty.
        shape: The estimated scatter of each column, if the residuals depend on it.
        mean: The model's prediction of each observation.
        residuals: The residuals of the data, then those of the priors and of any soft constraint.
        jacobian: The derivatives of the residuals, with a row for each free value.
        at_edge: Whether the model fails to run right beside `x`, so that a row of the Jacobian is missing.
        held: The indices of the free values that the search held fixed, at a kink of the loss or for a profile.
        exhausted: Whether the search was still moving when it ran out of steps.
    """

    x: Array
    objective: float
    shape: Array | None
    mean: Array
    residuals: Array
    jacobian: Array
    at_edge: bool
    held: tuple[int, ...] = ()
    exhausted: bool = False


Point = LocalFit  # the name under which released versions pickled it


class SoftConstraint(NamedTuple):
    """An extra residual, weight*(quantity(x) - target), which keeps a quantity near a target."""

    quantity: Quantity
    target: float
    weight: float


class _Goal(NamedTuple):
    """The options of one local search: those of `descend`, and the indices of the free values to keep `held`."""

    constraint: SoftConstraint | None = None
    known: LocalFit | None = None
    until: float = math.inf
    held: tuple[int, ...] = ()


def covariance(jacobian: Array, floor: float = 1e-6) -> Array:
    """The inverse of J'J. A direction in which the data give no information gets a huge but finite variance."""
    sizes = np.maximum(np.hypot.reduce(jacobian, axis=1), 1e-100)[:, None]
    unit = jacobian / sizes
    products = unit.dot(unit.T)
    products.flat[:: len(unit) + 1] += floor**2
    # Calling LAPACK directly is five times as fast as NumPy on a small matrix, but fails on an empty one.
    return dgesv(products, np.eye(len(unit)))[2] / (sizes * sizes.T) if len(unit) else products


def value_and_gradient(problem: Problem, quantity: Quantity, x: Array) -> tuple[float, Array]:
    """The quantity at `x`, and its gradient by one-sided differences."""
    steps = np.where(x + 1e-6 < problem.space.upper, 1e-6, -1e-6)
    values = quantity(x + np.eye(len(x) + 1, len(x), -1) * steps)
    derivatives = (values[1:] - values[0]) / steps
    return float(values[0]), np.where(np.isfinite(derivatives), derivatives, 0)


def gauss_newton_step(problem: Problem, point: LocalFit) -> tuple[float, float]:
    """The largest change of a coordinate in one more Gauss-Newton step, and the predicted fall of the objective."""
    jacobian, gradient = point.jacobian, point.jacobian.dot(point.residuals)
    if point.held or not problem.space.holds(point.x):
        loose = ~problem.space.blocked(point.x, gradient)
        loose[list(point.held)] = False
        jacobian, gradient = jacobian[loose], gradient[loose]
    step = covariance(jacobian, DAMPING).dot(gradient)
    return max(map(abs, step.tolist()), default=0.0), float(step.dot(gradient))


def descend(
    problem: Problem,
    x: Array,
    shape: Array | None = None,
    *,
    tolerance: float = 1e-7,
    constraint: SoftConstraint | None = None,
    known: LocalFit | None = None,
    until: float = math.inf,
) -> LocalFit | None:
    """The minimum nearest to `x`, or None if the model cannot be run at `x`.

    `known` is a minimum that an earlier search found. It is returned as soon as this search is seen to lead there. It
    is also returned if this search is still worse than `known` when the problem's count of runs passes `until`.
    """
    point = _levenberg_marquardt(problem, x, shape, tolerance, _Goal(constraint, known, until))
    if not point or point is known or problem.is_plain or not _stalled(problem, point):
        return point
    gain = gauss_newton_step(problem, point)[1]
    if known and point.objective > known.objective + gain + problem.threshold(known.objective):
        return point
    return _from_a_kink(problem, point, tolerance, constraint)


def refit(problem: Problem, x: Array, shape: Array | None, k: int, tolerance: float) -> LocalFit | None:
    """The nearest minimum with the free value of index `k` held fixed."""
    point = _levenberg_marquardt(problem, x, shape, tolerance, _Goal(held=(k,)))
    return point and point._replace(held=(k,))


def _stalled(problem: Problem, point: LocalFit) -> bool:
    return gauss_newton_step(problem, point)[1] > 10 * problem.negligible(point.objective)


def _from_a_kink(problem: Problem, point: LocalFit, tolerance: float, constraint: SoftConstraint | None) -> LocalFit:
    """Continue a search that may have stalled at a kink of the loss.

    The loss has a kink wherever the free time of a switch or an event crosses the time of an observation, and a minimum
    often lies there. The derivative does not exist at a kink, so the free times are held fixed while the other values
    are fitted. A time is released if moving it to either side lowers the loss.
    """

    held = times = _free_times(problem)
    x, least = point.x, problem.negligible(point.objective)
    for _ in range(2 + 2 * len(times) if times else 0):
        goal = _Goal(constraint, held=held)
        point = _levenberg_marquardt(problem, x, point.shape, tolerance, goal) or point
        if (lower := _lower_point(problem, point, goal, least)) is not None:
            x, held = lower, tuple(k for k in held if lower[k] == point.x[k])
        elif not _stalled(problem, point._replace(held=held)):
            return point._replace(held=held)
        elif held == times:
            break
        else:
            x, held = point.x, times
    return point


def _free_times(problem: Problem) -> tuple[int, ...]:
    """The indices of the free values that set the time of a switch or an event, or an event's delay."""
    system = problem.model.system
    delays = symbols_in(*(event.delay for event in system.events))
    return tuple(
        k
        for k, name in enumerate(map(symbol, problem.space.names))
        if name in delays or system.cached(("is a time", name.value), functools.partial(system.is_a_time, name))
    )


def _lower_point(problem: Problem, point: LocalFit, goal: _Goal, least: float) -> Array | None:
    """A point whose sum of squares is lower by at least `least`, or None.

    It tries moving each held value alone, and then each pair together, such as a start time and a duration.
    """
    space, x, unit = problem.space, point.x, np.eye(len(point.x))
    widths = math.sqrt(problem.threshold(point.objective)) / np.maximum(np.hypot.reduce(point.jacobian, 1), 1e-100)
    widths = np.minimum(widths, 1)
    rates = np.array([axis.scale for axis in space.axes]) * np.cosh(x)  # the derivative of each value by its x
    singles = [widths[k] * unit[k] for k in goal.held]
    pairs = [
        min(widths[j] * rates[j], widths[k] * rates[k]) * (unit[j] + sign * unit[k]) / rates
        for j, k in itertools.combinations(goal.held, 2)
        for sign in (1, -1)
    ]
    for directions in filter(None, (singles, pairs)):
        moves = [np.outer([*_KINK_STEPS, *-_KINK_STEPS], direction) for direction in directions]
        points = space.clip(x + np.concatenate([[0 * x], *moves]))
        squares = problem.misfits(points, point.shape)
        if constraint := goal.constraint:
            squares = squares + np.square(constraint.weight * (constraint.quantity(points) - constraint.target))
        if (found := np.nan_to_num(squares, nan=np.inf)).min() < found[0] - least:
            return np.array(points[found.argmin()])
    return None


def _levenberg_marquardt(
    problem: Problem, x: Array, shape: Array | None, tolerance: float, goal: _Goal
) -> LocalFit | None:
    """Minimise within the bounds, in rounds that are each one call of MINPACK.

    MINPACK does not support bounds, so it is shown a model that is constant beyond them. A new round starts from the
    bound if a round ends beyond one. New rounds also follow as long as the estimate of the scatter changes.
    """
    last, ones = None, np.ones(len(x))  # MINPACK scales steps by its start, so x is shifted to start at 1
    linear, (constraint, known, _, held) = None, goal
    for turn in range(problem.most_rounds):
        coarse = turn == 0 and len(x) >= _MANY and not constraint
        call = _MinpackCall(problem, x, shape, goal, linear, coarse)
        if last and call.resumes and (again := call.settled(last, tolerance)):
            return again
        u, _ = leastsq(
            call.residuals, ones, Dfun=call.jacobian, col_deriv=True,
            ftol=max(tolerance, _COARSE * coarse), xtol=1e-10, gtol=1e-14, factor=1.0, diag=ones, maxfev=10**6,
        )  # fmt: skip
        if call.arrived:
            return known
        x, linear, beyond = call.refined(u)
        mean, residuals, jacobian, at_edge = linear[:4]
        if residuals[0] == FAILED:
            break
        objective, shape = problem.objective(x, mean)
        moving = shape is not None and (last is None or abs(last.objective - objective) > 1e3 * max(tolerance, 1e-10))
        last = LocalFit(x, objective, shape, mean, residuals, jacobian, at_edge, exhausted=call.left < 0)
        if last.exhausted and (constraint or held):  # a profile recovers by trying another start or a shorter step
            break
        if coarse:
            continue
        # The loss can converge while a weakly determined value is still changing in its fourth digit.
        unsettled = not constraint and tolerance > _FINEST and call.stride > _SETTLED
        if unsettled and (not known or objective < known.objective):
            tolerance = _FINEST
        elif not (moving or (beyond is not None and beyond.any())):
            break
    return last


@functools.cache
def _damping(size: int) -> Array:
    return DAMPING * np.eye(size)


class _Trial(NamedTuple):
    x: Array
    linear: Linearisation
    beyond: Array | None  # how far past each bound MINPACK asked to go, or None if x is inside them all


class _MinpackCall:
    """The residual and Jacobian functions for one call of MINPACK, whose variable is u = 1 + x - start.

    One batch of runs gives both the residuals and the Jacobian at a trial point. That wastes little, since most trial
    steps are accepted.
    """

    def __init__(
        self, problem: Problem, x: Array, shape: Array | None, goal: _Goal, earlier: Linearisation | None, coarse: bool
    ) -> None:
        self.problem, self.start, (self.constraint, self.known, self.until, held) = problem, x, goal
        self.loose = np.isin(np.arange(len(x)), held, invert=True)[:, None] if held else None
        self.differences = Differences(problem, shape, coarse)
        self.widths = earlier.widths if earlier else self.differences.first_widths
        self.zeros, self.damping = np.zeros(len(x)), _damping(len(x))
        self.latest: dict[bytes, _Trial] = {}
        self.left = problem.most_steps or 100 + 20 * len(x)
        self.asked = b"", self.zeros
        self.arrived = self.resumes = False
        if earlier and len(earlier.differenced.means) > len(x) + 1 and not self.constraint and problem.space.holds(x):
            self.latest[np.ones(len(x)).tobytes()] = _Trial(x, self.differences.of(earlier.differenced), None)
            self.resumes = True

    def settled(self, last: LocalFit, tolerance: float) -> LocalFit | None:
        """The end of the previous round, if it is also the minimum for the new estimate of the scatter."""
        linear = self.refined(np.ones(len(last.x))).linear
        point = last._replace(residuals=linear.residuals, jacobian=linear.jacobian)
        move, gain = gauss_newton_step(self.problem, point)
        return point if move < 0.1 * _SETTLED and gain < tolerance * linear.residuals.dot(linear.residuals) else None

    def residuals(self, u: Array) -> Array:
        return np.concatenate([self.at(u).linear.residuals, self.zeros])

    def jacobian(self, u: Array) -> Array:
        if (key := u.tobytes()) != self.asked[0]:  # SciPy asks twice for the Jacobian at the start
            self.asked = key, self._jacobian(u)
        return self.asked[1]

    def _jacobian(self, u: Array) -> Array:
        x, linear, beyond = self.refined(u)
        jacobian = linear.jacobian if self.loose is None else linear.jacobian * self.loose
        self.arrived = self.known is not None and self._is_near(x, linear.mean, self.known)
        if self.known and self.problem.solves > self.until and not self.arrived:
            self.arrived = self.problem.objective(x, linear.mean)[0] > self.known.objective
        if self.arrived or self.left < 0:
            jacobian = 0 * jacobian  # a zero Jacobian makes MINPACK stop
        elif beyond is not None:
            held = (beyond != 0) | self.problem.space.blocked(x, jacobian @ linear.residuals)
            jacobian = jacobian * ~held[:, None]
        return np.concatenate([jacobian, self.damping * np.hypot.reduce(jacobian, axis=1)], axis=1)

    @property
    def stride(self) -> float:
        """The length of the last step tried."""
        *_, before, last = [*self.latest.values()] * 2
        return math.dist(before.x.tolist(), last.x.tolist())

    def _is_near(self, x: Array, mean: Array, known: LocalFit) -> bool:
        """Whether the Jacobian at `known` predicts the residuals at `x`, so that the next steps would lead to it."""
        linear = (x - known.x).dot(known.jacobian)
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
        """The trial at `u`, with its Jacobian taken again if the difference widths were unsuitable.

        This is done only for the steps that MINPACK accepts, since it needs no Jacobian for the others.
        """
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

    def _linear(self, x: Array) -> Linearisation:
        linear = self.differences.at(x, self.widths)
        if not self.constraint:
            return linear
        value, gradient = value_and_gradient(self.problem, self.constraint.quantity, x)
        residuals = np.append(linear.residuals, self.constraint.weight * (value - self.constraint.target))
        if not math.isfinite(value):
            residuals[:] = FAILED
        jacobian = np.column_stack([linear.jacobian, self.constraint.weight * gradient])
        return linear._replace(residuals=residuals, jacobian=jacobian)
