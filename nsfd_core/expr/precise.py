"""Expressions evaluated in mpmath, to any number of digits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import mpmath

from nsfd_core.expr.graph import Expr, fold
from nsfd_core.expr.operators import OPERATORS, in_library


def _exprel(x: Any) -> Any:
    return mpmath.expm1(x) / x if x else mpmath.mpf(1)


def _exprel_slope(x: Any) -> Any:
    return mpmath.hyp1f1(2, 3, x) / 2


def _lambert_log(x: Any, s: Any) -> Any:
    if not (x > -1 and s >= 0):
        return mpmath.nan
    # The two terms cancel to about s/(1 + x), so the precision is first raised by the bits that will be lost.
    with mpmath.extraprec(30 + 2 * max(0, mpmath.mag(1 + abs(x))) + (max(0, -mpmath.mag(s)) if s else 0)):
        v = s - x + mpmath.lambertw(x * mpmath.exp(x - s)).real if s else mpmath.mpf(0)
    return +v


OPERATIONS: dict[str, Any] = {name: in_library(mpmath, op.mpmath) for name, op in OPERATORS.items() if op.mpmath} | {
    "exprel": _exprel, "exprel_slope": _exprel_slope, "lambert_log": _lambert_log,
}  # fmt: skip

# mpmath's time for these operators grows with the size of the argument, so a huge one gets the limit instead.
_NO_LIMIT = ("sin", "cos", "tan", "sinh", "cosh", "lambert_log", "pow")
_GROWING = {"exprel", "exprel_slope", *_NO_LIMIT} | {name for name, op in OPERATORS.items() if op.asymptotes}
_HUGE = mpmath.mpf(2) ** 2000


def _operation(op: str) -> Any:
    """The mpmath function for an operator. That of a table or a routine is made when it is needed."""
    return OPERATIONS.get(op) or in_library(mpmath, OPERATORS[op].mpmath or op)


def _beyond(op: str, args: list[Any]) -> Any:
    """The limit of a `_GROWING` operator for a huge argument, or NaN if it has none."""
    x = args[-1]
    if op == "pow" and args[0] >= 0:
        op, x = "exp", x * mpmath.log(args[0])
    if mpmath.isnan(x) or op in _NO_LIMIT:
        return mpmath.nan
    if not x:
        return mpmath.mpf(1)
    if asymptotes := OPERATORS[op].asymptotes:
        return mpmath.mpf(asymptotes[x > 0])
    return mpmath.inf if x > 0 else -1 / x if op == "exprel" else 1 / x**2


def evaluate_mp(roots: Iterable[Expr], values: Mapping[Expr, Any]) -> list[Any]:
    """The value of each root at mpmath's working precision; NaN where it is undefined or not real.

    A float among the `values` counts as the decimal that it prints as.
    """

    def exactly(value: Any) -> Any:
        if isinstance(value, Fraction):
            return mpmath.mpf(value.numerator) / value.denominator
        return mpmath.mpf(repr(float(value))) if isinstance(value, float) else mpmath.mpmathify(value)

    def rule(node: Expr, args: list[Any]) -> Any:
        if node.op == "symbol":
            raise KeyError(node.value)
        if node.op in _GROWING and not all(abs(arg) < _HUGE for arg in args[node.op == "pow" :]):
            return _beyond(node.op, args)
        try:
            value = exactly(node.value) if node.op == "const" else _operation(node.op)(*args)
        except (ArithmeticError, ValueError):
            return mpmath.nan
        return mpmath.nan if isinstance(value, mpmath.mpc) else value

    return fold(roots, rule, {node: exactly(value) for node, value in values.items()})
