"""The event queue, and all that happens at one instant. One run at a time.

The rules are SBML's. An event is queued when its trigger turns true. Of those that are due, the one of highest
priority takes effect, and then every trigger is read again.
"""

from __future__ import annotations

import math

from nsfd_core.compiler.language import apart
from nsfd_core.expr.special import modulo
from nsfd_core.integrate.events import signs
from nsfd_core.integrate.events.records import (
    AT_START,
    MOVES_STOPS,
    ONCE,
    PERSISTENT,
    RANDOM_TIES,
    READ_AT_TRIGGER,
    STOP,
)
from nsfd_core.integrate.events.schedule import END, ROUNDING
from nsfd_core.integrate.events.stops import read_stop, take_effect
from nsfd_core.integrate.history import open_step
from nsfd_core.integrate.output import find_next_output, store_state, store_step
from nsfd_core.integrate.state import BAD_DELAY, CROWDED, ENDLESS, FINISHED, REPLAN, RUNNING, Job, Run, Stepper

MOST_WAITING, MOST_FIRED = 20_000, 1_000_000
_SEED, _MULTIPLIER, _MODULUS = 123_456_789.0, 48_271.0, 2.0**31 - 1  # Park and Miller's; exact in floats


def open_queue(run: Run) -> None:
    """The start is an instant at which the run has already arrived."""
    queue = run.queue
    queue.waiting = queue.fired = queue.fired_here = queue.ended = queue.idle_stop = 0
    queue.arrived, queue.drawn, run.stop = 1, _SEED, run.t
    for e in range(queue.events):
        queue.held[e], queue.spent[e] = 0.0 if queue.traits[e] & AT_START else 1.0, 0.0
    if run.signs:
        signs.reset(run)


def pass_instant(stepper: Stepper, run: Run, job: Job) -> None:
    """Do all that is due at this time, and then set the stop to head for."""
    queue = run.queue
    read_stop(run, job)
    if not queue.idle_stop:
        _happen(stepper, run, job)
    if run.status == RUNNING and (queue.ended or run.t >= run.stop):
        _finish(run, job)
    elif run.status == RUNNING:
        queue.arrived = queue.fired_here = 0
        scheduled = run.stop
        for k in range(queue.waiting):
            if queue.entries[k * queue.width] < scheduled - ROUNDING * abs(scheduled):
                run.stop = min(run.stop, queue.entries[k * queue.width])
        stepper.look_ahead(run, job)
        find_next_output(run, job)


def _happen(stepper: Stepper, run: Run, job: Job) -> None:
    """An output at this time follows the events on `>=` and `==`, and precedes those that only `>` brings about."""
    queue, fresh = run.queue, not run.queue.arrived
    if run.signs and fresh:
        signs.arrive(run)
    queue.arrived, run.restarted = 1, True
    if run.history:
        open_step(run, run.t)
    while run.status == RUNNING and run.t >= run.stop and run.event != END:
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
    while run.status == RUNNING and not job.every_step and run.done < job.columns:
        if job.times[run.done] > run.t + ROUNDING * abs(run.t):
            break
        store_state(run, job)
    due = run.t < run.stop
    while due and run.status == RUNNING:
        _fire_all(run, job)
        if run.signs and run.status == RUNNING:
            stepper.set_off(run, job)
            signs.leave(run)
            read_triggers(run)
        due = _any_due(run)


@apart
def read_triggers(run: Run) -> None:
    """Queue each event whose trigger has turned true.

    A trigger holds if it does at this point, or just past it. So `==`, `>=` and `>` all hold at a crossing.
    """
    queue = run.queue
    if not queue.has_triggers:
        return
    if run.signs and signs.settle(run, signs.JUST_PAST):
        queue.triggers_of(queue.holds_past, run.values, run.y, run.t, 0.0)
        signs.settle(run, signs.AT_POINT)
    else:
        for e in range(queue.events):
            queue.holds_past[e] = 0.0
    queue.triggers_of(queue.holds, run.values, run.y, run.t, 0.0)
    for e in range(queue.events):
        holds = max(queue.holds[e], queue.holds_past[e])
        if holds > queue.held[e]:
            _enqueue(run, e)
        elif holds < queue.held[e] and not queue.traits[e] & PERSISTENT:
            for k in range(queue.waiting - 1, -1, -1):
                if queue.entries[k * queue.width + 1] == e:
                    _remove(run, k)
                    queue.spent[e] = 0.0
        queue.held[e] = holds


