"""The largest, the least or the sum of many terms. Those of a large model are gathered by a loop."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal

from nsfd_core.expr.graph import ZERO, Expr, call, total
from nsfd_core.expr.routines import Routine
from nsfd_core.schemes.pivots import LARGE

Operation = Literal["max", "min", "add"]


class Reduction(Routine):
    operation: Operation
    terms: int

    def written_out(self, arguments: Sequence[Expr]) -> list[Expr]:
        return [_written_out(self.operation, list(arguments))]


def largest(terms: Iterable[Expr]) -> Expr:
    return reduced("max", dict.fromkeys(terms))


def least(terms: Iterable[Expr]) -> Expr:
    return reduced("min", dict.fromkeys(terms))


def reduced(operation: Operation, terms: Iterable[Expr]) -> Expr:
    """0 if there are no terms."""
    every = list(terms) or [ZERO]
    if len(every) <= LARGE:
        return _written_out(operation, every)
    routine = Reduction(f"{operation}_of_{len(every)}")
    routine.size, routine.operation, routine.terms = 1, operation, len(every)
    return routine(every)[0]


def _written_out(operation: Operation, level: list[Expr]) -> Expr:
    """Comparisons go by halves, so that they need not wait for one another."""
    if operation == "add":
        return total(level)
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=False)
        level = [*(call(operation, a, b) for a, b in pairs), *level[len(level) // 2 * 2 :]]
    return level[0]
