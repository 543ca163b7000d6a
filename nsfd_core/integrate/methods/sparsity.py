"""A model's Jacobian as a sparse linear system."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, fold, rebuild, symbol, walk

_WIDEST = 16


def linearised(rhs: Sequence[Expr], y: Sequence[Expr]) -> list[dict[int, Expr]]:
    """The derivatives of each rate by position: the states, any further unknowns, then t.

    A part that depends on many states, such as a population's total, would fill every row that uses it. It
    becomes a further unknown instead, with a row of its own after the rates'.
    """
    uses = Counter(argument for node in walk(rhs) for argument in node.args)
    reach = {state: frozenset([state]) for state in y}
    parts: dict[Expr, Expr] = {}
    meanings: dict[Expr, Expr] = {}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in CONDITIONS:
            return node
        built = rebuild(node, args)
        inputs = frozenset[Expr]().union(*(reach.get(arg, ()) for arg in args))
        if len(inputs) <= (_WIDEST if uses[node] <= _WIDEST else 1):
            reach.setdefault(built, inputs)
            return built
        unknown = symbol(f"part.{len(parts)}")
        parts[unknown], meanings[unknown], reach[unknown] = built, node, frozenset([unknown])
        return unknown

    rows = jacobian([*fold(rhs, rule), *parts.values()], [*y, *parts, TIME])
    return [dict(zip(row, fold(row.values(), rebuild, meanings), strict=True)) for row in rows] if parts else rows
