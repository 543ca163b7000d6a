"""The order that a scheme is observed to have."""

from __future__ import annotations

import math
from collections.abc import Iterable

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.numeric import Array

DIGITS = 250
SHORT = mpmath.ldexp(1, -70)  # so far below any model's time scale that only the leading error is left


def observed_orders(hs: ArrayLike, errors: ArrayLike) -> Array:
    with np.errstate(all="ignore"):
        return np.diff(np.log(errors)) / np.diff(np.log(hs))


def local_order(step: StepMap, state: Iterable[float], t: float = 0.0) -> float:
    """The order of a consistent scheme at one state: inf if it is exact there, NaN if it has no step.

    One step and two of half the length differ by a multiple of the local error, so no reference is needed.
    """
    with mpmath.workdps(DIGITS):
        y, start = [mpmath.mpf(float(value)) for value in state], mpmath.mpf(t)
        whole, half, quarter = (step.precise(y, SHORT / parts, start) for parts in (1, 2, 4))
        defects = []
        for h, one, first in ((SHORT, whole, half), (SHORT / 2, half, quarter)):
            two = step.precise(first, h / 2, start + h / 2)
            defects.append(mpmath.fsum(abs(a - b) for a, b in zip(one, two, strict=True)))
        if not all(map(mpmath.isfinite, defects)):
            return math.nan
        if min(defects) <= mpmath.fsum(y, absolute=True) * mpmath.mpf(10) ** (40 - DIGITS):
            return math.inf
        return float(mpmath.log(defects[0] / defects[1], 2)) - 1
