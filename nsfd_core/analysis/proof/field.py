"""The field of rational functions in some symbols, such as a model's parameters: exact arithmetic, signs, formulas."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any, TypeAlias

from nsfd_core.analysis.proof import inequalities as signs
from nsfd_core.analysis.proof.algebra import HOLDS, Algebra, gap
from nsfd_core.analysis.proof.enclosures import Box, enclosure, sign_on, unique_root
from nsfd_core.analysis.proof.inequalities import ANY, POSITIVE, OrderedRing, Signs
from nsfd_core.analysis.proof.numbers import summed
from nsfd_core.analysis.proof.polynomials import BITS, Budget, Factor, Polynomial, Quotient, constant, exponents
from nsfd_core.expr.graph import ONE, Expr, const, fold, symbols_in, total
from nsfd_core.expr.numeric import evaluate

Number: TypeAlias = "Scalar | Fraction | int"

_MOST_KNOWN, _SHORT = 300, 4  # how many sums are tried as factors of a formula, and the most terms in each
_MOST_GROUPED = 80  # A sum with more terms is written without grouping them.
_ARITHMETIC = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")} | {"div": operator.truediv}


class Scalar:
    """An element of a `RationalField`, as the quotient `q`. It counts as false only if it is identically 0."""

    __slots__ = ("field", "q")

    def __init__(self, field: RationalField, q: Quotient) -> None:
        self.field, self.q = field, q

    def __bool__(self) -> bool:
        return bool(self.q.number)

    def __neg__(self) -> Scalar:
        return Scalar(self.field, -self.q)

    def __add__(self, other: Number) -> Scalar:
        a, b = self.q, _quotient(other)
        if a.factors == b.factors:
            number = a.number + b.number
            return Scalar(self.field, Quotient(number, a.factors if number else {}))
        return Scalar(self.field, self.field._remember_sums(self.field.ring.plus(a, b)))

    def __sub__(self, other: Number) -> Scalar:
        return self + -other

    def __mul__(self, other: Number) -> Scalar:
        a, b, ring = self.q, _quotient(other), self.field.ring
        if not (a.factors and b.factors):
            number = a.number * b.number
            ring.budget.spend(2 + number.denominator.bit_length() // 200)
            return Scalar(self.field, Quotient(number, a.factors or b.factors) if number else constant(0))
        return Scalar(self.field, ring.reduced(ring.times(a, b)))

    def __pow__(self, n: int) -> Scalar:
        return Scalar(self.field, self.field.ring.power(self.q, n))

    def __truediv__(self, other: Number) -> Scalar:
        return self * Scalar(self.field, _quotient(other)) ** -1

    @property
    def is_number(self) -> bool:
        return not self.q.factors

    @property
    def sign(self) -> Signs:
        """The signs that the scalar can have. Every sign is possible if a divisor in it may be 0."""
        return self.field.sign(self.q)

    @property
    def has_value(self) -> bool:
        """Whether no divisor in the scalar can be 0."""
        divisors = Quotient(Fraction(1), {factor: 1 for factor, n in self.q.factors.items() if n < 0})
        return 0 not in self.field.sign(divisors)

    @property
    def expr(self) -> Expr:
        """The scalar as a tidy formula. One with symbols from `define` is never shown, so it is not tidied."""
        return self.plain if self.field.facts else self.field.expr(self.q)

    @property
    def plain(self) -> Expr:
        """The scalar as a formula, without the work of tidying it."""
        result = _exactly(self.q.number)
        for factor, n in self.q.factors.items():
            power = self.field.sum(dict(factor)) ** abs(n)
            result = result * power if n > 0 else result / power
        return result

    def __float__(self) -> float:
        """The value at the field's sample point; 0 if the terms of a factor cancel there."""
        return float(self.q.number) * math.prod(self.field.sampled(factor) ** n for factor, n in self.q.factors.items())


def _quotient(number: Number) -> Quotient:
    return number.q if isinstance(number, Scalar) else constant(number)


