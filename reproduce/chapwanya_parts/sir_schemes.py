"""The two SIR schemes: the equations that lead to them, and Theorem 5."""

from __future__ import annotations

import numpy as np
from scipy.special import lambertw

from baselines.reference import reference
from nsfd_core import solve
from nsfd_core.analysis.claims import check
from nsfd_core.analysis.conservation import exact_total
from nsfd_core.analysis.elementary import stability
from nsfd_core.analysis.fixed_points import fixed_points, fixed_points_at
from nsfd_core.analysis.proofs import equal
from nsfd_core.analysis.region import Region
from nsfd_core.analysis.reproduction import next_generation
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.model.expr import PHI, H, exp, lambert_log, total
from reproduce.chapwanya_parts.sir import ENDEMIC, FADING, SCHEMES, STEP, settled
from reproduce.chapwanya_parts.sir_model import threshold
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.points import endemic_point, in_brackets
from reproduce.frame.report import Report

_ANY = Region(free="all")
_NEAR_THRESHOLD = ENDEMIC.replace({"gamma": 0.061})


def equation_40(report: Report) -> None:
    half = FADING.replace(initial={"S": 500, "I": 0, "R": 0})
    printed, mended = (StepMap(half, "chapwanya-42", denominator=phi) for phi in (None, "h*exprel(mu*h)"))
    got, right = printed(half.y0, STEP).sum(), reference(half, [STEP]).sum()
    report.theorem(
        "equation40-exact",
        "Equation 40",
        "With φ = (1 − exp(−μΔt))/μ, (40) is the exact scheme of the conservation law (39).",
        exact_total(printed, _ANY).status,
        computed=got,
        note=f"With μ = 0.2, Δt = 2 and K = 1000 it takes N = 500 to {got:.9g}, where the law gives {right:.9g}. "
        f"With φ = (exp(μΔt) − 1)/μ it gives {mended(half.y0, STEP).sum():.9g}.",
    )


def working_forms(report: Report) -> None:
    for scheme, stated in zip(SCHEMES, (41, 50), strict=True):
        step = StepMap(ENDEMIC, scheme)
        p, (S, I, R) = step.names, step.next
        D = 1 + p.b * p.I + p.b * p.R
        if stated == 41:
            infection = p.a * S * p.I / (D + p.b * S)
        else:
            x = p.b * p.S / D
            infection = -D * (x * exp(-lambert_log(x, p.a * p.I / D * H)) - x) / (p.b * PHI)
        sides = (p.mu * p.K - infection - p.mu * S, infection - (p.mu + p.gamma) * I, p.gamma * I - p.mu * R)
        claims = [equal(new, old + PHI * side) for new, old, side in zip(step.next, step.y, sides, strict=True)]
        report.theorem(
            f"equation{scheme[-2:]}-solves-{stated}",
            f"Equation {scheme[-2:]}",
            f"The working form ({scheme[-2:]}) solves the scheme ({stated}).",
            check(step, claims, _ANY).status,
            note="For all parameters, states and Δt.",
        )


def misprints(report: Report) -> None:
    """Each formula is evaluated as printed, for the first step of Table 2."""
    a, b, (S, I, R) = ENDEMIC.parameters["a"], ENDEMIC.parameters["b"], ENDEMIC.y0
    D = 1 + b * I + b * R
    x, c = b * S / D, a * I / D
    phi = -np.expm1(-c * STEP) / c
    W = lambertw(x * np.exp(x - c * STEP * np.linspace(0, 1, 101))).real  # from θ = 0 to 1
    printed, right = D / (b * phi) * W[-1], S + phi * D / (b * phi) * (W[-1] - x)
    report.holds(
        "equation44-display",
        "Equation 44",
        "The display before (44) is equivalent to (44).",
        np.isclose(printed, right),
        computed=printed,
        note=f"A misprint: it has a stray φ in its denominator. From {in_brackets(ENDEMIC.y0)} with Δt = 2 it gives "
        f"S = {printed:.6g}, where (44) gives {right:.6g}.",
    )
    left = D * (W[-1] - x) / (b * phi)
    as_printed, rescaled = (-a * I * star / (D + b * star) for star in (W, D / b * W))
    report.holds(
        "equation48-mean-value",
        "Equation 48",
        "For some θ in (0, 1), the Lambert term equals the infection rate at the S* given.",
        as_printed.min() <= left <= as_printed.max(),
        computed=left,
        note=f"From {in_brackets(ENDEMIC.y0)} with Δt = 2 the left side is {left:.4g}, and the right runs from "
        f"{as_printed[0]:.4g} to {as_printed[-1]:.4g}. S* lacks the factor (1 + bI + bR)/b. With it the right side "
        f"runs from {rescaled[0]:.4g} to {rescaled[-1]:.4g}, and the left side, times φ/Δt, is {left * phi / STEP:.4g}: "
        "the mean-value theorem gives the relation with Δt in place of φ. The proof of Theorem 5 rests on (48).",
    )


