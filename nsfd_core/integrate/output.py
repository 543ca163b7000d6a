"""Storing the outputs, either from the current state or from a step's interpolant (dense output).

All functions but `interpolate` and `store_within` handle one lane at a time.
"""

from __future__ import annotations

import math

from nsfd_core.compiler import language
from nsfd_core.compiler.language import Real, Reals, any_lane, fma, noinline, one_by_one, packed, wide, width
from nsfd_core.compiler.past import past_for_output
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.integrate.state import UNDERFLOW, AdaptiveRun, Job, Run, Status, amount


def _cutoff(run: Run) -> Real:
    """The time from which outputs must wait, because an output at a stop shows the state after the stop's events."""
    return run.stop - ROUNDING * abs(run.stop)


def find_next_output(run: Run, job: Job) -> None:
    """Set `run.next_output` to the next output time, or to inf if that time is not before the next stop."""
    time = job.times[run.done] if run.done < job.columns and not job.every_step else math.inf
    run.next_output = time if time < _cutoff(run) else math.inf


def store(run: Run, job: Job, state: Reals) -> None:
    """Store `state` as the next output, followed by any delayed values and the parameters that events set."""
    first = run.member * run.rows * job.columns + run.done
    for i in range(run.shown):
        job.out[first + i * job.columns] = state[i]
    if run.history:
        for k in range(run.history.shown):
            job.out[first + (run.shown + k) * job.columns] = delayed_output(run, k, state, job.times[run.done])
    for k in range(run.settable):
        job.out[first + (run.rows - run.settable + k) * job.columns] = run.values[run.settable_at + k]
    run.done += 1
    find_next_output(run, job)


def delayed_output(run: Run, k: int, state: Reals, time: float) -> float:
    """The value at `time` of delayed quantity k, among those that are stored with each output."""
    history = run.history
    source, delay = history.shown_sources[k], history.given[history.shown_delays[k]]
    return past_for_output(run.values[history.at], float(source), state[min(source, run.size - 1)], time, delay)


def store_state(run: Run, job: Job) -> None:
    """Store the current state as the next output, and restart the counters from 0."""
    store(run, job, run.y)
    for i in range(run.size - run.counters, run.size):
        run.y[i] = 0.0


@noinline
def store_step(run: Run, job: Job) -> None:
    """Add the current time and state to the outputs of a run that stores every step."""
    if run.done == job.columns:
        run.status = Status.OUTPUT_FULL
    elif run.done == 0 or run.t > job.times[run.done - 1]:
        job.times[run.done] = run.t
        store_state(run, job)


def store_remaining(run: Run, job: Job) -> None:
    """Store the final state for all the output times that are left."""
    if not packed() and job.every_step:
        store_step(run, job)
    else:
        while run.done < job.columns:
            store_state(run, job)


def interpolate(run: AdaptiveRun, terms: int, i: int, x: Real) -> Real:
    """State i at the fraction x of the step: y + x (T0 + (1 - x)(T1 + x (T2 + (1 - x)(T3 + ...)))).

    T0, T1, ... are the first `terms` rows of `run.terms`.
    """
    value = run.terms[terms - 1][i]
    for k in range(terms - 2, -1, -1):
        value = fma(x if k % 2 else 1.0 - x, value, run.terms[k][i])
    return fma(x, value, run.y[i])


def store_within(run: AdaptiveRun, job: Job, terms: int, h: Real, reached: Real) -> None:
    """Store the outputs that fall inside the step, up to the time `reached`.

    The first loop computes `width()` outputs at once. It may write past the end of the step, but a later step
    overwrites those entries. The second loop handles the last few outputs, and any that are negative. If an output is
    negative, none are kept, and its time becomes `run.control.forced_end` so that the step is retried to end there.
    """
    before, inverse_h = min(reached, _cutoff(run)), 1.0 / h
    with one_by_one():
        done, due, times, columns = run.done, True, job.times, job.columns
        out, t, scale, shift = job.out[run.member * run.rows * columns :], run.t, inverse_h, -run.t_carry * inverse_h
        while done + width() < columns:
            at, lowest = times[wide(done)], math.inf
            for i in range(run.shown):
                value = out[i * columns + wide(done)] = interpolate(run, terms, i, fma(at - t, scale, shift))
                lowest = min(amount(run, i, value), lowest)
                if packed():  # prefetch the outputs of a member that starts soon
                    language.prefetch(out, (language.lanes() * run.rows + i) * columns + done)
            if any_lane((at < before) & (lowest < 0.0)):
                break
            if not times[done + width()] < before:  # a mispredicted branch costs less here than on the count
                done, due = done + language.count(at < before), False
                break
            done += width()
        while due and done < columns and times[done] < before:
            lowest = 0.0
            for i in range(run.shown):
                value = interpolate(run, terms, i, fma(times[done] - t, scale, shift))
                size = amount(run, i, value)
                out[i * columns + done], lowest = (0.0 if size < 0.0 else value), min(size, lowest)
            if lowest <= -UNDERFLOW:
                run.control.forced_end, done = times[done], run.done
                break
            done += 1
        for k in range(run.settable):
            for column in range(run.done, done):
                out[(run.rows - run.settable + k) * columns + column] = run.values[run.settable_at + k]
        if run.history:
            for k in range(run.history.shown):
                for column in range(run.done, done):
                    out[(run.shown + k) * columns + column] = delayed_output(run, k, run.y, times[column])
        run.done = done
        find_next_output(run, job)
