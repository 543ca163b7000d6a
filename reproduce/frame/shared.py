"""The sections that every paper's page has."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.reference import peak_error, reference
from nsfd_core import Model, NsfdWarning, solve
from nsfd_core.analysis.audit.order import observed_orders
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.solve import run_with_costs
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.numbers import Rough
from reproduce.frame.report import Report
from reproduce.frame.tables import Cell

RESOLVED = 1e-8  # the reference is good to about 1e-12, and would show in the third digit of a smaller error
_MOST_OUTPUTS = 1000
_STAGES = {"midpoint": 2, "heun": 2, "mprk22": 2, "mprk43": 3, "rk4": 4}  # evaluations in a step; others take one
_TOLERANCES = (1e-2, 1e-3, 1e-6)
_STYLES = ("o-", "s-", "^-", "x--", "+:")  # so that equal errors do not hide one another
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
        [[method, *map(_error_cell, errors), order] for method, (errors, order) in found.items()],
        digits=3,
    )
    curves = [
        Curve(steps, [error if RESOLVED < error < math.inf else math.nan for error in errors], method, style=style)
        for (method, (errors, _)), style in zip(found.items(), itertools.cycle(_STYLES))
        if any(RESOLVED < error < math.inf for error in errors)
    ]
    panel = Panel("step h", "error, as a share of the peak", curves, xscale="log", yscale="log")
    report.figure(name, f"Error against the step on {problem}.", panel)
    return found


def same_cost(
    report: Report, model: Model, until: float, method: str, h: float, *, problem: str, name: str = "same-cost"
) -> dict[str, float]:
    """The error of `method` at the step `h`, of `mprk43` at the same cost, and of `auto` at the nearest one."""
    times = _outputs(until, h)
    right = reference(model, times)
    budget = round(times[-1] / h) * _STAGES.get(method, 1)
    steps = max(1, budget // _STAGES["mprk43"])
    errors: dict[str, float] = {}
    rows: list[list[Cell]] = []
    for scheme, size, evaluations in [(method, h, budget), ("mprk43", times[-1] / steps, steps * _STAGES["mprk43"])]:
        errors[scheme] = _error(model, scheme, size, times, right)
        rows.append([scheme, f"h = {size:.4g}", evaluations / budget, _error_cell(errors[scheme])])
    # Every tolerance is shown: which one just fits the budget could change with the machine's rounding.
    runs = [_auto(model, rtol, times, right) for rtol in _TOLERANCES]
    for rtol, (evaluations, error) in zip(_TOLERANCES, runs, strict=True):
        rows.append(["auto", f"rtol = {rtol:g}", Rough(evaluations / budget), Rough(error)])
    errors["auto"] = min(runs, key=lambda run: (max(run[0], budget), run[1]))[1]
    _heading(report, "What `auto` and `mprk43` reach at the same cost")
    report.table(
        name,
        f"On {problem}, from t = 0 to {times[-1]:g}. A cost of 1 is the {budget:,} evaluations of the model's rates "
        f"that `{method}` takes; linear algebra is not counted. `auto` chooses its own steps, so it is shown at "
        f"several tolerances, and its figures move a little with the machine's rounding. {_ERROR}",
        ["method", "setting", "cost", "error"],
        rows,
        digits=2,
    )
    return errors


def _auto(model: Model, rtol: float, times: Array, right: Array) -> tuple[int, float]:
    """Its evaluations of the rates, and its error."""
    run = run_with_costs(model, (0.0, times[-1]), times, rtol=rtol)
    if run.failure:
        raise run.failure
    return run.evaluations, peak_error(run.y, right)


def _heading(report: Report, title: str) -> None:
    """A paper with two problems has both under one heading."""
    if f"## {title}" not in report.blocks:
        report.section(title)


def _outputs(until: float, h: float) -> Array:
    """Points of the grid of `h`, so that no output is interpolated."""
    count = math.floor(until / h * (1 + 1e-12))
    return h * np.append(np.arange(0.0, count, math.ceil(count / _MOST_OUTPUTS)), count)


def _error(model: Model, method: str, h: float, times: Array, right: Array) -> float:
    with warnings.catch_warnings(action="ignore", category=NsfdWarning):  # a lost total is part of the error
        run = solve(model, (0, times[-1]), method, h=h, t_eval=times, on_failure="keep")
    return math.inf if run.failure else peak_error(run.y, right)


def _error_cell(error: float) -> Cell:
    return "blows up" if error > 1e3 else f"< {RESOLVED:g}" if error <= RESOLVED else error


def _order(steps: Sequence[float], errors: Sequence[float]) -> float | None:
    resolved = [(h, error) for h, error in zip(steps, errors, strict=True) if RESOLVED < error < math.inf]
    return float(observed_orders(*zip(*resolved, strict=True))[-1]) if len(resolved) > 1 else None
