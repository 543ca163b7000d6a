"""Where in a step a mode stops being right."""

from __future__ import annotations

import math

from nsfd_core.engine.adaptive.loops.generated import Floats, Ints, gaps, inner
from nsfd_core.engine.adaptive.slots import GAP, GAPS, NEW, NEW_GAP, UNDERFLOW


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
                if before == 0.0 == leaving:  # it may lie flat for a while yet
                    guess = 0.25
                share = min(share, guess if 0.0 < guess < 1.0 else 0.5)
        elif after == 0.0 < before and h > fine:  # a positive scheme stops there, at some time within the step
            share = min(share, -0.99 * before / leaving if before < -leaving else 0.5)
        elif leaving < 0.0 < arriving and h > fine:
            # The gap narrows and widens again. It may have closed meanwhile if its tangents meet below 0.
            meeting = (after - arriving - before) / (leaving - arriving)
            if before + leaving * meeting < -4.0 * rounding:
                share = min(share, max(0.1, min(meeting, 0.9)))
    return h * share if share >= 1.0 else max(h * share, 0.5 * fine)
