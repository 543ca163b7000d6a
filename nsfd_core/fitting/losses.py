"""The four losses and their mixtures, each as residuals whose sum of squares a least-squares method can minimise.

An `objective` is the sum of squares for the two normal losses, and -2 log likelihood for the two of counts.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.optimize import minimize_scalar

from nsfd_core.expr.numeric import Array

LEVEL = 0.95
TINY = 1e-290  # a mean of 0 is read as this, so that the search sees a very bad fit and not NaN


class Squares:
    """Normal errors with one variance. `y` holds every observation, and `columns` the column of each."""

    name = "squares"
    title = "sum of squares"
    residual_label = "data − fit"

    def __init__(self, y: Array, columns: NDArray[np.intp]) -> None:
        self.y, self.columns = y, columns

    def of(self, column: int) -> Squares:
        """The loss of one column."""
        return self

    def size(self, shape: Array | None) -> float:
        """By how much the residuals change, for each share by which all the means do."""
        return 1e3 * math.hypot(*self.residuals(1.001 * self.y, shape).tolist())

    def residuals(self, mean: Array, shape: Array | None = None) -> Array:
        """For one row of means or many. `shape` is what `objective` estimated, where the residuals depend on it."""
        return self.y - mean

    def objective(self, mean: Array) -> tuple[float, Array | None]:
        """The objective at the best shape for these means, and that shape."""
        residuals = self.residuals(mean)
        return float(residuals @ residuals), None

    def threshold(self, objective: float, free: int) -> float:
        """How far above its minimum the objective is at the end of an interval; exact for a linear model."""
        return objective * _critical(len(self.y) - free) / (len(self.y) - free)

    def value(self, objective: float) -> float:
        """What is reported as the loss."""
        return objective

    def sigma(self, objective: float, free: int) -> float | None:
        return math.sqrt(objective / (len(self.y) - free))

    def dispersions(self, shape: Array | None) -> dict[int, float]:
        """The k of each column that has one."""
        return {}

    def log_density(self, means: Array, k: Array) -> Array:
        """The log likelihood of each row of means, up to a constant. A row of `k` has an entry for each column.

        The standard deviation is integrated out, under a prior that is uniform in its logarithm.
        """
        return -len(self.y) / 2 * np.log(np.square(self.residuals(means)).sum(axis=1) + TINY)

    def scatter(self, column: int, means: Array, k: Array, random: np.random.Generator) -> Array:
        """For each row of means, a draw of what `observe` needs to know of that column's errors."""
        return np.sqrt(np.square(self.residuals(means)).sum(axis=1) / random.chisquare(len(self.y), len(means)))

    def observe(self, curves: Array, scatter: Array, random: np.random.Generator) -> Array:
        """New observations of the curves."""
        return random.normal(curves, scatter)


class LogNormal(Squares):
    """Normal errors in the logarithm: the model gives the median."""

    name = "lognormal"
    title = "negative log-likelihood"
    residual_label = "log(data / fit)"

    def residuals(self, mean: Array, shape: Array | None = None) -> Array:
        return np.log(self.y) - np.log(np.maximum(mean, TINY))

    def value(self, objective: float) -> float:
        n = len(self.y)
        spread = math.log(2 * math.pi * objective / n) if objective else -math.inf
        return n / 2 * (spread + 1) + float(np.log(self.y).sum())

    def observe(self, curves: Array, scatter: Array, random: np.random.Generator) -> Array:
        return curves * np.exp(random.normal(0 * curves, scatter))


class Poisson(Squares):
    name = "poisson"
    title = "negative log-likelihood"
    residual_label = "deviance residual"

    def residuals(self, mean: Array, shape: Array | None = None) -> Array:
        deviance = self._half_deviance(np.maximum(mean, TINY), shape)
        return np.copysign(np.sqrt(2 * deviance), self.y - mean)

    def _half_deviance(self, mean: Array, shape: Any) -> Array:
        return _divergence(self.y, mean)

    def objective(self, mean: Array) -> tuple[float, Array | None]:
        saturated = special.gammaln(self.y + 1) + self.y - special.xlogy(self.y, self.y)
        return super().objective(mean)[0] + 2 * float(saturated.sum()), None

    def threshold(self, objective: float, free: int) -> float:
        return _critical(math.inf)

    def value(self, objective: float) -> float:
        return objective / 2

    def sigma(self, objective: float, free: int) -> float | None:
        return None

    def log_density(self, means: Array, k: Array) -> Array:
        means = np.maximum(means, TINY)
        return (np.log(means) * self.y - means).sum(axis=1)

    def scatter(self, column: int, means: Array, k: Array, random: np.random.Generator) -> Array:
        return k[:, column]

    def observe(self, curves: Array, scatter: Array, random: np.random.Generator) -> Array:
        small = curves < 1e15  # NumPy draws no larger counts, and their scatter would not show
        return np.where(small, random.poisson(np.where(small, np.maximum(curves, 0), 0)), curves)


