"""The certificate that a Lyapunov function V does not increase, and its check in exact arithmetic.

A certificate claims that, along every solution,

    V' + (sum of the `decay` terms) = 0,

where V is the sum of the `function` terms, each term is non-negative by its form, and each weight is non-negative.
Throughout, g(z) = z - 1 - ln z is the Volterra function, which is positive except at z = 1.

For a scheme, V' stands for the gradient of V at the new state times the right-hand sides, plus the change in each
`MemoryTerm`. Since V is convex, the gradient term bounds the change in V/phi over one step. For the same reason it
bounds the Caputo derivative of V. With delays, V contains the integral of each `MemoryTerm`, and V' is exact.

The check differentiates V as it is printed, and expands the whole identity again in exact arithmetic. It takes only
the terms and their weights from the search. But the search also uses `corrected`, `decay_polynomial` and, for a
`MemoryTerm`, `change`, so a mistake in one of those could cancel. `_holds_as_printed` must therefore call none of them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import mpmath

from nsfd_core.analysis.lyapunov.dynamics import Dynamics, LinearForm, NoProof
from nsfd_core.analysis.lyapunov.monomials import UNIT, Laurent, Monomial, product, shifted, times, variable
from nsfd_core.analysis.lyapunov.sparse import combined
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
class LinearTerm:
    """The term y of V, for a state with y* = 0."""

    state: int


@dataclass(frozen=True, eq=False)
class Square:
    """The square of a linear form, as a term of -V'; or half of that square, as a term of V."""

    form: LinearForm


@dataclass(frozen=True)
class MemoryTerm:
    """A term of V that cancels the old states in V': g(m) if the monomial m is 1 at the equilibrium, and else m.

    In a scheme's V the term appears as it is. In a model with delays, V contains its integral over the delay of the
    time level `level`. Either way it adds to V' its present value minus its old value.
    """

    monomial: Monomial
    level: int = 1


@dataclass(frozen=True)
class AmGmTerm:
    """A term of -V': the non-negative monomial `factor`, times g(`ratio`) if there is a ratio.

    The ratio is a monomial that is 1 at the equilibrium. Without a ratio, the factor is 0 there. When the logarithms in
    a sum of such terms cancel, the sum is non-negative by the inequality of arithmetic and geometric means (AM-GM).
    """

    factor: Monomial
    ratio: Monomial | None


LyapunovTerm = Volterra | Entropy | LinearTerm | Square | MemoryTerm
DecayTerm = AmGmTerm | Square


class Multiple(NamedTuple):
    """The polynomial `multiplier` times `Dynamics.identities[identity]`. The product is 0 along every solution."""

    multiplier: Laurent
    identity: int


@dataclass(frozen=True, eq=False)
class Certificate:
    """A Lyapunov function, with all that is needed to verify the identity for its derivative.

    Attributes:
        function: The weight of each term of V.
        decay: The weight of each term of -V'.
        corrections: For each right-hand side, the multiples of identities to subtract before V' is formed.
        remainder: The multiples of identities to add to V' and the `decay` terms, so that the sum is identically 0.
    """

    function: dict[LyapunovTerm, Scalar]
    decay: dict[DecayTerm, Scalar]
    corrections: Sequence[Sequence[Multiple]]
    remainder: Sequence[Multiple]

    @property
    def strict(self) -> tuple[list[LyapunovTerm], list[DecayTerm]]:
        """The terms of V, and the terms of -V', whose weights are proved to be strictly positive."""
        parts = [part for part, weight in self.function.items() if weight.sign == POSITIVE]
        return parts, [term for term, weight in self.decay.items() if weight.sign == POSITIVE]


def states_of(part: LyapunovTerm) -> list[int]:
    """The states whose equations enter the derivative of a term of V."""
    return [] if isinstance(part, MemoryTerm) else list(part.form) if isinstance(part, Square) else [part.state]


def part_expr(dyn: Dynamics, part: LyapunovTerm, y_stars: Sequence[Expr]) -> Expr:
    """A term of V as an expression in the states, with `y_stars` standing for the equilibrium."""
    if isinstance(part, Square):
        return form_expr(dyn, part.form, y_stars) ** 2 / 2
    if isinstance(part, MemoryTerm):
        return _g(dyn, part.monomial, y_stars)
    y, y_star = dyn.equations.y[part.state], y_stars[part.state]
    if isinstance(part, LinearTerm):
        return y
    ratio = call("log", y / y_star)
    return y - y_star - y_star * ratio if isinstance(part, Volterra) else y * ratio - y + y_star


def form_expr(dyn: Dynamics, form: LinearForm, y_stars: Sequence[Expr]) -> Expr:
    deviations = {i: dyn.equations.y[i] - (y_stars[i] if dyn.equilibrium[i] else ZERO) for i in sorted(form)}
    return total(-((-form[i]).expr * x) if float(form[i]) < 0 else form[i].expr * x for i, x in deviations.items())


def _g(dyn: Dynamics, m: Monomial, y_stars: Sequence[Expr]) -> Expr:
    """The expression g(m) if the monomial is 1 at the equilibrium, and otherwise the monomial itself."""
    monomial = dyn.monomial(m, y_stars)
    if not dyn.is_nonzero(m):
        return monomial
    return monomial - 1 - total(n * call("log", dyn.variable(v, y_stars)) for v, n in m)


