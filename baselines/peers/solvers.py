"""Each solver on its fastest path. Where that depends on the problem, it enters with several settings."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import nsfd_core
from baselines.peers.workloads import Workload
from nsfd_core.compiler.tiers import forced
from nsfd_core.expr.numeric import Array

Job = Callable[[], Any]
SAMPLE = 50  # the members run by a solver that needs a Python call for each


@dataclass(frozen=True, eq=False)
class Entry:
    """`prepare(tolerance)` gives the job to time; `arrange` makes its result members × states × times, untimed."""

    setting: str
    prepare: Callable[[float], Job]
    arrange: Callable[[Any], Array] = np.asarray


def nsfd(work: Workload) -> Iterator[Entry]:
    def prepare(rtol: float) -> Job:
        call = (
            functools.partial(nsfd_core.sweep, parameters=work.varied, workers=1, progress=False)
            if work.varied
            else nsfd_core.solve
        )
        job = functools.partial(call, work.model, work.span, t_eval=work.times, rtol=rtol)
        with forced("optimised"):  # as it is after a few calls
            job()
        return job

    yield Entry("auto", prepare, lambda result: result.y if work.varied else result.y[None])


def _for_scipy(work: Workload) -> tuple[Any, Any]:
    import numba

    fill = numba.njit(work.equations(math), fastmath=True, inline="always")

    @numba.njit(fastmath=True)
    def slope(t: float, y: Array, p: Array) -> Array:
        dy = np.empty_like(y)
        fill(dy, t, y, p)
        return dy

    return slope, work.jacobian and numba.njit(work.jacobian)


def _solve_ivp(method: str, work: Workload) -> Iterator[Entry]:
    from scipy.integrate import solve_ivp

    if work.jacobian and method == "RK45":
        return
    slope, jacobian = _for_scipy(work)
    options = {"method": method, "t_eval": work.times} | ({"jac": jacobian} if jacobian else {})

    def apart(floor: float, rtol: float) -> Job:
        run = functools.partial(solve_ivp, slope, work.span, work.y0, rtol=rtol, atol=floor * rtol, **options)
        return lambda: [run(args=(p,)).y for p in work.p[:SAMPLE]]

    def together(floor: float, rtol: float) -> Job:
        system, start = work.stacked(), np.repeat(work.y0, len(work.p))
        return lambda: solve_ivp(system, work.span, start, rtol=rtol, atol=floor * rtol, **options).y

    def unstack(y: Array) -> Array:
        return y.reshape(len(work.y0), len(work.p), -1).transpose(1, 0, 2)

    for floor in work.floors:
        if work.varied and method == "RK45":
            yield Entry(f"members as one system, {_atol(floor)}", functools.partial(together, floor), unstack)
        else:
            yield Entry(_atol(floor), functools.partial(apart, floor))


def odeint(work: Workload) -> Iterator[Entry]:
    from scipy import integrate

    slope, jacobian = _for_scipy(work)
    times = np.union1d(0.0, work.times)

    def prepare(floor: float, rtol: float) -> Job:
        options = {"Dfun": jacobian, "rtol": rtol, "atol": floor * rtol, "tfirst": True, "mxstep": work.most_steps}
        return lambda: [integrate.odeint(slope, work.y0, times, (p,), **options) for p in work.p[:SAMPLE]]

    def arrange(runs: list[Array]) -> Array:
        return np.array(runs)[:, -len(work.times) :].transpose(0, 2, 1)

    for floor in work.floors:
        yield Entry(_atol(floor), functools.partial(prepare, floor), arrange)


def cyrk(work: Workload) -> Iterator[Entry]:
    """`nbsolve2_ivp` on a C callback, called from a compiled loop over the members."""
    import numba
    from CyRK.nb.numba_solver import cyjit_sig, nbsolve2_ivp

    most = work.most_steps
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
                source, target = np.ascontiguousarray(result.y.T).ravel(), out[m].ravel()  # neither copies
                for k in range(len(target)):  # numba's slice assignment is several times as slow
                    target[k] = source[k]
            else:
                out[m] = np.nan
            result.free()
        return out

    def prepare(method: str, floor: float, rtol: float) -> Job:
        return functools.partial(run, callback.address, method, work.y0, work.p, work.times, rtol, floor * rtol)

    for method in ("LSODA", "BDF", "RADAU") if work.jacobian else ("RK45", "TSIT5", "DOP853", "VERN7", "VERN8"):
        for floor in work.floors:
            setting = f"{method}, {_atol(floor)}"
            yield Entry(setting, functools.partial(prepare, method, floor), lambda y: y.transpose(0, 2, 1))


def heyoka(work: Workload) -> Iterator[Entry]:
    """Taylor's method, compiled by LLVM for each order; in batch mode for an ensemble."""
    import heyoka as hy

    if work.jacobian:
        return
    hy.set_nthreads(1)
    hy.llvm_state.set_diskcache_enabled(False)  # or the set-up time would be that of an earlier run
    y = hy.make_vars(*work.model.states)
    dy: list[Any] = [None] * len(y)
    work.equations(hy)(dy, hy.time, y, hy.par)
    system, times = list(zip(y, dy, strict=True)), np.union1d(0.0, work.times)
    options = {"fast_math": True, "force_avx512": True}

    def single(tol: float) -> Job:
        integrator = hy.taylor_adaptive(system, work.y0, pars=work.p[0], tol=tol, **options)

        def job() -> list[Array]:
            integrator.time, integrator.state[:] = 0.0, work.y0
            return [integrator.propagate_grid(times, max_steps=work.most_steps)[-1][..., None]]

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
                results.append(integrator.propagate_grid(grid, max_steps=work.most_steps)[-1])
            return results

        return job

    def arrange(results: list[Array]) -> Array:
        return np.concatenate([y.T for y in results])[: len(work.p), :, -len(work.times) :]

    if not work.varied:
        yield Entry("scalar", single, arrange)
        return
    for width in (k * hy.recommended_simd_size() for k in (1, 2, 4)):
        yield Entry(f"batches of {width}", functools.partial(batch, width), arrange)


