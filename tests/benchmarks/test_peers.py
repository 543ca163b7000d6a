"""nsfd beside other solvers at equal error. A run of all six workloads rewrites results/benchmark/."""

import time
from pathlib import Path

import pytest

from baselines.peers import race as peers
from baselines.peers import report
from baselines.peers.workloads import WORKLOADS

LEADS = {"a": 1.5, "b": 5, "c": 1.5, "d": 1.3, "e": 1, "f": None}


@pytest.fixture(scope="module")
def results():
    found = {}
    yield found
    if len(found) == len(WORKLOADS):
        report.write(found, Path(__file__).parents[2] / "results" / "benchmark")


@pytest.mark.parametrize("key", WORKLOADS)
def test_against_peers(key, race, results):
    by_solver = results[WORKLOADS[key]()] = race.once(lambda: peers.race_in_new_process(key), time.perf_counter)
    by_name = {result.solver: result for result in by_solver}
    ours = by_name["nsfd"]
    assert not any(trial.smallest < 0 for trial in ours.trials)
    race.ratio("nsfd's set-up (s)", ours.setup)
    for target in peers.TARGETS:
        ratio, peer = peers.lead(by_solver, target)
        race.ratio(f"fastest peer ({peer}) / nsfd at {target:g}", ratio, at_least=LEADS[key])
        if key == "a":
            for name in ("SciPy RK45", "SciPy LSODA"):
                ratio = by_name[name].seconds(target) / ours.seconds(target)
                race.ratio(f"solve_ivp ({name}) / nsfd at {target:g}", ratio, at_least=100)
