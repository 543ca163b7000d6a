"""Laurent polynomials (sums of monomials whose exponents may be negative) with exact coefficients.

Variables are numbered. A `Monomial` is a sorted tuple of pairs (variable, non-zero exponent), and a `Laurent`
polynomial maps each monomial to its coefficient. Zero coefficients are dropped, so the zero polynomial is empty.
"""

from __future__ import annotations

from nsfd_core.analysis.lyapunov.sparse import combined
from nsfd_core.analysis.proof.field import Scalar

Monomial = tuple[tuple[int, int], ...]
Laurent = dict[Monomial, Scalar]

UNIT: Monomial = ()


def variable(v: int, n: int = 1) -> Monomial:
    return ((v, n),)


def logarithm(v: int) -> Monomial:
    """The logarithm of variable `v`, which is treated as a further variable with the negative number ~v."""
    return variable(~v)


def product(a: Monomial, b: Monomial, power: int = 1) -> Monomial:
    """The monomial a * b**power."""
    exponents = dict(a)
    for v, n in b:
        exponents[v] = exponents.get(v, 0) + power * n
    return tuple(sorted(item for item in exponents.items() if item[1]))


def shifted(p: Laurent, by: Monomial, power: int = 1) -> Laurent:
    """The polynomial `p` multiplied by the monomial by**power."""
    return {product(m, by, power): c for m, c in p.items()}


def times(a: Laurent, b: Laurent) -> Laurent:
    return combined((c, shifted(b, m)) for m, c in a.items())
