"""Where a check looks: which step sizes, times, states and parameter values."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from nsfd_core.analysis.audit.counterexamples import between
from nsfd_core.analysis.proof.polynomials import Budget
from nsfd_core.analysis.proof.proofs import WORK
from nsfd_core.analysis.stepmap import Point, StepMap, Tangent, shape_of, stacked
from nsfd_core.equilibria.matrices import slopes_of
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME, ZERO, Expr, H, Operand, substitute, symbols_in, walk, wrap
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.events.schedule import Timeline, plan
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.invariants.linear import Weights, weighted_sum

Reach = Literal["start", "population", "usual", "scaled", "wide"]
REACHES: tuple[Reach, ...] = (
    "start",
    "population",
    "usual",
    "scaled",
    "wide",
)  # the states that a user knows best come first

_LATEST = 1e4
_PULLS = 40


@dataclass(frozen=True, eq=False)
class Region:
    """By default: the model's own parameter values, any h above 0, any t, any state that the model allows."""

    free: Iterable[str] | Mapping[str, tuple[float, float]] = ()  # the parameters that vary too, or "all"
    h: tuple[float, float] | None = None
    given: Sequence[Expr] = ()
    level: Operand | None = None  # what the sum of the states equals
    weights: Weights | None = None  # of that sum, if they are not all 1
    tied: Mapping[Expr, Expr] = dataclasses.field(default_factory=dict)  # free parameters that follow from others
    steered: Sequence[Expr] = ()  # those of `given` on the parameters alone that the model's own values meet


EVERYWHERE = Region()


