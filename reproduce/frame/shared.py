"""The standard sections of a paper's page: errors and observed orders, and other methods at the same cost."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baselines.reference import reference
from nsfd_core import Model
from nsfd_core.analysis.compare.reference import ReferenceRun, peak_error
from nsfd_core.analysis.compare.rows import BLOWN_UP, ComparisonRow, Trial, order_between
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import symbols_in, walk
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.solve import run_with_costs
from nsfd_core.storage import PathLike
from reproduce.frame.figures import ANY_MARKER, Curve, Panel
from reproduce.frame.markdown import escaped
from reproduce.frame.numbers import Rough
from reproduce.frame.pages import CARD
from reproduce.frame.report import Report, Section
from reproduce.frame.tables import Cell, Table

TRANSCRIPTION = "a machine transcription of the text, without the figures"
LIBRARY_SCHEMES = ("locally-exact",)  # the library's schemes that every page compares with the paper's
RESOLVED = 1e-8  # the least error printed, since the reference solution's error of 1e-12 would show in a smaller one
_RESOLVES_ORDER = 1e-9  # for errors above this, the reference's error changes an observed order by less than 0.003
OTHER_FIXED_POINT = "has a different fixed point"
_MOST_OUTPUTS = 1000
# How often one step evaluates the right-hand side. A scheme that is not listed does so once.
_STAGES = {"midpoint": 2, "heun": 2, "mprk22": 2, "pesn2": 2, "mprk43": 3, "pesn3": 3, "rk4": 4}
_TOLERANCES = (1e-2, 1e-3, 1e-6)
_ABOUT_OURS = (
    " The scheme locally-exact is this library's, not the paper's. It is positive at every step size, and locally "
    "stable exactly where the model is. Each step takes a Jacobian and a matrix exponential, and so costs more."
)
_ACCURACY = Section(
    "Error and observed order",
    "The errors are measured as in [the comparison above](#the-schemes-side-by-side). The order is read from the two "
    f"smallest steps whose errors exceed {_RESOLVES_ORDER:g}.",
)
_SAME_COST = Section(
    "Other methods at the same cost",
    "`mprk43` is this library's positive scheme of third order, and `auto` is its adaptive solver. The cost counts "
    "evaluations of the model's rates, and no linear algebra. `auto` is shown at several tolerances, and its figures "
    "move a little with the machine's rounding. Errors are maximum errors, relative to each state's peak.",
)


class Accuracy(NamedTuple):
    errors: list[float]  # one for each step size; infinite where the run failed
    order: float | None  # observed between the two smallest steps whose errors exceed _RESOLVES_ORDER


def accuracy(
    report: Report,
    model: Model,
    until: float,
    methods: Sequence[PathLike],
    steps: Sequence[float],
    *,
    problem: str,
    name: str = "accuracy",
    h: float | None = None,
    rest: ArrayLike | None = None,
) -> dict[str, Accuracy]:
    """Add a table and a figure of each method's error at the `steps`, and return the errors and observed orders.

    The runs go from t = 0 to `until`, and `steps` must be in decreasing order. `problem` names the model in captions,
    and `name` is the stem of the files.

    Each method also gets a row in the table "The schemes side by side". That row is for the step `h`, by default the
    largest, and gives the spectral radius at the equilibrium `rest`, if there is one.
    """
    times = _outputs(until, steps[0])
    found: dict[str, Accuracy] = {}
    for method in map(str, methods):
        rows = trial(model, method, times[-1], times=times).rows(steps)
        finer = (dataclasses.replace(row, resolution=_RESOLVES_ORDER) for row in rows)
        resolved = [row for row in finer if row.resolved and row.status == "ok"]
        found[method] = Accuracy(list(map(_error, rows)), order_between(*resolved[-2:]) if resolved[1:] else None)
    _add_to_card(report, model, until, found, h or steps[0], rest, problem)
    _start_once(report, _ACCURACY)
    report.table(
        name,
        f"Error on {problem}, from t = 0 to {until:g}.",
        ["method", *(f"h = {h:g}" for h in steps), "order"],
        [[report.label(method), *map(_error_cell, errors), order] for method, (errors, order) in found.items()],
        digits=3,
    )
    curves = [
        Curve(steps, [e if RESOLVED < e < math.inf else math.nan for e in errors], method, style=f"{ANY_MARKER}-")
        for method, (errors, _) in found.items()
        if any(RESOLVED < error < math.inf for error in errors)
    ]
    panel = Panel("step h", "error, relative to the peak", curves, xscale="log", yscale="log")
    report.figure(name, f"Error against the step on {problem}.", panel)
    return found


def same_cost(
    report: Report,
    model: Model,
    until: float,
    method: PathLike,
    h: float,
    *,
    problem: str,
    name: str = "same-cost",
    stages: int | None = None,
) -> dict[str, float]:
    """Add a table that compares `method` at the step `h` with `mprk43` and `auto` at about the same cost.

    The cost is the number of evaluations of the right-hand side. Give `stages` for a scheme file that evaluates it more
    than once in a step. Returns the error of each of the three methods.
    """
    method = str(method)
    times = _outputs(until, h)
    right = reference(model, times)
    budget = round(times[-1] / h) * (stages or _STAGES.get(method, 1))
    steps = max(1, budget // _STAGES["mprk43"])
    errors: dict[str, float] = {}
    rows: list[list[Cell]] = []
    for scheme, size, evaluations in [(method, h, budget), ("mprk43", times[-1] / steps, steps * _STAGES["mprk43"])]:
        errors[scheme] = _error(*trial(model, scheme, times[-1], times=times).rows([size]))
        rows.append([report.label(scheme), f"h = {size:.4g}", evaluations / budget, _error_cell(errors[scheme])])
    # All tolerances are shown, since rounding could change which of them comes nearest to the scheme's cost.
    runs = [_auto(model, rtol, times, right) for rtol in _TOLERANCES]
    for rtol, (evaluations, error) in zip(_TOLERANCES, runs, strict=True):
        rows.append(["auto", f"rtol = {rtol:g}", Rough(evaluations / budget), Rough(error)])
    # Of the runs within the budget the most accurate counts. If no run is within it, the cheapest does.
    errors["auto"] = min(runs, key=lambda run: (max(run[0], budget), run[1]))[1]
    _start_once(report, _SAME_COST)
    report.table(
        name,
        f"On {problem}, from t = 0 to {times[-1]:g}. A cost of 1 is the {budget:,} evaluations that "
        f"{escaped(report.label(method))} takes.",
        ["method", "setting", "cost", "error"],
        rows,
        digits=2,
    )
    return errors


def operations(model: Model, method: PathLike) -> int:
    """The number of arithmetic operations in one step, not counting those that do not depend on the state."""
    step = StepMap(model, method)
    return sum(bool(node.args) and not symbols_in(node).isdisjoint(step.y) for node in walk(step.updates or ()))


def trial(
    model: Model, method: PathLike, until: float, rest: ArrayLike | None = None, times: Array | None = None
) -> Trial:
    """The object with which `nsfd compare` measures a method, but with SciPy's solution as the reference."""
    point = None if rest is None else np.array(rest, dtype=float)
    return Trial(
        StepMap(model, method), (0.0, until), lambda t: ReferenceRun(reference(model, t), RESOLVED), point, times
    )


