"""One positive step along a model's flows: the stage that `nsfd` and the Patankar–Runge–Kutta schemes share.

Every amount that leaves a state is the amount that arrives, so the totals that each flow keeps are
kept. No result is a difference that rounding could make negative.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from nsfd_core.errors import quoted
from nsfd_core.expr.graph import ONE, ZERO, Expr, H, maximum, minimum, total, variation, where
from nsfd_core.expr.signs import per_head
from nsfd_core.model.flows import Flow, right_hand_sides, upstream_first
from nsfd_core.model.system import System
from nsfd_core.schemes.linear import solve_linear
from nsfd_core.schemes.step import Check, Later

Kind = Literal["inflow", "transfer", "reaction", "capped"]


@dataclass(frozen=True, eq=False)
class Route:
    """A flow, and how a positive step treats it.

    inflow    has no source that can run empty, and arrives in full.
    transfer  is weighted by next/current of its one source.
    reaction  drains several states or multiplies what it takes; it gets one weight for them all.
    capped    does not stop when a source is empty; it takes its full amount, or what there is.
    """

    flow: Flow
    kind: Kind
    shares: dict[int, Expr]  # the rate per head of each source

    @property
    def pace(self) -> Expr:
        """What `advance` needs to know of a flow that is not a reaction: per head for a transfer."""
        return next(iter(self.shares.values())) if self.kind == "transfer" else self.flow.rate

    def weighted(self, following: Sequence[Expr]) -> Expr:
        """The rate of an inflow or a transfer in the difference equations, given the new states."""
        return self.pace * following[min(self.shares)] if self.kind == "transfer" else self.pace


def routes(system: System, flows: Sequence[Flow]) -> list[Route]:
    drained = {i for flow in flows for i in flow.losses}
    found, holds_a_state = [], variation(system.y)

    def share_of(rate: Expr, source: Expr) -> Expr | None:
        plain = rate.op == "mul" and rate.args[1] is source and not holds_a_state(rate.args[0])  # as most are
        return rate.args[0] if plain else per_head(rate, source)

    for flow in flows:
        cancelled = {i: share_of(flow.rate, system.y[i]) for i in flow.losses}
        shares = {i: share for i, share in cancelled.items() if share is not None}
        kind: Kind = "transfer"
        if not flow.losses:
            kind = "inflow"
        elif len(shares) < len(cancelled):
            kind = "capped"
        elif len(shares) > 1 or (flow.gains and not flow.unit_transfer and _multiplies(flow, drained)):
            kind = "reaction"
        found.append(Route(flow, kind, shares))
    return found


def _multiplies(flow: Flow, drained: set[int]) -> bool:
    return sum(count for j, count in flow.gains.items() if j in drained) > sum(flow.losses.values())


def negative_rates(system: System, paces: Iterable[tuple[Flow, Expr]]) -> tuple[Check, ...]:
    def message(flow: Flow) -> str:
        return (
            f"the rate of the flow {quoted(system.describe(flow))} is negative, and this method needs rates "
            'of 0 or more. Write each direction as its own flow, or use the method "auto".'
        )

    checks: dict[Expr, Check] = {}
    for flow, pace in paces:
        if not (flow.either_way or pace in checks):
            checks[pace] = Check(pace < 0, Later(functools.partial(message, flow)))
    return tuple(checks.values())


def explicit_transport(system: System, phi: Sequence[Expr] | None = None) -> tuple[Check, ...]:
    """A warning for a step in which a cell would give away more of a signed state than it holds."""
    paces: dict[int, Expr] = {}
    for flow in system.transport:
        for i in (i for i, count in flow.change.items() if count < 0 and i in system.signed):
            paces[i] = paces.get(i, ZERO) + (per_head(flow.rate, system.y[i]) or ZERO)
    message = (
        "{} is signed, so its diffusion and drift are stepped explicitly, and may be unstable at this h. "
        'Use a smaller h, or the method "auto".'
    )
    distinct = {(phi[i] if phi else H) * pace: system.states[i] for i, pace in reversed(paces.items())}
    return tuple(Check(share > 1, message.format(name)) for share, name in reversed(distinct.items()))


class Advance(NamedTuple):
    """The `state` a step later; that state as the transfers weighed it; and how far each capped flow fell short."""

    state: list[Expr]
    weighed: list[Expr]
    unmet: dict[Route, Expr]
    asked: dict[Route, Expr]

    def warnings(self, system: System) -> list[Check]:
        return [
            Check(
                amount > 1e-9 * self.asked[route],
                f"the flow {quoted(system.describe(route.flow))} asks for more than its source holds, "
                "so it takes only what is there. The equations as written would go negative.",
            )
            for route, amount in self.unmet.items()
        ]


def advance(
    start: Sequence[Expr],
    paces: Mapping[Route, Expr],
    phi: Sequence[Expr],
    transfer: Callable[[Sequence[Expr]], list[Expr]] | None = None,
) -> Advance:
    """`phi` is each state's denominator; states joined by a flow have the same one.

    If `transfer` is given, it takes a state through all the transfers, and `paces` are those of the other routes.
    """
    amounts: dict[Kind, dict[Route, Expr]] = {"inflow": {}, "transfer": {}, "reaction": {}, "capped": {}}
    for route, pace in paces.items():
        amounts[route.kind][route] = phi[min(route.flow.change)] * pace
    y = _react(start, amounts["reaction"], phi)
    y = _deliver(y, amounts["inflow"])
    y, owed = _withdraw(y, amounts["capped"])
    y = weighed = (transfer or Transfers.of(amounts["transfer"], [ONE] * len(y)).solved)(y)
    unmet, by_flow = dict[Route, Expr](), {route.flow: route for route in owed}
    for stage in upstream_first(by_flow) or [list(by_flow)]:  # from what has come in meanwhile
        y, still_owed = _withdraw(y, {by_flow[flow]: owed[by_flow[flow]] for flow in stage})
        unmet |= still_owed
    return Advance(y, weighed, {route: unmet[route] for route in owed if route in unmet}, amounts["capped"])


def _deliver(y: Sequence[Expr], amounts: Mapping[Route, Expr]) -> list[Expr]:
    result = list(y)
    for route, amount in amounts.items():
        for j, count in route.flow.gains.items():
            result[j] = result[j] + count * amount
    return result


def net_rates(rates: Mapping[Route, Expr], size: int) -> tuple[Expr, ...]:
    """How fast each state changes while the routes run at those rates."""
    return right_hand_sides((r.flow.at_rate(rate) for r, rate in rates.items()), size)


def demands_on(amounts: Mapping[Route, Expr]) -> dict[int, dict[Route, Expr]]:
    """For each source, what each route asks of it."""
    demands: dict[int, dict[Route, Expr]] = {}
    for route, amount in amounts.items():
        for i, count in route.flow.losses.items():
            demands.setdefault(i, {})[route] = count * amount
    return demands


def least_allowed(allowed: Mapping[int, Expr], route: Route) -> Expr:
    """A route's weight: the least share that its sources allow. One of which nothing is asked allows all."""
    return functools.reduce(minimum, (allowed.get(i, ONE) for i in route.flow.losses))


