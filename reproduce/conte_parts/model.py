"""Section 3: the model (6), its parameters, its equilibria and R0."""

from __future__ import annotations

from typing import Any

import numpy as np

from nsfd_core import Model, load_model
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.equilibria.stability import stability
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import ZERO, substitute, total
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.schemes.published import Parameters
from reproduce.frame.points import endemic_point, in_brackets, sorted_equilibria
from reproduce.frame.report import Report
from reproduce.frame.theorems import ALL_PARAMETERS, decide, quasi_positivity

BANGLADESH = load_model("covid-sir")
PAKISTAN = BANGLADESH.replace({"d0": 0.02, "mu": 0.0062, "b": 10.7, "gamma": 0.0003})
SETS = {"Pakistan": PAKISTAN, "Bangladesh": BANGLADESH}

_ENDEMIC = ("1.92427", "0.00827", "1.37783")


def values(model: Model) -> Parameters:
    return Parameters(**model.parameters)


def disease_free(model: Model) -> Array:
    """E0, eq. (8)."""
    return np.array([model.parameters["b"] / model.parameters["mu"], 0, 0])


def r0_formula(p: Parameters) -> float:
    """R0 by the paper's formula."""
    return p.k * p.alpha * (1 - p.beta) * p.b / p.mu**2


def table_1(report: Report) -> None:
    rows = [(name, PAKISTAN.parameters[name], value) for name, value in BANGLADESH.parameters.items()]
    report.table(1, "The parameters, as published.", ["parameter", *SETS], rows)


def properties(report: Report) -> None:
    euler_step = StepMap(BANGLADESH, "euler")  # supplies the symbols; these claims concern the model, not a scheme
    p, y, rhs = euler_step.names, euler_step.y, BANGLADESH.system.rhs

    report.theorem(
        "equation7-law",
        "Equation 7",
        "The total obeys N′ = b − μN − d0·I.",
        decide(euler_step, [equal(total(rhs), p.b - p.mu * total(y) - p.d0 * p.I)], ALL_PARAMETERS),
        quote="adding the equations (6a), (6b) and (6c) gives the conservation law",
    )
    report.theorem(
        "section3-positive",
        "Section 3",
        "The model's solutions stay non-negative.",
        decide(euler_step, quasi_positivity(euler_step), Region(free="all", given=[p.b >= p.k])),
        assuming="b ≥ k, as in both sets",
        note="No compartment decreases while it is empty. At S = 0, S′ = b − k.",
        quote="is positive over the interval … starting from non-negative initial conditions",
    )
    S = (p.b - (p.mu + p.d0 + p.gamma) * p.I) / p.mu
    at_9a_and_9c = substitute([rhs[0] + rhs[1], rhs[2]], {p.S: S, p.R: p.gamma / p.mu * p.I})
    report.theorem(
        "equation9-s-and-r",
        "Equation 9",
        "(9a) and (9c) give S* and R* from I*.",
        decide(euler_step, [equal(rate, ZERO) for rate in at_9a_and_9c], ALL_PARAMETERS),
        note="They make (S + I)′ and R′ vanish.",
        quote="Endemic Equilibrium (EE), denoted with",
    )


def equilibria(report: Report) -> None:
    for state, printed, value in zip("SIR", _ENDEMIC, endemic_point(BANGLADESH), strict=True):
        id, statement = f"section5-endemic-{state.lower()}", f"For Bangladesh, E* has {state} = {printed}."
        report.number(id, "Section 5", statement, printed, value, quote="with respect to the equilibrium point")
    _equation_8(report)
    _equation_9b(report)
    for country, model in SETS.items():
        found = stability(model, endemic_point(model).tolist())
        report.holds(
            f"section3-stable-{country.lower()}",
            "Section 3",
            f"E* is asymptotically stable for {country}.",
            bool(found.stable),
            computed=found.eigenvalues[0].real,
            note=f"At E* = {in_brackets(endemic_point(model), 9)} the eigenvalues have the real parts "
            f"{in_brackets(found.eigenvalues.real, 4)}.",
            quote="they result asymptotically stable [19] for both the pairs of parameters in Table 1",
        )


