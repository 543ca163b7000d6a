"""The pesn schemes, against SciPy, closed forms and the analysis's own search for equilibria."""

import contextlib
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines.reference import reference
from nsfd_core import Model, NsfdWarning, SolveError, audit, fit, load_model, solve, sweep
from nsfd_core.analysis.audit.order import local_order
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.model.files import catalog_names
from nsfd_core.schemes.spectral_bound import q_for_eigenvalues, spectral_bound

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*the clock of pesn")

FILES = sorted(path for path in (Path(__file__).parent / "models").glob("*.toml") if "_scheme" not in path.name)
MODELS = {name: load_model(name) for name in catalog_names()} | {path.stem: load_model(path) for path in FILES}
MODELS["pakistan"] = MODELS["covid-sir"].replace({"d0": 0.02, "mu": 0.0062, "b": 10.7, "gamma": 0.0003})
POPULATIONS = ("mm-sir", "mseir", "rsv", "whooping-cough", "hospital", "tb", "vaccination")
# The weights of each model's linear invariants, and initial values on the invariant manifold where they are needed.
TOTALS = {
    "binding": [[1, 0, 1], [0, 1, 1]],
    "chemostat": [[1, 2]],
} | {name: [np.ones(len(MODELS[name].states))] for name in POPULATIONS}
ON_MANIFOLD = {"chemostat": {"S": 3, "x": 0.5}}
each_order = pytest.mark.parametrize("order", [1, 2, 3])
each_model = pytest.mark.parametrize("name", MODELS)


