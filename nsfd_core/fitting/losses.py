"""The four losses (error models), each written as residuals so that a least-squares method can minimise it.

An `objective` is the sum of squared residuals for the two normal losses, and -2 log likelihood for the others.

A column's *scatter* is its standard deviation, or its negative binomial dispersion k. A `shape` is an array with the
scatter of each column. The methods that take a single `scatter` serve the one-column parts of a `Mixed` loss.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.optimize import minimize_scalar

from nsfd_core.expr.numeric import Array
from nsfd_core.lazy import lazy

LEVEL = 0.95
TINY = 1e-290  # replaces a mean of 0, so that the search sees a very bad fit and not NaN
_FINEST = 1e-7  # a scatter below this fraction of the observations is only the solver's error

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


class Squares:
    """Normal errors with one variance, and the base class of the other losses.

    `y` holds every observation, and `columns` the index of each observation's column. `overlap` is the number of
    trailing windows in which each case is counted: that many rows carry the information of one independent row.
    """

    name = "squares"
    title = "sum of squares"
    residual_label = "data − fit"
    counts = False
    overlap = 1.0

    def __init__(self, y: Array, columns: Indices) -> None:
        self.y, self.columns = y, columns

    def of(self, column: int) -> Squares:
        """The loss of one column."""
        return self

    @property
    def measured(self) -> int:
        """The number of observations that are not censored. An upper limit says little about the scatter."""
        return len(self.y)

    @property
    def count(self) -> float:
        """How many independent observations there are."""
        return self.measured / self.overlap

    def size(self, shape: Array | None) -> float:
        """The norm of the change in the residuals per unit relative change in all the means."""
        return 1e3 * math.hypot(*self.residuals(1.001 * self.y, shape).tolist())

    def residuals(self, mean: Array, shape: Array | None = None) -> Array:
        """The residuals for one row of means or for many. `shape` is the scatter that `objective` estimated."""
        return self.y - mean

    def objective(self, mean: Array) -> tuple[float, Array | None]:
        """The objective at the best scatter for these means; and that shape, if the residuals need it."""
        residuals = self.residuals(mean)
        return float(residuals @ residuals), None

    def threshold(self, objective: float, free: float) -> float:
        """The rise of the objective at the end of a 95% interval, with `free` fitted values.

        This is the F test's threshold, which is exact for a linear model.
        """
        degrees = max(self.count - free, 1)
        return max(objective, self._least) * _critical(degrees) / degrees

    def value(self, objective: float) -> float:
        """The loss as it is reported to the user."""
        return objective

    def sigma(self, objective: float, free: float) -> float | None:
        """The estimated standard deviation, if the loss has a single one."""
        return math.sqrt(objective / (self.measured - free))

    def dispersions(self, shape: Array | None) -> dict[int, float]:
        """The dispersion k by column index, for the negative binomial columns."""
        return {}

    def sampled(self) -> list[int]:
        """The columns whose scatter must be sampled, because `log_density` cannot integrate it out."""
        return []

    def log_density(self, means: Array, k: Array) -> Array:
        """The log likelihood of each row of means, up to a constant. A row of `k` has an entry for each column.

        The standard deviation is integrated out, under a prior that is uniform in its logarithm.
        """
        return -len(self.y) / 2 * np.log(np.square(self.residuals(means)).sum(axis=1) + self._least)

    def scatter(self, column: int, means: Array, random: np.random.Generator) -> Array:
        """For each row of means, a draw of the standard deviation that was integrated out."""
        squares = np.square(self.residuals(means)).sum(axis=1) / self.overlap
        return np.sqrt(squares / random.chisquare(self.count, len(means)))

    def observe(self, curves: Array, scatter: Array, random: np.random.Generator) -> Array:
        """Simulate new observations about the `curves`."""
        return random.normal(curves, scatter)

    def standardised(self, mean: Array, scatter: Array | None) -> Array:
        """Residuals whose sum of squares is -2 log likelihood, up to a term in the scatter alone."""
        return self.residuals(mean) / (0.1 * self.usual if scatter is None else scatter)

    def log_terms(self, mean: Array, scatter: Any) -> Array:
        """The log likelihood of each observation."""
        return -np.square(self.standardised(mean, scatter)) / 2 - np.log(math.sqrt(2 * math.pi) * scatter)

    def log_below(self, mean: Array, scatter: Any) -> Array:
        """For each observation, the log probability of a value below it."""
        return np.asarray(special.log_ndtr(self.standardised(mean, scatter)))

    def best_scatter(self, mean: Array) -> tuple[float, float]:
        """The lowest -2 log likelihood over the scatter, and that scatter.

        The scatter has a floor, because a column that is fitted exactly would otherwise outweigh all the others.
        """
        sigma = max(math.sqrt(self.objective(mean)[0] / len(self.y)), _FINEST * self.usual)
        return -2 * float(self.log_terms(mean, sigma).sum()), sigma

    @lazy
    def plain_size(self) -> float:
        return self.size(None)

    @lazy
    def usual(self) -> float:
        """The typical size of an observation, in the units of the residuals."""
        return self.plain_size / math.sqrt(len(self.y)) or 1.0

    @lazy
    def _least(self) -> float:
        """The sum of squares below which one fit cannot be called better than another."""
        return len(self.y) * (_FINEST * self.usual) ** 2

    def scatter_at(self, noise: Any) -> Any:
        """The scatter for a given `noise`: roughly the coefficient of variation, beyond Poisson's for counts."""
        return noise * self.usual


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

    def log_terms(self, mean: Array, scatter: Any) -> Array:
        return super().log_terms(mean, scatter) - np.log(self.y)


