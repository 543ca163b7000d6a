"""The work-precision comparison: finds each solver's fastest run within each target error, and times those runs."""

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
_LOOSEST, _TIGHTEST = 1, 13  # the tolerances tried run from 1e-1 to 1e-13
_TOO_SLOW_TO_REFINE = 1.7  # a setting this many times as slow as the solver's best gets no finer search


@dataclass(eq=False)
class TimedRun:
    """One setting of a solver at one tolerance, with its error, its `smallest` output value and its best time.

    A solver may run only a sample of an ensemble. `scale` is the ensemble's size divided by the sample's, and `seconds`
    has been multiplied by it.
    """

    setting: str
    tolerance: float
    job: Job
    error: float
    smallest: float
    scale: float
    seconds: float

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"job": None}  # compiled code cannot be pickled

    def time(self, budget: float) -> None:
        """Repeat for about `budget` seconds, at least once, and keep the best time."""
        end = time.perf_counter() + budget
        while True:
            self.seconds = min(self.seconds, self.scale * timed(self.job)[1])
            if time.perf_counter() > end:
                return


@dataclass(eq=False)
class SolverResult:
    """One solver's runs on one workload.

    Attributes:
        absent: why the solver did not run, or "" if it ran.
        fresh: the times of its fastest run at the smallest target error, repeated in a new process.
        plain: the same times with a right-hand side in plain Python, which needs no compiling.
    """

    solver: str
    absent: str = ""
    trials: list[TimedRun] = field(default_factory=list)
    fresh: Series | None = None
    plain: Series | None = None

    @property
    def setup(self) -> float:
        return self.fresh.setup if self.fresh else math.nan

    def soonest(self, answers: int) -> Series | None:
        """Whichever of `fresh` and `plain` takes less time from a new model to this many solutions."""
        return min(filter(None, (self.fresh, self.plain)), key=lambda series: series.total(answers), default=None)

    def meeting(self, target: float) -> list[TimedRun]:
        """The trials with at most that error, fastest first."""
        return sorted((trial for trial in self.trials if trial.error <= target), key=lambda trial: trial.seconds)

    def seconds(self, target: float) -> float:
        return min((trial.seconds for trial in self.meeting(target)), default=math.inf)


Results = dict[Workload, list[SolverResult]]


def race_in_new_process(key: str, solvers: Iterable[str] = SOLVERS) -> list[SolverResult]:
    """Run `race` on the workload `key` in a new process, so that nothing that ran earlier affects the times."""
    return in_fresh_process(_race_on, key, list(solvers))


def _race_on(key: str, solvers: list[str]) -> list[SolverResult]:
    return race(WORKLOADS[key](), solvers)


def race(work: Workload, solvers: Iterable[str] = SOLVERS, rounds: int = 7) -> list[SolverResult]:
    """Search each solver's settings and tolerances, then time the two best runs of every solver in turn."""
    with warnings.catch_warnings(action="ignore"):  # solvers warn at loose tolerances; their errors rule those out
        by_solver = [_explore(work, solver) for solver in solvers]
        for trial in 2 * [trial for result in by_solver for trial in result.trials if trial.error < 0.1]:
            if trial.seconds / trial.scale < 0.03:  # time a short run again, in case the machine was busy at first
                trial.time(0.002)
        finalists = {trial for s in by_solver for target in TARGETS for trial in s.meeting(target)[:2]}
        for turn in range(rounds):
            for trial in finalists:
                if turn < 2 or trial.seconds / trial.scale < 0.3:
                    trial.time(0.02)
    for result in by_solver:
        for best in result.meeting(min(TARGETS))[:1]:
            result.fresh = _time_from_new_model(work, result.solver, best)
            if SOLVERS[result.solver].plain:
                result.plain = _time_from_new_model(work, result.solver, best, plain=True)
    return by_solver


def lead(by_solver: list[SolverResult], target: float) -> tuple[float, str]:
    """How many times as fast as the fastest peer nsfd is, and which peer that is."""
    (ours,) = (s for s in by_solver if s.solver == "nsfd")
    peer = min((s for s in by_solver if s is not ours), key=lambda s: s.seconds(target))
    return peer.seconds(target) / ours.seconds(target), peer.solver


def _time_from_new_model(work: Workload, solver: str, trial: TimedRun, plain: bool = False) -> Series:
    series, y = new_model(work, solver, trial.setting, trial.tolerance, plain)
    if (error := work.error(y)) > 10 * min(TARGETS):  # other rounding may change the steps, and the error a little
        raise RuntimeError(f"in a new process, {solver}'s error on ({work.key}) is {error:.1e}, not {trial.error:.1e}")
    return series


def _explore(work: Workload, name: str) -> SolverResult:
    """Run each of the solver's settings at tolerances of 1e-1, 1e-2, ..., until it meets the smallest target error.

    For each target, the loosest tolerance that meets it is then bisected to an eighth of a decade.
    """
    solver = SOLVERS[name]
    try:
        solver.load()
    except ImportError:
        return SolverResult(name, "not installed")
    entries = list(solver.entries(work))
    if not entries:
        return SolverResult(name, "explicit, so not run")
    result = SolverResult(name)

    def attempt(entry: Entry, decades: float) -> TimedRun:
        result.trials.append(_trial(work, entry, 10.0**-decades))
        return result.trials[-1]

    crossings: dict[tuple[Entry, float], tuple[int, TimedRun]] = {}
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
            if trial.error <= min(TARGETS) or trial.seconds > 2 * _TOO_SLOW_TO_REFINE * result.seconds(min(TARGETS)):
                break
    for (entry, target), (decades, trial) in crossings.items():
        if decades > _LOOSEST and trial.seconds < _TOO_SLOW_TO_REFINE * result.seconds(target):
            meets = float(decades)
            for stride in (1 / 2, 1 / 4, 1 / 8):
                meets -= stride * (attempt(entry, meets - stride).error <= target)
    return result


def _trial(work: Workload, entry: Entry, tolerance: float) -> TimedRun:
    try:
        job = entry.prepare(tolerance)
        result, seconds = timed(job)
        y = entry.arrange(result)
        error = work.error(y)
    except (ValueError, RuntimeError):  # the solver refused the tolerance, gave up, or returned too few times
        return TimedRun(entry.setting, tolerance, lambda: None, math.inf, math.nan, 1.0, math.nan)
    scale = len(work.p) / len(y)
    trial = TimedRun(entry.setting, tolerance, job, error, float(y.min()), scale, scale * seconds)
    if seconds < 0.03:
        trial.time(0.003)
    return trial
