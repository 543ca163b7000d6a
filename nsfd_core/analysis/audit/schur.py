"""Proofs that a step's eigenvalues lie inside the unit circle, or that one does not, by Routh–Hurwitz."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import mpmath
from numpy.polynomial.polynomial import polymul, polypow

from nsfd_core.analysis.audit.claims import Assumptions, all_proved, establish, first_proved
from nsfd_core.analysis.audit.counterexamples import DIGITS
from nsfd_core.analysis.audit.finding import state_text
from nsfd_core.analysis.audit.model_equilibria import ModelEquilibrium, refined_equilibrium
from nsfd_core.analysis.audit.region import AuditSpace
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import ONE, ZERO, Expr, const, substitute, symbols_in, total

_MOST_STATES = 6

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
    """The coefficients, highest power first, of the characteristic polynomial in w, where z = (1 + w)/(1 - w).

    An eigenvalue z is inside the unit circle if and only if w has a negative real part. An eigenvalue of 1 makes the
    last coefficient 0. The coefficients have a positive sum, so a negative one shows an eigenvalue outside the circle.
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
    """Claims that all hold if and only if every eigenvalue is inside the unit circle."""
    return routh_conditions(on_half_plane(rows))


def stability_proof(space: AuditSpace, points: Sequence[ModelEquilibrium]) -> Assumptions | None:
    """Try to prove that each equilibrium has the model's stability at every h. Return the assumptions, or None.

    The step must be explicit and smooth, with few states. The equilibria must be isolated, with rational coordinates.
    """
    step = space.step
    if step.updates is None or len(step.y) > _MOST_STATES or step.has_corners or not all(p.isolated for p in points):
        return None
    if not symbols_in(*step.denominators.values()).isdisjoint(step.y):
        return None
    if (assumptions := all_proved(_proof_at(space, point) for point in points)) is None:
        return None
    places = (f"({state_text(step.model.states, p.state)}), which is {p.kind}" for p in points)
    return (*assumptions, "the model's equilibria are " + ", and ".join(places))


def _proof_at(space: AuditSpace, point: ModelEquilibrium) -> Assumptions | None:
    step = space.step
    with mpmath.workdps(DIGITS):
        if (root := refined_equilibrium(space, point.state, 300)) is None:
            return None
        # These fractions are a guess at the exact equilibrium. The claims in `fixed` verify it.
        exact = {y: const(Fraction(str(x)).limit_denominator(10**120)) for y, x in zip(step.y, root, strict=True)}
    fixed = [*(equal(f, 0) for f in step.model.system.rhs), *map(equal, step.updates or (), step.y)]
    try:
        claims = substitute(fixed, exact)
        coefficients = on_half_plane([substitute(row, exact) for row in step.update_jacobian])
    except InputError:  # A formula divides by 0 at the equilibrium.
        return None
    reduced = coefficients[: len(coefficients) - point.neutral]
    claims += [equal(c, ZERO) for c in coefficients[len(reduced) :]]
    options = [routh_conditions(reduced)] if point.stable else [[c < 0] for c in reduced[::-1][:2]]
    if point.centre:  # The polynomial must be a*w^2 + c with a, c > 0, whose roots are imaginary.
        options = [[reduced[0] > 0, equal(reduced[1], ZERO), reduced[2] > 0]] if len(reduced) == 3 else []
    return first_proved(establish(space, claims + option) for option in options)
