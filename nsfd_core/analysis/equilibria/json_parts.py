"""The parts of `nsfd analyse --json`, as data that strict JSON can hold. The text report is written from them."""

from __future__ import annotations

import math
from typing import Any

from nsfd_core.analysis.equilibria.autonomous import as_autonomous
from nsfd_core.analysis.equilibria.bifurcations import Bifurcation
from nsfd_core.analysis.equilibria.closed_forms import LONGEST, closed_forms, length
from nsfd_core.analysis.equilibria.diagram import Diagram
from nsfd_core.analysis.equilibria.formulas import r0_formulas
from nsfd_core.analysis.equilibria.listing import Equilibria, Equilibrium
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.next_generation import NextGeneration
from nsfd_core.equilibria.matrices import Matrix, dense
from nsfd_core.expr.graph import Expr, symbols_in
from nsfd_core.expr.printing import to_text
from nsfd_core.model.algebra.terms import Expander, combine
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.invariants.linear import Weights, sum_text
from nsfd_core.model.memory.without_memory import with_lagged_states
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

Part = dict[str, Any]

_MOST_SOLVED = 8  # the most equilibria for which formulas are sought
_MOST_DENSE = 500  # the most infected states for which F and V are written out in full


def of_model(model: Model) -> Part:
    system = model.system
    orders = model.values_of(system.memory.orders or ())
    return {
        "format": 1,
        "name": model.name,
        "parameters": model.parameters,
        "initial": model.initial,
        "signed": [system.states[i] for i in sorted(system.signed)],
        "depends_on_time": not system.autonomous,
        "has_events": bool(system.events),
        "steady_model": as_autonomous(model).note,
        "delays": dict(zip(map(to_text, system.delays), map(float, model.values_of(system.delays)), strict=True)),
        "orders": dict(zip(system.states, map(float, orders), strict=False)),
    }


def of_totals(model: Model) -> Part:
    system, manifold, invariants = model.system, InvariantManifold.of(model), Invariants.of(model.system, model.p)

    def named(weights: Weights) -> Part:
        return {
            "total": sum_text(weights, system.states),
            "weights": {system.states[i]: float(w) for i, w in weights.items()},
        }

    return {
        "conserved": [
            named(weights) | {"value": float(value), "for_all_parameters": _always_conserved(system, weights)}
            for weights, value in zip(manifold.totals, manifold.values, strict=True)
        ],
        "laws": [
            named(total.weights)
            | {
                "states": [system.states[i] for i in total.weights],
                "inflow": to_text(total.inflow, system.names),
                "rate": to_text(total.rate, system.names),
                "change": to_text(total.derivative, system.names),
                "limit": _limit(model, total.inflow, total.rate),
                "for_all_parameters": total.for_all_parameters or not system.p,
            }
            for total in invariants.changing
        ],
        "levels": [
            named(found.weights) | {"level": to_text(found.level), "value": float(model.values_of([found.level])[0])}
            for found in invariants.manifolds(model.y0)
            if found.level is not None and len(found.weights) > 1  # for a single state, this would be an equilibrium
        ],
    }


def of_equilibria(model: Model, found: Equilibria) -> Part:
    return {
        "equilibria": [_equilibrium(model, point, k < _MOST_SOLVED) for k, point in enumerate(found.points)],
        "equilibria_complete": found.complete,
        "equilibria_notes": found.notes,
    }


def of_positivity(model: Model) -> Part:
    """In a model given as equations, a term with no opposite in another equation is `unpaired`."""
    system = model.system
    alone = [] if system.written_flows else [flow for flow in system.flows if not (flow.sources and flow.targets)]
    return {
        "unpaired": [system.describe(flow) for flow in alone if not system.signed.issuperset(flow.change)],
        "overdrafts": [{"flow": system.describe(f), "state": system.states[i]} for f, i in system.empty_source_flows],
    }


def of_diagram(model: Model, found: Diagram | None) -> Part:
    if found is None:
        return {"bifurcations": None, "diagram": None}
    rows = [[{"state": _named(model, y), "stable": stable} for y, stable in row] for row in found.equilibria]
    return {
        "bifurcations": [of_bifurcation(model, b) for b in found.bifurcations],
        "diagram": {"parameter": found.name, "values": found.values, "equilibria": rows, "notes": found.notes},
    }


