"""Conditions that differ for an instant only, such as x % 1 == 0, in terms of equalities whose sides cross there."""

from __future__ import annotations

import collections
from collections.abc import Callable

from nsfd_core.expr.graph import COMPARISONS, ONE, ZERO, Expr, call, substitute, walk


def with_instants(condition: Expr, moves: Callable[[Expr], bool]) -> Expr:
    """The same condition, with a case of its own for each point at which a part that `moves` turns or jumps."""
    spelt = condition
    for point, values in _points(condition, moves).items():
        there = substitute([condition], values)[0]
        spelt = call("or", call("and", point, there), call("and", call("not", point), spelt))
    return spelt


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
