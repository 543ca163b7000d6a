"""Bounds of an expression over boxes, so that no short pulse in time can be missed."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nsfd_core.expr.graph import Expr, fold
from nsfd_core.expr.numeric import OPERATIONS

Interval = tuple[Any, Any]  # low and high, as numbers or arrays; for a condition, "surely" and "possibly"

_INCREASING = (
    "add",
    "exp",
    "log",
    "log10",
    "sqrt",
    "tanh",
    "min",
    "max",
    "exprel",
    "exprel_slope",
    "and",
    "or",
    "pi",
)


def bounds(roots: Iterable[Expr], boxes: Mapping[Expr, Interval]) -> list[Interval]:
    """Each root's range, to rounding, while each symbol stays within its interval. NaN is an unknown bound."""
    with np.errstate(all="ignore"):
        return fold(roots, _rule, dict(boxes))


def _rule(node: Expr, inner: list[Interval]) -> Interval:
    if node.op == "const":
        return float(node.value), float(node.value)
    operation = OPERATIONS[node.op]
    if node.op in _INCREASING:
        return operation(*(low for low, _ in inner)), operation(*(high for _, high in inner))
    (low, high), (other_low, other_high) = inner[0], inner[-1]
    match node.op:
        case "neg" | "not":
            return operation(high), operation(low)
        case "sub":
            return low - other_high, high - other_low
        case "lt" | "le":
            return operation(high, other_low), ~np.less(other_high, low) & (node.op == "le" or other_high != low)
        case "eq":
            return np.equal(high, other_low) & np.equal(low, other_high), ~np.less(high, other_low) & ~np.less(
                other_high, low
            )
        case "abs":
            return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
        case "where":
            least, most = _hull([*inner[1], *inner[2]])
            return (
                np.where(low, inner[1][0], np.where(high, least, other_low)),
                np.where(low, inner[1][1], np.where(high, most, other_high)),
            )
        case "sin" | "cos":
            least, most = _hull([operation(low), operation(high)])
            top = np.pi / 2 if node.op == "sin" else 0.0
            return np.where(_meets(low, high, top + np.pi), -1.0, least), np.where(_meets(low, high, top), 1.0, most)
    corners = [operation(a, b) for a in inner[0] for b in inner[1]]
    if node.op == "pow":  # a base that passes 0 has its extreme, or a pole, there
        corners += [operation(np.clip(zero, low, high), b) for zero in (0.0, -5e-324) for b in inner[1]]
    least, most = _hull(corners)
    if node.op == "div":
        pole = np.less_equal(other_low, 0) & np.less_equal(0, other_high)
        return np.where(pole, -np.inf, least), np.where(pole, np.inf, most)
    return least, most


def _hull(values: list[Any]) -> Interval:
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)


def _meets(low: Any, high: Any, angle: float) -> Any:
    return np.floor((high - angle) / (2 * np.pi)) >= np.ceil((low - angle) / (2 * np.pi))
