"""The numerical search for equilibria, for any rates and any model size, and for many parameter sets at once.

The search yields candidates, which count as equilibria only once `verification` has passed them. Its limit is a count
of operations, not a time, so every machine finds the same roots. The result for one parameter set does not depend on
the others.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nsfd_core.equilibria.balance import Face, LogBalance
from nsfd_core.equilibria.faces import possible_faces
from nsfd_core.equilibria.newton import Rows
from nsfd_core.equilibria.starts import Candidates, Starts
from nsfd_core.equilibria.verification import Verifier
from nsfd_core.expr.folding import fold_constants
from nsfd_core.expr.graph import CONDITIONS, TIME, ZERO, Expr, Signed, fold, substitute, symbol, symbols_in, walk
from nsfd_core.expr.numeric import Array, evaluator
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.model.invariants.linear import Weights, weighted_sum
from nsfd_core.model.system import System

WORK = 3_000_000  # the budget of a thorough search: operations for one Newton step from all its starting points
_HOMOTOPY_WEIGHT = symbol("search.pull")
_MOST_ROUNDS = 4  # of searching around the roots found so far


def cumulative_states(system: System) -> list[int]:
    """The states that only accumulate: they change, but no rate depends on them and they are in no conserved total."""
    used, conserved = symbols_in(*system.rhs), {i for weights in system.conserved for i in weights}
    return [i for i, y in enumerate(system.y) if y not in used and i not in conserved and system.rhs[i] is not ZERO]


class Search:
    """Searches for the roots of `rhs` at t = 0 at which the conserved `totals` have their initial values.

    A *table* has one row for each ensemble member: its parameters, then its initial values. `values` is one such row.
    """

    def __init__(self, system: System, rhs: Sequence[Expr], totals: Sequence[Weights]) -> None:
        self.y, self._groups, n = system.y, [list(group) for group in system.populations], len(system.y)
        self.signed = np.isin(np.arange(n), list(system.signed))
        initial = [symbol(f"search.start{i}") for i in range(n)]
        constraints = [weighted_sum(w, self.y) - weighted_sum(w, initial) for w in totals]
        given = (*system.p, *initial)
        equations = exact_zeros([*(rhs if system.autonomous else fold_constants(rhs, {TIME: 0})), *constraints], given)
        self.verifier = Verifier(equations, self.y, given)
        self._equations, self._constants = equations, _constant_parts(equations, self.y)
        self._values = evaluator(self._constants, given)
        self._positive_totals = [list(w) for w in totals if min(w.values()) > 0 and system.signed.isdisjoint(w)]
        self._balances: dict[bytes, LogBalance] = {}
        self._faces: dict[LogBalance, Face] = {}

    @staticmethod
    def of(system: System, totals: Sequence[Weights]) -> Search:
        key = ("search", *(tuple(weights.items()) for weights in totals))
        return system.cached(key, lambda: Search(system, system.rhs, totals))

    def scales(self, table: Array) -> Array:
        """For each member and state, the initial size of the population that the state belongs to."""
        initial = np.abs(table[:, -len(self.y) :])
        scales = np.empty_like(initial)
        for group in self._groups:
            scales[:, group] = np.ascontiguousarray(initial[:, group]).sum(axis=1, keepdims=True)
        largest = scales.max(axis=1, keepdims=True)
        return np.where(scales > 0, scales, np.where(largest > 0, largest, 1.0))

    def widths(self, states: Array, table: Array) -> Array:
        """The size against which each state is measured: its magnitude, and for a signed state at least its scale."""
        return np.hypot(states, self.scales(table) * self.signed)

    def enclosed(self, states: Array, table: Array) -> NDArray[np.bool_]:
        """Which rows of `states` pass Krawczyk's test, each with the values in its row of `table`."""
        return self.verifier.enclosed(np.hstack([states, table]), self.widths(states, table))

    def root_near(self, state: Array, values: Array) -> Array | None:
        """The equilibrium to which `state` converges in high precision; None if there is none or it is negative."""
        root = self.verifier.root_near(np.append(state, values), self.widths(state[None], values[None])[0])
        return root if root is not None and (root[~self.signed] >= 0).all() else None

    def quick(self, table: Array) -> Candidates:
        """A search that is cheap enough to precede every run. It aims at the equilibria that can be stable."""
        parts, n = [], len(self.y)
        with np.errstate(all="ignore"):
            for members, starts in self._by_signs(table):
                if starts.balance not in self._faces:  # the faces depend only on the signs, so any sample will do
                    size = starts.points(starts.largest_face[:1], [0]).size
                    sample = np.random.default_rng(0).uniform(0.5, 1.5, size)
                    sample[n] = 0  # the homotopy weight
                    self._faces[starts.balance] = possible_faces(starts.balance, sample, [], 70 * (n <= 20))[0][:12]
                found = starts.candidates(self._faces[starts.balance], 2, int(np.clip(2000 // n**2, 1, 10)), 1)
                parts.append(found._replace(member=members[found.member]))
        return Candidates.joined(parts)

    def thorough(self, values: Array, likely: Sequence[Face], share: float = 1.0) -> tuple[Candidates, bool]:
        """Search one parameter set on as many faces as the budget allows, starting with the `likely` ones.

        Returns the candidates, and whether the budget covered every face. `share` scales the budget.
        """
        with np.errstate(all="ignore"):
            starts = self.starts(values)
            n, balance = len(self.y), starts.balance
            afford = int(share * WORK) // (balance.size * (10 if balance.large else 1) + min(n, 100) ** 3 // 10)
            sample = starts.points(starts.anchors(2)[0], [0, 0])[1]
            faces, finished = possible_faces(balance, sample, [*likely, values[-n:] != 0], max(12, 6 * afford))
            most = max(4, afford // 4)
            faces, finished = faces[:most], finished and len(faces) <= most
            count = int(np.clip(afford // (2 * len(faces) + 2), 1, 240 * share))
            return starts.candidates(faces, count, count, _MOST_ROUNDS, values[-n:]), finished

    def starts(self, values: Array) -> Starts:
        return self._by_signs(values[None])[0][1]

    def _by_signs(self, table: Array) -> list[tuple[Rows, Starts]]:
        """Group the members by the signs of their constants, which decide whether a term is a gain or a loss."""
        constants = np.zeros((len(table), len(self._constants)))
        for k, value in enumerate(self._values(list(np.ascontiguousarray(table.T)))):
            constants[:, k] = value
        signs = np.where(constants < 0, -1, constants != 0).astype(np.int8)
        faces = np.ones((len(table), len(self.y)), dtype=bool)
        for states in self._positive_totals:
            faces[:, states] &= table[:, -len(self.y) :][:, states].any(axis=1, keepdims=True)
        groups: dict[bytes, list[int]] = {}
        for member, row in enumerate(signs):
            groups.setdefault(row.tobytes(), []).append(member)
        sizes, scales = np.abs(constants), self.scales(table)
        return [
            (np.array(k), Starts(self._balance(signs[k[0]]), self._groups, sizes[k], scales[k], faces[k]))
            for k in groups.values()
        ]

    def _balance(self, signs: NDArray[np.int8]) -> LogBalance:
        """The equations for constants with these `signs`, with the homotopy term and with signed states rescaled."""
        if (key := signs.tobytes()) not in self._balances:
            sizes = [symbol(f"search.constant{k}") for k in range(len(signs))]
            anchors = [symbol((Signed if s else str)(f"search.anchor{i}")) for i, s in enumerate(self.signed)]
            units = [symbol(f"search.unit{i}") for i in range(len(self.y))]
            changes = {c: -x if sign < 0 else x for c, x, sign in zip(self._constants, sizes, signs, strict=True)}
            changes |= {y: y * unit for y, unit, signed in zip(self.y, units, self.signed, strict=True) if signed}
            equations = substitute(self._equations, changes)
            if zeros := {size: 0 for size, sign in zip(sizes, signs, strict=True) if not sign}:
                equations = fold_constants(equations, zeros)
            for i, (y, anchor, unit) in enumerate(zip(self.y, anchors, units, strict=True)):
                rescaled = equations[i] / unit if self.signed[i] else equations[i]
                equations[i] = rescaled + _HOMOTOPY_WEIGHT * (anchor - y)
            signed = {x: 1.0 for i in np.flatnonzero(self.signed) for x in (self.y[i], anchors[i])}
            self._balances[key] = LogBalance(equations, self.y, signed, (_HOMOTOPY_WEIGHT, *anchors, *units, *sizes))
        return self._balances[key]


def _constant_parts(roots: Sequence[Expr], y: Sequence[Expr]) -> list[Expr]:
    """The largest subexpressions that contain no state, except plain numbers and conditions."""
    varies = dict.fromkeys(y, True)
    fold(roots, lambda _, inner: any(inner), varies)
    parts = [*roots, *(arg for node in walk(roots) if varies[node] for arg in node.args)]
    found: dict[Expr, None] = {}
    for part in parts:  # the loop appends to the list
        if not varies[part] and part.op in CONDITIONS:
            parts += part.args
        elif not varies[part] and part.op != "const":
            found[part] = None
    return list(found)
