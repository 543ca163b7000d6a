"""The one style that every figure shares. Import it late: matplotlib is slow to load."""

from __future__ import annotations

import io
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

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
COLOURS = {
    "reference": "black",
    "guide": "#888888",
    "euler": VERMILION,
    "midpoint": SKY,
    "heun": PINK,
    "rk4": OLIVE,
    "auto": WINE,
    "mprk43": INDIGO,
    "mprk22": SKY,
    "nsfd": GREEN,
    "locally-exact": ORANGE,
    "pesn1": ORANGE,
    "pesn2": WINE,
    "pesn3": INDIGO,
    "mickens-washington": BLUE,
    "khalsaraei": BLUE,
    "matrix-1": SKY,
    "matrix-2": BLUE,
    "matrix-3": GREEN,
    "matrix-4": PINK,
    "conte-10": BLUE,
    "conte-16": GREEN,
    "chapwanya-22": BLUE,
    "chapwanya-23": SKY,
    "chapwanya-24": GREEN,
    "chapwanya-25": PINK,
    "chapwanya-28": BLUE,
    "chapwanya-29": GREEN,
    "chapwanya-30": PINK,
    "chapwanya-42": BLUE,
    "chapwanya-51": GREEN,
}
FORMATS = ("png", "pdf", "svg")
_CHARACTER = 0.085  # inches of a tick's label
Drawn = TypeVar("Drawn", Figure, Axes)


class _Displayed(Figure):
    """A figure that a notebook can show even if pyplot has not been used."""

    def _repr_png_(self) -> bytes:
        return render(self)


def new_figure(width: float = 7.0, height: float = 4.2) -> Figure:
    """A figure, sized in inches, that needs no display and leaves pyplot's state alone."""
    figure = _Displayed(figsize=(width, height), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def check_one_panel(panels: Collection[str], remedy: str = "Leave it out.") -> None:
    if len(panels) > 1:
        raise InputError(f"ax takes one panel, and this plot has {len(panels)}: {listing(panels, 6)}. {remedy}")


def legend_on(ax: Axes) -> Any:
    """Name each label of the panel once. Returns the figure that holds it."""
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        ax.legend(entries.values(), entries, frameon=False)
    return without_offsets(ax).figure


def without_offsets(drawn: Drawn) -> Drawn:
    """Each tick of a figure or of one panel with its whole value, and no term or factor in the corner."""
    for axes in [drawn] if isinstance(drawn, Axes) else drawn.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if type(axis.get_major_formatter()) is ScalarFormatter:
                axis.set_major_formatter(_WholeValues())
    return drawn


def colour_bar(shades: ScalarMappable, axes: Sequence[Axes], label: str) -> None:
    axes[0].figure.colorbar(shades, ax=axes, label=literal(label), format=_WholeValues())


class _WholeValues(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"

    def format_ticks(self, values: Any) -> list[str]:
        """With one power of ten for all, if any, and as many decimals as tell them apart."""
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
        """Every so many ticks of a horizontal axis have room for a label that long."""
        if not isinstance(axis := self.axis, XAxis) or len(values) < 2:
            return 1
        inches = axis.axes.bbox.width / axis.axes.figure.dpi
        apart = inches * abs(values[1] - values[0]) / np.ptp(axis.get_view_interval())
        return max(1, int(np.ceil(characters * _CHARACTER / apart))) if apart > 0 else 1


def literal(text: str) -> str:
    """Users' text as a label: matplotlib would typeset "$...$" and hide a leading underscore."""
    return ("\u200a" if text.startswith("_") else "") + text.replace("$", r"\$")


def time_axis(ax: Axes, t: Any, calendar: Calendar | None) -> Any:
    """Label the horizontal axis, and give the times as it takes them: dates, if there is a calendar."""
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
    """The image format that `path` asks for, if it can be written."""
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
