"""The Rosenbrock method's matrix, and what it shows of stiffness."""

from __future__ import annotations  # noqa: I001 (one name to a line would take pages)

import math

from nsfd_core.engine.adaptive.loops.generated import (
    DIAGONAL, ELIMINATED, ENTRIES, FACTORS, PIVOTS, SHIFT, UNKNOWNS, Floats, Ints, inlined, linearise,
)  # fmt: skip
from nsfd_core.engine.adaptive.slots import N, Y


@inlined
def set_up(w: Floats, ix: Ints, t: float) -> None:
    """Minus the Jacobian in the place of the factors, and after it the rates' derivatives in time."""
    for e in range(ENTRIES):
        w[FACTORS + e] = 0.0
    linearise(w, ix, t, 0.0, Y, 0)
    for e in range(ENTRIES + UNKNOWNS):
        if not abs(w[FACTORS + e]) < math.inf:  # as for sqrt at 0; the error estimate still guards the step
            w[FACTORS + e] = 0.0
    for r in range(UNKNOWNS):
        w[DIAGONAL + ix[ELIMINATED + r]] = abs(w[FACTORS + ix[PIVOTS + r]])


@inlined
def unsuited(w: Floats, ix: Ints, t: float, h: float) -> bool:
    """Whether an explicit step of h would be stable, going by the rate that each pivot holds beside the shift."""
    for r in range(UNKNOWNS):
        inverse = w[FACTORS + ix[PIVOTS + r]]
        if ix[ELIMINATED + r] < N and h * abs(1.0 - w[SHIFT] * inverse) > 1.5 * abs(inverse):
            return False
    return True
