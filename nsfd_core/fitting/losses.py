"""The four losses, each as residuals whose sum of squares a least-squares method can minimise.

An `objective` is the sum of squares for the two normal losses, and -2 log likelihood for the two of counts.
"""

from __future__ import annotations

import functools
import math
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


class NegativeBinomial(Poisson):
    """The variance is mean + mean²/k. The shape holds the k of each column."""

    name = "negbin"
    _FIRST_K = 5.0

    def threshold(self, objective: float, free: int) -> float:
        """With the scatter estimated, chi-squared gives too narrow intervals. This is the normal case's exact level."""
        degrees = len(self.y) - free
        return len(self.y) * math.log1p(_critical(degrees) / degrees)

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


@functools.cache
def _critical(degrees: float) -> float:
    return float(special.stdtrit(degrees, (1 + LEVEL) / 2)) ** 2


def _divergence(y: Any, mean: Array) -> Array:
    """y log(y/mean) - y + mean, in a form that keeps its digits where the two are close."""
    ratio = mean / y
    return np.where(y > 0, y * np.abs(ratio - 1 - np.log(ratio)), mean)


LOSSES = {loss.name: loss for loss in (Squares, LogNormal, Poisson, NegativeBinomial)}
