"""Draws from the posterior of the free values, by sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

A population is drawn round the minima, as their slopes suggest, and is brought to the posterior through the
densities guess^(1 - power) * posterior^power. At each it is weighted, resampled and moved by Metropolis steps. A step
is one batch of runs for the whole population. Where the guess is good, a few steps give draws that are as good as
independent; an ensemble sampler would need some thirty runs for each, after its burn-in.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.optimize import brentq

from nsfd_core.errors import InputError, listing
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.descent import Point, covariance
from nsfd_core.fitting.intervals import OPEN, BetterFit
from nsfd_core.fitting.problem import Problem

_TAILS = 10  # the degrees of freedom of the proposals
_WIDEST = 3.0  # the largest standard deviation in x with which the population begins
_MOST_STAGES, _MOST_STEPS = 40, 150
_CELLS_AT_ONCE = 500_000
_ROUGHEST = 30.0  # the largest 1/sqrt(k)


class Sample(NamedTuple):
    """A row for each draw: its `points` in the search's coordinates, and the `k` of each column (inf if none)."""

    points: Array
    k: Array
    doubts: list[str]


def in_pieces(points: Array, cells: int) -> Iterator[slice]:
    """So that a batch of runs, with that many outputs each, stays small."""
    size = max(8, _CELLS_AT_ONCE // cells)
    return (slice(first, first + size) for first in range(0, len(points), size))


class _Posterior:
    """Its coordinates are x, and then 1/sqrt(k) for each column that has a k. Its prior is uniform in those."""

    def __init__(self, problem: Problem, best: Point) -> None:
        space = problem.space
        self.problem, self.free, self.dispersed = problem, len(best.x), list(problem.loss.dispersions(best.shape))
        # x is the logarithm of a value, down to a thousandth of its first guess. These are uniform in the value.
        self.flat = [k for k, a in enumerate(space.axes) if a.lower < 0 < a.upper or a.upper - a.lower < math.inf]
        far = np.maximum(abs(best.x), abs(space.guess)) + math.log(OPEN)
        self.lower = np.append(np.maximum(space.lower, -far), [1e-4] * len(self.dispersed))
        self.upper = np.append(np.minimum(space.upper, far), [_ROUGHEST] * len(self.dispersed))
        self.highest, self.summit = -math.inf, best.x

    def k(self, z: Array) -> Array:
        found = np.full((len(z), len(self.problem.data.columns)), math.inf)
        found[:, self.dispersed] = z[:, self.free :] ** -2
        return found

    def log_density(self, z: Array) -> Array:
        problem, found = self.problem, np.full(len(z), -math.inf)
        (inside,) = np.nonzero(((self.lower <= z) & (z <= self.upper)).all(axis=1))
        for piece in in_pieces(z[inside], len(problem.times) * len(problem.model.y0)):
            own = z[inside[piece]]
            found[inside[piece]] = problem.loss.log_density(problem.predict(own[:, : self.free]), self.k(own))
        found[np.isnan(found)] = -math.inf
        if found.max() > self.highest:
            self.highest, self.summit = found.max(), z[found.argmax(), : self.free]
        return found + np.logaddexp(z[:, self.flat], -z[:, self.flat]).sum(axis=1)

    def near(self, point: Point) -> _Student:
        """Laplace's approximation, no wider than the bounds."""
        problem, loss = self.problem, self.problem.loss
        widest = np.minimum(_WIDEST, (self.upper - self.lower)[: self.free] / 2)
        slopes = point.slopes / math.sqrt(max(problem.threshold(point.objective) / 3.84, 1e-200))
        # On a bound, the density falls away from it at the rate of its slope.
        pressed = abs(slopes @ point.residuals) * (np.linalg.norm(slopes) / np.linalg.norm(point.slopes) or 0)
        held = 1 / widest + np.nan_to_num(pressed) * problem.space.blocked(point.x, slopes @ point.residuals)
        spread = np.zeros((len(self.lower),) * 2)
        spread[: self.free, : self.free] = covariance(np.column_stack([slopes, np.diag(held)]))
        centre = point.x.tolist()
        for j, (c, k) in enumerate(loss.dispersions(point.shape).items(), self.free):
            own = point.mean[problem.columns == c]
            error = (np.square(own / (1 + own / k)).sum() / 2) ** -0.5  # of 1/k
            centre.append(min(math.sqrt(1 / k + error / 4), _ROUGHEST))
            spread[j, j] = min(error / centre[j] / 1.6, _ROUGHEST) ** 2
        return _Student(np.array(centre), spread)


class _Student:
    """A multivariate t distribution. SciPy's refuses the badly scaled matrices that a ridge gives."""

    def __init__(self, centre: Array, spread: Array) -> None:
        self.centre, self.sizes = centre, np.sqrt(np.maximum(spread.diagonal(), 1e-28))
        values, self.axes = np.linalg.eigh(spread / self.sizes / self.sizes[:, None])
        self.lengths = np.sqrt(np.maximum(values, 1e-14))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        normal = random.standard_normal((count, len(self.centre))) * self.lengths @ self.axes.T
        return self.centre + self.sizes * normal * np.sqrt(_TAILS / random.chisquare(_TAILS, (count, 1)))

    def log_density(self, z: Array) -> Array:
        distances = np.square((z - self.centre) / self.sizes @ self.axes / self.lengths).sum(axis=1)
        return -(_TAILS + len(self.centre)) / 2 * np.log1p(distances / _TAILS) - np.log(self.sizes * self.lengths).sum()


class _Population:
    def __init__(self, posterior: _Posterior, minima: Sequence[Point], size: int, seed: int) -> None:
        self.posterior, self.random = posterior, np.random.default_rng(seed)
        self.guesses = [posterior.near(point) for point in minima]
        drawn = [guess.draw(-(-size // len(minima)), self.random) for guess in self.guesses]
        self.z = self.random.permutation(np.concatenate(drawn))[:size]
        self.density, self.power, self.stride = posterior.log_density(self.z), 0.0, 1.7 / math.sqrt(self.z.shape[1])

    def guessed(self, z: Array) -> Array:
        return np.logaddexp.reduce([guess.log_density(z) for guess in self.guesses], axis=0)

    def advance(self, at_once: bool) -> None:
        """Raise the power as far as leaves half of the population effective, and resample."""
        (alive,) = np.nonzero(self.density > -math.inf)
        if len(alive) < 2 * self.z.shape[1] + 2:
            raise InputError(
                "no sample can be drawn: the model cannot be run at nearly all the values round the estimates. "
                "Give bounds within which it can, or hold fixed a value that sits on its bound."
            )
        ratios = self.density[alive] - self.guessed(self.z[alive])

        def spare(rise: float) -> float:
            return 1 / np.square(special.softmax(rise * ratios)).sum() - len(alive) / 2

        rise = 1 - self.power
        if not at_once and spare(rise) < 0:
            rise = math.exp(brentq(lambda x: spare(math.exp(x)), -700, math.log(rise), xtol=0.01))
        self.power = 1.0 if rise >= 1 - self.power else self.power + rise
        marks = (np.arange(len(self.z)) + self.random.random()) / len(self.z)
        places = np.minimum(special.softmax(rise * ratios).cumsum().searchsorted(marks), len(alive) - 1)
        chosen = self.random.permutation(alive[places])
        self.z, self.density = self.z[chosen], self.density[chosen]

    def mix(self, memory: float, most: int) -> bool:
        """Take steps until no coordinate has that correlation with where it began. Says whether that came about."""
        began, unmoved, leaps = self.z.copy(), np.ones(len(self.z), bool), 1.0
        for turn in range(most):
            if turn % 4 == 0 or leaps > 0.15:
                proposal = _Student(self.z.mean(axis=0), np.atleast_2d(np.cov(self.z.T)))
                new = proposal.draw(len(self.z), self.random)
                taken = self._try(new, proposal.log_density(self.z) - proposal.log_density(new))
                leaps = taken.mean()
            else:  # differential evolution (ter Braak, 2006), which follows a bent valley in short steps
                one, other = self.random.integers(len(self.z), size=(2, len(self.z)))
                lengths = self.stride * np.exp(self.random.normal(0, 0.7, (len(self.z), 1)))
                taken = self._try(self.z + lengths * (self.z[one] - self.z[other]), 0.0) & (one != other)
                self.stride *= math.exp(taken.mean() - 0.3)
            unmoved &= ~taken
            a, b = (z - z.mean(axis=0) for z in (began, self.z))
            kept = (a * b).sum(axis=0) / (np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0) + 1e-300)
            if max(kept.max(), 2 * unmoved.mean()) < memory:
                return True
        return False

    def _try(self, new: Array, correction: Array | float) -> NDArray[np.bool_]:
        density = self.posterior.log_density(new)
        gain = self.power * (density - self.density) + correction
        if self.power < 1:
            gain += (1 - self.power) * (self.guessed(new) - self.guessed(self.z))
        taken = -self.random.standard_exponential(len(new)) < gain
        self.z[taken], self.density[taken] = new[taken], density[taken]
        return taken


def draw_sample(problem: Problem, minima: Sequence[Point], size: int, seed: int, watchful: bool) -> Sample:
    """If `watchful`, a better fit than the first of the `minima` raises BetterFit."""
    best, posterior = minima[0], _Posterior(problem, minima[0])
    with problem.progress.stage("sample", "stages", None) as progress:
        population = _Population(posterior, _distinct(problem, minima), size, seed)
        while population.power < 1:
            progress.done += 1
            population.advance(at_once=progress.done == _MOST_STAGES)
            mixed = population.mix(0.15, _MOST_STEPS) if population.power == 1 else population.mix(0.5, 12)
    mean = problem.predict(posterior.summit[None])[0]
    objective, shape = problem.loss.objective(mean)
    better = best.objective - objective > 100 * problem.negligible(best.objective)
    if watchful and better and abs(posterior.summit - best.x).max() > 1e-4:
        raise BetterFit(best._replace(x=posterior.summit, shape=shape))
    points, doubts = population.z[:, : posterior.free], []
    # A value that the data hold from above falls off long before it is a thousand times its estimate.
    far = (abs(points) > np.maximum(abs(best.x), abs(problem.space.guess)) + math.log(1e3)).mean(axis=0) > 0.005
    if loose := [
        a.name for a, own in zip(problem.space.axes, far, strict=True) if own and a.upper - a.lower == math.inf
    ]:
        doubts.append(f"the data set no limit to {listing(loose)}, so the prior does. Give bounds, or hold it fixed.")
    if not mixed or progress.done >= _MOST_STAGES:
        doubts.append("its chains did not mix, so it may be too narrow. Give bounds, or free fewer values.")
    return Sample(points, posterior.k(population.z), doubts)


def _distinct(problem: Problem, minima: Sequence[Point]) -> list[Point]:
    kept: list[Point] = []
    for point in minima:
        if all(np.square((point.x - own.x) @ own.slopes).sum() > problem.threshold(own.objective) for own in kept):
            kept.append(point)
    return kept[:8]
