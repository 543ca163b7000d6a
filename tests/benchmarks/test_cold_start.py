"""Whole processes on a model never seen before, and how the cost of `auto` grows with a model's size."""

import functools
import itertools
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from nsfd_core.engine.adaptive import programs

from nsfd_core import Model, solve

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
    race.ratio("nsfd solve / SciPy script", seconds["nsfd"] / seconds["scipy"], at_most=2)


def patches(size, onset):
    """SEIR in size/4 patches, each in touch with the mean of all."""
    count = size // 4
    steps = ("S{0} -> E{0} : 0.3*S{0}*(I{0} + 0.1*mean)", "E{0} -> I{0} : onset*E{0}", "I{0} -> R{0} : 0.1*I{0}")
    return Model(
        [step.format(i) for i in range(count) for step in steps],
        let={"mean": f"({' + '.join(f'I{i}' for i in range(count))})/{count}"},
        parameters={"onset": onset},
        initial={
            f"{kind}{i}": {"S": 1, "I": 1e-3 * (i % 50 == 0)}.get(kind, 0) for i in range(count) for kind in "SEIR"
        },
    )


@pytest.mark.parametrize("onset", [0.3, 1e5], ids=["smooth", "stiff"])
def test_ten_times_the_compartments(race, onset, tmp_path, monkeypatch):
    """Rates are machine code at 200 compartments, and read from a slower tape at 2000; so 200 also runs from a tape."""
    monkeypatch.setenv("NSFD_CACHE_DIR", str(tmp_path))
    entrants = {size: functools.partial(solve, patches(size, onset), (0, 300), t_eval=[300]) for size in (2000, 200)}
    first = {}
    for size, run in entrants.items():
        start = time.process_time()
        run(), run()
        first[size] = time.process_time() - start
    monkeypatch.setattr(programs, "_LONGEST_SOURCE", 0)
    entrants["tape"] = functools.partial(solve, patches(200, onset), (0, 300), t_eval=[300])
    entrants["tape"]()
    seconds = race.run(entrants)
    np.testing.assert_allclose(race.results[2000].y[:200], race.results[200].y, rtol=1e-4)
    for size in (200, 2000):
        race.ratio(f"{size} compartments, first two runs (s)", first[size])
        race.ratio(f"{size} compartments, warm (ms)", 1e3 * seconds[size])
    race.ratio("2000 / 200, first two runs", first[2000] / first[200], at_most=15)
    race.ratio("2000 / 200, warm", seconds[2000] / seconds[200])
    race.ratio("2000 / 200 from a tape, warm", seconds[2000] / seconds["tape"], at_most=15)
