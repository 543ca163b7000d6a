"""The whole `nsfd solve` process on a model never seen before, beside a SciPy script."""

import time

import numpy as np

MODEL = """
flows = ["S -> E : beta*S*I", "E -> I : 0.25*E", "I -> R : 0.1*I", "R -> S : 0.01*R"]
[parameters]
beta = 0.4
[initial]
S = 0.999
E = 0
I = 0.001
R = 0
"""
SCRIPT = """
import numpy as np
from scipy.integrate import solve_ivp

def f(t, y):
    S, E, I, R = y
    return [0.01*R - 0.4*S*I, 0.4*S*I - 0.25*E, 0.25*E - 0.1*I, 0.1*I - 0.01*R]

s = solve_ivp(f, (0, 365), [0.999, 0, 0.001, 0], t_eval=np.arange(366), rtol=1e-6, atol=1e-9)
for t, y in zip(s.t, s.y.T):
    print(t, *y, sep=",")
"""


def test_cold_solve(race, python, command, tmp_path):
    (tmp_path / "seirs.toml").write_text(MODEL)
    words = "solve", tmp_path / "seirs.toml", "--until", "365", "--every", "1"
    entrants = {"nsfd": lambda: command(*words, cold=True), "scipy": lambda: python("-c", SCRIPT)}
    seconds = race.run(entrants, repeats=5, clock=time.perf_counter)
    last_rows = [np.loadtxt(race.results[name].splitlines()[-1:], delimiter=",") for name in entrants]
    np.testing.assert_allclose(*last_rows, rtol=1e-4)
    race.ratio("nsfd solve / SciPy script", seconds["nsfd"] / seconds["scipy"], at_most=1)
