"""Sections 2 and 3: the Michaelis–Menten equation and linear decay."""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import lambertw

from nsfd_core import Model, load_model, solve
from nsfd_core.analysis.audit.elementary import stability_changes
from nsfd_core.analysis.audit.positivity import positivity
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import PHI, ZERO, Expr, H, exp, sqrt, substitute
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.report import Report, weakest
from reproduce.frame.spread import spread
from reproduce.frame.theorems import ALL_PARAMETERS, decide

KINETICS = load_model("michaelis-menten")
DECAY = Model(["u -> : a*u"], initial=KINETICS.initial, parameters={"a": KINETICS.parameters["a"]})
NONSTANDARD = ("chapwanya-28", "chapwanya-29", "chapwanya-30")
EXACT, STEP = "chapwanya-23", 2.0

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
        "The concentration u at t = 20, by the exact schemes for decay, (22), and for Michaelis–Menten kinetics, (23).",
        "(u0, Δt)",
        [f"({start:g}, {h:g})" for start, h in _CASES],
        list(_TABLE_1),
        list(zip(*(line.split() for line in _TABLE_1.values()), strict=True)),
        np.column_stack([decay, kinetics, kinetics - decay]),
        quote="Error between solutions of M-M and decay equations",
    )


def figure_1(report: Report) -> None:
    kinetics, decay = solve(KINETICS, (0, 200), EXACT, h=STEP), solve(DECAY, (0, 200), "chapwanya-22", h=STEP)
    curves = [
        Curve(kinetics.t, kinetics["u"], "Michaelis–Menten, (23)", "reference"),
        Curve(decay.t, decay["u"], "decay, (22)", "chapwanya-22", "--"),
    ]
    report.figure(1, "The two exact schemes from u = 10, with Δt = 2.", Panel("time t", "concentration u", curves))
    gap = (kinetics["u"] - decay["u"]).max()
    report.holds(
        "figure1-gap",
        "Figure 1",
        "Far from 0, decay is a poor approximation of the kinetics.",
        gap > KINETICS.y0[0] / 2,
        computed=gap,
        threshold="they differ by more than half the initial value",
        note=f"From u = 10 they differ by up to {gap:.4g}.",
        quote="the decay equation is not a good approximation of the M-M whenever the initial value "
        "… is far away from the fixed-point",
    )


def figure_2(report: Report) -> None:
    panels = []
    for b, until in ((1, 200), (0, 60)):
        methods = (EXACT, *NONSTANDARD, "euler")
        exact, *runs = (solve(KINETICS, (0, until), method, h=STEP, parameters={"b": b}) for method in methods)
        curves = [Curve(exact.t, exact["u"], "exact scheme (23)", "reference")]
        curves += [Curve(run.t[:: 2 + 3 * b], run["u"][:: 2 + 3 * b], run.method, style="o") for run in runs]
        panels.append(Panel("time t", "concentration u", curves, title=f"b = {b}"))
    caption = "The nonstandard schemes beside the exact one, from u = 10 with Δt = 2. We add Euler, the paper's rival."
    report.figure(2, f"{caption} Not every step is marked.", *panels)

    def error(method: str, start: float, b: float) -> float:
        model = KINETICS.replace({"b": b}, {"u": start})
        exact, found = (solve(model, (0, 200), each, h=STEP)["u"] for each in (EXACT, method))
        return float(np.abs(found - exact).max() / start)

    starts = [10.0, *(values["u"] for values in spread({"u": (0.5, 10)}, 8))]
    quote = "the NSFD schemes (28), (29) and (30) perform as excellently as (23) or (27)"
    errors = {start: max(error(method, start, 1) for method in NONSTANDARD) for start in starts}
    ratios = [error(method, 10, 1) / error("euler", 10, 1) for method in NONSTANDARD]
    report.depends(
        "figure2-close",
        "Figure 2",
        "For b = 1, schemes (28), (29) and (30) follow the exact scheme.",
        {f"u0 = {start:g}": size < 0.1 for start, size in errors.items()},
        quote=quote,
        threshold="within 10% of the start",
        rival=("Euler", all(error("euler", start, 1) < 0.1 for start in starts)),
        any_threshold=f"from u = 10 Euler is {min(ratios):.0f} to {max(ratios):.0f} times closer to the exact scheme"
        * int(min(ratios) > 1),
        computed=errors[10],
        note=f"The starts span those of Table 1, and the largest difference is {max(errors.values()):.1%}.",
    )
    report.depends(
        "figure2-exact-for-decay",
        "Figure 2",
        "For b = 0, the three schemes equal the exact one.",
        {f"u0 = {start:g}": all(error(method, start, 0) < 1e-12 for method in NONSTANDARD) for start in starts},
        quote=quote,
        threshold="equal but for rounding",
        rival=(f"Euler, which is off by {error('euler', 10, 0):.1%} of the start", error("euler", 10, 0) < 1e-12),
    )


def exact_schemes(report: Report) -> None:
    quote = "the exact schemes of the decay and M-M equations are"
    report.theorem(
        "equation23-exact",
        "Equation 23",
        "Scheme (23) is exact, and so (17) is the solution.",
        _solves_the_equation(),
        note="As a function of Δt, one step starts at u and satisfies the differential equation.",
        quote=quote,
    )
    for equation in (22, 24, 25):
        step = StepMap(DECAY, f"chapwanya-{equation}")
        report.theorem(
            f"equation{equation}-exact",
            f"Equation {equation}",
            f"Scheme ({equation}) is exact for decay.",
            decide(step, [equal(step.next[0], step.y[0] * exp(-step.names.a * H))], ALL_PARAMETERS),
            note="One step is u·exp(−aΔt).",
            quote=quote if equation == 22 else "The exact scheme (22) … is equivalent to",
        )


