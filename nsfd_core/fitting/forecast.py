"""Bands from a sample: for the curves, and for new observations of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import wrap
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.fitting.curves import Curves
from nsfd_core.fitting.data import Data
from nsfd_core.fitting.losses import Poisson
from nsfd_core.fitting.observe import read_shown
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.sampling import Sample, in_pieces
from nsfd_core.integrate.inputs import check_memory
from nsfd_core.model.calendar import as_date, as_time, as_times

MAX_TIMES = 20_000
_OBSERVATIONS = 8000  # drawn at each time, from the curves in turn


class Band(NamedTuple):
    """Each is low, median and high × times. What is not observed has no `new` observations."""

    curve: Array
    new: Array | None


def forecast_times(data: Data, span: Any) -> Array:
    """The times of the rows, and then on at their usual distance, for that span or up to that date."""
    rows = np.unique(data.t)
    with located("--forecast"):
        length = as_time(span, data.calendar) - (rows[-1] if as_date(span) else 0)
    if length < 0:
        raise InputError(
            f"--forecast {quoted(span)} ends before the data do. Give a span of 0 or more, or a later date."
        )
    gaps = np.sort(np.diff(rows if len(rows) > 1 else np.append(data.start, rows)))
    gap = float(gaps[(len(gaps) - 1) // 2]) or length or 1.0
    if length / gap > MAX_TIMES:
        raise InputError(
            f"--forecast {quoted(span)} is {length / gap:.3g} rows of {gap:g}, and the limit is {MAX_TIMES:,}. "
            "Give a shorter span."
        )
    # A last period that was cut short would show as a fall in a flow.
    return np.append(rows, rows[-1] + gap * np.arange(1, math.ceil(length / gap - 1e-9) + 1))


def predict(
    problem: Problem, sampled: Callable[[], Sample], times: Any, level: float, outputs: Any, seed: int
) -> tuple[dict[str, Band], list[str]]:
    """The bands, and the caveats. The arguments are checked before anything is sampled."""
    data, system = problem.data, problem.model.system
    times = _checked(times, data)
    names, shown = read_shown(system, outputs) if outputs else ([], None)
    for name in set(names) & set(data.columns):
        raise InputError(f"{quoted(name)} is observed already. Give what is shown another name, as in curve={name}.")
    check_memory(_OBSERVATIONS * len(times) * (3 + len(names) + len(data.columns)), "Ask for fewer times.")
    sample, random = sampled(), np.random.default_rng([seed, 1])
    grid = np.union1d(problem.times[problem.times < times[0]][-1:], times)
    shares, notes = [(1 - level) / 2, 0.5, (1 + level) / 2], list(_past_the_series(problem, sample, times[-1]))

    def curves_of(source: Curves) -> Array:
        """Expressions × times × draws."""
        found = np.empty((len(source.observed.expressions), len(times), len(sample.points)))
        for piece in in_pieces(sample.points, len(grid) * len(system.y)):
            problem.progress.beat(source.solves)
            found[..., piece] = source.curves(sample.points[piece], grid)[..., grid.searchsorted(times)].transpose(
                1, 2, 0
            )
        if (failed := np.isnan(found).all(axis=(0, 1))).all() and source.runs.failure:
            raise source.runs.failure
        if lost := int(np.isnan(found).any(axis=(0, 1)).sum()):
            cause = f" One reason: {source.runs.failure}" if failed.any() and source.runs.failure else ""
            if not cause and any(event.stop for event in system.events):
                cause = " An event with stop = true may have ended their runs."
            notes.append(
                f"{lost:,} of {len(sample.points):,} draws give no number at some times, and the bands there "
                f"leave them out, so they may be too narrow.{cause}"
            )
        notes.extend(filter(None, [source.runs.warning]))
        return found

    bands = {}
    with np.errstate(all="ignore"), problem.progress.stage("bands", "bands", None):
        own = Curves(problem.model, problem.space, problem.observed, data.start, problem.solving)
        pieces = list(in_pieces(sample.points, len(problem.times) * len(system.y)))
        counts = all(isinstance(problem.loss.of(c), Poisson) for c in range(len(data.columns)))
        means = np.empty(0) if counts else np.concatenate([problem.predict(sample.points[piece]) for piece in pieces])
        for c, (name, curves) in enumerate(zip(data.columns, curves_of(own), strict=True)):
            loss, turns = problem.loss.of(c), -(-_OBSERVATIONS // len(sample.points))
            scatter = sample.k[:, c] if counts else problem.loss.scatter(c, means, sample.k, random)
            new = np.concatenate([loss.observe(curves, scatter, random) for _ in range(turns)], axis=1)
            bands[name] = Band(_quantiles(curves, shares), _quantiles(new, shares))
        if shown:
            more = curves_of(Curves(problem.model, problem.space, shown, data.start, problem.solving))
            bands |= {name: Band(_quantiles(curves, shares), None) for name, curves in zip(names, more, strict=True)}
    return bands, notes


def _quantiles(draws: Array, shares: list[float]) -> Array:
    """Shares × times. Each is one of the draws, so a band of counts ends on counts. NaN is left out."""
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
            f"times must not go back, or begin before the start at {data.start:g}. Sort them, or cut them."
        )
    return found


def _past_the_series(problem: Problem, sample: Sample, end: float) -> Iterator[str]:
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
    """The table of a forecast. An observed column has the band of its new observations."""
    table = {"t": times} | ({"date": data.calendar.dates(times)} if data.calendar else {})
    for name, band in bands.items():
        low, median, high = band.curve if band.new is None else band.new
        for title, column in ((name, median), (f"{name}_low", low), (f"{name}_high", high)):
            if table.setdefault(title, column) is not column:
                raise InputError(f"the forecast would have two columns called {quoted(title)}. Rename one.")
    return table
