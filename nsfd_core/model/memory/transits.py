"""Recognising fixed-duration stages in a delay model, such as a latent period of exactly tau days.

Such a stage is a state whose outflow repeats its earlier inflow: E' = f(t) - exp(-m*tau)*f(t - tau) - m*E.
"""

from __future__ import annotations

from typing import NamedTuple

from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, dependence_on, exprel, substitute, symbol, symbols_in, total
from nsfd_core.model.algebra.terms import Expander, Terms, collect, to_expr
from nsfd_core.model.counting import Tally, rate_of
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.memory.declaration import lags_in
from nsfd_core.model.memory.delays import initial_symbol, outermost_lags
from nsfd_core.model.system import System

_ANY_LAG = symbol("lag.any")  # replaces the lags in a rate, to show whether anything else in it varies


class Transit(NamedTuple):
    """A state that holds what entered at the rate `inflow` between `youngest` and `oldest` units of time ago.

    `state` is its index, and `decay` is its per-capita loss rate. The delayed flows `leaving` together remove `factor`
    times the earlier inflow, where `factor` is typically the probability of surviving the stage.
    """

    state: int
    inflow: Expr
    youngest: Expr
    oldest: Expr
    decay: Expr
    factor: Expr
    leaving: list[Flow]


class Arrival(NamedTuple):
    """A delayed flow whose rate is `factor` times the rate that the flows `earlier` had a time `delay` ago."""

    delay: Expr
    factor: Expr
    earlier: Tally


class Matcher:
    """Recognises a rate as a delayed copy of another, written as lag(b*S*I, tau) or as b*S(t - tau)*I(t - tau)."""

    def __init__(self, system: System) -> None:
        self.system, self.expand = system, Expander()
        self.varies = dependence_on([TIME, *system.y, *system.p_set_by_events])

    def unlagged(self, rate: Expr) -> tuple[Expr, Expr] | None:
        """The pair (delay, rate without the delay), if everything that varies in the rate has the same delay.

        The result is None for any other rate.
        """
        lags = outermost_lags([rate], {})
        if len({lag.args[1] for lag in lags}) != 1 or self.varies(*substitute([rate], dict.fromkeys(lags, _ANY_LAG))):
            return None
        (plain,) = substitute([rate], {lag: lag.args[0] for lag in lags})
        inner = self.unlagged(plain) if lags_in([plain]) else (ZERO, plain)
        return inner and (lags[0].args[1] + inner[0], inner[1])

    def ratio(self, top: Terms, bottom: Terms) -> Expr | None:
        """The quotient top/bottom if it is constant in time, and otherwise None."""
        parts = [collect(top, self.varies), collect(bottom, self.varies)]
        if not top or parts[0].keys() != parts[1].keys():
            return None
        first, *others = parts[0]
        a, b = to_expr(parts[0][first]), to_expr(parts[1][first])
        for key in others:
            if self.expand(to_expr(parts[0][key]) * b - to_expr(parts[1][key]) * a):
                return None
        return ONE if parts[0][first] == parts[1][first] else to_expr(self.expand(a / b))


def find_transits(system: System) -> list[Transit]:
    """The states that have the form of a Transit. A state that an event sets is excluded."""

    def find() -> list[Transit]:
        drained = {i for flow in system.flows if lags_in([flow.rate]) for i in flow.losses}
        drained -= {i for event in system.events for i in event.changes}
        matcher = Matcher(system)
        return [found for i in sorted(drained) if (found := _transit(matcher, i))]

    return system.cached("transits", find)


def _transit(matcher: Matcher, i: int) -> Transit | None:
    """State i as a Transit, or None if its flows do not have that form."""
    expand, decay, leaving = matcher.expand, ZERO, []
    terms: dict[bool, list[tuple[Expr, Expr]]] = {True: [], False: []}  # (delay, rate) of gains (True) and losses
    for k, count in matcher.system.stoichiometry[i].items():
        flow = matcher.system.flows[k]
        lagged = bool(lags_in([flow.rate]))
        if not lagged and count < 0 and (share := matcher.ratio(expand(flow.rate), expand(matcher.system.y[i]))):
            decay -= count * share
        elif undelayed := matcher.unlagged(flow.rate) if lagged else (ZERO, flow.rate):
            terms[count > 0].append((undelayed[0], abs(count) * undelayed[1]))
            leaving += [flow] * (count < 0)
        else:
            return None
    if not all(listed and not any(expand(delay - listed[0][0]) for delay, _ in listed) for listed in terms.values()):
        return None
    inflow, outflow = (total(rate for _, rate in listed) for listed in terms.values())
    factor = matcher.ratio(expand(outflow), expand(inflow))
    return Transit(i, inflow, terms[True][0][0], terms[False][0][0], decay, factor, leaving) if factor else None


def inflow_before_start(system: System, transit: Transit) -> Expr:
    """The transit's inflow before the start time, as an expression in t, the parameters and the initial values."""
    history = {y: system.memory.history.get(i, initial_symbol(i)) for i, y in enumerate(system.y)}
    return substitute([transit.inflow], history)[0]


def initial_content(system: System, transit: Transit) -> Expr | None:
    """The initial value of the transit's state that agrees with the history.

    The result is None if the inflow before the start time is not constant.
    """
    inflow, width = inflow_before_start(system, transit), transit.oldest - transit.youngest
    steady = symbols_in(inflow).isdisjoint([TIME, *system.p_set_by_events])
    return inflow * width * exprel(-transit.decay * width) if steady else None


def find_arrivals(system: System) -> dict[int, Arrival]:
    """The flows that repeat an earlier rate, by index.

    The earlier rate is that of one flow, or of all flows into one state.
    """
    matcher, feeding = Matcher(system), dict[int, Tally]()
    plain = [k for k, flow in enumerate(system.flows) if not (flow.only_signed or lags_in([flow.rate]))]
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
        if not flow.only_signed and (undelayed := matcher.unlagged(flow.rate)):
            into_source = [feeding[i] for i in flow.losses if i in feeding]
            for tally in [*into_source, *candidates.get(names_in(undelayed[1]), ())]:
                if factor := matcher.ratio(matcher.expand(undelayed[1]), matcher.expand(rate_of(system, tally))):
                    found[k] = Arrival(undelayed[0], factor, tally)
                    break
    return found
