"""Expressions evaluated in floating point, on numbers or arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.graph import Expr, fold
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
