"""Substitute exact numbers into expressions, without rounding."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from nsfd_core.expr.graph import CONDITIONS, ONE, ZERO, Expr, const, fold, rebuild

_TRUE, _FALSE = ZERO < ONE, ONE < ZERO
_RATIONAL: dict[str, Callable[..., Any]] = {"abs": abs, "floor": math.floor, "ceil": math.ceil}
_COMPARED: dict[str, Callable[..., Any]] = {"lt": operator.lt, "le": operator.le, "eq": operator.eq}
_JOINED: dict[str, Callable[..., Any]] = {"and": operator.and_, "or": operator.or_, "not": operator.not_}


def with_numbers(roots: Iterable[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
    """`roots` with `values` substituted, and each part evaluated that is then rational. exp(1) stays as it is."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        numbers = all(arg.op == "const" for arg in args)
        if node.op == "where" and args[0] in (_TRUE, _FALSE):
            return args[1 if args[0] is _TRUE else 2]
        if node.op in _RATIONAL and numbers:
            return const(_RATIONAL[node.op](args[0].value))
        if node.op in _COMPARED and numbers:
            return _TRUE if _COMPARED[node.op](*(arg.value for arg in args)) else _FALSE
        if node.op in CONDITIONS and all(arg in (_TRUE, _FALSE) for arg in args):
            return _TRUE if _JOINED[node.op](*(arg is _TRUE for arg in args)) else _FALSE
        return rebuild(node, args)

    return fold(roots, rule, dict(values))


def summed(terms: Iterable[Expr]) -> Expr:
    """The sum as a person writes it: b - 1, and not b + -1."""
    result = ZERO
    for term in terms:
        result = result - -term if term.op == "const" and term.value < 0 else result + term
    return result
