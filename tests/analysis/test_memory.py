"""`analyse` on models with delays and with Caputo derivatives, against closed forms, mpmath and runs."""

import json
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import simpson
from scipy.special import lambertw

from nsfd_core import InputError, Model, analyse, solve
from nsfd_core.analysis.equilibria.characteristic import DelayRoots, FractionalRoots
from nsfd_core.analysis.lyapunov.dynamics import NoProof
from nsfd_core.analysis.lyapunov.problems import memory_equations, proof_at_values


def build(rates, parameters, initial, **others):
    key = "equations" if isinstance(rates, dict) else "flows"
    return Model(**{key: rates}, parameters=parameters, initial=initial, **others)


HUTCHINSON = build({"u": "r*u*(1 - u(t - tau))"}, {"r": 1, "tau": 2}, {"u": 0.5})
VIRUS = build(
    {"T": "10 - 0.1*T - beta*T*V", "I": "exp(-m*tau)*lag(beta*T*V, tau) - I", "V": "45*I - 5*V"},
    {"beta": 0.01, "m": 0.2, "tau": 1}, {"T": 100, "I": 1, "V": 1}, infected=["I", "V"],
)  # fmt: skip
SEIR = build(
    ["-> S : L", "S -> : mu*S", "S -> E : b*S*I", "E -> I : exp(-mu*tau)*lag(b*S*I, tau)", "E -> : mu*E", "I -> : g*I"],
    {"L": 1, "mu": 0.1, "b": 0.1, "tau": 2, "g": 0.3}, {"S": 9, "E": 2, "I": 1}, infected=["E", "I"],
)  # fmt: skip
BRUSSELATOR = {"x": "1 - 4*x + x^2*y", "y": "3*x - x^2*y"}, {"a": 0.6, "b": 0.9}, {"x": 1.2, "y": 2.8}
SIR = {"S": "L - b*S*I - mu*S", "I": "b*S*I - g*I"}, {"L": 1, "mu": 0.1, "b": 0.1, "g": 0.3, "a": 0.8}, {"S": 9, "I": 1}


def immunity(history, **initial):
    flows = ["S -> I : b*S*I", "I -> R : I", "R -> S : I(t - w)"]
    return build(flows, {"b": 2, "w": 3}, initial, infected=["I"], history=history)


def roots(point):
    return np.array([complex(*pair) for pair in point["eigenvalues"]])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-5, 2), st.floats(0.05, 5), st.sampled_from([-1, 1]), st.floats(-4, 1.3))
def test_the_rightmost_roots_are_those_of_lambert_w(a, size, sign, power):
    b, tau = sign * size, 10**power
    exact = a + lambertw(b * tau * math.exp(-a * tau), np.arange(-60, 61)) / tau
    found = DelayRoots(np.array([0, tau]), np.array([[[a]], [[b]]])).roots()
    exact = exact[exact.real > found.bound]
    assert found.counted and len(found.values) == len(exact)
    assert all(np.abs(found.values - root).min() < 1e-7 * (1 + abs(root)) for root in exact)


@pytest.mark.parametrize("seed", range(8))
def test_with_one_order_the_count_is_that_of_the_eigenvalues_in_the_sector(seed):
    random = np.random.default_rng(seed)
    order, jacobian = random.uniform(0.2, 1), random.normal(size=(4, 4)) * 10 ** random.uniform(-3, 3)
    growing = np.count_nonzero(np.abs(np.angle(np.linalg.eigvals(jacobian))) < order * np.pi / 2)
    assert FractionalRoots(np.full(4, order), jacobian, {}).count(np.pi / 2) == growing


