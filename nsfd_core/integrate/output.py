"""Storing the outputs: the state itself, or values of a step's interpolant."""

from __future__ import annotations

import math

from nsfd_core.compiler.language import (
    Real,
    Reals,
    any_lane,
    apart,
    count,
    fma,
    lanes,
    one_by_one,
    packed,
    prefetch,
    wide,
    width,
)
from nsfd_core.compiler.past import recalled
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.integrate.state import FULL, UNDERFLOW, AdaptiveRun, Job, Run, amount


def _cutoff(run: Run) -> Real:
    """An output at a stop follows its events, so from here on they wait."""
    return run.stop - ROUNDING * abs(run.stop)


def find_next_output(run: Run, job: Job) -> None:
    """One lane at a time, as are the next four."""
    time = job.times[run.done] if run.done < job.columns and not job.every_step else math.inf
    run.next_output = time if time < _cutoff(run) else math.inf


def store(run: Run, job: Job, state: Reals) -> None:
    first = run.member * run.rows * job.columns + run.done
    for i in range(run.shown):
        job.out[first + i * job.columns] = state[i]
    if run.history:
        for k in range(run.history.shown):
            job.out[first + (run.shown + k) * job.columns] = recall(run, k, state, job.times[run.done])
    for k in range(run.settable):
        job.out[first + (run.rows - run.settable + k) * job.columns] = run.values[run.settable_at + k]
    run.done += 1
    find_next_output(run, job)


def recall(run: Run, k: int, state: Reals, time: float) -> float:
    """One of the delayed values that an output holds."""
    own = run.history
    source, delay = own.shown_sources[k], own.given[own.shown_delays[k]]
    return recalled(run.values[own.at], float(source), state[min(source, run.size - 1)], time, delay)


def store_state(run: Run, job: Job) -> None:
    store(run, job, run.y)
    for i in range(run.size - run.tallies, run.size):
        run.y[i] = 0.0


@apart
def store_step(run: Run, job: Job) -> None:
    """Add this time to those of a run that keeps every step."""
    if run.done == job.columns:
        run.status = FULL
    elif run.done == 0 or run.t > job.times[run.done - 1]:
        job.times[run.done] = run.t
        store_state(run, job)


def store_rest(run: Run, job: Job) -> None:
    if not packed() and job.every_step:
        store_step(run, job)
    else:
        while run.done < job.columns:
            store_state(run, job)


def interpolate(run: AdaptiveRun, terms: int, i: int, x: Real) -> Real:
    """A state at the share x of the step: y + x (T0 + (1 - x)(T1 + x (T2 + (1 - x)(T3 + ...))))."""
    value = run.terms[terms - 1][i]
    for k in range(terms - 2, -1, -1):
        value = fma(x if k % 2 else 1.0 - x, value, run.terms[k][i])
    return fma(x, value, run.y[i])


def store_within(run: AdaptiveRun, job: Job, terms: int, h: Real, reached: Real) -> None:
    """Store the outputs inside a step. If one is negative, keep none and make it the `landing`."""
    before, pace = min(reached, _cutoff(run)), 1.0 / h
    with one_by_one():
        done, due, times, columns = run.done, True, job.times, job.columns
        out, t, rate, late = job.out[run.member * run.rows * columns :], run.t, pace, -run.lag * pace
        while done + width() < columns:  # what it writes past the step, a later step writes again
            at, lowest = times[wide(done)], math.inf
            for i in range(run.shown):
                value = out[i * columns + wide(done)] = interpolate(run, terms, i, fma(at - t, rate, late))
                lowest = min(amount(run, i, value), lowest)
                if packed():  # for a member that is about to be seated
                    prefetch(out, (lanes() * run.rows + i) * columns + done)
            if any_lane((at < before) & (lowest < 0.0)):
                break
            if not times[done + width()] < before:  # known sooner than the count, so a wrong guess costs less
                done, due = done + count(at < before), False
                break
            done += width()
        while due and done < columns and times[done] < before:
            lowest = 0.0
            for i in range(run.shown):
                value = interpolate(run, terms, i, fma(times[done] - t, rate, late))
                size = amount(run, i, value)
                out[i * columns + done], lowest = (0.0 if size < 0.0 else value), min(size, lowest)
            if lowest <= -UNDERFLOW:
                run.control.landing, done = times[done], run.done
                break
            done += 1
        for k in range(run.settable):
            for column in range(run.done, done):
                out[(run.rows - run.settable + k) * columns + column] = run.values[run.settable_at + k]
        if run.history:
            for k in range(run.history.shown):
                for column in range(run.done, done):
                    out[(run.shown + k) * columns + column] = recall(run, k, run.y, times[column])
        run.done = done
        find_next_output(run, job)
