"""The totals that a scheme is held to: those the model keeps, everywhere or on a level, and those with a law."""

from __future__ import annotations

from typing import NamedTuple

from nsfd_core.analysis.audit.claims import establish
from nsfd_core.analysis.audit.region import Space
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.expr.graph import ZERO, Expr
from nsfd_core.model.kept import Changing, Kept, general_laws
from nsfd_core.model.terms import Expander
from nsfd_core.model.totals import Weights, weighted_sum


class Held(NamedTuple):
    weights: Weights
    level: Expr | None  # None if it is kept everywhere


def kept_totals(space: Space) -> list[Held]:
    model, system = space.model, space.model.system
    kept = Kept.of(system, model.p)
    conserved = system.conserved
    if not space.free and len(kept.conserved) > len(conserved):
        conserved = [w for w in kept.conserved if w in conserved or _follows(space, w, ZERO)]
    held = [Held(weights, None) for weights in conserved]
    for law in changing_totals(space):
        inflow, rate = model.values_of([law.inflow, law.rate])
        if inflow * rate > 0:
            held.append(Held(law.weights, _quotient(law.inflow, law.rate)))
    held += [Held(*level) for level in kept.levels(model.y0) if _follows(space, level.weights, ZERO, level.value)]
    return [total for total in held if total.level is None or len(total.weights) > 1]  # one state's level is no total


def changing_totals(space: Space) -> list[Changing]:
    model, system = space.model, space.model.system
    laws = general_laws(system) if space.free else Kept.of(system, model.p).laws
    return [
        law
        for law in laws
        if any(model.values_of([law.inflow, law.rate]))
        and (law.general or _follows(space, law.weights, law.change(system)))
    ]


def _follows(space: Space, weights: Weights, slope: Expr, level: Expr | None = None) -> bool:
    """Whether the model's total has exactly that slope: a scheme must not be blamed for a total nearly kept."""
    claim = equal(weighted_sum(weights, space.model.system.rhs), slope)
    return establish(space.on_level(weights, level), [claim]) is not None


def _quotient(a: Expr, b: Expr) -> Expr:
    """a/b with common factors cancelled, so that mu*K/mu reads K."""
    terms = Expander()(a / b)
    return next(iter(terms)).expr(*terms.values()) if len(terms) == 1 else a / b
