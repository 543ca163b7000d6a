"""The search for a counterexample to global stability: positive initial values that do not lead to the equilibrium."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.audit.elementary import stability
from nsfd_core.analysis.audit.finding import state_text
from nsfd_core.analysis.audit.model_equilibria import ModelEquilibrium, equilibria_of, why_too_large
from nsfd_core.analysis.audit.region import AuditSpace
from nsfd_core.analysis.compare.radius import is_fixed_point
from nsfd_core.analysis.equilibria.first_integrals import first_integrals
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.analysis.lyapunov.long_runs import Fate, LongRuns
from nsfd_core.expr.numeric import Array
from nsfd_core.model.model import Model

_MODEL_STARTS, _MEMORY_STARTS, _SCHEME_STARTS = 24, 8, 6
_MOST_STATES = 600


class Refutation(NamedTuple):
    """A counterexample: the run from `start`, with the step size `h` for a scheme, does not tend to `target`.

    The failure shows by the time `end`. `target` is None if no equilibrium could be the global attractor.
    """

    summary: str
    start: Array
    end: float
    target: Array | None
    h: float | None


def _equilibria_with_memory(model: Model, quickly: bool) -> list[ModelEquilibrium]:
    """The equilibria of a model with delays or Caputo derivatives, with their stability."""
    points = (equilibria(model, False, 0.2) if quickly else equilibria(model)).points
    totals = len(first_integrals(model))
    return [
        ModelEquilibrium(np.array(p.state), not p.dimension, totals + p.dimension, p.stability.stable) for p in points
    ]


class Refuter:
    """Searches for a counterexample for the model in `space`, or for its scheme.

    Attributes:
        starts: The initial values to try.
        limits: The equilibria that are certainly the limit of some positive solution, with the stable ones first. A
            stable equilibrium attracts its neighbours, and a positive one is itself such a solution.
        tried: The number of runs made so far.
        reached: How many of those runs converged to an equilibrium.
    """

    def __init__(self, space: AuditSpace, quickly: bool = False) -> None:
        self.space, self.tried, self.reached = space, 0, 0
        has_memory = space.model.system.has_memory
        self.equilibria = _equilibria_with_memory(space.model, quickly) if has_memory else equilibria_of(space, quickly)
        self.runs, self._quickly, n = LongRuns(space, self.equilibria), quickly, len(space.model.states)
        self.starts = self.runs.starts(max(2, min(_MODEL_STARTS, 600 // n))) if n <= _MOST_STATES else []
        limits = [point for point in self.equilibria if point.stable or self.runs.is_positive(point.state)]
        self.limits: list[ModelEquilibrium] = []
        for point in sorted(limits, key=lambda point: not point.stable):
            self.limits += [point] if all(self.runs.differ(point.state, other.state) for other in self.limits) else []

    @property
    def equilibria_refute(self) -> bool:
        """Whether the equilibria alone show that none of them attracts every positive solution.

        The initial values that lead to an equilibrium with an eigenvalue in the right half-plane have measure 0. But
        "every equilibrium is unstable" counts only if the list is complete and the rates are defined at the origin.
        Where a rate such as x*y/(x + y) is undefined, solutions may tend to a point that is not listed.
        """
        if len(self.limits) > 1 or any(point.stable is False for point in self.limits):
            return bool(self.starts)
        repelling = self.equilibria and all(point.isolated and point.stable is False for point in self.equilibria)
        if self._quickly or not (self.starts and repelling):
            return False
        return equilibria(self.space.model).complete and self.runs.has_rates(0 * self.starts[0])

    def _text(self, state: Array) -> str:
        return state_text(self.space.model.states, state)

    def _beside(self, point: ModelEquilibrium) -> Array:
        return self.runs.beside(point.state, self.starts[-1])

    def _with_neighbours(self, count: int) -> list[Array]:
        """The first `count` initial values, and a point close to each of the first few `limits`."""
        return [*self.starts[:count], *map(self._beside, self.limits[:6])] if self.starts else []

    @property
    def why_no_runs(self) -> str:
        if self.runs.can_run:
            return "the model is too large, or no positive initial values were found"
        return "the search is not supported for a model whose conserved quantities depend on its past"

    def of_model(self) -> Refutation | None:
        count = _MEMORY_STARTS if self.space.model.system.has_memory else _MODEL_STARTS
        found = self._among(self._with_neighbours(count), None) if self.runs.can_run else None
        return found or (self._by_equilibria(None) if self.equilibria_refute else None)

    def step_sizes(self) -> list[float]:
        """The step sizes to try: 1, 2 and 5 times the powers of 10, from a hundredth of the fastest time scale.

        Beyond 100 times the slowest time scale, only every third size is kept.
        """
        space = self.space
        jacobians = (space.model_jacobian(space.step.point(point.state, 0.0)) for point in self.limits[:1])
        diagonals = (np.abs(jacobian.diagonal()) for jacobian in jacobians)
        fastest = max([space.rates[1], *(diagonal[np.isfinite(diagonal)].max(initial=0) for diagonal in diagonals)])
        sizes = [h for h in space.round_steps().tolist() if h * fastest >= 0.01] or [space.steps[1]]
        return [h for k, h in enumerate(sizes) if h * space.rates[0] < 100 or k % 3 == 0 or h == sizes[-1]]

    def of_scheme(self) -> Refutation | None:
        space, step, sizes = self.space, self.space.step, self.step_sizes()
        if why_too_large(step) or not (starts := self._with_neighbours(_SCHEME_STARTS)):
            return None
        # An implicit step is expensive, so every h is tried from one initial value before the others are used.
        for some, h in itertools.product([starts[:1], starts] if step.updates is None else [starts], sizes):
            if found := self._among([start for start in some if space.admits(step.point(start.tolist(), h))], h):
                return found
        if len(self.limits) > 1 and all(self.runs.is_positive(point.state) for point in self.limits):
            allowed = (h for h in sizes if space.admits(step.point(self.limits[1].state.tolist(), h)))
            if fixed := next((h for h in allowed if all(is_fixed_point(step, p.state, h) for p in self.limits)), None):
                return self._by_equilibria(fixed)
        return self._unstable()

    def _among(self, starts: Sequence[Array], h: float | None) -> Refutation | None:
        """Look for a counterexample among runs from `starts`: of the scheme at step h, or of the model if h is None."""
        first, target = None, self.limits[0].state if self.limits else None
        for start in starts:
            fate = self.runs.of_model(start) if h is None else self.runs.of_scheme(start, h)
            self.tried, self.reached = self.tried + 1, self.reached + (fate.kind == "equilibrium")
            if fate.kind != "equilibrium":
                ending = self._ending(fate, "" if h is None else " steps")
            elif first is not None and self.runs.differ(first, fate.y[:, 0]):
                ending, target = f"tends to {self._text(fate.y[:, 0])}, but another to {self._text(first)}", first
            else:
                first = fate.y[:, 0]
                unlisted = (point.isolated and self.runs.differ(point.state, first) for point in self.equilibria)
                strays = h and self.limits and all(unlisted)
                ending = f"tends to {self._text(first)}, which is not among the model's equilibria" if strays else None
            if ending:
                subject = "The solution" if h is None else f"At h = {h:g} the run"
                return Refutation(f"{subject} from {self._text(start)} {ending}.", start, fate.end, target, h)
        return None

    def _ending(self, fate: Fate, unit: str) -> str | None:
        """The words for a run that does not converge, or None if its behaviour is undecided."""
        if fate.kind == "cycle":
            k = int(np.argmax(np.ptp(fate.y, axis=1) / (np.abs(fate.y).max(axis=1) + 1e-3 * self.space.scales)))
            what = "never settles" if fate.period is None else f"ends on a cycle of period {fate.period:.6g}{unit}"
            name, values = self.space.model.states[k], fate.y[k]
            return f"{what}: {name} swings between {values.min():.4g} and {values.max():.4g}"
        if fate.kind == "empty":
            return f"ends at {self._text(fate.y[:, 0])}, where the equations would turn a state negative"
        return "grows without bound" if fate.kind == "escape" else None

    def _by_equilibria(self, h: float | None) -> Refutation:
        """A counterexample that rests on the equilibria and their stability, for when no run has shown one."""
        end = float(f"{100 / self.space.rates[0]:.1g}") if h is None else 10 * h
        if not self.limits:
            text = "Every equilibrium is unstable, so almost no solution tends to an equilibrium."
            return Refutation(text, self.starts[0], end, None, h)
        first, *others = self.limits
        if not others:
            text = (
                f"The equilibrium {self._text(first.state)} is unstable, so almost no solution tends to it. No other "
                "equilibrium attracts every solution either, since a solution that starts at this one stays there."
            )
            return Refutation(text, self._beside(first), end, first.state, h)
        if others[0].stable and h is None:
            text = f"Both {self._text(others[0].state)} and {self._text(first.state)} attract the solutions near them."
            return Refutation(text, self._beside(others[0]), end, first.state, h)
        text = (
            f"A run that starts at the equilibrium {self._text(others[0].state)} stays there, while another ends at "
            f"{self._text(first.state)}. In a replay, rounding can move the first run off its equilibrium."
        )
        return Refutation(text, others[0].state, end, first.state, h)

    def _unstable(self) -> Refutation | None:
        """A step size at which the model's only stable equilibrium is an unstable fixed point of the scheme."""
        if len(self.limits) != 1 or not (point := self.limits[0]).stable:
            return None
        if (witness := stability(self.space.step, self.space.region).witness) is None:
            return None
        start, h = np.array(list(witness.state.values())), witness.h
        if np.abs((start - point.state) / (np.abs(point.state) + self.space.scales)).max() > 1e-4:
            return None
        start = start if self.runs.is_positive(start) else start + 1e-6 * (self._beside(point) - point.state)
        text = f"At h = {h:g} the equilibrium {self._text(point.state)} is unstable, so nearby runs move away from it."
        return Refutation(text, start, witness.steps * h, point.state, h)
