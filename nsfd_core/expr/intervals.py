"""Interval bounds of expressions, by which a run makes sure that it misses no short pulse or brief condition."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any

from nsfd_core.expr.graph import Expr, fold, symbol
from nsfd_core.expr.interval_rules import Box, from_start, up_to_end
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS

Interval = tuple[Any, Any]  # a Box of numbers or arrays


def enclose(roots: Iterable[Expr], boxes: Mapping[Expr, Box]) -> list[Box]:
    """Expressions for a lower and an upper bound of each root, while each key of `boxes` stays within its interval.

    The bounds hold up to rounding. Other symbols have single values. For a condition the two bounds say whether it
    surely holds, and whether it possibly holds. A function is bounded over the part of its interval where it is
    defined. NaN is an unknown bound.
    """

    def rule(node: Expr, inner: list[Box]) -> Box:
        if all(low is high for low, high in inner):
            point = Expr(node.op, tuple(low for low, _ in inner), node.value)
            return point, point
        operator = OPERATORS[node.op]
        if operator.start is not None:
            inner = [from_start(inner[0], operator.start)]
        if operator.end is not None:
            inner = [up_to_end(inner[0], operator.end)]
        return operator.bounds(node, *inner)

    return fold(roots, rule, dict(boxes))


def bounds(roots: Iterable[Expr], boxes: Mapping[Expr, Interval]) -> list[Interval]:
    """The values of `enclose`, given numbers or arrays for the ends of every symbol."""
    wide = tuple(key for key, (low, high) in boxes.items() if low is not high)
    ends, formulas = _formulas(tuple(roots), wide)
    values = {key: low for key, (low, _) in boxes.items()}
    for key, box in zip(wide, ends, strict=True):
        values.update(zip(box, boxes[key], strict=True))
    found = evaluate(formulas, values)
    return list(zip(found[::2], found[1::2], strict=True))


@functools.lru_cache(maxsize=64)  # a bisection asks for the same bounds many times
def _formulas(roots: tuple[Expr, ...], wide: tuple[Expr, ...]) -> tuple[list[Box], list[Expr]]:
    ends = [(symbol(f"box.low{k}"), symbol(f"box.high{k}")) for k in range(len(wide))]
    return ends, [end for box in enclose(roots, dict(zip(wide, ends, strict=True))) for end in box]
