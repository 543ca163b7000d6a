"""The sign of a quotient of polynomials, from the signs of its variables and from inequalities known to hold."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from fractions import Fraction

from nsfd_core.analysis.proof.polynomials import Budget, Factor, Polynomial, Quotient, Ring, exponents

# The signs (-1, 0, 1) that a quantity may have. The set is empty for a quantity that has no value.
Signs = frozenset[int]
UNDEFINED: Signs = frozenset()
NEGATIVE, NULL, POSITIVE = frozenset([-1]), frozenset([0]), frozenset([1])
NONNEGATIVE, NONPOSITIVE, ANY = POSITIVE | NULL, NEGATIVE | NULL, NEGATIVE | NULL | POSITIVE


def sign_of(number: Fraction | int) -> Signs:
    return POSITIVE if number > 0 else NEGATIVE if number < 0 else NULL


def unsettled(signs: Signs) -> bool:
    """Whether a quantity may be positive and may be negative."""
    return -1 in signs and 1 in signs


@functools.cache
def product(a: Signs, b: Signs) -> Signs:
    return frozenset(x * y for x in a for y in b)


@functools.cache
def added(a: Signs, b: Signs) -> Signs:
    pairs = list(itertools.product(a, b))
    return ANY if any(x * y < 0 for x, y in pairs) else frozenset(x or y for x, y in pairs)


@functools.cache
def raised(a: Signs, n: int) -> Signs:
    return frozenset(x ** abs(n) for x in a if x or n >= 0)


def extreme(choose: Callable[[int, int], int], a: Signs, b: Signs) -> Signs:
    """The signs of the min or the max, as `choose` says, of two quantities."""
    return frozenset(choose(x, y) for x in a for y in b)


class OrderedRing(Ring):
    """A Ring whose variables have signs, and in which further inequalities can be assumed."""

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self.variables: list[Signs] = []
        self._facts: dict[Factor, bool] = {}  # polynomials that are assumed >= 0, each with whether it is > 0
        self._nonzero: set[Factor] = set()

    def unknown(self, signs: Signs) -> Quotient:
        """A new variable that has one of the `signs`."""
        self.variables.append(signs)
        return self.new_variable()

    def assume(self, value: Quotient, signs: Signs) -> None:
        """Assume that `value` has one of the `signs`. Its factors of known sign are divided out first."""
        if 0 not in signs:
            self._nonzero.update(value.factors)
        if not value.number:
            return
        outer, undecided = sign_of(value.number), []
        for factor, n in value.factors.items():
            known = raised(self._by_terms(dict(factor)) - (NULL if factor in self._nonzero else UNDEFINED), n)
            if known in (POSITIVE, NEGATIVE):
                outer = product(outer, known)
            else:
                undecided.append((factor, abs(n)))
        inner, expanded = product(outer, signs), self.expand(undecided)
        for direction in (1, -1):
            if undecided and -direction not in inner:
                fact = frozenset((m, direction * c) for m, c in expanded.items())
                self._facts[fact] = self._facts.get(fact, False) or 0 not in inner

    def sign(self, value: Quotient) -> Signs:
        result = self._by_factors(value)
        if unsettled(result) and len(value.factors) > 1:
            value = self.reduced(value)
            result = self._by_factors(value)
            doubtful = {f: n for f, n in value.factors.items() if unsettled(raised(self._of_factor(f), n))}
            if self._facts and len(doubtful) > 1:  # An assumption may give the sign of their product.
                others = Quotient(value.number, {f: n for f, n in value.factors.items() if f not in doubtful})
                together = self._of_polynomial(self.expand((f, 1) for f in doubtful))
                result &= product(self._by_factors(others), together)
        return result

    def _by_factors(self, value: Quotient) -> Signs:
        signs = (raised(self._of_factor(factor), n) for factor, n in value.factors.items())
        return functools.reduce(product, signs, sign_of(value.number))

    def _of_factor(self, factor: Factor) -> Signs:
        return self._of_polynomial(dict(factor)) - (NULL if factor in self._nonzero else UNDEFINED)

    def _of_polynomial(self, p: Polynomial) -> Signs:
        signs = self._by_terms(p)
        if unsettled(signs) and self._facts:
            signs &= self._by_facts(p)
            if unsettled(signs):
                signs &= product(NEGATIVE, self._by_facts({m: -c for m, c in p.items()}))
        return signs

    def _of_term(self, monomial: int, number: int) -> Signs:
        self.budget.spend(5)
        powers = (raised(self.variables[k], n) for k, n in exponents(monomial))
        return functools.reduce(product, powers, sign_of(number))

    def _by_terms(self, p: Polynomial) -> Signs:
        signs = NULL
        for monomial, number in p.items():
            if (signs := added(signs, self._of_term(monomial, number))) == ANY:
                break
        return signs

    def _by_facts(self, p: Polynomial) -> Signs:
        """Try to show `p` >= 0: greedily subtract multiples of the assumptions, until no term could be negative."""

        def doubtful(q: Polynomial) -> list[int]:
            return [m for m, c in q.items() if -1 in self._of_term(m, c)]

        taken, left = NULL, doubtful(p)
        for _ in range(min(2 * len(left) + 3, 40)):
            target, moves = max(left), []
            for fact, strict in self._facts.items():
                self.budget.spend(len(fact))
                for monomial, number in sorted(fact):
                    if number * p[target] > 0 and self.divides(monomial, target):
                        weight = self._of_term(target - monomial, 1)
                        if -1 not in weight:
                            remainder = {m: c * abs(number) for m, c in p.items()}
                            self.accumulate(remainder, dict(fact), -abs(p[target]), target - monomial)
                            subtracted = product(weight, POSITIVE if strict else NONNEGATIVE)
                            moves.append((doubtful(remainder), remainder, subtracted))
            if not moves:
                break
            left, p, part = min(moves, key=lambda move: len(move[0]))
            taken = added(taken, part)
            if not left:
                return added(taken, self._by_terms(p))
            self.check_size(p)
        return ANY
