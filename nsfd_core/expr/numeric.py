"""Expressions evaluated in floating point, on numbers or arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.graph import Expr, fold

Array = NDArray[np.float64]


# These three are also compiled as they stand, so they use only `math`.
def exprel(x: float) -> float:
    if x > 709.0:
        return math.inf
    return math.expm1(x) / x if x != 0.0 else 1.0


def exprel_slope(x: float) -> float:
    if x > 709.0:
        return math.inf
    if abs(x) >= 0.5:
        return (math.exp(x) - math.expm1(x) / x) / x
    result, term = 0.0, 0.5  # the closed form cancels here, so sum the series
    for k in range(1, 17):
        result += k * term
        term *= x / (k + 2)
    return result


def lambert_log(x: float, s: float) -> float:
    if not (x > -1.0 and s >= 0.0):
        return math.nan
    v = max(s / (1.0 + x), s - x) if x >= 0.0 else s - x  # on the side from which Newton never overshoots
    for _ in range(800):
        change = (s - v + x * math.expm1(-v)) / (1.0 + x * math.exp(-v))
        v += change
        if not (change if x >= 0.0 else -change) > 1e-16 * v:
            break
    return v


def _each(function: Callable[..., float]) -> Callable[..., Any]:
    vectorised = np.vectorize(function, otypes=[float])
    return lambda *args: vectorised(*args)[()]


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "pow": np.power, "exp": np.exp, "log": np.log, "log10": np.log10, "sqrt": np.sqrt, "sin": np.sin,
    "cos": np.cos, "tanh": np.tanh, "abs": np.abs, "min": np.minimum, "max": np.maximum,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "and": np.logical_and, "or": np.logical_or,
    "not": np.logical_not, "where": lambda *args: np.where(*args)[()], "pi": lambda: np.pi,
    "exprel": _each(exprel), "exprel_slope": _each(exprel_slope), "lambert_log": _each(lambert_log),
}  # fmt: skip


def evaluate(roots: Iterable[Expr], values: Mapping[Expr, Any]) -> list[Any]:
    """The value of each root, given floats or arrays for its symbols. What is undefined gives NaN or inf."""

    def rule(node: Expr, args: list[Any]) -> Any:
        if node.op == "symbol":
            raise KeyError(node.value)
        return float(node.value) if node.op == "const" else OPERATIONS[node.op](*args)

    with np.errstate(all="ignore"):
        return fold(roots, rule, dict(values))
