"""Draws from the posterior of the free values.

The sampler's guess has a part at each minimum, and parts along the profile of each free value as far as it is
plausible. A plateau that fits a little worse than the optimum can hold most of the posterior, because it is so wide.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.errors import listing
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting import smc
from nsfd_core.fitting.descent import Point, covariance
from nsfd_core.fitting.intervals import OPEN, BetterFit, Profiler, without_slopes
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.space import Space

LEVELS = 5.0  # times a 95% interval's rise of the loss: the likelihood is then about 1e-4 of its peak
NOISE = (1e-4, 30.0)  # the range of 1/sqrt(k), or of a standard deviation as a share of the observations
WIDEST = 1.5  # the largest standard deviation in x of a local approximation
_BROAD = 0.05  # the share of the first draws that is spread over the prior, for what no search or profile met


class Sample(NamedTuple):
    """A row for each draw: its `points` in the search's coordinates, and the scatter `k` of each group of columns.

    That is its k or its standard deviation, and inf where it has none or it is integrated out. With a random walk
    the points end in its path, and `sizes` has the standard deviation of each walk's steps.
    """

    points: Array
    k: Array
    doubts: list[str]
    sizes: Array = np.empty((0, 0))


class FreePrior:
    """The prior of the free values, in the coordinates x of their `space`, up to a millionfold of the point `near`."""

    def __init__(self, space: Space, near: Array) -> None:
        self.space, self.near, self.size = space, near, np.maximum(abs(near), abs(space.guess))
        far = np.where([axis.is_proper for axis in space.axes], math.inf, self.size + math.log(OPEN))
        self.lower, self.upper = np.maximum(space.lower, -far), np.minimum(space.upper, far)
        # x is the logarithm of a value, down to a thousandth of its first guess. These have a density in the value.
        self.by_value = [k for k, axis in enumerate(space.axes) if axis.is_proper or axis.lower < 0 < axis.upper]

    def log_density(self, x: Array) -> Array:
        found, values = np.logaddexp(x[:, self.by_value], -x[:, self.by_value]).sum(axis=1), self.space.values(x)
        for k, axis in enumerate(self.space.axes):
            found += axis.prior.log_density(values[:, k]) if axis.prior else 0
        return np.where(((self.lower <= x) & (x <= self.upper)).all(axis=1) & (found < math.inf), found, -math.inf)

    def broad(self, near: Array) -> tuple[Array, Array]:
        """The centres and variances of a distribution that spans each proper prior, and a decade round the rest."""
        centres, widths = near.copy(), np.ones(len(near))
        for k, axis in ((k, axis) for k, axis in enumerate(self.space.axes) if axis.is_proper):
            ends = (axis.prior.quantile(0.01), axis.prior.quantile(0.99)) if axis.prior else (axis.lower, axis.upper)
            low, high = np.clip(list(map(axis.coordinate, ends)), self.lower[k], self.upper[k])
            centres[k], widths[k] = (low + high) / 2, (high - low) / 3 or 1.0
        return centres, np.square(widths)

    def doubts(self, x: Array) -> Iterator[str]:
        """A warning if the draws of a value with an improper prior show that the data do not limit it.

        Some are then a thousand times its estimate, or they spread down to where the prior stops growing.
        """
        far = (abs(x) > self.size + math.log(1e3)).mean(axis=0) > 0.005
        sunk = ((abs(x) < 1).mean(axis=0) > 0.02) & (np.median(abs(x), axis=0) < abs(self.near) - math.log(10))
        far |= sunk & [not axis.lower < 0 < axis.upper for axis in self.space.axes]
        if loose := [axis.name for axis, own in zip(self.space.axes, far, strict=True) if own and not axis.is_proper]:
            yield f"the data set no limit to {listing(loose)}, so the prior does. Give bounds or a prior of your own."


def _local_covariance(problem: Problem, point: Point) -> Array:
    """The covariance of Laplace's approximation at a minimum or on a profile, no wider than the bounds."""
    space, count = problem.space, len(problem.residuals(point.x, point.mean, point.shape))
    scale = max(problem.threshold(point.objective) / 3.84, 1e-200)
    slopes, residuals = point.slopes[:, :count], point.residuals[:count]  # without the pull of a profile
    uphill = slopes @ residuals / scale
    # On a bound, the density falls away from it at the rate of its slope.
    pressed = np.nan_to_num(abs(uphill)) * space.blocked(point.x, uphill)
    held = 1 / np.minimum(WIDEST, (space.upper - space.lower) / 2) + pressed
    return covariance(np.column_stack([slopes / math.sqrt(scale), np.diag(held)]))


def along_profiles(
    problem: Problem, minima: Sequence[Point], free: int, watchful: bool
) -> tuple[list[Point], list[Array]]:
    """The minima and the plausible refits along the profiles of the first `free` values, with their covariances."""
    points, spreads = list[Point](), list[Array]()

    def kept(point: Point) -> Point:
        points.append(without_slopes(point))
        spreads.append(_local_covariance(problem, point)[:free, :free].copy())
        return points[-1]

    for point in _distinct(problem, minima):
        kept(point)
        watching = watchful and point is minima[0]
        profiler = Profiler(problem, point, watchful=watching, creeping=True, levels=LEVELS, kept=kept)
        for k in range(free):
            profiler.explore(k)
    return points, spreads


