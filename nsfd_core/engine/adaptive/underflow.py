"""A state that falls out of floating point counts as 0. That is wrong if, like an infection, it would grow back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nsfd_core.engine.adaptive.slots import FADED
from nsfd_core.errors import listing
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import TIME, Expr, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.signs import per_head
from nsfd_core.model.system import System

_SAMPLES = 50


def seeds(system: System) -> list[bool]:
    """For each state, whether it drives a flow that does more than move that state elsewhere."""
    driving: list[Expr] = []
    for flow in system.flows:
        if flow.gains:
            moves = len(flow.losses) == 1 and sum(flow.change.values()) <= 0
            share = per_head(flow.rate, system.y[min(flow.losses)]) if moves else None
            driving.append(flow.rate if share is None else share)
    found = symbols_in(*driving)
    return [state in found for state in system.y]


def lost_growth(system: System, p: Sequence[float], t: Array, y: Array) -> str | None:
    """A warning if, at one of these times, the states that have faded would grow from any trace."""
    columns = np.unique(np.linspace(0, len(t) - 1, min(len(t), _SAMPLES)).astype(int))
    t, y = t[columns], y[:, columns]
    faded = np.flatnonzero((y < FADED).any(axis=1))
    rows = jacobian([system.rhs[i] for i in faded], [system.y[i] for i in faded])
    values = dict(zip((TIME, *system.p, *system.y), (t, *p, *y), strict=True))
    places = [(r, c) for r, row in enumerate(rows) for c in row]
    if not places:
        return None
    slopes = np.array(np.broadcast_arrays(t, *evaluate((rows[r][c] for r, c in places), values))[1:])
    row, column = np.array(places).T
    for k in range(len(t)):
        gone = y[faded, k] < FADED
        entries = np.nan_to_num(slopes[:, k]) * gone[row] * gone[column]
        margin = 1e-9 * np.abs(entries).max()
        if np.bincount(column, entries).max() > margin:  # otherwise their total cannot grow
            matrix = np.zeros((len(faded), len(faded)))
            matrix[row, column] = entries
            if np.linalg.eigvals(matrix).real.max() > margin:
                return (
                    f"{listing(system.states[i] for i in faded[gone])} fell below {FADED:g}, too small to follow, but "
                    f"at t = {t[k]:g} any trace would grow. The exact solution may have a later wave that this run "
                    "lacks. A small inflow, such as imported cases, keeps it in range."
                )
    return None
