"""All that `nsfd analyse` reports, as data that strict JSON can hold."""

from __future__ import annotations

import math
from typing import Any

from nsfd_core.analysis.equilibria.disease_free import NoR0
from nsfd_core.analysis.equilibria.frozen_model import INFINITY, put_in, steady
from nsfd_core.analysis.equilibria.levels import Levels
from nsfd_core.analysis.equilibria.listing import Equilibria, Equilibrium, equilibria
from nsfd_core.analysis.equilibria.next_generation import next_generation
from nsfd_core.analysis.equilibria.r0_formula import Formulas
from nsfd_core.analysis.limits import within
from nsfd_core.errors import InputError, located
from nsfd_core.expr.graph import Expr, symbols_in, total, walk
from nsfd_core.expr.printing import to_text
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.flows import Flow
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.model.terms import Expander, combine
from nsfd_core.model.totals import Weights, weighted_sum

SECONDS = 30.0  # for the equilibria, and again for R0
_LARGEST = 1e290


def summary(model: Model) -> dict[str, Any]:
    system, steady_note = model.system, steady(model).note
    check_rates(model, 0.0)
    levels = Levels.of(model)
    with located(model.source or "the model"):
        _check_defined(model)
        reproduction = within(SECONDS, lambda: _reproduction(model))
    late = f"the work was stopped after {SECONDS:g} s. The model is too large for it."
    found = within(SECONDS, lambda: equilibria(model)) or Equilibria([], False, [f"None is listed: {late}"])
    return {
        "format": 1,
        "name": model.name,
        "parameters": model.parameters,
        "initial": model.initial,
        "depends_on_time": not system.autonomous,
        "has_events": bool(system.events),
        "steady_model": steady_note,
        "conserved": [
            {
                "total": to_text(weighted_sum(weights, system.y)),
                "weights": {system.states[i]: float(w) for i, w in weights.items()},
                "value": float(value),
                "for_all_parameters": _always_conserved(system, weights),
            }
            for weights, value in zip(levels.totals, levels.values, strict=True)
        ],
        "laws": [
            {
                "states": [system.states[i] for i in law.states],
                "inflow": to_text(law.inflow, system.names),
                "rate": to_text(law.rate, system.names),
                "change": to_text(law.inflow - law.rate * total(system.y[i] for i in law.states), system.names),
                "limit": _limit(model, law.inflow, law.rate),
            }
            for law in system.laws
            if not law.conserved
        ],
        "equilibria": [_equilibrium(model, point, steady_note is None) for point in found.points],
        "equilibria_complete": found.complete,
        "equilibria_notes": found.notes,
        **(reproduction or _no_r0(late)),
        "unpaired": [system.describe(flow) for flow in unpaired(system)],
        "overdrafts": [{"flow": system.describe(f), "state": system.states[i]} for f, i in system.overdrafts],
    }


def unpaired(system: System) -> list[Flow]:
    """The terms of a model given as equations that stand alone, as inflows and outflows."""
    return [] if system.written_flows else [flow for flow in system.flows if not (flow.sources and flow.targets)]


def _check_defined(model: Model) -> None:
    """Refuse values that leave a rate undefined in every state, and a start too large to add up."""
    if sum(model.y0) > _LARGEST:
        raise InputError(f"the initial values add up to more than {_LARGEST:g}. Use larger units.")
    for name, side in zip(model.states, put_in(model.system.rhs, model.bindings), strict=True):
        if INFINITY in walk([side]):
            raise InputError(f"the equation of {name} divides by zero with these parameters. Change the divisor.")


def _always_conserved(system: System, weights: Weights) -> bool:
    expand = system.remembered("expander", Expander)
    return not combine((w, expand(system.rhs[i])) for i, w in weights.items())


def _limit(model: Model, inflow: Expr, rate: Expr) -> float | None:
    gain, loss = model.values_of([inflow, rate])
    return float(gain / loss) if loss > 0 and math.isfinite(gain / loss) else None


def _equilibrium(model: Model, point: Equilibrium, is_steady: bool) -> dict[str, Any]:
    verdict, infected = point.stability, model.system.infected
    return {
        "state": dict(zip(model.states, point.state, strict=True)),
        "stable": verdict.stable if is_steady else None,
        "stable_in_steady_model": verdict.stable,
        "reason": verdict.reason,
        "eigenvalues": [[value.real + 0.0, value.imag + 0.0] for value in verdict.eigenvalues.tolist()],
        "dimension": point.dimension,
        "disease_free": not any(point.state[i] for i in infected) if infected else None,
        "at_all_times": point.constant,
    }


def _no_r0(reason: str) -> dict[str, Any]:
    return {"r0": None, "r0_formula": None, "r0_notes": [f"There is no R0: {reason}"], "next_generation": None}


def _reproduction(model: Model) -> dict[str, Any]:
    try:
        found = next_generation(model)
    except NoR0 as reason:
        return _no_r0(str(reason))
    system, formulas = found.split.system, Formulas(model, found)
    notes = list(found.notes)
    if formulas.r0 is None:
        notes.append("No short formula was found for it.")
    elif not symbols_in(formulas.r0).isdisjoint(system.y):
        notes.append("A state in the formula stands for its disease-free value.")
    if formulas.branched:
        notes.append("Where a rate makes a choice, the formulas follow the branch that these values select.")

    def texts(matrix: list[list[Expr]] | None) -> list[list[str]] | None:
        return None if matrix is None else [[to_text(entry) for entry in row] for row in matrix]

    infected = [system.states[i] for i in system.infected]
    return {
        "r0": found.r0,
        "r0_formula": None if formulas.r0 is None else to_text(formulas.r0),
        "r0_notes": notes,
        "next_generation": {
            "infected": infected,
            "new_infections": {n: to_text(e, system.names) for n, e in zip(infected, found.split.new, strict=True)},
            "point": dict(zip(system.states, found.point, strict=True)),
            "point_formulas": {system.states[i]: to_text(formula) for i, formula in formulas.point.items()},
            "F": found.F.tolist(),
            "V": found.V.tolist(),
            "F_formulas": texts(formulas.F),
            "V_formulas": texts(formulas.V),
        },
    }
