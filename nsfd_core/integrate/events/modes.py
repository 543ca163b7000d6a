"""Sliding modes: where the rates on both sides of a threshold push the state back to it, they are mixed (Filippov).

An empty source is such a threshold too. Its flows stop while it is empty, so they come to share what flows in.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nsfd_core.errors import quoted
from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import (
    ONE,
    TIME,
    ZERO,
    Expr,
    H,
    Signed,
    call,
    fold,
    is_stair,
    maximum,
    minimum,
    substitute,
    symbol,
    symbols_in,
    total,
    where,
)
from nsfd_core.expr.signs import nonnegative
from nsfd_core.graphs import components
from nsfd_core.integrate.events.functions import EventFunction, EventFunctions
from nsfd_core.model.flows import Flow, right_hand_sides
from nsfd_core.model.system import System
from nsfd_core.schemes.pivots import blocks

_MOST_NESTED = 3  # modes mixed into one term as a product, each of which triples it. The effects of more are added
# Modes make the code many times longer, and most runs have none. So a run first has room for none in each group, and
# starts again with the next of these numbers when it needs more.
MODES_AT_ONCE = (0, 1, 2, 4)


def entry(table: str, k: int) -> Expr:
    """What a run keeps of the modes: the `mode`, `above` and `below` of function k, or the `leader` of mode k."""
    return symbol(Signed(f"{table}.{k}"))


class Group(NamedTuple):
    """Functions that share states, so that several may be one threshold. It can slide on `modes` of them at a time."""

    members: list[EventFunction]
    states: list[int]
    modes: int


@dataclass(eq=False)
class _Term:
    """A term of the rates: as it is locked, and with the modes so far. `shift` puts the state back on them."""

    locked: Expr
    mixed: Expr
    signs: frozenset[Expr]
    nested: int = 0
    shift: Expr = ZERO


Sum = list[tuple[int, _Term]]  # each term with 1 or -1


class Modes:
    """A system's rates in terms of locked signs, with room for each sliding mode that a run may come upon.

    A mode has a `leader`, the function that it holds at 0, and for each member the signs `above` and `below` it.
    `pushes` are the speeds at which those two sides return to the threshold; the mode ends when one turns negative.
    """

    def __init__(self, system: System, functions: EventFunctions, most: int, with_flows: bool = False) -> None:
        self.system, self.functions = system, functions
        self.sources = functions.sources
        self.groups: list[Group] = []
        self.short_of_room: list[EventFunction] = []  # those whose group could have more than `most` modes
        self.pushes: list[Expr] = []
        self.sliding: dict[int, Expr] = {}  # for a state, whether a mode is mixed into its rate just now
        self.projected: dict[int, Expr] = {}  # the states, put back on the thresholds. h limits how far
        self.alert, self.warnings = ZERO, list[str]()
        self.rhs, self.flows = list(system.rhs), system.balanced_flows if with_flows else ()
        if not (self.sources or functions.switch(system.nodes)):
            return
        self._emptied: dict[Flow, list[int]] = defaultdict(list)
        self._overdrafts = [(flow, i) for flow, i in system.overdrafts if i in self.sources]
        for flow, i in self._overdrafts:
            self._emptied[flow].append(i)
        rows = self._locked_rhs() + self._locked_flows()
        self._place = {state: i for i, state in enumerate(system.y)}
        self._readers: dict[Expr, dict[_Term, None]] = defaultdict(dict)
        self._sums, self._pushes = self._as_sums(rows), list[_Term]()
        self._active: dict[_Term, Expr] = {}
        for group in self._groups(functions.read_by(rows)):
            self.short_of_room += group.members * (group.modes > most)
            self.groups.append(group := group._replace(modes=min(group.modes, most)))
            for _ in range(group.modes):
                self._add_mode(group)
        self.pushes = [term.mixed for term in self._pushes]
        self.rhs = [_added(terms, "mixed") for terms in self._sums[: len(system.y)]]
        self.flows = tuple(map(self._for_patankar, self.flows, self._sums[len(system.y) :]))
        for i, terms in enumerate(self._sums[: len(system.y)]):
            if active := [self._active[term] for _, term in terms if term in self._active]:
                self.sliding[i], moved = total(active) > 0, system.y[i] + _added(terms, "shift")
                self.projected[i] = where(call("abs", moved) < 1e-14 * call("abs", system.y[i]), 0, moved)

    def locked_system(self) -> System:
        """The system with the `flows` as they are locked and mixed."""
        system = self.system
        changed = {
            new.rate: old.rate for new, old in zip(self.flows, system.balanced_flows, strict=True) if new is not old
        }
        if not changed:
            return system
        other = system.stand_in(changed, rhs=right_hand_sides(self.flows, len(system.y)), written_flows=self.flows)
        vars(other).update(balanced_flows=self.flows, overdrafts=[])  # both have been seen to already
        return other

    def _while_supplied(self, flow: Flow, rate: Expr) -> Expr:
        for i in self._emptied.get(flow, ()):
            rate = where(self.sources[i] > 0, rate, ZERO if nonnegative(flow.rate) else minimum(rate, 0))
        return rate

    def _locked_rhs(self) -> list[Expr]:
        system, lock = self.system, self.functions.lock
        touched = {i for flow in self._emptied for i in flow.change}
        flows = [flow for flow in system.flows if not touched.isdisjoint(flow.change)] if touched else []
        asked = dict(zip(flows, lock(flow.rate for flow in flows), strict=True))
        limited = right_hand_sides((f.at_rate(self._while_supplied(f, asked[f])) for f in flows), len(system.y))
        for flow, i in self._overdrafts:  # one with a guard, such as `if S > 0`, asks for nothing when S is 0
            (net,) = substitute([limited[i]], {self.sources[i]: ONE})
            self.warnings.append(
                f"the flow {quoted(system.describe(flow))} asks for more than its source holds, "
                "so it takes only what is there. The equations as written would go negative."
            )
            short = call("and", self.sources[i] <= 0, call("and", asked[flow] > 0, net < -1e-9 * asked[flow]))
            self.alert = where(call("and", short, self.alert <= 0), len(self.warnings), self.alert)
        return [limited[i] if i in touched else lock([side])[0] for i, side in enumerate(system.rhs)]

    def _locked_flows(self) -> list[Expr]:
        """A Patankar scheme finds its way round a corner, so only the jumps are locked."""
        rates = [flow.rate for flow in self.flows]
        self.functions.lock(rates)
        jumps = {
            node: locked
            for node, locked in self.functions.locked.items()
            if (node.op in ("where", "mod") or is_stair(node)) and self.functions.varies(node.args[0])
        }
        return list(map(self._while_supplied, self.flows, substitute(rates, jumps)))

    def _for_patankar(self, flow: Flow, terms: Sum) -> Flow:
        rate = _added(terms, "mixed")
        if rate is not flow.rate and not nonnegative(rate):  # a locked branch may turn negative past its threshold
            rate = where(call("and", rate < 0, flow.rate >= 0), 0, rate)
        # What passes through an empty source is there for part of the scheme's step. The flow that emptied it asks
        # for twice its share, so that the scheme caps it and leaves exactly 0. No other flow takes any.
        for i in sorted(flow.losses.keys() & self.sources.keys()):
            rate = where(self.sources[i] > 0, rate, 2 * rate if i in self._emptied.get(flow, ()) else 0)
        return flow if rate is flow.rate else flow.at_rate(rate)

    def _as_sums(self, rows: Sequence[Expr]) -> list[Sum]:
        """A flow is one term of several rows, and is mixed once for all of them."""
        signs = {function.sign: frozenset([function.sign]) for function in self.functions.all}
        fold(rows, lambda _, inner: frozenset().union(*inner), signs)
        term = functools.cache(lambda node: self._new_term(node, node, signs[node]))
        sums = []
        for node in rows:
            terms = []
            while node.op in ("add", "sub") and signs[node]:
                terms.append((1 if node.op == "add" else -1, term(node.args[1])))
                node = node.args[0]
            sums.append([(-1, term(node.args[0])) if node.op == "neg" else (1, term(node)), *terms[::-1]])
        return sums

    def _new_term(self, locked: Expr, mixed: Expr, signs: frozenset[Expr], nested: int = 0) -> _Term:
        term = _Term(locked, mixed, frozenset(), nested)
        self._note_signs(term, signs)
        return term

    def _note_signs(self, term: _Term, signs: frozenset[Expr]) -> None:
        for sign in signs - term.signs:
            self._readers[sign][term] = None
        term.signs |= signs

    def _signs_behind(self, states: Iterable[int]) -> frozenset[Expr]:
        return frozenset().union(*(term.signs for i in states for _, term in self._sums[i]))

    def _groups(self, read: Sequence[EventFunction]) -> list[Group]:
        """The groups that can slide, because the rates of their states read their own signs.

        A group comes after every other whose signs those rates read.
        """
        jumping = [function for function in read if function.jumps]
        members = self.functions.read_by(function.sign for function in jumping)
        states = {function: sorted(function.states) for function in members}
        first = {i: part[0] for part in components(filter(None, states.values()), len(self._place)) for i in part}
        parts: dict[int, list[EventFunction]] = defaultdict(list)
        for function in (function for function in members if states[function]):
            parts[first[states[function][0]]].append(function)
        groups = []
        for part in parts.values():
            own, alone = sorted({i for f in part for i in states[f]}), [f for f in part if f.jumps]
            count = min(len(own), len(alone))
            groups += (
                [Group(part, own, count)] if count <= MODES_AT_ONCE[-1] else [Group([f], states[f], 1) for f in alone]
            )
        owner = {function.sign: k for k, group in enumerate(groups) for function in group.members}
        back = [sorted({owner[sign] for sign in self._signs_behind(g.states) if sign in owner}) for g in groups]
        onward: list[list[int]] = [[] for _ in groups]
        for k, earlier in enumerate(back):
            for j in earlier:
                onward[j].append(k)
        return [groups[k] for block in blocks(onward, back) for k in block if k in back[k]]

    def _add_mode(self, group: Group) -> None:
        number = len(self._pushes) // 2
        leader, members = entry("leader", number), group.members
        terms = list({term: None for function in members for term in self._readers[function.sign]})
        nest = all(term.nested < _MOST_NESTED for term in terms)
        bases = [term.mixed if nest else term.locked for term in terms]

        def of_leader(values: Sequence[Expr]) -> Expr:
            return total(where(call("eq", leader, f.number), own, 0) for f, own in zip(members, values, strict=True))

        def on_side(table: str) -> tuple[dict[_Term, Expr], Expr]:
            """The terms there, and the leader's rate of change."""
            inside = {f: call("eq", entry("mode", f.number), number) for f in members}
            signs = {f.sign: where(inside[f], entry(table, f.number), f.sign) for f in members}
            there = zip(terms, bases, substitute(bases, signs), strict=True)
            found = {term: own if nest else term.mixed + (own - base) for term, base, own in there}
            speeds = {self.system.y[i]: _added(self._sums[i], "mixed", found) for i in group.states}
            return found, of_leader(along(substitute([f.value for f in members], signs), speeds | {TIME: ONE}))

        (above, rise_above), (below, rise_below) = on_side("above"), on_side("below")
        pull, read = rise_below - rise_above, self._signs_behind(group.states)
        mixing = call("and", leader >= 0, call("not", call("eq", pull, 0)))
        divisor, drift = where(mixing, pull, 1), of_leader([function.value for function in members])
        share = rise_below / divisor
        time_back = where(call("and", mixing, call("abs", drift) <= H * pull), drift / divisor, 0)
        for term in terms:
            term.mixed = where(mixing, share * above[term] + (1 - share) * below[term], term.mixed)
            term.shift += time_back * (above[term] - below[term])
            term.nested += 1
            self._active[term] = self._active.get(term, ZERO) + maximum(leader + 1, 0)
            self._note_signs(term, read)
        for push in (-rise_above, rise_below):
            guarded = where(leader >= 0, push, 1)
            self._pushes.append(self._new_term(ONE, guarded, read - {f.sign for f in members}))
        for i in group.states:  # a state that is held at a fixed value stays exactly there
            fixed = [f.number for f in members if symbols_in(f.value) & {TIME, *self._place} == {self.system.y[i]}]
            if fixed:
                pinned = call("and", mixing, total(where(call("eq", leader, k), 1, 0) for k in fixed) > 0)
                self._pin(i, pinned, maximum(leader + 1, 0))

    def _pin(self, i: int, pinned: Expr, active: Expr) -> None:
        terms = self._sums[i]
        mixed, nested = where(pinned, 0, _added(terms, "mixed")), max(term.nested for _, term in terms)
        whole = self._new_term(_added(terms, "locked"), mixed, self._signs_behind([i]), nested)
        self._active[whole] = total([active, *(self._active.get(term, ZERO) for _, term in terms)])
        whole.shift, self._sums[i] = _added(terms, "shift"), [(1, whole)]


def _added(terms: Sum, field: str, instead: Mapping[_Term, Expr] | None = None) -> Expr:
    return total(way * (instead or {}).get(term, getattr(term, field)) for way, term in terms)
