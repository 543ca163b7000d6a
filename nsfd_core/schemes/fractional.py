"""The two positive schemes for Caputo derivatives: nsfd, in its L1 form, and grunwald-letnikov.

Both approximate a derivative of order a by (X_next - X_mean)/phi, where X_mean is a weighted mean of all earlier
values. They then take the Patankar step of nsfd from X_mean. The denominator is Gamma(2 - a) h^a for the L1 scheme, and
h^a for Grünwald–Letnikov.

The mean is carried by stores: extra states that each relax toward X at a fixed rate. So every step costs the same. A
`Rule` takes x, a store's rate times h, and returns three fractions. The store first moves by the first fraction toward
the state before the step, and then by the second toward the state after it. The third is 1 minus the second, computed
without cancellation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from nsfd_core.expr.graph import ONE, PHI, ZERO, Expr, H, call, exprel, gc_paused, maximum, minimum, total, where
from nsfd_core.model.memory.stores import WithStores
from nsfd_core.schemes.conditions import SharedConditions
from nsfd_core.schemes.patankar import FlowTerm, demands_on, explicit_transport, least_allowed
from nsfd_core.schemes.step import Step, given_denominator

Rule = Callable[[Expr], tuple[Expr, Expr, Expr]]


def _l1(x: Expr) -> tuple[Expr, Expr, Expr]:
    """The exact change of a store while the state moves along a straight line."""
    early = x * call("exprel_slope", -x)
    return minimum(early / exprel(-x), 1), -call("expm1", -x) - early, exprel(-x)


def _grunwald_letnikov(x: Expr) -> tuple[Expr, Expr, Expr]:
    """A backward Euler step of the store, which yields the convolution weights of (1 - z)^a (Lubich)."""
    return ZERO, x / (1 + x), 1 / (1 + x)


RULES: dict[str, Rule] = {"nsfd": _l1, "grunwald-letnikov": _grunwald_letnikov}


def fractional_step(system: WithStores, name: str, denominator: str | None) -> Step:
    """The step of the scheme with that `name`.

    It is of first order at a fixed time after the initial time. It is positive for every h, and preserves every
    conserved total of states whose derivatives have the same order.
    """
    return system.cached(("step", name, denominator), _step, system, RULES[name], denominator)


@gc_paused()
def _step(system: WithStores, rule: Rule, denominator: str | None) -> Step:
    base, orders = system.base.piecewise, system.orders
    phi, mean_weights, rules = {ONE: PHI}, {}, {}
    for order, kernel in system.kernels.items():
        rules[order] = [rule(r * H) for r in kernel.rates]
        weights = [w * kept for w, (_, _, kept) in zip(kernel.weights, rules[order], strict=True)]
        norm = 1 / (kernel.speed * H) + total(weights)
        phi[order], mean_weights[order] = (PHI / H) ** order / norm, [w / norm for w in weights]
    means, stores = list(base.y), {}
    for i, old in system.stores.items():
        y = base.y[i]  # A mean is written as y plus a change, so rounded weights cannot move a total.
        stores[i] = [z + early * (y - z) for z, (early, _, _) in zip(old, rules[orders[i]], strict=True)]
        means[i] = y + total(share * (z - y) for share, z in zip(mean_weights[orders[i]], stores[i], strict=True))

    # `advance` needs one denominator for all states, so each state is rescaled by its phi over the first state's.
    conditions, each_phi = SharedConditions(base), [phi[order] for order in orders]
    units = [ONE if order is orders[0] else phi[order] / each_phi[0] for order in orders]
    coefficients = _weighted_reactions(conditions.terms, means, each_phi, orders)
    coefficients |= {t: t.coefficient * units[min(t.per_capita)] for t in conditions.terms if t.kind == "transfer"}
    scaled = [mean / unit for mean, unit in zip(means, units, strict=True)]
    result = conditions.advance(scaled, coefficients, [each_phi[0]] * len(units))
    updates = [y * unit for y, unit in zip(result.state, units, strict=True)]
    for i, moved in stores.items():
        updates += [z + late * (updates[i] - z) for z, (_, late, _) in zip(moved, rules[orders[i]], strict=True)]

    capped_only = result._replace(unmet={term: owed for term, owed in result.unmet.items() if term in conditions.terms})
    return Step(
        tuple(updates),
        {PHI: H if denominator is None else given_denominator(system.base, denominator)},
        errors=conditions.rate_checks(),
        warnings=(*capped_only.warnings(conditions.system), *explicit_transport(base, each_phi)),
    )


def _weighted_reactions(
    terms: Sequence[FlowTerm], means: Sequence[Expr], phi: Sequence[Expr], orders: Sequence[Expr]
) -> dict[FlowTerm, Expr]:
    """The coefficient of each term. A reaction is weighted here, and becomes a capped flow that is never cut short."""
    asked = demands_on({term: term.flow.rate for term in terms if term.kind == "reaction"})
    allowed = {i: reaction_weight(means[i], phi[i] * total(parts.values()), orders[i]) for i, parts in asked.items()}
    coefficients = {}
    for term in terms:
        if term.kind == "reaction":
            coefficients[FlowTerm(term.flow, "capped", term.per_capita)] = least_allowed(allowed, term) * term.flow.rate
        else:
            coefficients[term] = term.coefficient
    return coefficients


def reaction_weight(available: Expr, asked: Expr, order: Expr) -> Expr:
    """The weight available/(available^(1/a) + asked^(1/a))^a, where a is the `order` of the derivative.

    The exponents make the weight 1 - O(h), although `asked` is O(h^a).
    """
    larger = maximum(available, asked)
    return where(asked > 0, available / larger / (1 + (minimum(available, asked) / larger) ** (1 / order)) ** order, 1)
