"""`WalkFit`, the result of a fit with a random walk."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from nsfd_core.expr.numeric import Array
from nsfd_core.fitting import checks
from nsfd_core.fitting.descent import LocalFit
from nsfd_core.fitting.losses import LEVEL
from nsfd_core.fitting.result import Fit, Interval
from nsfd_core.fitting.sampling import PosteriorSample
from nsfd_core.fitting.walk_sampling import WalkSampler
from nsfd_core.fitting.walks import PathProblem, without_walks
from nsfd_core.lazy import lazy


class WalkFit(Fit):
    """A `Fit` whose `estimates` are posterior medians, and whose `intervals` hold the central 95% of the posterior.

    The estimate of a parameter with a random walk is its value up to the first row. `model` follows the most likely
    path, by events that use the extra parameters beta_factor_1, beta_factor_2 and so on, and `sample` draws those too.
    `loss` is the negative log-likelihood with the path integrated out.
    """

    _problem: PathProblem

    def _adopt(self, minima: list[LocalFit]) -> None:
        """Sample the posterior, starting from the `minima` of the fit without the walk."""
        problem, fixed, seed = self._problem, self._problem.fixed, self._search[1]
        checks.refuse_impossible(fixed, minima[0])
        self._sampler = WalkSampler(problem, [fixed.space.guess, minima[0].x], seed)
        self._best, log_likelihood = self._sampler.centre()
        self._draws, self._sizes = self._sampler.z, problem.sizes
        medians = self._best.x[: problem.free]
        self.estimates = dict(zip(fixed.space.names, fixed.space.values(medians).tolist(), strict=True))
        self.loss, self.converged = -log_likelihood, not self._sampler.warnings
        self._set_scatter(problem.loss, 0.0, self._best.shape, 0)
        self._doubts = [*self._sampler.prior_warnings, *self._sampler.warnings]
        notes = [f"the estimates and intervals cannot be trusted: {reason}" for reason in self._doubts]
        notes += checks.against_priors(fixed, medians)
        notes += _beyond_bounds(problem, self._best.x)
        for note in filter(None, [*notes, problem.solver_warning(self._best.x)]):
            self._warn(note)

    @lazy
    def intervals(self) -> dict[str, Interval]:
        space = self._problem.fixed.space
        return dict(zip(space.names, map(_central, space.values(self._draws[:, : len(space.axes)]).T), strict=True))

    @property
    def random_walk(self) -> dict[str, dict[str, Any]]:
        problem = self._problem
        sizes = zip(problem.names, self._sizes.tolist(), self._draws[:, problem.free :].T, strict=False)
        return {name: {"sd": size, "interval": _central(draws)} for name, size, draws in sizes}

    @lazy
    def r0_interval(self) -> Interval | None:
        return None if self.r0 is None else _central(np.array(list(map(self._r0_at, self._draws))))

    def _draw(self, size: int, seed: int) -> PosteriorSample:
        with np.errstate(all="ignore"):
            return self._sampler.sample(size, seed)

    def _until(self, last: float) -> Fit:
        fixed = self._problem.fixed.until(last)
        minima = without_walks(fixed, *self._search)
        return WalkFit(PathProblem(fixed, self._problem.changes.walks), minima, [], self._search, silent=True)


def _beyond_bounds(problem: PathProblem, x: Array) -> Iterator[str]:
    """A warning for each most likely path that leaves the bounds, which constrain only its first value."""
    space, values = problem.fixed.space, problem.space.values(x)
    for name, factors in zip(problem.names, np.split(values[problem.free :], len(problem.names)), strict=True):
        if name in space.names:
            axis, path = space.axes[k := space.names.index(name)], values[k] * factors
            if path.max() > axis.upper or path.min() < axis.lower:
                yield (
                    f"{name} walks to {path.max() if path.max() > axis.upper else path.min():.3g}. Its bounds, "
                    f"{axis.lower:g} and {axis.upper:g}, hold only for its value at the start. To keep a fraction "
                    "under 1, write it as odds/(1 + odds) and let the odds walk."
                )


def _central(draws: Array) -> Interval:
    low, high = np.nanquantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2]).tolist()
    return low, high
