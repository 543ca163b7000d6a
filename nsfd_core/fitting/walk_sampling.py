"""The posterior of a fit with a random walk.

The unknowns are the free values, the path, and the *scales*: the standard deviation of each walk's steps, and the noise
of each group of columns. The sample is drawn in three stages.

1. The most likely path and scales are found by optimising each in turn (`_most_likely`).
2. The free values and the scales are drawn by sequential Monte Carlo, with the path integrated out by Laplace's method
(`_MarginalPosterior`), as in TMB (Kristensen and others, 2016). Given the other unknowns the path is nearly normal. For
a linear model it is exactly so, and the result is the Kalman filter's likelihood.
3. Paths for each draw come from fits to perturbed data and steps (`WalkSampler.sample`). This is the
"randomize-then-optimize" method of Bardsley and others (2014).

A particle filter would need no normal approximation. But its particles degenerate where the data are precise or the
rows many, and it has to stop and restart the model at each row.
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
from nsfd_core.fitting.descent import LocalFit, descend
from nsfd_core.fitting.paths import CONVERGED, WIDTH, Paths, Rows
from nsfd_core.fitting.sampling import NOISE, WIDEST, FreePrior, PosteriorSample, along_profiles
from nsfd_core.fitting.walks import ORIGIN, PathProblem

SIZES = (1e-4, 2.0)  # the prior range of a step's size: its standard deviation
_RATE = math.log(100)  # the rate of the exponential prior on a step's size, which puts 1% above 1
_FIRST_SIZE, _FIRST_NOISE = 0.1, 0.3
_HOPELESS = 20.0  # a path this far below the highest log likelihood is not refined further
_MOST_JACOBIANS = 6  # the most Jacobians that the search for one path may take
_ENTRIES_AT_ONCE = 3_000_000


class _VarianceParameters:
    """The scales: the size (standard deviation) of each walk's steps, then the noise of each non-Poisson group.

    The data may not distinguish a scale from 0, and a log-uniform prior would then make the posterior improper. So the
    noise has a uniform prior. A size has an exponential prior: the penalised-complexity prior of Simpson and others
    (2017).
    """

    def __init__(self, problem: PathProblem) -> None:
        self.problem, self.walks = problem, len(problem.names)
        self.groups = [c for c, part in enumerate(problem.loss.parts) if part.name != "poisson"]
        self.lower, self.upper = np.array([SIZES] * self.walks + [NOISE] * len(self.groups)).T
        self.first = np.array([_FIRST_SIZE] * self.walks + [_FIRST_NOISE] * len(self.groups))

    def split(self, scales: Array) -> tuple[Array, Array]:
        """For each row of scales, the sizes of the steps and the loss's shape."""
        shapes = np.full((len(scales), len(self.problem.loss.parts)), math.inf)
        for group, noise in zip(self.groups, scales[:, self.walks :].T, strict=True):
            shapes[:, group] = self.problem.loss.of(group).scatter_at(noise)
        return scales[:, : self.walks], shapes

    def hold(self, scales: Array) -> None:
        """Set the problem's step sizes and scatter from one vector of scales."""
        (self.problem.sizes,), (self.problem.shape,) = self.split(scales[None])


