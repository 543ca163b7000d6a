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
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import block_diag
from scipy.optimize import minimize

from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting import smc
from nsfd_core.fitting.descent import Point, descend
from nsfd_core.fitting.paths import SETTLED, WIDTH, Paths, Rows
from nsfd_core.fitting.sampling import NOISE, WIDEST, FreePrior, Sample, along_profiles
from nsfd_core.fitting.walks import ORIGIN, PathProblem

SIZES = (1e-4, 2.0)  # the range of a step's standard deviation
_RATE = math.log(100)  # of its prior, under which it exceeds 1 with a chance of 1%
_FIRST_SIZE, _FIRST_NOISE = 0.1, 0.3
_HOPELESS = 20.0  # so far under the highest log likelihood, a path is not worth refining
_MOST_JACOBIANS = 6  # for one path
_ENTRIES_AT_ONCE = 3_000_000


class _Scales:
    """The variance parameters: the size (standard deviation) of each walk's steps, then the noise of each column.

    The data may not tell either from 0, where a uniform logarithm would have no finite mass. So the noise has a uniform
    prior, and a size an exponential one, as Simpson and others' (2017) penalty on a model's complexity gives.
    """

    def __init__(self, problem: PathProblem) -> None:
        self.problem, self.walks = problem, len(problem.names)
        self.groups = [c for c, part in enumerate(problem.loss.parts) if part.name != "poisson"]
        self.lower, self.upper = np.array([SIZES] * self.walks + [NOISE] * len(self.groups)).T
        self.first = np.array([_FIRST_SIZE] * self.walks + [_FIRST_NOISE] * len(self.groups))

    def split(self, scales: Array) -> tuple[Array, Array]:
        """The sizes and the loss's shape, for each row."""
        shapes = np.full((len(scales), len(self.problem.loss.parts)), math.inf)
        for group, noise in zip(self.groups, scales[:, self.walks :].T, strict=True):
            shapes[:, group] = self.problem.loss.of(group).scatter_at(noise)
        return scales[:, : self.walks], shapes

    def hold(self, scales: Array) -> None:
        """Make these the sizes and the scatter of the problem's residuals."""
        (self.problem.sizes,), (self.problem.shape,) = self.split(scales[None])


