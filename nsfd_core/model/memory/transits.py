"""Flows that repeat earlier ones, and the states between them, which hold what is on its way."""

from __future__ import annotations

from typing import NamedTuple

from nsfd_core.expr.graph import TIME, ZERO, Expr, exprel, substitute, symbols_in, total
from nsfd_core.model.counting import Tally, rate_of
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.memory.declaration import lags_in
from nsfd_core.model.memory.delays import Matcher, start_of
from nsfd_core.model.system import System


class Transit(NamedTuple):
    """A state that holds what came in at the rate `inflow` between `youngest` and `oldest` units of time ago.

    It loses the share `decay` in each unit of time. The flows that are `leaving` take `factor` times what came in.
    """

    state: int
    inflow: Expr
    youngest: Expr
    oldest: Expr
    decay: Expr
    factor: Expr
    leaving: list[Flow]


class Arrival(NamedTuple):
    """A flow that runs at `factor` times the rate that the `earlier` flows had a `delay` ago."""

    delay: Expr
    factor: Expr
    earlier: Tally


def find_transits(system: System) -> list[Transit]:
    def find() -> list[Transit]:
        touching: dict[int, list[Flow]] = {}
        for flow in system.flows:
            for i in flow.change:
                touching.setdefault(i, []).append(flow)
        drained = {i for flow in system.flows if lags_in([flow.rate]) for i in flow.losses}
        drained -= {i for event in system.events for i in event.changes}
        matcher = Matcher(system)
        return [found for i in sorted(drained) if (found := _transit(matcher, i, touching[i]))]

    return system.remembered("transits", find)


def _transit(matcher: Matcher, i: int, flows: list[Flow]) -> Transit | None:
    expand, decay, leaving = matcher.expand, ZERO, []
    sides: dict[bool, list[tuple[Expr, Expr]]] = {True: [], False: []}  # the delay and the rate, of gains and of losses
    for flow in flows:
        count, lagged = flow.change[i], bool(lags_in([flow.rate]))
        if not lagged and count < 0 and (share := matcher.ratio(expand(flow.rate), expand(matcher.system.y[i]))):
            decay -= count * share
        elif own := matcher.unlagged(flow.rate) if lagged else (ZERO, flow.rate):
            sides[count > 0].append((own[0], abs(count) * own[1]))
            leaving += [flow] * (count < 0)
        else:
            return None
    if not all(side and not any(expand(delay - side[0][0]) for delay, _ in side) for side in sides.values()):
        return None
    inflow, outflow = (total(rate for _, rate in side) for side in sides.values())
    factor = matcher.ratio(expand(outflow), expand(inflow))
    return Transit(i, inflow, sides[True][0][0], sides[False][0][0], decay, factor, leaving) if factor else None


def inflow_before_start(system: System, transit: Transit) -> Expr:
    """In t, the parameters and the start."""
    return substitute([transit.inflow], {y: system.memory.history.get(i, start_of(i)) for i, y in enumerate(system.y)})[
        0
    ]


def held_at_start(system: System, transit: Transit) -> Expr | None:
    """What the history has put into it, if that came in at a constant rate."""
    inflow, width = inflow_before_start(system, transit), transit.oldest - transit.youngest
    steady = symbols_in(inflow).isdisjoint([TIME, *(system.p[k] for k in system.settable)])
    return inflow * width * exprel(-transit.decay * width) if steady else None


def find_arrivals(system: System) -> dict[int, Arrival]:
    """By the place of the flow. What it repeats is one flow, or all that feed one state."""
    matcher, feeding = Matcher(system), dict[int, Tally]()
    plain = [k for k, flow in enumerate(system.flows) if not (flow.either_way or lags_in([flow.rate]))]
    for k in plain:
        for i, count in system.flows[k].gains.items():
            feeding[i] = (*feeding.get(i, ()), (k, count))

    def names_in(rate: Expr) -> frozenset[Expr]:
        return frozenset(filter(matcher.varies, symbols_in(rate)))

    candidates: dict[frozenset[Expr], list[Tally]] = {}
    for tally in [*feeding.values(), *(((k, ONE_UNIT),) for k in plain)]:
        candidates.setdefault(names_in(rate_of(system, tally)), []).append(tally)
    found = {}
    for k, flow in enumerate(system.flows):
        if not flow.either_way and (own := matcher.unlagged(flow.rate)):
            into_source = [feeding[i] for i in flow.losses if i in feeding]
            for tally in [*into_source, *candidates.get(names_in(own[1]), ())]:
                if factor := matcher.ratio(matcher.expand(own[1]), matcher.expand(rate_of(system, tally))):
                    found[k] = Arrival(own[0], factor, tally)
                    break
    return found
