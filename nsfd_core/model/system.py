"""A model's structure, without its numbers: all that schemes and generated code depend on."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import (
    COMPARISONS,
    ONE,
    PAST,
    START,
    TIME,
    Expr,
    Signed,
    building,
    call,
    fold,
    is_stair,
    maximum,
    rebuild,
    substitute,
    symbol,
    walk,
    where,
)
from nsfd_core.expr.parser import DATES
from nsfd_core.expr.signs import all_nonnegative, nonnegative, vanishes
from nsfd_core.expr.strata import Axes, Stratum
from nsfd_core.expr.templates import SPACE
from nsfd_core.graphs import components
from nsfd_core.lazy import lazy
from nsfd_core.model.algebra.pairing import pair_terms
from nsfd_core.model.algebra.shared_sums import expand_sides, without_exchange
from nsfd_core.model.algebra.terms import Terms
from nsfd_core.model.calendar import Calendar, is_a_time
from nsfd_core.model.events import Event
from nsfd_core.model.flows import Flow, right_hand_sides
from nsfd_core.model.invariants.linear import (
    LinearInvariant,
    Weights,
    conserved_totals,
    each_keeps,
    population_invariants,
    weighted_sum,
)
from nsfd_core.model.memory.declaration import Memory
from nsfd_core.model.names import Names, Route
from nsfd_core.model.reading.indexed_form import IndexedForm
from nsfd_core.model.reading.keys import size_of
from nsfd_core.model.series import Series
from nsfd_core.model.spatial.grid import Space

T = TypeVar("T")
_MOST_SHOWN = 40  # terms
_LARGE = 200  # states


class Imported(NamedTuple):
    """What a system keeps of the SBML file that it came from."""

    flows: tuple[Flow, ...]  # with their net rates
    renamed: dict[str, str]  # the ids that mean something else here, such as t
    routes: dict[str, Route]
    signed_species: list[int]
    constraints: tuple[Expr, ...]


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
    arrays: dict[str, Axes] = field(default_factory=dict)  # the strata of each name that has any
    strata: tuple[Stratum, ...] = ()
    space: Space | None = None
    calendar: Calendar | None = None
    series: tuple[Series, ...] = ()  # each is among the `lets` too
    replans: bool = False  # whether a run finds its breakpoints afresh when an event has set a parameter
    imported: Imported | None = None
    transport: tuple[Flow, ...] = ()  # between cells; these stay as they are when terms are paired
    memory: Memory = field(default=Memory(), kw_only=True)
    hidden: int = field(default=0, kw_only=True)  # how many of the last states no output shows
    indexed_form: IndexedForm | None = field(default=None, kw_only=True)  # only with strata or space

    def __reduce__(self) -> tuple[Any, ...]:
        """Fields that released pickles lack are given by name."""
        given = {item: getattr(self, item.name) for item in dataclasses.fields(self)}
        by_name = {item.name: value for item, value in given.items() if item.kw_only}
        return type(self), tuple(value for item, value in given.items() if not item.kw_only), by_name

    def remembered(self, key: Hashable, make: Callable[..., T], *arguments: Any) -> T:
        """What `make` gives for those arguments, worked out once for this system."""
        try:
            return self._remembered[key]
        except KeyError:
            pass
        return self._remembered.setdefault(key, make(*arguments))

    @lazy
    def _remembered(self) -> dict[Hashable, Any]:
        return {}

    @lazy
    def y(self) -> tuple[Expr, ...]:
        return tuple(map(symbol, self.states))

    @lazy
    def p(self) -> tuple[Expr, ...]:
        return tuple(map(symbol, self.parameters))

    @lazy
    def signed(self) -> frozenset[int]:
        """The states that may be negative. Their names, and so their symbols, are `Signed`."""
        return frozenset(i for i, name in enumerate(self.states) if type(name) is Signed)

    @lazy
    def settable(self) -> tuple[int, ...]:
        """The parameters that events set."""
        return tuple(sorted({k for event in self.events for k, _ in event.sets}))

    @property
    def counters(self) -> int:
        """How many of the last states only count what passes along the flows."""
        return 0

    @lazy
    def lags(self) -> list[Expr]:
        formulas = [formula for event in self.events for formula in event.formulas]
        others = walk([*self._rates(), *self.lets.values(), *formulas], dict.fromkeys(self.nodes))
        return [node for node in (*self.nodes, *others) if node.op == "lag"]

    @lazy
    def delays(self) -> list[Expr]:
        return list(dict.fromkeys(lag.args[1] for lag in self.lags))

    @lazy
    def recorded(self) -> dict[Expr, Expr]:
        """What each output has to keep of the past, for the names under [let]: a symbol, and what it stands for."""
        if not self.lags:
            return {}
        from nsfd_core.model.memory.delays import to_record

        return to_record(self)

    @lazy
    def further_rows(self) -> tuple[Expr, ...]:
        """What an output holds after the states and their counters."""
        return (*self.recorded, *(self.p[k] for k in self.settable))

    @lazy
    def has_memory(self) -> bool:
        return bool(self.lags or self.memory.orders)

    def rewritten(self, change: Callable[[list[Expr]], list[Expr]]) -> System:
        """A stand-in with each of its formulas changed so."""
        flows = [*(self.written_flows or ()), *self.transport]
        formulas = [formula for event in self.events for formula in event.formulas]
        roots = [*self.rhs, *(flow.rate for flow in flows), *self.lets.values(), *formulas]
        new = dict(zip(roots, change(roots), strict=True))
        moved = [flow.at_rate(new[flow.rate]) for flow in flows]
        lags = dict(zip(change(self.lags), self.lags, strict=True))
        return self.stand_in(
            {own: old for own, old in (lags | {own: old for old, own in new.items()}).items() if own.args},
            rhs=tuple(map(new.__getitem__, self.rhs)),
            written_flows=None if self.written_flows is None else tuple(moved[: len(self.written_flows)]),
            transport=tuple(moved[len(self.written_flows or ()) :]),
            lets={name: new[meaning] for name, meaning in self.lets.items()},
            events=tuple(event.rewritten(new) for event in self.events),
        )

    def number_of(self, k: int) -> int:
        """The number in the model of one of the `events`."""
        listed = self.events[k].listed
        return k if listed is None else listed

    @lazy
    def triggers(self) -> list[Expr]:
        """The conditions whose changes a run must find for its events. An equality holds where its sides cross."""
        own = [event.when for event in self.events if event.when]
        return own + [node.args[0] < node.args[1] for node in walk(own) if node.op == "eq"]

    @lazy
    def naming(self) -> Names:
        names = Names(self.states, self.parameters, self.arrays, self.strata)
        names.define(self.lets)
        if self.imported:
            names.routes = self.imported.routes
        if self.calendar:
            names.scope[DATES] = self.calendar.time_in_text
        if self.space:
            names.scope[SPACE] = self.space.averaged
        return names

    @property
    def scope(self) -> dict[str, Any]:
        """What each name means in users' expressions."""
        return self.naming.scope

    def is_a_time(self, name: Expr, *also: Expr) -> bool:
        formulas = [formula for event in self.events for formula in event.formulas]
        moments = [moment for event in self.events for moment in event.moments]
        roots = [*self._rates(), *self.lets.values(), *formulas, *also]
        for k, value in (pair for event in self.events for pair in event.sets):
            moments += [value] if name in walk([value]) and is_a_time(self.p[k], roots, moments) else []
        return is_a_time(name, roots, moments)

    @lazy
    def names(self) -> dict[Expr, str]:
        """The parts that have a name under [let], for printing."""
        return {meaning: name for name, meaning in self.lets.items() if meaning.args}

    @lazy
    @building()
    def conserved(self) -> list[Weights]:
        """The linear totals that stay constant whatever the parameters, also once a source has run empty."""
        if self.written_flows is None or not self.overdrafts:
            return conserved_totals(*self._terms)
        return self._conserved_by(self._slowed({flow for flow, _ in self.overdrafts}))

    @lazy
    def _terms(self) -> tuple[list[Terms], list[tuple[int, ...]] | None]:
        """Those that count in a total; and if some are left out, the classes of states within which those cancel."""
        fewer = self.written_flows and len(self.y) > _LARGE and without_exchange(self.written_flows, self.y)
        return fewer or (expand_sides(self.rhs, self.y)[0], None)

    def _conserved_by(self, rhs: Sequence[Expr]) -> list[Weights]:
        return conserved_totals(expand_sides(rhs, self.y)[0])

    def _slowed(self, chosen: Collection[Flow]) -> tuple[Expr, ...]:
        """The right-hand sides with the chosen flows each scaled by an unknown that depends on its sources."""
        scales = {flow: symbol(f"scale.{sorted(flow.losses)}") for flow in chosen}
        scaled = (flow.at_rate(flow.rate * scales.get(flow, ONE)) for flow in self.flows)
        return right_hand_sides(scaled, len(self.states))

    @lazy
    @building()
    def flows(self) -> tuple[Flow, ...]:
        if self.written_flows is not None:
            return self.written_flows
        return self._paired(self.rhs)

    def _paired(self, rhs: Sequence[Expr]) -> tuple[Flow, ...]:
        local = right_hand_sides((flow.at_rate(-flow.rate) for flow in self.transport), len(rhs), rhs)
        flows = (*pair_terms(local, self.y, self.conserved), *self.transport)
        if not self.signed:
            return flows
        return tuple(Flow(f.sources, f.targets, f.rate, self.signed.intersection(f.change)) for f in flows)

    @lazy
    @building()
    def balanced_flows(self) -> tuple[Flow, ...]:
        """The flows, paired afresh if a total is conserved only between them, as by births that equal deaths."""
        if self.written_flows is None or not self.conserved or each_keeps(self.flows, self.conserved):
            return self.flows
        if len(self._conserved_by(self._slowed(self.flows))) == len(self.conserved):
            return self.flows
        capped = dict.fromkeys(flow for flow, _ in self.overdrafts)
        others = right_hand_sides((flow for flow in self.flows if flow not in capped), len(self.states))
        return (*self._paired(others), *capped)

    @lazy
    def groups(self) -> list[tuple[int, ...]]:
        """The populations that no flow joins."""
        return components((flow.change for flow in self.balanced_flows), len(self.states))

    @lazy
    @building()
    def invariants(self) -> list[LinearInvariant]:
        """The populations whose totals obey N' = inflow - rate*N whatever the parameters, conserved ones too."""
        return population_invariants(self._terms[0], self.y, self.groups)

    @property
    def changing_totals(self) -> list[LinearInvariant]:
        return [invariant for invariant in self.invariants if not invariant.conserved]

    @lazy
    def overdrafts(self) -> list[tuple[Flow, int]]:
        """Each flow that goes on when a source is empty, with that source: there the model can go negative."""
        return [(f, i) for f in self.flows for i in f.losses if not vanishes(f.rate, self.y[i])]

    @lazy
    def unsure(self) -> list[Flow]:
        """The flows whose form does not show that their rates are 0 or more."""
        signs = all_nonnegative(flow.rate for flow in self.flows)
        return [flow for flow, sure in zip(self.flows, signs, strict=True) if not sure]

    @lazy
    def nodes(self) -> list[Expr]:
        """Those of the right-hand sides, for a look at what they hold."""
        return walk(self.rhs)

    @lazy
    def jacobian(self) -> list[dict[int, Expr]]:
        return jacobian(self.rhs, self.y)

    @lazy
    def autonomous(self) -> bool:
        return TIME not in self.nodes

    @lazy
    def _timed(self) -> list[Expr]:
        roots = [*self._rates(), *self.triggers]
        timed = not self.autonomous or TIME in walk(roots, dict.fromkeys(self.nodes))
        return self.of_time_alone(roots) if timed else []

    @lazy
    def in_fixed_steps(self) -> System:
        """Fixed steps locate no condition, so one on t and on a parameter that events set must be a breakpoint too."""
        other = dataclasses.replace(self, replans=True) if self.settable else self
        return self if (other.switches, other.corners) == (self.switches, self.corners) else other

    def of_time_alone(self, roots: Iterable[Expr]) -> list[Expr]:
        """The parts of `roots` that depend on t, but on nothing else that changes in a run."""
        changing = [PAST, START, *self.y, *(self.p[k] for k in self.settable if not self.replans)]
        holds = dict.fromkeys(changing, 2) | {TIME: 1}
        fold(roots, lambda _, inner: max(inner, default=0), holds)
        return [node for node, kind in holds.items() if kind == 1]

    @lazy
    def switches(self) -> tuple[Expr, ...]:
        """What jumps at times that are known beforehand: comparisons, and whole numbers such as floor(t)."""
        parts = (_quotient(node) if node.op == "mod" else node for node in self._timed)
        return tuple(dict.fromkeys(node for node in parts if node.op in COMPARISONS or is_stair(node)))

    @lazy
    def corners(self) -> tuple[Expr, ...]:
        """Comparisons that change where a min, max or abs of t has its corner."""
        nodes = [node for node in self._timed if node.op in ("min", "max", "abs")]
        return tuple(node.args[0] < (0 if node.op == "abs" else node.args[1]) for node in nodes)

    def _rates(self) -> list[Expr]:
        return [*self.rhs, *(flow.rate for flow in self.written_flows or ())]

    @lazy
    def _switch_symbols(self) -> list[Expr]:
        kinds = (str if switch.op in COMPARISONS or nonnegative(switch) else Signed for switch in self.switches)
        return [symbol(kind(f"switch.{k}")) for k, kind in enumerate(kinds)]

    @lazy
    def holding(self) -> dict[Expr, Expr]:
        """What stands for each part that jumps, between two breakpoints."""
        pairs = zip(self.switches, self._switch_symbols, strict=True)
        known = {switch: held > 0 if switch.op in COMPARISONS else held for switch, held in pairs}
        for node in (node for node in self._timed if node.op == "mod"):
            a, b = substitute(node.args, known)
            rest = a - b * known[_quotient(node)]  # rounding alone can give it the wrong sign, at a breakpoint
            known[node] = maximum(rest, 0) if b.op == "const" and b.value > 0 else where(b * rest < 0, 0, rest)
        return known

    def held(self, roots: Iterable[Expr]) -> list[Expr]:
        """`roots` with each switch read from a parameter of `piecewise`, which for a comparison is 1 or 0."""
        return substitute(roots, self.holding)

    @lazy
    def piecewise(self) -> System:
        """The system between two breakpoints: each switch is one more parameter, after the model's own."""
        if not self.switches:
            return self
        flows = self.written_flows
        if flows is not None:
            rates = self.held(flow.rate for flow in flows)
            flows = tuple(f.at_rate(rate) for f, rate in zip(flows, rates, strict=True))
        return self.stand_in(
            {held: part for part, held in self.holding.items()},
            parameters=(*self.parameters, *(held.value for held in self._switch_symbols)),
            rhs=tuple(self.held(self.rhs)),
            written_flows=flows,
            transport=tuple(map(Flow.at_rate, self.transport, self.held(flow.rate for flow in self.transport))),
            events=tuple(dataclasses.replace(e, when=None) if e.when else e for e in self.events),
            lets=dict(zip(self.lets, self.held(self.lets.values()), strict=True)),
        )

    def stand_in(self, meanings: dict[Expr, Expr], **changes: Any) -> System:
        """A changed copy for a run's own use. Its messages show each key of `meanings` as what that stands for."""
        other = dataclasses.replace(self, **changes)
        vars(other)["_stands_for"] = self, meanings
        return other

    @lazy
    def _stands_for(self) -> tuple[System, dict[Expr, Expr]] | None:
        return None

    def shown(self, root: Expr) -> Expr:
        """An expression of this system or of `piecewise`, as the user wrote it."""
        if own := self._stands_for or self.piecewise._stands_for:
            root = fold([root], rebuild, own[1])[0]
        return self._stands_for[0].shown(root) if self._stands_for else root

    def sum_text(self, weights: Weights) -> str:
        """A total in the user's words, with sum(S) where it weighs all of S alike."""
        terms, left = {}, dict(weights)
        for name, first in self.naming.blocks["state"].items():
            members = range(first, first + size_of(self.arrays.get(name, ())))
            if len(members) > 1 and first in left and all(left.get(i) == left[first] for i in members):
                terms[first] = symbol(f"sum({name})")
                left = {i: w for i, w in left.items() if i not in members[1:]}
        shown = dict(sorted(left.items())[:_MOST_SHOWN])
        text = str(weighted_sum(shown, [terms.get(i, state) for i, state in enumerate(self.y)]))
        return text + f" + {len(left) - len(shown):,} more" * (len(left) > len(shown))

    def describe(self, flow: Flow) -> str:
        """A flow of this system or of `piecewise`, in the user's words."""
        shown = flow.at_rate(self.shown(flow.rate))
        return self._stands_for[0].describe(shown) if self._stands_for else shown.text(self.states, self.names)


def _quotient(remainder: Expr) -> Expr:
    return call("floor", remainder.args[0] / remainder.args[1])
