"""Explicit Runge–Kutta methods, for any model. They keep every linear total; none is positive for every h."""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.expr.graph import PHI, TIME, Expr, H, substitute
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Step


def euler(system: System) -> Step:
    """y + h f(t, y). First order."""
    return Step(_moved(system, PHI, system.rhs), differences=system.rhs)


def midpoint(system: System) -> Step:
    """The slope at the end of half an Euler step. Second order."""
    return Step(_moved(system, PHI, _slope(system, 0.5, system.rhs)))


def heun(system: System) -> Step:
    """The mean of the slopes at both ends of an Euler step. Second order."""
    slopes = zip(system.rhs, _slope(system, 1, system.rhs), strict=True)
    return Step(_moved(system, PHI / 2, [a + b for a, b in slopes]))


def rk4(system: System) -> Step:
    """Kutta's classical four-stage method. Fourth order."""
    k1 = system.rhs
    k2 = _slope(system, 0.5, k1)
    k3 = _slope(system, 0.5, k2)
    k4 = _slope(system, 1, k3)
    slopes = zip(k1, k2, k3, k4, strict=True)
    return Step(_moved(system, PHI / 6, [a + 2 * (b + c) + d for a, b, c, d in slopes]))


def _moved(system: System, length: Expr, slope: Sequence[Expr]) -> tuple[Expr, ...]:
    return tuple(y + length * k for y, k in zip(system.y, slope, strict=True))


def _slope(system: System, share: float, along: Sequence[Expr]) -> list[Expr]:
    """f after that `share` of a step `along` a slope."""
    stage = dict(zip(system.y, _moved(system, share * PHI, along), strict=True))
    return substitute(system.rhs, stage | {TIME: TIME + share * H})
