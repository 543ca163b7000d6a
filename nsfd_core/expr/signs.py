"""What the form of an expression shows about it, given that only `Signed` names can be negative."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from nsfd_core.expr.graph import LONG, ONE, ZERO, Expr, Signed, call, fold, rebuild, symbols_in, where
from nsfd_core.expr.operators import OPERATORS


def nonnegative(root: Expr) -> bool:
    """True if `root` cannot be negative. False only means that its form does not show it."""
    return fold([root], _nonnegative, {node: _long_nonnegative(node) for node in _long_sums(root)})[0]


def all_nonnegative(roots: Iterable[Expr]) -> list[bool]:
    """`nonnegative` for each of many expressions, in one pass over their graph."""
    return fold(roots, _nonnegative)


@functools.lru_cache(maxsize=256)
def _long_nonnegative(root: Expr) -> bool:
    return fold([root], _nonnegative)[0]


def _nonnegative(node: Expr, inner: list[bool]) -> bool:
    match node.op:
        case "add" | "mul" | "div":
            return inner[0] and inner[1]
        case "const":
            return bool(node.value.numerator >= 0)
        case "symbol":
            return type(node.value) is not Signed
        case "lag":
            return inner[0]
        case "past":
            return inner[2]
        case "pow":
            return inner[0] or (node.args[1].op == "const" and node.args[1].value % 2 == 0)
    sign = OPERATORS[node.op].sign
    if sign in ("positive", "nonnegative"):
        return True
    return sign != "unknown" and (any(inner) if sign == "any" else all(inner[sign == "branches" :]))


def by_sign(root: Expr) -> tuple[Expr, Expr] | None:
    """Non-negative expressions a and b with `root` = a - b, or None if its form shows no such pair."""

    def rule(node: Expr, inner: list[tuple[Expr, Expr] | None]) -> tuple[Expr, Expr] | None:
        if signs[node] or node.op == "const":
            return (node, ZERO) if signs[node] else (ZERO, -node)
        if not (inner and (a := inner[0]) and (b := inner[-1])):
            return None
        match node.op:
            case "add":
                return a[0] + b[0], a[1] + b[1]
            case "sub":
                return a[0] + b[1], a[1] + b[0]
            case "neg":
                return a[1], a[0]
            case "mul":
                return a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[0]
            case "div" if b[1] is ZERO:
                return a[0] / b[0], a[1] / b[0]
        return None

    signs: dict[Expr, bool] = {}
    fold([root], _nonnegative, signs)
    return fold([root], rule)[0]


def _long_sums(root: Expr) -> list[Expr]:
    """The outermost long sums in `root`. They are analysed once, since a population's total may be in every rate."""
    found, seen, stack = [], {root}, [root]
    while stack:
        node = first = stack.pop()
        terms = 1
        while first.op == "add" and terms <= LONG:
            first, terms = first.args[0], terms + 1
        if terms > LONG:
            found.append(node)
        else:
            stack += [arg for arg in node.args if arg.args and arg not in seen]
            seen.update(node.args)
    return found


def _nonvanishing_sums(root: Expr, variable: Expr) -> list[Expr]:
    """The long sums in `root` that do not vanish with `variable`, judged quickly by their last two terms."""
    sums = _long_sums(root)
    return [s for s in sums if any(variable not in symbols_in(part.args[1]) for part in (s, s.args[0]))]


def _is_factor(variable: Expr, root: Expr) -> bool:
    """A quick test, enough for most rates, that `variable` is a factor of `root` and of none of its divisors."""
    while root.op in ("mul", "div"):
        if root.op == "mul" and root.args[1] is variable:
            return True
        if root.op == "div" and root.args[1].op != "const" and vanishes(root.args[1], variable):
            return False
        root = root.args[0]
    return root is variable


def vanishes(root: Expr, variable: Expr) -> bool:
    """Whether `root` is zero wherever `variable` is."""
    if _is_factor(variable, root):
        return True

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("div", "pow") and args[node.op == "div"] is ZERO:
            finite = node.op == "pow" and nonnegative(args[1])
            return ZERO if finite else node
        if node.op == "min" and any(arg is ZERO for arg in args) and all(map(nonnegative, args)):
            return ZERO
        if node.op == "max" and any(arg is ZERO for arg in args):
            other = args[args[0] is ZERO]
            return ZERO if nonnegative(-other) else rebuild(node, args)
        if node.op in ("log", "log2", "log10") and args[0] is ONE:
            return ZERO
        return rebuild(node, args)

    return fold([root], rule, {s: s for s in _nonvanishing_sums(root, variable)} | {variable: ZERO})[0] is ZERO


def per_capita(rate: Expr, source: Expr) -> Expr | None:
    """The per-capita rate `rate`/`source`, in a form that is defined at source = 0; None unless the rate is 0 there."""

    def rule(node: Expr, inner: list[Expr | None]) -> Expr | None:
        if node is ZERO:
            return ZERO
        if not inner:
            return None
        first, last = inner[0], inner[-1]
        match node.op:
            case "mul" | "div" if first is not None:
                return call(node.op, first, node.args[1])
            case "mul" if last is not None:
                return node.args[0] * last
            case "pow" if first is not None and node.args[1].op == "const" and node.args[1].value >= 1:
                return first * node.args[0] ** (node.args[1] - 1)
            case "add" | "sub" | "min" | "max" if first is not None and last is not None:
                return call(node.op, first, last)
            case "neg" | "abs" if first is not None:
                return call(node.op, first)
            case "where" if inner[1] is not None and last is not None:
                return where(node.args[0], inner[1], last)
        return None

    known: dict[Expr, Expr | None] = {**dict.fromkeys(_nonvanishing_sums(rate, source)), source: ONE}
    cancelled = fold([rate], rule, known)[0]
    if cancelled is None and vanishes(rate, source):
        return where(source > 0, rate / source, 0)
    return cancelled
