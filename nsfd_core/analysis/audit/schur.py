"""Proofs that eigenvalues lie inside the unit circle, or that one does not, by the criterion of Routh and Hurwitz."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import mpmath
from numpy.polynomial.polynomial import polymul, polypow

from nsfd_core.analysis.audit.claims import Assumptions, establish
from nsfd_core.analysis.audit.counterexamples import DIGITS
from nsfd_core.analysis.audit.finding import state_text
from nsfd_core.analysis.audit.model_equilibria import Rest, precisely_at_rest
from nsfd_core.analysis.audit.region import Space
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


def stability_proof(space: Space, rests: Sequence[Rest]) -> Assumptions | None:
    """For a small step with no corner, and isolated equilibria that are fractions."""
    step = space.step
    if step.updates is None or len(step.y) > _MOST_STATES or step.has_corners or not all(r.isolated for r in rests):
        return None
    if not symbols_in(*step.denominators.values()).isdisjoint(step.y):
        return None
    assumptions: dict[str, None] = {}
    for rest in rests:
        if (assumed := _proof_at(space, rest)) is None:
            return None
        assumptions |= dict.fromkeys(assumed)
    places = (f"({state_text(step.model.states, r.state)}), which is {r.kind}" for r in rests)
    return (*assumptions, "the model's equilibria are " + ", and ".join(places))


def _proof_at(space: Space, rest: Rest) -> Assumptions | None:
    step = space.step
    with mpmath.workdps(DIGITS):
        if (root := precisely_at_rest(space, rest.state, 300)) is None:
            return None
        # A guess at the exact point, which the first claims then verify.
        exact = {y: const(Fraction(str(x)).limit_denominator(10**120)) for y, x in zip(step.y, root, strict=True)}
    fixed = [*(equal(side, 0) for side in step.model.system.rhs), *map(equal, step.updates or (), step.y)]
    try:
        claims = substitute(fixed, exact)
        coefficients = on_half_plane([substitute(row, exact) for row in step.slopes])
    except InputError:  # a division by zero
        return None
    kept = coefficients[: len(coefficients) - rest.neutral]
    claims += [equal(c, ZERO) for c in coefficients[len(kept) :]]
    options = [routh_conditions(kept)] if rest.stable else [[c < 0] for c in kept[::-1][:2]]
    if rest.centre:  # a w^2 + c, whose roots are imaginary
        options = [[kept[0] > 0, equal(kept[1], ZERO), kept[2] > 0]] if len(kept) == 3 else []
    proofs = (establish(space, claims + option) for option in options)
    return next((proof for proof in proofs if proof is not None), None)