class _Likelihood(Squares):
    """The base of the losses whose objective is -2 log likelihood."""

    title = "negative log-likelihood"

    def threshold(self, objective: float, free: float) -> float:
        """The chi-squared threshold for Poisson counts.

        Where a scatter is estimated too, that would give too narrow intervals, so the threshold that is exact for
        normal errors of unknown variance is used.
        """
        if self.name == Poisson.name:
            return self.overlap * _critical(math.inf)
        degrees = max(self.count - free, 1)
        return self.measured * math.log1p(_critical(degrees) / degrees)

    def value(self, objective: float) -> float:
        return objective / 2

    def sigma(self, objective: float, free: float) -> float | None:
        return None


class Poisson(_Likelihood):
    """Poisson counts. The residuals are deviance residuals."""

    name = "poisson"
    residual_label = "deviance residual"
    counts = True

    def residuals(self, mean: Array, shape: Array | None = None) -> Array:
        deviance = self._half_deviance(np.maximum(mean, TINY), shape)
        return np.copysign(np.sqrt(2 * deviance), self.y - mean)

    def _half_deviance(self, mean: Array, shape: Any) -> Array:
        return _divergence(self.y, mean)

    def objective(self, mean: Array) -> tuple[float, Array | None]:
        saturated = special.gammaln(self.y + 1) + self.y - special.xlogy(self.y, self.y)
        return super().objective(mean)[0] + 2 * float(saturated.sum()), None

    def log_density(self, means: Array, k: Array) -> Array:
        means = np.maximum(means, TINY)
        return (np.log(means) * self.y - means).sum(axis=1)

    def observe(self, curves: Array, scatter: Array, random: np.random.Generator) -> Array:
        small = curves < 1e15  # NumPy cannot draw larger counts, whose noise is negligible anyway
        return np.where(small, random.poisson(np.where(small, np.maximum(curves, 0), 0)), curves)

    def standardised(self, mean: Array, scatter: Array | None) -> Array:
        return self.residuals(mean, scatter)

    def log_terms(self, mean: Array, scatter: Any) -> Array:
        return self._log_mass(self.y, np.maximum(mean, TINY), scatter)

    def log_below(self, mean: Array, scatter: Any) -> Array:
        most, mean = np.ceil(self.y) - 1, np.maximum(mean, TINY)
        under, over = self._tails(most, mean, scatter)
        # Far in the lower tail the probability underflows, and is then nearly the mass of the largest count.
        return np.where(over < 0.5, np.log1p(-over), np.maximum(np.log(under), self._log_mass(most, mean, scatter)))

    def _log_mass(self, y: Array, mean: Array, k: Any) -> Array:
        return np.asarray(y * np.log(mean) - mean - special.gammaln(y + 1))

    def _tails(self, y: Array, mean: Array, k: Any) -> tuple[Array, Array]:
        """The probability of a count of `y` or less, and that of a larger count."""
        return special.gammaincc(y + 1, mean), special.gammainc(y + 1, mean)

    def best_scatter(self, mean: Array) -> tuple[float, float]:
        value, k = self.objective(mean)
        return value, math.inf if k is None else float(k[0])


