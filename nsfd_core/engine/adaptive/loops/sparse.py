"""The Rosenbrock method's linear algebra: LU factors by rows, in a pattern that `sparsity` has worked out."""

from __future__ import annotations

import math

from nsfd_core.engine.adaptive.loops.generated import (
    COLUMN, ELIMINATED, ENTRIES, FACTORS, PIVOTS, ROW, STARTS, STIFFNESS, UNKNOWNS, Floats, Ints, inner, linearise,
)  # fmt: skip
from nsfd_core.engine.adaptive.slots import N, Y


@inner
def factorise(w: Floats, ix: Ints, t: float, shift: float) -> None:
    """The factors of shift - Jacobian, with each pivot stored as its inverse."""
    for e in range(ENTRIES):
        w[FACTORS + e] = 0.0
    linearise(w, ix, t, 0.0, Y, 0)
    for e in range(ENTRIES + UNKNOWNS):  # the derivatives in time follow the factors
        if not abs(w[FACTORS + e]) < math.inf:  # as for sqrt at 0; the error estimate still guards the step
            w[FACTORS + e] = 0.0
    w[STIFFNESS] = 0.0
    for r in range(UNKNOWNS):
        i, first, pivot, last = ix[ELIMINATED + r], ix[STARTS + r], ix[PIVOTS + r], ix[STARTS + r + 1]
        for e in range(first, last):
            w[ROW + ix[COLUMN + e]] = w[FACTORS + e]
        w[ROW + r] += shift if i < N else 1.0
        for e in range(first, pivot):
            k = ix[COLUMN + e]
            multiple = w[ROW + k] = w[ROW + k] * w[FACTORS + ix[PIVOTS + k]]
            for other in range(ix[PIVOTS + k] + 1, ix[STARTS + k + 1]):
                w[ROW + ix[COLUMN + other]] -= multiple * w[FACTORS + other]
        if i < N:
            w[STIFFNESS] = max(w[STIFFNESS], w[FACTORS + pivot], abs(w[ROW + r] - shift))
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
