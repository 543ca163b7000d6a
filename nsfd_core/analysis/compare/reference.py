"""The solution that schemes are measured against, and how far it can be trusted."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nsfd_core.errors import SolveError
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.integrator import Span
from nsfd_core.integrate.solve import run_with_costs
from nsfd_core.model.model import Model

RTOL, CHECK_RTOL = 1e-13, 1e-12
_SAFETY = 10  # an error is resolved if it is this many times the gap between the two runs


class Truth(NamedTuple):
    y: Array  # states × times
    resolution: float  # a smaller `peak_error` may be the reference's own
    warning: str | None = None
    cells: int = 1  # so many states in a row share one peak

    def error(self, y: Array) -> float:
        count = len(y) // self.cells
        return peak_error(y.reshape(count, -1), self.y.reshape(count, -1))


Reference = Callable[[Array], Truth]


def peak_error(y: Array, right: Array) -> float:
    """The largest error over states and times, each state scaled by its peak."""
    peaks = np.abs(right).max(axis=-1, keepdims=True)
    return float((np.abs(y - right) / np.where(peaks > 0, peaks, 1.0)).max())


def checked_auto(model: Model, span: Span) -> Reference:
    """The method "auto" at its tightest tolerance, checked at the same times by a run with other steps."""
    known: dict[bytes, Truth] = {}

    def solution(times: Array) -> Truth:
        if (key := times.tobytes()) not in known:
            tight, loose = runs = [run_with_costs(model, span, times, rtol=rtol) for rtol in (RTOL, CHECK_RTOL)]
            for failure in (run.failure for run in runs if run.failure):
                reason = f"there is no reference to compare with from here, since {failure.reason}"
                raise SolveError(reason, failure.t, failure.state)
            right, other = (run.y[: len(model.y0)] for run in runs)  # the parameters that events set follow
            known[key] = Truth(right, _SAFETY * max(peak_error(other, right), RTOL), tight.warning)
        return known[key]

    return solution
