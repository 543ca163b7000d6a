"""The figure of a comparison: error against h, spectral radius against h, and the solutions or a phase portrait."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nsfd_core.analysis.compare.rows import ComparisonRow, Trial
from nsfd_core.analysis.derive.latex import name_to_latex
from nsfd_core.expr.numeric import Array
from nsfd_core.model.spatial.grid import without_cell
from nsfd_core.plotting import COLOURS, PALETTE, literal, new_figure, panel_grid, without_offsets

_MOST_PANELS = 4  # the most states that get a panel
_LEGEND_WIDTH = 46  # the characters of legend that fit below one panel
_MOST_POINTS, _MOST_MARKED = 4000, 60
_MARKERS, _DASHES = "os^Dv<>", ("-", "--", "-.", ":")

Curves = Mapping[str, tuple[Array, Array]]  # for each scheme: times, and states × times
Styles = dict[str, dict[str, Any]]  # for each scheme, matplotlib's properties of its line


def draw(title: str, trials: Mapping[str, Trial], rows: Sequence[ComparisonRow], phase: Sequence[int] | None) -> Figure:
    """The whole figure. The solutions shown are those at the largest h or coarsest grid, where schemes differ most."""
    first, worst = next(iter(trials.values())), min(rows, key=lambda row: row.cells or -row.h)
    states, space, h = first.step.model.states, first.step.model.system.space, worst.h
    across_name, where = "time $t$", f"$h = {h:g}$" + ", not extrapolated" * bool(worst.plain)
    if space and worst.cells and not phase:
        states = tuple(map(without_cell, states[:: worst.cells]))
        across_name, where = "$x$", f"$t = {first.span[1]:g}$, {worst.cells:,} cells"
        times, (exact, runs) = space.x, _last_profiles(trials, space.x, h)
    else:
        times = np.linspace(*first.span, _MOST_POINTS)
        exact = first.reference(times).y
        runs = {name: _thinned(*trial.run(h)[0][:2]) for name, trial in trials.items()}
    styles: Styles = {
        name: {"color": colour, "marker": _MARKERS[k % len(_MARKERS)], "markersize": 4.5,
               "linestyle": _DASHES[k % len(_DASHES)], "markerfacecolor": "none", "linewidth": 1.3}
        for k, (name, colour) in enumerate(_colours(list(trials)).items())
    }  # fmt: skip
    shown = np.unique(np.linspace(0, len(states) - 1, _MOST_PANELS).round().astype(int)).tolist()
    pairs = [(phase[0], phase[1])] if phase else [(None, i) for i in shown]
    with_radii = any(row.radius is not None for row in rows)
    count = 1 + with_radii + len(pairs)
    down, across = panel_grid(count)
    figure = new_figure(3.9 * across, 3.1 * down + 0.8)
    panels = iter([figure.add_subplot(down, across, k + 1) for k in range(count)])

    errors = next(panels)
    length = float(space.right - space.left) if space and worst.cells else None
    measured = {row: row.error if row.resolved and row.status == "ok" else None for row in rows}
    _against_step(errors, measured, styles, length)
    if not any(measured.values()):  # a logarithmic axis needs a range
        errors.set_ylim(1e-16, 1)
        errors.text(0.5, 0.5, "no error could be measured", ha="center", transform=errors.transAxes)
    errors.set(ylabel="error, as a share of the peak", yscale="log")
    if with_radii:
        radii = next(panels)
        _against_step(radii, {row: row.radius for row in rows}, styles, None)
        radii.axhline(1, color=COLOURS["guide"], linewidth=0.8)
        radii.set(ylabel="spectral radius")
        if radii.get_ylim()[1] > 10:
            radii.set_yscale("log")
    for (x, y), axes in zip(pairs, panels, strict=True):
        _solutions(axes, (times, exact), runs, styles, x, y)
        axes.set(xlabel=across_name if x is None else _as_symbol(states[x]), ylabel=_as_symbol(states[y]))
        axes.set_title(where, fontsize="medium")
    handles = [Line2D([], [], color="black", linewidth=2.4), *(Line2D([], [], **style) for style in styles.values())]
    labels = ["reference", *map(literal, trials)]
    columns = max(1, _LEGEND_WIDTH * across // (max(map(len, labels)) + 8))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(re.sub(r"(.*) from (t = \S+) to ([^,]+)", r"\1 from $\2$ to $\3$", literal(title)), wrap=True)
    return without_offsets(figure)


def _as_symbol(name: str) -> str:
    """The name of a state typeset as mathematics, if matplotlib can do so."""
    head, bracket, labels = name.partition("[")
    typeset = name_to_latex(head).replace(r"\textit", r"\mathit")
    is_simple = re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)?", head)
    return f"${typeset}${literal(bracket + labels)}" if is_simple else literal(name)


def _last_profiles(trials: Mapping[str, Trial], x: Array, h: float) -> tuple[Array, Curves]:
    """The profiles in space at the end time: the reference's, and those of the runs that got there."""
    first = next(iter(trials.values()))
    assert first.times is not None
    runs = {name: trial.run(h, first.times)[0] for name, trial in trials.items()}
    ends = {name: (x, run.y[:, -1].reshape(-1, len(x))) for name, run in runs.items() if not run.failure}
    return first.reference(first.times).y[:, -1].reshape(-1, len(x)), ends


