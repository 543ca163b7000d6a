"""Laurent series in one small quantity, cut off after so many terms, whose coefficients are expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import COMPARISONS, CONDITIONS, ONE, ZERO, Expr, call, fold, substitute, symbol, total, where
from nsfd_core.expr.printing import to_text

_ARGUMENT = symbol("series.argument")


class NoSeries(Exception):
    """The argument says which part has none."""


class Series(NamedTuple):
    """The sum of terms[k] times the power `first` + k. Nothing is known of the powers from `end` on."""

    first: int
    terms: tuple[Expr, ...]

    @property
    def end(self) -> int:
        return self.first + len(self.terms)

    def at(self, power: int) -> Expr:
        return self.terms[power - self.first] if power >= self.first else ZERO


class Expansion:
    """`is_zero` says whether a coefficient vanishes identically, which its form need not show."""

    def __init__(self, length: int, is_zero: Callable[[Expr], bool]) -> None:
        self.length, self.is_zero = length, is_zero

    def power(self, first: int, coefficient: Expr = ONE) -> Series:
        return Series(first, (coefficient, *[ZERO] * (self.length - 1)))

    def of(self, roots: Iterable[Expr], known: Mapping[Expr, Series]) -> list[Series]:
        """Every symbol that is not `known` is a constant."""
        return fold(roots, self._rule, dict(known))

    def leading(self, a: Series) -> Series:
        """From its first term that is not 0."""
        k = next((k for k, term in enumerate(a.terms) if term is not ZERO and not self.is_zero(term)), len(a.terms))
        return Series(a.first + k, a.terms[k:])

    def _rule(self, node: Expr, args: list[Series]) -> Series:
        if not args:
            return self.power(0, node)
        if all(a.first == 0 and len(a.terms) == self.length and set(a.terms[1:]) == {ZERO} for a in args):
            return self.power(0, call(node.op, *(a.terms[0] for a in args)))
        a, b = args[0], args[-1]
        match node.op:
            case "add" | "sub" | "neg":
                return _termwise(lambda *terms: call(node.op, *terms), *args)
            case "mul":
                return _product(a, b)
            case "div":
                return _product(a, self._raised(b, -ONE, node))
            case "pow" if set(b.terms[1:]) == {ZERO} and b.first == 0:
                return self._raised(a, b.terms[0], node)
            case "pow":
                return self._function("exp", _product(b, self._function("log", a, node)), node)
            case "sqrt":
                return self._raised(a, ONE / 2, node)
            case "exprel" if self.leading(a).terms:
                return _product(self._function("expm1", a, node), self._raised(a, -ONE, node))
            case "where":
                return _termwise(lambda x, y: where(a.terms[0], x, y), *args[1:])
            case "abs":
                return _termwise(lambda x: where(self._sign(a) < 0, -x, x), a)
            case "min" | "max":
                smaller = self._sign(_termwise(lambda x, y: x - y, a, b)) < 0
                return _termwise(lambda x, y: where(smaller, x, y), *(args if node.op == "min" else args[::-1]))
        if node.op in COMPARISONS:
            return self.power(0, call(node.op, self._sign(_termwise(lambda x, y: x - y, a, b)), 0))
        if node.op in CONDITIONS or len(args) > 1 and any(set(b.terms[1:]) != {ZERO} for b in args[1:]):
            raise NoSeries(to_text(node))
        return self._function(node.op, a, node, *(other.terms[0] for other in args[1:]))

    def _sign(self, a: Series) -> Expr:
        """What has the sign of the series in the limit."""
        return (*self.leading(a).terms, ZERO)[0]

    def _raised(self, a: Series, exponent: Expr, node: Expr) -> Series:
        if exponent.op == "const" and exponent.value.denominator == 1 and 0 < exponent.value <= 8:
            return a if exponent is ONE else _product(a, self._raised(a, exponent - 1, node))
        a = self.leading(a)
        if not a.terms or a.first and (exponent.op != "const" or (a.first * exponent.value).denominator != 1):
            raise NoSeries(to_text(node))
        terms = [ONE / a.terms[0] if exponent is -ONE else a.terms[0] ** exponent]
        for n in range(1, len(a.terms)):  # J. C. P. Miller's recurrence
            parts = (((exponent + 1) * k - n) * a.terms[k] * terms[n - k] for k in range(1, n + 1))
            terms.append(total(parts) / (n * a.terms[0]))
        return Series(int(a.first * exponent.value) if a.first else 0, tuple(terms))

    def _function(self, op: str, a: Series, node: Expr, *others: Expr) -> Series:
        """By Taylor's formula."""
        a = self.leading(a) if a.first < 0 else a
        if a.first < 0 or a.end < 1:
            raise NoSeries(to_text(node))
        rest = Series(1, tuple(a.at(k) for k in range(1, a.end)))
        slope, power, parts = call(op, _ARGUMENT, *others), Series(0, (ONE, *[ZERO] * (a.end - 1))), []
        for k in range(a.end):
            if set(power.terms[: a.end - power.first]) <= {ZERO}:
                break
            parts.append((substitute([slope], {_ARGUMENT: a.at(0)})[0] / math.factorial(k), power))
            slope, power = derivative(slope, _ARGUMENT), _product(power, rest)
        return Series(0, tuple(total(factor * own.at(k) for factor, own in parts) for k in range(a.end)))


def _termwise(operation: Callable[..., Expr], *args: Series) -> Series:
    first, end = min(a.first for a in args), min(a.end for a in args)
    return Series(min(first, end), tuple(operation(*(a.at(k) for a in args)) for k in range(first, end)))


def _product(a: Series, b: Series) -> Series:
    count = min(len(a.terms), len(b.terms))
    terms: Sequence[Expr] = [total(a.terms[k] * b.terms[n - k] for k in range(n + 1)) for n in range(count)]
    return Series(a.first + b.first, tuple(terms))
