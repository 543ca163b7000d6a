"""diffrax: the whole solve under `jax.jit`, and `jax.vmap` for an ensemble, in double precision."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from typing import Any

from baselines.peers.solvers.entry import Entry, atol_text
from baselines.peers.timing import Job
from baselines.peers.workload import Workload

# JAX and Equinox read these variables when they are imported.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1")
os.environ.setdefault("EQX_ON_ERROR", "nan")  # by default, each of Equinox's run-time checks costs a callback to Python


def diffrax(work: Workload) -> Iterator[Entry]:
    import diffrax as dx
    import jax

    jax.config.update("jax_enable_x64", True)
    fill, members = work.equations(jax.numpy), jax.numpy.asarray(work.p)

    def rhs(t: Any, y: Any, p: Any) -> Any:
        if work.on_arrays:
            return work.on_arrays(y, p, jax.numpy)
        dy: list[Any] = [None] * len(y)
        fill(dy, t, y, p)
        return jax.numpy.stack(dy)

    outputs = dx.SaveAt(ts=jax.numpy.asarray(work.times))

    def compiled(solver: Any) -> Any:
        def one(p: Any, rtol: float, atol: float) -> Any:
            return dx.diffeqsolve(
                dx.ODETerm(rhs), solver, *work.span, None, work.y0, p, saveat=outputs,
                stepsize_controller=dx.PIDController(rtol, atol), max_steps=work.max_steps, throw=False,
                adjoint=dx.ForwardMode(),
            ).ys.T  # fmt: skip

        if not work.varied:
            return jax.jit(lambda p, *tolerances: one(p[0], *tolerances)[None])
        # A batch of 100 members fits in the processor's cache, and waits only for the slowest of those 100.
        return jax.jit(lambda p, *tolerances: jax.lax.map(lambda row: one(row, *tolerances), p, batch_size=100))

    def prepare(run: Any, ratio: float, rtol: float) -> Job:
        return lambda: run(members, rtol, ratio * rtol).block_until_ready()

    for solver in [_implicit(work)] if work.jacobian else [dx.Tsit5(), dx.Dopri8()]:
        run = compiled(solver)
        for ratio in work.atol_ratios:
            yield Entry(f"{type(solver).__name__}, {atol_text(ratio)}", functools.partial(prepare, run, ratio))


def _implicit(work: Workload) -> Any:
    import diffrax as dx
    import lineax

    class Tridiagonal(dx.VeryChord):
        """diffrax has no option for a band, but its root finder can be told of one."""

        def init(self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> Any:
            return super().init(fn, y, args, options, f_struct, aux_struct, frozenset({lineax.tridiagonal_tag}))

    chord: Any = Tridiagonal if work.tridiagonal else dx.VeryChord
    return dx.Kvaerno5(root_finder=dx.with_stepsize_controller_tols(chord)())
