"""Warnings that counts look like running totals, batches or trailing windows, when the user has not said so."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from nsfd_core.errors import quoted
from nsfd_core.expr.graph import substitute, symbol, symbols_in
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.descent import LocalFit, descend
from nsfd_core.fitting.problem import Problem
from nsfd_core.tables.dates import UNITS

_CUMULATIVE = re.compile(r"(?i)[ck]um(?![a-z])|[ck]umul|cum[A-Z_]|to.?date")
_TOTAL = re.compile(r"(?i)total|gesamt")  # ambiguous: a total over time, or over ages and places
_NEW = re.compile(r"(?i)(?<![a-z])(?:new|neu)|daily|weekly|monthly|incid")
_WINDOWED = re.compile(
    r"(?i)avg|averag|smooth|rolling|moving|trailing|mittel|(?<![a-z])ma_?\d|(?<!\d)(?:7|14).?(?:d|tag)"
)
_FEWEST = 4
_LARGE = 8  # a Poisson count of this mean is 0 once in 3,000 times
_POISSON_ROUGHNESS = 20 * 0.455  # for Poisson counts, the median squared third difference divided by the mean
_DECISIVE = 3.0  # another reading of the data is clearly better if it gains this many interval thresholds


def _flag(flag: str, title: str) -> str:
    return f"{flag} {title if title.isidentifier() else quoted(title)}"


def _plain_columns(problem: Problem) -> Iterator[tuple[int, str, Array]]:
    """The index, title and values of each column that is not declared a total, a batch or a window.

    With several experiments, only the one with the most rows is given for each title.
    """
    data, columns = problem.data, list(range(len(problem.data.columns)))
    if data.own is not None:
        sizes = data.own.sum(axis=1)
        columns = [max((c for c in columns if data.title(c) == name), key=sizes.__getitem__) for name in problem.titles]
    for c, title in zip(columns, problem.titles, strict=True):
        if (data.since is None or np.isnan(data.since[c]).all()) and not problem.observed.window(c):
            yield c, title, problem.loss.y[problem.columns == c]


def _lowest(problem: Problem, best: LocalFit) -> float:
    """The lowest objective of a problem that reads the data in another way, from `best` or from the first guess."""
    found = (descend(problem, x, best.shape, tolerance=1e-4) for x in (best.x, problem.space.guess))
    return min((point.objective for point in found if point), default=math.inf)


def totals(problem: Problem, best: LocalFit) -> Iterator[str]:
    """A warning for each column that looks like a running total, and is not fitted by its increases."""
    for c, title, y in _plain_columns(problem):
        if not _rises(y):
            continue
        # Only counts are suspect. A measured amount, such as a reaction's product, rises with independent errors.
        counts = problem.loss.of(problem.groups[c]).counts or problem.model.system.infected and not (y % 1).any()
        flag, named = _flag("--cumulative", title), _CUMULATIVE.search(title) or _TOTAL.search(title)
        seen = f"{problem.data.source}: {quoted(title)} looks like a running total"
        if problem.observed.per_row[c]:
            note = f"{seen}, and it is fitted as what is new in each row. If it is one, give {flag}."
            if _CUMULATIVE.search(title):
                yield note
            elif _fits_as_total(problem, best, c, title):
                yield f"{note} If not, the search may have stopped at a poor local minimum: try --restarts 30."
        elif (counts or named) and _only_gains(problem, c):
            yield (
                f"{seen}. Its rows share their errors, so the intervals are too narrow. To fit its increases, "
                f"observe a flow and give {flag}."
            )
        elif counts and (problem.data.across or named):
            yield f"{seen}, and it is fitted to an amount that can fall. If it is one, observe a flow and give {flag}."


def _rises(y: Array) -> bool:
    """Whether the values rise throughout, apart from the few small falls that corrections to a total cause."""
    falls = [a - b for a, b in itertools.pairwise(y.tolist()) if b < a]
    return len(y) >= _FEWEST and len(falls) <= 0.2 * (len(y) - 1) and sum(falls) < 0.1 * (y[-1] - y[0])


def _only_gains(problem: Problem, c: int) -> bool:
    """Whether column `c` observes a state that no flow drains, or only states that no flow fills."""
    system, used = problem.model.system, symbols_in(problem.observed.expressions[c])
    drained = {system.y[i] for flow in system.flows for i in flow.losses}
    filled = {system.y[i] for flow in system.flows for i in flow.change if i not in flow.losses}
    states = used.intersection(system.y)
    return bool(states - drained or states and states.isdisjoint(filled))


def _fits_as_total(problem: Problem, best: LocalFit, c: int, title: str) -> bool:
    """Whether column `c` is fitted better as a running total of the flow than as new counts.

    Rising values are no proof, because new counts also rise early in an outbreak. The running total must win by a
    `margin`, in units of the threshold of a 95% interval. The margin is large if the title or frequent falls suggest
    new counts, and negative if the title or the table's layout suggests a total.
    """
    in_column = problem.columns == c
    reported = np.append([value for column, value in problem.data.left_out if column == c], problem.loss.y[in_column])
    if _NEW.search(title):
        margin = _DECISIVE
    elif problem.data.across or _TOTAL.match(title):
        margin = -10.0
    elif (np.diff(reported) < 0).mean() > 0.05:
        margin = _DECISIVE
    else:
        margin = -1.0 if _TOTAL.search(title) else 0.25
    summing = copy.copy(problem)
    summing.runs = copy.copy(problem.runs)
    summing.sum_from(np.where(in_column, c * len(problem.times), problem.firsts))
    lowest = _lowest(summing, best)
    return lowest < best.objective - margin * problem.threshold(min(lowest, best.objective))


def batches(problem: Problem) -> Iterator[str]:
    """A warning if rows of 0 lie among large counts, or if the counts after empty rows are unusually large."""
    data = problem.data
    for c in (c for c, counted in enumerate(problem.observed.per_row) if counted):
        if data.values[c].all() and len(data.t) == np.count_nonzero(problem.columns == c):
            continue
        (rows,) = np.nonzero(data.t > data.start if data.own is None else data.own[c])
        y, joined = data.values[c, rows], data.since is not None and not np.isnan(data.since[c]).all()
        (reported,) = np.nonzero(y > 0)
        counts, zeros, empty, made_up = y[reported], list[int](), 0, list[int]()
        for k in np.flatnonzero(np.diff(reported) > 1).tolist():
            gap = y[reported[k] + 1 : reported[k + 1]]
            if min(counts[k], counts[k + 1] / (len(gap) + 1)) < _LARGE:
                continue
            if (gap == 0).any():
                zeros.append(rows[reported[k] + 1 + (gap == 0).argmax()])
            elif not joined:
                empty, usual = empty + 1, math.sqrt(counts[k] * counts[k + 2 if k + 2 < len(counts) else k])
                made_up += [rows[reported[k] + 1]] * bool(counts[k + 1] > usual * math.sqrt(len(gap) + 1))
        if zeros or len(made_up) >= max(2, 0.7 * empty):
            yield (
                f"{data.place(c, (zeros or made_up)[0])} {'has no new count' if zeros else 'is empty'}, between rows "
                "that have many. If such rows were not reported, and the next count includes them, give "
                f"{_flag('--batched', data.title(c))}."
            )


def windows(problem: Problem, best: LocalFit) -> Iterator[str]:
    """A warning if daily counts look like the sum or the mean of the last week's."""
    data = problem.data
    for c, title, y in _plain_columns(problem) if any(problem.observed.per_row) else ():
        if not problem.observed.per_row[c] or len(y) < 8:
            continue
        day = UNITS["days"] / UNITS[data.calendar.unit] if data.calendar else 1.0
        if (abs(problem.lengths[problem.columns == c] / day - 1) > 0.05).mean() > 0.5:
            continue
        fractions = (y % 1).any()
        # Daily counts have at least Poisson noise, so a smoother series suggests overlapping windows.
        smooth = (np.square(np.diff(y, 3)) < _POISSON_ROUGHNESS / 2 * np.maximum(y[2:-1], 1)).mean() > 0.5
        sevenths = fractions and len(set(y % 1)) > 3 and abs(7 * y - np.rint(7 * y)).max() < 0.04
        if _WINDOWED.search(title) or sevenths or (fractions or smooth) and _fits_as_week(problem, best, c, 7 * day):
            yield (
                f"{data.source}: {quoted(title)} looks like a mean or a sum over several days, and it is fitted as "
                f"what is new in each row. If it covers the last 7, give the flow that window: flow(S, I, {7 * day:g}) "
                f"for a sum, or flow(S, I, {7 * day:g})/7 for a mean."
            )


def _fits_as_week(problem: Problem, best: LocalFit, c: int, week: float) -> bool:
    """Whether column `c` is fitted clearly better as a 7-day mean or sum than as daily counts."""
    if len(best.x) > 6:  # so many values can absorb a lag of a few days, and two more fits would be slow
        return False
    observed = problem.observed
    used = [counter for counter in observed.counters if counter in symbols_in(observed.expressions[c])]
    added = tuple((symbol(f"{counter.value}.week"), counter, week) for counter in used)
    for days in (7, 1):
        expressions = list(observed.expressions)
        (expressions[c],) = substitute([expressions[c]], {counter: name / days for name, counter, _ in added})
        other = dataclasses.replace(observed, expressions=tuple(expressions), windows=observed.windows + added)
        rival = Problem(problem.model, problem.space, problem.data, other, problem.losses, problem.solving)
        if (lowest := _lowest(rival, best)) < best.objective - _DECISIVE * problem.threshold(lowest):
            return True
    return False
