"""Expressions as plain Python functions. The generated source contains no text or name of the user's."""

from __future__ import annotations

import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsfd_core.expr import special
from nsfd_core.expr.graph import Expr, SelfDefined, Tabled, walk
from nsfd_core.expr.operators import OPERATORS

# `math` is fast, but raises an error where compiled code gives inf or NaN. NumPy's functions are then used instead.
_PLAIN = vars(math) | vars(special)
_IEEE = vars(special) | {name: op.value if op.arity else np.float64(op.value()) for name, op in OPERATORS.items()}


def code_of(node: Expr) -> str:
    """The format string that computes `node` from its arguments."""
    if node.op == "pow" and node.args[1].value in (2, 3, 4):
        return " * ".join(["{0}"] * int(node.args[1].value))
    return OPERATORS[node.op].code


def as_function(roots: Sequence[Expr], inputs: Sequence[Expr]) -> Callable[[Sequence[float]], list[Any]]:
    """A plain Python function from the values of `inputs` to those of `roots`; inf or NaN where undefined."""
    names = {node: f"x{k}" for k, node in enumerate(inputs)}
    lines, constants, tables = [], {}, {}
    for node in walk(roots, names):
        if node.op == "symbol":
            raise KeyError(node.value)
        name = f"v{len(names)}"
        if node.op == "const":
            constants[name] = float(node.value)
        else:
            lines.append(f"{name} = {code_of(node).format(*[names[arg] for arg in node.args])}")
        if isinstance(node.op, Tabled | SelfDefined):
            tables[node.op] = OPERATORS[node.op].value
        names[node] = name
    lines.append(f"return [{', '.join(names[root] for root in roots)}]")
    size = len(inputs)
    source = "\n ".join([f"def values({', '.join(f'x{k}' for k in range(size))}):", *lines])

    @functools.cache
    def versions() -> tuple[Callable[..., list[Any]], Callable[..., list[Any]]]:
        scope: dict[str, Any] = _PLAIN | tables | constants
        exec(compile(source, "<nsfd expressions>", "exec"), scope)
        careful = _IEEE | tables | {name: np.float64(value) for name, value in constants.items()}
        return scope["values"], types.FunctionType(scope["values"].__code__, careful)

    def values(x: Sequence[float]) -> list[Any]:
        plain, ieee = versions()
        try:
            return plain(*map(float, x[:size]))
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return ieee(*np.array(x[:size], dtype=float))

    return values
