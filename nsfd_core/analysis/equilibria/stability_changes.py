"""The delays, or the orders, at which an equilibrium gains or loses its stability."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from nsfd_core.analysis.equilibria.diagram import changes_of_stability
from nsfd_core.analysis.equilibria.frozen_model import steady, with_system
from nsfd_core.analysis.equilibria.json_parts import of_bifurcation
from nsfd_core.analysis.equilibria.listing import Equilibria
from nsfd_core.analysis.equilibria.stability import slopes_at
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import ONE, Expr, call, fold, rebuild, symbol, symbols_in
from nsfd_core.model.memory.without_memory import Separated
from nsfd_core.model.model import Model

_MOST_STATES, _MOST_SEARCHED = 20, 4  # the latter of delays or orders
_LOWEST_ORDER, _STOPS = 0.05, 50


def stability_changes(model: Model, listed: Equilibria) -> dict[str, Any]:
    """For each parameter of a delay or an order, and for each that is a number: where stability changes."""
    found, notes, model = [], [], steady(model).model
    kind, candidates = "order" if model.system.memory.orders else "delay", list(_candidates(model))
    if len(model.states) > _MOST_STATES or len(candidates) > _MOST_SEARCHED:
        candidates = []
        notes.append(
            f"The {kind} at which stability changes is sought for up to {_MOST_STATES} states and {_MOST_SEARCHED} "
            f"{kind}s. To look for it, vary a parameter of the {kind} with --vary."
        )
    for label, own, name in candidates:
        try:
            stops = _stops(own, name, kind, listed)
            changes, remarks = changes_of_stability(own, name.value, stops)
        except InputError as error:
            notes.append(f"No search was made along {label}: {error}")
            continue
        found.append(
            {
                "kind": kind,
                "parameter": name.value if own is model else None,
                "label": label,
                "range": [stops[0], stops[-1]],
                "changes": [of_bifurcation(model, change) | {"stable": side} for change, side in changes],
            }
        )
        notes += [remark.replace(name.value, label) for remark in remarks]
    return {"stability_changes": found, "stability_changes_notes": notes}


def _candidates(model: Model) -> Iterator[tuple[str, Model, Expr]]:
    """What to call it, a model in which it is a parameter, and that parameter."""
    system = model.system
    parts = system.memory.orders or (system.delays if Separated.of(system).delays else ())
    used = symbols_in(*parts)
    yield from ((name.value, model, name) for name in system.p if name in used)
    for number in dict.fromkeys(part for part in parts if not symbols_in(part)):
        if number is not ONE or not system.memory.orders:
            label = f"the {'order' if system.memory.orders else 'delay'} that is now {number}"
            yield label, _with_parameter(model, number), _ADDED


_ADDED = symbol("memory.length")


def _with_parameter(model: Model, number: Expr) -> Model:
    def rule(node: Expr, args: list[Expr]) -> Expr:
        return call("lag", args[0], _ADDED) if node.op == "lag" and args[1] is number else rebuild(node, args)

    system, memory = model.system.rewritten(lambda roots: fold(roots, rule)), model.system.memory
    orders = memory.orders and tuple(_ADDED if order is number else order for order in memory.orders)
    system = dataclasses.replace(
        system, parameters=(*system.parameters, _ADDED.value), memory=memory._replace(orders=orders)
    )
    changed = with_system(model, system)
    changed.p = (*model.p, *map(float, model.values_of([number])))
    return changed


def _stops(model: Model, name: Expr, kind: str, listed: Equilibria) -> list[float]:
    """Orders up to 1. Delays from far below the fastest time scale to 50 times that of the delayed terms."""
    system, own, size = model.system, model.bindings[name], len(model.y0)
    if name not in (system.memory.orders or system.delays):  # as in lag(u, 1/k)
        stops = own * np.geomspace(0.1, 10, _STOPS + 1)
    elif kind == "order":
        stops = np.linspace(min(_LOWEST_ORDER, own), 1, _STOPS)
    else:
        times = [own] * (own > 0)
        for point in listed.points:
            slopes = np.nan_to_num(np.abs(slopes_at(model, point.state)), posinf=0).reshape(size, -1, size)
            rates = (np.abs(np.linalg.eigvals(slopes[:, k:].sum(axis=1))).max() for k in (0, 1))
            times += [1 / rate for rate in rates if rate > 1e-9 * slopes.max()]
        low, high = (float(f"{x:.1g}") for x in (min(times, default=1) / 100, max(times, default=1) * 50))
        stops = np.geomspace(low, high, _STOPS)
    if not (valid := [stop for stop in dict.fromkeys(stops.tolist()) if _allows(model, name, stop)])[1:]:
        raise InputError("no range of values was found for it. Give one with --vary.")
    return sorted(valid)


def _allows(model: Model, name: Expr, value: float) -> bool:
    try:
        model.replace({name.value: value})
    except InputError:
        return False
    return True
