"""What happens at a planned stop: an event, a change of the switches, or the end of the run."""

from __future__ import annotations

import math

from nsfd_core.compiler.language import across, one_by_one
from nsfd_core.compiler.records import padded
from nsfd_core.expr.graph import Expr, H, call, where
from nsfd_core.expr.rounding import exact_zeros, magnitudes
from nsfd_core.integrate.events.schedule import END
from nsfd_core.integrate.output import find_next_output, store_remaining
from nsfd_core.integrate.state import Job, Run, Status, amount
from nsfd_core.model.memory.delays import initial_symbol
from nsfd_core.model.system import System


def after_event(system: System) -> dict[int, Expr]:
    """The expressions for `Run.new` after the event whose number is h, by index.

    They give the states and, after the states' padding, the parameters that events set. A state that would be negative
    only by rounding error, relative to its terms and its initial value, is set to 0.
    """
    place = {k: j for j, k in enumerate(system.event_parameters, padded(len(system.y)))}
    new = dict(enumerate(system.y)) | {j: system.p[k] for k, j in place.items()}
    for number, event in enumerate(system.events):
        changes = event.changes | {place[k]: value for k, value in event.sets}
        for i, value in zip(changes, exact_zeros(changes.values(), system.p), strict=True):
            if i in event.changes and i not in system.signed:
                rounding = 1e-12 * (magnitudes([value])[0] + initial_symbol(i))
                value = where(call("and", value < 0, -value < rounding), 0, value)
            new[i] = where(call("eq", H, number), value, new[i])
    return new


def read_stop(run: Run, job: Job) -> None:
    """Load the stop at `run.row` as the next stop, with the switches' values before it. It handles one lane."""
    run.stop, run.event = job.stops[run.row], job.stops[run.row + 1]
    for k in range(run.switches):
        run.values[run.starts + run.size + k] = job.stops[run.row + 2 + k]
    find_next_output(run, job)


def process_stop(run: Run, job: Job) -> None:
    """Apply the stop's event, if any, and load the next stop. A run with an event queue uses `process_instant`."""
    if run.events and run.event >= 0.0:
        run.jump(run.new, run.values, run.y, run.stop, run.event)
        apply_event(run, job)
    run.restarted = True
    with one_by_one():
        if run.event == END:
            run.status = Status.FINISHED
            store_remaining(run, job)
        elif run.status == Status.RUNNING:
            run.row += 2 + run.switches
            read_stop(run, job)


def apply_event(run: Run, job: Job) -> None:
    """Copy an event's results from `run.new` into the state and the parameters, or set the status BAD_EVENT.

    A negative result is allowed if the state was already negative, as it can be under a scheme that is not positive.
    """
    finite, negative, was_negative = True, False, False
    for i in across(run.size):
        finite &= abs(run.new[i]) < math.inf
        negative |= amount(run, i, run.new[i]) < 0.0
        was_negative |= amount(run, i, run.y[i]) < 0.0
    for k in range(run.settable):
        finite &= abs(run.new[run.set_at + k]) < math.inf
    if not finite or negative and not was_negative:
        run.status = Status.BAD_EVENT
    else:
        for i in across(run.size):
            run.y[i] = run.new[i]
        for k in range(run.settable):
            run.values[run.settable_at + k] = run.new[run.set_at + k]
        if job.every_step and run.done > 0:
            with one_by_one():
                run.done -= job.times[run.done - 1] == run.t  # an output at an event shows the state after it
