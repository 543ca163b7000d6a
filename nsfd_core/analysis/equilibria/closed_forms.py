"""Formulas for an equilibrium in terms of the parameters, by elimination.

The numerical equilibrium shows which factor of an equation, or which root of a quadratic, to take.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from nsfd_core.analysis.equilibria.first_integrals import equivalent_ode, first_integrals, initial_formulas
from nsfd_core.analysis.proof.field import RationalField, Scalar
from nsfd_core.analysis.proof.numbers import with_numbers
from nsfd_core.analysis.proof.polynomials import Budget, Factor, OutOfWork, TooLarge
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import ZERO, Expr, fold, sqrt, substitute, symbols_in
from nsfd_core.expr.numeric import evaluate
from nsfd_core.model.invariants.linear import weighted_sum
from nsfd_core.model.model import Model

WORK = 1_000_000  # the budget in estimated operations, which takes about half a second
LONGEST = 250  # the most symbols and operations in a formula that is worth printing
_MOST_STATES = 40


def length(root: Expr) -> int:
    """The number of symbols and operations in `root` when it is written out in full."""
    return fold([root], lambda _, inner: 1 + sum(inner))[0]


def closed_forms(model: Model, state: Sequence[float], tied: Mapping[Expr, Expr] | None = None) -> dict[int, Expr]:
    """Formulas for the states of an isolated equilibrium of an autonomous model, by the position of the state.

    A state is included only if its formula reproduces its value in `state`. Conserved totals take their initial values.
    `tied` gives parameters that are to be written in terms of the others.
    """
    numeric = model.system.has_memory and any(i.inlined for i in first_integrals(model).values())
    model = equivalent_ode(model) if model.system.has_memory else model
    system = model.system
    formulas = {i: ZERO for i, x in enumerate(state) if not x}
    unknowns = {y: x for y, x in zip(system.y, state, strict=True) if x}
    totals = [weighted_sum(w, system.y) - weighted_sum(w, initial_formulas(model)) for w in system.conserved]
    try:
        equations = with_numbers([*system.rhs, *totals], {system.y[i]: ZERO for i in formulas} | dict(tied or {}))
        field = RationalField(model.bindings | unknowns, Budget(WORK), accuracy=1e-10)
        found = _solved(field, equations, list(unknowns)) if len(unknowns) <= _MOST_STATES and not numeric else {}
    except (InputError, OutOfWork, TooLarge, ArithmeticError):
        return formulas
    for y, formula in found.items():
        explicit = symbols_in(formula).isdisjoint(system.y)
        if explicit and math.isclose(evaluate([formula], model.bindings)[0], unknowns[y], rel_tol=1e-7):
            formulas[system.y.index(y)] = formula
    return dict(sorted(formulas.items()))


def _solved(field: RationalField, equations: list[Expr], unknowns: list[Expr]) -> dict[Expr, Expr]:
    """Eliminate one unknown at a time from an equation that is linear in it. The last may solve a quadratic."""
    remaining, todo, solved = [field.of(f) for f in equations], list(unknowns), list[tuple[Expr, Scalar]]()
    hidden = symbols_in(*(node for node in field.symbols if node.args))  # symbols inside a function such as exp
    roots: dict[Expr, Expr] = {}
    while factors := {_vanishing_factor(field, equation): equation for equation in remaining if equation}:
        if not all(field.symbols_in([factor]) & set(todo) for factor in factors if not hidden.intersection(todo)):
            return {}  # an equation holds only for these particular parameter values
        options = [(field.by_power(factor, x), factor, x) for factor in factors for x in todo if x not in hidden]
        linear = [(c, factor, x) for c, factor, x in options if len(c) == 2 and float(c[1])]
        if not linear:
            if len(options) == len(todo) == 1 and len(options[0][0]) == 3:
                roots[todo[0]] = _quadratic_root(options[0][0], float(field.sample[todo[0]]))
            break

        def cost(option: tuple[list[Scalar], Factor, Expr]) -> tuple[int, ...]:
            (b, a), factor, _ = option
            return *(len(field.symbols_in(c.q.factors) & set(todo)) for c in (a, b)), len(factor)

        (b, a), chosen, x = min(linear, key=cost)
        todo.remove(x)
        solved = [*((name, field.substituted(value, x, -b / a)) for name, value in solved), (x, -b / a)]
        remaining = [field.substituted(equation, x, -b / a) for factor, equation in factors.items() if factor != chosen]
    formulas = substitute((value.expr for _, value in solved), roots)
    return roots | {x: formula for (x, _), formula in zip(solved, formulas, strict=True)}


def _quadratic_root(coefficients: list[Scalar], value: float) -> Expr:
    c, b, a = (x if float(coefficients[2]) > 0 else -x for x in coefficients)
    radical = sqrt((b if float(b) > 0 else -b).expr ** 2 - (a * c * 4).expr)
    return ((-b).expr + (radical if value > float(-b / a) / 2 else -radical)) / (a * 2).expr


def _vanishing_factor(field: RationalField, equation: Scalar) -> Factor:
    """The shortest factor of `equation` that is 0 at the numerical equilibrium."""
    factors = [factor for factor, n in field.split(equation.q).factors.items() if n > 0 and not field.sampled(factor)]
    if not factors:
        raise ArithmeticError
    return min(factors, key=len)
