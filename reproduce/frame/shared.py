"""The sections that every paper's page has."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.reference import peak_error, reference
from nsfd_core import Model, solve
from nsfd_core.model.numeric import Array
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.report import Report
from reproduce.frame.tables import Cell

RESOLVED = 1e-8  # the reference is good to about 1e-12, and would show in the third digit of a smaller error
_MOST_OUTPUTS = 1000
_ERROR = "The error is the largest over states and output times, each state scaled by its peak."


class Accuracy(NamedTuple):
    errors: list[float]  # one for each step size; infinite where the run failed
    order: float | None  # between the two smallest steps whose errors are resolved


def accuracy(
    report: Report,
    model: Model,
    until: float,
    methods: Sequence[str],
    steps: Sequence[float],
    *,
    problem: str,
    name: str = "accuracy",
) -> dict[str, Accuracy]:
    """Each method's error against the reference at the `steps`, largest first, and its observed order."""
    times = _outputs(until, steps[0])
    right = reference(model, times)
    found: dict[str, Accuracy] = {}
    for method in methods:
        errors = [_error(model, method, h, times, right) for h in steps]
        found[method] = Accuracy(errors, _order(steps, errors))
    _heading(report, "Error against the reference, and observed order")
    report.table(
        name,
        f"Error on {problem}, from t = 0 to {until:g}. {_ERROR} The order is read from the two smallest steps "
        f"whose errors exceed {RESOLVED:g}.",
        ["method", *(f"h = {h:g}" for h in steps), "order"],
        [
            [method, *map(_error_cell, errors), None if order is None else f"{order:.2f}"]
            for method, (errors, order) in found.items()
        ],
        digits=3,
    )
    curves = [
        Curve(steps, [error if RESOLVED < error < math.inf else math.nan for error in errors], method, style="o-")
        for method, (errors, _) in found.items()
        if any(RESOLVED < error < math.inf for error in errors)
    ]
    panel = Panel("step h", "error, as a share of the peak", curves, xscale="log", yscale="log")
    report.figure(name, f"Error against the step on {problem}.", panel)
    return found


def same_cost(
    report: Report, model: Model, until: float, method: str, h: float, *, problem: str, name: str = "same-cost"
) -> dict[str, float]:
    """The errors of `method` at the step `h`, and of `mprk43` with as many evaluations of the rates."""
    budget = round(until / h)
    times = _outputs(until, h)
    right = reference(model, times)
    errors = {
        method: _error(model, method, h, times, right),
        "mprk43": _error(model, "mprk43", until / (budget // 3), times, right),
    }
    _heading(report, "What `auto` and `mprk43` reach at the same cost")
    report.table(
        name, f"On {problem}. {_ERROR}", ["method", "error"], [[m, _error_cell(e)] for m, e in errors.items()], 3
    )
    return errors


def _heading(report: Report, title: str) -> None:
    """A paper with two problems has both under one heading."""
    if f"## {title}" not in report.blocks:
        report.section(title)


def _outputs(until: float, h: float) -> Array:
    """Points of the grid of `h`, so that no output is interpolated."""
    count = math.floor(until / h * (1 + 1e-12))
    return h * np.arange(0, count + 1, math.ceil(count / _MOST_OUTPUTS), dtype=float)


def _error(model: Model, method: str, h: float, times: Array, right: Array) -> float:
    run = solve(model, (0, times[-1]), method, h=h, t_eval=times, on_failure="keep")
    return math.inf if run.failure else peak_error(run.y, right)


def _error_cell(error: float) -> Cell:
    return "blows up" if error > 1e3 else f"< {RESOLVED:g}" if error <= RESOLVED else error


def _order(steps: Sequence[float], errors: Sequence[float]) -> float | None:
    resolved = [(h, error) for h, error in zip(steps, errors, strict=True) if RESOLVED < error < math.inf]
    if len(resolved) < 2:
        return None
    (coarse, before), (fine, after) = resolved[-2:]
    return math.log(before / after) / math.log(coarse / fine)
