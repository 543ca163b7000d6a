"""The free values, and the coordinates x in which they are searched.

A value is scale*sinh(x). So x is logarithmic over the decades that a rate may span, yet it also reaches 0 and negative
values, and a bound at 0 needs no special treatment.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.priors import Prior
from nsfd_core.model.calendar import Calendar, as_time

MAX_FREE = 100
_LINEAR_BELOW = 1e-3  # x is linear in the value below this fraction of the first guess, and logarithmic above
_FARTHEST = 1e15  # the search keeps a value with no bound within this many times its scale

Bounds = tuple[float | None, float | None]


class Axis(NamedTuple):
    """One free value: its first guess, its bounds, the `scale` of its search coordinate, and any prior."""

    name: str
    guess: float
    lower: float
    upper: float
    scale: float
    prior: Prior | None = None

    @property
    def is_proper(self) -> bool:
        """Whether its prior can be normalised, which guarantees a proper posterior whatever the data."""
        return self.prior is not None or self.upper - self.lower < math.inf

    def coordinate(self, value: float) -> float:
        return math.asinh(max(-_FARTHEST, min(value / self.scale, _FARTHEST)))

    def value(self, x: float) -> float:
        """The value at the coordinate `x`. A bound is returned exactly as it was given, without rounding."""
        at_bound = (bound for bound in (self.lower, self.upper) if math.isfinite(bound) and x == self.coordinate(bound))
        return next(at_bound, self.scale * math.sinh(x))


def read_free(free: Any, calendar: Calendar | None = None) -> dict[str, Bounds]:
    """The bounds by name, from `fit`'s argument `free`: a name, a list of names, or a mapping to bounds or None."""
    names = [free] if isinstance(free, str) else list(free) if isinstance(free, Iterable) else []
    if not 1 <= len(names) <= MAX_FREE or not all(isinstance(name, str) for name in names):
        raise InputError(f'free takes 1 to {MAX_FREE} names, as in ["beta", "gamma"] or {{"beta": (0, 5)}}.')
    found: dict[str, Bounds] = {}
    for name in names:
        with located(f"free {quoted(name)}"):
            if name in found:
                raise InputError("it is given twice. Keep one.")
            bounds = free[name] if isinstance(free, Mapping) else None
            try:
                lower, upper = (None, None) if bounds is None else [] if isinstance(bounds, str) else bounds
            except (TypeError, ValueError):
                raise InputError(f"{quoted(bounds)} is not a pair of bounds. Give (low, high), or None.") from None
            found[name] = (_bound(lower, calendar), _bound(upper, calendar))
    return found


def _bound(value: Any, calendar: Calendar | None) -> float | None:
    return value if value is None or (isinstance(value, float) and math.isinf(value)) else as_time(value, calendar)


def make_axis(name: str, bounds: Bounds, guess: float | None, is_state: bool) -> Axis:
    """The default lower bound is 0, or none if the first guess is negative or the upper bound is 0 or less."""
    lower, upper = bounds[0], math.inf if bounds[1] is None else bounds[1]
    if lower is None:
        lower = -math.inf if (guess or 0) < 0 or (upper <= 0 and not is_state) else 0.0
    if not lower < upper or (is_state and lower < 0):
        least = ", and 0 or more for an initial value" if is_state else ""
        raise InputError(f"free {quoted(name)}: the bounds are {lower:g} and {upper:g}. Give low < high{least}.")
    width = upper - lower
    if guess is None or not lower <= guess <= upper:
        guess = lower + width / 2 if width < math.inf else min(max(1.0 if guess is None else guess, lower), upper)
    size = abs(guess) or min(width, 1.0)
    if lower < 0 < upper:  # a value of either sign gets a nearly linear coordinate
        return Axis(name, guess, lower, upper, max(size, width / 4 if width < math.inf else 0))
    return Axis(name, guess, lower, upper, _LINEAR_BELOW * size)


def axis_with_prior(name: str, bounds: Bounds, guess: float | None, is_state: bool, prior: Prior) -> Axis:
    """The prior's support narrows the bounds. Its median replaces a first guess outside its central 99.8%."""
    least, low, median, high, most = map(prior.quantile, (0, 1e-3, 0.5, 1 - 1e-3, 1))
    guess = guess if guess is not None and low <= guess <= high else median
    signed = not is_state and (least > -math.inf or min(guess, median) <= 0)
    lower = max(least, (-math.inf if signed else 0.0) if bounds[0] is None else bounds[0])
    upper = min(most, math.inf if bounds[1] is None else bounds[1])
    if not lower < upper:
        raise InputError(
            f"the prior of {quoted(name)} runs from {least:g} to {most:g}, and so allows no value within its bounds. "
            "Change the prior, or the bounds of --free."
        )
    axis = make_axis(name, (lower, upper), guess, is_state)
    if lower < 0 < upper:
        return axis._replace(scale=(high - low) / 6, prior=prior)
    return axis._replace(scale=min(axis.scale, max(low, 1e-6 * axis.scale)) if low > 0 else axis.scale, prior=prior)


