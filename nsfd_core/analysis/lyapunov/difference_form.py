"""Writes a scheme in Mickens's form, (new - old)/phi = right-hand side, which a proof of global stability needs.

Each state has a denominator function phi, which may depend on h and the parameters but not on the states.
"""

from __future__ import annotations

import dataclasses
import math

from nsfd_core.analysis.audit.claims import establish
from nsfd_core.analysis.audit.region import AuditSpace
from nsfd_core.analysis.lyapunov.dynamics import EvolutionEquations, NoProof
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, H, call, dependence_on, fold, substitute, symbols_in
from nsfd_core.expr.numeric import evaluate
from nsfd_core.schemes.step import TUNED


def lasting_assumptions(space: AuditSpace) -> list[Expr]:
    """The assumptions that involve only h and the parameters, and so hold throughout a run.

    An assumption on the states or on t may hold at the first step and fail later, so a proof cannot use it.
    """
    changing = {*space.step.y, TIME}
    pairs = zip(space.region.given, space.step.in_h(space.region.given), strict=True)
    return [fact for fact, written in pairs if symbols_in(written).isdisjoint(changing)]


def difference_form(space: AuditSpace) -> EvolutionEquations:
    """The scheme's difference equations, with each phi written out in h and the parameters. Raises NoProof."""
    step = space.step
    if step.model.system.signed:
        raise NoProof("a proof for a scheme needs every state to be 0 or more")
    if step.differences is not None and (step.phi or len(step.denominators) == 1):
        rhs, denominators = list(step.differences), step.phi or [*step.denominators] * len(step.y)
    else:
        rhs, denominators = _from_updates(space)
    phi = step.in_h(denominators)
    if not symbols_in(*phi).isdisjoint((*step.y, TIME, TUNED)):
        raise NoProof("the scheme's denominator function depends on the state")
    if not symbols_in(*rhs).isdisjoint((H, *step.denominators)):
        raise NoProof("the scheme's right-hand sides depend on the step size")
    no_errors = [call("le", *error.args[::-1]) if error.op == "lt" else ONE < ZERO for error in step.errors]
    everywhere = AuditSpace(step, dataclasses.replace(space.region, given=lasting_assumptions(space)))
    claims = [*(each > 0 for each in dict.fromkeys(phi)), *no_errors]
    if establish(everywhere, claims, (), unconditionally=True) is None:
        raise NoProof("it is not shown that the denominator function is positive and that no rate is negative")
    return EvolutionEquations(step.next, rhs, step.y, phi)


def _from_updates(space: AuditSpace) -> tuple[list[Expr], list[Expr]]:
    """The right-hand sides and the denominators of a scheme that is given by explicit updates.

    The update new = (y + phi A)/(1 + phi B) is the equation (new - y)/phi = A - B new. Each update is proved to have
    that form.
    """
    step, rhs, denominators = space.step, [], []
    for y, new, update in zip(step.y, step.next, _with_new_states(step), strict=False):
        (phi, *others) = symbols_in(update) & {H, *step.denominators} or [H]
        try:
            top, bottom = _as_quotient(update, phi)
            gain, loss, scale = substitute([derivative(top, phi), derivative(bottom, phi), bottom], {phi: ZERO})
            f = (gain - loss * new) / scale
            claim = equal(update * (scale + phi * loss), y * scale + phi * gain)
        except InputError:  # putting phi = 0 divides by zero, so the update has another form
            break
        if others or _seems_false(space, claim) or establish(space, [claim], ()) is None:
            break
        rhs.append(f)
        denominators.append(phi)
    if len(rhs) < len(step.y):
        raise NoProof("the scheme is not of the form (new - old)/phi = gains - losses")
    return rhs, denominators


def _seems_false(space: AuditSpace, claim: Expr) -> bool:
    """Whether an equality fails numerically at one arbitrary point, which saves a long and futile proof search."""
    point = {name: 1.3 + math.sin(k) / 2 for k, name in enumerate(sorted(symbols_in(claim), key=repr))}
    left, right = evaluate(claim.args, point | space.model.bindings)
    return bool(abs(left - right) > 1e-6 * (abs(left) + abs(right)))


def _with_new_states(step: StepMap) -> list[Expr]:
    """The updates, with each other update that occurs inside one replaced by the symbol of its new state."""
    earlier = {update: new for update, new in zip(step.updates or (), step.next, strict=False) if update.args}
    return [substitute([u], {old: new for old, new in earlier.items() if old is not u})[0] for u in step.updates or ()]


def _as_quotient(root: Expr, phi: Expr) -> tuple[Expr, Expr]:
    """The numerator and the denominator of an expression, with every division by a function of phi cleared."""
    varies = dependence_on([phi])

    def rule(node: Expr, parts: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        if not varies(node) or node.op not in ("add", "sub", "mul", "div"):
            return node, ONE
        (a, b), (c, d) = parts
        if node.op in ("add", "sub"):
            return (call(node.op, a, c), b) if b is d else (call(node.op, a * d, c * b), b * d)
        if node.op == "mul" or not varies(node.args[1]):
            return (a * c, b * d) if node.op == "mul" else (a / c, b)
        return a * d, b * c

    return fold([root], rule)[0]
