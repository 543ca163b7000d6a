"""The matrix function phi1(A) b, where phi1(z) = (exp(z) - 1)/z, as a routine that a step can call.

It is computed by scaling and squaring. The squaring works on exp(A) - I, because adding I would round away a slow rate
beside a fast one. `integrate/methods/routines.py` has the same method as compiled code.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nsfd_core.expr.graph import ZERO, Expr
from nsfd_core.expr.operators import Operator
from nsfd_core.expr.routines import Routine

SMALL_NORM, TERMS = 0.3, 12  # For a matrix up to this norm, this many terms of the series give phi1 to rounding.


def phi1(matrix: Mapping[tuple[int, int], Expr], vector: Sequence[Expr]) -> list[Expr]:
    """The vector phi1(A) b. `matrix` holds the nonzero entries of A by row and column, and `vector` is b."""
    return Phi1.of(len(vector), tuple(matrix))([*matrix.values(), *vector]) if matrix else list(vector)


class Phi1(Routine):
    """The routine for phi1(A) b. Its arguments are the entries of A at the places in `pattern`, followed by b."""

    pattern: tuple[tuple[int, int], ...]

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def of(size: int, pattern: tuple[tuple[int, int], ...]) -> Phi1:
        op = Phi1(Routine.name_for("phi1", size, pattern))
        op.size, op.pattern = size, pattern
        return op

    def record(self) -> Operator:
        arity = len(self.pattern) + self.size
        text = self.text(arity)
        return Operator(self, arity, self._value, text.form, text, self._derivative, mpmath=self._precise_value)

    def _augmented(self, arguments: Sequence[Any], kind: type) -> Any:
        """The matrix [A, b], or a stack of them if the arguments are arrays."""
        n, shape = self.size, np.broadcast_shapes(*map(np.shape, arguments))
        both: Any = np.zeros((*shape, n, n + 1), kind)
        for (i, j), value in zip([*self.pattern, *((i, n) for i in range(n))], arguments, strict=True):
            both[..., i, j] = value
        return both

    @np.errstate(all="ignore")
    def _value(self, *arguments: Any) -> Any:
        both = self._augmented(arguments, float)
        stack = both.reshape(-1, *both.shape[-2:])
        nonzero = stack[:, :, -1].any(axis=1)
        norms = np.abs(stack[nonzero, :, :-1]).sum(axis=2).max(axis=1)
        halvings = np.maximum(np.frexp(norms / SMALL_NORM)[1], 0)
        found = _series(np.ldexp(stack[nonzero], -halvings[:, None, None]), TERMS)
        for k in range(halvings.max(initial=0)):
            part = found[halvings > k]
            found[halvings > k] = 2 * part + part[..., :-1] @ part
        stack[nonzero] = found
        return np.moveaxis(stack[..., -1].reshape(both.shape[:-1]), -1, 0)

    def _precise_value(self, mpmath: Any, *arguments: Any) -> list[Any]:
        """The same function in mpmath's current precision."""
        both = self._augmented(arguments, object)
        if not any(both[:, -1]):
            return [mpmath.mpf(0)] * self.size
        norm = max(mpmath.fsum(row, absolute=True) for row in both[:, :-1])
        if not (all(map(mpmath.isfinite, arguments)) and norm < 1e300):
            return [mpmath.nan] * self.size
        bits = mpmath.mp.prec
        exponent = int(max(mpmath.mag(norm), -bits))
        halvings = max(0, exponent + int(bits**0.5))
        with mpmath.extraprec(20 + max(0, exponent)):
            found = _series(both * mpmath.ldexp(1, -halvings), 1 + bits // (halvings - exponent))
            for _ in range(halvings):
                found = 2 * found + found[:, :-1] @ found
        return [+value for value in found[:, -1]]

    def _derivative(self, _: Expr, *both: Expr) -> Expr:
        """The directional derivative: the first half of phi1([[A, dA], [0, A]]) (db, b) (Mathias, 1996).

        `both` holds the arguments followed by their derivatives.
        """
        n, count = self.size, len(self.pattern)
        (A, b), (dA, db) = ((half[:count], half[count:]) for half in (both[: count + n], both[count + n :]))
        matrix = {
            (i + down, j + right): entry
            for down, right, entries in ((0, 0, A), (n, n, A), (0, n, dA))
            for (i, j), entry in zip(self.pattern, entries, strict=True)
            if entry is not ZERO
        }
        return Expr(Phi1.of(2 * n, tuple(matrix)), (*matrix.values(), *db, *b))


def _series(both: Any, terms: int) -> Any:
    """Sum the series of phi1(A) [A, b], which equals [exp(A) - I, phi1(A) b], by Horner's rule."""
    found = both
    for k in range(terms, 1, -1):
        found = both + both[..., :-1] @ found / k
    return found
