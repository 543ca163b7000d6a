"""What each column of data observes: an expression in the model's names and flow(source, target)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.graph import ZERO, Expr, symbol, symbols_in
from nsfd_core.expr.parser import parse, plain
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

Tally = tuple[tuple[int, Fraction], ...]  # (position of a flow in system.flows, how much one unit of it counts)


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
    scope = system.scope | {plain(name): symbol(name) for name in extras}
    counters: dict[Tally, Expr] = {}

    def flow(args: list[Expr]) -> Expr:
        return counters.setdefault(_tally(system, args), symbol(f"flow.{len(counters)}"))

    expressions = []
    for column, text in texts:
        with located(f"observe {quoted(f'{column}={text}')}"):
            expressions.append(parse(text, scope, {"flow": flow}))
    per_row = tuple(not symbols_in(expression).isdisjoint(counters.values()) for expression in expressions)
    used = frozenset(symbols_in(*expressions))
    return Observed(tuple(expressions), tuple(counters), tuple(counters.values()), used, per_row)


def influences(model: Model, observed: Observed) -> set[Expr]:
    """The states and parameters that can change what is observed, by the form of the model."""
    system = model.system
    needs = {y: [side] for y, side in zip(system.y, system.rhs, strict=True)}
    for counter, tally in zip(observed.counters, observed.tallies, strict=True):
        needs[counter] = [system.flows[k].rate for k, _ in tally]
    for i, start in model.starts.items():
        needs[system.y[i]].append(start)
    for event in system.events:
        for i, change in event.changes.items():
            needs[system.y[i]] += filter(None, [change, event.at, event.every, event.until])
    # A flow that can empty its source depends on that source, though its rate does not show it.
    found = {*observed.symbols, *(system.y[i] for _, i in system.overdrafts)}
    while reached := [root for name in found for root in needs.pop(name, ())]:
        found |= symbols_in(*reached)
    return found


def _tally(system: System, args: list[Expr]) -> Tally:
    if len(args) != 2 or not all(arg is ZERO or arg in system.y for arg in args) or args[0] is args[1]:
        raise InputError("flow takes two states, as in flow(S, I), or a state and 0 for the outside, as in flow(I, 0).")
    source, target = (None if arg is ZERO else system.y.index(arg) for arg in args)
    tally = tuple(
        (k, sum(n for i, n in flow.losses.items() if i == source) if target is None else flow.gains[target])
        for k, flow in enumerate(system.flows)
        if source in (flow.losses or [None]) and target in (flow.gains or [None])
    )
    if not tally:
        arrows = listing(dict.fromkeys(flow.arrow(system.states) for flow in system.flows))
        found = "" if system.written_flows else " These were found in its equations; write it as flows to choose them."
        raise InputError(f"nothing flows from {args[0]} to {args[1]}. The model's flows are: {arrows}.{found}")
    return tuple((k, Fraction(count)) for k, count in tally)
