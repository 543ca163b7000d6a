"""Checks of the data before a fit, and the warnings that a reader should see before trusting its result."""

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
from nsfd_core.fitting.descent import LocalFit, covariance, gauss_newton_step
from nsfd_core.fitting.intervals import Profiler
from nsfd_core.fitting.losses import TINY
from nsfd_core.fitting.observe import Observed, influences
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.space import Axis

COUNTS = ("poisson", "negbin")
_CODE = re.compile(r"-(?:(9)\1+|(8)\2+|(7)\3+)")  # -99, -888 and the like, which agencies use for withheld values


def check_data(data: Data, observed: Observed, losses: Sequence[str], unknowns: int) -> list[str]:
    """Refuse data that the loss cannot take, and return the warnings. `losses` has one name, or one for each title."""
    notes, titles = list(data.notes), list(dict.fromkeys(data.titles or data.columns))
    for c, values in enumerate(data.values):
        loss = losses[titles.index(data.title(c)) % len(losses)]
        if loss != "squares" or data.below is not None or (values < 0).any():
            notes += _values(data, c, loss, nonnegative(observed.expressions[c]))
    if (count := np.count_nonzero(measured(data))) < fewest(data, losses, unknowns):
        raise InputError(
            f"{data.source}: {count} observations are too few to estimate {unknowns} free values and the scatter. "
            "Free fewer values, or add data."
        )
    return notes


def measured(data: Data) -> NDArray[np.bool_]:
    """Which cells hold a measurement: not a blank, and not just an upper limit."""
    known = data.values == data.values
    return known if data.below is None else known & ~data.below


def fewest(data: Data, losses: Sequence[str], unknowns: int) -> int:
    """The fewest observations that can determine the free values and the scatter."""
    titles = len(set(data.titles or data.columns))
    return 1 + unknowns + (sum(loss != "poisson" for loss in losses) if losses[1:] else ("negbin" in losses) * titles)


def _values(data: Data, c: int, loss: str, unsigned: bool) -> Iterator[str]:
    """Check column `c` for impossible or suspicious values. `unsigned` says that the model cannot be negative."""
    values, limits = data.values[c], np.zeros(len(data.t), bool) if data.below is None else data.below[c]

    def first(wrong: Array) -> str:
        k = int(wrong.argmax())
        return f"{data.place(c, k)}: {values[k]:g}"

    if (impossible := limits & (values <= 0)).any() and (unsigned or loss != "squares"):
        raise InputError(f"{first(impossible)} is an upper limit that no value can be under. Give a limit above 0.")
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


def convergence(problem: Problem, best: LocalFit) -> str | None:
    """A warning if `best` is not a minimum, because one more Gauss-Newton step would still gain noticeably."""
    step, gain = gauss_newton_step(problem, best)
    if not best.at_edge and (gain <= 100 * problem.negligible(best.objective) or step < 1e-4):
        return None
    return (
        "the fit did not converge: the loss was still falling where the search stopped. The model may fail to run "
        "or change abruptly near these values. Give bounds, better first guesses or more --restarts."
    )


def on_grid(problem: Problem, best: LocalFit) -> list[str]:
    """A warning if a spatial model's grid is too coarse, since the estimates would then absorb the grid's error."""
    if not problem.model.system.space:
        return []
    from nsfd_core.integrate.resolution import too_coarse

    note = too_coarse(problem.model_at(best.x), problem.solving.method, problem.start, np.unique(problem.data.t))
    return [f"at the estimates, {note}"] if note else []


def at_events(problem: Problem, best: LocalFit) -> Iterator[str]:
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


