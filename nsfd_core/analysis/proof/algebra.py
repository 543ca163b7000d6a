"""Expressions as exact quotients of polynomials, and their signs, under some assumptions.

A part that is not arithmetic, or is too large to multiply out, becomes a new variable, and the bounds that it is
known to obey become assumptions. That can lose a proof, but never makes a false one. Every result holds wherever
the expression has a value.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Mapping
from fractions import Fraction

from nsfd_core.analysis.proof import inequalities as signs
from nsfd_core.analysis.proof.inequalities import (
    ANY,
    NEGATIVE,
    NONNEGATIVE,
    NONPOSITIVE,
    NULL,
    POSITIVE,
    UNDEFINED,
    Signs,
)
from nsfd_core.analysis.proof.polynomials import Budget, Quotient, TooLarge, constant
from nsfd_core.expr.graph import COMPARISONS, CONDITIONS, Expr, fold
from nsfd_core.expr.operators import OPERATORS

HOLDS = {"lt": POSITIVE, "le": NONNEGATIVE, "eq": NULL}  # the signs of `gap` that make each comparison true
_ARITHMETIC = ("add", "sub", "mul", "div", "neg", "pow")
_ONE = constant(1)
_UNBOUNDED = (-math.inf, math.inf)


def gap(node: Expr) -> Expr:
    """The quantity whose sign decides a comparison, min or max: the second argument minus the first. For abs(x), x."""
    return node.args[0] if node.op == "abs" else node.args[1] - node.args[0]


class Algebra:
    """Find the signs of expressions, and their forms as quotients of polynomials.

    A symbol has its exact value in `values`, or else its signs in `domains`, or else is positive.
    """

    def __init__(self, values: Mapping[Expr, Fraction], domains: Mapping[Expr, Signs], budget: Budget) -> None:
        self.values, self.domains = values, domains
        self.ring = signs.OrderedRing(budget)
        self.partial: set[Expr] = set()  # the operations met so far that may have no value, such as a division
        self._assumed: dict[Expr, Signs] = {}
        self._signs: dict[Expr, Signs] = {}
        self._quotients: dict[Expr, Quotient | None] = {}
        self._unknowns: dict[object, Quotient] = {}
        self._squares: dict[int, Quotient] = {}

    def assume(self, facts: Iterable[tuple[Expr, Signs]]) -> None:
        """Take each expression to have one of the signs that it is paired with."""
        for node, allowed in facts:
            value = self.quotient(node)
            self._assumed[node] = self._assumed.get(node, ANY) & allowed
            if value is not None:
                with contextlib.suppress(TooLarge):
                    self.ring.assume(value, self._assumed[node])
        self._signs, self._quotients, self.partial = {}, {}, set()

    def sign(self, node: Expr) -> Signs:
        """The signs that `node` can have, read from its form where that settles it. A condition is 0 or 1."""
        known = self._signs.get(node)
        return known if known is not None else fold([node], self._sign, self._signs)[0]

    def exact_sign(self, node: Expr) -> Signs:
        """The signs that `node` can have, once it is multiplied out."""
        value = self.quotient(node)
        if value is None:
            return UNDEFINED
        with contextlib.suppress(TooLarge):
            found = self.ring.sign(value)
            return found & self.ring.sign(self._without_squares(value)) if self._squares else found
        return ANY

    def quotient(self, node: Expr) -> Quotient | None:
        """`node` as a quotient of polynomials, or None if it has no value anywhere."""
        return fold([node], self._quotient, self._quotients)[0]

    def vanish_together(self, a: Expr, b: Expr) -> bool:
        """Whether the numerators of `a` and `b` differ only by factors that are never 0."""
        values = [self.quotient(a), self.quotient(b)]
        tops = [Quotient(v.number, {f: n for f, n in v.factors.items() if n > 0}) for v in values if v is not None]
        if len(tops) < 2 or not (tops[0].number and tops[1].number):
            return [top.number for top in tops] == [0, 0]
        with contextlib.suppress(TooLarge):
            ratio = self.ring.reduced(self.ring.times(tops[0], self.ring.power(tops[1], -1)))
            return all(0 not in self.ring.sign(Quotient(Fraction(1), {f: 1})) for f in ratio.factors)
        return False

    def chosen(self, node: Expr) -> Expr | None:
        """The branch that a where, min, max or abs is known to take, or None if that is not known."""
        if node.op == "where":
            holds = self.sign(node.args[0])
            return node.args[1] if holds == POSITIVE else node.args[2] if holds == NULL else None
        if signs.unsettled(order := self.sign(gap(node))):
            return None
        if node.op == "abs":
            return node.args[0] if order <= NONNEGATIVE else -node.args[0]
        return node.args[(order <= NONNEGATIVE) == (node.op == "max")]

    def has_value(self, root: Expr) -> bool:
        """Whether `root` surely has a value."""

        def rule(node: Expr, inner: list[bool]) -> bool:
            if node.op == "where" and (branch := self.chosen(node)) is not None:
                return inner[0] and inner[1 if branch is node.args[1] else 2]
            return all(inner) and node not in self.partial

        return bool(self.sign(root)) and (not self.partial or fold([root], rule)[0])

    def _sign(self, node: Expr, inner: list[Signs]) -> Signs:
        self.ring.budget.spend(5)
        found = self._by_form(node, inner) & self._assumed.get(node, ANY)
        return found & self.exact_sign(node) if signs.unsettled(found) and node.op in _ARITHMETIC else found

    def _by_form(self, node: Expr, inner: list[Signs]) -> Signs:
        """The signs that `node` can have, from its operator and the signs, `inner`, of its arguments."""
        if not inner:
            number = node.value if node.op == "const" else self.values.get(node)
            return self.domains.get(node, POSITIVE) if number is None else signs.sign_of(number)
        a, b = inner[0], inner[-1]
        if node.op == "where":
            return (inner[1] if 1 in a else UNDEFINED) | (b if 0 in a else UNDEFINED)
        if node.op not in CONDITIONS and not all(inner):
            return UNDEFINED
        match node.op:
            case "add" | "sub":
                return signs.added(a, b if node.op == "add" else signs.product(NEGATIVE, b))
            case "neg":
                return signs.product(NEGATIVE, a)
            case "mul":
                return signs.raised(a, 2) if node.args[0] is node.args[1] else signs.product(a, b)
            case "div":
                self._require(node, 0 not in b)
                return signs.product(a, b - NULL)
            case "pow" if (n := self._integer(self.quotient(node.args[1]))) is not None:
                self._require(node, n >= 0 or 0 not in a)
                return signs.raised(a, n)
            case "pow":
                self._require(node, a == POSITIVE or (a <= NONNEGATIVE and b <= NONNEGATIVE))
                return ANY if -1 in a else a if b == POSITIVE else a | POSITIVE
            case "sqrt":
                self._require(node, -1 not in a)
                return a - NEGATIVE
            case "log" | "log10":
                self._require(node, a == POSITIVE)
                return self.sign(node.args[0] - 1) if 1 in a else UNDEFINED
            case "lambert_log":
                self._require(node, a | b <= NONNEGATIVE)
                return b - NEGATIVE
            case "abs":
                return signs.raised(a, 2)
            case "floor" | "ceil":
                return a | NULL
            case "mod":
                self._require(node, 0 not in b)
                return b | NULL
            case "blend":
                return ANY if signs.unsettled(inner[1] | b) else inner[1] | b
            case "min" | "max":
                return signs.extreme(min if node.op == "min" else max, a, b)
            case "and" | "or":
                return signs.extreme(min if node.op == "and" else max, a or NONNEGATIVE, b or NONNEGATIVE)
            case "not":
                return frozenset(1 - x for x in a)
            case op if op in COMPARISONS:
                return frozenset(int(x in HOLDS[op]) for x in self.sign(gap(node)) or ANY)
        operator = OPERATORS[node.op]
        if operator.start is not None:
            self._require(node, self.sign(node.args[0] - operator.start) == POSITIVE)
        if operator.end is not None:
            self._require(node, self.sign(operator.end - node.args[0]) == POSITIVE)
        return {"positive": POSITIVE, "nonnegative": NONNEGATIVE, "same": a}.get(operator.sign, ANY)

    def _require(self, node: Expr, in_domain: bool) -> None:
        """Record that `node` may have no value, unless its arguments are known to be in its domain."""
        if not in_domain:
            self.partial.add(node)

    def _quotient(self, node: Expr, inner: list[Quotient | None]) -> Quotient | None:
        self.ring.budget.spend(5)
        if node.op in CONDITIONS:
            return _ONE  # A condition is never used as a number, so any value will do.
        if node.op == "const" or node in self.values:
            return constant(node.value if node.op == "const" else self.values[node])
        if node.op == "where":
            branch = self.chosen(node)
            return self._opaque(node) if branch is None else self.quotient(branch)
        args = [value for value in inner if value is not None]
        if len(args) < len(inner):
            return None
        try:
            return self._applied(node, args) if args else self._opaque(node)
        except TooLarge:
            return self._opaque(node)

    def _applied(self, node: Expr, args: list[Quotient]) -> Quotient | None:
        """The operator of `node` applied to quotients. Equal arguments of a function give the same new variable."""
        ring, a, b = self.ring, args[0], args[-1]
        if not b.number and (at_zero := OPERATORS[node.op].at_zero) is not None:
            return constant(at_zero)
        match node.op:
            case "add" | "sub":
                return ring.plus(a, b if node.op == "add" else -b)
            case "neg":
                return -a
            case "mul":
                return ring.times(a, b)
            case "div":
                return ring.times(a, ring.power(b, -1)) if b.number else None
            case "pow" if (n := self._integer(b)) is not None:
                return ring.power(a, n) if a.number or n >= 0 else None
            case "exp" | "exprel":
                return self._exponential(node.op, a)
            case "sqrt" if (root := ring.square_root(a)) is not None and not signs.unsettled(ring.sign(root)):
                return root if ring.sign(root) <= NONNEGATIVE else -root
            case "min" | "max" | "abs" if (branch := self.chosen(node)) is not None:
                return self.quotient(branch)
        possible = self._by_form(node, [self.sign(arg) for arg in node.args])
        if possible <= NULL:
            return constant(0) if possible else None
        key = (node.op, *(value.key for value in args))
        if key not in self._unknowns:
            self._unknowns[key] = self._special(node.op, a, b, possible)
        return self._unknowns[key]

    def _special(self, op: str, a: Quotient, b: Quotient, possible: Signs) -> Quotient:
        """A new variable for a function's value, with the bounds that the function obeys."""
        ring = self.ring
        if op in ("sin", "cos"):
            raised = ring.unknown(NONNEGATIVE)  # This is the value plus 1, so 1 + 0.2*cos has no negative term.
            ring.assume(ring.plus(constant(2), -raised), NONNEGATIVE)
            return ring.plus(raised, -_ONE)
        value = ring.unknown(possible)
        if op in ("sqrt", "abs"):
            self._squares[ring.size - 1] = a if op == "sqrt" else ring.power(a, 2)
        low, high = (  # An asymptote such as pi/2 is rounded outward.
            [constant(Fraction(math.nextafter(x, side) if x % 1 else x))] if math.isfinite(x) else []
            for x, side in zip(OPERATORS[op].asymptotes or _UNBOUNDED, _UNBOUNDED, strict=True)
        )
        below = {"max": [a, b], "abs": [a, -a]}.get(op, low)
        above = [a, b] if op == "min" else high
        for bounds, side in ((below, NONNEGATIVE), (above, NONPOSITIVE)):
            for bound in bounds:
                ring.assume(ring.plus(value, -bound), side)
        return value

    def _exponential(self, op: str, x: Quotient) -> Quotient:
        """Write exp or exprel of x or -x in the one new variable E = exprel(x), which is positive even at x = 0.

        exp(x) = 1 + x E, exp(-x) = 1/(1 + x E), and exprel(-x) = E/(1 + x E).
        """
        ring = self.ring
        possible = ring.sign(x)
        falling = x.number < 0 if signs.unsettled(possible) else possible <= NONPOSITIVE
        x = -x if falling else x
        if (key := ("exprel", x.key)) not in self._unknowns:
            E = self._unknowns[key] = ring.unknown(POSITIVE)
            if not signs.unsettled(possible):
                ring.assume(ring.plus(E, -_ONE), NONNEGATIVE)
        E = self._unknowns[key]
        grown = ring.plus(_ONE, ring.times(x, E))
        if falling:
            return ring.times(_ONE if op == "exp" else E, ring.power(grown, -1))
        return grown if op == "exp" else E

    def _opaque(self, node: Expr) -> Quotient:
        """A new variable for `node`, of which only the possible signs are known."""
        if node not in self._unknowns:
            possible = self._by_form(node, [self.sign(arg) for arg in node.args])
            self._unknowns[node] = self.ring.unknown(possible or ANY)
        return self._unknowns[node]

    def _without_squares(self, value: Quotient) -> Quotient:
        """`value` with sqrt(a)^2 replaced by a, and abs(a)^2 by a^2, in its numerator."""
        for k, square in reversed(self._squares.items()):
            result = constant(value.number)
            for factor, n in value.factors.items():
                plain = self.ring.with_square(factor, k, square) if n > 0 else Quotient(Fraction(1), {factor: 1})
                result = self.ring.times(result, self.ring.power(plain, n))
            value = result
        return value

    @staticmethod
    def _integer(value: Quotient | None) -> int | None:
        return int(value.number) if value is not None and not value.factors and value.number.denominator == 1 else None
