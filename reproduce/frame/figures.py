"""A figure as data: what is plotted, not how. It can be tested, and compared with a stored one, without drawing."""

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
ANY_MARKER = "?"  # in a curve's style: the scheme's own marker, or else one that is free in its panel
_LINE = re.compile(r"--|-\.|-|:")


@dataclass(frozen=True, eq=False)
class Curve:
    """`colour` is a key of COLOURS or a place in the palette; by default the label's, or the next free one.

    If `colour` names a scheme, a marker in `style` is replaced by that scheme's. The style "." stays plain dots.
    """

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str | int | None = None
    style: str = "-"  # as in matplotlib: "--", ":", "o", "s-"
    noisy: bool = False  # rounding errors or chaos, which differ between machines
    pale: bool = False  # a broad band, for a curve that a later one would hide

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
    xlabel: str
    ylabel: str
    curves: Sequence[Curve] = ()
    title: str = ""
    xscale: str = "linear"
    yscale: str = "linear"
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None
    field: Field | None = None
    zero: bool = False  # a line at y = 0, where the sign is the point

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
