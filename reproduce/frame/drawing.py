"""Figures drawn. Each image carries a digest of what it shows, so it is redrawn only when that changes."""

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


_UNSEEN = 1e-5  # of a curve's size: a far smaller change than one pixel
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.95, 0.22, 0.55, 0.35  # inches around each panel
_PRINT_DPI = 300  # of a heat map, which stays an image in a vector file
_FARTHEST = 1e100  # matplotlib's own arithmetic overflows on a run that blows up


def draw(figure: Figure, kind: str = "png") -> bytes:
    """The file: "png", "pdf" or "svg"."""
    canvas, out = _canvas(figure), io.BytesIO()
    if kind == "png":
        notes = PngInfo()
        notes.add_text(FIGURE_KEY, json.dumps(digest(figure)), zip=True)
        Image.open(io.BytesIO(render(canvas))).convert("RGB").save(out, "png", pnginfo=notes)
        return out.getvalue()
    # Journals refuse Type 3 fonts. Without a date or random ids, equal figures are equal files.
    metadata = {"Title": figure.title, "Creator": BLANK_SEAL, "CreationDate" if kind == "pdf" else "Date": None}
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": figure.name}):
        canvas.savefig(out, format=kind, dpi=_PRINT_DPI, metadata=metadata)
    return sealed_figure(out.getvalue())


def _canvas(figure: Figure) -> Canvas:
    columns = figure.columns
    rows = -(-len(figure.panels) // columns)
    width, height = {1: (7.0, 4.0), 2: (4.9, 3.4)}.get(columns, (3.9, 3.1))
    labels = _shared_labels(figure)
    letters, room = [len(label) + 8 for label in labels], int(11 * width * columns)  # with the sample line
    across = max(1, len(labels) if sum(letters) <= room else room // max(letters))
    band = 0.24 * -(-len(labels) // across) + 0.1
    canvas = new_figure(width * columns, height * rows + band)
    canvas.set_layout_engine(None)  # fixed margins halve the time of drawing
    handles: dict[str, Any] = {}
    for place, panel in enumerate(figure.panels):
        x, y = place % columns * width, (rows - 1 - place // columns) * height + band
        right = _RIGHT + (0.35 if panel.field else 0)
        box = np.array([x + _LEFT, y + _BOTTOM, width - _LEFT - right, height - _BOTTOM - _TOP])
        axes = canvas.add_axes(tuple(box / np.tile(canvas.get_size_inches(), 2)))
        _fill(axes, panel)
        handles |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        if not labels and any(curve.label for curve in panel.curves):
            axes.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    if labels:
        canvas.legend([handles[label] for label in labels], labels, loc="lower center", ncols=across, frameon=False)
    return canvas


def fault(figure: Figure, stored: bytes) -> str | None:
    """Why the `stored` file is not this figure, if it is not."""
    try:
        image = Image.open(io.BytesIO(stored), formats=["png"])
        words, numbers = json.loads(image.info[FIGURE_KEY])
        image.verify()
    except (OSError, SyntaxError, ValueError, KeyError, TypeError):  # Pillow raises SyntaxError on a bad checksum
        return "is damaged, or is no figure of this suite"
    fresh_words, fresh_numbers = digest(figure)
    if words != fresh_words or np.shape(numbers) != np.shape(fresh_numbers):
        return "has other panels, labels or curves"
    sizes = np.abs(fresh_numbers).max(axis=1, keepdims=True)
    return "shows other data" if (np.abs(np.subtract(numbers, fresh_numbers)) > _UNSEEN * sizes).any() else None


def digest(figure: Figure) -> tuple[list[Any], list[list[float]]]:
    """What must be equal in two drawings of a figure, and what must be close."""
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
    """The extremes and three weighted means of the values as they are seen: on their scale, within their limits."""
    low, high = sorted(limits or (-_FARTHEST, _FARTHEST))
    seen = np.clip(np.ravel(values).astype(float), low, high)
    seen = np.log(seen[seen > 0]) if scale == "log" else seen[~np.isnan(seen)]
    if not seen.size:
        return [0.0] * 5
    place = np.linspace(0, 1, seen.size)
    found = [seen.min(), seen.max(), seen.mean(), (seen * place).mean(), (seen * np.cos(20 * place)).mean()]
    return [float(f"{value:.7g}") for value in found]


def _shared_labels(figure: Figure) -> list[str]:
    """The labels, if one legend can serve every panel: each label has one look, and each look one label."""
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
        x, y = (np.clip(np.asarray(values, float), -_FARTHEST, _FARTHEST) for values in (curve.x, curve.y))
        # A wide reference, and hollow markers, stay in sight under a curve that agrees with them.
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
    if axis.get_scale() == "log" and high < 150 * low:  # powers of ten would be too few
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
