"""The search for a start that does not go where the others do."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.audit.elementary import stability
from nsfd_core.analysis.audit.finding import state_text
from nsfd_core.analysis.audit.model_equilibria import Rest, rest_points, too_large
from nsfd_core.analysis.audit.region import Space
from nsfd_core.analysis.compare.radius import rests_at
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.analysis.lyapunov.long_runs import Fate, LongRuns
from nsfd_core.expr.numeric import Array

_MODEL_STARTS, _SCHEME_STARTS = 24, 6
_MOST_STATES = 600


class Refutation(NamedTuple):
    """The run from `start` does not tend to the equilibrium `elsewhere`, or to any if that is None."""

    summary: str
    start: Array
    fate: Fate
    elsewhere: Array | None
    h: float | None = None


class Refuter:
    """For the model in `space`, and for its scheme. `tried` and `reached` count the runs, and those that settled."""

    def __init__(self, space: Space, quickly: bool = False) -> None:
        self.space, self.rests, self.tried, self.reached = space, rest_points(space, quickly), 0, 0
        self.runs, self._quickly = LongRuns(space, self.rests), quickly
        n = len(space.model.states)
        self.starts = self.runs.starts(max(2, min(_MODEL_STARTS, 600 // n))) if n <= _MOST_STATES else []
        # Each of these is the limit of some positive start: a stable one of those nearby, and any other of itself.
        limits = [rest for rest in self.rests if rest.stable or self.runs.is_positive(rest.state)]
        self.limits: list[Rest] = []
        for rest in sorted(limits, key=lambda rest: not rest.stable):
            self.limits += [rest] if all(self.runs.apart(rest.state, other.state) for other in self.limits) else []

    @property
    def is_false(self) -> bool:
        """Whether the equilibria alone show that no one of them attracts every positive start."""
        if len(self.limits) > 1 or any(rest.stable is False for rest in self.limits):
            return bool(self.starts)
        repelling = self.rests and all(rest.isolated and rest.stable is False for rest in self.rests)
        return bool(self.starts and repelling and not self._quickly and equilibria(self.space.model).complete)

    def _text(self, state: Array) -> str:
        return state_text(self.space.model.states, state)

    def _near_limits(self) -> list[Array]:
        return [self.runs.beside(rest.state, self.starts[-1]) for rest in self.limits[:6]] if self.starts else []

    def _among(self, starts: Sequence[Array], fate_of: Callable[[Array], Fate], subject: str) -> Refutation | None:
        first: Array | None = None
        target = self.limits[0].state if self.limits else None
        for start in starts:
            fate, self.tried = fate_of(start), self.tried + 1
            opening = f"{subject} from {self._text(start)}"
            if fate.kind == "rest":
                self.reached += 1
                first = fate.y[:, 0] if first is None else first
                if self.runs.apart(first, fate.y[:, 0]):
                    text = f"{opening} tends to {self._text(fate.y[:, 0])}, and another to {self._text(first)}."
                    return Refutation(text, start, fate, first)
                if all(rest.isolated and self.runs.apart(rest.state, first) for rest in self.rests):
                    text = f"{opening} tends to {self._text(first)}, which is not among the model's equilibria."
                    return Refutation(text, start, fate, target) if target is not None and subject != "The solution" else None
            elif fate.kind == "escape":
                return Refutation(f"{opening} grows without bound.", start, fate, target)
            elif fate.kind == "empty":
                text = f"{opening} ends at {self._text(fate.y[:, 0])}, where the equations would turn a state negative."
                return Refutation(text, start, fate, target)
            elif fate.kind == "cycle":
                k = int(np.argmax(np.ptp(fate.y, axis=1) / (np.abs(fate.y).max(axis=1) + 1e-3 * self.space.scales)))
                unit = "" if subject == "The solution" else " steps"
                what = "never settles" if fate.period is None else f"ends on a cycle of period {fate.period:.6g}{unit}"
                swing = f"{self.space.model.states[k]} goes from {fate.y[k].min():.4g} to {fate.y[k].max():.4g}"
                return Refutation(f"{opening} {what}: {swing} and back.", start, fate, target)
        return None

    def of_model(self) -> Refutation | None:
        starts = [*self.starts[:1], *self._near_limits(), *self.starts[1:]]
        return self._among(starts, self.runs.of_model, "The solution") or self._by_equilibria(None)

    def _by_equilibria(self, h: float | None) -> Refutation | None:
        """Where no run was seen to end elsewhere, a positive equilibrium is itself a start that stays."""
        if not self.is_false:
            return None
        end = Fate("open", float(f"{100 / self.space.rates[0]:.1g}") if h is None else 10 * h)
        if not self.limits:
            return Refutation("Every equilibrium is unstable, so almost no start tends to one.", self.starts[0], end, None, h)
        first = self.limits[0]
        if len(self.limits) == 1:
            text = (
                f"The equilibrium {self._text(first.state)} is a positive start that stays, so no other can attract "
                "every start. It is unstable, so it does not either."
            )
            return Refutation(text, self._near_limits()[0], end, first.state, h)
        other = next((rest for rest in self.limits[1:] if rest.stable), self.limits[1])
        if other.stable and h is None:
            text = f"Starts near {self._text(other.state)} tend to it, and others to {self._text(first.state)}."
            return Refutation(text, self.runs.beside(other.state, self.starts[-1]), end, first.state, h)
        text = (
            f"The equilibrium {self._text(other.state)} is itself a start, which stays, while another tends to "
            f"{self._text(first.state)}. Rounding can carry a run away from it."
        )
        return Refutation(text, other.state, end, first.state, h)

    def step_sizes(self) -> list[float]:
        """Those that are tried: 1, 2, 5, 10, ... from a hundredth of the fastest time scale. Long ones are fewer."""
        space = self.space
        sizes = [h for h in space.round_steps().tolist() if h * space.rates[1] >= 0.01] or [space.steps[1]]
        return [h for k, h in enumerate(sizes) if h * space.rates[0] < 100 or k % 3 == 0 or h == sizes[-1]]

    def of_scheme(self) -> Refutation | None:
        space, step = self.space, self.space.step
        if too_large(step):
            return None
        starts = [*self.starts[:1], *self._near_limits(), *self.starts[1:_SCHEME_STARTS]]
        sizes = self.step_sizes()
        # With little work to spend, every h is tried from one start before any is tried from all.
        for some, h in itertools.product([starts[:1], starts] if step.updates is None else [starts], sizes):
            allowed = [start for start in some if space.admits(step.point(start.tolist(), h))]
            if found := self._among(allowed, lambda start: self.runs.of_scheme(start, h), f"At h = {h:g} the run"):  # noqa: B023
                return found._replace(h=h)
        fixed = (h for h in sizes if all(rests_at(step, rest.state, h) for rest in self.limits))
        if len(self.limits) > 1 and all(self.runs.is_positive(rest.state) for rest in self.limits):
            if (size := next((h for h in fixed if space.admits(step.point(self.limits[1].state.tolist(), h))), None)):
                return self._by_equilibria(size)
        return self._unstable()

    def _unstable(self) -> Refutation | None:
        """A step size at which the only candidate repels, though no run was seen to end elsewhere."""
        finding = stability(self.space.step, self.space.region) if len(self.limits) == 1 and self.starts else None
        if finding is None or finding.witness is None:
            return None
        target, witness = self.limits[0].state, finding.witness
        start = np.array(list(witness.state.values()))
        if not self.limits[0].stable or np.abs((start - target) / (np.abs(target) + self.space.scales)).max() > 1e-4:
            return None
        start = start if self.runs.is_positive(start) else start + 1e-6 * (self.runs.beside(target, self.starts[-1]) - target)
        text = f"At h = {witness.h:g} the equilibrium {self._text(target)} is unstable, and a run from beside it leaves."
        return Refutation(text, start, Fate("open", witness.steps * witness.h), target, witness.h)
