"""Constant folding: expressions with numbers put in for some of their symbols."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import CONDITIONS, ZERO, Expr, const, fold, rebuild
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.rounding import exact_zeros

INFINITY = Expr("pow", (ZERO, const(-1)))  # 1/0, in a form that generated code can evaluate


def fold_constants(roots: Iterable[Expr], values: Mapping[Expr, float]) -> list[Expr]:
    """`roots` with the values substituted and every constant part evaluated. An undefined part stays, and gives NaN."""
    known = {node: const(value) for node, value in values.items()}
    constant = set(known.values())

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "where" and args[0] in constant:
            return args[1] if evaluate(args[:1], {})[0] else args[2]
        try:
            result = rebuild(node, args)
        except InputError:
            by_zero = node.op == "div" and args[1] is ZERO
            result = Expr("mul", (args[0], INFINITY)) if by_zero else Expr(node.op, (*args,))
        if result.op != "symbol" and constant.issuperset(result.args):
            if result.op not in ("const", *CONDITIONS) and result is not node:
                value = float(evaluate([result], {})[0])
                result = const(value) if math.isfinite(value) else result
            constant.add(result)
        return result

    return fold(exact_zeros(roots, values), rule, known)
