"""What is measured of one scheme at one step size."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nsfd_core.analysis.audit.order import least_order, local_order, observed_orders
from nsfd_core.analysis.compare.radius import radius, rests_at
from nsfd_core.analysis.compare.reference import Reference
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.drift import held_totals
from nsfd_core.integrate.integrator import Outcome, Span

BLOWN_UP = 1e3  # an error of this many times a state's peak
UNTRUSTED = 1e-2  # a resolution at which the reference tells nothing
_RETIMED = 0.2  # seconds; a shorter run is repeated, since most of its first time went on compiling


@dataclass(frozen=True)
class Row:
    """A figure is None where there is none. `status` is "ok", "blows up" or "stops"; `note` says more."""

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
    end_resolution: float = 0.0  # the same for `end_error`, which is absolute
    rests_elsewhere: bool = False  # the model's equilibrium is no fixed point of the step
    plain: Row | None = field(default=None, repr=False)  # the row before extrapolation
    cells: int | None = None  # where the grid is refined

    @property
    def resolved(self) -> bool:
        return self.error is not None and self.error > self.resolution


@dataclass(frozen=True, eq=False)
class Trial:
    """A scheme over a span. Errors are taken at `times`, or at every step, and radii at the equilibrium `rest`."""

    step: StepMap
    span: Span
    reference: Reference
    rest: Array | None = None
    times: Array | None = None

    def rows(self, sizes: Sequence[float], richardson: bool = False) -> list[Row]:
        """Each with the order between it and the row before."""
        plain, extrapolated = [], []
        weight = self._richardson_weight() if richardson else 0.0
        for h in sizes:
            run, seconds = self.run(h, self.times)
            plain.append(row := self._at_rest(self._row(h, run, seconds)))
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
        """And its seconds."""
        seconds = math.inf
        for _ in range(2):
            began = time.perf_counter()
            run = self.step.run(self.step.model.y0, self.span, h, times)
            seconds = min(seconds, time.perf_counter() - began)
            if seconds > _RETIMED:
                break
        return run, seconds

    def _richardson_weight(self) -> float:
        """1/(2^p - 1). The order p is measured unless it is declared: another denominator can lower it."""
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

    def _row(self, h: float, run: Outcome, seconds: float) -> Row:
        smallest = float(run.y.min()) if run.y.size else None
        row = Row(self.step.scheme.name, h, smallest=smallest, seconds=seconds, note=run.warning)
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
        # On a coarse grid the reference may miss a state's peak, so a scheme must outgrow the whole model too.
        blown = error > BLOWN_UP and np.abs(run.y).max() > BLOWN_UP * np.abs(truth.y).max()
        return replace(row, status="blows up" if blown else "ok", error=finite(error), end_error=finite(end_error))

    def _drift(self, y: Array) -> float | None:
        """The largest change in a total that the model holds, as a share of its terms at the start."""
        model = self.step.model
        totals = [] if model.system.events else held_totals(model, self.step.scheme.name)
        shares = [np.abs(total.row @ y - total.at(model.y0)).max() / (total.size(model.y0) or 1) for total in totals]
        return finite(max(shares)) if shares else None

    def _at_rest(self, row: Row) -> Row:
        if self.rest is None or self.step.has_costly_jacobian or not np.isfinite(self.step(self.rest, row.h)).all():
            return row
        if not rests_at(self.step, self.rest, row.h):
            return replace(row, rests_elsewhere=True)
        return replace(row, radius=finite(radius(self.step, self.rest, row.h)))


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def order_between(a: Row, b: Row) -> float | None:
    if a.error and b.error and all(row.resolved and row.status == "ok" for row in (a, b)):
        return finite(observed_orders([1 / row.cells if row.cells else row.h for row in (a, b)], [a.error, b.error])[0])
    return None


def with_orders(rows: list[Row]) -> list[Row]:
    return rows[:1] + [replace(row, order=order_between(last, row)) for last, row in zip(rows, rows[1:], strict=False)]
