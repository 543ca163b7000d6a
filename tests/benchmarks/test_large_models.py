"""Stratified and spatial models, compared with typical SciPy scripts for them."""

import functools
import os
import runpy
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from baselines.peers.timing import settle
from baselines.reference import peak_error
from nsfd_core import load_model, solve, sweep
from nsfd_core.integrate.choice import choose_method
from nsfd_core.integrate.integrator import Integrator

large = runpy.run_path(str(Path(__file__).with_name("large.py")))
DAYS = np.arange(366.0)


def time_of_children():
    """The CPU time of the child processes. Windows does not report it."""
    return time.perf_counter() if sys.platform == "win32" else sum(os.times()[2:4])


@pytest.mark.parametrize("target", [1e-3, 1e-6])
def test_ages_warm(race, tmp_path, monkeypatch, target):
    monkeypatch.chdir(tmp_path)
    model = load_model(large["write_ages"](tmp_path))
    (tmp_path / "script.py").write_text(large["AGES_IN_SCIPY"])
    script = runpy.run_path("script.py")["run"]
    exact = script(1e-12, 1e-9)

    def loosest(run):
        for rtol in 10 ** -np.arange(2, 10, 0.25):
            if peak_error(run(rtol), exact) <= target:
                return functools.partial(run, rtol)

    entrants = {"nsfd": loosest(lambda rtol: solve(model, (0, 365), t_eval=DAYS, rtol=rtol).y)}
    entrants |= {ratio: loosest(lambda rtol, ratio=ratio: script(rtol, ratio * rtol)) for ratio in (1, 1e2, 1e4)}
    settle(entrants["nsfd"])
    best = race.run(entrants)
    race.ratio("nsfd (ms)", 1e3 * best["nsfd"])
    race.ratio("odeint / nsfd", min(best[ratio] for ratio in (1, 1e2, 1e4)) / best["nsfd"], at_least=5)


def test_ages_in_simd_batches(race, tmp_path):
    model, q = load_model(large["write_ages"](tmp_path)), np.linspace(0.03, 0.05, 128)
    entrants = {
        "sweep": lambda: sweep(model, (0, 365), parameters={"q": q}, t_eval=[365], workers=1, progress=False),
        "solves": lambda: [solve(model, (0, 365), parameters={"q": value}, t_eval=[365]) for value in q.tolist()],
    }
    settle(entrants["sweep"], 3), settle(entrants["solves"], 3)
    best = race.run(entrants, repeats=3)
    race.ratio("solves / sweep", best["solves"] / best["sweep"], at_least=1)


@pytest.mark.parametrize("which", ["ages", "spread"])
def test_cold(race, python, command, tmp_path, which):
    path, end = (large["write_ages"](tmp_path), 365) if which == "ages" else (large["write_spread"](tmp_path, 1000), 50)
    (tmp_path / "script.py").write_text(large[f"{which.upper()}_IN_SCIPY"] + "run()\n")
    words = "solve", path, "--until", str(end), "--every", str(end)
    entrants = {"nsfd": lambda: command(*words, cold=True), "SciPy": lambda: python("script.py", cwd=tmp_path)}
    best = race.run(entrants, 3, time.perf_counter)
    race.ratio("nsfd (s)", best["nsfd"])
    race.ratio("nsfd / SciPy script", best["nsfd"] / best["SciPy"], at_most=3)


@pytest.mark.parametrize(
    ("which", "size", "method"),
    [("spread", 1000, "nsfd"), ("spread", 1000, "mprk43"), ("spread", 1000, "pesn2"), ("patches", 30, "nsfd")],
)
def test_first_answer_of_a_scheme(race, command, tmp_path, which, size, method):
    path = large[f"write_{which}"](tmp_path, size)
    auto = functools.partial(command, "solve", path, "--until", "50", "--every", "50", cold=True)
    entrants = {method: lambda: auto("--method", method, "--h", "0.5"), "auto": auto}
    best = race.run(entrants, 5, time_of_children, warm_up=False)
    race.ratio(f"{method} (s)", best[method])
    race.ratio(f"{method} / auto", best[method] / best["auto"], at_most=1.5)


@pytest.mark.skipif(sys.platform == "win32", reason="Python does not report peak memory there")
@pytest.mark.parametrize("method", ["nsfd", "mprk43", "pesn2", "rk4"])
def test_ten_times_the_cells(race, python, tmp_path, method):
    """The grid check of `solve` is left out, since it would solve the coarse model twice and lower the ratio."""
    entrants, memory = {}, {}
    for cells in (1000, 100):
        model = load_model(path := large["write_spread"](tmp_path, cells))
        chosen = choose_method(model.system, method, 1e-3, None, None, None)
        run = Integrator.of(model.system, chosen).run
        entrants[cells] = functools.partial(run, chosen, model.values, (0.0, 1.0), np.ones(1))
        # In a process of its own, since two models in one process share their equal expressions.
        memory[cells] = int(python(Path(__file__).with_name("peak_memory.py"), path, method))
        settle(entrants[cells], 3)
    best = race.run(entrants)
    race.ratio("time for each step", best[1000] / best[100], at_most=12)
    race.ratio("memory, with making the model", memory[1000] / memory[100], at_most=12)
