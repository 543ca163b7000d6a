"""The nonstandard scheme that is derived from a model's flows."""

from __future__ import annotations

from nsfd_core.expr.graph import ZERO, Expr, H, exprel, variation
from nsfd_core.model.invariants.linear import LinearInvariant
from nsfd_core.model.system import System
from nsfd_core.schemes.guards import SharedGuards
from nsfd_core.schemes.patankar import explicit_transport, negative_rates, net_rates
from nsfd_core.schemes.step import Step, denominator_symbols, next_state


def nsfd(system: System) -> Step:
    """(X+ - X)/phi = gains - losses, each flow weighted by next/current of its source; after Mickens.

    First order. Positive for every h, in floating point too, and keeps every conserved total.
    A population with N' = inflow - mu N gets phi = (exp(mu h) - 1)/mu, which makes N exact; others get h.
    """
    guards = SharedGuards(system)
    all_routes = guards.routes
    phi, denominators = state_denominators(system)
    result = guards.advance(system.y, {route: route.pace for route in all_routes}, phi)
    paces = [(r.flow, pace) for r in all_routes for pace in (r.shares.values() if r.kind == "reaction" else [r.pace])]
    differences = None
    if all(route.kind in ("inflow", "transfer") for route in all_routes):
        following = next_state(system)
        differences = net_rates({route: route.weighted(following) for route in all_routes}, len(phi))
    errors = negative_rates(guards.system, guards.on_both_sides(paces))
    warnings = (*result.warnings(guards.system), *explicit_transport(system))
    return Step(tuple(result.state), denominators, differences, errors=errors, warnings=warnings, phi=tuple(phi))


def exact_totals(system: System) -> list[LinearInvariant]:
    """The changing totals that a denominator can make exact.

    Where an inflow depends on the state, as births bN do, the exact phi turns negative for large h.
    """
    holds_a_state, size = variation(system.y), len(system.y) - system.counters
    fed = {
        j
        for flow in system.balanced_flows
        if sum(n for i, n in flow.change.items() if i < size) > 0 and holds_a_state(flow.rate)
        for j in flow.gains
    } | system.signed  # which are stepped explicitly
    return [law for law in system.invariants if law.rate is not ZERO and fed.isdisjoint(law.weights)]


def state_denominators(system: System) -> tuple[list[Expr], dict[Expr, Expr]]:
    """The symbol of each state's denominator, and what each symbol stands for."""
    values = [H] * len(system.states)
    for law in exact_totals(system):
        for i in law.weights:
            values[i] = H * exprel(law.rate * H)
    return denominator_symbols(values)
