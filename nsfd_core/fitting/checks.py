"""What is wrong with the data for a loss, and what a reader of a fit should know before trusting it."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.signs import nonnegative
from nsfd_core.fitting.data import Data
from nsfd_core.fitting.descent import Point, covariance, next_step
from nsfd_core.fitting.intervals import Profiler
from nsfd_core.fitting.losses import TINY
from nsfd_core.fitting.observe import Observed, influences
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.space import Axis

COUNTS = ("poisson", "negbin")
_CODE = re.compile(r"-(?:(9)\1+|(8)\2+|(7)\3+)")  # as agencies mark a value that they withhold


def check_data(data: Data, observed: Observed, losses: Sequence[str], unknowns: int) -> list[str]:
    """Refuse values that the loss cannot take, and return the caveats. `losses` has one for all, or for each title."""
    notes, titles = list(data.notes), list(dict.fromkeys(data.titles or data.columns))
    for c, values in enumerate(data.values):
        loss = losses[titles.index(data.title(c)) % len(losses)]
        if loss != "squares" or data.below is not None or (values < 0).any():
            notes += _values(data, c, loss, nonnegative(observed.expressions[c]))
    if (count := np.count_nonzero(measured(data))) < fewest(data, losses, unknowns):
        raise InputError(
            f"{data.source}: {count} observations are too few to estimate {unknowns} free values and the scatter. "
            "Free fewer, or add data."
        )
    return notes


def measured(data: Data) -> NDArray[np.bool_]:
    """Which values are known, and not only as a limit."""
    known = data.values == data.values
    return known if data.below is None else known & ~data.below


def fewest(data: Data, losses: Sequence[str], unknowns: int) -> int:
    """How many observations a fit needs."""
    titles = len(set(data.titles or data.columns))
    return 1 + unknowns + (sum(loss != "poisson" for loss in losses) if losses[1:] else ("negbin" in losses) * titles)


def _values(data: Data, c: int, loss: str, unsigned: bool) -> Iterator[str]:
    values, limits = data.values[c], np.zeros(len(data.t), bool) if data.below is None else data.below[c]

    def first(wrong: Array) -> str:
        k = int(wrong.argmax())
        return f"{data.place(c, k)}: {values[k]:g}"

    if (impossible := limits & (values <= 0)).any() and (unsigned or loss != "squares"):
        raise InputError(f"{first(impossible)} is the limit, and no value here can be under it. Give one above 0.")
    negative, fractional = (values < 0) & ~limits, (values % 1 > 0) & ~limits
    lowest = f"{values[negative].min(initial=0):.15g}"
    flag = f"If it is a code for a value under some limit, give --censored {lowest}=LIMIT."
    if negative.any() and (loss != "squares" or (unsigned and not fractional.any())):
        raise InputError(
            f"{first(negative)} is negative, and a count is 0 or more. Correct it, or empty the cell. {flag}"
        )
    lows = values == values[negative].min(initial=0)
    if negative.any() and (_CODE.fullmatch(lowest) or unsigned and lows.sum() > 1 and "." not in lowest):
        yield f"{first(lows)} looks like a code, and is fitted as a value. {flag} If nothing is known, empty the cell."
    elif negative.any() and unsigned:
        yield f"{first(negative)} is negative, which the model cannot be. It is fitted as measurement noise."
    if loss == "lognormal" and (values == 0).any():
        raise InputError(
            f"{first(values == 0)} has no logarithm. For counts use --loss negbin. If it stands for a value under a "
            "limit of detection, give --censored 0=LIMIT."
        )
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


def on_grid(problem: Problem, best: Point) -> list[str]:
    """A warning if the cells are too wide, for the estimates would then make up for the grid's error."""
    if not problem.model.system.space:
        return []
    from nsfd_core.integrate.resolution import too_coarse

    note = too_coarse(problem.model_at(best.x), problem.solving.method, problem.start, np.unique(problem.data.t))
    return [f"at the estimates, {note}"] if note else []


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
                not axis.is_proper,
            )
        elif within:
            inside.append(k)
        elif axis.value(x) == 1 and symbol(axis.name) in (problem.model.system.memory.orders or ()):
            yield f"the order {axis.name} is 1, the most that it can be: the ordinary model fits best.", False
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
    ridges = list(_ridges(problem, best, inside))
    yield from ridges
    yield from ((note, False) for note in second_minimum(problem, best, () if ridges else rivals))
    yield from ((note, False) for note in against_priors(problem, best.x))
    yield from ((note, True) for note in _misfit(problem, best))


def second_minimum(problem: Problem, best: Point, rivals: Sequence[Point]) -> Iterator[str]:
    """A warning if one of the `rivals`, which fit about as well as `best`, is a separate minimum.

    A minimum counts as separate if it lies far outside the intervals that the Jacobian at `best` would give.
    """
    threshold = problem.threshold(best.objective)
    for rival in rivals:
        if np.square((rival.x - best.x) @ best.slopes).sum() > 9 * threshold and abs(rival.x - best.x).max() > 1e-3:
            yield (
                f"the data cannot tell this fit from another, at {problem.space.describe(rival.x)}. "
                "The intervals span both. Give bounds to choose one."
            )
            return


