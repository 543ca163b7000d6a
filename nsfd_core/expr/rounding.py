"""How large an expression's rounding error is, and sums that differ from 0 by no more than that."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterable, Mapping

from nsfd_core.expr.graph import ZERO, Expr, call, const, fold, minimum, rebuild, total, where
from nsfd_core.expr.operators import OPERATORS

ROUNDING = const(4 * sys.float_info.epsilon)
_LARGEST = const(sys.float_info.max)
_STEEP = ("sqrt", "tan", "asin", "acos", "acosh", "atanh")  # their derivatives can be infinite, so give no estimate
_SUMS = ("add", "sub", "neg")
_PLUS, _MINUS, _BOTH = frozenset([1]), frozenset([-1]), frozenset([1, -1])


def magnitudes(roots: Iterable[Expr], known: Mapping[Expr, Expr] | None = None) -> list[Expr]:
    """For each root, the size of its terms, to which its rounding error is proportional.

    `known` gives that size for symbols that carry a rounding error of their own.
    """

    given = dict(known or {})

    def rule(node: Expr, inner: list[Expr]) -> Expr:
        if node.op == "mul" and not given.keys().isdisjoint(node.args):
            return _of_product(node, inner)
        size, derivative = _magnitude(node, inner), OPERATORS[node.op].derivative if node.args else None
        powered = node.op == "pow" and node.args[1].op == "const" and node.args[1].value > 1
        if not (derivative and (powered or len(inner) == 1 and node.op not in ("neg", *_STEEP))):
            return size
        return call("max", size, call("abs", derivative(node, *node.args, inner[0], *[ZERO] * powered)))

    return fold(roots, rule, dict(given))


def _magnitude(node: Expr, inner: list[Expr]) -> Expr:
    match node.op:
        case "add" | "sub":
            return call("add", *inner)
        case "mul" if all(arg.args for arg in node.args):
            return _of_product(node, inner)
        case "mul":
            return call("mul", *inner)
        case "div":
            return inner[0] / call("abs", node.args[1])
        case "neg":
            return inner[0]
        case "where":
            return where(node.args[0], inner[1], inner[2])
        case "const":
            return node if node.value >= 0 else -node
    return call("abs", node)


def _of_product(node: Expr, inner: list[Expr]) -> Expr:
    """The error of a product: that of one factor times the value of the other, whichever is larger."""
    a, b = (call("abs", arg) for arg in node.args)
    return call("max", a * inner[1], inner[0] * b)


def exact_zeros(roots: Iterable[Expr], constants: Collection[Expr]) -> list[Expr]:
    """`roots`, with each sum of `constants` and numbers made exactly 0 where it is within its own rounding of 0.

    So 1 - p - q is 0 for 0.8 and 0.2, as it is on paper. Any other value is unchanged to the bit. A sum is left
    alone if its terms have one sign, with the constants taken as positive, or if it is a plain a - b, which is exact.
    """
    signs = dict.fromkeys(constants, _PLUS)  # for each constant subexpression, the signs that its terms have
    inexact: set[Expr] = set()
    sizes: dict[Expr, Expr] = {}

    def zeroed(old: Expr, new: Expr) -> Expr:
        if old not in inexact:
            return new
        size = total(fold(new.args, _uncertain_size, sizes))
        return where(call("abs", new) < ROUNDING * minimum(size, _LARGEST), 0, new)

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "symbol":
            return node
        if all(arg in signs for arg in node.args):
            signs[node] = _signs(node, [signs[arg] for arg in node.args])
            if node.op in _SUMS:
                cancels = node.op != "neg" and signs[node] == _BOTH and not all(map(_is_plain, node.args))
                if cancels or node.args[0] in inexact:
                    inexact.add(node)
                return rebuild(node, args)
        return node if guarded_sum(node) else rebuild(node, list(map(zeroed, node.args, args)))

    wanted = list(roots)
    return list(map(zeroed, wanted, fold(wanted, rule, {node: node for node in signs})))


def _uncertain_size(node: Expr, inner: list[Expr]) -> Expr:
    """Like `_magnitude`, but a difference that is exactly 0 adds no error: a - b + c is exactly c when a equals b."""
    size = _magnitude(node, inner)
    return where(call("eq", node, 0), 0, size) if node.op in ("add", "sub") else size


def _signs(node: Expr, inner: list[frozenset[int]]) -> frozenset[int]:
    match node.op:
        case "const":
            return _PLUS if node.value >= 0 else _MINUS
        case "add":
            return inner[0] | inner[1]
        case "sub":
            return inner[0] | {-sign for sign in inner[1]}
        case "neg":
            return frozenset(-sign for sign in inner[0])
        case "mul" | "div":
            return frozenset(a * b for a in inner[0] for b in inner[1])
        case "pow":
            return _PLUS if inner[0] == _PLUS else _BOTH
    sign = OPERATORS[node.op].sign
    if sign == "branches":
        return inner[1] | inner[-1]
    return _PLUS if sign in ("positive", "nonnegative") else _BOTH if sign == "unknown" else inner[0] | inner[-1]


def _is_plain(node: Expr) -> bool:
    return not (node.args[0] if node.op == "neg" else node).args


def guarded_sum(node: Expr) -> tuple[Expr, Expr] | None:
    """If `exact_zeros` wrote this node, the sum inside it and the size of that sum's terms; else None."""
    if node.op != "where" or node.args[1] is not ZERO or node.args[0].op != "lt":
        return None
    limit = node.args[0].args[1]
    written = limit.op == "mul" and limit.args[0] is ROUNDING and limit.args[1].args[1:] == (_LARGEST,)
    return (node.args[2], limit.args[1].args[0]) if written else None
