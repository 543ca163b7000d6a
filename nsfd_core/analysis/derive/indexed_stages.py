"""The equations of `Stages`, each once for all labels. They are checked against the expanded ones before use."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

from nsfd_core.analysis.derive.balances import change, directions, domain, gathered, net_rate
from nsfd_core.analysis.derive.indices import Uneven, at_stage, guarded, name_of, read_at
from nsfd_core.analysis.derive.outline import Outline, Row
from nsfd_core.analysis.derive.paired_terms import PairedTerms
from nsfd_core.analysis.derive.stages import Stages
from nsfd_core.analysis.derive.transport import Transport
from nsfd_core.expr.graph import ONE, ZERO, Expr, H, exprel, fold, minimum, rebuild, substitute, symbol
from nsfd_core.expr.strata import Family
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.reading.arrows import Arrow
from nsfd_core.model.system import System
from nsfd_core.schemes.derived import exact_totals
from nsfd_core.schemes.patankar import Route, routes


class Balance:
    """The model's flows in their directions, its transport, and the right-hand `sides` that all of them give."""

    def __init__(self, outline: Outline) -> None:
        self.outline, space = outline, outline.system.space
        self.transport = Transport(outline, space) if space else None
        self.moves = self.transport.arrows if self.transport else []
        self.flows = [way for arrow in outline.arrows for way in directions(arrow, outline)]
        written = [(arrow, arrow.rate) for arrow in outline.arrows]
        self.local = outline.equations or [Row(state, net_rate(state, written)) for state in outline.states]
        moving = [(arrow, arrow.rate) for arrow in self.moves]
        self.sides = self.added(self.local, [net_rate(state, moving) for state in outline.states])
        outline.check(self.sides, outline.system.rhs)

    def added(self, rows: Sequence[Row], rates: Sequence[Expr]) -> list[Row]:
        """The rows, each with the one of the `rates` that is for its state."""
        more = {name_of(state): (rate, state) for state, rate in zip(self.outline.states, rates, strict=True)}
        return [Row(left, _joined(right, read_at(*more[name_of(left)], left))) for left, right in rows]


def _joined(a: Expr, b: Expr) -> Expr:
    """Their sum, with no brackets round the second."""
    if b.op in ("add", "sub"):
        return _joined(a, b.args[0]) + (b.args[1] if b.op == "add" else -b.args[1])
    return a + b


