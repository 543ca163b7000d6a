"""The schemes of Chapwanya, Lubuma and Mickens for linear decay, Michaelis–Menten kinetics and an SIR model.

Equation numbers are the paper's, u+ is the value after a step, and W is Lambert's function. The paper's advection
schemes are in `advection.py`.
"""

from __future__ import annotations

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import PHI, TIME, Expr, H, exp, exprel, lambert_log, sqrt, symbols_in, where
from nsfd_core.expr.signs import per_capita
from nsfd_core.model.system import System
from nsfd_core.schemes.published import Parameters, State
from nsfd_core.schemes.step import Step


def phi_1(p: Parameters, h: Expr) -> Expr:
    """The denominator (exp(a h) - 1)/a."""
    return h * exprel(p.a * h)


def phi_2(p: Parameters, h: Expr) -> Expr:
    """The denominator (1 - exp(-a h))/a."""
    return h * exprel(-p.a * h)


def phi_sir(p: Parameters, h: Expr) -> Expr:
    """The denominator (1 - exp(-mu h))/mu, as printed with eq. (40)."""
    return h * exprel(-p.mu * h)


def chapwanya_22(system: System) -> Step:
    """Eq. (22): u+ = exp(-a h) u. Exact for u' = -a u, and so positive for every h."""
    u, p = _decay(system)
    return Step((exp(-p.a * H) * u,), {})


def chapwanya_24(system: System) -> Step:
    """Eq. (24): (u+ - u)/phi_1 = -a u+. Exact for u' = -a u, and so positive for every h."""
    u, p = _decay(system)
    return Step((u / (1 + p.a * PHI),), {PHI: phi_1(p, H)})


def chapwanya_25(system: System) -> Step:
    """Eq. (25): (u+ - u)/phi_2 = -a u. Exact for u' = -a u, and so positive for every h."""
    u, p = _decay(system)
    return Step((u * (1 - p.a * PHI),), {PHI: phi_2(p, H)})


def chapwanya_23(y: State, p: Parameters, h: Expr) -> tuple[Expr, ...]:
    """Eq. (23): u+ = W(b u exp(b u - a h))/b. Exact for u' = -a u/(1 + b u), and so positive for every h.

    The form used here neither overflows nor divides by b.
    """
    return (y.u * exp(-lambert_log(p.b * y.u, p.a * h)),)


def chapwanya_28(y: State, p: Parameters, phi: Expr) -> tuple[Expr, ...]:
    """Eq. (28): (u+ - u)/phi_1 = -a u+/(1 + b u). First order; positive for every h."""
    return (y.u / (1 + p.a * phi / (1 + p.b * y.u)),)


def chapwanya_29(y: State, p: Parameters, phi: Expr) -> tuple[Expr, ...]:
    """Eq. (29): (u+ - u)/phi_1 = -a u+/(1 + b u+). First order; positive for every h."""
    growth = 1 + p.a * phi  # Dividing the quadratic by this keeps its discriminant from overflowing.
    return (_positive_root(p.b / growth, 1 - p.b * y.u / growth, y.u / growth),)


def chapwanya_30(y: State, p: Parameters, phi: Expr) -> tuple[Expr, ...]:
    """Eq. (30): (u+ - u)/phi_2 = -a u/(1 + b u). First order; positive since a phi_2 < 1."""
    return (y.u * (1 - p.a * phi / (1 + p.b * y.u)),)


def chapwanya_42(y: State, p: Parameters, phi: Expr) -> tuple[Expr, ...]:
    """Eq. (42) for the SIR model: S+ solves a quadratic equation, and I+ and R+ follow from it in turn.

    First order, and positive for every h. If the total S + I + R starts at K, it stays there.
    """
    D = 1 + p.b * y.I + p.b * y.R
    supply, survival = y.S + p.mu * p.K * phi, 1 + p.mu * phi
    S = _positive_root(p.b * survival, D * survival - p.b * supply + p.a * phi * y.I, D * supply)
    I = (y.I + phi * p.a * S * y.I / (D + p.b * S)) / (1 + phi * (p.mu + p.gamma))
    R = (y.R + p.gamma * phi * I) / survival
    return S, I, R


def chapwanya_51(y: State, p: Parameters, phi: Expr) -> tuple[Expr, ...]:
    """Eq. (51) for the SIR model, which takes the infections in a step from the exact scheme (23).

    First order, and positive for every h. If the total S + I + R starts at K, it stays there. The scheme's fixed points
    depend on h, and differ from the model's equilibria. With x = bS/D, the paper's term (D/b) W is computed as S
    exp(-v), and its term (D/b)(x - W) as S v exprel(-v).
    """
    D = 1 + p.b * y.I + p.b * y.R
    v = lambert_log(p.b * y.S / D, p.a * y.I / D * H)
    S = (p.mu * p.K * phi + y.S * exp(-v)) / (1 + p.mu * phi)
    I = (y.I + y.S * v * exprel(-v)) / (1 + (p.mu + p.gamma) * phi)
    R = (y.R + p.gamma * phi * I) / (1 + p.mu * phi)
    return S, I, R


def phi_k(p: Parameters, h: Expr) -> Expr:
    """The denominator of eq. (51), which depends on the state: (1 - exp(-c h))/c with c = aI/(1 + bI + bR)."""
    return h * exprel(-p.a * p.I / (1 + p.b * p.I + p.b * p.R) * h)


def _positive_root(A: Expr, B: Expr, C: Expr) -> Expr:
    """The root x >= 0 of A x^2 + B x = C, by the form of the quadratic formula that avoids cancellation."""
    radical = sqrt(B * B + 4 * A * C)
    return where(B > 0, 2 * C / (B + radical), (radical - B) / (2 * A))


def _decay(system: System) -> tuple[Expr, Parameters]:
    """The state u and the rate a of the model u' = -a u. Any other model is refused."""
    u = system.y[0]
    a = per_capita(-system.rhs[0], u) if len(system.y) == 1 else None
    if a is None or not symbols_in(a).isdisjoint((u, TIME)):
        raise InputError(
            'the scheme is written for linear decay, a model with the one flow "u -> : a*u". '
            'Use "nsfd", which takes any model.'
        )
    return u, Parameters(a=a)