def _react(y: Sequence[Expr], amounts: Mapping[Route, Expr], phi: Sequence[Expr]) -> list[Expr]:
    """Each reaction runs at the least of y/(y + phi * loss rate of y) over its reactants."""
    per_unit = {
        i: {route: route.flow.losses[i] * phi[i] * route.shares[i] for route in wanted}
        for i, wanted in demands_on(amounts).items()
    }
    allowed = {i: 1 / (1 + total(wanted.values())) for i, wanted in per_unit.items()}
    weights = {route: least_allowed(allowed, route) for route in amounts}
    result = list(y)
    for i, wanted in per_unit.items():
        result[i] = y[i] * total([allowed[i], *(part * (allowed[i] - weights[r]) for r, part in wanted.items())])
    return _deliver(result, {route: amount * weights[route] for route, amount in amounts.items()})


def _withdraw(y: Sequence[Expr], amounts: Mapping[Route, Expr]) -> tuple[list[Expr], dict[Route, Expr]]:
    """The state after each amount is taken, pro rata where there is too little; and what is still owed."""
    demands = demands_on(amounts)
    asked = {i: total(wanted.values()) for i, wanted in demands.items()}
    allowed = {i: where(asked[i] > y[i], y[i] / asked[i], ONE) for i in asked if asked[i] is not ZERO}
    weights = {route: least_allowed(allowed, route) for route, amount in amounts.items() if amount is not ZERO}
    result = list(y)
    for i in allowed:
        spared = (part * (allowed[i] - weights[r]) for r, part in demands[i].items() if r in weights)
        result[i] = total([maximum(y[i], asked[i]) - asked[i], *spared])
    taken = {route: amounts[route] * weight for route, weight in weights.items()}
    return _deliver(result, taken), {route: amounts[route] * (1 - weight) for route, weight in weights.items()}


class Transfers(NamedTuple):
    """A linear system, in amounts per head of their source at the end of the step.

    They are `leaving` the system, or are `moves` between its unknowns, or are `collected` once it is solved.
    """

    leaving: list[Expr]
    moves: dict[tuple[int, int], Expr]
    collected: list[tuple[int, int, Expr]]

    @staticmethod
    def of(amounts: Mapping[Route, Expr], diagonal: Sequence[Expr]) -> Transfers:
        """What leaves each state is added to its entry in `diagonal`."""
        drained = {i for route in amounts for i in route.flow.losses}
        leaving, moves, collected = found = Transfers(list(diagonal), {}, [])
        for route, amount in amounts.items():
            if (ends := route.flow.unit_transfer) and ends[1] in drained:  # as below, without arithmetic on fractions
                moves[ends] = moves.get(ends, ZERO) + amount
                continue
            ((i, lost),) = route.flow.losses.items()
            for j, count in route.flow.gains.items():
                if j in drained:
                    moves[i, j] = moves.get((i, j), ZERO) + count * amount
                    lost -= count
                else:  # nothing comes back from j, so it may receive any multiple
                    collected.append((i, j, count * amount))
            leaving[i] = leaving[i] + lost * amount
        return found

    def solved(self, y: Sequence[Expr]) -> list[Expr]:
        result = solve_linear(self.leaving, self.moves, y, column_sums=True)
        for i, j, amount in self.collected:
            result[j] = result[j] + amount * result[i]
        return result
