"""Runs the paper's schemes in a setting of settings.py, measures their errors, and draws them."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from baselines.reference import UntrustedReference, peak_error
from nsfd_core import Model, NsfdWarning, Solution, solve
from nsfd_core.expr.numeric import Array
from reproduce.frame.experiments import Setting
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.points import in_brackets
from reproduce.gonzalez_parra_parts.settings import CLOSE, HORIZON, MEASURES, model_of

Span = tuple[float, float]
Test = Callable[[Setting], bool]

MATRIX_SCHEMES = ("matrix-1", "matrix-2", "matrix-3", "matrix-4")
NAMES = {"euler": "Euler", "rk4": "RK4"} | {method: f"scheme {k}" for k, method in enumerate(MATRIX_SCHEMES, 1)}

UNBOUNDED = 1e3  # an error or a state beyond which a run counts as blown up
AXES = "t (years)", "infected share I"
_OUTPUT_SPACING = 5e-4  # in years; every step size that we run divides this or is a multiple of it
_POINTS_DRAWN = 5000
_AGREEMENT = 1e-5  # RK4 at two step sizes must agree to this fraction of the peak to serve as the reference


def quietly() -> warnings.catch_warnings[None]:
    """Silence the library's warning that schemes 3 and 4 do not conserve the total. The page reports that once."""
    return warnings.catch_warnings(action="ignore", category=NsfdWarning)


class Run(NamedTuple):
    """A scheme with its step size `h`. `rate` is the λ of the denominator (9), or None for φ = h."""

    method: str
    h: float
    rate: float | None = None

    def __str__(self) -> str:
        return f"{NAMES[self.method]}, h = {self.h:g}" + (f", λ = {self.rate:g}" if self.rate else "")

    @property
    def plain(self) -> Run:
        """The same run with φ = h."""
        return self._replace(rate=None)

    @property
    def denominator(self) -> str | None:
        return f"h*exprel(-{self.rate}*h)" if self.rate else None

    @property
    def phi_over_h(self) -> float:
        """The factor φ/h by which the denominator (9) slows the solution down."""
        return -math.expm1(-self.rate * self.h) / (self.rate * self.h) if self.rate else 1.0

    def solve(self, model: Model, times: Array) -> Solution:
        span = (0, times[-1])
        with quietly(), np.errstate(over="ignore"):  # many of these runs are meant to blow up
            return solve(
                model, span, self.method, h=self.h, t_eval=times, denominator=self.denominator, on_failure="keep"
            )

    def on(self, model: Model, until: float = HORIZON) -> Solution:
        return self.solve(model, grid(max(self.h, _OUTPUT_SPACING), until))

    def error(self, model: Model, until: float = HORIZON, measure: str = "maximum") -> float:
        return _errors(self, model, until)[measure]

    def error_at(self, setting: Setting) -> float:
        return self.error(model_of(setting), setting["years"], setting["error"])

    def difference_from_plain(self, setting: Setting) -> float:
        """The relative difference in I between this run and the same run with φ = h."""
        nonstandard, plain = (run.on(model_of(setting), setting["years"]) for run in (self, self.plain))
        return math.inf if plain.failure else infected_error(nonstandard, plain["I"], 1, setting["error"])


PAPER_REFERENCE = Run("rk4", 0.0001)  # what the paper takes for the true solution


def close(*runs: Run) -> Test:
    """A test of a setting: whether every one of the runs has an error of at most CLOSE there."""
    return lambda setting: all(run.error_at(setting) <= CLOSE for run in runs)


def fail(*runs: Run) -> Test:
    """A test of a setting: whether every one of the runs has an error above CLOSE there."""
    return lambda setting: all(run.error_at(setting) > CLOSE for run in runs)


def beats(run: Run, *others: Run) -> Test:
    """A test of a setting: whether `run` has a smaller error there than each of the `others`."""
    return lambda setting: all(run.error_at(setting) < other.error_at(setting) for other in others)


def panel(setting: Setting, runs: tuple[Run, Run], span: Span, title: str, ylim: Span | None = None) -> Panel:
    """A panel of I over the time `span`, with the reference solution and the two `runs`."""
    model, t = model_of(setting), grid(_OUTPUT_SPACING, setting["years"])
    curves = [Curve(t[_drawn(t, span)], _infected(model, setting["years"])[_drawn(t, span)], "reference", "reference")]
    for run, style in zip(runs, ("--", "-."), strict=True):
        solution = run.on(model, setting["years"])
        # A run is cut off once it blows up, since its later values depend on the machine's rounding.
        seen = np.where(np.cumsum(abs(solution["I"]) > UNBOUNDED) == 0, solution["I"], math.nan)
        drawn = _drawn(solution.t, span)
        curves.append(Curve(solution.t[drawn], seen[drawn], str(run), run.method, style))
    if runs[0].method == runs[1].method:  # the two curves have one colour, so the first becomes a pale band
        curves[1] = replace(curves[1], style="-", pale=True)
    return Panel(*AXES, curves, title, ylim=ylim)


def grid(spacing: float, until: float = HORIZON) -> Array:
    return np.linspace(0, until, round(until / spacing) + 1)


def infected_error(solution: Solution, right: Array, stride: int, measure: str = "maximum") -> float:
    """The maximum or mean of the error in I, divided by the maximum or mean of I. It is infinite if the run fails.

    The reference values `right` are on a grid `stride` times as fine as the solution's, which could miss the peak of I.
    """
    if solution.failure:
        return math.inf
    return float(MEASURES[measure](abs(solution["I"] - right[::stride])) / MEASURES[measure](right))


def error_text(error: float) -> str:
    return "unbounded" if error > UNBOUNDED else f"{error:.3g}"


def error_note(setting: Setting, *runs: Run) -> str:
    errors = "; ".join(f"{error_text(run.error_at(setting))} for {run}" for run in runs)
    return f"At the setting of our figures the error is {errors}."


def _drawn(t: Array, span: Span) -> slice:
    first, end = t.searchsorted([span[0] - _OUTPUT_SPACING / 2, span[1] + _OUTPUT_SPACING / 2]).tolist()
    return slice(first, end, max(1, (end - first) // _POINTS_DRAWN))


@functools.cache
def _errors(run: Run, model: Model, until: float) -> dict[str, float]:
    solution, stride = run.on(model, until), max(1, round(run.h / _OUTPUT_SPACING))
    return {measure: infected_error(solution, _infected(model, until), stride, measure) for measure in MEASURES}


@functools.cache
def _infected(model: Model, until: float) -> Array:
    """The reference values of I, by RK4 at h = 0.0001 as in the paper, which is fast enough for a search.

    They are accepted only if RK4 with a longer step agrees.
    """
    fine, coarse = (run.on(model, until) for run in (PAPER_REFERENCE, PAPER_REFERENCE._replace(h=_OUTPUT_SPACING / 2)))
    if fine.failure or coarse.failure or not peak_error(coarse["I"], fine["I"]) < _AGREEMENT:
        raise UntrustedReference(f"from {in_brackets(model.y0)}, RK4 gives different solutions at two step sizes.")
    return fine["I"].copy()
