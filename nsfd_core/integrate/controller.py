"""The size of the next step."""

from __future__ import annotations

import math

from nsfd_core.compiler.functions import rough_root
from nsfd_core.compiler.language import Real, across
from nsfd_core.integrate.state import UNDERFLOW, AdaptiveRun, Job

SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.85, 0.2, 10.0


def time_scale(run: AdaptiveRun, job: Job) -> Real:
    """The shortest time in which a state would change by its own size."""
    shortest = job.end - run.t
    for i in across(run.size):
        shortest = min(shortest, abs(run.y[i] / run.slope[i]) if run.y[i] != 0.0 else math.inf)
    return max(shortest, UNDERFLOW)


def first_step(run: AdaptiveRun, job: Job, order: int) -> Real:
    return max(time_scale(run, job) / rough_root(job.rtol, order), UNDERFLOW)


def fit_to(left: Real, h: Real) -> Real:
    """A step that covers what is `left`, or leaves no sliver of it."""
    return left if left <= 1.05 * h else min(h, 0.5 * left)


def reach(h: Real, error: Real, order: int) -> Real:
    return h * min(max(SAFETY * rough_root(error + 1e-30, order), LEAST_FACTOR), MOST_FACTOR)


def after_rejection(run: AdaptiveRun, h: Real, error: Real, room: Real) -> None:
    """`room` is the factor on h that would just meet the tolerance.

    The error in a state that rises from 0 does not fall with h until it is under the floor, so the step shrinks the
    faster the more rejections have come in a row.
    """
    factor = max(SAFETY * room, LEAST_FACTOR) if error > 1.0 else 0.5
    run.control.step = max(h * min(factor, run.control.shrink), 1e-3 * UNDERFLOW)
    run.control.shrink *= 0.5


def after_acceptance(run: AdaptiveRun, h: Real, wanted: Real, room: Real, order: int) -> None:
    """Where what the error allows is shrinking, it is taken to go on so (Gustafsson's predictive control)."""
    allowed = h * room
    forecast = SAFETY * (allowed * allowed / run.control.allowed if allowed < run.control.allowed else allowed)
    grown = max(LEAST_FACTOR * h, min(forecast, h if run.control.shrink < 1.0 else MOST_FACTOR * h))
    cut_short = h < 0.5 * wanted  # such a step says little about the next
    run.control.step = wanted if cut_short else grown
    run.control.allowed = 0.0 if cut_short else min(allowed, h * 100.0 ** (1 / order))
    run.control.shrink = 1.0
