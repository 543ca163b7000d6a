"""A condition such as `A > 0` that stops a flow out of A, and that other flows read too.

In a step in which A runs empty, the flow out of it runs for only a share of the time. Every rate that reads the
condition is mixed by that same share, so that a total which holds on both sides of the condition still holds.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from nsfd_core.expr.graph import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    call,
    maximum,
    minimum,
    substitute,
    symbol,
    symbols_in,
    total,
    walk,
    where,
)
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System
from nsfd_core.schemes.patankar import Advance, Route, advance, routes
from nsfd_core.schemes.pivots import blocks

_FEWEST_PASSES = 3  # for shares that bear on one another in a cycle, or through other states


class SharedGuards:
    """The `routes` of a system's flows, whose rates hold a symbol for each such share. `system` can describe them."""

    def __init__(self, system: System) -> None:
        flows, self.shares = system.balanced_flows, dict[int, Expr]()
        readers = _readers(system) if system.overdrafts else {}
        mixed = {flow: flow.rate for flow in flows}
        for i in dict.fromkeys(i for _, i in system.overdrafts):
            state, own = system.y[i], readers.get(system.y[i], {})
            if len({i in flow.losses for flow in own}) == 2:
                share = self.shares[i] = symbol(f"share.{i}")
                trace = 1e-12 * total(call("abs", system.y[j]) for j in sorted({j for f in own for j in f.change}))
                supply = total(flow.rate for flow in flows if i in flow.gains)
                filled = where(supply > 0, maximum(state, trace + 1e-100), state)
                for flow in own:
                    full, empty = (_at(mixed[flow], state, level) for level in (filled, ZERO))
                    mixed[flow] = share * full + (1 - share) * empty
        changed = {rate: flow.rate for flow, rate in mixed.items() if rate is not flow.rate}
        self.system = system.stand_in(changed) if changed else system
        self.routes = routes(system, [flow.at_rate(rate) if rate in changed else flow for flow, rate in mixed.items()])

    def on_both_sides(self, paces: Sequence[tuple[Flow, Expr]]) -> list[tuple[Flow, Expr]]:
        """Those paces with every source full, and again with every source empty."""
        flows, roots = [flow for flow, _ in paces], [pace for _, pace in paces]
        sides = (substitute(roots, dict.fromkeys(self.shares.values(), side)) for side in (ONE, ZERO))
        return [pair for own in sides for pair in zip(flows, own, strict=True)] if self.shares else list(paces)

    def advance(self, start: Sequence[Expr], paces: Mapping[Route, Expr], phi: Sequence[Expr]) -> Advance:
        """As `patankar.advance`, with each share found from what its source could supply in a trial step."""
        found = dict.fromkeys(self.shares.values(), ONE)

        def at(route: Route, side: Expr) -> Expr:
            own = {self.shares[i]: side for i in route.flow.losses if i in self.shares and route.kind == "capped"}
            return substitute([paces[route]], found | own)[0]

        for _ in range(self._passes()):
            full = {route: at(route, ONE) for route in paces}
            unmet, asked, spared = advance(start, full, phi).unmet, dict[int, Expr](), dict[int, Expr]()
            for route, amount in unmet.items():
                for i in route.flow.losses.keys() & self.shares.keys():
                    asked[i] = asked.get(i, ZERO) + route.flow.losses[i] * phi[i] * (full[route] - at(route, ZERO))
                    spared[i] = spared.get(i, ZERO) + route.flow.losses[i] * amount
            found |= {
                self.shares[i]: where(asked[i] > 0, 1 - minimum(spared[i] / asked[i], 1), ONE)
                for i in asked
                if asked[i] is not ZERO
            }
        return advance(start, dict(zip(paces, substitute(paces.values(), found), strict=True)), phi)

    def _passes(self) -> int:
        """The length of the longest order of priority among the sources, since each pass settles one more of them."""
        place = {share: k for k, share in enumerate(self.shares.values())}
        onward, back = ([set[int]() for _ in place] for _ in range(2))
        for flow in dict.fromkeys(route.flow for route in self.routes) if place else ():
            for read in symbols_in(flow.rate) & place.keys():
                for changed in (self.shares[i] for i in flow.change if i in self.shares):
                    onward[place[read]].add(place[changed])
                    back[place[changed]].add(place[read])
        depth: dict[int, int] = {}
        for block in blocks(onward, back):
            depth |= dict.fromkeys(block, 1 + max((depth.get(j, 0) for k in block for j in back[k]), default=0))
        return max([min(len(place), _FEWEST_PASSES), *depth.values()])


def _readers(system: System) -> dict[Expr, dict[Flow, None]]:
    """For each name, the flows in whose rates a comparison reads it."""
    found: dict[Expr, dict[Flow, None]] = {}
    for flow in system.balanced_flows if any(node.op in COMPARISONS for node in system.nodes) else ():
        for name in symbols_in(*(node for node in walk([flow.rate]) if node.op in COMPARISONS)):
            found.setdefault(name, {})[flow] = None
    return found


def _at(rate: Expr, state: Expr, level: Expr) -> Expr:
    """The rate with its comparisons read at that level of the state."""
    compared = [node for node in walk([rate]) if node.op in COMPARISONS]
    there = substitute(compared, {state: level})
    return substitute([rate], dict(zip(compared, there, strict=True)))[0]
