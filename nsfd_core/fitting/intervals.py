"""Profile-likelihood intervals, for a free value or for any quantity that depends on them.

The quantity is pulled towards a target while everything is fitted again. Wherever that search ends, it is the
best fit with the quantity at the value reached, so it is a point of the profile. A search that stalls gives a loss
that is too high: that can show a value to be inside the interval, but never outside.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.descent import Point, Pull, Quantity, covariance, descend, gradient, next_step
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.space import Axis

OPEN = 1e6  # a value that may be this many times larger or smaller has no limit on that side
_STIFFNESS = 30
_MOST_STEPS, _MOST_STALLS = 50, 12
_LONGEST_STEP = 3.0
_CLOSE = 2e-3


class _Stop(NamedTuple):
    """A point of a profile. `height` is 0 at the best fit and 1 at the end of the interval, and nearly linear."""

    target: float
    at: float  # a little short of the target
    height: float
    x: Array
    shape: Array | None
    settled: bool = True  # whether no further search could bring the height under 1


class BetterFit(Exception):
    """A profile has passed below the best fit, so all that was measured from there is void."""

    def __init__(self, point: Point) -> None:
        self.point = point


class Profiler:
    """An interval spans the `rivals` too: the other minima that the data cannot reject.

    `unsure` names the intervals whose search did not settle. If `watchful`, a better fit raises BetterFit:
    any at all, or for an estimate that is only `creeping` along a ridge, one that would move the ends.
    """

    def __init__(
        self, problem: Problem, best: Point, *rivals: Point, watchful: bool = True, creeping: bool = False
    ) -> None:
        self.problem, self.best, self.rivals, self.watchful = problem, best, rivals, watchful
        self.threshold = problem.threshold(best.objective)
        self.covariance = covariance(best.slopes) * self.threshold
        self.tolerance = 1e-4 * self.threshold / max(float(best.residuals @ best.residuals), 1e-300, self.threshold)
        self.least_gain = (2 * _CLOSE if creeping else 1e-5) * self.threshold
        self.unsure: set[str] = set()

    def interval(self, axis: Axis, quantity: Quantity) -> tuple[float, float]:
        """`quantity` gives the coordinate on `axis` for each row of points."""
        centre, slopes = gradient(self.problem, quantity, self.best.x)
        variance = float(slopes @ self.covariance @ slopes)
        if not variance > 1e-24:  # the fit is exact, or the quantity does not depend on it
            return axis.value(centre), axis.value(centre)
        way, first = self.covariance @ slopes / variance, min(math.sqrt(variance), 0.5)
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
        rise = point.objective - self.best.objective
        if self.watchful and -rise > self.least_gain and abs(point.x - self.best.x).max() > 1e-4:
            raise BetterFit(point)
        height = math.sqrt(max(rise, 0) / self.threshold)
        at = float(quantity(point.x[None])[0])
        settled = height < 1 - _CLOSE or next_step(self.problem, point)[1] < max(
            _CLOSE * rise, (rise - self.threshold) / 4
        )
        return _Stop(at if target is None else target, at, height, point.x, point.shape, settled)


class _Walk:
    """From a minimum along the profile. `inner` is the last stop below height 1, and `way` the change of x there."""

    def __init__(self, profiler: Profiler, axis: Axis, quantity: Quantity, start: _Stop, way: Array) -> None:
        self.profiler, self.axis, self.quantity, self.inner, self.way = profiler, axis, quantity, start, way
        self.centre, self.behind, self.stalls = start.at, start, 0

    def end(self, step: float) -> float:
        """The value at which the height is 1, on the side of `step`."""
        axis, sign = self.axis, math.copysign(1, step)
        bound, estimate = axis.upper if step > 0 else axis.lower, axis.value(self.centre)
        farthest = estimate / OPEN if bound == 0 else bound
        if math.isinf(bound):
            farthest = sign * OPEN * max(abs(estimate), abs(axis.guess), axis.scale)
        limit = axis.coordinate(farthest)
        for _ in range(_MOST_STEPS):
            if self.stalls > _MOST_STALLS:
                break
            before = self.inner
            if (room := sign * (limit - before.target)) < 1e-12:
                return bound
            stop = self._visit(before.target + sign * min(abs(step), room, _LONGEST_STEP))
            # On a smooth profile the pull leaves a stop 0.1% short. One far shorter met a wall, or cut a valley's bend.
            reach = self._reach(stop.target)
            short = stop.height < 3 and min(sign * (stop.target - stop.at), abs(step) / 5) > 0.02 * reach
            if stop.height > 1 - _CLOSE and (short or not stop.settled):
                step = (stop.target - before.target) / 3
            elif stop.height > 1 - _CLOSE:
                if (crossing := self._cross(before, stop)) is not None:
                    return axis.value(crossing)
            elif abs(stop.target - stop.at) > 0.2 * reach:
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
            if abs(latest.height - 1) < _CLOSE and latest.settled and rise < math.inf:
                return inner.at + (outer.at - inner.at) * (1 - inner.height) / rise if rise > 0 else outer.at
            if abs(gap) < 1e-4 * abs(outer.target - self.centre):
                break
            # Halving now and then keeps the two closing in where the profile is far from straight.
            share = (1 - inner.height) / rise if outer.height < 3 and turn % 3 < 2 else 0.5
            latest = self._visit(inner.target + share * gap)
            inner, outer = (latest, outer) if latest.height < 1 else (inner, latest)
        # The height jumps here. Unless the model changes abruptly or fails, that is the search's doing.
        again = self._visit(outer.target)
        if again.height > 1 - _CLOSE and (again.settled or self.inner.height > 0.98):
            return outer.at
        self.stalls += _MOST_STALLS // 2
        return None

    def _reach(self, target: float) -> float:
        return min(abs(target - self.centre), 1)

    def _visit(self, target: float) -> _Stop:
        profiler, near = self.profiler, self.inner
        pull = Pull(self.quantity, target, _STIFFNESS * math.sqrt(profiler.threshold) / self._reach(target))
        stop = _Stop(target, target, math.inf, near.x, near.shape)
        for x in (self._ahead(target), near.x):
            for tolerance in (profiler.tolerance, 1e-3 * profiler.tolerance):
                if not (found := descend(profiler.problem, x, near.shape, tolerance=tolerance, pull=pull)):
                    break
                x, reached = found.x, profiler.stop(self.quantity, found, target)
                stop = min(reached, stop, key=lambda known: known.height)
                if reached.settled:
                    break
            if stop.height < 1.5 and stop.settled:  # a much worse fit may only mean that the step left the valley
                break
        self.stalls += not stop.settled
        # If the pull is holding the fit back, and not dragging it on, the profile has come over a hill.
        over = stop.height < math.inf and (stop.at - target) * (target - self.centre) > 1e-5 * self._reach(target) ** 2
        if over and profiler.watchful and (valley := descend(profiler.problem, stop.x, stop.shape)):
            profiler.stop(self.quantity, valley)
        if stop.height < 1 and target != near.target:
            self.behind, self.inner, self.way = near, stop, (stop.x - near.x) / (target - near.target)
        return stop

    def _ahead(self, target: float) -> Array:
        """Where the valley should be. It may be straight in x; or in the values that grow, as beta - gamma is."""
        problem, near, behind = self.profiler.problem, self.inner, self.behind
        move = self.way * (target - near.target)
        straight = problem.space.clip(near.x + move / max(1, abs(move).max() / (3 * _LONGEST_STEP)))
        if near.target == behind.target or abs(move).max() < 0.1:
            return straight
        now, then = np.sinh(near.x), np.sinh(behind.x)
        share = (math.sinh(target) - math.sinh(near.at)) / (math.sinh(near.at) - math.sinh(behind.at) or math.inf)
        shrunk = now * (now / then) ** ((target - near.target) / (near.target - behind.target))
        bent = np.where(abs(now) < abs(then), shrunk, now + share * (now - then))
        points = np.array([straight, problem.space.clip(np.where(np.isfinite(bent), np.arcsinh(bent), straight))])
        misfits = np.square(problem.loss.residuals(problem.predict(points), near.shape)).sum(axis=1)
        return points[int(misfits[1] < misfits[0])]
