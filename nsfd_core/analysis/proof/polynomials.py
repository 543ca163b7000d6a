"""Exact arithmetic on quotients of polynomials, with every product of two terms counted against a budget.

SymPy cannot be stopped after a given amount of work, and its gcd can run for hours. Here quotients stay
factored, so no gcd is needed. Work is counted and not timed, so a proof gives up at the same point on any machine.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

# A monomial is one integer with BITS bits for each variable's exponent, so multiplying monomials adds integers.
# The top bit of each exponent stays clear, so that an overflow or a borrow shows there.
BITS = 10
_EXPONENT_MASK = (1 << BITS) - 1
_LARGEST_PRODUCT = 150_000  # pairs of terms
_LARGEST_NUMBER = 20_000  # bits

Polynomial = dict[int, int]  # monomial: coefficient
Factor = frozenset[tuple[int, int]]  # one variable, or a sum with no common factor and a positive leading term


class OutOfWork(Exception):
    """The budget is spent."""


class TooLarge(Exception):
    """One result would be too large to compute. The proof may still go on without it."""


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
    """Arithmetic on quotients in `size` variables, which spends from the `budget`."""

    def __init__(self, budget: Budget) -> None:
        self.budget, self.size, self._guards = budget, 0, 0

    def new_variable(self) -> Quotient:
        self._guards |= 1 << (self.size + 1) * BITS - 1
        self.size += 1
        return Quotient(Fraction(1), {_variable(self.size - 1): 1})

    def divides(self, small: int, large: int) -> bool:
        """Whether the monomial `small` divides the monomial `large`."""
        return ((large | self._guards) - small) & self._guards == self._guards

    def times(self, a: Quotient, b: Quotient) -> Quotient:
        if not (a.number and b.number):
            return constant(0)
        self.budget.spend(10 + len(a.factors) + len(b.factors))
        factors = a.factors | {f: a.factors.get(f, 0) + n for f, n in b.factors.items()}
        return Quotient(_size_checked(a.number * b.number), {f: n for f, n in factors.items() if n})

    def power(self, a: Quotient, n: int) -> Quotient:
        """`a` to the power n. If n is negative, `a` must not be 0."""
        if abs(n) > 64:
            raise TooLarge
        return Quotient(_size_checked(a.number**n), {f: k * n for f, k in a.factors.items() if n})

    def plus(self, a: Quotient, b: Quotient) -> Quotient:
        if not (a.number and b.number):
            return a if a.number else b
        shared = {f: min(a.factors.get(f, 0), b.factors.get(f, 0)) for f in a.factors | b.factors}
        self.budget.spend(30 + len(shared))
        scale = math.lcm(a.number.denominator, b.number.denominator)
        summed: Polynomial = {}
        for part in (a, b):
            cofactor = self.expand((f, part.factors.get(f, 0) - n) for f, n in shared.items())
            self.accumulate(summed, cofactor, int(part.number * scale))
        for factor in (f for f in shared if len(f) > 1):
            while shared[factor] < 0 and summed and (cancelled := self.divide(summed, dict(factor))):
                summed, shared[factor] = cancelled, shared[factor] + 1
        return self.times(Quotient(Fraction(1, scale), shared), self.factored(summed))

    def reduced(self, a: Quotient) -> Quotient:
        """`a` in lower terms: a factor of the numerator that divides one of the denominator cancels, and vice versa."""
        sums = [f for f in a.factors if len(f) > 1]
        for large in sums:
            for small in (f for f in sums if a.factors[f] * a.factors[large] < 0):
                if cofactor := self.divide(dict(large), dict(small)):
                    n = a.factors[large]
                    swapped = self.times(a, Quotient(Fraction(1), {large: -n, small: n}))
                    return self.reduced(self.times(swapped, self.power(self.factored(cofactor), n)))
        return a

    def with_square(self, factor: Factor, k: int, square: Quotient) -> Quotient:
        """`factor` with the square of the k-th variable replaced by `square`."""
        parts: dict[int, Polynomial] = {}
        for monomial, c in factor:
            pairs = (monomial >> k * BITS & _EXPONENT_MASK) // 2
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
        """The square root of `p`, found term by term as in long division, or None if `p` is not a square."""
        lead, number = max(p) // 2, math.isqrt(p[max(p)])
        if number**2 != p[max(p)] or any(n % 2 for _, n in exponents(max(p))):
            return None
        root, remainder = {lead: number}, {m: c for m, c in p.items() if m != 2 * lead}
        while remainder:
            top = max(remainder)
            if len(root) > len(p) or top & self._guards or not self.divides(lead, top) or remainder[top] % (2 * number):
                return None
            monomial, c = top - lead, remainder[top] // (2 * number)
            self.accumulate(remainder, root, -2 * c, monomial)
            self.accumulate(remainder, {monomial: c}, -c, monomial)
            root[monomial] = c
        return root

    def factored(self, p: Polynomial) -> Quotient:
        """`p` with its common number and its common variables taken out."""
        if not p:
            return constant(0)
        self.budget.spend(3 * len(p))
        number = math.gcd(*p.values()) * (1 if p[max(p)] > 0 else -1)
        lowest = {k: n for k, _ in exponents(min(p)) if (n := min(m >> k * BITS & _EXPONENT_MASK for m in p))}
        common = sum(n << k * BITS for k, n in lowest.items())
        factors = {_variable(k): n for k, n in lowest.items()}
        if len(p) > 1:
            factors[frozenset((m - common, c // number) for m, c in p.items())] = 1
        return Quotient(Fraction(number), factors)

    def expand(self, powers: Iterable[tuple[Factor, int]]) -> Polynomial:
        """Multiply out a product of powers of factors."""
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
        """Add number*monomial*p to the polynomial `into`, in place."""
        self.budget.spend((2 + len(p)) * (1 + number.bit_length() // 500 + self.size // 100))
        for m, c in p.items():
            m += monomial
            if c := into.get(m, 0) + c * number:
                into[m] = c
            else:
                del into[m]

    def divide(self, p: Polynomial, by: Polynomial) -> Polynomial | None:
        """p/by, or None if there is a remainder. The coefficients of `by` must have no common factor."""
        self.budget.spend(5 + (len(p) + len(by)) // 4)
        lead = max(by)
        if not self.divides(min(by), min(p)):
            return None
        remainder, result = dict(p), {}
        heap = sorted(-m for m in p)
        while remainder:
            top = -heapq.heappop(heap)
            if top not in remainder:
                continue
            if top & self._guards or not self.divides(lead, top) or remainder[top] % by[lead]:
                return None
            monomial, number = top - lead, remainder[top] // by[lead]
            result[monomial] = number
            self.accumulate(remainder, by, -number, monomial)
            for m in by:
                heapq.heappush(heap, -(m + monomial))
        return result


def _size_checked(number: Fraction) -> Fraction:
    if max(number.numerator.bit_length(), number.denominator.bit_length()) > _LARGEST_NUMBER:
        raise TooLarge
    return number
