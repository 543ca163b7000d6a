"""The derived scheme as equations to read: what `patankar.advance` computes, before it is arranged for rounding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from nsfd_core.expr.graph import ZERO, Expr, minimum, symbol, total
from nsfd_core.model.system import System
from nsfd_core.schemes.derived import state_denominators
from nsfd_core.schemes.patankar import Route, demands_on, least_allowed, net_rates, routes
from nsfd_core.schemes.step import denominator_symbols, next_state


class Stages:
    """In order: `before` defines weights, (solved - y)/phi = `differences`, and `after` leads to the next state.

    `solved` is the next state itself, and `after` is empty, unless some flows are capped.
    """

    def __init__(self, system: System, given: Expr | None = None) -> None:
        named = state_denominators(system) if given is None else denominator_symbols([given] * len(system.y))
        self.y, (self.phi, self.denominators) = system.y, named
        every = routes(system, system.balanced_flows)
        self.reactions, self.capped = ([r for r in every if r.kind == kind] for kind in ("reaction", "capped"))
        self.next = next_state(system)
        self.fed, self.mid = (tuple(symbol(f"{name}.{stage}") for name in system.states) for stage in ("fed", "mid"))
        self.solved = self.mid if self.capped else self.next
        self.weights: dict[Expr, tuple[str, str]] = {}  # the letter and the index of each
        self.before: dict[Expr, Expr] = {}
        self.after: dict[Expr, Expr] = {}

        rates = {route: route.flow.rate for route in every if route.kind == "inflow"}
        allowed = {
            i: 1 / (1 + self.phi[i] * total(r.flow.losses[i] * r.shares[i] for r in wanted))
            for i, wanted in demands_on({route: route.flow.rate for route in self.reactions}).items()
        }
        for route, weight in self._weigh("w", self.reactions, allowed, self.before).items():
            rates[route] = weight * route.flow.rate

        asked = {route: route.flow.rate for route in self.capped}
        supplied = net_rates(rates, len(self.y))
        for i in sorted({i for route in self.capped for i in route.flow.losses}):
            self.before[self.fed[i]] = self.y[i] + self.phi[i] * supplied[i]
        first = self._weigh("u", self.capped, self._cover(self.fed, asked), self.before)
        rates |= {route: first[route] * rate for route, rate in asked.items()}
        rates |= {r: r.weighted(self.solved) for r in every if r.kind == "transfer"}
        self.differences = net_rates({route: rates[route] for route in every}, len(self.y))

        if self.capped:
            owed = {route: (1 - first[route]) * rate for route, rate in asked.items()}
            second = self._weigh("v", self.capped, self._cover(self.mid, owed), self.after)
            late = net_rates({route: second[route] * rate for route, rate in owed.items()}, len(self.y))
            for following, y, phi, side in zip(self.next, self.mid, self.phi, late, strict=True):
                self.after[following] = y + phi * side

    def _cover(self, held: Sequence[Expr], rates: Mapping[Route, Expr]) -> dict[int, Expr]:
        """The share of what is asked of each source that it can give."""
        asked = {i: total(wanted.values()) for i, wanted in demands_on(rates).items()}
        return {i: minimum(1, held[i] / (self.phi[i] * rate)) for i, rate in asked.items() if rate is not ZERO}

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