def caveats(problem: Problem, best: LocalFit, *other_minima: LocalFit) -> Iterator[tuple[str, bool]]:
    """The warnings about the fit `best`. Each comes with whether it also makes a posterior sample unreliable."""
    threshold, sizes = problem.threshold(best.objective), np.square(best.jacobian).sum(axis=1).tolist()
    inside = []
    for k, (axis, x) in enumerate(zip(problem.space.axes, best.x.tolist(), strict=True)):
        within = problem.space.lower[k] < x < problem.space.upper[k]
        # A value with no effect still changes the solver's error, so its derivatives are small but not 0. On a bound
        # at 0 every derivative by x is small, so there the model's equations decide whether the value has an effect.
        faint = sizes[k] <= max(1e-10 * max(sizes), 1e-8 * threshold)
        if faint if within else symbol(axis.name) not in influences(problem.model, problem.observed):
            other_minima = ()
            note = f"the data say nothing about {axis.name}: near this fit it changes nothing observed. Hold it fixed."
            yield note, not axis.is_proper
        elif within:
            inside.append(k)
        elif axis.value(x) == 1 and symbol(axis.name) in (problem.model.system.memory.orders or ()):
            yield f"the order {axis.name} is 1, the most that it can be: the ordinary model fits best.", False
        elif (value := axis.value(x)) in (axis.lower, axis.upper):
            bound = f"{'lower' if value == axis.lower else 'upper'} bound, {value:g}"
            yield f"{axis.name} sits on its {bound}. Widen the bounds if a value beyond makes sense.", False
        else:
            yield f"{axis.name} grows without limit: the data set it no upper bound. Hold it fixed, or bound it.", True
    ridges = list(_ridges(problem, best, inside))
    yield from ridges
    yield from ((note, False) for note in second_minimum(problem, best, () if ridges else other_minima))
    yield from ((note, False) for note in against_priors(problem, best.x))
    yield from ((note, True) for note in _misfit(problem, best))


def second_minimum(problem: Problem, best: LocalFit, other_minima: Sequence[LocalFit]) -> Iterator[str]:
    """A warning if one of the `other_minima`, which fit about as well as `best`, is a separate minimum.

    A minimum counts as separate if it lies far outside the intervals that the Jacobian at `best` would give.

    The warning does not promise that an interval covers both fits. Intervals are widened to include the other minima
    of the first search, but a minimum that turns up later, while a parameter is profiled, may lie outside R0's.
    """
    threshold = problem.threshold(best.objective)
    for rival in other_minima:
        if np.square((rival.x - best.x) @ best.jacobian).sum() > 9 * threshold and abs(rival.x - best.x).max() > 1e-3:
            yield (
                f"the data cannot tell this fit from another, at {problem.space.describe(rival.x)}. "
                "An interval may cover both fits, or only this one. Give bounds to choose one fit."
            )
            return


def against_priors(problem: Problem, x: Array) -> Iterator[str]:
    """A warning for each estimate that lies far out in a tail of its prior."""
    for axis, value in zip(problem.space.axes, problem.space.values(x), strict=True) if problem.scored else ():
        if axis.prior and not axis.prior.flat and abs(axis.prior.score(np.array(value))) > 3.3:
            yield (
                f"{axis.name} = {value:.5g} is outside the central 99.9% of its prior, so the prior and the data "
                "disagree. Check the prior and its units."
            )


def _ridges(problem: Problem, best: LocalFit, inside: Sequence[int]) -> Iterator[tuple[str, bool]]:
    """Warnings about free values that are confounded. The Jacobian suggests them, and their profiles confirm it."""
    axes, profiler = problem.space.axes, None
    for suspects in _confounded(best.jacobian[inside], problem.threshold(best.objective)):
        profiler = profiler or Profiler(problem, best, raise_on_better=False)
        reached = {inside[j]: profiler.explore(inside[j], 1.05) for j in suspects}
        if not any(_fills_bounds(axes[k], *ends) for k, ends in reached.items() if ends):
            reached = {k: ends for k, ends in reached.items() if ends and _is_wide(axes[k], *ends)}
        if len(names := [axes[k].name for k in reached]) > 1:
            note = (
                f"{listing(names[:-1])} and {names[-1]} cannot be told apart by these data: a change in one is made up "
                f"for by the {'other' if len(names) == 2 else 'others'}, so their estimates mean little alone. "
                "Hold one of them fixed, give it a prior, or observe something more."
            )
            yield note, not any(axes[k].is_proper for k in reached)  # an endless ridge makes the posterior improper


