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
        self.runs = LongRuns(space, self.rests)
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
        return bool(self.starts) and (len(self.limits) > 1 or any(rest.stable is False for rest in self.limits))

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
        first, end = self.limits[0], Fate("open", float(f"{100 / self.space.rates[0]:.1g}"))
        if len(self.limits) == 1:
            text = (
                f"The equilibrium {self._text(first.state)} is a positive start that stays, so no other can attract "
                "every start. It is unstable, so it does not either."
            )
            return Refutation(text, self._near_limits()[0], end, first.state, h)
        other = next((rest for rest in self.limits[1:] if self.runs.is_positive(rest.state)), self.limits[1])
        start = other.state if self.runs.is_positive(other.state) else self.runs.beside(other.state, self.starts[-1])
        text = f"Some positive starts tend to {self._text(other.state)}, and others to {self._text(first.state)}."
        return Refutation(text, start, end, first.state, h)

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
