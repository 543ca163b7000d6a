"""Mickens and Washington's scheme for the seasonal RSV model."""

from __future__ import annotations

from nsfd_core.expr.graph import Expr, exprel
from nsfd_core.schemes.published import Parameters, State


def phi(p: Parameters, h: Expr) -> Expr:
    """Eq. (8): (exp(mu h) - 1)/mu."""
    return h * exprel(p.mu * h)


def mickens_washington(y: State, new: State, p: Parameters) -> tuple[Expr, ...]:
    """Eq. (9): the right-hand sides of (X+ - X)/phi for S, I and R, where `new` holds the values X+.

    First order, and positive for every h. The total N follows N' = mu - mu N exactly. The equations are solved by
    elimination, since the paper's closed form (11)–(12) overflows for mu h > 236.
    """
    return (
        p.mu - p.mu * new.S - p.beta * new.S * y.I + p.gamma * new.R,
        p.beta * new.S * y.I - p.nu * new.I - p.mu * new.I,
        p.nu * new.I - p.gamma * new.R - p.mu * new.R,
    )