@pytest.mark.parametrize("seed", range(12))
def test_rational_orders_agree_with_the_roots_of_a_polynomial(seed):
    random = np.random.default_rng(seed)
    tenths, jacobian = random.integers(2, 11, 3), random.normal(size=(3, 3)) - np.eye(3) / 2
    ends = np.cumsum(tenths)
    companion = np.eye(ends[-1], k=1)  # in s^(1/10)
    companion[ends - 1] = 0
    companion[np.ix_(ends - 1, ends - tenths)] = jacobian
    exact = 10 * np.log(np.linalg.eigvals(companion).astype(complex))
    found = FractionalRoots(tenths / 10, jacobian, {}).roots()
    assert found.counted
    growing = (z[np.abs(z.imag) < np.pi / 2] for z in (found.values, exact))
    np.testing.assert_allclose(*(np.sort_complex(z.round(9)) for z in growing), atol=1e-7)


@pytest.mark.parametrize("tau", [0, 0.01, 2])
def test_hutchinson_loses_stability_at_half_pi(tau):
    result = analyse(HUTCHINSON, parameters={"tau": tau})
    assert [point["stable"] for point in result.equilibria] == [False, tau < math.pi / 2]
    assert roots(result.equilibria[1])[0] == pytest.approx(lambertw(-tau) / tau if tau else -1, rel=1e-10)
    ((change,),) = (search["changes"] for search in result.stability_changes)
    assert (change["kind"], change["stable"]) == ("hopf", "below")
    assert (change["value"], change["period"]) == pytest.approx((math.pi / 2, 2 * math.pi), rel=1e-8)


def test_a_diagram_in_another_parameter_has_each_crossing():
    found = analyse(HUTCHINSON, vary={"r": (0.1, 4, 10)}).bifurcations
    assert [point["value"] for point in found] == pytest.approx([math.pi / 4, 5 * math.pi / 4], rel=1e-8)
    assert [point["period"] for point in found] == pytest.approx([8, 8 / 5], rel=1e-8)


def test_a_delay_that_is_a_number_is_searched_too():
    result = analyse(build({"u": "-lag(u, 1)"}, {}, {"u": 1}, signed=["u"]))
    assert result.stability_changes[0]["changes"][0]["value"] == pytest.approx(math.pi / 2, rel=1e-8)
    assert "delay = 1.57079633" in repr(result) and json.dumps(result.as_dict(), allow_nan=False)


def test_two_delays_give_roots_of_the_characteristic_equation():
    (point,) = analyse(build({"u": "-u - 2*u(t - 1) - u(t - 2.5)/2"}, {}, {"u": 1}, signed=["u"])).equilibria
    for root in roots(point):
        exact = mpmath.findroot(lambda s: s + 1 + 2 * mpmath.exp(-s) + mpmath.exp(-2.5 * s) / 2, root)
        assert root == pytest.approx(complex(exact))
    assert point["stable"] and len(roots(point)) > 2


def test_equilibria_and_r0_follow_the_delay():
    result = analyse(VIRUS, sensitivity=True)
    assert result.r0 == pytest.approx(9 * math.exp(-0.2), rel=1e-13)
    assert result.r0_sensitivity == pytest.approx({"beta": 1, "m": -0.2, "tau": -0.2})
    assert result.equilibria[1]["state"]["T"] == pytest.approx(100 / result.r0)
    ((change,),) = (search["changes"] for search in result.stability_changes)
    assert (change["kind"], change["value"]) == ("transcritical", pytest.approx(5 * math.log(9), rel=1e-8))


@pytest.mark.parametrize("tau", [0, 4])
@pytest.mark.parametrize("arrival", ["lag(b*S*I, tau)", "b*S(t - tau)*I(t - tau)"])
@pytest.mark.parametrize("infected", [["E", "I"], ["I"]])
def test_a_fixed_latent_period_leaves_r0_and_the_total(tau, arrival, infected):
    equations = {"S": "-b*S*I", "E": f"b*S*I - {arrival}", "I": "lag(b*S*I, tau) - 0.2*I", "R": "0.2*I"}
    start = {"S": 0.999, "E": 0, "I": 0.001, "R": 0}
    found = analyse(build(equations, {"b": 0.5, "tau": tau}, start, infected=infected, history={"I": 0})).as_dict()
    assert found["r0"] == pytest.approx(2.5)
    totals = {total["total"]: total["for_all_parameters"] for total in found["conserved"]}
    assert totals == ({"S + E + I + R": True} if tau else {"E": False, "S + I + R": False})
    growth = lambertw(0.5 * tau * math.exp(0.2 * tau)) / tau - 0.2 if tau else 0.3
    assert roots(found["equilibria"][0])[0] == pytest.approx(growth)


