"""The equilibrium equations written as gains = losses, and Newton's method for them on a face of the orthant.

Newton's method solves log(gains) = log(losses) for the logarithms of the non-zero states. So no state becomes negative,
and a state of 1e-20 is found as accurately as one of 1e20. A signed state uses asinh in place of log. These are the
*log coordinates* in which the search and the continuation measure their steps.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.equilibria.matrices import FLAT, LARGE, LeastSquares, jacobian_rows, least_squares, matrix_function
from nsfd_core.equilibria.newton import Correction, Rows, newton
from nsfd_core.expr.graph import CONDITIONS, ZERO, Expr, dependence_on, fold, maximum, walk, where
from nsfd_core.expr.numeric import Array, evaluator
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.python import as_function
from nsfd_core.expr.signs import nonnegative
from nsfd_core.lazy import lazy

Face = NDArray[np.bool_]  # a mask of the states that are not 0
Parts = tuple[Expr, Expr]  # gains and losses

_BALANCED = 1e-11  # gains and losses count as equal if they agree to this relative error
_LONGEST = 5  # the longest Newton step, in log coordinates
_MOST_NUMBERS = 2_000_000  # the most floats in memory for one batch of points


def gains_and_losses(roots: Iterable[Expr], signed: Mapping[Expr, float]) -> list[Parts]:
    """Write each expression in `roots` as the difference of two non-negative expressions.

    `signed` maps each symbol that may be negative to its typical size. That size is added to both parts of the symbol,
    so that they stay positive as the symbol passes through 0.
    """
    any_sign = dependence_on(signed)

    def rule(node: Expr, inner: list[Parts]) -> Parts:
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
        return maximum(node, 0) + 1, maximum(-node, 0) + 1  # adding 1 keeps both logarithms finite

    return fold(roots, rule)


class LogBalance:
    """The `equations` in the unknowns `y`, split into gains and losses.

    `signed` maps each unknown that may be negative to its typical size. A *point* is an array of the unknowns followed
    by the values of the `constants`, which must be non-negative.
    """

    def __init__(
        self, equations: Sequence[Expr], y: Sequence[Expr], signed: Mapping[Expr, float], constants: Sequence[Expr] = ()
    ) -> None:
        self.y, self._inputs = y, (*y, *constants)
        self.typical_sizes = np.array([signed.get(name, 0.0) for name in y])
        self.signed, self.large = self.typical_sizes > 0, len(y) > LARGE
        self._signed = np.flatnonzero(self.signed)
        self._parts = [part for both in zip(*gains_and_losses(equations, signed), strict=True) for part in both]

    @lazy
    def _rows(self) -> list[dict[int, Expr]]:
        return jacobian_rows(self._parts, self.y)

    @lazy
    def _roots(self) -> list[Expr]:
        return [*self._parts, *(entry for row in self._rows for entry in row.values())]

    @lazy
    def size(self) -> int:
        """The number of operations needed to evaluate the equations and their Jacobian."""
        return len(walk(self._roots))

    @lazy
    def _values(self) -> Callable[..., list[Any]]:
        return as_function(self._parts, self._inputs)

    @lazy
    def _jacobian(self) -> Callable[..., Any]:
        return matrix_function(self._rows, len(self.y), self._inputs, sparse=self.large)

    def __call__(self, point: Array) -> Array:
        """An array of two rows: the gains and the losses of each equation."""
        return np.array(self._values(point.tolist()), dtype=float).reshape(2, -1)

    def jacobian(self, point: Array) -> Any:
        """The Jacobian of the gains, stacked above the Jacobian of the losses; sparse if the model is `large`."""
        return self._jacobian(point.tolist())

    def holds(self, point: Array) -> bool:
        gains, losses = parts = self(point)
        return bool(np.isfinite(parts).all() and (np.abs(gains - losses) <= 10 * _BALANCED * gains).all())

    def widths(self, points: Array) -> Array:
        """The derivative of each unknown with respect to its log coordinate."""
        return np.hypot(points[..., : len(self.y)], self.typical_sizes)

    def moved(self, points: Array, step: Array) -> Array:
        """The `points` after a `step` in log coordinates."""
        result = points.copy()
        result[..., : len(self.y)] *= np.exp(step)
        if (k := self._signed).size:
            x, by = points[..., k], step[..., k]
            result[..., k] = x * np.cosh(by) + np.hypot(x, self.typical_sizes[k]) * np.sinh(by)
        return result

    def between(self, start: Array, end: Array) -> Array:
        """The step in log coordinates from `start` to `end`, which lie on the same face."""
        start, end = start[..., : len(self.y)], end[..., : len(self.y)]
        step = np.log(np.divide(end, start, out=np.ones_like(end), where=(start > 0) & (end > 0)))
        if (k := self._signed).size:
            sizes = self.typical_sizes[k]
            step[..., k] = np.arcsinh(end[..., k] / sizes) - np.arcsinh(start[..., k] / sizes)
        return step

    def linearised(self, point: Array, face: Face, parts: Array | None = None) -> LeastSquares:
        """The Jacobian of log(gains/losses) in the log coordinates of `face`. `parts` is `self(point)`, if known."""
        matrix, sizes = self.jacobian(point), (self(point) if parts is None else parts).ravel()
        if self.large:
            matrix.data *= self.widths(point)[matrix.indices] / np.repeat(sizes, np.diff(matrix.indptr))
            matrix.data[~np.isfinite(matrix.data)] = 0
        else:
            matrix *= self.widths(point) / sizes[:, None]
            matrix[~np.isfinite(matrix)] = 0
        return LeastSquares((matrix[: len(sizes) // 2] - matrix[len(sizes) // 2 :])[:, np.flatnonzero(face)])

    @lazy
    def _stacked(self) -> tuple[Callable[..., list[Any]], Rows, Rows]:
        """A vectorised function for the gains, losses and their derivatives, and each derivative's row and column."""
        places = np.array([(i, j) for i, row in enumerate(self._rows) for j in row], dtype=np.intp).reshape(-1, 2)
        return evaluator(self._roots, self._inputs), places[:, 0], places[:, 1]

    def all_linearised(self, points: Array, faces: Face) -> tuple[Array, Array]:
        """The gains and losses and the dense `linearised` matrix at each point; columns off its face are 0."""
        function, rows, columns = self._stacked
        table = np.empty((len(self._roots), len(points)))
        for k, value in enumerate(function(list(np.ascontiguousarray(points.T)))):
            table[k] = value
        parts, entries = table[: len(self._parts)].T, table[len(self._parts) :].T
        entries = entries * (self.widths(points) * faces)[:, columns] / parts[:, rows]
        matrices = np.zeros((len(points), 2, len(self._parts) // 2, len(self.y)))
        matrices.reshape(len(points), -1)[:, rows * len(self.y) + columns] = np.where(np.isfinite(entries), entries, 0)
        return parts.reshape(matrices.shape[:3]), matrices[:, 0] - matrices[:, 1]

    def _correction(self, faces: Face, stacked: bool, tolerance: float, points: Array, rows: Rows) -> Correction:
        faces = faces[rows]
        if stacked:
            parts, matrices = self.all_linearised(points, faces)
            residuals = _residuals(parts)
            steps = least_squares(matrices, -residuals) * faces
        else:
            parts, steps = np.array([self(point) for point in points]), np.zeros(faces.shape)
            residuals = _residuals(parts)
            for k in np.flatnonzero(np.isfinite(residuals).all(axis=1) & residuals.any(axis=1)):
                steps[k, faces[k]] = self.linearised(points[k], faces[k], parts[k]).solve(-residuals[k])
        error, longest = np.sqrt((residuals * residuals).sum(axis=1)), np.abs(steps).max(axis=1)
        error[(faces & (self.widths(points) == 0)).any(axis=1)] = np.nan  # a state has underflowed
        last = (longest < tolerance) & (error < np.inf)
        return Correction(error, steps * (_LONGEST / np.maximum(longest, _LONGEST))[:, None], last)

    def solve(self, point: Array, face: Face, most: int = 80) -> Array | None:
        """A root near `point`, found by changing only the unknowns of `face`; None if Newton's method fails."""
        (found,), (balanced,) = self.solve_all(point[None], face[None], most, stacked=False)
        return found if balanced else None

    def solve_all(
        self, points: Array, faces: Face, most: int, *, roughly: bool = False, stacked: bool = True
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Make up to `most` corrections from each point. Returns the end points, and which of them are roots.

        `roughly` uses a loose tolerance and lets the error grow, so that a path does not stall where a root has just
        vanished in a fold. `stacked` evaluates all the points in one vectorised call.
        """
        ends, balanced = points.copy(), np.zeros(len(points), dtype=bool)
        tolerance, contraction = (0.05, np.inf) if roughly else (_BALANCED, 0.999)
        for batch in self._batches(len(points)):
            correction = functools.partial(self._correction, faces[batch], stacked and not self.large, tolerance)
            roots = newton(correction, points[batch], most, contraction=contraction, retreats=3, moved=self.moved)
            # A small error with a long step means that the point is heading for the edge of its face, or infinity.
            balanced[batch] = (roots.error < 10 * _BALANCED) & (np.abs(roots.step).max(axis=1) <= 1e-2)
            ends[batch] = roots.x
        states = ends[:, : len(self.y)]
        states[np.abs(states) < 1e-14 * self.typical_sizes] = 0
        return ends, balanced

    def nullities(self, points: Array, faces: Face) -> Rows:
        """The dimension of the Jacobian's null space at each point, within that point's face."""
        if self.large:
            return np.array([len(self.linearised(*pair).null_space()) for pair in zip(points, faces, strict=True)], int)
        ranks = np.zeros(len(points), np.intp)
        for batch in self._batches(len(points)):
            sizes = np.linalg.svd(self.all_linearised(points[batch], faces[batch])[1], compute_uv=False)
            ranks[batch] = (sizes >= FLAT).sum(axis=1)
        return faces.sum(axis=1) - ranks

    def _batches(self, count: int) -> list[slice]:
        """Split `count` points into batches that fit the memory limit."""
        at_once = 1 + _MOST_NUMBERS // (self.size + 8 * len(self.y) ** 2)
        return [slice(first, first + at_once) for first in range(0, count, at_once)]


def _residuals(parts: Array) -> Array:
    gains, losses = parts[:, 0], parts[:, 1]
    return np.ascontiguousarray(np.where(gains == losses, 0 * gains, np.log(gains / losses)))
