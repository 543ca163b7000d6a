"""Profile-likelihood intervals, for a free value or for any quantity that depends on them.

The quantity is pulled towards a target while everything is fitted again. Wherever that search ends, it is the
best fit with the quantity at the value reached, so it is a point of the profile. A search that stalls gives a loss
that is too high: that can show a value to be inside the interval, but never outside.

So an end is reported only where a refit has been: at the level, or for a bound, with the value held on that bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.descent import Point, Pull, Quantity, covariance, descend, gradient, next_step, refit
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.space import Axis

OPEN = 1e6  # a value that may be this many times larger or smaller has no limit on that side
_STIFFNESS = 30
_MOST_STEPS, _MOST_STALLS = 50, 12
_LONGEST_STEP = 3.0
_CLOSE = 2e-3
_NEAREST = 1e-8  # to 0, in x: closer than this a search cannot place a value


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


def without_slopes(point: Point) -> Point:
    """The point without its Jacobian: those of all the refits of a large fit would fill the memory."""
    return point._replace(slopes=np.empty((len(point.x), 0)))


def _coordinate(k: int) -> Quantity:
    return lambda points: points[:, k]


class Profiler:
    """Traces profiles from the `best` fit. An interval spans the `rivals` too: other minima that fit well enough.

    `unsure` names the intervals whose search did not settle. If `watchful`, a better fit raises BetterFit:
    any at all, or for an estimate that is only `creeping` along a ridge, one that would move the ends.
    `second_minimum` is a minimum inside the level that a profile found beyond a stretch outside it.
    The `trail` has what is `kept` of every refit inside the level, which is `levels` times that of a 95% interval.
    """

    def __init__(
        self,
        problem: Problem,
        best: Point,
        *rivals: Point,
        watchful: bool = True,
        creeping: bool = False,
        levels: float = 1.0,
        kept: Callable[[Point], Point] = without_slopes,
    ) -> None:
        self.kept = kept
        self.problem, self.best, self.rivals, self.watchful = problem, best, rivals, watchful
        self.threshold, self.trail = levels * problem.threshold(best.objective), list[Point]()
        self.covariance = covariance(best.slopes) * self.threshold
        self.tolerance = 1e-4 * self.threshold / max(float(best.residuals @ best.residuals), 1e-300, self.threshold)
        self.least_gain = (2 * _CLOSE if creeping else 1e-5) * self.threshold
        self.unsure: set[str] = set()
        self.second_minimum: Point | None = None

    def interval(self, axis: Axis, quantity: Quantity) -> tuple[float, float]:
        """`quantity` gives the coordinate on `axis` for each row of points."""
        branches = [branch.finish() for branch in self._branches(axis, quantity, None)]
        return self._span(axis, quantity, branches, self.rivals)

    def of_values(self) -> dict[str, tuple[float, float]]:
        """The interval of each free value. It spans every refit inside the level, on whichever profile it was met."""
        axes, branches = self.problem.space.axes, []
        for k, axis in enumerate(axes):
            branches.append([branch.finish() for branch in self._branches(axis, _coordinate(k), k)])
            self.problem.progress.done += 1
        return {
            a.name: self._span(a, _coordinate(k), branches[k], [*self.rivals, *self.trail]) for k, a in enumerate(axes)
        }

    def _span(
        self, axis: Axis, quantity: Quantity, branches: list[_Branch], inside: Sequence[Point]
    ) -> tuple[float, float]:
        """The two ends. A branch that stopped short of a point `inside` the level goes on from that point."""
        if not branches:  # the quantity does not depend on the fit
            return (value := axis.value(float(quantity(self.best.x[None])[0]))), value
        ends, places = [], quantity(np.array([point.x for point in inside])) if inside else np.empty(0)
        for branch in branches:
            if (beyond := branch.beyond(places)).any():
                start = self.stop(quantity, inside[int(np.where(beyond, branch.sign * places, -math.inf).argmax())])
                # A ridge that was too narrow to follow, and goes on for decades, has no end that a search could find.
                if branch.sure or abs(np.log(abs(np.sinh(start.at) / np.sinh(branch.centre)))) < math.log(OPEN) / 2:
                    branch = _Branch(self, axis, quantity, branch.k, start, 0 * branch.way, branch.first).finish()
            self.unsure |= set() if branch.sure else {axis.name}
            ends.append(min(max(branch.end, axis.lower), axis.upper))
        return ends[0], ends[1]

    def explore(self, k: int, within: float = math.inf) -> list[float]:
        """The farthest values that are seen to be inside the level, on either side and `within` that distance in x."""
        return [branch.explore(within) for branch in self._branches(self.problem.space.axes[k], _coordinate(k), k)]

    def _branches(self, axis: Axis, quantity: Quantity, k: int | None) -> list[_Branch]:
        slopes = gradient(self.problem, quantity, self.best.x)[1]
        if not (variance := float(slopes @ self.covariance @ slopes)) > 1e-24:
            return []
        way, first = self.covariance @ slopes / variance, min(math.sqrt(variance), 0.5)
        start = self.stop(quantity, self.best)
        return [_Branch(self, axis, quantity, k, start, way, step) for step in (-first, first)]

    def stop(self, quantity: Quantity, point: Point, target: float | None = None) -> _Stop:
        rise = point.objective - self.best.objective
        if self.watchful and -rise > self.least_gain and abs(point.x - self.best.x).max() > 1e-4:
            raise BetterFit(point)
        height = math.sqrt(max(rise, 0) / self.threshold)
        at = float(quantity(point.x[None])[0])
        if height < 1 - _CLOSE:
            self.trail.append(self.kept(point))
        slack = max(_CLOSE * rise, (rise - self.threshold) / 4)
        settled = height < 1 - _CLOSE or not point.exhausted and self._is_minimum(point, slack)
        return _Stop(at if target is None else target, at, height, point.x, point.shape, settled)

    def _is_minimum(self, point: Point, slack: float) -> bool:
        """Whether no further search could lower the objective by `slack`.

        A value may have run out onto a plateau, as a rate does that is too fast for the data to see. Its derivatives
        are then rounding noise, or point toward infinity, and a Gauss-Newton step promises a gain that no search can
        realise. Such a value is judged by trying it at every factor of e, with the others refitted to first order.
        """
        problem = self.problem
        if next_step(problem, point)[1] < slack:
            return True
        flat = np.flatnonzero(np.square(point.slopes).sum(axis=1) < 1e-6 * self.threshold).tolist()
        if not flat or point.at_edge:
            return False
        trials, held = [point.x], point._replace(cornered=(*point.cornered, *flat))
        for k in flat:
            far = max(abs(point.x[k]), abs(problem.space.guess[k]) + math.log(1e3))
            tried = np.unique(np.arange(-far, far).clip(problem.space.lower[k], problem.space.upper[k]))
            trials += [np.where(np.arange(len(point.x)) == k, x, point.x) for x in tried]
        residuals = problem.residuals(np.array(trials), problem.predict_many(np.array(trials)), point.shape)
        rows = [np.append(row, point.residuals[len(row) :]) for row in residuals]  # with the pull's residual
        lowest = np.nanmin([row @ row - next_step(problem, held._replace(residuals=row))[1] for row in rows])
        return bool(rows[0] @ rows[0] - lowest < slack)


class _Branch:
    """One side of a profile, traced from a minimum in the direction of the `first` step.

    `inner` is the last stop below height 1, and `way` the change of x there. Where a pull does not bring a free value
    to its target, the value is `held` there instead.
    """

    def __init__(
        self, profiler: Profiler, axis: Axis, quantity: Quantity, k: int | None, start: _Stop, way: Array, first: float
    ) -> None:
        self.profiler, self.axis, self.quantity, self.k, self.inner, self.way = profiler, axis, quantity, k, start, way
        self.centre, self.behind, self.stalls, self.first, self.step = start.at, start, 0, first, first
        self.sign, self.held = math.copysign(1, first), False
        self.bound = axis.upper if first > 0 else axis.lower
        self.shrinks = not axis.lower < 0 < axis.upper and first * start.at < 0  # toward 0, decade by decade
        farthest, estimate = self.bound, axis.value(start.at)
        if math.isinf(farthest):
            farthest = self.sign * OPEN * max(abs(estimate), abs(axis.guess), axis.scale)
        self.limit = axis.coordinate(farthest or estimate / OPEN)

    def explore(self, within: float) -> float:
        self.limit = self.sign * min(self.sign * self.limit, self.sign * self.centre + within)
        self._climb()
        return self.axis.value(self.inner.at)

    def finish(self) -> _Branch:
        """Find the `end`. If it is not `sure`, no refit that converged found it, and it is the bound."""
        found = self._end()
        self.end, self.sure = float(self.bound if found is None else found), found is not None
        return self

    def beyond(self, places: Array) -> NDArray[np.bool_]:
        """Which of these coordinates lie clearly past what the branch has shown."""
        reached = self.axis.coordinate(self.end) if self.sure else self.inner.at
        return self.sign * (places - reached) > 0.01 * self._reach(reached) + 1e-12

    def _end(self) -> float | None:
        """The value at which the height is 1."""
        while self.stalls <= _MOST_STALLS:
            outer = self._climb()
            if isinstance(outer, float):
                return self.axis.value(outer)  # bounds on the free values let the quantity go no further
            if outer is None and self.stalls <= _MOST_STALLS:
                if self.k is None or math.isinf(self.bound) or self._fits_on_bound():
                    return self.bound
                if self.bound == 0:
                    # On a ridge the value only tends to 0, as another grows without limit.
                    if abs(self.limit) <= _NEAREST or self._on_a_ridge():
                        return self.bound
                    self.limit = math.copysign(_NEAREST, self.limit)
                    continue
                self.held = True
                if (outer := self._visit(self.limit)).height < 1 + _CLOSE:
                    return self.bound
            if outer and (crossing := self._cross(self.inner, outer)) is not None:
                return self.axis.value(crossing)
        return None

    def _climb(self) -> _Stop | float | None:
        """The first stop at the level or above it; or where a wall stands; or None at the limit, or if it stalls."""
        sign = self.sign
        for _ in range(_MOST_STEPS):
            before, longest = self.inner, _LONGEST_STEP
            if self.stalls > _MOST_STALLS or (room := sign * (self.limit - before.target)) < 1e-12:
                return None
            if self.shrinks:  # near 0 a step in x spans many decades, and could land in another valley
                if abs(before.target) < _LONGEST_STEP and before.target != self.centre and self._fits_on_bound():
                    return None
                longest = abs(before.target - math.asinh(math.sinh(before.target) / math.exp(_LONGEST_STEP)))
            stop = self._visit(before.target + sign * min(abs(self.step), room, longest))
            # On a smooth profile the pull leaves a stop 0.1% short. One far shorter met a wall, or cut a valley's bend.
            reach, rise = self._reach(stop.target), stop.height - before.height
            short = stop.height < 3 and min(sign * (stop.target - stop.at), abs(self.step) / 5) > 0.02 * reach
            if stop.height > 1 - _CLOSE and (short or not stop.settled):
                self.step = (stop.target - before.target) / 3
            elif stop.height > 1 - _CLOSE:
                self.inner = before
                return stop
            elif abs(stop.target - stop.at) > 0.2 * reach:
                if self.k is None:
                    return stop.at
                self.held, self.inner = True, stop._replace(target=stop.at)  # the pull may only have been too weak
            else:
                self.step = (stop.target - before.target) * min(3, (1 - stop.height) / rise if rise > 0 else 3)
        self.stalls = _MOST_STALLS + 1
        return None

    def _fits_on_bound(self) -> bool:
        """Whether the last stop stays inside the level when the value alone is put on its bound."""
        if self.k is None:
            return False
        profiler, x = self.profiler, self.inner.x.copy()
        x[self.k] = self.axis.coordinate(self.bound)
        mean = profiler.problem.predict(x[None])[0]
        rise = profiler.problem.objective(x, mean)[0] - profiler.best.objective
        return bool(np.isfinite(mean).all() and rise < profiler.threshold)

    def _on_a_ridge(self) -> bool:
        """Whether another value moved with this one in the last step, by a tenth as many decades or more."""
        now, then = (np.log(abs(np.sinh(stop.x)) + 1e-300) for stop in (self.inner, self.behind))
        return int((abs(now - then) >= 0.1 * abs(now - then)[self.k]).sum()) > 1

    def _cross(self, inner: _Stop, outer: _Stop) -> float | None:
        """Where the height is 1 between two stops; None if the search that gave `outer` had only got lost."""
        latest = outer
        for turn in range(_MOST_STEPS):
            rise, gap = outer.height - inner.height, outer.target - inner.target
            if abs(latest.height - 1) < _CLOSE and latest.settled and rise < math.inf:
                return inner.at + (outer.at - inner.at) * (1 - inner.height) / rise if rise > 0 else outer.at
            if abs(gap) < 1e-4 * self._reach(outer.target):
                break
            # Halving now and then keeps the two closing in where the profile is far from straight.
            share = (1 - inner.height) / rise if outer.height < 3 and turn % 3 < 2 else 0.5
            latest = self._visit(inner.target + share * gap)
            inner, outer = (latest, outer) if latest.height < 1 else (inner, latest)
        # The height jumps here. Unless the model changes abruptly or fails, that is the search's doing.
        again = self._visit(outer.target)
        if again.height > 1 - _CLOSE and (again.settled or self.inner.height > 0.98):
            return outer.at if again.height < 1 + _CLOSE else inner.at
        self.stalls += _MOST_STALLS // 2
        return None

    def _reach(self, target: float) -> float:
        return min(abs(target - self.centre), math.tanh(abs(target)) if self.shrinks else 1)

    def _visit(self, target: float) -> _Stop:
        profiler, near = self.profiler, self.inner
        pull = Pull(self.quantity, target, _STIFFNESS * math.sqrt(profiler.threshold) / self._reach(target))
        stop = _Stop(target, target, math.inf, near.x, near.shape)
        for x in (self._ahead(target), near.x):
            for tolerance in (profiler.tolerance, 1e-3 * profiler.tolerance):
                if self.held and self.k is not None:
                    x = np.where(np.arange(len(x)) == self.k, target, x)
                    found = refit(profiler.problem, x, near.shape, self.k, tolerance)
                else:
                    found = descend(profiler.problem, x, near.shape, tolerance=tolerance, pull=pull)
                if not found:
                    break
                x, reached = found.x, profiler.stop(self.quantity, found, target)
                stop = min(reached, stop, key=lambda known: known.height)
                self.stalls += 2 * found.exhausted  # on a ridge too narrow for the search, any end would be its own
                if reached.settled or found.exhausted:
                    break
            if stop.height < 1.5 and stop.settled:  # a much worse fit may only mean that the step left the valley
                break
        self.stalls += not stop.settled
        # If the pull is holding the fit back, and not dragging it on, the profile has come over a hill.
        over = stop.height < math.inf and (stop.at - target) * (target - self.centre) > 1e-5 * self._reach(target) ** 2
        valley = descend(profiler.problem, stop.x, stop.shape) if over and profiler.watchful else None
        if valley and profiler.stop(self.quantity, valley).height < 1 < stop.height:
            profiler.second_minimum = valley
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
        misfits = problem.misfits(points, near.shape)
        return points[int(misfits[1] < misfits[0])]
