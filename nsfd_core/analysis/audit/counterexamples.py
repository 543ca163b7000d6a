"""A seeded search for a point at which a claim is false, and its confirmation in high precision."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.proof.proofs import as_claims
from nsfd_core.analysis.stepmap import Point, shape_of, stacked
from nsfd_core.expr.graph import ZERO, Expr, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp

DIGITS = 400  # more than the whole range of a float below 1, so that nothing a float can show is absorbed
WORK = 4_000_000  # operations on one point, in one search
_ROUNDING = 1e-13
_MOST_POINTS, _ROUNDS = 40_000, 40
_CANDIDATES = 4  # of the worst points, and as many again spread over the others


class Claims:
    """Comparisons that should hold wherever the `given` ones do. `sizes` say what each gap is small against."""

    def __init__(self, claims: Sequence[Expr], given: Sequence[Expr] = (), sizes: Sequence[Expr] = ()) -> None:
        self.claims, self.given = claims, given
        self.sizes = sizes or [ZERO] * len(claims)
        self.sides = [side for claim in claims for side in claim.args]

    def margins(self, point: Point) -> Array:
        """For each claim and point, a number from -1 to 1 that is below 0 where the claim seems false."""
        count = len(self.claims)
        values = stacked(evaluate([*self.sides, *self.sizes, *self.given], point), shape_of(point))
        left, right, sizes = values[0 : 2 * count : 2], values[1 : 2 * count : 2], values[2 * count : 3 * count]
        with np.errstate(all="ignore"):
            margins = (right - left) / (np.abs(left) + np.abs(right) + np.abs(sizes))
        for k, claim in enumerate(self.claims):
            if claim.op == "eq":
                margins[k] = _ROUNDING - np.abs(margins[k])
        # A gap of exactly 0, as in a state that stays empty, must not draw the search to itself.
        return np.where(np.isfinite(margins) & (margins != 0) & values[3 * count :].all(axis=0), margins, 1.0)

    def broken(self, point: Point, precise: Point) -> tuple[int, float, float] | None:
        """The number and the two sides of the claim that is furthest from true, both in floats and in mpmath."""
        if not all(evaluate_mp(self.given, precise)):
            return None
        margins, rounded, exact = self.margins(point), evaluate(self.sides, point), evaluate_mp(self.sides, precise)
        gaps = np.abs(np.subtract(rounded[::2], rounded[1::2]))
        for k in (int(k) for k in np.argsort(-gaps) if margins[k] < 0):
            left, right = exact[2 * k : 2 * k + 2]
            if abs(right - left - float(rounded[2 * k + 1] - rounded[2 * k])) < abs(right - left) / 100:
                return k, float(left), float(right)
        return None


def suspects(margins: Callable[[Array], Array], dimensions: int, points: int) -> Iterator[Array]:
    """Points of the unit cube with a negative margin: from a random sample, then after each is moved downhill."""
    random = np.random.default_rng(0)
    points = max(8, min(points, _MOST_POINTS))
    rounds = _ROUNDS if points >= 2000 else points // 50
    count = points // (rounds + 4)
    sample = random.random((dimensions, 4 * count))
    found = margins(sample)
    yield from _worst(sample, found.min(axis=0))

    # Each walker pursues one claim: the least margin of all would lead them all to the same place.
    claim = np.arange(count) % len(found)
    choice = 4 * np.arange(count) + found.reshape(-1, count, 4)[claim, np.arange(count)].argmin(axis=1)
    places, heights = sample[:, choice], found[claim, choice]
    mobile = random.random(places.shape) < 0.75  # and some keep a coordinate, such as h, whose ends attract
    for turn in range(rounds):
        if 2 * turn > rounds:  # toward the end, walkers join better ones that pursue the same claim
            others = claim + len(found) * random.integers(0, max(1, count // len(found)), count)
            (joins,) = np.nonzero((heights[others] < heights) & (random.random(count) < 0.5))
            places[:, joins], heights[joins] = places[:, others[joins]], heights[others[joins]]
        moved = mobile & (random.random(places.shape) < 0.6)
        strides = random.normal(size=places.shape) * 10 ** random.uniform(-4, -0.3, count)
        trials = np.clip(places + moved * strides, 0, 1)
        reached = margins(trials)[claim, np.arange(count)]
        better = reached < heights
        places[:, better], heights[better] = trials[:, better], reached[better]
    yield from _worst(places, heights)


def _worst(places: Array, heights: Array) -> Iterator[Array]:
    order = np.argsort(heights, kind="stable")[: np.count_nonzero(heights < 0)]
    spread = order[_CANDIDATES:][:: 1 + len(order) // _CANDIDATES]  # the very worst may all be rounding
    return (places[:, k] for k in (*order[:_CANDIDATES], *spread))


def between(u: Any, low: float, high: float) -> Any:
    """From the unit interval to [low, high]: evenly in the logarithm for a wide range, reaching both ends."""
    if low > 0 and high > 20 * low:
        return np.clip(low * (high / low) ** u, low, high)
    if low == 0:
        return high * np.where(
            u < 0.05, 0, np.where(u < 0.4, 0.03 * 1e-8 ** ((0.4 - u) / 0.35), 1 - (1 - u) * 0.97 / 0.6)
        )
    return low + (high - low) * u


def counterexample(
    claims: Expr | Iterable[Expr],
    ranges: Mapping[Expr, tuple[float, float]],
    *,
    values: Mapping[Expr, float] | None = None,
    given: Iterable[Expr] = (),
) -> dict[Expr, float] | None:
    """Values within the `ranges` for which a claim is false, or None if the search finds none.

    Two sides that are equal are never taken to break a strict inequality.
    """
    tested = Claims(as_claims(claims), as_claims(given))

    def place(u: Array) -> dict[Expr, Any]:
        return {**(values or {}), **{name: between(x, *ranges[name]) for name, x in zip(ranges, u, strict=True)}}

    for u in suspects(lambda u: tested.margins(place(u)), len(ranges), WORK // len(walk(tested.claims))):
        point = {name: float(value) for name, value in place(u).items()}
        with mpmath.workdps(DIGITS):
            if tested.broken(point, point):
                return {name: point[name] for name in ranges}
    return None
