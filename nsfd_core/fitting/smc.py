"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), for any density.

A population is drawn from a guess, and is brought to the target through the densities guess^(1 - power) * target^power.
At each it is weighted, resampled and moved by Metropolis steps. A step is one batch of runs for the whole population.
Where the guess is good, a few steps give draws that are as good as independent; an ensemble sampler would need some
thirty runs for each, after its burn-in.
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

Density = Callable[[Array], Array]  # its logarithm at each row, up to a constant


class Effort(NamedTuple):
    """The most Metropolis steps at each stage and after the last, and the rank correlation at which they may stop."""

    on_the_way: int = 12
    at_the_end: int = 150
    memory: float = 0.15


class Student:
    """A multivariate t distribution. SciPy's refuses the badly scaled matrices that a ridge gives."""

    def __init__(self, centre: Array, spread: Array) -> None:
        self.centre, self.sizes = centre, np.sqrt(np.maximum(spread.diagonal(), 1e-28))
        values, self.axes = np.linalg.eigh(spread / self.sizes / self.sizes[:, None])
        self.lengths = np.sqrt(np.maximum(values, 1e-14))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        normal = random.standard_normal((count, len(self.centre))) * self.lengths @ self.axes.T
        return self.centre + self.sizes * normal * np.sqrt(_TAILS / random.chisquare(_TAILS, (count, 1)))

    def log_density(self, z: Array) -> Array:
        """Up to a constant that depends on the dimension alone."""
        distances = np.square((z - self.centre) / self.sizes @ self.axes / self.lengths).sum(axis=1)
        return -(_TAILS + len(self.centre)) / 2 * np.log1p(distances / _TAILS) - np.log(self.sizes * self.lengths).sum()


class Mixture(NamedTuple):
    parts: Sequence[Student]
    weights: Array

    def draw(self, count: int, random: np.random.Generator) -> Array:
        counts = random.multinomial(count, self.weights).tolist()
        drawn = [part.draw(own, random) for part, own in zip(self.parts, counts, strict=True)]
        return random.permutation(np.concatenate(drawn))

    def each(self, z: Array) -> Array:
        """Parts × rows: the logarithm of each one's density."""
        return np.array([part.log_density(z) for part in self.parts])

    def log_density(self, z: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(self.each(z) + np.log(self.weights)[:, None], axis=0))

    def fitted(self, z: Array) -> Mixture:
        """With a part of the draws' own mean and covariance, and the weights that suit them, by the EM algorithm."""
        parts = [Student(z.mean(axis=0), np.atleast_2d(np.cov(z.T))), *self.parts]
        weights = np.append(0.5, self.weights / 2)
        densities = special.softmax(Mixture(parts, weights).each(z[:500]), axis=0)
        for _ in range(15):
            weights = weights * (densities / weights.dot(densities)).mean(axis=1)
        (kept,) = np.nonzero(weights > 1e-3)
        return Mixture([parts[k] for k in kept], weights[kept] / weights[kept].sum())


def covering(parts: Sequence[Student], heights: Array) -> dict[int, float]:
    """Choose and weight the local approximations that make a proposal. `heights` is the log density at each centre.

    From the highest down, each is used unless the others already explain its height. Its weight is mostly its mass
    by Laplace's formula. The rest is shared equally, in case that formula misleads.
    """
    centres, masses = np.array([part.centre for part in parts]), dict[int, float]()
    explained = np.full(len(parts), -math.inf)
    for k in np.argsort(-heights, kind="stable").tolist():
        if not masses or heights[k] > explained[k] + 0.7:
            own = parts[k].log_density(centres)
            masses[k] = np.nan_to_num(heights[k] - own[k], neginf=-1e300)
            explained = np.logaddexp(explained, masses[k] + own)
    return dict(zip(masses, 0.8 * special.softmax(list(masses.values())) + 0.2 / len(masses), strict=True))


