"""Theorem 4.3 and its proof."""

from __future__ import annotations

import math

import numpy as np

from nsfd_core import Model
from nsfd_core.analysis.audit.elementary import stability, stability_changes
from nsfd_core.analysis.audit.fixed_points import fixed_points
from nsfd_core.analysis.audit.schur import schur_conditions
from nsfd_core.analysis.equilibria.stability import stability as model_stability
from nsfd_core.analysis.proof.proofs import equal, prove
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import PHI, ZERO, substitute, symbol
from nsfd_core.expr.numeric import Array
from reproduce.conte_parts.model import BANGLADESH, SETS, disease_free, r0_formula, radicand
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.points import endemic_point
from reproduce.frame.report import Report, weakest
from reproduce.frame.theorems import ALL_PARAMETERS, audited, decide, for_positive_symbols

_STEPS = (1e-3, 1e6)  # the range of h to search; for larger h, φ equals its limit 1/(αk) to rounding


def criterion(report: Report) -> None:
    found = model_stability(Model(["-> y : y/2"], initial={"y": 1}), [0.0])
    real = found.eigenvalues[0].real
    report.holds(
        "section2-criterion",
        "Section 2",
        "An equilibrium of a differential equation is linearly stable iff |Re λ| ≤ 1 for each eigenvalue.",
        found.stable == (abs(real) <= 1),
        note=f"The condition should be Re λ < 0. For y′ = y/2, λ = {real:g} and solutions leave 0.",
        quote="A fixed-point is linearly stable iff",
    )


def theorem_4_3(report: Report) -> None:
    report.theorem(
        "theorem4.3-fixed-points",
        "Theorem 4.3",
        "The fixed points of scheme (10) are the equilibria of the model.",
        audited(fixed_points, StepMap(BANGLADESH, "conte-10"), ALL_PARAMETERS),
        note="This is the first half of elementary stability.",
        quote="The NSFD scheme (10) is elementary stable",
    )
    steps, curves = np.geomspace(0.5, 2e4, 200), []
    for country, model in SETS.items():
        step, point = StepMap(model, "conte-10"), endemic_point(model)
        changes = stability_changes(step, point.tolist(), h=_STEPS)
        lowest = np.linalg.eigvals(step.jacobian(point, 25.0)).real.min()
        notes = [f"The spectral radius at E* crosses 1 at h = {h:.6g}." for h in changes]
        notes.append(f"At h = 25 the least eigenvalue there is {lowest:.7g}.")
        status, why = _stable_at(step, point)
        report.theorem(
            f"theorem4.3-{country.lower()}",
            "Theorem 4.3",
            f"For {country}, E* is a stable fixed point of scheme (10) for every h.",
            status,
            computed=min(changes, default=None),
            digits=8,
            note=" ".join([why, *notes]).strip(),
            quote="The NSFD scheme (10) is elementary stable",
        )
        curves.append(Curve(steps, step.spectral_radius(point, steps), country))
    curves.append(Curve(steps[[0, -1]], [1, 1], "limit of stability", "guide", ":"))
    panel = Panel("step h (days)", "spectral radius at E*", curves, xscale="log", yscale="log")
    report.figure("radius", "The spectral radius of scheme (10) at E\\*, for both sets of parameters.", panel)


def proof_of_4_3(report: Report) -> None:
    step = StepMap(BANGLADESH, "conte-10")
    p, J = step.names, step.update_jacobian
    contact, survival, loss = PHI * p.k * p.alpha, 1 + PHI * p.mu, 1 + PHI * (p.d0 + p.gamma + p.mu)
    divisor = survival + contact * p.beta * p.I
    j11 = (1 + contact * p.I) / divisor
    j12 = contact * (p.S * (survival - p.beta) + PHI * p.beta * (p.k - p.b)) / divisor**2
    j21 = (-contact * p.I + contact * p.beta * p.I * j11) / loss
    j22 = (1 + contact * (-p.S + p.beta * (j12 * p.I + step.next[0]))) / loss
    recovery = PHI * p.gamma / survival
    printed = [[j11, j12, ZERO], [j21, j22, ZERO], [recovery * j21, recovery * j22, 1 / survival]]
    second = ((1 - PHI * p.mu * r0_formula(p)) * survival - p.alpha * p.beta * p.k**2 * PHI**2) / (loss * survival)
    (at_E0,) = substitute([J[1][1]], {p.S: p.b / p.mu, p.I: ZERO, p.R: ZERO})
    entries = [equal(J[i][j], printed[i][j]) for i in range(3) for j in range(3)]
    report.theorem(
        "theorem4.3-jacobian",
        "Theorem 4.3",
        "In the proof, the Jacobian of (12) and its eigenvalue λ2 at E0 are as printed.",
        decide(step, [*entries, equal(at_E0, second)], ALL_PARAMETERS),
        note="All nine entries, and λ2 in its form with R0.",
        quote="has the following entrances",
    )
    for country, model in SETS.items():
        changes = stability_changes(StepMap(model, "conte-10"), disease_free(model).tolist(), h=_STEPS)
        report.holds(
            f"theorem4.3-lambda2-{country.lower()}",
            "Theorem 4.3",
            f"In the proof, |λ2| < 1 at E0 for {country} and every h.",
            not changes,
            computed=min(changes, default=None),
            digits=8,
            note=" ".join(f"|λ2| crosses 1 at h = {h:.6g}." for h in changes)
            or f"A search of h from {_STEPS[0]:g} to {_STEPS[1]:g} found no crossing.",
            quote="for the two pairs of parameters in Table 1 … it is easily shown that it is also true that",
        )
    matrix = step.jacobian(endemic_point(BANGLADESH), 4.0)
    determinant = -matrix[0, 1] * matrix[1, 0] * (matrix[2, 2] - matrix[1, 1])  # det(J − a5*·I), without cancellation
    report.holds(
        "theorem4.3-third-eigenvalue",
        "Theorem 4.3",
        "In the proof, the entry a5* is an eigenvalue of the Jacobian at E*.",
        determinant == 0,
        computed=matrix[1, 1],
        note="The printed matrix shows that a9* is meant, since it stands alone in its column. At λ = a5* the "
        f"characteristic polynomial is −a2*·a4*·(a9* − a5*): for Bangladesh at h = 4 that is {determinant:.3g}, small "
        "but not 0. No conclusion is affected.",
        quote="also for E* one eigenvalue is",
    )


