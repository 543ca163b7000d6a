"""The modified Patankar–Runge–Kutta schemes of Kopecz and Meister, with inflows and outflows.

Both are positive for every h and keep what transfers keep. A reaction is split into transfers and an
inflow is not weighted, so a total that a reaction keeps, or a level N = K, drifts at the scheme's order.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from nsfd_core.expr.graph import ONE, PHI, ZERO, Expr, Operand, total, wrap
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System
from nsfd_core.schemes.guards import SharedGuards
from nsfd_core.schemes.patankar import Advance, Route, Transfers, advance, explicit_transport, negative_rates
from nsfd_core.schemes.pivots import LARGE
from nsfd_core.schemes.step import Step, at_stages
from nsfd_core.schemes.weighted import WeightedTransfers, ratio


class Stage(NamedTuple):
    """A state, with the `rates` that the routine for the transfers needs there, and each other route's pace."""

    state: Sequence[Expr]
    rates: list[Expr]
    paces: list[Expr]


def mprk22(system: System) -> Step:
    """MPRK22(1): Heun's method, with each flow weighted by next/predicted of its source. Second order."""
    build = _Stages(system, 2)
    first = build.at(0, system.y)
    predicted = build.combine([(1, first)], system.y)
    second = build.at(1, predicted.state)
    return build.step(build.combine([(0.5, first), (0.5, second)], predicted.weighed), embedded=predicted)


def mprk43(system: System) -> Step:
    """MPRK43I(1, 1/2): Shu and Osher's three stages, with MPRK22(1) as the last weights. Third order."""
    build = _Stages(system, 3)
    first = build.at(0, system.y)
    predicted = build.combine([(1, first)], system.y)
    second = build.at(1, predicted.state)
    third = build.at(0.5, build.combine([(0.25, first), (0.25, second)], predicted.weighed).state)
    sigma = build.combine([(0.5, first), (0.5, second)], predicted.weighed)
    sixth = Fraction(1, 6)
    result = build.combine([(sixth, first), (sixth, second), (4 * sixth, third)], sigma.weighed)
    return build.step(result, embedded=sigma)


class _Stages:
    """On a large model the rates are a subroutine, and a routine weighs the transfers; `routes` are then the others."""

    def __init__(self, system: System, count: int) -> None:
        self.system, self.guards = system, SharedGuards(system)
        self.routes = [part for r in self.guards.routes for part in (_as_transfers(r) if r.kind == "reaction" else [r])]
        self.checked: dict[Expr, Flow] = {}  # each pace that must be 0 or more, and the first flow that has it
        for route in (route for route in self.routes if not route.flow.either_way):
            self.checked.setdefault(route.pace, route.flow)
        self.paces: list[tuple[Flow, Expr]] = []
        self.weighted, rates = None, list[Expr]()
        if len(system.y) > LARGE and not self.guards.shares:
            paces = {route: route.pace for route in self.routes if route.kind == "transfer"}
            self.weighted, rates = WeightedTransfers.of(Transfers.of(paces, [ZERO] * len(system.y)), count)
            self.routes = [route for route in self.routes if route not in paces]
        self._rates_at = at_stages(system, [*rates, *(route.pace for route in self.routes), *self.checked])

    def at(self, share: float, state: Sequence[Expr]) -> Stage:
        found, first = self._rates_at(state, share), self.weighted.rates if self.weighted else 0
        last = first + len(self.routes)
        self.paces += zip(self.checked.values(), found[last:], strict=True)
        return Stage(state, found[:first], found[first:last])

    def combine(self, stages: Sequence[tuple[Operand, Stage]], reference: Sequence[Expr]) -> Advance:
        """A step at the weighted mean of the stages' rates, each transfer scaled by next/reference."""
        ratios = functools.cache(lambda i: [ONE if i is None else ratio(s.state[i], reference[i]) for _, s in stages])
        weights, means, phi = [wrap(weight) for weight, _ in stages], {}, [PHI] * len(reference)

        @functools.cache
        def mean(source: int | None, *paces: Expr) -> Expr:
            return total(w * pace * own for w, pace, own in zip(weights, paces, ratios(source), strict=True))

        for route, *paces in zip(self.routes, *(stage.paces for _, stage in stages), strict=True):
            means[route] = mean(min(route.shares) if route.kind == "transfer" else None, *paces)
        if not self.weighted:
            return self.guards.advance(self.system.y, means, phi)
        given = [[weight * PHI, *stage.state, *stage.rates] for weight, stage in stages]
        return advance(self.system.y, means, phi, functools.partial(self.weighted.step, reference, given))

    def step(self, result: Advance, embedded: Advance) -> Step:
        errors = negative_rates(self.guards.system, self.guards.on_both_sides(self.paces))
        warnings = (*result.warnings(self.guards.system), *explicit_transport(self.system))
        return Step(tuple(result.state), embedded=tuple(embedded.state), errors=errors, warnings=warnings)


def _as_transfers(reaction: Route) -> Iterator[Route]:
    """Each reactant supplies products for as long as it lasts; what is left over is an inflow."""
    rate, wanted, signed = reaction.flow.rate, dict(reaction.flow.gains), reaction.flow.signed
    for i, lost in reaction.flow.losses.items():
        left, targets = lost, []
        for j, count in wanted.items():
            if given := count if j in signed else min(left, count):
                targets.append((j, given))
                left, wanted[j] = left if j in signed else left - given, count - given
        yield Route(Flow(((i, lost),), tuple(targets), rate, signed), "transfer", {i: reaction.shares[i]})
    if rest := tuple((j, count) for j, count in wanted.items() if count):
        yield Route(Flow((), rest, rate), "inflow", {})
