"""The loop that every method shares, for one run at a time or for a pack of them."""

from __future__ import annotations

from nsfd_core.compiler.language import any_lane, one_by_one, packed
from nsfd_core.integrate.events.queue import open_queue, pass_instant
from nsfd_core.integrate.events.stops import pass_stop, read_stop
from nsfd_core.integrate.history import begin_history
from nsfd_core.integrate.state import (
    FINISHED,
    FIRST_STOP,
    HANDED_BACK,
    IDLE,
    RUNNING,
    VACANT,
    Job,
    Run,
    Stepper,
)


def drive(stepper: Stepper, run: Run, job: Job) -> int:
    """Gives IDLE when all the members are done, RUNNING after a pause, or what Python must see to."""
    job.budget = job.allowance
    if job.seated == 0:
        run.status, job.steps = VACANT, 0
    while job.budget > 0:
        if run.history and any_lane(run.history.full):
            return RUNNING
        if not run.queue:
            while run.status == RUNNING and run.t >= run.stop:
                pass_stop(run, job)
        if any_lane(run.status > RUNNING):
            if not packed() and run.status > FINISHED:
                return run.status
            if run.status > RUNNING:
                _change_member(stepper, run, job)
            if not packed() and run.status != RUNNING:
                return run.status
            if packed() and not any_lane(run.status == RUNNING):
                return IDLE
        if run.queue and run.status == RUNNING and run.t >= run.stop:
            pass_instant(stepper, run, job)
        if any_lane(run.status == RUNNING and run.t < run.stop):
            stepper.advance(run, job)
        else:
            job.budget -= 1
    return RUNNING


def _change_member(stepper: Stepper, run: Run, job: Job) -> None:
    """Note how a member has ended, and give its lane to the next."""
    with one_by_one():
        if run.status == FINISHED:
            job.notes[run.member] = 2 * run.warning + run.faded
            job.steps += run.steps
        elif run.status != VACANT:
            job.notes[run.member] = HANDED_BACK
        run.status = VACANT if job.seated < job.count else IDLE
        if stepper.FIRST and job.seated < job.count:
            member = run.member = job.members[job.seated]
            job.seated += 1
            for k in range(job.varied_count):
                run.values[job.varied[k]] = job.table[member * job.varied_count + k]
            run.status, run.done, run.row = RUNNING, 0, int(run.values[FIRST_STOP])
            read_stop(run, job)
    if stepper.FIRST and run.status == RUNNING:
        for i in range(run.size):
            run.y[i] = run.values[run.starts + i]
        run.t, run.restarted, run.steps, run.warning, run.faded = job.start, True, 0, 0, False
        for k in range(run.settable):
            run.values[run.settable_at + k] = run.values[run.origins[k]]
        stepper.reset(run)
        if run.history:
            begin_history(run)
        if run.queue:
            open_queue(run)
