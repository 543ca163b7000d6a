"""Operators that take many numbers and give many, such as a linear solve. A run computes them by loops.

The node of a routine has a vector for its value, and only the nodes of its elements read it. So a routine is
substituted into, evaluated and differentiated like any other part of an expression.
"""

from __future__ import annotations

import functools
import hashlib
import operator
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence

from nsfd_core.expr.graph import CONDITIONS, Expr, SelfDefined, fold, rebuild, substitute, walk
from nsfd_core.expr.operators import ATOM, CHOICE, Operator, Text


class Routine(SelfDefined):
    """An operator whose result is a vector of `size` numbers. Its name must differ from that of any other routine."""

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


class Subroutine(Routine):
    """A routine whose `results` are expressions in its `inputs`. They are compiled once, however often it is called."""

    inputs: tuple[Expr, ...]
    results: tuple[Expr, ...]

    def written_out(self, arguments: Sequence[Expr]) -> list[Expr]:
        plain = written_out([*self.inputs, *self.results])
        return substitute(plain[len(arguments) :], dict(zip(plain, arguments, strict=False)))


def as_subroutine(roots: Sequence[Expr], variables: Sequence[Expr]) -> Callable[[Sequence[Expr]], list[Expr]]:
    """A function that gives `roots` at other values of the `variables`, as `substitute` does, without copying them.

    The parts that hold no variable are passed as arguments, so that the caller's graph still shows every symbol.
    """
    steady = dict.fromkeys(part for part in steady_parts(roots, variables) if part.op != "const")
    numbers = list(roots)
    for node in numbers:  # a routine returns only floats, so for a condition it returns the two sides
        numbers += node.args if node.op in CONDITIONS else ()
    same = {node: node for node in numbers if node in steady or node.op == "const"}
    routine = Subroutine(f"subroutine_{uuid.uuid4().hex}")
    routine.results = tuple(dict.fromkeys(n for n in numbers if n.op not in CONDITIONS and n not in same))
    routine.inputs, routine.size = (*variables, *steady), len(routine.results)
    return lambda values: substitute(roots, same | dict(zip(routine.results, routine([*values, *steady]), strict=True)))


def steady_parts(
    roots: Sequence[Expr], varying: Iterable[Expr], done: Mapping[Expr, object] | None = None
) -> list[Expr]:
    """The largest subexpressions of `roots` that do not depend on the `varying` symbols and are not conditions.

    The search does not enter the nodes in `done`.
    """
    moving, reading = set(varying), list(roots)
    for node in walk(roots, done):
        if not moving.isdisjoint(node.args) or isinstance(node.op, Routine):
            moving.add(node)
            reading += node.args
    reading = [node for node in reading if node not in moving]
    for node in reading:
        if node.op in CONDITIONS and node not in moving:
            moving.add(node)
            reading += node.args
    return [node for node in dict.fromkeys(reading) if node not in moving]


class Element(SelfDefined):
    """The operator that picks the element at index `place` from the result of a routine."""

    place: int

    def record(self) -> Operator:
        k = self.place
        return Operator(
            self, 1, operator.itemgetter(k), f"{{0}}[{k}]", Text(f"{{0}}[{k}]", ATOM, (ATOM,)),
            lambda f, vector, derivatives: Expr(self, (derivatives,)), mpmath=lambda _, vector: vector[k],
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
