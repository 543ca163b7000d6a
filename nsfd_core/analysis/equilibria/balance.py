"""Equations at rest as gains against losses, and Newton's method for them on a face of the orthant.

It solves log(gains) = log(losses) in the logarithms of the states that are not empty. So no state goes negative,
and one of 1e-20 is found as well as one of 1e20. A signed state is never empty, and has asinh in place of log.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import mpmath
import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.equilibria.matrices import FLAT, LARGE, LeastSquares, Matrix, matrix_function, slopes_of, solver
from nsfd_core.analysis.precise import evaluate_mp, refine
from nsfd_core.expr.graph import CONDITIONS, ZERO, Expr, fold, maximum, variation, walk, where
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.python import as_function
from nsfd_core.expr.signs import nonnegative

Face = NDArray[np.bool_]  # which states are not empty
Sides = tuple[Expr, Expr]

_BALANCED = 1e-11  # gains and losses that agree to this share are equal
_CALL = 600  # what a call and its few small arrays cost, in operations
_RELAXING = 50  # steps
_HOPELESS = 500  # a step in the logarithms, of which only a hundredth could be taken
_PRECISELY = 80  # how much dearer an operation is in mpmath


class Point(NamedTuple):
    state: Array
    dimension: int  # of the continuum that it lies in


def gains_and_losses(roots: Iterable[Expr], signed: Mapping[Expr, float]) -> list[Sides]:
    """Each root as a difference of two expressions that are not negative.

    A `signed` symbol has its usual size added to both, so that they stay smooth and above 0 as it passes 0.
    """
    any_sign = variation(signed)

    def rule(node: Expr, inner: list[Sides]) -> Sides:
        if node.op == "const":
            return maximum(node, 0), maximum(-node, 0)
        if node in signed:
            return where(node < 0, 0, node) + signed[node], where(node < 0, -node, 0) + signed[node]
        if not inner or node.op in CONDITIONS:
            return node, ZERO
        (a, b), (c, d) = inner[0], inner[-1]
        match node.op:
            case "add":
                return a + c, b + d
            case "sub":
                return a + d, b + c
            case "neg":
                return b, a
            case "mul":
                return a * c + b * d, a * d + b * c
            case "div" if d is ZERO and c is not ZERO:
                return a / c, b / c
            case "where":
                return where(a, inner[1][0], c), where(a, inner[1][1], d)
        if OPERATORS[node.op].sign in ("positive", "nonnegative") or (not any_sign(node) and nonnegative(node)):
            return node, ZERO
        return maximum(node, 0) + 1, maximum(-node, 0) + 1  # neither side is 0, which would have no logarithm

    return fold(roots, rule)


class Balance:
    """The `equations` in the unknowns `y`, of which the `signed` have those usual sizes. `work` counts operations."""

    def __init__(self, equations: Sequence[Expr], y: Sequence[Expr], signed: Mapping[Expr, float]) -> None:
        self.y, self.work = y, 0
        self.usual = np.array([signed.get(name, 0.0) for name in y])
        self.signed, self.large = self.usual > 0, len(y) > LARGE
        self._signed = np.flatnonzero(self.signed)
        self._sides = [side for both in zip(*gains_and_losses(equations, signed), strict=True) for side in both]
        self._values, self._size = as_function(self._sides, y), len(walk(self._sides))

    def __call__(self, state: Array) -> Array:
        self.work += _CALL + self._size + 2 * len(self._sides)
        return np.array(self._values(state.tolist()), dtype=float).reshape(2, -1)

    @cached_property
    def _slopes(self) -> tuple[Callable[..., Matrix], int]:
        rows = slopes_of(self._sides, self.y)
        size = len(walk(entry for row in rows for entry in row.values())) + 2 * sum(map(len, rows))
        return matrix_function(rows, len(self.y), self.y, sparse=self.large), size + (20_000 if self.large else _CALL)

    def slopes(self, state: Array) -> Matrix:
        """Of the gains, and below them of the losses."""
        function, cost = self._slopes
        self.work += cost
        return function(state.tolist())

    def holds(self, state: Array) -> bool:
        gains, losses = sides = self(state)
        return bool(np.isfinite(sides).all() and (np.abs(gains - losses) <= 10 * _BALANCED * gains).all())

    def widths(self, state: Array) -> Array:
        """How far each unknown moves for a unit of its coordinate."""
        return np.hypot(state, self.usual)

    def moved(self, state: Array, step: Array) -> Array:
        result = state * np.exp(step)
        if (k := self._signed).size:
            result[k] = state[k] * np.cosh(step[k]) + np.hypot(state[k], self.usual[k]) * np.sinh(step[k])
        return result

    def between(self, start: Array, end: Array) -> Array:
        """The step that leads from one point of a face to another."""
        step = np.log(np.divide(end, start, out=np.ones_like(end), where=(start > 0) & (end > 0)))
        if (k := self._signed).size:
            step[k] = np.arcsinh(end[k] / self.usual[k]) - np.arcsinh(start[k] / self.usual[k])
        return step

    def _residual(self, state: Array) -> tuple[Array, Array]:
        gains, losses = sides = self(state)
        return np.where(gains == losses, 0 * gains, np.log(gains / losses)), sides

    def linearised(self, state: Array, face: Face, sides: Array | None = None) -> LeastSquares:
        slopes, sizes = self.slopes(state), (self(state) if sides is None else sides).ravel()
        if self.large:
            slopes.data *= self.widths(state)[slopes.indices] / np.repeat(sizes, np.diff(slopes.indptr))
            slopes.data[~np.isfinite(slopes.data)] = 0
        else:
            slopes *= self.widths(state) / sizes[:, None]
            slopes[~np.isfinite(slopes)] = 0
        system = LeastSquares((slopes[: len(sizes) // 2] - slopes[len(sizes) // 2 :])[:, np.flatnonzero(face)])
        self.work += 3 * _CALL + system.cost
        return system

    def newton(self, state: Array, face: Face, most: int = 80) -> Array | None:
        """A zero near `state`, reached by moving the unknowns of `face` alone."""
        (residual, sides), balanced = self._residual(state), False
        for _ in range(most):
            worst = np.abs(residual).max()
            if not np.isfinite(worst):
                return None
            if not worst:
                return state
            step = np.zeros(len(state))
            step[face] = self.linearised(state, face, sides).solve(-residual)
            longest = np.abs(step).max()
            if not balanced and worst < _BALANCED:
                if longest > 1e-2:  # still moving, towards the edge of the face or to infinity
                    return None
                balanced = True
            if longest < 1e-15:
                break
            if self.large and longest > _HOPELESS:
                return None
            share = 5 / max(longest, 5)
            for _ in range(1 if balanced else 6):
                trial = self.moved(state, share * step)
                after, there = self._residual(trial)
                if after @ after < (1 - 1e-3 * share) * (residual @ residual) and self.widths(trial)[face].all():
                    state, residual, sides = trial, after, there
                    break
                share *= 0.3
            else:
                break
        return np.where(np.abs(state) < 1e-14 * self.usual, 0, state) if balanced else None

    def relaxed(self, state: Array, face: Face) -> Array:
        """Where implicit Euler steps of growing length lead from `state`, in a large model.

        Newton's method alone stalls on a long line of cells, where a small imbalance asks for a huge step.
        """
        from scipy.sparse import eye_array

        k, half, length = np.flatnonzero(face), len(self._sides) // 2, 0.0
        for _ in range(_RELAXING if k.size else 0):
            slopes, (gains, losses) = self.slopes(state), self(state)
            jacobian = (slopes[k] - slopes[half + k])[:, k]
            self.work += 40_000 + 20 * jacobian.nnz
            fastest = abs(jacobian).max()
            length = length or 1 / fastest
            solve = solver(eye_array(k.size) / length - jacobian) if 0 < length * fastest < 1e11 else None
            if solve is None:
                break
            trial = state.copy()
            trial[k] += solve((gains - losses)[k])
            if np.isfinite(trial).all() and (trial > 0)[face & ~self.signed].all():
                state, length = trial, 5 * length
            else:
                length /= 4
        return state

    def survives_more_digits(self, state: Array, face: Face) -> bool:
        """Far out, a small term that unbalances an equation is lost in rounding, and a continuum seems to be there."""
        system, widths = self.linearised(state, face), self.widths(state)

        def residual(x: list[Any]) -> list[Any]:
            self.work += _PRECISELY * self._size
            sides = np.reshape(evaluate_mp(self._sides, dict(zip(self.y, x, strict=True))), (2, -1))
            return [(a - b) / (a + b) * 2 if a != b else 0 for a, b in sides.T]

        def correction(_: list[Any], errors: Sequence[Any]) -> list[Any]:
            size, step = mpmath.fsum(map(abs, errors)), np.zeros(len(state))
            step[face] = system.solve(np.array([float(error / size) for error in errors]), FLAT)
            return [size * change for change in (widths * step).tolist()]

        with mpmath.workdps(60):
            return refine(residual, correction, state.tolist(), 1e-45) is not None
