"""Compiled runs, against the same source as Python."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import poisson

from nsfd_core import Model, load_model, solve
from nsfd_core.engine.adaptive import Solver
from nsfd_core.engine.kernel import forced

# One model with every feature, since each kernel takes seconds to compile.
EVERYTHING = Model(
    ["S -> V : doses", "-> S : 1 + 0.5*sin(t)", "V -> A : min(V, 3)", "A -> B : k*A", "B -> A : k*B", "-> X : g*X^2"],
    parameters={"doses": 2, "k": 1e6, "g": 0},
    initial={"S": 5, "V": 0, "A": 0, "B": 0, "X": 1},
)


def both_ways(model, end, method="auto"):
    solver, t = Solver.of(model.system, method), np.linspace(0, end, 21)
    return [solver.run(model.p, model.y0, 0.0, end, t, compiled=way) for way in (False, True)]


@pytest.mark.parametrize("method, end", [("auto", 25), ("mprk43", 1)])
def test_both_ways_agree_on_a_seasonal_model(method, end):
    python, compiled = both_ways(load_model("rsv"), end, method)
    assert_allclose(compiled.y, python.y, rtol=1e-8)


def test_both_ways_agree_on_a_stiff_model_that_runs_empty():
    python, compiled = both_ways(EVERYTHING, 20)
    assert compiled.stiff_steps and compiled.warning == python.warning is not None
    assert_allclose(compiled.y, python.y, rtol=1e-6)


def test_members_run_together_as_they_do_alone():
    p = np.array([[0.1, 1, 0], [2, 1, 0], [0.1, 1e6, 0], [0.1, 1, 0.11]] * 40)
    y0, t = np.tile(EVERYTHING.y0, (len(p), 1)), np.linspace(0, 20, 5)
    solver = Solver.of(EVERYTHING.system)
    batch = solver.run_many(p, y0, 0.0, 20.0, t, compiled=True)
    assert list(batch.warnings) == list(range(1, 160, 4)) and list(batch.failures) == list(range(3, 160, 4))
    assert np.isnan(batch.y[3, :, 2:]).all()
    with ThreadPoolExecutor(4) as pool:
        alone = pool.map(lambda m: solver.run(p[m], y0[m], 0.0, 20.0, t, compiled=True), range(len(p)))
        for m, run in enumerate(alone):
            assert_array_equal(batch.y[m, :, : len(run.t)], run.y)


def test_a_long_model_runs_from_a_tape():
    size = 600
    chain = Model(
        ["x0 -> x1 : r*min(x0, 2)", *(f"x{i} -> x{i + 1} : r*x{i}" for i in range(1, size - 1))],
        let={"r": "1 + 0.5*cos(t)"},
        initial={f"x{i}": float(i == 0) for i in range(size)},
    )
    assert "def play(" in Solver.of(chain.system).first.kernel.source
    with forced("compiled"):
        y = solve(chain, (0, 100), t_eval=[100]).y[:, 0]
    assert_allclose(y[:300], poisson.pmf(np.arange(300), 100 + 0.5 * np.sin(100)), rtol=1e-4)


def test_a_first_small_run_needs_no_numba_and_a_second_is_compiled():
    script = (
        "import sys; from nsfd_core import solve\n"
        "for _ in range(2): solve('rsv', (0, 25)); print(*(m in sys.modules for m in ('numba', 'sympy')))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["False", "False", "True", "False"]