class Space:
    """A Region for one scheme on one model, with a map onto it from the unit cube."""

    def __init__(self, step: StepMap, region: Region, budget: Budget | None = None) -> None:
        self.budget = budget or Budget(2 * WORK)  # for all the proofs of one check
        self.step, self.region, self.model = step, region, step.model
        system = self.model.system
        names = system.parameters if region.free == "all" else region.free
        self.free = {
            system.p[self.model.position(name, "parameter")]: names[name] if isinstance(names, Mapping) else None
            for name in ([names] if isinstance(names, str) else names)
        }
        self.fixed = {name: value for name, value in self.model.bindings.items() if name not in self.free}
        self.level = None if region.level is None else wrap(region.level)
        self.weights = region.weights or dict.fromkeys(range(len(step.y)), wrap(1).value)
        self.signed = [step.y[i] for i in sorted(system.signed)]
        self.unsigned = np.isin(np.arange(len(step.y)), list(system.signed), invert=True)
        self.dimensions = 3 + len(step.y) + len(self.free)

    def on_level(self, weights: Weights, level: Expr | None) -> Space:
        return Space(self.step, dataclasses.replace(self.region, level=level, weights=weights), self.budget)

    @cached_property
    def scales(self) -> Array:
        """For each state, the size of its population at the start."""
        start = np.abs(self.model.y0)
        scales = np.empty(len(start))
        for group in map(list, self.model.system.groups):
            scales[group] = start[group].sum() or start.sum() or 1.0
        return scales

    @cached_property
    def slopes(self) -> Tangent:
        return self.model.system.remembered("tangent", lambda: Tangent(self.model.system.rhs, self.step.y))

    @cached_property
    def rates(self) -> tuple[float, float]:
        """The slowest and the fastest rate of the model, at its start and with every state filled."""
        states = np.column_stack([self.model.y0, self.scales / len(self.scales)])
        system = self.model.system
        diagonal = system.remembered(
            "diagonal slopes", lambda: [row.get(i, ZERO) for i, row in enumerate(slopes_of(system.rhs, system.y))]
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
        """The sizes 1, 2, 5, 10, ... in that range."""
        low, high = self.steps
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        sizes = (float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5))
        return np.array(sorted({low, high, *(h for h in sizes if low <= h <= high)}), dtype=float)

    def place(self, u: Array, reach: Reach) -> dict[Expr, Any]:
        """The points for the columns of `u`, or the one point of a vector."""
        size = len(self.step.y)
        shares, scales = u[3 : 3 + size], self.scales.reshape(size, *[1] * (u.ndim - 1))
        signs = np.ones_like(shares)
        if self.signed and reach != "start":  # the lower half of such a coordinate mirrors the upper
            shares, mirrored = shares.copy(), 2 * shares[~self.unsigned] - 1
            signs[~self.unsigned], shares[~self.unsigned] = np.sign(mirrored), np.abs(mirrored)
        if reach == "start":
            states = np.reshape(self.model.y0, scales.shape) * np.ones_like(shares)
        elif reach == "wide":
            states = scales * np.where(shares < 0.05, 0, between(shares, 1e-9, 1e6))
        else:
            states = scales * between(shares, 0, 1) * (between(u[2], 1e-3, 1e3) if reach == "scaled" else 1)
        if reach == "population":
            for group in map(list, self.model.system.groups):
                states[group] *= scales[group] / np.maximum(states[group].sum(axis=0), 1e-30 * scales[group])
        point = self.step.point(states * signs + 0.0, *self._times(u[1], between(u[0], *self.steps)))
        for (name, limits), x in zip(self.free.items(), u[3 + size :], strict=True):
            own = self.model.bindings[name]
            point[name] = between(x, *limits) if limits else (own or (x >= 0.05)) * between(x, 1e-3, 1e3)
        point = self._steered(self.tie(point))
        if self.level is not None:
            level, total = evaluate([self.level, weighted_sum(self.weights, self.step.y)], point)
            with np.errstate(all="ignore"):
                point |= {self.step.y[i]: point[self.step.y[i]] * np.divide(level, total) for i in self.weights}
        return point

    def tie(self, point: Point) -> dict[Expr, Any]:
        tied = self.region.tied
        return {**point, **dict(zip(tied, evaluate(tied.values(), point), strict=True))}

    def _steered(self, point: dict[Expr, Any]) -> dict[Expr, Any]:
        """Parameters that break a condition are drawn toward the model's own: few samples fall in a narrow region."""
        facts = self.region.steered
        for _ in range(_PULLS if facts else 0):
            broken = [np.logical_not(holds) for holds in evaluate(facts, point)]
            if not any(map(np.any, broken)):
                break
            for fact, outside in zip(facts, broken, strict=True):
                for name in symbols_in(*substitute([fact], self.region.tied)) & self.free.keys():
                    own, value = self.model.bindings[name], point[name]
                    point[name] = np.where(outside, own * np.abs(value / own) ** 0.6 if own else value / 4, value)[()]
            point = self.tie(point)
        return point

    def meets(self, point: Point) -> Any:
        """Whether each point meets the region's conditions."""
        return stacked(evaluate(self._given, point), shape_of(point)).all(axis=0)

    @cached_property
    def _given(self) -> list[Expr]:
        return self.step.in_h(self.region.given)

    def _times(self, u: Any, h: Any) -> tuple[Any, Any]:
        """h and t, for a step that stays between two breakpoints."""
        edges = self._edges
        if len(edges) > 2:
            position = np.expm1(u * 0.999999 * np.log(len(edges)))  # the early pieces most often
            piece = position.astype(int)
            t = edges[piece] + (edges[piece + 1] - edges[piece]) * (0.001 + 0.9 * (position - piece) ** 2)
            return np.minimum(h, 0.99 * (edges[piece + 1] - t)), t
        return h, np.where(u < 0.1, 0, between(u, 1e-3, _LATEST)) if self._timed else 0 * u

    @cached_property
    def _timed(self) -> bool:
        return not self.model.system.autonomous or TIME in walk([*self.step.formulas, *self.region.given])

    @cached_property
    def _edges(self) -> Array:
        for latest in (_LATEST, 10.0):
            try:
                return np.array(plan(self.model.system, self.model.p, 0.0, latest).edges)
            except InputError as error:
                refusal = error
        raise refusal

    def balance(self, point: Point) -> tuple[Expr, Expr]:
        """The largest state in the sum, and the value that puts the sum on its level."""
        assert self.level is not None
        return self.eliminated(max(self.weights, key=lambda i: self.weights[i] * point[self.step.y[i]]))

    def eliminated(self, k: int) -> tuple[Expr, Expr]:
        assert self.level is not None
        others = {i: w for i, w in self.weights.items() if i != k}
        return self.step.y[k], (self.level - weighted_sum(others, self.step.y)) / self.weights[k]

    def admits(self, point: Point) -> bool:
        """Whether the point is in the region, and `solve` would take just this step from it."""
        h, t, (low, high) = point[H], point[TIME], self.region.h or (0, math.inf)
        inside = all(limits[0] <= point[name] <= limits[1] for name, limits in self.free.items() if limits)
        possible = inside and low <= h <= high and h > 1e-9 * t and bool(self.meets(point)) and self.can_start(point)
        return possible and self.unbroken(point, h) is not None

    def unbroken(self, point: Point, length: float) -> Timeline | None:
        """The timeline of a run of that length from the point, unless it meets a breakpoint."""
        system, t = self.model.system, point[TIME]
        try:
            timeline = plan(system, tuple(point[p] for p in system.p), t, t + length)
        except InputError:  # too many of them
            return None
        return timeline if len(timeline.edges) == 2 and not timeline.events else None

    def can_start(self, point: Point) -> bool:
        """Whether `solve` accepts those values: it refuses a negative state or rate."""
        parameters, state = ({x.value: point[x] for x in names} for names in (self.free, self.step.y))
        try:
            check_rates(self.model.replace(parameters, state), point[TIME])
        except InputError:
            return False
        return True