def reproduction_number(report: Report) -> None:
    for country, model in SETS.items():
        R0 = r0_formula(values(model))
        report.holds(
            f"section3-r0-{country.lower()}",
            "Section 3",
            f"R0 < 1 for {country}.",
            R0 < 1,
            computed=R0,
            note=f"The paper's formula, kα(1 − β)b/μ², gives {R0:.7g}.",
            quote="For both the pairs of parameters reported in Table 1, it easy to note that it holds R0 < 1",
        )


def _equation_8(report: Report) -> None:
    quote = "the ones used there, good approximations of the equilibrium points are the following: Disease-Free"
    for country, model in SETS.items():
        E0, (point,) = disease_free(model), sorted_equilibria(model)
        distance = abs(E0 - point).max()
        off = distance / point.sum()
        doubts = (
            f" That is only {distance / sum(model.y0):.1%} of the population at the paper's start. The sentence also "
            'covers Bangladesh only if "used there" means "used here".'
        )
        report.holds(
            f"equation8-{country.lower()}",
            "Equation 8",
            f"For {country}, E0 = (b/μ, 0, 0) is a good approximation of an equilibrium.",
            off < 0.01,
            quote=quote,
            threshold="each state within 1% of the population at equilibrium",
            computed=off,
            note=f"E0 is {in_brackets(E0)}, and the only non-negative equilibrium is E* = {in_brackets(point)}. "
            f"They differ by up to {100 * off:.2g}% of the population at equilibrium."
            + (doubts if model is BANGLADESH else ""),
        )
    rates = evaluate(model.system.rhs, model.bindings | dict(zip(model.system.y, E0, strict=True)))
    report.note(
        "equation8-equilibrium",
        "Equation 8",
        "The proof of Theorem 4.3 linearises at E0 = (b/μ, 0, 0), but the model has no disease-free equilibrium: "
        f"wherever I = 0, I′ = k = {rates[1]:.6g}.",
    )


def radicand(p: Parameters) -> Any:
    """The expression under the square root c0 in the proof of Theorem 4.3.

    It is the discriminant of (9b), taken as a quadratic equation for I*.
    """
    loss = p.d0 + p.gamma + p.mu
    return p.mu * (4 * p.alpha * (-1 + p.beta) * p.k**2 * (p.b - loss) + p.mu * loss**2)


def _equation_9b(report: Report) -> None:
    notes = []
    for country, model in SETS.items():
        p, I = values(model), endemic_point(model)[1]
        loss, contact = p.mu + p.d0 + p.gamma, p.k * p.alpha * (1 - p.beta)
        corrected = p.k * p.mu / (contact * (p.b - loss * I) + p.mu * loss)
        found = f"has no real solution, as its discriminant is {radicand(p):.4g}"
        if radicand(p) >= 0:
            found = f"gives {2 * p.k * p.mu / (p.mu * loss + np.sqrt(radicand(p))):.6g}"
        notes.append(f"For {country}, I* = {I:.6g}; (9b) {found}, and corrected it gives {corrected:.6g}.")
    least = min(radicand(values(model)) for model in SETS.values())
    report.holds(
        "equation9b-endemic",
        "Equation 9b",
        "(9b) gives a value of I* for both sets.",
        least >= 0,
        quote="such as those proposed in [19] and also the ones used there, good approximations of the equilibrium "
        "points are the following",
        any_threshold="without a real solution there is nothing to compare",
        computed=least,
        note=f"{' '.join(notes)} To correct it, put b − (μ + d0 + γ)I* for (μ + d0 + γ − b)I*. The c0 in the proof of "
        "Theorem 4.3 is that of (9b) as printed, so our copy is not at fault.",
    )
