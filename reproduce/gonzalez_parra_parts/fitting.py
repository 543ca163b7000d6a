"""Section 5: whether large steps make it cheaper to fit RSV to data."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from baselines.reference import reference
from nsfd_core.fitting.fit import fit
from nsfd_core.fitting.result import Fit
from nsfd_core.integrate.solve import run_with_costs
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.machine import best_seconds
from reproduce.frame.numbers import Rough
from reproduce.frame.report import Report
from reproduce.frame.tables import Cell, Table
from reproduce.gonzalez_parra_parts.runs import MATRIX_SCHEMES, NAMES, grid
from reproduce.gonzalez_parra_parts.settings import RSV

YEARS = 5
TIMES = grid(0.1, YEARS)[1:]
GUESS = {"b0": 55, "b1": 0.2, "phase": 0.1}
BOUNDS = {"b0": (30, 120), "b1": (0.01, 1), "phase": (-0.5, 0.5)}
_UNRESOLVED = 1e-4  # a smaller bias depends on where the optimiser stops


class Method(NamedTuple):
    name: str
    h: float | None = None

    def __str__(self) -> str:
        return f"{NAMES[self.name]}, h = {self.h:g}" if self.h else self.name

    def fit(self) -> Fit:
        options: dict[str, Any] = {"method": self.name, "h": self.h, "restarts": 0, "progress": False}
        return fit(RSV, _data(), observe={"I": "I"}, free=BOUNDS, parameters=GUESS, **options)

    def evaluations(self) -> int:
        """How often one run at the true parameters evaluates the right-hand side.

        This cost is the same on any machine.
        """
        if self.h:
            return round(YEARS / self.h) * (4 if self.name == "rk4" else 1)
        return run_with_costs(RSV, (0.0, float(YEARS)), TIMES, self.name).evaluations


MATRIX = [Method(name, h) for name in MATRIX_SCHEMES for h in (0.01, 0.005, 0.001, 0.0001)]
RIVALS = [Method("rk4", 0.05), Method("rk4", 0.025), Method("auto")]


def bias_against_cost(report: Report) -> float:
    """Add the table and figure of each method's bias and cost. Returns the least bias of schemes 1 to 4 at h = 0.01."""
    fits = {method: method.fit() for method in (*MATRIX, *RIVALS)}
    if stalled := [str(method) for method, result in fits.items() if not result.converged]:
        raise RuntimeError(f"the fit of RSV did not converge with: {'; '.join(stalled)}.")
    bias = {method: _bias(result) for method, result in fits.items()}
    cost = {method: method.evaluations() for method in fits}
    report.text(
        f"The data are the true I of RSV in Gambia at {len(TIMES)} times over {YEARS} years, without noise, so that "
        "each error in an estimate is the solver's. We fit b0, b1 and the phase by least squares, from "
        f"({', '.join(f'{value:g}' for value in GUESS.values())}). The bias is the largest relative error of the "
        "three. The cost is how often one run evaluates the rates; [timing.md](timing.md) times each fit."
    )
    rows: list[list[Cell]] = [["truth", None, *(RSV.parameters[name] for name in BOUNDS), None]]
    for method, result in fits.items():
        shown_cost = cost[method] if method.h else Rough(cost[method])
        shown_bias = bias[method] if bias[method] > _UNRESOLVED else f"< {_UNRESOLVED:g}"
        rows.append([str(method), shown_cost, *result.estimates.values(), shown_bias])
    header = ["method", "evaluations", *BOUNDS, "bias"]
    report.table("fitting", "RSV fitted to exact data.", header, rows, digits=[2, 2, 4, 4, 4, 2])
    _figure(report, bias, cost)
    report.timing(lambda: _measure(fits))

    large, rk4 = [method for method in MATRIX if method.h == MATRIX[0].h], RIVALS[0]
    least, most = (extreme(bias[method] for method in large) for extreme in (min, max))
    report.comparison(
        "fitting-cheaper",
        "Section 5",
        'The paper says that a fit with these schemes "can reduce" the effort, which one fit cannot refute. In ours, '
        f"at h = {large[0].h:g} a run takes {cost[large[0]]} evaluations, and the bias is {least:.2g} to {most:.2g}. "
        f"RK4 at h = {rk4.h:g} takes {cost[rk4]}, and its bias is {bias[rk4]:.2g}.",
    )
    return least


def _figure(report: Report, bias: Mapping[Method, float], cost: Mapping[Method, int]) -> None:
    curves = []
    for name in dict.fromkeys(method.name for method in bias):
        methods = [method for method in bias if method.name == name]
        rounded = [float(f"{max(bias[method], _UNRESOLVED):.2g}") for method in methods]
        curves.append(Curve([cost[method] for method in methods], rounded, name, style="o-", noisy=name == "auto"))
    panel = Panel("evaluations of the rates in one run", "bias", curves, xscale="log", yscale="log")
    report.figure("fitting", f"Bias against cost. A bias below {_UNRESOLVED:g} is drawn at that value.", panel)


@functools.cache
def _data() -> dict[str, object]:
    return {"t": TIMES, "I": reference(RSV, TIMES)[1]}


def _bias(result: Fit) -> float:
    return max(abs(value / RSV.parameters[name] - 1) for name, value in result.estimates.items())


def _measure(fits: Mapping[Method, Fit]) -> Table:
    rows: list[list[Cell]] = [[str(m), result.solves, best_seconds(m.fit, 2)] for m, result in fits.items()]
    caption = "**Our table:** The runs of the model and the processor time in each fit of RSV, once compiled."
    return Table("fitting", caption, ["method", "runs", "seconds"], rows, digits=3)
