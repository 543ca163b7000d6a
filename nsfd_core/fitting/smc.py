"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), for any density.

A population of particles is drawn from a first approximation, the `guess`. It is carried to the target through the
densities guess^(1 - power) * target^power, as the power rises from 0 to 1. At each stage it is weighted, resampled and
moved by Metropolis steps. Each step is one batch of model runs for the whole population.

If the guess is good, a few steps give nearly independent draws. An ensemble MCMC sampler would need some thirty runs
for each draw, after its burn-in.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.optimize import brentq

from nsfd_core.errors import InputError, listing
from nsfd_core.expr.numeric import Array
from nsfd_core.progress import Progress

_TAILS = 10  # the degrees of freedom of the proposals
_MOST_STAGES = 40

Density = Callable[[Array], Array]  # gives the log density, up to a constant, at each row of points


class Effort(NamedTuple):
    """The most Metropolis steps at each intermediate stage and after the last stage.

    The final steps stop early once each coordinate's rank correlation with its starting value is below `correlation`.
    """

    on_the_way: int = 12
    at_the_end: int = 150
    correlation: float = 0.15


class MultivariateT:
    """A multivariate t distribution. SciPy's refuses the badly scaled matrices that confounded values give."""

    def __init__(self, centre: Array, spread: Array) -> None:
        self.centre, self.sizes = centre, np.sqrt(np.maximum(spread.diagonal(), 1e-28))
        values, self.axes = np.linalg.eigh(spread / self.sizes / self.sizes[:, None])
        self.lengths = np.sqrt(np.maximum(values, 1e-14))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        normal = random.standard_normal((count, len(self.centre))) * self.lengths @ self.axes.T
        return self.centre + self.sizes * normal * np.sqrt(_TAILS / random.chisquare(_TAILS, (count, 1)))

    def log_density(self, z: Array) -> Array:
        """The log density at each row, up to a constant that depends only on the dimension."""
        distances = np.square((z - self.centre) / self.sizes @ self.axes / self.lengths).sum(axis=1)
        return -(_TAILS + len(self.centre)) / 2 * np.log1p(distances / _TAILS) - np.log(self.sizes * self.lengths).sum()


class Mixture(NamedTuple):
    """A weighted mixture of multivariate t distributions."""

    parts: Sequence[MultivariateT]
    weights: Array

    def draw(self, count: int, random: np.random.Generator) -> Array:
        counts = random.multinomial(count, self.weights).tolist()
        drawn = [part.draw(n, random) for part, n in zip(self.parts, counts, strict=True)]
        return random.permutation(np.concatenate(drawn))

    def each(self, z: Array) -> Array:
        """The log density of each component at each row of `z`, as an array of components × rows."""
        return np.array([part.log_density(z) for part in self.parts])

    def log_density(self, z: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(self.each(z) + np.log(self.weights)[:, None], axis=0))

    def fitted(self, z: Array) -> Mixture:
        """The mixture with one more component, at the mean and covariance of `z`, and weights fitted to `z` by EM."""
        parts = [MultivariateT(z.mean(axis=0), np.atleast_2d(np.cov(z.T))), *self.parts]
        weights = np.append(0.5, self.weights / 2)
        densities = special.softmax(Mixture(parts, weights).each(z[:500]), axis=0)
        for _ in range(15):
            weights = weights * (densities / weights.dot(densities)).mean(axis=1)
        (kept,) = np.nonzero(weights > 1e-3)
        return Mixture([parts[k] for k in kept], weights[kept] / weights[kept].sum())


def covering(parts: Sequence[MultivariateT], heights: Array) -> dict[int, float]:
    """Choose components for a mixture, and give their weights by index. `heights` is the log target at each centre.

    From the highest down, each is used unless those already chosen account for the target's density at its centre. 80%
    of the weight is divided by Laplace's estimate of each component's mass. The rest is divided equally, in case that
    estimate misleads.
    """
    centres, masses = np.array([part.centre for part in parts]), dict[int, float]()
    explained = np.full(len(parts), -math.inf)
    for k in np.argsort(-heights, kind="stable").tolist():
        if not masses or heights[k] > explained[k] + 0.7:
            densities = parts[k].log_density(centres)
            masses[k] = np.nan_to_num(heights[k] - densities[k], neginf=-1e300)
            explained = np.logaddexp(explained, masses[k] + densities)
    return dict(zip(masses, 0.8 * special.softmax(list(masses.values())) + 0.2 / len(masses), strict=True))


