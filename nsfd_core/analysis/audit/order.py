"""The order that a scheme is observed to have."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.analysis.stepmap import Point, StepMap
from nsfd_core.expr.numeric import Array

DIGITS = 250
SHORT = mpmath.ldexp(1, -70)  # At a step this short, only the leading term of the error matters in any model.


def observed_orders(hs: ArrayLike, errors: ArrayLike) -> Array:
    """The slope of log(error) against log(h) between each two neighbouring step sizes."""
    with np.errstate(all="ignore"):
        return np.diff(np.log(errors)) / np.diff(np.log(hs))


def least_order(orders: Iterable[float]) -> float | None:
    """The least of the orders seen at several points. At a special point the order can be higher than in general."""
    return min((round(order, 2) for order in orders if not math.isnan(order)), default=None)


def local_order(step: StepMap, state: Iterable[float], t: float = 0.0, values: Point | None = None) -> float:
    """A consistent scheme's order at one state: inf if the scheme is exact there, and NaN if the step has no value.

    `values` replaces parameter values. One step and two steps of half its length differ by a multiple of the local
    error, so no reference solution is needed.
    """

    def advanced(y: list[Any], h: Any, time: Any) -> list[Any]:
        return step.advance_precisely({**step.point(y, h, time), **(values or {})})

    with mpmath.workdps(DIGITS):
        y, start = [mpmath.mpf(float(value)) for value in state], mpmath.mpf(t)
        whole, half, quarter = (advanced(y, SHORT / parts, start) for parts in (1, 2, 4))
        defects = []
        for h, one, first in ((SHORT, whole, half), (SHORT / 2, half, quarter)):
            two = advanced(first, h / 2, start + h / 2)
            defects.append(mpmath.fsum(abs(a - b) for a, b in zip(one, two, strict=True)))
        if not all(map(mpmath.isfinite, defects)):
            return math.nan
        if min(defects) <= mpmath.fsum(y, absolute=True) * mpmath.mpf(10) ** (40 - DIGITS):
            return math.inf
        return float(mpmath.log(defects[0] / defects[1], 2)) - 1
