"""The modified Patankar–Runge–Kutta schemes of Kopecz and Meister, with inflows and outflows.

Both are positive for every h and keep what transfers keep. A reaction is split into transfers and an
inflow is not weighted, so a total that a reaction keeps, or a level N = K, drifts at the scheme's order.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from fractions import Fraction

from nsfd_core.expr.graph import ONE, PHI, TIME, Expr, H, Operand, minimum, mul, substitute, total, where, wrap
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System
from nsfd_core.schemes.guards import SharedGuards
from nsfd_core.schemes.patankar import Advance, Route, explicit_transport, negative_rates
from nsfd_core.schemes.pivots import LARGE
from nsfd_core.schemes.step import Step

Stage = tuple[Sequence[Expr], list[Expr]]  # a state, and each route's pace there

_LARGEST_RATIO = 1e100  # any weight keeps the signs and the totals; this one cannot overflow


def mprk22(system: System) -> Step:
    """MPRK22(1): Heun's method, with each flow weighted by next/predicted of its source. Second order."""
    build = _Stages(system)
    first = build.at(0, system.y)
    predicted = build.combine([(1, first)], system.y)
    second = build.at(1, predicted.state)
    return build.step(build.combine([(0.5, first), (0.5, second)], predicted.weighed), embedded=predicted)


def mprk43(system: System) -> Step:
    """MPRK43I(1, 1/2): Shu and Osher's three stages, with MPRK22(1) as the last weights. Third order."""
    build = _Stages(system)
    first = build.at(0, system.y)
    predicted = build.combine([(1, first)], system.y)
    second = build.at(1, predicted.state)
    third = build.at(0.5, build.combine([(0.25, first), (0.25, second)], predicted.weighed).state)
    sigma = build.combine([(0.5, first), (0.5, second)], predicted.weighed)
    sixth = Fraction(1, 6)
    result = build.combine([(sixth, first), (sixth, second), (4 * sixth, third)], sigma.weighed)
    return build.step(result, embedded=sigma)


class _Stages:
    def __init__(self, system: System) -> None:
        self.system = system
        self.guards = SharedGuards(system)
        self.routes = [part for r in self.guards.routes for part in (_as_transfers(r) if r.kind == "reaction" else [r])]
        self.paces: list[tuple[Flow, Expr]] = []

    def at(self, share: float, state: Sequence[Expr]) -> Stage:
        there = dict(zip(self.system.y, state, strict=True)) | {TIME: TIME + share * H}
        paces = substitute([route.pace for route in self.routes], there if share else {})
        self.paces += zip((route.flow for route in self.routes), paces, strict=True)
        return state, paces

    def combine(self, stages: Sequence[tuple[Operand, Stage]], reference: Sequence[Expr]) -> Advance:
        """A step at the weighted mean of the stages' rates, each transfer scaled by next/reference."""
        ratios = functools.cache(lambda i: [ONE if i is None else _ratio(y[i], reference[i]) for _, (y, _) in stages])
        weights = [wrap(weight) for weight, _ in stages]
        mean_ratio = functools.cache(lambda i: total(map(mul, weights, ratios(i))))
        means = {}
        for route, *paces in zip(self.routes, *(paces for _, (_, paces) in stages), strict=True):
            i = min(route.shares) if route.kind == "transfer" else None
            if len(reference) > LARGE and len(set(paces)) == 1:  # as most of a grid's are, which then share the mean
                means[route] = paces[0] * mean_ratio(i)
            else:
                means[route] = total(w * pace * ratio for w, pace, ratio in zip(weights, paces, ratios(i), strict=True))
        return self.guards.advance(self.system.y, means, [PHI] * len(reference))

    def step(self, result: Advance, embedded: Advance) -> Step:
        errors = negative_rates(self.guards.system, self.guards.on_both_sides(self.paces))
        warnings = (*result.warnings(self.guards.system), *explicit_transport(self.system))
        return Step(tuple(result.state), embedded=tuple(embedded.state), errors=errors, warnings=warnings)


def _ratio(value: Expr, reference: Expr) -> Expr:
    """value/reference; 1 for an empty compartment, whose flows are then simply implicit."""
    return ONE if value is reference else where(reference > 0, minimum(value / reference, _LARGEST_RATIO), ONE)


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