def _add_to_card(
    report: Report,
    model: Model,
    until: float,
    found: dict[str, Accuracy],
    h: float,
    equilibrium: ArrayLike | None,
    problem: str,
) -> None:
    """Add a row for each method to the table "The schemes side by side"."""
    times = _outputs(until, h)
    rows = list(report.tables[CARD].rows) if CARD in report.tables else []
    for k, (method, (_, order)) in enumerate(found.items()):
        runs = trial(model, method, times[-1], equilibrium, times)
        (row,), negative = runs.rows([h]), runs.run(h)[0].y.min() < 0
        error, radius = _error_cell(_error(row)), OTHER_FIXED_POINT if row.rests_elsewhere else row.radius
        where = "" if k else f"{problem}, h = {h:g}"
        rows.append([where, report.label(method), error, order, "yes" if negative else "no", radius])
    header = ["problem", "method", "error", "order", "goes negative", "spectral radius"]
    caption = (
        "These runs are ours. The error is the largest difference from a reference solution over all states and output "
        "times, relative to each state's peak. The order is observed as h falls."
    )
    rows = [[*cells, None][: len(header)] for cells in rows]  # rows of an earlier problem may lack the last column
    if any(cells[-1] is not None for cells in rows):
        caption += " The spectral radius is that of one step, at the model's stable equilibrium."
    else:
        header, rows = header[:-1], [cells[:-1] for cells in rows]
    caption += _ABOUT_OURS * any(cells[1] in LIBRARY_SCHEMES for cells in rows)
    report.tables[CARD] = Table(CARD, caption, header, rows, digits=[3, 3, 3, 3, 3, 5][: len(header)])


def _auto(model: Model, rtol: float, times: Array, right: Array) -> tuple[int, float]:
    """The number of evaluations of the right-hand side that `auto` takes at this tolerance, and its error."""
    run = run_with_costs(model, (0.0, times[-1]), times, rtol=rtol)
    if run.failure:
        raise run.failure
    return run.evaluations, peak_error(run.y, right)


def _start_once(report: Report, section: Section) -> None:
    """Start the section unless the page has it already, so that a paper's problems share one heading."""
    if section not in report.blocks:
        report.section(*section)


def _outputs(until: float, h: float) -> Array:
    """About _MOST_OUTPUTS output times at most. All are multiples of `h`, so that no output is interpolated."""
    count = math.floor(until / h * (1 + 1e-12))
    return h * np.append(np.arange(0.0, count, math.ceil(count / _MOST_OUTPUTS)), count)


def _error(row: ComparisonRow) -> float:
    return math.inf if row.error is None else row.error


def _error_cell(error: float) -> Cell:
    return "blows up" if error > BLOWN_UP else f"< {RESOLVED:g}" if error <= RESOLVED else error
