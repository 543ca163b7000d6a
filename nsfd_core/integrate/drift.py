"""Whether a run kept the totals that its model conserves.

This follows every run, and a compiled run can be over in 0.2 ms: each call of NumPy here counts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsfd_core.expr.numeric import Array
from nsfd_core.expr.python import as_function
from nsfd_core.integrate.watched import totals_by_value
from nsfd_core.model.invariants.linear import LinearInvariant
from nsfd_core.model.memory.declaration import has_mixed_orders, kept_totals
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.schemes.pivots import LARGE

_SAMPLES = 50
_DRIFT = 1e-9  # of the amounts involved: more than rounding gathers in any feasible run


def keeps_totals(system: System, method: str, denominator: str | None) -> bool:
    """Whether a run can go without `lost_total`. On a large model, finding the totals takes longer than most runs.

    A step of pesn keeps each total but for the rounding of its flows. Its own denominator keeps a flow in proportion to
    the source that it drains. Nothing bounds one that goes on when its source is empty, or that has a signed end.
    """
    if method in ("pesn1", "pesn2", "pesn3") and denominator is None and len(system.y) > LARGE:
        return not (system.signed or system.overdrafts or system.unsure)
    return method == "auto"


def lost_total(
    model: Model, method: str, events: Sequence[tuple[float, int]], t: Array, y: Array, steps: float, rtol: float = 0.0
) -> str | None:
    """A warning if a total that should hold has drifted by more than rounding, or than `rtol`.

    Such a total is conserved, between events; or it starts on the level where its inflow matches its outflow.
    """
    system = model.system
    totals = system.remembered(
        "totals", lambda: [LinearInvariant(weights, system.y) for weights in kept_totals(system)]
    )
    general = totals
    if method == "auto":  # it keeps them by its form, so only rounding in a very stiff step is looked for
        rtol = 0.0
    elif not (events or has_mixed_orders(system)):
        general = totals + _on_level(model)
        totals = general + [LinearInvariant(weights, system.y) for weights in totals_by_value(model, method)]
    if not (totals and len(t)):
        return None
    stride = len(t) // _SAMPLES or 1
    columns = slice((len(t) - 1) % stride, None, stride)  # a level draws a strayed total back: the end will not do
    t, y = t[columns], y[:, columns]
    if events:  # at the time of one, rounding may decide which side an output shows
        moments = np.array([time for time, _ in events])
        clear = moments.searchsorted(t - 1e-9 * abs(t)) == moments.searchsorted(t + 1e-9 * abs(t), "right")
        t, y, totals = t[clear], y[:, clear], totals * bool(clear.any())
    for total in totals:
        sums, start = total.row.dot(y), total.at(model.y0)
        firsts: Any = _since_events(moments, t, sums, start) if events else start
        k = abs(sums - firsts).argmax()
        first, worst = float(firsts[k] if events else firsts), float(sums[k])
        share = _DRIFT + 2e-16 * steps + rtol
        # The first test spares nearly every run the second.
        if abs(worst - first) > share * abs(first) and _beyond(abs(worst - first) / share, total, model.y0, y):
            keeper = "nsfd" if any(total is known for known in general) else "pesn1"
            remedy = f'The methods "auto" and "{keeper}" keep it.'
            remedy = "The cause is rounding error in the model's fastest rates." if method == "auto" else remedy
            return (
                f"the model conserves {system.sum_text(total.weights)}, but {method} does not: it goes from "
                f"{first:.9g} to {worst:.9g} by t = {t[k]:g}. {remedy}"
            )
    return None


def held_totals(model: Model, method: str) -> list[LinearInvariant]:
    """Those that hold in a run without events."""
    if has_mixed_orders(model.system):
        return [LinearInvariant(weights, model.system.y) for weights in kept_totals(model.system)]
    kept = [*model.system.conserved, *totals_by_value(model, method)]
    return [LinearInvariant(weights, model.system.y) for weights in kept] + _on_level(model)


def _beyond(amount: float, total: LinearInvariant, start: Sequence[float], y: Array) -> bool:
    """Whether the terms of the total never add up to that amount in size."""
    sizes = abs(total.row).dot(abs(y))
    return amount > max(total.size(start), sizes[sizes.argmax()])


def _since_events(events: Array, t: Array, sums: Array, start: float) -> Array:
    """For each time, the first of the `sums` since the last event before it."""
    era = np.searchsorted(events, t)
    return np.where(era, sums[np.searchsorted(era, era)], start)


def _on_level(model: Model) -> list[LinearInvariant]:
    """The populations with N' = inflow - rate*N that start at inflow/rate."""
    system = model.system

    def prepare() -> tuple[list[LinearInvariant], Callable[[Sequence[float]], list[float]]]:
        totals = system.changing_totals
        return totals, as_function([part for total in totals for part in (total.inflow, total.rate)], system.p)

    totals, coefficients = system.remembered("levels", prepare)
    values = coefficients(model.p)
    return [
        total
        for total, inflow, rate in zip(totals, values[::2], values[1::2], strict=True)
        if rate >= 0 and abs(inflow - rate * total.at(model.y0)) <= 1e-12 * inflow
    ]
