"""All waiting for the compiler, over any number of solves of one model, beside that of the release."""

import time

import pytest

from baselines import release
from baselines.peers.answers import new_model_in
from baselines.peers.workloads import WORKLOADS


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    try:
        return release.extract(tmp_path_factory.mktemp("release"))
    except LookupError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("key", WORKLOADS)
def test_waiting(race, released, key):
    entrants = {"today": lambda: new_model_in(release.ROOT, key), release.COMMIT: lambda: new_model_in(released, key)}
    race.run(entrants, repeats=1, clock=time.perf_counter, warm_up=False)
    work, waiting = WORKLOADS[key](), {}
    for name, (series, y) in race.results.items():
        assert work.error(y) < 1e-5
        waiting[name] = race.ratio(f"{name}: seconds in {len(series.waits)} waits", series.waiting)
    race.ratio(f"today / {release.COMMIT}", waiting["today"] / waiting[release.COMMIT], at_most=0.1)
