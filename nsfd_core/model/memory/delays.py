"""Delays as a run reads them: each lag is taken down to the states, whose past the run keeps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import (
    ONE,
    PAST,
    START,
    TIME,
    ZERO,
    Expr,
    H,
    Signed,
    const,
    fold,
    rebuild,
    substitute,
    symbol,
    symbols_in,
    variation,
    walk,
    where,
)
from nsfd_core.expr.printing import to_text
from nsfd_core.model.algebra.terms import Expander, Product, Terms, to_expr
from nsfd_core.model.memory.declaration import lags_in
from nsfd_core.model.system import System


def start_of(i: int) -> Expr:
    return symbol(f"start.{i}")


class Sources:
    """The quantities whose past a run may keep, by number.

    They are the states, the parameters that events set, a flag that is 1 before the start and 0 after it, and then
    the amounts that a fixed-step scheme has moved along some flows.
    """

    def __init__(self, system: System) -> None:
        self.system, self.names = system, [*system.y, *(system.p[k] for k in system.settable)]
        self.number = {name: k for k, name in enumerate(self.names)}
        self.before_start, self.first_flow = len(self.names), len(self.names) + 1

    def constant_history(self, k: int) -> Expr | None:
        """Its value before the start, unless that depends on t."""
        own = self.system.memory.history.get(k, start_of(k)) if k < len(self.system.y) else self.names[k]
        return None if TIME in symbols_in(own) else own

    def past(self, k: int, time: Expr, delay: Expr) -> Expr:
        """Its stored past. Before the start that is 0 if its history depends on t: `value` adds the history."""
        return Expr("past", (PAST, const(k), ZERO if k == self.before_start else self.names[k], time, delay))

    def value(self, k: int, time: Expr, delay: Expr, for_output: bool) -> Expr:
        """Its value at `time` - `delay`."""
        if self.constant_history(k):
            return self.past(k, time, delay)
        early, history = self.past(self.before_start, time, delay), self.system.memory.history[k]
        first = {name: self.past(self.number[name], time, delay) for name in symbols_in(history) & self.number.keys()}
        if for_output:
            return where(early > 0, substitute([history], first | {TIME: time - delay})[0], self.past(k, time, delay))
        # A comparison would need an event function. After the start the history is read at the start, and dropped.
        (history,) = substitute([history], first | {TIME: START + early * (time - delay - START)})
        return self.past(k, time, delay) + early * history


def distributed(
    system: System, roots: Iterable[Expr], following: Sequence[Expr] = (), for_output: bool = False
) -> list[Expr]:
    """`roots` with their lags as nodes of the past. `following` are the symbols of a scheme's next state."""
    sources, known = Sources(system), dict[Expr, dict[Expr, Expr]]()
    read = {name: (k, TIME) for name, k in sources.number.items()} | {x: (i, TIME + H) for i, x in enumerate(following)}

    def earlier(leaf: Expr, delay: Expr) -> Expr:
        return TIME - delay if leaf is TIME else sources.value(*read[leaf], delay, for_output) if leaf in read else leaf

    def shifted(own: Iterable[Expr], delay: Expr) -> list[Expr]:
        wanted, done = list(own), known.setdefault(delay, {})
        for lag in _outermost_lags(wanted, done):
            further = ZERO if lag.args[1] in system.memory.vanished and not for_output else lag.args[1]
            done[lag] = shifted(lag.args[:1], delay + further)[0]
        return fold(wanted, lambda n, args: rebuild(n, args) if args or delay is ZERO else earlier(n, delay), done)

    return shifted(roots, ZERO)


def _outermost_lags(roots: Iterable[Expr], done: Mapping[Expr, Expr]) -> list[Expr]:
    found, seen, waiting = [], set[Expr](), list(roots)
    for node in waiting:
        if node not in seen and node not in done:
            seen.add(node)
            found += [node] * (node.op == "lag")
            waiting += node.args * (node.op != "lag")
    return found


def delayed(system: System) -> System:
    """The system in terms of the past, with its messages as they were."""

    def make() -> System:
        other = system.rewritten(lambda roots: distributed(system, roots))
        vars(other)["recorded"] = system.recorded
        return other

    return system.remembered("delayed", make) if system.lags else system


def to_record(system: System) -> dict[Expr, Expr]:
    nodes = walk(distributed(system, system.lets.values(), for_output=True))
    return {symbol(Signed(f"recorded.{k}")): node for k, node in enumerate(n for n in nodes if n.op == "past")}


def from_rows(system: System, roots: Sequence[Expr]) -> list[Expr]:
    """`roots` with their lags read from what each output has recorded."""
    if not (lags := _outermost_lags(roots, {})):
        return list(roots)
    names = {node: name for name, node in system.recorded.items()}
    for lag in lags:
        if PAST in symbols_in(*substitute(distributed(system, [lag], for_output=True), names)):
            raise InputError(
                f"a run keeps no record of {quoted(to_text(lag, system.names))} for its outputs. "
                "Give that a name under the model's [let]."
            )
    return substitute(distributed(system, roots, for_output=True), names)


class Matcher:
    """Finds rates that are others of an earlier time, whether written as lag(b*S*I, tau) or as b*S(t - tau)*..."""

    def __init__(self, system: System) -> None:
        self.system, self.expand = system, Expander()
        self.varies = variation([TIME, *system.y, *(system.p[k] for k in system.settable)])

    def unlagged(self, rate: Expr) -> tuple[Expr, Expr] | None:
        """The delay, and the rate without it, if all that varies in the rate has that one delay."""
        lags = _outermost_lags([rate], {})
        if len({lag.args[1] for lag in lags}) != 1 or self.varies(substitute([rate], dict.fromkeys(lags, _ANY))[0]):
            return None
        (plain,) = substitute([rate], {lag: lag.args[0] for lag in lags})
        inner = self.unlagged(plain) if lags_in([plain]) else (ZERO, plain)
        return inner and (lags[0].args[1] + inner[0], inner[1])

    def ratio(self, top: Terms, bottom: Terms) -> Expr | None:
        """Their quotient, if it is constant."""
        parts = [self._by_varying(top), self._by_varying(bottom)]
        if not top or parts[0].keys() != parts[1].keys():
            return None
        first, *others = parts[0]
        a, b = to_expr(parts[0][first]), to_expr(parts[1][first])
        for key in others:
            if self.expand(to_expr(parts[0][key]) * b - to_expr(parts[1][key]) * a):
                return None
        return ONE if parts[0][first] == parts[1][first] else to_expr(self.expand(a / b))

    def _by_varying(self, terms: Terms) -> dict[Product, Terms]:
        found: dict[Product, Terms] = {}
        for product, number in terms.items():
            varying, constant = product.split(self.varies)
            found.setdefault(varying, {})[constant] = number
        return found


_ANY = symbol("lag.any")
