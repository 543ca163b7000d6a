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
_SAFETY = 10  # an error is measurable if it is this many times the difference between the two runs


class ReferenceRun(NamedTuple):
    """The reference solution `y`, as states × times.

    A `peak_error` below `resolution` may be the reference's own error. On a grid, each `cells` consecutive states are
    one compartment, and are scaled by one peak.
    """

    y: Array
    resolution: float
    warning: str | None = None
    cells: int = 1

    def error(self, y: Array) -> float:
        count = len(y) // self.cells
        return peak_error(y.reshape(count, -1), self.y.reshape(count, -1))


Reference = Callable[[Array], ReferenceRun]


def peak_error(y: Array, exact: Array) -> float:
    """The largest error over states and times, each state scaled by its peak."""
    peaks = np.abs(exact).max(axis=-1, keepdims=True)
    return float((np.abs(y - exact) / np.where(peaks > 0, peaks, 1.0)).max())


def cached(reference: Reference) -> Reference:
    """`reference`, computed only once for each array of times."""
    known: dict[bytes, ReferenceRun] = {}
    return lambda times: known.get(times.tobytes()) or known.setdefault(times.tobytes(), reference(times))


def by_auto(model: Model, span: Span, times: Array, rtol: float) -> ReferenceRun:
    """The solution by the method "auto", with no estimate of its resolution. Raises SolveError if the run fails."""
    run = run_with_costs(model, span, times, rtol=rtol)
    if failure := run.failure:
        reason = f"there is no reference to compare with after this time, since {failure.reason}"
        raise SolveError(reason, failure.t, failure.state)
    return ReferenceRun(run.y[: len(model.y0)], 0.0, run.warning)  # further rows hold the parameters that events set


def checked_auto(model: Model, span: Span) -> Reference:
    """The method "auto" at its tightest tolerance, with the resolution estimated from a run at a looser one."""

    def solution(times: Array) -> ReferenceRun:
        tight, loose = (by_auto(model, span, times, rtol) for rtol in (RTOL, CHECK_RTOL))
        return tight._replace(resolution=_SAFETY * max(tight.error(loose.y), RTOL))

    return cached(solution)
