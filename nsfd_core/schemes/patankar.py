"""One positive step along a model's flows, as nsfd and each stage of the Patankar–Runge–Kutta schemes take it.

The amount that leaves a source is the amount that reaches its target, so the step preserves every total that each flow
conserves. No result is computed as a difference that rounding could make negative.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from nsfd_core.errors import quoted
from nsfd_core.expr.graph import ONE, ZERO, Expr, H, dependence_on, maximum, minimum, total, where
from nsfd_core.expr.signs import per_capita
from nsfd_core.model.flows import Flow, right_hand_sides, upstream_first
from nsfd_core.model.system import System
from nsfd_core.schemes.linear import solve_linear
from nsfd_core.schemes.step import Check, LazyMessage

Kind = Literal["inflow", "transfer", "reaction", "capped"]


@dataclass(frozen=True, eq=False)
class FlowTerm:
    """A flow as a term of the difference equations. Its `kind` decides how a positive step weights it:

        inflow    has no source that can run empty, and is added in full.
        transfer  has one source, and is multiplied by that source's new value over its old value.
        reaction  drains several states or yields more than it takes, and has one weight for all its sources.
        capped    continues when a source is empty, so it takes its full amount or else all that the source holds.

    `per_capita` has the flow's rate divided by each source, by the source's number, where that division is exact.
    """

    flow: Flow
    kind: Kind
    per_capita: dict[int, Expr]

    @property
    def coefficient(self) -> Expr:
        """The factor in front of the term's weight: a transfer's per-capita rate, or any other flow's rate."""
        return next(iter(self.per_capita.values())) if self.kind == "transfer" else self.flow.rate

    def weighted(self, following: Sequence[Expr]) -> Expr:
        """The rate of an inflow or a transfer in the difference equations, where `following` holds the new states."""
        return self.coefficient * following[min(self.per_capita)] if self.kind == "transfer" else self.coefficient


def flow_terms(system: System, flows: Sequence[Flow]) -> list[FlowTerm]:
    """Classify each of the `flows` by its kind."""
    drained = {i for flow in flows for i in flow.losses}
    found, holds_a_state = [], dependence_on(system.y)

    def per_source(rate: Expr, source: Expr) -> Expr | None:
        """`rate` divided by `source`, or None. The common form constant*source is recognised without any algebra."""
        plain = rate.op == "mul" and rate.args[1] is source and not holds_a_state(rate.args[0])
        return rate.args[0] if plain else per_capita(rate, source)

    for flow in flows:
        rates = {i: rate for i in flow.losses if (rate := per_source(flow.rate, system.y[i])) is not None}
        kind: Kind = "transfer"
        if not flow.losses:
            kind = "inflow"
        elif len(rates) < len(flow.losses):
            kind = "capped"
        elif len(rates) > 1 or (flow.gains and not flow.unit_transfer and _multiplies(flow, drained)):
            kind = "reaction"
        found.append(FlowTerm(flow, kind, rates))
    return found


def _multiplies(flow: Flow, drained: set[int]) -> bool:
    """Whether a flow gives more than it takes, counting only gains of the `drained` states, which have outflows."""
    return sum(count for j, count in flow.gains.items() if j in drained) > sum(flow.losses.values())


def negative_rates(system: System, coefficients: Iterable[tuple[Flow, Expr]]) -> tuple[Check, ...]:
    """An error for each rate that must not be negative. `coefficients` pairs each such rate with its flow."""

    def message(flow: Flow) -> str:
        return (
            f"the rate of the flow {quoted(system.describe(flow))} is negative, and this method needs rates "
            'of 0 or more. Write each direction as its own flow, or use the method "auto".'
        )

    checks: dict[Expr, Check] = {}
    for flow, coefficient in coefficients:
        if not (flow.only_signed or coefficient in checks):
            checks[coefficient] = Check(coefficient < 0, LazyMessage(functools.partial(message, flow)))
    return tuple(checks.values())


