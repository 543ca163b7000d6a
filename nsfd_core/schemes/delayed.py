"""Fixed-step schemes for a model with delays.

A scheme takes a delayed value from its earlier steps. A flow may repeat an earlier flow after a delay, as E -> I
repeats S -> E when the latent period is fixed. A positive scheme then passes on the amounts that it actually moved
along the earlier flow. A rate recomputed from delayed states would differ from those amounts by the scheme's error, and
the difference would accumulate in the state between the two flows.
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
from nsfd_core.model.memory.declaration import refuse_memory
from nsfd_core.model.memory.delays import PastQuantities, delayed, initial_symbol, lags_to_past
from nsfd_core.model.memory.transits import (
    Arrival,
    Transit,
    find_arrivals,
    find_transits,
    inflow_before_start,
    initial_content,
)
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Check, Scheme, Step

POSITIVE, CLASSICAL = ("nsfd", "mprk22", "mprk43"), ("euler", "midpoint", "heun", "rk4")
_NEARLY_ALL = const(1 - 2e-14)
_SAMPLES = 16  # The number of points at which a history that depends on t is integrated.


def delayed_step(scheme: Scheme, system: System, denominator: str | None = None) -> Step:
    """The step of `scheme` for a system with delays, in the symbols of `delayed(system).piecewise`."""

    def make() -> Step:
        if scheme.tables is not None:
            return scheme.step(system, denominator)
        if scheme.name not in (*POSITIVE, *CLASSICAL):
            usable = ", ".join((*POSITIVE, *CLASSICAL))
            refuse_memory(system, f"the method {scheme.name}", f'Use "auto", a scheme file, or one of {usable}.')
        if scheme.name in POSITIVE and (arrivals := find_arrivals(system)):
            return _with_arrivals(scheme, system, denominator, arrivals)
        return dataclasses.replace(scheme.step(delayed(system).piecewise, denominator), reads_past=True)

    return system.cached(("delayed step", scheme, denominator), make)


def _with_arrivals(scheme: Scheme, system: System, denominator: str | None, arrivals: dict[int, Arrival]) -> Step:
    """A step that records what the earlier flows move, and uses those records as the rates of the repeating flows."""
    running, n = delayed(system), len(system.y)
    tallies = list(dict.fromkeys(found.earlier for found in arrivals.values()))
    rates = running.freeze_switches(lags_to_past(system, (flow.rate for flow in system.flows)))
    for k, found in arrivals.items():
        rates[k] = _arriving(system, found, tallies.index(found.earlier))
    flows = tuple(flow.at_rate(rate) for flow, rate in zip(system.flows, rates, strict=True))
    shown = {new.rate: old.rate for new, old in zip(flows, system.flows, strict=True) if new.rate.args}
    rewritten = running.piecewise.stand_in(shown, rhs=right_hand_sides(flows, n), written_flows=flows)
    counted = with_counters(rewritten, tallies, fixed=True)
    step = scheme.step(counted, denominator)
    assert step.updates is not None

    def amount(tally: Tally, counter: Expr) -> Expr:
        """What a step moved along the flows in `tally`, rescaled from their denominator to h.

        The rescaling preserves the equilibria when the earlier and the repeating flow have different denominators.
        """
        return counter * (H / (step.phi[min(flows[tally[0][0]].change)] if step.phi else PHI))

    def from_zero(roots: Iterable[Expr]) -> list[Expr]:
        return substitute(roots, dict.fromkeys(counted.y[n:], ZERO))

    def checks(given: Sequence[Check]) -> tuple[Check, ...]:
        return tuple(map(Check, from_zero(check.condition for check in given), (check.message for check in given)))

    updates = from_zero(step.updates)
    short_of = {
        quoted(system.describe(flow)): _may_run_empty(system, found)
        for found in find_transits(system)
        for flow in found.leaving
    }
    warnings = []
    for check in step.warnings:  # Warn only if the model can empty the state, not for rounding or truncation error.
        cause = [condition for flow, condition in short_of.items() if flow in str(check.message)]
        warnings.append(Check(call("and", check.condition, cause[0]), check.message) if cause else check)
    return dataclasses.replace(
        step, updates=tuple(updates[:n]), differences=step.differences and step.differences[:n], embedded=None,
        phi=step.phi and step.phi[:n], errors=checks(step.errors), warnings=checks(warnings),
        moved=tuple(map(amount, tallies, updates[n:])), reads_past=True,
    )  # fmt: skip


def _arriving(system: System, arrival: Arrival, number: int) -> Expr:
    """The mean rate of a repeating flow over a step, from the recorded amounts and from the model's history.

    Slightly less is passed on than was recorded. Otherwise rounding could empty the state between the two flows, and an
    empty state would pass on its new arrivals at once.
    """
    sources = PastQuantities(system)
    stepped, early = (
        Expr("past_mean", (PAST, const(k), H, arrival.delay))
        for k in (sources.first_flow + number, sources.before_start)
    )
    lagged = lags_to_past(system, [call("lag", rate_of(system, arrival.earlier), arrival.delay)])
    (history,) = substitute(lagged, {TIME: minimum(TIME, START + arrival.delay)})
    return arrival.factor * (_NEARLY_ALL * stepped + where(early > 0, early * history, 0))


def _may_run_empty(system: System, transit: Transit) -> Expr:
    """The condition that the model itself may take more from a transit state than it starts with and receives."""
    width, inflow = transit.oldest - transit.youngest, inflow_before_start(system, transit)
    if needed := initial_content(system, transit):
        least = (1 - 1e-9) * needed
    else:
        ages = [width * ((k + 0.5) / _SAMPLES) for k in range(_SAMPLES)]
        rates = [substitute([inflow], {TIME: START - transit.youngest - age})[0] for age in ages]
        least = 0.99 * width / _SAMPLES * total(r * exp(-transit.decay * a) for r, a in zip(rates, ages, strict=True))
    too_much = call("or", width < 0, transit.factor > (1 + 1e-9) * exp(-transit.decay * width))
    return call("or", initial_symbol(transit.state) < least, too_much)
