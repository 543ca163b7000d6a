"""Draws a `Figure` with matplotlib, and compares a `Figure` with a stored PNG file.

Pixels differ between versions of matplotlib. So each PNG file stores a digest of its labels and data, and is redrawn
only when that digest changes.
"""

from __future__ import annotations

import io
import json
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rc_context
from numpy.typing import ArrayLike
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from nsfd_core.plotting import new_figure, render
from reproduce.frame.figures import Figure, Panel
from reproduce.frame.ownership import BLANK_SEAL, FIGURE_KEY, sealed_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure as Canvas


_DATA_TOLERANCE = 1e-5  # relative to a curve's largest value; a change of this size is far less than a pixel
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.95, 0.22, 0.55, 0.35  # the margins of each panel, in inches
_PRINT_DPI = 300  # the resolution of a heat map, which is a raster image even in a PDF or SVG file
_LARGEST_DRAWN = 1e100  # matplotlib overflows on the larger values of a run that blows up


def draw(figure: Figure, kind: str = "png") -> bytes:
    """The content of the figure's file, in the format `kind`: "png", "pdf" or "svg"."""
    canvas, out = _canvas(figure), io.BytesIO()
    if kind == "png":
        notes = PngInfo()
        notes.add_text(FIGURE_KEY, json.dumps(digest(figure)), zip=True)
        Image.open(io.BytesIO(render(canvas))).convert("RGB").save(out, "png", pnginfo=notes)
        return out.getvalue()
    # Journals refuse Type 3 fonts. The date and random ids are left out, so that the file is reproducible.
    metadata = {"Title": figure.title, "Creator": BLANK_SEAL, "CreationDate" if kind == "pdf" else "Date": None}
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": figure.name}):
        canvas.savefig(out, format=kind, dpi=_PRINT_DPI, metadata=metadata)
    return sealed_figure(out.getvalue())


