"""The paper's two problems in each setting that we try, and its schemes run on them.

The paper gives no initial values, time spans or measure of error. A setting is a dictionary of our choices for them,
with the keys "start", "years" and "error", and for RSV also "region" and "b0".
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from baselines.reference import UntrustedReference, peak_error
from nsfd_core import Model, NsfdWarning, Solution, load_model, solve
from nsfd_core.expr.numeric import Array
from reproduce.frame.experiments import Setting
from reproduce.frame.figures import Curve
from reproduce.frame.points import in_brackets
from reproduce.frame.spread import spread

Span = tuple[float, float]
Start = tuple[float, ...]
Test = Callable[[Setting], bool]

WHOOPING_COUGH, RSV = load_model("whooping-cough"), load_model("rsv")
REGIONS = {"Gambia": RSV, "Valencia": RSV.replace({"b0": 37, "b1": 0.31, "phase": 0.9, "mu": 0.009})}
MATRIX_SCHEMES = ("matrix-1", "matrix-2", "matrix-3", "matrix-4")
NAMES = {"euler": "Euler", "rk4": "RK4"} | {method: f"scheme {k}" for k, method in enumerate(MATRIX_SCHEMES, 1)}

HORIZON, SHORT_HORIZON = 25, 3  # years: the shorter spans of Tables 3 and 4
MEASURES: dict[str, Callable[[Array], float]] = {"maximum": np.max, "mean": np.mean}
CLOSE = 0.1  # our threshold: with a larger relative error a run "fails", and otherwise it is "similar"
UNBOUNDED = 1e3  # an error or a state beyond which a run counts as blown up
THRESHOLD_TEXT = f"a relative error in I of {CLOSE:g}"
TIME_AXIS, INFECTED_AXIS = "t (years)", "infected share I"
_OUTPUT_SPACING = 5e-4  # in years; every step size that we run divides this or is a multiple of it
_POINTS_DRAWN = 5000
_AGREEMENT = 1e-5  # RK4 at two step sizes must agree to this fraction of the peak to serve as the reference

RAISED_B0 = (200, 400, 600)  # Figure 13 has b0 "increased to 700", so the earlier figures have less
NAMED_STARTS = {"start A": (0.24, 0.007, 0.753), "start B": (0.9, 0.1, 0.0), "start C": (0.9987, 0.0012, 0.0001)}
_FEW_INFECTED = [(v["S"], v["I"]) for v in spread({"S": (0.05, 0.9), "I": (1e-4, 0.09)}, 16)]
_MANY_INFECTED = [(S, I) for S in (0.1, 0.3, 0.5, 0.7) for I in (0.1, 0.2, 0.4) if S + I < 1]
_OTHERS = [(S, I, round(1 - S - I, 10)) for S, I in (*_FEW_INFECTED, *_MANY_INFECTED)]

COUGH_SETTINGS: list[Setting] = [
    {"start": y0, "years": HORIZON} for y0 in (NAMED_STARTS["start A"], NAMED_STARTS["start B"], *_OTHERS)
]
RSV_SETTINGS: list[Setting] = [
    {"region": region, "b0": b0, "start": y0, "years": SHORT_HORIZON}
    for region, model in REGIONS.items()
    for b0 in (model.parameters["b0"], *RAISED_B0)
    for y0 in (NAMED_STARTS["start A"], NAMED_STARTS["start C"], *_OTHERS)  # not B, as the model (6) needs R(0) > 0
]


def in_each_measure(settings: Sequence[Setting]) -> list[Setting]:
    return [{**setting, "error": measure} for measure in MEASURES for setting in settings]


def model_of(setting: Setting) -> Model:
    return _model(setting["start"], setting.get("region"), setting.get("b0"))


@functools.cache
def _model(start: Start, region: str | None = None, b0: float | None = None) -> Model:
    model = REGIONS[region] if region else WHOOPING_COUGH
    return model.replace({"b0": b0} if b0 else None, dict(zip("SIR", start, strict=True)))


STARTS = {name: _model(NAMED_STARTS[name]) for name in ("start A", "start B")}
RSV_NAMED = {f"{r} from {name}": _model(NAMED_STARTS[name], r) for r in REGIONS for name in ("start A", "start C")}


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


def curves(setting: Setting, runs: Sequence[Run], span: Span) -> list[Curve]:
    """The curves of I over the time `span`: the reference solution, then each of the two `runs`."""
    model, t = model_of(setting), grid(_OUTPUT_SPACING, setting["years"])
    found = [Curve(t[_drawn(t, span)], _infected(model, setting["years"])[_drawn(t, span)], "reference", "reference")]
    for run, style in zip(runs, ("--", "-."), strict=True):
        solution = run.on(model, setting["years"])
        # A run is cut off once it blows up, since its later values depend on the machine's rounding.
        seen = np.where(np.cumsum(abs(solution["I"]) > UNBOUNDED) == 0, solution["I"], math.nan)
        drawn = _drawn(solution.t, span)
        found.append(Curve(solution.t[drawn], seen[drawn], str(run), run.method, style))
    return found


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
