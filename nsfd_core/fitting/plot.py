"""The data, the fit and the residuals, for each observed column; and the bands of a forecast."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.descent import Point
from nsfd_core.fitting.forecast import Band
from nsfd_core.fitting.problem import Problem
from nsfd_core.plotting import PALETTE, literal, time_axis

_ACROSS = 3
_MOST_PANELS = 60


def _or_new(figure: Figure | None) -> Figure:
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def draw(problem: Problem, best: Point, figure: Figure | None) -> Figure:
    figure, data = _or_new(figure), problem.data
    across, down = min(len(data.columns), _ACROSS), -(-len(data.columns) // _ACROSS)
    figure.set_size_inches(2.5 + 4.5 * across, 5.2 * down)
    grid = figure.add_gridspec(2 * down, across, height_ratios=[2.6, 1] * down)
    fine = np.union1d(np.linspace(data.start, data.t[-1], 400), problem.times)
    with np.errstate(all="ignore"):
        smooth = problem.curves(best.x[None], fine)[0]
    for c, name in enumerate(data.columns):
        top = figure.add_subplot(grid[2 * (c // across), c % across])
        bottom = figure.add_subplot(grid[2 * (c // across) + 1, c % across], sharex=top)
        own, loss = problem.columns == c, problem.loss.of(c)
        y = problem.loss.y[own]
        t = data.t[problem.rows[own]]
        size = 4.5 if len(t) < 100 else 2.5
        top.plot(t, y, "o", color="black", markersize=size, label="data")
        # A flow since the previous row has a value only at the rows.
        curve = (t, best.mean[own]) if problem.observed.per_row[c] else (fine, smooth[c])
        top.plot(*curve, color=PALETTE[0], linewidth=2, label="fit")
        top.set(ylabel=literal(name), yscale="log" if loss.name == "lognormal" else "linear")
        if loss.name == "lognormal":
            top.set_ylim(y.min() / 3, y.max() * 3)
        top.tick_params(labelbottom=False)
        top.legend(frameon=False)
        bottom.axhline(0, color=PALETTE[0], linewidth=1)
        bottom.plot(t, best.residuals[own], "o", color="black", markersize=size)
        bottom.set(xlabel=literal(data.time_label), ylabel=loss.residual_label)
    values = problem.space.describe(best.x)
    figure.suptitle(literal(f"{problem.model.name or 'Fit'} ({problem.loss.name})\n{values}"), wrap=True)
    return figure


def draw_forecast(problem: Problem, times: Array, bands: Mapping[str, Band], figure: Figure | None) -> Figure:
    if len(bands) > _MOST_PANELS:
        raise InputError(f"the plot would have {len(bands)} panels, and the limit is {_MOST_PANELS}. Show fewer.")
    figure, data = _or_new(figure), problem.data
    across = min(-(-len(bands) // 3), _ACROSS)
    down = -(-len(bands) // across)
    figure.set_size_inches(3 + 5 * across, 1.2 + 3 * down)
    for c, (name, band) in enumerate(bands.items()):
        ax = figure.add_subplot(down, across, c + 1)
        t, rows = (time_axis(ax, own, data.calendar) for own in (times, data.t))
        for ends, shade, what in ((band.new, 0.18, "new observations"), (band.curve, 0.45, "the curve")):
            if ends is not None:
                ax.fill_between(t, ends[0], ends[2], color=PALETTE[0], alpha=shade, linewidth=0, label=f"95% of {what}")
        ax.plot(t, band.curve[1], color=PALETTE[0], linewidth=1.5, label="median")
        if band.new is not None:
            # The bands are for single rows, so an increase over several is drawn as the last one's share of it.
            own = problem.columns == c
            y = (problem.loss.y * problem.last_shares)[own]
            ax.plot(rows[problem.rows[own]], y, "o", color="black", markersize=4 if len(y) < 100 else 2, label="data")
        if times[-1] > data.t[-1]:
            ax.axvline(rows[-1], color="grey", linewidth=1, linestyle=":")
        if name == "Rt":
            ax.axhline(1, color="black", linewidth=0.8)
        ax.set_ylabel(literal(name))
        if not data.calendar:
            ax.set_xlabel(literal(data.time_label))
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    figure.suptitle(literal(f"{problem.model.name or 'Forecast'} ({problem.loss.name})"), wrap=True)
    return figure
