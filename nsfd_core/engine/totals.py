"""Whether a run kept the totals that its model conserves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from nsfd_core.engine.kernel import as_function
from nsfd_core.engine.timeline import Timeline
from nsfd_core.model.model import Model
from nsfd_core.model.numeric import Array
from nsfd_core.model.totals import Law, weighted_sum

Total = list[tuple[int, float]]  # each state in it, with its weight

_ONE = Fraction(1)
_SAMPLES = 200
_DRIFT = 1e-9  # of the amounts involved: more than rounding gathers in any feasible run


def lost_total(
    model: Model, method: str, timeline: Timeline, t: Array, y: Array, steps: float, rtol: float = 0.0
) -> str | None:
    """A warning if a total that should hold has drifted by more than rounding, or than `rtol`.

    Such a total is conserved, between events; or it starts on the level where its inflow matches its outflow.
    """
    if not len(t):
        return None
    system = model.system
    totals = system.remembered("totals", lambda: [[(i, float(w)) for i, w in ws.items()] for ws in system.conserved])
    if method == "auto":  # it keeps them by its form, so only rounding in a very stiff step is looked for
        rtol = 0.0
    elif not timeline.events:
        totals = totals + _on_level(model)
    quick = not timeline.events and len(totals) == len(system.conserved)  # a level draws a strayed total back
    if not totals or quick and _kept(totals, model.y0, y[:, -1].tolist()):
        return None
    columns = np.unique(np.linspace(0, len(t) - 1, min(len(t), _SAMPLES)).astype(int))
    t, y = np.append(timeline.edges[0], t[columns]), np.column_stack([model.y0, y[:, columns]])
    events = [timeline.edges[k] for k in timeline.events]
    era = np.append(0, np.searchsorted(events, t[1:] + 1e-12 * np.abs(t[1:]), side="right"))
    first = np.searchsorted(era, era)
    for number, weights in enumerate(totals):
        with np.errstate(all="ignore"):
            terms = np.array([w * y[i] for i, w in weights])
            sums = terms.sum(axis=0)
            drift = np.abs(sums - sums[first])
            if drift.max() > (_DRIFT + 2e-16 * steps + rtol) * np.abs(terms).sum(axis=0).max():
                k = int(drift.argmax())
                exact = (
                    system.conserved[number] if number < len(system.conserved) else dict.fromkeys(dict(weights), _ONE)
                )
                remedy = (
                    "Rounding in its fastest rates is the cause." if method == "auto" else '"auto" and "nsfd" keep it.'
                )
                return (
                    f"the model conserves {weighted_sum(exact, system.y)}, but {method} does not: it goes from "
                    f"{sums[first[k]]:.9g} to {sums[k]:.9g} by t = {t[k]:g}. {remedy}"
                )
    return None


def _on_level(model: Model) -> list[Total]:
    """The populations with N' = inflow - rate*N that start at inflow/rate."""
    system = model.system

    def prepare() -> tuple[list[Law], Callable[[Sequence[float]], list[float]]]:
        laws = [law for law in system.laws if not law.conserved]
        return laws, as_function([part for law in laws for part in (law.inflow, law.rate)], system.p)

    laws, coefficients = system.remembered("levels", prepare)
    values = coefficients(model.p)
    return [
        [(i, 1.0) for i in law.states]
        for law, inflow, rate in zip(laws, values[::2], values[1::2], strict=True)
        if rate >= 0 and abs(inflow - rate * sum(model.y0[i] for i in law.states)) <= 1e-12 * inflow
    ]


def _kept(totals: Sequence[Total], start: Sequence[float], end: Sequence[float]) -> bool:
    """A quick look at the end alone, so strict that a total which has strayed and come back will not pass."""
    for weights in totals:
        drift = size = 0.0
        for i, weight in weights:
            drift, size = drift + weight * (end[i] - start[i]), size + abs(weight * start[i])
        if not abs(drift) <= 1e-13 * size:
            return False
    return True
