"""Work against precision: each solver's cheapest run that meets each error, timed in turns with the others."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

from baselines.peers.answers import new_model
from baselines.peers.fresh import in_fresh_process
from baselines.peers.solvers import SOLVERS
from baselines.peers.solvers.entry import Entry
from baselines.peers.timing import Job, Series, settle, timed
from baselines.peers.workload import Workload
from baselines.peers.workloads import WORKLOADS

TARGETS = (1e-3, 1e-6)
_LOOSEST, _TIGHTEST = 1, 13  # tolerances, in decades below 1
_HOPELESS = 1.7  # a setting this many times as slow as its solver's best is not refined


@dataclass(eq=False)
class Trial:
    """One setting at one tolerance. `scale` is how many times its members go into the workload's."""

    setting: str
    tolerance: float
    job: Job
    error: float
    smallest: float
    scale: float
    seconds: float

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"job": None}  # compiled code stays in its process

    def time(self, budget: float) -> None:
        """Repeat for about `budget` seconds, at least once, and keep the best time."""
        end = time.perf_counter() + budget
        while True:
            self.seconds = min(self.seconds, self.scale * timed(self.job)[1])
            if time.perf_counter() > end:
                return


@dataclass(eq=False)
class Standing:
    """What one solver did on one workload, or in `absent` why it did not run.

    `fresh` is its fastest run at the tighter error, made again in a new process, and `plain` the same on a
    right-hand side in plain Python.
    """

    solver: str
    absent: str = ""
    trials: list[Trial] = field(default_factory=list)
    fresh: Series | None = None
    plain: Series | None = None

    @property
    def setup(self) -> float:
        return self.fresh.setup if self.fresh else math.nan

    def soonest(self, answers: int) -> Series | None:
        """The quicker way from a new model to that many answers."""
        return min(filter(None, (self.fresh, self.plain)), key=lambda series: series.total(answers), default=None)

    def meeting(self, target: float) -> list[Trial]:
        """The trials with at most that error, fastest first."""
        return sorted((trial for trial in self.trials if trial.error <= target), key=lambda trial: trial.seconds)

    def seconds(self, target: float) -> float:
        return min((trial.seconds for trial in self.meeting(target)), default=math.inf)


Results = dict[Workload, list[Standing]]


def race_apart(key: str, solvers: Iterable[str] = SOLVERS) -> list[Standing]:
    """The race on that workload in a process of its own, where nothing that ran before can touch the times."""
    return in_fresh_process(_race_on, key, list(solvers))


def _race_on(key: str, solvers: list[str]) -> list[Standing]:
    return race(WORKLOADS[key](), solvers)


def race(work: Workload, solvers: Iterable[str] = SOLVERS, rounds: int = 7) -> list[Standing]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # at the loosest tolerances solvers complain, and the error shows it
        standings = [_explore(work, solver) for solver in solvers]
        for trial in 2 * [trial for standing in standings for trial in standing.trials if trial.error < 0.1]:
            if trial.seconds / trial.scale < 0.03:  # again, so that a busy moment does not choose the finalists
                trial.time(0.002)
        finalists = {trial for s in standings for target in TARGETS for trial in s.meeting(target)[:2]}
        for turn in range(rounds):
            for trial in finalists:
                if turn < 2 or trial.seconds / trial.scale < 0.3:
                    trial.time(0.02)
    for standing in standings:
        for best in standing.meeting(min(TARGETS))[:1]:
            standing.fresh = _afresh(work, standing.solver, best)
            if SOLVERS[standing.solver].plain:
                standing.plain = _afresh(work, standing.solver, best, plain=True)
    return standings


def lead(standings: list[Standing], target: float) -> tuple[float, str]:
    """How many times as fast as the fastest peer nsfd is, and which peer that is."""
    (ours,) = (s for s in standings if s.solver == "nsfd")
    peer = min((s for s in standings if s is not ours), key=lambda s: s.seconds(target))
    return peer.seconds(target) / ours.seconds(target), peer.solver


def _afresh(work: Workload, solver: str, trial: Trial, plain: bool = False) -> Series:
    series, y = new_model(work, solver, trial.setting, trial.tolerance, plain)
    if (error := work.error(y)) > 10 * min(TARGETS):  # other rounding may change the steps, and the error a little
        raise RuntimeError(f"in a new process, {solver}'s error on ({work.key}) is {error:.1e}, not {trial.error:.1e}")
    return series


def _explore(work: Workload, name: str) -> Standing:
    solver = SOLVERS[name]
    try:
        solver.load()
    except ImportError:
        return Standing(name, "not installed")
    entries = list(solver.entries(work))
    if not entries:
        return Standing(name, "explicit, so not run")
    standing = Standing(name)

    def attempt(entry: Entry, decades: float) -> Trial:
        standing.trials.append(_trial(work, entry, 10.0**-decades))
        return standing.trials[-1]

    crossings: dict[tuple[Entry, float], tuple[int, Trial]] = {}
    for entry in entries:
        job = entry.prepare(1e-6)
        job()  # a setting may compile on its first run
        if solver.tiered:
            settle(job)
        for decades in range(_LOOSEST, _TIGHTEST + 1):
            trial = attempt(entry, decades)
            for target in TARGETS:
                if trial.error <= target:
                    crossings.setdefault((entry, target), (decades, trial))
            if trial.error <= min(TARGETS) or trial.seconds > 2 * _HOPELESS * standing.seconds(min(TARGETS)):
                break
    for (entry, target), (decades, trial) in crossings.items():
        if decades > _LOOSEST and trial.seconds < _HOPELESS * standing.seconds(target):
            meets = float(decades)
            for stride in (1 / 2, 1 / 4, 1 / 8):
                meets -= stride * (attempt(entry, meets - stride).error <= target)
    return standing


def _trial(work: Workload, entry: Entry, tolerance: float) -> Trial:
    try:
        job = entry.prepare(tolerance)
        result, seconds = timed(job)
        y = entry.arrange(result)
        error = work.error(y)
    except (ValueError, RuntimeError):  # it refused the tolerance, gave up, or returned too few times
        return Trial(entry.setting, tolerance, lambda: None, math.inf, math.nan, 1.0, math.nan)
    scale = len(work.p) / len(y)
    trial = Trial(entry.setting, tolerance, job, error, float(y.min()), scale, scale * seconds)
    if seconds < 0.03:
        trial.time(0.003)
    return trial
