"""The messages that explain why a run failed."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nsfd_core.errors import listing, quoted
from nsfd_core.expr.graph import TIME, Expr
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.python import as_function
from nsfd_core.integrate.events.poles import divisors_of
from nsfd_core.integrate.events.queue import MOST_FIRED, MOST_PENDING
from nsfd_core.integrate.events.records import EventQueue
from nsfd_core.integrate.state import PARAMETERS, AdaptiveRun, Run, Status
from nsfd_core.model.system import System


def bad_event(system: System, run: Run, k: int) -> str:
    """The message for event k, which has made a state negative, or a state or parameter not finite."""
    event, number = system.events[k], system.number_of(k) + 1
    for j, parameter in enumerate(system.event_parameters):
        if not math.isfinite(value := run.new[run.set_at + j]):
            return f"event {number} sets {system.parameters[parameter]} to {value:.6g}. A parameter must stay finite."
    i = min(event.changes, key=lambda i: (math.isfinite(run.new[i]), run.new[i] >= 0 or i in system.signed))
    return (
        f"event {number} sets {system.states[i]} to {run.new[i]:.6g}. A state must stay finite and 0 or more: "
        "use min(...) in the event to remove no more than the state holds."
    )


def stuck_events(system: System, status: int, queue: EventQueue) -> str:
    """The message for the statuses BAD_DELAY, QUEUE_FULL and EVENT_LOOP."""
    number = system.number_of(queue.culprit) + 1
    if status == Status.BAD_DELAY:
        return f"the delay of event {number} is {queue.details[queue.culprit]:.6g}. Give a time of 0 or more."
    if status == Status.QUEUE_FULL:
        return (
            f"event {number} cannot be queued: {MOST_PENDING:,} delayed events are already waiting, which is the "
            "limit. Shorten the events' delays."
        )
    if queue.fired == MOST_FIRED:
        return (
            f"event {number} brings the events of this run to {MOST_FIRED:,}, which is the limit. "
            "Shorten the span, or replace so frequent an event by a flow."
        )
    latest = sorted({system.number_of(int(k)) + 1 for k in queue.log[1 : 2 * queue.fired : 2][-100:]})
    if latest[1:]:
        return (
            f"events {listing(map(str, latest))} trigger each other for ever at this time. "
            "Leave a gap between their thresholds, or give one of them a delay or once = true."
        )
    return (
        f"event {number} fires for ever at this time. To hold a state at a threshold, put the condition in its rate. "
        "Otherwise make the event move the state further from the threshold, or give it a delay or once = true."
    )


def chattering(system: System, run: Run, condition: Expr) -> str:
    """The message for roots that accumulate at one time, from an event or from a `condition` in a rate."""
    queue = run.queue
    if queue.fired > 10 and run.t - queue.log[2 * (queue.fired - 10)] <= 0.02 * (run.t - run.signs.start):
        return (
            f"event {system.number_of(queue.culprit) + 1} fires ever faster, so that its firings pile up at this time. "
            "Add a condition that ends the firings, or end the run with stop = true."
        )
    return (
        f"{_as_written(system, condition)} switches on and off without end. Give the switch a smooth form, such as "
        "tanh((x - threshold)/width) or x/(x + width), or use fixed steps."
    )


def pole(system: System, run: Run) -> str:
    divisor = _as_written(system, divisors_of(system.piecewise)[run.poles.culprit])
    return (
        f"a rate has a pole where {divisor} passes through 0, within the next step, and the solution ends there. "
        "End the span sooner, or check that rate."
    )


def _as_written(system: System, part: Expr) -> str:
    return quoted(to_text(system.as_written(part), system.names))


def too_long(method: str, attempts: float) -> str:
    remedy = "" if method == "auto" else ', or the method "auto"'
    return (
        f"the steps are so short that the run would take over {attempts:.3g} of them. "
        f"Try a shorter span, a larger rtol or an atol{remedy}."
    )


def stalled(system: System, run: AdaptiveRun, errors: Sequence[str]) -> str:
    """The message for an adaptive run that can take no further step. `errors` are the scheme's error messages."""
    status, y, new = run.status, run.y[: run.size], run.new[: run.size]
    if status >= Status.SCHEME_ERROR:
        return errors[status - Status.SCHEME_ERROR]
    if status == Status.UNRESOLVED:
        return (
            "no step from here is short enough to show whether a condition, min, max or abs changes within it. "
            "Check each of those for a division by 0, or for a comparison of two quantities that are always equal."
        )
    amounts = run.may_be_negative[: run.size] == 0
    falling = amounts & (y == 0) & (run.dydt[: run.size] < 0)
    if status == Status.NEGATIVE or status != Status.NOT_FINITE and falling.any():
        with np.errstate(all="ignore"):
            first = int(np.where(falling, -1, np.where((new < 0) & amounts, y / (y - new), np.inf)).argmin())
        if first >= len(y) - system.counters:
            return "a flow that is counted by flow(...) runs backwards. Check the signs of its rate's parameters."
        return (
            f"{system.states[first]} is empty and still falling, so the equations themselves "
            "go negative. Check the signs of the rates: a flow into it with a negative rate drains it. "
            "If this state may be negative, list it under signed in the model."
        )
    if abs(y).max() > 1e50 * run.near_zero.scale > 0:
        largest = system.states[int(abs(y).argmax())]
        return f"{largest} blows up: it grows past every finite number. End the span sooner."
    if status == Status.NOT_FINITE:
        p = run.values[PARAMETERS : run.starts].copy()
        p[list(system.event_parameters)] = run.values[run.settable_at :][: run.settable]
        inputs = (TIME, *system.p, *system.y)
        rates = run.dydt[: run.size] if run.history else as_function(system.rhs, inputs)([run.t, *p, *y])
        undefined = [name for name, rate in zip(system.states, rates, strict=True) if not math.isfinite(rate)]
        which = f"the rate of change of {undefined[0]} is" if undefined else "just after this, a rate is"
        return f"{which} not a finite number. Look for a division by 0, or the root or logarithm of a negative value."
    return (
        "no step from here is short enough to meet the tolerance: the solution blows up, or a rate has a pole "
        "or a jump. Check the rates, or give an atol."
    )
