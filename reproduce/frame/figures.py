"""A figure as data: what is plotted, not how. It can be tested, and compared with a stored one, without drawing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from nsfd_core.plotting import COLOURS, PALETTE


@dataclass(frozen=True, eq=False)
class Curve:
    """`colour` is a key of COLOURS or a place in the palette; by default the label's, or the next free one."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str | int | None = None
    style: str = "-"  # as in matplotlib: "--", ":", "o", "s-"
    noisy: bool = False  # rounding errors or chaos, which differ between machines
    pale: bool = False  # a broad band, for a curve that a later one would hide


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


@dataclass(frozen=True, eq=False)
class Figure:
    name: str
    title: str
    caption: str
    panels: Sequence[Panel]
    columns: int
