"""The pesn schemes, scheme files, `compare` and `derive` on strata, space, series, triggers and signed states."""

import numpy as np
import pytest
from scipy.linalg import expm

from nsfd_core import InputError, Model, compare, derive, solve, sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*the clock of pesn")
each_order = pytest.mark.parametrize("order", [1, 2, 3])

AGES = Model(
    [
        "S[age] -> I[age] : S[age]*sum(C[age, b]*I[b] for b in age)",
        "I[age] -> R[age] : g[age]*I[age]",
        "R[age] -> S[age] : 0.02*R[age]",
    ],
    strata={"age": ["0-17", "x=1; 65+"]},
    parameters={"C[age, age]": [[4, 1], [1, 2]], "g[age]": [0.5, 0.7]},
    initial={"S[age]": [0.4, 0.5], "I[age]": 0.05, "R[age]": 0},
)
SPRING = Model(equations={"x": "v", "v": "-1 - x - 0.1*v"}, initial={"x": 1, "v": -1}, signed=["x", "v"])
LOCKDOWN = Model(["-> x : k*x"], parameters={"k": 1}, initial={"x": 1}, events=[{"when": "x > 2", "set": {"k": "0.5"}}])
WEEKLY = Model(
    ["x -> : k*x"], series={"k": {"at": [0, 1], "values": [1, 2]}}, initial={"x": 1}, calendar={"start": "2021-03-01"}
)


@each_order
def test_strata(order):
    method, equilibrium = f"pesn{order}", solve(AGES, (0, 5000), rtol=1e-11).y[:, -1]
    run = solve(AGES, (0, 2e7), method, h=1000)
    assert run.y.min() >= 0 and run.y[:, -1] == pytest.approx(equilibrium, rel=1e-8)
    assert abs(run["S"] + run["I"] + run["R"] - [[0.45], [0.55]]).max() < 1e-12
    row = compare(AGES, (0, 5), method, [0.004, 0.002]).rows[1]
    assert row.order == pytest.approx(order, abs=0.05) and row.radius < 1


@each_order
def test_signed_states_cross_zero_and_keep_their_stability(order):
    method = f"pesn{order}"
    exact = expm(3 * np.array([[0, 1], [-1, -0.1]])) @ [2, -1] - [1, 0]
    coarse, fine = (abs(solve(SPRING, (0, 3), method, h=h).y[:, -1] - exact).max() for h in (0.002, 0.001))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.05)
    assert solve(SPRING, (0, 1e8), method, h=1e3, t_eval=[1e8]).y[:, 0] == pytest.approx([-1, 0], abs=1e-9)
    result = compare(SPRING, (0, 3), method, 1e3)
    assert result.equilibrium == pytest.approx({"x": -1, "v": 0}) and result.rows[0].radius < 1


def test_counting_a_flow_changes_nothing_else():
    model = Model(["-> S : 1", "S -> I : S*I", "I -> : 9*I", "S -> : 0.01*S"], initial={"S": 8, "I": 1})
    arguments = {"h": 2, "t_eval": [0, 3, 40], "outputs": {"new": "flow(S, I)", "gone": "flow(I, 0)"}}
    run = solve(model, (0, 40), "pesn3", **arguments)
    np.testing.assert_array_equal(run.y, solve(model, (0, 40), "pesn3", h=2, t_eval=[0, 3, 40]).y)
    assert np.diff(run["I"]) == pytest.approx((run["new"] - run["gone"])[1:])
    runs = sweep(model, (0, 40), "pesn3", initial={"S": [5, 8]}, progress=False, **arguments)
    np.testing.assert_array_equal(runs["new"][1], run["new"])


def test_compare_with_a_trigger_a_series_and_dates(nsfd, tmp_path):
    assert compare(LOCKDOWN, (0, 2), "pesn2", [0.002, 0.001]).rows[1].order == pytest.approx(2, abs=0.05)
    WEEKLY.save(tmp_path / "weekly.toml")
    done = nsfd("compare", tmp_path / "weekly.toml", "--until", "2021-03-03", "--method", "euler", "--h", 0.25)
    assert f"{np.exp(-3) - 0.75**4 * 0.5**4:.4e}" in done.out


def test_compare_refuses_a_model_that_stops():
    model = Model(["-> x : x"], initial={"x": 1}, events=[{"when": "x > 2", "stop": True}])
    with pytest.raises(InputError, match="Remove stop = true"):
        compare(model, (0, 2), "euler", 0.1)


def test_a_scheme_file_with_strata(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(
        '[differences]\n"S[age]" = "0.02*R_next[age] - S_next[age]*sum(C[age, b]*I[b] for b in age)"\n'
        '"I[age]" = "S_next[age]*sum(C[age, b]*I[b] for b in age) - g[age]*I_next[age]"\n'
        'R = "g[age]*I_next[age] - 0.02*R_next[age]"'
    )
    np.testing.assert_allclose(*(solve(AGES, (0, 30), method, h=3).y for method in (path, "nsfd")), rtol=1e-12)


@pytest.mark.parametrize("method", ["nsfd", "pesn2"])
@pytest.mark.parametrize("model", [AGES, SPRING, Model(["-> x : floor(t) + t % 1"], initial={"x": 1})])
def test_the_python_module(run_module, model, method):
    y = run_module(derive(model, method), 1 / 4, 12)
    assert y == pytest.approx(solve(model, (0, 3), method, h=1 / 4).y[:, -1], rel=1e-12)


@pytest.mark.parametrize(("model", "reason"), [(WEEKLY, 'series "k"'), (LOCKDOWN, "events that set states")])
def test_what_the_python_module_cannot_hold(model, reason):
    assert "(x_next - x)/phi" in str(derive(model))
    with pytest.raises(InputError, match=reason):
        derive(model).python()
