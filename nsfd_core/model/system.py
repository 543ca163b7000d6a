"""`System`: a model's symbolic structure, without parameter values. Schemes and generated code depend only on this."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import (
    COMPARISONS,
    ONE,
    PAST,
    START,
    TIME,
    Expr,
    Signed,
    call,
    fold,
    gc_paused,
    is_staircase,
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
from nsfd_core.model.algebra.shared_sums import expand_rhs, without_exchange
from nsfd_core.model.algebra.terms import Terms
from nsfd_core.model.calendar import Calendar, is_a_time
from nsfd_core.model.events import Event
from nsfd_core.model.flows import Flow, right_hand_sides, with_rates
from nsfd_core.model.invariants.dependences import transposed
from nsfd_core.model.invariants.linear import (
    LinearInvariant,
    Weights,
    conserved_totals,
    each_conserves,
    population_invariants,
    weighted_sum,
)
from nsfd_core.model.memory.declaration import ModelMemory
from nsfd_core.model.names import Names, SbmlRoute
from nsfd_core.model.reading.indexed_form import IndexedForm
from nsfd_core.model.reading.keys import size_of
from nsfd_core.model.series import Series
from nsfd_core.model.spatial.grid import Space

T = TypeVar("T")
_MAX_TERMS_SHOWN = 40  # in the text of a total
_LARGE_MODEL = 200  # states; in a larger model, the search for invariants skips diffusion-like flows if it can


class Imported(NamedTuple):
    """What a System keeps from the SBML file that it was read from.

    Attributes:
        flows: The reactions with their net rates, before reversible ones are split into two directions.
        renamed: The new name of each id that has a meaning of its own in a model file, such as t.
        routes: For an id, the state or parameter that receives a value which the user gives for that id.
        signed_species: The indices of the states that are species and are not proved to stay non-negative.
        constraints: The conditions of the file's constraints.
    """

    flows: tuple[Flow, ...]
    renamed: dict[str, str]
    routes: dict[str, SbmlRoute]
    signed_species: list[int]
    constraints: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class System:
    """The differential equations y' = rhs(t, y, p) of a model, with its flows, events and names.

    Every expression here is in t, the states and the parameters alone: the names under [let] are already substituted.
    States and parameters are referred to by their index in `states` and `parameters`.

    Attributes:
        states: The names of the states, with every member of a stratified state listed.
        parameters: The names of the parameters, listed likewise.
        rhs: The right-hand side of each state's equation.
        written_flows: The flows as the user gave them, or None for a model given as equations. See also `flows`.
        lets: The expression of each name under [let] and [series].
        events: The events. An event that is written with strata appears once for each label.
        infected: The indices of the infected states.
        new_infections: The terms that the user listed as new infections, if any.
        arrays: The strata of each name that has any.
        strata: The strata that [strata] declares.
        space: The grid of a spatial model.
        calendar: The date of t = 0 and the unit of time.
        series: The functions of t that are given as data.
        replans: Whether a run computes its breakpoints again after an event has set a parameter.
        imported: What is kept from an SBML file.
        transport: The flows of diffusion and drift between cells. Pairing leaves these flows unchanged.
        memory: The history before the start, and the orders of Caputo derivatives.
        hidden: How many of the last states are auxiliary, and so appear in no output.
        indexed_form: For a model with strata or space, its expressions with their indices left in.
    """

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    rhs: tuple[Expr, ...]
    written_flows: tuple[Flow, ...] | None = None
    lets: dict[str, Expr] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    infected: tuple[int, ...] = ()
    new_infections: tuple[Expr, ...] | None = None
    arrays: dict[str, Axes] = field(default_factory=dict)
    strata: tuple[Stratum, ...] = ()
    space: Space | None = None
    calendar: Calendar | None = None
    series: tuple[Series, ...] = ()
    replans: bool = False
    imported: Imported | None = None
    transport: tuple[Flow, ...] = ()
    memory: ModelMemory = field(default=ModelMemory(), kw_only=True)
    hidden: int = field(default=0, kw_only=True)
    indexed_form: IndexedForm | None = field(default=None, kw_only=True)
    # A copy made by `stand_in` overrides this with the system that it was made from, and the `meanings`.
    _original: ClassVar[tuple[System, dict[Expr, Expr]] | None] = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fields but no cached results.

        Keyword-only fields, which older pickles lack, are restored by name.
        """
        given = {item: getattr(self, item.name) for item in dataclasses.fields(self)}
        by_name = {item.name: value for item, value in given.items() if item.kw_only}
        return type(self), tuple(value for item, value in given.items() if not item.kw_only), by_name

    def cached(self, key: Hashable, make: Callable[..., T], *arguments: Any) -> T:
        """The result of `make(*arguments)`, computed once for this system and stored under `key`."""
        try:
            return self._cache[key]
        except KeyError:
            pass
        return self._cache.setdefault(key, make(*arguments))

    @lazy
    def _cache(self) -> dict[Hashable, Any]:
        return {}

    @lazy
    def y(self) -> tuple[Expr, ...]:
        """The symbols of the states."""
        return tuple(map(symbol, self.states))

    @lazy
    def p(self) -> tuple[Expr, ...]:
        """The symbols of the parameters."""
        return tuple(map(symbol, self.parameters))

    @lazy
    def signed(self) -> frozenset[int]:
        """The indices of the states that may be negative. The name of such a state has the type `Signed`."""
        return frozenset(i for i, name in enumerate(self.states) if type(name) is Signed)

    @lazy
    def event_parameters(self) -> tuple[int, ...]:
        """The indices of the parameters that events set."""
        return tuple(sorted({k for event in self.events for k, _ in event.sets}))

    @lazy
    def p_set_by_events(self) -> tuple[Expr, ...]:
        """The symbols of the parameters that events set."""
        return tuple(self.p[k] for k in self.event_parameters)

    @property
    def counters(self) -> int:
        """How many of the last states are counters, which only add up what passes along flows (see `counting`)."""
        return 0

    @lazy
    def lags(self) -> list[Expr]:
        """Every node lag(expression, delay) in the rates, the names under [let] and the events."""
        others = walk([*self._rates(), *self._other_formulas()], dict.fromkeys(self.nodes))
        return [node for node in (*self.nodes, *others) if node.op == "lag"]

    @lazy
    def delays(self) -> list[Expr]:
        """The distinct delays of the `lags`."""
        return list(dict.fromkeys(lag.args[1] for lag in self.lags))

    @lazy
    def recorded(self) -> dict[Expr, Expr]:
        """The past values that a run stores with each output, so that delayed names under [let] can be evaluated later.

        The keys are new symbols, and each value is the past value that its symbol stands for.
        """
        if not self.lags:
            return {}
        from nsfd_core.model.memory.delays import to_record

        return to_record(self)

    @lazy
    def further_rows(self) -> tuple[Expr, ...]:
        """The rows of a run's output after the states: `recorded` past values, then parameters that events set."""
        return (*self.recorded, *self.p_set_by_events)

    @lazy
    def has_memory(self) -> bool:
        """Whether the model has delays or Caputo derivatives."""
        return bool(self.lags or self.memory.orders)

    def rewritten(self, change: Callable[[list[Expr]], list[Expr]]) -> System:
        """A copy (see `stand_in`) in which `change` has rewritten the equations, rates, names and events."""
        flows = [*(self.written_flows or ()), *self.transport]
        roots = [*self.rhs, *(flow.rate for flow in flows), *self._other_formulas()]
        new = dict(zip(roots, change(roots), strict=True))
        moved = [flow.at_rate(new[flow.rate]) for flow in flows]
        lags = dict(zip(change(self.lags), self.lags, strict=True))
        return self.stand_in(
            {now: old for now, old in (lags | {now: old for old, now in new.items()}).items() if now.args},
            rhs=tuple(map(new.__getitem__, self.rhs)),
            written_flows=None if self.written_flows is None else tuple(moved[: len(self.written_flows)]),
            transport=tuple(moved[len(self.written_flows or ()) :]),
            lets={name: new[meaning] for name, meaning in self.lets.items()},
            events=tuple(event.rewritten(new) for event in self.events),
        )

    def number_of(self, k: int) -> int:
        """The position of `events[k]` in the user's list of events, counted from 0."""
        listed = self.events[k].listed
        return k if listed is None else listed

    @lazy
    def triggers(self) -> list[Expr]:
        """The conditions whose changes a run must locate for its events.

        For a == b, the run locates where a < b changes.
        """
        conditions = [event.when for event in self.events if event.when]
        return conditions + [node.args[0] < node.args[1] for node in walk(conditions) if node.op == "eq"]

    @lazy
    def naming(self) -> Names:
        """The lookup from names and keys to states, parameters and named expressions."""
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
        """What each name means in a user's expression, as the parser takes it."""
        return self.naming.scope

    def is_a_time(self, name: Expr, *also: Expr) -> bool:
        """Whether the model, or an expression in `also`, uses the symbol `name` as a time, as in t < name."""
        moments = [moment for event in self.events for moment in event.moments]
        roots = [*self._rates(), *self._other_formulas(), *also]
        for k, value in (pair for event in self.events for pair in event.sets):
            moments += [value] if name in walk([value]) and is_a_time(self.p[k], roots, moments) else []
        return is_a_time(name, roots, moments)

    @lazy
    def names(self) -> dict[Expr, str]:
        """The name under [let] of each subexpression that has one, for printing."""
        return {meaning: name for name, meaning in self.lets.items() if meaning.args}

    @lazy
    @gc_paused()
    def conserved(self) -> list[Weights]:
        """A basis of the weighted totals that are constant for all parameter values.

        Solvers limit a flow that would continue when its source is empty, so a total must survive that limiting too.
        """
        if self.written_flows is None or not self.empty_source_flows:
            return conserved_totals(*self._terms)
        return self._conserved_if_scaled({flow for flow, _ in self.empty_source_flows})

    @lazy
    def _terms(self) -> tuple[list[Terms], list[tuple[int, ...]] | None]:
        """The right-hand sides multiplied out, for the search for invariants.

        If diffusion-like flows were left out (see `without_exchange`), the second item lists the classes of states that
        those flows join. Otherwise it is None.
        """
        fewer = self.written_flows and len(self.y) > _LARGE_MODEL and without_exchange(self.written_flows, self.y)
        return fewer or (expand_rhs(self.rhs, self.y)[0], None)

    def _conserved_if_scaled(self, chosen: Collection[Flow]) -> list[Weights]:
        """The totals that stay conserved if each chosen flow is scaled by an unknown factor for its sources."""
        scales = {flow: symbol(f"scale.{sorted(flow.losses)}") for flow in chosen}
        scaled = (flow.at_rate(flow.rate * scales.get(flow, ONE)) for flow in self.flows)
        return conserved_totals(expand_rhs(right_hand_sides(scaled, len(self.states)), self.y)[0])

    @lazy
    @gc_paused()
    def flows(self) -> tuple[Flow, ...]:
        """The flows: as the user wrote them, or else as found by pairing the terms of the equations."""
        return self._paired(self.rhs) if self.written_flows is None else self.written_flows

    def _paired(self, rhs: Sequence[Expr]) -> tuple[Flow, ...]:
        """The flows that pairing finds in `rhs`.

        Transport between cells is subtracted first, and added back unchanged.
        """
        local = right_hand_sides((flow.at_rate(-flow.rate) for flow in self.transport), len(rhs), rhs)
        flows = (*pair_terms(local, self.y, self.conserved), *self.transport)
        if not self.signed:
            return flows
        return tuple(Flow(f.sources, f.targets, f.rate, self.signed.intersection(f.change)) for f in flows)

    @lazy
    @gc_paused()
    def balanced_flows(self) -> tuple[Flow, ...]:
        """Flows with the same right-hand sides, arranged so that a scheme which scales each flow conserves the totals.

        These are `flows`, unless a total is conserved only because separate flows cancel, as births that equal deaths
        do. Then the terms are paired again, so that those deaths become flows into the newborns' state.
        """
        if self.written_flows is None or not self.conserved or each_conserves(self.flows, self.conserved):
            return self.flows
        if len(self._conserved_if_scaled(self.flows)) == len(self.conserved):
            return self.flows
        capped = dict.fromkeys(flow for flow, _ in self.empty_source_flows)
        others = right_hand_sides((flow for flow in self.flows if flow not in capped), len(self.states))
        return (*self._paired(others), *capped)

    @lazy
    def stoichiometry(self) -> dict[int, Weights]:
        """The stoichiometric matrix: for each state, its change per unit of each flow, by the index in `flows`."""
        return transposed(flow.change for flow in self.flows)

    @lazy
    def populations(self) -> list[tuple[int, ...]]:
        """The populations, such as hosts and vectors: the connected components of the states, joined by flows."""
        return components((flow.change for flow in self.balanced_flows), len(self.states))

    @lazy
    @gc_paused()
    def invariants(self) -> list[LinearInvariant]:
        """The populations' totals that obey N' = inflow - rate*N for all parameter values, conserved or not."""
        return population_invariants(self._terms[0], self.y, self.populations)

    @property
    def changing_totals(self) -> list[LinearInvariant]:
        """The `invariants` that are not conserved."""
        return [invariant for invariant in self.invariants if not invariant.conserved]

    @lazy
    def empty_source_flows(self) -> list[tuple[Flow, int]]:
        """Pairs (flow, source) where the flow continues when that source is empty, which can make it negative."""
        return [(f, i) for f in self.flows for i in f.losses if not vanishes(f.rate, self.y[i])]

    @lazy
    def unknown_sign_flows(self) -> list[Flow]:
        """The flows whose rate cannot be proved non-negative from its formula."""
        signs = all_nonnegative(flow.rate for flow in self.flows)
        return [flow for flow, sure in zip(self.flows, signs, strict=True) if not sure]

    @lazy
    def nodes(self) -> list[Expr]:
        """Every subexpression of the right-hand sides."""
        return walk(self.rhs)

    @lazy
    def jacobian(self) -> list[dict[int, Expr]]:
        """The sparse Jacobian: for each equation, its nonzero derivatives by state index."""
        return jacobian(self.rhs, self.y)

    @lazy
    def autonomous(self) -> bool:
        """Whether the right-hand sides are free of t."""
        return TIME not in self.nodes

    @lazy
    def _time_only_parts(self) -> list[Expr]:
        roots = [*self._rates(), *self.triggers]
        timed = not self.autonomous or TIME in walk(roots, dict.fromkeys(self.nodes))
        return self.of_time_alone(roots) if timed else []

    @lazy
    def in_fixed_steps(self) -> System:
        """The system for a run with fixed steps.

        Such a run locates no roots. So a condition on t and on a parameter that events set must become a breakpoint,
        which is computed again after each such event.
        """
        other = dataclasses.replace(self, replans=True) if self.event_parameters else self
        return self if (other.switches, other.corners) == (self.switches, self.corners) else other

    def of_time_alone(self, roots: Iterable[Expr]) -> list[Expr]:
        """The subexpressions of `roots` that depend on t, but on nothing else that changes during a run."""
        changing = [PAST, START, *self.y, *(() if self.replans else self.p_set_by_events)]
        dependence = dict.fromkeys(changing, 2) | {TIME: 1}  # 0 is constant, 1 depends on t alone, 2 depends on more
        fold(roots, lambda _, inner: max(inner, default=0), dependence)
        return [node for node, kind in dependence.items() if kind == 1]

    @lazy
    def switches(self) -> tuple[Expr, ...]:
        """The subexpressions that jump at times known in advance (the breakpoints), such as t < 30 and floor(t)."""
        parts = (_quotient(node) if node.op == "mod" else node for node in self._time_only_parts)
        return tuple(dict.fromkeys(node for node in parts if node.op in COMPARISONS or is_staircase(node)))

    @lazy
    def corners(self) -> tuple[Expr, ...]:
        """For each min, max or abs of a function of t, a comparison that changes where its derivative jumps."""
        nodes = [node for node in self._time_only_parts if node.op in ("min", "max", "abs")]
        return tuple(node.args[0] < (0 if node.op == "abs" else node.args[1]) for node in nodes)

    def _other_formulas(self) -> list[Expr]:
        """The expressions under [let] and in the events."""
        return [*self.lets.values(), *(formula for event in self.events for formula in event.formulas)]

    def _rates(self) -> list[Expr]:
        return [*self.rhs, *(flow.rate for flow in self.written_flows or ())]

    @lazy
    def _switch_symbols(self) -> list[Expr]:
        kinds = (str if switch.op in COMPARISONS or nonnegative(switch) else Signed for switch in self.switches)
        return [symbol(kind(f"switch.{k}")) for k, kind in enumerate(kinds)]

    @lazy
    def frozen_switches(self) -> dict[Expr, Expr]:
        """For each subexpression that jumps at a breakpoint, the expression that replaces it between them."""
        pairs = zip(self.switches, self._switch_symbols, strict=True)
        known = {switch: flag > 0 if switch.op in COMPARISONS else flag for switch, flag in pairs}
        for node in (node for node in self._time_only_parts if node.op == "mod"):
            a, b = substitute(node.args, known)
            r = a - b * known[_quotient(node)]  # at a breakpoint, rounding can give this remainder the wrong sign
            known[node] = maximum(r, 0) if b.op == "const" and b.value > 0 else where(b * r < 0, 0, r)
        return known

    def freeze_switches(self, roots: Iterable[Expr]) -> list[Expr]:
        """`roots` with each of the `switches` replaced by its parameter in `piecewise`.

        The parameter of a comparison is 1 while the comparison holds, and otherwise 0.
        """
        return substitute(roots, self.frozen_switches)

    @lazy
    def piecewise(self) -> System:
        """The system between two breakpoints, where each of the `switches` is constant.

        Each switch becomes one more parameter, after the model's parameters. A run sets these at each breakpoint.
        """
        if not self.switches:
            return self
        return self.stand_in(
            {frozen: part for part, frozen in self.frozen_switches.items()},
            parameters=(*self.parameters, *(frozen.value for frozen in self._switch_symbols)),
            rhs=tuple(self.freeze_switches(self.rhs)),
            written_flows=self.written_flows and with_rates(self.written_flows, self.freeze_switches),
            transport=with_rates(self.transport, self.freeze_switches),
            events=tuple(dataclasses.replace(e, when=None) if e.when else e for e in self.events),
            lets=dict(zip(self.lets, self.freeze_switches(self.lets.values()), strict=True)),
        )

    def stand_in(self, meanings: dict[Expr, Expr], **changes: Any) -> System:
        """A copy with some fields changed, for the library's internal use.

        `meanings` maps new expressions in the copy to those that they replace, so that messages can quote the user's
        formulas (see `as_written`).
        """
        other = dataclasses.replace(self, **changes)
        vars(other)["_original"] = self, meanings
        return other

    def as_written(self, root: Expr) -> Expr:
        """An expression of this system or of `piecewise`, turned back into the form that the user wrote."""
        if original := self._original or self.piecewise._original:
            root = fold([root], rebuild, original[1])[0]
        return self._original[0].as_written(root) if self._original else root

    def sum_text(self, weights: Weights) -> str:
        """The text of a weighted total.

        If all members of a stratified state S have one weight, they appear as sum(S).
        """
        terms, left = {}, dict(weights)
        for name, first in self.naming.blocks["state"].items():
            members = range(first, first + size_of(self.arrays.get(name, ())))
            if len(members) > 1 and first in left and all(left.get(i) == left[first] for i in members):
                terms[first] = symbol(f"sum({name})")
                left = {i: w for i, w in left.items() if i not in members[1:]}
        shown = dict(sorted(left.items())[:_MAX_TERMS_SHOWN])
        text = str(weighted_sum(shown, [terms.get(i, state) for i, state in enumerate(self.y)]))
        return text + f" + {len(left) - len(shown):,} more" * (len(left) > len(shown))

    def describe(self, flow: Flow) -> str:
        """The text of a flow of this system or of `piecewise`, as the user would write it."""
        shown = flow.at_rate(self.as_written(flow.rate))
        return self._original[0].describe(shown) if self._original else shown.text(self.states, self.names)


def _quotient(remainder: Expr) -> Expr:
    """floor(a/b), for the node a % b."""
    return call("floor", remainder.args[0] / remainder.args[1])
