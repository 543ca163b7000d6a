"""The number q of the pesn schemes: with a denominator below 1/q, each equilibrium keeps its stability."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsfd_core.equilibria.search import Search, counters
from nsfd_core.errors import listing
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import TIME, symbols_in
from nsfd_core.expr.matrices import eigenvalues
from nsfd_core.expr.numeric import Array, evaluator
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.graphs import has_cycle
from nsfd_core.model.counting import Counting
from nsfd_core.model.system import System

MOST_STATES = 600  # all eigenvalues are needed, and their cost grows with the cube of this
WIDEST = 4  # the diagonal's sum counts up to this many times its largest entry: Q must not grow with the model's size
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
    if not _needs_search(system):
        return np.zeros(len(table))
    bound = system.remembered("spectral bound", lambda: _Bound(system))
    if len(table) == 1:
        return np.array([_of_one(order, bound, tuple(table[0].tolist()))])
    count = max(1, _MOST_NUMBERS // (20 * len(system.y) ** 2))
    parts = (bound.of(order, table[first : first + count]) for first in range(0, len(table), count))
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
    rows = system.jacobian
    if has_cycle({i: row.keys() - {i} for i, row in enumerate(rows)}):
        return False
    return symbols_in(*(row[i] for i, row in enumerate(rows) if i in row)).isdisjoint(system.y)


@functools.lru_cache(maxsize=64)
def _of_one(order: int, bound: _Bound, values: tuple[float, ...]) -> float:
    return float(bound.of(order, np.array([values]))[0])


class _Bound:
    """For `system` with its rates as they are at t = 0."""

    def __init__(self, system: System) -> None:
        rhs = list(system.rhs)
        for i in counters(system):  # the other states come to rest whether or not a count of them does
            rhs[i] = -system.y[i]
        self._search = Search(system, rhs, system.conserved)
        rows, n = jacobian(system.rhs, system.y), len(system.y)
        self._places = [i * n + j for i, row in enumerate(rows) for j in row]
        slopes = exact_zeros([slope for row in rows for slope in row.values()], system.p)
        self._slopes = evaluator(slopes, (TIME, *system.p, *system.y))

    def of(self, order: int, table: Array) -> Array:
        member, states, flat, anchored = self._search.quick(table)
        needed, covered = self._needed(order, table[member], states)
        # A continuum may reach to any size, and its eigenvalues with it. Only its part at the start's size counts,
        # and only where the step's own bound from the diagonal does not suffice.
        (kept,) = np.nonzero((needed > 0) & ((flat == 0) | (anchored & ~covered)))
        simple = kept[flat[kept] == 0]
        sure, q = simple[self._search.enclosed(states[simple], table[member[simple]])], np.zeros(len(table))
        np.maximum.at(q, member[sure], needed[sure])
        for k in kept[np.argsort(-needed[kept], kind="stable")]:
            values = table[member[k]]
            if needed[k] > q[member[k]] and (root := self._search.root_near(states[k], values)) is not None:
                same = np.allclose(root, states[k], rtol=1e-12, atol=0)
                own = needed[k] if same else self._needed(order, values[None], root[None])[0][0]
                q[member[k]] = max(q[member[k]], own)
        return q

    def _needed(self, order: int, table: Array, states: Array) -> tuple[Array, NDArray[np.bool_]]:
        """The q for each state, and whether the diagonal there exceeds it.

        A slope that is not finite, as that of a square root at 0, counts as 0.
        """
        count, n = states.shape
        entries = np.zeros((n * n, count))
        inputs = [0.0, *np.ascontiguousarray(table[:, :-n].T), *np.ascontiguousarray(states.T)]
        for place, value in zip(self._places, self._slopes(inputs), strict=True):
            entries[place] = value
        slopes = np.where(np.isfinite(entries), entries, 0).T.reshape(count, n, n)
        with np.errstate(all="ignore"):
            fastest = np.sqrt(np.abs(slopes * slopes.swapaxes(1, 2)).max(axis=(1, 2)))  # whatever the states' units
            values, zero = eigenvalues(slopes), _CENTRE * fastest[:, None]
            needed = needed_by(values, order, zero)
        # With a real eigenvalue above 0, an equilibrium is unstable under any denominator.
        repels = ((np.imag(values) == 0) & (np.real(values) > zero)).any(axis=1)
        needed = np.where(np.isfinite(needed), needed, 0.0).max(axis=1) * ~repels
        diagonal = np.abs(slopes.diagonal(axis1=1, axis2=2))
        return needed, needed <= (1 + _CENTRE) * np.minimum(diagonal.sum(axis=1), WIDEST * diagonal.max(axis=1))
