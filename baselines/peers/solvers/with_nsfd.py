"""nsfd through `solve` and `sweep`, with only `rtol` set."""

from __future__ import annotations

import functools
from collections.abc import Iterator

from baselines.peers.solvers.entry import Entry
from baselines.peers.timing import Job
from baselines.peers.workload import Workload
from nsfd_core import solve, sweep


def nsfd(work: Workload) -> Iterator[Entry]:
    call = functools.partial(sweep, parameters=work.varied, workers=1, progress=False) if work.varied else solve

    def prepare(rtol: float) -> Job:
        return functools.partial(call, work.model, work.span, t_eval=work.times, rtol=rtol)

    yield Entry("auto", prepare, lambda result: result.y if work.varied else result.y[None])
