"""The stepping loop that every method shares, for a single run or for a SIMD batch."""

from __future__ import annotations

from nsfd_core.compiler.language import any_lane, one_by_one, packed
from nsfd_core.integrate.events.queue import open_queue, process_instant
from nsfd_core.integrate.events.stops import process_stop, read_stop
from nsfd_core.integrate.history import begin_history
from nsfd_core.integrate.state import FIRST_STOP, UNFINISHED, Job, Run, Status, Stepper


def drive(stepper: Stepper, run: Run, job: Job) -> int:
    """Run the job's members until all are done, the budget is spent, or a run needs Python.

    The result is IDLE when all members are done, and RUNNING after a pause. Any other `Status` is a request or a
    failure for `Workspace.drive` to handle.
    """
    job.budget = job.attempts_per_call
    if job.started == 0:
        run.status, job.steps = Status.VACANT, 0
    while job.budget > 0:
        if run.history and any_lane(run.history.full):
            return Status.RUNNING
        if not run.queue:
            while run.status == Status.RUNNING and run.t >= run.stop:
                process_stop(run, job)
        if any_lane(run.status > Status.RUNNING):
            if not packed() and run.status > Status.FINISHED:
                return run.status
            if run.status > Status.RUNNING:
                _change_member(stepper, run, job)
            if not packed() and run.status != Status.RUNNING:
                return run.status
            if packed() and not any_lane(run.status == Status.RUNNING):
                return Status.IDLE
        if run.queue and run.status == Status.RUNNING and run.t >= run.stop:
            process_instant(stepper, run, job)
        if any_lane(run.status == Status.RUNNING and run.t < run.stop):
            stepper.advance(run, job)
        else:
            job.budget -= 1
    return Status.RUNNING


def _change_member(stepper: Stepper, run: Run, job: Job) -> None:
    """Record how a lane's member ended, and start the next member in that lane."""
    with one_by_one():
        if run.status == Status.FINISHED:
            job.codes[run.member] = 2 * run.warning + run.underflowed
            job.steps += run.steps
        elif run.status != Status.VACANT:
            job.codes[run.member] = UNFINISHED
        run.status = Status.VACANT if job.started < job.count else Status.IDLE
        if stepper.FIRST and job.started < job.count:
            member = run.member = job.members[job.started]
            job.started += 1
            for k in range(job.varied_count):
                run.values[job.varied[k]] = job.table[member * job.varied_count + k]
            run.status, run.done, run.row = Status.RUNNING, 0, int(run.values[FIRST_STOP])
            read_stop(run, job)
    if stepper.FIRST and run.status == Status.RUNNING:
        for i in range(run.size):
            run.y[i] = run.values[run.starts + i]
        run.t, run.restarted, run.steps, run.warning, run.underflowed = job.start, True, 0, 0, False
        for k in range(run.settable):
            run.values[run.settable_at + k] = run.values[run.origins[k]]
        stepper.reset(run)
        if run.history:
            begin_history(run)
        if run.queue:
            open_queue(run)
