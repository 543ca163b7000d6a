"""A model's structure, without its numbers: all that schemes and generated code depend on."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from nsfd_core.expr.graph import COMPARISONS, ONE, TIME, Expr, building, fold, rebuild, substitute, symbol, walk
from nsfd_core.expr.parser import plain
from nsfd_core.expr.signs import vanishes
from nsfd_core.lazy import lazy
from nsfd_core.model.flows import Flow, groups, right_hand_sides
from nsfd_core.model.pairing import pair_terms
from nsfd_core.model.shared_sums import expand_sides
from nsfd_core.model.terms import Terms
from nsfd_core.model.totals import Law, Weights, conserved_totals, laws

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Event:
    """At the times at, at + every, ... up to until, the states take new values, all read from the old."""

    at: Expr
    every: Expr | None
    until: Expr | None
    changes: dict[int, Expr]


@dataclass(frozen=True, eq=False)
class System:
    """Every expression here is in t, the states and the parameters alone: `lets` are already put in."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    rhs: tuple[Expr, ...]
    written_flows: tuple[Flow, ...] | None = None  # None for a model given as equations
    lets: dict[str, Expr] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    infected: tuple[int, ...] = ()
    new_infections: tuple[Expr, ...] | None = None
    signed: tuple[int, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return System, tuple(getattr(self, item.name) for item in dataclasses.fields(self))

    def remembered(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, worked out once for this system."""
        try:
            return self._memory[key]
        except KeyError:
            pass
        return self._memory.setdefault(key, make())

    @lazy
    def _memory(self) -> dict[Hashable, Any]:
        return {}

    @lazy
    def y(self) -> tuple[Expr, ...]:
        return tuple(map(symbol, self.states))

    @lazy
    def p(self) -> tuple[Expr, ...]:
        return tuple(map(symbol, self.parameters))

    @lazy
    def scope(self) -> dict[str, Expr]:
        """What each name means in users' expressions."""
        named = {name: symbol(name) for name in (*self.states, *self.parameters)} | self.lets
        return {plain(name): meaning for name, meaning in named.items()} | {"t": TIME}

    @lazy
    def names(self) -> dict[Expr, str]:
        """The parts that have a name under [let], for printing."""
        return {meaning: name for name, meaning in self.lets.items() if meaning.args}

    @lazy
    @building()
    def conserved(self) -> list[Weights]:
        """The linear totals that stay constant whatever the parameters, also once a source has run empty."""
        if self.written_flows is None or not self.overdrafts:
            return conserved_totals(self._terms)
        return self._conserved_by(self._slowed({flow for flow, _ in self.overdrafts}))

    @lazy
    def _terms(self) -> list[Terms]:
        return expand_sides(self.rhs, self.y)[0]

    def _conserved_by(self, rhs: Sequence[Expr]) -> list[Weights]:
        return conserved_totals(expand_sides(rhs, self.y)[0])

    def _slowed(self, chosen: Collection[Flow]) -> tuple[Expr, ...]:
        """The right-hand sides with the chosen flows each scaled by an unknown that depends on its sources."""
        scales = {flow: symbol(f"scale.{sorted(flow.losses)}") for flow in chosen}
        scaled = (Flow(flow.sources, flow.targets, flow.rate * scales.get(flow, ONE)) for flow in self.flows)
        return right_hand_sides(scaled, len(self.states))

    @lazy
    @building()
    def flows(self) -> tuple[Flow, ...]:
        if self.written_flows is not None:
            return self.written_flows
        return pair_terms(self.rhs, self.y, self.conserved)

    @lazy
    @building()
    def balanced_flows(self) -> tuple[Flow, ...]:
        """The flows, paired afresh if a total is conserved only between them, as by births that equal deaths."""
        if self.written_flows is None or not self.conserved:
            return self.flows
        if len(self._conserved_by(self._slowed(self.flows))) == len(self.conserved):
            return self.flows
        capped = dict.fromkeys(flow for flow, _ in self.overdrafts)
        others = right_hand_sides((flow for flow in self.flows if flow not in capped), len(self.states))
        return (*pair_terms(others, self.y, self.conserved), *capped)

    @lazy
    def groups(self) -> list[tuple[int, ...]]:
        return groups(self.balanced_flows, len(self.states))

    @lazy
    @building()
    def laws(self) -> list[Law]:
        return laws(self._terms, self.y, self.groups)

    @lazy
    def overdrafts(self) -> list[tuple[Flow, int]]:
        """Each flow that goes on when a source is empty, with that source: there the model can go negative."""
        return [(f, i) for f in self.flows for i in f.losses if not vanishes(f.rate, self.y[i])]

    @lazy
    def autonomous(self) -> bool:
        return TIME not in walk(self.rhs)

    @lazy
    def switches(self) -> tuple[Expr, ...]:
        """The comparisons that depend on t but on no state."""
        return tuple(node for node in self.of_time_alone(self._rates()) if node.op in COMPARISONS)

    @lazy
    def corners(self) -> tuple[Expr, ...]:
        """Comparisons that change where a min, max or abs of t has its corner."""
        nodes = [node for node in self.of_time_alone(self._rates()) if node.op in ("min", "max", "abs")]
        return tuple(node.args[0] < (0 if node.op == "abs" else node.args[1]) for node in nodes)

    def _rates(self) -> list[Expr]:
        return [*self.rhs, *(flow.rate for flow in self.written_flows or ())]

    def of_time_alone(self, roots: Iterable[Expr]) -> list[Expr]:
        """The parts of `roots` that depend on t but on no state."""
        holds = dict.fromkeys(self.y, 2) | {TIME: 1}
        fold(roots, lambda _, inner: max(inner, default=0), holds)
        return [node for node, kind in holds.items() if kind == 1]

    def held(self, roots: Iterable[Expr]) -> list[Expr]:
        """`roots` with each switch read from a parameter of `piecewise`, which is 1 or 0."""
        return substitute(roots, {switch: symbol(f"switch.{k}") > 0 for k, switch in enumerate(self.switches)})

    @lazy
    def piecewise(self) -> System:
        """The system between two breakpoints: each switch is one more parameter, after the model's own."""
        if not self.switches:
            return self
        flows = self.written_flows
        if flows is not None:
            rates = self.held(flow.rate for flow in flows)
            flows = tuple(Flow(f.sources, f.targets, rate) for f, rate in zip(flows, rates, strict=True))
        return dataclasses.replace(
            self,
            parameters=(*self.parameters, *(f"switch.{k}" for k in range(len(self.switches)))),
            rhs=tuple(self.held(self.rhs)),
            written_flows=flows,
            lets=dict(zip(self.lets, self.held(self.lets.values()), strict=True)),
        )

    def shown(self, root: Expr) -> Expr:
        """An expression of `piecewise`, with each switch as the user wrote it."""
        return fold([root], rebuild, self._shown)[0] if self.switches else root

    @lazy
    def _shown(self) -> dict[Expr, Expr]:
        return {symbol(f"switch.{k}") > 0: switch for k, switch in enumerate(self.switches)}

    def describe(self, flow: Flow) -> str:
        """A flow of this system or of `piecewise`, in the user's words."""
        return Flow(flow.sources, flow.targets, self.shown(flow.rate)).text(self.states, self.names)
