"""Iterative refinement of a Rosenbrock step, with the conserved totals as its residual.

In exact arithmetic the step keeps them. In floating point the linear systems are nearly singular along them once
h times the fastest rate is large, and lose that many digits. A total's drift shows how much rounding went into the
equations of its states; it is put back in proportion to the size of their terms, and solved for.
"""

from __future__ import annotations  # noqa: I001 (one name to a line would take pages)

from nsfd_core.engine.adaptive.loops.generated import (
    DIAGONAL, MEMBERS, SHIFT, TOTAL_STARTS, TOTALS, UNKNOWNS, WEIGHTS, Floats, Ints, inner,
)  # fmt: skip
from nsfd_core.engine.adaptive.loops.sparse import substitute
from nsfd_core.engine.adaptive.slots import NEW, N, X, Y


@inner
def refine(w: Floats, ix: Ints, at: int) -> None:
    """Correct NEW, using w[at] on for the residual."""
    for _ in range(4):
        for i in range(UNKNOWNS):
            w[at + i] = 0.0
        for i in range(N):
            w[X + i] = (w[SHIFT] + w[DIAGONAL + i]) * max(min(w[Y + i], w[NEW + i]), 0.0)
        drifted = False
        for _ in range(8):  # totals that share states disturb each other's correction
            for j in range(TOTALS):
                drift = size = terms = 0.0
                for e in range(ix[TOTAL_STARTS + j], ix[TOTAL_STARTS + j + 1]):
                    i, weight = ix[MEMBERS + e], w[WEIGHTS + e]
                    drift += weight * (w[NEW + i] - w[Y + i] - w[at + i])
                    size += abs(weight * w[Y + i])
                    terms += weight * weight * w[X + i]
                if abs(drift) > 1e-15 * size and terms > 0.0:
                    drifted = True
                    for e in range(ix[TOTAL_STARTS + j], ix[TOTAL_STARTS + j + 1]):
                        w[at + ix[MEMBERS + e]] += drift * (w[WEIGHTS + e] * w[X + ix[MEMBERS + e]] / terms)
            if not drifted:
                return
        substitute(w, ix, at)
        for i in range(N):
            w[NEW + i] -= w[SHIFT] * w[at + i]
