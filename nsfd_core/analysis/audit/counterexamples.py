"""A seeded search for a point at which a claim is false, and its confirmation in high precision."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.proof.proofs import as_claims
from nsfd_core.analysis.stepmap import Point, one_point, shape_of, stacked
from nsfd_core.expr.graph import ZERO, Expr, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp

DIGITS = 400  # With so many digits, even the smallest float is not lost when it is added to 1.
WORK = 4_000_000  # the cost of one search: the points tried, times the operations at each
_ROUNDING = 1e-13
_MOST_POINTS, _ROUNDS = 40_000, 40
_CANDIDATES = 4


class ClaimSet:
    """Comparisons that should hold wherever the `given` ones do.

    The difference between the two sides of a claim is measured relative to their sizes plus its entry in `sizes`.
    """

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
        # A margin of exactly 0, as for a state that stays empty, would attract the search without being a failure.
        return np.where(np.isfinite(margins) & (margins != 0) & values[3 * count :].all(axis=0), margins, 1.0)

    def broken(self, point: Point, precise: Point) -> tuple[int, float, float] | None:
        """The index and the two sides of the most clearly false claim, or None if no claim is false beyond rounding.

        A claim counts as false only if floats, at `point`, agree to 1% with mpmath, at `precise`.
        """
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
    """Yield points of the unit cube at which some claim has a negative margin, trying about `points` in all.

    The worst points of a random sample come first. Then each of many walkers takes random steps and keeps those that
    lower its margin, and the worst points that the walkers reach follow. Each walker lowers the margin of one claim
    only, because the least margin over all claims would lead every walker to the same place.
    """
    random = np.random.default_rng(0)
    points = max(8, min(points, _MOST_POINTS))
    rounds = _ROUNDS if points >= 2000 else points // 50
    count = points // (rounds + 4)
    sample = random.random((dimensions, 4 * count))
    found = margins(sample)
    yield from _worst(sample, found.min(axis=0))

    claim = np.arange(count) % len(found)
    choice = 4 * np.arange(count) + found.reshape(-1, count, 4)[claim, np.arange(count)].argmin(axis=1)
    places, lowest = sample[:, choice], found[claim, choice]
    mobile = random.random(places.shape) < 0.75  # Freezing coordinates stops all walkers going to an extreme h.
    for turn in range(rounds):
        if 2 * turn > rounds:  # Late in the search, walkers jump to better walkers with the same claim.
            others = claim + len(found) * random.integers(0, max(1, count // len(found)), count)
            (joins,) = np.nonzero((lowest[others] < lowest) & (random.random(count) < 0.5))
            places[:, joins], lowest[joins] = places[:, others[joins]], lowest[others[joins]]
        moved = mobile & (random.random(places.shape) < 0.6)
        strides = random.normal(size=places.shape) * 10 ** random.uniform(-4, -0.3, count)
        trials = np.clip(places + moved * strides, 0, 1)
        reached = margins(trials)[claim, np.arange(count)]
        better = reached < lowest
        places[:, better], lowest[better] = trials[:, better], reached[better]
    yield from _worst(places, lowest)


def _worst(places: Array, lowest: Array) -> Iterator[Array]:
    """The points with the lowest margins, then a spread of the other negative ones: the lowest may all be rounding."""
    order = np.argsort(lowest, kind="stable")[: np.count_nonzero(lowest < 0)]
    spread = order[_CANDIDATES:][:: 1 + len(order) // _CANDIDATES]
    return (places[:, k] for k in (*order[:_CANDIDATES], *spread))


def between(u: Any, low: float, high: float) -> Any:
    """Map the unit interval onto [low, high], logarithmically if the range is wide.

    If `low` is 0, the first 5% of the interval gives exactly 0, and the next 35% gives small values.
    """
    if low > 0 and high > 20 * low:
        return np.clip(low * (high / low) ** u, low, high)
    if low == 0:
        small, large = 0.03 * 1e-8 ** ((0.4 - u) / 0.35), 1 - (1 - u) * 0.97 / 0.6
        return high * np.where(u < 0.05, 0, np.where(u < 0.4, small, large))
    return low + (high - low) * u


def counterexample(
    claims: Expr | Iterable[Expr], ranges: Mapping[Expr, tuple[float, float]], *, given: Iterable[Expr] = ()
) -> dict[Expr, float] | None:
    """Values within the `ranges` for which a claim is false, or None if the search finds none.

    Two sides that are equal are never taken to break a strict inequality.
    """
    tested = ClaimSet(as_claims(claims), as_claims(given))

    def place(u: Array) -> dict[Expr, Any]:
        return {name: between(x, *ranges[name]) for name, x in zip(ranges, u, strict=True)}

    for u in suspects(lambda u: tested.margins(place(u)), len(ranges), WORK // len(walk(tested.claims))):
        point = one_point(place(u))
        with mpmath.workdps(DIGITS):
            if tested.broken(point, point):
                return point
    return None
