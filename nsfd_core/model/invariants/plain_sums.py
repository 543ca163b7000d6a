"""Of all the bases of a space of weighted sums, the one that a person would write."""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

from nsfd_core.graphs import components

Weights = dict[int, Fraction]  # by position of the state; zeros are left out

_MOST_COMBINED = 8  # sums that share states; every subset of them is tried
_MOST_RAYS = 200


def plainest(basis: Sequence[Weights]) -> list[Weights]:
    """Whole numbers, none negative where that can be had; small weights first, and then few states.

    Each sum in `basis` must have a state that no other has, and weigh it by 1.
    """
    found = []
    for linked in _linked(basis):
        given = [_in_whole_numbers(weights) for weights in linked]
        if len(linked) > 1 and any(w != 1 for weights in given for w in weights.values()):
            trials = map(_in_whole_numbers, itertools.chain(_sums_of(linked), _extreme(linked)))
            given = _independent(sorted([*given, *trials], key=_awkwardness), len(linked))
        found += given
    return sorted(found, key=lambda weights: (_awkwardness(weights)[:2] != (0, 1), max(weights)))


def _awkwardness(weights: Weights) -> tuple[int, Fraction, Fraction, list[int]]:
    sizes = [abs(w) for w in weights.values()]
    return (
        sum(w < 0 for w in weights.values()),
        max(sizes) / min(*sizes, Fraction(1)),
        sum(sizes, Fraction()),
        list(weights),
    )


def _linked(basis: Sequence[Weights]) -> Iterator[list[Weights]]:
    """The sums, in groups that share no state."""
    holders = collections.defaultdict(list)
    for k, weights in enumerate(basis):
        for i in weights:
            holders[i].append(k)
    return ([basis[k] for k in group] for group in components(holders.values(), len(basis)))


def _sums_of(basis: Sequence[Weights]) -> Iterator[Weights]:
    """Every total whose weights are all 1 is among these, since it has 1 or 0 of each sum's own state."""
    sums: list[Weights] = [{}]
    for weights in basis:
        sums = [*(sums if len(basis) <= _MOST_COMBINED else ()), *(_plus(old, Fraction(1), weights) for old in sums)]
    return filter(None, sums)


def _extreme(basis: Sequence[Weights]) -> list[Weights]:
    """The non-negative totals of which none holds another's states, by the elimination of Fourier and Motzkin."""
    rays = list(basis)
    unsettled = {i for weights in basis for i, w in weights.items() if w < 0}
    for i in sorted(unsettled):
        above, below = ([ray for ray in rays if sign * ray.get(i, 0) > 0] for sign in (1, -1))
        if len(above) * len(below) > _MOST_RAYS:
            break
        unsettled.remove(i)
        rays = [ray for ray in rays if ray.get(i, 0) >= 0]
        supports = [ray.keys() - unsettled for ray in rays]
        for ray in sorted((_plus(b, -b[i] / a[i], a) for a in above for b in below), key=len):
            if not any(map((support := ray.keys() - unsettled).issuperset, supports)):
                rays.append(ray)
                supports.append(support)
    return rays


def _independent(candidates: Iterable[Weights], count: int) -> list[Weights]:
    """The first that many of which none is a combination of earlier ones."""
    chosen: list[Weights] = []
    reduced: dict[int, Weights] = {}
    for weights in candidates:
        rest = weights
        for i, row in reduced.items():
            rest = _plus(rest, -rest[i] / row[i], row) if i in rest else rest
        if rest:
            reduced[max(rest)] = rest
            chosen.append(weights)
        if len(chosen) == count:
            break
    return chosen


def _plus(a: Weights, factor: Fraction, b: Weights) -> Weights:
    summed = a | {i: a.get(i, 0) + factor * w for i, w in b.items()}
    return {i: w for i, w in summed.items() if w}


def _in_whole_numbers(weights: Weights) -> Weights:
    scale = Fraction(
        math.lcm(*(w.denominator for w in weights.values())),
        math.gcd(*(w.numerator for w in weights.values())),
    )
    scale = scale if scale < 10**6 else 1 / max(map(abs, weights.values()))
    return {i: w * scale for i, w in sorted(weights.items())}
