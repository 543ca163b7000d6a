"""Sections 2 and 3: the Michaelis–Menten equation and linear decay."""

from __future__ import annotations

import numpy as np
from scipy.special import lambertw

from nsfd_core import Model, load_model, solve
from nsfd_core.analysis.claims import check
from nsfd_core.analysis.elementary import stability_changes
from nsfd_core.analysis.positivity import positivity
from nsfd_core.analysis.proofs import equal
from nsfd_core.analysis.region import Region
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.model.calculus import derivative
from nsfd_core.model.expr import ZERO, H, exp, sqrt, substitute
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.report import Report

KINETICS = load_model("michaelis-menten")
DECAY = Model(["u -> : a*u"], initial=KINETICS.initial, parameters={"a": KINETICS.parameters["a"]})
NONSTANDARD = ("chapwanya-28", "chapwanya-29", "chapwanya-30")
EXACT, STEP = "chapwanya-23", 2.0

_ANY = Region(free="all")
_CASES = [(start, h) for start in (10, 5, 1, 0.5) for h in (2, 1, 0.5)]
_TABLE_1 = {
    "u by (22)": "1.35 1.35 1.35 0.68 0.68 0.68 0.14 0.14 0.14 0.07 0.07 0.07",
    "u by (23)": "8.20 8.20 8.20 3.39 3.39 3.39 0.28 0.28 0.28 0.10 0.10 0.10",
    "Difference": "6.85 6.85 6.85 2.71 2.71 2.71 0.14 0.14 0.14 0.03 0.03 0.03",
}


def table_1(report: Report) -> None:
    decay, kinetics = (
        np.array([solve(model, (0, 20), method, h=h, initial={"u": start})["u"][-1] for start, h in _CASES])
        for model, method in ((DECAY, "chapwanya-22"), (KINETICS, EXACT))
    )
    report.printed_table(
        1,
        "The exact schemes for decay, (22), and for the kinetics, (23), at t = 20.",
        "(u0, Δt)",
        [f"({start:g}, {h:g})" for start, h in _CASES],
        list(_TABLE_1),
        list(zip(*(line.split() for line in _TABLE_1.values()), strict=True)),
        np.column_stack([decay, kinetics, kinetics - decay]),
    )


def figure_1(report: Report) -> None:
    kinetics, decay = solve(KINETICS, (0, 200), EXACT, h=STEP), solve(DECAY, (0, 200), "chapwanya-22", h=STEP)
    curves = [
        Curve(kinetics.t, kinetics["u"], "Michaelis–Menten, (23)", EXACT, ".-"),
        Curve(decay.t, decay["u"], "decay, (22)", "chapwanya-22", "+-"),
    ]
    report.figure(1, "The two exact schemes from u = 10, with Δt = 2.", Panel("time t", "concentration u", curves))
    gap = (kinetics["u"] - decay["u"]).max()
    report.holds(
        "figure1-gap",
        "Figure 1",
        "Far from 0, decay is a poor stand-in for the kinetics.",
        gap > KINETICS.y0[0] / 2,
        computed=gap,
        note=f"Read as: they part by more than half the initial value. From u = 10 they part by up to {gap:.4g}.",
    )


def figure_2(report: Report) -> None:
    panels, gaps = [], {}
    for b, until in ((1, 200), (0, 60)):
        exact, *runs = (solve(KINETICS, (0, until), m, h=STEP, parameters={"b": b}) for m in (EXACT, *NONSTANDARD))
        curves = [Curve(exact.t, exact["u"], "exact scheme (23)", "reference")]
        for run, style in zip(runs, ("--", ":", "-.") if b else ("o", "x", "+"), strict=True):
            curves.append(Curve(run.t, run["u"], f"scheme ({run.method[-2:]})", run.method, style))
        panels.append(Panel("time t", "concentration u", curves, title=f"b = {b}"))
        gaps[b] = max(np.abs(run["u"] - exact["u"]).max() for run in runs) / KINETICS.y0[0]
    report.figure(2, "The nonstandard schemes beside the exact one, from u = 10 with Δt = 2.", *panels)
    report.holds(
        "figure2-close",
        "Figure 2",
        "Schemes (28), (29) and (30) follow the exact scheme.",
        gaps[1] < 0.1 and gaps[0] < 1e-12,
        computed=gaps[1],
        note="Read as: within 10% of the initial value for b = 1, and equal to rounding for b = 0. "
        f"For b = 1 the largest gap is {gaps[1]:.1%}.",
    )


def exact_schemes(report: Report) -> None:
    for model, method in ((KINETICS, EXACT), *((DECAY, f"chapwanya-{n}") for n in (22, 24, 25))):
        step = StepMap(model, method)
        (u,), (flow,) = step.y, step.in_h(step.updates or ())
        (rate,), (start,) = substitute(model.system.rhs, {u: flow}), substitute([flow], {H: ZERO})
        finding = check(step, [equal(derivative(flow, H), rate), equal(start, u)], _ANY)
        report.theorem(
            f"equation{method[-2:]}-exact",
            f"Equation {method[-2:]}",
            f"Scheme ({method[-2:]}) is exact.",
            finding.status,
            note="As a function of Δt, one step starts at u and satisfies the differential equation.",
        )


