"""Posterior samples of the free values, for a fit without a random walk.

Sequential Monte Carlo (`smc.py`) needs a first approximation to the posterior. That is a mixture with a component at
each minimum, and components along each free value's profile as far as the likelihood matters. The profiles are needed
because a wide plateau that fits slightly worse than the optimum can hold most of the posterior's mass.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.errors import listing
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting import smc
from nsfd_core.fitting.descent import LocalFit, covariance
from nsfd_core.fitting.intervals import OPEN, BetterFit, Profiler, without_jacobian
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.space import SearchSpace

_DEPTH = 5.0  # profiles go on to this many times the 95% threshold: 1e-4 of the peak likelihood
NOISE = (1e-4, 30.0)  # the prior range of 1/sqrt(k), or of a standard deviation over a typical observation
WIDEST = 1.5  # the largest standard deviation in x of a local approximation
_BROAD = 0.05  # the fraction of the first draws that is spread over the prior, to find what the searches missed


class PosteriorSample(NamedTuple):
    """Draws from the posterior, with a row for each draw.

    Attributes:
        points: The free values in search coordinates, followed by the path of any random walk.
        k: The scatter of each group of columns: its dispersion or its standard deviation. It is inf if the group's loss
            has no scatter, or if the scatter was integrated out.
        warnings: Any reasons not to trust the sample.
        sizes: The standard deviation of each random walk's steps.
    """

    points: Array
    k: Array
    warnings: list[str]
    sizes: Array = np.empty((0, 0))


Sample = PosteriorSample  # the name under which released versions pickled it


class FreePrior:
    """The joint prior of the free values, as a density in their search coordinates x.

    An improper prior is cut off at a million times the estimate `near` or the first guess, whichever is larger.
    """

    def __init__(self, space: SearchSpace, near: Array) -> None:
        self.space, self.near, self.size = space, near, np.maximum(abs(near), abs(space.guess))
        far = np.where([axis.is_proper for axis in space.axes], math.inf, self.size + math.log(OPEN))
        self.lower, self.upper = np.maximum(space.lower, -far), np.minimum(space.upper, far)
        # These values have a density in the value, so it needs the factor cosh(x). The others are uniform in x.
        self.by_value = [k for k, axis in enumerate(space.axes) if axis.is_proper or axis.lower < 0 < axis.upper]

    def log_density(self, x: Array) -> Array:
        found, values = np.logaddexp(x[:, self.by_value], -x[:, self.by_value]).sum(axis=1), self.space.values(x)
        for k, axis in enumerate(self.space.axes):
            found += axis.prior.log_density(values[:, k]) if axis.prior else 0
        return np.where(((self.lower <= x) & (x <= self.upper)).all(axis=1) & (found < math.inf), found, -math.inf)

    def broad(self, near: Array) -> tuple[Array, Array]:
        """The centres and variances in x of a wide distribution: over each proper prior, or else around `near`."""
        centres, widths = near.copy(), np.ones(len(near))
        for k, axis in ((k, axis) for k, axis in enumerate(self.space.axes) if axis.is_proper):
            ends = (axis.prior.quantile(0.01), axis.prior.quantile(0.99)) if axis.prior else (axis.lower, axis.upper)
            low, high = np.clip(list(map(axis.coordinate, ends)), self.lower[k], self.upper[k])
            centres[k], widths[k] = (low + high) / 2, (high - low) / 3 or 1.0
        return centres, np.square(widths)

    def warnings(self, x: Array) -> Iterator[str]:
        """A warning if the draws show that the data do not limit a value whose prior is improper.

        The signs are draws at a thousand times the estimate, or draws so near 0 that only the coordinate's linear part
        keeps the prior finite.
        """
        far = (abs(x) > self.size + math.log(1e3)).mean(axis=0) > 0.005
        sunk = ((abs(x) < 1).mean(axis=0) > 0.02) & (np.median(abs(x), axis=0) < abs(self.near) - math.log(10))
        far |= sunk & [not axis.lower < 0 < axis.upper for axis in self.space.axes]
        if loose := [axis.name for axis in itertools.compress(self.space.axes, far) if not axis.is_proper]:
            yield f"the data set no limit to {listing(loose)}, so the draws are arbitrary. Give bounds or a prior."


def _local_covariance(problem: Problem, point: LocalFit) -> Array:
    """The covariance of Laplace's approximation at a minimum or on a profile, no wider than the bounds."""
    space, count = problem.space, len(problem.residuals(point.x, point.mean, point.shape))
    scale = max(problem.threshold(point.objective) / 3.84, 1e-200)
    jacobian, residuals = point.jacobian[:, :count], point.residuals[:count]  # drop a profile's soft constraint
    gradient = jacobian @ residuals / scale
    # At a minimum on a bound the density decays exponentially from the bound, at the rate of the gradient.
    pressed = np.nan_to_num(abs(gradient)) * space.blocked(point.x, gradient)
    held = 1 / np.minimum(WIDEST, (space.upper - space.lower) / 2) + pressed
    return covariance(np.column_stack([jacobian / math.sqrt(scale), np.diag(held)]))


