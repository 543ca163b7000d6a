"""Tables 3 and 4, and the claim that the schemes take less effort."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from baselines.equations import EQUATIONS
from baselines.loops import SCHEMES, numpy_loop
from baselines.reference import peak_error, reference
from nsfd_core import Model, solve
from nsfd_core.compiler.tiers import forced
from reproduce.frame.machine import best_seconds
from reproduce.frame.report import Report, slug
from reproduce.frame.shared import operations
from reproduce.frame.tables import Cell, Table
from reproduce.gonzalez_parra_parts.runs import MATRIX_SCHEMES, NAMES, Run, quietly
from reproduce.gonzalez_parra_parts.settings import COUGH_SETTINGS, HORIZON, RSV, RSV_NAMED, WHOOPING_COUGH, model_of

_SAMPLED_STEPS = 2000
_RTOL, _ATOL = 1e-6, 1e-12
_METHOD = (
    " Whooping cough has our start A, and RSV the values for Gambia. "
    "In both tables every step is stored. The NumPy loops use the paper's matrix formulas; they are timed over "
    f'{_SAMPLED_STEPS:,} steps and scaled to the span (`make bench` runs them in full). The column "compiled" is this '
    f"library's `solve`, after its first call. RK45 and LSODA are SciPy's `solve_ivp`, with rtol = {_RTOL:g} and "
    f"atol = {_ATOL:g}. The error is the largest over all states and 1,001 times, relative to each state's peak; below "
    "about 1e-10 it is the error of the reference solution."
)


class TimedProblem(NamedTuple):
    model: Model
    problem: str
    h: float
    printed: Mapping[int, Sequence[str]]  # for each final time, the paper's seconds for each of SCHEMES


TIMED_PROBLEMS = {
    3: TimedProblem(
        WHOOPING_COUGH,
        "whooping cough",
        0.0005,
        {25: ("16.87", "16.84", "16.12", "16.26", "54.32"), 50: ("73.9", "74.0", "77.2", "74.7", "240.3")},
    ),
    4: TimedProblem(
        RSV,
        "RSV",
        0.0001,
        {3: ("37.9", "36.0", "40.5", "34.6", "93.9"), 25: ("83.2", "100.4", "88.8", "88.9", "256.9")},
    ),
}


def timing_table(report: Report, number: int) -> None:
    timed, source = TIMED_PROBLEMS[number], f"Table {number}"
    rows: list[list[Cell]] = [[f"the paper's seconds over [0, {end}]", *row] for end, row in timed.printed.items()]
    rows.append(["our count of operations in one step", *(operations(timed.model, scheme) for scheme in SCHEMES)])
    report.table(
        number,
        f"The cost of solving {timed.problem} at h = {timed.h:g}. Our own seconds for {source} depend on the "
        f"machine, and [stand beside the paper's in timing.md](timing.md#table-{number}).",
        ["cost", *(NAMES[scheme] for scheme in SCHEMES)],
        rows,
    )
    for end, row in timed.printed.items():
        for scheme, seconds in zip(SCHEMES, row, strict=True):
            id = slug(f"table{number} {scheme} {end}")
            statement = f"Over [0, {end}], {NAMES[scheme]} takes {seconds} s."
            report.measured(id, source, statement, published=seconds, quote="Comparison of the computation time")
    (short, long), printed = timed.printed, np.array([*timed.printed.values()], dtype=float)
    rk4_ratios, growth = printed[:, -1:] / printed[:, :-1], printed[1] / printed[0]
    report.measured(
        f"table{number}-rk4-dearer",
        "Section 4",
        f"On {timed.problem}, at the same step, Euler and the matrix schemes take less time than RK4.",
        note=f"In {source} RK4 takes {rk4_ratios.min():.1f} to {rk4_ratios.max():.1f} times as long as the others. "
        f"Its longer span has {long / short:.2g} times the steps, and takes {growth.min():.1f} to {growth.max():.1f} "
        "times as long.",
        quote="the matrix NSFD schemes and Euler are less expensive in computational time "
        "than the 4-th order Runge-Kutta",
    )
    report.timing(lambda: _measure(number))


def less_effort(report: Report) -> None:
    ratios = [operations(m, "rk4") / operations(m, method) for m in (WHOOPING_COUGH, RSV) for method in MATRIX_SCHEMES]
    report.holds(
        "less-effort",
        "Abstract",
        "At the same step, which is the paper's measure in Tables 3 and 4, the schemes take less effort than RK4.",
        min(ratios) > 1,
        quote="solve numerically systems describing epidemics with less computational effort",
        assuming="that effort can be counted in arithmetic operations, which are the same on every machine",
        note=f"A step of RK4 takes {min(ratios):.1f} to {max(ratios):.1f} times as many as a step of schemes 1 to 4. "
        "Against Euler the paper shows no saving, and neither do we.",
        computed=min(ratios),
    )
    rival, runs = Run("rk4", 0.004), [Run(method, 0.001) for method in MATRIX_SCHEMES]
    models = [*map(model_of, COUGH_SETTINGS), *RSV_NAMED.values()]
    wins = sum(any(run.error(model) < rival.error(model) for run in runs) for model in models)
    report.comparison(
        "effort-at-equal-cost",
        "Abstract",
        f"The paper compares the methods at equal steps. We also gave each of them {round(HORIZON / runs[0].h):,} "
        f"evaluations of the rates over {HORIZON} years, from all our starts of whooping cough and from starts A and C "
        f"of RSV. RK4 is then more accurate than all four schemes in {len(models) - wins} of {len(models)} runs.",
    )


def _measure(number: int) -> Table:
    model, problem, h, printed = TIMED_PROBLEMS[number]
    parameters = dict(model.parameters)
    per_step = {
        scheme: best_seconds(functools.partial(numpy_loop, scheme, parameters, model.y0, h, _SAMPLED_STEPS), 2)
        / _SAMPLED_STEPS
        for scheme in SCHEMES
    }
    rows: list[list[Cell]] = []
    for end, published in printed.items():
        span, times = f"[0, {end}]", np.linspace(0, end, 1001)
        right = reference(model, times)
        for scheme, seconds in zip(SCHEMES, published, strict=True):
            run = functools.partial(solve, model, (0, end), scheme, h=h)
            with forced("optimised"), quietly():
                error, compiled = peak_error(run(t_eval=times).y, right), best_seconds(run, 5)
            loop = per_step[scheme] * end / h
            rows.append([span, NAMES[scheme], seconds, loop, compiled, round(loop / max(compiled, 1e-6)), None, error])
        rates = EQUATIONS[str(model.source)](**parameters)
        for method in ("RK45", "LSODA"):
            scipy = functools.partial(solve_ivp, rates, (0, end), model.y0, method, times, rtol=_RTOL, atol=_ATOL)
            error = peak_error(scipy().y, right)
            rows.append([span, method, None, None, None, None, best_seconds(scipy, 1), error])
    return Table(
        f"table{number}",
        f"Seconds of processor time on {problem}, at h = {h:g}.{_METHOD * (number == min(TIMED_PROBLEMS))}",
        ["span", "method", "paper", "NumPy loop, scaled", "compiled", "loop / compiled", "SciPy", "error"],
        rows,
        digits=3,
    )
