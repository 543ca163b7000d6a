"""The linear totals that a model's equations conserve, and those that follow a law of their own."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from nsfd_core.expr.graph import TIME, ZERO, Expr, symbols_in, total
from nsfd_core.model.terms import Expander, Product, Terms, combine, to_expr

Weights = dict[int, Fraction]  # by position of the state; zeros are left out


@dataclass(frozen=True, eq=False)
class Law:
    """N' = inflow - rate*N for the total N of `states`, with both coefficients constant."""

    states: tuple[int, ...]
    inflow: Expr
    rate: Expr

    @property
    def conserved(self) -> bool:
        return self.inflow is ZERO and self.rate is ZERO


def weighted_sum(weights: Weights, y: Sequence[Expr]) -> Expr:
    return total(w * y[i] if w > 0 else -(-w * y[i]) for i, w in sorted(weights.items()))


def conserved_totals(rhs: Sequence[Terms]) -> list[Weights]:
    """A basis of the w with w·rhs = 0 identically: whole numbers, non-negative where that is easily had."""
    # Eliminate among the equations, tracking each as a combination of the original ones.
    pivots: dict[Product, tuple[int, Terms, Weights]] = {}
    basis = []
    for i, terms in enumerate(rhs):
        weights = {i: Fraction(1)}
        while known := [product for product in terms if product in pivots]:
            product = min(known, key=lambda p: pivots[p][0])
            _, row, row_weights = pivots[product]
            factor = -terms[product] / row[product]
            terms, weights = combine([(1, terms), (factor, row)]), _plus(weights, factor, row_weights)
        if terms:
            pivots[next(reversed(terms))] = (i, terms, weights)
        else:
            basis.append(weights)
    return [_in_whole_numbers(weights) for weights in _toward_nonnegative(basis)]


def _plus(a: Weights, factor: Fraction, b: Weights) -> Weights:
    summed = a | {i: a.get(i, 0) + factor * w for i, w in b.items()}
    return {i: w for i, w in summed.items() if w}


def _toward_nonnegative(basis: list[Weights]) -> list[Weights]:
    def negatives(weights: Weights) -> list[int]:
        return [i for i, w in weights.items() if w < 0]

    improved = True
    while improved:
        improved = False
        for k, weights in enumerate(basis):
            trials = (
                _plus(weights, -weights[i] / other[i], other)
                for i in negatives(weights)
                for other in basis
                if other is not weights and i in other
            )
            better = next((w for w in trials if len(negatives(w)) < len(negatives(weights))), None)
            if better:
                basis[k], improved = better, True
    return basis


def _in_whole_numbers(weights: Weights) -> Weights:
    scale = Fraction(
        math.lcm(*(w.denominator for w in weights.values())),
        math.gcd(*(w.numerator for w in weights.values())),
    )
    scale = scale if scale < 10**6 else 1 / max(map(abs, weights.values()))
    return {i: w * scale for i, w in sorted(weights.items())}


def laws(rhs: Sequence[Expr], y: Sequence[Expr], populations: Iterable[tuple[int, ...]]) -> list[Law]:
    """The law of each population that has one."""
    expand, moving = Expander(), {*y, TIME}
    found = []
    for states in populations:
        by_key: dict[Product, Terms] = {}
        for product, number in combine((1, expand(rhs[i])) for i in states).items():
            key, coefficient = product.split(lambda factor: not moving.isdisjoint(symbols_in(factor)))
            by_key.setdefault(key, {})[coefficient] = number
        inflow = by_key.pop(Product(), {})
        slopes = [by_key.pop(Product({y[i]: 1}), {}) for i in states]
        if not by_key and all(slope == slopes[0] for slope in slopes):
            found.append(Law(states, to_expr(inflow), to_expr(combine([(-1, slopes[0])]))))
    return found
