"""Expressions as functions on the workspace: straight-line source, or a tape where that would be slow to compile."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

from nsfd_core.engine.adaptive import slots
from nsfd_core.engine.adaptive.loops import part
from nsfd_core.engine.codegen import Writer, block
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, H, symbol, symbols_in, walk

_LONGEST_SOURCE = 1500  # operations; numba takes milliseconds over each, and the tape a nanosecond or two
_HEAD = "def {}(w: Floats, ix: Ints, t: float, h: float, at: int, to: int) -> None:\n"

Program = Mapping[int, Expr]  # what to store at each distance from w[to]


def following(n: int) -> list[Expr]:
    """What a program calls the n numbers after the state that it reads."""
    return [symbol(f"step.following{i}") for i in range(n)]


class Layout:
    """The named constants of a kernel, and the first contents of its arrays `w` and `ix`."""

    def __init__(self, taken: int) -> None:
        self.names: dict[str, float] = {name: value for name, value in vars(slots).items() if name.isupper()}
        self.floats = [0.0] * taken
        self.ints: list[int] = []

    def constants(self) -> str:
        return "".join(f"{name} = {value!r}\n" for name, value in self.names.items())

    def reserve(self, size: int, name: str = "", value: float = 0.0) -> int:
        start = len(self.floats)
        self.floats += [value] * size
        if name:
            self.names[name] = start
        return start

    def floats_from(self, values: Sequence[float]) -> int:
        self.floats += values
        return len(self.floats) - len(values)

    def table(self, values: Iterable[int], name: str = "") -> int:
        start = len(self.ints)
        self.ints += values
        if name:
            self.names[name] = start
        return start


class Programs:
    """Functions that read `moving` from w[at] on, and the `fixed` and `held` symbols from their own places.

    What depends on the `fixed` alone is worked out once, by the program "constants".
    """

    def __init__(
        self,
        layout: Layout,
        programs: Mapping[str, Program],
        moving: Sequence[Expr],
        fixed: Mapping[Expr, int],
        held: Mapping[Expr, int],
    ) -> None:
        self.layout, self.moving, self.fixed = layout, moving, fixed
        roots = [root for name, program in programs.items() if name != "constants" for root in program.values()]
        varying, nodes = {TIME, H, *moving, *held}, walk(roots)
        for node in nodes:
            if node.op in CONDITIONS or not varying.isdisjoint(node.args):
                varying.add(node)
        used = dict.fromkeys([*roots, *(arg for node in nodes if node in varying for arg in node.args)])
        hoisted = {node: layout.reserve(1) for node in used if node.args and node not in varying}
        self.places = {**fixed, **held, **hoisted}
        self.programs = {**programs, "constants": {**programs["constants"], **{k: n for n, k in hoisted.items()}}}
        self.sizes = {name: len(walk(p.values(), self._known(name))) for name, p in self.programs.items()}
        self.long = sum(self.sizes.values()) > _LONGEST_SOURCE

    def _known(self, name: str) -> Mapping[Expr, int]:
        return self.fixed if name == "constants" else self.places

    def source(self) -> str:
        source = "".join(self._function(name, program) for name, program in self.programs.items())
        if "math.sin(" in source or "math.cos(" in source:
            source = re.sub(r"math\.sin\((.*)\)", r"wave(\1, 0.0)", source)
            return part("waves") + re.sub(r"math\.cos\((.*)\)", r"wave(\1, 0.5)", source)
        return source

    def _function(self, name: str, program: Program) -> str:
        inputs = {node: f"w[{k}]" for node, k in self._known(name).items()}
        inputs |= {node: f"w[at + {k}]" for k, node in enumerate(self.moving)}
        needed = [*program.values(), *(arg for node in walk(program.values(), inputs) for arg in node.args)]
        names = {node: f"x{k}" for k, node in enumerate(dict.fromkeys(n for n in needed if n in inputs))}
        writer = Writer(names | {TIME: "t", H: "h"})
        results = writer.write(program.values())
        lines = [f"{variable} = {inputs[node]}" for node, variable in names.items()] + writer.lines
        lines += [f"w[to + {k}] = {value}" for k, value in zip(program, results, strict=True)]
        decorator = "@exact_inlined\n" if len(lines) < 100 else "@exact\n"
        return decorator + _HEAD.format(name) + block(lines or ["pass"], 1) + "\n\n\n"

    def tape(self) -> str:
        """The same functions, as calls of one interpreter on instructions in `ix`."""
        layout = self.layout
        inputs = {node: layout.reserve(1) for node in (TIME, H, *self.moving)}
        operations: dict[tuple[str, int], int] = {}
        functions = []
        for name, program in self.programs.items():
            places = {**self._known(name), **inputs}
            nodes = walk(program.values(), places)
            depth: dict[Expr, int] = {}
            for node in nodes:
                if node.op == "const":
                    places[node] = layout.reserve(1, value=float(node.value))
                else:
                    depth[node] = 1 + max((depth.get(arg, 0) for arg in node.args), default=0)
            first = len(layout.ints)
            # Like operations come in runs, so that the interpreter seldom has to ask what is next.
            in_order = sorted(depth, key=lambda node: (depth[node], node.op))
            for operation, like in itertools.groupby(in_order, lambda node: (node.op, len(node.args))):
                run = list(like)
                start = layout.reserve(len(run))
                places |= {node: start + k for k, node in enumerate(run)}
                layout.table([operations.setdefault(operation, len(operations)), start, len(run)])
                layout.table(places[arg] for node in run for arg in node.args)
            results = layout.table(k for distance, root in program.items() for k in (distance, places[root]))
            read = symbols_in(*program.values())
            count = max((k + 1 for k, node in enumerate(self.moving) if node in read), default=0)
            call = f"play(w, ix, t, h, at, to, {count}, {first}, {results}, {len(layout.ints)})"
            functions.append(f"@inlined\n{_HEAD.format(name)}    {call}\n\n\n")
        return _interpreter(list(operations), inputs[TIME]) + "".join(functions)


def _interpreter(operations: Sequence[tuple[str, int]], inputs: int) -> str:
    cases = []
    for number, (op, count) in enumerate(operations):
        args = {symbol(f"x{j}"): f"x{j}" for j in range(count)}
        writer = Writer(args, prefix=f"v{number}_")
        (value,) = writer.write([Expr(op, tuple(args))])
        value = f"1.0 if {value} else 0.0" if op in CONDITIONS else value
        body = [
            *(f"x{j} = w[ix[k + {count} * i + {j}]]" for j in range(count)),
            *writer.lines,
            f"w[start + i] = {value}",
        ]
        loop = ["for i in range(size):", block(body, 1), f"k += {count} * size"]
        cases += [f"{'elif' if number else 'if'} op == {number}:", block(loop, 1)]
    return f"""@exact
def play(w: Floats, ix: Ints, t: float, h: float, at: int, to: int, n: int, first: int, last: int, end: int) -> None:
    w[{inputs}], w[{inputs + 1}] = t, h
    for i in range(n):
        w[{inputs + 2} + i] = w[at + i]
    k = first
    while k < last:
        op, start, size = ix[k], ix[k + 1], ix[k + 2]
        k += 3
{block(cases, 2)}
    for e in range(last, end, 2):
        w[to + ix[e]] = w[ix[e + 1]]


"""
