"""Simpler systems that answer one question about a model with memory: its equilibria, their stability, or R0."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, call, fold, rebuild, substitute, symbol, symbols_in, where
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.signs import vanishes
from nsfd_core.model.algebra.terms import Expander, to_expr
from nsfd_core.model.flows import ONE_UNIT, Flow, Side, right_hand_sides, with_rates
from nsfd_core.model.infections import with_averted
from nsfd_core.model.memory.declaration import ModelMemory, lags_in
from nsfd_core.model.memory.transits import Matcher, Transit, find_transits
from nsfd_core.model.system import System


def without_lags(roots: Iterable[Expr]) -> list[Expr]:
    """`roots` with each lag(x, delay) replaced by x, which is its value at an equilibrium."""
    return fold(roots, lambda node, args: args[0] if node.op == "lag" else rebuild(node, args))


def without_memory(system: System) -> System:
    """The ordinary system that has the same right-hand sides at every constant solution, and so the same equilibria."""

    def make() -> System:
        listed = system.new_infections and tuple(without_lags(system.new_infections))
        return dataclasses.replace(system.rewritten(without_lags), memory=ModelMemory(), new_infections=listed)

    return system.cached("without memory", make) if system.has_memory else system


def with_lagged_states(system: System) -> System:
    """The system with lag(S*I, tau) written as lag(S, tau)*lag(I, tau), so that equal rates have equal expressions."""
    if not system.lags:
        return system
    varying = {TIME, *system.y, *system.p_set_by_events}
    expand, delays = Expander(), dict[object, Expr]()

    def lagged(name: Expr, delay: Expr) -> Expr:
        return call("lag", name, delays.setdefault(frozenset(expand(delay).items()), delay))

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op != "lag":
            return rebuild(node, args)
        inner, delay = args
        moved = {name: lagged(name, delay) for name in symbols_in(inner) & varying}
        moved |= {lag: lagged(lag.args[0], lag.args[1] + delay) for lag in lags_in([inner])}
        return substitute([inner], moved)[0]

    return system.cached("lagged states", lambda: system.rewritten(lambda roots: fold(roots, rule)))


class Separated(NamedTuple):
    """The right-hand sides of an autonomous delay system, in which each delayed state is a plain symbol.

    `delayed` has those symbols: all the states at the first of the `delays`, then all at the second, and so on.
    """

    rhs: list[Expr]
    delays: list[Expr]
    delayed: list[Expr]

    @staticmethod
    def of(system: System) -> Separated:
        def make() -> Separated:
            rhs = with_lagged_states(system).rhs
            names = {lag: lag.args[0] for lag in lags_in(rhs) if lag.args[0] not in system.y}
            delays = list(dict.fromkeys(lag.args[1] for lag in lags_in(rhs) if lag not in names))
            pairs = [(y, k, delay) for k, delay in enumerate(delays) for y in system.y]
            old = {call("lag", y, delay): symbol(type(y.value)(f"{y}.lag{k}")) for y, k, delay in pairs}
            return Separated(substitute(rhs, names | old), delays, list(old.values()))

        return system.cached("separated", make)


def with_same_r0(system: System, values: Mapping[Expr, float] | None = None) -> System:
    """An ordinary system in which each case causes the same number of new cases, so that it has the same R0.

    That number depends on the probability of reaching each stage and on the stage's mean duration, but not on the
    distribution of the duration. So a stage of fixed duration becomes a stage that is left at a constant per-capita
    rate, and all other delays are dropped. If the parameters' `values` are given, special cases such as a decay rate of
    0 are decided now, instead of appearing as conditions in the formulas.
    """
    if not system.lags:
        return without_memory(system)
    stays = [(transit, _mean_stay(transit, values)) for transit in finite_stages(system)]
    key = ("generations", *(stay for _, stay in stays))
    return system.cached(key, _staged, with_lagged_states(system), stays)


def finite_stages(system: System) -> list[Transit]:
    """The fixed-duration stages that everyone leaves, either by decay or at the end of the stage."""
    return [one for one in find_transits(with_lagged_states(system)) if one.decay is not ZERO or one.factor is ONE]


def _mean_stay(transit: Transit, values: Mapping[Expr, float] | None) -> Expr:
    """The mean time spent in a fixed-duration stage, allowing for those who leave early by decay."""
    decay, factor, delay = transit.decay, transit.factor, to_expr(Expander()(transit.oldest - transit.youngest))
    if values is not None and not evaluate([delay], values)[0]:
        return ZERO
    if decay is ZERO:
        return delay
    stay = (1 - factor) / decay
    if values is None or not evaluate([decay], values)[0]:
        return where(call("eq", decay, 0), delay, stay)
    return stay if evaluate([stay], values)[0] else ZERO


def _staged(system: System, stays: Iterable[tuple[Transit, Expr]]) -> System:
    """The ordinary system in which each fixed-duration stage is left at constant rates, with the given mean stay."""
    match, infected = Matcher(system), list(system.infected)
    rates: dict[tuple[Side, Side], list[Flow]] = {}
    for flow in with_averted(system):
        rates.setdefault((flow.sources, flow.targets), []).append(flow)
    onward, vacant = dict[int, set[int]](), dict[Expr, Expr]()
    for (i, inflow, _, _, decay, factor, _), stay in stays:
        (plain,) = without_lags([inflow])
        if stay is ZERO and not _needs_infection(system, plain) or system.new_infections and i not in infected:
            continue
        if stay is ZERO:  # a stage of length 0 gets a mean stay of 1, and is treated as empty in all other rates
            vacant[system.y[i]] = ZERO
        for arrow, flows in [(arrow, flows) for arrow, flows in rates.items() if i in flows[0].taken]:
            late = sum((flow.rate for flow in flows if lags_in([flow.rate])), ZERO)
            rates[arrow] = [flow for flow in flows if not lags_in([flow.rate]) and stay is not ZERO]
            share = match.ratio(match.expand(*without_lags([late])), match.expand(plain))
            rate = late if share is None else share * system.y[i] / (ONE if stay is ZERO else stay)
            rates[arrow] += [flows[0].at_rate(rate)] * (late is not ZERO)
            onward.setdefault(i, set()).update(flows[0].given if _needs_infection(system, plain) else ())
        if stay is ZERO or stay.op == "where":  # add an outflow for the non-survivors that decay does not remove
            lost, source = 1 - factor if stay is ZERO else (1 - factor) / stay - decay, ((i, ONE_UNIT),)
            rates.setdefault((source, ()), []).extend([Flow(source, (), lost * system.y[i])] * (lost is not ZERO))
    for _ in onward:  # a stage that leads to an infected state counts as infected, even if the user did not list it
        infected += [i for i, targets in onward.items() if i not in infected and targets.intersection(infected)]
    flows = [part for flows in rates.values() for flow in flows for part in _with_source(system, flow, infected)]
    flows = list(with_rates(flows, without_lags))
    ordinary = without_memory(system)
    listed = ordinary.new_infections and tuple(substitute(ordinary.new_infections, vacant))
    for k, flow in enumerate(flows if vacant else ()):
        others = {y: ZERO for y in vacant if system.y.index(y) not in flow.taken}
        flows[k] = flow.at_rate(*substitute([flow.rate], others))
    staged = dataclasses.replace(ordinary, rhs=right_hand_sides(flows, len(system.y)), written_flows=tuple(flows))
    return dataclasses.replace(staged, infected=tuple(infected), new_infections=listed)


def _needs_infection(system: System, rate: Expr) -> bool:
    """Whether the rate is 0 when all infected states are 0."""
    return not Expander()(*substitute([rate], {system.y[i]: ZERO for i in system.infected}))


def _with_source(system: System, flow: Flow, infected: list[int]) -> Iterator[Flow]:
    """Give a susceptible source to a delayed infection that is written as an inflow, so that R0 counts it.

    The gain exp(-m*tau)*lag(beta*T*V, tau) becomes a flow from T, with an equal inflow to T that leaves T's equation
    unchanged.
    """
    if flow.sources or not lags_in([flow.rate]) or flow.given.keys().isdisjoint(infected):
        yield flow
        return
    for product, number in Expander(system.y)(flow.rate).items():
        (rate,) = without_lags([product.expr(number)])
        read = symbols_in(rate) if lags_in(product.factors) and _needs_infection(system, rate) else ()
        susceptible = [i for i, y in enumerate(system.y) if y in read and i not in infected and vanishes(rate, y)]
        source = ((susceptible[0], ONE_UNIT),) if susceptible else ()
        yield Flow(source, flow.targets, rate)
        if source:
            yield Flow((), source, rate)
