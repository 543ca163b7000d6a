"""The answers of `auto`, against exact solutions and SciPy."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import gammaln, i0e, lambertw

from nsfd_core import Model, NsfdWarning, solve
from nsfd_core.integrate.choice import Method
from nsfd_core.integrate.integrator import Integrator
from nsfd_core.integrate.solve import run_with_costs

pytestmark = pytest.mark.filterwarnings("error::nsfd_core.NsfdWarning")


def equations(rates, **initial):
    return Model(equations=rates, initial=initial)


def flows(*written, **initial):
    return Model(written, initial=initial)


def final(model, end, **options):
    return solve(model, (0, end), t_eval=[end], **options).y[:, 0]


SAMPLES = {
    "births": (15000, {"S": 20.8025161, "I": 4.75325e-36}, 2e-6),
    "pulse": (10, {"n": 0.00791844336}, 1e-8),
    "robertson": (1e11, {"A": 2.083340149701255e-8, "B": 8.333360770334713e-14, "C": 0.999999979166505}, 1e-9),
    "enzyme": (10, {"S": 163.574337, "E": 25.8175688, "C": 74.1824312, "P": 63.2432319}, 1e-8),
    "seair": (100, {"S": 307.614204077, "E": 56.210893787, "A": 36.601287277, "I": 50.599409863}, 1e-9),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_the_sample_models_at_default_and_tight_tolerances(examples, name):
    end, right, digits = SAMPLES[name]
    for rtol, allowed in ((None, 1e-5), (1e-10, digits)):
        solution = solve(examples / f"{name}.toml", (0, end), rtol=rtol)
        assert solution.y.min() >= 0 and solution.t[0] == 0 and solution.t[-1] == end
        assert (np.diff(solution.t) > 0).all()
        assert_allclose([solution[state][-1] for state in right], list(right.values()), rtol=allowed)


@pytest.mark.parametrize("start", [0, 2020])
@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
def test_a_chain_that_starts_empty_is_right_in_its_smallest_members(start, rtol):
    steps = [f"x{i} -> x{i + 1} : x{i}" for i in range(19)] + ["x19 -> : x19"]
    chain = Model(steps, initial={f"x{i}": float(i == 0) for i in range(20)})
    t, k = np.array([1 / 64, 1 / 8, 1, 10, 50]), np.arange(20)[:, None]
    solution = solve(chain, (start, start + 50), t_eval=start + t, rtol=rtol)
    assert_allclose(solution.y, np.exp(k * np.log(t) - t - gammaln(k + 1)), rtol=10 * rtol)


@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
def test_daily_doses_with_saturating_elimination(rtol):
    model = Model(["C -> : 30*C/(0.5 + C)"], initial={"C": 0}, events=[{"at": 0, "every": 1, "set": {"C": "C + 10"}}])

    def left(amount, time):
        return 0.5 * lambertw(amount / 0.5 * math.exp((amount - 30 * time) / 0.5)).real

    right, amount = [], 0.0
    for _ in range(10):
        right += [left(amount + 10, time) for time in (0, 0.25, 0.5, 0.75)]
        amount = left(amount + 10, 1)
    solution = solve(model, (0, 10), t_eval=np.arange(41) / 4, rtol=rtol)
    assert_allclose(solution["C"], [*right, amount + 10], rtol=100 * rtol)


def test_the_steps_include_each_event_with_the_state_after_it():
    model = Model(["x -> : x"], initial={"x": 1}, events=[{"at": 0.1, "every": 0.1, "set": {"x": "1"}}])
    solution = solve(model, (0, 40))
    assert len(solution.t) > 400 and (np.diff(solution.t) > 0).all()
    assert np.count_nonzero(solution["x"] == 1) == 401


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-7])
def test_outputs_between_steps_are_as_good_as_steps_where_a_state_decays_fast(rtol):
    model = flows("A -> B : 0.005*A", "B -> C : B", "C -> A : 0.01*C", A=1, B=0.5, C=0.1)
    matrix = np.array([[-0.005, 0, 0.01], [0.005, -1, 0], [0, 1, -0.01]])
    t = np.linspace(0, 600, 401)
    right = np.array([expm(matrix * time) @ model.y0 for time in t]).T
    assert_allclose(solve(model, (0, 600), t_eval=t, rtol=rtol).y, right, rtol=2 * rtol)


def test_atol_lets_a_vanishing_state_go():
    model = flows("A -> B : 50*A", A=1, B=0)
    strict, loose = (solve(model, (0, 10), atol=atol) for atol in (None, 1e-9))
    assert strict["A"][-1] == pytest.approx(math.exp(-500), rel=1e-3, abs=0)
    assert len(loose.t) < len(strict.t) / 2 and 0 <= loose["A"][-1] < 1e-8


FORCED = {
    "a pulse on nothing": ("exp(-((t - 50)/0.01)^2)", 0, 100, 0.01 * math.sqrt(math.pi)),
    "a small pulse on a steady state": (
        "1 + 5*exp(-((t - 37)/0.01)^2) - y", 1, 38, 1 + 0.05 * math.sqrt(math.pi) * math.exp(0.01**2 / 4 - 1),
    ),
    "a smooth window": ("tanh(1000*(t - 50)) - tanh(1000*(t - 50.1))", 1, 100, 1.2),
    "a pulse with long tails": ("1/(1 + ((t - 50)/1e-5)^2)", 1e-5, 100, 1e-5 * (1 + 2 * math.atan(5e6))),
    "whole seasons": ("sin(2*pi*t)^2", 0, 64, 32),
    "seasonal growth": ("y*sin(2*pi*t)", 1, 100.5, math.exp(1 / math.pi)),
    "yearly spikes": ("exp(2000*(cos(2*pi*(t - 0.3)) - 1))", 0, 10, 10 * i0e(2000)),
    "a ramp": ("max(0, t - 5)", 0, 7, 2),
    "an infinite slope": ("sqrt(t)", 0, 4, 16 / 3),
    "stiff forcing": ("-1e6*(y - 2 - cos(t)) - sin(t)", 3, 10, 2 + math.cos(10)),
}  # fmt: skip


@pytest.mark.parametrize("name", FORCED)
def test_no_feature_of_the_forcing_is_stepped_over(name):
    rate, start, end, right = FORCED[name]
    assert final(equations({"y": rate}, y=start), end) == pytest.approx([right], rel=1e-5)


CONDITIONS = {
    "a narrow window": (equations({"x": "1", "y": "1 if 5 < x < 5.01 else 0"}, x=0, y=0), 70, [70, 0.01]),
    "a corner": (equations({"x": "1", "y": "max(0, x - 5)", "z": "y"}, x=0, y=0, z=0), 7, [7, 2, 4 / 3]),
    "a capacity": (flows("A -> B : min(1, 5*A)", A=1, B=0), 2, [0.2 * math.exp(-6), 1 - 0.2 * math.exp(-6)]),
    "a peak just over a threshold": (
        equations({"x": "cos(t)", "y": "1 if x > 2.999 else 0"}, x=2, y=0), 3, [2 + math.sin(3), 2 * math.acos(0.999)],
    ),
    "sliding": (equations({"x": "1 if x < 1 else -x"}, x=0), 1000, [1]),
    "sliding twice": (equations({"x": "2 if x < 1 + t/2 else -x", "y": "1 if y < 2 else -y"}, x=0, y=0), 100, [51, 2]),
    "above both of two slides for a half of a third of the time": (
        equations({"x": "1 if x < 1 else -1", "y": "1 if y < 1 else -2", "z": "1 if x > 1 and y > 1 else 0"}, x=0.5,
                  y=0.2, z=0), 6.8, [1, 1, 1],
    ),
    "leaving a slide": (equations({"x": "(2 - t if x < 1 else -1) + 0*x"}, x=0.5), 3, [0.5]),
    "a branch that ends": (
        equations({"x": "-x", "y": "x*sqrt(x - 0.5) if x > 0.5 else 0"}, x=1, y=0), 1, [1 / math.e, 0.5**1.5 / 1.5],
    ),
    "dying out in finite time": (flows("y -> z : sqrt(y)", y=1, z=0), 5, [0, 1]),
    "a guard on an empty source": (flows("-> S : 10", "S -> V : 30 if S > 0 else 0", S=100, V=0), 10, [0, 200]),
    "a flow that runs backwards": (
        equations({"A": "2*(B - A)", "B": "2*(A - B)"}, A=0, B=1), 1, 0.5 + np.array([-0.5, 0.5]) * math.exp(-4),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CONDITIONS)
def test_conditions_on_the_state(name):
    model, end, right = CONDITIONS[name]
    assert_allclose(final(model, end), right, rtol=1e-5)
    assert run_with_costs(model, (0, end)).evaluations < 20_000


def test_a_threshold_policy_holds_the_infected_at_the_threshold():
    model = flows("S -> I : (0.05 if I > 0.02 else 0.4)*S*I", "I -> R : 0.1*I", S=0.999, I=0.001, R=0)
    solution = solve(model, (0, 600), t_eval=[100, 200, 600])
    assert_allclose(solution["I"][:2], 0.02, rtol=1e-7)
    assert solution["R"][1] - solution["R"][0] == pytest.approx(0.1 * 0.02 * 100, rel=1e-7)
    assert solution["I"][2] < 1e-3


def test_doses_stop_when_nobody_is_left(examples):
    with pytest.warns(NsfdWarning, match="takes only what is there") as caught:
        solution = solve(examples / "doses.toml", (0, 50))
    assert len(caught) == 1
    assert solution.t[solution["S"] == 0][0] == pytest.approx(100 / 3, rel=1e-13)
    assert_allclose(solution.y.sum(axis=0), 1000, rtol=1e-15)
    assert solve(examples / "doses.toml", (0, 20))["S"][-1] == pytest.approx(400, rel=1e-13)


RATIONED = {
    "pro rata": (flows("-> S : 10", "S -> V : 30", "S -> W : 10", S=90, V=0, W=0), [0, 142.5, 47.5]),
    "until more comes in": (flows("-> S : t", "S -> V : 4", S=0, V=0), [18, 32]),
    "down a cascade": (flows("B -> C : 3", "A -> B : 2", "-> A : 1", A=1, B=2, C=0), [0, 0, 13]),
    "by the scarcer reactant": (flows("A + B -> C : 1", "-> A : 0.5", A=1, B=4, C=0), [2, 0, 4]),
    "in changing shares": (flows("S -> V : 2*t", "S -> W : 1", S=6, V=0, W=0), [0, 4, 2]),
}


@pytest.mark.parametrize("method", ["auto", "mprk43"])
@pytest.mark.parametrize("name", RATIONED)
def test_flows_out_of_an_empty_state_take_what_comes_in(name, method):
    model, right = RATIONED[name]
    with pytest.warns(NsfdWarning, match="takes only what is there"):
        assert_allclose(final(model, 10, method=method), right, rtol=1e-5)


def test_a_rate_that_is_only_rounding_does_not_stall_it():
    model = equations({"x": "1 - x", "y": "(1 - x) - 3*y"}, x=0, y=0)
    assert run_with_costs(model, (0, 200)).evaluations < 30_000
    assert final(model, 10)[1] == pytest.approx((math.exp(-10) - math.exp(-30)) / 2, rel=1e-4)


def test_it_warns_if_an_infection_underflows_and_would_come_back(examples):
    with pytest.warns(NsfdWarning, match="I fell below 1e-280.*later wave"):
        solve(examples / "births.toml", (0, 2e5), parameters={"mu": 5e-6})
    over = flows("S -> I : 0.5*S*I", "I -> R : 0.1*I", S=0.99, I=0.01, R=0)
    assert final(over, 2e4)[1] == 0


def test_a_stiff_run_meets_the_tightest_tolerance(examples):
    solution = solve(examples / "robertson.toml", (0, 1e11), rtol=1e-12)
    assert_allclose(solution.y[:, -1], list(SAMPLES["robertson"][1].values()), rtol=1e-11)
    assert len(solution.t) < 20_000  # the explicit method alone would take 33,000 steps


def test_auto_switches_to_the_stiff_method_and_back():
    rates = {"a": "77.27*(b + a*(1 - 8.375e-6*a - b))", "b": "(c - (1 + a)*b)/77.27", "c": "0.161*(a - c)"}

    def rhs(_, y):
        a, b, c = y
        return 77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)

    right = solve_ivp(rhs, (0, 360), [1, 2, 3], "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]
    run = run_with_costs(equations(rates, a=1, b=2, c=3), (0, 360))
    assert_allclose(run.y[:, -1], right, rtol=1e-5)
    assert 100 < run.stiff_steps < run.steps - 100 < 2000


@pytest.mark.parametrize("fast", [1e6, 1e9, 1e12])
def test_totals_hold_to_rounding_however_stiff(fast):
    reactions = ["C -> P + E : 0.01*C", "P -> S : 0.003*P", "S + E -> C : k*S*E", "C -> S + E : 0.7*k*C"]
    model = Model(reactions, parameters={"k": fast}, initial={"S": 3, "E": 1, "C": 0, "P": 0})
    S, E, C, P = solve(model, (0, 1e4)).y
    assert_allclose([E + C, (S + C + P) / 3], 1, rtol=2e-13)
    assert_allclose([S[-1] * E[-1], 0.003 * P[-1]], [0.7 * C[-1], 0.01 * C[-1]], rtol=1e-4)


def test_a_long_stiff_step_does_not_damp_a_growth_that_is_switched_on():
    model = flows("A -> B : 1e4*A", "B -> A : 1e4*B", "-> x : (1 if t > 1e9 else 0)*x*(1 - x)", A=1, B=0, x=1e-9)
    assert final(model, 2e9)[2] == pytest.approx(1, rel=1e-5)


def test_a_stiff_model_with_a_shared_total_keeps_a_sparse_jacobian():
    def patches(count):
        steps = ("S{0} -> E{0} : S{0}*(I{0} + 0.1*mean)", "E{0} -> I{0} : 1e5*E{0}", "I{0} -> : 0.5*I{0}")
        mean = f"({' + '.join(f'I{i}' for i in range(count))})/{count}"
        initial = {f"{kind}{i}": value for i in range(count) for kind, value in {"S": 1, "E": 0, "I": 0.01}.items()}
        return Model([step.format(i) for i in range(count) for step in steps], let={"mean": mean}, initial=initial)

    def entries(count):
        return len(Integrator.of(patches(count).system, Method("auto")).compiled.new_stiff_stepper(1).columns)

    small, large = entries(20), entries(200)
    assert large < 15 * small  # a full matrix would have a hundred times as many entries
    run = run_with_costs(patches(20), (0, 20))
    assert run.stiff_steps and run.steps < 200
    assert_allclose(run.y[:, -1], np.tile(final(patches(1), 20, rtol=1e-9), 20), rtol=1e-5)


@st.composite
def networks(draw):
    size = draw(st.integers(2, 5))
    state = st.integers(0, size - 1)
    kinds = st.sampled_from(["linear", "contact", "saturating", "seasonal"])
    arrows = draw(st.lists(st.tuples(state, state, state, kinds, st.floats(-2, 4)), min_size=1, max_size=7))
    start = draw(st.lists(st.sampled_from([0, 0, 1e-8, 0.01, 1, 5]), min_size=size, max_size=size))
    return [(i, j if j != i else (i + 1) % size, k, kind, 10**power) for i, j, k, kind, power in arrows], start


@given(networks())
def test_random_closed_networks_agree_with_scipy(network):
    arrows, start = network
    factors = {"linear": "1", "contact": "x{k}", "saturating": "1/(1 + x{k})", "seasonal": "(1 + 0.9*sin(3*t))"}
    written = [f"x{i} -> x{j} : {rate!r}*x{i}*{factors[kind].format(k=k)}" for i, j, k, kind, rate in arrows]
    model = Model(written, initial={f"x{i}": value for i, value in enumerate(start)})

    def rhs(t, y):
        dy = np.zeros(len(y))
        for i, j, k, kind, rate in arrows:
            factor = {"linear": 1, "contact": y[k], "saturating": 1 / (1 + y[k]), "seasonal": 1 + 0.9 * math.sin(3 * t)}
            dy[[i, j]] += np.array([-1, 1]) * rate * y[i] * factor[kind]
        return dy

    t = np.linspace(0, 3, 7)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fell below")
        y = solve(model, (0, 3), t_eval=t).y
    assert y.min() >= 0
    assert_allclose(y.sum(axis=0), sum(start), rtol=1e-12)
    right = solve_ivp(rhs, (0, 3), start, "LSODA", t, rtol=1e-10, atol=1e-24).y
    assert_allclose(y, right, rtol=1e-3, atol=1e-16)


def test_counters_restart_at_each_output():
    model = flows("A -> B : A", A=1, B=0)
    t = np.arange(1.0, 60)
    run = solve(model, (0, 59), t_eval=t, outputs={"passed": "flow(A, B)"})
    assert_allclose(run["passed"], np.exp(-t) * (math.e - 1), rtol=1e-4)
