"""An equilibrium in terms of the parameters, by elimination. Its numbers tell which factor, or root, is its own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from nsfd_core.analysis.equilibria.first_integrals import at_rest, first_integrals, start_of
from nsfd_core.analysis.proof.field import Field, Scalar
from nsfd_core.analysis.proof.numbers import with_numbers
from nsfd_core.analysis.proof.polynomials import Budget, Factor, OutOfWork, TooLarge
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import ZERO, Expr, fold, sqrt, substitute, symbols_in
from nsfd_core.expr.numeric import evaluate
from nsfd_core.model.invariants.linear import weighted_sum
from nsfd_core.model.model import Model

WORK = 1_000_000  # about half a second
LONGEST = 250  # symbols and operations in a formula that anyone would read
_MOST_STATES = 40


def length(root: Expr) -> int:
    """As it is written out."""
    return fold([root], lambda _, inner: 1 + sum(inner))[0]


def closed_forms(model: Model, state: Sequence[float], tied: Mapping[Expr, Expr] | None = None) -> dict[int, Expr]:
    """For an isolated equilibrium of a steady model, each state that has a formula which gives its number.

    A conserved total has the value that it starts with. The `tied` parameters are written in terms of the others.
    """
    numbers = any(own.frozen for own in first_integrals(model).values()) if model.system.has_memory else False
    model = at_rest(model) if model.system.has_memory else model
    system = model.system
    formulas = {i: ZERO for i, x in enumerate(state) if not x}
    unknowns = {y: x for y, x in zip(system.y, state, strict=True) if x}
    levels = [weighted_sum(w, system.y) - weighted_sum(w, start_of(model)) for w in system.conserved]
    try:
        equations = with_numbers([*system.rhs, *levels], {system.y[i]: ZERO for i in formulas} | dict(tied or {}))
        field = Field(model.bindings | unknowns, Budget(WORK), accuracy=1e-10)
        found = _solved(field, equations, list(unknowns)) if len(unknowns) <= _MOST_STATES and not numbers else {}
    except (InputError, OutOfWork, TooLarge, ArithmeticError):
        return formulas
    for y, formula in found.items():
        explicit = symbols_in(formula).isdisjoint(system.y)
        if explicit and math.isclose(evaluate([formula], model.bindings)[0], unknowns[y], rel_tol=1e-7):
            formulas[system.y.index(y)] = formula
    return dict(sorted(formulas.items()))


def _solved(field: Field, equations: list[Expr], unknowns: list[Expr]) -> dict[Expr, Expr]:
    rest, left, solved = [field.of(side) for side in equations], list(unknowns), list[tuple[Expr, Scalar]]()
    hidden = symbols_in(*(node for node in field.symbols if node.args))  # within a function, such as exp
    roots: dict[Expr, Expr] = {}
    while factors := {_own_factor(field, equation): equation for equation in rest if equation}:
        if not all(field.symbols_in([factor]) & set(left) for factor in factors if not hidden.intersection(left)):
            return {}  # an equation holds only by the chance of these values
        options = [(field.by_power(factor, x), factor, x) for factor in factors for x in left if x not in hidden]
        linear = [(c, factor, x) for c, factor, x in options if len(c) == 2 and float(c[1])]
        if not linear:
            if len(options) == len(left) == 1 and len(options[0][0]) == 3:
                roots[left[0]] = _quadratic_root(options[0][0], float(field.sample[left[0]]))
            break

        def cost(option: tuple[list[Scalar], Factor, Expr]) -> tuple[int, ...]:
            (b, a), factor, _ = option
            return (
                len(field.symbols_in(a.q.factors) & set(left)),
                len(field.symbols_in(b.q.factors) & set(left)),
                len(factor),
            )

        (b, a), chosen, x = min(linear, key=cost)
        left.remove(x)
        solved = [*((name, field.substituted(value, x, -b / a)) for name, value in solved), (x, -b / a)]
        rest = [field.substituted(equation, x, -b / a) for factor, equation in factors.items() if factor != chosen]
    return roots | dict(
        zip((x for x, _ in solved), substitute((value.expr for _, value in solved), roots), strict=True)
    )


def _quadratic_root(coefficients: list[Scalar], value: float) -> Expr:
    c, b, a = (x if float(coefficients[2]) > 0 else -x for x in coefficients)
    radical = sqrt((b if float(b) > 0 else -b).expr ** 2 - (a * c * 4).expr)
    return ((-b).expr + (radical if value > float(-b / a) / 2 else -radical)) / (a * 2).expr


def _own_factor(field: Field, equation: Scalar) -> Factor:
    """The one that is 0 at the equilibrium."""
    factors = [factor for factor, n in field.split(equation.q).factors.items() if n > 0 and not field.sampled(factor)]
    if not factors:
        raise ArithmeticError
    return min(factors, key=len)
