"""Exact arithmetic on quotients of polynomials, with every product of two terms counted against a budget.

SymPy cannot be stopped after a given amount of work, and its gcd can run for hours. Here quotients stay
factored, so no gcd is needed, and a proof that is given up is given up at the same point on any machine.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

# A monomial is one integer with a field of bits for each variable's exponent: a product is then a sum.
# The top bit of each field stays clear, so that an overflow or a borrow shows there.
BITS = 10
_FIELD = (1 << BITS) - 1
_LARGEST_PRODUCT = 150_000  # pairs of terms
_LARGEST_NUMBER = 20_000  # bits

Polynomial = dict[int, int]  # monomial: coefficient
Factor = frozenset[tuple[int, int]]  # a single variable, or a sum with no common factor and a positive leading term


class OutOfWork(Exception):
    """The budget is spent."""


class TooLarge(Exception):
    """This one result is not worth its cost."""


class Budget:
    """An amount of work. What is spent from it is also spent from the one that it is `part_of`."""

    def __init__(self, work: int, part_of: Budget | None = None) -> None:
        self.left, self.part_of = work, part_of

    def spend(self, work: int) -> None:
        self.left -= work
        if self.part_of:
            self.part_of.spend(work)
        if self.left < 0:
            raise OutOfWork


class Quotient(NamedTuple):
    """A number times whole powers of factors."""

    number: Fraction
    factors: dict[Factor, int]

    @property
    def key(self) -> object:
        return self.number, frozenset(self.factors.items())

    def __neg__(self) -> Quotient:
        return Quotient(-self.number, self.factors)


def constant(number: Fraction | int) -> Quotient:
    return Quotient(Fraction(number), {})


def exponents(monomial: int) -> Iterator[tuple[int, int]]:
    """Each variable of a monomial, with its exponent."""
    while monomial:
        k = (monomial.bit_length() - 1) // BITS
        n = monomial >> k * BITS
        monomial -= n << k * BITS
        yield k, n


def _variable(k: int) -> Factor:
    return frozenset([(1 << k * BITS, 1)])


class Ring:
    def __init__(self, budget: Budget) -> None:
        self.budget, self.size, self._guards = budget, 0, 0

    def new_variable(self) -> Quotient:
        self._guards |= 1 << (self.size + 1) * BITS - 1
        self.size += 1
        return Quotient(Fraction(1), {_variable(self.size - 1): 1})

    def divides(self, small: int, large: int) -> bool:
        return ((large | self._guards) - small) & self._guards == self._guards

    def times(self, a: Quotient, b: Quotient) -> Quotient:
        if not (a.number and b.number):
            return constant(0)
        self.budget.spend(10 + len(a.factors) + len(b.factors))
        factors = a.factors | {f: a.factors.get(f, 0) + n for f, n in b.factors.items()}
        return Quotient(_modest(a.number * b.number), {f: n for f, n in factors.items() if n})

    def power(self, a: Quotient, n: int) -> Quotient:
        """For a negative n, `a` is not 0."""
        if abs(n) > 64:
            raise TooLarge
        return Quotient(_modest(a.number**n), {f: k * n for f, k in a.factors.items() if n})

    def plus(self, a: Quotient, b: Quotient) -> Quotient:
        if not (a.number and b.number):
            return a if a.number else b
        shared = {f: min(a.factors.get(f, 0), b.factors.get(f, 0)) for f in a.factors | b.factors}
        self.budget.spend(30 + len(shared))
        scale = math.lcm(a.number.denominator, b.number.denominator)
        summed: Polynomial = {}
        for part in (a, b):
            rest = self.expand((f, part.factors.get(f, 0) - n) for f, n in shared.items())
            self.accumulate(summed, rest, int(part.number * scale))
        for factor in (f for f in shared if len(f) > 1):
            while shared[factor] < 0 and summed and (cancelled := self.divide(summed, dict(factor))):
                summed, shared[factor] = cancelled, shared[factor] + 1
        return self.times(Quotient(Fraction(1, scale), shared), self.factored(summed))

    def reduced(self, a: Quotient) -> Quotient:
        """`a` with each factor cancelled that divides one on the other side of the bar."""
        sums = [f for f in a.factors if len(f) > 1]
        for large in sums:
            for small in (f for f in sums if a.factors[f] * a.factors[large] < 0):
                if rest := self.divide(dict(large), dict(small)):
                    n = a.factors[large]
                    swapped = self.times(a, Quotient(Fraction(1), {large: -n, small: n}))
                    return self.reduced(self.times(swapped, self.power(self.factored(rest), n)))
        return a

    def with_square(self, factor: Factor, k: int, square: Quotient) -> Quotient:
        """`factor`, given the square of its k-th variable."""
        parts: dict[int, Polynomial] = {}
        for monomial, c in factor:
            pairs = (monomial >> k * BITS & _FIELD) // 2
            parts.setdefault(pairs, {})[monomial - (2 * pairs << k * BITS)] = c
        result = constant(0)
        for pairs, part in parts.items():
            result = self.plus(result, self.times(self.factored(part), self.power(square, pairs)))
        return result

    def square_root(self, a: Quotient) -> Quotient | None:
        """A quotient whose square is `a`, if each factor of `a` is a square."""
        top, bottom = (math.isqrt(max(n, 0)) for n in a.number.as_integer_ratio())
        result = constant(Fraction(top, bottom))
        if result.number**2 != a.number:
            return None
        for factor, n in a.factors.items():
            if n % 2 == 0:
                result = self.times(result, Quotient(Fraction(1), {factor: n // 2}))
            elif root := self._polynomial_root(dict(factor)):
                result = self.times(result, self.power(self.factored(root), n))
            else:
                return None
        return result

    def _polynomial_root(self, p: Polynomial) -> Polynomial | None:
        """Term by term, as a square root is taken by hand."""
        lead, number = max(p) // 2, math.isqrt(p[max(p)])
        if number**2 != p[max(p)] or any(n % 2 for _, n in exponents(max(p))):
            return None
        root, rest = {lead: number}, {m: c for m, c in p.items() if m != 2 * lead}
        while rest:
            top = max(rest)
            if len(root) > len(p) or top & self._guards or not self.divides(lead, top) or rest[top] % (2 * number):
                return None
            monomial, c = top - lead, rest[top] // (2 * number)
            self.accumulate(rest, root, -2 * c, monomial)
            self.accumulate(rest, {monomial: c}, -c, monomial)
            root[monomial] = c
        return root

    def factored(self, p: Polynomial) -> Quotient:
        """`p` with its common number and its common variables taken out."""
        if not p:
            return constant(0)
        self.budget.spend(3 * len(p))
        number = math.gcd(*p.values()) * (1 if p[max(p)] > 0 else -1)
        lowest = {k: n for k, _ in exponents(min(p)) if (n := min(m >> k * BITS & _FIELD for m in p))}
        common = sum(n << k * BITS for k, n in lowest.items())
        factors = {_variable(k): n for k, n in lowest.items()}
        if len(p) > 1:
            factors[frozenset((m - common, c // number) for m, c in p.items())] = 1
        return Quotient(Fraction(number), factors)

    def expand(self, powers: Iterable[tuple[Factor, int]]) -> Polynomial:
        result = {0: 1}
        for factor, n in sorted(powers, key=lambda power: len(power[0])):
            for _ in range(n):
                if len(result) * len(factor) > _LARGEST_PRODUCT:
                    raise TooLarge
                before, result = result, {}
                for monomial, c in factor:
                    self.accumulate(result, before, c, monomial)
                self.check_size(result)
        return result

    def check_size(self, p: Polynomial) -> None:
        if any(m & self._guards or c.bit_length() > _LARGEST_NUMBER for m, c in p.items()):
            raise TooLarge

    def accumulate(self, into: Polynomial, p: Polynomial, number: int, monomial: int = 0) -> None:
        """Add `p` times one term."""
        self.budget.spend((2 + len(p)) * (1 + number.bit_length() // 500 + self.size // 100))
        for m, c in p.items():
            m += monomial
            if c := into.get(m, 0) + c * number:
                into[m] = c
            else:
                del into[m]

    def divide(self, p: Polynomial, by: Polynomial) -> Polynomial | None:
        """p/by if nothing remains, for a `by` whose coefficients have no common factor."""
        self.budget.spend(5 + (len(p) + len(by)) // 4)
        lead = max(by)
        if not self.divides(min(by), min(p)):
            return None
        rest, result = dict(p), {}
        waiting = sorted(-m for m in p)
        while rest:
            top = -heapq.heappop(waiting)
            if top not in rest:
                continue
            if top & self._guards or not self.divides(lead, top) or rest[top] % by[lead]:
                return None
            monomial, number = top - lead, rest[top] // by[lead]
            result[monomial] = number
            self.accumulate(rest, by, -number, monomial)
            for m in by:
                heapq.heappush(waiting, -(m + monomial))
        return result


def _modest(number: Fraction) -> Fraction:
    if max(number.numerator.bit_length(), number.denominator.bit_length()) > _LARGEST_NUMBER:
        raise TooLarge
    return number
