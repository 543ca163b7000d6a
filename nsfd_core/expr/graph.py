"""Expressions as one shared graph, so that solving a model never has to import a computer algebra system.

Equal expressions are the same object (hash-consing), and constants are exact fractions. Operators build an expression
as it is written, dropping only zeros and ones, because its form decides how it rounds. Throughout the package, `roots`
are the expressions that a function works on: the top nodes of their graphs.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import gc
import hashlib
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Any, TypeAlias, TypeVar

from nsfd_core.errors import InputError

T = TypeVar("T")
Operand: TypeAlias = "Expr | int | float | Fraction"

COMPARISONS = ("lt", "le", "eq")
CONDITIONS = (*COMPARISONS, "and", "or", "not")
LONG = 32  # a sum of more terms counts as long: it is analysed once, and not again wherever it is used
_EXACT_BITS = 4096


class _Entry(weakref.ref["Expr"]):
    """A weak entry in the table of all nodes. A WeakValueDictionary would double the time to make a node."""

    __slots__ = ("key",)
    key: tuple[Any, ...]


def _forget(entry: _Entry) -> None:
    with _lock:
        if _known.get(entry.key) is entry:
            del _known[entry.key]


_known: dict[tuple[Any, ...], _Entry] = {}
atexit.register(_known.clear)  # faster than removing the nodes one by one as Python shuts down
_lock = threading.RLock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_lock=threading.RLock()))


class Signed(str):
    """The name of something that may be negative. Every other symbol is taken to be 0 or more."""


class Tabled(str):
    """The name of an operator that looks its argument up in a table of `numbers`.

    The kind "rank" counts the numbers that are at most the argument, and "entry" gives the number at that index.
    """

    kind: str
    numbers: Any

    @staticmethod
    def of(kind: str, numbers: Any) -> Tabled:
        op = Tabled(f"{kind}_{hashlib.sha256(numbers.tobytes()).hexdigest()[:24]}")
        op.kind, op.numbers = kind, numbers
        return op


class SelfDefined(str):
    """The name of an operator that supplies its own `Operator`, such as a linear solve. See `routines.py`."""

    def record(self) -> Any:
        raise KeyError(self)


def is_staircase(node: Expr) -> bool:
    """Whether the node is a staircase function: floor, ceil, or the position of a value in a table."""
    return node.op in ("floor", "ceil") or type(node.op) is Tabled and node.op.kind == "rank"


class Expr:
    """A node: `op` applied to `args`. A "const" holds a Fraction in `value`, a "symbol" its name.

    Every other op has its record in `operators.OPERATORS`.
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
        key = (op, *map(id, args)) if value is None else (op, value, type(value), *args)
        with _lock:
            entry = _known.get(key)
            if entry is None or (node := entry()) is None:
                node = object.__new__(cls)
                node.op, node.args, node.value = op, args, value
                entry = _known[key] = _Entry(node, _forget)
                entry.key = key
        return node

    def __reduce__(self) -> tuple[Any, ...]:
        nodes = walk([self])  # flat, since a long sum is too deep for pickle's recursion
        place = {node: k for k, node in enumerate(nodes)}
        return _unflatten, ([(n.op, [place[a] for a in n.args], n.value) for n in nodes],)

    def __repr__(self) -> str:
        from nsfd_core.expr.printing import to_text

        return to_text(self)

    def __add__(self, other: Operand) -> Expr:
        return add(self, wrap(other))

    def __radd__(self, other: Operand) -> Expr:
        return add(wrap(other), self)

    def __sub__(self, other: Operand) -> Expr:
        return sub(self, wrap(other))

    def __rsub__(self, other: Operand) -> Expr:
        return sub(wrap(other), self)

    def __mul__(self, other: Operand) -> Expr:
        return mul(self, wrap(other))

    def __rmul__(self, other: Operand) -> Expr:
        return mul(wrap(other), self)

    def __truediv__(self, other: Operand) -> Expr:
        return div(self, wrap(other))

    def __rtruediv__(self, other: Operand) -> Expr:
        return div(wrap(other), self)

    def __pow__(self, other: Operand) -> Expr:
        return power(self, wrap(other))

    def __rpow__(self, other: Operand) -> Expr:
        return power(wrap(other), self)

    def __neg__(self) -> Expr:
        return neg(self)

    def __lt__(self, other: Operand) -> Expr:
        return call("lt", self, other)

    def __le__(self, other: Operand) -> Expr:
        return call("le", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return call("lt", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return call("le", other, self)


def _unflatten(rows: list[tuple[str, list[int], Any]]) -> Expr:
    nodes: list[Expr] = []
    for op, args, value in rows:
        nodes.append(Expr(op, tuple(nodes[k] for k in args), value))
    return nodes[-1]


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """Pause the garbage collector while a large graph is built.

    A graph has no reference cycles to collect, and looking for them would make building it take a third longer.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def symbol(name: str) -> Expr:
    return Expr("symbol", value=name)


@functools.lru_cache(maxsize=1024, typed=True)
def const(number: int | float | Fraction) -> Expr:
    """A float counts as the decimal it prints as, so that 0.3 + 0.7 is exactly 1."""
    try:
        value = Fraction(repr(float(number))) if isinstance(number, float) else Fraction(number)
        rounded = float(value)
    except (OverflowError, ValueError):
        raise InputError("a constant is not a finite number. Keep constants within ±1.8e308.") from None
    if max(value.numerator.bit_length(), value.denominator.bit_length()) > _EXACT_BITS:
        value = Fraction(rounded)
    return Expr("const", value=value)


def wrap(operand: Operand) -> Expr:
    return operand if isinstance(operand, Expr) else const(operand)


ZERO, ONE, PI, INF = const(0), const(1), Expr("pi"), Expr("inf")
_MINUS_ONE = const(-1)
TIME, H, PHI = symbol("t"), symbol("step.h"), symbol("step.phi")
PAST = symbol("run.past")  # the address at which a run with delays keeps its past
START = symbol(Signed("run.start"))  # the time at which the run starts


def add(a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "const":
        return const(a.value + b.value)
    if a is ZERO or b is ZERO:
        return b if a is ZERO else a
    return sub(a, b.args[0]) if b.op == "neg" else Expr("add", (a, b))


def sub(a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "const":
        return const(a.value - b.value)
    if a is ZERO or b is ZERO:
        return neg(b) if a is ZERO else a
    if a is b:
        return ZERO
    return add(a, b.args[0]) if b.op == "neg" else Expr("sub", (a, b))


def neg(a: Expr) -> Expr:
    if a.op == "const":
        return const(-a.value)
    return a.args[0] if a.op == "neg" else Expr("neg", (a,))


def mul(a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "const":
        return const(a.value * b.value)
    factor, other = (a, b) if a.op == "const" else (b, a)
    if factor is ZERO or factor is ONE or factor is _MINUS_ONE:
        return ZERO if factor is ZERO else other if factor is ONE else neg(other)
    return Expr("mul", (a, b))


def div(a: Expr, b: Expr) -> Expr:
    if b is ZERO:
        raise InputError("division by zero. Change the divisor.")
    if a.op == b.op == "const":
        return const(a.value / b.value)
    return a if b is ONE or a is ZERO else Expr("div", (a, b))


def power(a: Expr, b: Expr) -> Expr:
    if b is ZERO or b is ONE or a is ONE:
        return ONE if b is ZERO else a
    if a.op == b.op == "const":
        if b.value.denominator == 1 and abs(b.value) <= 400 and a is not ZERO:
            return const(a.value**b.value.numerator)
        try:
            math.pow(a.value, b.value)
        except (OverflowError, ValueError):
            raise InputError(
                f"{float(a.value):g} to the power {float(b.value):g} is not a finite real number. "
                "Keep constants within ±1.8e308."
            ) from None
    return Expr("pow", (a, b))


_ARITHMETIC: dict[str, Callable[..., Expr]] = {
    "add": add, "sub": sub, "mul": mul, "div": div, "neg": neg, "pow": power,
}  # fmt: skip


def call(op: str, *operands: Operand) -> Expr:
    """Any operation by name."""
    if op in _ARITHMETIC:
        return _ARITHMETIC[op](*map(wrap, operands))
    args = tuple(map(wrap, operands))
    if args == (ZERO,):
        from nsfd_core.expr.operators import OPERATORS  # imported late, since that module imports this one

        if (value := OPERATORS[op].at_zero) is not None:
            return const(value)
    if op == "lag" and args[1] is ZERO:
        return args[0]
    if op in ("where", "blend", "min", "max") and args[-1] is args[-2]:
        return args[-1]
    if op in ("min", "max") and args[0].op == args[1].op == "const":
        return (min if op == "min" else max)(args, key=lambda node: node.value)
    return Expr(op, args)


def exp(x: Operand) -> Expr:
    return call("exp", x)


def sqrt(x: Operand) -> Expr:
    return call("sqrt", x)


def exprel(x: Operand) -> Expr:
    """(exp(x) - 1)/x, and 1 at 0."""
    return call("exprel", x)


def lambert_log(x: Operand, s: Operand) -> Expr:
    """The solution v of v + x(1 - exp(-v)) = s, for x, s >= 0.

    It gives Lambert's function in forms that neither overflow nor cancel: W = W(x exp(x - s)) is x exp(-v), and x - W
    is x v exprel(-v).
    """
    return call("lambert_log", x, s)


def minimum(a: Operand, b: Operand) -> Expr:
    return call("min", a, b)


def maximum(a: Operand, b: Operand) -> Expr:
    return call("max", a, b)


def where(condition: Expr, then: Operand, otherwise: Operand) -> Expr:
    return call("where", condition, then, otherwise)


def total(terms: Iterable[Operand]) -> Expr:
    result = ZERO
    for term in terms:
        result = result + term
    return result


def walk(roots: Iterable[Expr], done: Mapping[Expr, Any] | None = None) -> list[Expr]:
    """Every node under `roots` once, arguments first, without entering the nodes in `done`."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    skip = done if done is not None else {}
    path: list[Expr] = []
    stack = [iter(list(roots))]  # the arguments still to visit, of the roots and of each node on the path
    while stack:
        for node in stack[-1]:
            if node not in seen and node not in skip:
                seen.add(node)
                if node.args:
                    path.append(node)
                    stack.append(iter(node.args))
                    break
                order.append(node)
        else:
            stack.pop()
            if path:
                order.append(path.pop())
    return order


def fold(roots: Iterable[Expr], rule: Callable[[Expr, list[T]], T], done: dict[Expr, T] | None = None) -> list[T]:
    """Evaluate `rule(node, results of its arguments)` from the leaves up, and return the result for each root.

    `done` holds results that are known already, and the new ones are added to it.
    """
    wanted = list(roots)
    results = done if done is not None else {}
    for node in walk(wanted, results):
        args = node.args
        inner = [results[args[0]], results[args[1]]] if len(args) == 2 else [results[a] for a in args]  # for speed
        results[node] = rule(node, inner)
    return [results[root] for root in wanted]


def symbols_in(*roots: Expr) -> set[Expr]:
    return {node for node in walk(roots) if node.op == "symbol"}


def dependence_on(variables: Iterable[Expr]) -> Callable[[Expr], bool]:
    """A function that tells whether an expression depends on any of the `variables`. It caches what it has visited."""
    known = dict.fromkeys(variables, True)
    return lambda node: known[node] if node in known else fold([node], lambda _, inner: any(inner), known)[0]


def rebuild(node: Expr, args: list[Expr]) -> Expr:
    return node if tuple(args) == node.args else call(node.op, *args)


def substitute(roots: Iterable[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """Make all the replacements at once. The expressions that are put in are not searched again."""
    return fold(roots, rebuild, dict(replacements)) if replacements else list(roots)
