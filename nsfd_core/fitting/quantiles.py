"""A forecast as a long table of quantiles, the form in which forecast hubs collect them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.forecast import Band
from nsfd_core.fitting.problem import Problem
from nsfd_core.integrate.results import data_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

USUAL = (0.025, 0.25, 0.5, 0.75, 0.975)
HUB = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)  # the 23 that the CDC's FluSight hub collects
_MOST_QUANTILES, _MOST_LINES = 1000, 30


def read_quantiles(given: Any) -> list[float]:
    """The sorted probabilities, from a list, from text with commas between them, or from "hub"."""
    if given is None or isinstance(given, str) and given.strip().lower() == "hub":
        return list(USUAL if given is None else HUB)
    try:
        items = given.split(",") if isinstance(given, str) else [given] if isinstance(given, Real) else given
        shares = sorted(set(map(float, items))) if isinstance(items, Iterable) else []
    except (TypeError, ValueError):
        shares = []
    if not 1 <= len(shares) <= _MOST_QUANTILES or not all(0 < share < 1 for share in shares):
        raise InputError(
            f"--quantiles is {quoted(given)}. Give 1 to {_MOST_QUANTILES:,} probabilities between 0 and 1, such as "
            "0.1,0.5,0.9, or hub for FluSight's 23."
        )
    return shares


class Forecast:
    """The result of `Fit.forecast`: a long table with a row for each column of data, time and quantile.

    Each attribute is an array with an entry for each row. It can also be read by name, as in `forecast["value"]`.

    Attributes:
        t: The time, in the model's units.
        date: The date, or None in place of the array if the data have no dates.
        column: The name of the observed column or of the output.
        quantile: The probability, between 0 and 1.
        value: The forecast's quantile at that probability.

    Example:
        >>> from nsfd_core import fit
        >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
        >>> forecast = f.forecast(2, quantiles=[0.1, 0.9])
        >>> print(forecast.t, forecast["quantile"])
        [15. 15. 16. 16.] [0.1 0.9 0.1 0.9]
    """

    def __init__(self, problem: Problem, times: Array, shares: list[float], bands: Mapping[str, Band]) -> None:
        self._problem, self._times, self._shares = problem, times, shares
        self._values = {name: band.curve if band.new is None else band.new for name, band in bands.items()}
        self.t = np.tile(times.repeat(len(shares)), len(bands))
        self.date = problem.data.calendar.dates(self.t) if problem.data.calendar else None
        self.column = np.repeat(list(bands), len(times) * len(shares))
        self.quantile = np.tile(shares, len(bands) * len(times))
        self.value = np.concatenate([values.T.ravel() for values in self._values.values()])

    @property
    def _table(self) -> dict[str, Any]:
        names = ("t", "date", "column", "quantile", "value")
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def __getitem__(self, name: str) -> Any:
        return self._table[name]

    def to_frame(self) -> Any:
        """Convert the table to a pandas data frame. This needs pandas to be installed.

        Returns:
            A frame with the columns `t`, `date` (if the data have dates), `column`, `quantile` and `value`.

        Example:
            >>> from nsfd_core import fit
            >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
            >>> list(f.forecast(2).to_frame().columns)
            ['t', 'column', 'quantile', 'value']
        """
        return data_frame(self._table)

    def plot(self, figure: Figure | None = None, *, ax: Axes | None = None) -> Any:
        """Draw the data and a fan of the forecast's quantiles, with a panel for each column.

        Args:
            figure: The matplotlib figure to draw in. The default is a new pyplot figure.
            ax: Matplotlib axes to draw on, in place of a figure. They take one panel, so there must be only one
                observed column or only one output.

        Returns:
            The figure, or `ax` if that was given.

        Example:
            >>> from nsfd_core import fit
            >>> f = fit("examples/school.toml", "examples/school.csv", observe={"in_bed": "I"}, free=["beta", "gamma"])
            >>> from matplotlib.figure import Figure
            >>> f.forecast(3).plot(Figure()).axes[0].get_ylabel()
            'in_bed'
        """
        from nsfd_core.fitting.plot import draw_quantiles

        return draw_quantiles(self._problem, self._times, self._shares, self._values, figure, ax)

    def __repr__(self) -> str:
        """A table with a column for each quantile. If there are over seven, those nearest the usual five are shown."""
        from tabulate import tabulate

        shares, calendar = np.array(self._shares), self._problem.data.calendar
        shown = range(len(shares)) if len(shares) <= 7 else sorted({int(abs(shares - q).argmin()) for q in USUAL})
        times = calendar.dates(self._times).astype(str) if calendar else [f"{t:.10g}" for t in self._times]
        rows = [
            [name, time, *(f"{value:.6g}" for value in values[shown, k])]
            for name, values in self._values.items()
            for k, time in enumerate(times)
        ]
        header = ["column", "date" if calendar else "t", *(f"{100 * shares[k]:.6g}%" for k in shown)]
        align = ["left", "left", *["right"] * len(shown)]
        text = tabulate(rows[:_MOST_LINES], header, "plain", disable_numparse=True, colalign=align)
        whole = len(rows) <= _MOST_LINES and len(shown) == len(shares)
        return text if whole else f"{text}\nto_frame() has all {len(self.value):,} values."
