"""Parameters that follow a random walk: checking them, and the least-squares problem for their most likely path.

A path is held as factors: the parameter's value after each step, divided by its first value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.changes import Changes, acts_later, parameter_places, timing_symbols, with_steps
from nsfd_core.fitting.descent import LocalFit
from nsfd_core.fitting.losses import Mixed
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.search import find_minima
from nsfd_core.fitting.space import Axis, SearchSpace
from nsfd_core.model.memory.declaration import check_constant
from nsfd_core.model.model import Model

MAX_STEPS = 500
_SCALE = 1e-6  # the scale of a factor's axis, so small that x is the factor's logarithm plus a constant
ORIGIN = math.asinh(1 / _SCALE)  # the coordinate x of a factor of 1, where every path begins
_RTOL = 1e-6  # the default solver tolerance, since a path is far less certain than this


def read_walks(given: Any, problem: Problem) -> tuple[int, ...]:
    """The indices of the parameters that `fit`'s argument `random_walk` names."""
    names = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError('random_walk lists parameters, such as ["beta"].')
    system, axes = problem.model.system, dict(zip(problem.space.names, problem.space.axes, strict=True))
    places: set[int] = set()
    for name in names:
        with located(f"--random-walk {quoted(name)}"):
            for k in parameter_places(system, name):
                check_constant(system, k)
                member, axis = system.parameters[k], axes.get(system.parameters[k])
                if (value := axis.guess if axis else problem.model.p[k]) <= 0 or axis and axis.lower < 0:
                    cause = f"is {value:g}" if value <= 0 else "may be negative, by its bounds"
                    raise InputError(
                        f"{member} {cause}, and the walk is in its logarithm, so it has to be positive. Give it a "
                        "value above 0 with --set, and no lower bound under 0."
                    )
                if system.p[k] in timing_symbols(system):
                    raise InputError(f"the time of an event depends on {member}, so it cannot change during a run.")
                if not acts_later(system, k, problem.observed.symbols):
                    raise InputError(f"no rate, event or observed column depends on {member}. Name another parameter.")
                places.add(k)
    if places and not 2 <= (steps := len(places) * len(knots_of(problem))) <= MAX_STEPS:
        remedy = "Add rows." if steps < 2 else "Keep the later rows with --first, or sum the days to weeks."
        raise InputError(f"--random-walk would take {steps:,} steps, and it can take 2 to {MAX_STEPS}. {remedy}")
    return tuple(sorted(places))


def without_walks(problem: Problem, restarts: int | None, seed: int) -> list[LocalFit]:
    """The minima with every parameter constant. They are only starting points, so the search is kept brief."""
    problem.most_rounds, problem.most_steps = PathProblem.most_rounds, 2 * PathProblem.most_steps
    return find_minima(problem, 0 if restarts is None and problem.is_plain else restarts, seed)


def knots_of(problem: Problem) -> tuple[float, ...]:
    """The times at which a walk steps: those of the rows after the start, except the last."""
    rows = np.unique(problem.data.t)
    return tuple(rows[rows > problem.start][:-1].tolist())


def stepping(
    model: Model, space: SearchSpace, walks: Sequence[int], knots: Sequence[float]
) -> tuple[Model, SearchSpace]:
    """The model with the walks' steps as events, and the search space with their factors appended."""
    model = with_steps(model, walks, knots)
    factors = model.system.parameters[len(model.p) - len(walks) * len(knots) :]
    return model, SearchSpace([*space.axes, *(Axis(name, 1.0, 0.0, math.inf, _SCALE) for name in factors)])


class PathProblem(Problem):
    """A problem whose free values are those of the problem `fixed`, followed by each walk's factors.

    Each step of a walk adds a residual: the step divided by its standard deviation. Those standard deviations, `sizes`,
    and the data's scatter, `shape`, are fixed during a search. Estimating them from a single path would shrink one of
    them to 0.

    `free` is the number of free values without the factors, and `names` are the walking parameters.
    """

    loss: Mixed
    most_rounds, most_steps = 2, 20  # the minima only guide a sampler, so they need not be precise

    def __init__(self, fixed: Problem, walks: tuple[int, ...]) -> None:
        changes, solving = Changes(walks, knots_of(fixed)), fixed.solving
        if solving.method == "auto" and solving.rtol is None:
            solving = solving._replace(rtol=_RTOL)
        model, space = stepping(fixed.model, fixed.space, walks, changes.knots)
        super().__init__(model, space, fixed.data, fixed.observed, fixed.losses, solving, False, changes)
        self._fixed_problem, self.free, self.progress = fixed, len(fixed.space.axes), fixed.progress
        self.is_plain = fixed.is_plain  # the steps are at fixed times, so they add no kink to the loss
        self.names = [model.system.parameters[k] for k in walks]
        self.sizes, self.shape = np.ones(len(walks)), np.ones(len(self.loss.parts))
        self.differences = np.kron(np.eye(len(walks)), np.diff(np.eye(len(changes.knots)), axis=0, prepend=0))

    @property
    def fixed(self) -> Problem:
        return self._fixed_problem

    def steps(self, log_factors: Array) -> Array:
        """The walks' steps, from the factors' coordinates along the last axis. `differences` is this map's matrix."""
        paths = log_factors.reshape(*log_factors.shape[:-1], len(self.names), len(self.changes.knots))
        return np.diff(paths, prepend=ORIGIN).reshape(log_factors.shape)

    def residuals(self, points: Array, means: Array, shape: Array | None) -> Array:
        steps = self.steps(points[..., self.free :]) / self.sizes.repeat(len(self.changes.knots))
        return np.concatenate([super().residuals(points, means, self.shape), steps * math.sqrt(self.loss.overlap)], -1)

    def objective(self, x: Array, mean: Array) -> tuple[float, Array | None]:
        return float(np.square(self.residuals(x, mean, self.shape)).sum()), self.shape

    def threshold(self, objective: float) -> float:
        return 3.84 * self.loss.overlap

    def continued(self, points: Array, sizes: Array, later: int, random: np.random.Generator) -> Array:
        """The points with `later` more random steps on each path, of each point's standard deviations `sizes`."""
        paths = points[:, self.free :].reshape(len(points), len(self.names), -1)
        steps = sizes[:, :, None] * random.standard_normal((later, *sizes.shape)).transpose(1, 2, 0)
        paths = np.concatenate([paths, paths[:, :, -1:] + steps.cumsum(axis=2)], axis=2)
        return np.column_stack([points[:, : self.free], paths.reshape(len(points), -1)])