def test_r0_counts_survival_and_a_fixed_infectious_period():
    assert analyse(SEIR).r0 == pytest.approx(math.exp(-0.2) / 0.3)
    flows = ["S -> E : b*S*I", "E -> I : lag(b*S*I, c)", "I -> R : lag(lag(b*S*I, c), d)"]
    stages = build(flows, {"b": 0.5, "c": 2, "d": 3}, {"S": 1, "E": 0, "I": 0, "R": 0}, infected=["E", "I"])
    assert analyse(stages).as_dict()["r0_formula"] == "S*b*d"
    assert solve(stages, (0, 1), t_eval=[0])["Rt"] == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("history", "stored"), [({"I": 0}, 0), ({}, 0.03), ({"I": "0.01*exp(t)"}, 0.01 - 0.01 / math.e**3)]
)
def test_the_start_and_the_history_decide_where_a_run_ends(history, stored):
    model = immunity(history, S=0.89, I=0.01, R=0.1)
    result = analyse(model)
    (point,) = (point for point in result.equilibria if point["stable"])
    assert point["state"]["I"] == pytest.approx((0.4 + stored) / 4, rel=1e-9)
    assert list(point["state"].values()) == pytest.approx(solve(model, (0, 120), rtol=1e-9).y[:, -1], rel=1e-6)
    assert f"R starts {0.1 - stored:.6g} above" in " ".join(result.as_dict()["equilibria_notes"])


def test_the_roots_that_conserved_integrals_put_at_zero_are_left_out():
    model = immunity({"I": 0}, S=0.99, I=0.01, R=0)
    (change,) = analyse(model).stability_changes[0]["changes"]
    w, s = change["value"], 2j * math.pi / change["period"]
    assert abs(s + (1 + (1 - np.exp(-s * w)) / s) / (1 + w)) < 1e-8
    assert [point["stable"] for point in analyse(model, parameters={"w": 0}).equilibria] == [False, True]


def test_strata_repeat_the_roots():
    model = build({"u[a]": "u[a]*(1 - lag(u[a], 1)) + (sum(u)/3 - u[a])/10"}, {}, {"u[a]": 0.5}, strata={"a": 3})
    found = roots(analyse(model).equilibria[-1])
    assert found[0] == pytest.approx(lambertw(-1))
    assert np.count_nonzero(np.abs(found - (lambertw(-math.exp(0.1)) - 0.1)) < 1e-7) == 2


def test_a_cooperative_model_of_any_size_has_its_real_root():
    size = 120
    found = DelayRoots(np.array([0, 2.0]), np.array([-np.eye(size), np.full((size, size), 0.5 / size)])).roots()
    assert found.counted and found.values == pytest.approx([lambertw(math.e**2) / 2 - 1])


@pytest.mark.parametrize("order", [0.6, 0.7, 1])
def test_the_brusselator_is_stable_below_two_thirds(order):
    result = analyse(build(*BRUSSELATOR, caputo="a"), parameters={"a": order})
    assert result.equilibria[0]["stable"] is (order < 2 / 3)
    assert [change["value"] for change in result.stability_changes[0]["changes"]] == pytest.approx([2 / 3], rel=1e-9)


