"""Profile-likelihood intervals, for a free value or for any quantity that depends on the free values.

The profile of a quantity is the lowest objective that can be reached with the quantity fixed at each value. The
interval holds the values at which the profile is less than a `threshold` above its minimum.

A point of the profile is found by refitting all the free values with a soft constraint that draws the quantity toward a
target. The refit ends slightly short of the target, but it is the best fit for the value that it does reach.

A refit that stalls gives an objective that is too high. That can show a value to be inside the interval, but never
outside. So an end is reported only where a converged refit has reached the threshold, and a bound is reported as an end
only if the fit stays under the threshold with the value on that bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting import descent
from nsfd_core.fitting.descent import LocalFit, Quantity, SoftConstraint, covariance, descend, gauss_newton_step, refit
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.space import Axis

OPEN = 1e6  # an interval is open on a side where the data allow a value this many times larger or smaller
_STIFFNESS = 30  # the weight of the soft constraint, relative to the curvature that the profile is expected to have
_MOST_STEPS, _MOST_STALLS = 50, 12
_LONGEST_STEP = 3.0  # in the search coordinate x, so a factor of about 20 in the value
_CLOSE = 2e-3  # a height within this of 1 counts as the end of the interval
_NEAREST = 1e-8  # a search cannot place a coordinate x nearer to 0 than this


class _Probe(NamedTuple):
    """A refit that is one point of a profile.

    Attributes:
        target: The coordinate of the quantity at which the refit was aimed.
        at: The coordinate that the refit reached, usually a little short of the target.
        height: sqrt(rise of the objective / threshold). It is 0 at the best fit and 1 at the end of the interval, and
            is linear in the quantity if the model is linear.
        x: The refitted free values, in search coordinates.
        shape: The refitted scatter, if the loss has one.
        converged: False if further searching might still bring a height of 1 or more below 1.
    """

    target: float
    at: float
    height: float
    x: Array
    shape: Array | None
    converged: bool = True


class BetterFit(Exception):
    """Raised when a refit beats the best fit. Any interval or sample based on the old estimate must be redone."""

    def __init__(self, point: LocalFit) -> None:
        self.point = point


def without_jacobian(point: LocalFit) -> LocalFit:
    """A copy without the Jacobian. Keeping one for every refit of a large problem would fill the memory."""
    return point._replace(jacobian=np.empty((len(point.x), 0)))


def _coordinate(k: int) -> Quantity:
    return lambda points: points[:, k]


class Profiler:
    """Traces profiles outward from the `best` fit.

    Args:
        problem: The model, the data and the loss.
        best: The best fit.
        other_minima: Other minima that are under the threshold. Each interval is widened to include them.
        raise_on_better: Whether to raise BetterFit when a refit beats `best`.
        on_ridge: If true, a gain too small to move the intervals' ends does not count as a better fit. Along a flat
            ridge such gains would never stop.
        threshold_factor: Multiplies the threshold of a 95% interval.
        kept: Is applied to each refit before it is stored in `accepted`.

    Attributes:
        accepted: Every refit so far that was under the threshold.
        unresolved: The names whose interval has an end that no converged refit found.
        second_minimum: A minimum under the threshold that a profile found beyond a stretch above it, if there was one.
    """

    def __init__(
        self,
        problem: Problem,
        best: LocalFit,
        *other_minima: LocalFit,
        raise_on_better: bool = True,
        on_ridge: bool = False,
        threshold_factor: float = 1.0,
        kept: Callable[[LocalFit], LocalFit] = without_jacobian,
    ) -> None:
        self.kept = kept
        self.problem, self.best, self.other_minima, self.raise_on_better = problem, best, other_minima, raise_on_better
        self.threshold, self.accepted = threshold_factor * problem.threshold(best.objective), list[LocalFit]()
        self.covariance = covariance(best.jacobian) * self.threshold
        self.tolerance = 1e-4 * self.threshold / max(float(best.residuals @ best.residuals), 1e-300, self.threshold)
        self.least_gain = (2 * _CLOSE if on_ridge else 1e-5) * self.threshold
        self.unresolved: set[str] = set()
        self.second_minimum: LocalFit | None = None

    def interval(self, axis: Axis, quantity: Quantity) -> tuple[float, float]:
        """The interval of any `quantity`: a function that gives its coordinate on `axis` for each row of points."""
        sides = [side.finish() for side in self._sides(axis, quantity, None)]
        return self._span(axis, quantity, sides, ())

    def of_values(self) -> dict[str, tuple[float, float]]:
        """The interval of each free value. Each includes every accepted refit, from any value's profile."""
        axes, sides = self.problem.space.axes, []
        for k, axis in enumerate(axes):
            sides.append([side.finish() for side in self._sides(axis, _coordinate(k), k)])
            self.problem.progress.done += 1
        return {axis.name: self._span(axis, _coordinate(k), sides[k], self.accepted) for k, axis in enumerate(axes)}

    def _span(
        self, axis: Axis, quantity: Quantity, sides: list[_ProfileSide], accepted: Sequence[LocalFit]
    ) -> tuple[float, float]:
        """The two ends of an interval. A side that ended short of another minimum or an `accepted` refit goes on."""
        if not sides:  # the quantity does not depend on the fit
            return (value := axis.value(float(quantity(self.best.x[None])[0]))), value
        ends, inside = [], [*self.other_minima, *accepted]
        places = quantity(np.array([point.x for point in inside])) if inside else np.empty(0)
        for side in sides:
            if (beyond := side.beyond(places)).any():
                start = self.probe(quantity, inside[int(np.where(beyond, side.sign * places, -math.inf).argmax())])
                # Do not restart an unresolved side many decades along a ridge: it would stall there too.
                if side.resolved or abs(np.log(abs(np.sinh(start.at) / np.sinh(side.centre)))) < math.log(OPEN) / 2:
                    side = _ProfileSide(self, axis, quantity, side.k, start, 0 * side.tangent, side.first).finish()
            self.unresolved |= set() if side.resolved else {axis.name}
            ends.append(min(max(side.end, axis.lower), axis.upper))
        return ends[0], ends[1]

    def explore(self, k: int, within: float = math.inf) -> list[float]:
        """The lowest and highest accepted values of free value `k`, looking no farther than `within` in x."""
        return [side.explore(within) for side in self._sides(self.problem.space.axes[k], _coordinate(k), k)]

    def _sides(self, axis: Axis, quantity: Quantity, k: int | None) -> list[_ProfileSide]:
        """The lower and upper sides of a profile, or none if the quantity does not depend on the free values.

        `k` is the index of the free value that is profiled, or None for a derived quantity such as R0.
        """
        derivatives = descent.value_and_gradient(self.problem, quantity, self.best.x)[1]
        if not (variance := float(derivatives @ self.covariance @ derivatives)) > 1e-24:
            return []
        tangent, first = self.covariance @ derivatives / variance, min(math.sqrt(variance), 0.5)
        start = self.probe(quantity, self.best)
        return [_ProfileSide(self, axis, quantity, k, start, tangent, step) for step in (-first, first)]

    def probe(self, quantity: Quantity, point: LocalFit, target: float | None = None) -> _Probe:
        """Measure a refit's height on the profile, and store the refit if it is under the threshold."""
        rise = point.objective - self.best.objective
        if self.raise_on_better and -rise > self.least_gain and abs(point.x - self.best.x).max() > 1e-4:
            raise BetterFit(point)
        height = math.sqrt(max(rise, 0) / self.threshold)
        at = float(quantity(point.x[None])[0])
        if height < 1 - _CLOSE:
            self.accepted.append(self.kept(point))
        slack = max(_CLOSE * rise, (rise - self.threshold) / 4)
        converged = height < 1 - _CLOSE or not point.exhausted and self._is_minimum(point, slack)
        return _Probe(at if target is None else target, at, height, point.x, point.shape, converged)

    def _is_minimum(self, point: LocalFit, slack: float) -> bool:
        """Whether no further search could lower the objective by `slack`.

        A value may have run out onto a plateau, as a rate does that is too fast for the data to see. Its derivatives
        are then rounding noise, or point toward infinity, and a Gauss-Newton step promises a gain that no search can
        realise. Such a value is judged by trying it at every factor of e, with the others refitted to first order.
        """
        problem = self.problem
        if gauss_newton_step(problem, point)[1] < slack:
            return True
        flat = np.flatnonzero(np.square(point.jacobian).sum(axis=1) < 1e-6 * self.threshold).tolist()
        if not flat or point.at_edge:
            return False
        trials, held = [point.x], point._replace(held=(*point.held, *flat))
        for k in flat:
            far = max(abs(point.x[k]), abs(problem.space.guess[k]) + math.log(1e3))
            tried = np.unique(np.arange(-far, far).clip(problem.space.lower[k], problem.space.upper[k]))
            trials += [np.where(np.arange(len(point.x)) == k, x, point.x) for x in tried]
        residuals = problem.residuals(np.array(trials), problem.predict_many(np.array(trials)), point.shape)
        # A soft constraint adds a last residual, which is the same in every trial.
        rows = [np.append(row, point.residuals[len(row) :]) for row in residuals]
        lowest = np.nanmin([row @ row - gauss_newton_step(problem, held._replace(residuals=row))[1] for row in rows])
        return bool(rows[0] @ rows[0] - lowest < slack)


