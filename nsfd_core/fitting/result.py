"""What a fit returns."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from nsfd_core.errors import InputError, NsfdWarning, listing, quoted
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting import checks
from nsfd_core.fitting.descent import Point, descend
from nsfd_core.fitting.forecast import Band, forecast_times, predict
from nsfd_core.fitting.intervals import BetterFit, Profiler
from nsfd_core.fitting.losses import LEVEL, Mixed
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.sampling import Sample, draw_sample
from nsfd_core.fitting.search import plausible, polish
from nsfd_core.fitting.space import make_axis
from nsfd_core.lazy import lazy
from nsfd_core.model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Interval = tuple[float, float]
T = TypeVar("T")

MAX_DRAWS = 100_000
_DRAWS = 2000  # behind the bands
_MOST_MOVES = 10  # of the estimate, in one piece of work
_DERIVED = ("model", "fitted", "intervals", "_reproduction", "r0_interval")


def check_count(name: str, value: Any, least: int, most: int) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise InputError(f"{name} is {quoted(value)}. Give a whole number from {least} to {most:,}.")


class Fit:
    """The `estimates` by name, and the `loss` there: the sum of squares, or else the negative log-likelihood.

    `intervals` and `r0_interval` hold 95% profile-likelihood intervals, with ±inf for an open end. They take
    more runs than the fit itself, so they are worked out when first asked for, and may add to `warnings`.
    If they or a sample come upon a better fit, it replaces the estimates, with a warning.
    """

    _creeping = False  # whether the estimate's last move gained next to nothing

    def __init__(self, problem: Problem, minima: list[Point], notes: list[str]) -> None:
        self._problem, self.warnings, self._of_the_estimate = problem, list[str](), list[str]()
        for note in notes:
            self._warn(note)
        self._settle(minima)

    def _settle(self, minima: list[Point]) -> None:
        """Make the first of these the estimate."""
        problem, loss, axes = self._problem, self._problem.loss, self._problem.space.axes
        if stalled := checks.convergence(problem, minima[0]):
            minima[0] = polish(problem, minima[0])
            stalled = checks.convergence(problem, minima[0])
        self._minima, self._best = minima, (best := minima[0])
        caveats, columns = list(checks.caveats(problem, *minima)), problem.data.columns
        self.estimates = {axis.name: axis.value(x) for axis, x in zip(axes, best.x.tolist(), strict=True)}
        self.loss, self.converged = loss.value(best.objective), not stalled
        self.sigma: float | dict[str, float] | None = loss.sigma(best.objective, len(axes))
        if isinstance(loss, Mixed) and best.shape is not None:
            self.sigma = {columns[c]: sigma for c, sigma in loss.sigmas(best.shape, len(axes)).items()} or None
        self.dispersion = {columns[c]: k for c, k in loss.dispersions(best.shape).items()} or None
        self._doubts = [*filter(None, [stalled]), *(note for note, serious in caveats if serious)]
        self._drawn: tuple[tuple[int, int], Sample] | None = None
        notes = [*filter(None, [stalled, *(note for note, _ in caveats), problem.solver_warning(best.x)])]
        self.warnings[:] = [note for note in self.warnings if note in notes or note not in self._of_the_estimate]
        self._of_the_estimate = notes
        for note in notes:
            self._warn(note)

    def _from_the_best(self, work: Callable[[bool], T]) -> T:
        """The result of `work`, begun again from each better fit that it meets. It is told whether to watch for one."""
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

    def _replace(self, old: Point, endless: bool) -> None:
        """Make the best fit that was met the estimate, and say so once."""
        problem = self._problem
        for name in _DERIVED:
            vars(self).pop(name, None)
        self._settle(self._minima)
        best, gain = self._best, old.objective - self._best.objective
        if gain > 100 * problem.negligible(best.objective) or abs(best.x - old.x).max() > 1e-2:
            self._warn(
                f"a better fit met on the way replaces the estimates: the loss is {self.loss:.7g} "
                f"at {problem.space.describe(best.x)}.",
                passing=True,
            )
        if endless:
            self.converged = False
            self._warn("the fit did not converge: better fits keep turning up. Give bounds, or more --restarts.")

    def __repr__(self) -> str:
        values = self._problem.space.describe(self._best.x)
        return f"<Fit by {self._problem.loss.name}: {values}; loss {self.loss:.6g}>"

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
        """The time of each row of the data, in order, on the model's clock."""
        return self._problem.data.t

    @lazy
    def fitted(self) -> dict[str, Array]:
        """For each observed column, what the model gives at the times `t`."""
        problem = self._problem
        curves = problem.curves(self._best.x[None], problem.times)[0][:, problem.times.searchsorted(self.t)]
        return dict(zip(problem.data.columns, curves, strict=True))

    @lazy
    def intervals(self) -> dict[str, Interval]:
        problem, found = self._problem, dict[str, Interval]()

        def work(watchful: bool) -> Profiler:
            profiler = Profiler(problem, *self._minima, watchful=watchful, creeping=self._creeping)
            with problem.progress.stage("intervals", "values", len(problem.space.axes)) as progress:
                for k, axis in enumerate(problem.space.axes):
                    found[axis.name] = profiler.interval(axis, lambda points, k=k: points[:, k])  # type: ignore[misc]
                    progress.done += 1
            return profiler

        profiler = self._from_the_best(work)
        if unlimited := [n for n, ends in found.items() if any(map(math.isinf, ends)) and n not in profiler.unsure]:
            self._warn(f"the data leave the interval open for {listing(unlimited)}.", passing=True)
        self._report(profiler)
        return found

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
            found = next_generation(self.model, self._problem.data.start)
        except NoR0 as reason:
            return None, [f"There is none: {reason}"]
        return found.r0, found.notes

    @lazy
    def r0_interval(self) -> Interval | None:
        if self.r0 is None:
            return None
        from nsfd_core.analysis.equilibria.next_generation import r0

        problem, axis = self._problem, make_axis("R0", (None, None), self.r0, is_state=False)

        def coordinate(x: Array) -> float:
            try:
                value = r0(problem.model_at(x), problem.data.start)
            except InputError:  # a start that follows the parameters has turned negative
                value = None
            return math.nan if value is None else axis.coordinate(value)

        def work(watchful: bool) -> tuple[Profiler, Interval]:
            profiler = Profiler(problem, *self._minima, watchful=watchful, creeping=self._creeping)
            with problem.progress.stage("R0's interval", "intervals", None):
                return profiler, profiler.interval(axis, lambda points: np.array([coordinate(x) for x in points]))

        profiler, found = self._from_the_best(work)
        self._report(profiler)
        return found

    def sample(self, n: int, seed: int = 0) -> dict[str, Array]:
        """`n` plausible values of each free name, drawn from their posterior. `sweep` takes them as `parameters`.

        The prior is uniform between two finite bounds and where the sign is open, and else uniform in the logarithm.
        """
        from nsfd_core.ensemble.members import Draws

        check_count("n", n, 1, MAX_DRAWS)
        space = self._problem.space
        return Draws(zip(space.names, space.values(self._sample(n, seed).points[:n]).T.copy(), strict=True))

    def predict(
        self, times: Any, level: float = LEVEL, noise: bool = True, *, outputs: Any = None, seed: int = 0
    ) -> dict[str, Array]:
        """For each observed column, the low end of a band, the median and the high end × `times`.

        The band holds that `level` of new observations, or without `noise` of the curves behind them. `outputs` are
        further expressions as in `solve`, such as ["Rt"]; they have no noise. A flow counts since the time before,
        and the first since the last row of data before it.
        """
        bands = self._bands(times, level, outputs, seed)
        return {name: band.new if noise and band.new is not None else band.curve for name, band in bands.items()}

    def plot(self, figure: Figure | None = None, *, forecast: Any = None, outputs: Any = None, seed: int = 0) -> Figure:
        """Draw the data, the fit and the residuals: in `figure`, or in a new pyplot figure.

        With `forecast`, a span of time or a last date, or with `outputs`, draw the bands of `predict` instead.
        """
        from nsfd_core.fitting.plot import draw, draw_forecast

        if forecast is None and outputs is None:
            return draw(self._problem, self._best, figure)
        times = forecast_times(self._problem.data, forecast or 0)
        return draw_forecast(self._problem, times, self._bands(times, LEVEL, outputs, seed), figure)

    def _bands(self, times: Any, level: float, outputs: Any, seed: int) -> dict[str, Band]:
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level is {quoted(level)}. Give a share between 0 and 1, such as 0.95.")
        draws = min(max(_DRAWS, round(40 / (1 - level))), MAX_DRAWS)  # so that a score of them lies beyond each end
        bands, notes = predict(self._problem, lambda: self._sample(draws, seed), times, level, outputs, seed)
        for note in notes:
            self._warn(note, again=True)
        return bands

    def _sample(self, n: int, seed: int) -> Sample:
        check_count("seed", seed, 0, 2**63)
        size = max(n, _DRAWS)
        if self._drawn is None or self._drawn[0] != (size, seed):
            drawn = self._from_the_best(lambda watchful: draw_sample(self._problem, self._minima, size, seed, watchful))
            self._drawn = (size, seed), drawn
        if doubts := [*self._doubts, *self._drawn[1].doubts]:
            self._warn(f"the sample, and any band from it, cannot be trusted: {doubts[0]}", passing=True, again=True)
        return self._drawn[1]

    def _report(self, profiler: Profiler) -> None:
        if names := listing(sorted(profiler.unsure)):
            self._warn(f"the interval is left open for {names}: no refit that converged found its end.", passing=True)

    def _warn(self, note: str, passing: bool = False, again: bool = False) -> None:
        """A `passing` note goes when the estimate does. One that is known is raised `again` only if asked."""
        if new := note not in self.warnings:
            self.warnings.append(note)
            self._of_the_estimate += [note] * passing
        if new or again:
            frame, level = sys._getframe(), 1
            while frame.f_back and frame.f_globals["__name__"].startswith(("nsfd_core.fitting", "nsfd_core.lazy")):
                frame, level = frame.f_back, level + 1
            warnings.warn(note, NsfdWarning, stacklevel=level)
