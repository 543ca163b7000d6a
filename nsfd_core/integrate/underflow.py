"""The warning for a state that underflows to 0 although it would later grow again, as an infection can."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nsfd_core.errors import listing
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import TIME, Expr, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.signs import per_capita
from nsfd_core.integrate.events.schedule import Timeline
from nsfd_core.integrate.state import TINY
from nsfd_core.model.system import System

_SAMPLES, _MOST_SPECTRA = 200, 30


def regrowing(system: System) -> list[bool]:
    """For each state, whether it could grow from a tiny value.

    That is possible if the state drives a flow in any other way than as the source that the flow drains.
    """
    driving: list[Expr] = []
    for flow in system.flows:
        if flow.gains:
            share, rate = None, flow.rate
            only_moves = [*flow.gains.values()] == [*flow.losses.values()]
            if len(flow.losses) == 1 and (only_moves or sum(flow.change.values()) <= 0):
                source = system.y[min(flow.losses)]
                share = rate.args[0] if rate.op == "mul" and rate.args[1] is source else per_capita(rate, source)
            driving.append(rate if share is None else share)
    found = symbols_in(*driving)
    return [state in found for state in system.y]


def sample_times(timeline: Timeline) -> Array:
    """Times throughout the span, including some between each pair of breakpoints.

    They are spaced by the golden ratio, so that they cannot stay in phase with periodic forcing.
    """
    edges, shares = np.array(timeline.edges), np.arange(1, _SAMPLES) * (5**0.5 - 1) / 2 % 1
    by_stretch = np.interp(shares * (len(edges) - 1), np.arange(len(edges)), edges)
    return np.unique([*(edges[0] + shares * (edges[-1] - edges[0])), *by_stretch, edges[-1]])


def regrowth_warning(system: System, p: Sequence[float], t: Array, y: Array) -> str | None:
    """A warning if, at one of the times `t`, the Jacobian of the underflowed states has an unstable eigenvalue."""
    underflowed = np.flatnonzero((abs(y) < TINY).any(axis=1))
    rhs, states = [system.rhs[i] for i in underflowed], [system.y[i] for i in underflowed]
    rows = system.cached(("among", underflowed.tobytes()), jacobian, rhs, states)
    values = dict(zip((TIME, *system.p, *system.y), (t, *p, *y), strict=True))
    places = [(r, c) for r, row in enumerate(rows) for c in row]
    if not places:
        return None
    row, column = np.array(places).T
    gone = abs(y[underflowed]) < TINY
    derivatives = np.array(np.broadcast_arrays(t, *evaluate((rows[r][c] for r, c in places), values))[1:])
    entries = np.nan_to_num(derivatives) * gone[row] * gone[column]
    margins, growth = 1e-9 * np.abs(entries).max(axis=0), np.zeros(gone.shape)
    np.add.at(growth, column, entries)
    (possible,) = np.nonzero(growth.max(axis=0) > margins)  # growth needs a positive column sum
    for k in possible[:: 1 + len(possible) * (len(underflowed) > 20) // _MOST_SPECTRA]:
        matrix = np.zeros((len(underflowed), len(underflowed)))
        matrix[row, column] = entries[:, k]
        if np.linalg.eigvals(matrix).real.max() > margins[k]:
            return (
                f"{listing(system.states[i] for i in underflowed[gone[:, k]])} fell below {TINY:g}, which is too small "
                f"for floating point to follow, but at t = {t[k]:g} any positive amount would grow again. The exact "
                "solution may have a later wave that this run lacks. Add a small inflow, such as imported cases."
            )
    return None
