"""The linear invariants of a model at given parameter values. `solve`, `analyse` and `audit` all read them here."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import ONE, Expr, building, const, substitute, symbols_in, total
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.settling import put_in
from nsfd_core.model.algebra.shared_sums import expand_sides
from nsfd_core.model.algebra.terms import UNIT, Expander, Product, Terms, combine
from nsfd_core.model.invariants.linear import LinearInvariant, Weights, conserved_totals
from nsfd_core.model.memory.declaration import kept_totals
from nsfd_core.model.memory.without_memory import with_lagged_states
from nsfd_core.model.system import System

_MOST_RATES = 20
_MOST_WEIGHED = 200  # states; in a larger model, weighted totals and invariant manifolds are not looked for
_MOST_LEVELS = 8


class Invariants:
    def __init__(self, system: System, p: tuple[float, ...]) -> None:
        self._system, self._bindings = with_lagged_states(system), dict(zip(system.p, p, strict=True))

    @staticmethod
    def of(system: System, p: tuple[float, ...]) -> Invariants:
        at = system.remembered("invariants", lambda: functools.lru_cache(16)(functools.partial(Invariants, system)))
        return at(p)

    @cached_property
    def rhs(self) -> list[Expr]:
        """With the parameters' values put in, but for those that events set."""
        changing = {self._system.p[k] for k in self._system.settable}
        return put_in(
            with_lagged_states(self._system).rhs,
            {name: x for name, x in self._bindings.items() if name not in changing},
        )

    @cached_property
    @building()
    def _terms(self) -> list[Terms]:
        return expand_sides(self.rhs, self._system.y)[0]

    @cached_property
    def conserved(self) -> list[Weights]:
        """Also those that hold for these values alone: births may happen to equal deaths."""
        if len(set(self._orders)) > 1:
            return kept_totals(self._system, self._orders)
        return max(self._system.conserved, conserved_totals(self._terms), key=len)

    @cached_property
    def _orders(self) -> list[float]:
        return evaluate(self._system.memory.orders or (), self._bindings)

    def _has_one_order(self, states: Iterable[int]) -> bool:
        """Caputo derivatives of different orders do not add up to that of a total."""
        return not self._orders or len({self._orders[i] for i in states}) == 1

    @cached_property
    def changing(self) -> list[LinearInvariant]:
        """The populations' totals that obey N' = inflow - rate*N, also with weights, as in a chemostat."""
        system = self._system
        found = system.changing_totals
        covered = {i for invariant in system.invariants for i in invariant.weights}
        if len(covered) < len(system.y) <= _MOST_WEIGHED:
            for law in self._weighted():
                members = law.weights.keys()
                if covered.isdisjoint(members) and any(members >= set(group) for group in system.groups):
                    found.append(law)
                    covered |= members
        return [law for law in found if self._has_one_order(law.weights)]

    def _weighted(self) -> Iterator[LinearInvariant]:
        """A total that decays at the rate r is one that the equations conserve once r*y is added to them."""
        sides = [dict(side) for side in self._terms]
        inflows = [side.pop(UNIT, Fraction(0)) for side in sides]
        own = [Product({state: 1}) for state in self._system.y]
        rates = [-sum(side.get(state, 0) for side in sides) for state in own]
        rates += [-side.get(state, 0) for side, state in zip(sides, own, strict=True)]
        for rate in list(dict.fromkeys(rates))[:_MOST_RATES]:
            shifted = [combine([(1, side), (rate, {y: Fraction(1)})]) for side, y in zip(sides, own, strict=True)]
            for weights in conserved_totals(shifted):
                inflow = sum(w * inflows[i] for i, w in weights.items())
                if min(weights.values()) > 0 and (inflow or rate):
                    yield LinearInvariant(weights, self._system.y, const(inflow), const(rate), for_all_parameters=False)

    def manifolds(self, y0: Sequence[float]) -> list[LinearInvariant]:
        """For each other population, the levels at which its total stays once it is there, such as N = K.

        Those tried are the parameters, 1 and its total in `y0`.
        """
        system = self._system
        known = {i for weights in [*self.conserved, *(law.weights for law in self.changing)] for i in weights}
        found = []
        for group in system.groups if len(system.y) <= _MOST_WEIGHED else ():
            if not known.issuperset(group) and self._has_one_order(group):
                start = const(sum(const(y0[i]).value for i in group))
                weights = dict.fromkeys(group, Fraction(1))
                found += [LinearInvariant(weights, system.y, level=level) for level in self._levels(group, start)]
        return found

    def _levels(self, group: Sequence[int], start: Expr) -> list[Expr]:
        system = self._system
        change, by_value = (total(rhs[i] for i in group) for rhs in (system.rhs, self.rhs))
        first, *others = (system.y[i] for i in group)

        def stays(slope: Expr, level: Expr) -> bool:
            try:
                return not Expander()(*substitute([slope], {first: level - total(others)}))
            except InputError:  # a division by zero
                return False

        used = symbols_in(change)
        candidates = [*(p for p in system.p if p in used), ONE, start]
        values = dict(zip(candidates, map(float, evaluate(candidates, self._bindings)), strict=True))
        found: list[Expr] = []
        for value in dict.fromkeys(values.values()):
            alike = [level for level in candidates if values[level] == value]
            number = alike[-1] if alike[-1].op == "const" else const(value)
            if value > 0 and len(found) < _MOST_LEVELS and stays(by_value, number):
                # A parameter names the level only if the level moves with it, not because their values agree.
                found.append(next((level for level in alike if stays(change, level)), number))
        return found
