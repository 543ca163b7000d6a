"""Choosing the simplest basis of a space of conserved totals: the basis that a person would write down."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

from nsfd_core.graphs import components
from nsfd_core.model.invariants.dependences import combination, transposed

Weights = dict[int, Fraction]  # the nonzero weights of a total, by state index

_MOST_COMBINED = 8  # if at most this many totals share states, the sum of every subset of them is a candidate
_MOST_RAYS = 200  # Fourier-Motzkin elimination stops before a step that would create more candidates


def simplest_basis(basis: Sequence[Weights]) -> list[Weights]:
    """The simplest basis of the same space, with integer weights.

    It prefers totals without negative weights, then small weights, then few states. Each total in `basis` must give the
    weight 1 to some state that no other total contains.
    """
    found = []
    for group in components(transposed(basis).values(), len(basis)):  # totals in different groups share no state
        linked = [basis[k] for k in group]
        given = [_in_whole_numbers(weights) for weights in linked]
        if len(linked) > 1 and any(w != 1 for weights in given for w in weights.values()):
            trials = map(_in_whole_numbers, itertools.chain(_subset_sums(linked), _extreme_rays(linked)))
            given = _independent(sorted([*given, *trials], key=_complexity), len(linked))
        found += given
    return sorted(found, key=lambda weights: (_complexity(weights)[:2] != (0, 1), max(weights)))


def _complexity(weights: Weights) -> tuple[int, Fraction, Fraction, list[int]]:
    sizes = [abs(w) for w in weights.values()]
    negatives, largest = sum(w < 0 for w in weights.values()), max(sizes) / min(*sizes, Fraction(1))
    return negatives, largest, sum(sizes, Fraction()), list(weights)


def _subset_sums(basis: Sequence[Weights]) -> Iterator[Weights]:
    """The sums of subsets of the basis, or only the sum of all if the basis is large.

    Every total whose weights are all 1 is a subset sum, because each basis total has a state that no other contains.
    """
    sums: list[Weights] = [{}]
    for weights in basis:
        sums = [*(sums if len(basis) <= _MOST_COMBINED else ()), *(_plus(old, Fraction(1), weights) for old in sums)]
    return filter(None, sums)


def _extreme_rays(basis: Sequence[Weights]) -> list[Weights]:
    """The non-negative totals of minimal support, by Fourier-Motzkin elimination."""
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
    """The first `count` candidates that are linearly independent."""
    chosen: list[Weights] = []
    reduced: dict[int, Weights] = {}
    for weights in candidates:
        remainder = weights
        for i, row in reduced.items():
            remainder = _plus(remainder, -remainder[i] / row[i], row) if i in remainder else remainder
        if remainder:
            reduced[max(remainder)] = remainder
            chosen.append(weights)
        if len(chosen) == count:
            break
    return chosen


def _plus(a: Weights, factor: Fraction, b: Weights) -> Weights:
    """a + factor*b."""
    return combination({0: 1, 1: factor}, [a, b])


def _in_whole_numbers(weights: Weights) -> Weights:
    """The weights scaled to coprime integers.

    If that takes a factor of a million or more, the largest weight is scaled to 1 instead.
    """
    values = weights.values()
    scale = Fraction(math.lcm(*(w.denominator for w in values)), math.gcd(*(w.numerator for w in values)))
    scale = scale if scale < 10**6 else 1 / max(map(abs, values))
    return {i: w * scale for i, w in sorted(weights.items())}