def _is_wide(axis: Axis, low: float, high: float) -> bool:
    if axis.lower < 0 < axis.upper:
        return axis.coordinate(high) - axis.coordinate(low) > 1
    return max(abs(low), abs(high)) > math.e * min(abs(low), abs(high))


def _fills_bounds(axis: Axis, low: float, high: float) -> bool:
    return axis.upper - axis.lower < 1.01 * (high - low)


def _confounded(jacobian: Array, threshold: float) -> Iterator[list[int]]:
    """Groups of correlated free values that have large variance inflation factors and wide intervals."""
    spread = covariance(jacobian)
    variances = spread.diagonal()
    inflation = variances * np.square(jacobian).sum(axis=1)
    suspects = np.flatnonzero((inflation > 1e9) | (inflation > 100) & (variances * threshold > 1)).tolist()
    while suspects:
        first = suspects[0]
        linked = np.flatnonzero(spread[first] ** 2 > 0.1 * variances[first] * variances).tolist()
        group = [k for k in linked if k in suspects]
        group = group if len(group) > 1 else sorted({first, *linked})
        suspects = [k for k in suspects if k not in group]
        if len(group) > 1:
            yield group


def _worse_than_steady(problem: Problem, best: LocalFit) -> bool:
    """Whether the fit is worse than a constant. For a flow it is the rate that is constant, not the count per row."""
    columns, loss = problem.columns, problem.loss
    weights = np.where(np.array(problem.observed.per_row)[columns], problem.lengths, 1)
    steady = weights * np.bincount(columns, loss.y)[columns] / np.bincount(columns, weights)[columns]
    misfit, spread = np.square(loss.residuals(np.array([best.mean, steady]), best.shape)).sum(axis=1)
    return bool(misfit > spread)


def refuse_impossible(problem: Problem, best: LocalFit) -> None:
    """Refuse a best fit that has zero likelihood, such as a mean of 0 where a positive count was observed."""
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
            f"where {y[k]:g} was observed, which the loss {quoted(names[problem.columns[k]])} makes impossible. "
            "Check the initial values and --start, or use --loss squares."
        )


def refuse_interpolation(problem: Problem) -> None:
    """Refuse a fit that leaves no degrees of freedom for a standard deviation, as can happen with priors."""
    normal = any(not problem.loss.of(group).counts for group in problem.groups)
    if normal and problem.loss.measured - problem.fitted_values < 0.5:
        raise InputError(
            f"{problem.data.source}: the model can pass through all {problem.loss.measured} observations, so their "
            "scatter cannot be estimated. Free fewer values, give narrower priors, or add data. For counts, use "
            "--loss poisson or negbin."
        )


def _misfit(problem: Problem, best: LocalFit) -> Iterator[str]:
    """A warning if the model fits worse than a constant, or if Poisson counts are overdispersed."""
    refuse_impossible(problem, best)
    names, y = [problem.loss.of(group).name for group in problem.groups], problem.loss.y
    if problem.unexplained(best.mean, best.shape) > 1 and _worse_than_steady(problem, best):
        yield (
            "a horizontal line fits the data better than the model does. Check what is observed, the initial values, "
            "the start and the unit of time. The fit may also be a poor local minimum: try --restarts 30."
        )
    elif "poisson" in names:
        residuals = best.residuals[: len(y)][np.array([name == "poisson" for name in names])[problem.columns]]
        deviance, degrees = float(residuals @ residuals), max(len(residuals) - len(best.x), 1)
        if deviance > 2 * degrees and special.chdtrc(degrees, deviance) < 1e-3:
            yield (
                f"the data scatter more than Poisson counts do (deviance {deviance:.4g} on {degrees} degrees of "
                "freedom), so the intervals are too narrow. The cause may be a wrong start or model, or a poor local "
                "minimum: look at the plot, and try --restarts 30. If the curve follows the data, use --loss negbin."
            )
