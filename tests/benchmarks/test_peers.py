"""nsfd beside other solvers at equal error. A run of all four workloads rewrites results/benchmark/."""

from pathlib import Path

import pytest

from baselines.peers import race as peers
from baselines.peers import report
from baselines.peers.workloads import WORKLOADS

LEADS = {"a": 1, "b": 5, "c": 1, "d": 1}


@pytest.fixture(scope="module")
def results():
    found = {}
    yield found
    if len(found) == len(WORKLOADS):
        report.write(found, Path(__file__).parents[2] / "results" / "benchmark")


@pytest.mark.parametrize("key", WORKLOADS)
def test_against_peers(key, race, results):
    work = WORKLOADS[key]()
    standings = results[work] = peers.race(work)
    by_name = {standing.solver: standing for standing in standings}
    ours = by_name["nsfd"]
    race.run({"nsfd": ours.meeting(min(peers.TARGETS))[0].job})
    assert not any(trial.smallest < 0 for trial in ours.trials)
    for target in peers.TARGETS:
        ratio, peer = peers.lead(standings, target)
        race.ratio(f"fastest peer ({peer}) / nsfd at {target:g}", ratio, at_least=LEADS[key])
        if key == "a":
            for name in ("SciPy RK45", "SciPy LSODA"):
                ratio = by_name[name].seconds(target) / ours.seconds(target)
                race.ratio(f"solve_ivp ({name}) / nsfd at {target:g}", ratio, at_least=100)
