"""Delays as a run reads them: each lag is taken down to the states, whose past the run keeps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

from nsfd_core.expr.graph import (
    ONE,
    START,
    TIME,
    ZERO,
    Expr,
    H,
    call,
    const,
    fold,
    rebuild,
    substitute,
    symbol,
    symbols_in,
    variation,
    walk,
)
from nsfd_core.expr.numeric import evaluate
from nsfd_core.model.flows import Flow
from nsfd_core.model.memory import lags_in
from nsfd_core.model.system import System
from nsfd_core.model.terms import Expander, Product, Terms, combine, to_expr

# What a node of the past reads, besides a state, whose place is 0 or more, and a parameter that events set, whose place
# follows the states.
BEFORE_START = -1  # 1 before the start, and 0 after it
FIRST_FLOW = -2  # and downwards: the rates at which a fixed-step scheme has moved its flows


def past(source: int, state: Expr, delay: Expr, time: Expr = TIME, over_step: bool = False) -> Expr:
    """The `source` at `time` - `delay`; or its mean `over_step` from there. A scheme puts its stage in for `state`."""
    return Expr("past", (const(source), state, time, delay, const(int(over_step))))


def pasts_in(roots: Iterable[Expr]) -> list[Expr]:
    return [node for node in walk(roots) if node.op == "past"]


def start_of(i: int) -> Expr:
    return symbol(f"start.{i}")


def distributed(system: System, roots: Iterable[Expr], following: Mapping[Expr, int] | None = None) -> list[Expr]:
    """`roots` with their lags as nodes of the past. `following` gives the state behind each next state of a scheme."""
    sources = {name: k for k, name in enumerate([*system.y, *(system.p[k] for k in system.settable)])}
    known: dict[Expr, dict[Expr, Expr]] = {}

    def earlier(node: Expr, delay: Expr) -> Expr:
        if node is TIME:
            return TIME - delay
        source, time = (following[node], TIME + H) if following and node in following else (sources.get(node), TIME)
        if source is None:
            return node
        state = system.y[source if source < len(system.y) else 0]
        value = past(source, state, delay, time)
        if source in system.memory.history:
            early = past(BEFORE_START, system.y[0], delay, time)
            value += early * history_at(system, source, START + early * (time - delay - START))
        return value

    def shifted(own: Iterable[Expr], delay: Expr) -> list[Expr]:
        wanted, done = list(own), known.setdefault(delay, {})
        for lag in _outermost_lags(wanted, done):
            done[lag] = shifted(lag.args[:1], delay if lag.args[1] in system.memory.vanished else delay + lag.args[1])[
                0
            ]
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


def history_at(system: System, i: int, time: Expr) -> Expr:
    own = system.memory.history.get(i)
    return start_of(i) if own is None else substitute([own], {TIME: time})[0]


def delayed(system: System) -> System:
    """The system in terms of the past, with its messages as they were."""
    return system.remembered("delayed", lambda: system.rewritten(lambda roots: distributed(system, roots)))


def recorded(system: System) -> list[Expr]:
    """The nodes of the past that a run stores with each output, for the names under [let]."""
    return system.remembered("recorded", lambda: pasts_in(distributed(system, system.lets.values())))


class Arrival(NamedTuple):
    """The `flow` runs at `factor` times what the rate `earlier` was a `delay` ago."""

    flow: Flow
    delay: Expr
    factor: Expr
    earlier: Expr


class Transit(NamedTuple):
    """A state that holds what has come in at the rate `inflow` during the last `delay`, less what `decay` has taken.

    It is so if what leaves is exp(-decay*delay) times the lagged inflow, which is the `factor` given here.
    """

    state: int
    inflow: Expr
    decay: Expr
    delay: Expr
    factor: Expr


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
        return None if lags_in([plain]) else (lags[0].args[1], plain)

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

    def arrivals(self) -> list[tuple[Arrival, int]]:
        """Each flow that repeats another, and the place of that among the flows."""
        by_names: dict[frozenset[Expr], list[int]] = {}
        for k, flow in enumerate(self.system.flows):
            if not lags_in([flow.rate]):
                by_names.setdefault(frozenset(filter(self.varies, symbols_in(flow.rate))), []).append(k)
        found = []
        for flow in self.system.flows:
            if own := self.unlagged(flow.rate):
                for k in by_names.get(frozenset(filter(self.varies, symbols_in(own[1]))), ()):
                    earlier = self.system.flows[k].rate
                    if factor := self.ratio(self.expand(own[1]), self.expand(earlier)):
                        found.append((Arrival(flow, own[0], factor, earlier), k))
                        break
        return found

    def transits(self) -> list[Transit]:
        return [found for i, side in enumerate(self.system.rhs) if lags_in([side]) and (found := self._transit(i))]

    def _transit(self, i: int) -> Transit | None:
        decay, by_delay = Terms(), dict[Expr, Terms]()
        for product, number in self.expand(self.system.rhs[i]).items():
            varying, constant = product.split(self.varies)
            if varying == Product({self.system.y[i]: 1}):
                decay[constant] = -number
            elif (
                own := self.unlagged(product.expr(number)) if lags_in(product.factors) else (ZERO, product.expr(number))
            ):
                by_delay[own[0]] = combine([(1, by_delay.get(own[0], {})), (1, self.expand(own[1]))])
            else:
                return None
        if len(by_delay) != 2:
            return None
        # The inflow may be delayed too, as in a second stage. It is then the one that comes first.
        (early, inflow), (late, outflow) = sorted(by_delay.items(), key=lambda item: self._length(item[0]))
        factor = self.ratio(combine([(Fraction(-1), outflow)]), inflow)
        delay = self.expand(late - early)
        if factor is None or min(delay.values(), default=0) <= 0 and early is not ZERO or not (decay or factor is ONE):
            return None
        signs = [to_expr(inflow), factor]  # the state that loses the flow and gets it back has the same form
        if not all(value > 0 for value in evaluate(signs, dict.fromkeys(symbols_in(*signs), 0.1))):
            return None
        return Transit(i, call("lag", to_expr(inflow), early), to_expr(decay), to_expr(delay), factor)

    def _length(self, delay: Expr) -> tuple[bool, Fraction]:
        return delay is not ZERO, sum(self.expand(delay).values(), Fraction())


_ANY = symbol("lag.any")
