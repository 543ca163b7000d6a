"""Read the relation: the assumption, such as h == dx^2/2 or h <= dx, that ties h to the cell width dx."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import mpmath

from nsfd_core.analysis.audit.assumptions import facts_in
from nsfd_core.analysis.limits import within
from nsfd_core.analysis.proof.proofs import as_assumed
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.graph import PHI, Expr, H, substitute, symbol, symbols_in
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import names_in, parse
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.expr.printing import to_text
from nsfd_core.schemes.files import has_own_dx, scheme_scope

DX = symbol("dx")
_FORM = 'Write it like "h == dx^2/2" or "h <= dx", so that h tends to 0 like a power of dx.'


class Relation(NamedTuple):
    """The assumption h == `bound`, or h <= `bound`, where the bound is a formula in dx and the parameters.

    Attributes:
        power: For small dx, the bound is proportional to dx to this power.
        equality: The equality as the user wrote it, or None if the relation is an inequality.
        facts: The assumed inequalities that contain dx.
        others: The assumptions that do not contain dx.
    """

    bound: Expr
    power: Fraction
    equality: Expr | None
    facts: tuple[Expr, ...]
    others: tuple[Expr, ...]

    @property
    def exact(self) -> bool:
        """Whether h equals the bound, and is not just at most the bound."""
        return self.equality is not None

    def __str__(self) -> str:
        return f"h {'=' if self.exact else '<='} {to_text(self.bound)}"


def read_relation(step: StepMap, texts: Sequence[str], for_all: bool) -> Relation | None:
    """The relation among the assumptions in `texts`, or None if no assumption contains both dx and the step size."""
    system = step.model.system
    if not system.space or has_own_dx(system, step.scheme) or not any("dx" in names_in(text) for text in texts):
        return None
    facts = [fact for text in texts for fact in facts_in(step, text, {"dx": DX}, in_every_cell=True)]
    facts = [_in_h(step, fact) if {DX, PHI} <= symbols_in(fact) else fact for fact in facts]
    with_dx = [fact for fact in facts if DX in symbols_in(fact)]
    ties = [fact for fact in with_dx if not symbols_in(fact).isdisjoint((H, PHI))]
    if not ties:
        return None
    written = listing(quoted(as_assumed(fact)) for fact in ties)
    if not symbols_in(*with_dx) <= {H, DX, *system.p}:
        raise InputError(f"assumption {written}: a relation may contain only h, dx and the parameters. {_FORM}")
    equalities = [fact for fact in with_dx if fact.op == "eq"]
    if len(equalities) > 1 or equalities and equalities[0] not in ties:
        raise InputError(f"the assumptions leave dx no way to tend to 0. Keep one equality. {_FORM}")
    found = [pair for fact in equalities or ties if (pair := within(10, partial(_solved, step, fact)))]
    if not found:
        raise InputError(f"assumption {written}: this does not make h shrink with dx. {_FORM}")
    bound, power = min(found, key=lambda pair: evaluate([pair[0]], step.model.bindings | {DX: 1e-9})[0])
    fine = step.model.bindings | {DX: 1e-30}
    fine[H] = float(_precise_value(bound, fine)) * (1 if equalities else 1 - 1e-9)
    known = {H, DX} if for_all or any(symbols_in(fact) <= set(system.p) for fact in facts) else fine.keys()
    for fact in (fact for fact in facts if fact.op != "eq" and symbols_in(fact) <= known):
        if not _precise_value(fact, fine):
            raise InputError(f"assumption {as_assumed(fact)} keeps h and dx from tending to 0. Leave it out. {_FORM}")
    inequalities, others = tuple(f for f in with_dx if f.op != "eq"), tuple(f for f in facts if f not in with_dx)
    return Relation(bound, power, next(iter(equalities), None), inequalities, others)


def _precise_value(root: Expr, point: Mapping[Expr, float]) -> Any:
    with mpmath.workdps(400):  # In floating point, a bound such as 1 - cos(dx) would lose every digit.
        return evaluate_mp([root], point)[0]


def _in_h(step: StepMap, fact: Expr) -> Expr:
    """`fact` with phi written out in h and dx. The step's formula will not do, since it has a number for dx."""
    tables = step.scheme.tables
    given = step.denominator or (tables or {}).get("denominator")
    if given is None or isinstance(given, dict):
        return step.in_h([fact])[0] if given is None else fact
    scope = scheme_scope(tables or {}, step.scheme.parameters, step.model.system, DX)[0]
    return substitute([fact], {PHI: parse(given, scope)})[0]


def _solved(step: StepMap, fact: Expr) -> tuple[Expr, Fraction] | None:
    """Solve `fact` for h, and return that bound with its power of dx.

    Return None unless the bound tends to 0 with dx, and the fact holds at or below the bound.
    """
    import sympy

    from nsfd_core.analysis.symbolic import from_sympy, to_sympy

    left, right = fact.args
    if H in fact.args and H not in symbols_in(other := right if left is H else left):
        bounds = [other]
    else:
        difference, h = to_sympy([left - right, H], {H: sympy.Symbol(H.value, positive=True)})
        try:
            bounds = [from_sympy(root) for root in sympy.solve(difference, h)]
        except (NotImplementedError, ValueError):
            return None
    for bound in bounds:
        power = _power(bound, step)
        near = step.model.bindings | {DX: 1e-3}
        if power and (fact.op == "eq" or evaluate(substitute([fact], {H: bound / 2}), near)[0]):
            return bound, power
    return None


def _power(bound: Expr, step: StepMap) -> Fraction | None:
    """The power of dx to which the bound is proportional for small dx, if that is a simple positive fraction."""
    large, small = (_precise_value(bound, step.model.bindings | {DX: dx}) for dx in (1e-30, 1e-31))
    if not large > small > 0:
        return None
    power = float(mpmath.log10(large / small))
    simple = Fraction(min(power, 9)).limit_denominator(4)
    return simple if simple and abs(simple - power) < 1e-6 else None
