"""CyRK's methods, which are written in C++."""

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


def cyrk(work: Workload, plain: bool = False) -> Iterator[Entry]:
    return _from_python(work, plain) if plain or work.tridiagonal else _from_numba(work)


def _methods(work: Workload) -> tuple[str, ...]:
    if work.tridiagonal:
        return ("LSODA",)  # BDF and Radau would factorise a dense matrix
    return ("LSODA", "BDF", "RADAU") if work.jacobian else ("RK45", "TSIT5", "DOP853", "VERN7", "VERN8")


def _from_numba(work: Workload) -> Iterator[Entry]:
    """`nbsolve2_ivp` on a C callback, called from a compiled loop over the members."""
    import numba
    from CyRK.nb.numba_solver import cyjit_sig, nbsolve2_ivp

    most = work.max_steps
    callback: Any = numba.cfunc(cyjit_sig, fastmath=True, error_model="numpy")(work.equations(math))

    @numba.njit
    def run(address: int, method: str, y0: Array, p: Array, times: Array, rtol: float, atol: float) -> Array:
        out = np.empty((len(p), len(times), len(y0)))
        for m in range(len(p)):
            result = nbsolve2_ivp(
                address, (0.0, times[-1]), y0, method, times, args=p[m], rtol=rtol, atol=atol,
                expected_size=len(times) + 1, max_num_steps=most, force_retain_solver=False,
            )  # fmt: skip
            if result.success:
                source, target = np.ascontiguousarray(result.y.T).ravel(), out[m].ravel()  # both are views, not copies
                for k in range(len(target)):  # numba's slice assignment is several times as slow
                    target[k] = source[k]
            else:
                out[m] = np.nan
            result.free()
        return out

    def prepare(method: str, ratio: float, rtol: float) -> Job:
        return functools.partial(run, callback.address, method, work.y0, work.p, work.times, rtol, ratio * rtol)

    for method in _methods(work):
        for ratio in work.atol_ratios:
            setting = f"{method}, {atol_text(ratio)}"
            yield Entry(setting, functools.partial(prepare, method, ratio), lambda y: y.transpose(0, 2, 1))


def _from_python(work: Workload, plain: bool) -> Iterator[Entry]:
    """CyRK's `pysolve_ivp`, the only one of its calls that takes a plain Python function or a banded Jacobian."""
    import numba
    from CyRK import pysolve_ivp

    rhs = work.rhs() if plain else numba.njit(work.equations(math), fastmath=True, error_model="numpy")
    options = {"pass_dy_as_arg": not plain, "max_num_steps": work.max_steps, "expected_size": len(work.times) + 1}
    options |= work.band

    def prepare(method: str, ratio: float, rtol: float) -> Job:
        run = functools.partial(pysolve_ivp, rhs, work.span, work.y0, method, work.times, **options)
        return lambda: [run(args=(p,), rtol=rtol, atol=ratio * rtol) for p in work.p[:SAMPLE]]

    def arrange(runs: list[Any]) -> Array:
        return np.array([run.y for run in runs])

    for method in _methods(work):
        for ratio in work.atol_ratios:
            yield Entry(f"{method}, {atol_text(ratio)}", functools.partial(prepare, method, ratio), arrange)
