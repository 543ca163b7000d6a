"""Interval arithmetic on expressions: the bounds of a node, given those of its arguments.

A point is an interval whose two ends are one node. NaN is an unknown bound, and no rule turns it into a known one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable

from nsfd_core.expr.graph import INF, ONE, PI, ZERO, Expr, Operand, call, maximum, minimum, where

Box = tuple[Expr, Expr]  # low and high; for a condition, "surely" and "possibly"
Rule = Callable[..., Box]  # takes the node, then a Box for each argument


def rising(node: Expr, *args: Box) -> Box:
    """The rule for an operator that is non-decreasing in every argument."""
    return call(node.op, *(low for low, _ in args)), call(node.op, *(high for _, high in args))


def falling(node: Expr, x: Box) -> Box:
    return call(node.op, x[1]), call(node.op, x[0])


def difference(_: Expr, a: Box, b: Box) -> Box:
    return a[0] - b[1], a[1] - b[0]


def product(node: Expr, a: Box, b: Box) -> Box:
    if node.args[0] is node.args[1]:
        low, high = absolute(node, a)
        return low * low, high * high
    if sign := _fixed_sign(a) or _fixed_sign(b):
        return _ordered(a[0] * b[0], a[1] * b[1], sign)
    return _hull(_unless_nan(x * y, minimum(call("abs", x), call("abs", y))) for x in a for y in b)


def quotient(_: Expr, a: Box, b: Box) -> Box:
    if sign := _fixed_sign(b):
        return _ordered(a[0] / b[0], a[1] / b[0], sign)
    if b[0] is b[1]:
        return _hull(Expr("div", (x, b[0])) for x in a)
    # A corner 0/0 or inf/inf counts as 0, as 0 times an infinite end does in a product.
    corners = (
        _unless_nan(Expr("div", (x, y)), minimum(minimum(call("abs", x), call("abs", y)), 0))
        for x in a
        for y in _from_inside(b)
    )
    return _with_pole(_hull(corners), b)


def power(node: Expr, base: Box, exponent: Box) -> Box:
    e = exponent[0]
    if e is not exponent[1]:
        low, high = _hull(_raised(x, y) for x in absolute(node, base) for y in exponent)
        return where(base[0] < 0, -high, low), high  # a negative base has a power at each whole exponent
    if e.op != "const":
        defined = _is_number(_raised(base[0], e))
        low, high = _from_inside((where(defined, base[0], from_start(base, 0)[0]), base[1]))
        zero = call("abs", from_start(base, 0)[0])
        inside = [where(_holds_zero(base), side, high) for side in (zero, -zero)]
        return _hull(_raised(x, e) for x in (low, high, *inside))
    if e.value % 2 == 1 and e.value < 0:
        low, high = _from_inside(base)
        return _with_pole((_raised(high, e), _raised(low, e)), base)
    low, high = base if e.value % 2 == 1 else absolute(node, base) if e.value % 2 == 0 else from_start(base, 0)
    return _ordered(_raised(low, e), _raised(high, e), 1 if e.value > 0 else -1)


def absolute(_: Expr, x: Box) -> Box:
    if x[0] is x[1]:
        return call("abs", x[0]), call("abs", x[0])
    return maximum(maximum(x[0], -x[1]), 0), maximum(-x[0], x[1])


def wave(derivative: Callable[[Expr], Expr]) -> Rule:
    """The rule for a sine or a cosine, given its derivative.

    An interval shorter than a period contains one extremum if the derivative's signs at its ends differ, else none or
    two.
    """

    def rule(node: Expr, x: Box) -> Box:
        least, most = _hull(call(node.op, end) for end in x)
        first, last, width = derivative(x[0]), derivative(x[1]), x[1] - x[0]
        top, bottom = call("and", first > 0, last < 0), call("and", first < 0, last > 0)

        def reaches(turn: Expr, other: Expr) -> Expr:
            return call("or", call("or", turn, width >= 2 * PI), call("and", width >= PI, call("not", other)))

        return where(reaches(bottom, top), -1, least), where(reaches(top, bottom), 1, most)

    return rule


def even(node: Expr, x: Box) -> Box:
    """The rule for an even function that increases with the absolute value of its argument, such as cosh."""
    return rising(node, absolute(node, x))


def tangent(node: Expr, x: Box) -> Box:
    low, high = rising(node, x)
    pole = call("or", x[1] - x[0] >= PI, call("cos", x[0]) * call("cos", x[1]) < 0)
    return where(pole, -INF, low), where(pole, INF, high)


def modulo(node: Expr, a: Box, b: Box) -> Box:
    first, last = (call("floor", end) for end in quotient(node, a, b))
    taken, smooth = _hull(end * first for end in b), call("eq", first, last)
    low, high = minimum(b[0], 0), maximum(b[1], 0)
    inner = [minimum(maximum(end, low), high) for end in difference(node, a, taken)]
    return where(smooth, inner[0], low), where(smooth, inner[1], high)


def blend(_: Expr, s: Box, a: Box, b: Box) -> Box:
    low, high = (_hull(call("blend", share, a[k], b[k]) for share in s)[k] for k in (0, 1))
    return low, high


def entry(node: Expr, k: Box) -> Box:
    numbers, one, value = node.op.numbers, call("eq", *k), call(node.op, k[0])  # type: ignore[attr-defined]
    return where(one, value, float(numbers.min())), where(one, value, float(numbers.max()))


def lambert_log(node: Expr, x: Box, s: Box) -> Box:
    x, s = from_start(x, math.nextafter(-1, 0)), from_start(s, 0)
    return call(node.op, x[1], s[0]), call(node.op, x[0], s[1])


def less(node: Expr, a: Box, b: Box) -> Box:
    opposite = "le" if node.op == "lt" else "lt"
    return call(node.op, a[1], b[0]), call("not", call(opposite, b[1], a[0]))


def equal(node: Expr, a: Box, b: Box) -> Box:
    if node.args[0] is node.args[1]:
        return a[0] <= a[1], ZERO < ONE
    apart = call("or", a[1] < b[0], b[1] < a[0])
    return call("and", call("eq", a[1], b[0]), call("eq", a[0], b[1])), call("not", apart)


def choice(_: Expr, condition: Box, then: Box, otherwise: Box) -> Box:
    surely, possibly = condition
    low, high = otherwise
    if surely is not possibly:
        low, high = where(possibly, minimum(then[0], low), low), where(possibly, maximum(then[1], high), high)
    return where(surely, then[0], low), where(surely, then[1], high)


def from_start(x: Box, start: Operand) -> Box:
    """The part of the interval at or above `start`. If there is none, it stays below, where the function gives NaN."""
    return x if x[0] is x[1] else (minimum(maximum(x[0], start), x[1]), x[1])


def up_to_end(x: Box, end: Operand) -> Box:
    return x if x[0] is x[1] else (x[0], maximum(minimum(x[1], end), x[0]))


def _fixed_sign(x: Box) -> int:
    """The sign of a point that is a number such as -3 or 2*pi; 0 for anything else."""

    def sign(node: Expr) -> int:
        return 1 if node is PI else 0 if node.op != "const" or not float(node.value) else 1 if node.value > 0 else -1

    if x[0] is not x[1]:
        return 0
    return math.prod(map(sign, x[0].args)) if x[0].op in ("mul", "div") else sign(x[0])


def _ordered(first: Expr, last: Expr, sign: int) -> Box:
    return (first, last) if sign > 0 else (last, first)


def _hull(values: Iterable[Expr]) -> Box:
    distinct = list(dict.fromkeys(values))
    return functools.reduce(minimum, distinct), functools.reduce(maximum, distinct)


def _raised(base: Expr, exponent: Expr) -> Expr:
    """A power, built without the check of `graph.power`, since the end of an interval may well be infinite."""
    return Expr("pow", (base, exponent))


def _is_number(x: Expr) -> Expr:
    return call("eq", x, x)


def _unless_nan(x: Expr, otherwise: Expr) -> Expr:
    return where(_is_number(x), x, otherwise)


def _holds_zero(x: Box) -> Expr:
    return call("and", x[0] < 0, x[1] > 0)


def _from_inside(x: Box) -> Box:
    """The interval with an end at 0 given the sign of its interior, so that 1/x at that end has the right sign."""
    low, high = (Expr("abs", (end,)) for end in x)  # not folded, since a constant 0 has no sign
    return where(x[0] < 0, x[0], low), where(x[1] > 0, x[1], -high)


def _with_pole(ends: Box, divisor: Box) -> Box:
    pole = _holds_zero(divisor)
    return where(pole, minimum(ends[0], -INF), ends[0]), where(pole, maximum(ends[1], INF), ends[1])
