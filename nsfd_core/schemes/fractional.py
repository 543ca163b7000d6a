"""The two positive schemes for Caputo derivatives.

Both write the derivative as (X_next - X_mean)/phi, where X_mean is a weighted mean of all earlier values, and then
take the Patankar step of `nsfd` from X_mean. The stores carry that mean along, so every step costs the same.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

from nsfd_core.expr.graph import ONE, PHI, ZERO, Expr, H, building, call, exprel, maximum, minimum, total, where
from nsfd_core.model.memory.stores import WithStores
from nsfd_core.schemes.guards import SharedGuards
from nsfd_core.schemes.patankar import Route, demands_on, explicit_transport, negative_rates
from nsfd_core.schemes.step import Step, given_denominator

# For a store whose rate times h is x: the share of the way that it moves to the state before the step; the share of
# the rest that it moves to the state after the step; and 1 less that share, which must keep its digits too.
Rule = Callable[[Expr], tuple[Expr, Expr, Expr]]


def _l1(x: Expr) -> tuple[Expr, Expr, Expr]:
    """The store's exact change, if the state moves along a straight line."""
    early = x * call("exprel_slope", -x)
    return minimum(early / exprel(-x), 1), -call("expm1", -x) - early, exprel(-x)


def _grunwald_letnikov(x: Expr) -> tuple[Expr, Expr, Expr]:
    """Euler's backward step, whose convolution weights are those of (1 - z)^a (Lubich)."""
    return ZERO, x / (1 + x), 1 / (1 + x)


RULES: dict[str, Rule] = {"nsfd": _l1, "grunwald-letnikov": _grunwald_letnikov}


def fractional_step(system: WithStores, name: str, denominator: str | None) -> Step:
    """First order at a fixed time. Positive for every h, and keeps every total among states of one order."""
    return system.remembered(("step", name, denominator), _step, system, RULES[name], denominator)


@building()
def _step(system: WithStores, rule: Rule, denominator: str | None) -> Step:
    base, orders = system.base.piecewise, system.orders
    phi, shares, moves = {ONE: PHI}, {}, {}
    for order, kernel in system.kernels.items():
        moves[order] = [rule(r * H) for r in kernel.rates]
        weights = [w * rest for w, (_, _, rest) in zip(kernel.weights, moves[order], strict=True)]
        whole = 1 / (kernel.speed * H) + total(weights)
        phi[order], shares[order] = (PHI / H) ** order / whole, [w / whole for w in weights]
    means, stores = list(base.y), {}
    for i, own in system.stores.items():
        y = base.y[i]  # each mean is written as a change, so that rounding in the weights cannot move a total
        stores[i] = [z + early * (y - z) for z, (early, _, _) in zip(own, moves[orders[i]], strict=True)]
        means[i] = y + total(share * (z - y) for share, z in zip(shares[orders[i]], stores[i], strict=True))

    # In units of its own phi, every state takes a flow at the same rate, as `advance` needs.
    first, guards = phi[orders[0]], SharedGuards(base)
    units = [ONE if order is orders[0] else phi[order] / first for order in orders]
    paces = _paces(guards.routes, means, [phi[order] for order in orders], orders, units)
    result = guards.advance([mean / unit for mean, unit in zip(means, units, strict=True)], paces, [first] * len(units))
    updates = [y * unit for y, unit in zip(result.state, units, strict=True)]
    for i, moved in stores.items():
        updates += [z + late * (updates[i] - z) for z, (_, late, _) in zip(moved, moves[orders[i]], strict=True)]

    rates = [
        (r.flow, pace) for r in guards.routes for pace in (r.shares.values() if r.kind == "reaction" else [r.pace])
    ]
    overdrawn = result._replace(unmet={route: owed for route, owed in result.unmet.items() if route in guards.routes})
    return Step(
        tuple(updates),
        {PHI: H if denominator is None else given_denominator(system.base, denominator)},
        errors=negative_rates(guards.system, guards.on_both_sides(rates)),
        warnings=(*overdrawn.warnings(guards.system), *explicit_transport(base, [phi[order] for order in orders])),
    )


def _paces(
    routes: Sequence[Route], means: Sequence[Expr], phi: Sequence[Expr], orders: Sequence[Expr], units: Sequence[Expr]
) -> Mapping[Route, Expr]:
    """A reaction gets its weight here, and then takes its amount as a capped flow does, which it never overdraws."""
    asked = demands_on({route: route.flow.rate for route in routes if route.kind == "reaction"})
    allowed = {i: reaction_weight(means[i], phi[i] * total(own.values()), orders[i]) for i, own in asked.items()}
    paces = {}
    for route in routes:
        if route.kind == "reaction":
            weight = functools.reduce(minimum, (allowed[i] for i in route.flow.losses))
            paces[Route(route.flow, "capped", route.shares)] = weight * route.flow.rate
        else:
            paces[route] = route.pace * units[min(route.shares)] if route.kind == "transfer" else route.pace
    return paces


def reaction_weight(held: Expr, asked: Expr, order: Expr) -> Expr:
    """held/(held^(1/a) + asked^(1/a))^a, which is 1 - O(h) although `asked` is O(h^a)."""
    larger = maximum(held, asked)
    return where(asked > 0, held / larger / (1 + (minimum(held, asked) / larger) ** (1 / order)) ** order, 1)
