"""From a new model to each of its answers, in a fresh process with empty caches."""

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
TIERED_SECONDS, OTHER_SECONDS = 2 * SETTLED, 0.2  # of runs, after which the rest are taken to be warm


def new_model(work: Workload, solver: str, setting: str, tolerance: float, plain: bool = False) -> tuple[Series, Array]:
    """The times of one of the solver's entries, and its last answer."""
    return in_fresh_process(_answers, work.key, solver, setting, tolerance, plain)


def new_model_in(library: Path, key: str) -> tuple[Series, Array]:
    """The same for the nsfd in that folder, at its default tolerance."""
    also = () if library == ROOT else ("numba",)  # the release imports it when it first compiles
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
        _ = work.y0, work.p, work.sbml  # a peer's user would have these written down
    entries = solver.plain if plain and solver.plain else solver.entries

    def make() -> tuple[Entry, Job]:
        entry = next(entry for entry in entries(work) if entry.setting == setting)
        return entry, entry.prepare(tolerance)

    (entry, job), making = timed(make)
    seconds = settle(job, TIERED_SECONDS if solver.tiered else OTHER_SECONDS)
    y = entry.arrange(job())
    return Series(seconds, making, len(work.p) / len(y)), y