@contextlib.contextmanager
def searches_only():
    """Switch off the audit's prover, which takes most of an audit's time and rarely succeeds on these schemes.

    Only a search can find a failure, and every check falls back on its search when it has no proof.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nsfd_core.analysis.audit.claims.prove", lambda *claims, **facts: None)
        yield


@each_order
@each_model
def test_positive_and_conservative_at_every_step(name, order):
    weights, start = TOTALS.get(name, []), ON_MANIFOLD.get(name, {})
    for h in 10.0 ** np.arange(-3, 7):
        y = solve(MODELS[name], (0, 300 * h), f"pesn{order}", h=h, initial=start).y
        assert y.min() >= 0
        for total in map(y.T.dot, weights):
            assert total == pytest.approx(total[0], rel=1e-13)


@each_order
@each_model
@searches_only()
def test_no_audit_check_fails(name, order):
    result = audit(MODELS[name], f"pesn{order}")
    failed = [check for check, finding in result.checks.items() if finding.status == "fails"]
    assert failed == [] or (name, failed) == ("lotka", ["stability"])  # Its equilibrium is a centre.
    assert result.order == order


@each_order
@each_model
def test_the_order_against_scipy(name, order):
    model = MODELS[name]
    rate = np.abs(StepMap(model, "euler").jacobian(model.y0, 1.0) - np.eye(len(model.y0))).diagonal().sum()
    rate = max(rate, spectral_bound(order, model.system, np.array([model.p + model.y0]))[0])
    end, h = 4 / rate, {1: 0.002, 2: 0.01, 3: 0.02}[order] / rate
    times = np.linspace(0, end, 5)
    right = reference(model, times)
    coarse, fine = (abs(solve(model, (0, end), f"pesn{order}", h=k, t_eval=times).y - right).max() for k in (h, h / 2))
    lucky = (name, order) == ("binding", 1)  # Q equals its only eigenvalue, which gains an order.
    assert np.log2(coarse / fine) == pytest.approx(order + lucky, abs=0.1)


@each_order
@pytest.mark.parametrize(
    ("name", "equilibrium"),
    [("beddington", [4, 1]), ("rosenzweig", [0.25, 0.46875]), ("binding", [0.6180339887] * 2 + [0.3819660113])],
)
@pytest.mark.parametrize("h", [0.5, 1e3])
def test_it_settles_where_the_model_does(name, equilibrium, order, h):
    end = 20_000 * h
    last = solve(MODELS[name], (0, end), f"pesn{order}", h=h, t_eval=[end]).y[:, 0]
    assert last == pytest.approx(equilibrium, rel=1e-9)


@each_order
@given(angle=st.floats(-8, 0), sign=st.sampled_from([-1, 1]), share=st.floats(0.01, 1))
def test_the_bound_preserves_growth_or_decay_of_an_eigenvalue(order, angle, sign, share):
    value = 7 * complex(sign * 10**angle, np.sqrt(1 - 100**angle))
    z = share * value / (q_for_eigenvalues(value, order) or 1e-3)
    assert np.sign(abs(sum([1, z, z**2 / 2, z**3 / 6][: order + 1])) - 1) == sign


def test_q_is_that_of_the_closed_form():
    """For a pair of complex eigenvalues it is twice the determinant over minus the trace."""
    model = MODELS["rosenzweig"]
    for c in (0.67, 0.8, 1.0):
        x = 0.2 * c / 0.8
        trace, determinant = x * (1 - c - 2 * x) / (c + x), 0.2 * c * (1 - x) / (c + x)
        q = spectral_bound(1, model.system, np.array([model.replace({"c": c}).values]))
        assert q == pytest.approx([2 * determinant / -trace], rel=1e-9)


def test_a_second_stable_equilibrium_counts_too():
    """From these initial values u dies out. At u = 50 the pair (x, y) has the eigenvalues -1 ± 50i."""
    equations = {"u": "u*(u/10 - 1)*(1 - u/50)", "x": "1 - x - u*(y - 1)*x", "y": "1 - y + u*(x - 1)*y"}
    model = Model(equations=equations, initial={"u": 1, "x": 1.2, "y": 1})
    assert StepMap(model, "pesn1").spectral_radius([50, 1, 1], 1e6) < 1


RATES = ("{k}*{a}", "{k}*{a}*{b}", "{k}*{a}*{b}^2", "{k}*{a}*{c}/(1 + {a})")


@st.composite
def networks(draw):
    """Random closed models, and open models whose births and deaths keep the total at its initial value."""
    names = [f"x{i}" for i in range(draw(st.integers(2, 4)))]
    size = st.sampled_from([0.03, 0.2, 1, 4, 30])
    start = {name: draw(size) * (k == 0 or draw(st.integers(0, 3)) > 0) for k, name in enumerate(names)}
    flows = []
    for _ in range(draw(st.integers(2, 6))):
        a, b, *_ = draw(st.permutations(names))
        rate = draw(st.sampled_from(RATES)).format(k=draw(size), a=a, b=b, c=draw(st.sampled_from(names)))
        flows.append(f"{a} -> {b} : {rate}")
    if draw(st.booleans()):
        flows += [f"-> x0 : 0.1*({' + '.join(map(str, start.values()))})", *(f"{x} -> : 0.1*{x}" for x in names)]
    return Model(flows, initial=start)


@given(model=networks(), order=st.integers(1, 3), power=st.floats(-3, 6))
def test_random_models(model, order, power):
    h, step = 10**power, StepMap(model, f"pesn{order}")
    y = solve(model, (0, 100 * h), f"pesn{order}", h=h).y
    assert y.min() >= 0 and y.sum(axis=0) == pytest.approx(sum(model.y0), rel=1e-12)
    assert local_order(step, np.add(model.y0, 0.3 + np.arange(len(y)) / 7)) >= order - 0.01
    for point in equilibria(model, 0).points:
        assert step(point.state, h) == pytest.approx(point.state, abs=1e-8 * sum(model.y0))
        if point.stability.stable is not None:
            largest = step.spectral_radius(point.state, h)  # A conserved total adds the eigenvalue 1
            assert largest < 1 + 1e-9 if point.stability.stable else largest > 1


@settings(max_examples=4)
@given(model=networks(), order=st.integers(1, 3))
def test_random_models_pass_the_audit(model, order):
    with searches_only():
        assert audit(model, f"pesn{order}").passed


@each_order
def test_each_member_of_a_sweep_has_its_own_q(order):
    """Near the Hopf point at c = 2/3, the q of c = 1 would leave the equilibrium unstable."""
    model, method, values = MODELS["rosenzweig"], f"pesn{order}", np.linspace(0.69, 1.5, 24)
    with pytest.warns(NsfdWarning, match="clock"):
        runs = sweep(model, (0, 5e7), method, h=100, t_eval=[500, 5e7], parameters={"c": values}, progress=False)
    assert runs["x"][:, -1] == pytest.approx(values / 4, rel=1e-8)
    for k in (0, 11, 23):
        alone = solve(model, (0, 5e7), method, h=100, t_eval=[500, 5e7], parameters={"c": values[k]})
        np.testing.assert_array_equal(runs.y[k], alone.y)


def test_a_sweep_of_initial_values_changes_the_totals_and_so_q():
    model = Model(["S -> I : S*I", "I -> R : 5*I", "R -> S : 0.05*R"], initial={"S": 6, "I": 1, "R": 0})
    sizes = np.array([6.0, 30, 60])
    runs = sweep(model, (0, 1e7), "pesn1", h=100, t_eval=[1e7], initial={"S": sizes}, progress=False)
    assert runs["I"][:, 0] == pytest.approx((sizes + 1 - 5) / 101, rel=1e-8)


def test_each_trial_of_a_fit_has_its_own_q():
    """Data made by the scheme itself are reproduced exactly only if the fit uses the same q as solve."""
    model = MODELS["rosenzweig"]
    run = solve(model, (0, 20), "pesn1", h=0.5, parameters={"c": 0.8})
    found = fit(model, {"t": run.t, "x": run["x"]}, observe={"x": "x"}, free={"c": (0.7, 2)}, method="pesn1", h=0.5)
    assert found.estimates["c"] == pytest.approx(0.8, rel=1e-6)


def test_a_step_can_be_sent_to_another_process():
    model = MODELS["beddington"]
    step, table = StepMap(model, "pesn2")._step, np.array([model.values])
    assert pickle.loads(pickle.dumps(step)).tuning(model.system, table) == step.tuning(model.system, table) > 0


@each_order
@pytest.mark.parametrize("start", [0, 3])
@pytest.mark.parametrize("h", [0.01, 50])
def test_a_flow_that_continues_from_an_empty_source_is_named(order, start, h):
    model = Model(["S -> V : 1", "-> clock : 1"], initial={"S": start, "V": 0, "clock": 0})
    with pytest.raises(SolveError, match='S would go negative by the flow "S -> V : 1"') as stop:
        solve(model, (0, 100), f"pesn{order}", h=h)
    assert stop.value.t == pytest.approx(start, abs=10 * h)


def test_a_negative_inflow_is_named():
    model = Model(equations={"x": "a - x"}, parameters={"a": -1}, initial={"x": 1})
    with pytest.raises(SolveError, match="x would go negative"):
        solve(model, (0, 5), "pesn1", h=0.01)


@each_order
def test_a_constant_harvest_is_no_error_while_the_stock_lasts(order):
    harvest = Model(["-> x : x", "x -> : x^2/10", "x -> : 1.6"], initial={"x": 40})
    assert solve(harvest, (0, 1e5), f"pesn{order}", h=1e3)["x"][-1] == pytest.approx(8)


@each_order
def test_an_infinite_derivative_does_not_make_the_denominator_zero(order):
    """The exact time to reach u is -2 (sqrt(u) + log(1 - sqrt(u)))."""
    root = np.sqrt(solve(Model(equations={"u": "1 - sqrt(u)"}, initial={"u": 0}), (0, 1), f"pesn{order}", h=1e-3).y)
    assert -2 * (root[0, -1] + np.log(1 - root[0, -1])) == pytest.approx(1, abs=3e-3 if order == 1 else 1e-4)


@each_order
def test_a_model_whose_jacobian_is_zero(order):
    model = Model(["-> x : 2"], initial={"x": 1})
    assert solve(model, (0, 6), f"pesn{order}", h=3)["x"].tolist() == [1, 7, 13]
    assert audit(model, f"pesn{order}").passed


@pytest.mark.parametrize("order", [2, 3])
def test_switches_and_events_keep_the_order(order):
    model = Model(["x -> : (2 if t < 0.37 else 1)*x"], initial={"x": 1}, events=[{"at": 0.61, "set": {"x": "x + 1"}}])
    exact = np.exp(-1.37) + np.exp(-0.39)
    assert solve(model, (0, 1), f"pesn{order}", h=0.01)["x"][-1] == pytest.approx(exact, abs=2 * 0.01**order)


@pytest.mark.parametrize(("h", "slow"), [(0.05, False), (0.5, True)])
def test_a_run_warns_when_it_lags(h, slow):
    with pytest.warns(NsfdWarning, match="clock of pesn1 runs slow") if slow else contextlib.nullcontext() as caught:
        solve(MODELS["logistic"], (0, 1), "pesn1", h=h)
    assert bool(caught) == slow


def test_a_given_denominator_replaces_the_standard_one():
    runs = (solve("mseir", (0, 20), method, h=1, denominator="h*exprel(-h/5)").y for method in ("pesn2", "heun"))
    np.testing.assert_allclose(*runs, rtol=1e-12)


@each_order
def test_a_model_without_an_equilibrium_does_not_lag(order):
    model = Model(equations={"v": "1", "X": "-v*X"}, initial={"v": 0, "X": 1})
    assert solve(model, (0, 2), f"pesn{order}", h=0.001).y[:, -1] == pytest.approx([2, np.exp(-2)], rel=5e-3)
