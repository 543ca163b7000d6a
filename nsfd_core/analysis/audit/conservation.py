"""Whether a scheme conserves the totals that its model conserves, and is exact for N' = inflow - rate*N.

A total is a weighted sum of states. A total may be conserved everywhere, or only on a level set such as N = K.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

from nsfd_core.analysis.audit.claims import (
    HAS_SOLUTION,
    Assumptions,
    all_proved,
    establish,
    first_proved,
    refute,
    solved,
)
from nsfd_core.analysis.audit.counterexamples import WORK
from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.region import EVERYWHERE, AuditSpace, Region
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import listing
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import ZERO, Expr, H, exp, exprel, fold, substitute, symbol, walk
from nsfd_core.model.algebra.terms import Expander
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.invariants.linear import LinearInvariant, Weights, weighted_sum

NO_CONSERVED_TOTAL = "No conserved total (a weighted sum of states that stays constant) was found in the model."
_FEW, _SEARCHED = 6, 300_000  # Beyond _FEW totals, searches are limited to _SEARCHED operations in all their steps.
_SMALL = 150  # A step with fewer operations than this is cheap to multiply out.


class _ExpectedTotal(NamedTuple):
    """After any step within `space`, the total with these `weights` should equal `value`."""

    name: str
    space: AuditSpace
    weights: Weights
    value: Expr

    @property
    def claim(self) -> Expr:
        return equal(weighted_sum(self.weights, self.space.step.next), self.value)


def conservation(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    """Check that every step conserves each total that the model conserves."""
    space, expected = AuditSpace(step, region), []
    for invariant in conserved_invariants(space):
        weights, total, level = invariant.weights, invariant.total, invariant.level
        if level is None:
            expected.append(_ExpectedTotal(f"{total}", space, weights, total))
        else:
            expected.append(_ExpectedTotal(f"{total} = {level}", space.on_level_set(weights, level), weights, total))
    return _decided(expected, "conserves") if expected else Finding("not-applicable", NO_CONSERVED_TOTAL)


def exact_total(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    """Check that every step gives the exact solution for each total N that obeys N' = inflow - rate*N."""
    space, expected = AuditSpace(step, region), []
    for invariant in changing_totals(space):
        total, inflow, rate = invariant.total, invariant.inflow, invariant.rate
        exact = total * exp(-rate * H) + inflow * H * exprel(-rate * H)
        expected.append(_ExpectedTotal(f"the exact course of {total}", space, invariant.weights, exact))
    if not expected:
        return Finding("not-applicable", "No total N was found that obeys N' = a - b*N with constants a and b.")
    return _decided(expected, "follows")


def conserved_invariants(space: AuditSpace) -> list[LinearInvariant]:
    """The totals that the model conserves, everywhere or on a level set.

    A level set of a single state is left out, since that is an equilibrium value and not a total.
    """
    model, system = space.model, space.model.system
    at_values, conserved = Invariants.of(system, model.p), system.conserved
    if not space.free and len(at_values.conserved) > len(conserved):
        conserved = [w for w in at_values.conserved if w in conserved or _has_derivative(space, w, ZERO)]
    totals = [LinearInvariant(weights, system.y) for weights in conserved]
    for total in changing_totals(space):
        inflow, rate = model.values_of([total.inflow, total.rate])
        if inflow * rate > 0:
            totals.append(LinearInvariant(total.weights, system.y, level=_quotient(total.inflow, total.rate)))
    totals += [m for m in at_values.manifolds(model.y0) if _has_derivative(space, m.weights, ZERO, m.level)]
    return [total for total in totals if total.level is None or len(total.weights) > 1]


def changing_totals(space: AuditSpace) -> list[LinearInvariant]:
    """The totals N that obey N' = inflow - rate*N in the model, with an inflow or a rate that is not 0."""
    model, system = space.model, space.model.system
    totals = system.changing_totals if space.free else Invariants.of(system, model.p).changing
    totals = [total for total in totals if any(model.values_of([total.inflow, total.rate]))]
    return [t for t in totals if t.for_all_parameters or _has_derivative(space, t.weights, t.derivative)]


def _has_derivative(space: AuditSpace, weights: Weights, value: Expr, level: Expr | None = None) -> bool:
    """Whether the total's derivative in the model is provably `value`.

    A scheme must not be blamed for changing a total that the model conserves only approximately.
    """
    claim = equal(weighted_sum(weights, space.model.system.rhs), value)
    return establish(space.on_level_set(weights, level), [claim]) is not None


def _quotient(a: Expr, b: Expr) -> Expr:
    """a/b with common factors cancelled, so that mu*K/mu reads K."""
    terms = Expander()(a / b)
    return next(iter(terms)).expr(*terms.values()) if len(terms) == 1 else a / b


