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
    """The slope and, if the problem is stiff, its Jacobian, as functions of (t, y, p)."""
    if plain:
        return work.slope(), work.jacobian
    import numba

    fill = numba.njit(work.equations(math), fastmath=True, inline="always")

    @numba.njit(fastmath=True)
    def slope(t: float, y: Array, p: Array) -> Array:
        dy = np.empty_like(y)
        fill(dy, t, y, p)
        return dy

    return slope, work.jacobian and numba.njit(work.jacobian)


def solve_ivp(method: str, work: Workload, plain: bool = False) -> Iterator[Entry]:
    from scipy import integrate

    if work.jacobian and method == "RK45":
        return
    slope, jacobian = callbacks(work, plain)
    options = {"method": method, "t_eval": work.times} | ({"jac": jacobian} if jacobian else {})
    options |= work.band
    run = functools.partial(integrate.solve_ivp, t_span=work.span, **options)

    def apart(floor: float, rtol: float) -> Job:
        return lambda: [run(slope, y0=work.y0, args=(p,), rtol=rtol, atol=floor * rtol).y for p in work.p[:SAMPLE]]

    def together(floor: float, rtol: float) -> Job:
        system, start = work.stacked(), np.repeat(work.y0, len(work.p))
        return lambda: run(system, y0=start, rtol=rtol, atol=floor * rtol).y

    def unstack(y: Array) -> Array:
        return y.reshape(len(work.y0), len(work.p), -1).transpose(1, 0, 2)

    for floor in work.floors:
        if work.varied and method == "RK45":
            yield Entry(f"members as one system, {atol_text(floor)}", functools.partial(together, floor), unstack)
        else:
            yield Entry(atol_text(floor), functools.partial(apart, floor))


def odeint(work: Workload, plain: bool = False) -> Iterator[Entry]:
    from scipy import integrate

    slope, jacobian = callbacks(work, plain)
    times, band = np.union1d(0.0, work.times), {"ml": 1, "mu": 1} if work.tridiagonal else {}

    def prepare(floor: float, rtol: float) -> Job:
        options = {"Dfun": jacobian, "rtol": rtol, "atol": floor * rtol, "tfirst": True, "mxstep": work.most_steps}
        return lambda: [integrate.odeint(slope, work.y0, times, (p,), **options, **band) for p in work.p[:SAMPLE]]

    def arrange(runs: list[Array]) -> Array:
        return np.array(runs)[:, -len(work.times) :].transpose(0, 2, 1)

    for floor in work.floors:
        yield Entry(atol_text(floor), functools.partial(prepare, floor), arrange)