def explicit_transport(system: System, phi: Sequence[Expr] | None = None) -> tuple[Check, ...]:
    """A warning for a step in which diffusion and drift would move more of a signed state than a cell holds."""
    coefficients: dict[int, Expr] = {}
    for flow in system.transport:
        for i in (i for i, count in flow.change.items() if count < 0 and i in system.signed):
            coefficients[i] = coefficients.get(i, ZERO) + (per_capita(flow.rate, system.y[i]) or ZERO)
    message = (
        "{} is signed, so its diffusion and drift are stepped explicitly, and may be unstable at this h. "
        'Use a smaller h, or the method "auto".'
    )
    distinct = {(phi[i] if phi else H) * rate: system.states[i] for i, rate in reversed(coefficients.items())}
    return tuple(Check(fraction > 1, message.format(name)) for fraction, name in reversed(distinct.items()))


class Advance(NamedTuple):
    """The result of `advance`.

    `state` is the new state. `after_transfers` is the state that weighted the transfers, before capped flows took their
    remainders. For each capped flow, `asked` is its full amount and `unmet` is the part that it could not take.
    """

    state: list[Expr]
    after_transfers: list[Expr]
    unmet: dict[FlowTerm, Expr]
    asked: dict[FlowTerm, Expr]

    def warnings(self, system: System) -> list[Check]:
        return [
            Check(
                amount > 1e-9 * self.asked[term],
                f"the flow {quoted(system.describe(term.flow))} asks for more than its source holds, "
                "so it takes only what is there. The equations as written would go negative.",
            )
            for term, amount in self.unmet.items()
        ]


def advance(
    start: Sequence[Expr],
    coefficients: Mapping[FlowTerm, Expr],
    phi: Sequence[Expr],
    transfer: Callable[[Sequence[Expr]], list[Expr]] | None = None,
) -> Advance:
    """Take one step from `start`, with the given coefficient for each term.

    The order is: reactions, inflows, capped flows, transfers, and the remainders of the capped flows. `phi` has each
    state's denominator, and states that a flow connects must have the same one. If `transfer` is given, it applies all
    the transfers to a state, and `coefficients` holds only the other terms.
    """
    amounts: dict[Kind, dict[FlowTerm, Expr]] = {"inflow": {}, "transfer": {}, "reaction": {}, "capped": {}}
    for term, coefficient in coefficients.items():
        amounts[term.kind][term] = phi[min(term.flow.change)] * coefficient
    y = _react(start, amounts["reaction"], phi)
    y = _deliver(y, amounts["inflow"])
    y, remainders = _withdraw(y, amounts["capped"])
    y = after_transfers = (transfer or Transfers.of(amounts["transfer"], [ONE] * len(y)).solved)(y)
    unmet, by_flow = dict[FlowTerm, Expr](), {term.flow: term for term in remainders}
    for stage in upstream_first(by_flow) or [list(by_flow)]:  # Capped flows now draw on what has just arrived.
        y, still_unmet = _withdraw(y, {by_flow[flow]: remainders[by_flow[flow]] for flow in stage})
        unmet |= still_unmet
    return Advance(y, after_transfers, {term: unmet[term] for term in remainders if term in unmet}, amounts["capped"])


def _deliver(y: Sequence[Expr], amounts: Mapping[FlowTerm, Expr]) -> list[Expr]:
    """Add each term's amount to its targets."""
    result = list(y)
    for term, amount in amounts.items():
        for j, count in term.flow.gains.items():
            result[j] = result[j] + count * amount
    return result


def net_rates(rates: Mapping[FlowTerm, Expr], size: int) -> tuple[Expr, ...]:
    """The rate of change of each of the `size` states, if each term has the given rate."""
    return right_hand_sides((r.flow.at_rate(rate) for r, rate in rates.items()), size)


def demands_on(amounts: Mapping[FlowTerm, Expr]) -> dict[int, dict[FlowTerm, Expr]]:
    """For each source, the amount that each term would take from it."""
    demands: dict[int, dict[FlowTerm, Expr]] = {}
    for term, amount in amounts.items():
        for i, count in term.flow.losses.items():
            demands.setdefault(i, {})[term] = count * amount
    return demands


