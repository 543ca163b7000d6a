"""The delays or fractional orders at which an equilibrium gains or loses its stability."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from nsfd_core.analysis.equilibria.autonomous import as_autonomous, with_system
from nsfd_core.analysis.equilibria.diagram import changes_of_stability
from nsfd_core.analysis.equilibria.json_parts import of_bifurcation
from nsfd_core.analysis.equilibria.listing import Equilibria
from nsfd_core.analysis.equilibria.stability import jacobian_at
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import ONE, Expr, call, fold, rebuild, symbol, symbols_in
from nsfd_core.model.memory.without_memory import Separated
from nsfd_core.model.model import Model

_MOST_STATES, _MOST_SEARCHED = 20, 4  # the most states, and the most delays or orders, for an automatic search
_LOWEST_ORDER, _STOPS = 0.05, 50


def stability_changes(model: Model, listed: Equilibria) -> dict[str, Any]:
    """Search along each parameter of a delay or order, and along each delay or order that is a plain number."""
    found, notes, model = [], [], as_autonomous(model).model
    kind, candidates = "order" if model.system.memory.orders else "delay", list(_candidates(model))
    if len(model.states) > _MOST_STATES or len(candidates) > _MOST_SEARCHED:
        candidates = []
        notes.append(
            f"The {kind} at which stability changes is sought for up to {_MOST_STATES} states and {_MOST_SEARCHED} "
            f"{kind}s. To look for it, vary a parameter of the {kind} with --vary."
        )
    for label, varied, name in candidates:
        try:
            stops = _stops(varied, name, kind, listed)
            changes, remarks = changes_of_stability(varied, name.value, stops)
        except InputError as error:
            notes.append(f"No search was made along {label}: {error}")
            continue
        entries = [of_bifurcation(model, change) | {"stable": side} for change, side in changes]
        parameter, ends = name.value if varied is model else None, [stops[0], stops[-1]]
        found.append({"kind": kind, "parameter": parameter, "label": label, "range": ends, "changes": entries})
        notes += [remark.replace(name.value, label) for remark in remarks]
    return {"stability_changes": found, "stability_changes_notes": notes}


def _candidates(model: Model) -> Iterator[tuple[str, Model, Expr]]:
    """For each quantity to vary: its label, a model in which it is a parameter, and that parameter."""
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
    """A copy of `model` in which the delay or order `number` is a new parameter."""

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
    """The values to search: orders up to 1, or delays from 1/100 of the fastest time scale to 50 times the slowest."""
    system, current, size = model.system, model.bindings[name], len(model.y0)
    if name not in (system.memory.orders or system.delays):  # only part of a delay, as in lag(u, 1/k)
        stops = current * np.geomspace(0.1, 10, _STOPS + 1)
    elif kind == "order":
        stops = np.linspace(min(_LOWEST_ORDER, current), 1, _STOPS)
    else:
        times = [current] * (current > 0)
        for point in listed.points:
            jacobian = np.nan_to_num(np.abs(jacobian_at(model, point.state)), posinf=0).reshape(size, -1, size)
            rates = (np.abs(np.linalg.eigvals(jacobian[:, k:].sum(axis=1))).max() for k in (0, 1))
            times += [1 / rate for rate in rates if rate > 1e-9 * jacobian.max()]
        low, high = (float(f"{x:.1g}") for x in (min(times, default=1) / 100, max(times, default=1) * 50))
        stops = np.geomspace(low, high, _STOPS)
    valid = []
    for stop in dict.fromkeys(stops.tolist()):
        with contextlib.suppress(InputError):
            model.replace({name.value: stop})
            valid.append(stop)
    if len(valid) < 2:
        raise InputError("no valid range of values was found. Give a range with --vary.")
    return sorted(valid)
