"""Interval arithmetic for irrational numbers. The ends are rounded outward, so the signs found are certain."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np
from mpmath.ctx_iv import MPIntervalContext
from mpmath.libmp import to_rational

from nsfd_core.analysis.proof.inequalities import ANY, NEGATIVE, POSITIVE, Signs
from nsfd_core.equilibria.verification import refined
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import Expr, fold
from nsfd_core.expr.precise import evaluate_mp

Box = dict[Expr, Any]  # an interval for each symbol, or for any other part of an expression

_DIGITS = 80
_iv = MPIntervalContext()
_iv.dps = _DIGITS
_RULES: dict[str, Any] = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "abs")} | {
    "div": operator.truediv, "exp": _iv.exp, "log": _iv.log, "sqrt": _iv.sqrt, "sin": _iv.sin, "cos": _iv.cos,
    "expm1": lambda x: _iv.exp(x) - 1, "exprel": lambda x: (_iv.exp(x) - 1) / x, "pi": lambda: +_iv.pi,
}  # fmt: skip


def _bounds(roots: Sequence[Expr], box: Box) -> list[Any] | None:
    """An interval for each root on the box, or None if some root has no finite one or uses an unknown function."""

    def rule(node: Expr, args: list[Any]) -> Any:
        if node.op == "const":
            return _iv.mpf(node.value.numerator) / node.value.denominator
        if node.op in ("exp", "expm1", "exprel", "sin", "cos", "pow") and not abs(args[-1]).b < 1e4:
            raise OverflowError
        value = _RULES[node.op](*args)
        if not (isinstance(value, _iv.mpf) and abs(value).b < _iv.inf):
            raise ValueError
        return value

    try:
        return fold(roots, rule, dict(box))
    except (KeyError, ValueError, ArithmeticError):
        return None


def _middle(interval: Any) -> Fraction:
    return Fraction(*map(int, to_rational(interval.mid._mpi_[0])))


def enclosure(root: Expr, box: Box) -> tuple[Any, Fraction] | None:
    """An interval that holds every value of `root` on the box, and its middle; None if there is no finite one."""
    found = _bounds([root], box)
    return None if found is None else (found[0], _middle(found[0]))


def sign_on(interval: Any) -> Signs:
    return POSITIVE if interval.a > 0 else NEGATIVE if interval.b < 0 else ANY


def unique_root(
    equations: Sequence[Expr], guesses: Mapping[Expr, float], box: Box
) -> dict[Expr, tuple[Any, Fraction]] | None:
    """Prove that the equations have exactly one root near the `guesses`, none of which may be 0.

    Return an interval around each unknown, with its middle, or None if there is no proof. This is Krawczyk's test:
    x - C f(x) must map a small box into itself and contract it. C is a floating-point inverse of the Jacobian, whose
    rounding errors do no harm because the test is valid for any matrix.
    """
    names, start = list(guesses), np.array(list(guesses.values()))
    rows, known = jacobian(equations, names), {name: _middle(interval) for name, interval in box.items()}
    places = [(i, j) for i, row in enumerate(rows) for j in row]
    entries = [entry for row in rows for entry in row.values()]
    if len(equations) != len(names) or not start.all():
        return None
    with mpmath.workdps(_DIGITS):
        matrix = np.zeros((len(names), len(names)))
        for place, value in zip(places, evaluate_mp(entries, known | dict(guesses)), strict=True):
            matrix[place] = float(value)
        sizes = np.abs(matrix) @ np.abs(start)

        def residual(x: list[Any]) -> list[Any]:
            return evaluate_mp(equations, known | dict(zip(names, x, strict=True)))

        root = refined(residual, matrix, start, np.abs(start), 1e-70 * sizes)
    if root is None or not sizes.all():
        return None
    try:
        inverse = np.linalg.inv(matrix * np.abs(start) / sizes[:, None]) / sizes
    except np.linalg.LinAlgError:
        return None
    centre, widths = [_iv.mpf(x) for x in root], np.abs(start).tolist()
    values = _bounds(equations, box | dict(zip(names, centre, strict=True)))
    if values is None or not np.isfinite(inverse).all():
        return None
    C = [[_iv.mpf(x) for x in row] for row in inverse.tolist()]
    shifts = [abs(sum(map(operator.mul, row, values), _iv.zero)).b for row in C]
    radius = (4 * max(shifts) + _iv.mpf(1e-70)).b  # relative to each width, and at least 4 times any shift
    around = [x + _iv.mpf([-1, 1]) * radius * width for x, width in zip(centre, widths, strict=True)]
    ranges = _bounds(entries, box | dict(zip(names, around, strict=True)))
    if ranges is None:
        return None
    for k, row in enumerate(C):
        product = [_iv.mpf(-(j == k)) for j in range(len(names))]
        for (i, j), entry in zip(places, ranges, strict=True):
            product[j] += row[i] * entry * widths[j]
        if not sum(map(abs, product), _iv.zero).b < 0.5:
            return None
    return {name: (interval, _middle(interval)) for name, interval in zip(names, around, strict=True)}
