"""Section 3: the model (6), its parameters, its equilibria and R0."""

from __future__ import annotations

import numpy as np

from nsfd_core import Model, load_model
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.equilibria.stability import stability
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import ZERO, substitute, total
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.schemes.published import Parameters
from reproduce.frame.points import endemic_point, in_brackets
from reproduce.frame.report import Report
from reproduce.frame.tables import Cell
from reproduce.frame.theorems import decide

BANGLADESH = load_model("covid-sir")
PAKISTAN = BANGLADESH.replace({"d0": 0.02, "mu": 0.0062, "b": 10.7, "gamma": 0.0003})
SETS = {"Pakistan": PAKISTAN, "Bangladesh": BANGLADESH}

_ENDEMIC = ("1.92427", "0.00827", "1.37783")
_ANY = Region(free="all")


def values(model: Model) -> Parameters:
    return Parameters(**model.parameters)


def disease_free(model: Model) -> Array:
    """E0, eq. (8)."""
    return np.array([model.parameters["b"] / model.parameters["mu"], 0, 0])


def threshold(p: Parameters) -> float:
    """R0 by the paper's formula."""
    return p.k * p.alpha * (1 - p.beta) * p.b / p.mu**2


def table_1(report: Report) -> None:
    rows: list[list[Cell]] = [
        [name, *(model.parameters[name] for model in SETS.values())] for name in BANGLADESH.parameters
    ]
    report.table(1, "The parameters, as published.", ["parameter", *SETS], rows)


def properties(report: Report) -> None:
    carrier = StepMap(BANGLADESH, "euler")  # the claims below are on the equations: no step enters them
    p, y, rhs = carrier.names, carrier.y, BANGLADESH.system.rhs

    report.theorem(
        "equation7-law",
        "Equation 7",
        "The total obeys N′ = b − μN − d0·I.",
        decide(carrier, [equal(total(rhs), p.b - p.mu * total(y) - p.d0 * p.I)], _ANY),
        note="For all parameters.",
    )
    report.theorem(
        "section3-positive",
        "Section 3",
        "The model's solutions stay non-negative.",
        decide(
            carrier,
            [substitute([rate], {state: ZERO})[0] >= 0 for state, rate in zip(y, rhs, strict=True)],
            Region(free="all", given=[p.b >= p.k]),
        ),
        assuming="b ≥ k, as in both sets",
        note="No empty compartment falls. At S = 0, S′ = b − k.",
    )
    S = (p.b - (p.mu + p.d0 + p.gamma) * p.I) / p.mu
    at_9a_and_9c = substitute([rhs[0] + rhs[1], rhs[2]], {p.S: S, p.R: p.gamma / p.mu * p.I})
    report.theorem(
        "equation9-s-and-r",
        "Equation 9",
        "(9a) and (9c) give S* and R* from I*.",
        decide(carrier, [equal(rate, ZERO) for rate in at_9a_and_9c], _ANY),
        note="They make (S + I)′ and R′ vanish.",
    )


def equilibria(report: Report) -> None:
    for state, printed, value in zip("SIR", _ENDEMIC, endemic_point(BANGLADESH), strict=True):
        statement = f"For Bangladesh, E* has {state} = {printed}."
        report.number(f"section5-endemic-{state.lower()}", "Section 5", statement, printed, value)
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


def _equation_8(report: Report) -> None:
    rates, notes = [], []
    for country, model in SETS.items():
        E0 = disease_free(model)
        rates.append(evaluate(model.system.rhs, model.bindings | dict(zip(model.system.y, E0, strict=True))))
        notes.append(f"For {country}, E0 = {in_brackets(E0)} and E* = {in_brackets(endemic_point(model))}.")
    report.holds(
        "equation8-equilibrium",
        "Equation 8",
        "E0 = (b/μ, 0, 0) is an equilibrium.",
        np.allclose(rates, 0),
        computed=rates[0][1],
        note=f"There I′ = k = {rates[0][1]:.6g}. Section 3 offers E0 as an approximation, and Theorem 4.3 takes it for "
        f"a fixed point. The only non-negative equilibrium is E*. {' '.join(notes)}",
    )


def _equation_9b(report: Report) -> None:
    misses, notes = [], []
    for country, model in SETS.items():
        p, I = values(model), endemic_point(model)[1]
        loss, contact = p.mu + p.d0 + p.gamma, p.k * p.alpha * (1 - p.beta)
        roots = np.roots([contact * (loss - p.b), p.mu * loss, -p.k * p.mu])
        nearest = roots[np.argmin(np.abs(roots - I))].real
        mended = p.k * p.mu / (contact * (p.b - loss * I) + p.mu * loss)
        misses.append(abs(nearest / I - 1))
        notes.append(
            f"For {country}, I* = {I:.6g}; the nearest root of (9b) is {nearest:.6g}, and mended it gives {mended:.6g}."
        )
    report.holds(
        "equation9b-endemic",
        "Equation 9",
        "(9b) gives I*, or a good approximation, for both sets.",
        max(misses) < 0.05,
        computed=max(misses),
        note=f"Read as: within 5%. To mend (9b), put b − (μ + d0 + γ)I* for (μ + d0 + γ − b)I*. {' '.join(notes)}",
    )
