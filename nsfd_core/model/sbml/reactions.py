"""Turning SBML reactions into flows, and finding which states are not proved to stay non-negative."""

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

_WRITABLE = re.compile(r"[0-9]{1,9}(\.[0-9]{1,17})?")  # the numbers that a flow's text allows as a coefficient
_TRACE = 1e-30  # times the largest initial value; it replaces an initial value of 0, which would hide a rate's sign


def reaction_flows(quantities: Quantities, reaction: str, place: Mapping[str, int]) -> Iterator[Flow]:
    """The flows of one reaction. `place` has the index of each state.

    There is usually one flow. Species get separate flows if they differ in their conversion factor or compartment size,
    or if a stoichiometry is not a plain number.
    """
    groups: dict[tuple[Expr, Expr], tuple[dict[int, Fraction], dict[int, Fraction]]] = {}
    for name, sign, written in quantities.contents.reactions[reaction]:
        var, count = quantities.variables[name], quantities.now(written)
        if count.op == "const" and count.value < 0:
            sign, count = -sign, -count
        plain = count.op == "const" and _WRITABLE.fullmatch(repr(count))
        size = quantities.now(value_of(var.compartment)) if var.per_size and name not in quantities.amounts else ONE
        if count is not ZERO:
            factor = applied("mul", quantities.now(var.conversion), ONE if plain else count)
            side, i = groups.setdefault((factor, size), ({}, {}))[sign > 0], place[quantities.holders[name]]
            units = count.value if plain and count is not ONE else ONE_UNIT
            side[i] = side[i] + units if i in side else units
    rate = quantities.now(value_of(reaction))
    for (factor, size), (sources, targets) in groups.items():
        if sources != targets:
            yield Flow(tuple(sources.items()), tuple(targets.items()), applied("mul", factor, _divided(rate, size)))


def _divided(rate: Expr, size: Expr) -> Expr:
    """rate/size. Most kinetic laws have the compartment's size as a factor, which is then cancelled."""

    def without(node: Expr, depth: int) -> Expr | None:
        if node is size:
            return ONE
        for k in range({"mul": 2, "div": 1, "neg": 1}.get(node.op, 0) if depth else 0):
            if (rest := without(node.args[k], depth - 1)) is not None:
                return applied(node.op, *node.args[:k], rest, *node.args[k + 1 :])
        return None

    return rate if size is ONE else without(rate, 8) or applied("div", rate, size)


