"""The totals that a scheme is held to: conserved everywhere or on an invariant manifold, or changing linearly."""

from __future__ import annotations

from nsfd_core.analysis.audit.claims import establish
from nsfd_core.analysis.audit.region import Space
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.expr.graph import ZERO, Expr
from nsfd_core.model.algebra.terms import Expander
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.invariants.linear import LinearInvariant, Weights, weighted_sum


def kept_totals(space: Space) -> list[LinearInvariant]:
    model, system = space.model, space.model.system
    kept = Invariants.of(system, model.p)
    conserved = system.conserved
    if not space.free and len(kept.conserved) > len(conserved):
        conserved = [w for w in kept.conserved if w in conserved or _follows(space, w, ZERO)]
    held = [LinearInvariant(weights, system.y) for weights in conserved]
    for law in changing_totals(space):
        inflow, rate = model.values_of([law.inflow, law.rate])
        if inflow * rate > 0:
            held.append(LinearInvariant(law.weights, system.y, level=_quotient(law.inflow, law.rate)))
    held += [found for found in kept.manifolds(model.y0) if _follows(space, found.weights, ZERO, found.level)]
    return [total for total in held if total.level is None or len(total.weights) > 1]  # one state's level is no total


def changing_totals(space: Space) -> list[LinearInvariant]:
    model, system = space.model, space.model.system
    laws = system.changing_totals if space.free else Invariants.of(system, model.p).changing
    return [
        law
        for law in laws
        if any(model.values_of([law.inflow, law.rate]))
        and (law.for_all_parameters or _follows(space, law.weights, law.derivative))
    ]


def _follows(space: Space, weights: Weights, slope: Expr, level: Expr | None = None) -> bool:
    """Whether the model's total has exactly that slope: a scheme must not be blamed for a total nearly kept."""
    claim = equal(weighted_sum(weights, space.model.system.rhs), slope)
    return establish(space.on_level(weights, level), [claim]) is not None


def _quotient(a: Expr, b: Expr) -> Expr:
    """a/b with common factors cancelled, so that mu*K/mu reads K."""
    terms = Expander()(a / b)
    return next(iter(terms)).expr(*terms.values()) if len(terms) == 1 else a / b
