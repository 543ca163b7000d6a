"""One formula applied to each of many states. On a large model it is a routine, which holds the formula only once."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from nsfd_core.expr.graph import Expr, Signed, substitute, symbol
from nsfd_core.expr.routines import Routine, steady_parts
from nsfd_core.schemes.pivots import LARGE


def elementwise(formula: Callable[..., Expr], *columns: Sequence[Expr]) -> list[Expr]:
    """As `map`, over columns of one length."""
    if len(columns[0]) <= LARGE:
        return list(map(formula, *columns))
    variables = [symbol(Signed(f"column.{k}")) for k in range(len(columns))]
    result = formula(*variables)
    shared = [part for part in steady_parts([result], variables) if part.op != "const"]
    names = {part: symbol(Signed(f"shared.{k}")) for k, part in enumerate(shared)}
    (result,) = substitute([result], names)
    routine = Elementwise(Routine.name_for("elementwise", result, len(columns), len(columns[0])))
    routine.size, routine.result = len(columns[0]), result
    routine.variables, routine.shared = variables, list(names.values())
    return routine([*(entry for column in columns for entry in column), *shared])


class Elementwise(Routine):
    """Its arguments are a column for each of the `variables` in its `result`, and then each `shared` value."""

    result: Expr
    variables: list[Expr]
    shared: list[Expr]

    def written_out(self, arguments: Sequence[Expr]) -> list[Expr]:
        n, end = self.size, self.size * len(self.variables)
        rows = ((*arguments[i:end:n], *arguments[end:]) for i in range(n))
        names = *self.variables, *self.shared
        return [substitute([self.result], dict(zip(names, row, strict=True)))[0] for row in rows]