def check(dyn: Dynamics, certificate: Certificate) -> None:
    """Raise NoProof unless every term and weight is non-negative, and the identity for V' holds."""
    multipliers = [p for multiples in (certificate.remainder, *certificate.corrections) for p, _ in multiples]
    forms = [term.form for term in (*certificate.function, *certificate.decay) if isinstance(term, Square)]
    sums: list[Laurent | LinearForm] = [*dyn.full_rhs, *dyn.divisors.values(), *forms, *multipliers]
    if not all(c.has_value for p in sums for c in p.values()):
        raise NoProof("a coefficient in the proof has a denominator that may be 0")
    for term, weight in (*certificate.function.items(), *certificate.decay.items()):
        if not (weight.sign <= NONNEGATIVE and _is_nonnegative(dyn, term)):
            raise NoProof("a term of the Lyapunov function V, or of -V', may be negative")

    if _residual(dyn, certificate) or not _holds_as_printed(dyn, certificate):
        raise NoProof("the identity for the derivative of the Lyapunov function was not confirmed")


def corrected(dyn: Dynamics, f: Laurent, multiples: Sequence[Multiple]) -> Laurent:
    """The right-hand side `f` minus the given multiples of identities, which does not change its value."""
    return combined([(1, f), *((-1, times(p, dyn.identities[k])) for p, k in multiples)])


def change(dyn: Dynamics, part: LyapunovTerm, rhs: Sequence[Laurent]) -> Laurent:
    """What a term of V adds to V', found by differentiating the term's expression."""
    if isinstance(part, MemoryTerm):
        monomials = part.monomial, _before(dyn, part)
        now, before = (dyn.g(m) if dyn.is_nonzero(m) else {m: dyn.field.one} for m in monomials)
        return combined([(1, now), (-1, before)])
    states = states_of(part)
    (gradient,) = jacobian([part_expr(dyn, part, dyn.equilibrium_exprs)], [dyn.equations.y[i] for i in states])
    partials = zip(gradient, dyn.sums(list(gradient.values())), strict=True)
    return combined((1, times(partial, rhs[states[k]])) for k, partial in partials)


def decay_polynomial(dyn: Dynamics, term: DecayTerm) -> Laurent:
    """A term of -V' as a polynomial."""
    if isinstance(term, Square):
        return times(dyn.linear(term.form), dyn.linear(term.form))
    return shifted(dyn.g(term.ratio) if term.ratio else {UNIT: dyn.field.one}, term.factor)


def _before(dyn: Dynamics, part: MemoryTerm) -> Monomial:
    return dyn.at_level(part.monomial, part.level) or UNIT


def _residual(dyn: Dynamics, certificate: Certificate) -> Laurent:
    """V' plus the `decay` terms and the `remainder`. This polynomial is 0 if the certificate is valid."""
    rhs = [corrected(dyn, f, taken) for f, taken in zip(dyn.rhs, certificate.corrections, strict=True)]
    terms = [(weight, change(dyn, part, rhs)) for part, weight in certificate.function.items()]
    terms += [(weight, decay_polynomial(dyn, term)) for term, weight in certificate.decay.items()]
    return combined([*terms, *((1, times(p, dyn.identities[k])) for p, k in certificate.remainder)])


def _holds_as_printed(dyn: Dynamics, certificate: Certificate) -> bool:
    """A second check, on expressions instead of polynomials, at one arbitrary point and to 50 digits.

    It confirms both that the polynomials equal the original right-hand sides, and that the identity for V' holds.
    """
    y_stars, states = dyn.equilibrium_exprs, dyn.variables

    def expanded(multiples: Sequence[Multiple]) -> list[Expr]:
        return [dyn.expr(p) * dyn.expr(dyn.identities[k]) for p, k in multiples]

    triples = zip(dyn.equations.y, dyn.rhs, certificate.corrections, strict=True)
    rates = {y: dyn.expr(f) - total(expanded(taken)) for y, f, taken in triples}
    terms = expanded(certificate.remainder)
    for part, weight in certificate.function.items():
        weighted = weight.expr * part_expr(dyn, part, y_stars)
        if isinstance(part, MemoryTerm):
            terms += [weighted, -weight.plain * _g(dyn, _before(dyn, part), y_stars)]
        else:
            terms += along([weighted], rates)
    for term, weight in certificate.decay.items():
        if isinstance(term, Square):
            terms.append(weight.plain * form_expr(dyn, term.form, y_stars) ** 2)
        else:
            terms.append(weight.plain * dyn.monomial(term.factor) * (_g(dyn, term.ratio, y_stars) if term.ratio else 1))
    point = {x: (float(dyn.scales[v % dyn.n]) or 1) * (1.3 + math.sin(v) / 2) for v, x in enumerate(states)}
    point |= {name: x for name, x in dyn.field.sample.items() if not name.args}
    pairs = zip(dyn.equations.rhs, dyn.full_rhs, strict=True)
    groups = [[f, *(-dyn.expr({m: c}) for m, c in p.items())] for f, p in pairs] + [terms]  # each must sum to 0
    with mpmath.workdps(120):
        values = iter(evaluate_mp([term for group in groups for term in group], point))
        sums = ([next(values) for _ in group] for group in groups)
        return all(abs(mpmath.fsum(row)) <= 1e-50 * mpmath.fsum(row, absolute=True) + 1e-100 for row in sums)


def _is_nonnegative(dyn: Dynamics, term: LyapunovTerm | DecayTerm) -> bool:
    """Whether a term is well formed for this equilibrium, and so non-negative wherever the states are positive."""
    match term:
        case Volterra(i) | Entropy(i):
            return dyn.present[i]
        case LinearTerm(i):
            return not dyn.is_one(i) and dyn.is_nonnegative(variable(i))
        case MemoryTerm(m, level):
            return 0 < level < dyn.n_levels and dyn.levels(m) == {0} and dyn.is_nonnegative(m)
        case Square(form):
            return dyn.shares_phi(form)
        case AmGmTerm(factor, ratio):
            logs = any(v < 0 for v, _ in product(factor, ratio or UNIT))
            return not logs and dyn.is_nonnegative(factor) and dyn.is_nonzero(ratio or UNIT)
