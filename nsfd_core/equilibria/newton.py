"""Newton's method, from many starts at once. Its caller supplies the equations and the linear algebra."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.intp]


class Correction(NamedTuple):
    """Newton's step at each of some points, which are the rows of an array."""

    error: Any  # any measure of the distance from a root; NaN where the equations have no value
    step: Any
    last: Any  # whether the step is so short that it ends the iteration


def one_correction(error: Any, step: Any, last: Any) -> Correction:
    """For a single start."""
    kind = float if isinstance(error, float) else object
    return Correction(np.array([error], kind), np.array([step], kind), np.array([last], bool))


class Roots(NamedTuple):
    x: Any
    converged: Any
    error: Any  # this and `step` are those of the last correction that was accepted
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
    """At most that many corrections from each row of `starts`, which may hold floats or mpmath's numbers.

    `correction(x, rows)` is given the points that are still moving, and their positions in `starts`. A step is
    accepted if it takes the error below `contraction` times what it was. Otherwise it is shortened, at most
    `retreats` times in a row. The result for one start does not depend on the others.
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
            there = correction(trial, rows)
            better = there.last & (there.error < np.inf) | (there.error < contraction * error[rows])
            accepted = rows[better]
            x[accepted], error[accepted] = trial[better], there.error[better]
            step[accepted], last[accepted] = there.step[better], there.last[better]
            failures[rows] = np.where(better, 0, failures[rows] + 1)
            rows = rows[~last[rows] & (failures[rows] <= retreats)]
        x[last] = moved(x[last], step[last])
    return Roots(x, last, error, step)
