"""The explicit scheme of Mehdizadeh Khalsaraei, Davari Algoo and Shokri Jahandizi for the MSEIR model."""

from __future__ import annotations

from nsfd_core.expr.graph import Expr, exprel, maximum
from nsfd_core.schemes.published import Parameters, State


def phi(p: Parameters, h: Expr) -> Expr:
    """The denominator (1 - exp(-Q h))/Q, where Q is the largest rate among the model's linear terms."""
    Q = maximum(p.delta, maximum(p.epsilon, p.gamma) + (p.d + p.q))
    return h * exprel(-Q * h)


def khalsaraei(y: State, p: Parameters, phi: Expr) -> tuple[Expr, ...]:
    """The paper's updates of m, s, e, i and r, in that order. First order; preserves the total population.

    The scheme is positive while phi <= 1/max(delta/2, epsilon + d + q, gamma + d + q). The denominator `phi` above
    meets that bound for every h.
    """
    birth = p.d + p.q
    m = (birth * (y.e + y.i + y.r) * phi + y.m * (1 - p.delta * phi / 2)) / (1 + p.delta * phi / 2)
    s = (y.s + p.delta * phi / 2 * (m + y.m)) / (1 + p.beta * phi * y.i)
    e = y.e * (1 - (p.epsilon + birth) * phi) + p.beta * phi * s * y.i
    i = y.i * (1 - (p.gamma + birth) * phi) + phi * p.epsilon * y.e
    r = y.r * (1 - birth * phi) + phi * p.gamma * y.i
    return m, s, e, i, r