class SearchSpace:
    """All the free values. `guess`, `lower` and `upper` are arrays in search coordinates."""

    _rounds = True  # whether sinh may round a value past its bound, which cannot happen with a bound at 0

    def __init__(self, axes: list[Axis]) -> None:
        self.axes = axes
        self.names = [axis.name for axis in axes]
        self.guess, self.lower, self.upper, self._scales, self._least, self._most = np.array(
            [(*map(a.coordinate, (a.guess, a.lower, a.upper)), a.scale, a.lower, a.upper) for a in axes]
        ).T.copy()
        self._rounds = any(0 < abs(bound) < math.inf for axis in axes for bound in (axis.lower, axis.upper))
        self._limits = self.lower.tolist(), self.upper.tolist()
        # For each value, divided by its scale: the lowest and highest allowed, and its typical size.
        self.ranges = [
            (math.sinh(low), math.sinh(high), 1.0 if axis.lower < 0 < axis.upper else 1 / _LINEAR_BELOW)
            for axis, low, high in zip(axes, *self._limits, strict=True)
        ]

    @property
    def unknowns(self) -> int:
        """How many values the data alone have to determine: those with no prior, or a flat one."""
        return sum(not axis.prior or axis.prior.flat for axis in self.axes)

    def values(self, points: Array) -> Array:
        """The values at points in search coordinates. They are clipped so that rounding cannot pass a bound."""
        values = self._scales * np.sinh(points)
        return np.minimum(np.maximum(values, self._least), self._most) if self._rounds else values

    def rescaled(self, x: Array, jacobian: Array, threshold: float) -> SearchSpace | None:
        """A space with finer scales, if a well-determined value at `x` is far below its scale; otherwise None.

        That happens when a first guess was far too large, and x is then no longer logarithmic near the estimate.
        """
        axes = list(self.axes)
        for k, (at, row) in enumerate(zip(x.tolist(), jacobian, strict=True)):
            if 0 < abs(at) < 0.01 and at * at * (row @ row) > threshold:
                axes[k] = axes[k]._replace(scale=_LINEAR_BELOW * abs(float(self.values(x)[k])))
        if axes == self.axes:
            return None
        return SearchSpace([axis._replace(guess=v) for axis, v in zip(axes, self.values(x).tolist(), strict=True)])

    def describe(self, x: Array) -> str:
        return listing((f"{name} = {value:.5g}" for name, value in zip(self.names, self.values(x), strict=True)), 12)

    def holds(self, x: Array) -> bool:
        """Whether `x` is strictly inside the bounds."""
        at = x.tolist()
        return all(map(operator.lt, self._limits[0], at)) and all(map(operator.lt, at, self._limits[1]))

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def blocked(self, x: Array, gradient: Array) -> NDArray[np.bool_]:
        """Which values are on a bound that stops them from moving against the objective's `gradient`."""
        return (x <= self.lower) & (gradient > 0) | (x >= self.upper) & (gradient < 0)

    def starting_points(self, count: int, decades: float, seed: int) -> Array:
        """Starting points from a Latin hypercube: between finite bounds, or else within `decades` of the guess."""
        shares = _hypercube(count, len(self.axes), seed).copy()
        for k, axis in enumerate(self.axes):
            column, low, high = shares[:, k], self.lower[k], self.upper[k]
            if axis.upper - axis.lower < math.inf:  # half the points are uniform in the value, and half in x
                column[::2] = np.arcsinh((axis.lower + column[::2] * (axis.upper - axis.lower)) / axis.scale)
                column[1::2] = low + column[1::2] * (high - low)
            else:
                centre = self.guess[k] or (0 if axis.lower < 0 else axis.coordinate(1.0))
                low, high = max(low, centre - decades * math.log(10)), min(high, centre + decades * math.log(10))
                column[:] = low + column * (high - low)
        return shares


Space = SearchSpace  # the name under which released versions pickled it


@functools.lru_cache(maxsize=8)
def _hypercube(count: int, size: int, seed: int) -> Array:
    order, offset = np.random.default_rng([seed, count]).random((2, count, size))
    return (order.argsort(axis=0) + offset) / count
