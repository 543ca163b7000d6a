"""Damped Newton iteration from many starting points at once. The caller supplies the equations and linear algebra."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.intp]


class Correction(NamedTuple):
    """Newton's step at each of several points; each field has one row per point."""

    error: Any  # any measure of the distance from a root; NaN where the equations have no value
    step: Any
    last: Any  # whether the step is small enough to end the iteration


def one_correction(error: Any, step: Any, last: Any) -> Correction:
    """A `Correction` for a single point, in floats or in mpmath's numbers according to the type of `error`."""
    kind = float if isinstance(error, float) else object
    return Correction(np.array([error], kind), np.array([step], kind), np.array([last], bool))


class Roots(NamedTuple):
    """Where the iteration ended for each starting point. `error` and `step` belong to the last accepted correction."""

    x: Any
    converged: Any
    error: Any
    step: Any


def newton(
    correction: Callable[[Any, Rows], Correction],
    starts: Any,
    most: int,
    *,
    contraction: float = 1.0,
    retreats: int = 0,
    moved: Callable[[Any, Any], Any] = np.add,
) -> Roots:
    """Make up to `most` corrections from each row of `starts`, which may hold floats or mpmath's numbers.

    `correction(x, rows)` receives the points that have not yet converged, and their row numbers in `starts`. A step is
    accepted if it brings the error below `contraction` times the previous error. Otherwise the step is shortened, at
    most `retreats` times in a row. `moved(x, step)` applies a step. The result for one starting point does not depend
    on the others.
    """
    x, rows = np.array(starts), np.arange(len(starts))
    with np.errstate(all="ignore"):
        error, step, last = correction(x, rows)
        failures = np.zeros(len(x), int)
        rows = rows[~last & (error < np.inf)]
        for _ in range(most - 1):
            if not rows.size:
                break
            trial = moved(x[rows], step[rows] * 0.3 ** failures[rows, None])
            at_trial = correction(trial, rows)
            better = at_trial.last & (at_trial.error < np.inf) | (at_trial.error < contraction * error[rows])
            accepted = rows[better]
            x[accepted], error[accepted] = trial[better], at_trial.error[better]
            step[accepted], last[accepted] = at_trial.step[better], at_trial.last[better]
            failures[rows] = np.where(better, 0, failures[rows] + 1)
            rows = rows[~last[rows] & (failures[rows] <= retreats)]
        x[last] = moved(x[last], step[last])
    return Roots(x, last, error, step)
