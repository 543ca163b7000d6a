"""The scheme nsfd: the nonstandard finite difference scheme that is derived from any model's flows."""

from __future__ import annotations

from nsfd_core.expr.graph import ZERO, Expr, H, dependence_on, exprel
from nsfd_core.model.invariants.linear import LinearInvariant
from nsfd_core.model.system import System
from nsfd_core.schemes.conditions import SharedConditions
from nsfd_core.schemes.patankar import explicit_transport, net_rates
from nsfd_core.schemes.step import Step, denominator_symbols, next_state


def nsfd(system: System) -> Step:
    """The step (X+ - X)/phi = gains - losses, in which each flow out of a state X is multiplied by X+/X.

    First order. It is positive for every h, also in floating point, and preserves every conserved total. A population
    whose total obeys N' = inflow - mu N has the denominator phi = (exp(mu h) - 1)/mu, which makes N exact. Every other
    population has phi = h. The construction follows Mickens's rules, and on the RSV model it gives the scheme of
    Mickens and Washington. `patankar.py` has the weights of the other kinds of flow.
    """
    conditions, (phi, denominators) = SharedConditions(system), state_denominators(system)
    result = conditions.advance(system.y, {term: term.coefficient for term in conditions.terms}, phi)
    differences, following = None, next_state(system)
    if all(term.kind in ("inflow", "transfer") for term in conditions.terms):
        differences = net_rates({term: term.weighted(following) for term in conditions.terms}, len(phi))
    errors, warnings = conditions.rate_checks(), (*result.warnings(conditions.system), *explicit_transport(system))
    return Step(tuple(result.state), denominators, differences, errors=errors, warnings=warnings, phi=tuple(phi))


def exact_totals(system: System) -> list[LinearInvariant]:
    """The totals with N' = inflow - rate*N that a denominator can make exact.

    A population is excluded if an inflow depends on the state, as births bN do, because its exact denominator would
    turn negative for large h. It is also excluded if it has a signed state, which is stepped explicitly.
    """
    holds_a_state, size = dependence_on(system.y), len(system.y) - system.counters
    excluded = {
        j
        for flow in system.balanced_flows
        if sum(n for i, n in flow.change.items() if i < size) > 0 and holds_a_state(flow.rate)
        for j in flow.gains
    } | system.signed
    return [total for total in system.invariants if total.rate is not ZERO and excluded.isdisjoint(total.weights)]


def state_denominators(system: System) -> tuple[list[Expr], dict[Expr, Expr]]:
    """The symbol of each state's denominator, and the formula that each symbol stands for."""
    values = [H] * len(system.states)
    for invariant in exact_totals(system):
        for i in invariant.weights:
            values[i] = H * exprel(invariant.rate * H)
    return denominator_symbols(values)
