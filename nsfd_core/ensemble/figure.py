"""Plotting a `Sweep`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nsfd_core.ensemble.result import Sweep
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.strata import member_names
from nsfd_core.integrate.figure import method_label
from nsfd_core.plotting import check_one_panel, colour_bar, literal, panel_grid, time_axis, without_offsets

_MOST_CURVES, _MOST_PANELS = 300, 12


def draw(result: Sweep, varied: dict[str, Array], names: Sequence[str], on: Axes | Figure | None) -> Axes:
    """Draw a panel for each name and a curve for each member, coloured by the first `varied` value that differs."""
    members, panels = len(result.y), _panels(result, names)
    drawn = list(panels)[:_MOST_PANELS]
    if on is None:
        from matplotlib import pyplot

        on = pyplot.figure(layout="constrained")
    axes = _axes(on, drawn)
    shown = np.random.default_rng(0).choice(members, min(members, _MOST_CURVES), replace=False)
    differing = ((name, column) for name, column in varied.items() if len(np.unique(column[np.isfinite(column)])) > 1)
    label, values = next(differing, ("member", np.arange(members)))
    scale = Normalize(values[np.isfinite(values)].min(), values[np.isfinite(values)].max())
    for ax, name in zip(axes, drawn, strict=True):
        times = time_axis(ax, result.t, result._system.calendar)
        curves = np.stack(np.broadcast_arrays(times, panels[name][shown]), axis=-1)
        lines = LineCollection(list(curves), array=values[shown], cmap="viridis", norm=scale)
        lines.set(linewidth=1.4 if members <= 30 else 0.7, alpha=1 if members <= 30 else 0.7)
        ax.add_collection(lines)
        if len(result.t) == 1:
            ax.scatter(curves[:, 0, 0], curves[:, 0, 1], s=12, c=values[shown], cmap="viridis", norm=scale)
        ax.set_ylabel(literal(name))
        without_offsets(ax).autoscale_view()
    colour_bar(lines, axes, label)
    facts = [method_label(result.method), f"{len(shown)} of " * (len(shown) < members) + f"{members:,} members"]
    facts += [f"{len(result.failures):,} failed"] * bool(result.failures)
    facts += [f"the first {len(drawn)} of {len(panels)} panels"] * (len(drawn) < len(panels))
    title = f"{result._model.name} ({', '.join(facts)})" if result._model.name else ", ".join(facts)
    (on.set_title if isinstance(on, Axes) else on.suptitle)(literal(title), wrap=True)
    return axes[0]


def _axes(on: Axes | Figure, names: Sequence[str]) -> list[Axes]:
    if isinstance(on, Axes):
        check_one_panel(names, "Name one of them.")
        return [on]
    rows, columns = panel_grid(len(names))
    on.set_size_inches(max(6.5, 1.2 + 3.2 * columns), 0.9 + 2.7 * rows)
    return [on.add_subplot(rows, columns, k + 1) for k in range(len(names))]


def _panels(result: Sweep, names: Sequence[str]) -> dict[str, Array]:
    """The values for each panel: the `names`, or else the outputs, or else the states.

    If the states would need too many panels, each is summed over its strata.
    """
    asked = names or list(result._outputs.named if result._outputs else ())
    families = {name: result._family(name) for name in asked or result._system.naming.blocks["state"]}
    crowded, panels = sum(family.members.size for family in families.values()) > _MOST_PANELS, {}
    for name, family in families.items():
        values = result[name].reshape(len(result.y), -1, len(result.t))
        if crowded and family.axes and not asked:
            panels[f"sum({name})"] = values.sum(axis=1)
        else:
            panels |= dict(zip(member_names(name, family.axes), values.swapaxes(0, 1), strict=True))
    return panels
