"""Plotting a `Solution`: curves against time, and for a spatial model also profiles and colour maps."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.strata import member_names
from nsfd_core.plotting import PALETTE, colour_bar, literal, time_axis, time_text, without_offsets

if TYPE_CHECKING:
    from nsfd_core.integrate.solution import Solution

_MOST_LABELS, _MOST_FIELDS, _PROFILES, _MOST_TIMES = 18, 6, 6, 1000


def draw(run: Solution, names: Sequence[str], ax: Axes | None, figure: Figure | None = None) -> Axes:
    """Draw on `ax`, or else on `figure`, or else in a new pyplot figure. Return the first axes."""
    curves, fields = _parts(run, names or list(run._outputs.named if run._outputs else ()))
    method = method_label(run.method)
    title = literal(f"{run.model.name} ({method})" if run.model.name else method)
    if ax is not None:
        if fields and len(fields) + len(curves) > 1:
            raise InputError("for a model with [space], ax can show only one name. Give one name, or leave out ax.")
        _map(run, ax, *fields.popitem()) if fields else _curves(run, ax, curves)
        ax.set_title(title, wrap=True)
        return without_offsets(ax)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(7, 4.2), layout="constrained")
    if not fields:
        return draw(run, names, figure.add_subplot())
    rows = min(len(fields), _MOST_FIELDS) + bool(curves)
    figure.set_size_inches(10, 0.6 + 2.7 * rows)
    grid = figure.add_gridspec(rows, 2)
    for row, (name, values) in zip(range(_MOST_FIELDS), fields.items(), strict=False):
        _profiles(run, figure.add_subplot(grid[row, 0]), name, values, legend=not row)
        _map(run, figure.add_subplot(grid[row, 1]), name, values)
    if curves:
        _curves(run, figure.add_subplot(grid[-1, :]), curves)
    figure.suptitle(title + f", the first {_MOST_FIELDS} of {len(fields)}" * (len(fields) > _MOST_FIELDS), wrap=True)
    return without_offsets(figure).axes[0]


def method_label(method: str) -> str:
    """The method's name for a title. A scheme file gives its declared name, or its file name if it no longer loads."""
    if not method.endswith(".toml"):
        return method
    from nsfd_core.schemes.files import load_scheme

    try:
        return load_scheme(method).label
    except InputError:
        return PurePath(method).stem


def _parts(run: Solution, names: Sequence[str]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Split the names into curves, with one value at each time, and fields, with one value in each cell.

    If there are too many states to tell apart, each state is summed over its strata.
    """
    curves, fields, system = dict[str, Array](), dict[str, Array](), run.model.system
    crowded = not names and len(run.states) > _MOST_LABELS * (len(system.space.cells) / 3 if system.space else 1)
    for name in names or system.naming.blocks["state"]:
        axes, values = run._family(name).axes, run[name]
        spatial = bool(axes) and axes[-1].cells
        strata, rows = axes[: len(axes) - spatial], values.reshape(-1, *values.shape[-1 - spatial :])
        if crowded and strata:
            labels, rows = [f"sum({name})"], rows.sum(axis=0)[None]
        else:
            labels = member_names(name if "[" not in name or not strata else name + " ", strata)
        (fields if spatial else curves).update(zip(labels, rows, strict=True))
    return curves, fields


def _curves(run: Solution, ax: Axes, curves: dict[str, Array]) -> None:
    times = time_axis(ax, run.t, run.model.system.calendar)
    for k, (name, values) in enumerate(curves.items()):
        style = ("-", "--", ":")[k // len(PALETTE) % 3]
        ax.plot(times, values, style, color=PALETTE[k % len(PALETTE)], label=literal(name))
    stems = list(dict.fromkeys(name.partition("[")[0] for name in curves))
    ax.set(ylabel=literal(next(iter(curves)) if len(curves) == 1 else ", ".join(stems) if len(stems) <= 6 else "value"))
    if 1 < len(curves) <= _MOST_LABELS:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _spread(t: Array, count: int) -> Any:
    """The indices of up to `count` of the times, spread evenly over the span."""
    return np.unique(t.searchsorted(np.linspace(t[0], t[-1], count)).clip(max=len(t) - 1)) if len(t) else []


def _profiles(run: Solution, ax: Axes, name: str, values: Array, legend: bool) -> None:
    chosen = _spread(run.t, _PROFILES)
    for k, colour in zip(chosen, colormaps["viridis"](np.linspace(0, 0.9, len(chosen))), strict=True):
        ax.plot(run.x, values[:, k], color=colour, label=time_text(run.t[k], run.model.system.calendar))
    ax.set(xlabel="x", ylabel=literal(name))
    if legend and len(chosen):
        ax.legend(frameon=False, fontsize="small")


def _map(run: Solution, ax: Axes, name: str, values: Array) -> None:
    chosen = _spread(run.t, _MOST_TIMES)
    times = time_axis(ax, run.t[chosen], run.model.system.calendar)
    shading: Any = "gouraud" if len(chosen) > 1 else "nearest"
    mesh = ax.pcolormesh(times, run.x, values[:, chosen], shading=shading, cmap="magma", rasterized=True)
    colour_bar(mesh, [ax], name)
    ax.set(ylabel="x")
