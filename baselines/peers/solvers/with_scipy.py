"""SciPy's `solve_ivp` and `odeint`, on a right-hand side and a Jacobian compiled by numba."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from baselines.loops import Array
from baselines.peers.solvers.entry import SAMPLE, Entry, atol_text
from baselines.peers.timing import Job
from baselines.peers.workload import Workload


def callbacks(work: Workload, plain: bool) -> tuple[Any, Any]:
    """The right-hand side and, if the problem is stiff, its Jacobian, as functions of (t, y, p)."""
    if plain:
        return work.rhs(), work.jacobian
    import numba

    fill = numba.njit(work.equations(math), fastmath=True, inline="always")

    @numba.njit(fastmath=True)
    def rhs(t: float, y: Array, p: Array) -> Array:
        dy = np.empty_like(y)
        fill(dy, t, y, p)
        return dy

    return rhs, work.jacobian and numba.njit(work.jacobian)


def solve_ivp(method: str, work: Workload, plain: bool = False) -> Iterator[Entry]:
    from scipy import integrate

    if work.jacobian and method == "RK45":
        return
    rhs, jacobian = callbacks(work, plain)
    options = {"method": method, "t_eval": work.times} | ({"jac": jacobian} if jacobian else {})
    options |= work.band
    run = functools.partial(integrate.solve_ivp, t_span=work.span, **options)

    def one_by_one(ratio: float, rtol: float) -> Job:
        return lambda: [run(rhs, y0=work.y0, args=(p,), rtol=rtol, atol=ratio * rtol).y for p in work.p[:SAMPLE]]

    def together(ratio: float, rtol: float) -> Job:
        system, start = work.stacked(), np.repeat(work.y0, len(work.p))
        return lambda: run(system, y0=start, rtol=rtol, atol=ratio * rtol).y

    for ratio in work.atol_ratios:
        if work.varied and method == "RK45":
            yield Entry(f"members as one system, {atol_text(ratio)}", functools.partial(together, ratio), work.unstack)
        else:
            yield Entry(atol_text(ratio), functools.partial(one_by_one, ratio))


def odeint(work: Workload, plain: bool = False) -> Iterator[Entry]:
    from scipy import integrate

    rhs, jacobian = callbacks(work, plain)
    times, band = np.union1d(0.0, work.times), {"ml": 1, "mu": 1} if work.tridiagonal else {}

    def prepare(ratio: float, rtol: float) -> Job:
        options = {"Dfun": jacobian, "rtol": rtol, "atol": ratio * rtol, "tfirst": True, "mxstep": work.max_steps}
        return lambda: [integrate.odeint(rhs, work.y0, times, (p,), **options, **band) for p in work.p[:SAMPLE]]

    for ratio in work.atol_ratios:
        yield Entry(atol_text(ratio), functools.partial(prepare, ratio), work.from_rows)
