"""The step sizes, times, states and parameter values that a check covers, and how a search samples them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import mpmath
import numpy as np

from nsfd_core.analysis.audit.counterexamples import DIGITS, between
from nsfd_core.analysis.proof.polynomials import Budget
from nsfd_core.analysis.proof.proofs import WORK
from nsfd_core.analysis.stepmap import JacobianFunction, Point, StepMap, shape_of, stacked
from nsfd_core.equilibria.matrices import jacobian_rows
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME, ZERO, Expr, H, Operand, substitute, symbols_in, walk, wrap
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.events.schedule import plan
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.invariants.linear import Weights, weighted_sum

Sampling = Literal["initial", "population", "typical", "scaled", "wide"]  # `AuditSpace.points` explains each one.

_LATEST = 1e4  # the latest time that is searched
_MOST_PULLS = 40  # attempts to bring sampled parameters within the assumptions


@dataclass(frozen=True, eq=False)
class Region:
    """What a check covers. The default is any h above 0, any t and any allowed state, at the model's parameter values.

    Attributes:
        free: The names of the parameters that vary too, or "all".
        h: The smallest and the largest step size.
        given: Comparisons that are assumed to hold.
        total: The value of the sum of the states, to restrict the check to that level set.
        weights: The weights in that sum, if they are not all 1.
        tied: The free parameters that an assumed equality determines, each with its formula in the others.
        parameter_conditions: The comparisons in `given` that hold parameters alone. The model's values meet them.
    """

    free: Iterable[str] = ()
    h: tuple[float, float] | None = None
    given: Sequence[Expr] = ()
    total: Operand | None = None
    weights: Weights | None = None
    tied: Mapping[Expr, Expr] = dataclasses.field(default_factory=dict)
    parameter_conditions: Sequence[Expr] = ()


EVERYWHERE = Region()


class AuditSpace:
    """A Region for one scheme on one model, with a map onto it from the unit cube, in which the searches work.

    The coordinates of the cube are h, t, a common scale of the states, each state, and each free parameter.

    Attributes:
        free: The symbols of the parameters that vary, as an ordered set.
        fixed: The values of the other parameters.
        negative: The free parameters that are negative in the model. A proof lets them have either sign.
        zero: The free parameters that are 0 in the model. A proof lets them be 0 or more.
        level_set_value: What the states' sum with `weights` equals in this space, or None if it is not restricted.
        signed: The symbols of the states that may be negative.
        unsigned: A mask of the states that may not.
        budget: The work left for all the proofs of one check.
    """

    def __init__(self, step: StepMap, region: Region, budget: Budget | None = None) -> None:
        self.budget = budget or Budget(2 * WORK)
        self.step, self.region, self.model = step, region, step.model
        system = self.model.system
        names = system.parameters if region.free == "all" else region.free
        self.free = dict.fromkeys(system.p[self.model.position(name, "parameter")] for name in names)
        self.fixed = {name: value for name, value in self.model.bindings.items() if name not in self.free}
        self.negative = [name for name in self.free if self.model.bindings[name] < 0]
        self.zero = [name for name in self.free if self.model.bindings[name] == 0]
        self.level_set_value = None if region.total is None else wrap(region.total)
        self.weights = region.weights or dict.fromkeys(range(len(step.y)), wrap(1).value)
        self.signed = [step.y[i] for i in sorted(system.signed)]
        self.unsigned = np.isin(np.arange(len(step.y)), list(system.signed), invert=True)
        self.dimensions = 3 + len(step.y) + len(self.free)

    def on_level_set(self, weights: Weights, level: Expr | None) -> AuditSpace:
        """The part of this space in which the weighted sum of the states equals `level`."""
        return AuditSpace(self.step, dataclasses.replace(self.region, total=level, weights=weights), self.budget)

    @cached_property
    def scales(self) -> Array:
        """For each state, the initial size of its population, which is the group of states that flows connect."""
        start = np.abs(self.model.y0)
        scales = np.empty(len(start))
        for group in map(list, self.model.system.populations):
            scales[group] = start[group].sum() or start.sum() or 1.0
        return scales

    @cached_property
    def model_jacobian(self) -> JacobianFunction:
        """The Jacobian of the model's right-hand side, as a function of a point."""
        return self.model.system.cached("tangent", lambda: JacobianFunction(self.model.system.rhs, self.step.y))

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The model's slowest and fastest rate, from its Jacobian's diagonal at the initial state and a typical one."""
        states = np.column_stack([self.model.y0, self.scales / len(self.scales)])
        system = self.model.system
        diagonal = system.cached(
            "Jacobian diagonal", lambda: [row.get(i, ZERO) for i, row in enumerate(jacobian_rows(system.rhs, system.y))]
        )
        found = np.abs(stacked(evaluate(diagonal, self.step.point(states, 0.0)), (2,)))
        found = found[(found > 1e-15) & (found < 1e15)]
        return (float(found.min()), float(found.max())) if found.size else (1.0, 1.0)

    @cached_property
    def steps(self) -> tuple[float, float]:
        """The range of h that is searched."""
        slow, fast = self.rates
        low, high = 10.0 ** math.floor(math.log10(1e-4 / fast)), 10.0 ** math.ceil(math.log10(1e4 / slow))
        if self.region.h is None:
            return low, max(high, 1e6)
        return self.region.h[0] or min(low, self.region.h[1] / 1e4), self.region.h[1]

    @property
    def steps_text(self) -> str:
        return "h from {:g} to {:g}".format(*self.steps)

    def round_steps(self) -> Array:
        """The step sizes 1, 2, 5, 10, ... within the range that is searched, and both ends of the range."""
        low, high = self.steps
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        sizes = (float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5))
        return np.array(sorted({low, high, *(h for h in sizes if low <= h <= high)}), dtype=float)

    def random(self, count: int) -> Array:
        """`count` seeded random points of the unit cube, as columns."""
        return np.random.default_rng(0).random((self.dimensions, count))

    def points(self, u: Array, sampling: Sampling) -> dict[Expr, Any]:
        """Map `u`, one point of the unit cube or a column for each of many, to values of h, t, states and parameters.

        `sampling` chooses the states:
            initial: the model's initial values.
            population: any split of each population that keeps its initial size.
            typical: each state from 0 to the initial size of its population.
            scaled: typical states, all multiplied by one factor from 1e-3 to 1e3.
            wide: each state 0, or from 1e-9 to 1e6 times the initial size of its population.
        """
        size = len(self.step.y)
        shares, scales = u[3 : 3 + size], self.scales.reshape(size, *[1] * (u.ndim - 1))
        signs = np.ones_like(shares)
        if self.signed and sampling != "initial":  # A signed state is negative where its coordinate is below 1/2.
            shares, mirrored = shares.copy(), 2 * shares[~self.unsigned] - 1
            signs[~self.unsigned], shares[~self.unsigned] = np.sign(mirrored), np.abs(mirrored)
        if sampling == "initial":
            states = np.reshape(self.model.y0, scales.shape) * np.ones_like(shares)
        elif sampling == "wide":
            states = scales * np.where(shares < 0.05, 0, between(shares, 1e-9, 1e6))
        else:
            states = scales * between(shares, 0, 1) * (between(u[2], 1e-3, 1e3) if sampling == "scaled" else 1)
        if sampling == "population":
            for group in map(list, self.model.system.populations):
                states[group] *= scales[group] / np.maximum(states[group].sum(axis=0), 1e-30 * scales[group])
        point = self.step.point(states * signs + 0.0, *self._times(u[1], between(u[0], *self.steps)))
        for name, x in zip(self.free, u[3 + size :], strict=True):
            point[name] = (self.model.bindings[name] or (x >= 0.05)) * between(x, 1e-3, 1e3)
        point = self._pulled_inside(self.tie(point))
        if self.level_set_value is not None:
            level, total = evaluate([self.level_set_value, weighted_sum(self.weights, self.step.y)], point)
            with np.errstate(all="ignore"):
                point |= {self.step.y[i]: point[self.step.y[i]] * np.divide(level, total) for i in self.weights}
        return point

    def tie(self, point: Point, evaluator: Callable[..., Any] = evaluate) -> dict[Expr, Any]:
        """`point` with each tied parameter computed from the other parameters."""
        return {**point, **dict(zip(self.region.tied, evaluator(self.region.tied.values(), point), strict=True))}

    def _pulled_inside(self, point: dict[Expr, Any]) -> dict[Expr, Any]:
        """Move parameters that break an assumption toward the model's values, which meet every assumption.

        Without this, few samples would fall in a narrow region.
        """
        facts = self.region.parameter_conditions
        for _ in range(_MOST_PULLS if facts else 0):
            broken = [np.logical_not(holds) for holds in evaluate(facts, point)]
            if not any(map(np.any, broken)):
                break
            for fact, outside in zip(facts, broken, strict=True):
                for name in symbols_in(*substitute([fact], self.region.tied)).intersection(self.free):
                    goal, x = self.model.bindings[name], point[name]
                    point[name] = np.where(outside, goal * np.abs(x / goal) ** 0.6 if goal else x / 4, x)[()]
            point = self.tie(point)
        return point

    def meets(self, point: Point) -> Any:
        """Whether each point meets the region's `given` comparisons."""
        return stacked(evaluate(self._given, point), shape_of(point)).all(axis=0)

    @cached_property
    def _given(self) -> list[Expr]:
        return self.step.in_h(self.region.given)

    def _times(self, u: Any, h: Any) -> tuple[Any, Any]:
        """Choose t from the coordinate `u`, and shorten h so that the step crosses no breakpoint. Return h and t."""
        edges = self._breakpoints
        if len(edges) > 2:
            position = np.expm1(u * 0.999999 * np.log(len(edges)))  # Early intervals are chosen most often.
            piece = position.astype(int)
            t = edges[piece] + (edges[piece + 1] - edges[piece]) * (0.001 + 0.9 * (position - piece) ** 2)
            return np.minimum(h, 0.99 * (edges[piece + 1] - t)), t
        return h, np.where(u < 0.1, 0, between(u, 1e-3, _LATEST)) if self._depends_on_time else 0 * u

    @cached_property
    def _depends_on_time(self) -> bool:
        return not self.model.system.autonomous or TIME in walk([*self.step.formulas, *self.region.given])

    @cached_property
    def _breakpoints(self) -> Array:
        """The times at which a run restarts, with both ends; only up to t = 10 if there are too many to list."""
        try:
            return np.array(plan(self.model.system, self.model.p, 0.0, _LATEST).edges)
        except InputError:
            return np.array(plan(self.model.system, self.model.p, 0.0, 10.0).edges)

    def onto_level_set(self, point: Point | None = None) -> tuple[Expr, Expr]:
        """One state of the weighted sum, and its formula in the other states on the level set.

        That state is the one with the largest term at `point`, or the first one if no point is given.
        """
        assert self.level_set_value is not None
        y, weights = self.step.y, self.weights
        k = min(weights) if point is None else max(weights, key=lambda i: weights[i] * point[y[i]])
        return y[k], (self.level_set_value - weighted_sum({i: w for i, w in weights.items() if i != k}, y)) / weights[k]

    def precise_step(self, state: Iterable[float], h: float, t: float = 0.0) -> Array:
        """The next state, computed in high precision and then rounded to floats."""
        with mpmath.workdps(DIGITS):
            return np.array(self.step.precise(state, h, t), dtype=float)

    def admits(self, point: Point) -> bool:
        """Whether the point is in the region, and `solve` would take exactly this step from it."""
        h, t, (low, high) = point[H], point[TIME], self.region.h or (0, math.inf)
        possible = low <= h <= high and h > 1e-9 * t and bool(self.meets(point)) and self.can_start(point)
        return possible and self.is_unbroken(point, h)

    def is_unbroken(self, point: Point, length: float) -> bool:
        """Whether a run of that `length` from the point meets no breakpoint and no scheduled event."""
        system, t = self.model.system, point[TIME]
        try:
            timeline = plan(system, tuple(point[p] for p in system.p), t, t + length)
        except InputError:  # There are too many breakpoints to list.
            return False
        return len(timeline.edges) == 2 and not timeline.events

    def can_start(self, point: Point) -> bool:
        """Whether `solve` accepts the point as initial values. It refuses a negative state or rate."""
        parameters, state = ({x.value: point[x] for x in names} for names in (self.free, self.step.y))
        try:
            check_rates(self.model.replace(parameters, state), point[TIME])
        except InputError:
            return False
        return True