def _distinct(problem: Problem, minima: Sequence[Point]) -> list[Point]:
    kept: list[Point] = []
    for point in minima:
        if all(np.square((point.x - own.x) @ own.slopes).sum() > problem.threshold(own.objective) for own in kept):
            kept.append(point)
    return kept[:8]


class _Posterior:
    """Its coordinates are x, and then the noise of each group whose scatter is sampled.

    The prior is uniform in 1/sqrt(k), and in the logarithm of a standard deviation.
    """

    def __init__(self, problem: Problem, best: Point) -> None:
        self.problem, self.free, self.prior = problem, len(best.x), FreePrior(problem.space, best.x)
        self.groups = problem.loss.sampled()
        self.parts = [problem.loss.of(group) for group in self.groups]
        self.least = np.array([NOISE[0] if part.counts else 1e-8 for part in self.parts])
        self.highest, self.summit = -math.inf, best.x

    def k(self, z: Array) -> Array:
        found = np.full((len(z), max(self.problem.groups) + 1), math.inf)
        for group, part, noise in zip(self.groups, self.parts, z[:, self.free :].T, strict=True):
            found[:, group] = part.scatter_at(noise)
        return found

    def log_density(self, z: Array) -> Array:
        problem, x, noise = self.problem, z[:, : self.free], z[:, self.free :]
        prior, found = self.prior.log_density(x), np.full(len(z), -math.inf)
        prior -= np.log(noise[:, [not part.counts for part in self.parts]]).sum(axis=1)
        inside = (prior > -math.inf) & ((self.least <= noise) & (noise <= NOISE[1])).all(axis=1)
        found[inside] = problem.loss.log_density(problem.predict_many(x[inside]), self.k(z[inside]))
        found = np.where(np.isnan(found), -math.inf, found / problem.loss.overlap)
        fit = found - (np.square(problem.penalties(x)).sum(axis=1) / 2 / problem.loss.overlap if problem.scored else 0)
        if fit.max() > self.highest:
            self.highest, self.summit = fit.max(), x[fit.argmax()]
        return np.where(inside, found + prior, -math.inf)

    def near(self, point: Point, local: Array) -> smc.Student:
        loss, centre = self.problem.loss, point.x.tolist()
        spread = np.zeros((self.free + len(self.groups),) * 2)
        spread[: self.free, : self.free] = local
        for j, (group, part) in enumerate(zip(self.groups, self.parts, strict=True), self.free):
            assert point.shape is not None
            own, scatter = point.mean[loss.columns == group], float(point.shape[group])
            if part.counts:
                error = (np.square(own / (1 + own / scatter)).sum() / 2 / loss.overlap) ** -0.5  # of 1/k
                centre.append(min(math.sqrt(1 / scatter + error / 4), NOISE[1]))
                spread[j, j] = min(error / centre[j] / 1.6, NOISE[1]) ** 2
            else:
                centre.append(min(part.noise_at(scatter), NOISE[1]))
                spread[j, j] = centre[j] ** 2 * loss.overlap / len(own)
        return smc.Student(np.array(centre), spread)

    def guess(self, points: Sequence[Point], spreads: Sequence[Array]) -> smc.Mixture:
        parts = list(map(self.near, points, spreads))
        centres, variances = self.prior.broad(points[0].x)
        noise = parts[0].centre[self.free :]
        broad = smc.Student(np.append(centres, 2 * noise), np.diag(np.append(variances, np.square(noise))))
        used = smc.covering(parts, self.log_density(np.array([part.centre for part in parts])))
        weights = np.append((1 - _BROAD) * np.array(list(used.values())), _BROAD)
        return smc.Mixture([*(parts[k] for k in used), broad], weights)


def draw_sample(problem: Problem, minima: Sequence[Point], size: int, seed: int, watchful: bool) -> Sample:
    """If `watchful`, a better fit than the first of the `minima` raises BetterFit."""
    best, posterior = minima[0], _Posterior(problem, minima[0])
    names = [*problem.space.names, *["the scatter"] * len(posterior.groups)]
    with problem.progress.stage("sample", "stages", None) as progress:
        guess = posterior.guess(*along_profiles(problem, minima, len(best.x), watchful))
        z, doubts = smc.draw(posterior.log_density, guess, names, size, seed, smc.Effort(), progress)
    objective, shape = problem.objective(posterior.summit, problem.predict(posterior.summit[None])[0])
    better = best.objective - objective > 100 * problem.negligible(best.objective)
    if watchful and better and abs(posterior.summit - best.x).max() > 1e-4:
        raise BetterFit(best._replace(x=posterior.summit, shape=shape))
    points = z[:, : posterior.free]
    return Sample(points, posterior.k(z), [*posterior.prior.doubts(points), *doubts])