class _LinearisedModel:
    """The model linearised about the point `x`, so that any scales can be tried without another run."""

    def __init__(self, scales: _VarianceParameters, x: Array) -> None:
        self.scales, self.problem, self.x = scales, (problem := scales.problem), x
        widths = np.where(np.arange(len(x)) < problem.free, 1e-5, WIDTH)
        self.widths = np.where(x + widths < problem.space.upper, widths, -widths)
        self.points = np.vstack([x, x + np.diag(self.widths)])
        self.means = problem.predict_many(self.points)

    def _normal_equations(self, scales: Array) -> tuple[Array, Array, Array]:
        """J'J, J'r and the residuals r. A free value that the data do not determine gets a wide but finite variance."""
        problem = self.problem
        self.scales.hold(scales)
        residuals = problem.residuals(self.points, self.means, None) / math.sqrt(problem.loss.overlap)
        jacobian = np.nan_to_num((residuals[1:] - residuals[0]) / self.widths[:, None])
        curvature = jacobian @ jacobian.T
        curvature[np.diag_indices(len(jacobian))] *= 1 + 1e-12
        curvature[np.diag_indices(problem.free)] += WIDEST**-2
        return curvature, jacobian @ residuals[0], residuals[0]

    def log_density(self, logarithms: Array) -> float:
        """The log posterior of the scales' logarithms, with the path and the free values integrated out."""
        problem, (curvature, gradient, residuals) = self.problem, self._normal_equations(np.exp(logarithms))
        found = problem.loss.log_likelihood(self.means[:1], problem.shape[None])[0] / problem.loss.overlap
        found -= np.square(residuals[len(problem.rows) :]).sum() / 2 + np.linalg.slogdet(curvature)[1] / 2
        found += gradient @ np.linalg.solve(curvature, gradient) / 2
        found += logarithms.sum() - len(problem.changes.knots) * np.log(problem.sizes).sum()
        found -= _RATE * problem.sizes.sum()
        return float(np.nan_to_num(found, nan=-1e300))

    def given(self, scales: Array) -> tuple[Array, Array]:
        """The posterior mean and covariance of the free values and the path, given the scales."""
        curvature, gradient, _ = self._normal_equations(scales)
        step = (spread := np.linalg.inv(curvature).astype(float)) @ gradient
        return self.problem.space.clip(self.x - step / max(1, 3 * abs(step).max())), spread

    def likely_scales(self, peak: Array, random: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """The scales' mean and covariance for small, for middling and for large steps of the first walk.

        They are estimated by importance sampling around the most likely scales, `peak`.
        """
        centre, moves, f = np.log(peak), 0.2 * np.eye(len(peak)), self.log_density
        curvatures = np.array([2 * f(centre) - f(centre + move) - f(centre - move) for move in moves]) / 0.04
        proposal = smc.MultivariateT(centre, np.diag(2 / np.maximum(curvatures, 1.5)))
        drawn = proposal.draw(len(peak) * (150 if len(self.x) < 100 else 40), random)
        drawn = drawn[drawn[:, 0].argsort()].clip(np.log(self.scales.lower), np.log(self.scales.upper))
        weights = special.softmax(np.array(list(map(f, drawn))) - proposal.log_density(drawn))
        for low, high in ((0, 0.4), (0.4, 0.85), (0.85, 1)):
            part = np.diff(np.clip(np.append(0, weights.cumsum()), low, high)) / (high - low)
            away = np.exp(drawn) - (mean := part @ np.exp(drawn))
            yield mean, 1.3 * away.T * part @ away + np.diag(np.square(0.2 * mean * proposal.sizes))


def _most_likely(scales: _VarianceParameters, x: Array) -> tuple[float, LocalFit, Array] | None:
    """Alternately fit the free values with the path, and the scales, until the scales stop changing.

    Returns the scales' log density, the fit and the scales; or None if the model cannot be run at `x`.
    """
    least, most, logarithms, found = np.log(scales.lower), np.log(scales.upper), np.log(scales.first), None
    for _ in range(12):
        scales.hold(np.exp(logarithms))
        if (point := descend(scales.problem, x, scales.problem.shape, tolerance=1e-3)) is None:
            break
        x, density = point.x, _LinearisedModel(scales, point.x).log_density
        bounds = np.column_stack([np.maximum(least, logarithms - 2), np.minimum(most, logarithms + 1)])
        options = {"eps": 1e-3, "ftol": 1e-5, "gtol": 0.05}
        best = minimize(lambda u, f=density: -f(u), logarithms, method="L-BFGS-B", bounds=bounds, options=options)
        found = -best.fun, point, np.exp(logarithms)
        if abs(best.x - logarithms).max() < 0.2:
            break
        logarithms = best.x
    return found


class _Anchor(NamedTuple):
    """A most likely path, from which the search for a path at nearby free values starts."""

    x: Array
    sensitivity: Array  # the derivatives of the most likely path by the free values
    means: Array  # the predictions on a path nearby, and with each factor moved, for a first Jacobian


class _MarginalPosterior:
    """The posterior of z, which is the free values' coordinates and then the scales, with the path integrated out.

    `guess` is the sampler's first approximation. At each of several points on the free values' profiles, it has a
    component for small, for middling and for large steps. Each component has an entry in `anchors`.
    """

    def __init__(self, scales: _VarianceParameters, best: LocalFit, peak: Array, random: np.random.Generator) -> None:
        self.scales, self.problem, self.highest = scales, (problem := scales.problem), -math.inf
        self.prior, free = FreePrior(problem.fixed.space, best.x[: problem.free]), problem.free
        likely = list(_LinearisedModel(scales, best.x).likely_scales(peak, random))
        scales.hold(peak)
        points, spreads = along_profiles(problem, [best], free, raise_on_better=False)
        x, misfits = np.array([point.x for point in points]), np.array([point.objective for point in points])
        misfits -= np.square(problem.penalties(x)).sum(axis=1) if problem.scored else 0
        heights = self.prior.log_density(x[:, :free]) - misfits / 2 / problem.loss.overlap
        near = [smc.MultivariateT(point.x[:free], spread) for point, spread in zip(points, spreads, strict=True)]
        parts, weights, self.anchors = [], [], list[_Anchor]()
        for k, weight in smc.covering(near, heights).items():
            linear = _LinearisedModel(scales, points[k].x)
            means = np.delete(linear.means, slice(1, 1 + free), axis=0)
            for mean, spread in likely:
                centre, joint = linear.given(mean)
                covariance = block_diag(1.2 * joint[:free, :free], spread)
                parts.append(smc.MultivariateT(np.append(centre[:free], mean), covariance))
                weights.append(weight / len(likely))
                sensitivity = np.linalg.solve(joint[:free, :free], joint[:free, free:]).astype(float)
                self.anchors.append(_Anchor(centre, sensitivity, means))
        self.guess = smc.Mixture(parts, np.array(weights))

    def paths(self, z: Array, patience: float = _HOPELESS) -> tuple[Paths, Array]:
        """The most likely path for each row of `z`, and the row's marginal log likelihood.

        A path is not refined further if its log likelihood is more than `patience` below the highest seen.
        """
        x, free = z[:, : self.problem.free], self.problem.free
        anchors = [self.anchors[k] for k in self.guess.each(z).argmax(axis=0).tolist()]
        starts = [a.x[free:] + (point - a.x[:free]) @ a.sensitivity for a, point in zip(anchors, x, strict=True)]
        paths = Paths(self.problem, x, *self.scales.split(z[:, free:]), np.array(starts))
        rows, found = np.arange(len(z)), np.empty(len(z))
        paths.linearise(rows, np.array([anchor.means for anchor in anchors]))
        for _ in range(_MOST_JACOBIANS):
            paths.descend(rows)
            paths.linearise(rows)
            found[rows], gain = paths.log_likelihood(rows)
            self.highest = max(self.highest, np.nanmax(found[rows], initial=-math.inf))
            if not (rows := rows[(gain > CONVERGED) & (found[rows] + gain / 2 > self.highest - patience)]).size:
                break
        return paths, np.where(np.isnan(found), -math.inf, found)

    def batches(self, rows: Rows) -> list[Rows]:
        """The rows, split into batches whose Jacobians take little memory."""
        count = len(self.problem.differences)
        size = max(1, _ENTRIES_AT_ONCE // (count * max(count, len(self.problem.rows))))
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def log_density(self, z: Array) -> Array:
        found, scales = self.prior.log_density(z[:, : self.problem.free]), z[:, self.problem.free :]
        found -= _RATE * scales[:, : self.scales.walks].sum(axis=1)
        found[~((self.scales.lower <= scales) & (scales <= self.scales.upper)).all(axis=1)] = -math.inf
        for rows in self.batches(np.flatnonzero(found > -math.inf)):
            found[rows] += self.paths(z[rows])[1]
        return found


class WalkSampler:
    """Samples the posterior when it is created. The search for the most likely path begins at each of `starts`.

    `z` holds the draws of the free values and the scales. `warnings` are about the sampler's convergence, and
    `prior_warnings` about values that the data do not limit.
    """

    def __init__(self, problem: PathProblem, starts: Sequence[Array], seed: int) -> None:
        self.problem, count, scales = problem, len(problem.differences), _VarianceParameters(problem)
        with problem.progress.stage("random walk", "stages", None) as bar:
            candidates = list(filter(None, (_most_likely(scales, np.append(x, [ORIGIN] * count)) for x in starts)))
            if not candidates:
                raise problem.runs.failure or InputError(
                    "the model cannot be run with a random walk. Try other guesses."
                )
            # Prefer the first start: the other, fitted without the walk, may have run far along a plateau.
            _, self.best, peak = max(candidates, key=lambda c: c[0] + 2 * (c is candidates[0]))
            self.posterior = posterior = _MarginalPosterior(scales, self.best, peak, np.random.default_rng([seed, 4]))
            names = [*problem.fixed.space.names, *(f"the steps of {name}" for name in problem.names)]
            names += ["the scatter"] * len(scales.groups)
            # The Jacobian of each path costs a run for each factor, so a long series gets fewer draws and moves.
            size, effort = int(np.clip(25_000 / count, 160, 500)), smc.Effort(2, int(np.clip(200 / count, 8, 20)), 0.4)
            self.z, self.warnings = smc.draw(posterior.log_density, posterior.guess, names, size, seed, effort, bar)
        self.prior_warnings = list(posterior.prior.warnings(self.z[:, : problem.free]))

    def centre(self) -> tuple[LocalFit, float]:
        """The posterior medians with their most likely path, and the marginal log likelihood there.

        It also sets the problem's scales to their medians.
        """
        problem, median = self.problem, np.median(self.z, axis=0)
        paths, (log_likelihood,) = self.posterior.paths(median[None], math.inf)
        self.posterior.scales.hold(median[problem.free :])
        x, mean = np.append(median[: problem.free], paths.log_factors[0]), paths.means[0]
        point = self.best._replace(x=x, mean=mean, shape=problem.shape, residuals=problem.residuals(x, mean, None))
        return point, float(log_likelihood)

    def sample(self, size: int, seed: int) -> PosteriorSample:
        """At least `size` draws with paths. They cycle through `z`, so the first draws differ in their free values."""
        posterior, each, random = self.posterior, -(-size // len(self.z)), np.random.default_rng([seed, 6])
        with self.problem.progress.stage("paths", "paths", None):
            batches = posterior.batches(np.arange(len(self.z)))
            drawn = [posterior.paths(self.z[rows], math.inf)[0].draw(each, random) for rows in batches]
        log_factors, gains = (np.concatenate(parts) for parts in zip(*drawn, strict=True))
        z = np.tile(self.z, (each, 1))
        points = np.column_stack([z[:, : self.problem.free], log_factors.transpose(1, 0, 2).reshape(len(z), -1)])
        warning = "the sampler needs a nearly normal path, and this walk's is not. Give priors, or fewer random walks."
        sizes, shapes = posterior.scales.split(z[:, self.problem.free :])
        return PosteriorSample(points, shapes, [warning] * bool((gains > 1).mean() > 0.05), sizes)
