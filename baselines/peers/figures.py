"""The benchmark's two figures, each with a panel for every workload."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from baselines.peers.answers import COUNTS
from baselines.peers.race import TARGETS, Results, SolverResult, TimedRun
from baselines.peers.solvers import SOLVERS
from nsfd_core.plotting import PALETTE, new_figure


def work_precision(results: Results) -> Figure:
    def draw(ax: Axes, by_solver: list[SolverResult]) -> None:
        ax.set(xlabel="error", ylabel="time (ms)", xlim=(3e-2, 3e-8))
        for target in TARGETS:
            ax.axvline(target, color="0.8", linewidth=0.8)
        for result in by_solver:
            front = _front(result.trials)
            errors, times = [trial.error for trial in front], [1e3 * trial.seconds for trial in front]
            ax.plot(errors, times, **_style(result.solver))

    return _panels(results, draw, [])


def time_to_answers(results: Results) -> Figure:
    def draw(ax: Axes, by_solver: list[SolverResult]) -> None:
        ax.set(xlabel="answers from a new model", ylabel="total time (s)")
        ax.set_xticks(COUNTS, [f"{count:,}" for count in COUNTS])
        ax.set_xticks([], minor=True)
        for result in by_solver:
            ways = {count: series for count in COUNTS if (series := result.soonest(count))}
            totals, style = [series.total(count) for count, series in ways.items()], _style(result.solver)
            measured = [series.measured(count) for count, series in ways.items()]
            ax.plot(list(ways), totals, markerfacecolor="white", **style)
            ax.plot(list(ways), totals, markevery=measured, linestyle="none", **style)

    key = [
        Line2D([], [], color="0.3", marker="o", markersize=5, markerfacecolor=face, linestyle="none", label=label)
        for label, face in (("measured", "0.3"), ("extrapolated", "white"))
    ]
    return _panels(results, draw, key)


def _panels(results: Results, draw: Callable[[Axes, list[SolverResult]], None], key: list[Line2D]) -> Figure:
    figure = new_figure(10, 0.6 + 3.4 * (rows := (len(results) + 1) // 2))
    for k, (work, by_solver) in enumerate(results.items(), 1):
        draw(figure.add_subplot(rows, 2, k, xscale="log", yscale="log", title=f"({work.key}) {work.title}"), by_solver)
    ran = {result.solver for by_solver in results.values() for result in by_solver if result.trials}
    handles = [Line2D([], [], label=solver, **_style(solver)) for solver in SOLVERS if solver in ran] + key
    figure.legend(handles=handles, loc="outside lower center", ncols=(len(handles) + 1) // 2, frameon=False)
    return figure


def _style(solver: str) -> dict[str, Any]:
    place = list(SOLVERS).index(solver)
    weight = {"linewidth": 2.4, "zorder": 3} if solver == "nsfd" else {"linewidth": 1.1}
    return {"color": PALETTE[place], "marker": "os^vDPXp"[place], "markersize": 5} | weight


def _front(trials: list[TimedRun]) -> list[TimedRun]:
    """The Pareto front: the runs that no other run beats in both error and time."""
    front: list[TimedRun] = []
    for trial in sorted((trial for trial in trials if 0 < trial.error < 0.1), key=lambda trial: trial.error):
        if not front or trial.seconds < front[-1].seconds:
            front.append(trial)
    return front
