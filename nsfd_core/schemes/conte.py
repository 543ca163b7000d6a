"""The schemes of Conte, Guarino, Pagano and Paternoster for their COVID-19 model. Equation numbers are the paper's."""

from __future__ import annotations

from nsfd_core.expr.graph import Expr, exprel
from nsfd_core.schemes.published import Parameters, State


def phi(p: Parameters, h: Expr) -> Expr:
    """The only denominator that the paper defines: (1 - exp(-alpha k h))/(alpha k)."""
    return h * exprel(-p.alpha * p.k * h)


def conte_10(y: State, p: Parameters, phi: Expr) -> tuple[Expr, ...]:
    """Eq. (10), in its explicit form (12). First order. Positive only while the numerators of S and I are."""
    alpha_k = p.alpha * p.k
    S = (phi * (p.b - p.k) + (1 + phi * alpha_k * y.I) * y.S) / (1 + phi * p.mu + phi * alpha_k * p.beta * y.I)
    gained = phi * p.k + (1 - phi * alpha_k * y.S) * y.I + phi * alpha_k * p.beta * S * y.I
    I = gained / (1 + phi * (p.d0 + p.gamma + p.mu))
    R = (y.R + phi * p.gamma * I) / (1 + phi * p.mu)
    return S, I, R


def conte_16(y: State, p: Parameters, phi: Expr) -> tuple[Expr, ...]:
    """Eq. (16), after Mickens. First order. Positive only while the numerators of S and I and the divisor of S are."""
    contact = p.alpha * p.k * (p.beta - 1)
    S = (y.S + phi * (p.b - p.k)) / (1 + phi * (p.mu + contact * y.I))
    I = (y.I + phi * (contact * S * y.I + p.k)) / (1 + phi * (p.mu + p.gamma + p.d0))
    R = (y.R + phi * p.gamma * I) / (1 + phi * p.mu)
    return S, I, R
