"""The measurements of one scheme at one step size."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nsfd_core.analysis.audit.order import least_order, local_order, observed_orders
from nsfd_core.analysis.compare.radius import is_fixed_point, radius
from nsfd_core.analysis.compare.reference import Reference
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.drift import totals_of_run
from nsfd_core.integrate.integrator import Outcome, Span

BLOWN_UP = 1e3  # a run has blown up if its error is this many times a state's peak
UNTRUSTED = 1e-2  # a reference with a coarser resolution than this is not used
_RETIMED = 0.2  # seconds; a shorter run is timed again, since compiling may have taken most of that time


@dataclass(frozen=True)
class ComparisonRow:
    """One line of a `Comparison`: one method at one step size. A figure that does not exist is None.

    Attributes:
        method: The name of the method, or the path of its scheme file.
        h: The step size.
        status: "ok"; "blows up", if the run is not finite or grows to 1,000 times the reference; or "stops", if the
            scheme refuses a step.
        error: The largest error over all steps and states, with each state's error divided by that state's peak.
        end_error: The largest absolute error at the end time.
        order: The observed order of convergence, from `error` in this row and in the method's previous row.
        smallest: The lowest value of any state at any step.
        drift: The largest relative change in a conserved total.
        radius: The spectral radius of one step's Jacobian at the equilibrium to which the model converges.
        seconds: The time that the run took.
        note: Why the run stopped, or its warning.
        resolution: The smallest `error` that the reference is accurate enough to measure.
        end_resolution: The smallest `end_error` that the reference is accurate enough to measure.
        resolved: Whether `error` is above `resolution`.
        rests_elsewhere: Whether the model's equilibrium fails to be a fixed point of the scheme at this step size.
        plain: With Richardson's extrapolation, the row of the run before extrapolation.
        cells: The number of cells, if the grid is refined.

    Example:
        >>> from nsfd_core import compare
        >>> row = compare("examples/school.toml", (0, 10), "euler", [0.1, 0.05]).rows[1]
        >>> row.method, row.h, row.status, round(row.order, 1)
        ('euler', 0.05, 'ok', 1.0)
    """

    method: str
    h: float
    status: str = "ok"
    error: float | None = None
    end_error: float | None = None
    order: float | None = None
    smallest: float | None = None
    drift: float | None = None
    radius: float | None = None
    seconds: float = 0.0
    note: str | None = None
    resolution: float = 0.0
    end_resolution: float = 0.0
    rests_elsewhere: bool = False
    plain: ComparisonRow | None = field(default=None, repr=False)
    cells: int | None = None

    @property
    def resolved(self) -> bool:
        """Whether the error is large enough for the reference to measure it."""
        return self.error is not None and self.error > self.resolution


@dataclass(frozen=True, eq=False)
class Trial:
    """One scheme over one span. Errors are measured at `times`, or at every step; radii at the `equilibrium`."""

    step: StepMap
    span: Span
    reference: Reference
    equilibrium: Array | None = None
    times: Array | None = None

    def rows(self, sizes: Sequence[float], richardson: bool = False) -> list[ComparisonRow]:
        """A row for each step size, with the order observed between that row and the previous one."""
        plain, extrapolated = [], []
        weight = self._richardson_weight() if richardson else 0.0
        for h in sizes:
            run, seconds = self.run(h, self.times)
            plain.append(row := self._with_radius(self._row(h, run, seconds)))
            if richardson and run.failure:
                extrapolated.append(row)
            elif richardson:
                fine, more = self.run(h / 2, run.t)
                both = fine if fine.failure else fine._replace(y=fine.y + weight * (fine.y - run.y))
                better = self._row(h, both._replace(warning=run.warning or fine.warning), seconds + more)
                extrapolated.append(replace(better, radius=row.radius, rests_elsewhere=row.rests_elsewhere))
        plain = with_orders(plain)
        return [replace(a, plain=b) for a, b in zip(with_orders(extrapolated), plain, strict=False)] or plain

    def run(self, h: float, times: Array | None = None) -> tuple[Outcome, float]:
        """The run at step `h`, and its time in seconds."""
        seconds = math.inf
        for _ in range(2):
            began = time.perf_counter()
            run = self.step.run(self.step.model.y0, self.span, h, times)
            seconds = min(seconds, time.perf_counter() - began)
            if seconds > _RETIMED:
                break
        return run, seconds

    def _richardson_weight(self) -> float:
        """1/(2^p - 1), where p is the declared order. With a given denominator, which can lower it, p is measured."""
        step = self.step
        order: float | None = step.scheme.order if step.denominator is None else None
        if order is None and step.has_delays:
            raise InputError(
                "Richardson's extrapolation with delays is not supported for a scheme file or a given denominator, "
                "whose order is not known. Compare without it."
            )
        if order is None:
            start = np.array(step.model.y0)
            shares = np.random.default_rng(0).uniform(0.5, 1.5, (3, len(start)))
            filled = shares * (start + 0.07 * (np.abs(start).max() or 1) / np.arange(2, len(start) + 2))
            order = round(least_order(local_order(step, state, self.span[0]) for state in filled) or 0, 1)
        if not order > 0:
            raise InputError(
                f"{step.scheme.name} shows no order above 0 on this model, and Richardson's extrapolation needs one. "
                "Check it with nsfd audit, or compare it without extrapolation."
            )
        return 1 / (2**order - 1)

    def _row(self, h: float, run: Outcome, seconds: float) -> ComparisonRow:
        smallest = float(run.y.min()) if run.y.size else None
        row = ComparisonRow(self.step.scheme.name, h, smallest=smallest, seconds=seconds, note=run.warning)
        if failure := run.failure:
            if failure.reason in self.step.stepper.errors or self.step.updates is None:
                return replace(row, status="stops", note=f"{failure.reason}")
            return replace(row, status="blows up", note="the run stops at a step that is not finite.")
        truth = self.reference(run.t)
        with np.errstate(all="ignore"):
            error, end_error = truth.error(run.y), float(np.abs(run.y[:, -1] - truth.y[:, -1]).max())
            row = replace(row, drift=self._drift(run.y), resolution=truth.resolution)
            row = replace(row, end_resolution=truth.resolution * float(np.abs(truth.y[:, -1]).max()))
        if truth.resolution > UNTRUSTED:
            return row
        # With large steps the reference may miss a state's peak, so the run must also exceed every reference value.
        blown = error > BLOWN_UP and np.abs(run.y).max() > BLOWN_UP * np.abs(truth.y).max()
        return replace(row, status="blows up" if blown else "ok", error=finite(error), end_error=finite(end_error))

    def _drift(self, y: Array) -> float | None:
        """The largest change in a conserved total, relative to the initial size of its terms."""
        model = self.step.model
        totals = [] if model.system.events else totals_of_run(model, self.step.scheme.name)
        shares = [np.abs(total.row @ y - total.at(model.y0)).max() / (total.size(model.y0) or 1) for total in totals]
        return finite(max(shares)) if shares else None

    def _with_radius(self, row: ComparisonRow) -> ComparisonRow:
        step, point = self.step, self.equilibrium
        if point is None or step.has_costly_jacobian or not np.isfinite(step(point, row.h)).all():
            return row
        if not is_fixed_point(step, point, row.h):
            return replace(row, rests_elsewhere=True)
        return replace(row, radius=finite(radius(step, point, row.h)))


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def order_between(a: ComparisonRow, b: ComparisonRow) -> float | None:
    if a.error and b.error and all(row.resolved and row.status == "ok" for row in (a, b)):
        return finite(observed_orders([1 / row.cells if row.cells else row.h for row in (a, b)], [a.error, b.error])[0])
    return None


def with_orders(rows: list[ComparisonRow]) -> list[ComparisonRow]:
    return rows[:1] + [replace(row, order=order_between(last, row)) for last, row in zip(rows, rows[1:], strict=False)]
