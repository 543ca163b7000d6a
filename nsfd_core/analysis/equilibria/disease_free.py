"""The state into which an infection is introduced: where the model comes to rest without it."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.frozen_model import with_system
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.equilibria.matrices import LARGE, matrix_function, slopes_of
from nsfd_core.equilibria.search import counters
from nsfd_core.errors import listing, quoted
from nsfd_core.expr.graph import ZERO, symbols_in
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.python import as_function
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.settling import put_in
from nsfd_core.graphs import reachable
from nsfd_core.model.infections import infects, unlisted_infections
from nsfd_core.model.model import Model
from nsfd_core.model.system import System


class NoR0(Exception):
    """The model has no R0. The message gives the reason."""


class Rest(NamedTuple):
    state: Array
    notes: tuple[str, ...] = ()
    # The susceptible states that one-way flows drain; for those who have no state, the infected one that they enter.
    emptied: tuple[int, ...] = ()  # if there are any, `state` is the start
    in_the_end: Array | None = None  # and this is where they lead, if that was found


class DiseaseFree:
    """A steady system with its infected states held empty."""

    def __init__(self, full: System) -> None:
        self.full = full
        sides = put_in(full.rhs, {full.y[i]: 0 for i in full.infected})
        self._arrivals = {i: sides[i] for i in full.infected if sides[i] is not ZERO}
        self._arriving = as_function(exact_zeros(self._arrivals.values(), full.p), (*full.y, *full.p))
        self.tallies = [i for i in counters(full) if sides[i] is not ZERO]
        still = {*full.infected, *self.tallies}
        rhs = tuple(ZERO if i in still else side for i, side in enumerate(sides))
        self.system = System(full.states, full.parameters, rhs)
        reached, self.cleared = _reached(full)
        self._susceptible = list(reached)
        self.homes: dict[int, list[int]] = {}  # of each state that is entered by infection, the susceptible states
        for susceptible, states in reached.items():
            for i in states - reached.keys():
                self.homes.setdefault(i, []).append(susceptible)
        # Flows alone cannot tell partly immune people from a second susceptible group, so these keep their starts.
        self.reinfected = sorted({j for i in reached for j in reached[i] & reached.keys() if i not in reached[j]})

        self._unlisted, infected = unlisted_infections(full), [full.y[i] for i in full.infected]
        if self._unlisted:
            slopes = slopes_of(self._unlisted.values(), infected)
            self._unlisted_slopes = matrix_function(slopes, len(infected), full.y, full.p, len(infected) > LARGE)

        self._moving = [i for i, side in enumerate(rhs) if side is not ZERO]
        rows = slopes_of([rhs[i] for i in self._moving], [full.y[i] for i in self._moving])
        self._linear = symbols_in(*(slope for row in rows for slope in row.values())).isdisjoint(full.y)
        extended = [row | {len(rows): rhs[i]} for i, row in zip(self._moving, rows, strict=True)]
        self._slopes_and_sides = matrix_function(extended, len(rows) + 1, full.y, full.p)
        totals = [weights for weights in self.system.conserved if not weights.keys().isdisjoint(self._moving)]
        self._totals = np.array([[float(w.get(i, 0)) for i in self._moving] for w in totals])
        used = symbols_in(*rhs)
        self._used = [p in used for p in full.p]
        self._searched = functools.lru_cache(maxsize=64)(self._search)

    def rest(self, model: Model) -> Rest:
        """Where `model` comes to rest, once all who are or were infected at its start are susceptible again.

        If that leaves a closed population without some of its susceptibles, the infection meets the start instead.
        """
        self._check_closed(model)
        start = np.array(model.y0)
        start[self.cleared] = 0
        for i, homes in self.homes.items():
            shares = [model.y0[j] for j in homes]
            start[i] = 0
            start[homes] += model.y0[i] * (np.divide(shares, sum(shares)) if any(shares) else 1 / len(homes))
        try:
            rest = self._limit(start, model.p)
        except NoR0:
            if emptied := self._drained(start, model.p, self._susceptible, strictly=True):
                return Rest(start, (), emptied)
            raise
        gone = [i for i in self._susceptible if start[i] and not rest.state[i]]
        emptied = self._drained(start, model.p, gone) if gone else ()
        if emptied := emptied + self._without_room(start, rest.state, model.p):
            return Rest(start, (), emptied, rest.state)
        return rest

    def _limit(self, start: Array, p: tuple[float, ...]) -> Rest:
        state = self._solve(start, p) if self._linear else None
        if state is not None:
            return Rest(state)
        p = tuple(value if used else 1.0 for value, used in zip(p, self._used, strict=True))
        return self._searched(p, tuple(start.tolist()))

    def _drained(
        self, start: Array, p: tuple[float, ...], states: list[int], strictly: bool = False
    ) -> tuple[int, ...]:
        """Those of the `states` whose population has no inflow; `strictly`, also with a flow out and none in."""
        full = self.full
        filled = np.where(start > 0, start, 1e-3 * start.max())
        filled[list(full.infected)] = 0
        rates = full.remembered("rates of flows", lambda: as_function([f.rate for f in full.flows], (*full.y, *full.p)))
        active = [flow for flow, rate in zip(full.flows, rates([*filled, *p]), strict=True) if rate > 0]
        born = {i for flow in active if not flow.taken for i in flow.given}
        closed = {i for group in full.groups if born.isdisjoint(group) for i in group}
        if strictly:
            closed &= {i for flow in active for i in flow.taken} - {i for flow in active for i in flow.given}
        return tuple(i for i in states if i in closed and start[i])

    def _without_room(self, start: Array, end: Array, p: tuple[float, ...]) -> tuple[int, ...]:
        """The infected states whose susceptibles have no state, as in (1 - I - V), and are gone in the end."""
        if not self._unlisted:
            return ()
        before, after = (abs(self._unlisted_slopes([*state, *p])).sum(axis=1) for state in (start, end))
        return tuple(i for i, old, new in zip(self._unlisted, before, after, strict=True) if new < 1e-12 * old)

    def _check_closed(self, model: Model) -> None:
        full = self.full
        anywhere = [(max(model.y0) or 1) / (2.3 + k) for k in range(len(full.y))] if self._arrivals else []
        rates = self._arriving([*anywhere, *model.p]) if anywhere else []
        for (i, side), rate in zip(self._arrivals.items(), rates, strict=True):
            if rate:
                others = listing(name for name, y in zip(full.states, full.y, strict=True) if y in symbols_in(side))
                raise NoR0(
                    f"with no infection present, {full.states[i]}' is {quoted(to_text(side, full.names))}, not 0, "
                    "so the model has no disease-free state."
                    + (f" If any of {others} carries the infection, add it to infected." if others else "")
                )

    def _solve(self, start: Array, p: tuple[float, ...]) -> Array | None:
        """The limit of linear equations from `start`, if it is plain that they have one."""
        both = self._slopes_and_sides([*start, *p])
        slopes, sides = both[:, :-1], both[:, -1]
        if not sides.any():
            return start
        if not np.isfinite(both).all():
            return None
        rates = np.sort(np.linalg.eigvals(slopes).real)[: len(sides) - len(self._totals)]
        if not len(rates) or rates[-1] >= -1e-9 * np.abs(slopes).max():
            return None
        state, old = start.copy(), start[self._moving]
        state[self._moving] = 0
        inflows = self._slopes_and_sides([*state, *p])[:, -1]
        if len(self._totals):  # a rate along each total moves its eigenvalue off 0, and leaves the limit as it is
            pull = np.abs(slopes).max() * self._totals.T @ self._totals
            slopes, inflows = slopes - pull, inflows + pull @ old
        new = np.linalg.solve(slopes, -inflows)
        if len(self._totals):
            new[np.abs(new) < 1e-13 * np.abs(new).max()] = 0
        state[self._moving] = new + 0.0
        return state if np.delete(state, list(self.full.signed)).min() >= 0 else None

    def _search(self, p: tuple[float, ...], start: tuple[float, ...]) -> Rest:
        model = with_system(Model.__new__(Model), self.system, start)
        model.p = p
        found = [point for point in equilibria(model, exact=False).points if point.stability.stable is not False]
        if not found:
            raise NoR0(
                "without infection, no non-negative equilibrium was found that could be stable: "
                "a population may grow or shrink for ever."
            )
        chosen = min(found, key=lambda e: (not any(e.state), np.abs(np.subtract(e.state, start)).sum()))
        if chosen.dimension:
            balanced = not self._slopes_and_sides([*start, *p])[:, -1].any()
            if not balanced:
                raise NoR0("the disease-free states form a continuum, and no conserved total singles one out.")
            return Rest(np.array(start), ("The disease-free states form a continuum; R0 uses the initial one.",))
        notes = []
        if found[1:]:
            notes.append(
                "Several disease-free states may be stable; R0 uses the non-zero one nearest the initial state."
            )
        if chosen.stability.stable is None:
            notes.append("Linearisation does not show that the disease-free state is stable without infection.")
        return Rest(np.array(chosen.state), tuple(notes))


def _reached(system: System) -> tuple[dict[int, set[int]], list[int]]:
    """For each susceptible state, the states that its infected pass through, up to the next susceptible one.

    Then the states that start empty: the infected, and those beyond them whose susceptibles have no state.
    """
    infected = set(system.infected)
    onward: dict[int, set[int]] = {}
    entries: dict[int, set[int]] = {}
    for flow in system.flows:
        targets = sorted(flow.given, key=lambda j: j not in infected)
        if sum(flow.given.values()) > sum(flow.taken.values()):  # what is released or counted is nobody
            targets = [j for j in targets if flow.given[j] <= 1][:1]
        for i in flow.taken:
            if not infects(system, flow):
                onward.setdefault(i, set()).update(targets)
            elif i not in infected:
                entries.setdefault(i, set()).update(targets)
    unlisted = set(unlisted_infections(system))
    for seen in (*entries.values(), unlisted):
        seen |= reachable(seen, lambda i: () if i in entries else onward.get(i, ()))
    return entries, sorted(infected | (unlisted - entries.keys()))