def theorem_5(report: Report) -> None:
    for scheme in SCHEMES:
        step = StepMap(ENDEMIC, scheme)
        _law_and_bounds(report, step, scheme)
        _ghosts(report, step, scheme)
        _below_threshold(report, step, scheme)
        _above_threshold(report, step, scheme)
    _ghost_figure(report)


def _law_and_bounds(report: Report, step: StepMap, scheme: str) -> None:
    p, N, following = step.names, total(step.y), total(step.next)
    law = check(step, [equal(following, (N + p.mu * PHI * p.K) / (1 + p.mu * PHI))], _ANY)
    _part(report, "1", scheme, "satisfies the discrete law (40), with its own φ", law.status, "For all parameters.")
    bounds = check(step, [*(new >= 0 for new in step.next), following <= p.K], Region(free="all", given=[N <= p.K]))
    _part(report, "2", scheme, "keeps S, I, R ≥ 0 and N ≤ K", bounds.status, "For all parameters and every Δt.")


def _ghosts(report: Report, step: StepMap, scheme: str) -> None:
    found = max(fixed_points_at(step, STEP), key=lambda point: point[1])
    _part(
        report,
        "3",
        scheme,
        "has no ghost fixed points",
        fixed_points(step, _ANY).status,
        f"For R0 > 1 and Δt = 2 it rests at {in_brackets(found, 9)}. "
        f"The model's endemic point is {in_brackets(endemic_point(ENDEMIC), 9)}.",
        computed=found[1],
    )


def _below_threshold(report: Report, step: StepMap, scheme: str) -> None:
    """I must fall in every step; if it need not, only a second fixed point refutes the claim."""
    p = step.names
    region = Region(free="all", given=[threshold(p) <= 1, total(step.y) <= p.K, p.I > 0])
    ghosts = [point for point in fixed_points_at(StepMap(_NEAR_THRESHOLD, scheme), STEP) if point[1] > 0]
    statement = "has only the disease-free fixed point if R0 ≤ 1, and it attracts every start"
    if not ghosts:
        note = "For all parameters with R0 ≤ 1, I falls in every step while I > 0 and N ≤ K. Then R → 0 and S → K."
        _part(report, "3.1", scheme, statement, check(step, [step.next[1] < p.I], region).status, note)
        return
    end = settled(_NEAR_THRESHOLD, scheme)
    note = (
        f"With μ = 0.04 and γ = 0.061, R0 = {next_generation(_NEAR_THRESHOLD).r0:.4f}. At Δt = 2 the scheme has a fixed "
        f"point with I = {' and one with I = '.join(f'{I:.6g}' for I in sorted(point[1] for point in ghosts))}. "
        f"From {in_brackets(ENDEMIC.y0)} it settles on I = {end[1]:.9g}, while the model's I dies out."
    )
    _part(report, "3.1", scheme, statement, "fails", note, computed=end[1])


def _above_threshold(report: Report, step: StepMap, scheme: str) -> None:
    point = endemic_point(ENDEMIC)
    moved = step(point, STEP)
    statement = "has, if R0 > 1, an unstable disease-free point and the endemic point as a stable fixed point"
    if np.allclose(moved, point, rtol=1e-10):
        note = "For the paper's set with R0 > 1 and every Δt, each equilibrium is as stable as in the model."
        _part(report, "3.2", scheme, statement, stability(step).status, note)
    else:
        note = f"The endemic point is not fixed: one step with Δt = 2 takes it to {in_brackets(moved)}."
        _part(report, "3.2", scheme, statement, "fails", note)


def _ghost_figure(report: Report) -> None:
    t, steps = np.arange(0, 4001, 20.0), np.linspace(0.25, 4, 16)
    fading = [Curve(t, reference(_NEAR_THRESHOLD, t)[1], "reference")]
    resting = [Curve([0, steps[-1]], [endemic_point(ENDEMIC)[1]] * 2, "endemic point", "reference")]
    for scheme, name in SCHEMES.items():
        fading.append(Curve(t, solve(_NEAR_THRESHOLD, (0, t[-1]), scheme, h=STEP, t_eval=t)["I"], name, scheme, "--"))
        ends = [solve(ENDEMIC, (0, 1000), scheme, h=h, t_eval=[1000])["I"][0] for h in steps]
        resting.append(Curve(steps, ends, name, scheme, "o"))
    report.figure(
        "ghosts",
        "The ghost points of (51). Left: where each scheme comes to rest for R0 > 1. Right: γ = 0.061, so R0 < 1.",
        Panel("step Δt", "I at t = 1000", resting, title="R0 > 1"),
        Panel("time t", "I (individuals)", fading, title="R0 < 1, Δt = 2", yscale="log"),
    )


def _part(report: Report, part: str, scheme: str, statement: str, status: str, note: str, **more: float) -> None:
    statement = f"({part}) {SCHEMES[scheme].capitalize()} {statement}."
    report.theorem(f"theorem5-{part}-scheme-{scheme[-2:]}", "Theorem 5", statement, status, note=note, **more)
