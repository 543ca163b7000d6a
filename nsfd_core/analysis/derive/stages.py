"""The derived scheme as equations to read: what `patankar.advance` computes, before it is arranged for rounding."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

from nsfd_core.expr.graph import ONE, ZERO, Expr, minimum, symbol, total
from nsfd_core.model.flows import Flow, right_hand_sides
from nsfd_core.model.system import System
from nsfd_core.schemes.derived import state_denominators
from nsfd_core.schemes.patankar import Route, routes
from nsfd_core.schemes.step import next_state


class Stages:
    """In order: `before` defines weights, (solved - y)/phi = `differences`, and `after` leads to the next state.

    `solved` is the next state itself, and `after` is empty, unless some flows are capped.
    """

    def __init__(self, system: System) -> None:
        self.y, (self.phi, self.denominators) = system.y, state_denominators(system)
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
            i: 1 / (1 + self.phi[i] * total(r.flow.losses[i] * r.shares[i] for r in self.reactions if i in r.shares))
            for route in self.reactions
            for i in route.shares
        }
        for route, weight in self._weigh("w", self.reactions, allowed, self.before).items():
            rates[route] = weight * route.flow.rate

        asked = {route: route.flow.rate for route in self.capped}
        supplied = self._sides(rates)
        for i in sorted({i for route in self.capped for i in route.flow.losses}):
            self.before[self.fed[i]] = self.y[i] + self.phi[i] * supplied[i]
        first = self._weigh("u", self.capped, self._cover(self.fed, asked), self.before)
        rates |= {route: first[route] * rate for route, rate in asked.items()}
        rates |= {r: r.pace * self.solved[min(r.shares)] for r in every if r.kind == "transfer"}
        self.differences = self._sides({route: rates[route] for route in every})

        if self.capped:
            owed = {route: (1 - first[route]) * rate for route, rate in asked.items()}
            second = self._weigh("v", self.capped, self._cover(self.mid, owed), self.after)
            late = self._sides({route: second[route] * rate for route, rate in owed.items()})
            for following, y, phi, side in zip(self.next, self.mid, self.phi, late, strict=True):
                self.after[following] = y + phi * side

    def _sides(self, rates: Mapping[Route, Expr]) -> tuple[Expr, ...]:
        return right_hand_sides((Flow(r.flow.sources, r.flow.targets, rate) for r, rate in rates.items()), len(self.y))

    def _cover(self, held: Sequence[Expr], rates: Mapping[Route, Expr]) -> dict[int, Expr]:
        """The share of what is asked of each source that it can give."""
        asked: dict[int, Expr] = {}
        for route, rate in rates.items():
            for i, count in route.flow.losses.items():
                asked[i] = asked.get(i, ZERO) + count * rate
        return {i: minimum(1, held[i] / (self.phi[i] * rate)) for i, rate in asked.items() if rate is not ZERO}

    def _weigh(
        self, letter: str, chosen: Sequence[Route], allowed: Mapping[int, Expr], definitions: dict[Expr, Expr]
    ) -> dict[Route, Expr]:
        """A symbol for each route's weight: the least that its sources allow."""
        weights = {}
        for number, route in enumerate(chosen, 1):
            weight = weights[route] = symbol(f"{letter}.{number}")
            self.weights[weight] = letter, str(number)
            definitions[weight] = functools.reduce(minimum, (allowed.get(i, ONE) for i in route.flow.losses))
        return weights
