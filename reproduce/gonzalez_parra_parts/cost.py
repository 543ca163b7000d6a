"""Tables 3 and 4, and the claim that the schemes take less effort."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from baselines.equations import EQUATIONS
from baselines.loops import SCHEMES, numpy_loop
from baselines.reference import peak_error, reference
from nsfd_core import Model, solve
from nsfd_core.compiler.tiers import forced
from reproduce.frame.points import in_brackets
from reproduce.frame.report import Report, slug
from reproduce.frame.shared import operations
from reproduce.frame.tables import Cell, Table
from reproduce.gonzalez_parra_parts.runs import (
    COUGH,
    HORIZON,
    MATRIX_SCHEMES,
    NAMES,
    RSV,
    SEASONAL,
    WHOOPING_COUGH,
    Run,
    quietly,
)

_MODELS = {"whooping cough": WHOOPING_COUGH, "RSV": RSV}
_SAMPLED_STEPS = 2000
_RTOL, _ATOL = 1e-6, 1e-12


class Workload(NamedTuple):
    model: Model
    problem: str
    h: float
    printed: Mapping[int, Sequence[str]]  # seconds for each of SCHEMES, by the end of the span


WORKLOADS = {
    3: Workload(
        WHOOPING_COUGH,
        "whooping cough from start A",
        0.0005,
        {25: ("16.87", "16.84", "16.12", "16.26", "54.32"), 50: ("73.9", "74.0", "77.2", "74.7", "240.3")},
    ),
    4: Workload(
        RSV,
        "RSV in Gambia",
        0.0001,
        {3: ("37.9", "36.0", "40.5", "34.6", "93.9"), 25: ("83.2", "100.4", "88.8", "88.9", "256.9")},
    ),
}


def timing_table(report: Report, number: int) -> None:
    workload, source = WORKLOADS[number], f"Table {number}"
    for end, row in workload.printed.items():
        for scheme, seconds in zip(SCHEMES, row, strict=True):
            statement = f"Over [0, {end}], {NAMES[scheme]} takes {seconds} s."
            report.measured(
                slug(f"table{number} {scheme} {end}"),
                source,
                statement,
                published=seconds,
                quote="Comparison of the computation time",
            )
    (short, long), printed = workload.printed, np.array([*workload.printed.values()], dtype=float)
    dearer, growth = printed[:, -1:] / printed[:, :-1], printed[1] / printed[0]
    report.measured(
        f"table{number}-rk4-dearer",
        "Section 4",
        f"On {workload.problem}, at the same step, Euler and the matrix schemes take less time than RK4.",
        note=f"In {source} RK4 takes {dearer.min():.1f} to {dearer.max():.1f} times as long as the others. "
        f"There, {long / short:.2g} times the steps take {growth.min():.1f} to {growth.max():.1f} times as long.",
        quote="the matrix NSFD schemes and Euler are less expensive in computational time "
        "than the 4-th order Runge-Kutta",
    )
    report.timing(lambda: _measure(number))


def less_effort(report: Report) -> None:
    rival, runs = Run("rk4", 0.004), [Run(method, 0.001) for method in MATRIX_SCHEMES]
    work = {name: [operations(m, method) for method in (*MATRIX_SCHEMES, "rk4")] for name, m in _MODELS.items()}
    settings = {**COUGH, **SEASONAL}
    wins = [any(run.error(*setting) < rival.error(*setting) for run in runs) for setting in settings.values()]
    report.depends(
        "less-effort",
        "Abstract",
        "The schemes solve these models with less effort than RK4.",
        {f"equal steps, on {name}": max(counts[:-1]) < counts[-1] for name, counts in work.items()}
        | {"equal accuracy": all(wins)},
        quote="solve numerically systems describing epidemics with less computational effort",
        note="Equal steps are the paper's evidence: a step of schemes 1 to 4 and of RK4 takes "
        f"{' and '.join(f'{in_brackets(counts)} operations on {name}' for name, counts in work.items())}. "
        f"Equal accuracy is our reading: with {round(HORIZON / runs[0].h):,} evaluations of the rates each, one of the "
        f"four is more accurate than RK4 in {sum(wins)} of {len(wins)} settings.",
    )


def best_seconds(job: Callable[[], object], repeats: int) -> float:
    best = math.inf
    for _ in range(repeats):
        start = time.process_time()
        job()
        best = min(best, time.process_time() - start)
    return best


def _measure(number: int) -> Table:
    model, problem, h, printed = WORKLOADS[number]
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
        f"**Table {number}.** Seconds of processor time on {problem}, at h = {h:g}, with every step stored. The NumPy "
        f"loops use the paper's matrix formulas; they are timed over {_SAMPLED_STEPS:,} steps and scaled to the span "
        f"(`make bench` runs them in full). Compiled is `solve`, warm. RK45 and LSODA are SciPy's `solve_ivp`, with "
        f"rtol = {_RTOL:g} and atol = {_ATOL:g}. The error is the largest over states and 1,001 times, each state "
        "scaled by its peak; below about 1e-10 it is the reference's own.",
        ["span", "method", "paper", "NumPy loop, scaled", "compiled", "loop / compiled", "SciPy", "error"],
        rows,
        digits=3,
    )
