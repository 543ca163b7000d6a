"""What each column of data observes: an expression in the model's names and flow(source, target)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import TIME, Expr, symbols_in
from nsfd_core.model.counting import Tally
from nsfd_core.model.model import Model
from nsfd_core.model.outputs import RT, Formulas
from nsfd_core.model.system import System


@dataclass(frozen=True)
class Observed:
    """The `expressions`, in which the symbol `counters[k]` is what `tallies[k]` counted since the previous row."""

    expressions: tuple[Expr, ...]
    tallies: tuple[Tally, ...]
    counters: tuple[Expr, ...]
    symbols: frozenset[Expr]
    per_row: tuple[bool, ...]  # whether each expression holds a flow


def read_observed(system: System, texts: Sequence[tuple[str, str]], extras: Sequence[str]) -> Observed:
    """From each column's name and text. The `extras` are parameters that the model lacks, such as a reporting rate."""
    formulas, expressions = Formulas(system, extras), []
    for column, text in texts:
        with located(f"observe {quoted(f'{column}={text}')}"):
            found = formulas.read(text)
            if found.axes:
                raise InputError(
                    f"it has a value for each {found.axes[0].name}, and a column holds one. "
                    "Pick one in brackets, or add them with sum(...)."
                )
            expressions.append(found.members.item())
    per_row = tuple(not symbols_in(expression).isdisjoint(formulas.counters) for expression in expressions)
    used = symbols_in(*expressions)
    used = used - {RT} | {TIME, *system.y, *system.p} if RT in used else used
    return Observed(tuple(expressions), formulas.tallies, formulas.counters, frozenset(used), per_row)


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
