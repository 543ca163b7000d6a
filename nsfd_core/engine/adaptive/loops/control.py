"""The size of the next step."""

from __future__ import annotations  # noqa: I001 (one name to a line would take pages)

import math

from nsfd_core.engine.adaptive.loops.generated import Floats, inlined
from nsfd_core.engine.adaptive.slots import (
    ALLOWED, CHECK, CROSSED, DENSE, FLOOR_SHARE, FROZEN, HORIZON, INACCURATE, LEAST, N, NEGATIVE, NOT_FINITE, ORDER,
    RECORD, RTOL, SCALE, SCHEME_ERROR, SETTLED, SLOPE, STREAK, T, UNDERFLOW, WHY, WISH, Y,
)  # fmt: skip


@inlined
def begin(w: Floats) -> None:
    """At the start, and wherever the rates have jumped."""
    largest, smallest, h = 0.0, math.inf, w[HORIZON] - w[T]
    for i in range(N):
        if w[Y + i] > 0.0:
            largest, smallest = max(largest, w[Y + i]), min(smallest, w[Y + i])
            if h * abs(w[SLOPE + i]) > w[Y + i]:
                h = max(w[Y + i] / abs(w[SLOPE + i]), UNDERFLOW)
    if w[RECORD + WISH] == 0.0:
        w[RECORD + SCALE] = largest if largest > 0.0 else 1.0
        w[RECORD + LEAST] = FLOOR_SHARE * min(smallest, w[RECORD + SCALE])
        w[RECORD + WISH] = max(h * math.pow(w[RTOL], 1.0 / ORDER), UNDERFLOW)
        w[RECORD + CROSSED] = -math.inf
    elif not DENSE:  # a very long implicit step would damp a growth that has just set in, and show no error
        w[RECORD + WISH] = min(w[RECORD + WISH], h)
    w[RECORD + SETTLED] = 1.0


@inlined
def coarse(factor: float) -> float:
    """To the nearest 64th, so that rounding seldom changes the steps, and runs that differ by it stay that close."""
    return (factor + 105553116266496.0) - 105553116266496.0  # 1.5 * 2^46, where floats are a 64th apart


@inlined
def reject(w: Floats, h: float, error: float) -> None:
    why = NOT_FINITE if error == math.inf else INACCURATE if error > 1.0 else NEGATIVE
    w[RECORD + WHY] = SCHEME_ERROR + w[RECORD + CHECK] - 1 if w[RECORD + CHECK] > 0.0 else why
    factor = max(coarse(0.85 * math.pow(error, -1.0 / ORDER)), 0.2) if error > 1.0 else 0.5
    # The error in a state that rises from 0 does not fall with h until it is under the floor: hurry there.
    w[RECORD + WISH] = max(h * min(factor, math.pow(0.5, w[RECORD + STREAK])), 1e-3 * UNDERFLOW)
    w[RECORD + STREAK] += 1
    w[RECORD + FROZEN] += 1


@inlined
def adapt(w: Floats, h: float, wish: float, error: float) -> None:
    """After a step of h has been accepted."""
    if h < 0.5 * wish:
        w[RECORD + WISH], w[RECORD + ALLOWED] = wish, 0.0  # a step cut so short says little about the next
    else:
        room = 1.0 / (error + 1e-30)
        room = coarse(math.sqrt(math.sqrt(math.sqrt(room))) if ORDER == 8 else math.pow(room, 1.0 / ORDER))
        factor = 0.85 * room
        if h * room < w[RECORD + ALLOWED]:  # what the error allows is shrinking, and will go on so (Gustafsson)
            factor *= h * room / w[RECORD + ALLOWED]
        w[RECORD + WISH] = h * max(0.2, min(factor, 1.0 if w[RECORD + STREAK] > 0.0 else 10.0))
        w[RECORD + ALLOWED] = h * min(room, math.pow(100.0, 1.0 / ORDER))
    w[RECORD + STREAK] = 0.0
