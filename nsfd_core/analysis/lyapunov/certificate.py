"""The certificate that a Lyapunov function V does not increase, and its check in exact arithmetic.

A certificate claims that, along every solution,

    V' + (sum of the `decay` terms) = 0,

where V is the sum of the `function` terms, each term is non-negative by its form, and each weight is non-negative.
Throughout, g(z) = z - 1 - ln z is the Volterra function, which is positive except at z = 1.

For a scheme, V' stands for the gradient of V at the new state times the right-hand sides, plus the change in each
`MemoryTerm`. Since V is convex, the gradient term bounds the change in V/phi over one step. For the same reason it
bounds the Caputo derivative of V. With delays, V contains the integral of each `MemoryTerm`, and V' is exact.

The check differentiates V as it is printed and expands everything again, without using the search's polynomials.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import mpmath

from nsfd_core.analysis.lyapunov.dynamics import Dynamics, Form, NoProof
from nsfd_core.analysis.lyapunov.monomials import (
    UNIT,
    Monomial,
    Sum,
    combined,
    logarithm,
    product,
    shifted,
    times,
    variable,
)
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.inequalities import NONNEGATIVE, POSITIVE
from nsfd_core.expr.calculus import along, jacobian
from nsfd_core.expr.graph import ZERO, Expr, call, total
from nsfd_core.expr.precise import evaluate_mp


@dataclass(frozen=True)
class Volterra:
    """The term y* g(y/y*) of V, for a state with y* > 0. It grows without bound as y tends to 0."""

    state: int


@dataclass(frozen=True)
class Entropy:
    """The term y ln(y/y*) - y + y* of V, for a state with y* > 0: Horn and Jackson's function for reactions."""

    state: int


@dataclass(frozen=True)
class Amount:
    """The term y of V, for a state with y* = 0."""

    state: int


@dataclass(frozen=True, eq=False)
class Square:
    """The square of a linear form, as a term of -V'; or half of that square, as a term of V."""

    form: Form


@dataclass(frozen=True)
class Memory:
    """A term of V that cancels the old states in V': g(m) if the monomial m is 1 at the equilibrium, and else m.

    In a scheme's V the term appears as it is. In a model with delays, V contains its integral over the delay of the
    time level `level`. Either way it adds to V' its present value minus its old value.
    """

    monomial: Monomial
    level: int = 1


@dataclass(frozen=True)
class FallTerm:
    """A term of -V': the non-negative monomial `factor`, times g(`ratio`) if there is a ratio.

    The ratio is a monomial that is 1 at the equilibrium. Without a ratio, the factor is 0 there. When the logarithms in
    a sum of such terms cancel, the sum is non-negative by the inequality of arithmetic and geometric means (AM-GM).
    """

    factor: Monomial
    ratio: Monomial | None


Part = Volterra | Entropy | Amount | Square | Memory
Decay = FallTerm | Square


class Multiple(NamedTuple):
    """The polynomial `multiplier` times `Dynamics.identities[identity]`. The product is 0 along every solution."""

    times: Sum
    zero: int


@dataclass(frozen=True, eq=False)
class Certificate:
    """A Lyapunov function, with all that is needed to verify the identity for its derivative.

    Attributes:
        function: The weight of each term of V.
        decay: The weight of each term of -V'.
        corrections: For each right-hand side, the multiples of identities to subtract before V' is formed.
        remainder: The multiples of identities to add to V' and the `decay` terms, so that the sum is identically 0.
    """

    function: dict[Part, Scalar]
    decay: dict[Decay, Scalar]
    corrections: Sequence[Sequence[Multiple]]
    remainder: Sequence[Multiple]

    @property
    def strict(self) -> tuple[list[Part], list[Decay]]:
        """The terms of V, and the terms of -V', whose weights are proved to be strictly positive."""
        parts = [part for part, weight in self.function.items() if weight.sign == POSITIVE]
        return parts, [term for term, weight in self.decay.items() if weight.sign == POSITIVE]


def states_of(part: Part) -> list[int]:
    """The states whose equations enter the derivative of a term of V."""
    return [] if isinstance(part, Memory) else list(part.form) if isinstance(part, Square) else [part.state]


def g_of(d: Dynamics, m: Monomial) -> Sum:
    """g(m) = m - 1 - ln m as a polynomial, with ln m expanded into the logarithms of its variables."""
    return {m: d.field.one, UNIT: -d.field.one} | {logarithm(v): d.field.number(-n) for v, n in m}


def part_expr(d: Dynamics, part: Part, stars: Sequence[Expr]) -> Expr:
    """A term of V as an expression in the states, with `y_stars` standing for the equilibrium."""
    if isinstance(part, Square):
        return form_expr(d, part.form, stars) ** 2 / 2
    if isinstance(part, Memory):
        return _g(d, part.monomial, stars)
    y, star = d.equations.y[part.state], stars[part.state]
    if isinstance(part, Amount):
        return y
    ratio = call("log", y / star)
    return y - star - star * ratio if isinstance(part, Volterra) else y * ratio - y + star


def form_expr(d: Dynamics, form: Form, stars: Sequence[Expr]) -> Expr:
    gaps = {i: d.equations.y[i] - (stars[i] if d.star[i] else ZERO) for i in sorted(form)}
    return total(-((-form[i]).expr * gap) if float(form[i]) < 0 else form[i].expr * gap for i, gap in gaps.items())


def _g(d: Dynamics, m: Monomial, stars: Sequence[Expr]) -> Expr:
    """The expression g(m) if the monomial is 1 at the equilibrium, and otherwise the monomial itself."""
    own = d.monomial(m, stars)
    return own - 1 - total(n * call("log", d.variable(v, stars)) for v, n in m) if d.survives(m) else own


