"""The claim that the matrix schemes serve other models of the form (3)."""

from __future__ import annotations

import numpy as np

from baselines.reference import peak_error, reference
from nsfd_core import InputError, Model, load_model, solve
from nsfd_core.analysis.audit.order import observed_orders
from reproduce.frame.report import Report
from reproduce.frame.tables import Cell
from reproduce.gonzalez_parra_parts.runs import MATRIX_SCHEMES, NAMES, Run

MODELS = {
    "SIS": Model(["S -> I : 0.5*S*I", "I -> S : 0.2*I"], initial={"S": 0.99, "I": 0.01}),
    "SIR with vaccination": Model(
        ["S -> I : 0.6*S*I", "V -> I : 0.1*V*I", "S -> V : 0.02*S", "I -> R : 0.2*I"],
        initial={"S": 0.89, "V": 0.1, "I": 0.01, "R": 0},
    ),
    "two strains": Model(
        ["S -> I : 0.6*S*I", "S -> J : 0.4*S*J", "I -> S : 0.3*I", "J -> S : 0.1*J"],
        initial={"S": 0.98, "I": 0.01, "J": 0.01},
    ),
    "Ross's malaria model": Model(
        equations={"x": "0.3*y*(1 - x) - 0.1*x", "y": "0.4*x*(1 - y) - 0.2*y"}, initial={"x": 0.01, "y": 0.02}
    ),
    "Conte's COVID-19 model": load_model("covid-sir"),
}
_TIMES, _STEPS = np.arange(41.0), (0.1, 0.05)


def other_models(report: Report) -> None:
    orders = {name: [_order(model, method) for method in MATRIX_SCHEMES] for name, model in MODELS.items()}
    rows: list[list[Cell]] = [[name, *found] for name, found in orders.items()]
    caption = f"The observed order on five models of our choosing, from h = {_STEPS[0]:g} and {_STEPS[1]:g}."
    report.table("other-models", caption, ["model", *(NAMES[method] for method in MATRIX_SCHEMES)], rows, digits=3)
    report.depends(
        "other-models",
        "Abstract",
        "On other models of the form (3), all four schemes converge at first order.",
        {name: all(abs(order - 1) < 0.1 for order in found) for name, found in orders.items()},
        quote="The numerical schemes developed here can be used in other general epidemic models",
        threshold="an order within 0.1 of 1",
    )
    try:
        solve("mseir", (0, 1), "matrix-4", h=1)
    except InputError:
        report.note(
            "form-3-limits",
            "Equation 3",
            "A model with a latent class, such as MSEIR, is not of the form (3) as it is usually written: the "
            "infection term in the equation of E does not have E as a factor.",
        )


def _order(model: Model, method: str) -> float:
    right = reference(model, _TIMES)
    errors = [peak_error(Run(method, h).solve(model, _TIMES).y, right) for h in _STEPS]
    return float(observed_orders(_STEPS, errors)[-1])