class NegativeBinomial(Poisson):
    """The variance is mean + mean²/k. The shape holds the k of each column."""

    name = "negbin"
    _FIRST_K = 5.0

    def threshold(self, objective: float, free: int) -> float:
        """With the scatter estimated, chi-squared gives too narrow intervals. This is the normal case's exact level."""
        return _with_scatter(len(self.y), free)

    def dispersions(self, shape: Array | None) -> dict[int, float]:
        return {} if shape is None else dict(enumerate(shape.tolist()))

    def log_density(self, means: Array, k: Array) -> Array:
        means, k, y = np.maximum(means, TINY), k[:, self.columns], self.y
        ways = special.gammaln(y + k) - special.gammaln(k)
        return (ways - (k + y) * np.log1p(means / k) + y * (np.log(means) - np.log(k))).sum(axis=1)

    def observe(self, curves: Array, scatter: Array, random: np.random.Generator) -> Array:
        return super().observe(curves * random.gamma(scatter, 1 / scatter, curves.shape), scatter, random)

    def _half_deviance(self, mean: Array, shape: Any) -> Array:
        k = self._FIRST_K if shape is None else shape[self.columns]
        share = (self.y + k) / (mean + k)
        return _divergence(self.y, mean * share) + _divergence(k, k * share)  # two terms that cannot cancel

    def objective(self, mean: Array) -> tuple[float, Array | None]:
        mean = np.maximum(mean, TINY)
        best = [self._best_k(self.y[own], mean[own]) for own in (self.columns == c for c in np.unique(self.columns))]
        return sum(value for value, _ in best), np.array([k for _, k in best])

    @staticmethod
    def _best_k(y: Array, mean: Array) -> tuple[float, float]:
        def objective(log_k: float) -> float:
            k = math.exp(log_k)
            ways = special.betaln(k, y + 1) + np.log(y + k)
            return 2 * float((ways + k * np.log1p(mean / k) + y * (np.log(k + mean) - np.log(mean))).sum())

        most = 1e3 * (1 + y.max())  # as good as Poisson
        found = minimize_scalar(objective, bounds=(math.log(1e-3), math.log(most)), options={"xatol": 1e-4})
        return float(found.fun), math.exp(found.x)


class Mixed(Squares):
    """A loss for each column. The shape holds each column's k, or its standard deviation: no two share one."""

    name = "a loss for each column"
    title = "negative log-likelihood"

    def __init__(self, names: Sequence[str], y: Array, columns: NDArray[np.intp]) -> None:
        super().__init__(y, columns)
        self.places = [columns == c for c in range(len(names))]
        self.parts = [LOSSES[name](y[own], 0 * columns[own]) for name, own in zip(names, self.places, strict=True)]

    def of(self, column: int) -> Squares:
        return self.parts[column]

    def residuals(self, mean: Array, shape: Array | None = None) -> Array:
        found = []
        for c, (part, own) in enumerate(zip(self.parts, self.places, strict=True)):
            rows = part.residuals(mean[..., own], None if shape is None else shape[c : c + 1])
            if not isinstance(part, Poisson):
                rows = rows / (0.1 * _usual(part) if shape is None else shape[c])
            found.append(rows)
        return np.concatenate(found, axis=-1)

    def objective(self, mean: Array) -> tuple[float, Array | None]:
        total, shape = 0.0, []
        for part, own in zip(self.parts, self.places, strict=True):
            value, k = part.objective(mean[own])
            if isinstance(part, Poisson):
                shape.append(math.inf if k is None else k[0])
            else:  # a column that is fitted exactly would outweigh all others without limit
                shape.append(max(math.sqrt(value / len(part.y)), 1e-7 * _usual(part)))
                value = value / shape[-1] ** 2 + len(part.y) * math.log(2 * math.pi * shape[-1] ** 2)
                value += 2 * float(np.log(part.y).sum()) if isinstance(part, LogNormal) else 0
            total += value
        return total, np.array(shape)

    def threshold(self, objective: float, free: int) -> float:
        return _with_scatter(len(self.y), free)

    def value(self, objective: float) -> float:
        return objective / 2

    def sigma(self, objective: float, free: int) -> float | None:
        return None

    def sigmas(self, shape: Array, free: int) -> dict[int, float]:
        unbiased = math.sqrt(len(self.y) / (len(self.y) - free))
        return {c: unbiased * float(shape[c]) for c, part in enumerate(self.parts) if not isinstance(part, Poisson)}

    def dispersions(self, shape: Any) -> dict[int, float]:
        return {c: float(shape[c]) for c, part in enumerate(self.parts) if isinstance(part, NegativeBinomial)}

    def log_density(self, means: Array, k: Array) -> Array:
        return np.sum([p.log_density(means[:, self.places[c]], k[:, [c]]) for c, p in enumerate(self.parts)], axis=0)

    def scatter(self, column: int, means: Array, k: Array, random: np.random.Generator) -> Array:
        return self.parts[column].scatter(0, means[:, self.places[column]], k[:, [column]], random)


def make_loss(names: Sequence[str], y: Array, columns: NDArray[np.intp]) -> Squares:
    """From one name for all the columns, or one for each."""
    if len(names) == 1 or set(names) in ({"poisson"}, {"negbin"}):
        return LOSSES[names[0]](y, columns)
    return Mixed(names, y, columns)


def _usual(loss: Squares) -> float:
    """The size of one observation, in the units of the residuals."""
    return loss.size(None) / math.sqrt(len(loss.y)) or 1.0


def _with_scatter(count: int, free: int) -> float:
    return count * math.log1p(_critical(count - free) / (count - free))


@functools.cache
def _critical(degrees: float) -> float:
    return float(special.stdtrit(degrees, (1 + LEVEL) / 2)) ** 2


def _divergence(y: Any, mean: Array) -> Array:
    """y log(y/mean) - y + mean, in a form that keeps its digits where the two are close."""
    ratio = mean / y
    return np.where(y > 0, y * np.abs(ratio - 1 - np.log(ratio)), mean)


LOSSES = {loss.name: loss for loss in (Squares, LogNormal, Poisson, NegativeBinomial)}
