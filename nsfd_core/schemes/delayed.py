"""Fixed-step schemes for a model with delays.

A scheme reads a lag from its own earlier steps. Where a flow repeats an earlier one, as E -> I repeats S -> E, a
positive scheme delivers the very amounts that it moved then. A rate worked out afresh would differ from those by the
scheme's error, and the state between the two flows would gather the difference for ever.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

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
    minimum,
    substitute,
    total,
    where,
)
from nsfd_core.model.counting import Tally, rate_of, with_counters
from nsfd_core.model.flows import right_hand_sides
from nsfd_core.model.memory.declaration import refuse
from nsfd_core.model.memory.delays import Sources, delayed, distributed, start_of
from nsfd_core.model.memory.transits import (
    Arrival,
    Transit,
    find_arrivals,
    find_transits,
    held_at_start,
    inflow_before_start,
)
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Check, Scheme, Step

POSITIVE, CLASSICAL = ("nsfd", "mprk22", "mprk43"), ("euler", "midpoint", "heun", "rk4")
# Slightly less arrives than left, or rounding could empty the state between. It would then pass on whatever enters.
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
        """Rescaled to the denominator h, which keeps the equilibria if the two flows have different denominators."""
        return counter * (H / (step.phi[min(flows[tally[0][0]].change)] if step.phi else PHI))

    def from_zero(roots: Iterable[Expr]) -> list[Expr]:
        return substitute(roots, dict.fromkeys(counted.y[n:], ZERO))

    def checks(given: Sequence[Check]) -> tuple[Check, ...]:
        return tuple(map(Check, from_zero(check.condition for check in given), (check.message for check in given)))

    updates = from_zero(step.updates)
    short = {
        quoted(system.describe(flow)): _starts_short(system, own)
        for own in find_transits(system)
        for flow in own.leaving
    }
    warnings = []
    for check in step.warnings:  # such a state can also run empty by rounding, or by the scheme's error
        cause = [condition for flow, condition in short.items() if flow in str(check.message)]
        warnings.append(Check(call("and", check.condition, cause[0]), check.message) if cause else check)
    return dataclasses.replace(
        step, updates=tuple(updates[:n]), differences=step.differences and step.differences[:n], embedded=None,
        phi=step.phi and step.phi[:n], errors=checks(step.errors), warnings=checks(warnings),
        moved=tuple(map(amount, tallies, updates[n:])), reads_past=True,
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
    """Whether the equations may take more from the state than its start and its inflow give it."""
    width, inflow = transit.oldest - transit.youngest, inflow_before_start(system, transit)
    if held := held_at_start(system, transit):
        least = (1 - 1e-9) * held
    else:
        ages = [width * ((k + 0.5) / _SAMPLES) for k in range(_SAMPLES)]
        rates = [substitute([inflow], {TIME: START - transit.youngest - age})[0] for age in ages]
        least = 0.99 * width / _SAMPLES * total(r * exp(-transit.decay * a) for r, a in zip(rates, ages, strict=True))
    too_much = call("or", width < 0, transit.factor > (1 + 1e-9) * exp(-transit.decay * width))
    return call("or", start_of(transit.state) < least, too_much)
