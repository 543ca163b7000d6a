"""Plots of a fit with its residuals, and of a forecast's bands or quantiles."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.descent import LocalFit
from nsfd_core.fitting.forecast import Band
from nsfd_core.fitting.problem import Problem
from nsfd_core.plotting import PALETTE, NotebookFigure, check_one_panel, literal, time_axis, without_offsets

_ACROSS = 3
_MOST_PANELS, _MOST_LABELS = 60, 12

_DrawBands = Callable[[Axes, Array, str], None]  # draws the bands of the named column or output at the given times


def _or_new(figure: Figure | None) -> Figure:
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained", FigureClass=NotebookFigure)


def _check_one_panel(figure: Figure | None, panels: Collection[str]) -> None:
    if figure is not None:
        raise InputError("a plot goes in a figure or on ax. Give one of them.")
    check_one_panel(panels)


def _times(ax: Axes, problem: Problem, t: Array) -> Any:
    """Label the horizontal axis, and return the times `t` in the form that it takes: numbers or dates."""
    found = time_axis(ax, t, problem.data.calendar)
    if found is t:
        ax.set_xlabel(literal(problem.data.time_label))
    return found


def _name(problem: Problem, name: str) -> str:
    """The axis label of a column or an output. A running total is drawn as its increases, and labelled so."""
    data = problem.data
    title = data.title(data.columns.index(name)) if name in data.columns else name
    return literal(f"increase of {name}" if title in data.totals else name)


def _points(ax: Axes, problem: Problem, c: int, y: Array, colour: str = "black", label: str = "data") -> None:
    """Draw column `c`'s part of `y`, which has an entry for every observation. An upper limit is a triangle."""
    t, shown = _times(ax, problem, problem.data.t[problem.rows]), problem.columns == c
    style: dict[str, Any] = {"color": colour, "markersize": 4.5 if shown.sum() < 100 else 2.5}
    ax.plot(t[shown & ~problem.below], y[shown & ~problem.below], "o", label=label, **style)
    if (shown := shown & problem.below).any():
        ax.plot(t[shown], y[shown], "v", markerfacecolor="none", label=label and "upper limit", **style)


