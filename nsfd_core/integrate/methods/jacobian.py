"""A model's Jacobian as a sparse linear system."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, fold, rebuild, symbol, walk

_WIDEST = 16  # a subexpression becomes an unknown if it reads more states than this, or reads several and has more uses


def linearised(rhs: Sequence[Expr], y: Sequence[Expr]) -> list[dict[int, Expr]]:
    """The sparse rows of the Jacobian. The columns are the states, then any auxiliary unknowns, then t.

    A subexpression that depends on many states, such as the total population, would fill every row that uses it. It
    becomes an auxiliary unknown instead, and its row follows the rows of the states.
    """
    uses = Counter(argument for node in walk(rhs) for argument in node.args)
    depends_on = {state: frozenset([state]) for state in y}
    parts: dict[Expr, Expr] = {}
    meanings: dict[Expr, Expr] = {}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in CONDITIONS:
            return node
        built = rebuild(node, args)
        inputs = frozenset[Expr]().union(*(depends_on.get(arg, ()) for arg in args))
        if len(inputs) <= (_WIDEST if uses[node] <= _WIDEST else 1):
            depends_on.setdefault(built, inputs)
            return built
        unknown = symbol(f"part.{len(parts)}")
        parts[unknown], meanings[unknown], depends_on[unknown] = built, node, frozenset([unknown])
        return unknown

    rows = jacobian([*fold(rhs, rule), *parts.values()], [*y, *parts, TIME])
    return [dict(zip(row, fold(row.values(), rebuild, meanings), strict=True)) for row in rows] if parts else rows
