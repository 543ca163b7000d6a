"""Truncated Laurent series in one small quantity, with expressions as coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import COMPARISONS, CONDITIONS, ONE, ZERO, Expr, call, fold, substitute, symbol, total, where
from nsfd_core.expr.printing import to_text

_ARGUMENT = symbol("series.argument")


class NoSeries(Exception):
    """An expression has no Laurent series. The exception's argument is the text of the part that has none."""


class LaurentSeries(NamedTuple):
    """The sum of terms[k]*e^(first + k), for a small quantity e. The terms from the power `end` on are unknown."""

    first: int
    terms: tuple[Expr, ...]

    @property
    def end(self) -> int:
        return self.first + len(self.terms)

    def at(self, power: int) -> Expr:
        return self.terms[power - self.first] if power >= self.first else ZERO


class Expansion:
    """Expand expressions into series of `length` terms.

    `is_zero` decides whether a coefficient is identically 0, which its form does not always show.
    """

    def __init__(self, length: int, is_zero: Callable[[Expr], bool]) -> None:
        self.length, self.is_zero = length, is_zero

    def power(self, first: int, coefficient: Expr = ONE) -> LaurentSeries:
        """The series with the single term coefficient*e^first."""
        return LaurentSeries(first, (coefficient, *[ZERO] * (self.length - 1)))

    def of(self, roots: Iterable[Expr], known: Mapping[Expr, LaurentSeries]) -> list[LaurentSeries]:
        """The series of each root, given those of the `known` symbols. Every other symbol is a constant."""
        return fold(roots, self._rule, dict(known))

    def leading(self, a: LaurentSeries) -> LaurentSeries:
        """The series without its leading zeros."""
        k = next((k for k, term in enumerate(a.terms) if term is not ZERO and not self.is_zero(term)), len(a.terms))
        return LaurentSeries(a.first + k, a.terms[k:])

    def _rule(self, node: Expr, args: list[LaurentSeries]) -> LaurentSeries:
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

    def _sign(self, a: LaurentSeries) -> Expr:
        """The first coefficient that is not 0, whose sign the series has as e tends to 0."""
        return (*self.leading(a).terms, ZERO)[0]

    def _raised(self, a: LaurentSeries, exponent: Expr, node: Expr) -> LaurentSeries:
        if exponent.op == "const" and exponent.value.denominator == 1 and 0 < exponent.value <= 8:
            return a if exponent is ONE else _product(a, self._raised(a, exponent - 1, node))
        a = self.leading(a)
        if not a.terms or a.first and (exponent.op != "const" or (a.first * exponent.value).denominator != 1):
            raise NoSeries(to_text(node))
        terms = [ONE / a.terms[0] if exponent is -ONE else a.terms[0] ** exponent]
        for n in range(1, len(a.terms)):  # J. C. P. Miller's recurrence
            parts = (((exponent + 1) * k - n) * a.terms[k] * terms[n - k] for k in range(1, n + 1))
            terms.append(total(parts) / (n * a.terms[0]))
        return LaurentSeries(int(a.first * exponent.value) if a.first else 0, tuple(terms))

    def _function(self, op: str, a: LaurentSeries, node: Expr, *others: Expr) -> LaurentSeries:
        """The series of the function `op` of `a`, by Taylor's formula. `others` are its further, constant arguments."""
        a = self.leading(a) if a.first < 0 else a
        if a.first < 0 or a.end < 1:
            raise NoSeries(to_text(node))
        increment = LaurentSeries(1, tuple(a.at(k) for k in range(1, a.end)))
        nth_derivative, power, parts = call(op, _ARGUMENT, *others), LaurentSeries(0, (ONE, *[ZERO] * (a.end - 1))), []
        for k in range(a.end):
            if set(power.terms[: a.end - power.first]) <= {ZERO}:
                break
            parts.append((substitute([nth_derivative], {_ARGUMENT: a.at(0)})[0] / math.factorial(k), power))
            nth_derivative, power = derivative(nth_derivative, _ARGUMENT), _product(power, increment)
        return LaurentSeries(0, tuple(total(factor * series.at(k) for factor, series in parts) for k in range(a.end)))


def _termwise(operation: Callable[..., Expr], *args: LaurentSeries) -> LaurentSeries:
    first, end = min(a.first for a in args), min(a.end for a in args)
    return LaurentSeries(min(first, end), tuple(operation(*(a.at(k) for a in args)) for k in range(first, end)))


def _product(a: LaurentSeries, b: LaurentSeries) -> LaurentSeries:
    count = min(len(a.terms), len(b.terms))
    terms = (total(a.terms[k] * b.terms[n - k] for k in range(n + 1)) for n in range(count))
    return LaurentSeries(a.first + b.first, tuple(terms))
