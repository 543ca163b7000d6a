"""Operations over many states: a formula for each, or their maximum, minimum or sum.

For a small model they are unrolled. For a large model they become routines, which the compiler turns into loops.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Literal

from nsfd_core.expr.graph import ZERO, Expr, Signed, call, substitute, symbol, total
from nsfd_core.expr.routines import Routine, steady_parts
from nsfd_core.schemes.pivots import LARGE

Operation = Literal["max", "min", "add"]


class Reduction(Routine):
    """The routine that applies `operation` to its arguments, of which there are `terms`."""

    operation: Operation
    terms: int

    def written_out(self, arguments: Sequence[Expr]) -> list[Expr]:
        return [_written_out(self.operation, list(arguments))]


def largest(terms: Iterable[Expr]) -> Expr:
    return reduced("max", dict.fromkeys(terms))


def least(terms: Iterable[Expr]) -> Expr:
    return reduced("min", dict.fromkeys(terms))


def reduced(operation: Operation, terms: Iterable[Expr]) -> Expr:
    """Combine the terms by `operation`. The result is 0 if there are none."""
    every = list(terms) or [ZERO]
    if len(every) <= LARGE:
        return _written_out(operation, every)
    routine = Reduction(f"{operation}_of_{len(every)}")
    routine.size, routine.operation, routine.terms = 1, operation, len(every)
    return routine(every)[0]


def _written_out(operation: Operation, terms: list[Expr]) -> Expr:
    """The unrolled form. Comparisons are arranged as a balanced tree, so that the processor can overlap them."""
    if operation == "add":
        return total(terms)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [*(call(operation, a, b) for a, b in pairs), *terms[len(terms) // 2 * 2 :]]
    return terms[0]


def elementwise(formula: Callable[..., Expr], *columns: Sequence[Expr]) -> list[Expr]:
    """Like `map(formula, *columns)`, for columns of equal length."""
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
    """The routine that evaluates the formula `result` for each row.

    Its arguments are a column of values for each symbol in `variables`, followed by one value for each symbol in
    `shared`.
    """

    result: Expr
    variables: list[Expr]
    shared: list[Expr]

    def written_out(self, arguments: Sequence[Expr]) -> list[Expr]:
        n, end = self.size, self.size * len(self.variables)
        rows = ((*arguments[i:end:n], *arguments[end:]) for i in range(n))
        names = *self.variables, *self.shared
        return [substitute([self.result], dict(zip(names, row, strict=True)))[0] for row in rows]
