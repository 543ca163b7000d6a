"""Reactions as flows, and which states their rates keep from going negative."""

from __future__ import annotations

import collections
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction

from nsfd_core.expr.graph import CONDITIONS, ONE, TIME, ZERO, Expr, Signed, fold, symbol, symbols_in
from nsfd_core.expr.intervals import bounds
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.signs import by_sign, nonnegative, vanishes
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.reading.arrows import one_way
from nsfd_core.model.sbml.mathml import applied, reapplied, value_of
from nsfd_core.model.sbml.quantities import Quantities

_WRITABLE = re.compile(r"[0-9]{1,9}(\.[0-9]{1,17})?")  # as the coefficient of a flow
_TRACE = 1e-30  # of the largest start; it stands in for an empty state, which would hide the sign of a rate


def reaction_flows(quantities: Quantities, reaction: str, place: Mapping[str, int]) -> Iterator[Flow]:
    """One flow; or several, if conversion factors or stoichiometries that are no plain numbers set members apart."""
    groups: dict[tuple[Expr, Expr], tuple[dict[int, Fraction], dict[int, Fraction]]] = {}
    for name, sign, written in quantities.contents.reactions[reaction]:
        own, count = quantities.variables[name], quantities.now(written)
        if count.op == "const" and count.value < 0:
            sign, count = -sign, -count
        plain = count.op == "const" and _WRITABLE.fullmatch(repr(count))
        size = quantities.now(value_of(own.compartment)) if own.per_size and name not in quantities.amounts else ONE
        if count is not ZERO:
            factor = applied("mul", quantities.now(own.conversion), ONE if plain else count)
            side, i = groups.setdefault((factor, size), ({}, {}))[sign > 0], place[quantities.holders[name]]
            units = count.value if plain and count is not ONE else ONE_UNIT
            side[i] = side[i] + units if i in side else units
    law = quantities.now(value_of(reaction))
    for (factor, size), (sources, targets) in groups.items():
        if sources != targets:
            yield Flow(tuple(sources.items()), tuple(targets.items()), applied("mul", factor, _divided(law, size)))


def _divided(rate: Expr, size: Expr) -> Expr:
    """Most kinetic laws begin with the size, and then it cancels."""

    def without(node: Expr, depth: int) -> Expr | None:
        if node is size:
            return ONE
        for k in range({"mul": 2, "div": 1, "neg": 1}.get(node.op, 0) if depth else 0):
            if (rest := without(node.args[k], depth - 1)) is not None:
                return applied(node.op, *node.args[:k], rest, *node.args[k + 1 :])
        return None

    return rate if size is ONE else without(rate, 8) or applied("div", rate, size)