def along_profiles(
    problem: Problem, minima: Sequence[LocalFit], free: int, raise_on_better: bool
) -> tuple[list[LocalFit], list[Array]]:
    """The minima and the plausible refits along the profiles of the first `free` values, with their covariances."""
    points, spreads = list[LocalFit](), list[Array]()

    def kept(point: LocalFit) -> LocalFit:
        points.append(without_jacobian(point))
        spreads.append(_local_covariance(problem, point)[:free, :free].copy())
        return points[-1]

    for point in _distinct(problem, minima):
        kept(point)
        watching = raise_on_better and point is minima[0]
        profiler = Profiler(problem, point, raise_on_better=watching, on_ridge=True, threshold_factor=_DEPTH, kept=kept)
        for k in range(free):
            profiler.explore(k)
    return points, spreads


def _distinct(problem: Problem, minima: Sequence[LocalFit]) -> list[LocalFit]:
    """Up to eight of the minima, leaving out each that lies within the intervals of a better one."""
    kept: list[LocalFit] = []
    for point in minima:
        if all(np.square((point.x - p.x) @ p.jacobian).sum() > problem.threshold(p.objective) for p in kept):
            kept.append(point)
    return kept[:8]


class _JointPosterior:
    """The posterior density in the coordinates z: x, and then the noise of each group whose scatter is sampled.

    The prior is uniform in 1/sqrt(k) for a dispersion k, and in the logarithm of a standard deviation. `best_x` is the
    best-fitting point at which the density has been evaluated.
    """

    def __init__(self, problem: Problem, best: LocalFit) -> None:
        self.problem, self.free, self.prior = problem, len(best.x), FreePrior(problem.space, best.x)
        self.groups = problem.loss.sampled()
        self.parts = [problem.loss.of(group) for group in self.groups]
        self.least = np.array([NOISE[0] if part.counts else 1e-8 for part in self.parts])
        self.highest, self.best_x = -math.inf, best.x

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
            self.highest, self.best_x = fit.max(), x[fit.argmax()]
        return np.where(inside, found + prior, -math.inf)

    def near(self, point: LocalFit, local: Array) -> smc.MultivariateT:
        """A local approximation to the posterior at `point`, where `local` is the covariance of x."""
        loss, centre = self.problem.loss, point.x.tolist()
        spread = np.zeros((self.free + len(self.groups),) * 2)
        spread[: self.free, : self.free] = local
        for j, (group, part) in enumerate(zip(self.groups, self.parts, strict=True), self.free):
            assert point.shape is not None
            means, scatter = point.mean[loss.columns == group], float(point.shape[group])
            if part.counts:
                # The standard error of 1/k.
                error = (np.square(means / (1 + means / scatter)).sum() / 2 / loss.overlap) ** -0.5
                centre.append(min(math.sqrt(1 / scatter + error / 4), NOISE[1]))
                spread[j, j] = min(error / centre[j] / 1.6, NOISE[1]) ** 2
            else:
                centre.append(min(scatter / part.usual, NOISE[1]))
                spread[j, j] = centre[j] ** 2 * loss.overlap / len(means)
        return smc.MultivariateT(np.array(centre), spread)

    def guess(self, points: Sequence[LocalFit], spreads: Sequence[Array]) -> smc.Mixture:
        """The sampler's first approximation: local approximations at the `points`, and one broad component."""
        parts = list(map(self.near, points, spreads))
        centres, variances = self.prior.broad(points[0].x)
        noise = parts[0].centre[self.free :]
        broad = smc.MultivariateT(np.append(centres, 2 * noise), np.diag(np.append(variances, np.square(noise))))
        used = smc.covering(parts, self.log_density(np.array([part.centre for part in parts])))
        weights = np.append((1 - _BROAD) * np.array(list(used.values())), _BROAD)
        return smc.Mixture([*(parts[k] for k in used), broad], weights)


def draw_sample(
    problem: Problem, minima: Sequence[LocalFit], size: int, seed: int, raise_on_better: bool
) -> PosteriorSample:
    """Draw `size` points. With `raise_on_better`, finding a better fit than `minima[0]` raises BetterFit."""
    best, posterior = minima[0], _JointPosterior(problem, minima[0])
    names = [*problem.space.names, *["the scatter"] * len(posterior.groups)]
    with problem.progress.stage("sample", "stages", None) as progress:
        guess = posterior.guess(*along_profiles(problem, minima, len(best.x), raise_on_better))
        z, warnings = smc.draw(posterior.log_density, guess, names, size, seed, smc.Effort(), progress)
    objective, shape = problem.objective(posterior.best_x, problem.predict(posterior.best_x[None])[0])
    better = best.objective - objective > 100 * problem.negligible(best.objective)
    if raise_on_better and better and abs(posterior.best_x - best.x).max() > 1e-4:
        raise BetterFit(best._replace(x=posterior.best_x, shape=shape))
    points = z[:, : posterior.free]
    return PosteriorSample(points, posterior.k(z), [*posterior.prior.warnings(points), *warnings])