class NegativeBinomial(Poisson):
    """Overdispersed counts, with variance mean + mean²/k. The shape holds the dispersion k of each column."""

    name = "negbin"
    _FIRST_K = 5.0  # the dispersion that a search uses until it has estimated one

    def sampled(self) -> list[int]:
        return np.unique(self.columns).tolist()

    def scatter_at(self, noise: Any) -> Any:
        return noise**-2.0

    def _log_mass(self, y: Array, mean: Array, k: Any) -> Array:
        k = self._FIRST_K if k is None else k
        ways = special.betaln(k, y + 1) + np.log(y + k)
        return np.asarray(-ways - k * np.log1p(mean / k) - y * np.log1p(k / mean))

    def _tails(self, y: Array, mean: Array, k: Any) -> tuple[Array, Array]:
        k = self._FIRST_K if k is None else k
        return special.betainc(k, y + 1, k / (k + mean)), special.betainc(y + 1, k, mean / (k + mean))

    def dispersions(self, shape: Array | None) -> dict[int, float]:
        return {} if shape is None else dict(enumerate(shape.tolist()))

    def log_density(self, means: Array, k: Array) -> Array:
        means, k, y = np.maximum(means, TINY), k[:, self.columns], self.y
        ways = special.gammaln(y + k) - special.gammaln(k)
        return (ways - (k + y) * np.log1p(means / k) + y * (np.log(means) - np.log(k))).sum(axis=1)

    def observe(self, curves: Array, scatter: Array, random: np.random.Generator) -> Array:
        return super().observe(curves * random.gamma(scatter, 1 / scatter, curves.shape), scatter, random)

    def _half_deviance(self, mean: Array, shape: Any) -> Array:
        k = self._FIRST_K if shape is None else shape if shape.shape[-1] == 1 else shape[self.columns]
        share = (self.y + k) / (mean + k)
        return _divergence(self.y, mean * share) + _divergence(k, k * share)  # both are >= 0, so no digits cancel

    def objective(self, mean: Array) -> tuple[float, Array | None]:
        mean = np.maximum(mean, TINY)
        best = [self._best_k(self.y[rows], mean[rows]) for rows in (self.columns == c for c in np.unique(self.columns))]
        return sum(value for value, _ in best), np.array([k for _, k in best])

    def _best_k(self, y: Array, mean: Array) -> tuple[float, float]:
        most = 1e3 * (1 + y.max())  # a larger k cannot be told from Poisson
        return _best_between(lambda k: self._log_mass(y, mean, k), 1e-3, most)


class Censored(Squares):
    """One column under the loss `whole`, in which the values marked `below` are only upper limits.

    The likelihood of such a value is the probability of falling below it, as in the Tobit model.
    """

    def __init__(self, whole: Squares, below: Mask) -> None:
        super().__init__(whole.y, whole.columns)
        self.whole, self.below = whole, below
        self.limits = type(whole)(whole.y[below], whole.columns[below])
        self.name, self.residual_label, self.counts = whole.name, whole.residual_label, whole.counts
        self.usual = self.limits.usual = whole.usual

    @property
    def measured(self) -> int:
        return len(self.y) - len(self.limits.y)

    def standardised(self, mean: Array, scatter: Array | None) -> Array:
        found = self.whole.standardised(mean, scatter)
        found[..., self.below] = -np.sqrt(-2 * self.limits.log_below(mean[..., self.below], scatter))
        return found

    def log_terms(self, mean: Array, scatter: Any) -> Array:
        found = self.whole.log_terms(mean, scatter)
        found[..., self.below] = self.limits.log_below(mean[..., self.below], scatter)
        return found

    def best_scatter(self, mean: Array) -> tuple[float, float]:
        if not self.sampled():
            return -2 * float(self.log_terms(mean, None).sum()), math.inf
        ends = (1e-3, 1e3 * (1 + self.y.max())) if self.counts else (_FINEST * self.usual, self.usual / _FINEST)
        return _best_between(lambda scatter: self.log_terms(mean, scatter), *ends)

    def sampled(self) -> list[int]:
        return [] if self.name == Poisson.name else [0]

    def log_density(self, means: Array, k: Array) -> Array:
        return self.log_terms(means, k).sum(axis=1)


