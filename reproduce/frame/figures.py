"""Describes a figure by its curves and labels, so that it can be tested and compared without being drawn."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from nsfd_core.plotting import COLOURS, PALETTE

# A scheme has one marker, as it has one colour. Schemes that never share a figure may share a marker.
MARKERS = {
    scheme: marker
    for marker, schemes in {
        "x": "euler",
        "+": "rk4",
        "o": "matrix-2 conte-10 chapwanya-22 chapwanya-28 chapwanya-42 khalsaraei mickens-washington",
        "s": "matrix-3 conte-16 chapwanya-29 chapwanya-51 nsfd",
        "D": "matrix-4 chapwanya-30 heun",
        "p": "matrix-1 chapwanya-23 midpoint",
        "^": "pesn1",
        "v": "pesn2",
        "<": "pesn3",
        ">": "locally-exact",
        "*": "auto",
    }.items()
    for scheme in schemes.split()
}
ANY_MARKER = "?"  # in a curve's style, asks for the scheme's marker, or else for a marker that the panel does not use
_LINE = re.compile(r"--|-\.|-|:")


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve of a panel.

    Attributes:
        colour: a key of COLOURS, such as a scheme's name, or an index into the palette. The default is the colour of
            the label if that is a key of COLOURS, and otherwise the next unused colour.
        style: a marker and a line as in matplotlib, such as "--", "o" or "s-". If `colour` names a scheme, the marker
            is replaced by that scheme's marker, except in the style ".".
        noisy: whether the data show rounding errors or chaos. Such data differ between machines, and are not compared
            with the stored figure.
        pale: whether to draw a broad, pale band, for a curve that a later curve would hide.
    """

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str | int | None = None
    style: str = "-"
    noisy: bool = False
    pale: bool = False

    @property
    def marker(self) -> str:
        asked = _LINE.sub("", self.style)
        return MARKERS.get(str(self.colour), asked) if asked and self.style != "." else asked


@dataclass(frozen=True, eq=False)
class Field:
    """A heat map of z, which is len(y) × len(x)."""

    x: ArrayLike
    y: ArrayLike
    z: ArrayLike
    label: str


@dataclass(frozen=True, eq=False)
class Panel:
    """One set of axes, with curves or a heat map."""

    xlabel: str
    ylabel: str
    curves: Sequence[Curve] = ()
    title: str = ""
    xscale: str = "linear"
    yscale: str = "linear"
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None
    field: Field | None = None
    zero: bool = False  # whether to draw a line at y = 0, so that negative values stand out

    def colours(self) -> list[str]:
        keys = [curve.label if curve.colour is None else curve.colour for curve in self.curves]
        fixed = [PALETTE[key] if isinstance(key, int) else COLOURS.get(key) for key in keys]
        free = iter([colour for colour in PALETTE if colour not in fixed] * len(keys))
        return [colour or next(free, COLOURS["guide"]) for colour in fixed]

    def styles(self) -> list[tuple[str, str]]:
        """Each curve's marker and line. Either may be empty."""
        fixed = [curve.marker for curve in self.curves]
        free = iter([marker for marker in "osD^v<>ph" if marker not in fixed] * len(fixed))
        markers = [next(free, "o") if marker == ANY_MARKER else marker for marker in fixed]
        return [(marker, "".join(_LINE.findall(c.style))) for c, marker in zip(self.curves, markers, strict=True)]


@dataclass(frozen=True, eq=False)
class Figure:
    name: str
    title: str
    caption: str
    panels: Sequence[Panel]
    columns: int
