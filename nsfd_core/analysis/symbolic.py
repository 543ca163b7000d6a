"""Convert expressions to and from SymPy, node by node. Nothing is parsed from text, so no user's text is run."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import mpmath
import sympy

from nsfd_core.expr.graph import ONE, PI, ZERO, Expr, Signed, call, const, fold, symbol, where
from nsfd_core.expr.operators import OPERATORS, in_library
from nsfd_core.expr.precise import OPERATIONS


class _Special(sympy.Function):
    """A function that SymPy should not expand.

    Its closed form, which `rewrite(sympy.exp)` gives, has a removable singularity or loses digits by cancellation.
    """

    def _eval_evalf(self, prec: int) -> Any:
        if not all(arg.is_number for arg in self.args):
            return None
        with mpmath.workprec(prec + 10):
            value = OPERATIONS[type(self).__name__](*(arg._to_mpmath(prec + 10) for arg in self.args))
        return sympy.Expr._from_mpmath(value, prec)

    def _eval_is_real(self) -> bool | None:
        return all(arg.is_real for arg in self.args) or None


class exprel(_Special):
    """(exp(x) - 1)/x, and 1 at x = 0."""

    @classmethod
    def eval(cls, x: Any) -> Any:
        return sympy.S.One if x.is_zero else None

    def fdiff(self, argindex: int = 1) -> Any:
        return exprel_slope(*self.args)

    def _eval_is_positive(self) -> bool | None:
        return self.is_real

    def _eval_rewrite_as_exp(self, x: Any, **_: Any) -> Any:
        return (sympy.exp(x) - 1) / x


class exprel_slope(_Special):
    """The derivative of exprel."""

    @classmethod
    def eval(cls, x: Any) -> Any:
        return sympy.S.Half if x.is_zero else None

    def fdiff(self, argindex: int = 1) -> Any:
        (x,) = self.args
        return sympy.Piecewise((sympy.Rational(1, 3), sympy.Eq(x, 0)), ((sympy.exp(x) - 2 * self) / x, True))

    def _eval_is_positive(self) -> bool | None:
        return self.is_real

    def _eval_rewrite_as_exp(self, x: Any, **_: Any) -> Any:
        return ((x - 1) * sympy.exp(x) + 1) / x**2


class lambert_log(_Special):
    """The solution z of z + x*(1 - exp(-z)) = s."""

    @classmethod
    def eval(cls, x: Any, s: Any) -> Any:
        return s if x.is_zero or s.is_zero else None

    def fdiff(self, argindex: int = 1) -> Any:
        return (sympy.exp(-self) - 1 if argindex == 1 else 1) / (1 + self.args[0] * sympy.exp(-self))

    def _eval_is_nonnegative(self) -> bool | None:
        return all(arg.is_nonnegative for arg in self.args) or None

    def _eval_rewrite_as_exp(self, x: Any, s: Any, **_: Any) -> Any:
        return s - x + sympy.LambertW(x * sympy.exp(x - s))


_TO_SYMPY = {name: in_library(sympy, op.sympy) for name, op in OPERATORS.items() if op.sympy} | {
    special.__name__: special for special in (exprel, exprel_slope, lambert_log)
}
_FROM_SYMPY = {function: name for name, function in _TO_SYMPY.items()}


def to_sympy(roots: Iterable[Expr], known: Mapping[Expr, Any] | None = None, **assumptions: bool) -> list[Any]:
    """Each root in SymPy. `known` gives replacements for some parts. Other symbols are real, with `assumptions`."""

    def rule(node: Expr, args: list[Any]) -> Any:
        if node.op == "symbol":
            # SymPy caches equal symbols. Unmarked, a signed name could reach a model whose state is not signed.
            marks = {"signed": True} if type(node.value) is Signed else {}
            return sympy.Symbol(node.value, **{"real": True, **assumptions, **marks})
        if node.op == "const":
            return rational(node.value)
        return (_TO_SYMPY.get(node.op) or in_library(sympy, OPERATORS[node.op].sympy or node.op))(*args)

    given = {k: rational(v) if isinstance(v, int | float | Fraction) else v for k, v in (known or {}).items()}
    return fold(roots, rule, given)


def rational(number: float | Fraction) -> Any:
    """A number exactly; a float counts as the decimal that it prints as."""
    value = const(number).value
    return sympy.Rational(value.numerator, value.denominator)


def from_sympy(root: Any) -> Expr:
    """A SymPy expression as an Expr, matching symbols by name. Raises ValueError for a function that Expr lacks."""

    @functools.cache
    def convert(node: Any) -> Expr:
        if node.is_Symbol:
            return symbol(node.name)
        if node.is_Rational or node.is_Float:
            return const(Fraction(node.p, node.q) if node.is_Rational else float(node))
        if node in _CONSTANTS:
            return _CONSTANTS[node]
        if node.is_Add:
            terms = sorted(node.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
            first, *others = terms
            return functools.reduce(plus, others, convert(first))
        if node.is_Mul and node.as_coeff_Mul()[0] < 0:
            return -convert(-node) if len(node.args) > 2 or not node.args[1].is_Add else product(node)
        if node.is_Mul or node.is_Pow:
            return product(node)
        if isinstance(node, sympy.Piecewise) and node.args[-1].cond == sympy.true:
            result = convert(node.args[-1].expr)
            for piece in node.args[-2::-1]:
                result = where(convert(piece.cond), convert(piece.expr), result)
            return result
        if isinstance(node, sympy.Gt | sympy.Ge):
            return convert(node.reversed)
        if isinstance(node, sympy.Ne):
            return call("not", call("eq", *map(convert, node.args)))
        if isinstance(node, sympy.ITE):
            return convert(node.to_nnf())
        if node.func not in _FROM_SYMPY:
            raise ValueError(f"an expression cannot hold {node.func.__name__}")
        op, args = _FROM_SYMPY[node.func], [convert(arg) for arg in node.args]
        return call(op, *args) if len(args) == 1 else functools.reduce(functools.partial(call, op), args)

    def plus(before: Expr, term: Any) -> Expr:
        return before - convert(-term) if term.is_Number and term < 0 else before + convert(term)

    def product(node: Any) -> Expr:
        above, below = ONE, ONE
        for factor in node.as_ordered_factors():
            base, exponent = factor.args if factor.is_Pow else (factor, sympy.S.One)
            if factor.is_Rational:
                above, below = above * factor.p, below * factor.q
            elif exponent.is_Rational and exponent < 0:
                below = below * raised(base, -exponent)
            else:
                above = above * raised(base, exponent)
        return above / below

    def raised(base: Any, exponent: Any) -> Expr:
        return call("sqrt", convert(base)) if exponent == sympy.S.Half else convert(base) ** convert(exponent)

    return convert(sympy.sympify(root, strict=True))


_CONSTANTS = {sympy.pi: PI, sympy.E: call("exp", 1), sympy.true: ZERO < ONE, sympy.false: ONE < ZERO}