def diffrax(work: Workload) -> Iterator[Entry]:
    """The whole solve under `jax.jit`, and `jax.vmap` for an ensemble, in double precision."""
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1")
    os.environ.setdefault("EQX_ON_ERROR", "nan")  # its checks at run time cost a callback
    import diffrax as dx
    import jax

    jax.config.update("jax_enable_x64", True)
    fill, members = work.equations(jax.numpy), jax.numpy.asarray(work.p)

    def slope(t: Any, y: Any, p: Any) -> Any:
        if work.on_arrays:
            return work.on_arrays(y, p, jax.numpy)
        dy: list[Any] = [None] * len(y)
        fill(dy, t, y, p)
        return jax.numpy.stack(dy)

    outputs = dx.SaveAt(ts=jax.numpy.asarray(work.times))

    def compiled(solver: Any) -> Any:
        def one(p: Any, rtol: float, atol: float) -> Any:
            return dx.diffeqsolve(
                dx.ODETerm(slope), solver, *work.span, None, work.y0, p, saveat=outputs,
                stepsize_controller=dx.PIDController(rtol, atol), max_steps=work.most_steps, throw=False,
                adjoint=dx.ForwardMode(),
            ).ys.T  # fmt: skip

        if not work.varied:
            return jax.jit(lambda p, *tolerances: one(p[0], *tolerances)[None])
        # In batches that stay in the cache; each batch waits only for its own slowest member.
        return jax.jit(lambda p, *tolerances: jax.lax.map(lambda row: one(row, *tolerances), p, batch_size=100))

    def prepare(run: Any, floor: float, rtol: float) -> Job:
        return lambda: run(members, rtol, floor * rtol).block_until_ready()

    for solver in [dx.Kvaerno5()] if work.jacobian else [dx.Tsit5(), dx.Dopri8()]:
        run = compiled(solver)
        for floor in work.floors:
            yield Entry(f"{type(solver).__name__}, {_atol(floor)}", functools.partial(prepare, run, floor))


def _atol(floor: float) -> str:
    return f"atol = {floor:g} rtol"


# Each name has the package that it needs, and its entries. One with no method for a stiff problem has none there.
SOLVERS: dict[str, tuple[str, Callable[[Workload], Iterator[Entry]]]] = {
    "nsfd": ("nsfd_core", nsfd),
    "SciPy RK45": ("scipy.integrate", functools.partial(_solve_ivp, "RK45")),
    "SciPy LSODA": ("scipy.integrate", functools.partial(_solve_ivp, "LSODA")),
    "SciPy odeint": ("scipy.integrate", odeint),
    "CyRK": ("CyRK", cyrk),
    "heyoka": ("heyoka", heyoka),
    "diffrax": ("diffrax", diffrax),
}
