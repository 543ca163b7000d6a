"""Sums of monomials in numbered variables, with whole exponents of either sign and exact coefficients."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeVar

from nsfd_core.analysis.proof.field import Number, Scalar

K = TypeVar("K", bound=Hashable)

Monomial = tuple[tuple[int, int], ...]  # variables in order, each with an exponent that is not 0
Sum = dict[Monomial, Scalar]

UNIT: Monomial = ()


def variable(v: int, n: int = 1) -> Monomial:
    return ((v, n),)


def logarithm(v: int) -> Monomial:
    """That of a variable counts as one more, whose number is below 0."""
    return variable(~v)


def product(a: Monomial, b: Monomial, power: int = 1) -> Monomial:
    """a times that power of b."""
    exponents = dict(a)
    for v, n in b:
        exponents[v] = exponents.get(v, 0) + power * n
    return tuple(sorted(item for item in exponents.items() if item[1]))


def combined(parts: Iterable[tuple[Number, Mapping[K, Scalar]]]) -> dict[K, Scalar]:
    """A weighted sum of sums."""
    result: dict[K, Scalar] = {}
    for weight, terms in parts:
        for key, c in terms.items():
            c = c if isinstance(weight, int) and weight == 1 else c * weight
            result[key] = result[key] + c if key in result else c
    return {key: c for key, c in result.items() if c}


def shifted(p: Sum, by: Monomial, power: int = 1) -> Sum:
    return {product(m, by, power): c for m, c in p.items()}


def times(a: Sum, b: Sum) -> Sum:
    return combined((c, shifted(b, m)) for m, c in a.items())


def echelon(
    rows: Iterable[dict[K, Scalar]], pivot_of: Callable[[dict[K, Scalar]], K | None]
) -> tuple[dict[K, dict[K, Scalar]], list[dict[K, Scalar]]]:
    """By Gauss and Jordan: the row of each pivot, which is 1 there and 0 in the others; and the rows without one."""
    reduced: dict[K, dict[K, Scalar]] = {}
    others = []
    for row in rows:
        row = remainder(row, reduced)
        if (key := pivot_of(row) if row else None) is None:
            others.append(row)
            continue
        row = combined([(row[key] ** -1, row)])
        reduced = {k: remainder(old, {key: row}) for k, old in reduced.items()} | {key: row}
    return reduced, [remainder(row, reduced) for row in others]


def remainder(row: dict[K, Scalar], reduced: Mapping[K, dict[K, Scalar]]) -> dict[K, Scalar]:
    parts = [(-c, reduced[key]) for key, c in row.items() if key in reduced]
    return combined([(1, row), *parts]) if parts else row
