"""Whether a step is good enough: its error, its signs, and the conditions that change within it."""

from __future__ import annotations

import math

from nsfd_core.engine.adaptive.loops.generated import Floats, Ints, gaps, inlined, inner, rates, spread
from nsfd_core.engine.adaptive.slots import (
    ATOL, ERROR, EVALUATIONS, FADED, FLOOR, GAP, GAPS, LOST, NEW, NEW_GAP, NOISE, RECORD, RESOLUTION, RTOL, SCALE, SEEDS, SLOPE,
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
        w[NOISE + i] = 4.0 * abs(w[NOISE + i] - w[SLOPE + i])
    spread(w, ix, t, h)
    for i in range(N):
        noise = abs(w[NOISE + i])
        if noise < 1e-13 * largest:  # more than this is no rounding, but a pole
            w[ERROR + i] = w[ERROR + i] - min(noise, w[ERROR + i])
            if -noise < w[NEW + i] < 0.0:
                w[NEW + i] = 0.0


@inner
def first_crossing(w: Floats, ix: Ints, t: float, h: float, fine: float) -> float:
    """A shorter step to try, if a gap closes more than `fine` before the end; else h if one closes, or inf."""
    gaps(w, ix, t + h, h, NEW, NEW_GAP)
    share = math.inf
    for k in range(0, 3 * GAPS, 3):
        before, after = w[GAP + k], w[NEW_GAP + k]
        leaving, arriving = h * w[GAP + k + 1], h * w[NEW_GAP + k + 1]
        rounding = 1e-14 * max(w[GAP + k + 2], w[NEW_GAP + k + 2])
        if after < -rounding:
            allowed = 4.0 * rounding + fine / h * (before - after)
            if after >= -allowed or h <= fine:
                share = min(share, 1.0)
            else:
                # Aim just past the crossing, on the parabola with the right slope at the start.
                height, depth = before + 0.5 * allowed, before - after
                a, b = height / depth, leaving / depth
                root = math.sqrt(max(b * b + 4.0 * a * (1.0 + b), 0.0))
                guess = (b + root) / (2.0 + 2.0 * b) if b > 0.0 else 2.0 * a / (root - b + UNDERFLOW)
                share = min(share, guess if 0.0 < guess < 1.0 else 0.5)
        elif after == 0.0 < before and h > fine:  # a positive scheme stops there, at some time within the step
            share = min(share, -0.99 * before / leaving if before < -leaving else 0.5)
        elif leaving < 0.0 < arriving and h > fine:
            # The gap narrows and widens again. It may have closed meanwhile if its tangents meet below 0.
            meeting = (after - arriving - before) / (leaving - arriving)
            if before + leaving * meeting < -4.0 * rounding:
                share = min(share, max(0.1, min(meeting, 0.9)))
    return h * share if share >= 1.0 else max(h * share, 0.5 * fine)
