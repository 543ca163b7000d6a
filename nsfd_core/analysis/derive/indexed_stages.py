"""The equations of `Stages`, each once for all labels. They are held against the expanded ones before they are told."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nsfd_core.analysis.derive.balances import change, directions, domain, gathered, net_rate, shares_of
from nsfd_core.analysis.derive.indices import Uneven, guarded, items_of, name_of, pick, read_at
from nsfd_core.analysis.derive.outline import Outline, Row
from nsfd_core.analysis.derive.stages import Stages
from nsfd_core.analysis.derive.transport import Transport
from nsfd_core.analysis.derive.weighting import Weighting
from nsfd_core.expr.graph import ONE, ZERO, Expr, H, exprel, fold, minimum, rebuild, symbol, total, where
from nsfd_core.expr.strata import Family
from nsfd_core.model.arrows import Arrow
from nsfd_core.schemes.derived import exact_laws
from nsfd_core.schemes.patankar import Kind

Rates = list[tuple[Arrow, Expr]]


class Balance:
    """The model's flows in their directions, its transport, and the right-hand `sides` that all of them give."""

    def __init__(self, outline: Outline) -> None:
        self.outline, space = outline, outline.system.space
        self.transport = Transport(outline, space) if space else None
        self.moves = self.transport.arrows if self.transport else []
        self.flows = [way for arrow in outline.arrows for way in directions(arrow, outline)]
        self.local = outline.equations or self.rows([(arrow, arrow.rate) for arrow in outline.arrows])
        self.sides = self.with_transport(self.local, [(arrow, arrow.rate) for arrow in self.moves])
        outline.check(self.sides, outline.system.rhs)

    def rows(self, rates: Rates) -> list[Row]:
        return [Row(state, net_rate(state, rates)) for state in self.outline.states]

    def with_transport(self, rows: Sequence[Row], rates: Rates) -> list[Row]:
        moved = {name_of(row.left): row for row in self.rows(rates)}
        there = (read_at(moved[name_of(left)].right, moved[name_of(left)].left, left) for left, _ in rows)
        return [Row(left, _joined(right, more)) for (left, right), more in zip(rows, there, strict=True)]


def _joined(a: Expr, b: Expr) -> Expr:
    """Their sum, with no brackets round the second."""
    if b.op in ("add", "sub"):
        return _joined(a, b.args[0]) + (b.args[1] if b.op == "add" else -b.args[1])
    return a + b


def at_stage(state: Expr, stage: str) -> Expr:
    name = f"{name_of(state)}.{stage}"
    return pick(name, state.value.axes, items_of(state)) if state.op == "pick" else symbol(name)


class _Route(NamedTuple):
    arrow: Arrow
    kind: Kind
    shares: dict[Expr, Expr | None]  # for each source that can run empty, the rate per head