@apart
def _enqueue(run: Run, e: int) -> None:
    queue = run.queue
    if queue.spent[e] or run.status != RUNNING:
        return
    queue.details_of(queue.details, run.values, run.y, run.t, 0.0)
    if queue.waiting == MOST_WAITING or not queue.details[e] >= 0.0:
        run.status, queue.culprit = CROWDED if queue.waiting == MOST_WAITING else BAD_DELAY, e
        return
    entry = queue.entries[queue.waiting * queue.width :]
    entry[0], entry[1] = run.t + queue.details[e], e
    if queue.traits[e] & READ_AT_TRIGGER:
        run.jump(run.new, run.values, run.y, run.t, float(e))
        for j in range(queue.firsts[e], queue.firsts[e + 1]):
            entry[2 + j - queue.firsts[e]] = run.new[queue.targets[j]]
    queue.spent[e] = queue.traits[e] & ONCE
    queue.waiting, queue.idle_stop = queue.waiting + 1, 0


def _is_due(run: Run, k: int) -> bool:
    return run.queue.entries[k * run.queue.width] <= run.t + ROUNDING * abs(run.t)


def _any_due(run: Run) -> bool:
    due = False
    for k in range(run.queue.waiting):
        due |= _is_due(run, k)
    return due


@apart
def _fire_all(run: Run, job: Job) -> None:
    queue = run.queue
    while run.status == RUNNING:
        read_triggers(run)
        k = _most_urgent(run)
        if k < 0 or run.status != RUNNING:
            return
        _fire(run, job, k)
        queue.fired_here += 1
        if run.status == RUNNING and (queue.fired_here > 2 * MOST_WAITING or queue.fired == MOST_FIRED):
            run.status = ENDLESS


def _most_urgent(run: Run) -> int:
    queue, best, highest, first, tied = run.queue, -1, 0.0, 0, 1
    for k in range(queue.waiting):
        if _is_due(run, k):
            if best < 0:
                queue.details_of(queue.details, run.values, run.y, run.t, 0.0)
            e = int(queue.entries[k * queue.width + 1])
            priority = queue.details[queue.events + e]
            if best < 0 or priority > highest:
                best, highest, first, tied = k, priority, e, 1
            elif priority == highest and e != first:
                wins = e < first
                if queue.traits[e] & queue.traits[first] & RANDOM_TIES:
                    queue.drawn, tied = modulo(queue.drawn * _MULTIPLIER, _MODULUS), tied + 1
                    wins = queue.drawn * tied < _MODULUS
                if wins:
                    best, first = k, e
    return best


def _fire(run: Run, job: Job, k: int) -> None:
    queue = run.queue
    entry = queue.entries[k * queue.width :]
    e = queue.culprit = int(entry[1])
    if run.signs:
        signs.note_put_back(run, job, e)
    run.jump(run.new, run.values, run.y, run.t, float(e))
    if queue.traits[e] & READ_AT_TRIGGER:
        for j in range(queue.firsts[e], queue.firsts[e + 1]):
            run.new[queue.targets[j]] = entry[2 + j - queue.firsts[e]]
    _remove(run, k)
    take_effect(run, job)
    if run.status == RUNNING:
        queue.log[2 * queue.fired], queue.log[2 * queue.fired + 1] = run.t, e
        queue.fired, queue.ended = queue.fired + 1, queue.ended | queue.traits[e] & STOP
        if queue.traits[e] & MOVES_STOPS:
            run.status, run.stop = REPLAN, run.t


def _remove(run: Run, k: int) -> None:
    queue = run.queue
    queue.waiting -= 1
    for j in range(k * queue.width, queue.waiting * queue.width):
        queue.entries[j] = queue.entries[j + queue.width]


def _finish(run: Run, job: Job) -> None:
    """The outputs after an event that ends the run are NaN, and do not count as done."""
    last = math.inf if run.t >= run.stop else run.t + max(job.slack, ROUNDING * abs(run.t))
    run.status, run.stop = FINISHED, run.t  # so that it comes back here, if the outputs first need more room
    if job.every_step:
        store_step(run, job)
        return
    while run.done < job.columns and job.times[run.done] <= last:
        store_state(run, job)
    for i in range(run.member * run.rows, (run.member + 1) * run.rows):
        for column in range(run.done, job.columns):
            job.out[i * job.columns + column] = math.nan
