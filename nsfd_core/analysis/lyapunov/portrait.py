"""The figure of `--global --plot`: solutions from several initial values, and a scheme's long-run values against h."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nsfd_core.analysis.audit.model_equilibria import why_not_steady
from nsfd_core.analysis.audit.region import AuditSpace, Region
from nsfd_core.analysis.derive.notation import printable
from nsfd_core.analysis.lyapunov.long_runs import step_cost
from nsfd_core.analysis.lyapunov.refutation import Refuter
from nsfd_core.analysis.lyapunov.theorem import PLACEHOLDER_SCHEME, Theorem
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.model.model import Model
from nsfd_core.schemes.step import Scheme

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZES, _SHOWN = 120, 120  # the bifurcation diagram's number of step sizes, and of late steps drawn from each run
_PATHS, _PER_SIZE = 7, 3  # the number of runs in the phase portrait, and at each step size of the diagram
_WORK = 2e9  # the most arithmetic operations to spend on the runs of one panel


class Portrait(NamedTuple):
    """The data needed to draw the figure, in a form that can be pickled.

    `steps` is the range of step sizes. `start` and `h` are the counterexample's initial values and step size, if any.
    """

    model: Model
    scheme: Scheme | None
    denominator: str | None
    steps: tuple[float, float] | None
    start: Array | None
    h: float | None

    @staticmethod
    def of(theorem: Theorem) -> Portrait:
        space, found = (theorem.refuter or theorem).space, theorem.refutation
        scheme = space.step.scheme if theorem.of_scheme else None
        witness = (None, None) if found is None else (found.start, found.h)
        return Portrait(space.model, scheme, space.step.denominator, space.region.h, *witness)

    def figure(self, ax: Axes | None = None) -> Figure:
        from nsfd_core.plotting import legend_on, literal, new_figure, without_offsets

        if reason := why_not_steady(self.model):
            raise InputError(f"there are no long runs to draw. {reason}")
        step = StepMap(self.model, self.scheme or PLACEHOLDER_SCHEME, None, None, self.denominator)
        refuter = Refuter(AuditSpace(step, Region(h=self.steps)))
        if not (refuter.runs.can_run and refuter.starts):
            raise InputError(f"there are no long runs to draw: {refuter.why_no_runs}.")
        # Distant initial values go last, since they would hide what happens near the equilibria.
        initial, *others = refuter.starts
        others.sort(key=lambda start: bool((np.abs(start) > 2 * refuter.runs.sizes + np.abs(initial)).any()))
        others = [start for start in (initial, *others) if self.start is None or (start != self.start).any()]
        starts = [*([] if self.start is None else [self.start]), *others][:_PATHS]
        states = list(dict.fromkeys([0, *self.model.system.infected[-1:], *range(len(initial))]))[:2]

        if ax is not None:
            self._paths(ax, refuter, starts, states)
            return legend_on(ax)
        panels = 1 + bool(self.scheme)
        figure = new_figure(1.5 + 4.6 * panels, 4.8)
        if self.scheme:
            self._against_h(figure.add_subplot(1, 2, 1), refuter, starts[:_PER_SIZE], states[-1])
        self._paths(figure.add_subplot(1, panels, panels), refuter, starts, states)
        pairs = (pair for ax in figure.axes for pair in zip(*ax.get_legend_handles_labels(), strict=True))
        handles = {label: handle for handle, label in pairs}
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=3 * panels - 1, frameon=False)
        name = printable(self.model.name or self.model.source or "the model")
        figure.suptitle(literal(f"{printable(self.scheme.label)} on {name}" if self.scheme else name), wrap=True)
        return without_offsets(figure)

    def _against_h(self, ax: Axes, refuter: Refuter, starts: list[Array], k: int) -> None:
        """Draw a bifurcation diagram: the values of state k late in each run, against the step size."""
        from nsfd_core.plotting import BLUE, VERMILION, literal

        space, tried, lost = refuter.space, refuter.step_sizes(), []
        highest = min(tried[-1], max(100 / space.rates[0], 30 * (self.h or 0)))
        count = _affordable(space.step, _SIZES * len(starts), 100_000)
        late = np.random.default_rng(0).integers(count * 3 // 4, count, _SHOWN)
        marks = np.unique(np.append(count - np.arange(16), late))
        for h in np.geomspace(min(tried[0], self.h or np.inf), highest, _SIZES).tolist():
            runs = [space.step.run(start.tolist(), (0.0, count * h), h, marks * h) for start in starts]
            values = np.concatenate([[], *(run.y[k] for run in runs if not run.failure)])
            values = values[np.abs(values) < 1e6 * space.scales[k]]
            ax.plot([h] * len(values), values, ".", color=BLUE, markersize=2, label="late steps", rasterized=True)
            lost += [h] * any(run.failure for run in runs)
        for point in (point for point in refuter.equilibria if point.stable):
            ax.axhline(point.state[k], color="black", linewidth=1, zorder=1)
        if lost:
            look: dict[str, Any] = {"color": VERMILION, "markersize": 4, "transform": ax.get_xaxis_transform()}
            ax.plot(lost, [0.98] * len(lost), "x", label="a run blows up or stops", **look)
        if self.h:
            ax.axvline(self.h, color=VERMILION, linewidth=1, linestyle=":")
        (bottom, top), least = ax.get_ylim(), 0.1 * refuter.runs.sizes[k]
        if top - bottom < 2 * least:  # otherwise the axis would magnify rounding errors
            ax.set_ylim((top + bottom) / 2 - least, (top + bottom) / 2 + least)
        ax.set(xscale="log", xlabel="step h", ylabel=literal(self.model.states[k]), title=f"After {count:,} steps")

    def _paths(self, ax: Axes, refuter: Refuter, starts: list[Array], states: list[int]) -> None:
        """Draw a phase portrait of two states, or a model's only state against time."""
        from nsfd_core.plotting import BLUE, VERMILION, literal

        space, plane = refuter.space, len(states) > 1
        h = self.h or float(f"{0.5 / space.rates[1]:.1g}")
        for k, start in enumerate(starts):
            if self.scheme:
                count = _affordable(space.step, _PATHS, 20_000 if plane else 60)
                run = space.step.run(start.tolist(), (0.0, count * h), h)
            else:
                longest = (300 if plane else 50 if self.model.system.lags else 10) / space.rates[0]
                end = min(refuter.runs.of_model(start).end or np.inf, longest)
                run = refuter.runs.run(start, end * np.linspace(0, 1, 20_000) ** 2, 1e-8)
            points = np.clip(run.y[states] if plane else np.vstack([run.t, run.y[states]]), -1e100, 1e100)
            failing, late = k == 0 and self.start is not None, points[:, points.shape[1] // 2 :]
            look: dict[str, Any] = {"color": VERMILION if failing else BLUE, "zorder": 2 + 4 * failing}
            ax.plot(*points[:, : 3 if run.failure else None], linewidth=0.7, alpha=0.6, **look)
            ax.plot(*late[:, : 0 if run.failure else None], ".", markersize=1.5, rasterized=True, **look)
            label = "counterexample" if failing else "other " * (self.start is not None) + "initial values"
            ax.plot(*points[:, :1], "s", markersize=4, label=label, **look)
        for point in refuter.equilibria:
            label = "stable equilibrium" if point.stable else "other equilibrium"
            if plane:
                face = "black" if point.stable else "white"
                ax.plot(*point.state[states], "o", color="black", markerfacecolor=face, label=label, zorder=5)
            else:
                dashes = "-" if point.stable else "--"
                ax.axhline(point.state[0], color="black", linewidth=1, linestyle=dashes, label=label)
        names = [literal(self.model.states[k]) for k in states]
        title = f"Runs at h = {h:g}" if self.scheme else "Solutions from several initial values"
        ax.set(xlabel=names[0] if plane else "time t", ylabel=names[-1], title=title)


def _affordable(step: StepMap, runs: int, most: int) -> int:
    """How many steps each of `runs` runs can take within the limit on work: a round number from 30 to `most`."""
    return int(float(f"{np.clip(_WORK / runs / step_cost(step), 30, most):.1g}"))
