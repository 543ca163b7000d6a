"""The number q of the pesn schemes: with a denominator below 1/q, each equilibrium has the model's stability."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsfd_core.equilibria.search import Search, cumulative_states
from nsfd_core.errors import listing
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import TIME, symbols_in
from nsfd_core.expr.matrices import eigenvalues
from nsfd_core.expr.numeric import Array, evaluator
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.graphs import has_cycle
from nsfd_core.model.counting import Counting
from nsfd_core.model.system import System

MOST_STATES = 600  # q needs every eigenvalue, at a cost that grows with the cube of the number of states.
DIAGONAL_CAP = 4  # The diagonal's sum is capped at this times its largest entry, or Q would grow with the model.
_CENTRE = 1e-9  # A real part below this fraction of the fastest rate counts as 0.
_MOST_NUMBERS = 500_000  # This limits the memory of the Jacobians that are held at once.


def q_for_eigenvalues(values: ArrayLike, order: int, zero: ArrayLike = 0.0) -> Array:
    """For each eigenvalue λ, a q such that |R(phi λ)| - 1 has the sign of Re λ whenever phi <= 1/q, with a margin.

    R is the scheme's stability function, the series of exp up to that order. Let s = phi |λ| <= 1 and d = |Re λ|/|λ|. A
    decaying mode needs s < 2d at order 1, and s³ < 4d at order 2. Order 3 needs only s <= 1, but is given the bound of
    order 2, since with longer steps it can circle a weak focus for ever. A growing mode can be damped only at order 3
    and only if d < 1/20; it then needs s³ < 24d. No q preserves a centre, whose real part is at most `zero` in size. In
    every case q >= |Im λ|, so a step turns by at most about a radian and can follow a cycle around an unstable focus.
    """
    size, real = np.abs(values), np.real(values)
    with np.errstate(all="ignore"):
        d = np.where(np.abs(real) > zero, np.abs(real) / size, 1.0)
    at_risk = (real <= zero) | ((order == 3) & (d < 1 / 20))
    return np.where(at_risk, size / (d if order == 1 else np.cbrt(d)), np.abs(np.imag(values)))


def spectral_bound(order: int, system: System, table: Array) -> Array:
    """q for each row of `table`. A row holds the parameters followed by the initial values."""
    if isinstance(system, Counting):  # Adding counters for flows must not change the run's q.
        return spectral_bound(order, system.base, table[:, : -system.counters])
    if len(system.y) > MOST_STATES or _diagonal_suffices(system):
        return np.zeros(len(table))
    bound = system.cached("spectral bound", lambda: _BoundFinder(system))
    if len(table) == 1:
        return np.array([_cached_q(order, bound, tuple(table[0].tolist()))])
    count = max(1, _MOST_NUMBERS // (20 * len(system.y) ** 2))
    parts = (bound.of(order, table[first : first + count]) for first in range(0, len(table), count))
    return np.concatenate([np.zeros(0), *parts])


def q_is_computed(system: System) -> bool:
    """False if the model is too large for the search for q, which is then set to 0 although stability needs it."""
    return len(system.y) - system.counters <= MOST_STATES or _diagonal_suffices(system)


def stability_caveat(system: System) -> str | None:
    """The reason why q may not preserve the stability of this system's equilibria, or None if there is none."""
    if not q_is_computed(system):
        return (
            f"the equilibria of a model of more than {MOST_STATES} states are not searched, so their stability is not "
            "guaranteed at every h. Positivity, the invariants and the order hold. Try a smaller h as a check."
        )
    changed = [system.parameters[k] for k in system.event_parameters if system.p[k] in system.nodes]
    if changed and not _diagonal_suffices(system):
        return (
            "the stability bound q is computed from the initial parameter values, and events set "
            f"{listing(changed, 5)}. After such an event, stability is not guaranteed at every h. Try a "
            "smaller h as a check."
        )
    return None


def _diagonal_suffices(system: System) -> bool:
    """Whether the eigenvalues are the Jacobian's diagonal at every state. Q includes that, so q is not needed."""
    if isinstance(system, Counting):
        return _diagonal_suffices(system.base)
    return system.cached("triangular", lambda: _is_triangular(system))


