"""The paper's two problems, in each of the settings that we try for what the paper leaves open.

The paper gives no initial values, time spans or measure of error. A setting is a dictionary of our choices for them,
with the keys "start", "years" and "error", and for RSV also "region" and "b0".
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from nsfd_core import Model, load_model
from nsfd_core.expr.numeric import Array
from reproduce.frame.experiments import Setting
from reproduce.frame.points import in_brackets
from reproduce.frame.report import Report
from reproduce.frame.spread import spread

WHOOPING_COUGH, RSV = load_model("whooping-cough"), load_model("rsv")
REGIONS = {"Gambia": RSV, "Valencia": RSV.replace({"b0": 37, "b1": 0.31, "phase": 0.9, "mu": 0.009})}

HORIZON, SHORT_HORIZON = 25, 3  # years: the shorter spans of Tables 3 and 4
MEASURES: dict[str, Callable[[Array], float]] = {"maximum": np.max, "mean": np.mean}
CLOSE = 0.1  # our threshold: with a larger relative error a run "fails", and otherwise it is "similar"
THRESHOLD_TEXT = f"a relative error in I of {CLOSE:g}"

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
def _model(start: tuple[float, ...], region: str | None = None, b0: float | None = None) -> Model:
    model = REGIONS[region] if region else WHOOPING_COUGH
    return model.replace({"b0": b0} if b0 else None, dict(zip("SIR", start, strict=True)))


STARTS = {name: _model(NAMED_STARTS[name]) for name in ("start A", "start B")}
RSV_NAMED = {f"{r} from {name}": _model(NAMED_STARTS[name], r) for r in REGIONS for name in ("start A", "start C")}


def list_assumptions(report: Report) -> None:
    A, B, C = map(in_brackets, NAMED_STARTS.values())
    report.assume(
        f"The paper gives no initial values, so we try {len(COUGH_SETTINGS)} starts (S, I, R) for each model. Start A "
        f"is {A}. Start B, for whooping cough, is {B}, and start C, for RSV, is {C}. Sixteen more are drawn at random "
        "(with a fixed seed) with I from 0.0001 to 0.09, and the rest are a grid with I from 0.1 to 0.4."
    )
    report.assume(
        'Section 4.2 says that "different values were taken" for the contact rate of RSV, and names neither them nor '
        f"the region. For both regions we try the b0 of Table 2, and {', '.join(map(str, RAISED_B0))}. We stay below "
        '700, to which b0 is "increased" for Figure 13.'
    )
    report.assume(
        f"The text gives no final time for the figures. We take the shorter spans of Tables 3 and 4: {HORIZON} years "
        f"for whooping cough, and {SHORT_HORIZON} for RSV."
    )
    report.assume(
        "The paper judges runs by eye. We try two measures: the maximum error in I relative to the maximum of I, and "
        f"the mean error relative to the mean. Up to {CLOSE:g} a run is similar to the solution, and above that it "
        "fails."
    )
    report.assume(
        "The timings, the fit and our tables of errors use start A for whooping cough, and Gambia from "
        f"{in_brackets(RSV.y0)} for RSV."
    )
    report.assume("The season lasts one year, and the schemes take β(t) at the start of each step.")
