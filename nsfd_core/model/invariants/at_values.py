"""The linear invariants of a model at given parameter values. `solve`, `analyse` and `audit` all read them here."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

from nsfd_core.errors import InputError
from nsfd_core.expr.folding import fold_constants
from nsfd_core.expr.graph import ONE, Expr, const, gc_paused, substitute, symbols_in, total
from nsfd_core.expr.numeric import evaluate
from nsfd_core.lazy import lazy
from nsfd_core.model.algebra.shared_sums import expand_rhs
from nsfd_core.model.algebra.terms import UNIT, Expander, Product, Terms, combine
from nsfd_core.model.invariants.linear import LinearInvariant, Weights, conserved_totals
from nsfd_core.model.memory.declaration import constant_totals
from nsfd_core.model.memory.without_memory import with_lagged_states
from nsfd_core.model.system import System

_MOST_RATES = 20  # candidate decay rates that are tried for a weighted total
_MOST_WEIGHED = 200  # states; in a larger model, weighted totals and invariant manifolds are not looked for
_MOST_LEVELS = 8  # invariant manifolds that are reported for one population


class Invariants:
    """The linear invariants of `system` at the parameter values `p`. Use `Invariants.of`, which caches them."""

    def __init__(self, system: System, p: tuple[float, ...]) -> None:
        self._system, self._bindings = with_lagged_states(system), dict(zip(system.p, p, strict=True))

    @staticmethod
    def of(system: System, p: tuple[float, ...]) -> Invariants:
        at = system.cached("invariants", lambda: functools.lru_cache(16)(functools.partial(Invariants, system)))
        return at(p)

    @lazy
    def rhs(self) -> list[Expr]:
        """The right-hand sides with the parameters' values substituted, except for parameters that events set."""
        changing = set(self._system.p_set_by_events)
        return fold_constants(self._system.rhs, {name: x for name, x in self._bindings.items() if name not in changing})

    @lazy
    @gc_paused()
    def _terms(self) -> list[Terms]:
        return expand_rhs(self.rhs, self._system.y)[0]

    @lazy
    def conserved(self) -> list[Weights]:
        """The conserved totals, including any that hold only at these values, as when births happen to equal deaths."""
        if len(set(self._orders)) > 1:
            return constant_totals(self._system, self._orders)
        return max(self._system.conserved, conserved_totals(self._terms), key=len)

    @lazy
    def _orders(self) -> list[float]:
        return evaluate(self._system.memory.orders or (), self._bindings)

    def _has_one_order(self, states: Iterable[int]) -> bool:
        """Whether the states have one Caputo order.

        Derivatives of different orders do not sum to a derivative of the total.
        """
        return not self._orders or len({self._orders[i] for i in states}) == 1

    @lazy
    def changing(self) -> list[LinearInvariant]:
        """The totals that obey N' = inflow - rate*N and are not conserved. They may be weighted, as in a chemostat."""
        system = self._system
        found = system.changing_totals
        covered = {i for invariant in system.invariants for i in invariant.weights}
        if len(covered) < len(system.y) <= _MOST_WEIGHED:
            for invariant in self._weighted():
                members = invariant.weights.keys()
                if covered.isdisjoint(members) and any(members >= set(states) for states in system.populations):
                    found.append(invariant)
                    covered |= members
        return [invariant for invariant in found if self._has_one_order(invariant.weights)]

    def _weighted(self) -> Iterator[LinearInvariant]:
        """Totals with positive weights that obey N' = inflow - rate*N.

        A total decays at the rate r exactly if it is conserved once the inflows are removed and r*y is added to each
        equation. The rates tried are the Jacobian's negated column sums and diagonal entries, from the linear terms.
        """
        rhs = [dict(terms) for terms in self._terms]
        inflows = [terms.pop(UNIT, Fraction(0)) for terms in rhs]
        linear = [Product({state: 1}) for state in self._system.y]
        rates = [-sum(terms.get(state, 0) for terms in rhs) for state in linear]
        rates += [-terms.get(state, 0) for terms, state in zip(rhs, linear, strict=True)]
        for rate in list(dict.fromkeys(rates))[:_MOST_RATES]:
            shifted = [combine([(1, terms), (rate, {y: Fraction(1)})]) for terms, y in zip(rhs, linear, strict=True)]
            for weights in conserved_totals(shifted):
                inflow = sum(w * inflows[i] for i, w in weights.items())
                if min(weights.values()) > 0 and (inflow or rate):
                    yield LinearInvariant(weights, self._system.y, const(inflow), const(rate), for_all_parameters=False)

    def manifolds(self, y0: Sequence[float]) -> list[LinearInvariant]:
        """Invariant manifolds N = level, such as N = K, for each population that has no other linear invariant.

        The levels tried are the parameters, 1, and the population's total in the initial state `y0`.
        """
        system = self._system
        known = set[int]().union(*self.conserved, *(invariant.weights for invariant in self.changing))
        found = []
        for states in system.populations if len(system.y) <= _MOST_WEIGHED else ():
            if not known.issuperset(states) and self._has_one_order(states):
                initial = const(sum(const(y0[i]).value for i in states))
                weights = dict.fromkeys(states, Fraction(1))
                found += [LinearInvariant(weights, system.y, level=level) for level in self._levels(states, initial)]
        return found

    def _levels(self, population: Sequence[int], initial_total: Expr) -> list[Expr]:
        """The levels at which the derivative of the population's total is identically 0."""
        system = self._system
        change, by_value = (total(rhs[i] for i in population) for rhs in (system.rhs, self.rhs))
        first, *others = (system.y[i] for i in population)

        def is_invariant(derivative: Expr, level: Expr) -> bool:
            try:
                return not Expander()(*substitute([derivative], {first: level - total(others)}))
            except InputError:  # a division by zero
                return False

        used = symbols_in(change)
        candidates = [*(p for p in system.p if p in used), ONE, initial_total]
        values = dict(zip(candidates, map(float, evaluate(candidates, self._bindings)), strict=True))
        found: list[Expr] = []
        for value in dict.fromkeys(values.values()):
            alike = [level for level in candidates if values[level] == value]
            number = alike[-1] if alike[-1].op == "const" else const(value)
            if value > 0 and len(found) < _MOST_LEVELS and is_invariant(by_value, number):
                # Report N = K only if that is invariant for every K, and not just because K has this value.
                found.append(next((level for level in alike if is_invariant(change, level)), number))
        return found
