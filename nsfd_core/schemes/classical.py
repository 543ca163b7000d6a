"""The classical explicit Runge–Kutta methods, for any model y' = f(t, y).

Each preserves every linear invariant, and none is positive for every h. A given denominator replaces h in the updates
of the state, but not in the times of the stages.
"""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.expr.graph import PHI, TIME, Expr, H, substitute
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Step


def euler(system: System) -> Step:
    """Euler's method, of order 1: y+ = y + h f(t, y)."""
    return Step(_moved(system, PHI, system.rhs), differences=system.rhs)


def midpoint(system: System) -> Step:
    """The explicit midpoint method, of order 2: y+ = y + h f(t + h/2, y + h/2 f(t, y))."""
    return Step(_moved(system, PHI, _rhs_at(system, 0.5, system.rhs)))


def heun(system: System) -> Step:
    """Heun's method, of order 2: y+ = y + h (k1 + k2)/2, with k1 = f(t, y) and k2 = f(t + h, y + h k1)."""
    pairs = zip(system.rhs, _rhs_at(system, 1, system.rhs), strict=True)
    return Step(_moved(system, PHI / 2, [a + b for a, b in pairs]))


def rk4(system: System) -> Step:
    """Kutta's classical method, of order 4: y+ = y + h (k1 + 2 k2 + 2 k3 + k4)/6."""
    k1 = system.rhs
    k2 = _rhs_at(system, 0.5, k1)
    k3 = _rhs_at(system, 0.5, k2)
    k4 = _rhs_at(system, 1, k3)
    pairs = zip(k1, k2, k3, k4, strict=True)
    return Step(_moved(system, PHI / 6, [a + 2 * (b + c) + d for a, b, c, d in pairs]))


def _moved(system: System, length: Expr, direction: Sequence[Expr]) -> tuple[Expr, ...]:
    return tuple(y + length * k for y, k in zip(system.y, direction, strict=True))


def _rhs_at(system: System, fraction: float, along: Sequence[Expr]) -> list[Expr]:
    """The right-hand sides after that `fraction` of a step in the direction `along`."""
    stage = dict(zip(system.y, _moved(system, fraction * PHI, along), strict=True))
    return substitute(system.rhs, stage | {TIME: TIME + fraction * H})
