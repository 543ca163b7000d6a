"""A comparison drawn: error against h, radius against h, and the solutions or a phase portrait."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D

from nsfd_core.analysis.compare.rows import Row, Trial
from nsfd_core.analysis.derive.latex import name_to_latex
from nsfd_core.expr.numeric import Array
from nsfd_core.model.spatial.grid import without_cell
from nsfd_core.plotting import COLOURS, PALETTE, literal, new_figure, without_offsets

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _ACROSS = 4, 3  # of states; and of panels in a line
_LEGEND_WIDTH = 46  # characters below one panel
_MOST_POINTS, _MOST_MARKED = 4000, 60
_MARKERS, _DASHES = "os^Dv<>", ("-", "--", "-.", ":")

Curves = Mapping[str, tuple[Array, Array]]  # times, and states × times


def draw(title: str, trials: Mapping[str, Trial], rows: Sequence[Row], phase: Sequence[int] | None) -> Figure:
    """The solutions are those at the largest h, or on the coarsest grid, where schemes differ most."""
    first, worst = next(iter(trials.values())), min(rows, key=lambda row: row.cells or -row.h)
    states, space, h = first.step.model.states, first.step.model.system.space, worst.h
    across_name, where = "time $t$", f"$h = {h:g}$" + ", not extrapolated" * bool(worst.plain)
    if space and worst.cells and not phase:
        states = tuple(map(without_cell, states[:: worst.cells]))
        across_name, where = "$x$", f"$t = {first.span[1]:g}$, {worst.cells:,} cells"
        times, (right, runs) = space.x, _last_profiles(trials, space.x, h)
    else:
        times = np.linspace(*first.span, _MOST_POINTS)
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
    length = float(space.right - space.left) if space and worst.cells else None
    _against_step(errors, rows, looks, lambda row: row.error if row.resolved and row.status == "ok" else None, length)
    if not any(row.resolved and row.status == "ok" for row in rows):  # a logarithmic axis needs a range
        errors.set_ylim(1e-16, 1)
        errors.text(0.5, 0.5, "no error could be measured", ha="center", transform=errors.transAxes)
    errors.set(ylabel="error, as a share of the peak", yscale="log")
    if with_radii:
        radii = next(panels)
        _against_step(radii, rows, looks, lambda row: row.radius)
        radii.axhline(1, color="#888888", linewidth=0.8)
        radii.set(ylabel="spectral radius")
        if radii.get_ylim()[1] > 10:
            radii.set_yscale("log")
    for (x, y), axes in zip(pairs, panels, strict=True):
        _solutions(axes, (times, right), runs, looks, x, y)
        axes.set(xlabel=across_name if x is None else _as_symbol(states[x]), ylabel=_as_symbol(states[y]))
        axes.set_title(where, fontsize="medium")
    handles = [Line2D([], [], color="black", linewidth=2.4), *(Line2D([], [], **look) for look in looks.values())]
    labels = ["reference", *map(literal, trials)]
    columns = max(1, _LEGEND_WIDTH * across // (max(map(len, labels)) + 8))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(re.sub(r"(.*) from (t = \S+) to ([^,]+)", r"\1 from $\2$ to $\3$", literal(title)), wrap=True)
    return without_offsets(figure)


def _as_symbol(name: str) -> str:
    """As a paper sets it, where matplotlib can."""
    head, bracket, labels = name.partition("[")
    typeset = name_to_latex(head).replace(r"\textit", r"\mathit")
    return (
        f"${typeset}${literal(bracket + labels)}"
        if re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)?", head)
        else literal(name)
    )


def _last_profiles(trials: Mapping[str, Trial], x: Array, h: float) -> tuple[Array, Curves]:
    """Those of the reference, and of each run that reaches the end."""
    first = next(iter(trials.values()))
    assert first.times is not None
    runs = {name: trial.run(h, first.times)[0] for name, trial in trials.items()}
    ends = {name: (x, run.y[:, -1].reshape(-1, len(x))) for name, run in runs.items() if not run.failure}
    return first.reference(first.times).y[:, -1].reshape(-1, len(x)), ends


def _colours(names: Sequence[str]) -> dict[str, str]:
    """Each scheme's usual one, unless an earlier scheme has it."""
    usual = {COLOURS[name]: name for name in reversed(names) if name in COLOURS}
    free = itertools.cycle([colour for colour in PALETTE if colour not in usual] or PALETTE)
    return {name: COLOURS[name] if name in usual.values() else next(free) for name in names}


def _thinned(t: Array, y: Array) -> tuple[Array, Array]:
    """By an odd stride, which keeps a zigzag."""
    stride = len(t) // _MOST_POINTS | 1
    return t[::stride], y[:, ::stride]


def _against_step(
    axes: Axes, rows: Sequence[Row], looks: Mapping[str, Any], value: Callable[[Row], Any], length: float | None = None
) -> None:
    """Against h, or against dx if the `length` of space is given."""

    def size(row: Row) -> float:
        return length / row.cells if length and row.cells else row.h

    sizes = sorted(set(map(size, rows)))
    for name, look in looks.items():
        own = sorted((row for row in rows if row.method == name), key=size)
        axes.plot(list(map(size, own)), np.array(list(map(value, own)), dtype=float), **look)
    axes.set(xscale="log", xlabel=r"cell width $\Delta x$" if length else "step $h$")
    axes.set(xlim=(sizes[0] / 1.3, sizes[-1] * 1.3))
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
