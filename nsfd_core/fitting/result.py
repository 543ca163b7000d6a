"""`Fit`, the result of `fit`."""

from __future__ import annotations

import functools
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from nsfd_core.errors import InputError, NsfdWarning, listing, quoted
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting import checks
from nsfd_core.fitting.backtest import MAX_CUTS, Backtest, run_backtest
from nsfd_core.fitting.descent import LocalFit, covariance, descend
from nsfd_core.fitting.forecast import Band, forecast_times, later_rows, predict
from nsfd_core.fitting.intervals import BetterFit, Profiler
from nsfd_core.fitting.losses import LEVEL, Mixed, Squares
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.quantiles import Forecast, read_quantiles
from nsfd_core.fitting.report import FreeDraws, fit_lines
from nsfd_core.fitting.sampling import PosteriorSample, draw_sample
from nsfd_core.fitting.search import find_minima, plausible, polish
from nsfd_core.fitting.space import make_axis
from nsfd_core.lazy import lazy
from nsfd_core.model.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Interval = tuple[float, float]
Search = tuple[int | None, int]  # the arguments `restarts` and `seed` of `fit`, which a backtest uses again
T = TypeVar("T")

MAX_DRAWS = 100_000
DRAWS = 2000  # the usual size of the posterior sample from which prediction bands are computed
_MOST_MOVES = 10  # how often a better fit may replace the estimate while intervals or a sample are computed
_DERIVED = ("model", "fitted", "intervals", "_reproduction", "r0_interval")  # cached, until the estimate changes


def check_count(name: str, value: Any, least: int, most: int) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(f"{name} is {quoted(value)}. Give a whole number from {least} to {most:,}.")


