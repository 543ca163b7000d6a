"""Section 4: the equations (40) to (51), which lead to the two SIR schemes.

The paper gives each scheme twice: as implicit differences, (41) and (50), which we call its stated form, and solved for
the new values, (42) and (51), which we call its working form.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import lambertw

from baselines.reference import reference
from nsfd_core.analysis.audit.conservation import exact_total
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import PHI, Expr, H, div, exp, lambert_log
from reproduce.chapwanya_parts.sir import ENDEMIC, SCHEMES, STEP, SUBCRITICAL
from reproduce.frame.points import in_brackets
from reproduce.frame.report import Report
from reproduce.frame.theorems import ALL_PARAMETERS, audited, decide


def equation_40(report: Report) -> None:
    half = SUBCRITICAL.replace(initial={"S": 500, "I": 0, "R": 0})
    printed, corrected = (StepMap(half, "chapwanya-42", denominator=phi) for phi in (None, "h*exprel(mu*h)"))
    got, right = printed(half.y0, STEP).sum(), reference(half, [STEP]).sum()
    report.theorem(
        "equation40-exact",
        "Equation 40",
        "With φ = (1 − exp(−μΔt))/μ, (40) is the exact scheme of the conservation law (39).",
        audited(exact_total, printed, ALL_PARAMETERS),
        computed=got,
        note=f"With μ = 0.2, Δt = 2 and K = 1000 it takes N = 500 to {got:.9g}, where the law gives {right:.9g}. "
        f"With φ = (exp(μΔt) − 1)/μ it gives {corrected(half.y0, STEP).sum():.9g}. "
        "Table 2 is reproduced with the φ printed, so our copy is not at fault.",
        quote="we obtain the conservation law … which has the exact scheme",
    )


def working_forms(report: Report) -> None:
    for scheme, stated in zip(SCHEMES, (41, 50), strict=True):
        report.theorem(
            f"equation{scheme[-2:]}-solves-{stated}",
            f"Equation {scheme[-2:]}",
            f"The working form ({scheme[-2:]}) solves the scheme ({stated}).",
            solves_stated_form(scheme),
            quote="the implementation of (41) is done via the Gauss-Seidel structure"
            if stated == 41
            else "we use its equivalent formulation",
        )


def equation_49(report: Report) -> None:
    step = StepMap(ENDEMIC, "chapwanya-51")
    report.theorem(
        "equation49-sign",
        "Equation 49",
        "W(S(k, 0)) − W(S(k, Δt)) ≥ 0 for non-negative S, I and R.",
        decide(step, [_infection(step, "chapwanya-51")[0] >= 0], ALL_PARAMETERS),
        quote="it is important to observe that … are nonnegative",
        note="The second argument is the first times exp(−aIΔt/(1 + bI + bR)), and W rises.",
    )


def stated_form(step: StepMap, scheme: str) -> list[Expr]:
    """The right-hand sides of (41) or (50), which are the schemes (42) and (51) written as differences."""
    p, (S, I, R) = step.names, step.next
    infection = div(*_infection(step, scheme))
    return [p.mu * p.K - infection - p.mu * S, infection - (p.mu + p.gamma) * I, p.gamma * I - p.mu * R]


@functools.cache
def solves_stated_form(scheme: str) -> str:
    """The status of the claim that (42) solves (41), or that (51) solves (50)."""
    step = StepMap(ENDEMIC, scheme)
    p, stated_rhs, (gained, divisor) = step.names, stated_form(step, scheme), _infection(step, scheme)
    # The first equation is multiplied by its divisor, so that the prover meets no square root in a denominator.
    claims = [equal(step.next[0] * (1 + p.mu * PHI) * divisor + PHI * gained, (p.S + PHI * p.mu * p.K) * divisor)]
    claims += [equal(step.next[i], step.y[i] + PHI * stated_rhs[i]) for i in (1, 2)]
    return decide(step, claims, ALL_PARAMETERS)


def _infection(step: StepMap, scheme: str) -> tuple[Expr, Expr]:
    """The infection term of (41) or (50), as a numerator and a divisor."""
    p, S = step.names, step.next[0]
    D = 1 + p.b * p.I + p.b * p.R
    if scheme == "chapwanya-42":
        return p.a * S * p.I, D + p.b * S
    x = p.b * p.S / D
    return D * (x - x * exp(-lambert_log(x, p.a * p.I / D * H))), p.b * PHI


def misprints(report: Report) -> None:
    """Add the claims on (48) and the display before (44), each evaluated as printed for Table 2's first step."""
    a, b, (S, I, R) = ENDEMIC.parameters["a"], ENDEMIC.parameters["b"], ENDEMIC.y0
    D = 1 + b * I + b * R
    x, c = b * S / D, a * I / D
    phi = -np.expm1(-c * STEP) / c
    W = lambertw(x * np.exp(x - c * STEP * np.linspace(0, 1, 101))).real  # from θ = 0 to 1
    printed, right = D / (b * phi) * W[-1], S + D / b * (W[-1] - x)
    report.holds(
        "equation44-display",
        "Equation 44",
        "The display before (44) is equivalent to (44).",
        np.isclose(printed, right),
        computed=printed,
        note=f"It has a stray φ in its denominator. From {in_brackets(ENDEMIC.y0)} with Δt = 2 it gives "
        f"S = {printed:.6g}, where (44) gives {right:.6g}.",
        quote="consider the scheme … or equivalently",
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
        f"runs from {rescaled[0]:.4g} to {rescaled[-1]:.4g}, and the left side, times φ/Δt, is "
        f"{left * phi / STEP:.4g}: "
        "the mean-value theorem gives the relation with Δt in place of φ. The proof of Theorem 5 uses (48) only for "
        "the global attractivity of the disease-free point under (50).",
        quote="it is easy to check by the mean-value theorem",
    )