def misprints(report: Report) -> None:
    (a, b), (u,) = KINETICS.p, KINETICS.y0
    right = StepMap(KINETICS, EXACT)([u], STEP)[0]
    printed = u + lambertw(b * u * np.exp(b * u - a * STEP) - b * u).real / b
    mended = u + (lambertw(b * u * np.exp(b * u - a * STEP)).real - b * u) / b
    for equation, what in ((27, "the exact scheme (23)"), (37, "the exact scheme (23) along a characteristic")):
        report.holds(
            f"equation{equation}-bracket",
            f"Equation {equation}",
            f"As printed, ({equation}) is {what}.",
            np.isclose(printed, right),
            computed=printed,
            note=f"A misprint: the bracket of W closes after −bu. One step from u = {u:g} then gives {printed:.6g}, "
            f"for {right:.6g}. With −bu outside W it gives {mended:.6g}.",
        )

    step = StepMap(KINETICS, "chapwanya-29")
    y = step.names
    shifted = y.b * y.u - exp(y.a * H)
    finding = check(step, [equal(step.next[0], (shifted + sqrt(shifted**2 + 4 * y.b * y.u)) / (2 * y.b))], _ANY)
    report.theorem(
        "equation31-root", "Equation 31", "For b > 0, (31) solves (29).", finding.status, note="For all a, b, u and Δt."
    )
    printed, right = u * np.exp(a * STEP), StepMap(KINETICS, "chapwanya-29", parameters={"b": 0})([u], STEP)[0]
    report.holds(
        "equation31-sign",
        "Equation 31",
        "For b = 0, the solution of (29) is u·exp(aΔt).",
        np.isclose(printed, right),
        computed=right,
        note=f"A misprint: the exponent is −aΔt. One step from u = {u:g} gives {right:.6g}, not {printed:.6g}.",
    )


def theorem_1(report: Report) -> None:
    _properties(report, 1, EXACT, "the solution", "The solution at time t is one step of (23) with Δt = t.")


def theorem_2(report: Report) -> None:
    for method in NONSTANDARD:
        _properties(report, 2, method, f"scheme ({method[-2:]})", "Induction carries one step to all.")


def standard_scheme(report: Report) -> None:
    euler = StepMap(KINETICS, "euler")
    changes = stability_changes(euler, [0.0], h=(1, 100))
    report.holds(
        "section3-euler",
        "Section 3",
        "The standard scheme (32) is neither positive nor elementary stable for every Δt.",
        positivity(euler).status == "fails" and bool(changes),
        computed=min(changes, default=None),
        digits=8,
        note=f"From u = 1 with Δt = 30 it gives {euler([1.0], 30)[0]:.4g}. "
        + " ".join(f"The fixed point 0 turns unstable at Δt = {h:.6g}." for h in changes),
    )
    exact, *runs = (solve(KINETICS, (0, 200), method, h=STEP)["u"] for method in (EXACT, "euler", *NONSTANDARD))
    standard, *others = (np.abs(run - exact).max() for run in runs)
    report.holds(
        "section3-large-step",
        "Section 3",
        "With a = 0.1, Δt = 2 is a large step for standard schemes.",
        runs[0].min() < 0 or euler.spectral_radius([0.0], STEP) >= 1 or standard > min(others),
        computed=standard,
        note="Read as: at this step Euler goes negative, is unstable, or is less accurate than a nonstandard scheme. "
        f"From u = 10 its largest error is {standard:.3g}, against {', '.join(f'{e:.3g}' for e in others)} "
        "for (28), (29) and (30).",
    )


def shrinks(method: str) -> str:
    """The status of: for all a, b and Δt, a step from u > 0 lies in [u exp(-a Δt), u)."""
    step = StepMap(KINETICS, method)
    (u,), (following,) = step.y, step.next
    claims = [u * exp(-step.names.a * H) <= following, following < u]
    return check(step, claims, Region(free="all", given=[u > 0])).status


def _properties(report: Report, theorem: int, method: str, subject: str, reason: str) -> None:
    source, stem = f"Theorem {theorem}", f"theorem{theorem}-scheme-{method[-2:]}"
    report.theorem(
        f"{stem}-bounds",
        source,
        f"{subject.capitalize()} stays between the decay solution and u0, and falls to 0.",
        shrinks(method),
        note=f"For all a, b, u, Δt > 0, a step lies in [u·exp(−aΔt), u). {reason} "
        "A falling sequence can only end at a fixed point, which leaves 0.",
    )
    step = StepMap(KINETICS, method, parameters={"b": 0})
    report.theorem(
        f"{stem}-limit",
        source,
        f"As b → 0, {subject} tends to the decay solution.",
        check(step, [equal(step.next[0], step.y[0] * exp(-step.names.a * H))], Region(free=["a"])).status,
        note="At b = 0 a step is u·exp(−aΔt), and it is continuous in b there.",
    )
