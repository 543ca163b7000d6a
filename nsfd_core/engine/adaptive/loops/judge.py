"""Whether a step is good enough: its error and its signs."""

from __future__ import annotations  # noqa: I001 (one name to a line would take pages)

import math

from nsfd_core.engine.adaptive.loops.generated import Floats, Ints, inlined, inner, rates, spread
from nsfd_core.engine.adaptive.slots import (
    ATOL, ERROR, EVALUATIONS, FADED, FLOOR, LOST, NEW, NEW_SLOPE, NOISE, RECORD, RESOLUTION, RTOL, SCALE, SEEDS, SLOPE,
    UNDERFLOW, WHO, N, X, Y,
)  # fmt: skip


@inlined
def error_ratio(w: Floats) -> float:
    """The largest error as a share of its tolerance; inf if anything is not finite."""
    rtol, atol = w[RTOL], w[ATOL] + RESOLUTION
    for i in range(N):
        w[NOISE + i] = w[ERROR + i] / (rtol * max(w[Y + i], abs(w[NEW + i]), w[FLOOR + i]) + atol)
        w[NOISE + i] += 0.0 * (w[NEW + i] + w[NEW_SLOPE + i])
    worst = 0.0
    finite = True
    for i in range(N):
        worst = w[NOISE + i] if w[NOISE + i] > worst else worst
        finite &= w[NOISE + i] == w[NOISE + i]
    return worst if finite else math.inf


@inlined
def kept_share(w: Floats, ix: Ints) -> float:
    """How much of the straight line from Y to NEW has no negative state."""
    share = 1.0
    for i in range(N):
        if w[NEW + i] < FADED:
            if ix[SEEDS + i] and w[FLOOR + i] == 0.0 and w[NEW + i] > 0.0:
                w[RECORD + LOST] = 1.0
            if abs(w[NEW + i]) < UNDERFLOW:
                w[NEW + i] = 0.0
            elif w[NEW + i] < 0.0:
                reach = min(w[Y + i] / (w[Y + i] - w[NEW + i]), 1.0 - 2e-16)
                if reach < share:
                    share = reach
                    w[RECORD + WHO] = i
    return share


@inner
def discount_rounding(w: Floats, ix: Ints, t: float, h: float) -> None:
    """Forgive what rounding in the rates explains: no shorter step would cure it.

    A rate that is a small difference of large terms, such as N - S - I, has no relative accuracy. Its
    noise is measured by moving t and each state by a few units in the last place.
    """
    largest = w[RECORD + SCALE]
    for i in range(N):
        w[X + i] = w[Y + i] * (1.0 + math.copysign(4.5e-16 * (1 + (5 * i) % 7), w[SLOPE + i]))
        largest = max(largest, w[Y + i])
    rates(w, ix, t + 4.5e-16 * abs(t), h, X, NOISE)
    w[RECORD + EVALUATIONS] += 1
    for i in range(N):
        w[NOISE + i] = 4.0 * (w[NOISE + i] - w[SLOPE + i])
    spread(w, ix, t, h)
    for i in range(N):
        noise = abs(w[NOISE + i])
        if noise < 1e-13 * largest:  # more than this is no rounding, but a pole
            w[ERROR + i] = w[ERROR + i] - min(noise, w[ERROR + i])
            if -noise < w[NEW + i] < 0.0:
                w[NEW + i] = 0.0