class RationalField:
    """The rational functions in some symbols. A part that is not arithmetic, such as exp(a), counts as one more symbol.

    Each symbol is positive, unless `domains` says otherwise. Signs follow from that and from the `given` comparisons,
    or from interval arithmetic where the symbols stand for definite numbers.

    Attributes:
        sample: A value for each symbol, good to the relative `accuracy`. It guides searches, and proves nothing.
        definite: Whether every symbol stands for one definite number, and not for a range of values.
        box: An interval around each symbol that stands for a definite number.
        facts: The equations that define the symbols from `define`, each as an expression that is 0.
    """

    def __init__(
        self,
        sample: Mapping[Expr, float | Fraction],
        budget: Budget,
        domains: Mapping[Expr, Signs] | None = None,
        given: Iterable[Expr] = (),
        accuracy: float = 1e-25,
    ) -> None:
        self.ring, self.domains, self.given = OrderedRing(budget), dict(domains or {}), list(given)
        self.sample, self._accuracy = {name: const(x).value for name, x in sample.items()}, Fraction(accuracy)
        self.definite = not sample
        self.symbols: list[Expr] = []
        self.box: Box = {}
        self.facts: list[Expr] = []
        self._scalars: dict[Expr, Scalar] = {}
        self._sampled: dict[Factor, float] = {}
        self._signs: dict[Factor, Signs] = {}
        self._known_sums: dict[Factor, None] = {}
        self.zero, self.one = self.number(0), self.number(1)
        for fact in self.given:
            self.ring.assume(self.of(gap(fact)).q, HOLDS[fact.op])

    def number(self, value: Fraction | int) -> Scalar:
        return Scalar(self, constant(value))

    def of(self, root: Expr) -> Scalar:
        """The expression as an element of the field. Raises ZeroDivisionError if it has no value."""
        if root not in self._scalars:
            if root.op in _ARITHMETIC or root.op == "pow" and root.args[1].value in range(-20, 21):
                stack = [root]
                while stack:  # Convert the other parts first, so that `fold` does not descend into them.
                    for arg in (arg for arg in stack.pop().args if arg not in self._scalars):
                        stack.append(arg) if arg.op in _ARITHMETIC else self.of(arg)
                fold([root], _applied, self._scalars)
            else:
                self._scalars[root] = self.number(root.value) if root.op == "const" else self._symbol(root)
        return self._scalars[root]

    def _symbol(self, node: Expr) -> Scalar:
        possible = self.domains.get(node, POSITIVE)
        if node.op != "symbol":
            algebra = Algebra({}, self.domains, self.ring.budget)
            algebra.assume((gap(fact), HOLDS[fact.op]) for fact in self.given)
            if not symbols_in(node) and (bounds := enclosure(node, {})) is not None:
                self.box[node], self.sample[node] = bounds
            else:
                value = float(evaluate([node], {name: float(x) for name, x in self.sample.items()})[0])
                if not math.isfinite(value):
                    raise ZeroDivisionError
                self.sample[node] = Fraction(value)
            possible = algebra.sign(node) if algebra.has_value(node) else ANY
        self.symbols.append(node)
        return Scalar(self, self.ring.unknown(possible))

    def define(self, guesses: Mapping[Expr, float], equations: list[Expr]) -> bool:
        """Let new symbols stand for the root of `equations` near the `guesses`. Return whether one root is proved."""
        found = unique_root(equations, guesses, self.box)
        for name, (bounds, middle) in (found or {}).items():
            self.box[name], self.sample[name], self.domains[name] = bounds, middle, sign_on(bounds)
        self.facts += equations if found else []
        self._sampled, self._signs = {}, {}
        return found is not None

    def sign(self, q: Quotient) -> Signs:
        found = signs.sign_of(q.number)
        if q.factors and all(self.symbols[k] in self.box for k in _variables(q.factors)):
            for factor, n in q.factors.items():
                if factor not in self._signs:
                    bounds = enclosure(self.sum(dict(factor)), self.box)
                    self._signs[factor] = ANY if bounds is None else sign_on(bounds[0])
                if n < 0 and 0 in self._signs[factor]:
                    return ANY
                found = signs.product(found, signs.raised(self._signs[factor], abs(n)))
        elif q.factors:
            found = self.ring.sign(q) or ANY
            if min(q.factors.values()) < 0 and not Scalar(self, q).has_value:
                return ANY
        return found

    def sampled(self, factor: Factor) -> float:
        """The value of a factor at the sample point; 0 if its terms cancel to within the accuracy."""
        if factor not in self._sampled:
            self.ring.budget.spend(8 * len(factor))
            values = {k: self.sample[self.symbols[k]] for k in _variables([factor])}
            for point in ({k: float(x) for k, x in values.items()}, values):  # Use fractions only if floats cancel.
                terms = [c * math.prod(point[k] ** n for k, n in exponents(m)) for m, c in factor]
                value, size = sum(terms), sum(map(abs, terms))
                if abs(value) > 1e-5 * size:
                    break
                self.ring.budget.spend(150 * len(factor))
            self._sampled[factor] = float(value) if abs(value) > self._accuracy * size else 0.0
        return self._sampled[factor]

    def _remember_sums(self, q: Quotient) -> Quotient:
        """Remember the short sums among the factors of `q`, to try them as factors of later formulas. Return `q`."""
        if len(self._known_sums) < _MOST_KNOWN:
            self._known_sums.update((factor, None) for factor in q.factors if 1 < len(factor) <= _SHORT)
        return q

    def by_power(self, factor: Factor, name: Expr) -> list[Scalar]:
        """The coefficients of a factor in one symbol, from the constant up."""
        self.of(name)
        k, parts = self.symbols.index(name), dict[int, Polynomial]()
        for monomial, c in factor:
            n = dict(exponents(monomial)).get(k, 0)
            parts.setdefault(n, {})[monomial - (n << k * BITS)] = c
        return [Scalar(self, self._remember_sums(self.ring.factored(parts.get(n, {})))) for n in range(max(parts) + 1)]

    def symbols_in(self, factors: Iterable[Factor]) -> set[Expr]:
        return {self.symbols[k] for k in _variables(factors)}

    def substituted(self, scalar: Scalar, name: Expr, value: Scalar) -> Scalar:
        """`scalar` with the symbol `name` replaced by `value`."""
        result = self.number(scalar.q.number)
        for factor, n in scalar.q.factors.items():
            horner, *lower = self.by_power(factor, name)[::-1]
            for coefficient in lower:
                horner = horner * value + coefficient
            result = result * horner**n
        return result

    def deciding_ratio(self, scalar: Scalar) -> Expr | None:
        """A threshold ratio, like R0, for the first factor of `scalar` whose sign is not known; or None.

        The ratio is above 1 exactly where that factor has the same sign as at the sample point.
        """
        for factor in sorted(self.split(scalar.q).factors, key=len):
            sign = 1 if self.sampled(factor) > 0 else -1
            gains, losses = ({m: s * c for m, c in factor if s * c > 0} for s in (sign, -sign))
            if gains and losses and signs.unsettled(self.sign(Quotient(Fraction(1), {factor: 1}))):
                return (Scalar(self, self.ring.factored(gains)) / Scalar(self, self.ring.factored(losses))).expr
        return None

    def expr(self, q: Quotient) -> Expr:
        """`q` as a person would write it: in factors that are positive at the sample, with negative terms last."""
        number, above, below = q.number, list[Expr](), list[Expr]()
        for factor, n in sorted(self.split(q).factors.items(), key=lambda item: (len(item[0]), sorted(item[0]))):
            sign = -1 if len(factor) > 1 and self.sampled(factor) < 0 else 1
            number *= sign ** abs(n)
            (below if n < 0 else above).append(self._grouped({m: sign * c for m, c in factor}) ** abs(n))
        # A number such as 2/3 is shared between the numerator and the denominator, as in 2*a/(3*b).
        small = q.factors and number.denominator < 1000 and number.denominator % 10
        up, down = (const(abs(number.numerator)), const(number.denominator)) if small else (_exactly(abs(number)), ONE)
        result = math.prod(above, start=up) / math.prod(below, start=down)
        return -result if number < 0 else result

    def split(self, q: Quotient) -> Quotient:
        """`q` with its factors split further, wherever one of the remembered sums divides them."""
        for factor, n in q.factors.items():
            for known in self._known_sums if len(factor) > 3 else ():
                if len(known) < len(factor) and (cofactor := self.ring.divide(dict(factor), dict(known))):
                    swapped = self.ring.times(q, Quotient(Fraction(1), {factor: -n, known: n}))
                    return self.split(self.ring.times(swapped, self.ring.power(self.ring.factored(cofactor), n)))
        return q

    def _grouped(self, p: Polynomial) -> Expr:
        """`p` as a short formula: repeatedly factor out the remembered sum or the symbol that saves the most terms."""
        parts = []
        while 1 < len(p) <= _MOST_GROUPED:
            symbols = ({monomial: 1} for monomial in sorted({1 << k * BITS for m in p for k, _ in exponents(m)}))
            options = [self._taken_out(p, divisor) for divisor in (*map(dict, self._known_sums), *symbols)]
            multiple, remainder, _ = min(options, key=lambda x: (len(x[1]), -x[2]), default=(None, p, 0))
            if multiple is None or len(remainder) > len(p) - 2:
                break
            parts.append(self.expr(multiple))
            p = remainder
        parts += [self.sum({m: c}) for m, c in sorted(p.items())]
        return summed(sorted(parts, key=lambda part: part.op == "neg" or part.op == "const" and part.value < 0))

    def _taken_out(self, p: Polynomial, divisor: Polynomial) -> tuple[Quotient | None, Polynomial, int]:
        """Split `p` into a multiple of `divisor`, whose cofactor has terms of one sign, and a remainder.

        Return that multiple (None if it would not shorten `p`), the remainder, and the divisor's number of terms.
        """
        remainder, times, lead = dict(p), Polynomial(), max(divisor)
        for monomial in (m - lead for m in sorted(p) if self.ring.divides(lead, m)):
            ratios = [Fraction(remainder.get(monomial + m, 0), c) for m, c in divisor.items()]
            ratio, sign = min(ratios, key=abs), next(iter(times.values()), ratios[0])
            if ratio.denominator == 1 and all(r * sign > 0 for r in ratios):
                self.ring.accumulate(remainder, divisor, -int(ratio), monomial)
                times[monomial] = int(ratio)
        if len(times) * len(divisor) < 2 or not remainder and times.keys() == {0}:
            return None, p, 0
        return self.ring.times(self.ring.factored(divisor), self.ring.factored(times)), remainder, len(divisor)

    def sum(self, p: Polynomial) -> Expr:
        """The polynomial as an expression, with its positive terms first."""

        def term(monomial: int, c: int) -> Expr:
            product = _exactly(Fraction(abs(c)))
            for k, n in sorted(exponents(monomial)):
                product = product * self.symbols[k] ** n
            return product if c > 0 else -product

        return total(term(*item) for item in sorted(p.items(), key=lambda item: (item[1] < 0, item[0])))


def _exactly(number: Fraction) -> Expr:
    """`number` as a constant. Raises OverflowError where `const` would round a very long fraction, or refuse it."""
    try:
        if (node := const(number)).value == number:
            return node
    except ValueError:
        pass
    raise OverflowError


def _variables(factors: Iterable[Factor]) -> set[int]:
    return {k for factor in factors for monomial, _ in factor for k, _ in exponents(monomial)}


def _applied(node: Expr, args: list[Scalar]) -> Any:
    return args[0] ** int(args[1].q.number) if node.op == "pow" else _ARITHMETIC[node.op](*args)
