"""The event queue, and the processing of one instant. Nothing here runs in a SIMD batch.

The rules are SBML's. An event is queued when its trigger turns true. Of the events that are due, the one with the
highest priority takes effect, and then every trigger is read again.
"""

from __future__ import annotations

import math

from nsfd_core.compiler.language import noinline
from nsfd_core.expr.special import modulo
from nsfd_core.integrate.events import signs
from nsfd_core.integrate.events.records import EventTrait
from nsfd_core.integrate.events.schedule import END, ROUNDING
from nsfd_core.integrate.events.stops import apply_event, read_stop
from nsfd_core.integrate.history import open_step
from nsfd_core.integrate.output import find_next_output, store_state, store_step
from nsfd_core.integrate.state import Job, Run, Status, Stepper

MOST_PENDING, MOST_FIRED = 20_000, 1_000_000
_SEED, _MULTIPLIER, _MODULUS = 123_456_789.0, 48_271.0, 2.0**31 - 1  # Park and Miller's generator, exact in floats


def open_queue(run: Run) -> None:
    """Empty the queue for a new member, and make the start time its first instant."""
    queue = run.queue
    queue.pending = queue.fired = queue.fired_here = queue.ended = queue.idle_stop = 0
    queue.arrived, queue.random, run.stop = 1, _SEED, run.t
    for e in range(queue.events):
        queue.was_true[e], queue.used_up[e] = 0.0 if queue.traits[e] & EventTrait.AT_START else 1.0, 0.0
    if run.signs:
        signs.reset(run)


def process_instant(stepper: Stepper, run: Run, job: Job) -> None:
    """Apply all that is due at the current time, and then set the next stop."""
    queue = run.queue
    read_stop(run, job)
    if not queue.idle_stop:
        _process_events(stepper, run, job)
    if run.status == Status.RUNNING and (queue.ended or run.t >= run.stop):
        _finish(run, job)
    elif run.status == Status.RUNNING:
        queue.arrived = queue.fired_here = 0
        scheduled = run.stop
        for k in range(queue.pending):
            if queue.entries[k * queue.width] < scheduled - ROUNDING * abs(scheduled):
                run.stop = min(run.stop, queue.entries[k * queue.width])
        stepper.look_ahead(run, job)
        find_next_output(run, job)


def _process_events(stepper: Stepper, run: Run, job: Job) -> None:
    """Update the signs, apply the events that are due, and store any output at this time.

    An output here comes after the events whose triggers use `>=` or `==`, and before those that only `>` makes true.
    """
    queue, fresh = run.queue, not run.queue.arrived
    if run.signs and fresh:
        signs.arrive(run)
    queue.arrived, run.restarted = 1, True
    if run.history:
        open_step(run, run.t)
    while run.status == Status.RUNNING and run.t >= run.stop and run.event != END:
        if run.event >= 0.0:
            _enqueue(run, int(run.event))
        run.row += 2 + run.switches
        read_stop(run, job)
    read_triggers(run)
    due = _any_due(run)
    if run.signs and fresh and queue.has_triggers:
        signs.find_headings(run)
    if due:
        _fire_all(run, job)
    while run.status == Status.RUNNING and not job.every_step and run.done < job.columns:
        if job.times[run.done] > run.t + ROUNDING * abs(run.t):
            break
        store_state(run, job)
    due = run.t < run.stop
    while due and run.status == Status.RUNNING:
        _fire_all(run, job)
        if run.signs and run.status == Status.RUNNING:
            stepper.find_departure(run, job)
            signs.leave(run)
            read_triggers(run)
        due = _any_due(run)


@noinline
def read_triggers(run: Run) -> None:
    """Queue each event whose trigger has turned true, and cancel non-persistent events whose trigger is now false.

    A trigger counts as true if it is true at this point or just past it. So `==`, `>=` and `>` all fire at a crossing.
    """
    queue = run.queue
    if not queue.has_triggers:
        return
    if run.signs and signs.settle(run, signs.JUST_PAST):
        queue.triggers_of(queue.true_after, run.values, run.y, run.t, 0.0)
        signs.settle(run, signs.AT_POINT)
    else:
        for e in range(queue.events):
            queue.true_after[e] = 0.0
    queue.triggers_of(queue.is_true, run.values, run.y, run.t, 0.0)
    for e in range(queue.events):
        holds = max(queue.is_true[e], queue.true_after[e])
        if holds > queue.was_true[e]:
            _enqueue(run, e)
        elif holds < queue.was_true[e] and not queue.traits[e] & EventTrait.PERSISTENT:
            for k in range(queue.pending - 1, -1, -1):
                if queue.entries[k * queue.width + 1] == e:
                    _remove(run, k)
                    queue.used_up[e] = 0.0
        queue.was_true[e] = holds