def jacobian_at_endemic(report: Report) -> None:
    step = StepMap(BANGLADESH, "conte-10")
    p, c0 = step.names, symbol("c0")
    loss, survival = p.d0 + p.gamma + p.mu, 1 + PHI * p.mu
    I = 2 * p.k * p.mu / (p.mu * loss + c0)
    c1 = p.mu * (loss + 2 * p.alpha * p.beta * p.k**2 * PHI + p.mu * loss * PHI) + c0 + p.mu * PHI * c0
    c2 = p.S + p.mu * PHI * p.S - p.beta * (2 * I + p.b * PHI - p.k * PHI + p.S)
    divisor = (survival + PHI * p.alpha * p.k * p.beta * I) ** 2
    a1 = (p.mu * (loss + 2 * p.alpha * p.k**2 * PHI) + c0) / c1
    a2 = PHI * p.k * p.alpha * (p.S * (survival - p.beta) + PHI * p.beta * (p.k - p.b)) / divisor
    a4 = 2 * p.alpha * p.k**2 * p.mu * PHI * (-1 + p.beta - p.mu * PHI) / (c1 * (1 + loss * PHI))
    a5_numerator = (p.alpha * p.beta * I * p.k * PHI) ** 2 + survival**2 - p.alpha * p.k * PHI * survival * c2
    a5 = a5_numerator / (divisor * (1 + loss * PHI))
    a7 = 2 * p.alpha * p.gamma * p.k**2 * p.mu * PHI**2 * (p.beta - survival) / (c1 * survival * (1 + loss * PHI))
    printed = [a1, a2, ZERO, a4, a5, ZERO, a7, PHI * p.gamma / survival * a5, 1 / survival]
    ours = substitute([entry for row in step.update_jacobian for entry in row], {p.I: I})
    # At that I the residual of (9b) is a multiple of radicand − c0², which is 0 by the definition of c0.
    residual = I * (p.k * p.alpha * (1 - p.beta) * (loss - p.b) * I + p.mu * loss) - p.k * p.mu
    solves = equal(residual * (p.mu * loss + c0) ** 2, p.k * p.mu * (radicand(p) - c0**2))
    claims = [solves, *map(equal, ours, printed)]
    report.theorem(
        "theorem4.3-jacobian-endemic",
        "Theorem 4.3",
        "In the proof, the nine entries of J(E*) are as printed, with I* from (9b).",
        for_positive_symbols(claims),
        quote="we need to evaluate the Jacobian in correspondence of it",
        note="(9b) is solved by I* = 2kμ/(μ(d0 + γ + μ) + c0). For Pakistan c0 is not real.",
    )


def scheme_16(report: Report) -> None:
    step = StepMap(BANGLADESH, "conte-16")
    status, why = _stable_at(step, endemic_point(BANGLADESH))
    report.theorem(
        "section5-16-equilibria",
        "Section 5",
        "For Bangladesh, the fixed points of scheme (16) are the equilibria, and E* is stable for every h.",
        weakest([audited(fixed_points, step, ALL_PARAMETERS), status]),
        quote="the method (16) preserves the positivity and equilibrium point properties for very large values of h",
        threshold='"very large" is every h',
        note=f"Section 5 runs only this set of parameters. {why}".strip(),
    )
    model = SETS["Pakistan"]
    changes = stability_changes(StepMap(model, "conte-16"), endemic_point(model).tolist(), h=_STEPS)
    crossings = " and ".join(f"h = {h:.6g}" for h in changes) or "no h"
    text = f"For Pakistan, the spectral radius of scheme (16) at E* crosses 1 at {crossings}."
    report.comparison("section5-16-equilibria-pakistan", "Section 5", text)


def _stable_at(step: StepMap, point: Array) -> tuple[str, str]:
    """The status of the claim that the equilibrium `point` is stable for every h.

    Where the audit leaves the claim open, a second proof is tried. If that succeeds, a sentence on it is returned too.
    """
    status = stability(step).status
    if status == "no-counterexample":
        # The third eigenvalue is 1/(1 + μφ) < 1. The proof covers a box that holds E*, to avoid E*'s square roots.
        p, S, I = step.names, math.ceil(point[0]), math.ceil(100 * point[1]) / 100
        inside = schur_conditions([row[:2] for row in step.update_jacobian[:2]])
        if prove(inside, values=step.model.bindings, given=[p.S <= S, p.I <= I, p.alpha * p.k * PHI <= 1]):
            return "proved", f"The Schur conditions hold for every h wherever S ≤ {S} and I ≤ {I}."
    return status, ""
