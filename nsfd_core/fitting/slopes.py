"""The slopes of the residuals, by differences of second order, from one batch of runs.

Two runs may take different steps however close their values are, and then they differ by the solver's error. So each
value is moved until the fit changes by about the cube root of that error. What the error can do to a slope is then
about its power 2/3, and so is what curvature does, whichever steps the solver takes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.problem import Problem

FAILED = 1e140  # the residuals where the model cannot be run
_NARROWEST = 1e-12
_BEND = 0.01  # the most that a second difference should be of the first


class Stencil(NamedTuple):
    """The predictions at a point, then a step ahead along each value, and then a step behind."""

    points: Array
    means: Array
    widths: list[float]
    widest: list[float]
    sided: list[tuple[int, float]]  # the values whose two steps go one way, beside a bound; and which way


class Linear(NamedTuple):
    """The residuals at a point, with one row of `slopes` for each free value."""

    mean: Array
    residuals: Array
    slopes: Array
    at_edge: bool  # the model fails right beside the point, so a slope is missing
    widths: list[float]  # that would suit the point
    crude: bool  # those that were used were far from them
    stencil: Stencil


class Differences:
    """A width is a move in x. It is made along the value, which is not bent near 0 as x is.

    `coarse` differences are of first order, which takes half the runs and is enough to get near a minimum.
    """

    def __init__(self, problem: Problem, shape: Array | None, coarse: bool = False) -> None:
        self.problem, self.shape, p = problem, shape, len(problem.space.axes)
        self.coarse = coarse
        self.error = problem.runs.error
        self.change = 0.3 * self.error ** (1 / 3)
        self.first_widths = [self.change / 4] * p
        self.size = problem.loss.plain_size if shape is None else problem.loss.size(shape)
        self.moved = np.array([p + row * p + row % p for row in range(2 * p)])

    def at(self, x: Array, widths: list[float]) -> Linear:
        p, ahead, behind, used, widest, sided = len(x), [], [], [], [], []
        for k, (at, width, (low, high, usual)) in enumerate(
            zip(x.tolist(), widths, self.problem.space.ranges, strict=True)
        ):
            u, stretch = math.sinh(at), math.cosh(at)
            widest.append(min(0.01 * max(stretch, usual), (high - low) / 4) / stretch)
            used.append(min(width, widest[k]))
            move = used[k] * stretch
            if low <= u - move and u + move <= high:
                first, second = move, -move
            else:
                first = move if u - move < low else -move
                second = 2 * first
                sided.append((k, math.copysign(1, first)))
            ahead.append(math.asinh(u + first))
            behind.append(math.asinh(u + second))
        points = x[None].repeat(2 * p + 1, axis=0)
        points.put(self.moved, ahead + behind)
        points = points[: p + 1] if self.coarse else points
        return self.of(Stencil(points, self.problem.predict(points), used, widest, sided))

    def of(self, stencil: Stencil) -> Linear:
        """The runs do not depend on the shape, so those for one shape serve another."""
        points, means, used, widest, sided = stencil
        rows, p = self.problem.residuals(points, means, self.shape), len(used)
        if not (misfit := float(rows[0].dot(rows[0]))) < FAILED:
            failed = np.full(rows.shape[1], FAILED)
            return Linear(means[0], failed, np.zeros((p, len(failed))), True, used, False, stencil)
        # Twice the first differences, and then the second. No matrix product: BLAS would wake its threads for it.
        changes = rows[1:] - rows[0]
        if self.coarse:
            both = np.concatenate([2 * changes, np.zeros_like(changes)])
            for k, sign in sided:
                both[k] *= sign
        else:
            both = np.concatenate([changes[:p] - changes[p:], changes[:p] + changes[p:]])
            for k, sign in sided:
                both[k], both[p + k] = sign * (4 * changes[k] - changes[p + k]), changes[p + k] - 2 * changes[k]
        size, squares, broken = self.size + math.sqrt(misfit), np.add.reduce(both * both, 1).tolist(), []
        if not sum(squares) < FAILED:
            broken = [k for k in range(p) if not squares[k] + squares[p + k] < FAILED]
            both[broken] = 0
        better, crude = [], False
        for k, width in enumerate(used):
            first, second = math.sqrt(squares[k]) / 2, math.sqrt(squares[p + k])
            factor = self.change * size / first if first else math.inf
            if second > 100 * self.error * size:
                factor = min(factor, max(_BEND * first / second, 0.01))
            factor = 1e-3 if k in broken else min(factor, 1e3)
            better.append(min(max(width * factor, _NARROWEST), widest[k]))
            crude = crude or not 0.05 * width < better[k] < 100 * width
        slopes = both[:p] / np.array([[2 * width] for width in used])
        return Linear(means[0], rows[0], slopes, len(broken) > 0, better, crude, stencil)