def check(d: Dynamics, certificate: Certificate) -> None:
    """Raise NoProof unless every term and weight is non-negative, and the identity for V' holds."""
    multiples = [*certificate.remainder, *(each for own in certificate.corrections for each in own)]
    forms = [term.form for term in (*certificate.function, *certificate.decay) if isinstance(term, Square)]
    sums: list[Sum | Form] = [*d.written, *d.divisors.values(), *forms, *(each.times for each in multiples)]
    if not all(c.has_value for p in sums for c in p.values()):
        raise NoProof("a coefficient may divide by 0")
    for term, weight in (*certificate.function.items(), *certificate.decay.items()):
        if not (weight.sign <= NONNEGATIVE and _is_nonnegative(d, term)):
            raise NoProof("a term of V, or of its fall, may be negative")

    if _left_over(d, certificate) or not _holds_as_printed(d, certificate):
        raise NoProof("the identity for the fall of V was not confirmed")


def corrected(d: Dynamics, certificate: Certificate) -> list[Sum]:
    """The right-hand sides after the certificate's corrections have been subtracted."""
    pairs = zip(d.sides, certificate.corrections, strict=True)
    return [
        combined([(1, side), *((-1, times(each.times, d.zeros[each.zero])) for each in own)]) for side, own in pairs
    ]


def change(d: Dynamics, part: Part, sides: Sequence[Sum]) -> Sum:
    """What a term of V adds to V', found by differentiating the term's expression."""
    if isinstance(part, Memory):
        now, before = (g_of(d, m) if d.survives(m) else {m: d.field.one} for m in (part.monomial, _before(d, part)))
        return combined([(1, now), (-1, before)])
    own = states_of(part)
    (slopes,) = jacobian([part_expr(d, part, d.star_exprs)], [d.equations.y[i] for i in own])
    return combined(
        (1, times(slope, sides[own[k]])) for k, slope in zip(slopes, d.sums(list(slopes.values())), strict=True)
    )


def _before(d: Dynamics, part: Memory) -> Monomial:
    return d.at_level(part.monomial, part.level) or UNIT


def _left_over(d: Dynamics, certificate: Certificate) -> Sum:
    """V' plus the `decay` terms and the `remainder`. This polynomial is 0 if the certificate is valid."""
    sides, one = corrected(d, certificate), d.field.one
    terms = [(weight, change(d, part, sides)) for part, weight in certificate.function.items()]
    for term, weight in certificate.decay.items():
        if isinstance(term, Square):
            terms.append((weight, times(d.linear(term.form), d.linear(term.form))))
        else:
            terms.append((weight, shifted(g_of(d, term.ratio) if term.ratio else {UNIT: one}, term.factor)))
    return combined([*terms, *((one, times(each.times, d.zeros[each.zero])) for each in certificate.remainder)])


def _holds_as_printed(d: Dynamics, certificate: Certificate) -> bool:
    """A second check, on expressions instead of polynomials, at one arbitrary point and to 50 digits.

    It confirms both that the polynomials equal the original right-hand sides, and that the identity for V' holds.
    """
    stars, states = d.star_exprs, d.variables

    def zeros(own: Sequence[Multiple]) -> list[Expr]:
        return [d.expr(each.times) * d.expr(d.zeros[each.zero]) for each in own]

    sides = zip(d.equations.y, d.sides, certificate.corrections, strict=True)
    rates, terms = {y: d.expr(side) - total(zeros(own)) for y, side, own in sides}, zeros(certificate.remainder)
    for part, weight in certificate.function.items():
        own = weight.expr * part_expr(d, part, stars)
        if isinstance(part, Memory):
            terms += [own, -weight.plain * _g(d, _before(d, part), stars)]
        else:
            terms += along([own], rates)
    for term, weight in certificate.decay.items():
        if isinstance(term, Square):
            terms.append(weight.plain * form_expr(d, term.form, stars) ** 2)
        else:
            terms.append(weight.plain * d.monomial(term.factor) * (_g(d, term.ratio, stars) if term.ratio else 1))
    point = {x: (float(d.scales[v % d.n]) or 1) * (1.3 + math.sin(v) / 2) for v, x in enumerate(states)}
    point |= {name: x for name, x in d.field.sample.items() if not name.args}
    readings = (
        [own, *(-d.expr({m: c}) for m, c in p.items())] for own, p in zip(d.equations.sides, d.written, strict=True)
    )
    groups = [*readings, terms]
    with mpmath.workdps(120):
        values = iter(evaluate_mp([term for group in groups for term in group], point))
        sums = ([next(values) for _ in group] for group in groups)
        return all(abs(mpmath.fsum(own)) <= 1e-50 * mpmath.fsum(own, absolute=True) + 1e-100 for own in sums)


def _is_nonnegative(d: Dynamics, term: Part | Decay) -> bool:
    """Whether a term is well formed for this equilibrium, and so non-negative wherever the states are positive."""
    match term:
        case Volterra(i) | Entropy(i):
            return d.present[i]
        case Amount(i):
            return not d.is_one(i) and d.is_nonnegative(variable(i))
        case Memory(m, level):
            return 0 < level < d.depth and d.levels(m) == {0} and d.is_nonnegative(m)
        case Square(form):
            return d.shares_phi(form)
        case FallTerm(factor, ratio):
            logs = any(v < 0 for v, _ in product(factor, ratio or UNIT))
            return not logs and d.is_nonnegative(factor) and d.survives(ratio or UNIT)
    return True
