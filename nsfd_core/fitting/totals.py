"""Running totals: the signs that a column is one."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Iterator

import numpy as np

from nsfd_core.errors import quoted
from nsfd_core.expr.graph import symbols_in
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.descent import Point, descend
from nsfd_core.fitting.losses import Poisson
from nsfd_core.fitting.problem import Problem

_NAMED = re.compile(r"(?i)total|[ck]um(?![a-z])|[ck]umul|cum[A-Z_]|gesamt|to.?date")
_FEWEST = 4


def undeclared(problem: Problem, best: Point) -> Iterator[str]:
    """A warning for each column that looks like a running total, and is not fitted by its increases."""
    data = problem.data
    for c, name in enumerate(data.columns):
        if data.since is not None and not np.isnan(data.since[c]).all():
            continue
        counted, y = problem.observed.per_row[c], problem.loss.y[problem.columns == c]
        if not _rises(y):
            continue
        # A measured amount may rise as well, such as the product of a reaction, and its errors are its own.
        counts = isinstance(problem.loss.of(c), Poisson) or problem.model.system.infected and not (y % 1).any()
        flag = f"--cumulative {name if name.isidentifier() else quoted(name)}"
        if not counted and (counts or _NAMED.search(name)) and _only_gains(problem, c):
            yield (
                f"{data.source}: {quoted(name)} looks like a running total. Its rows share their errors, so the "
                f"intervals are too narrow. To fit its increases, observe a flow and give {flag}."
            )
        elif not counted and counts and (data.across or _NAMED.search(name)):
            yield (
                f"{data.source}: {quoted(name)} looks like a running total, and it is fitted to an amount that can "
                f"fall. If it is one, observe a flow and give {flag}."
            )
        elif counted and (data.across or _NAMED.search(name) or _fits_as_total(problem, best, c)):
            yield (
                f"{data.source}: {quoted(name)} looks like a running total, and it is fitted as what is new in each "
                f"row. If it is one, give {flag}."
            )


def _rises(y: Array) -> bool:
    """Totals are corrected now and then, so they may fall a little."""
    steps = np.diff(y)
    return len(y) >= _FEWEST and (steps < 0).mean() <= 0.2 and -steps[steps < 0].sum() < 0.1 * (y[-1] - y[0])


def _only_gains(problem: Problem, c: int) -> bool:
    system, used = problem.model.system, symbols_in(problem.observed.expressions[c])
    drained = {system.y[i] for flow in system.flows for i in flow.losses}
    filled = {system.y[i] for flow in system.flows for i in flow.change if i not in flow.losses}
    states = used.intersection(system.y)
    return bool(states - drained or states and states.isdisjoint(filled))


def _fits_as_total(problem: Problem, best: Point, c: int) -> bool:
    """New counts rise too, early in an outbreak. So see whether the model's own running total suits them better."""
    summing = copy.copy(problem)
    summing.runs = copy.copy(problem.runs)
    summing.sum_from(np.where(problem.columns == c, c * len(problem.times), problem.firsts))
    found = (descend(summing, x, best.shape, tolerance=1e-4) for x in (best.x, problem.space.guess))
    lowest = min((point.objective for point in found if point), default=math.inf)
    return lowest < best.objective - problem.threshold(lowest) / 4
