"""Whether a run kept the totals that its model conserves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nsfd_core.engine.timeline import Timeline
from nsfd_core.model.model import Model
from nsfd_core.model.numeric import Array
from nsfd_core.model.system import System
from nsfd_core.model.totals import weighted_sum

_SAMPLES = 200
_DRIFT = 1e-9  # of the amounts involved: more than rounding gathers in any feasible run


def _kept(system: System, start: Sequence[float], end: Sequence[float]) -> bool:
    """A quick look at the end alone, so strict that a total which has strayed and come back will not pass."""
    totals = system.remembered("totals", lambda: [[(i, float(w)) for i, w in ws.items()] for ws in system.conserved])
    for weights in totals:
        drift = size = 0.0
        for i, weight in weights:
            drift, size = drift + weight * (end[i] - start[i]), size + abs(weight * start[i])
        if not abs(drift) <= 1e-13 * size:
            return False
    return True


def lost_total(model: Model, method: str, timeline: Timeline, t: Array, y: Array, steps: float) -> str | None:
    """A warning if a conserved total has drifted by more than rounding. Events may change totals."""
    system = model.system
    if not system.conserved or not len(t):
        return None
    if not timeline.events and _kept(system, model.y0, y[:, -1].tolist()):
        return None
    columns = np.unique(np.linspace(0, len(t) - 1, min(len(t), _SAMPLES)).astype(int))
    t, y = np.append(timeline.edges[0], t[columns]), np.column_stack([model.y0, y[:, columns]])
    events = [timeline.edges[k] for k in timeline.events]
    era = np.append(0, np.searchsorted(events, t[1:] + 1e-12 * np.abs(t[1:]), side="right"))
    first = np.searchsorted(era, era)
    for weights in system.conserved:
        with np.errstate(all="ignore"):
            terms = np.array([float(w) for w in weights.values()])[:, None] * y[list(weights)]
            totals = terms.sum(axis=0)
            drift = np.abs(totals - totals[first])
            if drift.max() > (_DRIFT + 2e-16 * steps) * np.abs(terms).sum(axis=0).max():
                k = int(drift.argmax())
                return (
                    f"the model conserves {weighted_sum(weights, system.y)}, but {method} does not: it goes from "
                    f'{totals[first[k]]:.9g} to {totals[k]:.9g} by t = {t[k]:g}. "auto" and "nsfd" keep it.'
                )
    return None
