"""Compiles expression graphs, such as a model's right-hand sides, into functions that a kernel can call."""

from __future__ import annotations

import ast
import functools
import hashlib
import itertools
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler import functions
from nsfd_core.compiler.builder import Array, Module, Value
from nsfd_core.compiler.language import Real, Reals
from nsfd_core.compiler.loops import FEWEST, Loop, find_loops
from nsfd_core.compiler.memory import Wide
from nsfd_core.compiler.statements import Statements
from nsfd_core.expr.graph import Expr, Tabled, walk
from nsfd_core.expr.python import code_of
from nsfd_core.lazy import lazy

Input = tuple[str, int]  # an element of "values" or "x"; or "t" or "h", with 0

_OPTIMISED = 20_000  # operations; optimising a longer program takes more time than it saves
_MOST_WRITTEN_OUT = 4000  # operations; a longer program keeps its loops even if they are irregular
_OPERANDS = "abcuvw"
_ON_STACK = 4096  # floats of scratch space; more than that comes from the heap
_BLOCK = 300  # operations. LLVM's time for a block without branches can grow with the square of its length


class Program:
    """`program(out, values, x, t, h)` sets out[k] to `outputs[k]` for each k. It does so in inactive lanes too.

    `inputs` says where to read each symbol, or any subexpression that is already computed. With `repeats`, the program
    runs that many times, the r-th with x[r] for t and out[k + r] for out[k]. A program that is marked as `seldom` run
    is never optimised.
    """

    def __init__(
        self, outputs: Mapping[int, Expr], inputs: Mapping[Expr, Input], repeats: int = 0, seldom: bool = False
    ) -> None:
        self.outputs, self.inputs, self.repeats, self.seldom = outputs, inputs, repeats, seldom
        self.nodes = walk(outputs.values(), inputs)
        self.laid_out: dict[tuple[Expr, ...], int] = {}  # where "values" holds a contiguous copy of a scattered column
        self.common_at = 0  # where those copies begin, if all lanes share one set of them
        self.most_inlined = 64  # the length up to which it is copied into each of its callers
        self.address = 0  # of its code in the quick tier
        self.code: object = None

    @lazy
    def groups(self) -> list[Loop]:
        return [] if self.repeats else find_loops(self.outputs, self.inputs, self.nodes)

    @lazy
    def is_irregular(self) -> bool:
        """Whether its loops would gather so many scattered operands that it runs faster written out.

        That is typical of a reaction network. A very large one keeps its loops, since it would take too long to
        optimise.
        """
        if max(len(self.nodes), 4 * len(self.outputs)) > _MOST_WRITTEN_OUT or self.seldom:
            return False
        order = {part.root: k for k, part in enumerate(part for group in self.groups for part in group.parts)}
        fetched = work = 0
        for group in (group for group in self.groups if len(group.parts) >= FEWEST):
            work += len(group.parts) * len(group.shape)
            gathered = (column for column in group.columns if column[0].op != "const" and column not in self.laid_out)
            for leaves in gathered:
                places = [self.inputs[leaf][1] if leaf in self.inputs else order.get(leaf, 0) for leaf in leaves]
                fetched += len(leaves) * (len(set(leaves)) > 1 and places != [*range(places[0], places[-1] + 1)])
        return fetched > 0.2 * work

    @lazy
    def length(self) -> int:
        """Roughly how many operations its compiled code has."""
        lengths = (len(g.shape) * (len(g.parts) if len(g.parts) < FEWEST else 2) for g in self.groups)
        return sum(lengths) or len(self.nodes) + len(self.outputs)

    @lazy
    def digest(self) -> str:
        number: dict[Expr, object] = {**self.inputs, **dict(zip(self.nodes, itertools.count()))}
        steps = [node.op if node.args else str(node.value) + node.op for node in self.nodes]
        operands = [number[argument] for node in self.nodes for argument in node.args]
        results = [*self.outputs, *map(number.get, self.outputs.values())]
        settings = self.repeats, self.seldom, self.common_at, [*self.laid_out.values()]
        return hashlib.sha256(repr((" ".join(steps), operands, results, *settings)).encode()).hexdigest()

    def scattered(self, among: Container[Expr]) -> list[tuple[Expr, ...]]:
        """The columns of its loops that read only inputs `among` those given, but not consecutive ones.

        A column of a matrix that is stored by rows is an example. The caller can keep a contiguous copy of each.
        """
        found: dict[tuple[Expr, ...], None] = {}
        for group in (group for group in self.groups if len(group.parts) >= FEWEST):
            for leaves in (column for column in group.columns if column[0] in among and column[0] is not column[-1]):
                if all(leaf in among for leaf in leaves):
                    places = [self.inputs[leaf][1] for leaf in leaves]
                    found |= {leaves: None} if places != [*range(places[0], places[0] + len(places))] else {}
        return list(found)

    def __call__(self, out: Reals, values: Reals, x: Reals, t: Real, h: Real) -> None:
        for r in range(self.repeats or 1):
            given: dict[str, Any] = {"values": values, "x": x, "t": [x[r] if self.repeats else t], "h": [h]}
            found = {node: np.float64(given[name][k]) for node, (name, k) in self._read.items()}
            for node in self.nodes:
                operands = [found[argument] for argument in node.args]
                found[node] = np.float64(node.value) if node.op == "const" else _interpreted(node)(*operands)
            for k, node in self.outputs.items():
                out[k + r] = found[node]

    @lazy
    def _read(self) -> dict[Expr, Input]:
        used = [*self.outputs.values(), *(argument for node in self.nodes for argument in node.args)]
        return {node: self.inputs[node] for node in used if node in self.inputs}

    def compile_into(self, module: Module, export: str = "") -> str:
        """Add the program's function to the module, unless it is there already, and return its name."""
        if self not in module.functions:
            name = export or f"program.{len(module.functions)}"
            module.functions[self] = f"@{name}"
            self._write(module, name, " export" * bool(export))
        return module.functions[self]

    def _write(self, module: Module, name: str, linkage: str) -> None:
        plain = not module.optimised or self.seldom or self.length > _OPTIMISED
        traits = "noinline optnone" if plain else "alwaysinline" if self.length <= self.most_inlined else ""
        _Writer(module, self).write_function(name, traits + linkage)


