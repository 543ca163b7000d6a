"""Theorem 4.3 and its proof."""

from __future__ import annotations

import math

import numpy as np

from nsfd_core import Model
from nsfd_core.analysis.audit.elementary import stability, stability_changes
from nsfd_core.analysis.audit.fixed_points import fixed_points
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.audit.schur import schur_conditions
from nsfd_core.analysis.equilibria.stability import stability as model_stability
from nsfd_core.analysis.proof.proofs import equal, prove
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import PHI, ZERO, substitute
from reproduce.conte_parts.model import BANGLADESH, SETS, disease_free, threshold
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.points import endemic_point, in_brackets
from reproduce.frame.report import Report
from reproduce.frame.theorems import decide

_STEPS = (1e-3, 1e6)  # beyond the last, φ has reached its limit 1/(αk) to rounding
_ANY = Region(free="all")


def criterion(report: Report) -> None:
    found = model_stability(Model(["-> y : y/2"], initial={"y": 1}), [0.0])
    real = found.eigenvalues[0].real
    report.holds(
        "section2-criterion",
        "Section 2",
        "An equilibrium of a differential equation is linearly stable iff |Re λ| ≤ 1 for each eigenvalue.",
        found.stable == (abs(real) <= 1),
        note=f"A misprint: the condition is Re λ < 0. For y′ = y/2, λ = {real:g} and solutions leave 0.",
    )


def theorem_4_3(report: Report) -> None:
    report.theorem(
        "theorem4.3-fixed-points",
        "Theorem 4.3",
        "The fixed points of scheme (10) are the equilibria of the model.",
        fixed_points(StepMap(BANGLADESH, "conte-10"), Region(free="all")).status,
        note="This is the first half of elementary stability.",
    )
    steps, curves = np.geomspace(0.5, 2e4, 200), []
    for country, model in SETS.items():
        step, point = StepMap(model, "conte-10"), endemic_point(model)
        changes = stability_changes(step, point.tolist(), h=_STEPS)
        lowest = np.linalg.eigvals(step.jacobian(point, 25.0)).real.min()
        notes = [f"The spectral radius at E* crosses 1 at h = {h:.6g}." for h in changes]
        notes.append(f"At h = 25 the least eigenvalue there is {lowest:.7g}.")
        status = stability(step).status
        if status == "no-counterexample":
            # The third eigenvalue is 1/(1 + μφ). A box around E* spares the proof its square roots.
            p, S, I = step.names, math.ceil(point[0]), math.ceil(100 * point[1]) / 100
            inside = schur_conditions([row[:2] for row in step.slopes[:2]])
            if prove(inside, values=model.bindings, given=[p.S <= S, p.I <= I, p.alpha * p.k * PHI <= 1]):
                status = "proved"
                notes.insert(0, f"The Schur conditions hold for every h wherever S ≤ {S} and I ≤ {I}.")
        report.theorem(
            f"theorem4.3-{country.lower()}",
            "Theorem 4.3",
            f"For {country}, E* is a stable fixed point of scheme (10) for every h.",
            status,
            computed=min(changes, default=None),
            digits=8,
            note=" ".join(notes),
        )
        curves.append(Curve(steps, step.spectral_radius(point, steps), country))
    curves.append(Curve(steps[[0, -1]], [1, 1], "limit of stability", "guide", ":"))
    panel = Panel("step h (days)", "spectral radius at E*", curves, xscale="log", yscale="log")
    report.figure("radius", "The spectral radius of scheme (10) at E*, for both sets of parameters.", panel)


def proof_of_4_3(report: Report) -> None:
    step = StepMap(BANGLADESH, "conte-10")
    p, J = step.names, step.slopes
    contact, survival, loss = PHI * p.k * p.alpha, 1 + PHI * p.mu, 1 + PHI * (p.d0 + p.gamma + p.mu)
    divisor = survival + contact * p.beta * p.I
    j11 = (1 + contact * p.I) / divisor
    j12 = contact * (p.S * (survival - p.beta) + PHI * p.beta * (p.k - p.b)) / divisor**2
    j21 = (-contact * p.I + contact * p.beta * p.I * j11) / loss
    j22 = (1 + contact * (-p.S + p.beta * (j12 * p.I + step.next[0]))) / loss
    recovery = PHI * p.gamma / survival
    printed = [[j11, j12, ZERO], [j21, j22, ZERO], [recovery * j21, recovery * j22, 1 / survival]]
    second = ((1 - PHI * p.mu * threshold(p)) * survival - p.alpha * p.beta * p.k**2 * PHI**2) / (loss * survival)
    (at_E0,) = substitute([J[1][1]], {p.S: p.b / p.mu, p.I: ZERO, p.R: ZERO})
    entries = [equal(J[i][j], printed[i][j]) for i in range(3) for j in range(3)]
    report.theorem(
        "theorem4.3-jacobian",
        "Theorem 4.3",
        "In the proof, the Jacobian of (12) and its eigenvalue λ2 at E0 are as printed.",
        decide(step, [*entries, equal(at_E0, second)], _ANY),
        note="All nine entries, and λ2 in its form with R0.",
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
            note=" ".join(f"It crosses 1 at h = {h:.6g}." for h in changes)
            or f"A search of h from {_STEPS[0]:g} to {_STEPS[1]:g} found no crossing.",
        )
    matrix = step.jacobian(endemic_point(BANGLADESH), 4.0)
    eigenvalues = np.sort(np.linalg.eigvals(matrix).real)
    report.holds(
        "theorem4.3-third-eigenvalue",
        "Theorem 4.3",
        "In the proof, the entry a5* is an eigenvalue of the Jacobian at E*.",
        np.isclose(eigenvalues, matrix[1, 1], rtol=1e-9, atol=0).any(),
        computed=matrix[1, 1],
        note=f"A misprint for a9*. For Bangladesh at h = 4 the eigenvalues are {in_brackets(eigenvalues, 7)}, "
        f"a5* = {matrix[1, 1]:.7g} and a9* = {matrix[2, 2]:.7g}.",
    )
