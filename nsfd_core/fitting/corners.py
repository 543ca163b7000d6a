"""Corners of the loss. It has one wherever the free time of a switch or an event passes the time of a row.

A minimum often lies in one. Slopes say nothing there, so such a value is judged by the loss on either side.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from nsfd_core.expr.graph import symbol, symbols_in
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.problem import Problem

_STEPS = 2e-3 * 4.0 ** np.arange(-1, 6)  # in the half-width of an interval, were all other values known


def free_times(problem: Problem) -> tuple[int, ...]:
    """Where they stand among the free values."""
    system = problem.model.system
    delays = symbols_in(*(event.delay for event in system.events))
    return tuple(
        k
        for k, name in enumerate(map(symbol, problem.space.names))
        if name in delays or system.remembered(("is a time", name.value), functools.partial(system.is_a_time, name))
    )


def way_down(
    problem: Problem, x: Array, widths: Array, held: Sequence[int], misfits: Callable[[Array], Array], least: float
) -> Array | None:
    """A point whose misfit is `least` lower, by a move of one `held` value; or of two, as of a start and a duration."""
    space, unit = problem.space, np.eye(len(x))
    rates = np.array([axis.scale for axis in space.axes]) * np.cosh(x)  # of each value with its x
    singles = [widths[k] * unit[k] for k in held]
    pairs = [
        min(widths[j] * rates[j], widths[k] * rates[k]) * (unit[j] + sign * unit[k]) / rates
        for j, k in itertools.combinations(held, 2)
        for sign in (1, -1)
    ]
    for ways in filter(None, (singles, pairs)):
        points = space.clip(x + np.concatenate([[0 * x], *(np.outer([*_STEPS, *-_STEPS], way) for way in ways)]))
        found = np.nan_to_num(misfits(points), nan=np.inf)
        if found.min() < found[0] - least:
            return np.array(points[found.argmin()])
    return None
