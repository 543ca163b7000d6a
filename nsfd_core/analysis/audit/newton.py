"""Roots that the model allows: from many starts at once in floats, then one at a time to many digits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.precise import applied, refine
from nsfd_core.analysis.stepmap import StepMap, Tangent, stacked
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.numeric import Array, evaluate

STEPS = 30


def roots(step: StepMap, residuals: Sequence[Expr], hs: Array, starts: Array, scales: Array) -> tuple[Array, Array]:
    """The distinct pairs of h and state that seem to make the residuals 0, from one start for each h."""
    tangent, x, least = Tangent(residuals, step.y), starts.copy(), 1e-3 * scales[:, None]
    active, settled = np.arange(len(hs)), np.zeros(len(hs), dtype=bool)
    lowest = np.zeros_like(least)
    lowest[list(step.model.system.signed)] = -np.inf
    with np.errstate(all="ignore"):
        for _ in range(STEPS):
            point = step.point(x[:, active], hs[active])
            residual = stacked(evaluate(residuals, point), active.shape)
            change = np.einsum("mij,jm->im", _inverse(tangent(point), scales), residual)
            size = np.abs(x[:, active]) + least
            done = (np.abs(change) <= 1e-11 * size).all(axis=0)
            settled[active] = done & (np.abs(residual[: len(x)]) <= 1e-8 * size).all(axis=0)
            x[:, active] = np.maximum(x[:, active] - change, lowest)
            active = active[~done & np.isfinite(change).all(axis=0)]
            if not active.size:
                break
    hs, x = hs[settled], np.where(np.abs(x) < 1e-10 * least, 0, x)[:, settled]
    rounded = np.round(np.log(np.abs(x) + 1e-6 * least), 5)
    _, first = np.unique(np.vstack([hs, rounded, x < 0]), axis=1, return_index=True)
    return hs[first], x[:, first]


def refined(residual: Callable[[list[Any]], list[Any]], slopes: Array, state: Array, digits: int) -> list[Any] | None:
    """The root of `residual` that `state` is the rounding of, to that many digits, or None. An empty state stays so."""
    size = np.abs(state).max() or 1.0
    inverse = (state != 0)[:, None] * _inverse(slopes, np.abs(state) + 1e-3 * size)
    if not np.isfinite(inverse).all():
        return None
    x = refine(residual, lambda _, errors: applied(inverse, errors), state.tolist(), size * mpmath.mpf(10) ** -digits)
    return x if x is not None and np.allclose(np.array(x, dtype=float), state, 1e-6, 1e-12 * size) else None


def _inverse(matrices: Array, scales: Array) -> Array:
    """The least-squares inverse of each, since a conserved total makes it singular."""
    with np.errstate(all="ignore"):
        rows = np.pad(scales, (0, matrices.shape[-2] - len(scales)), "maximum")  # further equations follow
        scaled = matrices * scales / rows[:, None]
        finite = np.isfinite(scaled).all(axis=(-2, -1), keepdims=True)
        return np.where(finite, np.linalg.pinv(np.where(finite, scaled, 0), 1e-11), np.nan) * scales[:, None] / rows
