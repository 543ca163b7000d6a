"""The picture of long runs: where a scheme ends up at each h, and the paths from several starts."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nsfd_core.analysis.audit.model_equilibria import unsteady
from nsfd_core.analysis.audit.region import Region, Space
from nsfd_core.analysis.derive.notation import printable
from nsfd_core.analysis.lyapunov.refutation import Refuter
from nsfd_core.analysis.lyapunov.theorem import Theorem
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError
from nsfd_core.expr.numeric import Array
from nsfd_core.model.model import Model
from nsfd_core.schemes.step import Scheme

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZES, _SHOWN, _PATHS = 90, 120, 6  # step sizes; last steps at each; starts
_WORK = 2e9  # operations in all the steps


class Portrait(NamedTuple):
    """What it takes to draw one, in a form that pickles. `start` and `h` are the witness's."""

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

    def figure(self) -> Figure:
        from nsfd_core.plotting import literal, new_figure

        if reason := unsteady(self.model):
            raise InputError(f"there are no long runs to draw. {reason}")
        refuter = Refuter(Space(StepMap(self.model, self.scheme or "euler", None, None, self.denominator), Region(h=self.steps)))
        starts = [*([] if self.start is None else [self.start]), *refuter.starts][:_PATHS]
        if not starts:
            raise InputError("there are no long runs to draw: no positive start with the model's totals was found.")
        figure = new_figure(10.5 if self.scheme else 6.2, 4.8)
        states = list(dict.fromkeys([0, *self.model.system.infected[-1:], *range(len(self.model.states))]))[:2]
        if self.scheme:
            self._against_h(figure.add_subplot(1, 2, 1), refuter, starts, states[-1])
        self._paths(figure.add_subplot(1, 1 + bool(self.scheme), 1 + bool(self.scheme)), refuter, starts, states)
        handles = {label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=4 if self.scheme else 2, frameon=False)
        name = printable(self.model.name or self.model.source or "the model")
        figure.suptitle(literal(f"{printable(self.scheme.name)} on {name}" if self.scheme else name), wrap=True)
        return figure

    def _count(self, refuter: Refuter, runs: int, most: int) -> int:
        step = refuter.space.step
        return int(np.clip(_WORK / runs / (step.size + 50 if step.updates else 300_000), 30, most))

    def _against_h(self, ax: Axes, refuter: Refuter, starts: list[Array], k: int) -> None:
        from nsfd_core.plotting import BLUE, VERMILION, literal

        space, tried = refuter.space, refuter.step_sizes()
        low = min(tried[0], self.h or np.inf)
        sizes = np.geomspace(low, min(tried[-1], max(1e3 / space.rates[0], 100 * (self.h or 0))), _SIZES)
        count, lost = self._count(refuter, _SIZES * len(starts[:3]), 100_000), []
        marks = np.unique(np.append(count - np.arange(16), np.random.default_rng(0).integers(count * 3 // 4, count, _SHOWN)))
        for h in sizes.tolist():
            runs = [space.step.run(start.tolist(), (0.0, count * h), h, marks * h) for start in starts[:3]]
            values = np.concatenate([[], *(run.y[k] for run in runs if not run.failure)])
            values = values[np.abs(values) < 1e6 * space.scales[k]]
            ax.plot(np.full(len(values), h), values, ".", color=BLUE, markersize=2.5, label="late steps", rasterized=True)
            lost += [h] * any(run.failure for run in runs)
        for rest in (rest for rest in refuter.rests if rest.stable):
            ax.axhline(rest.state[k], color="black", linewidth=1, zorder=1, label="stable equilibrium")
        if lost:
            ax.plot(lost, [0.98] * len(lost), "x", color=VERMILION, markersize=4, transform=ax.get_xaxis_transform(), label="a run stops")
        if self.h:
            ax.axvline(self.h, color=VERMILION, linewidth=1, linestyle=":")
        bottom, top = ax.get_ylim()
        if top - bottom < 0.2 * abs(top) + 1e-3 * space.scales[k]:  # or rounding would fill the panel
            ax.set_ylim(np.add((top + bottom) / 2, np.array([-1, 1]) * (0.1 * abs(top) + 1e-3 * space.scales[k])))
        title = f"After {count:,} steps"
        ax.set(xscale="log", xlabel="step h", ylabel=literal(self.model.states[k]), title=title)

    def _paths(self, ax: Axes, refuter: Refuter, starts: list[Array], states: list[int]) -> None:
        from nsfd_core.plotting import BLUE, VERMILION, literal

        space, names = refuter.space, [literal(self.model.states[k]) for k in states]
        h = self.h or float(f"{1 / space.rates[1]:.1g}")
        for k, start in enumerate(starts):
            if self.scheme:
                count = self._count(refuter, _PATHS, 20_000 if states[1:] else 60)
                run = space.step.run(start.tolist(), (0.0, count * h), h)
            else:
                end = min(refuter.runs.of_model(start).end or np.inf, (300 if states[1:] else 10) / space.rates[0])
                run = refuter.runs.run(start, end * np.linspace(0, 1, 20_000) ** 2, 1e-8)
            y = np.where(np.abs(run.y) < 1e3 * (space.scales + np.abs(start))[:, None], run.y, np.nan)
            x, y = (y[states[0]], y[states[1]]) if states[1:] else (run.t, y[states[0]])
            failing = k == 0 and self.start is not None
            colour, label = (VERMILION, "the witness") if failing else (BLUE, "from other starts" if self.start is not None else "paths")
            ax.plot(x, y, color=colour, linewidth=0.5, alpha=0.5, zorder=2 + failing)
            ax.plot(x[len(x) // 2 :], y[len(x) // 2 :], ".", color=colour, markersize=1.5, zorder=2 + failing, rasterized=True)
            ax.plot(x[:1], y[:1], "s", color=colour, markersize=4, label=label, zorder=4)
        for rest in refuter.rests:
            kind = "stable" if rest.stable else "other"
            place = rest.state[states] if states[1:] else (ax.get_xlim()[1], rest.state[0])
            ax.plot(*place, "o", color="black", markerfacecolor="black" if rest.stable else "white", label=f"{kind} equilibrium", zorder=5)
        title = f"Paths at h = {h:g}" if self.scheme else "Paths from several starts"
        ax.set(xlabel=names[0] if states[1:] else "time t", ylabel=names[-1], title=title)
