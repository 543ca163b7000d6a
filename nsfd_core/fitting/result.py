"""What a fit returns."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from nsfd_core.errors import InputError, NsfdWarning, listing
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.intervals import Profiler
from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.search import Point
from nsfd_core.fitting.space import make_axis
from nsfd_core.lazy import lazy
from nsfd_core.model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Interval = tuple[float, float]


class Fit:
    """The `estimates` by name, and the `loss` there: the sum of squares, or else the negative log-likelihood.

    `intervals` and `r0_interval` hold 95% profile-likelihood intervals, with ±inf for an open end. They take
    more runs than the fit itself, so they are worked out when first asked for, and may add to `warnings`.
    """

    def __init__(self, problem: Problem, minima: list[Point], converged: bool, notes: list[str]) -> None:
        best = minima[0]
        self._problem, self._minima, self._best = problem, minima, best
        axes = problem.space.axes
        self.estimates = {axis.name: axis.value(x) for axis, x in zip(axes, best.x.tolist(), strict=True)}
        self.loss = problem.loss.value(best.objective)
        self.sigma = problem.loss.sigma(best.objective, len(axes))
        columns = problem.data.columns
        self.dispersion = None if best.shape is None else dict(zip(columns, best.shape.tolist(), strict=True))
        self.converged, self.warnings = converged, notes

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
        profiler = Profiler(self._problem, *self._minima)
        with np.errstate(all="ignore"):
            found = {
                axis.name: profiler.interval(axis, lambda points, k=k: points[:, k])  # type: ignore[misc]
                for k, axis in enumerate(self._problem.space.axes)
            }
        if unlimited := [name for name, ends in found.items() if any(map(math.isinf, ends))]:
            self._warn(f"the data leave the interval open for {listing(unlimited)}.")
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

        profiler = Profiler(problem, *self._minima)
        with np.errstate(all="ignore"):
            found = profiler.interval(axis, lambda points: np.array([coordinate(x) for x in points]))
        self._report(profiler)
        return found

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the data, the fit and the residuals: in `figure`, or in a new pyplot figure."""
        from nsfd_core.fitting.plot import draw

        return draw(self._problem, self._best, figure)

    def _report(self, profiler: Profiler) -> None:
        problem, lowest = self._problem, profiler.lowest
        if profiler.unsure:
            self._warn(f"the interval of {listing(sorted(profiler.unsure))} is left open: its search did not converge.")
        gain, moved = self._best.objective - lowest.objective, abs(lowest.x - self._best.x).max()
        if self.converged and gain > 100 * problem.negligible(self._best.objective) and moved > 1e-4:
            self.converged = False
            self._warn(
                "the fit did not converge to the best minimum: the search for intervals met a lower loss, at "
                f"{problem.space.describe(lowest.x)}. Fit again from those values."
            )

    def _warn(self, note: str) -> None:
        self.warnings.append(note)
        warnings.warn(note, NsfdWarning, stacklevel=4)
