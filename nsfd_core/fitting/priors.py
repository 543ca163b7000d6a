"""Prior distributions of the free values, from text such as "lognormal(0.4, 0.5)" or from SciPy."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import parse_number, plain
from nsfd_core.model.calendar import Calendar, as_date, as_time

_CALL = re.compile(r"\s*([^\W\d][\w -]*?)\s*\((.*),(.*)\)\s*")
_FORMS = {
    "lognormal": "lognormal(MEDIAN, SD), with a median above 0 and the standard deviation of the logarithm",
    "normal": "normal(MEAN, SD), with a standard deviation above 0",
    "uniform": "uniform(LOW, HIGH), with LOW < HIGH",
    "loguniform": "loguniform(LOW, HIGH), with 0 < LOW < HIGH",
}
_FARTHEST = 40.0  # a normal score beyond which SciPy's tails underflow


class Prior:
    """A prior of one value. A `flat` prior only bounds the search. Any other adds its `score` to the residuals."""

    flat = False

    def quantile(self, share: float) -> float:
        raise NotImplementedError

    def log_density(self, values: Array) -> Array:
        """The log density up to a constant, for values within the support."""
        raise NotImplementedError

    def score(self, values: Array) -> Array:
        """The z-score: the value of a standard normal variable at the same quantile."""
        raise NotImplementedError


class _Normal(Prior):
    """A normal prior, or a lognormal one if `logarithmic`."""

    def __init__(self, centre: float, sd: float, logarithmic: bool) -> None:
        self.centre, self.sd, self.logarithmic = centre, sd, logarithmic

    def quantile(self, share: float) -> float:
        away = self.sd * float(special.ndtri(share))
        return self.centre * float(np.exp(away)) if self.logarithmic else self.centre + away

    def log_density(self, values: Array) -> Array:
        return -np.square(self.score(values)) / 2 - (_log(values) if self.logarithmic else 0)

    def score(self, values: Array) -> Array:
        return (_log(values) - math.log(self.centre) if self.logarithmic else values - self.centre) / self.sd


class _Uniform(Prior):
    """A uniform prior, or a log-uniform one if `logarithmic`."""

    flat = True

    def __init__(self, low: float, high: float, logarithmic: bool) -> None:
        self.low, self.high, self.logarithmic = low, high, logarithmic

    def quantile(self, share: float) -> float:
        if self.logarithmic:
            return float(self.low ** (1 - share) * self.high**share)
        return self.low * (1 - share) + self.high * share

    def log_density(self, values: Array) -> Array:
        return -_log(values) if self.logarithmic else 0 * values


class _Frozen(Prior):
    """A frozen SciPy distribution."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.flat = getattr(getattr(distribution, "dist", None), "name", "") in ("uniform", "loguniform", "reciprocal")

    def quantile(self, share: float) -> float:
        return float(self.distribution.ppf(share))

    def log_density(self, values: Array) -> Array:
        return np.asarray(self.distribution.logpdf(values))

    def score(self, values: Array) -> Array:
        under, over = self.distribution.cdf(values), self.distribution.sf(values)
        return np.clip(np.where(under < over, special.ndtri(under), -special.ndtri(over)), -_FARTHEST, _FARTHEST)


def _log(values: Array) -> Array:
    return np.log(np.maximum(values, 1e-300))


def read_priors(priors: Any, calendar: Calendar | None) -> dict[str, Prior]:
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise InputError('priors maps free names to distributions, such as {"beta": "lognormal(0.4, 0.5)"}.')
    found = {}
    for name, given in priors.items():
        with located(f"--prior {quoted(f'{name}={given}' if isinstance(given, str) else name)}"):
            found[str(name)] = _from_text(given, calendar) if isinstance(given, str) else _from_scipy(given)
    return found


def _from_text(text: str, calendar: Calendar | None) -> Prior:
    kind = re.sub(r"[\s_-]", "", plain(text).partition("(")[0]).lower()
    if kind not in _FORMS:
        raise InputError(f"{unknown('distribution', kind, _FORMS)} Write it like lognormal(0.4, 0.5).")
    call = _CALL.fullmatch(plain(text))
    if not call or "," in call[2]:
        raise InputError(f"it needs two numbers in brackets. Write {_FORMS[kind]}.")
    try:
        a, b = (as_time(part, calendar) if as_date(part) else parse_number(part, {}) for part in call.groups()[1:])
    except InputError as error:
        raise InputError(f"{str(error).partition(' There are none')[0]} Write {_FORMS[kind]}.") from None
    logarithmic, bell = kind.startswith("log"), kind.endswith("normal")
    if logarithmic and a <= 0 or b <= (0 if bell else a):
        raise InputError(f"{a:g} and {b:g} are not valid for this distribution. Write {_FORMS[kind]}.")
    return (_Normal if bell else _Uniform)(a, b, logarithmic)


def _from_scipy(distribution: Any) -> Prior:
    frozen = not callable(distribution) and all(hasattr(distribution, name) for name in ("logpdf", "cdf", "sf", "ppf"))
    if not frozen or np.shape(median := distribution.ppf(0.5)) or not np.isfinite(median):
        raise InputError(
            'give text such as "lognormal(0.4, 0.5)", or a continuous distribution from SciPy, in one variable and '
            "with valid parameters, such as scipy.stats.gamma(2, scale=0.1)."
        )
    return _Frozen(distribution)
