"""The totals that a scheme is held to: those the model keeps, everywhere or on a level, and those with a law."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.audit.claims import establish
from nsfd_core.analysis.audit.region import Space
from nsfd_core.analysis.equilibria.levels import Levels
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.expr.graph import ONE, ZERO, Expr, const
from nsfd_core.expr.numeric import evaluate
from nsfd_core.model.terms import UNIT, Expander, Product, combine
from nsfd_core.model.totals import Weights, conserved_totals, weighted_sum

_MOST_RATES = 20


class Kept(NamedTuple):
    weights: Weights
    level: Expr | None  # None if it is kept everywhere


class Changing(NamedTuple):
    """N' = inflow - rate*N."""

    weights: Weights
    inflow: Expr
    rate: Expr


def kept_totals(space: Space) -> list[Kept]:
    model, system = space.model, space.model.system
    conserved = system.conserved
    if not space.free and len(by_value := Levels.of(model).totals) > len(conserved):
        conserved = [w for w in by_value if _follows(space, w, ZERO)] if len(by_value) < 20 else conserved
    kept = [Kept(weights, None) for weights in conserved]
    laws = changing_totals(space)
    for law in laws:
        inflow, rate = model.values_of([law.inflow, law.rate])
        if inflow * rate > 0:
            kept.append(Kept(law.weights, _quotient(law.inflow, law.rate)))
    for group in system.groups:
        weights = dict.fromkeys(group, Fraction(1))
        if not any(weights.keys() <= {i for w in known for i in w} for known in (conserved, [k[0] for k in laws])):
            kept += [Kept(weights, level) for level in _levels(space, weights)]
    return kept


def changing_totals(space: Space) -> list[Changing]:
    """The law of each population that has one, also with weights, as in a chemostat, or at these values alone."""
    model, system = space.model, space.model.system
    laws = [Changing(dict.fromkeys(law.states, Fraction(1)), law.inflow, law.rate) for law in system.laws]
    covered = {i for law in laws for i in law.weights}
    if not space.free and len(covered) < len(system.y):
        for law in _weighted_laws(space):
            members = law.weights.keys()
            whole = any(members >= set(group) for group in system.groups) and covered.isdisjoint(members)
            if whole and _follows(space, law.weights, law.inflow - law.rate * weighted_sum(law.weights, system.y)):
                laws.append(law)
                covered |= members
    return [law for law in laws if any(model.values_of([law.inflow, law.rate]))]


def _weighted_laws(space: Space) -> list[Changing]:
    """A total that decays at the rate r is one that the equations conserve once r*y is added to them."""
    y, expand = space.step.y, Expander()
    sides = [dict(expand(side)) for side in Levels.of(space.model).rhs]
    inflows = [side.pop(UNIT, Fraction(0)) for side in sides]
    own = [Product({state: 1}) for state in y]
    rates = [-sum(side.get(state, 0) for side in sides) for state in own]
    rates += [-side.get(state, 0) for side, state in zip(sides, own, strict=True)]
    found = []
    for rate in list(dict.fromkeys(rates))[:_MOST_RATES]:
        shifted = [combine([(1, side), (rate, {state: Fraction(1)})]) for side, state in zip(sides, own, strict=True)]
        for weights in conserved_totals(shifted):
            if min(weights.values()) > 0:
                found.append(Changing(weights, const(sum(w * inflows[i] for i, w in weights.items())), const(rate)))
    return found


def _levels(space: Space, weights: Weights) -> list[Expr]:
    """Which of the parameters, 1 and the starting total are levels that a total stays on, as in logistic growth."""
    model, system = space.model, space.model.system
    candidates = [*system.p, ONE, const(sum(const(model.y0[i]).value for i in weights))]
    values = np.array(evaluate(candidates, model.bindings))
    shares = np.random.default_rng(0).uniform(0.5, 1, len(system.y))
    states = np.outer(shares / shares[list(weights)].sum(), values)
    slopes = np.broadcast_arrays(values, *evaluate([system.rhs[i] for i in weights], space.step.point(states, 0, 0.3)))
    likely = np.abs(sum(slopes[1:])) <= 1e-9 * (sum(map(np.abs, slopes[1:])) + space.rates[1] * values)
    levels: dict[float, Expr] = {}
    for k in np.flatnonzero(likely & (values > 0))[:8]:
        if values[k] not in levels and _follows(space, weights, ZERO, candidates[k]):
            levels[values[k]] = candidates[k]
    return list(levels.values())


def _follows(space: Space, weights: Weights, slope: Expr, level: Expr | None = None) -> bool:
    """Whether the model's total has exactly that slope: a scheme must not be blamed for a total nearly kept."""
    claim = equal(weighted_sum(weights, space.model.system.rhs), slope)
    return establish(space.on_level(weights, level), [claim]) is not None


def _quotient(a: Expr, b: Expr) -> Expr:
    """a/b with common factors cancelled, so that mu*K/mu reads K."""
    terms = Expander()(a / b)
    return next(iter(terms)).expr(*terms.values()) if len(terms) == 1 else a / b