class _ProfileSide:
    """One side of a profile, traced from a minimum in the direction of the `first` step.

    It steps outward until a refit reaches height 1, and then brackets the crossing.

    Attributes:
        inner: The latest probe below height 1, from which the next refit starts.
        previous: The probe below height 1 that came before `inner`.
        tangent: The change of x per unit change of the target, between those two probes.
        held: Whether refits fix the free value at the target, because the soft constraint failed to bring it there.
        stalls: A count of refits that did not converge. The side is given up when it passes _MOST_STALLS.
        toward_zero: Whether this side takes a value of fixed sign toward 0, which it approaches decade by decade.
        limit: The farthest coordinate to try: the bound, or a factor of OPEN from the estimate.
    """

    def __init__(
        self,
        profiler: Profiler,
        axis: Axis,
        quantity: Quantity,
        k: int | None,
        start: _Probe,
        tangent: Array,
        first: float,
    ) -> None:
        self.profiler, self.axis, self.quantity, self.k = profiler, axis, quantity, k
        self.inner, self.tangent = start, tangent
        self.centre, self.previous, self.stalls, self.first, self.step = start.at, start, 0, first, first
        self.sign, self.held = math.copysign(1, first), False
        self.bound = axis.upper if first > 0 else axis.lower
        self.toward_zero = not axis.lower < 0 < axis.upper and first * start.at < 0
        farthest, estimate = self.bound, axis.value(start.at)
        if math.isinf(farthest):
            farthest = self.sign * OPEN * max(abs(estimate), abs(axis.guess), axis.scale)
        self.limit = axis.coordinate(farthest or estimate / OPEN)

    def explore(self, within: float) -> float:
        self.limit = self.sign * min(self.sign * self.limit, self.sign * self.centre + within)
        self._step_outward()
        return self.axis.value(self.inner.at)

    def finish(self) -> _ProfileSide:
        """Set `end` and `resolved`. If no converged refit finds the end, `resolved` is false and `end` is the bound."""
        found = self._end()
        self.end, self.resolved = float(self.bound if found is None else found), found is not None
        return self

    def beyond(self, places: Array) -> NDArray[np.bool_]:
        """Which of these coordinates lie clearly farther out than this side has reached."""
        reached = self.axis.coordinate(self.end) if self.resolved else self.inner.at
        return self.sign * (places - reached) > 0.01 * self._step_scale(reached) + 1e-12

    def _end(self) -> float | None:
        """The value at which the height is 1; the bound if the height stays below 1; or None if the refits stall."""
        while self.stalls <= _MOST_STALLS:
            outer = self._step_outward()
            if isinstance(outer, float):
                return self.axis.value(outer)  # the bounds of the free values stop the quantity here
            if outer is None and self.stalls <= _MOST_STALLS:
                if self.k is None or math.isinf(self.bound) or self._fits_on_bound():
                    return self.bound
                if self.bound == 0:
                    # On a ridge this value tends to 0 as another grows, so setting it alone to 0 proves nothing.
                    if abs(self.limit) <= _NEAREST or self._on_a_ridge():
                        return self.bound
                    self.limit = math.copysign(_NEAREST, self.limit)
                    continue
                self.held = True
                if (outer := self._refit_at(self.limit)).height < 1 + _CLOSE:
                    return self.bound
            if outer and (crossing := self._find_crossing(self.inner, outer)) is not None:
                return self.axis.value(crossing)
        return None

    def _step_outward(self) -> _Probe | float | None:
        """Step away from the minimum, and return the first probe whose height is 1 or more.

        Returns a coordinate instead if the bounds of the free values stop a derived quantity there, and None on
        reaching the `limit` or stalling.
        """
        sign = self.sign
        for _ in range(_MOST_STEPS):
            before, longest = self.inner, _LONGEST_STEP
            if self.stalls > _MOST_STALLS or (room := sign * (self.limit - before.target)) < 1e-12:
                return None
            if self.toward_zero:  # near 0 a step in x spans many decades, and could jump to another minimum
                if abs(before.target) < _LONGEST_STEP and before.target != self.centre and self._fits_on_bound():
                    return None
                longest = abs(before.target - math.asinh(math.sinh(before.target) / math.exp(_LONGEST_STEP)))
            probe = self._refit_at(before.target + sign * min(abs(self.step), room, longest))
            # A refit normally ends 0.1% short of its target. One far shorter has met a bound or left the valley.
            reach, rise = self._step_scale(probe.target), probe.height - before.height
            short = probe.height < 3 and min(sign * (probe.target - probe.at), abs(self.step) / 5) > 0.02 * reach
            if probe.height > 1 - _CLOSE and (short or not probe.converged):
                self.step = (probe.target - before.target) / 3
            elif probe.height > 1 - _CLOSE:
                self.inner = before
                return probe
            elif abs(probe.target - probe.at) > 0.2 * reach:
                if self.k is None:
                    return probe.at
                self.held, self.inner = True, probe._replace(target=probe.at)  # the constraint may have been too weak
            else:
                self.step = (probe.target - before.target) * min(3, (1 - probe.height) / rise if rise > 0 else 3)
        self.stalls = _MOST_STALLS + 1
        return None

    def _fits_on_bound(self) -> bool:
        """Whether the `inner` probe stays under the threshold when this value alone is moved onto its bound."""
        if self.k is None:
            return False
        profiler, x = self.profiler, self.inner.x.copy()
        x[self.k] = self.axis.coordinate(self.bound)
        mean = profiler.problem.predict(x[None])[0]
        rise = profiler.problem.objective(x, mean)[0] - profiler.best.objective
        return bool(np.isfinite(mean).all() and rise < profiler.threshold)

    def _on_a_ridge(self) -> bool:
        """Whether another value moved with this one in the last step, by at least a tenth as many decades."""
        now, then = (np.log(abs(np.sinh(probe.x)) + 1e-300) for probe in (self.inner, self.previous))
        return int((abs(now - then) >= 0.1 * abs(now - then)[self.k]).sum()) > 1

    def _find_crossing(self, inner: _Probe, outer: _Probe) -> float | None:
        """The coordinate between two probes at which the height is 1, by regula falsi and bisection.

        Returns None if `outer` turns out to be high only because its refit had stalled.
        """
        latest = outer
        for turn in range(_MOST_STEPS):
            rise, gap = outer.height - inner.height, outer.target - inner.target
            if abs(latest.height - 1) < _CLOSE and latest.converged and rise < math.inf:
                return inner.at + (outer.at - inner.at) * (1 - inner.height) / rise if rise > 0 else outer.at
            if abs(gap) < 1e-4 * self._step_scale(outer.target):
                break
            # Every third step is a bisection, so the bracket shrinks even where the profile is strongly curved.
            share = (1 - inner.height) / rise if outer.height < 3 and turn % 3 < 2 else 0.5
            latest = self._refit_at(inner.target + share * gap)
            inner, outer = (latest, outer) if latest.height < 1 else (inner, latest)
        # The height jumps across 1 here. Refit once more, since the usual cause is a stalled search.
        again = self._refit_at(outer.target)
        if again.height > 1 - _CLOSE and (again.converged or self.inner.height > 0.98):
            return outer.at if again.height < 1 + _CLOSE else inner.at
        self.stalls += _MOST_STALLS // 2
        return None

    def _step_scale(self, target: float) -> float:
        """The distance by which accuracy at `target` is judged: that from the minimum, but at most 1 in x."""
        return min(abs(target - self.centre), math.tanh(abs(target)) if self.toward_zero else 1)

    def _refit_at(self, target: float) -> _Probe:
        """Refit with the quantity at `target`: from a predicted start, and if that fails from the `inner` probe."""
        profiler, near, scale = self.profiler, self.inner, self._step_scale(target)
        constraint = SoftConstraint(self.quantity, target, _STIFFNESS * math.sqrt(profiler.threshold) / scale)
        probe = _Probe(target, target, math.inf, near.x, near.shape)
        for x in (self._predicted_start(target), near.x):
            for tolerance in (profiler.tolerance, 1e-3 * profiler.tolerance):
                if self.held and self.k is not None:
                    x = np.where(np.arange(len(x)) == self.k, target, x)
                    found = refit(profiler.problem, x, near.shape, self.k, tolerance)
                else:
                    found = descend(profiler.problem, x, near.shape, tolerance=tolerance, constraint=constraint)
                if not found:
                    break
                x, reached = found.x, profiler.probe(self.quantity, found, target)
                probe = min(reached, probe, key=lambda known: known.height)
                self.stalls += 2 * found.exhausted  # the ridge is too narrow for the search to follow
                if reached.converged or found.exhausted:
                    break
            if probe.height < 1.5 and probe.converged:  # a far worse fit may be due to a poor start
                break
        self.stalls += not probe.converged
        # A refit that overshoots its target has passed a local maximum, so another minimum lies ahead.
        over = probe.height < math.inf and (probe.at - target) * (target - self.centre) > 1e-5 * scale**2
        valley = descend(profiler.problem, probe.x, probe.shape) if over and profiler.raise_on_better else None
        if valley and profiler.probe(self.quantity, valley).height < 1 < probe.height:
            profiler.second_minimum = valley
        if probe.height < 1 and target != near.target:
            self.previous, self.inner, self.tangent = near, probe, (probe.x - near.x) / (target - near.target)
        return probe

    def _predicted_start(self, target: float) -> Array:
        """Extrapolate the last two probes to `target`, as a starting point for the refit there.

        Two guesses are tried, and the better fit is returned. One is linear in x, which suits a fixed ratio such as
        beta/gamma. The other is linear in the values that grow, which suits a fixed difference such as beta - gamma.
        """
        problem, near, previous = self.profiler.problem, self.inner, self.previous
        move = self.tangent * (target - near.target)
        straight = problem.space.clip(near.x + move / max(1, abs(move).max() / (3 * _LONGEST_STEP)))
        if near.target == previous.target or abs(move).max() < 0.1:
            return straight
        now, then = np.sinh(near.x), np.sinh(previous.x)
        share = (math.sinh(target) - math.sinh(near.at)) / (math.sinh(near.at) - math.sinh(previous.at) or math.inf)
        shrunk = now * (now / then) ** ((target - near.target) / (near.target - previous.target))
        bent = np.where(abs(now) < abs(then), shrunk, now + share * (now - then))
        points = np.array([straight, problem.space.clip(np.where(np.isfinite(bent), np.arcsinh(bent), straight))])
        misfits = problem.misfits(points, near.shape)
        return points[int(misfits[1] < misfits[0])]
