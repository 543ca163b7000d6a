"""heyoka: Taylor's method, compiled by LLVM for each order; in batch mode for an ensemble."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from baselines.loops import Array
from baselines.peers.solvers.entry import Entry
from baselines.peers.timing import Job
from baselines.peers.workload import Workload


def heyoka(work: Workload) -> Iterator[Entry]:
    import heyoka as hy

    if work.jacobian:
        return
    hy.set_nthreads(1)
    hy.llvm_state.set_diskcache_enabled(False)  # cached code would hide the time that compiling takes
    y = hy.make_vars(*work.model.states)
    dy: list[Any] = [None] * len(y)
    work.equations(hy)(dy, hy.time, y, hy.par)
    system, times = list(zip(y, dy, strict=True)), np.union1d(0.0, work.times)
    options = {"fast_math": True, "force_avx512": True}

    def single(tol: float) -> Job:
        integrator = hy.taylor_adaptive(system, work.y0, pars=work.p[0], tol=tol, **options)

        def job() -> list[Array]:
            integrator.time, integrator.state[:] = 0.0, work.y0
            return [integrator.propagate_grid(times, max_steps=work.max_steps)[-1][..., None]]

        return job

    def batch(width: int, tol: float) -> Job:
        start, grid = (np.repeat(column[:, None], width, axis=1) for column in (work.y0, times))
        integrator = hy.taylor_adaptive_batch(system, start, tol=tol, **options)
        padded = np.resize(work.p, (math.ceil(len(work.p) / width), width, work.p.shape[1]))
        batches = padded.transpose(0, 2, 1).copy()

        def job() -> list[Array]:
            state, pars, results = integrator.state, integrator.pars, []
            for p in batches:
                integrator.set_time(0.0)
                state[:], pars[:] = start, p
                results.append(integrator.propagate_grid(grid, max_steps=work.max_steps)[-1])
            return results

        return job

    def arrange(results: list[Array]) -> Array:
        return np.concatenate([y.T for y in results])[: len(work.p), :, -len(work.times) :]

    if not work.varied:
        yield Entry("scalar", single, arrange)
        return
    for width in (k * hy.recommended_simd_size() for k in (1, 2, 4)):
        yield Entry(f"batches of {width}", functools.partial(batch, width), arrange)