def least_allowed(allowed: Mapping[int, Expr], term: FlowTerm) -> Expr:
    """A term's weight: the smallest fraction that its sources allow. A source that is not in `allowed` allows 1."""
    return functools.reduce(minimum, (allowed.get(i, ONE) for i in term.flow.losses))


def _react(y: Sequence[Expr], amounts: Mapping[FlowTerm, Expr], phi: Sequence[Expr]) -> list[Expr]:
    """Apply the reactions. Each has the weight min(1/(1 + phi r)), over its reactants' per-capita loss rates r."""
    per_unit = {
        i: {term: term.flow.losses[i] * phi[i] * term.per_capita[i] for term in wanted}
        for i, wanted in demands_on(amounts).items()
    }
    allowed = {i: 1 / (1 + total(wanted.values())) for i, wanted in per_unit.items()}
    weights = {term: least_allowed(allowed, term) for term in amounts}
    result = list(y)
    for i, wanted in per_unit.items():
        result[i] = y[i] * total([allowed[i], *(part * (allowed[i] - weights[r]) for r, part in wanted.items())])
    return _deliver(result, {term: amount * weights[term] for term, amount in amounts.items()})


def _withdraw(y: Sequence[Expr], amounts: Mapping[FlowTerm, Expr]) -> tuple[list[Expr], dict[FlowTerm, Expr]]:
    """Move each amount, pro rata where a source holds too little. Returns the state and each amount's remainder."""
    demands = demands_on(amounts)
    asked = {i: total(wanted.values()) for i, wanted in demands.items()}
    allowed = {i: where(asked[i] > y[i], y[i] / asked[i], ONE) for i in asked if asked[i] is not ZERO}
    weights = {term: least_allowed(allowed, term) for term, amount in amounts.items() if amount is not ZERO}
    result = list(y)
    for i in allowed:
        returned = (part * (allowed[i] - weights[r]) for r, part in demands[i].items() if r in weights)
        result[i] = total([maximum(y[i], asked[i]) - asked[i], *returned])
    taken = {term: amounts[term] * weight for term, weight in weights.items()}
    return _deliver(result, taken), {term: amounts[term] * (1 - weight) for term, weight in weights.items()}


class Transfers(NamedTuple):
    """The linear system for the transfers of a step. Each entry is an amount per unit of its source's new value.

    `leaving` has each state's diagonal entry plus what leaves the system from it. `moves` has the amounts between two
    unknowns, by source and target. `collected` lists (source, target, amount) for targets that have no outflow, which
    are updated after the system is solved.
    """

    leaving: list[Expr]
    moves: dict[tuple[int, int], Expr]
    collected: list[tuple[int, int, Expr]]

    @staticmethod
    def of(amounts: Mapping[FlowTerm, Expr], diagonal: Sequence[Expr]) -> Transfers:
        """Assemble the system from each transfer's per-capita amount, starting from `diagonal`."""
        drained = {i for term in amounts for i in term.flow.losses}
        leaving, moves, collected = found = Transfers(list(diagonal), {}, [])
        for term, amount in amounts.items():
            if (ends := term.flow.unit_transfer) and ends[1] in drained:  # A plain X -> Y needs no slow fractions.
                moves[ends] = moves.get(ends, ZERO) + amount
                continue
            ((i, lost),) = term.flow.losses.items()
            for j, count in term.flow.gains.items():
                if j in drained:
                    moves[i, j] = moves.get((i, j), ZERO) + count * amount
                    lost -= count
                else:  # Nothing flows out of j, so it stays outside the system and may receive any multiple.
                    collected.append((i, j, count * amount))
            leaving[i] = leaving[i] + lost * amount
        return found

    def solved(self, y: Sequence[Expr]) -> list[Expr]:
        result = solve_linear(self.leaving, self.moves, y, column_sums=True)
        for i, j, amount in self.collected:
            result[j] = result[j] + amount * result[i]
        return result