def _colours(names: Sequence[str]) -> dict[str, str]:
    """Each scheme's usual colour, or a free one if it has none or an earlier scheme has taken it."""
    usual = {COLOURS[name]: name for name in reversed(names) if name in COLOURS}
    free = itertools.cycle([colour for colour in PALETTE if colour not in usual] or PALETTE)
    return {name: COLOURS[name] if name in usual.values() else next(free) for name in names}


def _thinned(t: Array, y: Array) -> tuple[Array, Array]:
    """Every nth point of a long run. n is odd, so that an oscillation from step to step stays visible."""
    stride = len(t) // _MOST_POINTS | 1
    return t[::stride], y[:, ::stride]


def _against_step(axes: Axes, values: Mapping[ComparisonRow, Any], styles: Styles, length: float | None) -> None:
    """Plot each row's value against h, or against dx if the `length` of the domain is given."""

    def size(row: ComparisonRow) -> float:
        return length / row.cells if length and row.cells else row.h

    sizes = sorted(set(map(size, values)))
    for name, style in styles.items():
        series = sorted((row for row in values if row.method == name), key=size)
        axes.plot(list(map(size, series)), np.array([values[row] for row in series], dtype=float), **style)
    axes.set(xscale="log", xlabel=r"cell width $\Delta x$" if length else "step $h$")
    axes.set(xlim=(sizes[0] / 1.3, sizes[-1] * 1.3))
    ticks = sizes[:: 1 + len(sizes) // 7]
    axes.set_xticks(ticks, [f"{h:.3g}" for h in ticks])
    axes.minorticks_off()


def _solutions(axes: Axes, reference: tuple[Array, Array], runs: Curves, styles: Styles, x: int | None, y: int) -> None:
    """Plot state `y` against state `x`, or time. The limits stay near the reference, even if a run blows up."""

    def points(t: Array, states: Array) -> Array:
        return np.array([t if x is None else states[x], states[y]])

    exact = points(*reference)
    low, high = exact.min(axis=1, keepdims=True), exact.max(axis=1, keepdims=True)
    reach = np.where(high > low, high - low, np.abs(high) + 1)
    axes.plot(*exact, color="black", linewidth=2.4)
    for name, run in runs.items():
        values = points(*run)
        drawable = np.abs(values) < 1e100  # matplotlib's own arithmetic would overflow
        marks: dict[str, Any] = {} if values.shape[1] <= _MOST_MARKED else {"marker": ""}
        axes.plot(*np.where(drawable, values, np.nan), **styles[name] | marks)
    seen = np.clip(axes.dataLim.get_points().T, low - reach, high + reach) + 0.04 * reach * [-1, 1]
    axes.set(xlim=seen[0], ylim=seen[1])
