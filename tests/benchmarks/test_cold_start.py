"""The whole `nsfd solve` process on a model never seen before, beside a SciPy script."""

import itertools
import os
import subprocess
import sys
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


def test_cold_solve(race, tmp_path):
    (tmp_path / "seirs.toml").write_text(MODEL)
    caches = (str(tmp_path / f"cache{k}") for k in itertools.count())

    def last_row(*words):
        env = os.environ | {"NSFD_CACHE_DIR": next(caches)}
        out = subprocess.run([sys.executable, *words], env=env, capture_output=True, text=True, check=True).stdout
        return np.array(out.splitlines()[-1].split(","), dtype=float)

    command = ("-m", "nsfd_core.cli", "solve", tmp_path / "seirs.toml", "--until", "365", "--every", "1")
    entrants = {"nsfd": lambda: last_row(*command), "scipy": lambda: last_row("-c", SCRIPT)}
    seconds = race.run(entrants, repeats=5, clock=time.perf_counter)
    np.testing.assert_allclose(race.results["nsfd"], race.results["scipy"], rtol=1e-4)
    race.ratio("nsfd solve / SciPy script", seconds["nsfd"] / seconds["scipy"], at_most=1)
