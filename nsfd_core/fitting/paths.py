"""The paths of a random walk for many free values at once: the most likely one, its likelihood, and draws round it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.walks import PathProblem

Rows = NDArray[np.intp]

WIDTH = 1e-3  # of the differences in a factor's logarithm
SETTLED = 0.5  # what one more Gauss-Newton step may promise to take off the sum of squares


class Paths:
    """A batch of Gauss-Newton searches for the most likely path, one for each row of every array.

    A row holds fixed its free values `x`, the standard deviations `sizes` of its steps, and its scatter `shapes`.
    `levels` is its best path so far, in the logarithm. Its residuals are those of the data, and then the steps over
    their standard deviation. `jacobian` is that of the data's residuals with respect to the levels, transposed, and
    `inverse` is the inverse of the Gauss-Newton matrix of all the residuals.
    """

    def __init__(self, problem: PathProblem, x: Array, sizes: Array, shapes: Array, levels: Array) -> None:
        self.problem, self.x, self.shapes, self.levels = problem, x, shapes, levels
        self.sizes = sizes.repeat(len(problem.changes.knots), axis=1)
        self.means = self._run(np.arange(len(x)), levels)
        self.jacobian = np.empty((*levels.shape, len(problem.rows)))
        self.inverse, self.log_determinant = np.empty((*levels.shape, levels.shape[1])), np.empty(len(x))

    def _run(self, rows: Rows, levels: Array) -> Array:
        return self.problem.predict_many(np.column_stack([self.x[rows], levels]))

    def _residuals(self, rows: Rows, means: Array, levels: Array) -> Array:
        loss = self.problem.loss
        data = loss.residuals(means, self.shapes[rows]) / math.sqrt(loss.overlap)
        return np.column_stack([data, self.problem.steps(levels) / self.sizes[rows]])

    def linearise(self, rows: Rows, stencils: Array | None = None) -> None:
        """Take the Jacobian by differences: from the `stencils` of paths nearby, or else round each row's own path.

        A stencil has the means of a path, and then those with each factor moved by WIDTH.
        """
        loss, count, differences = self.problem.loss, self.levels.shape[1], self.problem.differences
        if stencils is None:
            moved = (self.levels[rows, None] + WIDTH * np.eye(count)).reshape(-1, count)
            means = self._run(rows.repeat(count), moved).reshape(len(rows), count, -1)
            stencils = np.concatenate([self.means[rows, None], means], axis=1)
        residuals = loss.residuals(stencils, self.shapes[rows, None]) / math.sqrt(loss.overlap)
        jacobian = np.nan_to_num((residuals[:, 1:] - residuals[:, :1]) / WIDTH).clip(-1e7, 1e7)
        curvature = jacobian @ jacobian.transpose(0, 2, 1) + differences.T @ differences / self.sizes[rows, None] ** 2
        curvature[:, range(count), range(count)] *= 1 + 1e-12  # rounding must not make it singular
        self.jacobian[rows], self.inverse[rows] = jacobian, np.linalg.inv(curvature)
        self.log_determinant[rows] = np.linalg.slogdet(curvature)[1]

    def _gauss_newton(self, rows: Rows, residuals: Array) -> tuple[Array, Array]:
        """The steps, and the fall in the sum of squares that each predicts. A row may have several `residuals`."""
        data, steps = np.split(residuals.reshape(len(rows), -1, residuals.shape[1]), [self.jacobian.shape[2]], axis=2)
        gradient = data @ self.jacobian[rows].transpose(0, 2, 1)
        gradient += steps / self.sizes[rows, None] @ self.problem.differences
        step = gradient @ self.inverse[rows]
        return -step.reshape(len(residuals), -1), (step * gradient).sum(axis=2).ravel()

    def descend(self, rows: Rows) -> None:
        """Take a few steps with the same Jacobian. A step costs one run, and a new Jacobian one for each level."""
        damping, residuals = np.ones(len(rows)), self._residuals(rows, self.means[rows], self.levels[rows])
        for _ in range(4):
            step, gain = self._gauss_newton(rows, residuals)
            if not (going := damping * gain > SETTLED / 4).any():
                return
            rows, step, damping, residuals = rows[going], step[going], damping[going], residuals[going]
            levels = self.levels[rows] + step * (damping / np.maximum(1, abs(step).max(axis=1)))[:, None]
            means = self._run(rows, levels)
            tried = self._residuals(rows, means, levels)
            better = np.square(tried).sum(axis=1) < np.square(residuals).sum(axis=1)
            self.levels[rows[better]], self.means[rows[better]] = levels[better], means[better]
            residuals[better], damping[~better] = tried[better], damping[~better] / 3

    def log_likelihood(self, rows: Rows) -> tuple[Array, Array]:
        """The marginal log likelihood by Laplace's formula, and the fall that one more step predicts."""
        loss, residuals = self.problem.loss, self._residuals(rows, self.means[rows], self.levels[rows])
        steps = np.square(residuals[:, len(self.problem.rows) :]) / 2 + np.log(self.sizes[rows])
        found = loss.log_likelihood(self.means[rows], self.shapes[rows]) / loss.overlap - steps.sum(axis=1)
        gain = self._gauss_newton(rows, residuals)[1]
        return found - self.log_determinant[rows] / 2 + np.minimum(gain, 2 * SETTLED) / 2, gain

    def draw(self, count: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Rows × `count` paths, each fitted to residuals with normal noise added; and how far each is from settled."""
        every = np.arange(len(self.x))
        rows = every.repeat(count)
        levels, noise = self.levels[rows], random.standard_normal((len(rows), sum(self.jacobian.shape[1:])))
        residuals = self._residuals(rows, self.means[rows], levels) + noise
        step, gain, damping = self._gauss_newton(every, residuals)[0], np.full(len(rows), math.inf), np.ones(len(rows))
        for _ in range(20):
            if not (going := np.flatnonzero(gain > SETTLED / 10)).size:
                break
            tried = levels[going] + damping[going, None] * step[going]
            residuals[going] = self._residuals(rows[going], self._run(rows[going], tried), tried) + noise[going]
            steps, gains = self._gauss_newton(every, residuals)
            better = gains[going] < gain[going]
            moved = going[better]
            levels[moved], step[moved], gain[moved] = tried[better], steps[moved], gains[moved]
            damping[going[~better]] /= 2
        return levels.reshape(len(every), count, -1), gain
