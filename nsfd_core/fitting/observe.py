"""What each column of data observes: an expression in the model's names and flow(source, target)."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import TIME, Expr, symbols_in
from nsfd_core.expr.strata import Family, member_names
from nsfd_core.fitting.data import Data, Wanted
from nsfd_core.graphs import reachable
from nsfd_core.model.counting import Tally
from nsfd_core.model.model import Model
from nsfd_core.model.outputs import RT, Formulas, Outputs
from nsfd_core.model.system import System


@dataclass(frozen=True)
class Observed:
    """The `expressions`, in which the symbol `counters[k]` is what `tallies[k]` counted since the previous row.

    Each of the `windows` is a symbol for what a counter counted over a width of time.
    """

    expressions: tuple[Expr, ...]
    tallies: tuple[Tally, ...]
    counters: tuple[Expr, ...]
    symbols: frozenset[Expr]
    per_row: tuple[bool, ...]  # whether each expression holds a flow since the previous row
    windows: tuple[tuple[Expr, Expr, float], ...] = ()

    def window(self, k: int) -> float:
        """The longest in that expression, or 0."""
        used = symbols_in(self.expressions[k]) if self.windows else ()
        return max((width for name, _, width in self.windows if name in used), default=0.0)


class Columns:
    """What the columns of a table observe, each with a member for every label of the strata that it leaves open."""

    def __init__(self, system: System, texts: Sequence[tuple[str, str]]) -> None:
        self.system, self.formulas, self.families = system, Formulas(system), list[Family]()
        for column, text in texts:
            with located(f"observe {quoted(f'{column}={text}')}"):
                self.families.append(found := self.formulas.read(text))
                if any(stratum.cells for stratum in found.axes):
                    raise InputError(
                        "it has a value for each x, and a column holds one. Pick one in brackets, or add them with "
                        "sum(...)."
                    )
        self.every = _observed(system, [e for family in self.families for e in family.members.flat], self.formulas)
        self.wanted, first = list[Wanted](), 0
        for (column, _), family in zip(texts, self.families, strict=True):
            own = range(first, first := first + family.members.size)
            per_row, window = any(self.every.per_row[k] for k in own), max(map(self.every.window, own))
            self.wanted.append(Wanted(column, per_row, window, family.axes))

    def of(self, data: Data) -> Observed:
        """With an expression for each column of the data."""
        if data.titles is None:
            return self.every
        members: dict[str, Expr] = {}
        for title, family in zip(dict.fromkeys(data.titles), self.families, strict=True):
            members |= zip(member_names(title, family.axes), family.members.flat, strict=True)
        return _observed(self.system, [members[name] for name in data.columns], self.formulas)


def read_columns(system: System, texts: Sequence[tuple[str, str]]) -> Columns:
    """From each column's name and text."""
    latest: dict[tuple[tuple[str, str], ...], Columns] = system.remembered("observed", dict)
    if (found := latest.get(key := tuple(texts))) is None:  # fits in a loop ask for the same again
        latest.clear()
        found = latest[key] = Columns(system, texts)
    return found


def read_shown(system: System, texts: Any) -> tuple[list[str], Observed]:
    """The `outputs` of a forecast, which are as in `solve`, with a name for each member of their strata."""
    outputs = Outputs(system, texts)
    names = [member for name, family in outputs.named.items() for member in member_names(name, family.axes)]
    return names, _observed(system, [e for family in outputs.named.values() for e in family.members.flat], outputs)


def _observed(system: System, expressions: Sequence[Expr], counted: Formulas | Outputs) -> Observed:
    symbols = [symbols_in(expression) for expression in expressions]
    per_row, used = tuple(not own.isdisjoint(counted.counters) for own in symbols), set[Expr]().union(*symbols)
    windows = tuple((name, *window) for name, window in counted.windows.items() if name in used)
    used = used - set(counted.windows) | {counter for _, counter, _ in windows}
    used = used - {RT} | {TIME, *system.y, *system.p} if RT in used else used
    return Observed(tuple(expressions), counted.tallies, counted.counters, frozenset(used), per_row, windows)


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
    for i, part in (*enumerate(system.memory.orders or ()), *system.memory.history.items()):
        needs[system.y[i]].append(part)
    needs |= {name: [past] for name, past in system.recorded.items()}
    for event in system.events:
        changed = {system.y[i]: value for i, value in event.changes.items()}
        for name, value in (changed | {system.p[k]: value for k, value in event.sets}).items():
            timing = [*event.moments, *filter(None, [event.when, event.delay, event.priority])]
            needs[name] = [*needs.get(name, ()), value, *timing]
    # A flow that can empty its source depends on that source, though its rate does not show it.
    starts = {*observed.symbols, *(system.y[i] for _, i in system.overdrafts)}
    return reachable(starts, lambda name: symbols_in(*needs.get(name, ())))
