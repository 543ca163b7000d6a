"""The derived scheme as equations to read: what `patankar.advance` computes, before it is arranged for rounding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from nsfd_core.expr.graph import ZERO, Expr, minimum, symbol, symbols_in, where
from nsfd_core.expr.signs import nonnegative
from nsfd_core.model.system import System
from nsfd_core.schemes.derived import state_denominators
from nsfd_core.schemes.patankar import Route, least_allowed, net_rates, routes
from nsfd_core.schemes.step import denominator_symbols, next_state


class Stages:
    """In order: `before` defines weights, (solved - y)/phi = `differences`, and `after` leads to the next state.

    `solved` is the next state itself, and `after` is empty, unless some flows are capped.
    `IndexedStages` takes the same steps, with a name and its indices for each state and an arrow for each flow.
    """

    indexed = False

    def __init__(self, system: System, given: Expr | None = None) -> None:
        named = state_denominators(system) if given is None else denominator_symbols([given] * len(system.y))
        self.y, (self.phi, self.denominators) = system.y, named
        self.next = next_state(system)
        self.fed, self.mid = (tuple(symbol(f"{name}.{stage}") for name in system.states) for stage in ("fed", "mid"))
        self._derive(routes(system, system.balanced_flows))

    def _derive(self, every: Sequence[Route]) -> None:
        self.reactions, self.capped = ([r for r in every if r.kind == kind] for kind in ("reaction", "capped"))
        self.solved = self.mid if self.capped else self.next
        self.weights: dict[Expr, tuple[str, str]] = {}  # the letter and the index of each
        self.before: dict[Expr, Expr] = {}
        self.after: dict[Expr, Expr] = {}

        rates = {route: route.flow.rate for route in every if route.kind == "inflow"}
        per_head = self._drawn({route: route.shares for route in self.reactions})
        allowed = {i: 1 / (1 + self.phi[i] * rate) for i, rate in per_head.items()}
        for route, weight in self._weigh("w", self.reactions, allowed, self.before).items():
            rates[route] = weight * route.flow.rate

        asked = {route: route.flow.rate for route in self.capped}
        supplied = self._net(rates)
        for i in sorted(self._asked(asked)):
            self.before[self.fed[i]] = self.y[i] + self.phi[i] * supplied[i]
        first = self._weigh("u", self.capped, self._cover(self.fed, asked), self.before)
        rates |= {route: first[route] * rate for route, rate in asked.items()}
        rates |= {route: self._weighted(route) for route in every if route.kind == "transfer"}
        self.differences = self._net({route: rates[route] for route in every})

        if self.capped:
            owed = {route: (1 - first[route]) * rate for route, rate in asked.items()}
            second = self._weigh("v", self.capped, self._cover(self.mid, owed), self.after)
            late = self._net({route: second[route] * rate for route, rate in owed.items()})
            for following, y, phi, side in zip(self.next, self.mid, self.phi, late, strict=True):
                self.after[following] = y + phi * side

    def _net(self, rates: Mapping[Route, Expr]) -> Sequence[Expr]:
        return net_rates(rates, len(self.y))

    def _weighted(self, transfer: Route) -> Expr:
        return transfer.weighted(self.solved)

    def _drawn(self, rates: Mapping[Route, Mapping[int, Expr]]) -> dict[int, Expr]:
        """What each state loses in all, given a rate for each source of each route."""
        drawn: dict[int, Expr] = {}
        for route, by_source in rates.items():
            for i, rate in by_source.items():
                drawn[i] = drawn.get(i, ZERO) + route.flow.losses[i] * rate
        return drawn

    def _asked(self, rates: Mapping[Route, Expr]) -> dict[int, Expr]:
        return self._drawn({route: dict.fromkeys(route.flow.losses, rate) for route, rate in rates.items()})

    def _cover(self, held: Sequence[Expr], rates: Mapping[Route, Expr]) -> dict[int, Expr]:
        """The share of what is asked of each source that it can give."""
        asked = {i: self.phi[i] * rate for i, rate in self._asked(rates).items() if rate is not ZERO}
        if self.indexed or not all(map(nonnegative, symbols_in(*asked.values()))):  # an amount may be 0 or less
            return {i: where(amount > held[i], held[i] / amount, 1) for i, amount in asked.items()}
        return {i: minimum(1, held[i] / amount) for i, amount in asked.items()}

    def _weigh(
        self, letter: str, chosen: Sequence[Route], allowed: Mapping[int, Expr], definitions: dict[Expr, Expr]
    ) -> dict[Route, Expr]:
        """A symbol for each route's weight."""
        weights = {}
        for number, route in enumerate(chosen, 1):
            weight = weights[route] = symbol(f"{letter}.{number}")
            self.weights[weight] = letter, str(number)
            definitions[weight] = least_allowed(allowed, route)
        return weights
