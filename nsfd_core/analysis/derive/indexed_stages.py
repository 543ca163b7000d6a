"""The equations of the scheme nsfd for a model with strata or cells, each written once for all labels.

An arrow is a flow that still has its indices. The equations are derived from the arrows, and are then compared at
random points with those of the expanded model, which are the ones that run.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from nsfd_core.analysis.derive.indexed_model import Equation, IndexedModel
from nsfd_core.analysis.derive.indices import NoIndexedForm, at_stage, domain, name_of, only_if, read_at, summed_into
from nsfd_core.analysis.derive.paired_terms import PairedTerms
from nsfd_core.analysis.derive.stages import Stages
from nsfd_core.analysis.derive.transport import Transport
from nsfd_core.expr.graph import (
    ONE,
    ZERO,
    Expr,
    H,
    exprel,
    fold,
    maximum,
    minimum,
    rebuild,
    substitute,
    symbol,
    total,
)
from nsfd_core.expr.strata import Family
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.reading.arrows import Arrow
from nsfd_core.model.system import System
from nsfd_core.schemes.derived import exact_totals
from nsfd_core.schemes.patankar import FlowTerm, flow_terms


def change(arrow: Arrow) -> dict[Expr, Fraction]:
    """The net change in each state when the arrow moves one unit. A state whose net change is 0 is left out."""
    net: dict[Expr, Fraction] = {}
    for sign, members in ((-1, arrow.sources), (1, arrow.targets)):
        for state, count in members:
            net[state] = net.get(state, 0) + sign * count
    return {state: count for state, count in net.items() if count}


def directions(arrow: Arrow, model: IndexedModel) -> list[Arrow]:
    """Split a reversible arrow into a forward and a backward arrow, as the expanded model does with its flows."""
    if not arrow.reversible or all(map(model.is_signed, change(arrow))):
        return [arrow]
    forward, back = model.by_sign(arrow.rate) or (maximum(arrow.rate, 0), maximum(-arrow.rate, 0))
    ways = arrow._replace(rate=forward), arrow._replace(sources=arrow.targets, targets=arrow.sources, rate=back)
    return [way for way in ways if way.rate is not ZERO]


def net_rate(state: Expr, rates: Iterable[tuple[Arrow, Expr]]) -> Expr:
    """The rate of change of `state`, if each arrow has the rate that it is paired with."""
    parts = ((arrow, y, n, rate) for arrow, rate in rates for y, n in change(arrow).items())
    terms = ((n, summed_into(state, arrow, y, abs(n) * r)) for arrow, y, n, r in parts if name_of(y) == name_of(state))
    return total(term if n > 0 else -term for n, term in terms)


class IndexedFlows:
    """The model's arrows and the right-hand sides that they give.

    `local_flows` are the written arrows, with each reversible one split in two, and `transport_flows` are diffusion and
    drift. `local_rhs` are the equations without transport, and `rhs` are the complete equations.
    """

    def __init__(self, model: IndexedModel) -> None:
        self.model, space = model, model.system.space
        self.transport = Transport(model, space) if space else None
        self.transport_flows = self.transport.arrows if self.transport else []
        self.local_flows = [way for arrow in model.arrows for way in directions(arrow, model)]
        written = [(arrow, arrow.rate) for arrow in model.arrows]
        self.local_rhs = model.equations or [Equation(state, net_rate(state, written)) for state in model.states]
        moving = [(arrow, arrow.rate) for arrow in self.transport_flows]
        self.rhs = self.added(self.local_rhs, [net_rate(state, moving) for state in model.states])
        model.check(self.rhs, model.system.rhs)

    def added(self, rows: Sequence[Equation], rates: Sequence[Expr]) -> list[Equation]:
        """Add to each equation the entry of `rates` for its state. `rates` has one entry for each state name."""
        more = {name_of(state): (rate, state) for state, rate in zip(self.model.states, rates, strict=True)}
        return [Equation(left, _flat_sum(right, read_at(*more[name_of(left)], left))) for left, right in rows]


def _flat_sum(a: Expr, b: Expr) -> Expr:
    """a + b, built so that it prints without brackets around b."""
    if b.op in ("add", "sub"):
        return _flat_sum(a, b.args[0]) + (b.args[1] if b.op == "add" else -b.args[1])
    return a + b


class IndexedStages(Stages):
    """`Stages` with a pick for each state name and an arrow for each flow.

    `rows` are the right-hand sides of the difference equations. If the model's terms are `paired` into flows, there is
    a row for each of the model's equations. The subscript of a weight is the number of its flow, or the name of the
    state that limits it.
    """

    indexed = True

    def __init__(self, flows: IndexedFlows, given: Expr | None) -> None:
        self.model = model = flows.model
        system, piece, self.y = model.system, model.system.piecewise, tuple(model.states)
        expanded = Stages(piece, given)
        for y, stage in itertools.product(self.y, ("next", "mid")):
            self._declare_values(at_stage(y, stage), [getattr(expanded, stage)[i] for i in model.places(y)])
        self.denominators, decay = {}, {i: x.rate for x in exact_totals(piece) for i in x.weights}
        self.phi = [self._denominator(y, given, decay) for y in self.y]

        self.paired = expanded.paired
        if self.paired and (expanded.reactions or expanded.capped):
            raise NoIndexedForm
        drained = frozenset(i for flow in system.flows for i in flow.losses)
        arrows = flows.transport_flows if self.paired else [*flows.local_flows, *flows.transport_flows]
        self.arrows = {self._classify(arrow, drained): arrow for arrow in arrows}
        self._derive([*self.arrows])
        local = PairedTerms(model).rows(flows.local_rhs) if self.paired else [Equation(y, ZERO) for y in self.y]
        self.rows = flows.added(local, self.differences)
        self._check(expanded)

    def _check(self, expanded: Stages) -> None:
        """Raise NoIndexedForm unless these equations agree with those of the `expanded` model.

        They can differ because an arrow has a single kind here, while its flows can be of different kinds.
        """
        known = dict(expanded.denominators)
        for left, right in (expanded.before | expanded.after).items():
            known[left] = fold([right], rebuild, known)[0] if left not in expanded.next else left
        pairs = [(self.rows, expanded.differences), (list(map(Equation, self.y, self.phi)), expanded.phi)]
        if expanded.after:
            ends = [Equation(y, self.after.get(new, ZERO)) for y, new in zip(self.y, self.next, strict=True)]
            pairs.append((ends, [expanded.after[new] for new in expanded.next]))
        for rows, expected in pairs:
            self.model.check(rows, [self.model.system.as_written(rhs) for rhs in fold(expected, rebuild, known)])

    def _declare_values(self, left: Expr, members: Sequence[Expr]) -> None:
        """Record the expanded model's expression for each member of the symbol or pick `left`."""
        if left.op == "pick":
            self.model.scope[name_of(left)] = Family.of(name_of(left), left.value.axes, members)
        else:
            self.model.meanings[left] = members[0]

    def _denominator(self, state: Expr, given: Expr | None, decay: Mapping[int, Expr]) -> Expr:
        """The symbol or pick of the denominator of `state`. `decay` has the rate in each exact total's equation."""
        model = self.model
        rates = [decay.get(i, ZERO) for i in model.places(state)]
        value = model.system.as_written(given or H * exprel(rates[0] * H))
        alike = given is not None or len(set(rates)) == 1
        value = model.with_indices(value, ZERO if alike else state)
        if value not in self.denominators.values():
            self.denominators[model.define("step.phi", value).left] = value
        return next(phi for phi, known in self.denominators.items() if known is value)

    def _classify(self, arrow: Arrow, drained: frozenset[int]) -> FlowTerm:
        """Classify an arrow with `flow_terms`, in a stand-in model whose states are the keys of `change(arrow)`.

        `drained` has the numbers of the expanded model's states that have an outflow.
        """
        model, net = self.model, change(arrow)
        signed = frozenset(k for k, y in enumerate(net) if model.is_signed(y))
        flow = Flow((), tuple(enumerate(net.values())), arrow.rate, signed)
        outflows = [Flow(((k, ONE_UNIT),), (), ZERO) for k, y in enumerate(net) if drained & {*model.places(y)}]
        for rate in (arrow.rate, model.inlined(arrow.rate)):
            (masked, *states), back = model.masked_atoms(rate, *net)
            found = flow_terms(System(tuple(y.value for y in states), (), ()), [flow.at_rate(masked), *outflows])[0]
            if found.kind != "capped":
                break
        return FlowTerm(flow, found.kind, {k: substitute([share], back)[0] for k, share in found.per_capita.items()})

    def _member(self, term: FlowTerm, k: int) -> tuple[int, Expr]:
        """For the k-th state that `term` changes: the position of its name among the state names, and its pick."""
        member = [*change(self.arrows[term])][k]
        return [*map(name_of, self.y)].index(name_of(member)), member

    def _net(self, rates: Mapping[FlowTerm, Expr]) -> Sequence[Expr]:
        return [net_rate(y, ((self.arrows[term], rate) for term, rate in rates.items())) for y in self.y]

    def _weighted(self, transfer: FlowTerm) -> Expr:
        return transfer.weighted([at_stage(y, "mid" if self.capped else "next") for y in change(self.arrows[transfer])])

    def _losses(self, rates: Mapping[FlowTerm, Mapping[int, Expr]]) -> dict[int, Expr]:
        drawn = [ZERO] * len(self.y)
        for term, by_source in rates.items():
            for k, rate in by_source.items():
                i, member = self._member(term, k)
                drawn[i] += summed_into(self.y[i], self.arrows[term], member, term.flow.losses[k] * rate)
        return {i: rate for i, rate in enumerate(drawn) if rate is not ZERO}

    def _supplied_fraction(self, held: Sequence[Expr], rates: Mapping[FlowTerm, Expr]) -> dict[int, Expr]:
        for y, amount in zip(self.y, held, strict=True):
            if amount in self.before:
                self._declare_values(amount, self.model.members(self.before[amount], y))
        return super()._supplied_fraction(held, rates)

    def _weigh(
        self, letter: str, chosen: Sequence[FlowTerm], allowed: Mapping[int, Expr], definitions: dict[Expr, Expr]
    ) -> dict[FlowTerm, Expr]:
        """Name the fraction that each source allows, and give each term the smallest fraction among its sources."""

        def named(value: Expr, index: str) -> Expr:
            left = self.model.define(f"step.{letter}", value).left
            definitions[left], self.weights[symbol(name_of(left))] = value, (letter, index)
            return left

        shares, weights = {i: named(value, name_of(self.y[i])) for i, value in allowed.items()}, {}
        for number, term in enumerate(chosen, 1):
            sources = (self._member(term, k) for k in term.flow.losses)
            least = functools.reduce(minimum, (read_at(shares.get(i, ONE), self.y[i], y) for i, y in sources))
            weights[term] = named(only_if(least, domain(self.arrows[term]), ONE), str(number)) if least.args else least
        return weights


Balance = IndexedFlows  # Pickles of release feeadcc use this name.
