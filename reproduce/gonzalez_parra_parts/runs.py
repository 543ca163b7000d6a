"""The paper's two problems in each setting that we try, and its schemes run on them."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from baselines.reference import reference
from nsfd_core import Model, NsfdWarning, Solution, load_model, solve
from nsfd_core.expr.numeric import Array
from reproduce.frame.figures import Curve

Settings = Mapping[str, Model]
Span = tuple[float, float]

WHOOPING_COUGH, RSV = load_model("whooping-cough"), load_model("rsv")
STARTS = {"start A": WHOOPING_COUGH, "start B": WHOOPING_COUGH.replace(initial={"S": 0.9, "I": 0.1, "R": 0})}
REGIONS = {"Gambia": RSV, "Valencia": RSV.replace({"b0": 37, "b1": 0.31, "phase": 0.9, "mu": 0.009})}
MATRIX_SCHEMES = ("matrix-1", "matrix-2", "matrix-3", "matrix-4")
NAMES = {"euler": "Euler", "rk4": "RK4"} | {method: f"scheme {k}" for k, method in enumerate(MATRIX_SCHEMES, 1)}

HORIZON = 25
CLOSE = 0.1  # of the peak of I: where we draw the line between "similar" and "fails"
TIME_AXIS, INFECTED_AXIS = "t (years)", "infected share I"
_COMPARED = 5e-4  # the least spacing of outputs: each step that we take divides it or is a multiple of it
_POINTS_DRAWN = 5000


def quietly() -> warnings.catch_warnings[None]:
    """Schemes 3 and 4 lose the total in every run. The page says so once."""
    return warnings.catch_warnings(action="ignore", category=NsfdWarning)


class Run(NamedTuple):
    """A scheme, its step, and the lambda of eq. (9); without one, phi = h."""

    method: str
    h: float
    rate: float | None = None

    def __str__(self) -> str:
        return f"{NAMES[self.method]}, h = {self.h:g}" + (f", λ = {self.rate:g}" if self.rate else "")

    @property
    def denominator(self) -> str | None:
        return f"h*exprel(-{self.rate}*h)" if self.rate else None

    @property
    def clock(self) -> float:
        """phi/h: the share of each step by which the state moves on."""
        return -math.expm1(-self.rate * self.h) / (self.rate * self.h) if self.rate else 1.0

    def solve(self, model: Model, times: Array) -> Solution:
        span = (0, times[-1])
        with quietly():
            return solve(
                model, span, self.method, h=self.h, t_eval=times, denominator=self.denominator, on_failure="keep"
            )

    def on(self, model: Model) -> Solution:
        """The run over the horizon."""
        return _solution(self, model)

    def error(self, model: Model, since: float = 0) -> float:
        """The largest error in I from then to the horizon, as a share of its peak. Infinite if the run blows up."""
        return infected_error(self.on(model), _infected(model), _stride(self.h), since)

    def errors(self, settings: Settings, since: float = 0) -> str:
        return " / ".join(error_text(self.error(model, since)) for model in settings.values())

    def curve(self, model: Model, style: str, span: Span) -> Curve:
        solution = self.on(model)
        drawn = _drawn(solution.t, span)
        t, infected = solution.t[drawn], solution["I"][drawn]
        # Far outside any axis, a run that blows up magnifies each machine's rounding.
        return Curve(t, np.where(abs(infected) < 1e3, infected, math.nan), str(self), self.method, style)


def curves(model: Model, runs: Sequence[Run], span: Span = (0, HORIZON)) -> list[Curve]:
    """I by the reference, and by one or two runs."""
    t = grid(_COMPARED)
    drawn = _drawn(t, span)
    right = Curve(t[drawn], _infected(model)[drawn], "reference", "reference")
    return [right, *(run.curve(model, style, span) for run, style in zip(runs, ("--", "-."), strict=False))]


def grid(spacing: float, until: float = HORIZON) -> Array:
    return np.linspace(0, until, round(until / spacing) + 1)


def infected_error(solution: Solution, right: Array, stride: int, since: float = 0) -> float:
    """`right` is on a grid `stride` times as fine as the solution's, which could miss the peak."""
    if solution.failure:
        return math.inf
    first = int(solution.t.searchsorted(since - _COMPARED / 2))
    right = right[first * stride :]
    return float(abs(solution["I"][first:] - right[::stride]).max() / right.max())


def error_text(error: float) -> str:
    return "blows up" if math.isinf(error) else f"{error:.3g}"


def error_note(settings: Settings, *runs: Run, since: float = 0) -> str:
    errors = "; ".join(f"{run}: {run.errors(settings, since)}" for run in runs)
    return f"Error in I{f' from t = {since:g} on' if since else ''}, {' / '.join(settings)}: {errors}."


def all_close(settings: Settings, *runs: Run) -> dict[str, bool]:
    return {name: all(run.error(model) <= CLOSE for run in runs) for name, model in settings.items()}


def all_fail(settings: Settings, *runs: Run) -> dict[str, bool]:
    return {name: all(run.error(model) > CLOSE for run in runs) for name, model in settings.items()}


def beats(settings: Settings, run: Run, *others: Run, since: float = 0) -> dict[str, bool]:
    return {
        name: all(run.error(model, since) < other.error(model, since) for other in others)
        for name, model in settings.items()
    }


def _drawn(t: Array, span: Span) -> slice:
    first, end = t.searchsorted([span[0] - _COMPARED / 2, span[1] + _COMPARED / 2]).tolist()
    return slice(first, end, max(1, (end - first) // _POINTS_DRAWN))


def _stride(h: float) -> int:
    return max(1, round(h / _COMPARED))


@functools.cache
def _solution(run: Run, model: Model) -> Solution:
    return run.solve(model, grid(max(run.h, _COMPARED)))


@functools.cache
def _infected(model: Model) -> Array:
    return reference(model, grid(_COMPARED))[1]
