import math
from importlib.resources import files

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines import reference as module
from baselines.equations import EQUATIONS
from baselines.reference import UntrustedReference, disagreement, peak_error, reference
from nsfd_core import InputError, Model, load_model
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import evaluate

HORIZONS = {"rsv": 25, "whooping-cough": 10, "michaelis-menten": 200, "mm-sir": 200, "mseir": 1000, "covid-sir": 2000}


def test_every_catalog_model_has_its_equations():
    assert {file.name.removesuffix(".toml") for file in (files("nsfd_core") / "catalog").iterdir()} == set(EQUATIONS)


@pytest.mark.parametrize("name", EQUATIONS)
@given(seed=st.integers(0, 2**32 - 1))
def test_equations_are_those_of_the_model_files(name, seed):
    random, system = np.random.default_rng(seed), load_model(name).system
    t, y, p = random.uniform(0, 3), random.uniform(0, 2, len(system.y)), random.uniform(0, 2, len(system.p))
    values = dict(zip((TIME, *system.y, *system.p), (t, *y, *p), strict=True))
    rates = EQUATIONS[name](**dict(zip(system.parameters, p, strict=True)))
    assert rates(t, y) == pytest.approx(evaluate(system.rhs, values), rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("name", EQUATIONS)
def test_the_two_solvers_agree(name):
    assert 0 < disagreement(load_model(name), HORIZONS[name]) < 1e-9


def test_michaelis_menten_follows_lambert_w():
    times = [0, 20, 100, 300]
    exact = [float(mpmath.lambertw(10 * mpmath.exp(10 - t / 10)).real) for t in times]
    assert reference(load_model("michaelis-menten"), times)[0] == pytest.approx(exact, rel=1e-10, abs=0)


def test_the_total_of_rsv_follows_its_closed_form():
    model = load_model("rsv").replace({"mu": 0.3}, {"S": 0.3})
    assert reference(model, [5]).sum() == pytest.approx(1 + (0.3012 - 1) * math.exp(-1.5), rel=1e-11)


def test_values_known_to_sixty_digits():
    right = [1.927598291286, 0.008266969140, 1.377796758799]
    assert reference(load_model("covid-sir"), 2000)[:, 0] == pytest.approx(right, abs=1e-11)
    assert reference(load_model("mm-sir"), 20)[1, 0] == pytest.approx(276.334585, abs=5e-7)


def test_the_solution_at_time_0_is_the_initial_value():
    assert reference(load_model("mseir"), [0])[:, 0].tolist() == [0.05, 0.87, 0.03, 0.05, 0]


def test_solvers_that_disagree_give_no_reference(monkeypatch):
    monkeypatch.setattr(module, "RK45_RTOL", 1e-4)
    with pytest.raises(UntrustedReference, match="RK45 and LSODA differ"):
        reference(load_model("rsv").replace({"b0": 61}), [5])


def test_any_other_model_is_solved_from_its_own_equations():
    model = Model(["A -> B : k*A^2*(1 + cos(pi*t))"], initial={"A": 1, "B": 0}, parameters={"k": 3})
    A = 1 / (1 + 3 * (2.5 + 1 / math.pi))
    assert reference(model, [2.5])[:, 0] == pytest.approx([A, 1 - A], rel=1e-10)


@pytest.mark.parametrize(
    "more",
    [{"flows": ["A -> : A if 5 < t < 5.01 else 0"]}, {"flows": ["A -> : A"], "events": [{"at": 1, "set": {"A": 2}}]}],
)
def test_a_jump_that_scipy_would_miss_is_refused(more):
    with pytest.raises(InputError, match="events or conditions on t"):
        reference(Model(initial={"A": 1}, **more), [10])


def test_peak_error_scales_each_state():
    right = np.array([[100.0, 50], [0.01, 0.02], [0, 0]])
    assert peak_error(right + [[1, 0], [0, 0.001], [0, 0]], right) == pytest.approx(0.05)
