"""Prediction bands from a posterior sample: for the model's curves, and for new observations of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.graph import Expr, wrap
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.fitting.changes import with_scenario
from nsfd_core.fitting.curves import Curves
from nsfd_core.fitting.data import Data
from nsfd_core.fitting.observe import Observed, read_shown
from nsfd_core.fitting.problem import Problem, chunks
from nsfd_core.fitting.sampling import PosteriorSample
from nsfd_core.fitting.walks import MAX_STEPS, PathProblem, stepping
from nsfd_core.integrate.inputs import check_memory
from nsfd_core.model.calendar import as_date, as_time, as_times

MAX_TIMES = 20_000
_OBSERVATIONS = 8000  # how many new observations are simulated at each time, shared among the sampled curves


class Band(NamedTuple):
    """Arrays of quantiles × times, for the `curve` and for `new` observations. `new` is None for an extra output."""

    curve: Array
    new: Array | None


def span_length(data: Data, span: Any) -> float:
    """The length of a forecast that is given as a span of time, or as the date on which it ends."""
    with located("--forecast"):
        length = as_time(span, data.calendar) - (data.t[-1] if as_date(span) else 0)
    if length < 0:
        raise InputError(
            f"--forecast {quoted(span)} ends before the data do. Give a span of 0 or more, or a later date."
        )
    return float(length)


def usual_gap(data: Data) -> float:
    """The median time between rows."""
    rows = np.unique(data.t)
    gaps = np.sort(np.diff(rows if len(rows) > 1 else np.append(data.start, rows)))
    return float(gaps[(len(gaps) - 1) // 2])


def later_rows(data: Data, span: Any) -> Array:
    """The times of a forecast: at the data's usual spacing or by calendar months, for a span or up to a date."""
    length = span_length(data, span)
    gap = usual_gap(data) or length or 1.0
    if length / gap > MAX_TIMES:
        raise InputError(
            f"--forecast {quoted(span)} is {length / gap:.3g} rows of {gap:g}, and the limit is {MAX_TIMES:,}. "
            "Give a shorter span."
        )
    if data.calendar and (monthly := data.calendar.by_months(np.unique(data.t), length)) is not None:
        return np.asarray(monthly)
    # The last period is kept whole, since a shorter one would look like a fall in an observed flow.
    return np.asarray(data.t[-1] + gap * np.arange(1, math.ceil(length / gap - 1e-9) + 1))


def span_of_rows(data: Data, count: int) -> float:
    """The length of time that `count` more rows would cover."""
    later = later_rows(data, (count + 1) * usual_gap(data))
    return float(later[:count].max(initial=data.t[-1]) - data.t[-1])


def forecast_times(data: Data, span: Any) -> Array:
    """The times of the data, followed by those of the forecast."""
    return np.append(np.unique(data.t), later_rows(data, span))


class Future:
    """A fit's model extended to the future times `rows`. Its random walks go on, and any scenario takes effect."""

    def __init__(
        self, problem: Problem, rows: Array, parameters: Any = None, shown: frozenset[Expr] = frozenset()
    ) -> None:
        base, last = problem.fixed, float(problem.data.t[-1])
        self.problem, self.changes, self.steps = problem, problem.changes, 0
        self.model, self.space = base.model, base.space
        if parameters is not None:
            shown |= problem.observed.symbols
            self.model, times = with_scenario(self.model, parameters, problem.start, last, shown)
            self.changes = self.changes._replace(times=times)
        if walks := self.changes.walks:
            if len(rows) * len(walks) > MAX_STEPS:
                raise InputError(
                    f"the random walk would take {len(rows) * len(walks):,} more steps, and the limit is {MAX_STEPS}. "
                    "Forecast a shorter span."
                )
            knots, self.steps = (*self.changes.knots, *np.append(last, rows)[:-1].tolist()), len(rows)
            self.model, self.space = stepping(self.model, self.space, walks, knots)
            self.changes = self.changes._replace(knots=knots)

    def points(self, sample: PosteriorSample, random: np.random.Generator) -> Array:
        """The sampled points with the walks' future steps added. A scenario that would alter the past is refused."""
        problem, points = self.problem, sample.points
        if isinstance(problem, PathProblem):
            points = problem.continued(points, sample.sizes, self.steps, random)
        if self.changes.times:
            before, after = problem.predict(sample.points[:50]), self.on(problem.data).predict(points[:50])
            if (abs(after - before) > 1e-4 * abs(before).max(axis=1, keepdims=True)).any():
                names = listing(problem.model.system.parameters[k] for k, _ in self.changes.times)
                raise InputError(
                    f"the scenario's {names} would move an event that lies within the data, and so change what was "
                    "fitted. Give a value that moves only later events, or fit again with it."
                )
        return points

    def on(self, data: Data) -> Problem:
        """The extended model as a problem on `data`."""
        past = self.problem
        return Problem(self.model, self.space, data, past.observed, past.losses, past.solving, False, self.changes)