def central(level: float) -> list[float]:
    """The probabilities at the low end, the median and the high end of a central band of this `level`."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level is {quoted(level)}. Give a probability between 0 and 1, such as 0.95.")
    return [(1 - level) / 2, 0.5, (1 + level) / 2]


def _leverage_of_priors(problem: Problem, best: LocalFit) -> float:
    """The priors' part of the hat matrix's trace: 1 for a prior that alone decides a value, and 0 for a vague one."""
    jacobian = best.jacobian[:, len(problem.rows) :][:, : len(problem.scored)]
    return float((jacobian * (covariance(best.jacobian) @ jacobian)).sum())


class Fit:
    """The result of `fit`: the estimates and their uncertainty. Printing it gives a table of them.

    The intervals take more runs of the model than the fit itself, so they are computed when first read or printed, and
    may add to `warnings`. If computing an interval or a sample finds a better fit, that fit replaces the estimates,
    with a warning. So read `intervals` before you copy `estimates`.

    With a random walk, the estimates are posterior medians, and the intervals hold the central 95% of the posterior.

    Attributes:
        estimates: The estimate of each free value, by name.
        intervals: The 95% profile-likelihood interval `(low, high)` of each free value. An open end is `inf` or `-inf`.
        loss: The negative log-likelihood at the estimates; or the sum of squares, if the only loss is `"squares"` and
            there is no censored value or random walk.
        sigma: The estimated standard deviation of normal errors (of the logarithm, for `"lognormal"`). It is a dict by
            column if the columns have separate losses, and None if all the data are counts.
        dispersion: The dispersion k of each negative binomial column, whose variance is mean + mean²/k; or None.
        r0: The basic reproduction number at the estimates, or None if the model has none.
        r0_interval: The 95% interval of `r0`, or None.
        r0_notes: Sentences that say what `r0` assumes, or why the model has none.
        random_walk: For each parameter with a random walk, a dict with the standard deviation `sd` of a step in its
            logarithm, and the `interval` of that `sd`. None if there is no random walk.
        converged: Whether the search ended at a minimum.
        warnings: The text of each warning about the data and the current estimates.
        model: The model with the estimates put in, ready for `solve`.
        t: The time of each row of the data, in order, in the model's units.
        fitted: For each observed column, the fitted model's values at the times `t`.
        solves: How many times the model has been run for this fit.

    Example:
        >>> from nsfd_core import fit
        >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
        >>> low, high = f.intervals["beta"]
        >>> print(f"{low:.2f} to {high:.2f}, sigma = {f.sigma:.1f}")
        1.62 to 1.72, sigma = 18.5
    """

    _creeping = False  # whether the last better fit gained next to nothing, as happens along a flat ridge

    _sampled: tuple[tuple[int, int], PosteriorSample] | None = None
    _search: Search = None, 0
    _silent = False

    def __init__(
        self, problem: Problem, minima: list[LocalFit], notes: list[str], search: Search, silent: bool = False
    ) -> None:
        """`notes` are the warnings about the data. A `silent` fit lists its warnings, but does not issue them."""
        self._problem, self.warnings, self._of_the_estimate = problem, list[str](), list[str]()
        self._search, self._silent = search, silent
        for note in notes:
            self._warn(note)
        self._adopt(minima)

    def _adopt(self, minima: list[LocalFit]) -> None:
        """Make the first of the `minima` the estimate, check it, and replace the warnings about any earlier estimate.

        `_doubts` keeps the warnings that also make a posterior sample unreliable.
        """
        problem, axes = self._problem, self._problem.space.axes
        if stalled := checks.convergence(problem, minima[0]):
            minima[0] = polish(problem, minima[0])
            stalled = checks.convergence(problem, minima[0])
        self._minima, self._best = minima, (best := minima[0])
        if problem.scored:
            problem.held_by_priors = _leverage_of_priors(problem, best)
            checks.refuse_interpolation(problem)
        caveats = list(checks.caveats(problem, *minima))
        self.estimates = {axis.name: axis.value(x) for axis, x in zip(axes, best.x.tolist(), strict=True)}
        objective, shape = problem.stated.objective(best.mean) if problem.scored else (best.objective, best.shape)
        self.loss, self.converged = problem.stated.value(objective), not stalled
        self._set_scatter(problem.stated, objective, shape, problem.fitted_values)
        self._doubts = [*filter(None, [stalled]), *(note for note, serious in caveats if serious)]
        self._sampled = None
        notes = [*filter(None, [stalled, *(note for note, _ in caveats), problem.solver_warning(best.x)])]
        notes += [] if self._silent else checks.on_grid(problem, best)
        self.warnings[:] = [note for note in self.warnings if note in notes or note not in self._of_the_estimate]
        self._of_the_estimate = notes
        for note in notes:
            self._warn(note)

    def _set_scatter(self, loss: Squares, objective: float, shape: Array | None, unknowns: float) -> None:
        problem, titles = self._problem, self._problem.titles
        self.sigma: float | dict[str, float] | None = loss.sigma(objective, unknowns)
        if isinstance(loss, Mixed) and shape is not None and (sigmas := loss.sigmas(shape, unknowns)):
            self.sigma = {titles[c]: sigma for c, sigma in sigmas.items()} if problem.losses[1:] else sigmas[0]
        self.dispersion = {titles[c]: k for c, k in loss.dispersions(shape).items()} or None

    def _retry_on_better_fit(self, work: Callable[[bool], T]) -> T:
        """Call `work(raise_on_better)`. Whenever it finds a better fit, adopt that fit and call it again."""
        problem, minima, endless = self._problem, self._minima, False
        with np.errstate(all="ignore"):
            try:
                for _ in range(_MOST_MOVES):
                    try:
                        return work(True)
                    except BetterFit as met:
                        better = descend(problem, met.point.x, met.point.shape)
                    if not (better and better.objective < self._best.objective):
                        return work(False)
                    gain, negligible = self._best.objective - better.objective, problem.negligible(better.objective)
                    self._creeping = gain < negligible
                    if checks.convergence(problem, better):
                        better = polish(problem, better)
                    self._minima = plausible(problem, better, self._minima[gain < 100 * negligible :])
                    self._best = better
                endless = True
                return work(False)
            finally:
                if self._minima is not minima:
                    self._replace(minima[0], endless)

    def _replace(self, old: LocalFit, endless: bool) -> None:
        """Adopt the best fit found since `old`, with one warning. `endless` means that better fits kept coming."""
        problem = self._problem
        for name in _DERIVED:
            vars(self).pop(name, None)
        self._adopt(self._minima)
        best, gain = self._best, old.objective - self._best.objective
        if gain > 100 * problem.negligible(best.objective) or abs(best.x - old.x).max() > 1e-2:
            self._warn(
                "a better fit was found while computing intervals or a sample, and it replaces the estimates: the "
                f"loss is {self.loss:.7g} at {problem.space.describe(best.x)}.",
                temporary=True,
            )
        if endless:
            self.converged = False
            self._warn("the fit did not converge: better fits keep turning up. Give bounds, or more --restarts.")

    def __repr__(self) -> str:
        return "\n".join(fit_lines(self))

    @property
    def solves(self) -> int:
        """How many times the model has been run for this fit."""
        return self._problem.solves

    @lazy
    def model(self) -> Model:
        """The model with the estimates put in."""
        return self._problem.model_at(self._best.x)

    @property
    def t(self) -> Array:
        """The time of each row of the data, in order, in the model's units."""
        return self._problem.data.t

    @lazy
    def fitted(self) -> dict[str, Array]:
        """For each observed column, what the model gives at the times `t`."""
        data, curves = self._problem.data, self._problem.at_rows(self._best.x)
        if data.own is None:
            return dict(zip(data.columns, curves, strict=True))
        found = {title: np.full(len(data.t), math.nan) for title in self._problem.titles}
        for c, rows in enumerate(data.own):
            found[data.title(c)][rows] = curves[c, rows]
        return found

    def _profile(self, compute: Callable[[Profiler], T], *stage: Any) -> tuple[Profiler, T]:
        """A profiler at the best fit, and the result of `compute` on it. `stage` labels the progress bar."""
        problem = self._problem

        def work(raise_on_better: bool) -> tuple[Profiler, T]:
            profiler = Profiler(problem, *self._minima, raise_on_better=raise_on_better, on_ridge=self._creeping)
            with problem.progress.stage(*stage):
                return profiler, compute(profiler)

        return self._retry_on_better_fit(work)

    def _warn_of_profiles(self, profiler: Profiler) -> None:
        if profiler.second_minimum and not any("this fit from another" in note for note in self.warnings):
            for note in checks.second_minimum(self._problem, self._best, [profiler.second_minimum]):
                self._warn(note, temporary=True)
        if names := listing(sorted(profiler.unresolved)):
            self._warn(f"the interval is left open for {names}: no refit that converged found its end.", temporary=True)

    @lazy
    def intervals(self) -> dict[str, Interval]:
        """The 95% profile-likelihood interval of each free value."""
        profiler, found = self._profile(Profiler.of_values, "intervals", "values", len(self.estimates))
        if names := [n for n, ends in found.items() if any(map(math.isinf, ends)) and n not in profiler.unresolved]:
            self._warn(f"the data leave the interval open for {listing(names)}.", temporary=True)
        self._warn_of_profiles(profiler)
        return found

    @property
    def random_walk(self) -> dict[str, dict[str, Any]] | None:
        """For each parameter with a random walk, the standard deviation `sd` of a step and its `interval`; or None."""
        return None

    @property
    def r0(self) -> float | None:
        """R0 at the estimates, or None if the model has none."""
        return self._reproduction[0]

    @property
    def r0_notes(self) -> list[str]:
        """What `r0` assumes, or why there is none although the model names its infected states."""
        return self._reproduction[1]

    @lazy
    def _reproduction(self) -> tuple[float | None, list[str]]:
        if not self.model.system.infected:
            return None, []
        from nsfd_core.analysis.equilibria.disease_free import NoR0
        from nsfd_core.analysis.equilibria.next_generation import next_generation

        try:
            found = next_generation(self._model_for_r0(self._best.x), self._problem.data.start)
        except NoR0 as reason:
            return None, [f"There is none: {reason}"]
        return found.r0, found.notes

    def _model_for_r0(self, x: Array) -> Model:
        """The model at `x` without any random walk, so that R0 is the one at the start."""
        return self._problem.fixed.model_at(x[: len(self.estimates)])

    def _r0_at(self, x: Array) -> float:
        from nsfd_core.analysis.equilibria.next_generation import r0

        try:
            value = r0(self._model_for_r0(x), self._problem.data.start)
        except InputError:  # an initial value that depends on the parameters is negative at x
            value = None
        return math.nan if value is None else value

    @lazy
    def r0_interval(self) -> Interval | None:
        """The 95% profile-likelihood interval of `r0`, or None if the model has no R0."""
        if self.r0 is None:
            return None
        axis = make_axis("R0", (None, None), self.r0, is_state=False)

        def coordinates(points: Array) -> Array:
            return np.array([r0 if math.isnan(r0) else axis.coordinate(r0) for r0 in map(self._r0_at, points)])

        profiler, found = self._profile(lambda p: p.interval(axis, coordinates), "R0's interval", "intervals", None)
        self._warn_of_profiles(profiler)
        return found

    def _compute_intervals(self) -> None:
        """Compute all the intervals. Profiling R0 may find a better fit, and the others are then computed again."""
        estimates = None
        while estimates is not self.estimates:
            estimates, _, _ = self.estimates, self.intervals, self.r0_interval

    def sample(self, n: int, seed: int = 0) -> dict[str, Array]:
        """Draw the free values from their posterior distribution, by sequential Monte Carlo.

        A value that was given no prior has a uniform prior if it has two finite bounds or may take either sign.
        Otherwise its prior is uniform in its logarithm.

        Args:
            n: The number of draws, from 1 to 100,000.
            seed: The seed of the random numbers.

        Returns:
            A dict that maps each free name to an array of `n` draws. `sweep` accepts it as `parameters`.

        Example:
            >>> from nsfd_core import fit
            >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
            >>> draws = f.sample(500)
            >>> print(draws["beta"].shape, f"{draws['beta'].mean():.1f}")
            (500,) 1.7
        """
        check_count("n", n, 1, MAX_DRAWS)
        space = self._problem.space
        return FreeDraws(zip(space.names, space.values(self._sample(n, seed).points[:n]).T.copy(), strict=True))

    def predict(
        self,
        times: Any,
        level: float = LEVEL,
        noise: bool = True,
        *,
        outputs: Any = None,
        parameters: Any = None,
        seed: int = 0,
    ) -> dict[str, Array]:
        """Give the median and a prediction band of each observed column at any times.

        An observed flow is counted from each of the `times` to the next. At the first time it is counted from the last
        row of data before that time.

        Args:
            times: The times or dates, in order, and none before the start.
            level: The probability that the band holds, between 0 and 1.
            noise: If true, the band is for new observations, so it includes their scatter. If false, it is for the
                model's curve, and shows only the uncertainty of the fit.
            outputs: Further expressions to predict, as in `solve`, such as `["Rt"]`. Their bands have no scatter.
            parameters: A scenario: new values of parameters that hold from the last row of data on, such as `{"beta":
                "0.7*beta"}`.
            seed: The seed of the random numbers.

        Returns:
            A dict that maps each column and output to an array with three rows: the low end, the median and the high
            end. Each row has an entry for each time.

        Example:
            >>> from nsfd_core import fit
            >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
            >>> low, median, high = f.predict([15, 16], noise=False)["in_bed"]
            >>> print(median.round(-1))
            [20. 10.]
        """
        bands = self._bands(times, central(level), outputs, parameters, seed)
        return {name: band.new if noise and band.new is not None else band.curve for name, band in bands.items()}

    def forecast(
        self, span: Any, quantiles: Any = None, *, outputs: Any = None, parameters: Any = None, seed: int = 0
    ) -> Forecast:
        """Forecast the next rows of data, as a table of quantiles.

        The forecast continues at the usual spacing of the data. It includes the scatter of new observations.

        Args:
            span: How far to forecast past the last row: a length of time, or a final date.
            quantiles: Probabilities such as `[0.1, 0.5, 0.9]`, or `"hub"` for the 23 that FluSight collects. The
                default is 0.025, 0.25, 0.5, 0.75 and 0.975.
            outputs: Further expressions to forecast, as in `solve`, such as `["Rt"]`.
            parameters: A scenario: new values of parameters that hold from the last row of data on, such as `{"beta":
                "0.7*beta"}`.
            seed: The seed of the random numbers. Scenarios with the same seed use the same draws.

        Returns:
            A `Forecast`, with a row for each column, time and quantile.

        Example:
            >>> from nsfd_core import fit
            >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
            >>> forecast = f.forecast(2, quantiles=[0.5])
            >>> print(forecast.t, forecast.value.round(-1))
            [15. 16.] [20. 10.]
        """
        shares, times = read_quantiles(quantiles), later_rows(self._problem.data, span)
        if not len(times):
            raise InputError("quantiles are only for times after the data. Give --forecast a span above 0.")
        return Forecast(self._problem, times, shares, self._bands(times, shares, outputs, parameters, seed))

    def backtest(self, n: int, span: Any, *, seed: int = 0) -> Backtest:
        """Score the forecasts that this model would have made at earlier times.

        The data are cut off at `n` earlier rows. At each cut the model is fitted again, from the original first
        guesses, and its forecast is compared with the rows that followed.

        Args:
            n: The number of cuts, from 1 to 1,000.
            span: The length of time to forecast from each cut.
            seed: The seed of the random numbers.

        Returns:
            A `Backtest`, with the coverage of the 95% bands, and the scores of this model and of a naive forecast.

        Example:
            >>> from nsfd_core import fit
            >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
            >>> backtest = f.backtest(2, 2)
            >>> print(backtest.cuts, backtest.score < backtest.naive_score)
            [10.0, 12.0] True
        """
        check_count("the number of cuts", n, 1, MAX_CUTS)
        check_count("seed", seed, 0, 2**63)

        def refit(last: float) -> tuple[Problem, PosteriorSample, list[str]]:
            earlier = self._until(last)
            sample = earlier._sample(DRAWS, seed)
            return earlier._problem, sample, [*earlier._doubts, *sample.warnings]

        with np.errstate(all="ignore"):
            found, notes = run_backtest(self._problem, n, span, refit, seed)
        for note in notes:
            self._warn(note, again=True)
        return found

    def _until(self, last: float) -> Fit:
        """The fit to the rows up to that time, from the same first guesses."""
        problem = self._problem.until(last)
        return Fit(problem, find_minima(problem, *self._search), [], self._search, silent=True)

    def plot(
        self,
        figure: Figure | None = None,
        *,
        forecast: Any = None,
        outputs: Any = None,
        parameters: Any = None,
        seed: int = 0,
        ax: Axes | None = None,
    ) -> Any:
        """Draw the data and the fitted curve above the residuals, or draw a forecast.

        If `forecast`, `outputs` or `parameters` is given, the plot shows the 95% bands of `predict`, and no residuals.

        Args:
            figure: The matplotlib figure to draw in. The default is a new pyplot figure.
            forecast: How far to draw past the last row: a length of time, or a final date.
            outputs: Further expressions to draw, each in a panel, such as `["Rt"]`.
            parameters: A scenario, as in `forecast`.
            seed: The seed of the random numbers behind the bands.
            ax: Matplotlib axes to draw on, in place of a figure. They take one panel without residuals, so there must
                be only one observed column or only one output.

        Returns:
            The figure, or `ax` if that was given.

        Example:
            >>> from nsfd_core import fit
            >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
            >>> from matplotlib.figure import Figure
            >>> [ax.get_ylabel() for ax in f.plot(Figure()).axes]
            ['in_bed', 'data − fit']
        """
        from nsfd_core.fitting.plot import draw, draw_forecast

        if forecast is None and outputs is None and parameters is None:
            return draw(self._problem, self._best, figure, ax)
        times = forecast_times(self._problem.data, forecast or 0)
        bands = self._bands(times, central(LEVEL), outputs, parameters, seed)
        return draw_forecast(self._problem, times, bands, figure, ax)

    def _bands(self, times: Any, shares: Sequence[float], outputs: Any, parameters: Any, seed: int) -> dict[str, Band]:
        tail = min(shares[0], 1 - shares[-1])
        draws = min(max(DRAWS, round(20 / tail)), MAX_DRAWS)  # so that about 20 draws lie beyond each end
        check_count("seed", seed, 0, 2**63)
        sampled = functools.partial(self._sample, draws, seed)
        bands, notes = predict(self._problem, sampled, times, shares, outputs, parameters, seed)
        for note in notes:
            self._warn(note, again=True)
        return bands

    def _sample(self, n: int, seed: int) -> PosteriorSample:
        """A cached posterior sample of at least `n` draws, with a warning if it cannot be trusted."""
        check_count("seed", seed, 0, 2**63)
        size = max(n, DRAWS)
        if self._sampled is None or self._sampled[0] != (size, seed):
            drawn = self._draw(size, seed)
            self._sampled = (size, seed), drawn
        if reasons := [*self._doubts, *self._sampled[1].warnings]:
            self._warn(f"the sample, and any band from it, cannot be trusted: {reasons[0]}", temporary=True, again=True)
        return self._sampled[1]

    def _draw(self, size: int, seed: int) -> PosteriorSample:
        return self._retry_on_better_fit(lambda raises: draw_sample(self._problem, self._minima, size, seed, raises))

    def _warn(self, note: str, temporary: bool = False, again: bool = False) -> None:
        """Add a warning to `warnings`, and issue it at the user's line of code.

        A `temporary` warning is removed if a better fit replaces the estimate. A warning that is already listed is
        issued again only if `again` is true.
        """
        if new := note not in self.warnings:
            self.warnings.append(note)
            self._of_the_estimate += [note] * temporary
        if (new or again) and not self._silent:
            frame, level = sys._getframe(), 1
            while frame.f_back and frame.f_globals["__name__"].startswith(("nsfd_core.fitting", "nsfd_core.lazy")):
                frame, level = frame.f_back, level + 1
            warnings.warn(note, NsfdWarning, stacklevel=level)
