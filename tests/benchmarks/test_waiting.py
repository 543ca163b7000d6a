"""The total time spent compiling over many solves of one model, compared with release 74db6c2."""

import time
from functools import partial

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
    work, found = WORKLOADS[key](), {"today": [], release.COMMIT: []}

    def entrant(name, library):
        series, y = new_model_in(library, key)
        assert work.error(y) < 1e-5
        found[name].append(series.compile_seconds)

    entrants = {name: partial(entrant, name, root) for name, root in zip(found, (release.ROOT, released), strict=True)}
    race.run(entrants, repeats=3, clock=time.perf_counter, warm_up=False)
    compile_seconds = {name: race.ratio(f"{name}: seconds", min(seconds)) for name, seconds in found.items()}
    race.ratio(f"today / {release.COMMIT}", compile_seconds["today"] / compile_seconds[release.COMMIT], at_most=0.1)