@noinline
def _enqueue(run: Run, e: int) -> None:
    queue = run.queue
    if queue.used_up[e] or run.status != Status.RUNNING:
        return
    queue.details_of(queue.details, run.values, run.y, run.t, 0.0)
    if queue.pending == MOST_PENDING or not queue.details[e] >= 0.0:
        run.status, queue.culprit = Status.QUEUE_FULL if queue.pending == MOST_PENDING else Status.BAD_DELAY, e
        return
    entry = queue.entries[queue.pending * queue.width :]
    entry[0], entry[1] = run.t + queue.details[e], e
    if queue.traits[e] & EventTrait.READ_AT_TRIGGER:
        run.jump(run.new, run.values, run.y, run.t, float(e))
        for j in range(queue.firsts[e], queue.firsts[e + 1]):
            entry[2 + j - queue.firsts[e]] = run.new[queue.targets[j]]
    queue.used_up[e] = queue.traits[e] & EventTrait.ONCE
    queue.pending, queue.idle_stop = queue.pending + 1, 0


def _is_due(run: Run, k: int) -> bool:
    return run.queue.entries[k * run.queue.width] <= run.t + ROUNDING * abs(run.t)


def _any_due(run: Run) -> bool:
    due = False
    for k in range(run.queue.pending):
        due |= _is_due(run, k)
    return due


@noinline
def _fire_all(run: Run, job: Job) -> None:
    queue = run.queue
    while run.status == Status.RUNNING:
        read_triggers(run)
        k = _most_urgent(run)
        if k < 0 or run.status != Status.RUNNING:
            return
        _fire(run, job, k)
        queue.fired_here += 1
        if run.status == Status.RUNNING and (queue.fired_here > 2 * MOST_PENDING or queue.fired == MOST_FIRED):
            run.status = Status.EVENT_LOOP


def _most_urgent(run: Run) -> int:
    """The index of the due entry with the highest priority, or -1 if none is due.

    A tie goes to the event that comes first in the model, unless both events ask for a random choice.
    """
    queue, best, highest, first, tied = run.queue, -1, 0.0, 0, 1
    for k in range(queue.pending):
        if _is_due(run, k):
            if best < 0:
                queue.details_of(queue.details, run.values, run.y, run.t, 0.0)
            e = int(queue.entries[k * queue.width + 1])
            priority = queue.details[queue.events + e]
            if best < 0 or priority > highest:
                best, highest, first, tied = k, priority, e, 1
            elif priority == highest and e != first:
                wins = e < first
                if queue.traits[e] & queue.traits[first] & EventTrait.RANDOM_TIES:
                    queue.random, tied = modulo(queue.random * _MULTIPLIER, _MODULUS), tied + 1
                    wins = queue.random * tied < _MODULUS
                if wins:
                    best, first = k, e
    return best


def _fire(run: Run, job: Job, k: int) -> None:
    queue = run.queue
    entry = queue.entries[k * queue.width :]
    e = queue.culprit = int(entry[1])
    if run.signs:
        signs.mark_reset_functions(run, job, e)
    run.jump(run.new, run.values, run.y, run.t, float(e))
    if queue.traits[e] & EventTrait.READ_AT_TRIGGER:
        for j in range(queue.firsts[e], queue.firsts[e + 1]):
            run.new[queue.targets[j]] = entry[2 + j - queue.firsts[e]]
    _remove(run, k)
    apply_event(run, job)
    if run.status == Status.RUNNING:
        queue.log[2 * queue.fired], queue.log[2 * queue.fired + 1] = run.t, e
        queue.fired, queue.ended = queue.fired + 1, queue.ended | queue.traits[e] & EventTrait.STOP
        if queue.traits[e] & EventTrait.MOVES_STOPS:
            run.status, run.stop = Status.REPLAN, run.t


def _remove(run: Run, k: int) -> None:
    queue = run.queue
    queue.pending -= 1
    for j in range(k * queue.width, queue.pending * queue.width):
        queue.entries[j] = queue.entries[j + queue.width]


def _finish(run: Run, job: Job) -> None:
    """End the run. If an event has ended it early, the later outputs are NaN and do not count in `run.done`."""
    last = math.inf if run.t >= run.stop else run.t + max(job.slack, ROUNDING * abs(run.t))
    run.status, run.stop = Status.FINISHED, run.t  # the stop brings the run back here after OUTPUT_FULL
    if job.every_step:
        store_step(run, job)
        return
    while run.done < job.columns and job.times[run.done] <= last:
        store_state(run, job)
    for i in range(run.member * run.rows, (run.member + 1) * run.rows):
        for column in range(run.done, job.columns):
            job.out[i * job.columns + column] = math.nan