class IndexedStages:
    """`weights` has the letter of each weight, and its number or the state that it is of."""

    def __init__(self, balance: Balance, given: Expr | None) -> None:
        self.outline = outline = balance.outline
        system, self.states = outline.system, outline.states
        expanded = Stages(system.piecewise, given)
        for stage in ("next", "mid"):
            self._declare(stage, getattr(expanded, stage))
        self.denominators: dict[Expr, Expr] = {}
        self.phi = {name_of(state): self._denominator(state, given) for state in self.states}
        self.weights: dict[str, tuple[str, str | Expr]] = {}
        self.before: list[Row] = []
        self.after: list[Row] = []
        self.reactions: list[Arrow] = []
        self.capped: list[Arrow] = []
        self.solved = "mid" if expanded.capped else "next"

        known = dict(expanded.denominators)
        for left, right in (*expanded.before.items(), *expanded.after.items()):
            known[left] = fold([right], rebuild, known)[0] if left not in expanded.next else left
        wanted = [system.shown(side) for side in fold(expanded.differences, rebuild, known)]
        self.paired = system.written_flows is None or system.piecewise.balanced_flows is not system.piecewise.flows
        if self.paired:
            self.differences = self._from_terms(balance, wanted)
        else:
            self.differences = balance.rows(self._from_flows([*balance.flows, *balance.moves]))
        outline.check(self.differences, wanted)
        if expanded.after:
            ends = fold([expanded.after[new] for new in expanded.next], rebuild, known)
            rows = [Row(y, row.right) for y, row in zip(self.states, self.after[-len(self.states) :], strict=False)]
            if not rows:
                raise Uneven
            outline.check(rows, [system.shown(end) for end in ends])
        sizes = [Row(state, self.phi[name_of(state)]) for state in self.states]
        outline.check(sizes, [system.shown(expanded.denominators[phi]) for phi in expanded.phi])

    def _declare(self, stage: str, symbols: Sequence[Expr]) -> None:
        for state in self.states:
            self._put(at_stage(state, stage), [symbols[i] for i in self.outline.places(state)])

    @functools.cached_property
    def _law_rates(self) -> dict[int, Expr]:
        return {i: law.rate for law in exact_laws(self.outline.system.piecewise) for i in law.states}

    def _denominator(self, state: Expr, given: Expr | None) -> Expr:
        outline, places = self.outline, self.outline.places(state)
        rates = [self._law_rates.get(i, ZERO) for i in places]
        value = outline.system.shown(given or H * exprel(rates[0] * H))
        alike = given is not None or len(set(rates)) == 1
        value = outline.with_picks(value, ZERO if alike else state, 0)
        if value not in self.denominators.values():
            self.denominators[outline.define("step.phi", value).left] = value
        return next(phi for phi, own in self.denominators.items() if own is value)

    def _from_terms(self, balance: Balance, wanted: Sequence[Expr]) -> list[Row]:
        outline = self.outline
        moved = [(route.arrow, self._plainly(route)) for route in map(self._route, balance.moves)]
        besides = balance.with_transport([Row(left, ZERO) for left, _ in balance.local], moved)
        weighting, rows = Weighting(outline, lambda state: at_stage(state, "next")), []
        for row, more, ruled in zip(balance.local, besides, outline.ruling(balance.local), strict=True):
            if ruled:
                members = outline.members(more.right, row.left)
                rest = outline.sampled(wanted[i] for i in ruled) - outline.sampled(members[k] for k in ruled.values())
                rows.append(Row(row.left, _joined(weighting.weighted(row, [*ruled.values()], rest), more.right)))
        return rows

    def _losses(self, arrow: Arrow) -> list[Expr]:
        return [state for state, n in change(arrow).items() if n < 0 and not self.outline.is_signed(state)]

    def _route(self, arrow: Arrow, drained: frozenset[int] = frozenset()) -> _Route:
        shares = {state: self.outline.per_head(arrow.rate, state) for state in self._losses(arrow)}
        net = change(arrow)
        gains = [state for state in net if state not in shares and not drained.isdisjoint(self.outline.places(state))]
        if not shares or None in shares.values():
            return _Route(arrow, "capped" if shares else "inflow", shares)
        multiplies = sum(net[state] for state in [*gains, *shares]) > 0
        return _Route(arrow, "reaction" if len(shares) > 1 or multiplies else "transfer", shares)

    def _plainly(self, route: _Route) -> Expr:
        """The rate of an inflow or a transfer in the difference equations."""
        for state, share in route.shares.items():
            if share is not None:
                return share * at_stage(state, self.solved)
        return route.arrow.rate

    def _from_flows(self, arrows: Sequence[Arrow]) -> Rates:
        drained = frozenset(i for flow in self.outline.system.flows for i in flow.losses)
        routes = [self._route(arrow, drained) for arrow in arrows]
        reactions, capped = ([r for r in routes if r.kind == kind] for kind in ("reaction", "capped"))
        self.reactions, self.capped = ([route.arrow for route in own] for own in (reactions, capped))

        allowed = {}
        for state in self.states:
            per_head = (
                gathered(state, route.arrow, own, -change(route.arrow)[own] * share)
                for route in reactions
                for own, share in route.shares.items()
                if share is not None and name_of(own) == name_of(state)
            )
            allowed[state] = 1 / (1 + self.phi[name_of(state)] * total(per_head))
        weights = self._weigh("w", self.reactions, allowed, self.before)
        supplied = [(route.arrow, route.arrow.rate) for route in routes if route.kind == "inflow"]
        supplied += [(arrow, w * arrow.rate) for arrow, w in zip(self.reactions, weights, strict=True)]

        asked = [(arrow, arrow.rate) for arrow in self.capped]
        for state in self.states:
            if self._asked_of(state, asked) is not ZERO:
                fed = state + self.phi[name_of(state)] * net_rate(state, supplied)
                self.before.append(Row(at_stage(state, "fed"), fed))
                self._put(at_stage(state, "fed"), self.outline.members(fed, state))
        first = self._weigh("u", self.capped, self._cover("fed", asked), self.before)
        if capped:
            owed = [(arrow, (1 - u) * arrow.rate) for arrow, u in zip(self.capped, first, strict=True)]
            second = self._weigh("v", self.capped, self._cover("mid", owed), self.after)
            late = [(arrow, v * rate) for (arrow, rate), v in zip(owed, second, strict=True)]
            for state in self.states:
                end = at_stage(state, "mid") + self.phi[name_of(state)] * net_rate(state, late)
                self.after.append(Row(at_stage(state, "next"), end))
        factors = {"reaction": iter(weights), "capped": iter(first)}
        rates = (next(factors[r.kind]) * r.arrow.rate if r.kind in factors else self._plainly(r) for r in routes)
        return list(zip(arrows, rates, strict=True))

    def _put(self, left: Expr, members: Sequence[Expr]) -> None:
        if left.op == "pick":
            self.outline.scope[name_of(left)] = Family.of(name_of(left), left.value.axes, members)
        else:
            self.outline.meanings[left] = members[0]

    def _asked_of(self, state: Expr, rates: Rates) -> Expr:
        taken = (share for share in shares_of(state, rates) if share[1] in self._losses(share[0]))
        return total(gathered(state, arrow, own, -n * rate) for arrow, own, n, rate in taken)

    def _cover(self, stage: str, rates: Rates) -> dict[Expr, Expr]:
        """The share of what is asked of each source that it can give."""
        asked = {state: self.phi[name_of(state)] * self._asked_of(state, rates) for state in self.states}
        held = {state: at_stage(state, stage) for state, amount in asked.items() if amount is not ZERO}
        return {state: where(asked[state] > own, own / asked[state], 1) for state, own in held.items()}

    def _weigh(self, letter: str, arrows: Sequence[Arrow], allowed: Mapping[Expr, Expr], rows: list[Row]) -> list[Expr]:
        """A name for the share that each source allows, and for each arrow the least of its sources' shares."""

        def named(value: Expr, of: str | Expr) -> Expr:
            rows.append(self.outline.define(f"step.{letter}", value))
            self.weights[name_of(rows[-1].left)] = letter, of
            return rows[-1].left

        shares = {name_of(y): (named(value, y), y) for y, value in allowed.items() if value is not ONE}
        weights = []
        for number, arrow in enumerate(arrows, 1):
            own = [read_at(*shares[name_of(y)], y) if name_of(y) in shares else ONE for y in self._losses(arrow)]
            least = functools.reduce(minimum, own)
            weights.append(named(guarded(least, domain(arrow), ONE), str(number)) if least.args else least)
        return weights
