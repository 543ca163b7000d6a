"""How a sweep scales with threads and members, and what the vector kernels gain."""

import _thread
import threading
import time

import numpy as np
import pytest

from baselines.peers.timing import settle
from baselines.peers.workloads import sir_ensemble
from nsfd_core import load_model, solve, sweep


@pytest.mark.parametrize(
    ("members", "rtol", "outputs"), [(100_000, 1e-6, 3), (10_000, 1e-3, 180), (10_000, 1e-6, 180), (100_000, 1e-3, 180)]
)
def test_two_threads(race, members, rtol, outputs):
    work, times = sir_ensemble(members), np.linspace(0, 180, outputs + 1)[1:]  # this model's error is just under rtol

    def run(workers):
        return lambda: sweep(work.model, work.span, parameters=work.varied, t_eval=times, rtol=rtol, workers=workers)

    settle(run(1))
    best = race.run({"two": run(2), "one": run(1)}, repeats=1_000_000 // members, clock=time.perf_counter)
    assert np.array_equal(race.results["one"].y, race.results["two"].y)
    race.ratio("one thread / two", best["one"] / best["two"], at_least=1.7)


def test_a_million_members_take_the_memory_of_their_output(race):
    work = sir_ensemble(1_000_000)

    def run():
        return sweep(work.model, work.span, parameters=work.varied, t_eval=range(18, 181, 18), progress=False)

    race.run({"million": run}, repeats=2)
    result, peak = race.results["million"], race.peak_memory(run)
    assert not result.failures
    race.ratio("peak memory / output", peak / result.y.nbytes, at_least=1, at_most=1.25)


def test_vector_kernel_with_a_cosine(race):
    model, times = load_model("rsv"), np.linspace(0, 25, 26)
    b0 = np.linspace(50, 70, 1000)

    def one_by_one(times):
        return [solve(model, (0, times[-1]), parameters={"b0": value}, t_eval=times).y for value in b0]

    entrants = {
        "vector": lambda: sweep(model, (0, 25), parameters={"b0": b0}, t_eval=times, workers=1, progress=False).y,
        "scalar": lambda: one_by_one(times),
        "calls": lambda: one_by_one(1e-9 * times),  # so short a span measures only the overhead of a call
    }
    settle(entrants["vector"]), settle(entrants["scalar"])
    best = race.run(entrants)
    assert np.allclose(race.results["vector"], race.results["scalar"], atol=1e-3)
    race.ratio("solves, less their calls / sweep", (best["scalar"] - best["calls"]) / best["vector"], at_least=2)


def test_ctrl_c(race):
    model, many = load_model("rsv"), {"b0": np.full(100_000, 60.0)}
    methods = [{}, {"method": "nsfd", "h": 1e-6}, {"method": "mprk22", "rtol": 1e-9}]

    def longest_wait():
        waits = []
        for method in methods:
            sweep(model, (0, 1e-4), t_eval=[1e-4], progress=False, **method)
            threading.Timer(0.5, _thread.interrupt_main).start()
            pressed = time.perf_counter() + 0.5
            with pytest.raises(KeyboardInterrupt):
                sweep(model, (0, 1000), parameters=many, t_eval=[1000], progress=False, **method)
            waits.append(time.perf_counter() - pressed)
        return max(waits)

    race.ratio("seconds to stop", race.once(longest_wait), at_most=1)