class IndexedStages(Stages):
    """`rows` are the `differences`, by the keys of the model's equations if its terms are `paired` into flows.

    The index of a weight is its number, or the name of the state that allows it.
    """

    indexed = True

    def __init__(self, balance: Balance, given: Expr | None) -> None:
        self.outline = outline = balance.outline
        system, piece, self.y = outline.system, outline.system.piecewise, tuple(outline.states)
        expanded = Stages(piece, given)
        self.next, self.fed, self.mid = (tuple(at_stage(y, stage) for y in self.y) for stage in ("next", "fed", "mid"))
        for y, new, mid in zip(self.y, self.next, self.mid, strict=True):
            self._put(new, [expanded.next[i] for i in outline.places(y)])
            self._put(mid, [expanded.mid[i] for i in outline.places(y)])
        self.denominators, law_rates = {}, {i: law.rate for law in exact_totals(piece) for i in law.weights}
        self.phi = [self._denominator(y, given, law_rates) for y in self.y]

        self.paired = system.written_flows is None or piece.balanced_flows is not piece.flows
        if self.paired and (expanded.reactions or expanded.capped):
            raise Uneven
        drained = frozenset(i for flow in system.flows for i in flow.losses)
        arrows = balance.moves if self.paired else [*balance.flows, *balance.moves]
        self.arrows = {self._route(arrow, drained): arrow for arrow in arrows}
        self._derive([*self.arrows])
        local = PairedTerms(outline).rows(balance.local) if self.paired else [Row(y, ZERO) for y in self.y]
        self.rows = balance.added(local, self.differences)
        self._check(expanded)

    def _check(self, expanded: Stages) -> None:
        """An arrow has one kind here, and in the scheme that runs its kind may differ from label to label."""
        known = dict(expanded.denominators)
        for left, right in (expanded.before | expanded.after).items():
            known[left] = fold([right], rebuild, known)[0] if left not in expanded.next else left
        pairs = [(self.rows, expanded.differences), (list(map(Row, self.y, self.phi)), expanded.phi)]
        if expanded.after:
            ends = [Row(y, self.after.get(new, ZERO)) for y, new in zip(self.y, self.next, strict=True)]
            pairs.append((ends, [expanded.after[new] for new in expanded.next]))
        for rows, sides in pairs:
            self.outline.check(rows, [self.outline.system.shown(side) for side in fold(sides, rebuild, known)])

    def _put(self, left: Expr, members: Sequence[Expr]) -> None:
        if left.op == "pick":
            self.outline.scope[name_of(left)] = Family.of(name_of(left), left.value.axes, members)
        else:
            self.outline.meanings[left] = members[0]

    def _denominator(self, state: Expr, given: Expr | None, law_rates: Mapping[int, Expr]) -> Expr:
        outline = self.outline
        rates = [law_rates.get(i, ZERO) for i in outline.places(state)]
        value = outline.system.shown(given or H * exprel(rates[0] * H))
        alike = given is not None or len(set(rates)) == 1
        value = outline.with_picks(value, ZERO if alike else state)
        if value not in self.denominators.values():
            self.denominators[outline.define("step.phi", value).left] = value
        return next(phi for phi, own in self.denominators.items() if own is value)

    def _route(self, arrow: Arrow, drained: frozenset[int]) -> Route:
        """As `routes` has it in a model whose states are the arrow's own members, in the order of its `change`."""
        outline, net = self.outline, change(arrow)
        signed = frozenset(k for k, y in enumerate(net) if outline.is_signed(y))
        flow = Flow((), tuple(enumerate(net.values())), arrow.rate, signed)
        outflows = [Flow(((k, ONE_UNIT),), (), ZERO) for k, y in enumerate(net) if drained & {*outline.places(y)}]
        for rate in (arrow.rate, outline.inlined(arrow.rate)):
            (masked, *states), back = outline.hidden(rate, *net)
            found = routes(System(tuple(y.value for y in states), (), ()), [flow.at_rate(masked), *outflows])[0]
            if found.kind != "capped":
                break
        return Route(flow, found.kind, {k: substitute([share], back)[0] for k, share in found.shares.items()})

    def _member(self, route: Route, k: int) -> tuple[int, Expr]:
        """The position of its name among the states, and the member itself."""
        member = [*change(self.arrows[route])][k]
        return [*map(name_of, self.y)].index(name_of(member)), member

    def _net(self, rates: Mapping[Route, Expr]) -> Sequence[Expr]:
        return [net_rate(y, ((self.arrows[route], rate) for route, rate in rates.items())) for y in self.y]

    def _weighted(self, transfer: Route) -> Expr:
        return transfer.weighted([at_stage(y, "mid" if self.capped else "next") for y in change(self.arrows[transfer])])

    def _drawn(self, rates: Mapping[Route, Mapping[int, Expr]]) -> dict[int, Expr]:
        drawn = [ZERO] * len(self.y)
        for route, by_source in rates.items():
            for k, rate in by_source.items():
                i, member = self._member(route, k)
                drawn[i] += gathered(self.y[i], self.arrows[route], member, route.flow.losses[k] * rate)
        return {i: rate for i, rate in enumerate(drawn) if rate is not ZERO}

    def _cover(self, held: Sequence[Expr], rates: Mapping[Route, Expr]) -> dict[int, Expr]:
        for y, own in zip(self.y, held, strict=True):
            if own in self.before:
                self._put(own, self.outline.members(self.before[own], y))
        return super()._cover(held, rates)

    def _weigh(
        self, letter: str, chosen: Sequence[Route], allowed: Mapping[int, Expr], definitions: dict[Expr, Expr]
    ) -> dict[Route, Expr]:
        """A name for the share that each source allows, and for each route the least of its sources' shares."""

        def named(value: Expr, index: str) -> Expr:
            left = self.outline.define(f"step.{letter}", value).left
            definitions[left], self.weights[symbol(name_of(left))] = value, (letter, index)
            return left

        shares, weights = {i: named(value, name_of(self.y[i])) for i, value in allowed.items()}, {}
        for number, route in enumerate(chosen, 1):
            sources = (self._member(route, k) for k in route.flow.losses)
            least = functools.reduce(minimum, (read_at(shares.get(i, ONE), self.y[i], own) for i, own in sources))
            weights[route] = (
                named(guarded(least, domain(self.arrows[route]), ONE), str(number)) if least.args else least
            )
        return weights