def of_bifurcation(model: Model, found: Bifurcation) -> Part:
    return {
        "kind": found.kind,
        "value": float(found.point[-1]),
        "state": _named(model, found.point),
        "direction": found.direction,
        "period": found.frequency and 2 * math.pi / found.frequency,
    }


def _named(model: Model, point: Any) -> dict[str, float]:
    return dict(zip(model.states, point.tolist(), strict=False))


def _always_conserved(system: System, weights: Weights) -> bool:
    """Whether the total is conserved for all values of the parameters, and not only for the present ones."""
    if system.memory.orders and len({system.memory.orders[i] for i in weights}) > 1:
        return False
    system = with_lagged_states(system)
    if weights in system.conserved:
        return True
    expand = system.cached("expander", Expander)
    return not combine((w, expand(system.rhs[i])) for i, w in weights.items())


def _limit(model: Model, inflow: Expr, rate: Expr) -> float | None:
    gain, loss = model.values_of([inflow, rate])
    return float(gain / loss) if loss > 0 and math.isfinite(gain / loss) else None


def _equilibrium(model: Model, point: Equilibrium, solved: bool) -> dict[str, Any]:
    verdict, infected = point.stability, model.system.infected
    formulas = closed_forms(as_autonomous(model).model, point.state) if solved and not point.dimension else {}
    return {
        "state": dict(zip(model.states, point.state, strict=True)),
        "formulas": {model.states[i]: to_text(f) for i, f in formulas.items() if length(f) <= LONGEST},
        "stable": verdict.stable if as_autonomous(model).note is None else None,
        "stable_in_steady_model": verdict.stable,
        "reason": verdict.reason,
        "eigenvalues": [[value.real + 0.0, value.imag + 0.0] for value in verdict.eigenvalues.tolist()],
        "dimension": point.dimension,
        "disease_free": not any(point.state[i] for i in infected) if infected else None,
        "at_all_times": point.constant,
    }


def of_r0(model: Model, found: NextGeneration | str) -> Part:
    """R0 and what it was computed from. If `found` is a string, it is the reason why there is no R0."""
    if isinstance(found, str):
        none = dict.fromkeys(["r0", "r0_long_run", "r0_formula", "next_generation"])
        return none | {"r0_notes": [f"There is no R0: {found}"]}
    system, formulas = found.split.system, r0_formulas(model, found)
    notes = list(found.notes)
    if formulas.r0 is None:
        notes.append("No short formula was found for R0.")
    elif not symbols_in(formulas.r0).isdisjoint(system.y):
        notes.append("A state in the formula stands for its disease-free value.")
    if formulas.branched:
        notes.append("A rate is piecewise. The formulas use the piece that applies at the disease-free state.")
    if len(found.split.entered) == 2 and found.r0 and not found.generations()[0].diagonal().any():
        first, second = (system.states[system.infected[k]] for k in found.split.entered)
        notes.append(
            f"New infections alternate between {first} and {second}, as between hosts and vectors, and each counts "
            f"as a generation. From {first} back to {first}, the number is R0^2 = {found.r0 * found.r0:.6g}."
        )

    def texts(matrix: list[list[Expr]] | None) -> list[list[str]] | None:
        return None if matrix is None else [[to_text(entry) for entry in row] for row in matrix]

    infected = [system.states[i] for i in system.infected]

    def numbers(letter: str, matrix: Matrix) -> Part:
        if len(infected) <= _MOST_DENSE:
            return {letter: dense(matrix).tolist()}
        cells = matrix.tocoo()
        entries = zip(cells.row.tolist(), cells.col.tolist(), cells.data.tolist(), strict=True)
        return {letter: None, f"{letter}_entries": [[i, j, x] for i, j, x in entries if x]}

    return {
        "r0": found.r0,
        "r0_long_run": found.long_run,
        "r0_formula": None if formulas.r0 is None else to_text(formulas.r0),
        "r0_notes": notes,
        "next_generation": {
            "infected": infected,
            "new_infections": {n: to_text(e, system.names) for n, e in zip(infected, found.split.new, strict=True)},
            "point": dict(zip(system.states, found.point, strict=True)),
            "point_formulas": {system.states[i]: to_text(formula) for i, formula in formulas.point.items()},
            **numbers("F", found.F),
            **numbers("V", found.V),
            "F_formulas": texts(formulas.F),
            "V_formulas": texts(formulas.V),
        },
    }
