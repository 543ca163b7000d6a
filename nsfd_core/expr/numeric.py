"""Expressions evaluated in floating point, on numbers or arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.graph import Expr, fold, walk
from nsfd_core.expr.operators import OPERATORS

Array = NDArray[np.float64]


def evaluate(roots: Iterable[Expr], values: Mapping[Expr, Any]) -> list[Any]:
    """The value of each root, given floats or arrays for its symbols. What is undefined gives NaN or inf."""

    def rule(node: Expr, args: list[Any]) -> Any:
        if node.op == "symbol":
            raise KeyError(node.value)
        return float(node.value) if node.op == "const" else OPERATORS[node.op].value(*args)

    with np.errstate(all="ignore"):
        return fold(roots, rule, dict(values))


def evaluator(roots: Sequence[Expr], inputs: Sequence[Expr]) -> Callable[[Sequence[Any]], list[Any]]:
    """`evaluate` for many calls: from the values of `inputs` to those of `roots`, with the graph walked only once."""
    nodes = walk(roots, dict.fromkeys(inputs))
    constants = [node for node in nodes if node.op == "const"]
    operations = [node for node in nodes if node.op != "const"]
    place = {node: k for k, node in enumerate((*inputs, *constants, *operations))}
    numbers = [float(node.value) for node in constants]
    program = [(OPERATORS[node.op].value, [place[arg] for arg in node.args]) for node in operations]

    def values(given: Sequence[Any]) -> list[Any]:
        known = [*given, *numbers]
        with np.errstate(all="ignore"):
            for operation, args in program:
                known.append(operation(*[known[k] for k in args]))
        return [known[place[root]] for root in roots]

    return values
