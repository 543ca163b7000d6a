"""A random walk's paths, for many sets of free values at once: the most likely path, its likelihood, and draws."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.walks import PathProblem

Rows = NDArray[np.intp]

WIDTH = 1e-3  # the finite-difference step in a factor's logarithm
CONVERGED = 0.5  # a path has converged if a Gauss-Newton step would gain less than this in the sum of squares


class Paths:
    """A batch of Gauss-Newton searches for the most likely path. Each array has a row for each search.

    A search's residuals are those of the data, and then the path's steps divided by their standard deviation.

    Attributes:
        x: The free values, which are fixed.
        sizes: The standard deviation of each step, which is fixed.
        shapes: The scatter of the data, which is fixed.
        log_factors: The best path so far, in search coordinates.
        means: The predicted observations on that path.
        jacobian: The derivatives of the data's residuals, with a row for each log factor.
        inverse: The inverse of the Gauss-Newton matrix J'J of all the residuals.
        log_determinant: The logarithm of the determinant of J'J.
    """

    def __init__(self, problem: PathProblem, x: Array, sizes: Array, shapes: Array, log_factors: Array) -> None:
        self.problem, self.x, self.shapes, self.log_factors = problem, x, shapes, log_factors
        self.sizes = sizes.repeat(len(problem.changes.knots), axis=1)
        self.means = self._run(np.arange(len(x)), log_factors)
        self.jacobian = np.empty((*log_factors.shape, len(problem.rows)))
        self.inverse, self.log_determinant = np.empty((*log_factors.shape, log_factors.shape[1])), np.empty(len(x))

    def _run(self, rows: Rows, log_factors: Array) -> Array:
        return self.problem.predict_many(np.column_stack([self.x[rows], log_factors]))

    def _residuals(self, rows: Rows, means: Array, log_factors: Array) -> Array:
        loss = self.problem.loss
        data = loss.residuals(means, self.shapes[rows]) / math.sqrt(loss.overlap)
        return np.column_stack([data, self.problem.steps(log_factors) / self.sizes[rows]])

    def linearise(self, rows: Rows, nearby_means: Array | None = None) -> None:
        """Take the Jacobians of the searches `rows` by forward differences.

        `nearby_means` saves the runs. For each search it has the predictions for a similar path, and then those with
        each log factor moved by WIDTH.
        """
        loss, count, differences = self.problem.loss, self.log_factors.shape[1], self.problem.differences
        if nearby_means is None:
            moved = (self.log_factors[rows, None] + WIDTH * np.eye(count)).reshape(-1, count)
            means = self._run(rows.repeat(count), moved).reshape(len(rows), count, -1)
            nearby_means = np.concatenate([self.means[rows, None], means], axis=1)
        residuals = loss.residuals(nearby_means, self.shapes[rows, None]) / math.sqrt(loss.overlap)
        jacobian = np.nan_to_num((residuals[:, 1:] - residuals[:, :1]) / WIDTH).clip(-1e7, 1e7)
        curvature = jacobian @ jacobian.transpose(0, 2, 1) + differences.T @ differences / self.sizes[rows, None] ** 2
        curvature[:, range(count), range(count)] *= 1 + 1e-12  # so that rounding cannot make J'J singular
        self.jacobian[rows], self.inverse[rows] = jacobian, np.linalg.inv(curvature)
        self.log_determinant[rows] = np.linalg.slogdet(curvature)[1]

    def _gauss_newton(self, rows: Rows, residuals: Array) -> tuple[Array, Array]:
        """The Gauss-Newton steps, and the fall in the sum of squares that each predicts.

        `residuals` may have several consecutive rows for each search, which then share its Jacobian.
        """
        data, steps = np.split(residuals.reshape(len(rows), -1, residuals.shape[1]), [self.jacobian.shape[2]], axis=2)
        gradient = data @ self.jacobian[rows].transpose(0, 2, 1)
        gradient += steps / self.sizes[rows, None] @ self.problem.differences
        step = gradient @ self.inverse[rows]
        return -step.reshape(len(residuals), -1), (step * gradient).sum(axis=2).ravel()

    def descend(self, rows: Rows) -> None:
        """Take a few steps with the same Jacobian. A step costs one run, and a new Jacobian a run for each factor."""
        damping, residuals = np.ones(len(rows)), self._residuals(rows, self.means[rows], self.log_factors[rows])
        for _ in range(4):
            step, gain = self._gauss_newton(rows, residuals)
            if not (going := damping * gain > CONVERGED / 4).any():
                return
            rows, step, damping, residuals = rows[going], step[going], damping[going], residuals[going]
            log_factors = self.log_factors[rows] + step * (damping / np.maximum(1, abs(step).max(axis=1)))[:, None]
            means = self._run(rows, log_factors)
            tried = self._residuals(rows, means, log_factors)
            better = np.square(tried).sum(axis=1) < np.square(residuals).sum(axis=1)
            self.log_factors[rows[better]], self.means[rows[better]] = log_factors[better], means[better]
            residuals[better], damping[~better] = tried[better], damping[~better] / 3

    def log_likelihood(self, rows: Rows) -> tuple[Array, Array]:
        """The log likelihood with the path integrated out by Laplace's method, and the gain of one more step."""
        loss, residuals = self.problem.loss, self._residuals(rows, self.means[rows], self.log_factors[rows])
        steps = np.square(residuals[:, len(self.problem.rows) :]) / 2 + np.log(self.sizes[rows])
        found = loss.log_likelihood(self.means[rows], self.shapes[rows]) / loss.overlap - steps.sum(axis=1)
        gain = self._gauss_newton(rows, residuals)[1]
        return found - self.log_determinant[rows] / 2 + np.minimum(gain, 2 * CONVERGED) / 2, gain

    def draw(self, count: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Draw `count` paths for each search, each by fitting to residuals with standard normal noise added.

        Returns an array of searches × `count` × log factors, and the gain that one more step predicts for each path.
        """
        every = np.arange(len(self.x))
        rows = every.repeat(count)
        log_factors, noise = self.log_factors[rows], random.standard_normal((len(rows), sum(self.jacobian.shape[1:])))
        residuals = self._residuals(rows, self.means[rows], log_factors) + noise
        step, gain, damping = self._gauss_newton(every, residuals)[0], np.full(len(rows), math.inf), np.ones(len(rows))
        for _ in range(20):
            if not (going := np.flatnonzero(gain > CONVERGED / 10)).size:
                break
            tried = log_factors[going] + damping[going, None] * step[going]
            residuals[going] = self._residuals(rows[going], self._run(rows[going], tried), tried) + noise[going]
            steps, gains = self._gauss_newton(every, residuals)
            better = gains[going] < gain[going]
            moved = going[better]
            log_factors[moved], step[moved], gain[moved] = tried[better], steps[moved], gains[moved]
            damping[going[~better]] /= 2
        return log_factors.reshape(len(every), count, -1), gain
