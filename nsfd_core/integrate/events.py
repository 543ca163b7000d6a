"""What happens at a stop: an event, a change of the switches, or the end."""

from __future__ import annotations

import math

from nsfd_core.compiler.language import across, one_by_one
from nsfd_core.expr.graph import Expr, H, call, symbol, where
from nsfd_core.expr.rounding import exact_zeros, magnitude
from nsfd_core.integrate.output import find_next_output, store_rest
from nsfd_core.integrate.state import BAD_EVENT, FINISHED, RUNNING, Job, Run
from nsfd_core.integrate.timeline import END
from nsfd_core.model.system import System


def start_of(i: int) -> Expr:
    return symbol(f"start.{i}")


def after_event(system: System) -> list[Expr]:
    """The state after the event whose number is h.

    A value that is below 0 by no more than the rounding of its terms, and of earlier events on its start, is 0.
    """
    state = list(system.y)
    for number, event in enumerate(system.events):
        for i, value in zip(event.changes, exact_zeros(event.changes.values(), system.p), strict=True):
            emptied = call("and", value < 0, -value < 1e-12 * (magnitude(value) + start_of(i)))
            state[i] = where(call("eq", H, number), where(emptied, 0, value), state[i])
    return state


def read_stop(run: Run, job: Job) -> None:
    """Head for the stop in `run.row`. One lane at a time."""
    run.stop, run.event = job.stops[run.row], job.stops[run.row + 1]
    for k in range(run.switches):
        run.values[run.starts + run.size + k] = job.stops[run.row + 2 + k]
    find_next_output(run, job)


def pass_stop(run: Run, job: Job) -> None:
    if run.events and run.event >= 0.0:
        _apply_event(run, job)
    run.restarted = True
    with one_by_one():
        if run.event == END:
            run.status = FINISHED
            store_rest(run, job)
        elif run.status == RUNNING:
            run.row += 2 + run.switches
            read_stop(run, job)


def _apply_event(run: Run, job: Job) -> None:
    run.jump(run.new, run.values, run.y, run.stop, run.event)
    finite, negative, was_negative = True, False, False  # a scheme that is not positive may have made it so
    for i in across(run.size):
        finite &= abs(run.new[i]) < math.inf
        negative |= run.new[i] < 0.0
        was_negative |= run.y[i] < 0.0
    if not finite or negative and not was_negative:
        run.status = BAD_EVENT
    else:
        for i in across(run.size):
            run.y[i] = run.new[i]
        if job.every_step and run.done > 0:
            with one_by_one():
                run.done -= job.times[run.done - 1] == run.t  # an output at an event shows the state after it
