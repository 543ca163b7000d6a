"""Events whose times or order only the run can tell: triggers, delays and priorities. One run at a time.

The rules are SBML's. An event is queued when its condition turns true. Of those that are due, the one of highest
priority takes effect, and then every condition is looked at again.
"""

from __future__ import annotations

import math
from typing import ClassVar

from nsfd_core.compiler.language import Floats, Ints, Reals, apart
from nsfd_core.compiler.programs import Program
from nsfd_core.expr.special import modulo
from nsfd_core.integrate.events import read_stop, take_effect
from nsfd_core.integrate.output import find_next_output, store_state, store_step
from nsfd_core.integrate.state import BAD_DELAY, CROWDED, ENDLESS, FINISHED, REPLAN, RUNNING, Job, Run, Stepper
from nsfd_core.integrate.timeline import END, ROUNDING

ONCE, STOP, AT_START, PERSISTENT, READ_AT_TRIGGER, RANDOM_TIES, MOVES_STOPS = 1, 2, 4, 8, 16, 32, 64
MOST_WAITING, MOST_FIRED = 20_000, 1_000_000
_SEED, _MULTIPLIER, _MODULUS = 123_456_789.0, 48_271.0, 2.0**31 - 1  # Park and Miller's; exact in floats
# How the conditions are read: at this very time; with those on t as in the stretch ahead; with the equalities so too.
_AT_STOP, _HELD, _MOVING_ON = 1.0, 0.0, -1.0


class Agenda(Job):
    AGENDA: ClassVar[bool] = True

    # 1 or 0 for each event. Then for the equalities: the gaps; 1 if it holds, -1 if it is leaving; the headings.
    conditions: Program
    details: Program  # the delay of each event; then the priority of each
    events: int
    equalities: int
    inequalities: int  # that a state may be held on. After the equalities, it gives and keeps whether each is beyond
    before_at: int  # where among a run's values the gaps are: as they last were; as they met, or NaN; 1 if since left
    traits: Ints
    firsts: Ints  # of each event's own among the `targets`
    targets: Ints  # places in a run's `new`

    now: Reals
    was: Reals
    spent: Reals
    numbers: Reals
    queue: Floats  # for each that waits: its time, its number, and what it has read
    width: int
    waiting: int
    log: Floats  # the time and the number of each that has taken effect
    fired: int
    culprit: int  # of a failure
    seen_steps: int  # when the conditions were last looked at; -1 before the start
    seen_time: float
    ended: int
    drawn: float  # the last random number. Each run has the same sequence


def open_agenda(run: Run, job: Agenda) -> None:
    job.waiting, job.fired, job.ended, job.seen_steps, job.drawn = 0, 0, 0, -1, _SEED
    for e in range(job.events):
        job.was[e], job.spent[e] = 0.0 if job.traits[e] & AT_START else 1.0, 0.0
    for j in range(job.equalities):
        run.values[job.before_at + job.equalities + j] = math.nan
    for j in range(job.inequalities):
        run.values[job.before_at + 3 * job.equalities + j] = 1.0
    _forget_gaps(run, job)


def _forget_gaps(run: Run, job: Agenda) -> None:
    """Sides that an event has moved past each other have not met."""
    for j in range(job.equalities):
        run.values[job.before_at + j] = 0.0


def follow_agenda(stepper: Stepper, run: Run, job: Agenda) -> None:
    """Do all that is due at this time, and then set the stop to head for."""
    read_stop(run, job)
    at_stop = job.seen_steps < 0
    while run.status == RUNNING and run.t >= run.stop and run.event != END:
        if run.event >= 0.0:
            _enqueue(run, job, int(run.event))
        run.row += 2 + run.switches
        read_stop(run, job)
        at_stop = run.restarted = True
    if at_stop or run.steps != job.seen_steps or run.t != job.seen_time:
        job.seen_steps, job.seen_time = run.steps, run.t
        if at_stop or run.t >= run.stop:
            _cascade(run, job, _AT_STOP)
            # At t = 5 itself, t > 5 does not hold yet.
            while run.status == RUNNING and not job.every_step and run.done < job.columns:
                if job.times[run.done] > run.t:
                    break
                store_state(run, job)
        if run.t < run.stop:
            _cascade(run, job, _HELD)
            if job.equalities:
                _cascade(run, job, _MOVING_ON)
    if run.status == RUNNING and (job.ended or run.t >= run.stop):
        _finish(run, job)
    elif run.status == RUNNING:
        planned = run.stop
        for k in range(job.waiting):
            if job.queue[k * job.width] < planned - ROUNDING * abs(planned):
                run.stop = min(run.stop, job.queue[k * job.width])
        run.stop = min(run.stop, stepper.foresee(run, job))
        find_next_output(run, job)


def turns(run: Run, job: Agenda, state: Reals, t: float) -> bool:
    """Whether a condition would change, or an equality be passed, on the way to that state."""
    job.conditions(job.now, run.values, state, t, _HELD)
    changed = False
    for e in range(job.events):
        changed |= job.now[e] > job.was[e] and not job.spent[e]
    for j in range(job.equalities):
        leaving = job.now[job.events + job.equalities + j] < 0.0
        changed |= job.now[job.events + j] * run.values[job.before_at + j] < 0.0 and not leaving
    return changed


