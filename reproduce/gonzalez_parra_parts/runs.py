"""The paper's two problems in each setting that we try, and its schemes run on them."""

from __future__ import annotations

import functools
import math
import statistics
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from baselines.reference import UntrustedReference, peak_error
from nsfd_core import Model, NsfdWarning, Solution, load_model, solve
from nsfd_core.expr.numeric import Array
from reproduce.frame.figures import Curve
from reproduce.frame.points import in_brackets
from reproduce.frame.spread import spread

Span = tuple[float, float]

WHOOPING_COUGH, RSV = load_model("whooping-cough"), load_model("rsv")
REGIONS = {"Gambia": RSV, "Valencia": RSV.replace({"b0": 37, "b1": 0.31, "phase": 0.9, "mu": 0.009})}
MATRIX_SCHEMES = ("matrix-1", "matrix-2", "matrix-3", "matrix-4")
NAMES = {"euler": "Euler", "rk4": "RK4"} | {method: f"scheme {k}" for k, method in enumerate(MATRIX_SCHEMES, 1)}

HORIZON, SHORT_HORIZON = 25, 3  # the spans of Table 4
CLOSE = 0.1  # of the peak of I: where we draw the line between "similar" and "fails"
LINE = f"an error in I of {CLOSE:g} of its peak"
TIME_AXIS, INFECTED_AXIS = "t (years)", "infected share I"
WHOLE: Span = (0, HORIZON)
_WINDOWS: tuple[Span, ...] = (WHOLE, (0, SHORT_HORIZON), (1, HORIZON))
_COMPARED = 5e-4  # the least spacing of outputs: each step that we take divides it or is a multiple of it
_POINTS_DRAWN = 5000
_AGREEMENT = 1e-5  # of the peak, between RK4 at two steps

NAMED = {"start A": (0.24, 0.007, 0.753), "start B": (0.9, 0.1, 0.0), "start C": (0.9987, 0.0012, 0.0001)}
_DRAWN = [(v["S"], v["I"], round(1 - v["S"] - v["I"], 10)) for v in spread({"S": (0.05, 0.9), "I": (1e-4, 0.09)}, 16)]


def _from(model: Model, *names: str) -> dict[str, Model]:
    starts = {name: NAMED[name] for name in names} | {f"the start {in_brackets(start)}": start for start in _DRAWN}
    return {name: model.replace(initial=dict(zip("SIR", start, strict=True))) for name, start in starts.items()}


COUGH_MODELS = _from(WHOOPING_COUGH, "start A", "start B")
RSV_MODELS = {  # (6) asks for R(0) > 0, which rules out start B
    f"{region} from {name}": model
    for region, base in REGIONS.items()
    for name, model in _from(base, "start A", "start C").items()
}
STARTS = {name: COUGH_MODELS[name] for name in ("start A", "start B")}
RSV_NAMED = {name: model for name, model in RSV_MODELS.items() if name.endswith(tuple(NAMED))}


class Setting(NamedTuple):
    model: Model
    window: Span = WHOLE


Settings = Mapping[str, Setting]


def over(models: Mapping[str, Model], *windows: Span) -> Settings:
    """Each model over the whole horizon, and over each further window."""
    return {
        name + f", t from {window[0]:g} to {window[1]:g}" * bool(windows): Setting(model, window)
        for name, model in models.items()
        for window in (WHOLE, *windows)
    }


COUGH, SEASONAL = over(COUGH_MODELS), over(RSV_MODELS, (0, SHORT_HORIZON))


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
        return self.solve(model, grid(max(self.h, _COMPARED)))

    def error(self, model: Model, window: Span = WHOLE) -> float:
        """The largest error in I within the window, as a share of its peak there. Infinite if the run blows up."""
        return _errors(self, model)[window]

    def curve(self, model: Model, style: str, span: Span, less_reference: bool = False) -> Curve:
        solution = self.on(model)
        drawn, infected = _drawn(solution.t, span), solution["I"]
        if less_reference:
            infected = infected - _infected(model)[:: _stride(self.h)][: len(infected)]
        # Far outside any axis, a run that blows up magnifies each machine's rounding.
        seen = np.where(np.cumsum(abs(infected) > 1e3) == 0, infected, math.nan)
        return Curve(solution.t[drawn], seen[drawn], str(self), self.method, style)


TRUE = Run("rk4", 0.0001)  # what the paper takes for the true solution


def curves(model: Model, runs: Sequence[Run], span: Span = WHOLE, styles: Sequence[str] = ("--", "-.")) -> list[Curve]:
    """I by the reference, and by one or two runs."""
    t = grid(_COMPARED)
    drawn = _drawn(t, span)
    right = Curve(t[drawn], _infected(model)[drawn], "reference", "reference")
    return [right, *(run.curve(model, style, span) for run, style in zip(runs, styles, strict=False))]


def grid(spacing: float, until: float = HORIZON) -> Array:
    return np.linspace(0, until, round(until / spacing) + 1)


def infected_error(solution: Solution, right: Array, stride: int, window: Span) -> float:
    """`right` is on a grid `stride` times as fine as the solution's, which could miss the peak."""
    if solution.failure and solution.failure.t < window[1]:
        return math.inf
    first, end = _within(solution.t, window)
    right = right[first * stride : (end - 1) * stride + 1]
    return float(abs(solution["I"][first:end] - right[::stride]).max() / right.max())


def error_text(error: float) -> str:
    return "blows up" if error > 1e3 else f"{error:.3g}"


def error_note(settings: Settings, *runs: Run) -> str:
    def summary(run: Run) -> str:
        errors = [run.error(*setting) for setting in settings.values()]
        return " / ".join(error_text(pick(errors)) for pick in (min, statistics.median, max))

    return f"Error in I, least / median / largest: {'; '.join(f'{run}: {summary(run)}' for run in runs)}."


def all_close(settings: Settings, *runs: Run) -> dict[str, bool]:
    return {name: all(run.error(*setting) <= CLOSE for run in runs) for name, setting in settings.items()}


def all_fail(settings: Settings, *runs: Run) -> dict[str, bool]:
    return {name: all(run.error(*setting) > CLOSE for run in runs) for name, setting in settings.items()}


def beats(settings: Settings, run: Run, *others: Run) -> dict[str, bool]:
    return {
        name: all(run.error(*setting) < other.error(*setting) for other in others) for name, setting in settings.items()
    }


def _within(t: Array, span: Span) -> list[int]:
    return t.searchsorted([span[0] - _COMPARED / 2, span[1] + _COMPARED / 2]).tolist()


def _drawn(t: Array, span: Span) -> slice:
    first, end = _within(t, span)
    return slice(first, end, max(1, (end - first) // _POINTS_DRAWN))


def _stride(h: float) -> int:
    return max(1, round(h / _COMPARED))


@functools.cache
def _errors(run: Run, model: Model) -> dict[Span, float]:
    solution = run.on(model)
    return {window: infected_error(solution, _infected(model), _stride(run.h), window) for window in _WINDOWS}


@functools.cache
def _infected(model: Model) -> Array:
    """By the paper's own reference, which is fast enough for a spread. It must agree with a longer step."""
    fine, coarse = (run.on(model) for run in (TRUE, TRUE._replace(h=_COMPARED)))
    if fine.failure or coarse.failure or not peak_error(coarse["I"], fine["I"]) < _AGREEMENT:
        raise UntrustedReference(f"from {in_brackets(model.y0)}, RK4 at two steps does not agree with itself.")
    return fine["I"].copy()
