"""A program in stages: straight-line programs, with kernels between them that loop over part of "values"."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from nsfd_core.compiler.builder import Array, Module, Value
from nsfd_core.compiler.language import Real, Reals
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import padded
from nsfd_core.compiler.statements import Statements
from nsfd_core.expr.graph import CONDITIONS, ZERO, Expr, walk
from nsfd_core.expr.routines import Element, Routine
from nsfd_core.lazy import lazy


class Loops(NamedTuple):
    """How a routine runs: `kernel(room, *given)`, where `given` holds constants, and lists that become tables.

    The kernel finds its `arguments` at those places in the room, and leaves its result from the place `result` on.
    It does not change the arguments, and the room starts as zeros.
    """

    kernel: Callable[..., None]
    given: tuple[float | tuple[float, ...] | list[int], ...]
    room: int
    arguments: Sequence[int]
    result: int
    operations: int  # in a typical call


class Staged(Program):
    """The `whole` program, cut at its routines. `reserve(count)` gives the first of so many new places in "values"."""

    def __init__(self, whole: Program, loops_of: Callable[[Routine], Loops], reserve: Callable[[int], int]) -> None:
        vars(self).update(vars(whole))
        vectors = [node for node in self.nodes if isinstance(node.op, Routine)]
        elements: dict[Expr, dict[Expr, int]] = {vector: {} for vector in vectors}
        for node in self.nodes:
            if isinstance(node.op, Element):
                elements[node.args[0]][node] = node.op.place

        known, stages = dict(self.inputs), list[tuple[Program, Loops, int]]()
        for vector, shared in zip(vectors, self._shared(vectors, elements), strict=True):
            assert isinstance(vector.op, Routine)
            loops = loops_of(vector.op)
            reserve(padded(end := reserve(0)) - end)
            at, kept = reserve(loops.room), reserve(len(shared))
            fed = {at + k: node for k, node in zip(loops.arguments, vector.args, strict=True) if node is not ZERO}
            stages.append((Program(fed | dict(enumerate(shared, kept)), known), loops, at))
            known = known | {node: ("values", k) for k, node in enumerate(shared, kept)}
            known |= {node: ("values", at + loops.result + k) for node, k in elements[vector].items()}
        self.stages, self.last = stages, Program(self.outputs, known)
        self.operations = len(self.nodes) + sum(loops.operations for _, loops, _ in stages)

    def _shared(self, vectors: Sequence[Expr], elements: Mapping[Expr, Mapping[Expr, int]]) -> list[list[Expr]]:
        """For each routine, the parts of its arguments that a later stage reads too."""
        done: dict[Expr, object] = dict(self.inputs)
        owner: dict[Expr, int] = {}
        shared: list[dict[Expr, None]] = [{} for _ in vectors]
        for k, roots in enumerate([*(vector.args for vector in vectors), self.outputs.values()]):
            nodes = walk(roots, done)
            for node in (*roots, *(argument for user in nodes for argument in user.args)):
                if node in owner:
                    shared[owner[node]][node] = None
            if k < len(vectors):  # a condition is no float, so a later stage works it out again
                owner |= {node: k for node in nodes if node.args and node.op not in CONDITIONS}
                done |= owner | dict(elements[vectors[k]])
        return [list(own) for own in shared]

    @lazy
    def length(self) -> int:
        return self.last.length + sum(program.length + 200 for program, _, _ in self.stages)

    @lazy
    def digest(self) -> str:
        facts = [(program.digest, loops.kernel.__qualname__, loops.given, at) for program, loops, at in self.stages]
        return hashlib.sha256(repr([facts, self.last.digest]).encode()).hexdigest()

    def __call__(self, out: Reals, values: Reals, x: Reals, t: Real, h: Real) -> None:
        for program, loops, at in self.stages:
            program(values, values, x, t, h)
            loops.kernel(values[at:], *loops.given)
        self.last(out, values, x, t, h)

    def compile_into(self, module: Module, export: str = "") -> str:
        if self not in module.functions:
            name = export or f"program.{len(module.functions)}"
            module.functions[self] = f"@{name}"
            body = Statements(module)
            out, values, x = (Array(Value(f"%{own}", "p"), "f", module.lanes) for own in ("out", "values", "x"))
            t, h = (Value(f"%{own}", "f", module.lanes) for own in ("t", "h"))
            for program, loops, at in self.stages:
                body.invoke(program, [values, values, x, t, h])
                body.call(_compiled(module, loops), [body.tail(values, at).start], None)
            body.invoke(self.last, [out, values, x, t, h])
            body.finish(name, [out.start, values.start, x.start, t, h], None, "noinline" + " export" * bool(export))
        return module.functions[self]


def _compiled(module: Module, loops: Loops) -> str:
    """The name of a function of the room alone. Stages that run the same routine share it."""
    key = loops.kernel, id(loops.given)
    if key not in module.functions:
        name = f"routine.{len(module.functions)}"
        module.functions[key] = f"@{name}"
        body, room = Statements(module), Array(Value("%room", "p"), "f", module.lanes)
        given = [module.table(own, "i") if isinstance(own, list) else own for own in loops.given]
        body.invoke(loops.kernel, [room, *given])
        body.finish(name, [room.start], None, "noinline")
    return module.functions[key]
