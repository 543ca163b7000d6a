"""Filippov's sliding modes.

If the right-hand sides on both sides of a threshold push the state back towards it, the state slides along the
threshold. It then follows the convex combination of the two that keeps the event function at 0. An empty source is such
a threshold too: its outflows stop while it is empty, so in the sliding mode they share its inflow.

Sliding modes make the compiled code many times longer, and most runs have none. So a run first supports no mode, and
starts again with the next number in MODES_AT_ONCE whenever it needs more.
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
    is_staircase,
    maximum,
    minimum,
    substitute,
    symbol,
    symbols_in,
    total,
    where,
)
from nsfd_core.expr.signs import nonnegative
from nsfd_core.graphs import components, strong_components
from nsfd_core.integrate.events.functions import EventFunction, EventFunctions
from nsfd_core.model.flows import Flow, right_hand_sides
from nsfd_core.model.system import System

_MOST_NESTED = 3  # each mode nested in a term triples its size, so the effects of further modes are added linearly
MODES_AT_ONCE = (0, 1, 2, 4)  # the number of sliding modes that each group supports, at each level


def entry(table: str, k: int) -> Expr:
    """The symbol for entry k of a table in `Run.values`.

    The tables "mode", "above" and "below" have an entry for each event function, and "leader" has one for each mode.
    """
    return symbol(Signed(f"{table}.{k}"))


class SlidingGroup(NamedTuple):
    """Event functions that share states, so that several may describe one threshold.

    Up to `modes` sliding modes can be active in the group at once.
    """

    members: list[EventFunction]
    states: list[int]
    modes: int


@dataclass(eq=False)
class _Term:
    """A term of the right-hand side.

    `locked` is its form with locked signs, and `mixed` also includes the sliding modes that have been added so far.
    `signs` are the signs that it reads. `shift` is its part of the correction that projects the state back onto the
    thresholds.
    """

    locked: Expr
    mixed: Expr
    signs: frozenset[Expr]
    nested: int = 0
    shift: Expr = ZERO


Sum = list[tuple[int, _Term]]  # a sum of terms, each with the coefficient 1 or -1


class Modes:
    """A system's right-hand side in terms of locked signs, with up to `most` sliding modes in each group.

    An active mode has a *leader*, the event function that it holds at 0. It also stores the sign of each of its
    functions *above* and *below* the threshold. `inward` lists two speeds for each mode: how fast the right-hand side
    above, and the one below, move the state back to the threshold. The mode ends when either turns negative. `alert` is
    the number of the warning in `warnings` that applies, or 0.
    """

    def __init__(self, system: System, functions: EventFunctions, most: int, with_flows: bool = False) -> None:
        self.system, self.functions = system, functions
        self.sources = functions.sources
        self.groups: list[SlidingGroup] = []
        self.need_more_modes: list[EventFunction] = []  # the functions whose group could exceed `most` modes
        self.inward: list[Expr] = []
        self.sliding: dict[int, Expr] = {}  # for each state, whether a sliding mode affects it at present
        self.projected: dict[int, Expr] = {}  # the states projected onto the thresholds. h limits the move
        self.alert, self.warnings = ZERO, list[str]()
        self.rhs, self.flows = list(system.rhs), system.balanced_flows if with_flows else ()
        if not (self.sources or functions.any_switching(system.nodes)):
            return
        self._emptied: dict[Flow, list[int]] = defaultdict(list)
        self._draining = [(flow, i) for flow, i in system.empty_source_flows if i in self.sources]
        for flow, i in self._draining:
            self._emptied[flow].append(i)
        rows = self._locked_rhs() + self._locked_flows()
        self._place = {state: i for i, state in enumerate(system.y)}
        self._readers: dict[Expr, dict[_Term, None]] = defaultdict(dict)
        self._sums, self._inward = self._as_sums(rows), list[_Term]()
        self._active: dict[_Term, Expr] = {}
        for group in self._groups(functions.read_by(rows)):
            self.need_more_modes += group.members * (group.modes > most)
            self.groups.append(group := group._replace(modes=min(group.modes, most)))
            for _ in range(group.modes):
                self._add_mode(group)
        self.inward = [term.mixed for term in self._inward]
        self.rhs = [_added(terms, "mixed") for terms in self._sums[: len(system.y)]]
        self.flows = tuple(map(self._for_patankar, self.flows, self._sums[len(system.y) :]))
        for i, terms in enumerate(self._sums[: len(system.y)]):
            if active := [self._active[term] for _, term in terms if term in self._active]:
                self.sliding[i], moved = total(active) > 0, system.y[i] + _added(terms, "shift")
                self.projected[i] = where(call("abs", moved) < 1e-14 * call("abs", system.y[i]), 0, moved)

    def locked_system(self) -> System:
        """The system with its flows replaced by `flows`, which have locked signs and sliding modes."""
        system = self.system
        pairs = zip(self.flows, system.balanced_flows, strict=True)
        changed = {new.rate: old.rate for new, old in pairs if new is not old}
        if not changed:
            return system
        other = system.stand_in(changed, rhs=right_hand_sides(self.flows, len(system.y)), written_flows=self.flows)
        # These flows are already balanced, and already stop when their source is empty.
        vars(other).update(balanced_flows=self.flows, empty_source_flows=[])
        return other

    def _while_nonempty(self, flow: Flow, rate: Expr) -> Expr:
        """The rate of a flow that would continue when its source is empty, switched off while that source is empty."""
        for i in self._emptied.get(flow, ()):
            rate = where(self.sources[i] > 0, rate, ZERO if nonnegative(flow.rate) else minimum(rate, 0))
        return rate

    def _locked_rhs(self) -> list[Expr]:
        system, lock = self.system, self.functions.lock
        touched = {i for flow in self._emptied for i in flow.change}
        flows = [flow for flow in system.flows if not touched.isdisjoint(flow.change)] if touched else []
        asked = dict(zip(flows, lock(flow.rate for flow in flows), strict=True))
        limited = right_hand_sides((f.at_rate(self._while_nonempty(f, asked[f])) for f in flows), len(system.y))
        for flow, i in self._draining:  # a flow with a guard, such as `if S > 0`, gets no warning when S is 0
            (net,) = substitute([limited[i]], {self.sources[i]: ONE})
            self.warnings.append(
                f"the flow {quoted(system.describe(flow))} asks for more than its source holds, "
                "so it takes only what is there. The equations as written would go negative."
            )
            short = call("and", self.sources[i] <= 0, call("and", asked[flow] > 0, net < -1e-9 * asked[flow]))
            self.alert = where(call("and", short, self.alert <= 0), len(self.warnings), self.alert)
        return [limited[i] if i in touched else lock([rhs])[0] for i, rhs in enumerate(system.rhs)]

    def _locked_flows(self) -> list[Expr]:
        """The flows' rates for a Patankar scheme. It handles corners unaided, so only the jumps are locked."""
        rates = [flow.rate for flow in self.flows]
        self.functions.lock(rates)
        jumps = {
            node: locked
            for node, locked in self.functions.locked.items()
            if (node.op in ("where", "mod") or is_staircase(node)) and self.functions.varies(node.args[0])
        }
        return list(map(self._while_nonempty, self.flows, substitute(rates, jumps)))

    def _for_patankar(self, flow: Flow, terms: Sum) -> Flow:
        """The flow with its mixed rate, adjusted for a Patankar scheme.

        What passes through an empty source is present for part of the scheme's step. The flow that emptied the source
        gets twice its rate, so that the scheme caps it and leaves exactly 0. Every other flow out of that source gets
        the rate 0.
        """
        rate = _added(terms, "mixed")
        if rate is not flow.rate and not nonnegative(rate):  # a locked branch may turn negative past its threshold
            rate = where(call("and", rate < 0, flow.rate >= 0), 0, rate)
        for i in sorted(flow.losses.keys() & self.sources.keys()):
            rate = where(self.sources[i] > 0, rate, 2 * rate if i in self._emptied.get(flow, ()) else 0)
        return flow if rate is flow.rate else flow.at_rate(rate)

    def _as_sums(self, rows: Sequence[Expr]) -> list[Sum]:
        """Split each row into terms. A flow appears in several rows as one shared term, so it is mixed only once."""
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
        """The signs that the derivatives of these states read."""
        return frozenset().union(*(term.signs for i in states for _, term in self._sums[i]))

    def _groups(self, read: Sequence[EventFunction]) -> list[SlidingGroup]:
        """The groups that can slide, because the derivatives of their states read the group's signs.

        Each group comes after all other groups whose signs those derivatives read.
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
            shared, alone = sorted({i for f in part for i in states[f]}), [f for f in part if f.jumps]
            count = min(len(shared), len(alone))
            if count <= MODES_AT_ONCE[-1]:
                groups.append(SlidingGroup(part, shared, count))
            else:
                groups += [SlidingGroup([f], states[f], 1) for f in alone]
        owner = {function.sign: k for k, group in enumerate(groups) for function in group.members}
        back = [sorted({owner[sign] for sign in self._signs_behind(g.states) if sign in owner}) for g in groups]
        onward: list[list[int]] = [[] for _ in groups]
        for k, earlier in enumerate(back):
            for j in earlier:
                onward[j].append(k)
        return [groups[k] for block in strong_components(onward, back) for k in block if k in back[k]]

    def _add_mode(self, group: SlidingGroup) -> None:
        """Add one sliding mode to every term that reads the group's signs. It has no effect while it has no leader."""
        number = len(self._inward) // 2
        leader, members = entry("leader", number), group.members
        terms = list({term: None for function in members for term in self._readers[function.sign]})
        nest = all(term.nested < _MOST_NESTED for term in terms)
        bases = [term.mixed if nest else term.locked for term in terms]

        def of_leader(values: Sequence[Expr]) -> Expr:
            return total(where(call("eq", leader, f.number), x, 0) for f, x in zip(members, values, strict=True))

        def on_side(table: str) -> tuple[dict[_Term, Expr], Expr]:
            """The terms on one side of the threshold, and the leader's time derivative there."""
            inside = {f: call("eq", entry("mode", f.number), number) for f in members}
            signs = {f.sign: where(inside[f], entry(table, f.number), f.sign) for f in members}
            there = zip(terms, bases, substitute(bases, signs), strict=True)
            found = {term: new if nest else term.mixed + (new - base) for term, base, new in there}
            speeds = {self.system.y[i]: _added(self._sums[i], "mixed", found) for i in group.states}
            return found, of_leader(along(substitute([f.value for f in members], signs), speeds | {TIME: ONE}))

        (above, rise_above), (below, rise_below) = on_side("above"), on_side("below")
        gap, read = rise_below - rise_above, self._signs_behind(group.states)
        mixing = call("and", leader >= 0, call("not", call("eq", gap, 0)))
        divisor, drift = where(mixing, gap, 1), of_leader([function.value for function in members])
        share = rise_below / divisor
        time_back = where(call("and", mixing, call("abs", drift) <= H * gap), drift / divisor, 0)
        for term in terms:
            term.mixed = where(mixing, share * above[term] + (1 - share) * below[term], term.mixed)
            term.shift += time_back * (above[term] - below[term])
            term.nested += 1
            self._active[term] = self._active.get(term, ZERO) + maximum(leader + 1, 0)
            self._note_signs(term, read)
        for speed in (-rise_above, rise_below):
            guarded = where(leader >= 0, speed, 1)
            self._inward.append(self._new_term(ONE, guarded, read - {f.sign for f in members}))
        for i in group.states:  # if the threshold is a constant value of one state, make its derivative exactly 0
            fixed = [f.number for f in members if symbols_in(f.value) & {TIME, *self._place} == {self.system.y[i]}]
            if fixed:
                pinned = call("and", mixing, total(where(call("eq", leader, k), 1, 0) for k in fixed) > 0)
                self._pin(i, pinned, maximum(leader + 1, 0))

    def _pin(self, i: int, pinned: Expr, active: Expr) -> None:
        """Make the derivative of state i exactly 0 while the condition `pinned` is true."""
        terms = self._sums[i]
        mixed, nested = where(pinned, 0, _added(terms, "mixed")), max(term.nested for _, term in terms)
        whole = self._new_term(_added(terms, "locked"), mixed, self._signs_behind([i]), nested)
        self._active[whole] = total([active, *(self._active.get(term, ZERO) for _, term in terms)])
        whole.shift, self._sums[i] = _added(terms, "shift"), [(1, whole)]


def _added(terms: Sum, field: str, instead: Mapping[_Term, Expr] | None = None) -> Expr:
    """The sum of one `field` of the terms, with the replacements in `instead`."""
    return total(way * (instead or {}).get(term, getattr(term, field)) for way, term in terms)
