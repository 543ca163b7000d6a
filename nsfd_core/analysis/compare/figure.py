"""A comparison drawn: error against h, radius against h, and the solutions or a phase portrait."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D

from nsfd_core.analysis.compare.rows import Row, Trial
from nsfd_core.expr.numeric import Array
from nsfd_core.plotting import COLOURS, PALETTE, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _ACROSS = 4, 3  # of states; and of panels in a line
_LEGEND_WIDTH = 46  # characters below one panel
_MOST_POINTS, _MOST_MARKED = 4000, 60
_MARKERS, _DASHES = "os^Dv<>", ("-", "--", "-.", ":")

Curves = Mapping[str, tuple[Array, Array]]  # times, and states × times


def draw(title: str, trials: Mapping[str, Trial], rows: Sequence[Row], phase: Sequence[int] | None) -> Figure:
    """The solutions are those at the largest h, where schemes differ most."""
    first, h = next(iter(trials.values())), max(row.h for row in rows)
    states, times = first.step.model.states, np.linspace(*first.span, _MOST_POINTS)
    right = first.reference(times).y
    runs = {name: _thinned(*trial.run(h)[0][:2]) for name, trial in trials.items()}
    looks: dict[str, dict[str, Any]] = {
        name: {"color": colour, "marker": _MARKERS[k % len(_MARKERS)], "markersize": 4.5,
               "linestyle": _DASHES[k % len(_DASHES)], "markerfacecolor": "none", "linewidth": 1.3}
        for k, (name, colour) in enumerate(_colours(list(trials)).items())
    }  # fmt: skip
    shown = np.unique(np.linspace(0, len(states) - 1, _MOST_PANELS).round().astype(int)).tolist()
    pairs = [(phase[0], phase[1])] if phase else [(None, i) for i in shown]
    with_radii = any(row.radius is not None for row in rows)
    count = 1 + with_radii + len(pairs)
    across = 2 if count == 4 else min(count, _ACROSS)
    down = -(-count // across)
    figure = new_figure(3.9 * across, 3.1 * down + 0.8)
    panels = iter([figure.add_subplot(down, across, k + 1) for k in range(count)])

    errors = next(panels)
    _against_h(errors, rows, looks, lambda row: row.error if row.resolved and row.status == "ok" else None)
    errors.set(ylabel="error, as a share of the peak", yscale="log")
    if with_radii:
        radii = next(panels)
        _against_h(radii, rows, looks, lambda row: row.radius)
        radii.axhline(1, color="#888888", linewidth=0.8)
        radii.set(ylabel="spectral radius")
        if radii.get_ylim()[1] > 10:
            radii.set_yscale("log")
    for (x, y), axes in zip(pairs, panels, strict=True):
        _solutions(axes, (times, right), runs, looks, x, y)
        axes.set(xlabel="time t" if x is None else literal(states[x]), ylabel=literal(states[y]))
        axes.set_title(f"h = {h:g}", fontsize="medium")
    handles = [Line2D([], [], color="black", linewidth=2.4), *(Line2D([], [], **look) for look in looks.values())]
    labels = ["reference", *map(literal, trials)]
    columns = max(1, _LEGEND_WIDTH * across // (max(map(len, labels)) + 8))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(literal(title), wrap=True)
    return figure


def _colours(names: Sequence[str]) -> dict[str, str]:
    """Each scheme's usual one, unless an earlier scheme has it."""
    usual = {COLOURS[name]: name for name in reversed(names) if name in COLOURS}
    free = itertools.cycle([colour for colour in PALETTE if colour not in usual] or PALETTE)
    return {name: COLOURS[name] if name in usual.values() else next(free) for name in names}


def _thinned(t: Array, y: Array) -> tuple[Array, Array]:
    """By an odd stride, which keeps a zigzag."""
    stride = len(t) // _MOST_POINTS | 1
    return t[::stride], y[:, ::stride]


def _against_h(axes: Axes, rows: Sequence[Row], looks: Mapping[str, Any], value: Callable[[Row], Any]) -> None:
    sizes = sorted({row.h for row in rows})
    for name, look in looks.items():
        own = sorted((row for row in rows if row.method == name), key=lambda row: row.h)
        axes.plot([row.h for row in own], np.array(list(map(value, own)), dtype=float), **look)
    axes.set(xscale="log", xlabel="step h", xlim=(sizes[0] / 1.3, sizes[-1] * 1.3))
    ticks = sizes[:: 1 + len(sizes) // 7]
    axes.set_xticks(ticks, [f"{h:.3g}" for h in ticks])
    axes.minorticks_off()


def _solutions(
    axes: Axes, reference: tuple[Array, Array], runs: Curves, looks: Mapping[str, Any], x: int | None, y: int
) -> None:
    """The axes reach at most one range beyond the reference, so that a run that blows up leaves the others visible."""

    def points(t: Array, states: Array) -> Array:
        return np.array([t if x is None else states[x], states[y]])

    right = points(*reference)
    low, high = right.min(axis=1, keepdims=True), right.max(axis=1, keepdims=True)
    reach = np.where(high > low, high - low, np.abs(high) + 1)
    axes.plot(*right, color="black", linewidth=2.4)
    for name, run in runs.items():
        values = points(*run)
        drawable = np.abs(values) < 1e100  # matplotlib's own arithmetic would overflow
        marks = {} if values.shape[1] <= _MOST_MARKED else {"marker": ""}
        axes.plot(*np.where(drawable, values, np.nan), **looks[name] | marks)
    seen = np.clip(axes.dataLim.get_points().T, low - reach, high + reach) + 0.04 * reach * [-1, 1]
    axes.set(xlim=seen[0], ylim=seen[1])
