"""The Jacobian of the residuals, by second-order finite differences, from one batch of runs.

An adaptive solver may choose different steps in two runs however close their values are, and the runs then differ by
the solver's error. So each difference is made wide enough to change the fit by about the cube root of that error. The
noise in a derivative and its truncation error are then both about the solver's error to the power 2/3.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.problem import Problem

FAILED = 1e140  # the value given to every residual where the model cannot be run
_NARROWEST = 1e-12
_BEND = 0.01  # the largest acceptable ratio of a second difference to the first difference


class DifferenceRuns(NamedTuple):
    """The runs behind a Jacobian: at a point, then a step up in each free value, then a step down in each.

    Attributes:
        points: The search coordinates of each run.
        means: The predicted observations of each run.
        widths: The step that was used for each free value.
        widest: The largest step allowed for each free value.
        sided: The index and direction of each value that is so near a bound that both its steps go the same way.
    """

    points: Array
    means: Array
    widths: list[float]
    widest: list[float]
    sided: list[tuple[int, float]]


class Linearisation(NamedTuple):
    """The residuals at a point and their Jacobian.

    Attributes:
        mean: The predicted observations.
        residuals: The residuals.
        jacobian: Their derivatives, with a row for each free value.
        at_edge: Whether the model fails to run right beside the point, so that a row of the Jacobian is missing.
        widths: The difference widths that would suit this point best.
        crude: Whether the widths that were used were far from `widths`.
        differenced: The runs from which the Jacobian was taken.
    """

    mean: Array
    residuals: Array
    jacobian: Array
    at_edge: bool
    widths: list[float]
    crude: bool
    differenced: DifferenceRuns


class Differences:
    """Takes Jacobians, and adapts the difference width of each free value.

    A width is measured in the search coordinate x. The two steps are symmetric in the value itself, because x is a
    strongly curved function of the value near 0. If `coarse`, forward differences are used, which take half the runs
    and are accurate enough to get near a minimum.
    """

    def __init__(self, problem: Problem, shape: Array | None, coarse: bool = False) -> None:
        self.problem, self.shape, p = problem, shape, len(problem.space.axes)
        self.coarse = coarse
        self.error = problem.runs.error
        self.change = 0.3 * self.error ** (1 / 3)
        self.first_widths = [self.change / 4] * p
        self.size = problem.loss.plain_size if shape is None else problem.loss.size(shape)
        self.moved = np.array([p + row * p + row % p for row in range(2 * p)])

    def at(self, x: Array, widths: list[float]) -> Linearisation:
        """Run the model at `x` and beside it, and take the differences."""
        p, ahead, behind, used, widest, sided = len(x), [], [], [], [], []
        for k, at in enumerate(x.tolist()):
            low, high, usual = self.problem.space.ranges[k]
            u, stretch = math.sinh(at), math.cosh(at)
            widest.append(min(0.01 * max(stretch, usual), (high - low) / 4) / stretch)
            used.append(min(widths[k], widest[k]))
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
        return self.of(DifferenceRuns(points, self.problem.predict(points), used, widest, sided))

    def of(self, differenced: DifferenceRuns) -> Linearisation:
        """Take the differences of runs already made. The runs can be reused when the estimated scatter changes."""
        points, means, used, widest, sided = differenced
        rows, p = self.problem.residuals(points, means, self.shape), len(used)
        if not (misfit := float(rows[0].dot(rows[0]))) < FAILED:
            failed = np.full(rows.shape[1], FAILED)
            return Linearisation(means[0], failed, np.zeros((p, len(failed))), True, used, False, differenced)
        # `both` holds twice the first differences, then the second. A matrix product would wake BLAS's threads.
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
        jacobian = both[:p] / np.array([[2 * width] for width in used])
        return Linearisation(means[0], rows[0], jacobian, len(broken) > 0, better, crude, differenced)