@apart
def _cascade(run: Run, job: Agenda, reading: float) -> None:
    fired = 0
    while run.status == RUNNING:
        _look(run, job, reading)
        k = _most_urgent(run, job)
        if k < 0 or run.status != RUNNING:
            return
        _fire(run, job, k)
        _forget_gaps(run, job)
        fired += 1
        if run.status == RUNNING and (fired > 2 * MOST_WAITING or job.fired == MOST_FIRED):
            run.status = ENDLESS


def _look(run: Run, job: Agenda, reading: float) -> None:
    job.conditions(job.now, run.values, run.y, run.t, reading)
    for j in range(job.equalities):
        gap, fading = job.now[job.events + j], 0.1 * run.values[job.before_at + j]  # a step may end right beside 0
        met, left = job.before_at + job.equalities + j, job.before_at + 2 * job.equalities + j
        holds, heading = job.now[job.events + job.equalities + j], job.now[job.events + 2 * job.equalities + j]
        there, run.values[left] = holds > 0.0 or gap == run.values[met], 0.0 if holds > 0.0 else 1.0
        if there or holds == 0.0:  # else it is still within the hair by which it had passed
            run.values[met] = gap if there else math.nan
            run.values[job.before_at + j] = heading if there else fading if gap * fading > gap * gap else gap
    for j in range(3 * job.equalities, 3 * job.equalities + job.inequalities):
        run.values[job.before_at + j] = job.now[job.events + j]
    for e in range(job.events):
        if job.now[e] > job.was[e]:
            _enqueue(run, job, e)
        elif job.now[e] < job.was[e] and not job.traits[e] & PERSISTENT:
            for k in range(job.waiting - 1, -1, -1):
                if job.queue[k * job.width + 1] == e:
                    _remove(job, k)
                    job.spent[e] = 0.0
        job.was[e] = job.now[e]


@apart
def _enqueue(run: Run, job: Agenda, e: int) -> None:
    if job.spent[e] or run.status != RUNNING:
        return
    job.details(job.numbers, run.values, run.y, run.t, 0.0)
    if job.waiting == MOST_WAITING or not job.numbers[e] >= 0.0:
        run.status, job.culprit = CROWDED if job.waiting == MOST_WAITING else BAD_DELAY, e
        return
    entry = job.queue[job.waiting * job.width :]
    entry[0], entry[1] = run.t + job.numbers[e], e
    if job.traits[e] & READ_AT_TRIGGER:
        run.jump(run.new, run.values, run.y, run.t, float(e))
        for j in range(job.firsts[e], job.firsts[e + 1]):
            entry[2 + j - job.firsts[e]] = run.new[job.targets[j]]
    job.spent[e] = job.traits[e] & ONCE
    job.waiting += 1


def _most_urgent(run: Run, job: Agenda) -> int:
    best, highest, first, tied = -1, 0.0, 0, 1
    for k in range(job.waiting):
        if job.queue[k * job.width] <= run.t + ROUNDING * abs(run.t):
            if best < 0:
                job.details(job.numbers, run.values, run.y, run.t, 0.0)
            e = int(job.queue[k * job.width + 1])
            priority = job.numbers[job.events + e]
            if best < 0 or priority > highest:
                best, highest, first, tied = k, priority, e, 1
            elif priority == highest and e != first:
                wins = e < first
                if job.traits[e] & job.traits[first] & RANDOM_TIES:
                    job.drawn, tied = modulo(job.drawn * _MULTIPLIER, _MODULUS), tied + 1
                    wins = job.drawn * tied < _MODULUS
                if wins:
                    best, first = k, e
    return best


def _fire(run: Run, job: Agenda, k: int) -> None:
    entry = job.queue[k * job.width :]
    e = job.culprit = int(entry[1])
    run.jump(run.new, run.values, run.y, run.t, float(e))
    if job.traits[e] & READ_AT_TRIGGER:
        for j in range(job.firsts[e], job.firsts[e + 1]):
            run.new[job.targets[j]] = entry[2 + j - job.firsts[e]]
    _remove(job, k)
    take_effect(run, job)
    if run.status == RUNNING:
        job.log[2 * job.fired], job.log[2 * job.fired + 1] = run.t, e
        job.fired, job.ended, run.restarted = job.fired + 1, job.ended | job.traits[e] & STOP, True
        if job.traits[e] & MOVES_STOPS:
            run.status, job.seen_time = REPLAN, math.nan


def _remove(job: Agenda, k: int) -> None:
    job.waiting -= 1
    for j in range(k * job.width, job.waiting * job.width):
        job.queue[j] = job.queue[j + job.width]


def _finish(run: Run, job: Agenda) -> None:
    """The outputs after an event that ends the run are NaN, and do not count as done."""
    run.status = FINISHED
    if job.every_step:
        store_step(run, job)
        return
    last = math.inf if run.t >= run.stop else run.t + max(job.slack, ROUNDING * abs(run.t))
    while run.done < job.columns and job.times[run.done] <= last:
        store_state(run, job)
    for i in range(run.member * run.rows, (run.member + 1) * run.rows):
        for column in range(run.done, job.columns):
            job.out[i * job.columns + column] = math.nan
