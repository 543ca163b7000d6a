"""Exact linear algebra on sparse vectors, which are dicts from keys to non-zero coefficients."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeVar

from nsfd_core.analysis.proof.field import Number, Scalar

K = TypeVar("K", bound=Hashable)


def combined(parts: Iterable[tuple[Number, Mapping[K, Scalar]]]) -> dict[K, Scalar]:
    """The linear combination of sparse vectors, such as polynomials, given as pairs (weight, vector)."""
    result: dict[K, Scalar] = {}
    for weight, terms in parts:
        for key, c in terms.items():
            c = c if isinstance(weight, int) and weight == 1 else c * weight
            result[key] = result[key] + c if key in result else c
    return {key: c for key, c in result.items() if c}


def echelon(
    rows: Iterable[dict[K, Scalar]], pivot_of: Callable[[dict[K, Scalar]], K | None]
) -> tuple[dict[K, dict[K, Scalar]], list[dict[K, Scalar]]]:
    """Reduce sparse rows by Gauss-Jordan elimination, with the pivots that `pivot_of` chooses.

    Returns:
        The reduced row of each pivot, which has 1 at that pivot and 0 at the other pivots; and the remaining rows, for
            which `pivot_of` found no pivot.
    """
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
    """What is left of `row` after each pivot of the `reduced` rows has been eliminated from it."""
    parts = [(-c, reduced[key]) for key, c in row.items() if key in reduced]
    return combined([(1, row), *parts]) if parts else row