def misprints(report: Report) -> None:
    (a, b), (u,) = KINETICS.p, KINETICS.y0
    right = StepMap(KINETICS, EXACT)([u], STEP)[0]
    printed = u + lambertw(b * u * np.exp(b * u - a * STEP) - b * u).real / b
    corrected = u + (lambertw(b * u * np.exp(b * u - a * STEP)).real - b * u) / b
    for equation, what, quote in (
        (27, "the exact scheme (23)", "the equivalent form … is useful for the exact scheme (23)"),
        (37, "the exact scheme (23) along a characteristic", "the exact scheme-related method (37)"),
    ):
        report.holds(
            f"equation{equation}-bracket",
            f"Equation {equation}",
            f"As printed, ({equation}) is {what}.",
            np.isclose(printed, right),
            computed=printed,
            quote=quote,
            note=f"In our copy the bracket of W closes after −bu. One step from u = {u:g} then gives {printed:.6g}, "
            f"where (23) gives {right:.6g}. With −bu outside W, as (44) has it, the step gives {corrected:.6g}.",
        )

    step = StepMap(KINETICS, "chapwanya-29")
    y = step.names
    shifted = y.b * y.u - exp(y.a * H)
    root = (shifted + sqrt(shifted**2 + 4 * y.b * y.u)) / (2 * y.b)
    report.theorem(
        "equation31-root",
        "Equation 31",
        "For b > 0, (31) solves (29).",
        decide(step, [equal(_before_29(step, root), y.u)], ALL_PARAMETERS),
        quote="with a unique nonnegative root given by",
    )
    printed, right = u * np.exp(a * STEP), StepMap(KINETICS, "chapwanya-29", parameters={"b": 0})([u], STEP)[0]
    report.holds(
        "equation31-sign",
        "Equation 31",
        "For b = 0, the solution of (29) is u·exp(aΔt).",
        np.isclose(printed, right),
        computed=right,
        note=f"The exponent should be −aΔt. One step from u = {u:g} gives {right:.6g}, not {printed:.6g}.",
        quote="with a unique nonnegative root given by",
    )


def theorem_1(report: Report) -> None:
    report.theorem(
        "theorem1",
        "Theorem 1",
        "The solution stays between the decay solution and u0, tends to the former as b → 0, and falls to 0.",
        step_bounds_status(EXACT),
        note="For all a, b, u > 0 the rate lies in [−au, 0), and at b = 0 it is −au. "
        "The rest follows by comparison, and by continuity in b.",
        quote="decreases monotonically to the hyperbolic fixed-point 0",
    )


def theorem_2(report: Report) -> None:
    for method in NONSTANDARD:
        report.theorem(
            f"theorem2-scheme-{method[-2:]}",
            "Theorem 2",
            f"Scheme ({method[-2:]}) has the three properties of Theorem 1, for every Δt.",
            step_bounds_status(method),
            note="For all a, b, u, Δt > 0 a step lies in [u·exp(−aΔt), u), and at b = 0 it is u·exp(−aΔt). "
            "The rest follows by induction and continuity, since a decreasing sequence can end only at a fixed point.",
            quote="are dynamically consistent with all the properties stated in Theorem 1",
        )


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
        quote="fails to have positive solutions … and to be elementary stable",
    )
    exact, *runs = (solve(KINETICS, (0, 200), method, h=STEP)["u"] for method in (EXACT, "euler", *NONSTANDARD))
    standard, *others = (np.abs(run - exact).max() for run in runs)
    report.note(
        "section3-large-step",
        "Section 3",
        "The paper remarks that Δt = 2 is considered large for standard schemes. On this problem, from u = 10, "
        f"Euler's largest error is {standard:.3g}, against {', '.join(f'{e:.3g}' for e in others)} "
        "for (28), (29) and (30).",
    )


@functools.cache
def step_bounds_status(method: str) -> str:
    """The status of this claim: a step from u > 0 lies in [u·exp(−aΔt), u), and equals u·exp(−aΔt) if b = 0.

    Theorems 1 to 3 follow from it. For the exact scheme, the same bounds are proved for the model's right-hand side.
    """
    step = StepMap(KINETICS, method)
    p, (following,) = step.names, step.updates or ()
    region = Region(free="all", given=[p.u > 0])

    def squeezed(lower: Expr, value: Expr, upper: Expr) -> list[Expr]:
        return [lower <= value, value < upper, equal(*substitute([lower, value], {p.b: ZERO}))]

    if method == EXACT:
        rates = decide(step, squeezed(-p.a * p.u, KINETICS.system.rhs[0], ZERO), region)
        return weakest([_solves_the_equation(), rates])
    before, after, claims = p.u, following, []
    if method == "chapwanya-29":  # solved for the old value, with u as the new one, (29) has no square root
        before, after = _before_29(step, p.u), p.u
        claims = [following > 0, equal(_before_29(step, following), p.u)]
    return decide(step, step.in_h(claims + squeezed(before * exp(-p.a * H), after, before)), region)


@functools.cache
def _solves_the_equation() -> str:
    """The status of the claim that a step of (23), as a function of Δt, starts at u and solves the model."""
    step = StepMap(KINETICS, EXACT)
    (u,), (flow,) = step.y, step.updates or ()
    (rate,), (start,) = substitute(KINETICS.system.rhs, {u: flow}), substitute([flow], {H: ZERO})
    return decide(step, [equal(derivative(flow, H), rate), equal(start, u)], ALL_PARAMETERS)


def _before_29(step: StepMap, new: Expr) -> Expr:
    """Eq. (29), solved for the old value."""
    return new + PHI * step.names.a * new / (1 + step.names.b * new)
