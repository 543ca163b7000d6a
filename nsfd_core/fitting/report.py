"""The printed form of a fit, and of a sample from it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from nsfd_core.ensemble.members import Draws
from nsfd_core.errors import quoted

if TYPE_CHECKING:
    from nsfd_core.fitting.result import Fit

_MOST_NAMES = 30


def _table(title: str, rows: list[tuple[str, float, tuple[float, float]]]) -> str:
    from tabulate import tabulate

    cells = [(name, f"{value:.6g}", f"{low:.5g} to {high:.5g}") for name, value, (low, high) in rows]
    return tabulate(cells, ["", f"{title:10}", "95% interval"], "plain", disable_numparse=True)


def fit_lines(result: Fit) -> Iterator[str]:
    result._compute_intervals()
    problem, walks = result._problem, result.random_walk or {}
    rows = [(name, value, result.intervals[name]) for name, value in result.estimates.items()]
    if result.r0 is not None and result.r0_interval:
        rows.append(("R0", result.r0, result.r0_interval))
    yield _table("estimate", rows)
    yield ""
    yield f"{'negative log-likelihood, over all paths' if walks else problem.stated.title}: {result.loss:.6g}"
    for c, column in enumerate(problem.titles):
        logarithm = problem.losses[c % len(problem.losses)] == "lognormal"
        if isinstance(result.sigma, dict) and column in result.sigma:
            yield f"standard deviation of {'the logarithm of ' * logarithm}{quoted(column)}: {result.sigma[column]:.4g}"
        elif isinstance(result.sigma, float) and c == 0:
            yield f"standard deviation of the {'logarithm' if logarithm else 'data'}: {result.sigma:.4g}"
    for column, k in (result.dispersion or {}).items():
        yield f"dispersion k of {quoted(column)}: {k:.4g}"
    for name, walk in walks.items():
        low, high = walk["interval"]
        yield f"standard deviation of a step in the logarithm of {name}: {walk['sd']:.3g} ({low:.3g} to {high:.3g})"
    if walks:
        yield "The estimates are posterior medians. That of a parameter with a random walk is its value at the start."
    if problem.loss.overlap > 1:
        yield f"The windows overlap, so {problem.loss.overlap:.3g} rows count as one in the intervals."
    if problem.data.calendar and len(problem.data.earlier):
        yield f"t counts {problem.data.time_label}, when the initial values hold"
    yield from (f"R0: {note}" for note in result.r0_notes)


class FreeDraws(Draws):
    """A posterior sample by name, which prints as a table of medians and central 95% intervals."""

    def __repr__(self) -> str:
        if not self or not all(isinstance(v, np.ndarray) and v.ndim == 1 and v.size for v in self.values()):
            return super().__repr__()
        quantiles = {name: np.quantile(draws, [0.5, 0.025, 0.975]) for name, draws in list(self.items())[:_MOST_NAMES]}
        rows = [(name, median, (low, high)) for name, (median, low, high) in quantiles.items()]
        more = [f"and {len(self) - len(rows)} more"] * (len(self) > len(rows))
        return "\n".join([f"{len(next(iter(self.values()))):,} draws", _table("median", rows), *more])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Without this method IPython would print the sample as a plain dict."""
        printer.text(repr(self))
