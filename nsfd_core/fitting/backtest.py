"""Backtests: fit again to the data up to earlier times, and score each forecast against the rows that followed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.errors import InputError, located
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.checks import COUNTS, fewest, measured
from nsfd_core.fitting.forecast import Future, later_rows, quantiles, span_length, usual_gap, with_noise
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.quantiles import USUAL
from nsfd_core.fitting.sampling import PosteriorSample

MAX_CUTS = 1000
_NAIVE_DRAWS = 20_000

# Gives the problem with only the rows up to a time, its posterior sample, and any reasons not to trust that sample.
Refit = Callable[[float], tuple[Problem, PosteriorSample, list[str]]]


@dataclass(frozen=True, repr=False)
class Backtest:
    """The result of `Fit.backtest`: how well forecasts from earlier cuts of the data matched what followed.

    A score is the mean quantile (pinball) loss at 2.5, 25, 50, 75 and 97.5%, so lower is better. The naive forecast is
    a baseline to beat: a random walk from the last value, whose steps are the data's past changes with a random sign.

    Attributes:
        coverage: The fraction of the later observations that lay inside the 95% bands.
        score: The model's score on log(1 + count).
        naive_score: The naive forecast's score on log(1 + count).
        count_score: The model's score on the counts themselves.
        naive_count_score: The naive forecast's score on the counts themselves.
        observations: How many later observations were scored, over all the cuts.
        span: The length of time that each forecast covers.
        cuts: For each cut, the time of the last row that was fitted.

    Example:
        >>> from nsfd_core import fit
        >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
        >>> backtest = f.backtest(2, 2)
        >>> print(backtest.observations, backtest.coverage)
        4 1.0
    """

    coverage: float
    score: float
    naive_score: float
    count_score: float
    naive_count_score: float
    observations: int
    span: float
    cuts: list[float]

    def as_dict(self) -> dict[str, Any]:
        """Give the attributes as plain Python values.

        Returns:
            The dict that `nsfd fit --json` prints under the key `backtest`.

        Example:
            >>> from nsfd_core import fit
            >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
            >>> f.backtest(1, 2).as_dict()["cuts"]
            [12.0]
        """
        return asdict(self)

    def __repr__(self) -> str:
        cuts = f"{len(self.cuts)} cuts from t = {self.cuts[0]:g} to" if self.cuts[1:] else "one cut at t ="
        return (
            f"backtest: {cuts} {self.cuts[-1]:g}, with forecasts over a span of {self.span:g}\n"
            f"coverage: the 95% bands held {self.coverage:.0%} of {self.observations} later observations\n"
            f"score on log(1 + count): {self.score:.4g}, against {self.naive_score:.4g} for the naive forecast\n"
            f"score on the counts: {self.count_score:.4g}, against {self.naive_count_score:.4g}. Lower is better."
        )


def choose_cuts(problem: Problem, count: int, span: Any) -> tuple[list[tuple[float, float]], float]:
    """For each cut, the time of its last fitted row and the end of its forecast; and the length of the span.

    The latest cut leaves a whole span after it. The others lie a span apart, or closer if that spacing would put some
    in the first half of the rows.
    """
    data, length = problem.data, span_length(problem.data, span)
    if not length:
        raise InputError("a backtest needs a span above 0. Give one, as in --forecast 28.")
    known, times = data.t[np.nonzero(measured(data).T)[0]], data.t[problem.rows]
    reach, rows = float(later_rows(data, length)[-1] - data.t[-1]), np.unique(data.t)
    slack = 0.2 * usual_gap(data)  # months differ in length, and so do days when the clocks change
    ends = rows.searchsorted(rows + reach + slack, "right") - 1
    # The naive forecast needs two values in each column, and a random walk needs three rows for its two steps.
    first_two = [np.unique(times[(problem.columns == c) & ~problem.below])[:2] for c in range(len(data.columns))]
    third_row = rows[rows > data.start][2:3] if problem.changes.walks else ()
    # A standard deviation needs more observations than free values, even if every value has a prior.
    space, counts = problem.fixed.space, set(problem.losses) <= set(COUNTS)
    first = known[min(fewest(data, problem.losses, space.unknowns if counts else len(space.axes)), len(known)) - 1]
    first = max(first, *(pair[-1] for pair in first_two if len(pair)), *third_row)
    followed = (rows + reach - slack <= rows[-1]) & (rows < known[-1]) & (rows[ends] > rows)
    places = np.flatnonzero((rows >= first) & followed).tolist()
    if count > len(places):
        remedy = f"Give at most {len(places)}, or a shorter span." if places else "Give a shorter span, or add data."
        raise InputError(
            f"--backtest {count}: the data allow {len(places)} cut{'s' * (len(places) != 1)}. A cut needs the rows up "
            f"to t = {first:g} to be fitted, and rows after it for a span of {length:g}. {remedy}"
        )
    room, ahead = places[-1] - max(places[0], len(rows) // 2), int(ends[places[-1]]) - places[-1]
    room = min(room, len(places) - 1)
    chosen = places[:: -max(1, min(ahead, room // max(count - 1, 1)))][count - 1 :: -1]
    return [(float(rows[k]), float(rows[ends[k]])) for k in chosen], length


def run_backtest(problem: Problem, count: int, span: Any, refit: Refit, seed: int) -> tuple[Backtest, list[str]]:
    """The backtest and its warnings."""
    (cuts, length), random = choose_cuts(problem, count, span), np.random.default_rng([seed, 5])
    ours, naive, observed, unreliable = list[Array](), list[Array](), list[float](), list[tuple[float, str]]()
    with problem.progress.stage("backtest", "cuts", count) as progress:
        for last, end in cuts:
            progress.refresh(problem.solves)
            with located(f"--backtest, at the cut t = {last:g}"):
                earlier, sample, warnings = refit(last)
            data = problem.data.until(end)
            future = Future(earlier, np.unique(data.t[data.t > last]))
            later, observe = future.on(data), with_noise(earlier, sample, random)
            means, times = later.predict_many(future.points(sample, random)), data.t[later.rows]
            for c in range(len(data.columns)):
                in_column = (later.columns == c) & ~later.below
                if (new := in_column & (times > last)).any() and (in_column & ~new).any():
                    ours.append(quantiles(observe(c, means[:, new].T), USUAL))
                    naive.append(_naive(later, in_column, last, random))
                    observed += later.loss.y[new].tolist()
            unreliable += [(last, reason) for reason in warnings[:1]]
            progress.done += 1
    if not observed:
        raise InputError("--backtest: no value follows these cuts within the span. Give a longer span, or more cuts.")
    y, bands, least = np.array(observed), np.hstack(ours), 0 if problem.loss.y.min() >= 0 else -np.inf
    both = np.maximum([bands, np.hstack(naive)], least)  # if no datum is negative, no forecast is either
    scores = [_quantile_loss(scale(band), scale(y)) for scale in (_logarithm, np.asarray) for band in both]
    coverage = float(((bands[0] <= y) & (y <= bands[-1])).mean())
    notes = [
        f"in the backtest, the bands of {len(unreliable)} of {count} cuts cannot be trusted. At t = {last:g}, {reason}"
        for last, reason in unreliable[:1]
    ]
    return Backtest(coverage, scores[0], scores[1], scores[2], scores[3], len(y), length, [t for t, _ in cuts]), notes


def _naive(problem: Problem, chosen: NDArray[np.bool_], last: float, random: np.random.Generator) -> Array:
    """The naive forecast of the `chosen` observations after the time `last`, as quantiles × observations.

    Repeated measurements are replaced by their mean. A count that covers several rows is scaled to one row before the
    forecast, and the forecast is scaled back.
    """
    times, places = np.unique(problem.data.t[problem.rows[chosen]], return_inverse=True)
    shares = problem.last_shares[chosen] if problem.data.since is not None else np.ones(len(places))
    known = times <= last
    past = (np.bincount(places, problem.loss.y[chosen] * shares) / np.bincount(places))[known]
    changes = np.diff(past) if len(past) > 1 else np.zeros(1)
    paths = past[-1] + random.choice(np.append(changes, -changes), (int((~known).sum()), _NAIVE_DRAWS)).cumsum(axis=0)
    new = ~known[places]
    return np.asarray(quantiles(paths, USUAL)[:, places[new] - len(past)] / shares[new])


def _logarithm(counts: Array) -> Array:
    """log(1 + count), continued as an odd function for data that may be negative."""
    return np.asarray(np.sign(counts) * np.log1p(abs(counts)))


def _quantile_loss(forecast: Array, y: Array) -> float:
    shares, error = np.array(USUAL)[:, None], y - forecast
    return float(np.maximum(shares * error, (shares - 1) * error).mean())
