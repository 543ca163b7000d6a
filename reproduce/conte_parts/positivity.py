"""Section 4: what scheme (10) conserves, and when it is positive."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from nsfd_core import Model, solve
from nsfd_core.analysis.audit.claims import check
from nsfd_core.analysis.audit.positivity import positivity
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import PHI, total
from nsfd_core.schemes.published import Parameters
from reproduce.conte_parts.model import BANGLADESH, SETS, values
from reproduce.frame.points import in_brackets
from reproduce.frame.report import Report
from reproduce.frame.theorems import ALL_PARAMETERS, audited, decide

_BOUNDS = {"Pakistan": "261.06", "Bangladesh": "119977.90"}
_COUNTEREXAMPLES = {"Pakistan": (100, None), "Bangladesh": (1000, {"I": 10})}  # a step h, and initial values


def equations_11_and_12(report: Report) -> None:
    step = StepMap(BANGLADESH, "conte-10")
    p, (S, I, R) = step.names, step.next
    report.theorem(
        "equation11-denominator",
        "Equation 11",
        "φ is positive and below 1/(αk).",
        decide(step, [PHI > 0, p.alpha * p.k * PHI < 1], ALL_PARAMETERS),
        quote="it is non-negative",
    )
    exchange = p.k - p.k * p.alpha * p.S * p.I + p.alpha * p.k * p.beta * S * p.I
    rhs = (p.b - exchange - p.mu * S, exchange - (p.d0 + p.gamma + p.mu) * I, p.gamma * I - p.mu * R)
    claims = [equal(new, old + PHI * rate) for new, old, rate in zip(step.next, step.y, rhs, strict=True)]
    report.theorem(
        "equation12-solves-10",
        "Equation 12",
        "The explicit form (12) solves the scheme (10).",
        decide(step, claims, ALL_PARAMETERS),
        quote="the method (10) can be formulated as",
    )


def proposition_4_1(report: Report) -> None:
    step = StepMap(BANGLADESH, "conte-10")
    p, N = step.names, total(step.next)
    report.theorem(
        "proposition4.1",
        "Proposition 4.1",
        "Scheme (10) keeps a discrete form of the conservation law (7).",
        decide(step, [equal(N, total(step.y) + PHI * (p.b - p.mu * N - p.d0 * step.next[1]))], ALL_PARAMETERS),
        note="(N₊ − N)/φ = b − μN₊ − d0·I₊ for all parameters, states and h. It is a discrete law, not the exact one.",
        quote="The NSFD scheme (10) preserves the conservation law (7)",
    )


def theorem_4_2(report: Report) -> None:
    step = StepMap(BANGLADESH, "conte-10", parameters={"beta": 100})  # a β that meets the theorem's hypothesis
    p = step.names
    report.theorem(
        "theorem4.2",
        "Theorem 4.2",
        "Scheme (10) is positive for every h if b ≥ k and β ≥ 1 + μ/(αk).",
        audited(positivity, step, Region(free="all", given=[p.b >= p.k, p.beta >= 1 + p.mu / (p.alpha * p.k)])),
        quote="The NSFD scheme (10) preserves the positivity of the model (6) for each h > 0, if",
    )
    sets = [values(model) for model in SETS.values()]
    needed = [1 + v.mu / (v.alpha * v.k) for v in sets]
    report.holds(
        "section4-hypotheses",
        "Section 4",
        "Both sets of parameters have b ≥ k, and neither has β ≥ 1 + μ/(αk).",
        all(v.b >= v.k and v.beta < least for v, least in zip(sets, needed, strict=True)),
        note=f"β is {sets[0].beta:g}, where {needed[0]:.4g} and {needed[1]:.4g} are needed. "
        "So Theorem 4.2 covers neither.",
        quote="for both pairs of parameters of Table 1, the hypothesis … is true, "
        "while the hypothesis … is not satisfied",
    )


def remark_1(report: Report) -> None:
    for country, model in SETS.items():
        v, printed = values(model), _BOUNDS[country]
        report.number(
            f"remark1-bound-{country.lower()}",
            "Remark 1",
            f"For {country}, c0, c1 and c2 are non-negative for φ up to {printed}.",
            printed,
            _bound(model, v.b),
            assuming="that αββk in the text stands for αbβk",
            note=f"Read literally, the bound is {_bound(model, v.beta):.7g}.",
            quote="By requesting, for example … we get",
        )
    _criterion(report)
    for country, model in SETS.items():
        step, (h, start) = StepMap(model, "conte-10"), _COUNTEREXAMPLES[country]
        run = solve(model, (0, 5 * h), "conte-10", h=h, initial=start)
        k, rate = int(np.argmax(run["I"] < 0)), model.parameters["alpha"] * model.parameters["k"]
        paper_start_stays_positive = solve(model, (0, 100 * h), "conte-10", h=h, on_failure="keep").y.min() >= 0
        report.theorem(
            f"remark1-positive-{country.lower()}",
            "Remark 1",
            f"For {country}, scheme (10) is positive while φ ≤ {_BOUNDS[country]}.",
            positivity(step, Region(given=[float(_BOUNDS[country]) >= PHI])).status,
            computed=run["I"][k],
            note=f"With h = {h}, from {in_brackets(run.y[:, 0])}, step {k} gives I = {run['I'][k]:.9g}."
            + " From the paper's own start it stays positive." * int(paper_start_stays_positive)
            + f" Here φ = {-np.expm1(-rate * h) / rate:.5g}, and Definition 2.2 speaks of every non-negative start.",
            quote="being sure that the nonstandard method (10) still preserves the positivity, "
            "for both pairs of parameters in Table 1",
        )


def _coefficients(v: Parameters, phi: Any, doubtful: Any) -> tuple[Any, Any, Any]:
    """The coefficients c0, c1 and c2 of the polynomial p(S) in Remark 1. `phi` is a NumPy polynomial or a symbol.

    Our copy has the product αββk where αbβk seems to be meant. `doubtful` is the value to use for that first β.
    """
    contact, cubic = v.alpha * v.beta * v.k, v.alpha * doubtful * v.beta * v.k * phi**2
    c0 = 1 + phi * (
        v.mu**2 * phi
        + 2 * v.mu * (1 + contact * (-3 * v.b + 2 * v.k) * phi**2)
        + contact * phi * (4 * v.k + v.b * (-6 + cubic))
    )
    c1 = 2 * v.alpha * v.k * phi * (-1 + v.beta - v.mu * phi) * (-3 - 3 * v.mu * phi + cubic)
    return c0, c1, (v.alpha * v.k * phi * (1 - v.beta + v.mu * phi)) ** 2


def _bound(model: Model, doubtful: float) -> float:
    """The least φ > 0 at which c0 or c1 changes sign. c2 is a square, so it never does."""
    c0, c1, _ = _coefficients(values(model), Polynomial([0, 1]), doubtful)
    roots = np.concatenate([c0.roots(), c1.roots()])
    return float(roots[(roots.imag == 0) & (roots.real > 1e-6)].real.min())


def _criterion(report: Report) -> None:
    step = StepMap(BANGLADESH, "conte-10")
    p = step.names
    contact, survival = p.alpha * p.k * PHI, 1 + p.mu * PHI
    A = contact * survival * (p.beta * PHI * (p.k - p.b) + p.S * (survival - p.beta))
    B = survival - contact * (p.b * p.beta * PHI + (p.beta - survival) * p.S)
    c0, c1, c2 = _coefficients(p, PHI, p.b)
    polynomial = c0 + c1 * p.S + c2 * p.S**2
    # The next I is a positive multiple of r + A/r − B, whose least value over r > 0 is 2√A − B.
    r = survival + contact * p.beta * p.I
    scaled = step.next[1] * contact * p.beta * (1 + PHI * (p.d0 + p.gamma + p.mu))
    sign_error = decide(step, [equal(scaled, r + A / r - B), equal(polynomial, B**2 + 4 * A)], ALL_PARAMETERS)
    report.theorem(
        "remark1-criterion",
        "Remark 1",
        "The next value of I is non-negative wherever p(S) ≥ 0.",
        check(step, [step.next[1] >= 0], Region(given=[polynomial >= 0])).status,
        note="We read αββk in our copy as αbβk, with which both printed bounds on φ are reproduced. The least value of "
        "the next I has the sign of 2√A − B, with A the radicand of (13), so for B > 0 it needs 4A − B² ≥ 0. "
        "So read, p is identically 4A + B², which is never negative where that least value exists."
        if sign_error == "proved"
        else "",
        quote="This quantity is always non-negative if the polynomial",
    )
