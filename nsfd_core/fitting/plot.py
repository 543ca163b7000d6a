"""The data, the fit and the residuals, for each observed column."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from nsfd_core.fitting.problem import Problem
from nsfd_core.fitting.search import Point
from nsfd_core.plotting import PALETTE, literal

_ACROSS = 3


def draw(problem: Problem, best: Point, figure: Figure | None) -> Figure:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    data, loss = problem.data, problem.loss
    across, down = min(len(data.columns), _ACROSS), -(-len(data.columns) // _ACROSS)
    figure.set_size_inches(2.5 + 4.5 * across, 5.2 * down)
    grid = figure.add_gridspec(2 * down, across, height_ratios=[2.6, 1] * down)
    fine = np.union1d(np.linspace(data.start, data.t[-1], 400), problem.times)
    with np.errstate(all="ignore"):
        smooth = problem.curves(best.x[None], fine)[0]
    for c, name in enumerate(data.columns):
        top = figure.add_subplot(grid[2 * (c // across), c % across])
        bottom = figure.add_subplot(grid[2 * (c // across) + 1, c % across], sharex=top)
        own = problem.columns == c
        t = data.t[problem.rows[own]]
        size = 4.5 if len(t) < 100 else 2.5
        top.plot(t, loss.y[own], "o", color="black", markersize=size, label="data")
        # A flow since the previous row has a value only at the rows.
        curve = (t, best.mean[own]) if problem.observed.per_row[c] else (fine, smooth[c])
        top.plot(*curve, color=PALETTE[0], linewidth=2, label="fit")
        top.set(ylabel=literal(name), yscale="log" if loss.name == "lognormal" else "linear")
        if loss.name == "lognormal":
            top.set_ylim(loss.y[own].min() / 3, loss.y[own].max() * 3)
        top.tick_params(labelbottom=False)
        top.legend(frameon=False)
        bottom.axhline(0, color=PALETTE[0], linewidth=1)
        bottom.plot(t, best.residuals[own], "o", color="black", markersize=size)
        bottom.set(xlabel=literal(data.time_label), ylabel=loss.residual_label)
    values = problem.space.describe(best.x)
    figure.suptitle(literal(f"{problem.model.name or 'Fit'} ({loss.name})\n{values}"), wrap=True)
    return figure
