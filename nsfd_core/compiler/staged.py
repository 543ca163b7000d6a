"""A program in stages: straight-line programs, with kernels between them that loop over part of "values"."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from nsfd_core.compiler.builder import Array, Module, Value
from nsfd_core.compiler.language import Real, Reals, apart
from nsfd_core.compiler.programs import Input, Program
from nsfd_core.compiler.records import padded
from nsfd_core.compiler.statements import Statements
from nsfd_core.expr.graph import CONDITIONS, ZERO, Expr, walk
from nsfd_core.expr.routines import Element, Routine
from nsfd_core.lazy import lazy

_SHORTEST_RUN = 32  # of numbers that are copied as a block


class Loops(NamedTuple):
    """How a routine runs: each of its `calls` in turn, as `kernel(room, *given)`.

    A call is a kernel and what it is given: constants, programs, and lists that become tables. The kernels find the
    `arguments` at those places in the room, and leave the result from the place `result` on. They do not change the
    arguments, and the room starts as zeros.
    """

    calls: Sequence[tuple[Any, ...]]
    room: int
    arguments: Sequence[int]
    result: int
    operations: int  # in a typical run of them


class Copy(NamedTuple):
    """`size` numbers, from the place `start` in the `array` "values" or "x", to the place `to` in "values"."""

    array: str
    start: int
    to: int
    size: int


class Stage(NamedTuple):
    """The `program` and the `copies` give the arguments of a routine, whose room begins `at` that place."""

    program: Program
    copies: list[Copy]
    loops: Loops
    at: int


class Staged(Program):
    """The `whole` program, cut at its routines. `reserve(count)` gives the first of so many new places in "values"."""

    def __init__(self, whole: Program, loops_of: Callable[[Routine], Loops], reserve: Callable[[int], int]) -> None:
        vars(self).update(vars(whole))
        vectors = [node for node in self.nodes if isinstance(node.op, Routine)]
        elements: dict[Expr, dict[Expr, int]] = {vector: {} for vector in vectors}
        for node in self.nodes:
            if isinstance(node.op, Element):
                elements[node.args[0]][node] = node.op.place

        known, stages = dict(self.inputs), list[Stage]()
        for vector, shared in zip(vectors, self._shared(vectors, elements), strict=True):
            assert isinstance(vector.op, Routine)
            loops = loops_of(vector.op)
            reserve(padded(end := reserve(0)) - end)
            at = reserve(loops.room)
            fed = {at + k: node for k, node in zip(loops.arguments, vector.args, strict=True) if node is not ZERO}
            passed = {node: k for k, node in fed.items()}  # these are read again from the room
            others = [node for node in shared if node not in passed]
            kept = dict(enumerate(others, reserve(len(others))))
            copies = _take_copies(fed, known)
            stages.append(Stage(Program(fed | kept, known), copies, loops, at))
            passed |= {node: k for k, node in kept.items()}
            known = known | {node: ("values", passed[node]) for node in shared}
            known |= {node: ("values", at + loops.result + k) for node, k in elements[vector].items()}
        self.stages, self.last = stages, Program(self.outputs, known)
        self.operations = len(self.nodes) + sum(stage.loops.operations for stage in stages)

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
        given = (own for stage in self.stages for call in stage.loops.calls for own in call)
        programs = {self.last, *(stage.program for stage in self.stages), *(x for x in given if isinstance(x, Program))}
        return sum(program.length for program in programs) + 200 * len(self.stages)

    @lazy
    def digest(self) -> str:
        routines = {id(stage.loops): stage.loops for stage in self.stages}
        facts: list[Any] = [[list(map(_fact, call)) for call in loops.calls] for loops in routines.values()]
        facts += [(own.digest, copies, [*routines].index(id(loops)), at) for own, copies, loops, at in self.stages]
        return hashlib.sha256(repr([facts, self.last.digest]).encode()).hexdigest()

    def __call__(self, out: Reals, values: Reals, x: Reals, t: Real, h: Real) -> None:
        for program, copies, loops, at in self.stages:
            program(values, values, x, t, h)
            for array, start, to, size in copies:
                _copy(values[to:], (x if array == "x" else values)[start:], size)
            for kernel, *given in loops.calls:
                kernel(values[at:], *given)
        self.last(out, values, x, t, h)

    def compile_into(self, module: Module, export: str = "") -> str:
        if self not in module.functions:
            name = export or f"program.{len(module.functions)}"
            module.functions[self] = f"@{name}"
            body = Statements(module)
            out, values, x = (Array(Value(f"%{own}", "p"), "f", module.lanes) for own in ("out", "values", "x"))
            t, h = (Value(f"%{own}", "f", module.lanes) for own in ("t", "h"))
            for program, copies, loops, at in self.stages:
                body.invoke(program, [values, values, x, t, h])
                for array, start, to, size in copies:
                    body.invoke(_copy, [body.tail(values, to), body.tail(x if array == "x" else values, start), size])
                body.call(_compiled(module, loops), [body.tail(values, at).start], None)
            body.invoke(self.last, [out, values, x, t, h])
            body.finish(name, [out.start, values.start, x.start, t, h], None, "noinline" + " export" * bool(export))
        return module.functions[self]


def _take_copies(outputs: dict[int, Expr], inputs: Mapping[Expr, Input]) -> list[Copy]:
    """Take from `outputs` each long run of them that is also a run of `inputs`."""
    runs: list[list[Any]] = []
    following = None
    for to, node in outputs.items():
        if source := inputs.get(node):
            if (source, to) == following:
                runs[-1][-1] += 1
            else:
                runs.append([*source, to, 1])
            following = (source[0], source[1] + 1), to + 1
    copies = [Copy(*run) for run in runs if run[-1] >= _SHORTEST_RUN]
    for copy in copies:
        for to in range(copy.to, copy.to + copy.size):
            del outputs[to]
    return copies


@apart
def _copy(to: Reals, source: Reals, size: int) -> None:
    for i in range(size):
        to[i] = source[i]


def _fact(item: Any) -> Any:
    """What the code of a call depends on, of its kernel or of something given."""
    return item.digest if isinstance(item, Program) else getattr(item, "__qualname__", item)


def _compiled(module: Module, loops: Loops) -> str:
    """The name of a function of the room alone. Stages that run the same routine share it."""
    key = Loops, id(loops)
    if key not in module.functions:
        name = f"routine.{len(module.functions)}"
        module.functions[key] = f"@{name}"
        body, room = Statements(module), Array(Value("%room", "p"), "f", module.lanes)
        for kernel, *given in loops.calls:
            body.invoke(kernel, [room, *(module.table(own, "i") if isinstance(own, list) else own for own in given)])
        body.finish(name, [room.start], None, "noinline")
    return module.functions[key]
