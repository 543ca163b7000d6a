"""Operators that take many numbers and give many, such as a linear solve. A run computes them by loops.

The node of a routine has a vector for its value, and only the nodes of its elements read it. So a routine is
substituted into, evaluated and differentiated like any other part of an expression.
"""

from __future__ import annotations

import functools
import hashlib
import operator
from collections.abc import Iterable, Sequence

from nsfd_core.expr.graph import Expr, SelfDefined, fold, rebuild
from nsfd_core.expr.operators import ATOM, CHOICE, Operator, Text


class Routine(SelfDefined):
    """Its name must tell it from every other routine. `size` is the length of its result."""

    size: int

    @staticmethod
    def name_for(kind: str, *facts: object) -> str:
        return f"{kind}_{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}"

    def __call__(self, arguments: Iterable[Expr]) -> list[Expr]:
        vector = Expr(self, tuple(arguments))
        return [Expr(_element(k), (vector,)) for k in range(self.size)]

    def written_out(self, arguments: Sequence[Expr]) -> list[Expr] | None:
        """Its elements in plain arithmetic, if they have such a form. A routine without one needs a `record`."""
        return None

    def text(self, arity: int) -> Text:
        return Text(f"{self}({', '.join(f'{{{k}}}' for k in range(arity))})", ATOM, (CHOICE,) * arity)


class Element(SelfDefined):
    place: int

    def record(self) -> Operator:
        k = self.place
        return Operator(
            self, 1, operator.itemgetter(k), f"{{0}}[{k}]", Text(f"{{0}}[{k}]", ATOM, (ATOM,)),
            lambda f, vector, slopes: Expr(self, (slopes,)), mpmath=lambda _, vector: vector[k],
        )  # fmt: skip


@functools.cache
def _element(place: int) -> Element:
    op = Element(f"element{place}")
    op.place = place
    return op


def written_out(roots: Iterable[Expr]) -> list[Expr]:
    """`roots` with each routine in plain arithmetic, where it has such a form: proofs and printed code need that."""
    opened: dict[Expr, list[Expr]] = {}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if isinstance(node.op, Routine) and (elements := node.op.written_out(args)) is not None:
            opened[node] = elements
            return node
        if isinstance(node.op, Element) and node.args[0] in opened:
            return opened[node.args[0]][node.op.place]
        return rebuild(node, args)

    return fold(roots, rule)
