"""The picture of a sweep."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nsfd_core.ensemble.result import Sweep
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.strata import member_names
from nsfd_core.plotting import literal, new_figure, time_axis

_MOST_CURVES, _MOST_PANELS = 300, 12


def draw(result: Sweep, varied: dict[str, Array], name: str) -> Figure:
    """A panel for each state and a curve for each member, coloured by the first of the `varied` values."""
    members, panels = len(result.y), _panels(result)
    states = list(panels)[:_MOST_PANELS]
    shown = np.random.default_rng(0).choice(members, min(members, _MOST_CURVES), replace=False)
    label, values = next(iter(varied.items()))
    columns = len(states) if len(states) < 4 else 2 if len(states) == 4 else 3
    rows = math.ceil(len(states) / columns)
    figure = new_figure(max(6.5, 1.2 + 3.2 * columns), 0.9 + 2.7 * rows)
    scale = Normalize(values.min(), values.max())
    for i, state in enumerate(states):
        ax = figure.add_subplot(rows, columns, i + 1, ylabel=literal(state))
        times = time_axis(ax, result.t, result._system.calendar)
        curves = np.stack(np.broadcast_arrays(times, panels[state][shown]), axis=-1)
        lines = LineCollection(list(curves), array=values[shown], cmap="viridis", norm=scale)
        lines.set(linewidth=1.4 if members <= 30 else 0.7, alpha=1 if members <= 30 else 0.7)
        ax.add_collection(lines)
        ax.autoscale_view()
    figure.colorbar(lines, ax=figure.axes, label=literal(label))
    facts = [result.method, f"{members:,} members" if members == len(shown) else f"{len(shown)} of {members:,} members"]
    facts += [f"{len(result.failures):,} failed"] * bool(result.failures)
    facts += [f"the first {len(states)} of {len(panels)} states"] * (len(states) < len(panels))
    figure.suptitle(literal(f"{name} ({', '.join(facts)})" if name else ", ".join(facts)), wrap=True)
    return figure


def _panels(result: Sweep) -> dict[str, Array]:
    """The outputs if there are any, or else the states. Where they are too many, each name's members are added."""
    own = list(result._outputs.named) if result._outputs else list(result._system.naming.blocks["state"])
    families = {name: result._family(name) for name in own}
    crowded, panels = sum(family.members.size for family in families.values()) > _MOST_PANELS, {}
    for name, family in families.items():
        values = result[name].reshape(len(result.y), -1, len(result.t))
        if crowded and family.axes and not result._outputs:
            panels[f"sum({name})"] = values.sum(axis=1)
        else:
            panels |= dict(zip(member_names(name, family.axes), values.swapaxes(0, 1), strict=True))
    return panels
