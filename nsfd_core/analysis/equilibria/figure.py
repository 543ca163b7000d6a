"""The picture of a bifurcation diagram."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nsfd_core.analysis.equilibria.diagram import Diagram
from nsfd_core.plotting import PALETTE, legend_entries, legend_on, literal, new_figure, panel_grid, without_offsets

_MOST_PANELS = 6
_LINES: dict[bool | None, dict[str, Any]] = {
    True: {"label": "stable", "color": PALETTE[0], "linestyle": "-", "linewidth": 2.0, "zorder": 3},
    False: {"label": "unstable", "color": PALETTE[1], "linestyle": "--", "linewidth": 1.6},
    None: {"label": "undecided", "color": "0.45", "linestyle": ":", "linewidth": 1.6},
}
_MARKERS = {"fold": "o", "transcritical": "s", "pitchfork": "^", "hopf": "D"}
_MARKED: dict[str, Any] = {"color": "black", "markerfacecolor": "white", "zorder": 4, "clip_on": False}


def draw(found: Diagram, states: Sequence[str], infected: Sequence[int], name: str, ax: Axes | None = None) -> Any:
    """One panel per state against the parameter. If there are too many states, the infected ones are preferred."""
    shown = sorted(list(dict.fromkeys([*infected, *range(len(states))]))[:_MOST_PANELS])
    if ax is not None:
        i = infected[-1] if infected else 0
        ax.set(xlabel=literal(found.name), ylabel=literal(states[i]))
        _panel(ax, found, i)
        return legend_on(ax)
    rows, columns = panel_grid(len(shown))
    figure = new_figure(max(6.5, 0.8 + 3.5 * columns), 1.3 + 2.7 * rows)
    for k, i in enumerate(shown, 1):
        _panel(figure.add_subplot(rows, columns, k, xlabel=literal(found.name), ylabel=literal(states[i])), found, i)
    if entries := legend_entries(figure.axes[0], first=[line["label"] for line in _LINES.values()]):
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries), frameon=False)
    title = f"Equilibria of {name}" if name else "Equilibria"
    title += f" ({len(shown)} of {len(states)} states)" if len(shown) < len(states) else ""
    figure.suptitle(literal(title if found.branches else f"{title}: no curve was found"), wrap=True)
    return without_offsets(figure)


def _panel(ax: Axes, found: Diagram, i: int) -> None:
    for points, stable in found.branches:
        kinds = [b if a is None else a for a, b in itertools.pairwise(stable)]
        for kind, run in itertools.groupby(range(len(kinds)), kinds.__getitem__):
            part = points[(places := list(run))[0] : places[-1] + 2]
            if kind is not None or np.ptp(part[:, -1]) > 1e-4 * np.ptp(found.values):
                ax.plot(part[:, -1], part[:, i], **_LINES[kind])
    for name, point, *_ in found.bifurcations:
        label = "Hopf" if name == "hopf" else name
        ax.plot(point[-1], point[i], _MARKERS[name], label=label, **_MARKED)
    ax.set_xlim(found.values[0], found.values[-1])
    # A curve that runs off to infinity between two values must not set the scale of the axis.
    heights = [state[i] for row in found.equilibria for state, _ in row] + [b.point[i] for b in found.bifurcations]
    if heights and 0 < 3 * np.ptp(heights) < np.ptp(ax.get_ylim()):
        ax.set_ylim(min(heights) - 0.05 * np.ptp(heights), max(heights) + 0.05 * np.ptp(heights))
