"""Section 3: the model (6), its parameters, its equilibria and R0."""

from __future__ import annotations

import numpy as np

from nsfd_core import Model, load_model
from nsfd_core.analysis.claims import check
from nsfd_core.analysis.proofs import equal
from nsfd_core.analysis.region import Region
from nsfd_core.analysis.stability import stability
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.model.expr import ZERO, Expr, substitute, total
from nsfd_core.model.numeric import Array, evaluate
from nsfd_core.schemes.published import Parameters
from reproduce.frame.points import endemic_point, in_brackets
from reproduce.frame.report import Report

BANGLADESH = load_model("covid-sir")
PAKISTAN = BANGLADESH.replace({"d0": 0.02, "mu": 0.0062, "b": 10.7, "gamma": 0.0003})
SETS = {"Pakistan": PAKISTAN, "Bangladesh": BANGLADESH}

_ENDEMIC = ("1.92427", "0.00827", "1.37783")


def values(model: Model) -> Parameters:
    return Parameters(**model.parameters)


def disease_free(model: Model) -> Array:
    """E0, eq. (8)."""
    return np.array([model.parameters["b"] / model.parameters["mu"], 0, 0])


def threshold(p: Parameters) -> float:
    """R0 by the paper's formula."""
    return p.k * p.alpha * (1 - p.beta) * p.b / p.mu**2


def table_1(report: Report) -> None:
    rows = [[name, *(model.parameters[name] for model in SETS.values())] for name in BANGLADESH.parameters]
    report.table(1, "The parameters, as published.", ["parameter", *SETS], rows)


def properties(report: Report) -> None:
    carrier = StepMap(BANGLADESH, "euler")  # the claims below are on the equations: no step enters them
    p, y, rhs = carrier.names, carrier.y, BANGLADESH.system.rhs

    def status(claims: list[Expr], *given: Expr) -> str:
        return check(carrier, claims, Region(free="all", given=given)).status

    report.theorem(
        "equation7-law",
        "Equation 7",
        "The total obeys N′ = b − μN − d0·I.",
        status([equal(total(rhs), p.b - p.mu * total(y) - p.d0 * p.I)]),
        note="For all parameters.",
    )
    report.theorem(
        "section3-positive",
        "Section 3",
        "The model's solutions stay non-negative.",
        status([substitute([rate], {state: ZERO})[0] >= 0 for state, rate in zip(y, rhs, strict=True)], p.b >= p.k),
        assuming="b ≥ k, as in both sets",
        note="No empty compartment falls. At S = 0, S′ = b − k.",
    )
    S, I = (p.b - (p.mu + p.d0 + p.gamma) * p.I) / p.mu, p.I
    at_9a_and_9c = substitute([rhs[0] + rhs[1], rhs[2]], {p.S: S, p.R: p.gamma / p.mu * I})
    report.theorem(
        "equation9-s-and-r",
        "Equation 9",
        "(9a) and (9c) give S* and R* from I*.",
        status([equal(rate, ZERO) for rate in at_9a_and_9c]),
        note="They make (S + I)′ and R′ vanish.",
    )


def equilibria(report: Report) -> None:
    for state, printed, value in zip("SIR", _ENDEMIC, endemic_point(BANGLADESH), strict=True):
        statement = f"For Bangladesh, E* has {state} = {printed}."
        report.number(f"section5-endemic-{state.lower()}", "Section 5", statement, printed, value)
    for country, model in SETS.items():
        p, point, E0, key = values(model), endemic_point(model), disease_free(model), country.lower()
        rates = evaluate(model.system.rhs, model.bindings | dict(zip(model.system.y, E0, strict=True)))
        report.holds(
            f"equation8-{key}",
            "Equation 8",
            f"E0 = (b/μ, 0, 0) is an equilibrium for {country}.",
            np.allclose(rates, 0),
            computed=rates[1],
            note=f"At E0 = {in_brackets(E0)}, I′ = {rates[1]:.6g}, which is k. Section 3 offers E0 as an approximation; "
            f"Theorem 4.3 takes it for a fixed point. The only non-negative equilibrium is {in_brackets(point)}.",
        )
        loss, contact = p.mu + p.d0 + p.gamma, p.k * p.alpha * (1 - p.beta)
        roots = np.roots([contact * (loss - p.b), p.mu * loss, -p.k * p.mu])
        nearest = roots[np.argmin(np.abs(roots - point[1]))].real
        mended = p.k * p.mu / (contact * (p.b - loss * point[1]) + p.mu * loss)
        report.holds(
            f"equation9b-{key}",
            "Equation 9",
            f"(9b) gives I* for {country}, to the three digits with which Section 5 prints an I*.",
            f"{nearest:.3g}" == f"{point[1]:.3g}",
            computed=nearest,
            note=f"Its nearest root is {nearest:.6g}, and I* = {point[1]:.6g}. With b − (μ + d0 + γ)I* in place of "
            f"(μ + d0 + γ − b)I*, its right side at I* is {mended:.6g}.",
        )
        found = stability(model, point)
        report.holds(
            f"section3-stable-{key}",
            "Section 3",
            f"E* is asymptotically stable for {country}.",
            bool(found.stable),
            computed=found.eigenvalues[0].real,
            note=f"The real parts of the eigenvalues there are {in_brackets(found.eigenvalues.real, 4)}.",
        )


def reproduction_number(report: Report) -> None:
    for country, model in SETS.items():
        R0 = threshold(values(model))
        report.holds(
            f"section3-r0-{country.lower()}",
            "Section 3",
            f"R0 < 1 for {country}.",
            R0 < 1,
            computed=R0,
            note=f"The paper's formula, kα(1 − β)b/μ², gives {R0:.7g}.",
        )
