"""The disease-free state at which R0 is taken: the equilibrium that the model reaches without infection."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.autonomous import with_system
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.equilibria.matrices import LARGE, jacobian_rows, matrix_function
from nsfd_core.equilibria.search import cumulative_states
from nsfd_core.errors import listing, quoted
from nsfd_core.expr.folding import fold_constants
from nsfd_core.expr.graph import ZERO, symbols_in
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.python import as_function
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.graphs import reachable
from nsfd_core.model.infections import infects, unlisted_infections
from nsfd_core.model.model import Model
from nsfd_core.model.system import System


class NoR0(Exception):
    """R0 cannot be computed for the model. The message gives the reason."""


class DiseaseFreeState(NamedTuple):
    """The `state` at which R0 is taken, with `notes` for the report.

    `emptied` lists the susceptible states that one-way flows, such as vaccination for life, drain completely. Where
    the susceptibles have no state of their own, it lists the infected state that they would enter. If it is not
    empty, `state` is the initial state, and `in_the_end` is the equilibrium that those flows lead to, if one was found.
    """

    state: Array
    notes: tuple[str, ...] = ()
    emptied: Sequence[int] = ()
    in_the_end: Array | None = None


class DiseaseFree:
    """An autonomous system with its infected states fixed at 0.

    `origins` maps each state that people reach through infection to the susceptible states that they come from.
    `cleared` lists the states that are set to 0 without being returned to a susceptible state. `reinfected` lists
    susceptible states that are reached through infection, such as partly immune ones. The flows cannot tell those from
    a second susceptible group, so they keep their initial values. `cumulative` lists the states on which no rate
    depends and that would grow for ever; they are held constant.
    """

    def __init__(self, full: System) -> None:
        self.full = full
        uninfected = fold_constants(full.rhs, {full.y[i]: 0 for i in full.infected})
        self._arrivals = {i: uninfected[i] for i in full.infected if uninfected[i] is not ZERO}
        self._arriving = as_function(exact_zeros(self._arrivals.values(), full.p), (*full.y, *full.p))
        self.cumulative = [i for i in cumulative_states(full) if uninfected[i] is not ZERO]
        constant = {*full.infected, *self.cumulative}
        rhs = tuple(ZERO if i in constant else f for i, f in enumerate(uninfected))
        self.system = System(full.states, full.parameters, rhs)
        reached, self.cleared = _reached(full)
        self._susceptible = list(reached)
        self.origins: dict[int, list[int]] = {}
        for susceptible, states in reached.items():
            for i in states - reached.keys():
                self.origins.setdefault(i, []).append(susceptible)
        self.reinfected = sorted({j for i in reached for j in reached[i] & reached.keys() if i not in reached[j]})

        self._unlisted, infected = unlisted_infections(full), [full.y[i] for i in full.infected]
        if self._unlisted:
            rows = jacobian_rows(self._unlisted.values(), infected)
            self._unlisted_jacobian = matrix_function(rows, len(infected), full.y, full.p, len(infected) > LARGE)

        self._moving = [i for i, f in enumerate(rhs) if f is not ZERO]
        rows = jacobian_rows([rhs[i] for i in self._moving], [full.y[i] for i in self._moving])
        self._linear = symbols_in(*(entry for row in rows for entry in row.values())).isdisjoint(full.y)
        extended = [row | {len(rows): rhs[i]} for i, row in zip(self._moving, rows, strict=True)]
        self._jacobian_and_rhs = matrix_function(extended, len(rows) + 1, full.y, full.p)
        totals = [weights for weights in self.system.conserved if not weights.keys().isdisjoint(self._moving)]
        self._totals = np.array([[float(w.get(i, 0)) for i in self._moving] for w in totals])
        used = symbols_in(*rhs)
        self._used = [p in used for p in full.p]
        self._searched = functools.lru_cache(maxsize=64)(self._search)

    def state_of(self, model: Model) -> DiseaseFreeState:
        """The equilibrium that `model` reaches if everyone who is or was infected initially is made susceptible.

        If one-way flows drain a susceptible state of a closed population on the way, that initial state is returned
        instead.
        """
        self._check_no_imports(model)
        initial = np.array(model.y0)
        initial[self.cleared] = 0
        for i, origins in self.origins.items():
            shares = [model.y0[j] for j in origins]
            initial[i] = 0
            initial[origins] += model.y0[i] * (np.divide(shares, sum(shares)) if any(shares) else 1 / len(origins))
        try:
            limit = self._limit(initial, model.p)
        except NoR0:
            if emptied := self._drained(initial, model.p, self._susceptible, strictly=True):
                return DiseaseFreeState(initial, (), emptied)
            raise
        gone = [i for i in self._susceptible if initial[i] and not limit.state[i]]
        emptied = self._drained(initial, model.p, gone) if gone else []
        if emptied := emptied + self._drained_pools(initial, limit.state, model.p):
            return DiseaseFreeState(initial, (), emptied, limit.state)
        return limit

    def _limit(self, initial: Array, p: tuple[float, ...]) -> DiseaseFreeState:
        if self._linear and (state := self._solve(initial, p)) is not None:
            return DiseaseFreeState(state)
        p = tuple(value if used else 1.0 for value, used in zip(p, self._used, strict=True))
        return self._searched(p, tuple(initial.tolist()))

    def _drained(self, initial: Array, p: Sequence[float], states: list[int], strictly: bool = False) -> list[int]:
        """The `states` that start non-zero in a population without births.

        With `strictly`, a state must also have an outflow and no inflow.
        """
        full = self.full
        filled = np.where(initial > 0, initial, 1e-3 * initial.max())
        filled[list(full.infected)] = 0
        rates = full.cached("rates of flows", lambda: as_function([f.rate for f in full.flows], (*full.y, *full.p)))
        active = [flow for flow, rate in zip(full.flows, rates([*filled, *p]), strict=True) if rate > 0]
        born = {i for flow in active if not flow.taken for i in flow.given}
        closed = {i for group in full.populations if born.isdisjoint(group) for i in group}
        if strictly:
            closed &= {i for flow in active for i in flow.taken} - {i for flow in active for i in flow.given}
        return [i for i in states if i in closed and initial[i]]

    def _drained_pools(self, initial: Array, end: Array, p: Sequence[float]) -> list[int]:
        """The infected states whose implicit susceptible pool, such as 1 - I - V, has vanished at `end`."""
        if not self._unlisted:
            return []
        before, after = (abs(self._unlisted_jacobian([*state, *p])).sum(axis=1) for state in (initial, end))
        return [i for i, old, new in zip(self._unlisted, before, after, strict=True) if new < 1e-12 * old]

    def _check_no_imports(self, model: Model) -> None:
        """Raise NoR0 if an infected state has an inflow while no infection is present."""
        full = self.full
        anywhere = [(max(model.y0) or 1) / (2.3 + k) for k in range(len(full.y))] if self._arrivals else []
        rates = self._arriving([*anywhere, *model.p]) if anywhere else []
        for (i, rhs), rate in zip(self._arrivals.items(), rates, strict=True):
            if rate:
                others = listing(name for name, y in zip(full.states, full.y, strict=True) if y in symbols_in(rhs))
                raise NoR0(
                    f"with no infection present, {full.states[i]}' is {quoted(to_text(rhs, full.names))}, not 0, "
                    "so the model has no disease-free state."
                    + (f" If any of {others} carries the infection, add it to infected." if others else "")
                )

    def _solve(self, initial: Array, p: tuple[float, ...]) -> Array | None:
        """The limit of linear equations from `initial`; None unless their eigenvalues clearly show that it exists."""
        augmented = self._jacobian_and_rhs([*initial, *p])
        jacobian, rhs = augmented[:, :-1], augmented[:, -1]
        if not rhs.any():
            return initial
        if not np.isfinite(augmented).all():
            return None
        rates = np.sort(np.linalg.eigvals(jacobian).real)[: len(rhs) - len(self._totals)]
        if not len(rates) or rates[-1] >= -1e-9 * np.abs(jacobian).max():
            return None
        state, old = initial.copy(), initial[self._moving]
        state[self._moving] = 0
        inflows = self._jacobian_and_rhs([*state, *p])[:, -1]
        if len(self._totals):  # move each total's zero eigenvalue to the left, which leaves the limit unchanged
            shift = np.abs(jacobian).max() * self._totals.T @ self._totals
            jacobian, inflows = jacobian - shift, inflows + shift @ old
        new = np.linalg.solve(jacobian, -inflows)
        if len(self._totals):
            new[np.abs(new) < 1e-13 * np.abs(new).max()] = 0
        state[self._moving] = new + 0.0
        return state if np.delete(state, list(self.full.signed)).min() >= 0 else None

    def _search(self, p: tuple[float, ...], initial: tuple[float, ...]) -> DiseaseFreeState:
        """For nonlinear equations: the equilibrium nearest to `initial` that is not unstable, non-zero if possible."""
        model = with_system(Model.__new__(Model), self.system, initial)
        model.p = p
        found = [point for point in equilibria(model, exact=False).points if point.stability.stable is not False]
        if not found:
            raise NoR0(
                "without infection, no non-negative equilibrium was found that could be stable: "
                "a population may grow or shrink for ever."
            )
        chosen = min(found, key=lambda e: (not any(e.state), np.abs(np.subtract(e.state, initial)).sum()))
        if chosen.dimension:
            if self._jacobian_and_rhs([*initial, *p])[:, -1].any():  # the initial state is not an equilibrium
                raise NoR0("the disease-free states form a continuum, and no conserved total singles one out.")
            note = "The disease-free states form a continuum; R0 uses the initial one."
            return DiseaseFreeState(np.array(initial), (note,))
        notes = []
        if found[1:]:
            notes.append(
                "Several disease-free states may be stable; R0 uses the non-zero one nearest the initial state."
            )
        if chosen.stability.stable is None:
            notes.append("Linearisation does not show that the disease-free state is stable without infection.")
        return DiseaseFreeState(np.array(chosen.state), tuple(notes))


def _reached(system: System) -> tuple[dict[int, set[int]], list[int]]:
    """Map each susceptible state to the states that its people pass through once infected, until susceptible again.

    Also returns the states to set to 0: the infected ones, and those reached from an implicit susceptible pool.
    """
    infected = set(system.infected)
    onward: dict[int, set[int]] = {}
    entries: dict[int, set[int]] = {}
    for flow in system.flows:
        targets = sorted(flow.given, key=lambda j: j not in infected)
        if sum(flow.given.values()) > sum(flow.taken.values()):  # the extra products are not people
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
