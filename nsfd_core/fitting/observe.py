"""What each column of data observes: an expression in the model's names and flow(source, target)."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import TIME, Expr, symbols_in
from nsfd_core.expr.strata import member_names
from nsfd_core.model.counting import Tally
from nsfd_core.model.model import Model
from nsfd_core.model.outputs import RT, Formulas, Outputs
from nsfd_core.model.system import System


@dataclass(frozen=True)
class Observed:
    """The `expressions`, in which the symbol `counters[k]` is what `tallies[k]` counted since the previous row."""

    expressions: tuple[Expr, ...]
    tallies: tuple[Tally, ...]
    counters: tuple[Expr, ...]
    symbols: frozenset[Expr]
    per_row: tuple[bool, ...]  # whether each expression holds a flow


def read_observed(system: System, texts: Sequence[tuple[str, str]]) -> Observed:
    """From each column's name and text."""
    latest: dict[tuple[tuple[str, str], ...], Observed] = system.remembered("observed", dict)
    if (found := latest.get(key := tuple(texts))) is None:  # fits in a loop ask for the same again
        latest.clear()
        found = latest[key] = _read_observed(system, texts)
    return found


def _read_observed(system: System, texts: Sequence[tuple[str, str]]) -> Observed:
    formulas, expressions = Formulas(system), []
    for column, text in texts:
        try:
            found = formulas.read(text)
            if found.axes:
                raise InputError(
                    f"it has a value for each {found.axes[0].name}, and a column holds one. "
                    "Pick one in brackets, or add them with sum(...)."
                )
        except InputError as error:
            raise InputError(f"observe {quoted(f'{column}={text}')}: {error}") from None
        expressions.append(found.members.item())
    return _observed(system, expressions, formulas)


def read_shown(system: System, texts: Any) -> tuple[list[str], Observed]:
    """The `outputs` of a forecast, which are as in `solve`, with a name for each member of their strata."""
    outputs = Outputs(system, texts)
    names = [member for name, family in outputs.named.items() for member in member_names(name, family.axes)]
    return names, _observed(system, [e for family in outputs.named.values() for e in family.members.flat], outputs)


def _observed(system: System, expressions: Sequence[Expr], counted: Formulas | Outputs) -> Observed:
    symbols = [symbols_in(expression) for expression in expressions]
    per_row, used = tuple(not own.isdisjoint(counted.counters) for own in symbols), set[Expr]().union(*symbols)
    used = used - {RT} | {TIME, *system.y, *system.p} if RT in used else used
    return Observed(tuple(expressions), counted.tallies, counted.counters, frozenset(used), per_row)


def with_parameters(model: Model, extras: Mapping[str, float]) -> Model:
    """The model with further parameters, which only what is observed uses, such as a reporting rate."""
    if not extras:
        return model
    system, wider = model.system, copy.copy(model)
    names = (*system.parameters, *extras)
    wider.system = system.remembered(("wider", *extras), lambda: dataclasses.replace(system, parameters=names))
    wider.p = (*model.p, *extras.values())
    return wider


def influences(model: Model, observed: Observed) -> set[Expr]:
    """The states and parameters that can change what is observed, by the form of the model."""
    system = model.system
    needs = {y: [side] for y, side in zip(system.y, system.rhs, strict=True)}
    for counter, tally in zip(observed.counters, observed.tallies, strict=True):
        needs[counter] = [system.flows[k].rate for k, _ in tally]
    for i, start in model.starts.items():
        needs[system.y[i]].append(start)
    for event in system.events:
        changed = {system.y[i]: value for i, value in event.changes.items()}
        for name, value in (changed | {system.p[k]: value for k, value in event.sets}).items():
            timing = [*event.moments, *filter(None, [event.when, event.delay, event.priority])]
            needs[name] = [*needs.get(name, ()), value, *timing]
    # A flow that can empty its source depends on that source, though its rate does not show it.
    found = {*observed.symbols, *(system.y[i] for _, i in system.overdrafts)}
    while reached := [root for name in found for root in needs.pop(name, ())]:
        found |= symbols_in(*reached)
    return found