def with_noise(problem: Problem, sample: PosteriorSample, random: np.random.Generator) -> Callable[[int, Array], Array]:
    """A function that simulates new observations, given a column's index and its means as times × draws."""
    loss, turns = problem.loss, -(-_OBSERVATIONS // len(sample.points))
    unknown = [g for g in sorted(set(problem.groups)) if not loss.of(g).counts and np.isinf(sample.k[0, g])]
    means = problem.predict_many(sample.points) if unknown else np.empty(0)
    scatters = {group: loss.scatter(group, means, random) for group in unknown}

    def observe(column: int, curves: Array) -> Array:
        group = problem.groups[column]
        scatter = scatters.get(group, sample.k[:, group])
        return np.concatenate([loss.of(group).observe(curves, scatter, random) for _ in range(turns)], axis=1)

    return observe


def predict(
    problem: Problem,
    sampled: Callable[[], PosteriorSample],
    times: Any,
    shares: Sequence[float],
    outputs: Any,
    parameters: Any,
    seed: int,
) -> tuple[dict[str, Band], list[str]]:
    """The bands at the probabilities `shares`, by name, and any warnings.

    `sampled` gives the posterior sample. It is slow, so it is called only after the arguments have been checked.
    """
    data, system = problem.data, problem.model.system
    times = _checked(times, data)
    names, shown = read_shown(problem.fixed.model.system, outputs) if outputs else ([], None)
    for name in set(names) & set(data.columns):
        raise InputError(
            f"{quoted(name)} is the name of an observed column. Give the extra output another name, as in curve={name}."
        )
    check_memory(_OBSERVATIONS * len(times) * (3 + len(names) + len(data.columns)), "Ask for fewer times.")
    rows = later_rows(data, max(times[-1] - data.t[-1], 0)) if problem.changes.walks else np.empty(0)
    future = Future(problem, rows, parameters, shown.symbols if shown else frozenset())
    sample, random = sampled(), np.random.default_rng([seed, 1])
    grid = np.union1d(problem.times[problem.times < times[0]][-1:], times)
    notes = list(_past_the_series(problem, sample, times[-1]))

    def curves_of(observed: Observed) -> Array:
        """The sampled curves, as an array of expressions × times × draws."""
        source = Curves(future.model, future.space, observed, data.start, problem.solving, future.changes)
        found = np.empty((len(observed.expressions), len(times), len(points)))
        for piece in chunks(len(points), len(grid) * len(system.y)):
            problem.progress.refresh(source.solves)
            found[..., piece] = source.curves(points[piece], grid)[..., grid.searchsorted(times)].transpose(1, 2, 0)
        if (failed := np.isnan(found).all(axis=(0, 1))).all() and source.runs.failure:
            raise source.runs.failure
        if lost := int(np.isnan(found).any(axis=(0, 1)).sum()):
            cause = f" One reason: {source.runs.failure}" if failed.any() and source.runs.failure else ""
            if not cause and any(event.stop for event in system.events):
                cause = " An event with stop = true may have ended their runs."
            notes.append(
                f"{lost:,} of {len(points):,} draws give no number at some times, and the bands there "
                f"leave them out, so they may be too narrow.{cause}"
            )
        notes.extend(filter(None, [source.runs.warning]))
        return found

    bands = {}
    with np.errstate(all="ignore"), problem.progress.stage("bands", "bands", None):
        points, observe = future.points(sample, random), with_noise(problem, sample, random)
        for c, (name, curves) in enumerate(zip(data.columns, curves_of(problem.observed), strict=True)):
            bands[name] = Band(quantiles(curves, shares), quantiles(observe(c, curves), shares))
        if shown:
            for name, curves in zip(names, curves_of(shown), strict=True):
                bands[name] = Band(quantiles(curves, shares), None)
    return bands, notes


def quantiles(draws: Array, shares: Sequence[float]) -> Array:
    """The quantiles of each row of draws, as an array of probabilities × rows. NaN is ignored.

    There is no interpolation, so the quantiles of counts are whole numbers.
    """
    known = np.count_nonzero(draws == draws, axis=1)
    ranks = np.maximum(np.ceil(np.outer(shares, known)).astype(int) - 1, 0)
    return np.sort(draws, axis=1)[np.arange(len(draws)), ranks]


def _checked(times: Any, data: Data) -> Array:
    with located("times"):
        times = as_times(times, data.calendar)
    try:
        found = np.array(times, float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        found = np.empty(0)
    if found.ndim != 1 or not found.size or not np.isfinite(found).all():
        raise InputError("times must be a list of one or more finite times, or dates, such as range(15, 29).")
    if found[0] < data.start or (np.diff(found) < 0).any():
        raise InputError(
            f"times must be in order, and none may be before the start at {data.start:g}. Sort them, or drop the "
            "early ones."
        )
    return found


def _past_the_series(problem: Problem, sample: PosteriorSample, end: float) -> Iterator[str]:
    """A warning for each input series of the model that ends before the forecast does."""
    calendar = problem.data.calendar
    for series in problem.model.system.series if end > problem.data.t[-1] else ():
        values = dict(zip(problem.model.system.p, problem.inputs(sample.points).T, strict=False))
        if end > (last := float(np.median(evaluate([wrap(series.at[-1])], values)[0]))):
            when = calendar.dates(last) if calendar else f"t = {last:g}"
            yield (
                f"the forecast goes past the end of the series {series.name}, at {when}. Its last value is held from "
                "there, and the bands allow for no change in it. Extend the series to assume something else."
            )


def as_columns(data: Data, times: Array, bands: Mapping[str, Band]) -> dict[str, Any]:
    """The bands as columns of a table. For an observed column, the band is that of new observations."""
    table = {"t": times} | ({"date": data.calendar.dates(times)} if data.calendar else {})
    for name, band in bands.items():
        low, median, high = band.curve if band.new is None else band.new
        for title, column in ((name, median), (f"{name}_low", low), (f"{name}_high", high)):
            if table.setdefault(title, column) is not column:
                raise InputError(f"the forecast would have two columns called {quoted(title)}. Rename one.")
    return table
