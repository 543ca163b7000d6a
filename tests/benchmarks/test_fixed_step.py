"""The fixed-step engine, through `solve`, on the workloads of González-Parra's Tables 3 and 4."""

import functools

import numpy as np
import pytest

from baselines.loops import SCHEMES, numba_loop, numpy_loop
from baselines.peers.timing import settle
from nsfd_core import load_model, solve

pytestmark = pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")

WORKLOADS = [("whooping-cough", 25, 5e-4), ("whooping-cough", 50, 5e-4), ("rsv", 3, 1e-4), ("rsv", 25, 1e-4)]


@functools.cache
def warmed(name, scheme):
    """The model, after enough runs with and without `t_eval` for the scheme to be at full speed on it."""
    model = load_model(name)
    settle(lambda: [solve(model, (0, 25), scheme, h=1e-4, t_eval=times) for times in (None, range(26))])
    return model


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("name", "end", "h"), WORKLOADS)
def test_against_loops(race, name, end, h, scheme):
    model, steps = warmed(name, scheme), round(end / h)
    job = scheme, dict(model.parameters), list(model.initial.values()), h, steps
    times = np.linspace(0, end, 1001)
    entrants = {
        "solve": lambda: solve(model, (0, end), scheme, h=h).y,
        "numba": lambda: numba_loop(*job)[1],
        "solve, t_eval": lambda: solve(model, (0, end), scheme, h=h, t_eval=times).y,
        "numba, t_eval": lambda: numba_loop(*job, every=steps // 1000)[1],
    }
    best = race.run(
        entrants | {"NumPy": lambda: numpy_loop(*job)[1]},
        repeats=dict.fromkeys(entrants, 100) | {"NumPy": 2},
        warm_up=list(entrants),
    )
    for entrant in entrants:
        expected = race.results["NumPy"][:, :: steps // 1000 if "t_eval" in entrant else 1]
        np.testing.assert_allclose(race.results[entrant], expected, rtol=1e-7, atol=1e-12)
    for output in ("", ", t_eval"):
        race.ratio(f"NumPy / solve{output}", best["NumPy"] / best[f"solve{output}"], at_least=100)
        race.ratio(f"solve / numba{output}", best[f"solve{output}"] / best[f"numba{output}"], at_most=1.5)


@pytest.mark.parametrize("scheme", ["euler", "matrix-4", "rk4"])
def test_ten_times_the_steps(race, scheme):
    model, times = warmed("rsv", scheme), np.linspace(0, 25, 1001)

    def run(h, t_eval=times):
        return lambda: solve(model, (0, 25), scheme, h=h, t_eval=t_eval)

    best = race.run({"1": run(1e-4), "10": run(1e-5), "1, all": run(1e-4, None), "10, all": run(1e-5, None)}, 15)
    race.ratio("time, t_eval", best["10"] / best["1"], at_least=8, at_most=12)
    race.ratio("time, every step", best["10, all"] / best["1, all"], at_least=8, at_most=12)
    race.ratio("memory, t_eval", race.peak_memory(run(1e-5)) / race.peak_memory(run(1e-4)), at_most=1.01)