def draw(problem: Problem, best: LocalFit, figure: Figure | None, ax: Axes | None) -> Any:
    """Draw the data and the fit above the residuals. On `ax` there are no residuals."""
    data, titles, space = problem.data, problem.titles, problem.fixed.space
    values = space.describe(best.x[: len(space.axes)])
    heading = literal(f"{problem.model.name or 'Fit'} ({problem.loss.name})\n{values}")
    fine = np.union1d(np.linspace(data.start, data.t[-1], 400), problem.times)
    with np.errstate(all="ignore"):
        smooth = problem.curves(best.x[None], fine)[0]

    def panel(top: Axes, bottom: Axes | None, title: str) -> None:
        columns = [c for c in range(len(data.columns)) if data.title(c) == title]
        group = problem.groups[columns[0]]
        loss, y, labelled = problem.loss.of(group), problem.loss.y, columns[1:]
        for c, colour in zip(columns, itertools.cycle(PALETTE)):
            chosen, per_row = problem.columns == c, problem.observed.per_row[c]
            _points(top, problem, c, y, *((colour, "") if labelled else ()))
            # A flow since the previous row has a value only at the rows.
            t, curve = (data.t[problem.rows[chosen]], best.mean[chosen]) if per_row else (fine, smooth[c])
            label = literal(data.columns[c][len(title) + 1 : -1]) if labelled else "fit"
            top.plot(_times(top, problem, t), curve, color=colour, linewidth=2, label=label)
        top.set(ylabel=_name(problem, title), yscale="log" if loss.name == "lognormal" else "linear")
        if loss.name == "lognormal":
            shown = y[np.isin(problem.columns, columns)]
            top.set_ylim(shown.min() / 3, shown.max() * 3)
        if len(columns) <= _MOST_LABELS:
            top.legend(frameon=False)
        if bottom is None:
            return
        # A Mixed loss standardises normal residuals, so undo that to draw them in the data's units.
        scale = best.shape[group] if best.shape is not None and not loss.counts else 1.0
        residuals = np.where(problem.below, np.nan, problem.loss.residuals(best.mean, best.shape) * scale)
        bottom.axhline(0, color="grey" if labelled else PALETTE[0], linewidth=1)
        for c, colour in zip(columns, itertools.cycle(PALETTE if labelled else ["black"])):
            _points(bottom, problem, c, residuals, colour, "")
        bottom.set_ylabel(loss.residual_label)
        top.set_xlabel("")
        top.tick_params(labelbottom=False)
        top.xaxis.get_offset_text().set_visible(False)

    if ax is not None:
        _check_one_panel(figure, titles)
        panel(ax, None, titles[0])
        ax.set_title(heading, wrap=True)
        return without_offsets(ax)
    figure, across, down = _or_new(figure), min(len(titles), _ACROSS), -(-len(titles) // _ACROSS)
    figure.set_size_inches(2.5 + 4.5 * across, 5.2 * down)
    grid = figure.add_gridspec(2 * down, across, height_ratios=[2.6, 1] * down)
    for k, title in enumerate(titles):
        top = figure.add_subplot(grid[2 * (k // across), k % across])
        panel(top, figure.add_subplot(grid[2 * (k // across) + 1, k % across], sharex=top), title)
    figure.suptitle(heading, wrap=True)
    return without_offsets(figure)


def draw_forecast(
    problem: Problem, times: Array, bands: Mapping[str, Band], figure: Figure | None, ax: Axes | None = None
) -> Any:
    """Draw the 95% bands of the curve and of new observations."""

    def fill(ax: Axes, t: Array, name: str) -> None:
        band = bands[name]
        for ends, shade, what in ((band.new, 0.18, "new observations"), (band.curve, 0.45, "the curve")):
            if ends is not None:
                ax.fill_between(t, ends[0], ends[2], color=PALETTE[0], alpha=shade, linewidth=0, label=f"95% of {what}")
        ax.plot(t, band.curve[1], color=PALETTE[0], linewidth=1.5, label="median")

    return _panels(problem, times, list(bands), fill, figure, ax)


def draw_quantiles(
    problem: Problem, times: Array, shares: list[float], bands: dict[str, Array], figure: Figure | None, ax: Axes | None
) -> Any:
    """Draw a fan chart, with a band for each pair of quantiles from the outermost inward."""
    pairs = len(shares) // 2

    def fill(ax: Axes, t: Array, name: str) -> None:
        for k in range(pairs):
            label = f"{100 * shares[k]:.6g}% to {100 * shares[-1 - k]:.6g}%" if k == 0 or pairs <= 3 else ""
            style: dict[str, Any] = {"color": PALETTE[0], "alpha": 0.2 if pairs <= 3 else 0.8 / pairs, "label": label}
            if len(t) > 1:
                ax.fill_between(t, bands[name][k], bands[name][-1 - k], linewidth=0, **style)
            else:
                ax.vlines(t, bands[name][k], bands[name][-1 - k], linewidth=8, **style)
        if len(shares) % 2:
            label = "median" if shares[pairs] == 0.5 else f"{100 * shares[pairs]:.6g}%"
            ax.plot(t, bands[name][pairs], ".-", color=PALETTE[0], linewidth=1.5, label=label)

    return _panels(problem, times, list(bands), fill, figure, ax)


def _panels(
    problem: Problem, times: Array, names: list[str], fill: _DrawBands, figure: Figure | None, ax: Axes | None
) -> Any:
    """Draw a panel for each name, with its data. A single `ax` shows the extra output if there is one."""
    data, heading = problem.data, literal(f"{problem.model.name or 'Forecast'} ({problem.loss.name})")

    def panel(ax: Axes, name: str) -> None:
        fill(ax, _times(ax, problem, times), name)
        if name in data.columns:
            # The bands are for single rows, so a count that covers several is scaled down to the last of them.
            c, shares = data.columns.index(name), problem.last_shares
            shared = (shares[problem.columns == c] < 1).any()
            _points(ax, problem, c, problem.loss.y * shares, label="data, for one row" if shared else "data")
        if times[-1] > data.t[-1]:
            ax.axvline(_times(ax, problem, data.t)[-1], color="grey", linewidth=1, linestyle=":")
        if name == "Rt":
            ax.axhline(1, color="black", linewidth=0.8)
        ax.set_ylabel(_name(problem, name))

    if ax is not None:
        names = [name for name in names if name not in data.columns] or names
        _check_one_panel(figure, names)
        panel(ax, names[0])
        ax.legend(frameon=False)
        ax.set_title(heading, wrap=True)
        return without_offsets(ax)
    if len(names) > _MOST_PANELS:
        raise InputError(f"the plot would have {len(names)} panels, and the limit is {_MOST_PANELS}. Show fewer.")
    figure, across = _or_new(figure), min(-(-len(names) // 3), _ACROSS)
    down = -(-len(names) // across)
    figure.set_size_inches(3 + 5 * across, 1.2 + 3 * down)
    axes = [figure.add_subplot(down, across, 1)]
    axes += [figure.add_subplot(down, across, k + 1, sharex=axes[0]) for k in range(1, len(names))]
    for panel_ax, name in zip(axes, names, strict=True):
        panel(panel_ax, name)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    figure.suptitle(heading, wrap=True)
    return without_offsets(figure)
