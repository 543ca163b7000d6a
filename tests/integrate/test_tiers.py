"""Results do not depend on the tier, to the last bit."""

import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import poisson

from nsfd_core import Model, NsfdWarning, load_model, solve, sweep
from nsfd_core.compiler import machine
from nsfd_core.compiler.tiers import forced
from nsfd_core.integrate.solve import run_with_costs

EVERYTHING = Model(
    ["S -> V : doses", "-> S : 1 + 0.5*sin(t)", "V -> A : min(V, 3)", "A -> B : k*A", "B -> A : k*B", "-> X : g*X^2"],
    parameters={"doses": 2, "k": 1e6, "g": 0},
    initial={"S": 5, "V": 0, "A": 0, "B": 0, "X": 1},
    events=[{"at": 7, "set": {"V": "V + 1"}}],
)
PATCH = ("S{0} -> E{0} : beta*S{0}*mean", "E{0} -> I{0} : k*E{0}", "I{0} -> : tanh(I{0})/3")
PATCHES = Model(
    [flow.format(i) for i in range(11) for flow in PATCH],
    let={"mean": f"({' + '.join(f'I{i}' for i in range(11))})/11", "beta": "0.5 + exp(-(t - 3)^2)"},
    parameters={"k": 0.5},
    initial={f"{kind}{i}": {"S": 1, "E": 0, "I": 0.01 * (i % 3)}[kind] for i in range(11) for kind in "SEI"},
)
CASES = {
    "seasonal": (load_model("rsv"), 2, {}),
    "Patankar": (load_model("rsv"), 1, {"method": "mprk43", "rtol": 1e-3}),
    "fixed steps": (EVERYTHING, 8, {"method": "nsfd", "h": 0.3}),
    "stiff and running empty": (EVERYTHING, 8, {"rtol": 1e-4}),
    "in loops": (PATCHES, 5, {"rtol": 1e-3}),
    "stiff, in loops": (PATCHES.replace({"k": 1e6}), 0.5, {"rtol": 1e-2}),
}


@pytest.mark.parametrize("name", CASES)
def test_both_tiers_give_the_interpreters_bits(name):
    model, end, options = CASES[name]
    results = []
    for tier in ("interpreted", "quick", "optimised"):
        with forced(tier), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            y = solve(model, (0, end), t_eval=np.linspace(0, end, 21), **options).y
        results.append((y.tobytes(), [str(warning.message) for warning in caught]))
    assert results[0] == results[1] == results[2]


def test_the_stiff_cases_are_stiff():
    assert run_with_costs(EVERYTHING, (0, 8), rtol=1e-4).stiff_steps
    assert run_with_costs(PATCHES.replace({"k": 1e6}), (0, 0.5), rtol=1e-2).stiff_steps


@pytest.mark.parametrize("options", [{}, {"method": "mprk22", "rtol": 1e-3}, {"method": "rk4", "h": 0.3}], ids=str)
def test_simd_batches_give_the_bits_of_single_runs(options):
    k, t = np.geomspace(0.01, 3 if "h" in options else 1e5, 37), np.linspace(0, 20, 50)
    with forced("optimised"):
        packed = sweep(PATCHES, (0, 20), parameters={"k": k}, t_eval=t, **options).y
    with forced("quick"):
        assert_array_equal(packed, [solve(PATCHES, (0, 20), parameters={"k": x}, t_eval=t, **options).y for x in k])


def test_members_run_together_as_they_do_alone():
    p, t = np.array([[0.1, 1, 0], [2, 1, 0], [0.1, 1e6, 0], [0.1, 1, 0.11]] * 40), np.linspace(0, 20, 5)
    with pytest.warns(NsfdWarning) as caught:
        result = sweep(EVERYTHING, (0, 20), parameters=dict(zip(EVERYTHING.parameters, p.T, strict=True)), t_eval=t)
    assert "for 40 of 160 members, of which the first is member 1" in str(caught[0].message)
    assert list(result.failures) == list(range(3, 160, 4)) and np.isnan(result.y[3]).all()
    members = [EVERYTHING.replace(dict(zip(EVERYTHING.parameters, row, strict=True))) for row in p.tolist()]
    with ThreadPoolExecutor(4) as pool:
        for m, run in enumerate(pool.map(lambda member: run_with_costs(member, (0, 20), t), members)):
            assert str(run.failure) == str(result.failures.get(m))
            assert run.failure or np.array_equal(result.y[m], run.y)


def test_a_long_model(either_way):
    size = 600
    chain = Model(
        ["x0 -> x1 : r*min(x0, 2)", *(f"x{i} -> x{i + 1} : r*x{i}" for i in range(1, size - 1))],
        let={"r": "1 + 0.5*cos(t)"},
        initial={f"x{i}": float(i == 0) for i in range(size)},
    )
    y = solve(chain, (0, 100), t_eval=[100]).y[:, 0]
    assert_allclose(y[:300], poisson.pmf(np.arange(300), 100 + 0.5 * np.sin(100)), rtol=1e-4)


def test_a_run_needs_neither_numba_nor_sympy_nor_scipy():
    script = (
        "import sys; from nsfd_core import solve\n"
        "for _ in range(2): solve('rsv', (0, 25))\n"
        "print(*(m in sys.modules for m in ('numba', 'sympy', 'scipy')))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["False"] * 3


def test_wider_vectors_give_the_same_bits(monkeypatch):
    """LLVM splits vectors that are too wide for the processor, so both widths run anywhere."""
    here, results = machine.processor(), []
    for vector in (4, 8):
        monkeypatch.setattr(machine, "processor", lambda vector=vector: here._replace(vector=vector))
        model = pickle.loads(pickle.dumps(PATCHES))  # a copy of the model, so that no compiled code is reused
        with forced("optimised"):
            swept = sweep(model, (0, 9), parameters={"k": np.geomspace(0.1, 1e5, 19)}, t_eval=np.linspace(0, 9, 40))
        results.append(swept.y.tobytes())
    assert results[0] == results[1]
