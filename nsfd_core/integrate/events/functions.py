"""Event functions: each comparison becomes a difference, whose sign the run keeps locked during a step."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nsfd_core.expr.graph import (
    COMPARISONS,
    ONE,
    PAST,
    TIME,
    ZERO,
    Expr,
    Signed,
    Tabled,
    call,
    const,
    dependence_on,
    fold,
    is_staircase,
    maximum,
    rebuild,
    substitute,
    symbol,
    total,
    walk,
    where,
)
from nsfd_core.model.system import System

_SWITCHING = {*COMPARISONS, "min", "max", "abs", "floor", "ceil", "mod"}
_PARTIAL = {"pow", "sqrt", "log", "log2", "log10", "log1p", "asin", "acos", "acosh", "atanh"}  # partly undefined
_KEEP_SIGN = {"add", "mul", "div", "pow", "sqrt", "min", "max"}  # for operands >= 0, their signs give the result's
_MOST_FACTORS = 40  # a product or sum with more parts than this gets a single event function


@dataclass(eq=False)
class EventFunction:
    """One event function.

    `value` is its expression, which reads the signs of earlier functions only. `sign` is the symbol for its locked
    sign. `written` is the part of the model that it comes from, for messages.
    """

    number: int
    value: Expr
    sign: Expr
    written: Expr
    states: frozenset[int]  # the states that the function reads, directly or through other functions
    jumps: bool = False  # whether a rate or trigger jumps at a root, and does not only have a corner
    is_factor: bool = False  # whether the function is one factor of a condition, as x - 3 is of (x - 3)^2 > 0


class EventFunctions:
    """A system's event functions.

    There is one for each of the `sources`, which are states that can run empty. These come first, so that an empty
    source leads any sliding mode that it is part of. The triggers' functions follow, and `lock` adds those of the
    rates. The points of a data series get no functions: there are too many, and the schedule already stops at them.
    """

    def __init__(self, system: System, sources: Sequence[int] = ()) -> None:
        self.all: list[EventFunction] = []
        self.nearest: dict[Expr, Expr] = {}  # maps the argument of each floor or ceil to its nearest integer's symbol
        self.locked: dict[Expr, Expr] = {}  # maps each subexpression of the rates to its form with locked signs
        self._by_sides: dict[tuple[Expr, Expr], EventFunction] = {}
        self._by_sign: dict[Expr, EventFunction] = {}
        self._states = {state: frozenset([i]) for i, state in enumerate(system.y)}
        self._reads_state, self._reads_time = dependence_on([PAST, *system.y]), dependence_on([TIME])
        self._reads_settable = dependence_on(system.p[k] for k in system.event_parameters)
        self._amounts = {state for i, state in enumerate(system.y) if i not in system.signed}
        self._emptying = {system.y[i] for i in sources}
        self.sources = {i: self.sign(system.y[i], ZERO, system.y[i] > 0, jumps=True) for i in sources}
        series = {node: held for node, held in system.frozen_switches.items() if type(node.op) is Tabled}
        conditions = substitute([event.when or ZERO < ZERO for event in system.events], series)
        self._in_triggers: dict[Expr, Expr] = {}
        self.triggers = fold(conditions, functools.partial(self._lock, in_trigger=True), self._in_triggers)

    def lock(self, rates: Iterable[Expr]) -> list[Expr]:
        """The rates with each branch chosen by a sign, so that they are smooth while the signs stay as they are."""
        return fold(rates, self._lock, self.locked)

    def any_switching(self, nodes: Iterable[Expr]) -> bool:
        """Whether any of these subexpressions of the rates needs an event function."""
        return any(self.varies(node) for node in nodes if node.op in _SWITCHING or type(node.op) is Tabled)

    def varies(self, node: Expr, in_trigger: bool = False) -> bool:
        """Whether a comparison that contains this node needs an event function.

        A condition in a rate that depends on t alone needs none, since schedule.py plans its changes beforehand.
        """
        return self._reads_state(node) or self._reads_time(node) and (in_trigger or self._reads_settable(node))

    def read_by(self, roots: Iterable[Expr]) -> list[EventFunction]:
        """The event functions whose signs the `roots` read, directly or through other functions."""
        found, seen = list(roots), dict[Expr, Expr]()
        while found:
            known = len(seen)
            fold(found, lambda node, _: node, seen)
            found = [self._by_sign[node].value for node in list(seen)[known:] if node in self._by_sign]
        return [function for function in self.all if function.sign in seen]

    def sign(self, a: Expr, b: Expr, written: Expr, jumps: bool = False) -> Expr:
        """The symbol for the locked sign of a - b, which is -1, 0, 1, or NaN where a - b is undefined.

        The event function is created on first use, and is shared with b - a.
        """
        reverse = (b, a) in self._by_sides
        function = self._by_sides.get((b, a) if reverse else (a, b))
        if function is None:
            sign = symbol(Signed(f"sign.{len(self.all)}"))
            states = self._states[sign] = fold([a - b], lambda _, inner: frozenset().union(*inner), self._states)[0]
            function = EventFunction(len(self.all), a - b, sign, written, states)
            self._by_sides[a, b] = self._by_sign[function.sign] = function
            self.all.append(function)
        function.jumps |= jumps
        return -function.sign if reverse else function.sign

    def _lock(self, node: Expr, args: list[Expr], in_trigger: bool = False) -> Expr:
        """Rewrite one node in terms of locked signs, given its rewritten `args`.

        A step must end just past a root, where a locked expression such as sqrt(max(x, 0)) may be undefined. So
        wherever the locked form is NaN, the original form is used.
        """
        if not (args and self.varies(node, in_trigger)):
            return node
        if node.op in COMPARISONS:
            return call(node.op, self._compare(*node.args, written=node, in_trigger=in_trigger), 0)
        if node.op == "mod":
            return args[0] - args[1] * self._whole("floor", args[0] / args[1], node)
        if node.op in ("floor", "ceil"):
            return self._whole(node.op, args[0], node)
        if is_staircase(node):
            knots: Sequence[float] = node.op.numbers.tolist()  # type: ignore[attr-defined]
            return total(where(self.sign(args[0], const(knot), node.args[0] < knot, True) < 0, 0, 1) for knot in knots)
        if node.op == "abs":
            return where(self.sign(args[0], ZERO, node) < 0, -args[0], args[0])
        if node.op in ("min", "max"):
            lower = self.sign(args[0], args[1], node) < 0
            both = args[0] + args[1]  # the sum is NaN if either argument is, and that NaN must propagate
            return where(call("eq", both, both), where(lower, *(args if node.op == "min" else args[::-1])), both)
        locked = rebuild(node, args)
        if node.op == "where" and self.varies(node.args[0], in_trigger):
            return where(call("eq", locked, locked), locked, where(node.args[0], args[1], args[2]))
        if node.op in _PARTIAL and locked is not node and not (node.op == "pow" and args[1].value in range(2, 9)):
            return where(call("eq", locked, locked), locked, node)
        return locked

    def _compare(self, a: Expr, b: Expr, *, written: Expr, in_trigger: bool) -> Expr:
        """The sign of a - b, built from the simplest event functions that decide it, so that conditions share them."""
        compare = functools.partial(self._compare, written=written, in_trigger=in_trigger)
        if not (self.varies(a, True) or self.varies(b, True)):
            return _sign_of(a - b)
        if a.op in ("min", "max") and self.varies(a, True):
            return call(a.op, *(compare(part, b) for part in a.args))
        if b.op in ("min", "max") and self.varies(b, True) or a is ZERO:
            return -compare(b, a)
        if b is ZERO:
            return self._sign_by_factors(a, written, in_trigger)
        locked = self._in_triggers if in_trigger else self.locked
        return self.sign(locked[a], locked[b], written, jumps=True)

    def _sign_by_factors(self, node: Expr, written: Expr, in_trigger: bool) -> Expr:
        """The sign of a product, as the product of its factors' signs.

        At a repeated root, as in (x - 3)^2, the derivative is 0 and cannot show which way the state passes. The
        factors' derivatives can.
        """
        locked, result, factors = self._in_triggers if in_trigger else self.locked, ONE, [node]
        for factor in factors:  # the list grows as each product is taken apart
            if not self.varies(factor, True):
                result *= _sign_of(factor)
            elif factor.op == "mul" or factor.op == "div" and not self.varies(factor.args[1], True):
                factors += factor.args
            elif factor.op == "pow" and factor.args[1].value in range(2, 9):
                factors += [factor.args[0]] * int(factor.args[1].value)
            else:
                sign = self.sign(locked[factor], ZERO, written, jumps=True)
                result *= self._sign_by_amounts(factor, sign, written)
                self._by_sign[sign if sign.op == "symbol" else -sign].is_factor |= factor is not node
            if len(factors) > _MOST_FACTORS:
                return self.sign(locked[node], ZERO, written, jumps=True)
        return result

    def _sign_by_amounts(self, node: Expr, fallback: Expr, written: Expr) -> Expr:
        """The sign of a sum such as A + k*B, from its states' signs if one can run empty, and otherwise `fallback`.

        When A and B are both empty, the sum must count as positive on the non-empty side of either state's sliding
        mode.
        """
        parts = walk([node])
        amounts = [part for part in parts if part in self._amounts]
        if not 1 < len(amounts) <= _MOST_FACTORS or self._emptying.isdisjoint(amounts):
            return fallback
        varying = [part for part in parts if self.varies(part, True) and part not in self._amounts]
        if any(part.op not in _KEEP_SIGN or part.op == "pow" and self.varies(part.args[1], True) for part in varying):
            return fallback
        signs = {state: maximum(self.sign(state, ZERO, written, jumps=True), 0) for state in amounts}
        sign = where(substitute([node], signs)[0] > 0, 1, 0)
        for constant in (arg for part in varying for arg in part.args if not self.varies(arg, True)):
            sign = where(constant >= 0, sign, fallback)
        return sign

    def _whole(self, op: str, x: Expr, written: Expr) -> Expr:
        """floor(x) or ceil(x), from the sign of x minus its nearest integer.

        A second event function, 1 - |x - nearest|, ends the step when x reaches a neighbouring integer.
        """
        nearest = self.nearest.setdefault(x, symbol(Signed(f"nearest.{len(self.nearest)}")))
        self.sign(const(1), call("abs", x - nearest), written)
        side = self.sign(x, nearest, written, jumps=True)
        return nearest + (where(side < 0, -1, 0) if op == "floor" else where(side > 0, 1, 0))


def _sign_of(constant: Expr) -> Expr:
    return where(constant < 0, -1, where(constant > 0, 1, constant))
