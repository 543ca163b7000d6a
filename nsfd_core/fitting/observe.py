"""What each column of data observes: an expression in the model's names and in flow(source, target)."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import TIME, Expr, symbols_in
from nsfd_core.expr.strata import Family, member_names
from nsfd_core.fitting.data import ColumnRequest, Data
from nsfd_core.graphs import reachable
from nsfd_core.model.counting import Tally
from nsfd_core.model.model import Model
from nsfd_core.model.outputs import RT, OutputReader, Outputs
from nsfd_core.model.system import System


@dataclass(frozen=True)
class Observed:
    """The expressions that a fit evaluates, one for each column.

    Attributes:
        expressions: The expressions.
        tallies: The sums of flows that the solver has to count.
        counters: For each tally, the symbol that stands for its amount since the previous row.
        symbols: Every symbol whose value is needed.
        per_row: For each expression, whether it counts a flow since the previous row.
        windows: For each trailing window, as in flow(S, I, 7): its symbol, its counter and its length.
    """

    expressions: tuple[Expr, ...]
    tallies: tuple[Tally, ...]
    counters: tuple[Expr, ...]
    symbols: frozenset[Expr]
    per_row: tuple[bool, ...]
    windows: tuple[tuple[Expr, Expr, float], ...] = ()

    def window(self, k: int) -> float:
        """The length of the longest trailing window in expression `k`, or 0 if it has none."""
        used = symbols_in(self.expressions[k]) if self.windows else ()
        return max((width for name, _, width in self.windows if name in used), default=0.0)


class ObservedColumns:
    """The parsed `observe` argument of `fit`.

    An expression with strata, such as S[run], has a member for each label. `every` holds all those members, and
    `wanted` says what the table reader needs to know about each column.
    """

    def __init__(self, system: System, texts: Sequence[tuple[str, str]]) -> None:
        self.system, self.formulas, self.families = system, OutputReader(system), list[Family]()
        for column, text in texts:
            with located(f"observe {quoted(f'{column}={text}')}"):
                self.families.append(found := self.formulas.read(text))
                if any(stratum.cells for stratum in found.axes):
                    raise InputError(
                        "it has a value for each x, and a column holds one. Pick one in brackets, or add them with "
                        "sum(...)."
                    )
        self.every = _observed(system, [e for family in self.families for e in family.members.flat], self.formulas)
        self.wanted, first = list[ColumnRequest](), 0
        for (column, _), family in zip(texts, self.families, strict=True):
            members = range(first, first := first + family.members.size)
            per_row, window = any(self.every.per_row[k] for k in members), max(map(self.every.window, members))
            self.wanted.append(ColumnRequest(column, per_row, window, family.axes))

    def of(self, data: Data) -> Observed:
        """The expressions for the columns of `data`, which may have only some of the labels."""
        if data.titles is None:
            return self.every
        members: dict[str, Expr] = {}
        for title, family in zip(dict.fromkeys(data.titles), self.families, strict=True):
            members |= zip(member_names(title, family.axes), family.members.flat, strict=True)
        return _observed(self.system, [members[name] for name in data.columns], self.formulas)


def read_columns(system: System, texts: Sequence[tuple[str, str]]) -> ObservedColumns:
    """Parse pairs of a column's name and its expression."""
    latest: dict[tuple[tuple[str, str], ...], ObservedColumns] = system.cached("observed", dict)
    if (found := latest.get(key := tuple(texts))) is None:  # cached, since fits in a loop repeat the same texts
        latest.clear()
        found = latest[key] = ObservedColumns(system, texts)
    return found


def read_shown(system: System, texts: Any) -> tuple[list[str], Observed]:
    """Parse the `outputs` of a forecast, as `solve` does. An output with strata gets a name for each member."""
    outputs = Outputs(system, texts)
    names = [member for name, family in outputs.named.items() for member in member_names(name, family.axes)]
    return names, _observed(system, [e for family in outputs.named.values() for e in family.members.flat], outputs)


def _observed(system: System, expressions: Sequence[Expr], counted: OutputReader | Outputs) -> Observed:
    symbols = [symbols_in(expression) for expression in expressions]
    per_row, used = tuple(not found.isdisjoint(counted.counters) for found in symbols), set[Expr]().union(*symbols)
    windows = tuple((name, *window) for name, window in counted.windows.items() if name in used)
    used = used - set(counted.windows) | {counter for _, counter, _ in windows}
    used = used - {RT} | {TIME, *system.y, *system.p} if RT in used else used
    return Observed(tuple(expressions), counted.tallies, counted.counters, frozenset(used), per_row, windows)


def with_parameters(model: Model, extras: Mapping[str, float]) -> Model:
    """The model with extra parameters, such as a reporting rate that only an observed expression uses."""
    if not extras:
        return model
    system, wider = model.system, copy.copy(model)
    names = (*system.parameters, *extras)
    wider.system = system.cached(("wider", *extras), lambda: dataclasses.replace(system, parameters=names))
    wider.p = (*model.p, *extras.values())
    return wider


def influences(model: Model, observed: Observed) -> set[Expr]:
    """The states and parameters on which the observed expressions depend, going by the model's equations."""
    system = model.system
    needs = {y: [rhs] for y, rhs in zip(system.y, system.rhs, strict=True)}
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
    # A flow that is cut off when its source is empty depends on that source, though its rate does not show it.
    starts = {*observed.symbols, *(system.y[i] for _, i in system.empty_source_flows)}
    return reachable(starts, lambda name: symbols_in(*needs.get(name, ())))
