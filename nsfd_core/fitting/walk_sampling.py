"""The posterior of a fit with a random walk.

Given the free values, the size of the steps and the scatter, the path is nearly normal. So it is integrated out by
Laplace's method, as in TMB (Kristensen and others, 2016): that is exact for a linear model, where it gives the Kalman
filter's likelihood. The few values that remain are far from normal, and are drawn by sequential Monte Carlo. Paths for
each draw then come from fits to perturbed data and steps (Bardsley and others' "randomize-then-optimize", 2014).

A particle filter needs no such approximation, but it starves where the data are precise or the rows many, and it has
to stop and restart the model at each row.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.linalg import block_diag
from scipy.optimize import minimize

from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting import smc
from nsfd_core.fitting.descent import Point, descend
from nsfd_core.fitting.sampling import NOISE, FreePrior, Sample, along_profiles, local_covariance
from nsfd_core.fitting.walks import ORIGIN, PathProblem

Rows = NDArray[np.intp]

SIZES = (1e-4, 2.0)  # the range of a step's standard deviation
_FIRST_SIZE, _FIRST_NOISE = 0.1, 0.3
_WIDTH = 1e-3  # of the differences in a factor's logarithm
_SETTLED = 0.2  # what one more Gauss-Newton step may promise to gain
_HOPELESS = 40.0  # so far under the highest log density, a path is not worth refining
_MOST_SLOPES = 6  # times that the slopes are taken afresh for one path
_ENTRIES_AT_ONCE = 3_000_000
_EFFORT = smc.Effort(on_the_way=2, at_the_end=8, memory=0.4)


class _Anchor(NamedTuple):
    """A most likely path, from which the searches for free values nearby begin."""

    x: Array
    following: Array  # how the path changes with the free values
    stencil: Array  # the means there, and then with each factor moved


class _Paths:
    """The most likely path for each row of z, by Gauss-Newton steps taken for all rows at once.

    A row has the free values, the size of each walk's steps, and the noise of each group that has a scatter.
    """

    def __init__(self, posterior: _Posterior, z: Array, levels: Array) -> None:
        self.problem = problem = posterior.problem
        self.x, self.levels, self.differences = z[:, : problem.free], levels, posterior.differences
        self.sizes = posterior.sizes(z).repeat(len(problem.changes.knots), axis=1)
        self.shapes, every = posterior.shapes(z), np.arange(len(z))
        self.means = self._run(every, levels)
        self.slopes, self.inverse = (
            np.empty((*levels.shape, len(problem.rows))),
            np.empty((*levels.shape, levels.shape[1])),
        )
        self.log_determinant = np.empty(len(z))

    def _run(self, rows: Rows, levels: Array) -> Array:
        return self.problem.predict_many(np.column_stack([self.x[rows], levels]))

    def residuals(self, rows: Rows, means: Array, levels: Array) -> Array:
        loss = self.problem.loss
        data = loss.residuals(means, self.shapes[rows]) / math.sqrt(loss.overlap)
        return np.column_stack([data, self.problem.steps(levels) / self.sizes[rows]])

    def linearise(self, rows: Rows, stencils: Array | None = None) -> None:
        """By differences, from the `stencils` of paths nearby, or else from runs round each row's own path."""
        loss, count = self.problem.loss, self.levels.shape[1]
        if stencils is None:
            moved = (self.levels[rows, None] + _WIDTH * np.eye(count)).reshape(-1, count)
            means = self._run(rows.repeat(count), moved).reshape(len(rows), count, -1)
            stencils = np.concatenate([self.means[rows, None], means], axis=1)
        residuals = loss.residuals(stencils, self.shapes[rows, None])
        slopes = np.nan_to_num((residuals[:, 1:] - residuals[:, :1]) / _WIDTH / math.sqrt(loss.overlap)).clip(-1e7, 1e7)
        curvature = slopes @ slopes.transpose(0, 2, 1)
        curvature += self.differences.T @ self.differences / np.square(self.sizes[rows, None])
        curvature[:, range(count), range(count)] *= 1 + 1e-12  # rounding must not make it singular
        self.slopes[rows], self.inverse[rows] = slopes, np.linalg.inv(curvature)
        self.log_determinant[rows] = np.linalg.slogdet(curvature)[1]

    def step(self, rows: Rows, residuals: Array) -> tuple[Array, Array]:
        """Gauss and Newton's, and what it would gain. The `residuals` may be several for each row."""
        data, steps = np.split(residuals, [self.slopes.shape[2]], axis=2)
        uphill = data @ self.slopes[rows].transpose(0, 2, 1) + steps / self.sizes[rows, None] @ self.differences
        step = uphill @ self.inverse[rows]
        return -step, (step * uphill).sum(axis=2)

    def next_step(self, rows: Rows) -> tuple[Array, Array, Array]:
        """With the sum of squares where the rows are."""
        residuals = self.residuals(rows, self.means[rows], self.levels[rows])
        step, gain = self.step(rows, residuals[:, None])
        return step[:, 0], gain[:, 0], np.square(residuals).sum(axis=1)

    def descend(self, rows: Rows) -> None:
        """As far as the slopes at hand lead. A step costs one run, where new slopes cost one for each factor."""
        shares = np.ones(len(self.x))
        for _ in range(8):
            step, gain, misfit = self.next_step(rows)
            going = shares[rows] * gain > _SETTLED / 4
            if not (rows := rows[going]).size:
                return
            step, misfit = step[going], misfit[going]
            levels = self.levels[rows] + shares[rows, None] * step / np.maximum(1, abs(step).max(axis=1))[:, None]
            means = self._run(rows, levels)
            better = np.square(self.residuals(rows, means, levels)).sum(axis=1) < misfit
            self.levels[rows[better]], self.means[rows[better]] = levels[better], means[better]
            shares[rows[~better]] /= 3

    def log_likelihood(self, rows: Rows) -> tuple[Array, Array]:
        """Over all paths, by Laplace's formula at the minimum that the slopes predict; and how far that is."""
        loss, gain = self.problem.loss, self.next_step(rows)[1]
        steps = np.square(self.problem.steps(self.levels[rows]) / self.sizes[rows]) / 2 + np.log(self.sizes[rows])
        found = loss.log_likelihood(self.means[rows], self.shapes[rows]) / loss.overlap - steps.sum(axis=1)
        return found - self.log_determinant[rows] / 2 + np.minimum(gain, 1) / 2, gain

    def draw(self, count: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Rows × `count` paths, and how far each is from solving its perturbed problem, as a sum of squares."""
        every, size = np.arange(len(self.x)), self.levels.shape[1]
        rows, shape = every.repeat(count), (len(every), count, -1)
        noise = random.standard_normal((len(rows), len(self.problem.rows) + size))
        levels = self.levels[rows]
        residuals = self.residuals(rows, self.means[rows], levels) + noise
        step, gain = (own.reshape(len(rows), -1) for own in self.step(every, residuals.reshape(shape)))
        gain, shares = np.full(len(rows), math.inf), np.ones(len(rows))
        for _ in range(20):
            if not (going := np.flatnonzero(gain > _SETTLED / 4)).size:
                break
            tried = levels[going] + shares[going, None] * step[going]
            residuals[going] = self.residuals(rows[going], self._run(rows[going], tried), tried) + noise[going]
            steps, gains = (own.reshape(len(rows), -1)[going] for own in self.step(every, residuals.reshape(shape)))
            better = gains[:, 0] < gain[going]
            levels[going[better]], step[going[better]], gain[going[better]] = (
                tried[better],
                steps[better],
                gains[better, 0],
            )
            shares[going[~better]] /= 2
        return levels.reshape(shape), gain


class _Posterior:
    """The priors of the steps' size and of the noise are uniform: the data may not tell either from 0."""

    def __init__(self, problem: PathProblem, near: Array) -> None:
        self.problem, self.prior = problem, FreePrior(problem.fixed.space, near)
        self.groups = [c for c, part in enumerate(problem.loss.parts) if part.name != "poisson"]
        self.lower, self.upper = np.array([SIZES] * len(problem.names) + [NOISE] * len(self.groups)).T
        count = len(problem.space.axes) - problem.free
        self.differences = problem.steps(ORIGIN + np.eye(count)).T.round()
        self.highest, self.anchors = -math.inf, list[_Anchor]()
        self.guess = smc.Mixture([], np.empty(0))

    def sizes(self, z: Array) -> Array:
        return z[:, self.problem.free :][:, : len(self.problem.names)]

    def shapes(self, z: Array) -> Array:
        found = np.full((len(z), len(self.problem.loss.parts)), math.inf)
        for group, noise in zip(self.groups, z[:, z.shape[1] - len(self.groups) :].T, strict=True):
            found[:, group] = self.problem.loss.of(group).scatter_at(noise)
        return found

    def hold(self, scales: Array) -> None:
        """Give the problem these sizes and this noise."""
        z = np.append(np.zeros(self.problem.free), scales)[None]
        self.problem.sizes, self.problem.shape = self.sizes(z)[0], self.shapes(z)[0]

    def stencil(self, x: Array, first: int) -> tuple[Array, Array]:
        """The point, and then with each coordinate from the `first` moved; and their means."""
        widths = np.where(np.arange(len(x)) < self.problem.free, 1e-5, _WIDTH)
        moves = np.diag(np.where(x + widths < self.problem.space.upper, widths, -widths))[first:]
        points = np.vstack([x, x + moves])
        return points, self.problem.predict_many(points)

    def linearised(self, x: Array) -> Callable[[Array], float]:
        """The log density of the logarithms of the sizes and the noise, if the model were linear round `x`."""
        problem, (points, means) = self.problem, self.stencil(x, 0)
        widths, loss = (points[1:] - x).sum(axis=1)[:, None], problem.loss
        vague = np.diag(np.where(np.arange(len(x)) < problem.free, 1.0, 0.0))

        def log_density(logarithms: Array) -> float:
            self.hold(scales := np.exp(logarithms))
            residuals = problem.residuals(points, means, None) / math.sqrt(loss.overlap)
            slopes = np.nan_to_num((residuals[1:] - residuals[0]) / widths)
            curvature, uphill = slopes @ slopes.T + vague, slopes @ residuals[0]
            found = loss.log_likelihood(means[:1], problem.shape[None])[0] / loss.overlap
            found -= np.square(residuals[0, len(problem.rows) :]).sum() / 2 + np.linalg.slogdet(curvature)[1] / 2
            found += uphill @ np.linalg.solve(curvature, uphill) / 2
            found += np.log(scales).sum() - len(problem.changes.knots) * np.log(problem.sizes).sum()
            return float(np.nan_to_num(found, nan=-1e300))

        return log_density

    def settle(self, x: Array) -> tuple[float, Point, Array] | None:
        """The most likely path and free values, and the most likely scales for them, in turn until they agree.

        Gives the log density there, the point and the scales.
        """
        scales = np.array([_FIRST_SIZE] * len(self.problem.names) + [_FIRST_NOISE] * len(self.groups))
        for _ in range(12):
            self.hold(scales)
            if not (point := descend(self.problem, x, self.problem.shape, tolerance=1e-3)):
                return None
            x, before, density = point.x, np.log(scales), self.linearised(point.x)
            bounds = np.column_stack(
                [np.maximum(np.log(self.lower), before - 2), np.minimum(np.log(self.upper), before + 1)]
            )
            found = minimize(
                lambda own, f=density: -f(own),
                before,
                method="L-BFGS-B",
                bounds=bounds,
                options={"eps": 1e-3, "ftol": 1e-5, "gtol": 0.05},
            )
            if abs(found.x - before).max() < 0.2:
                break
            scales = np.exp(found.x)
        self.hold(scales := np.exp(before))
        return -found.fun, point, scales

    def prepare(self, best: Point, scales: Array, random: np.random.Generator) -> None:
        """Make the sampler's guess, with an anchor for each of its parts."""
        problem, free = self.problem, self.problem.free
        centre, spread = self._moments(self.linearised(best.x), scales, random)
        self.hold(scales)
        points = along_profiles(problem, [best], free, watchful=False)
        spreads = [local_covariance(problem, point) for point in points]
        parts = [
            smc.Student(np.append(point.x[:free], centre), block_diag(1.5 * own[:free, :free], spread))
            for point, own in zip(points, spreads, strict=True)
        ]
        x = np.array([point.x for point in points])
        misfits = np.array([point.objective for point in points])
        if problem.scored:
            misfits -= np.square(problem.penalties(x)).sum(axis=1)
        heights = self.prior.log_density(x[:, :free]) - misfits / 2 / problem.loss.overlap
        guess, used = smc.covering(parts, heights, parts[0])
        # A draw far from every anchor would cost many runs, so the broad part is left out.
        self.guess = smc.Mixture(guess.parts[:-1], guess.weights[:-1] / guess.weights[:-1].sum())
        for point, own in ((points[k], spreads[k]) for k in used):
            following = np.linalg.solve(own[:free, :free], own[:free, free:]).astype(float)
            self.anchors.append(_Anchor(point.x, following, self.stencil(point.x, free)[1]))

    def _moments(
        self, density: Callable[[Array], float], scales: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """The mean and covariance of the scales in the linearised model, by importance sampling."""
        peak, moves = np.log(scales), 0.2 * np.eye(len(scales))
        bends = np.array([2 * density(peak) - density(peak + move) - density(peak - move) for move in moves]) / 0.04
        proposal = smc.Student(peak, np.diag(2 / np.maximum(bends, 2)))
        drawn = proposal.draw(60 * len(scales), random).clip(np.log(self.lower), np.log(self.upper))
        weights = special.softmax(np.array(list(map(density, drawn))) - proposal.log_density(drawn))
        centre = weights @ np.exp(drawn)
        away = np.exp(drawn) - centre
        return centre, away.T * weights @ away + np.diag(np.square(0.2 * centre * proposal.sizes))

    def paths(self, z: Array, patience: float = _HOPELESS) -> tuple[_Paths, Array]:
        """With the log likelihood of each row."""
        free, nearest = self.problem.free, self.guess.each(z).argmax(axis=0).tolist()
        anchors = [self.anchors[k] for k in nearest]
        levels = np.array(
            [a.x[free:] + (x - a.x[:free]) @ a.following for a, x in zip(anchors, z[:, :free], strict=True)]
        )
        paths, rows, found = _Paths(self, z, levels), np.arange(len(z)), np.empty(len(z))
        paths.linearise(rows, np.array([anchor.stencil for anchor in anchors]))
        for _ in range(_MOST_SLOPES):
            paths.descend(rows)
            paths.linearise(rows)
            found[rows], gain = paths.log_likelihood(rows)
            self.highest = max(self.highest, np.nanmax(found[rows], initial=-math.inf))
            if not (rows := rows[(gain > _SETTLED) & (found[rows] + gain / 2 > self.highest - patience)]).size:
                break
        return paths, np.where(np.isnan(found), -math.inf, found)

    def pieces(self, rows: Rows) -> list[Rows]:
        entries = len(self.differences) * max(len(self.differences), len(self.problem.rows))
        size = max(1, _ENTRIES_AT_ONCE // entries)
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def log_density(self, z: Array) -> Array:
        found, scales = self.prior.log_density(z[:, : self.problem.free]), z[:, self.problem.free :]
        found[~((self.lower <= scales) & (scales <= self.upper)).all(axis=1)] = -math.inf
        for rows in self.pieces(np.flatnonzero(found > -math.inf)):
            found[rows] += self.paths(z[rows])[1]
        return found


class WalkSampler:
    """`z` has draws of the free values, the sizes and the noise. The `starts` are free values to search from."""

    def __init__(self, problem: PathProblem, starts: Sequence[Array], seed: int) -> None:
        self.problem, count = problem, len(problem.space.axes) - problem.free
        self.posterior = posterior = _Posterior(problem, starts[0])
        with problem.progress.stage("random walk", "stages", None) as progress:
            settled = list(filter(None, (posterior.settle(np.append(x, [ORIGIN] * count)) for x in starts)))
            if not settled:
                raise problem.runs.failure or InputError("the model cannot be run with a random walk at these values.")
            _, self.best, scales = max(settled, key=lambda own: own[0])
            posterior.prepare(self.best, scales, np.random.default_rng([seed, 4]))
            names = [*problem.fixed.space.names, *(f"the steps of {name}" for name in problem.names)]
            names += ["the scatter"] * len(posterior.groups)
            size = int(np.clip(25_000 / count, 160, 500))  # the slopes of each path cost a run for each factor
            self.z, self.doubts = smc.draw(posterior.log_density, posterior.guess, names, size, seed, _EFFORT, progress)
        self.prior_doubts = list(posterior.prior.doubts(self.z[:, : problem.free]))

    def centre(self) -> tuple[Point, float]:
        """The medians with their most likely path, and the log likelihood there. The problem keeps their scales."""
        problem, median = self.problem, np.median(self.z, axis=0)
        paths, (log_likelihood,) = self.posterior.paths(median[None], math.inf)
        self.posterior.hold(median[problem.free :])
        x, mean = np.append(median[: problem.free], paths.levels[0]), paths.means[0]
        point = self.best._replace(x=x, mean=mean, shape=problem.shape, residuals=problem.residuals(x, mean, None))
        return point, float(log_likelihood)

    def sample(self, size: int, seed: int) -> Sample:
        """Several paths for each draw, in an order in which the first of them all differ in their free values."""
        posterior, each, random = self.posterior, -(-size // len(self.z)), np.random.default_rng([seed, 6])
        with self.problem.progress.stage("paths", "paths", None):
            pieces = posterior.pieces(np.arange(len(self.z)))
            drawn = [posterior.paths(self.z[rows], math.inf)[0].draw(each, random) for rows in pieces]
        levels, gains = (np.concatenate(own) for own in zip(*drawn, strict=True))
        z = np.tile(self.z, (each, 1))
        points = np.column_stack([z[:, : self.problem.free], levels.transpose(1, 0, 2).reshape(len(z), -1)])
        doubt = "its paths are far from normal. Give priors, or let fewer values walk."
        return Sample(points, posterior.shapes(z), [doubt] * bool((gains > 1).mean() > 0.05), posterior.sizes(z))
