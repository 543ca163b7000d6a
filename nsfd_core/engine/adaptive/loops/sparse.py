"""The Rosenbrock method's linear algebra: LU factors by rows, in a pattern that `sparsity` has worked out."""

from __future__ import annotations  # noqa: I001 (one name to a line would take pages)

from nsfd_core.engine.adaptive.loops.generated import (
    COLUMN, ELIMINATED, FACTORS, PIVOTS, ROW, SHIFT, STARTS, UNKNOWNS, Floats, Ints, inner,
)  # fmt: skip
from nsfd_core.engine.adaptive.slots import N


@inner
def factorise(w: Floats, ix: Ints, at: int) -> None:
    """Replace the matrix by its factors, once SHIFT is on its diagonal. Each pivot is stored as its inverse."""
    for r in range(UNKNOWNS):
        i, first, pivot, last = ix[ELIMINATED + r], ix[STARTS + r], ix[PIVOTS + r], ix[STARTS + r + 1]
        for e in range(first, last):
            w[ROW + ix[COLUMN + e]] = w[FACTORS + e]
        w[ROW + r] += w[SHIFT] if i < N else 1.0
        for e in range(first, pivot):
            k = ix[COLUMN + e]
            multiple = w[ROW + k] = w[ROW + k] * w[FACTORS + ix[PIVOTS + k]]
            for other in range(ix[PIVOTS + k] + 1, ix[STARTS + k + 1]):
                w[ROW + ix[COLUMN + other]] -= multiple * w[FACTORS + other]
        for e in range(first, last):
            w[FACTORS + e] = w[ROW + ix[COLUMN + e]]
        w[FACTORS + pivot] = 1.0 / w[FACTORS + pivot]


@inner
def substitute(w: Floats, ix: Ints, at: int) -> None:
    """Replace the right-hand side at w[at] by the solution."""
    for r in range(UNKNOWNS):
        value = w[at + ix[ELIMINATED + r]]
        for e in range(ix[STARTS + r], ix[PIVOTS + r]):
            value -= w[FACTORS + e] * w[ROW + ix[COLUMN + e]]
        w[ROW + r] = value
    for r in range(UNKNOWNS - 1, -1, -1):
        value = w[ROW + r]
        for e in range(ix[PIVOTS + r] + 1, ix[STARTS + r + 1]):
            value -= w[FACTORS + e] * w[ROW + ix[COLUMN + e]]
        w[ROW + r] = w[at + ix[ELIMINATED + r]] = value * w[FACTORS + ix[PIVOTS + r]]
