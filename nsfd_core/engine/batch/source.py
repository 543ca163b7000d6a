"""Expressions as lines of arithmetic on packs, and the compiling of a kernel made of them."""

from __future__ import annotations

import functools
import hashlib
import types
from collections.abc import Iterable, Sequence
from pathlib import Path

from nsfd_core.engine.codegen import Writer
from nsfd_core.engine.kernel import Kernel
from nsfd_core.expr.graph import Expr, walk

# Where packs differ from plain numbers: lanes cannot branch, and `math` does not know them.
_FORMS = {
    "pi": "pack(math.pi)", "pow": "simd.power({0}, {1})", "where": "where({0}, {1}, {2})",
    "min": "where(({0} < {1}) | ({0} != {0}), {0}, {1})", "max": "where(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "and": "{0} & {1}", "or": "{0} | {1}", "not": "~{0}",
    "tanh": "each_tanh({0}, {0})", "exprel_slope": "each_exprel_slope({0}, {0})",
    "lambert_log": "each_lambert_log({0}, {1})",
} | {
    name: f"{module}.{name}({{0}})"
    for module, names in (("simd", ("log", "log10", "sqrt")), ("functions", ("exp", "exprel", "sin", "cos")))
    for name in names
}  # fmt: skip
_BY_LANE = {"tanh": "math.tanh(a)", "exprel_slope": "exprel_slope(a)", "lambert_log": "lambert_log(a, b)"}
_MOST_INLINED = 1000  # lines in all copies; a longer function repays its call, and each copy costs time to compile

_EACH = """
@jit()
def each_{name}(x, y):
    room = packs(2)
    room[0], room[1] = x, y
    for lane in range(WIDTH):
        a, b = get(room, 0, lane), get(room, 1, lane)
        put(room, 0, lane, {call})
    return room[0]
"""
_IMPORTS = """
from nsfd_core.engine.batch import functions, simd
from nsfd_core.engine.batch.simd import *
"""


class PackWriter(Writer):
    """A Writer for symbols whose values are packs."""

    def write(self, roots: Iterable[Expr]) -> list[str]:
        wanted = list(roots)
        for node in walk(wanted, self.names):
            args = [self.names[arg] for arg in node.args]
            if node.op == "const":
                text = f"pack({float(node.value)!r})"
            elif node.op in _FORMS and not (node.op == "pow" and node.args[1].value in (2, 3, 4)):
                text = _FORMS[node.op].format(*args)
            else:
                super().write([node])
                continue
            self.names[node] = f"{self.prefix}{len(self.lines)}"
            self.lines.append(f"{self.names[node]} = {text}")
        return [self.names[root] for root in wanted]


def indexed(symbols: Sequence[Expr], letter: str) -> dict[Expr, str]:
    """y[0], y[1], ... for the `symbols`."""
    return {symbol: f"{letter}[{k}]" for k, symbol in enumerate(symbols)}


def is_short(lines: Sequence[str], copies: int) -> bool:
    return copies * len(lines) <= _MOST_INLINED


def compile_packs(source: str) -> types.ModuleType:
    """The compiled functions of `source`, which may use every name in `simd`."""
    by_lane = [_EACH.format(name=name, call=call) for name, call in _BY_LANE.items() if f"each_{name}(" in source]
    return Kernel("".join([f"# {_fingerprint()}", _IMPORTS, *by_lane, source])).compiled


@functools.cache
def _fingerprint() -> str:
    """Part of each kernel's source, since the cache cannot see a change in what a kernel imports."""
    texts = [Path(__file__).with_name(name).read_bytes() for name in ("simd.py", "functions.py")]
    return hashlib.sha256(b"".join(texts)).hexdigest()