class _Particles:
    """The particles `z` of one run, with the log target `density` at each, and the current tempering `power`."""

    def __init__(self, target: Density, guess: Mixture, size: int, random: np.random.Generator) -> None:
        self.target, self.guess, self.random, self.z = target, guess, random, guess.draw(size, random)
        self.density, self.power, self.step_scale = target(self.z), 0.0, 1.7 / math.sqrt(self.z.shape[1])

    def advance(self, at_once: bool) -> None:
        """Raise the power until the effective sample size is halved, or to 1 if `at_once`; then resample."""
        (alive,) = np.nonzero(self.density > -math.inf)
        if len(alive) < 2 * self.z.shape[1] + 2:
            raise InputError(
                "no sample can be drawn: the model fails to run at nearly all the values near the estimates. "
                "Give bounds within which it runs, or hold fixed a value that sits on its bound."
            )
        ratios = self.density[alive] - self.guess.log_density(self.z[alive])
        # Particles of negligible density are lost at any useful power, so they do not count toward the size.
        wanted = max(float((ratios > ratios.max() - 50).sum()), len(alive) / 2) / 2

        def excess_sample_size(rise: float) -> float:
            return float(1 / np.square(special.softmax(rise * ratios)).sum() - wanted)

        rise = 1 - self.power
        if not at_once and excess_sample_size(rise) < 0:
            rise = math.exp(brentq(lambda x: excess_sample_size(math.exp(x)), -700, math.log(rise), xtol=0.01))
        self.power = 1.0 if rise >= 1 - self.power else self.power + rise
        marks = (np.arange(len(self.z)) + self.random.random()) / len(self.z)
        places = np.minimum(special.softmax(rise * ratios).cumsum().searchsorted(marks), len(alive) - 1)
        chosen = self.random.permutation(alive[places])
        self.z, self.density = self.z[chosen], self.density[chosen]

    def mix(self, correlation: float, most: int) -> bool:
        """Move the particles until each coordinate's rank correlation with its start is below `correlation`.

        Returns whether that took at most `most` steps. The steps are independence proposals from a fitted mixture, and
        mostly differential evolution while those are seldom accepted.
        """
        began, unmoved, acceptance = _ranks(self.z), np.ones(len(self.z), bool), 1.0
        for turn in range(most):
            if turn % 4 == 0 or acceptance > 0.15:
                proposal = self.guess.fitted(self.z)
                new = proposal.draw(len(self.z), self.random)
                taken = self._try(new, proposal.log_density(self.z) - proposal.log_density(new))
                acceptance = taken.mean()
            else:  # differential evolution (ter Braak, 2006), which follows a bent valley in short steps
                one, other = self.random.integers(len(self.z), size=(2, len(self.z)))
                lengths = self.step_scale * np.exp(self.random.normal(0, 0.7, (len(self.z), 1)))
                taken = self._try(self.z + lengths * (self.z[one] - self.z[other]), 0.0) & (one != other)
                self.step_scale *= math.exp(taken.mean() - 0.3)
            unmoved &= ~taken
            correlations = (began * _ranks(self.z)).sum(axis=0) / np.square(began).sum(axis=0)
            if max(correlations.max(), 2 * unmoved.mean()) < correlation:
                return True
        return False

    def _try(self, new: Array, correction: Array | float) -> NDArray[np.bool_]:
        """One Metropolis-Hastings step, with the log proposal ratio `correction`. Returns which moves were accepted."""
        density = self.target(new)
        gain = self.power * (density - self.density) + correction
        if self.power < 1:
            gain += (1 - self.power) * (self.guess.log_density(new) - self.guess.log_density(self.z))
        taken = -self.random.standard_exponential(len(new)) < gain
        self.z[taken], self.density[taken] = new[taken], density[taken]
        return taken


def _ranks(z: Array) -> Array:
    """The centred ranks in each column. A plain correlation would be dominated by a few draws far out in a tail."""
    return z.argsort(axis=0).argsort(axis=0).astype(float) - (len(z) - 1) / 2


def draw(
    target: Density, guess: Mixture, names: Sequence[str], size: int, seed: int, effort: Effort, progress: Progress
) -> tuple[Array, list[str]]:
    """Draw `size` points in two independent runs, and return them shuffled together, with any warnings.

    `names` are the names of the coordinates, for the warning that the two runs disagree.
    """
    runs, mixed = list[Array](), True
    for run in range(2):
        population, stages = _Particles(target, guess, -(-size // 2), np.random.default_rng([seed, 2 + run])), 0
        while population.power < 1:
            progress.done, stages = progress.done + 1, stages + 1
            population.advance(at_once=stages == _MOST_STAGES)
            if population.power < 1:
                population.mix(0.5, effort.on_the_way)
        mixed &= population.mix(effort.correlation, effort.at_the_end) and stages < _MOST_STAGES
        runs.append(population.z)
    warnings, remedy = [], "Give bounds or priors, or free fewer values."
    if disputed := [name for name, *columns in zip(names, *(z.T for z in runs), strict=True) if _differ(*columns)]:
        warnings.append(f"two independent runs of the sampler disagree on {listing(disputed, 6)}. {remedy}")
    if not mixed:
        warnings.append(f"the sampler's chains did not mix, so the sample may be too narrow. {remedy}")
    return population.random.permutation(np.concatenate(runs))[:size], warnings


def _differ(one: Array, other: Array) -> bool:
    """Whether the Kolmogorov-Smirnov distance of two samples exceeds both 0.08 and twice its 5% critical value."""
    both = np.concatenate([one, other])
    distance = abs(np.sort(one).searchsorted(both, "right") - np.sort(other).searchsorted(both, "right")).max()
    return bool(distance / len(one) > max(2 * 1.36 * math.sqrt(2 / len(one)), 0.08))
