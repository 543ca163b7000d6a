"""Whether a scheme keeps the totals that its model keeps, and follows exactly those that change by a law."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

from nsfd_core.analysis.audit.claims import ROOT, Assumptions, establish, refute, solved
from nsfd_core.analysis.audit.counterexamples import WORK
from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.invariants import changing_totals, kept_totals
from nsfd_core.analysis.audit.region import EVERYWHERE, Region, Space
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import listing
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import Expr, H, exp, exprel, fold, substitute, symbol, walk
from nsfd_core.model.algebra.terms import Expander
from nsfd_core.model.invariants.linear import Weights, weighted_sum

NO_CONSERVED_TOTAL = "No conserved total (a weighted sum of states that stays constant) was found in the model."
_FEW, _SEARCHED = 6, 300_000  # totals that each get a search; and beyond them, operations in all their steps
_SMALL = 150  # operations in a step that is worth multiplying out before its differences are tried


class _Aim(NamedTuple):
    """After a step within `space`, the total with those `weights` should be `value`."""

    name: str
    space: Space
    weights: Weights
    value: Expr


def conservation(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    space, aims = Space(step, region), []
    for invariant in kept_totals(space):
        weights, total, level = invariant.weights, invariant.total, invariant.level
        if level is None:
            aims.append(_Aim(f"{total}", space, weights, total))
        else:
            aims.append(_Aim(f"{total} = {level}", space.on_level(weights, level), weights, total))
    if not aims:
        return Finding("not-applicable", NO_CONSERVED_TOTAL)
    return _decided(aims, "conserves")


def exact_total(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    space, aims = Space(step, region), []
    for invariant in changing_totals(space):
        total, inflow, rate = invariant.total, invariant.inflow, invariant.rate
        exact = total * exp(-rate * H) + inflow * H * exprel(-rate * H)
        aims.append(_Aim(f"the exact course of {total}", space, invariant.weights, exact))
    if not aims:
        return Finding(
            "not-applicable",
            "No total N of the states was found that obeys N' = inflow - rate*N with a constant inflow and rate.",
        )
    return _decided(aims, "follows")


def proved_totals(space: Space, totals: Sequence[Weights]) -> Assumptions | None:
    """What a proof that every step keeps them assumes, or None if there is none."""
    proofs = [_proof(_Aim("", space, weights, weighted_sum(weights, space.step.y))) for weights in totals]
    return None if None in proofs else tuple(dict.fromkeys(own for proof in proofs for own in proof or ()))


def _decided(aims: Sequence[_Aim], verb: str) -> Finding:
    details = {"totals": [aim.name for aim in aims]}
    names = listing(details["totals"], 6)
    groups = [[aim] for aim in aims]
    if len(aims) > _FEW:  # those in one space are searched together
        groups = [[aim for aim in aims if aim.space is space] for space in dict.fromkeys(aim.space for aim in aims)]
    searched = groups[:: 1 + len(groups) // max(_FEW + 1, _SEARCHED // aims[0].space.step.size)]
    proof = functools.cache(lambda k: _proof(aims[k]))

    def proved() -> bool:
        return all(proof(k) is not None for k in range(len(aims)))

    for group in searched:
        space = group[0].space
        claims = [equal(weighted_sum(aim.weights, space.step.next), aim.value) for aim in group]
        if failure := refute(space, claims, WORK // len(searched), proved):
            aim = group[failure.number]
            total = weighted_sum(aim.weights, aim.space.step.y)
            digits = 6 if abs(failure.left - failure.right) > 1e-3 * abs(failure.right) else 15
            found = {"total": f"{total}", "value": failure.left, "expected": failure.right}
            sides = f"should be {failure.right:.{digits}g}, but is {failure.left:.{digits}g}"
            summary = f"{total} {sides} after {failure.step_text}."
            return Finding("fails", summary, (), failure.witness, details | found)
    assumptions: dict[str, None] = {}
    for k in range(len(aims)):
        if (assumed := proof(k)) is None:
            tried = [aim.name for group in searched for aim in group]
            if len(tried) < len(aims):
                details["not_judged"] = [name for name in details["totals"] if name not in tried]
            return Finding(
                "no-counterexample", f"Every step that was tried {verb} {listing(tried, 6)}.", details=details
            )
        assumptions |= dict.fromkeys(assumed)
    return Finding("proved", f"Every step {verb} {names}.", tuple(assumptions), None, details)


def _proof(aim: _Aim) -> Assumptions | None:
    step = aim.space.step
    ways = [_by_updates, _by_differences] if step.size < _SMALL else [_by_differences, _by_updates]
    for way in (_by_linear_part, *ways):
        if (assumptions := way(aim)) is not None:
            return assumptions
    return None


def _by_linear_part(aim: _Aim) -> Assumptions | None:
    """With each product of states left as one unknown. That suffices for any Runge–Kutta step."""
    step = aim.space.step
    if step.updates is None or any(node.op == "div" and node.args[1].op != "const" for node in walk(step.updates)):
        return None
    varies = dict.fromkeys(step.y, True)
    fold(step.updates, lambda _, inner: any(inner), varies)
    products = [node for node in varies if node.op == "mul" and all(varies[arg] for arg in node.args)]
    (claim,) = solved(step, [equal(weighted_sum(aim.weights, step.next), aim.value)])
    unknowns = {node: symbol(f"product.{k}") for k, node in enumerate(products)}
    return establish(aim.space, substitute([claim], unknowns)) if unknowns else None


def _by_updates(aim: _Aim) -> Assumptions | None:
    step = aim.space.step
    claim = equal(weighted_sum(aim.weights, step.next), aim.value)
    return None if step.updates is None else establish(aim.space, solved(step, [claim]))


def _by_differences(aim: _Aim) -> Assumptions | None:
    """The summed equations, if they are N_next - N = phi*(slope - decay*(N_next - N)), give N_next unsolved."""
    step = aim.space.step
    if step.differences is None or len(step.denominators) != 1:
        return None
    (phi,), k = step.denominators, min(aim.weights)
    before, after, summed = (weighted_sum(aim.weights, x) for x in (step.y, step.next, step.differences))
    if aim.value is before and step.size >= _SMALL and not Expander(step.next)(summed):  # the flows cancel
        return (ROOT,)
    (slope,) = substitute([summed], dict(zip(step.next, step.y, strict=True)))
    decay = -derivative(summed, step.next[k]) / aim.weights[k]
    claims = [
        equal(summed, slope - decay * (after - before)),
        equal(phi * slope, (aim.value - before) * (1 + phi * decay)),
        1 + phi * decay > 0,
    ]
    assumptions = establish(aim.space, claims)
    return None if assumptions is None else (*assumptions, ROOT)