def against_priors(problem: Problem, x: Array) -> Iterator[str]:
    for axis, value in zip(problem.space.axes, problem.space.values(x), strict=True) if problem.scored else ():
        if axis.prior and not axis.prior.flat and abs(axis.prior.score(np.array(value))) > 3.3:
            yield (
                f"{axis.name} = {value:.5g} is outside the central 99.9% of its prior, so the prior and the data "
                "disagree. Check the prior and its units."
            )


def _ridges(problem: Problem, best: Point, inside: Sequence[int]) -> Iterator[tuple[str, bool]]:
    """The slopes suggest which values are confounded, and refits along their profiles decide."""
    axes, profiler = problem.space.axes, None
    for suspects in _confounded(best.slopes[inside], problem.threshold(best.objective)):
        profiler = profiler or Profiler(problem, best, watchful=False)
        reached = {inside[j]: profiler.explore(inside[j], 1.05) for j in suspects}
        if not any(_fills_bounds(axes[k], *ends) for k, ends in reached.items() if ends):
            reached = {k: ends for k, ends in reached.items() if ends and _is_wide(axes[k], *ends)}
        if len(names := [axes[k].name for k in reached]) > 1:
            note = (
                f"{listing(names[:-1])} and {names[-1]} cannot be told apart by these data: a change in one is made up "
                f"for by the {'other' if len(names) == 2 else 'others'}, so their estimates mean little alone. "
                "Hold one of them fixed, give it a prior, or observe something more."
            )
            yield note, not any(axes[k].is_proper for k in reached)  # a ridge without an end has no posterior


def _is_wide(axis: Axis, low: float, high: float) -> bool:
    if axis.lower < 0 < axis.upper:
        return axis.coordinate(high) - axis.coordinate(low) > 1
    return max(abs(low), abs(high)) > math.e * min(abs(low), abs(high))


def _fills_bounds(axis: Axis, low: float, high: float) -> bool:
    return axis.upper - axis.lower < 1.01 * (high - low)


def _confounded(slopes: Array, threshold: float) -> Iterator[list[int]]:
    """Groups in which freeing the others seems to widen a value's interval a great deal, and to make it wide."""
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
            yield group


def _worse_than_steady(problem: Problem, best: Point) -> bool:
    """For a flow, level means a steady rate: its counts are then as uneven as their periods."""
    columns, loss = problem.columns, problem.loss
    weights = np.where(np.array(problem.observed.per_row)[columns], problem.lengths, 1)
    steady = weights * np.bincount(columns, loss.y)[columns] / np.bincount(columns, weights)[columns]
    misfit, spread = np.square(loss.residuals(np.array([best.mean, steady]), best.shape)).sum(axis=1)
    return bool(misfit > spread)


def refuse_impossible(problem: Problem, best: Point) -> None:
    loss, y = problem.loss, problem.loss.y
    names = [loss.of(group).name for group in problem.groups]
    if set(names) == {"squares"}:
        return
    strict = np.array([name != "squares" for name in names])[problem.columns]
    empty = (best.mean <= TINY) & (y > 0) & ~problem.below
    if (impossible := strict & ((best.mean < 0) | empty)).any():
        k = int(impossible.argmax())
        raise InputError(
            f"{problem.data.place(problem.columns[k], problem.rows[k])}: the best fit found gives {best.mean[k]:g} "
            f"where {y[k]:g} was observed, which the loss {quoted(names[problem.columns[k]])} calls impossible. "
            "Check the initial values and --start, or use --loss squares."
        )


def refuse_interpolation(problem: Problem) -> None:
    """Priors let a fit have more free values than observations, but normal errors still need some to spare."""
    normal = any(not problem.loss.of(group).counts for group in problem.groups)
    if normal and problem.loss.measured - problem.fitted_values < 0.5:
        raise InputError(
            f"{problem.data.source}: the model can pass through all {problem.loss.measured} observations, so their "
            "scatter cannot be estimated. Free fewer values, give narrower priors, or add data. For counts, use "
            "--loss poisson or negbin."
        )


def _misfit(problem: Problem, best: Point) -> Iterator[str]:
    refuse_impossible(problem, best)
    names, y = [problem.loss.of(group).name for group in problem.groups], problem.loss.y
    if problem.unexplained(best.mean, best.shape) > 1 and _worse_than_steady(problem, best):
        yield (
            "a level line fits the data better than the model does. Check what is observed, the initial values, "
            "the start and the unit of time."
        )
    elif "poisson" in names:
        own = best.residuals[: len(y)][np.array([name == "poisson" for name in names])[problem.columns]]
        deviance, degrees = float(own @ own), max(len(own) - len(best.x), 1)
        if deviance > 2 * degrees and special.chdtrc(degrees, deviance) < 1e-3:
            yield (
                f"the data scatter more than Poisson counts do (deviance {deviance:.4g} on {degrees} degrees of "
                "freedom), so the intervals are too narrow. Use --loss negbin."
            )
