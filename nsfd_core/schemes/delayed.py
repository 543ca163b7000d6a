"""Fixed-step schemes for a model with delays.

A scheme reads a lag from its own earlier steps. Where a flow repeats an earlier one, as E -> I repeats S -> E, a
positive scheme delivers the very amounts that it moved then. A rate worked out afresh would differ from those by the
scheme's error, and the state between the two flows would gather the difference for ever.
"""

from __future__ import annotations

import dataclasses

from nsfd_core.errors import quoted
from nsfd_core.expr.graph import (
    PAST,
    PHI,
    START,
    TIME,
    ZERO,
    Expr,
    H,
    call,
    const,
    exp,
    exprel,
    minimum,
    substitute,
    symbols_in,
    total,
    where,
)
from nsfd_core.model.counting import Tally, rate_of, with_counters
from nsfd_core.model.delays import Sources, delayed, distributed, start_of
from nsfd_core.model.flows import right_hand_sides
from nsfd_core.model.memory import refuse
from nsfd_core.model.system import System
from nsfd_core.model.transits import Arrival, Transit, find_arrivals, find_transits
from nsfd_core.schemes.step import Check, Scheme, Step

POSITIVE, CLASSICAL = ("nsfd", "mprk22", "mprk43"), ("euler", "midpoint", "heun", "rk4")
# Rounding is to leave a trace behind, and not a debt. A state in debt passes on at once whatever enters it.
_NEARLY_ALL = const(1 - 2e-14)
_SAMPLES = 16  # of a history that depends on t


def delayed_step(scheme: Scheme, system: System, denominator: str | None = None) -> Step:
    """A step of `delayed(system).piecewise`."""

    def make() -> Step:
        if scheme.tables is not None:
            return scheme.step(system, denominator)
        if scheme.name not in (*POSITIVE, *CLASSICAL):
            usable = ", ".join((*POSITIVE, *CLASSICAL))
            refuse(system, f"the method {scheme.name}", f'Use "auto", a scheme file, or one of {usable}.')
        if scheme.name in POSITIVE and (arrivals := find_arrivals(system)):
            return _with_arrivals(scheme, system, denominator, arrivals)
        return dataclasses.replace(scheme.step(delayed(system).piecewise, denominator), reads_past=True)

    return system.remembered(("delayed step", scheme, denominator), make)


def _with_arrivals(scheme: Scheme, system: System, denominator: str | None, arrivals: dict[int, Arrival]) -> Step:
    running, n = delayed(system), len(system.y)
    tallies = list(dict.fromkeys(own.earlier for own in arrivals.values()))
    rates = running.held(distributed(system, (flow.rate for flow in system.flows)))
    for k, own in arrivals.items():
        rates[k] = _arriving(system, own, tallies.index(own.earlier))
    flows = tuple(flow.at_rate(rate) for flow, rate in zip(system.flows, rates, strict=True))
    shown = {new.rate: old.rate for new, old in zip(flows, system.flows, strict=True) if new.rate.args}
    rewritten = running.piecewise.stand_in(shown, rhs=right_hand_sides(flows, n), written_flows=flows)
    counted = with_counters(rewritten, tallies, fixed=True)
    step = scheme.step(counted, denominator)
    assert step.updates is not None

    def amount(tally: Tally, counter: Expr) -> Expr:
        """For a denominator of h, so that a flow with another keeps the model's equilibria."""
        return counter * (H / (step.phi[min(flows[tally[0][0]].change)] if step.phi else PHI))

    moved = list(map(amount, tallies, substitute(step.updates[n:], dict.fromkeys(counted.y[n:], ZERO))))
    short = {
        quoted(system.describe(flow)): _starts_short(system, own)
        for own in find_transits(system)
        for flow in own.leaving
    }
    warnings = []
    for check in step.warnings:  # such a state can also run empty by rounding, or by the scheme's error
        cause = [condition for flow, condition in short.items() if flow in check.message]
        warnings.append(Check(call("and", check.condition, cause[0]), check.message) if cause else check)
    return dataclasses.replace(
        step, updates=step.updates[:n], differences=step.differences and step.differences[:n], embedded=None,
        phi=step.phi and step.phi[:n], warnings=tuple(warnings), moved=tuple(moved), reads_past=True,
    )  # fmt: skip


def _arriving(system: System, arrival: Arrival, number: int) -> Expr:
    """The mean rate of what falls due in a step: from earlier steps, and from before the start."""
    sources = Sources(system)
    stepped, early = (
        Expr("past_mean", (PAST, const(k), H, arrival.delay))
        for k in (sources.first_flow + number, sources.before_start)
    )
    lagged = distributed(system, [call("lag", rate_of(system, arrival.earlier), arrival.delay)])
    (history,) = substitute(lagged, {TIME: minimum(TIME, START + arrival.delay)})
    return arrival.factor * (_NEARLY_ALL * stepped + where(early > 0, early * history, 0))


def _starts_short(system: System, transit: Transit) -> Expr:
    """Whether the equations take more from the state than its start and its inflow give it."""
    before = {y: system.memory.history.get(i, start_of(i)) for i, y in enumerate(system.y)}
    (inflow,) = substitute([transit.inflow], before)
    width = transit.oldest - transit.youngest
    owed = (1 - 1e-9) * inflow * width * exprel(-transit.decay * width)
    if TIME in symbols_in(inflow):
        ages = [width * ((k + 0.5) / _SAMPLES) for k in range(_SAMPLES)]
        samples = (
            substitute([inflow], {TIME: START - transit.youngest - age})[0] * exp(-transit.decay * age) for age in ages
        )
        owed = 0.99 * total(samples) * width / _SAMPLES
    return call("or", start_of(transit.state) < owed, transit.factor > (1 + 1e-9) * exp(-transit.decay * width))
