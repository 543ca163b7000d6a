"""Times a solver from a model that it has never seen to its 1st, 2nd, ... solution, with empty caches.

These times include any compiling, which the warm timings of race.py leave out.
"""

from __future__ import annotations

import importlib
import warnings
from pathlib import Path

from baselines.loops import Array
from baselines.peers.fresh import in_fresh_process
from baselines.peers.solvers import SOLVERS
from baselines.peers.solvers.entry import Entry
from baselines.peers.timing import SETTLED, Job, Series, settle, timed
from baselines.peers.workload import Workload
from baselines.peers.workloads import WORKLOADS
from baselines.release import ROOT

COUNTS = tuple(10**k for k in range(6))
TIERED_SECONDS, OTHER_SECONDS = 2 * SETTLED, 0.2  # for how long nsfd and each peer are rerun and timed


def new_model(work: Workload, solver: str, setting: str, tolerance: float, plain: bool = False) -> tuple[Series, Array]:
    """In a new process, the time of each repeated run of the solver with this setting, and the last solution."""
    return in_fresh_process(_answers, work.key, solver, setting, tolerance, plain)


def new_model_in(library: Path, key: str) -> tuple[Series, Array]:
    """Like `new_model`, for the version of nsfd in the folder `library`, at its default tolerance."""
    also = () if library == ROOT else ("numba",)  # the old release needs numba, whose import is not timed
    return in_fresh_process(_answers, key, "nsfd", "auto", 1e-6, False, also, library=library)


def _answers(
    key: str, name: str, setting: str, tolerance: float, plain: bool, also: tuple[str, ...] = ()
) -> tuple[Series, Array]:
    warnings.simplefilter("ignore")
    solver, work = SOLVERS[name], WORKLOADS[key]()
    solver.load()
    for package in also:
        importlib.import_module(package)
    if name != "nsfd":
        _ = work.y0, work.p, work.sbml  # computed before timing, since a peer's user would have typed them in
    entries = solver.plain if plain and solver.plain else solver.entries

    def make() -> tuple[Entry, Job]:
        entry = next(entry for entry in entries(work) if entry.setting == setting)
        return entry, entry.prepare(tolerance)

    (entry, job), build_seconds = timed(make)
    seconds = settle(job, TIERED_SECONDS if solver.tiered else OTHER_SECONDS)
    y = entry.arrange(job())
    return Series(seconds, build_seconds, len(work.p) / len(y)), y
