"""Conditions on a matrix of expressions for its eigenvalues to lie inside the unit circle."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.polynomial.polynomial import polymul, polypow

from nsfd_core.model.expr import ONE, ZERO, Expr, total

Matrix = Sequence[Sequence[Expr]]


def characteristic(rows: Matrix) -> list[Expr]:
    """The coefficients of det(z - A), highest power first, by the recurrence of Faddeev and LeVerrier."""
    size = range(len(rows))
    coefficients, product = [ONE], [[ZERO for _ in size] for _ in size]
    for k in size:
        shifted = [[product[i][j] + (coefficients[-1] if i == j else 0) for j in size] for i in size]
        product = [[total(rows[i][m] * shifted[m][j] for m in size) for j in size] for i in size]
        coefficients.append(-total(product[i][i] for i in size) / (k + 1))
    return coefficients


def on_half_plane(rows: Matrix) -> list[Expr]:
    """The characteristic polynomial in w, for z = (1 + w)/(1 - w): inside the unit circle, w has a negative real part.

    An eigenvalue of 1 makes the last coefficient 0. They add up to more than 0, so one below 0 shows an
    eigenvalue outside the circle.
    """
    n, coefficients = len(rows), characteristic(rows)
    parts = [polymul(polypow([1, 1], n - k), polypow([1, -1], k)) for k in range(n + 1)]
    return [
        total(int(part[power]) * c for part, c in zip(parts, coefficients, strict=True)) for power in range(n, -1, -1)
    ]


def routh_conditions(coefficients: Sequence[Expr]) -> list[Expr]:
    """Claims that together put every root to the left of the imaginary axis."""
    upper, lower = list(coefficients[0::2]), list(coefficients[1::2])
    claims = [upper[0] > 0]
    while lower:
        claims.append(lower[0] > 0)
        # Each row is scaled by the entry just claimed positive, in place of dividing by it.
        upper, lower = lower, [lower[0] * a - upper[0] * b for a, b in zip(upper[1:], [*lower[1:], ZERO], strict=False)]
    return claims


def schur_conditions(rows: Matrix) -> list[Expr]:
    """Claims that all hold just when every eigenvalue is inside the unit circle."""
    return routh_conditions(on_half_plane(rows))
