"""What is wrong with the data for a loss, and what a reader of a fit should know before trusting it."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np
from scipy import special

from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.signs import nonnegative
from nsfd_core.fitting.data import Data
from nsfd_core.fitting.descent import Point, covariance, next_step
from nsfd_core.fitting.losses import TINY
from nsfd_core.fitting.observe import Observed, influences
from nsfd_core.fitting.problem import Problem

COUNTS = ("poisson", "negbin")


def prepare(data: Data, observed: Observed, losses: Sequence[str], free: int) -> list[str]:
    """Refuse values that the loss cannot take, blank a flow over no time, and return the caveats."""
    notes = list(data.notes)
    for c, (values, loss) in enumerate(zip(data.values, cycle(losses))):
        if observed.per_row[c]:
            notes += _periods(data, c)
        if loss != "squares" or (values < 0).any():
            notes += _values(data, c, loss, nonnegative(observed.expressions[c]))
    scatters = sum(loss != "poisson" for loss in losses) if len(losses) > 1 else ("negbin" in losses) * len(data.values)
    if (count := np.count_nonzero(data.values == data.values)) <= free + scatters:
        raise InputError(
            f"{data.source}: {count} observations are too few to estimate {free} free values and the scatter. "
            "Free fewer, or add data."
        )
    return notes


def _periods(data: Data, c: int) -> Iterator[str]:
    since = None if data.since is None or np.isnan(data.since[c]).all() else data.since[c]
    before = data.earlier[-1] if len(data.earlier) else data.start
    early = (data.t == (data.t[0] if before < data.start else data.start)) if since is None else since < data.start
    if (early := early & ~np.isnan(data.values[c])).any():
        data.values[c, early], k = math.nan, int(early.argmax())
        if np.isnan(data.values[c]).all():
            raise InputError(f"{data.place(c, k)}: the only count is at the start. Give an earlier --start.")
        cause = (
            "no time has passed since the start" if data.t[k] == data.start else "its period begins before the start"
        )
        yield (
            f"{data.place(c, k)} is left out: it counts a flow, and {cause}. "
            "To use it, give as --start the time when its count began."
        )
    if since is not None:  # an increase is over its own period, however long
        return
    lengths = np.diff(data.t, prepend=before)
    usual = np.median(lengths[lengths > 0])
    if 0 < lengths[0] < usual / 1.5 and not np.isnan(data.values[c, 0]):
        yield (
            f"{data.place(c, 0)} is taken to count only the period of {lengths[0]:g} since the start, where most rows "
            f"count {usual:g}. If it counts a whole period, give an earlier --start."
        )
    (long,) = np.nonzero((lengths > 1.5 * usual) & ~np.isnan(data.values[c]))
    if long.size:
        others = f" The same holds for rows {listing((str(data.rows[k]) for k in long[1:]), 8)}." * (long.size > 1)
        yield (
            f"{data.place(c, long[0])} is taken to count all of a period of {lengths[long[0]]:g}, where most rows "
            f"count {usual:g}.{others} If it does not, put a row with an empty cell where its count began."
        )


def _values(data: Data, c: int, loss: str, unsigned: bool) -> Iterator[str]:
    values = data.values[c]

    def first(wrong: Array) -> str:
        k = int(wrong.argmax())
        return f"{data.place(c, k)}: {values[k]:g}"

    negative, fractional = values < 0, values % 1 > 0
    if negative.any() and (loss != "squares" or (unsigned and not fractional.any())):
        raise InputError(f"{first(negative)} is negative, and a count is 0 or more. Correct it, or empty the cell.")
    if negative.any() and unsigned:
        yield f"{first(negative)} is negative, which the model cannot be. It is fitted as measurement noise."
    if loss == "lognormal" and (values == 0).any():
        raise InputError(f"{first(values == 0)} has no logarithm. For counts use --loss negbin, or empty the cell.")
    if loss in COUNTS and fractional.any():
        yield (
            f"{first(fractional)} is not a whole number. The intervals of the loss {loss} hold for raw counts, "
            "not for rates or averages: for those use --loss lognormal."
        )


def convergence(problem: Problem, best: Point) -> str | None:
    """Why `best` is no minimum, if one more Gauss-Newton step would still gain something that matters."""
    step, gain = next_step(problem, best)
    if not best.at_edge and (gain <= 100 * problem.negligible(best.objective) or step < 1e-4):
        return None
    return (
        "the fit did not converge: the loss was still falling where the search stopped. The model may fail to run "
        "or change abruptly near these values. Give bounds, better first guesses or more --restarts."
    )


def at_events(problem: Problem, best: Point) -> Iterator[str]:
    """A warning if a row is at the time of an event which changes what it observes."""
    if not problem.model.system.events:
        return
    before = copy.copy(problem)
    before.runs, before.solving = copy.copy(problem.runs), problem.solving._replace(before_events=True)
    mean, share = before.predict(best.x[None])[0], max(1e-4, 30 * problem.runs.error)
    (moved,) = np.nonzero(abs(mean - best.mean) > share * (abs(best.mean) + 1e-3 * abs(best.mean).max()))
    if moved.size:
        k, more = moved[0], f", as are {moved.size - 1} more" * (moved.size > 1)
        yield (
            f"{problem.data.place(problem.columns[k], problem.rows[k])} is at the time of an event{more}, and is "
            "compared with the state after it. If it was sampled just before, as a trough is before a dose, give "
            "--before-events; --no-before-events confirms that it was not."
        )


def caveats(problem: Problem, best: Point, *rivals: Point) -> Iterator[tuple[str, bool]]:
    """Each with whether it also casts doubt on a sample of the free values."""
    threshold, sizes = problem.threshold(best.objective), np.square(best.slopes).sum(axis=1).tolist()
    inside = []
    for k, (axis, x) in enumerate(zip(problem.space.axes, best.x.tolist(), strict=True)):
        within = problem.space.lower[k] < x < problem.space.upper[k]
        # A value without effect still moves the solver's steps, and so its error: its slope is small, but not 0.
        # On a bound at 0 any slope in x is small, so there the model's form decides.
        faint = sizes[k] <= max(1e-10 * max(sizes), 1e-8 * threshold)
        if faint if within else symbol(axis.name) not in influences(problem.model, problem.observed):
            rivals = ()
            yield (
                f"the data say nothing about {axis.name}: near this fit it changes nothing observed. Hold it fixed.",
                True,
            )
        elif within:
            inside.append(k)
        elif axis.value(x) in (axis.lower, axis.upper):
            yield (
                (
                    f"{axis.name} sits on its {'lower' if axis.value(x) == axis.lower else 'upper'} bound, "
                    f"{axis.value(x):g}. Widen the bounds if a value beyond makes sense."
                ),
                False,
            )
        else:
            yield f"{axis.name} grows without limit: the data set it no upper bound. Hold it fixed, or bound it.", True
    ridges = list(_confounded([problem.space.names[k] for k in inside], best.slopes[inside], threshold))
    yield from ((note, True) for note in ridges)
    for rival in () if ridges else rivals:
        # Far beyond the interval that the slopes here would give, and yet as good: it lies in another valley.
        if np.square((rival.x - best.x) @ best.slopes).sum() > 9 * threshold and abs(rival.x - best.x).max() > 1e-3:
            yield (
                (
                    f"the data cannot tell this fit from another, at {problem.space.describe(rival.x)}. "
                    "The intervals span both. Give bounds to choose one."
                ),
                True,
            )
            break
    yield from ((note, True) for note in _misfit(problem, best))


def _confounded(names: Sequence[str], slopes: Array, threshold: float) -> Iterator[str]:
    """A value is confounded if freeing the others widens its interval a great deal, and makes it wide."""
    spread = covariance(slopes)
    variances = spread.diagonal()
    inflation = variances * np.square(slopes).sum(axis=1)
    suspects = np.flatnonzero((inflation > 1e9) | (inflation > 100) & (variances * threshold > 1)).tolist()
    while suspects:
        first = suspects[0]
        linked = np.flatnonzero(spread[first] ** 2 > 0.1 * variances[first] * variances).tolist()
        group = [k for k in linked if k in suspects]
        group = group if len(group) > 1 else sorted({first, *linked})
        suspects = [k for k in suspects if k not in group]
        if len(group) > 1:
            together = f"{listing(names[k] for k in group[:-1])} and {names[group[-1]]}"
            yield (
                f"{together} cannot be told apart by these data: a change in one is made up for by the "
                f"{'other' if len(group) == 2 else 'others'}, so their estimates mean little alone. "
                "Hold one of them fixed, or observe something more."
            )


def _worse_than_steady(problem: Problem, best: Point) -> bool:
    """For a flow, level means a steady rate: its counts are then as uneven as their periods."""
    columns, loss, times = problem.columns, problem.loss, problem.times
    periods = problem.data.t[problem.rows] - np.append(problem.start, times)[problem.firsts % len(times)]
    weights = np.where(np.array(problem.observed.per_row)[columns], periods, 1)
    steady = weights * (np.bincount(columns, loss.y) / np.bincount(columns, weights))[columns]
    misfit, spread = np.square(loss.residuals(np.array([best.mean, steady]), best.shape)).sum(axis=1)
    return bool(misfit > spread)


def _misfit(problem: Problem, best: Point) -> Iterator[str]:
    loss, y = problem.loss, problem.loss.y
    names = [loss.of(c).name for c in range(len(problem.data.columns))]
    strict = set(names) != {"squares"} and np.array([name != "squares" for name in names])[problem.columns]
    if strict is not False and (impossible := strict & ((best.mean < 0) | (best.mean <= TINY) & (y > 0))).any():
        k = int(impossible.argmax())
        raise InputError(
            f"{problem.data.place(problem.columns[k], problem.rows[k])}: the best fit found gives {best.mean[k]:g} "
            f"where {y[k]:g} was observed, which the loss {quoted(names[problem.columns[k]])} calls impossible. "
            "Check the initial values and --start, or use --loss squares."
        )
    if problem.unexplained(best.mean, best.shape) > 1 and _worse_than_steady(problem, best):
        yield (
            "a level line fits the data better than the model does. Check what is observed, the initial values, "
            "the start and the unit of time."
        )
    elif "poisson" in names:
        own = best.residuals[np.array([name == "poisson" for name in names])[problem.columns]]
        deviance, degrees = float(own @ own), max(len(own) - len(best.x), 1)
        if deviance > 2 * degrees and special.chdtrc(degrees, deviance) < 1e-3:
            yield (
                f"the data scatter more than Poisson counts do (deviance {deviance:.4g} on {degrees} degrees of "
                "freedom), so the intervals are too narrow. Use --loss negbin."
            )