def proved_totals(space: AuditSpace, totals: Sequence[Weights]) -> Assumptions | None:
    """Try to prove that every step conserves the `totals`. Return what the proof assumes, or None."""
    return all_proved(_proof(_ExpectedTotal("", space, w, weighted_sum(w, space.step.y))) for w in totals)


def _claim_text(subject: str, verb: str, names: Sequence[str]) -> str:
    """Say what the steps do to the totals. A name such as "N = K" is a level set, so its sentence has a condition."""
    everywhere = listing((name for name in names if " = " not in name), 6)
    sentences = [f"{subject.capitalize()} {verb} {everywhere}."] if everywhere else []
    if levels := [name for name in names if " = " in name]:
        which = "it" if len(levels) == 1 else "each of these totals"
        sentences.append(f"If {listing(levels, 6)} initially, {subject} keeps {which} there.")
    return " ".join(sentences)


def _decided(totals: Sequence[_ExpectedTotal], verb: str) -> Finding:
    """Search for a step that gives one of the totals a wrong value, and otherwise try to prove them all."""
    names = [total.name for total in totals]
    details = {"totals": names}
    groups = [[total] for total in totals]
    if len(totals) > _FEW:  # To save time, the totals that share a space also share a search.
        groups = [[t for t in totals if t.space is space] for space in dict.fromkeys(t.space for t in totals)]
    searched = groups[:: 1 + len(groups) // max(_FEW + 1, _SEARCHED // totals[0].space.step.size)]
    proof = functools.cache(lambda: all_proved(map(_proof, totals)))
    for group in searched:
        space, claims = group[0].space, [total.claim for total in group]
        if failure := refute(space, claims, WORK // len(searched), lambda: proof() is not None):
            total = weighted_sum(group[failure.number].weights, space.step.y)
            digits = 6 if abs(failure.left - failure.right) > 1e-3 * abs(failure.right) else 15
            found = {"total": f"{total}", "value": failure.left, "expected": failure.right}
            sides = f"should be {failure.right:.{digits}g}, but is {failure.left:.{digits}g}"
            return Finding("fails", f"{total} {sides} after {failure.step_text}.", (), failure.witness, details | found)
    if (assumptions := proof()) is not None:
        return Finding("proved", _claim_text("every step", verb, names), assumptions, None, details)
    tried = [total.name for group in searched for total in group]
    if len(tried) < len(totals):
        details["not_judged"] = [name for name in names if name not in tried]
    return Finding("no-counterexample", _claim_text("every step that was tried", verb, tried), details=details)


def _proof(total: _ExpectedTotal) -> Assumptions | None:
    """Try three ways to prove the total's value, in the order that is likely to be cheapest."""
    ways = [_by_updates, _by_differences] if total.space.step.size < _SMALL else [_by_differences, _by_updates]
    return first_proved(way(total) for way in (_by_linear_part, *ways))


def _by_linear_part(total: _ExpectedTotal) -> Assumptions | None:
    """Treat each product of states in the updates as one new unknown. That is enough for any Runge–Kutta step."""
    step = total.space.step
    if step.updates is None or any(node.op == "div" and node.args[1].op != "const" for node in walk(step.updates)):
        return None
    varies = dict.fromkeys(step.y, True)
    fold(step.updates, lambda _, inner: any(inner), varies)
    products = [node for node in varies if node.op == "mul" and all(varies[arg] for arg in node.args)]
    unknowns = {node: symbol(f"product.{k}") for k, node in enumerate(products)}
    return establish(total.space, substitute(solved(step, [total.claim]), unknowns)) if unknowns else None


def _by_updates(total: _ExpectedTotal) -> Assumptions | None:
    """Multiply out the formulas of the next states."""
    step = total.space.step
    return None if step.updates is None else establish(total.space, solved(step, [total.claim]))


def _by_differences(total: _ExpectedTotal) -> Assumptions | None:
    """Add up the scheme's difference equations, which avoids solving them for the next states.

    If their sum has the form N_next - N = phi*(rate - decay*(N_next - N)), it determines N_next. In a large step, the
    flows often cancel term by term, which needs no prover.
    """
    step = total.space.step
    if step.differences is None or len(step.denominators) != 1:
        return None
    (phi,), k = step.denominators, min(total.weights)
    before, after, summed = (weighted_sum(total.weights, x) for x in (step.y, step.next, step.differences))
    if total.value is before and step.size >= _SMALL and not Expander(step.next)(summed):
        return (HAS_SOLUTION,)
    (rate,) = step.at_fixed_point([summed])
    decay = -derivative(summed, step.next[k]) / total.weights[k]
    claims = [
        equal(summed, rate - decay * (after - before)),
        equal(phi * rate, (total.value - before) * (1 + phi * decay)),
        1 + phi * decay > 0,
    ]
    assumptions = establish(total.space, claims)
    return None if assumptions is None else (*assumptions, HAS_SOLUTION)