class Signs:
    """Finds the names that may be negative: the fewest such that all the others provably are not.

    A part that holds only t and constants, such as 1 - efficacy, has the sign that the file's values give it.
    """

    def __init__(self, states: Sequence[str], values: Mapping[str, float], changing: Collection[str]) -> None:
        self.states, self.changing = states, {*states, *changing}
        self.values = {symbol(name): value for name, value in values.items()}
        self.signed = {name for name, value in values.items() if value < 0}
        self._fixed = {symbol(name): (value, value) for name, value in values.items() if name not in self.changing}
        self._fixed[TIME] = 0.0, math.inf
        self._steady = dict.fromkeys(self._fixed, True)
        self._masked: dict[Expr, Expr] = {}
        self._behind: dict[Expr, Expr] = {}
        trace = _TRACE * (max((values[name] for name in states), default=0.0) or 1.0)
        self._start = self.values | {symbol(name): values[name] or trace for name in states} | {TIME: 0.0}
        self._marks: dict[Expr, Expr] = {}

    def marked(self, root: Expr) -> Expr:
        """With the signed names as such."""

        def rule(node: Expr, args: list[Expr]) -> Expr:
            return symbol(self.name(node.value)) if node.op == "symbol" else reapplied(node, args)

        return fold([root], rule, self._marks)[0] if self.signed else root

    def name(self, name: str) -> str:
        return Signed(name) if name in self.signed else name

    def settle(
        self, flows: Sequence[Flow], sides: Mapping[str, Expr], assignments: Sequence[tuple[str, Expr]]
    ) -> list[Flow]:
        """The flows with their directions. `sides` are whole equations, and `assignments` those of events."""
        roots = [*(flow.rate for flow in flows), *sides.values(), *(value for _, value in assignments)]
        readers = collections.defaultdict(set)
        for k, root in enumerate(roots):
            changed = [self.states[i] for i in flows[k].change] if k < len(flows) else []
            for name in [*changed, *(node.value for node in symbols_in(root))]:
                readers[name].add(k)
        others = [*((name, side, True) for name, side in sides.items()), *((*pair, False) for pair in assignments)]
        directed: dict[int, list[Flow]] = {}
        due: Sequence[int] = range(len(roots))
        while due:
            found = set[str]()
            for k in due:
                if k < len(flows):
                    directed[k], unsafe = self._direct(flows[k])
                    found.update(self.states[i] for i in unsafe)
                elif (other := others[k - len(flows)])[0] not in self.signed and not self._keeps(*other):
                    found.add(other[0])
            self.signed |= found
            self._marks, due = {}, sorted({k for name in found for k in readers[name]})
        return [flow for k in range(len(flows)) for flow in directed[k]]

    def _keeps(self, name: str, formula: Expr, is_rate: bool) -> bool:
        masked = self.marked(self._mask(formula))
        return _not_negative(_when_empty(masked, symbol(name)) if is_rate else masked)

    def _direct(self, flow: Flow) -> tuple[list[Flow], list[int]]:
        """It as a model file would have it, and the states that it could take below 0."""
        signed = frozenset(i for i, _ in flow.sources + flow.targets if self.states[i] in self.signed)
        own = Flow(flow.sources, flow.targets, self.marked(flow.rate), signed)
        masked, y = self.marked(self._mask(flow.rate)), {i: symbol(self.states[i]) for i in flow.change}
        if own.either_way:
            return [own], []
        if nonnegative(masked):
            return [own], [i for i in own.losses if not vanishes(own.rate, y[i])]
        taken = [symbol(self.name(self.states[i])) for i, count in flow.change.items() if count < 0]
        stops = taken and all(vanishes(own.rate, source) for source in taken)
        if stops and not evaluate([flow.rate], self._start)[0] < 0:  # there is no reaction back
            return [own], [i for i in own.gains if i not in signed and not _not_negative(_when_empty(masked, y[i]))]
        ways = [Flow(own.sources, own.targets, own.rate, signed, reversible=True)]
        halves = one_way(ways[0])
        if masked is not own.rate and (parts := by_sign(masked)):
            forward, back = map(self.marked, fold(parts, reapplied, dict(self._behind)))
            halves = [own.at_rate(forward), Flow(own.targets, own.sources, back, signed)]
            ways = halves = [half for half in halves if half.rate is not ZERO] or ways
        return ways, [i for half in halves for i in half.losses if not vanishes(half.rate, y[i])]

    def _mask(self, root: Expr) -> Expr:
        """With a symbol for each part that cannot be negative by its values, although its form does not show it."""

        def rule(node: Expr, args: list[Expr]) -> Expr:
            self._steady[node] = self._steady.get(node, node.op != "symbol" and all(map(self._steady.get, node.args)))
            own = reapplied(node, args)
            if not (self._steady[node] and args) or node.op in CONDITIONS or nonnegative(self.marked(own)):
                return own
            if TIME in symbols_in(node):
                least = bounds([node], self._fixed)[0][0]
            else:
                least = evaluate(exact_zeros([node], self._fixed), self.values)[0]
            if not least >= 0:
                return own
            self._behind[mask := symbol(f"part.{len(self._behind)}")] = node
            return mask

        return fold([root], rule, self._masked)[0]


def _when_empty(root: Expr, state: Expr) -> Expr:
    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "lag":
            return node
        return ZERO if node.op == "pow" and args[0] is ZERO and nonnegative(args[1]) else reapplied(node, args)

    return fold([root], rule, {state: ZERO})[0]


def _not_negative(root: Expr) -> bool:
    return (parts := by_sign(root)) is not None and parts[1] is ZERO
