"""Expressions multiplied out into sums of products. That is enough algebra to pair flows and find linear invariants."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from nsfd_core.expr.graph import ONE, ZERO, Expr, const, dependence_on, where
from nsfd_core.expr.signs import nonnegative
from nsfd_core.model.invariants.dependences import add_to

MAX_TERMS = 4000  # a product that would expand into more terms is left as one factor
_LONG_CHAIN = 11  # a longer chain of if-else is not fully expanded, so it matches only a chain that is written alike


class Product:
    """A product of factors with integer exponents. It prints in the order written, but equality ignores the order."""

    __slots__ = ("factors", "key")

    def __init__(self, factors: Mapping[Expr, int] | None = None) -> None:
        self.factors = {factor: n for factor, n in (factors or {}).items() if n}
        self.key = frozenset(self.factors.items())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Product) and self.key == other.key

    def __mul__(self, other: Product) -> Product:
        return Product(self.factors | {f: self.factors.get(f, 0) + n for f, n in other.factors.items()})

    def __truediv__(self, other: Product) -> Product:
        return Product(self.factors | {f: self.factors.get(f, 0) - n for f, n in other.factors.items()})

    def split(self, chosen: Callable[[Expr], bool]) -> tuple[Product, Product]:
        """Two products: the factors for which `chosen` is true, and the other factors."""
        picked = {f: n for f, n in self.factors.items() if chosen(f)}
        return Product(picked), Product({f: n for f, n in self.factors.items() if f not in picked})

    def expr(self, number: Fraction | int = 1) -> Expr:
        result = const(number)
        for factor, n in self.factors.items():
            result = result * factor**n if n > 0 else result
        for factor, n in self.factors.items():
            result = result / factor**-n if n < 0 else result
        return result


Terms = dict[Product, Fraction]  # a sum, as the numerical coefficient of each product
UNIT = Product()


def combine(parts: Iterable[tuple[Fraction | int, Terms]]) -> Terms:
    """The linear combination of sums, given as pairs (weight, sum)."""
    result: Terms = {}
    for weight, terms in parts:
        for product, number in terms.items():
            number = number if weight == 1 else weight * number
            result[product] = result[product] + number if product in result else number
    return {product: number for product, number in result.items() if number}


def collect(terms: Terms, varies: Callable[[Expr], bool]) -> dict[Product, Terms]:
    """Collect like terms: for each product of varying factors, the sum of constants that multiplies it."""
    found: dict[Product, Terms] = {}
    for product, number in terms.items():
        varying, constant = product.split(varies)
        found.setdefault(varying, {})[constant] = number
    return found


def to_expr(terms: Terms) -> Expr:
    result = ZERO
    for product, number in sorted(terms.items(), key=lambda term: term[1] < 0):
        result = result + product.expr(number) if number > 0 else result - product.expr(-number)
    return result


def all_nonnegative(terms: Terms) -> bool:
    return all(number > 0 and nonnegative(product.expr()) for product, number in terms.items())


class Expander:
    """Multiplies expressions out into Terms. Only results from the same Expander can be compared.

    Without `variables`, it expands all that it can, which suits testing an identity. With `variables`, it leaves a
    constant sum of unknown sign, such as 1 - p, as one factor: split up, its terms would give flows the wrong signs.
    """

    def __init__(self, variables: Collection[Expr] | None = None) -> None:
        self.keeps_signs = variables is not None
        self.varies = dependence_on(variables or ())
        self._done: dict[Expr, Terms] = {}
        self._factors: dict[Any, Expr] = {}

    def __call__(self, root: Expr) -> Terms:
        done, stack = self._done, [root]
        while stack:
            node = stack[-1]
            if node in done:
                stack.pop()
                continue
            signs, parts = self._parts(node)
            if missing := [part for part in parts if part not in done]:
                stack += reversed(missing)
            else:
                inner = [done[part] for part in parts]
                done[node] = _summed(signs, inner) if signs else self._rule(node, inner)
        return done[root]

    def keep_whole(self, node: Expr) -> Expr:
        """Treat the sum `node` as one factor from now on, and return that factor. The sum's terms must be positive."""
        self._done[node] = self._factor(frozenset(self(node).items()), node)
        return next(iter(next(iter(self._done[node])).factors))

    def _parts(self, node: Expr) -> tuple[list[int], Sequence[Expr]]:
        """For a sum, the sign (1 or -1) of each term, and the terms. For any other node, [] and its arguments.

        A whole chain a + b + c + ... is taken in one step, since storing each partial sum would take quadratic time.
        """
        signs, terms = [], []
        while node.op in ("add", "sub") and node not in self._done:
            signs.append(1 if node.op == "add" else -1)
            terms.append(node.args[1])
            node = node.args[0]
        return ([1, *signs[::-1]], [node, *terms[::-1]]) if terms else ([], node.args)

    def _factor(self, key: Any, node: Expr) -> Terms:
        """`node` as a single factor. Nodes with equal keys give the same factor, so 1/(S + I) and 1/(I + S) agree."""
        return {Product({self._factors.setdefault(key, node): 1}): Fraction(1)}

    def _whole(self, node: Expr, terms: Terms) -> Terms:
        """A sum as a single factor. 1 - p, p - 1 and -(1 - p) all use the same factor, with a sign in front."""
        if len(terms) <= 1:
            return terms
        opposite = combine([(-1, terms)])
        if node.op == "neg" or frozenset(opposite.items()) in self._factors:
            return combine([(-1, self._factor(frozenset(opposite.items()), -node))])
        return self._factor(frozenset(terms.items()), node)

    def _operand(self, node: Expr, terms: Terms) -> Terms:
        """The terms of a product's operand, or the operand as one factor if it is a constant sum of unknown sign."""
        if not self.keeps_signs or len(terms) <= 1 or self.varies(node):
            return terms
        evident = all_nonnegative(terms) or all_nonnegative(combine([(-1, terms)]))
        return terms if evident else self._whole(node, terms)

    def _rule(self, node: Expr, inner: list[Terms]) -> Terms:
        """Expand a node that is not a sum, given the expansions `inner` of its arguments."""
        match node.op:
            case "const":
                return {UNIT: node.value} if node.value else {}
            case "neg":
                return combine([(-1, inner[0])])
            case "mul" | "div" | "pow" if any(map(_outsized, inner)):
                pass
            case "mul" if len(inner[0]) * len(inner[1]) <= MAX_TERMS:
                return _times(*map(self._operand, node.args, inner))
            case "div" if inner[1]:
                divisor = _raised(self._whole(node.args[1], inner[1]), -1)
                return _times(self._operand(node.args[0], inner[0]), divisor)
            case "pow" if inner[0] and (n := node.args[1].value) in (-4, -3, -2, -1, 2, 3, 4):
                if n == 2 and not self.keeps_signs and len(inner[0]) ** 2 <= MAX_TERMS:
                    return _times(inner[0], inner[0])
                return _raised(self._whole(node.args[0], inner[0]), int(n))
            case "where" if min(map(_switched, inner[1:])) > (200 if self.keeps_signs else 2000):
                pass  # left as one factor, since each level of nested conditions doubles the number of terms
            case "where" if not self.keeps_signs:
                holds = self._factor(frozenset(inner[0]), where(node.args[0], ONE, ZERO))
                if any(map(_ends_a_long_chain, inner[2])):
                    return combine([(1, _times(holds, inner[1])), (1, self._unless(holds, node.args[0], inner[2]))])
                return combine([(1, inner[2]), (1, _times(holds, combine([(1, inner[1]), (-1, inner[2])])))])
            case "where" if self.varies(node):
                return self._branches(node.args[0], inner[1], inner[2])
        return self._factor((node.op, node.value, *(frozenset(terms.items()) for terms in inner)), node)

    def _unless(self, holds: Terms, condition: Expr, terms: Terms) -> Terms:
        """`terms` where the condition is false, and 0 elsewhere.

        Each term's conditions are merged with this one into a single factor. Multiplying by 1 - `holds` would give the
        same value with twice as many terms.
        """
        parts: list[tuple[Fraction | int, Terms]] = []
        for product, number in terms.items():
            inside, outside = product.split(lambda factor: factor.op == "where")
            switched = self._factor((*holds, inside), where(condition, ZERO, inside.expr()))
            parts.append((number, _times(switched, {outside: Fraction(1)})))
        return combine(parts)

    def _branches(self, condition: Expr, then: Terms, otherwise: Terms) -> Terms:
        """Expand "then if condition else otherwise" term by term. A term that both branches have needs no condition."""
        shared = {product: number for product, number in then.items() if otherwise.get(product) == number}
        parts: list[tuple[Fraction | int, Terms]] = [(1, shared)]
        for holds, terms in ((True, then), (False, otherwise)):
            for product, number in terms.items():
                if product not in shared:
                    outside, inside = product.split(lambda f: self.varies(f) and not self.varies(condition))
                    pair = (inside.expr(), ZERO) if holds else (ZERO, inside.expr())
                    switched = self._factor((condition, holds, inside), where(condition, *pair))
                    parts.append((number, _times(switched, {outside: Fraction(1)})))
        return combine(parts)


