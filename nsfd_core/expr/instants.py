"""Triggers where their sides are equal: for an instant, as in x % 1 == 0, or because the state rests there."""

from __future__ import annotations

import collections
from collections.abc import Callable, Container

from nsfd_core.expr.graph import COMPARISONS, ONE, ZERO, Expr, call, fold, rebuild, substitute, walk
from nsfd_core.expr.rounding import magnitude


def with_instants(condition: Expr, moves: Callable[[Expr], bool]) -> Expr:
    """The same condition, with a case of its own for each point at which a part that `moves` turns or jumps."""
    spelt = condition
    for point, values in _points(condition, moves).items():
        there = substitute([condition], values)[0]
        spelt = call("or", call("and", point, there), call("and", call("not", point), spelt))
    return spelt


def past_thresholds(condition: Expr, thresholds: Container[frozenset[Expr]]) -> Expr:
    """With a < b false within rounding of a = b, for those pairs. A state that stops at one is left a hair past it."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "lt" and frozenset(node.args) in thresholds:
            return args[0] + 1e-13 * magnitude(args[0] - args[1]) < args[1]
        return rebuild(node, args)

    return fold([condition], rule)[0]


def _points(condition: Expr, moves: Callable[[Expr], bool]) -> dict[Expr, dict[Expr, Expr]]:
    """For each, as an equality, the values that parts of the condition have there."""
    points: dict[Expr, dict[Expr, Expr]] = collections.defaultdict(dict)
    compared: dict[frozenset[Expr], list[Expr]] = collections.defaultdict(list)
    for node in filter(moves, walk([condition])):
        if node.op in ("mod", "floor", "ceil"):
            x = node.args[0] / node.args[1] if node.op == "mod" else node.args[0]
            whole = call("floor", x + 0.5)
            points[call("eq", x, whole)] |= {x: whole, node: ZERO if node.op == "mod" else whole}
        if node.op in COMPARISONS and ZERO in node.args:
            side = node.args[node.args[0] is ZERO]
            if side.op == "abs" or side.op == "pow" and side.args[1].value == 2:
                points[call("eq", side.args[0], 0)][side] = ZERO
        if node.op in ("lt", "le"):
            compared[frozenset(node.args)].append(node)
    for alike in compared.values():
        if len(alike) > 1:
            points[call("eq", *alike[0].args)] |= {node: call(node.op, ONE, ONE) for node in alike}
    return points