def _interpreted(node: Expr) -> Callable[..., Any]:
    if type(node.op) is Tabled:
        look_up = functools.partial(getattr(functions, node.op.kind), node.op.numbers, len(node.op.numbers))
        return lambda x: np.float64(look_up(x))
    return _operation(code_of(node))[1]


@functools.cache
def _operation(code: str) -> tuple[ast.expr, Callable[..., Any], dict[str, Any]]:
    """An operator's `code` as a syntax tree, as a Python function, and the meanings of the names in it."""
    text = code.format(*_OPERANDS)
    tree = ast.parse(text, mode="eval").body
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    scope = {name: functions.named(name) for name in names - {*_OPERANDS}}
    return tree, eval(f"lambda {'=0, '.join(_OPERANDS)}=0: {text}", dict(scope)), scope


class _Writer(Statements):
    def __init__(self, module: Module, program: Program) -> None:
        super().__init__(module)
        lanes = module.lanes
        self.program = program
        self.arrays = {name: Array(Value(f"%{name}", "p"), "f", lanes) for name in ("out", "values", "x")}
        self.numbers: dict[str, Any] = {name: Value(f"%{name}", "f", lanes) for name in ("t", "h")}
        self.found: dict[Expr, Any] = {}
        self.stored: dict[Expr, int] = {}  # the index of each intermediate result in the scratch array "parts"
        self.span, self.operations = module.vector if lanes == 1 else 1, itertools.count(1)

    def write_function(self, name: str, traits: str) -> None:
        arguments = [*(array.start for array in self.arrays.values()), *self.numbers.values()]
        if self.program.repeats:
            with self.counting(0, self.program.repeats, self.span) as (r, _, _):
                self.numbers["t"] = self.load(self._run(self.arrays["x"], r))
                self._in_line(lambda k: self._run(self.arrays["out"], self.binary("add", r, k)))
        elif self.program.groups and not (self.module.optimised and self.program.is_irregular):
            self._in_groups(self.program.groups)
        else:
            self._in_line(functools.partial(self.element, self.arrays["out"]))
        self.finish(name, arguments, None, traits)

    def _run(self, array: Array, first: Any) -> Any:
        """The consecutive elements, from `first` on, that one iteration of a vectorised loop handles."""
        return self.element(array, Wide(first, self.span) if self.span > 1 else first)

    def _operate(self, node: Expr, operands: Sequence[Any]) -> Any:
        if next(self.operations) % _BLOCK == 0:
            self.jump(label := self.fresh(), label)
        if type(node.op) is Tabled:
            table = [self.module.table(node.op.numbers.tolist(), "f"), len(node.op.numbers)]
            look_up = getattr(functions, node.op.kind)
            return self.by_lane(lambda x: self.inline(look_up, [*table, x]), operands)
        tree, _, self.scope = _operation(code_of(node))
        # Constants become LLVM values here, since folding 1/0 in Python would raise an error.
        values = (self.cast(x, "f", 1) if type(x) is float else x for x in operands)
        self.names = dict(zip(_OPERANDS, values, strict=False))
        return self.value(tree)

    def _leaf(self, node: Expr) -> Any:
        if node in self.found:
            return self.found[node]
        if node in self.program.inputs:
            name, index = self.program.inputs[node]
            return self.numbers.get(name) or self.load(self.element(self.arrays[name], index))
        if node in self.stored:
            return self.load(self.element(self.arrays["parts"], self.stored[node]))
        return float(node.value) if node.op == "const" else self._operate(node, ())

    def _in_line(self, place: Callable[[int], Any]) -> None:
        unstored: dict[Expr, list[int]] = {}
        for k, node in self.program.outputs.items():
            unstored.setdefault(node, []).append(k)
        for node in self.program.nodes:
            operands = [self._leaf(argument) for argument in node.args]
            self.found[node] = self._operate(node, operands) if operands else self._leaf(node)
            for k in unstored.pop(node, ()):
                self.store(place(k), self.found[node])
        for node, indices in unstored.items():
            for k in indices:
                self.store(place(k), self._leaf(node))

    def _tree(self, shape: Sequence[Expr | None], leaf: Callable[[int], Any]) -> Any:
        stack, leaves = [], 0
        for node in shape:
            if node is None:
                stack.append(leaf(leaves))
                leaves += 1
            else:
                stack[-len(node.args) :] = [self._operate(node, stack[-len(node.args) :])]
        return stack[0]

    def _in_groups(self, groups: Sequence[Loop]) -> None:
        looped = [part for group in groups if len(group.parts) >= FEWEST for part in group.parts]
        needed = {part.root for part in looped if part.output is None}
        needed |= {leaf for part in looped for leaf in part.leaves}
        stored = [part.root for group in groups for part in group.parts if part.output is None and part.root in needed]
        self.stored = {node: k for k, node in enumerate(stored)}
        size = max(1, len(stored) * self.module.lanes)
        on_heap = size > _ON_STACK
        memory = self.external("malloc", [self.cast(8 * size, "i", 1)], "p") if on_heap else self.variable("f", 1, size)
        self.arrays["parts"] = Array(memory, "f", self.module.lanes)
        for group in groups:
            if len(group.parts) >= FEWEST:
                self._loop(group)
                continue
            for root, leaves, index in group.parts:
                value = self._tree(group.shape, lambda k, leaves=leaves: self._leaf(leaves[k]))  # type: ignore[misc]
                if index is not None:
                    self.store(self.element(self.arrays["out"], index), value)
                    continue
                self.found[root] = value
                if root in self.stored:
                    self.store(self.element(self.arrays["parts"], self.stored[root]), value)
        if on_heap:
            self.external("free", [memory], None)

    def _loop(self, group: Loop) -> None:
        parts, columns, inputs = group.parts, group.columns, self.program.inputs
        with self.counting(0, len(parts), self.span) as (iteration, _, _):
            # The last iteration repeats some parts, so that its vector does not run past the end.
            first = self.apply(min, [iteration, len(parts) - self.span]) if len(parts) % self.span else iteration

            @functools.cache
            def column(leaves: tuple[Expr, ...]) -> Any:
                if len(set(leaves)) == 1:
                    return self._leaf(leaves[0])
                if leaves[0].op == "const":
                    return self.load(self._run(self.module.table([float(n.value) for n in leaves], "f"), first))
                if leaves in self.program.laid_out:
                    values, start = self.arrays["values"], self.program.laid_out[leaves]
                    if self.program.common_at:
                        values = Array(self.tail(values, self.program.common_at).start, "f")
                        start -= self.program.common_at
                    return self.load(self._run(values, self.binary("add", first, start)))
                spots = [inputs.get(leaf) or ("parts", self.stored[leaf]) for leaf in leaves]
                places = self._places(self.arrays[spots[0][0]], [index for _, index in spots], first)
                return self.pack([self.load(place) for place in places])

            value = self._tree(group.shape, lambda k: column(columns[k]))
            indices = [self.stored[part.root] if part.output is None else part.output for part in parts]
            places = self._places(self.arrays["parts" if parts[0].output is None else "out"], indices, first)
            for k, place in enumerate(places):
                self.store(place, value if len(places) == 1 else self.lane(value, k))

    def _places(self, array: Array, indices: Sequence[int], first: Value) -> list[Any]:
        """The places in the array for this iteration's parts: one vector if they are consecutive, else one for each."""
        strides = {b - a for a, b in zip(indices, indices[1:], strict=False)}
        if strides == {1}:
            return [self._run(array, self.binary("add", first, indices[0]))]
        if len(strides) == 1:
            rest = self.tail(array, self.binary("add", self.binary("mul", first, min(strides)), indices[0]))
            return [self.element(rest, k * min(strides)) for k in range(self.span)]
        table = self.tail(self.module.table(indices, "i"), first)
        return [self.element(array, self.load(self.element(table, k))) for k in range(self.span)]
