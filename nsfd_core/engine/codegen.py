"""Expressions as lines of Python that numba can also compile. No name of the user's enters them."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from nsfd_core.expr import numeric
from nsfd_core.expr.graph import Expr, walk

_FORMS = {
    "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}", "neg": "-{0}",
    "pow": "math.pow({0}, {1})", "abs": "abs({0})", "pi": "math.pi",
    # Python's own min and max would drop a NaN.
    "min": "{0} if {0} < {1} or {0} != {0} else {1}", "max": "{0} if {0} > {1} or {0} != {0} else {1}",
    "lt": "{0} < {1}", "le": "{0} <= {1}", "eq": "{0} == {1}",
    "and": "{0} and {1}", "or": "{0} or {1}", "not": "not {0}", "where": "{1} if {0} else {2}",
    "exprel": "exprel({0})", "exprel_slope": "exprel_slope({0})", "lambert_log": "lambert_log({0}, {1})",
} | {name: f"math.{name}({{0}})" for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tanh")}  # fmt: skip
_HELPERS = (numeric.exprel, numeric.exprel_slope, numeric.lambert_log)


class Writer:
    """Writes each shared part once, as an assignment. `names` gives the source text of every symbol.

    A part that holds none of the `varying` symbols goes to `before`, to stand ahead of a loop;
    the rest goes to `lines`. Without `varying`, everything goes to `lines`.
    """

    def __init__(self, names: Mapping[Expr, str], varying: Iterable[Expr] | None = None, prefix: str = "v") -> None:
        self.names, self.prefix = dict(names), prefix
        self.varying = None if varying is None else set(varying)
        self.before: list[str] = []
        self.lines: list[str] = []

    def write(self, roots: Iterable[Expr]) -> list[str]:
        """The variable or number that holds each root, once the lines written so far have run."""
        wanted = list(roots)
        for node in walk(wanted, self.names):
            if node.op == "const":
                self.names[node] = f"({float(node.value)!r})" if node.value < 0 else repr(float(node.value))
                continue
            args = [self.names[arg] for arg in node.args]
            form = _FORMS[node.op]
            if node.op == "pow" and node.args[1].value in (2, 3, 4):
                form = " * ".join(["{0}"] * int(node.args[1].value))
            target = self.lines
            if self.varying is not None and self.varying.isdisjoint(node.args):
                target = self.before
            elif self.varying is not None:
                self.varying.add(node)
            self.names[node] = f"{self.prefix}{len(self.before) + len(self.lines)}"
            target.append(f"{self.names[node]} = {form.format(*args)}")
        return [self.names[root] for root in wanted]


def numbered(symbols: Sequence[Expr], letter: str) -> dict[Expr, str]:
    """y0, y1, ... for the `symbols`."""
    return {symbol: f"{letter}{k}" for k, symbol in enumerate(symbols)}


def unpack(letter: str, size: int) -> list[str]:
    """The lines that read the array of that name into the variables of `numbered`."""
    return [f"{letter}{k} = {letter}[{k}]" for k in range(size)]


def block(lines: Iterable[str], depth: int) -> str:
    return textwrap.indent("\n".join(lines), "    " * depth)


def helpers_for(source: str, decorator: str = "") -> str:
    """The source of each special function that `source` calls."""
    needed = [helper for helper in _HELPERS if re.search(rf"\b{helper.__name__}\(", source)]
    return "".join(f"{decorator}{inspect.getsource(helper)}\n\n" for helper in needed)