def _summed(signs: Sequence[int], parts: Sequence[Terms]) -> Terms:
    """The sum of `parts`, each times its sign, 1 or -1."""
    result: Terms = {}
    for sign, terms in zip(signs, parts, strict=True):
        add_to(result, terms, sign)
    return result


def _ends_a_long_chain(product: Product) -> bool:
    """Whether the product has _LONG_CHAIN conditions or more, or a factor that `Expander._unless` has merged."""
    conditions = [factor for factor in product.factors if factor.op == "where"]
    return len(conditions) >= _LONG_CHAIN or any(factor.args[1] is ZERO for factor in conditions)


def _switched(terms: Terms) -> int:
    """The number of terms that contain a condition."""
    return sum(any(factor.op == "where" for factor in product.factors) for product in terms)


def _outsized(terms: Terms) -> bool:
    """Whether a coefficient or an exponent is too large to expand further.

    Under repeated squaring, an exponent and the length of a coefficient double each time.
    """
    for p, number in terms.items():
        top, bottom = number.as_integer_ratio()
        if (abs(top) | bottom).bit_length() > 200 or max(map(abs, p.factors.values()), default=0) > 60:
            return True
    return False


def _times(left: Terms, right: Terms) -> Terms:
    if len(left) == len(right) == 1:
        ((p, a),), ((q, b),) = left.items(), right.items()
        return {p * q: b if a == 1 else a if b == 1 else a * b}
    return combine((a, {p * q: b for q, b in right.items()}) for p, a in left.items())


def _raised(single: Terms, n: int) -> Terms:
    ((product, number),) = single.items()
    return {Product({factor: k * n for factor, k in product.factors.items()}): number**n}