class Signs:
    """Finds which names must be declared `signed`, so that all other names provably stay non-negative.

    It starts from the names with negative values, and adds each name that a flow, equation or event could make
    negative, until nothing changes. A subexpression of t and constants alone, such as 1 - efficacy, is taken to have
    the sign that it has at the file's values.
    """

    def __init__(self, states: Sequence[str], values: Mapping[str, float], changing: Collection[str]) -> None:
        self.states, self.changing = states, {*states, *changing}
        self.values = {symbol(name): value for name, value in values.items()}
        self.signed = {name for name, value in values.items() if value < 0}
        self._fixed = {symbol(name): (value, value) for name, value in values.items() if name not in self.changing}
        self._fixed[TIME] = 0.0, math.inf
        self._is_fixed = dict.fromkeys(self._fixed, True)
        self._masked: dict[Expr, Expr] = {}
        self._unmasked: dict[Expr, Expr] = {}
        trace = _TRACE * (max((values[name] for name in states), default=0.0) or 1.0)
        self._start = self.values | {symbol(name): values[name] or trace for name in states} | {TIME: 0.0}
        self._marks: dict[Expr, Expr] = {}

    def marked(self, root: Expr) -> Expr:
        """`root` with the symbol of each name in `signed` replaced by its `Signed` symbol."""

        def rule(node: Expr, args: list[Expr]) -> Expr:
            return symbol(self.name(node.value)) if node.op == "symbol" else reapplied(node, args)

        return fold([root], rule, self._marks)[0] if self.signed else root

    def name(self, name: str) -> str:
        return Signed(name) if name in self.signed else name

    def settle(
        self, flows: Sequence[Flow], equations: Mapping[str, Expr], assignments: Sequence[tuple[str, Expr]]
    ) -> list[Flow]:
        """Complete `signed`, and return the flows with each marked as one-way or reversible.

        `equations` has the right-hand sides if the model is built from equations. `assignments` has pairs (name, value)
        from events and histories.
        """
        roots = [*(flow.rate for flow in flows), *equations.values(), *(value for _, value in assignments)]
        readers = collections.defaultdict(set)
        for k, root in enumerate(roots):
            changed = [self.states[i] for i in flows[k].change] if k < len(flows) else []
            for name in [*changed, *(node.value for node in symbols_in(root))]:
                readers[name].add(k)
        others = [*((name, rhs, True) for name, rhs in equations.items()), *((*pair, False) for pair in assignments)]
        directed: dict[int, list[Flow]] = {}
        due: Sequence[int] = range(len(roots))
        while due:
            found = set[str]()
            for k in due:
                if k < len(flows):
                    directed[k], unsafe = self._direct(flows[k])
                    found.update(self.states[i] for i in unsafe)
                elif (other := others[k - len(flows)])[0] not in self.signed and not self._stays_nonnegative(*other):
                    found.add(other[0])
            self.signed |= found
            self._marks, due = {}, sorted({k for name in found for k in readers[name]})
        return [flow for k in range(len(flows)) for flow in directed[k]]

    def _stays_nonnegative(self, name: str, formula: Expr, is_rate: bool) -> bool:
        """Whether a right-hand side (if `is_rate`) or an assigned value provably keeps the name non-negative."""
        masked = self.marked(self._mask(formula))
        return _not_negative(_when_empty(masked, symbol(name)) if is_rate else masked)

    def _direct(self, flow: Flow) -> tuple[list[Flow], list[int]]:
        """The flow as one-way or reversible flows, and the indices of the states that it could make negative."""
        signed = frozenset(i for i, _ in flow.sources + flow.targets if self.states[i] in self.signed)
        whole = Flow(flow.sources, flow.targets, self.marked(flow.rate), signed)
        masked, y = self.marked(self._mask(flow.rate)), {i: symbol(self.states[i]) for i in flow.change}
        if whole.only_signed:
            return [whole], []
        if nonnegative(masked):
            return [whole], [i for i in whole.losses if not vanishes(whole.rate, y[i])]
        taken = [symbol(self.name(self.states[i])) for i, count in flow.change.items() if count < 0]
        stops = taken and all(vanishes(whole.rate, source) for source in taken)
        if stops and not evaluate([flow.rate], self._start)[0] < 0:  # treat the reaction as irreversible
            return [whole], [i for i in whole.gains if i not in signed and not _not_negative(_when_empty(masked, y[i]))]
        ways = [Flow(whole.sources, whole.targets, whole.rate, signed, reversible=True)]
        halves = one_way(ways[0])
        if masked is not whole.rate and (parts := by_sign(masked)):
            forward, back = map(self.marked, fold(parts, reapplied, dict(self._unmasked)))
            halves = [whole.at_rate(forward), Flow(whole.targets, whole.sources, back, signed)]
            ways = halves = [half for half in halves if half.rate is not ZERO] or ways
        return ways, [i for half in halves for i in half.losses if not vanishes(half.rate, y[i])]

    def _mask(self, root: Expr) -> Expr:
        """`root` with a new symbol for each subexpression that is non-negative by its values but not by its form."""

        def rule(node: Expr, args: list[Expr]) -> Expr:
            self._is_fixed.setdefault(node, node.op != "symbol" and all(map(self._is_fixed.get, node.args)))
            rebuilt = reapplied(node, args)
            if not (self._is_fixed[node] and args) or node.op in CONDITIONS or nonnegative(self.marked(rebuilt)):
                return rebuilt
            if TIME in symbols_in(node):
                least = bounds([node], self._fixed)[0][0]
            else:
                least = evaluate(exact_zeros([node], self._fixed), self.values)[0]
            if not least >= 0:
                return rebuilt
            self._unmasked[mask := symbol(f"part.{len(self._unmasked)}")] = node
            return mask

        return fold([root], rule, self._masked)[0]


def _when_empty(root: Expr, state: Expr) -> Expr:
    """`root` with the state's current value set to 0. Its delayed values are left unchanged."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "lag":
            return node
        return ZERO if node.op == "pow" and args[0] is ZERO and nonnegative(args[1]) else reapplied(node, args)

    return fold([root], rule, {state: ZERO})[0]


def _not_negative(root: Expr) -> bool:
    return (parts := by_sign(root)) is not None and parts[1] is ZERO
