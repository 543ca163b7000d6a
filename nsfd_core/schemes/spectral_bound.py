"""The number q of the pesn schemes: with a denominator below 1/q, each equilibrium keeps its stability."""

from __future__ import annotations

import functools
import graphlib

import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.errors import listing
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import symbols_in
from nsfd_core.expr.matrices import eigenvalues
from nsfd_core.expr.numeric import Array
from nsfd_core.model.counting import Counting
from nsfd_core.model.system import System
from nsfd_core.schemes.homotopy import Homotopy, fastest_rate

MOST_STATES = 600  # all eigenvalues are needed, and their cost grows with the cube of this
_CENTRE = 1e-9  # a real part below this share of the fastest rate counts as 0
_MOST_NUMBERS = 500_000  # in the Jacobians that are held at once


def needed_by(values: ArrayLike, order: int, zero: ArrayLike = 0.0) -> Array:
    """For each eigenvalue, a q such that |R(phi λ)| - 1 has the sign of Re λ while phi <= 1/q, with room to spare.

    R is the exponential's series up to that order. With s = phi |λ| <= 1 and d = |Re λ|/|λ|, a mode that decays
    needs s < 2d at order 1 and s³ < 4d at order 2. Order 3 needs nothing more, but is held to the same: with longer
    steps it can circle a weak focus for ever. A mode that grows is at risk only at order 3, and only for d < 1/20;
    it needs s³ < 24d. No step suits a centre, whose real part is within `zero`. No mode turns by more than about a
    radian in a step, so that a cycle round an unstable focus is still followed.
    """
    size, real = np.abs(values), np.real(values)
    with np.errstate(all="ignore"):
        d = np.where(np.abs(real) > zero, np.abs(real) / size, 1.0)
    at_risk = (real <= zero) | ((order == 3) & (d < 1 / 20))
    return np.where(at_risk, size / (d if order == 1 else np.cbrt(d)), np.abs(np.imag(values)))


def spectral_bound(order: int, system: System, table: Array) -> Array:
    """q for each row of `table`, which holds the parameters and then the start."""
    if isinstance(system, Counting):  # counting a flow must not change the run
        return spectral_bound(order, system.base, table[:, : -system.counters])
    homotopy = system.remembered("homotopy", lambda: Homotopy(system) if _needs_search(system) else None)
    if homotopy is None:
        return np.zeros(len(table))
    if len(table) == 1:
        return np.array([_of_one(order, homotopy, tuple(table[0].tolist()))])
    count = max(1, _MOST_NUMBERS // (homotopy.anchors * homotopy.size**2))
    parts = (_of_many(order, homotopy, table[first : first + count]) for first in range(0, len(table), count))
    return np.concatenate([np.zeros(0), *parts])


def is_searched(system: System) -> bool:
    """Whether q is what stability needs, and not just taken as 0."""
    return len(system.y) - system.counters <= MOST_STATES or _diagonal_suffices(system)


def shortfall(system: System) -> str | None:
    """Why q may not keep the stability of this system's equilibria."""
    if not is_searched(system):
        return (
            f"the equilibria of a model of more than {MOST_STATES} states are not searched, so their stability is not "
            "guaranteed at every h. Positivity, the invariants and the order hold. Check the long run at a smaller h."
        )
    changed = [system.parameters[k] for k in system.settable if system.p[k] in system.nodes]
    if changed and not _diagonal_suffices(system):
        return (
            f"the bound for stability is worked out from the parameters at the start, and events set "
            f"{listing(changed, 5)}. After those, stability is not guaranteed at every h. Check the long run at a "
            "smaller h."
        )
    return None


def _needs_search(system: System) -> bool:
    return len(system.y) <= MOST_STATES and not _diagonal_suffices(system)


def _diagonal_suffices(system: System) -> bool:
    """Whether the eigenvalues are the Jacobian's diagonal, the same at every state, which the step reads itself."""
    if isinstance(system, Counting):
        return _diagonal_suffices(system.base)
    return system.remembered("triangular", lambda: _is_triangular(system))


def _is_triangular(system: System) -> bool:
    rows = jacobian(system.rhs, system.y)
    try:
        graphlib.TopologicalSorter({i: row.keys() - {i} for i, row in enumerate(rows)}).prepare()
    except graphlib.CycleError:
        return False
    return symbols_in(*(row[i] for i, row in enumerate(rows) if i in row)).isdisjoint(system.y)


@functools.lru_cache(maxsize=64)
def _of_one(order: int, homotopy: Homotopy, values: tuple[float, ...]) -> float:
    return float(_of_many(order, homotopy, np.array([values]))[0])


def _of_many(order: int, homotopy: Homotopy, table: Array) -> Array:
    slopes = homotopy.jacobians(table[:, : -homotopy.size], table[:, -homotopy.size :])
    with np.errstate(all="ignore"):
        needed = needed_by(eigenvalues(slopes), order, _CENTRE * fastest_rate(slopes)[..., None])
    return np.where(np.isfinite(needed), needed, 0.0).max(axis=(1, 2))