def _canvas(figure: Figure) -> Canvas:
    columns = figure.columns
    rows = -(-len(figure.panels) // columns)
    width, height = {1: (7.0, 4.0), 2: (4.9, 3.4)}.get(columns, (3.9, 3.1))
    labels = _shared_labels(figure)
    lengths, room = [len(label) + 8 for label in labels], int(11 * width * columns)  # in characters; 8 for the marker
    ncols = max(1, len(labels) if sum(lengths) <= room else room // max(lengths))
    legend_height = 0.24 * -(-len(labels) // ncols) + 0.1
    canvas = new_figure(width * columns, height * rows + legend_height)
    canvas.set_layout_engine(None)  # fixed margins halve the time of drawing
    handles: dict[str, Any] = {}
    for place, panel in enumerate(figure.panels):
        x, y = place % columns * width, (rows - 1 - place // columns) * height + legend_height
        right = _RIGHT + (0.35 if panel.field else 0)
        box = np.array([x + _LEFT, y + _BOTTOM, width - _LEFT - right, height - _BOTTOM - _TOP])
        axes = canvas.add_axes(tuple(box / np.tile(canvas.get_size_inches(), 2)))
        _fill(axes, panel)
        handles |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        if not labels and any(curve.label for curve in panel.curves):
            axes.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    if labels:
        canvas.legend([handles[label] for label in labels], labels, loc="lower center", ncols=ncols, frameon=False)
    return canvas


def fault(figure: Figure, stored: bytes) -> str | None:
    """How the `stored` PNG file differs from the figure, as the end of a sentence, or None if they agree."""
    try:
        image = Image.open(io.BytesIO(stored), formats=["png"])
        words, numbers = json.loads(image.info[FIGURE_KEY])
        image.verify()
    except (OSError, SyntaxError, ValueError, KeyError, TypeError):  # Pillow raises SyntaxError on a bad checksum
        return "is damaged, or was not drawn by this program"
    fresh_words, fresh_numbers = digest(figure)
    if words != fresh_words or np.shape(numbers) != np.shape(fresh_numbers):
        return "has other panels, labels or curves"
    sizes = np.abs(fresh_numbers).max(axis=1, keepdims=True)
    return "shows other data" if (np.abs(np.subtract(numbers, fresh_numbers)) > _DATA_TOLERANCE * sizes).any() else None


def digest(figure: Figure) -> tuple[list[Any], list[list[float]]]:
    """The figure's labels and styles, to compare exactly, and statistics of its data, to compare to a tolerance."""
    words: list[Any] = [figure.columns]
    numbers = []
    for panel in figure.panels:
        words.append([panel.title, panel.xlabel, panel.ylabel, panel.xscale, panel.yscale, panel.zero])
        numbers += [_summary(panel.xlim or ()), _summary(panel.ylim or ())]
        for curve, colour, style in zip(panel.curves, panel.colours(), panel.styles(), strict=True):
            words.append([curve.label, colour, "".join(style), curve.pale])
            if not curve.noisy:
                numbers += [_summary(curve.x, panel.xscale, panel.xlim), _summary(curve.y, panel.yscale, panel.ylim)]
        if panel.field:
            words.append(panel.field.label)
            numbers += map(_summary, (panel.field.x, panel.field.y, panel.field.z))
    return words, numbers


def _summary(values: ArrayLike, scale: str = "linear", limits: tuple[float, float] | None = None) -> list[float]:
    """The minimum, maximum and three weighted means of the values that an axis with this scale and limits shows."""
    low, high = sorted(limits or (-_LARGEST_DRAWN, _LARGEST_DRAWN))
    seen = np.clip(np.ravel(values).astype(float), low, high)
    seen = np.log(seen[seen > 0]) if scale == "log" else seen[~np.isnan(seen)]
    if not seen.size:
        return [0.0] * 5
    place = np.linspace(0, 1, seen.size)
    found = [seen.min(), seen.max(), seen.mean(), (seen * place).mean(), (seen * np.cos(20 * place)).mean()]
    return [float(f"{value:.7g}") for value in found]


def _shared_labels(figure: Figure) -> list[str]:
    """The labels of a legend that serves all the panels, or [] if each panel needs a legend of its own.

    Panels can share a legend if each label always has the same colour and style, and no two labels look alike.
    """
    pairs = {
        (curve.label, (colour, style)): None
        for panel in figure.panels
        for curve, colour, style in zip(panel.curves, panel.colours(), panel.styles(), strict=True)
        if curve.label
    }
    labels = list(dict.fromkeys(label for label, _ in pairs))
    agree = len(pairs) == len(labels) == len({look for _, look in pairs})
    return labels if agree or len(figure.panels) == 1 else []


def _fill(axes: Axes, panel: Panel) -> None:
    axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel, xscale=panel.xscale, yscale=panel.yscale)
    axes.set_title(panel.title, fontsize="medium")
    if panel.field:
        mesh = axes.pcolormesh(panel.field.x, panel.field.y, panel.field.z, shading="nearest", cmap="viridis")
        mesh.set_rasterized(True)
        axes.figure.colorbar(mesh, ax=axes, label=panel.field.label)
    else:
        axes.grid(color="#e8e8e8", linewidth=0.6)
        axes.spines[["top", "right"]].set_visible(False)
    if panel.zero:
        axes.axhline(0, color="#444444", linewidth=0.8)
    for curve, colour, style in zip(panel.curves, panel.colours(), panel.styles(), strict=True):
        x, y = (np.clip(np.asarray(values, float), -_LARGEST_DRAWN, _LARGEST_DRAWN) for values in (curve.x, curve.y))
        # The black reference curve is wide, and markers are hollow, so that curves which coincide all stay visible.
        look: dict[str, Any] = {"linewidth": 2.8 if colour == "black" and len(panel.curves) > 1 else 1.4}
        look |= {"markersize": 3 if style[0] == "." else 5.5, "fillstyle": "full" if style[0] == "." else "none"}
        if curve.pale:
            look |= {"linewidth": 5, "alpha": 0.35}
        axes.plot(x, y, "".join(style), color=colour, label=curve.label or None, **look)
    if panel.yscale == "symlog":
        axes.set_yscale("symlog", linthresh=1, linscale=2)
    if panel.xlim:
        axes.set_xlim(panel.xlim)
    if panel.ylim:
        axes.set_ylim(panel.ylim)
    axes.autoscale_view()
    for axis in (axes.xaxis, axes.yaxis):
        _set_ticks(axis)


def _set_ticks(axis: Axis) -> None:
    from matplotlib import ticker

    axis.set_minor_locator(ticker.NullLocator())
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high < 150 * low:  # too few powers of ten lie in so short a range
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
