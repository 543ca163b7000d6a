"""The fit of the school data, beside SciPy's least_squares over solve_ivp."""

import json
import time

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from baselines.peers.timing import settle
from nsfd_core import fit, load_model

RIGHT = [1.669226, 0.443450, 4121.94]  # beta, gamma and the sum of squares
DIGITS = 1e-4

SCRIPT = """
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
day, in_bed = np.loadtxt("school.csv", delimiter=",", skiprows=1).T
def sir(t, y, beta, gamma):
    return [-beta*y[0]*y[1]/763, beta*y[0]*y[1]/763 - gamma*y[1], gamma*y[1]]
found = least_squares(lambda p: solve_ivp(sir, (0, 14), [762, 1, 0], t_eval=day, args=p, rtol=1e-5).y[1] - in_bed, [1, 0.5])
print([*found.x.tolist(), 2*float(found.cost)])
"""  # noqa: E501


def with_scipy(path, method, rtol):
    day, in_bed = np.loadtxt(path, delimiter=",", skiprows=1).T

    def sir(t, y, beta, gamma):
        S, I, _ = y
        return [-beta * S * I / 763, beta * S * I / 763 - gamma * I, gamma * I]

    def residuals(p):
        return solve_ivp(sir, (0, 14), [762, 1, 0], method, day, args=tuple(p), rtol=rtol).y[1] - in_bed

    found = least_squares(residuals, [1, 0.5])
    return [*found.x, 2 * found.cost]


def loosest(path, method):
    """SciPy's rtol is the largest power of ten with which its fit reaches the required digits."""
    right = pytest.approx(RIGHT, rel=DIGITS)
    return next(rtol for rtol in 10.0 ** -np.arange(3, 9) if with_scipy(path, method, rtol) == right)


def test_warm(race, examples):
    model, path = load_model(examples / "school.toml"), examples / "school.csv"

    def ours(model=model, ask=(), **options):
        found = fit(model, path, observe={"in_bed": "I"}, free=["beta", "gamma"], **options)
        assert all(getattr(found, name) for name in ask)
        return [*found.estimates.values(), found.loss]

    rk45, lsoda = loosest(path, "RK45"), loosest(path, "LSODA")
    fits = {
        "fit": ours,
        "fit from the model's path": lambda: ours(examples / "school.toml"),
        "fit without restarts": lambda: ours(restarts=0),
        "fit with intervals": lambda: ours(ask=["intervals"]),
        "fit with intervals and R0's": lambda: ours(ask=["intervals", "r0_interval"]),
    }
    in_a_row = {"20 fits in a row": lambda: [ours() for _ in range(20)]}
    peers = {"RK45": lambda: with_scipy(path, "RK45", rk45), "LSODA": lambda: with_scipy(path, "LSODA", lsoda)}
    settle(ours), settle(fits["fit with intervals and R0's"])
    best = race.run(fits | in_a_row | peers, repeats=25)
    for name in fits:
        assert race.results[name] == pytest.approx(RIGHT, rel=DIGITS)
        race.ratio(f"SciPy (RK45) / {name}", best["RK45"] / best[name], at_least=25 if name == "fit" else None)
    race.ratio("SciPy (LSODA) / fit", best["LSODA"] / best["fit"])
    # Here each of our fits runs just after one of SciPy's, so it finds the processor's caches cold.
    for peer in peers:
        race.ratio(f"SciPy ({peer}) / one of 20 fits in a row", 20 * best[peer] / best["20 fits in a row"])


def test_cold(race, python, command, examples):
    words = "fit school.toml school.csv --observe in_bed=I --free beta --free gamma --json"
    entrants = {
        "nsfd fit": lambda: command(*words.split(), cold=True, cwd=examples),
        "script": lambda: python("-c", SCRIPT, cwd=examples),
    }
    best = race.run(entrants, clock=time.perf_counter)
    report = json.loads(race.results["nsfd fit"])
    assert [*report["estimates"].values(), report["loss"]] == pytest.approx(RIGHT, rel=DIGITS)
    assert json.loads(race.results["script"]) == pytest.approx(RIGHT, rel=DIGITS)
    race.ratio("cold nsfd fit, with all intervals / SciPy script", best["nsfd fit"] / best["script"], at_most=2)
