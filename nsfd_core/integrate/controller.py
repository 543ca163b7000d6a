"""Step-size control, after Hairer and Wanner, Solving Ordinary Differential Equations II, Section IV.8."""

from __future__ import annotations

import math

from nsfd_core.compiler.functions import rough_root
from nsfd_core.compiler.language import Real, across
from nsfd_core.integrate.state import UNDERFLOW, AdaptiveRun, Job

SAFETY, MIN_FACTOR, MAX_FACTOR = 0.85, 0.2, 10.0


def time_scale(run: AdaptiveRun, job: Job) -> Real:
    """The shortest time in which any state would change by its current size, at its current rate."""
    shortest = job.end - run.t
    for i in across(run.size):
        shortest = min(shortest, abs(run.y[i] / run.dydt[i]) if run.y[i] != 0.0 else math.inf)
    return max(shortest, UNDERFLOW)


def first_step(run: AdaptiveRun, job: Job, order: int) -> Real:
    return max(time_scale(run, job) / rough_root(job.rtol, order), UNDERFLOW)


def fit_to(left: Real, h: Real) -> Real:
    """Adjust h to the time that is `left` before a stop, so that no very short last step remains."""
    return left if left <= 1.05 * h else min(h, 0.5 * left)


def dense_output_step(h: Real, error: Real, order: int) -> Real:
    """The step size at which the interpolant should meet the tolerance, given its scaled error at h."""
    return h * min(max(SAFETY * rough_root(error + 1e-30, order), MIN_FACTOR), MAX_FACTOR)


def after_rejection(run: AdaptiveRun, h: Real, error: Real, ideal_factor: Real) -> None:
    """Shrink the step. `ideal_factor` is the factor on h at which the error would equal the tolerance.

    While a state rises from 0, its relative error does not fall with h until the state is smaller than its floor. The
    step therefore shrinks faster with each rejection in a row.
    """
    factor = max(SAFETY * ideal_factor, MIN_FACTOR) if error > 1.0 else 0.5
    run.control.step = max(h * min(factor, run.control.shrink), 1e-3 * UNDERFLOW)
    run.control.shrink *= 0.5


def after_acceptance(run: AdaptiveRun, h: Real, wanted: Real, ideal_factor: Real, order: int) -> None:
    """Choose the next step size. `wanted` is the size that this step would have had without a stop.

    If the step size that the error allows has just shrunk, it is assumed to shrink again by the same factor
    (Gustafsson's predictive control).
    """
    allowed = h * ideal_factor
    forecast = SAFETY * (allowed * allowed / run.control.allowed if allowed < run.control.allowed else allowed)
    grown = max(MIN_FACTOR * h, min(forecast, h if run.control.shrink < 1.0 else MAX_FACTOR * h))
    cut_short = h < 0.5 * wanted  # the error of a step that was cut short says little about the next step
    run.control.step = wanted if cut_short else grown
    run.control.allowed = 0.0 if cut_short else min(allowed, h * 100.0 ** (1 / order))
    run.control.shrink = 1.0
