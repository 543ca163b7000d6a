"""The times of fixed steps."""

from __future__ import annotations

import math

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.events.schedule import ROUNDING

MAX_STEPS = 1e11


class Grid:
    """The times t0 + k*h, and then t1. A time within `slack` of a grid point differs from it only by rounding."""

    def __init__(self, t0: float, t1: float, h: float) -> None:
        self.t0, self.t1, self.h = t0, t1, h
        size = max(abs(t0), abs(t1))
        if (t1 - t0) / h > MAX_STEPS or (t1 > t0 and h < 64 * ROUNDING * size):
            least = max((t1 - t0) / MAX_STEPS, 64 * ROUNDING * size)
            raise InputError(
                f"h = {h:g} is too small for the span {t0:g} to {t1:g}: the limit is {MAX_STEPS:g} steps, each long "
                f"enough to change t. Give an h of {least * 1.01:.3g} or more."
            )
        self.slack = ROUNDING * size + 1e-12 * min(h, t1 - t0)
        whole = math.floor((t1 - t0 + self.slack) / h)
        self.steps = whole + (t1 - (t0 + whole * h) > self.slack)

    def times(self) -> Array:
        times = np.arange(self.steps + 1, dtype=float)
        times *= self.h
        if self.t0:
            times += self.t0
        times[-1] = self.t1
        return times
