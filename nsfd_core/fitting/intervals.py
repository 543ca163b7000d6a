"""Profile-likelihood intervals, for a free value or for any quantity that depends on them.

The quantity is pulled towards a target while everything is fitted again. Wherever that search ends, it is the
best fit with the quantity at the value reached, so it is a point of the profile.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.search import Point, Pull, descend
from nsfd_core.fitting.space import Axis

_OPEN = 1e6  # a value that may be this many times larger or smaller has no limit on that side
_STIFFNESS = 30
_MOST_STEPS = 50
_LONGEST_STEP = 3.0
_CLOSE = 2e-3

Quantity = Callable[[Array], Array]


class _Stop(NamedTuple):
    """A point of a profile. `height` is 0 at the best fit and 1 at the end of the interval, and nearly linear."""

    target: float
    at: float  # a little short of the target
    height: float
    x: Array
    shape: Array | None


def covariance(slopes: Array, floor: float = 1e-6) -> Array:
    """The inverse of J'J, with a direction that the data do not see given a huge variance and not an infinite one."""
    sizes = np.maximum(np.hypot.reduce(slopes, axis=1), 1e-100)[:, None]
    unit = slopes / sizes
    return np.linalg.inv(unit @ unit.T + floor**2 * np.eye(len(unit))) / sizes / sizes.T


class Profiler:
    """An interval spans the `rivals` too: the other minima that the data cannot reject.

    `lowest` is the best fit met on the way, and `unsure` names the intervals whose search did not settle.
    """

    def __init__(self, problem: Problem, best: Point, *rivals: Point) -> None:
        self.problem, self.best, self.rivals, self.lowest = problem, best, rivals, best
        self.threshold = problem.threshold(best.objective)
        self.covariance = covariance(best.slopes) * self.threshold
        self.tolerance = 1e-4 * self.threshold / max(float(best.residuals @ best.residuals), 1e-300, self.threshold)
        self.unsure: set[str] = set()

    def interval(self, axis: Axis, quantity: Quantity) -> tuple[float, float]:
        """`quantity` gives the coordinate on `axis` for each row of points."""
        x, space = self.best.x, self.problem.space
        steps = np.where(x + 1e-6 < space.upper, 1e-6, -1e-6)
        centre, *near = quantity(np.vstack([x, x + np.diag(steps)]))
        gradient = np.nan_to_num((np.array(near) - centre) / steps, posinf=0, neginf=0)
        variance = float(gradient @ self.covariance @ gradient)
        if not variance > 1e-24:  # the fit is exact, or the quantity does not depend on it
            return axis.value(centre), axis.value(centre)
        way, first = self.covariance @ gradient / variance, min(math.sqrt(variance), 0.5)
        start, *others = (self.stop(quantity, point) for point in (self.best, *self.rivals))
        ends = []
        for step in (-first, first):
            end = _Walk(self, axis, quantity, start, way).end(step)
            for other in others:
                if step * (axis.value(other.at) - end) > 0:
                    end = _Walk(self, axis, quantity, other, 0 * way).end(step)
            ends.append(min(max(float(end), axis.lower), axis.upper))
        return ends[0], ends[1]

    def stop(self, quantity: Quantity, point: Point, target: float | None = None) -> _Stop:
        self.lowest = min(self.lowest, point, key=lambda known: known.objective)
        height = math.sqrt(max(point.objective - self.best.objective, 0) / self.threshold)
        at = float(quantity(point.x[None])[0])
        return _Stop(at if target is None else target, at, height, point.x, point.shape)


class _Walk:
    """From a minimum along the profile. `inner` is the last stop below height 1, and `way` the change of x there."""

    def __init__(self, profiler: Profiler, axis: Axis, quantity: Quantity, start: _Stop, way: Array) -> None:
        self.profiler, self.axis, self.quantity, self.inner, self.way = profiler, axis, quantity, start, way
        self.centre = start.at

    def end(self, step: float) -> float:
        """The value at which the height is 1, on the side of `step`."""
        axis, sign = self.axis, math.copysign(1, step)
        bound, estimate = axis.upper if step > 0 else axis.lower, axis.value(self.centre)
        farthest = estimate / _OPEN if bound == 0 else bound
        if math.isinf(bound):
            farthest = sign * _OPEN * max(abs(estimate), abs(axis.guess), axis.scale)
        limit = axis.coordinate(farthest)
        for _ in range(_MOST_STEPS):
            before = self.inner
            if (room := sign * (limit - before.target)) < 1e-12:
                return bound
            stop = self._visit(before.target + sign * min(abs(step), room, _LONGEST_STEP))
            if stop.height > 1 - _CLOSE:
                if (crossing := self._cross(before, stop)) is not None:
                    return axis.value(crossing)
            elif abs(stop.target - stop.at) > 0.2 * self._reach(stop.target):
                return axis.value(stop.at)  # bounds on the free values let the quantity go no further
            else:
                rise = stop.height - before.height
                step = (stop.target - before.target) * min(3, (1 - stop.height) / rise if rise > 0 else 3)
        self.profiler.unsure.add(axis.name)
        return bound

    def _cross(self, inner: _Stop, outer: _Stop) -> float | None:
        """Where the height is 1 between two stops; None if the search that gave `outer` had only got lost."""
        latest = outer
        for turn in range(_MOST_STEPS):
            rise, gap = outer.height - inner.height, outer.target - inner.target
            if abs(latest.height - 1) < _CLOSE and rise < math.inf:
                return inner.at + (outer.at - inner.at) * (1 - inner.height) / rise if rise > 0 else outer.at
            if abs(gap) < 1e-4 * abs(outer.target - self.centre):
                break
            # Halving now and then keeps the two closing in where the profile is far from straight.
            share = (1 - inner.height) / rise if outer.height < 3 and turn % 3 < 2 else 0.5
            latest = self._visit(inner.target + share * gap)
            inner, outer = (latest, outer) if latest.height < 1 else (inner, latest)
        return outer.at if self._visit(outer.target).height > 1 - _CLOSE else None

    def _reach(self, target: float) -> float:
        return min(abs(target - self.centre), 1)

    def _visit(self, target: float) -> _Stop:
        profiler, near = self.profiler, self.inner
        pull = Pull(self.quantity, target, _STIFFNESS * math.sqrt(profiler.threshold) / self._reach(target))
        move = self.way * (target - near.target)
        ahead = profiler.problem.space.clip(near.x + move / max(1, abs(move).max() / (3 * _LONGEST_STEP)))
        stop = _Stop(target, target, math.inf, near.x, near.shape)
        for x in (ahead, near.x):
            if found := descend(profiler.problem, x, near.shape, tolerance=profiler.tolerance, pull=pull):
                stop = min(stop, profiler.stop(self.quantity, found, target), key=lambda known: known.height)
            if stop.height < 1.5:  # a much worse fit may only mean that the step left the valley
                break
        if stop.height < 1 and target != near.target:
            self.inner, self.way = stop, (stop.x - near.x) / (target - near.target)
        return stop