def _is_triangular(system: System) -> bool:
    """Whether the Jacobian is triangular in some order of the states, with a diagonal that is free of the states."""
    rows = system.jacobian
    if has_cycle({i: row.keys() - {i} for i, row in enumerate(rows)}):
        return False
    return symbols_in(*(row[i] for i, row in enumerate(rows) if i in row)).isdisjoint(system.y)


@functools.lru_cache(maxsize=64)
def _cached_q(order: int, bound: _BoundFinder, values: tuple[float, ...]) -> float:
    return float(bound.of(order, np.array([values]))[0])


class _BoundFinder:
    """Finds q from the equilibria of `system`, with its rates frozen at t = 0."""

    def __init__(self, system: System) -> None:
        rhs = list(system.rhs)
        for i in cumulative_states(system):  # A counter has no equilibrium, so the search makes it decay instead.
            rhs[i] = -system.y[i]
        self._search = Search(system, rhs, system.conserved)
        rows, n = jacobian(system.rhs, system.y), len(system.y)
        self._places = [i * n + j for i, row in enumerate(rows) for j in row]
        entries = exact_zeros([entry for row in rows for entry in row.values()], system.p)
        self._entries = evaluator(entries, (TIME, *system.p, *system.y))

    def of(self, order: int, table: Array) -> Array:
        """q for each row of `table`. An equilibrium counts only once it is verified.

        A continuum of equilibria can be unbounded, and so can its eigenvalues. So only its points on the scale of the
        initial values count, and only where the bound from the Jacobian's diagonal is too small.
        """
        member, states, flat, anchored = self._search.quick(table)
        needed, covered = self._needed(order, table[member], states)
        (relevant,) = np.nonzero((needed > 0) & ((flat == 0) | (anchored & ~covered)))
        simple = relevant[flat[relevant] == 0]
        verified, q = simple[self._search.enclosed(states[simple], table[member[simple]])], np.zeros(len(table))
        np.maximum.at(q, member[verified], needed[verified])
        for k in relevant[np.argsort(-needed[relevant], kind="stable")]:
            values = table[member[k]]
            if needed[k] > q[member[k]] and (root := self._search.root_near(states[k], values)) is not None:
                same = np.allclose(root, states[k], rtol=1e-12, atol=0)
                refined = needed[k] if same else self._needed(order, values[None], root[None])[0][0]
                q[member[k]] = max(q[member[k]], refined)
        return q

    def _needed(self, order: int, table: Array, states: Array) -> tuple[Array, NDArray[np.bool_]]:
        """The q that each equilibrium in `states` needs, and whether the bound from the diagonal already covers it.

        An entry of the Jacobian that is not finite, such as the derivative of a square root at 0, counts as 0. The
        fastest rate is estimated as the largest sqrt|J_ij J_ji|, which does not depend on the units of the states.
        """
        count, n = states.shape
        entries = np.zeros((n * n, count))
        inputs = [0.0, *np.ascontiguousarray(table[:, :-n].T), *np.ascontiguousarray(states.T)]
        for place, value in zip(self._places, self._entries(inputs), strict=True):
            entries[place] = value
        matrices = np.where(np.isfinite(entries), entries, 0).T.reshape(count, n, n)
        with np.errstate(all="ignore"):
            fastest = np.sqrt(np.abs(matrices * matrices.swapaxes(1, 2)).max(axis=(1, 2)))
            values, zero = eigenvalues(matrices), _CENTRE * fastest[:, None]
            needed = q_for_eigenvalues(values, order, zero)
        # With a real eigenvalue above 0, an equilibrium is unstable under any denominator.
        unstable_anyway = ((np.imag(values) == 0) & (np.real(values) > zero)).any(axis=1)
        needed = np.where(np.isfinite(needed), needed, 0.0).max(axis=1) * ~unstable_anyway
        diagonal = np.abs(matrices.diagonal(axis1=1, axis2=2))
        return needed, needed <= (1 + _CENTRE) * np.minimum(diagonal.sum(axis=1), DIAGONAL_CAP * diagonal.max(axis=1))