class Mixed(_Likelihood):
    """A separate loss and a separate scatter for each column.

    Its objective is -2 log likelihood whatever the losses, so a prior's penalty can be added to it.
    """

    name = "a loss for each column"

    def __init__(self, names: Sequence[str], y: Array, columns: Indices, below: Mask | None) -> None:
        super().__init__(y, columns)
        self.places = [columns == c for c in range(len(names))]
        self.parts = [LOSSES[name](y[rows], 0 * columns[rows]) for name, rows in zip(names, self.places, strict=True)]
        for c, rows in enumerate(self.places):
            if below is not None and below[rows].any():
                self.parts[c] = Censored(self.parts[c], below[rows])
        if len(set(names)) == 1:
            self.name = names[0]

    def of(self, column: int) -> Squares:
        part = self.parts[column]
        return part.whole if isinstance(part, Censored) else part

    @property
    def measured(self) -> int:
        return sum(part.measured for part in self.parts)

    def size(self, shape: Array | None) -> float:
        return 1e3 * math.dist(*self.residuals(np.outer([1, 1.001], self.y), shape).tolist())

    def residuals(self, mean: Array, shape: Array | None = None) -> Array:
        """Standardised residuals. `shape` may be one shape, or a shape for each row of means."""
        found = [
            part.standardised(mean[..., rows], None if shape is None else shape[..., c : c + 1])
            for c, (part, rows) in enumerate(zip(self.parts, self.places, strict=True))
        ]
        return np.concatenate(found, axis=-1)

    def objective(self, mean: Array) -> tuple[float, Array | None]:
        best = [part.best_scatter(mean[rows]) for part, rows in zip(self.parts, self.places, strict=True)]
        return sum(value for value, _ in best), np.array([scatter for _, scatter in best])

    def sigmas(self, shape: Array, free: float) -> dict[int, float]:
        """The standard deviation of each column with normal errors, corrected for the `free` fitted values."""
        normal = [c for c, part in enumerate(self.parts) if not part.counts]
        return {c: float(shape[c]) * math.sqrt(self.measured / (self.measured - free)) for c in normal}

    def dispersions(self, shape: Any) -> dict[int, float]:
        return {c: float(shape[c]) for c, part in enumerate(self.parts) if part.name == NegativeBinomial.name}

    def sampled(self) -> list[int]:
        return [c for c, part in enumerate(self.parts) if part.sampled()]

    def log_density(self, means: Array, k: Array) -> Array:
        return np.sum([p.log_density(means[:, self.places[c]], k[:, [c]]) for c, p in enumerate(self.parts)], axis=0)

    def log_likelihood(self, means: Array, shapes: Array) -> Array:
        """The log likelihood with all its constants, for each row of `means` and of `shapes`."""
        terms = (part.log_terms(means[:, self.places[c]], shapes[:, [c]]) for c, part in enumerate(self.parts))
        return np.sum([term.sum(axis=1) for term in terms], axis=0)

    def scatter(self, column: int, means: Array, random: np.random.Generator) -> Array:
        return self.parts[column].scatter(0, means[:, self.places[column]], random)


def make_loss(
    names: Sequence[str], y: Array, columns: Indices, below: Mask | None, overlap: float, mixed: bool = False
) -> Squares:
    """The loss for a name per column. It is a `Mixed` if the columns need that, or if `mixed` is true."""
    simple = not mixed and below is None and (len(names) == 1 or set(names) in ({"poisson"}, {"negbin"}))
    loss = LOSSES[names[0]](y, columns) if simple else Mixed(names, y, columns, below)
    for part in (loss, *getattr(loss, "parts", ())):
        part.overlap = overlap
    return loss


def _best_between(log_terms: Callable[[float], Array], least: float, most: float) -> tuple[float, float]:
    """The lowest -2 log likelihood for a scatter between `least` and `most`, and the scatter that gives it."""
    bounds = math.log(least), math.log(most)
    found = minimize_scalar(lambda x: -2 * log_terms(math.exp(x)).sum(), bounds=bounds, options={"xatol": 1e-4})
    return float(found.fun), math.exp(found.x)


@functools.cache
def _critical(degrees: float) -> float:
    """The 95% point of the F distribution with 1 and `degrees` degrees of freedom."""
    return float(special.stdtrit(degrees, (1 + LEVEL) / 2)) ** 2


def _divergence(y: Any, mean: Array) -> Array:
    """y log(y/mean) - y + mean, in a form that keeps its digits where the two are close."""
    ratio = mean / y
    return np.where(y > 0, y * np.abs(ratio - 1 - np.log(ratio)), mean)


LOSSES = {loss.name: loss for loss in (Squares, LogNormal, Poisson, NegativeBinomial)}
