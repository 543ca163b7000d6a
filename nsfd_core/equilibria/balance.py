"""Equations at rest as gains against losses, and Newton's method for them on a face of the orthant.

It solves log(gains) = log(losses) in the logarithms of the states that are not empty. So no state goes negative,
and one of 1e-20 is found as well as one of 1e20. A signed state is never empty, and has asinh in place of log.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.equilibria.matrices import FLAT, LARGE, LeastSquares, Matrix, least_squares, matrix_function, slopes_of
from nsfd_core.equilibria.newton import Correction, Rows, newton
from nsfd_core.expr.graph import CONDITIONS, ZERO, Expr, fold, maximum, variation, walk, where
from nsfd_core.expr.numeric import Array, evaluator
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.python import as_function
from nsfd_core.expr.signs import nonnegative
from nsfd_core.lazy import lazy

Face = NDArray[np.bool_]  # which states are not empty
Sides = tuple[Expr, Expr]

_BALANCED = 1e-11  # gains and losses that agree to this share are equal
_LONGEST = 5  # step, in the logarithms
_MOST_NUMBERS = 2_000_000  # held at once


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
    """The `equations` in the unknowns `y`, of which the `signed` have those usual sizes.

    A point holds the unknowns, and then the values of the `constants`, which are 0 or more.
    """

    def __init__(
        self, equations: Sequence[Expr], y: Sequence[Expr], signed: Mapping[Expr, float], constants: Sequence[Expr] = ()
    ) -> None:
        self.y, self._inputs = y, (*y, *constants)
        self.usual = np.array([signed.get(name, 0.0) for name in y])
        self.signed, self.large = self.usual > 0, len(y) > LARGE
        self._signed = np.flatnonzero(self.signed)
        self._sides = [side for both in zip(*gains_and_losses(equations, signed), strict=True) for side in both]

    @lazy
    def _rows(self) -> list[dict[int, Expr]]:
        return slopes_of(self._sides, self.y)

    @lazy
    def _roots(self) -> list[Expr]:
        return [*self._sides, *(entry for row in self._rows for entry in row.values())]

    @lazy
    def size(self) -> int:
        """The operations in the equations and their Jacobian."""
        return len(walk(self._roots))

    @lazy
    def _values(self) -> Callable[..., list[Any]]:
        return as_function(self._sides, self._inputs)

    @lazy
    def _slopes(self) -> Callable[..., Matrix]:
        return matrix_function(self._rows, len(self.y), self._inputs, sparse=self.large)

    def __call__(self, point: Array) -> Array:
        """The gains, and below them the losses."""
        return np.array(self._values(point.tolist()), dtype=float).reshape(2, -1)

    def slopes(self, point: Array) -> Matrix:
        """Of the gains, and below them of the losses."""
        return self._slopes(point.tolist())

    def holds(self, point: Array) -> bool:
        gains, losses = sides = self(point)
        return bool(np.isfinite(sides).all() and (np.abs(gains - losses) <= 10 * _BALANCED * gains).all())

    def widths(self, points: Array) -> Array:
        """How far each unknown moves for a unit of its coordinate."""
        return np.hypot(points[..., : len(self.y)], self.usual)

    def moved(self, points: Array, step: Array) -> Array:
        result = points.copy()
        result[..., : len(self.y)] *= np.exp(step)
        if (k := self._signed).size:
            x, by = points[..., k], step[..., k]
            result[..., k] = x * np.cosh(by) + np.hypot(x, self.usual[k]) * np.sinh(by)
        return result

    def between(self, start: Array, end: Array) -> Array:
        """The step that leads from one point of a face to another."""
        start, end = start[..., : len(self.y)], end[..., : len(self.y)]
        step = np.log(np.divide(end, start, out=np.ones_like(end), where=(start > 0) & (end > 0)))
        if (k := self._signed).size:
            step[..., k] = np.arcsinh(end[..., k] / self.usual[k]) - np.arcsinh(start[..., k] / self.usual[k])
        return step

    def linearised(self, point: Array, face: Face, sides: Array | None = None) -> LeastSquares:
        slopes, sizes = self.slopes(point), (self(point) if sides is None else sides).ravel()
        if self.large:
            slopes.data *= self.widths(point)[slopes.indices] / np.repeat(sizes, np.diff(slopes.indptr))
            slopes.data[~np.isfinite(slopes.data)] = 0
        else:
            slopes *= self.widths(point) / sizes[:, None]
            slopes[~np.isfinite(slopes)] = 0
        return LeastSquares((slopes[: len(sizes) // 2] - slopes[len(sizes) // 2 :])[:, np.flatnonzero(face)])

    @lazy
    def _stacked(self) -> tuple[Callable[..., list[Any]], Rows, Rows]:
        """The sides and their slopes as a function of arrays, with each slope's row and column."""
        places = np.array([(i, j) for i, row in enumerate(self._rows) for j in row], dtype=np.intp).reshape(-1, 2)
        return evaluator(self._roots, self._inputs), places[:, 0], places[:, 1]

    def all_linearised(self, points: Array, faces: Face) -> tuple[Array, Array]:
        """For a stack of points of a small model: the sides, and the matrices of `linearised` with every column."""
        function, rows, columns = self._stacked
        table = np.empty((len(self._roots), len(points)))
        for k, value in enumerate(function(list(np.ascontiguousarray(points.T)))):
            table[k] = value
        sides, entries = table[: len(self._sides)].T, table[len(self._sides) :].T
        entries = entries * (self.widths(points) * faces)[:, columns] / sides[:, rows]
        slopes = np.zeros((len(points), 2, len(self._sides) // 2, len(self.y)))
        slopes.reshape(len(points), -1)[:, rows * len(self.y) + columns] = np.where(np.isfinite(entries), entries, 0)
        return sides.reshape(slopes.shape[:3]), slopes[:, 0] - slopes[:, 1]

    def _correction(self, faces: Face, stacked: bool, tolerance: float, points: Array, rows: Rows) -> Correction:
        faces = faces[rows]
        if stacked:
            sides, slopes = self.all_linearised(points, faces)
            residuals = _residuals(sides)
            steps = least_squares(slopes, -residuals) * faces
        else:
            sides, steps = np.array([self(point) for point in points]), np.zeros(faces.shape)
            residuals = _residuals(sides)
            for k in np.flatnonzero(np.isfinite(residuals).all(axis=1) & residuals.any(axis=1)):
                steps[k, faces[k]] = self.linearised(points[k], faces[k], sides[k]).solve(-residuals[k])
        error, longest = np.sqrt((residuals * residuals).sum(axis=1)), np.abs(steps).max(axis=1)
        error[(faces & (self.widths(points) == 0)).any(axis=1)] = np.nan  # a state has underflowed
        last = (longest < tolerance) & (error < np.inf)
        return Correction(error, steps * (_LONGEST / np.maximum(longest, _LONGEST))[:, None], last)

    def solve(self, point: Array, face: Face, most: int = 80) -> Array | None:
        """A zero near `point`, reached by moving the unknowns of `face` alone."""
        (found,), (balanced,) = self.solve_all(point[None], face[None], most, stacked=False)
        return found if balanced else None

    def solve_all(
        self, points: Array, faces: Face, most: int, *, roughly: bool = False, stacked: bool = True
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Where that many corrections lead from each of a stack of points, and whether that is a zero.

        `roughly` stops sooner, and lets the error grow, so that a point is not caught where a root has just vanished.
        """
        ends, balanced = points.copy(), np.zeros(len(points), dtype=bool)
        tolerance, contraction = (0.05, np.inf) if roughly else (_BALANCED, 0.999)
        for part in self._parts(len(points)):
            correction = functools.partial(self._correction, faces[part], stacked and not self.large, tolerance)
            roots = newton(correction, points[part], most, contraction=contraction, retreats=3, moved=self.moved)
            # With a long step to go, a point is still moving towards the edge of its face, or to infinity.
            balanced[part] = (roots.error < 10 * _BALANCED) & (np.abs(roots.step).max(axis=1) <= 1e-2)
            ends[part] = roots.x
        states = ends[:, : len(self.y)]
        states[np.abs(states) < 1e-14 * self.usual] = 0
        return ends, balanced

    def ranks_short(self, points: Array, faces: Face) -> Rows:
        """For each of a stack of points, in how many directions within its face the equations have no slope."""
        if self.large:
            return np.array(
                [len(self.linearised(*pair).flat_directions()) for pair in zip(points, faces, strict=True)], int
            )
        ranks = np.zeros(len(points), np.intp)
        for part in self._parts(len(points)):
            sizes = np.linalg.svd(self.all_linearised(points[part], faces[part])[1], compute_uv=False)
            ranks[part] = (sizes >= FLAT).sum(axis=1)
        return faces.sum(axis=1) - ranks

    def _parts(self, count: int) -> list[slice]:
        at_once = 1 + _MOST_NUMBERS // (self.size + 8 * len(self.y) ** 2)
        return [slice(first, first + at_once) for first in range(0, count, at_once)]


def _residuals(sides: Array) -> Array:
    gains, losses = sides[:, 0], sides[:, 1]
    return np.ascontiguousarray(np.where(gains == losses, 0 * gains, np.log(gains / losses)))