def test_mixed_orders_change_stability_on_a_root_of_the_determinant():
    result = analyse(build(*BRUSSELATOR, caputo={"x": 0.6, "y": "b"}))
    changes = result.stability_changes[0]["changes"]
    assert result.equilibria[0]["stable"] is False and [change["stable"] for change in changes] == ["above", "below"]
    for change in changes:
        s = 2j * math.pi / change["period"]
        assert abs((s**0.6 - 2) * (s ** change["value"] + 1) + 3) < 1e-7


def test_mixed_orders_meet_a_transcritical_point():
    (found,) = analyse(build(*SIR, caputo={"S": 0.7, "I": 0.9}), vary={"b": (0.01, 0.1, 5)}).bifurcations
    assert (found["kind"], found["value"]) == ("transcritical", pytest.approx(0.03, rel=1e-7))


def test_a_total_of_mixed_orders_is_not_conserved():
    model = build(["A -> B : A", "B -> A : 2*B"], {}, {"A": 1, "B": 3}, caputo={"A": 0.3, "B": 0.9})
    found = analyse(model).as_dict()
    assert not found["conserved"]
    assert [(p["state"], p["stable"]) for p in found["equilibria"]] == [({"A": 1, "B": 0.5}, True)]
    assert solve(model, (0, 1e7)).y[:, -1] == pytest.approx([1, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("rhs", "caputo", "words"),
    [("u*(1 - u(t - 1))", 0.5, "both delays and Caputo"), ("u*(u(t - 1) - u)", None, "at two times")],
)
def test_unsupported_memory_is_refused(rhs, caputo, words):
    with pytest.raises(InputError, match=words):
        analyse(build({"u": rhs}, {}, {"u": 1}, caputo=caputo))


@pytest.mark.parametrize(
    "model", [VIRUS, SEIR, build(*SIR, caputo="a", infected=["I"])], ids=["virus", "seir", "caputo"]
)
def test_global_stability_is_proved_for_all_parameters(model):
    result = analyse(model, for_all=True)
    assert result.global_stability["status"] == "proved" and len(result.global_stability["cases"]) == 2
    assert ("maximum principle" in " ".join(result.latex().split())) == (model not in (VIRUS, SEIR))


def test_the_functional_falls_along_a_run():
    found = analyse(VIRUS, global_stability=True).global_stability
    (integral,) = found["functional"]["integrals"]
    assert found["function"] is None and integral["delay"] == "tau"
    run = solve(VIRUS, (0, 12), t_eval=np.linspace(0, 12, 1201), rtol=1e-10)
    names = dict(zip("TIV", run.y, strict=True)) | {"log": np.log}
    present, past = (eval(text, names) for text in (found["functional"]["present"], integral["integrand"]))
    values = [present[k] + simpson(past[k - 100 : k + 1], dx=0.01) for k in range(100, 1201, 10)]
    assert (np.diff(values) < 0).all() and (np.diff(present) > 0).any()


@pytest.mark.parametrize(
    ("equations", "state"),
    [
        ({"u": "u*(1 - u(t - tau))"}, [1]),
        ({"x": "x*(1 - x/4 - y)", "y": "lag(x*y, tau) - y"}, [1, 0.75]),
        ({"x": "1 - x*y(t - tau)", "y": "y*(x(t - tau) - 1)"}, [1, 1]),
        ({"x": "8/(1 + 7*x(t - tau)^4) - x"}, [1]),
    ],
)
def test_no_proof_is_found_where_a_longer_delay_is_unstable(equations, state):
    model = build(equations, {"tau": 0.05}, dict(zip(equations, state, strict=True)))
    assert [analyse(model, parameters={"tau": tau}).equilibria[-1]["stable"] for tau in (0.05, 20)] == [True, False]
    with pytest.raises(NoProof):
        proof_at_values(model, state, memory_equations(model, None))


def test_the_witness_is_a_run_with_memory():
    found = analyse(HUTCHINSON, global_stability=True).global_stability
    assert found["status"] == "fails" and "cycle of period 8.805" in found["summary"]
    assert analyse(HUTCHINSON, parameters={"tau": 0}, global_stability=True).global_stability["status"] == "proved"


def test_mixed_orders_get_no_proof():
    found = analyse(build(*SIR, caputo={"S": 0.7, "I": 0.9}), global_stability=True).global_stability
    assert found["status"] == "no-counterexample" and "different orders is not supported" in found["summary"]


def test_a_narrow_window_between_stability_switches_is_found():
    model = build({"x": "v", "v": "-0.1*v - x - 0.3*x(t - tau)"}, {"tau": 1}, {"x": 1, "v": 0}, signed=["x", "v"])
    speeds = np.sqrt(np.roots([1, 0.1**2 - 2, 1 - 0.3**2]))
    phases = -np.angle(speeds**2 - 1 - 0.1j * speeds) % (2 * math.pi)
    exact = np.sort([(phases + 2 * math.pi * k) / speeds for k in range(3)], axis=None)[:5]
    (search,) = analyse(model).stability_changes
    assert [change["value"] for change in search["changes"]] == pytest.approx(exact, rel=1e-7)


def latent(infection, share, **values):
    flows = ["S -> E : f", f"E -> I : {share}*lag(f, tau)", "E -> : mu*E", "I -> R : g*I"]
    values, start = {"b": 0.6, "g": 0.2, "mu": 0.02, "tau": 5} | values, {"S": 0.99, "E": 0, "I": 0.01, "R": 0}
    return build(flows, values, start, let={"f": infection}, infected=["E", "I"], history={"I": 0})


def test_r0_counts_only_the_share_that_arrives_where_the_decay_is_zero():
    model = latent("b*S*I", "p", p=0.8, mu=0)
    assert analyse(model).r0 == pytest.approx(2.4) and solve(model, (0, 1))["Rt"][0] == pytest.approx(2.4 * 0.99)


@pytest.mark.parametrize(("share", "tau"), [(0.8, 0), (1, 5)])
def test_r0_counts_the_share_that_arrives_where_the_mean_stay_is_zero(share, tau):
    assert analyse(latent("b*S*I", "p", p=share, tau=tau)).r0 == pytest.approx(3 * share)


@pytest.mark.parametrize("infection", ["b*S*I", "b*S*I/(S + E + I + R)", "b*S*(I + E/2)"])
def test_r0_is_continuous_at_a_latent_period_of_zero(infection):
    values = [analyse(latent(infection, "exp(-mu*tau)", tau=tau)).r0 for tau in (0, 1e-6)]
    assert values == pytest.approx([3, 3], rel=1e-5)


def test_an_infectious_period_of_zero_does_not_give_an_r0_of_one():
    flows, start = ["S -> I : b*S*I", "I -> R : lag(b*S*I, T)"], {"S": 0.99, "I": 0.01, "R": 0}
    assert not analyse(build(flows, {"b": 0.6, "T": 0}, start, infected=["I"])).r0


@pytest.mark.parametrize(("length", "before"), [(0, 0), (2, 0), (2, 1)])
def test_r0_under_a_fixed_protection_says_if_the_start_cannot_reach_its_state(length, before):
    flows = ["S -> I : 0.9*S*I", "S -> V : 0.3*S", "I -> S : 0.2*I", "V -> S : 0.3*S(t - w)"]
    model = build(flows, {"w": length}, {"S": 0.9, "I": 0.1, "V": 0}, infected=["I"], history={"S": before})
    result = analyse(model)
    assert result.r0 == pytest.approx(4.5 / (1 + 0.3 * length))
    assert ("cannot converge to" in " ".join(result.as_dict()["r0_notes"])) == bool(before)


def test_a_theorem_for_all_parameters_leaves_out_orders_above_one():
    result = analyse(build(*SIR, caputo="a", infected=["I"]), for_all=True)
    assert "the order $a$ is above 0 and at most 1" in " ".join(result.latex().split())
    assert "It is assumed that the order a is above 0 and at most 1." in result.global_stability["notes"]