class _Population:
    def __init__(self, target: Density, guess: Mixture, size: int, random: np.random.Generator) -> None:
        self.target, self.guess, self.random, self.z = target, guess, random, guess.draw(size, random)
        self.density, self.power, self.stride = target(self.z), 0.0, 1.7 / math.sqrt(self.z.shape[1])

    def advance(self, at_once: bool) -> None:
        """Raise the power as far as leaves half of the population effective, and resample."""
        (alive,) = np.nonzero(self.density > -math.inf)
        if len(alive) < 2 * self.z.shape[1] + 2:
            raise InputError(
                "no sample can be drawn: the model cannot be run at nearly all the values round the estimates. "
                "Give bounds within which it can, or hold fixed a value that sits on its bound."
            )
        ratios = self.density[alive] - self.guess.log_density(self.z[alive])
        # Draws that the target all but rules out are lost at any power worth taking, and are not counted.
        wanted = max(float((ratios > ratios.max() - 50).sum()), len(alive) / 2) / 2

        def spare(rise: float) -> float:
            return float(1 / np.square(special.softmax(rise * ratios)).sum() - wanted)

        rise = 1 - self.power
        if not at_once and spare(rise) < 0:
            rise = math.exp(brentq(lambda x: spare(math.exp(x)), -700, math.log(rise), xtol=0.01))
        self.power = 1.0 if rise >= 1 - self.power else self.power + rise
        marks = (np.arange(len(self.z)) + self.random.random()) / len(self.z)
        places = np.minimum(special.softmax(rise * ratios).cumsum().searchsorted(marks), len(alive) - 1)
        chosen = self.random.permutation(alive[places])
        self.z, self.density = self.z[chosen], self.density[chosen]

    def mix(self, memory: float, most: int) -> bool:
        """Take steps until no coordinate has that rank correlation with where it began. Says whether it got there."""
        began, unmoved, leaps = _ranks(self.z), np.ones(len(self.z), bool), 1.0
        for turn in range(most):
            if turn % 4 == 0 or leaps > 0.15:
                proposal = self.guess.fitted(self.z)
                new = proposal.draw(len(self.z), self.random)
                taken = self._try(new, proposal.log_density(self.z) - proposal.log_density(new))
                leaps = taken.mean()
            else:  # differential evolution (ter Braak, 2006), which follows a bent valley in short steps
                one, other = self.random.integers(len(self.z), size=(2, len(self.z)))
                lengths = self.stride * np.exp(self.random.normal(0, 0.7, (len(self.z), 1)))
                taken = self._try(self.z + lengths * (self.z[one] - self.z[other]), 0.0) & (one != other)
                self.stride *= math.exp(taken.mean() - 0.3)
            unmoved &= ~taken
            kept = (began * _ranks(self.z)).sum(axis=0) / np.square(began).sum(axis=0)
            if max(kept.max(), 2 * unmoved.mean()) < memory:
                return True
        return False

    def _try(self, new: Array, correction: Array | float) -> NDArray[np.bool_]:
        density = self.target(new)
        gain = self.power * (density - self.density) + correction
        if self.power < 1:
            gain += (1 - self.power) * (self.guess.log_density(new) - self.guess.log_density(self.z))
        taken = -self.random.standard_exponential(len(new)) < gain
        self.z[taken], self.density[taken] = new[taken], density[taken]
        return taken


def _ranks(z: Array) -> Array:
    """Of each column, about their mean. A few draws far out in a tail would decide a plain correlation."""
    return z.argsort(axis=0).argsort(axis=0).astype(float) - (len(z) - 1) / 2


def draw(
    target: Density, guess: Mixture, names: Sequence[str], size: int, seed: int, effort: Effort, progress: Progress
) -> tuple[Array, list[str]]:
    """The draws of two independent runs, shuffled together, and any doubts of them. `names` are the coordinates'."""
    runs, mixed = list[Array](), True
    for run in range(2):
        population, stages = _Population(target, guess, -(-size // 2), np.random.default_rng([seed, 2 + run])), 0
        while population.power < 1:
            progress.done, stages = progress.done + 1, stages + 1
            population.advance(at_once=stages == _MOST_STAGES)
            if population.power < 1:
                population.mix(0.5, effort.on_the_way)
        mixed &= population.mix(effort.memory, effort.at_the_end) and stages < _MOST_STAGES
        runs.append(population.z)
    doubts = []
    if apart := [name for name, *own in zip(names, *(z.T for z in runs), strict=True) if _differ(*own)]:
        doubts.append(f"two independent runs disagree on {listing(apart, 6)}. Give bounds or priors, or free fewer.")
    if not mixed:
        doubts.append("its chains did not mix, so it may be too narrow. Give bounds or priors, or free fewer values.")
    return population.random.permutation(np.concatenate(runs))[:size], doubts


def _differ(one: Array, other: Array) -> bool:
    """By Kolmogorov and Smirnov's distance, at twice its 5% point for independent draws, and never for a trifle."""
    both = np.concatenate([one, other])
    distance = abs(np.sort(one).searchsorted(both, "right") - np.sort(other).searchsorted(both, "right")).max()
    return bool(distance / len(one) > max(2 * 1.36 * math.sqrt(2 / len(one)), 0.08))
