"""The one search for equilibria, and what relies on it, on models that mislead a plain Newton's method."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsfd_core import Model, analyse, audit, compare, derive, load_model, solve
from nsfd_core.analysis.audit.fixed_points import fixed_points
from nsfd_core.analysis.audit.positivity import positivity
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.equilibria.search import Search
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import parse

pytestmark = pytest.mark.filterwarnings("ignore:the clock of pesn")
MODELS = Path(__file__).with_name("models")
oracle = runpy.run_path(str(Path(__file__).with_name("random_models.py")))


def values(name, state):
    return sorted(point["state"][state] for point in analyse(MODELS / name).equilibria)


def test_a_point_whose_terms_are_huge_is_not_listed():
    assert values("reactor.toml", "c") == pytest.approx([0.7531474388])


def test_the_saddle_between_two_stable_states_is_found():
    assert values("three_states.toml", "A") == pytest.approx([0.17642223, 0.54695497, 0.78825714])


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_what_a_fine_scan_finds(seed):
    scanned, found = oracle["check_against_a_scan"](seed)
    assert found >= scanned


@pytest.mark.parametrize(
    ("rhs", "point", "root"),
    [
        ("2 - x^2", 2**0.5, 2**0.5),
        ("2 - x^2", 1.414, 2**0.5),
        ("(x - 1)^2", 1 + 1e-8, 1),
        ("(x - 1)^2 + 1e-20", 1, None),
        ("exp(-x)", 800, None),
        ("1e30*x - 1e30 - x*exp(-x)*(1e30*x - 1e30)^2 - 1e-40*x", 1, 1),
    ],
)
def test_a_point_counts_only_if_a_root_is_there(rhs, point, root):
    model = Model(equations={"x": rhs}, initial={"x": 1})
    found = Search.of(model.system, []).root_near(np.array([float(point)]), model.values)
    assert found is None if root is None else found == pytest.approx([root], rel=1e-12)


def test_the_interval_test_passes_a_simple_root_and_nothing_beside_it():
    model = Model(equations={"x": "2 - x*exp(y)", "y": "1 - y"}, initial={"x": 1, "y": 1})
    points = np.array([[2 / np.e, 1], [2 / np.e + 1e-7, 1], [2 / np.e, 0]])
    assert Search.of(model.system, []).enclosed(points, np.tile(model.values, (3, 1))).tolist() == [True, False, False]


def test_each_formula_gives_its_state(examples):
    model = load_model(examples / "seir.toml")
    scope = {name: symbol(name) for name in model.parameters}
    for point in analyse(model).equilibria:
        found = {x: evaluate([parse(text, scope)], model.bindings)[0] for x, text in point["formulas"].items()}
        assert found == pytest.approx(point["state"])


@pytest.mark.parametrize("roots", [[1, 1.0000001], [1, 1.000001, 1.000002]])
def test_a_list_that_is_called_complete_keeps_close_roots_apart(roots):
    report = analyse(Model(equations={"x": "*".join(f"({root} - x)" for root in roots)}, initial={"x": 1})).as_dict()
    assert report["equilibria_complete"]
    assert sorted(point["state"]["x"] for point in report["equilibria"]) == pytest.approx(roots, rel=1e-12)


def test_a_formula_subtracts_a_number():
    model = Model(equations={"x": "x*(b - 1 - x)"}, parameters={"b": 3}, initial={"x": 1})
    assert analyse(model).equilibria[-1]["formulas"] == {"x": "b - 1"}


@settings(max_examples=10)
@given(st.floats(-3, 3), st.floats(-3, 3))
def test_q_is_that_of_the_focus_from_any_start(x, y):
    model = load_model(MODELS / "holling.toml").replace(initial={"x": 10**x, "y": 10**y})
    assert derive(model, "pesn1").as_dict()["q"] == pytest.approx(22.43, abs=0.005)


def test_pesn_keeps_the_focus_stable():
    run = solve(MODELS / "holling.toml", (0, 20_000), "pesn1", h=0.1, initial={"x": 0.39, "y": 0.99})
    assert run.y[:, -1] == pytest.approx([0.387564, 0.995188], abs=1e-6)
    assert compare(MODELS / "holling.toml", (0, 1), ["pesn1"], [0.1]).rows[0].status == "ok"


def test_a_path_that_runs_off_does_not_freeze_pesn():
    run = solve(MODELS / "van_der_pol.toml", (0, 10), "pesn2", h=0.01)
    assert run.y[:, -1] == pytest.approx([-1.428154, 0.834783], abs=2e-3)
    assert solve(MODELS / "mild.toml", (0, 10), "pesn2", h=1e-3)["X1"][-1] == pytest.approx(1.4e-5, rel=0.02)


@pytest.mark.parametrize("name", ["holling.toml", "van_der_pol.toml", "three_states.toml"])
def test_the_audit_judges_the_map_that_a_run_uses(name):
    model = load_model(MODELS / name)
    run = solve(model, (0, 3), "pesn2", h=3)
    assert StepMap(model, "pesn2")(model.y0, 3) == pytest.approx(run.y[:, -1], rel=1e-12)


def test_an_order_is_not_measured_at_a_special_state_or_value():
    result = audit(MODELS / "logistic.toml", "euler")
    assert result.order == 1 and result.checks["conservation"].status == "not-applicable"
    files = MODELS / "theta_logistic.toml", MODELS / "theta_logistic_scheme.toml"
    assert audit(*files, for_all=True).order == 1 and audit(*files, parameters={"n": 1}).order is None


def test_a_step_too_small_to_see_is_no_fixed_point():
    step = StepMap(MODELS / "power_decay.toml", MODELS / "power_decay_scheme.toml", {"p": 150})
    assert fixed_points(step).status != "fails"


def test_a_step_of_zero_over_zero_fails_positivity():
    assert positivity(StepMap(MODELS / "cubic.toml", MODELS / "cubic_scheme.toml")).status == "fails"


def test_an_implicit_step_leaves_an_empty_state_empty():
    run = solve(MODELS / "ctl.toml", (0, 4), MODELS / "ctl_scheme.toml", h=1, initial={"z": 0})
    assert run["y"][-1] == pytest.approx(10.6171, abs=1e-4) and not run["z"].any()


def test_an_epidemic_without_births_is_at_equilibrium_wherever_no_one_is_infected():
    report = analyse(MODELS / "ten_ages.toml").as_dict()
    (point,) = report["equilibria"]
    assert report["equilibria_complete"] and point["dimension"] == 10 and point["disease_free"]
