"""Profile-likelihood intervals, for a free value or for any quantity that depends on them.

The quantity is pulled towards a target while everything is fitted again. Wherever that search ends, it is the
best fit with the quantity at the value reached, so it is a point of the profile.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.search import Point, Pull, descend
from nsfd_core.fitting.space import Axis
from nsfd_core.model.numeric import Array

_OPEN = 1e6  # a value that may be this many times larger or smaller has no limit on that side
_STIFFNESS = 30
_MOST_STEPS = 80
_LONGEST_STEP = 3.0


class _Stop(NamedTuple):
    """A point of a profile. `height` is 0 at the best fit and 1 at the end of the interval, and nearly linear."""

    at: float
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
        self.unsure: list[str] = []

    def interval(self, axis: Axis, quantity: Callable[[Array], Array]) -> tuple[float, float]:
        """`quantity` gives the coordinate on `axis` for each row of points."""
        x, space = self.best.x, self.problem.space
        steps = np.where(x + 1e-6 < space.upper, 1e-6, -1e-6)
        centre, *near = quantity(np.vstack([x, x + np.diag(steps)]))
        gradient = np.nan_to_num((np.array(near) - centre) / steps, posinf=0, neginf=0)
        variance = float(gradient @ self.covariance @ gradient)
        if not variance > 0:  # the fit is exact, or the quantity does not depend on it
            return axis.value(centre), axis.value(centre)
        way = self.covariance @ gradient / variance
        others = [self._stop(quantity, rival) for rival in self.rivals]
        ends = []
        for step in (sign * min(math.sqrt(variance), 0.5) for sign in (-1, 1)):
            end = self._end(axis, quantity, _Stop(centre, 0.0, x, self.best.shape), step, way)
            for other in others:
                if step * (axis.value(other.at) - end) > 0:
                    end = self._end(axis, quantity, other, step, 0 * way)
            ends.append(float(end))
        return ends[0], ends[1]

    def _stop(self, quantity: Callable[[Array], Array], point: Point) -> _Stop:
        height = math.sqrt(max(point.objective - self.best.objective, 0) / self.threshold)
        return _Stop(float(quantity(point.x[None])[0]), height, point.x, point.shape)

    def _end(self, axis: Axis, quantity: Callable[[Array], Array], inner: _Stop, step: float, way: Array) -> float:
        """Walk from `inner` along `way`, the change of x with the quantity, until the height is 1."""
        centre, sign = inner.at, math.copysign(1, step)
        bound = axis.upper if step > 0 else axis.lower
        estimate = axis.value(centre)
        farthest = estimate / _OPEN if bound == 0 else bound
        if math.isinf(bound):
            farthest = sign * _OPEN * max(abs(estimate), abs(axis.guess), axis.scale)
        limit, outer = axis.coordinate(farthest), None
        for _ in range(_MOST_STEPS):
            if sign * (limit - inner.at) <= 1e-3 * abs(limit - centre):
                return bound
            target = inner.at + sign * min(abs(step), abs(limit - inner.at), _LONGEST_STEP)
            if target == inner.at:  # the interval is narrower than rounding
                return axis.value(target)
            stop = self._visit(quantity, inner, target, way, abs(target - centre))
            gain = (stop.at - inner.at) / (target - inner.at)
            if abs(stop.height - 1) < 2e-3 and stop.height > inner.height:
                share = (1 - stop.height) / (stop.height - inner.height)
                return min(max(axis.value(stop.at + share * (stop.at - inner.at)), axis.lower), axis.upper)
            if stop.height > 1:
                outer = stop
            elif gain < 0.05 and outer is None:  # bounds on the free values let the quantity go no further
                return axis.value(stop.at if gain > 0 else inner.at)
            else:
                rise = stop.height - inner.height
                step = (stop.at - inner.at) * min(3, (1 - stop.height) / rise if rise > 0 else 3)
                way, inner = (stop.x - inner.x) / (stop.at - inner.at) if gain > 0.05 else way, stop
            if outer is not None:
                if abs(outer.at - inner.at) < 1e-4 * abs(outer.at - centre):
                    # A jump in the profile, unless the search that set `outer` began too far away and got lost.
                    if self._visit(quantity, inner, outer.at, way, abs(outer.at - centre)).height > 1:
                        return axis.value(outer.at)
                    outer, step = None, 0.1 * (outer.at - centre)
                    continue
                share = (1 - inner.height) / (outer.height - inner.height) if outer.height < 3 else 0.4
                step = (outer.at - inner.at) * min(max(share, 0.02), 0.995)
        self.unsure.append(axis.name)
        return axis.value(outer.at) if outer else bound

    def _visit(self, quantity: Callable[[Array], Array], near: _Stop, target: float, way: Array, far: float) -> _Stop:
        """The point of the profile at `target`, which is `far` from the estimate."""
        pull = Pull(quantity, target, _STIFFNESS * math.sqrt(self.threshold) / min(far, 1))
        move = way * (target - near.at)
        ahead = self.problem.space.clip(near.x + move / max(1, abs(move).max() / (3 * _LONGEST_STEP)))
        stops = []
        for x in (ahead, near.x):
            if found := descend(self.problem, x, near.shape, tolerance=self.tolerance, pull=pull):
                self.lowest = min(self.lowest, found, key=lambda point: point.objective)
                stops.append(self._stop(quantity, found))
                if stops[-1].height < 1.5:  # a much worse fit may only mean that the step left the valley
                    break
        return min(stops, key=lambda stop: stop.height, default=_Stop(target, math.inf, near.x, near.shape))
