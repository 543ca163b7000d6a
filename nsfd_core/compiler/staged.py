"""Compiles a program that contains routines, such as a large linear solve.

The program is cut into stages. Each computes the arguments of one routine, and then calls the routine's kernels.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from nsfd_core.compiler.builder import Array, Module, Value
from nsfd_core.compiler.language import Real, Reals, noinline
from nsfd_core.compiler.programs import Input, Program
from nsfd_core.compiler.records import padded
from nsfd_core.compiler.statements import Statements
from nsfd_core.expr.graph import CONDITIONS, ZERO, Expr, walk
from nsfd_core.expr.routines import Element, Routine
from nsfd_core.lazy import lazy

_SHORTEST_RUN = 32  # the fewest consecutive numbers that are copied as a block


class Loops(NamedTuple):
    """How a routine is computed: by each of its `calls` in turn, as `kernel(scratch, *given)`.

    A call is a kernel followed by what it is given: constants, programs, and lists that become tables. The kernels read
    the routine's arguments at the indices `arguments` of a scratch array, and write its result from the index `result`
    on. The scratch array starts as zeros, and the kernels do not change the arguments.
    """

    calls: Sequence[tuple[Any, ...]]
    scratch: int  # the length of the scratch array
    arguments: Sequence[int]
    result: int
    operations: int  # roughly how many the calls take


class Copy(NamedTuple):
    """A copy of `size` numbers, from index `start` of the `array` "values" or "x" to index `to` of "values"."""

    array: str
    start: int
    to: int
    size: int


class _Stage(NamedTuple):
    """The `program` and the `copies` write the arguments of a routine, whose scratch array begins `at` that index."""

    program: Program
    copies: list[Copy]
    loops: Loops
    at: int


class Staged(Program):
    """The `whole` program, cut at its routines.

    `reserve(count)` allocates that many floats in the array "values", and returns the index of the first.
    """

    def __init__(self, whole: Program, loops_of: Callable[[Routine], Loops], reserve: Callable[[int], int]) -> None:
        vars(self).update(vars(whole))
        vectors = [node for node in self.nodes if isinstance(node.op, Routine)]
        elements: dict[Expr, dict[Expr, int]] = {vector: {} for vector in vectors}
        for node in self.nodes:
            if isinstance(node.op, Element):
                elements[node.args[0]][node] = node.op.place

        known, stages = dict(self.inputs), list[_Stage]()
        for vector, shared in zip(vectors, self._shared(vectors, elements), strict=True):
            assert isinstance(vector.op, Routine)
            loops = loops_of(vector.op)
            reserve(padded(end := reserve(0)) - end)
            at = reserve(loops.scratch)
            fed = {at + k: node for k, node in zip(loops.arguments, vector.args, strict=True) if node is not ZERO}
            passed = {node: k for k, node in fed.items()}  # these are read again from the scratch
            others = [node for node in shared if node not in passed]
            stored = dict(enumerate(others, reserve(len(others))))
            copies = _take_copies(fed, known)
            stages.append(_Stage(Program(fed | stored, known), copies, loops, at))
            passed |= {node: k for k, node in stored.items()}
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
            if k < len(vectors):  # only floats are stored, so a later stage computes a condition again
                owner |= {node: k for node in nodes if node.args and node.op not in CONDITIONS}
                done |= owner | dict(elements[vectors[k]])
        return list(map(list, shared))

    @lazy
    def length(self) -> int:
        given = (item for stage in self.stages for call in stage.loops.calls for item in call)
        programs = {self.last, *(stage.program for stage in self.stages), *(x for x in given if isinstance(x, Program))}
        return sum(program.length for program in programs) + 200 * len(self.stages)

    @lazy
    def digest(self) -> str:
        routines = {id(stage.loops): stage.loops for stage in self.stages}
        contents: list[Any] = [[list(map(_identity, call)) for call in loops.calls] for loops in routines.values()]
        contents += [(code.digest, copies, [*routines].index(id(loops)), at) for code, copies, loops, at in self.stages]
        return hashlib.sha256(repr([contents, self.last.digest]).encode()).hexdigest()

    def __call__(self, out: Reals, values: Reals, x: Reals, t: Real, h: Real) -> None:
        for program, copies, loops, at in self.stages:
            program(values, values, x, t, h)
            for array, start, to, size in copies:
                _copy(values[to:], (x if array == "x" else values)[start:], size)
            for kernel, *given in loops.calls:
                kernel(values[at:], *given)
        self.last(out, values, x, t, h)

    def _write(self, module: Module, name: str, linkage: str) -> None:
        body = Statements(module)
        out, values, x = (Array(Value(f"%{key}", "p"), "f", module.lanes) for key in ("out", "values", "x"))
        t, h = (Value(f"%{key}", "f", module.lanes) for key in ("t", "h"))
        for program, copies, loops, at in self.stages:
            body.invoke(program, [values, values, x, t, h])
            for array, start, to, size in copies:
                body.invoke(_copy, [body.tail(values, to), body.tail(x if array == "x" else values, start), size])
            body.call(_compiled(module, loops), [body.tail(values, at).start], None)
        body.invoke(self.last, [out, values, x, t, h])
        body.finish(name, [out.start, values.start, x.start, t, h], None, "noinline" + linkage)


def _take_copies(outputs: dict[int, Expr], inputs: Mapping[Expr, Input]) -> list[Copy]:
    """Remove from `outputs` each long stretch that repeats consecutive inputs, and return it as a block copy."""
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


@noinline
def _copy(to: Reals, source: Reals, size: int) -> None:
    for i in range(size):
        to[i] = source[i]


def _identity(item: Any) -> Any:
    """What stands for a kernel, or for one of its arguments, in the key of the code cache."""
    return item.digest if isinstance(item, Program) else getattr(item, "__qualname__", item)


def _compiled(module: Module, loops: Loops) -> str:
    """The name of the compiled function that runs a routine on a scratch array. Its stages share that function."""
    key = Loops, id(loops)
    if key not in module.functions:
        name = f"routine.{len(module.functions)}"
        module.functions[key] = f"@{name}"
        body, scratch = Statements(module), Array(Value("%scratch", "p"), "f", module.lanes)
        for kernel, *given in loops.calls:
            arguments = [module.table(item, "i") if isinstance(item, list) else item for item in given]
            body.invoke(kernel, [scratch, *arguments])
        body.finish(name, [scratch.start], None, "noinline")
    return module.functions[key]
