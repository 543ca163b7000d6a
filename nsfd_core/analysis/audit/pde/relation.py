"""The assumption that ties h to dx."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import mpmath

from nsfd_core.analysis.audit.assumptions import facts_in
from nsfd_core.analysis.limits import within
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.graph import PHI, Expr, H, substitute, symbol, symbols_in
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import names_in, parse
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.expr.printing import to_text
from nsfd_core.schemes.files import has_own_dx, scheme_scope

DX = symbol("dx")
_FORM = 'Write it like "h == dx^2/2" or "h <= dx", with an h that tends to 0 as a power of dx does.'


class Relation(NamedTuple):
    """h is `bound` if it is `exact`, and else at most that. For small dx the bound goes as dx to the `power`."""

    bound: Expr
    power: Fraction
    equality: Expr | None  # as it was written
    facts: tuple[Expr, ...]  # the inequalities that hold dx
    others: tuple[Expr, ...]  # the assumptions that do not

    @property
    def exact(self) -> bool:
        return self.equality is not None

    def __str__(self) -> str:
        return f"h {'=' if self.exact else '<='} {to_text(self.bound)}"


def read_relation(step: StepMap, texts: Sequence[str], for_all: bool) -> Relation | None:
    """None if no assumption holds both the step and the width of a cell."""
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
        raise InputError(f"assumption {written}: a relation may hold h, dx and the parameters alone. {_FORM}")
    equalities = [fact for fact in with_dx if fact.op == "eq"]
    if len(equalities) > 1 or equalities and equalities[0] not in ties:
        raise InputError(f"the assumptions leave dx no way to tend to 0. Keep one equality. {_FORM}")
    found = [own for fact in equalities or ties if (own := within(10, lambda fact=fact: _solved(step, fact)))]  # type: ignore[misc]
    if not found:
        raise InputError(f"assumption {written}: this does not make h shrink with dx. {_FORM}")
    bound, power = min(found, key=lambda own: evaluate([own[0]], step.model.bindings | {DX: 1e-9})[0])
    fine = step.model.bindings | {DX: 1e-30}
    fine[H] = float(_precise_value(bound, fine)) * (1 if equalities else 1 - 1e-9)
    held = {H, DX} if for_all or any(symbols_in(fact) <= set(system.p) for fact in facts) else fine.keys()
    for fact in (fact for fact in facts if fact.op != "eq" and symbols_in(fact) <= held):
        if not _precise_value(fact, fine):
            raise InputError(f"assumption {as_assumed(fact)} keeps h and dx from tending to 0. Leave it out. {_FORM}")
    inequalities = tuple(fact for fact in with_dx if fact.op != "eq")
    return Relation(
        bound, power, next(iter(equalities), None), inequalities, tuple(f for f in facts if f not in with_dx)
    )


def as_assumed(fact: Expr) -> str:
    return to_text(fact).replace("step.", "")


def _precise_value(root: Expr, point: Mapping[Expr, float]) -> Any:
    with mpmath.workdps(400):  # a bound such as 1 - cos(dx) loses every digit of a float
        return evaluate_mp([root], point)[0]


def _in_h(step: StepMap, fact: Expr) -> Expr:
    """With phi written out. The step's own has the width of the model's cells in place of dx."""
    tables = step.scheme.tables
    given = step.denominator or (tables or {}).get("denominator")
    if given is None or isinstance(given, dict):
        return step.in_h([fact])[0] if given is None else fact
    scope = scheme_scope(tables or {}, step.scheme.parameters, step.model.system, DX)[0]
    return substitute([fact], {PHI: parse(given, scope)})[0]


def _solved(step: StepMap, fact: Expr) -> tuple[Expr, Fraction] | None:
    """The h at which its two sides meet, if that tends to 0 with dx, and the fact holds at or below it."""
    import sympy

    from nsfd_core.analysis.symbolic import from_sympy, to_sympy

    left, right = fact.args
    if H in fact.args and H not in symbols_in(other := right if left is H else left):
        bounds = [other]
    else:
        gap, h = to_sympy([left - right, H], {H: sympy.Symbol(H.value, positive=True)})
        try:
            bounds = [from_sympy(root) for root in sympy.solve(gap, h)]
        except (NotImplementedError, ValueError):
            return None
    for bound in bounds:
        power = _power(bound, step)
        near = step.model.bindings | {DX: 1e-3}
        if power and (fact.op == "eq" or evaluate(substitute([fact], {H: bound / 2}), near)[0]):
            return bound, power
    return None


def _power(bound: Expr, step: StepMap) -> Fraction | None:
    large, small = (_precise_value(bound, step.model.bindings | {DX: dx}) for dx in (1e-30, 1e-31))
    if not large > small > 0:
        return None
    power = float(mpmath.log10(large / small))
    simple = Fraction(min(power, 9)).limit_denominator(4)
    return simple if simple and abs(simple - power) < 1e-6 else None
