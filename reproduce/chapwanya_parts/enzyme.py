"""Section 1: the enzyme system (1)–(4), its reductions (7) and (10)–(11), and when (7) holds."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.integrate import odeint
from scipy.special import wrightomega

from baselines.reference import right_hand_side
from nsfd_core import Model, load_model
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import ZERO, substitute
from nsfd_core.expr.numeric import Array
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.report import Report
from reproduce.frame.spread import described, spread
from reproduce.frame.theorems import ALL_PARAMETERS, decide

ENZYME = load_model(Path(__file__).with_name("enzyme.toml"))
LITTLE, MUCH = 0.02, 50.0  # the ratios [E]0/[S]0 at which we test the paper's conditions (8) and (9)
_CLOSE = 0.05  # the reduction (7) counts as valid if its error is at most this fraction of [S]0
_SETTINGS = spread({"k1": (0.1, 10), "km1": (0.1, 10), "k2": (0.1, 10), "S": (0.01, 100)}, 16)


def reductions(report: Report) -> None:
    euler_step = StepMap(ENZYME, "euler")  # supplies the symbols; these claims concern the model, not a scheme
    p, (dS, dE, dES, _) = euler_step.names, ENZYME.system.rhs
    E0, Km = p.E + p.ES, (p.km1 + p.k2) / p.k1
    printed = -p.k1 * E0 * p.S + (p.k1 * p.S + p.km1) * p.ES, p.k1 * E0 * p.S - (p.k1 * p.S + p.km1 + p.k2) * p.ES
    no_complex = "[ES]0 = 0, so that [E]0 is all the enzyme"
    report.theorem(
        "equation10-reduced",
        "Equation 10",
        "[E] + [ES] is constant, and with that (1)–(3) become (10) and (11).",
        decide(euler_step, [equal(dE + dES, ZERO), equal(dS, printed[0]), equal(dES, printed[1])], ALL_PARAMETERS),
        quote="results from the conservation law obtained by adding equations (2) and (3)",
        assuming=no_complex,
    )
    rate, balance = substitute([dS, dES], {p.E: E0 * Km / (p.S + Km), p.ES: E0 * p.S / (p.S + Km)})
    a, b = p.k2 * E0 / Km, 1 / Km
    claims = [equal(balance, ZERO), equal(rate, -p.k2 * E0 * p.S / (p.S + Km)), equal(rate, -a * p.S / (1 + b * p.S))]
    report.theorem(
        "equation7-quasi-steady",
        "Equation 7",
        "With [ES]′ = 0, the system gives (7), which is (12) with a/b = k2·[E]0 and 1/b = Km.",
        decide(euler_step, claims, ALL_PARAMETERS),
        quote="Under the condition (6), the system (1)-(4) is reduced to the scalar equation",
        assuming=no_complex,
        note="[ES]′ vanishes at [ES] = [E]0·[S]/([S] + Km).",
    )


def when_it_holds(report: Report) -> None:
    low = {described(v): reduction_error(with_enzyme_ratio(LITTLE, **v)) for v in _SETTINGS}
    high = {described(v): reduction_error(with_enzyme_ratio(MUCH, **v)) for v in _SETTINGS}
    criterion = f"(7) is valid if it stays within {_CLOSE:.0%} of [S]0 of the system's [S]"
    report.depends(
        "equation8-low-enzyme",
        "Equation 8",
        f"With little enzyme, here [E]0/[S]0 = {LITTLE:g}, (7) follows the system.",
        {name: size <= _CLOSE for name, size in low.items()},
        quote="This is typically the case when the substrate concentration greatly exceeds that of the enzyme",
        threshold=criterion,
        rival=("the reduction with much enzyme", max(high.values()) <= _CLOSE),
        note=f"The rate constants and [S]0 are a spread of ours. The largest difference is {max(low.values()):.1%}.",
    )
    valid = [(v["km1"] + v["k2"]) / (v["k1"] * MUCH * v["S"]) for v in _SETTINGS if high[described(v)] <= _CLOSE]
    report.depends(
        "equation9-high-enzyme",
        "Equation 9",
        f"With much enzyme, here [E]0/[S]0 = {MUCH:g}, (7) does not follow the system.",
        {name: size > _CLOSE for name, size in high.items()},
        quote="at high enzyme concentration, the sQSSA or the assumption (6) is no longer valid",
        threshold=criterion,
        note=f"The largest difference is {max(high.values()):.0%}."
        + (f" Where (7) stays valid, Km is {min(valid):.2g} times [E]0 or more." if valid else ""),
    )
    _figure(report, {LITTLE: list(low.values()), MUCH: list(high.values())})


def with_enzyme_ratio(ratio: float, S: float = ENZYME.initial["S"], **rates: float) -> Model:
    """The enzyme model with [E]0 = ratio·[S]0, and with the given rate constants."""
    return ENZYME.replace(rates, {"S": S, "E": ratio * S})


def substrate(model: Model) -> tuple[Array, Array, Array]:
    """The times, [S] by the full system, and [S] by (17), which solves (7). The times run until [S] is nearly 0."""
    p, (S0, E0, *_) = model.parameters, model.y0
    Km = (p["km1"] + p["k2"]) / p["k1"]
    t = np.append(0, np.geomspace(1e-4, 1, 400)) * (S0 + 5 * Km) / (p["k2"] * E0)
    whole = odeint(right_hand_side(model), model.y0, t, tfirst=True, rtol=1e-10, atol=1e-13 * S0, mxstep=10**5)[:, 0]
    return t, whole, Km * wrightomega(np.log(S0 / Km) + (S0 - p["k2"] * E0 * t) / Km)


def reduction_error(model: Model) -> float:
    """The largest difference in [S] between the full system and the reduction (7), as a fraction of [S]0."""
    _, whole, reduced = substrate(model)
    return float(np.abs(whole - reduced).max() / model.y0[0])


def _figure(report: Report, errors: dict[float, list[float]]) -> None:
    panels = []
    for ratio in errors:
        t, whole, reduced = substrate(with_enzyme_ratio(ratio))
        curves = [Curve(t, whole, "system (1)–(4)", "reference"), Curve(t, reduced, "reduction (7)", 3, "--")]
        panels.append(Panel("time t", "substrate [S]", curves, f"[E]0/[S]0 = {ratio:g}"))
    sizes = np.array([v["S"] / (v["S"] + (v["km1"] + v["k2"]) / v["k1"]) for v in _SETTINGS])
    dots = [  # marked noisy, since the smallest differences are of the size of the solver's error
        Curve(ratio * sizes, errors[ratio], f"[E]0/[S]0 = {ratio:g}", colour, style, noisy=True)
        for ratio, colour, style in ((LITTLE, 0, "o"), (MUCH, 2, "s"))
    ]
    panels.append(Panel("[E]0/([S]0 + Km)", "largest difference / [S]0", dots, "our spread", "log", "log"))
    caption = (
        f"The reduction (7) beside the whole system, with {described(ENZYME.parameters)}. "
        "Right: over a spread of rate constants and [S]0, their difference follows [E]0/([S]0 + Km)."
    )
    report.figure("enzyme", caption, *panels)
