"""The one style that every figure shares. Import it late: matplotlib is slow to load."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, ScalarFormatter

from nsfd_core.errors import InputError, listing
from nsfd_core.storage import PathLike, check_writable, write_atomic

if TYPE_CHECKING:
    from nsfd_core.model.calendar import Calendar

# Okabe and Ito's colour-blind-safe set, then Tol's. Black is kept for references and data.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255", "#999933")
BLUE, VERMILION, GREEN, PINK, ORANGE, SKY, INDIGO, WINE, OLIVE = PALETTE

# There are more schemes than safe colours, so schemes that seldom share a figure share a colour.
_SCHEMES_BY_COLOUR = {
    BLUE: "mickens-washington khalsaraei matrix-2 conte-10 chapwanya-22 chapwanya-28 chapwanya-42",
    VERMILION: "euler",
    GREEN: "nsfd matrix-3 conte-16 chapwanya-24 chapwanya-29 chapwanya-51",
    PINK: "heun matrix-4 chapwanya-25 chapwanya-30",
    ORANGE: "locally-exact pesn1",
    SKY: "midpoint mprk22 matrix-1 chapwanya-23",
    INDIGO: "mprk43 pesn3",
    WINE: "auto pesn2",
    OLIVE: "rk4",
}
COLOURS = {"reference": "black", "guide": "#888888"}
COLOURS |= {scheme: colour for colour, schemes in _SCHEMES_BY_COLOUR.items() for scheme in schemes.split()}
FORMATS = ("png", "pdf", "svg")
_CHARACTER = 0.085  # the width of one character of a tick label, in inches
Drawn = TypeVar("Drawn", Figure, Axes)


class NotebookFigure(Figure):
    """A figure that a notebook shows exactly once, whether or not pyplot made it."""

    def _repr_png_(self) -> bytes:
        return render(self)

    @property
    def _ipython_display_(self) -> Callable[[], None]:
        """A notebook shows every open pyplot figure after the cell, so one that is the cell's value must be closed."""
        pyplot, display = sys.modules.get("matplotlib.pyplot"), sys.modules.get("IPython.display")
        is_open = self.canvas.manager and "_shown" not in vars(self)
        if not (pyplot and display and is_open and matplotlib.get_backend().endswith("inline")):
            raise AttributeError("_ipython_display_")  # IPython then shows the figure in its usual way

        def show() -> None:
            pyplot.close(self)
            self._shown = True
            display.display(self)

        return show


def new_figure(width: float = 7.0, height: float = 4.2) -> Figure:
    """A figure, sized in inches, that needs no display and leaves pyplot's state alone."""
    figure = NotebookFigure(figsize=(width, height), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def check_one_panel(panels: Collection[str], remedy: str = "Leave it out.") -> None:
    if len(panels) > 1:
        raise InputError(f"ax takes one panel, and this plot has {len(panels)}: {listing(panels, 6)}. {remedy}")


def panel_grid(count: int) -> tuple[int, int]:
    """The numbers of rows and columns for `count` panels."""
    columns = 2 if count == 4 else min(count, 3)
    return -(-count // columns), columns


def legend_entries(ax: Axes, first: Sequence[str] = ()) -> dict[str, Any]:
    """One handle for each distinct label of the panel, beginning with the labels in `first`."""
    handles = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    return {label: handles[label] for label in (*first, *handles) if label in handles}


def legend_on(ax: Axes) -> Any:
    """Add a legend that names each label once. Returns the figure that holds the panel."""
    if entries := legend_entries(ax):
        ax.legend(entries.values(), entries, frameon=False)
    return without_offsets(ax).figure


def without_offsets(drawn: Drawn) -> Drawn:
    """Make each tick of a figure or panel show its full value, with no offset or factor in the corner of the axis."""
    for axes in [drawn] if isinstance(drawn, Axes) else drawn.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if type(axis.get_major_formatter()) is ScalarFormatter:
                axis.set_major_formatter(_FullValues())
    return drawn


def colour_bar(shades: ScalarMappable, axes: Sequence[Axes], label: str) -> None:
    axes[0].figure.colorbar(shades, ax=axes, label=literal(label), format=_FullValues())


class _FullValues(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"

    def format_ticks(self, values: Any) -> list[str]:
        """Labels with a common power of ten, if one is needed, and enough decimals to tell the ticks apart."""
        largest = max(map(abs, values), default=0.0)
        power = 0 if 1e-3 <= largest < 1e6 or not largest else int(np.floor(np.log10(largest)))
        scaled = np.array(values) / 10.0**power
        slack = 1e-3 * (np.ptp(scaled) if len(scaled) > 1 else 1)
        decimals = next((k for k in range(16) if (np.abs(scaled.round(k) - scaled) <= slack).all()), 16)
        texts = [f"{value + 0.0:.{decimals}f}" for value in scaled.round(decimals)]
        labels = [rf"${text} \cdot 10^{{{power}}}$" if power and float(text) else f"${text}$" for text in texts]
        stride = self._stride(values, max(map(len, texts), default=0) + 5 * bool(power))
        return ["" if k % stride else label for k, label in enumerate(labels)]

    def _stride(self, values: Any, characters: int) -> int:
        """The n for which a label of that many `characters` fits at every nth tick of a horizontal axis."""
        if not isinstance(axis := self.axis, XAxis) or len(values) < 2:
            return 1
        inches = axis.axes.bbox.width / axis.axes.figure.dpi
        spacing = inches * abs(values[1] - values[0]) / np.ptp(axis.get_view_interval())
        return max(1, int(np.ceil(characters * _CHARACTER / spacing))) if spacing > 0 else 1


def literal(text: str) -> str:
    """Escape a user's text for a label: matplotlib would typeset "$...$" and hide a label that begins with "_"."""
    return ("\u200a" if text.startswith("_") else "") + text.replace("$", r"\$")


def time_axis(ax: Axes, t: Any, calendar: Calendar | None) -> Any:
    """Label the horizontal axis, and return `t` in the units to plot: matplotlib's dates, if there is a calendar."""
    dates = calendar.dates(t) if calendar else None
    if dates is None or np.isnat(dates).any() or (dates < np.datetime64("0001-01-02")).any():
        ax.set_xlabel("time t")
        return t
    ax.xaxis.set_major_locator(locator := AutoDateLocator())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set_xlabel("date")
    return date2num(dates)


def time_text(t: float, calendar: Calendar | None) -> str:
    return str(calendar.dates(t)).replace("T", " ") if calendar else f"t = {t:.4g}"


def check_figure_path(path: PathLike) -> str:
    """The image format that the suffix of `path` names. Raises InputError if the file cannot be written."""
    if isinstance(path, Axes):
        raise InputError("give the axes by name, as in plot(ax=ax).")
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"cannot draw {path}: end the name in .png, .pdf or .svg.")
    check_writable(path)
    return kind


def render(figure: Figure, kind: str = "png") -> bytes:
    """The image, without the version stamp that would make equal figures differ."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, metadata={"Software": None} if kind == "png" else None)
    return buffer.getvalue()


def save_figure(figure: Figure, path: PathLike) -> None:
    write_atomic(path, render(without_offsets(figure), check_figure_path(path)))