class _Linearised:
    """The model as linear round the point `x`, so that any scales can be tried without a run."""

    def __init__(self, scales: _Scales, x: Array) -> None:
        self.scales, self.problem, self.x = scales, (problem := scales.problem), x
        widths = np.where(np.arange(len(x)) < problem.free, 1e-5, WIDTH)
        self.widths = np.where(x + widths < problem.space.upper, widths, -widths)
        self.points = np.vstack([x, x + np.diag(self.widths)])
        self.means = problem.predict_many(self.points)

    def _normal_equations(self, scales: Array) -> tuple[Array, Array, Array]:
        """J'J, J'r and the residuals r. A free value that the data do not see gets a wide but finite variance."""
        problem = self.problem
        self.scales.hold(scales)
        residuals = problem.residuals(self.points, self.means, None) / math.sqrt(problem.loss.overlap)
        slopes = np.nan_to_num((residuals[1:] - residuals[0]) / self.widths[:, None])
        curvature = slopes @ slopes.T
        curvature[np.diag_indices(len(slopes))] *= 1 + 1e-12
        curvature[np.diag_indices(problem.free)] += WIDEST**-2
        return curvature, slopes @ residuals[0], residuals[0]

    def log_density(self, logarithms: Array) -> float:
        """The log posterior of the scales' logarithms, with the path and the free values integrated out."""
        problem, (curvature, uphill, residuals) = self.problem, self._normal_equations(np.exp(logarithms))
        found = problem.loss.log_likelihood(self.means[:1], problem.shape[None])[0] / problem.loss.overlap
        found -= np.square(residuals[len(problem.rows) :]).sum() / 2 + np.linalg.slogdet(curvature)[1] / 2
        found += uphill @ np.linalg.solve(curvature, uphill) / 2
        found += logarithms.sum() - len(problem.changes.knots) * np.log(problem.sizes).sum()
        found -= _RATE * problem.sizes.sum()
        return float(np.nan_to_num(found, nan=-1e300))

    def given(self, scales: Array) -> tuple[Array, Array]:
        """The mean and the covariance of the free values and the path."""
        curvature, uphill, _ = self._normal_equations(scales)
        step = (spread := np.linalg.inv(curvature).astype(float)) @ uphill
        return self.problem.space.clip(self.x - step / max(1, 3 * abs(step).max())), spread

    def likely_scales(self, peak: Array, random: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """The mean and covariance of the scales with small, middling and large steps, by importance sampling."""
        centre, moves, f = np.log(peak), 0.2 * np.eye(len(peak)), self.log_density
        bends = np.array([2 * f(centre) - f(centre + move) - f(centre - move) for move in moves]) / 0.04
        proposal = smc.Student(centre, np.diag(2 / np.maximum(bends, 1.5)))
        drawn = proposal.draw(len(peak) * (150 if len(self.x) < 100 else 40), random)
        drawn = drawn[drawn[:, 0].argsort()].clip(np.log(self.scales.lower), np.log(self.scales.upper))
        weights = special.softmax(np.array(list(map(f, drawn))) - proposal.log_density(drawn))
        for low, high in ((0, 0.4), (0.4, 0.85), (0.85, 1)):
            own = np.diff(np.clip(np.append(0, weights.cumsum()), low, high)) / (high - low)
            away = np.exp(drawn) - (mean := own @ np.exp(drawn))
            yield mean, 1.3 * away.T * own @ away + np.diag(np.square(0.2 * mean * proposal.sizes))


def _most_likely(scales: _Scales, x: Array) -> tuple[float, Point, Array] | None:
    """Fit the path and the free values, then the scales, and repeat. Gives the log density, the point and scales."""
    least, most, logarithms, found = np.log(scales.lower), np.log(scales.upper), np.log(scales.first), None
    for _ in range(12):
        scales.hold(np.exp(logarithms))
        if (point := descend(scales.problem, x, scales.problem.shape, tolerance=1e-3)) is None:
            break
        x, density = point.x, _Linearised(scales, point.x).log_density
        bounds = np.column_stack([np.maximum(least, logarithms - 2), np.minimum(most, logarithms + 1)])
        options = {"eps": 1e-3, "ftol": 1e-5, "gtol": 0.05}
        best = minimize(lambda own, f=density: -f(own), logarithms, method="L-BFGS-B", bounds=bounds, options=options)
        found = -best.fun, point, np.exp(logarithms)
        if abs(best.x - logarithms).max() < 0.2:
            break
        logarithms = best.x
    return found


class _Anchor(NamedTuple):
    """A most likely path, from which the searches for free values nearby begin."""

    x: Array
    following: Array  # how the path changes with the free values
    stencil: Array


class _Posterior:
    """The posterior of the free values (as x) and the scales, with the path integrated out.

    `guess` is the sampler's first proposal. It has a component for small, middling and large steps at several points
    on the profiles of the free values, and each component has one of the `anchors`.
    """

    def __init__(self, scales: _Scales, best: Point, peak: Array, random: np.random.Generator) -> None:
        self.scales, self.problem, self.highest = scales, (problem := scales.problem), -math.inf
        self.prior, free = FreePrior(problem.fixed.space, best.x[: problem.free]), problem.free
        likely = list(_Linearised(scales, best.x).likely_scales(peak, random))
        scales.hold(peak)
        points, spreads = along_profiles(problem, [best], free, watchful=False)
        x, misfits = np.array([point.x for point in points]), np.array([point.objective for point in points])
        misfits -= np.square(problem.penalties(x)).sum(axis=1) if problem.scored else 0
        heights = self.prior.log_density(x[:, :free]) - misfits / 2 / problem.loss.overlap
        near = [smc.Student(point.x[:free], spread) for point, spread in zip(points, spreads, strict=True)]
        parts, weights, self.anchors = [], [], list[_Anchor]()
        for k, weight in smc.covering(near, heights).items():
            linear = _Linearised(scales, points[k].x)
            stencil = np.delete(linear.means, slice(1, 1 + free), axis=0)
            for mean, spread in likely:
                centre, joint = linear.given(mean)
                parts.append(smc.Student(np.append(centre[:free], mean), block_diag(1.2 * joint[:free, :free], spread)))
                weights.append(weight / len(likely))
                following = np.linalg.solve(joint[:free, :free], joint[:free, free:]).astype(float)
                self.anchors.append(_Anchor(centre, following, stencil))
        self.guess = smc.Mixture(parts, np.array(weights))

    def paths(self, z: Array, patience: float = _HOPELESS) -> tuple[Paths, Array]:
        """The most likely path for each row of `z`, and the row's marginal log likelihood."""
        x, free = z[:, : self.problem.free], self.problem.free
        anchors = [self.anchors[k] for k in self.guess.each(z).argmax(axis=0).tolist()]
        levels = np.array([a.x[free:] + (own - a.x[:free]) @ a.following for a, own in zip(anchors, x, strict=True)])
        paths = Paths(self.problem, x, *self.scales.split(z[:, free:]), levels)
        rows, found = np.arange(len(z)), np.empty(len(z))
        paths.linearise(rows, np.array([anchor.stencil for anchor in anchors]))
        for _ in range(_MOST_JACOBIANS):
            paths.descend(rows)
            paths.linearise(rows)
            found[rows], gain = paths.log_likelihood(rows)
            self.highest = max(self.highest, np.nanmax(found[rows], initial=-math.inf))
            if not (rows := rows[(gain > SETTLED) & (found[rows] + gain / 2 > self.highest - patience)]).size:
                break
        return paths, np.where(np.isnan(found), -math.inf, found)

    def pieces(self, rows: Rows) -> list[Rows]:
        count = len(self.problem.differences)
        size = max(1, _ENTRIES_AT_ONCE // (count * max(count, len(self.problem.rows))))
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def log_density(self, z: Array) -> Array:
        found, scales = self.prior.log_density(z[:, : self.problem.free]), z[:, self.problem.free :]
        found -= _RATE * scales[:, : self.scales.walks].sum(axis=1)
        found[~((self.scales.lower <= scales) & (scales <= self.scales.upper)).all(axis=1)] = -math.inf
        for rows in self.pieces(np.flatnonzero(found > -math.inf)):
            found[rows] += self.paths(z[rows])[1]
        return found


class WalkSampler:
    """`z` has draws of the free values, the sizes and the noise. The `starts` are free values to search from."""

    def __init__(self, problem: PathProblem, starts: Sequence[Array], seed: int) -> None:
        self.problem, count, scales = problem, len(problem.differences), _Scales(problem)
        with problem.progress.stage("random walk", "stages", None) as progress:
            settled = list(filter(None, (_most_likely(scales, np.append(x, [ORIGIN] * count)) for x in starts)))
            if not settled:
                raise problem.runs.failure or InputError("the model cannot be run with a random walk at these values.")
            # A later start has to be clearly better: a search without the walk may have run far along a plateau.
            _, self.best, peak = max(settled, key=lambda own: own[0] + 2 * (own is settled[0]))
            self.posterior = posterior = _Posterior(scales, self.best, peak, np.random.default_rng([seed, 4]))
            names = [*problem.fixed.space.names, *(f"the steps of {name}" for name in problem.names)]
            names += ["the scatter"] * len(scales.groups)
            # The Jacobian of each path costs a run for each factor, so a long series gets fewer draws and moves.
            size, effort = int(np.clip(25_000 / count, 160, 500)), smc.Effort(2, int(np.clip(200 / count, 8, 20)), 0.4)
            self.z, self.doubts = smc.draw(posterior.log_density, posterior.guess, names, size, seed, effort, progress)
        self.prior_doubts = list(posterior.prior.doubts(self.z[:, : problem.free]))

    def centre(self) -> tuple[Point, float]:
        """The medians with their most likely path, and the log likelihood there. The problem keeps their scales."""
        problem, median = self.problem, np.median(self.z, axis=0)
        paths, (log_likelihood,) = self.posterior.paths(median[None], math.inf)
        self.posterior.scales.hold(median[problem.free :])
        x, mean = np.append(median[: problem.free], paths.levels[0]), paths.means[0]
        point = self.best._replace(x=x, mean=mean, shape=problem.shape, residuals=problem.residuals(x, mean, None))
        return point, float(log_likelihood)

    def sample(self, size: int, seed: int) -> Sample:
        """Several paths for each draw of `z`. They cycle through those draws, so the first rows repeat none."""
        posterior, each, random = self.posterior, -(-size // len(self.z)), np.random.default_rng([seed, 6])
        with self.problem.progress.stage("paths", "paths", None):
            pieces = posterior.pieces(np.arange(len(self.z)))
            drawn = [posterior.paths(self.z[rows], math.inf)[0].draw(each, random) for rows in pieces]
        levels, gains = (np.concatenate(own) for own in zip(*drawn, strict=True))
        z = np.tile(self.z, (each, 1))
        points = np.column_stack([z[:, : self.problem.free], levels.transpose(1, 0, 2).reshape(len(z), -1)])
        doubt = "its paths are far from normal. Give priors, or let fewer values walk."
        sizes, shapes = posterior.scales.split(z[:, self.problem.free :])
        return Sample(points, shapes, [doubt] * bool((gains > 1).mean() > 0.05), sizes)
