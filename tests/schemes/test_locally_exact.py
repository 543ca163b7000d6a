"""The scheme whose denominator is a matrix: against exact solutions, SciPy, mpmath and the papers' own schemes."""

import functools
import pickle
from pathlib import Path

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from baselines.reference import reference
from nsfd_core import InputError, Model, NsfdWarning, SolveError, audit, compare, derive, fit, load_model, solve, sweep
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.compiler.tiers import forced
from nsfd_core.schemes.locally_exact import MOST_STATES

pytestmark = pytest.mark.filterwarnings("ignore:.*locally-exact shortened")

METHOD = "locally-exact"
EXAMPLES = Path(__file__).parents[2] / "examples"
SEIRS = Model(
    ["S -> E : beta*S*I", "E -> I : E/3", "I -> R : I/5", "R -> S : R/300"],
    parameters={"beta": 0.5},
    initial={"S": 1, "E": 0, "I": 1e-6, "R": 0},
)
VIRUS = Model(
    ["-> T : 1e4", "T -> : 0.01*T", "T -> I : 2.4e-8*T*V", "I -> : I", "-> V : 3000*I", "V -> : 23*V"],
    initial={"T": 1e6, "I": 0, "V": 1e-3},
)
ENZYME, ROBERTSON = (load_model(EXAMPLES / f"{name}.toml") for name in ("enzyme", "robertson"))


def error(model, end, method, h):
    """The largest error, relative to each state's peak."""
    run = solve(model, (0, end), method, h=h)
    right = reference(model, run.t)
    return (abs(run.y - right).max(axis=1) / right.max(axis=1)).max()


@pytest.mark.filterwarnings("ignore:the model conserves")
@pytest.mark.parametrize(
    ("name", "end", "h", "theirs"),
    [
        ("covid-sir", 2000, 2, ["conte-10", "conte-16"]),
        ("mm-sir", 200, 2, ["chapwanya-42", "chapwanya-51"]),
        ("mseir", 1000, 10, ["khalsaraei"]),
        ("whooping-cough", 5, 0.005, ["matrix-2", "matrix-3", "matrix-4"]),
        ("rsv", 5, 0.01, ["mickens-washington"]),
    ],
)
def test_a_tenth_of_the_error_of_each_papers_best_scheme(name, end, h, theirs):
    model = load_model(name)
    assert error(model, end, METHOD, h) <= min(error(model, end, scheme, h) for scheme in theirs) / 10


@pytest.mark.parametrize("size", [1, 3, 8, 11])
@pytest.mark.parametrize("h", [1e-3, 0.4, 30])
def test_exact_on_a_linear_model(size, h):
    random = np.random.default_rng(size)
    A, b, start = (random.integers(1, 9, shape) / 8 for shape in ((size, size), size, size))
    A -= np.diag(A.sum(axis=0) + random.integers(-1, 3, size) / 8)
    equations = {f"u{i}": " + ".join([f"{b[i]}", *(f"({A[i, j]})*u{j}" for j in range(size))]) for i in range(size)}
    model = Model(equations=equations, initial=dict(zip(equations, start.tolist(), strict=True)))
    right = (expm(h * np.block([[A, b[:, None]], [np.zeros(size + 1)]])) @ [*start, 1])[:-1]
    assert solve(model, (0, h), METHOD, h=h).y[:, -1] == pytest.approx(right, rel=1e-12)
    assert StepMap(model, METHOD)(start, h) == pytest.approx(right, rel=1e-12)


def test_a_slow_rate_is_not_lost_beside_a_fast_one():
    model = Model(["A -> B : 1e12*A", "B -> C : 1e-3*B"], initial={"A": 1, "B": 0, "C": 0})
    assert solve(model, (0, 1000), METHOD, h=1000)["B"][-1] == pytest.approx(np.exp(-1), rel=1e-12)


@pytest.mark.parametrize(("model", "h"), [(load_model("covid-sir"), 1 / 16), (SEIRS.replace(initial={"I": 0.01}), 0.1)])
def test_order_two_on_contes_problem_and_from_empty_states(model, h):
    assert np.log2(error(model, 40, METHOD, h) / error(model, 40, METHOD, h / 2)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("model", "totals"),
    [(SEIRS, ["SEIR"]), (ROBERTSON, ["ABC"]), (load_model("rsv").replace({"mu": 0}), ["SIR"]), (ENZYME, ["EC", "SCP"])],
)
@settings(max_examples=150)
@given(
    power=st.floats(-6, 15),
    start=st.lists(st.sampled_from([0, 1e-200, 1e-160, 1e-9, 0.03, 0.4, 1, 50, 1e6]), min_size=4, max_size=4),
)
def test_positive_and_keeps_invariants_at_every_h(model, totals, power, start):
    weights = [[name in total for name in model.states] for total in totals]
    h = 10**power
    y = solve(model, (0, 6 * h), METHOD, h=h, initial=dict(zip(model.states, start, strict=False))).y
    assert y.min() >= 0
    for values in np.array(weights, float) @ y:
        assert values == pytest.approx(values[0], rel=1e-12, abs=0)


def test_an_invariant_is_kept_where_the_jacobian_is_nearly_defective():
    start = dict.fromkeys("SIR", 1e6)
    y = solve("rsv", (0, 38), METHOD, h=38, parameters={"mu": 0}, initial=start).y
    assert y[:, -1].sum() == pytest.approx(3e6, rel=2e-15)


def test_a_dying_state_stays_clear_of_subnormal_numbers():
    run = solve(SEIRS, (0, 1e5), METHOD, h=10, parameters={"beta": 0.01})
    assert 1e-260 < run["I"].min() < 1e-240


def test_a_run_warns_of_a_negative_count_and_counting_does_not_change_it():
    with pytest.warns(NsfdWarning, match="A counted flow may be negative"):
        run = solve(SEIRS, (0, 2e4), METHOD, h=1000, outputs={"cases": "flow(S, E)"})
    assert run["cases"].min() < 0
    assert run.y == pytest.approx(solve(SEIRS, (0, 2e4), METHOD, h=1000).y, rel=1e-6)


@pytest.mark.parametrize("h", [0.01, 1, 1e4, 1e12])
def test_a_population_stays_on_its_invariant_manifold(h):
    assert solve("whooping-cough", (0, 50 * h), METHOD, h=h).y.sum(axis=0) == pytest.approx(1, abs=2e-14)


@pytest.mark.parametrize("h", [0.1, 7, 1e3, 1e9])
@pytest.mark.parametrize("beta", [0.19, 0.21])
def test_the_disease_free_point_is_stable_exactly_when_r0_is_below_one(beta, h):
    run = solve(SEIRS, (0, 1000 * h), METHOD, h=h, parameters={"beta": beta}, initial={"I": 1e-9})
    infected = run["E"] + run["I"]
    assert infected[-1] < 0.9e-9 and infected.max() <= 1.1e-9 if beta < 0.2 else infected.max() > 1.2e-9


@pytest.mark.parametrize("h", [0.3, 2 * np.pi, 6.5, 44, 1e4])
def test_blending_keeps_a_weak_focus_stable(h):
    """z is fed by a square, so that the exact step takes it below 0 however near the equilibrium it starts."""
    equations = {"u": "(v - 1) - (u - 1)/1000", "v": "-(u - 1) - (v - 1)/1000", "z": "(u - 1)^2 - 3*z"}
    run = solve(Model(equations=equations, initial={"u": 1.01, "v": 1, "z": 0}), (0, 2000 * h), METHOD, h=h)
    distance = np.hypot(run["u"] - 1, run["v"] - 1)
    assert np.diff(distance).max() <= 1e-15 and distance[-1] < 0.007


@pytest.mark.parametrize("h", [0.1, 3, 100])
def test_the_jacobian_at_a_centre_is_that_of_the_exact_solution(h):
    model = Model(["-> x : x", "x -> y : x*y", "y -> : 2*y"], initial={"x": 1, "y": 1})
    assert StepMap(model, METHOD).jacobian([2, 1], h) == pytest.approx(expm(h * np.array([[0, -2], [1, 0]])), abs=1e-11)


@pytest.mark.parametrize("h", [0.5, 40])
def test_the_analysis_sees_the_step_that_a_run_takes(h):
    step, state = StepMap(SEIRS, METHOD), [0.7, 0.1, 0.05, 0.15]
    run = step.run(state, (0, h), h).y[:, -1]
    assert step(state, h) == pytest.approx(run, rel=1e-12)
    with mpmath.workdps(50):
        here, tiny = [mpmath.mpf(x) for x in state], mpmath.mpf(10) ** -20
        precise = np.array(step.precise(here, h))
        columns = [(step.precise(np.array(here) + tiny * unit, h) - precise) / tiny for unit in np.eye(4, dtype=int)]
    assert precise.astype(float) == pytest.approx(run, rel=1e-12)
    assert step.jacobian(state, h) == pytest.approx(np.array(columns, float).T, abs=1e-10)


@pytest.mark.parametrize(
    ("model", "end", "h"),
    [(VIRUS, 500, 5), (ROBERTSON, 40, 1), (Model(["-> u : u", "u -> : u^2"], initial={"u": 0.01}), 1e4, 100)],
)
def test_growth_does_not_overshoot_far_and_the_run_warns(model, end, h):
    with pytest.warns(NsfdWarning, match="locally-exact shortened"):
        run = solve(model, (0, end), METHOD, h=h)
    right = solve(model, (0, end)).y
    assert (run.y.max(axis=1) < 1.5 * right.max(axis=1)).all()
    assert (abs(run.y[:, -1] - right[:, -1]) < 0.02 * right.max(axis=1)).all()


def test_an_absent_strain_stays_absent_and_a_trace_is_not_lost():
    flows = ["S -> A : S*A", "S -> B : 2*S*B", "A -> S : A/2", "B -> S : B/2", "C -> S : 50*C"]
    run = solve(Model(flows, initial={"S": 1, "A": 0.1, "B": 0, "C": 0.1}), (0, 30), METHOD, h=3)
    assert not run["B"].any() and run["C"].min() > 0
    assert run["S"][-1] == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("rate", ["sqrt(U)", "U^0.3", "U/(1 + sqrt(U))", "sqrt(U*A)"])
def test_an_infinite_derivative_beside_a_finite_one_moves_no_total_and_no_bystander(rate):
    flows = ["A -> U : A", f"U -> V : {rate}", "U -> W : 5*U", "X -> A : 1e-12*X"]
    model = Model(flows, initial={"A": 1, "U": 0, "V": 0, "W": 0, "X": 100})
    for h in (0.1, 1, 10):
        run = solve(model, (0, h), METHOD, h=h)
        assert run.y[:, -1].sum() == pytest.approx(101, rel=1e-14)
        assert run["X"][-1] == pytest.approx(100, rel=1e-10)


def test_an_infinite_derivative_and_a_signed_state():
    model = Model(equations={"u": "1 - sqrt(u)", "v": "-2 - v"}, initial={"u": 0, "v": 1}, signed=["v"])
    assert solve(model, (0, 60), METHOD, h=0.5).y[:, -1] == pytest.approx([1, -2], rel=1e-9)


def test_a_flow_that_continues_from_an_empty_source_is_named():
    with pytest.raises(SolveError, match='S would go negative by the flow "S -> V : 1"'):
        solve(Model(["S -> V : 1"], initial={"S": 2.5, "V": 0}), (0, 5), METHOD, h=1)


def test_a_large_model_is_refused_at_once():
    count = MOST_STATES + 1
    model = Model(["u[k] -> : u[k]^2"], strata={"k": count}, initial={"u[k]": 1})
    for call in (functools.partial(solve, t_span=(0, 1), h=1), derive, audit):
        with pytest.raises(InputError, match=f"has {count} states, and this method takes up to {MOST_STATES}"):
            call(model, method=METHOD)


def test_a_lane_of_a_simd_batch_equals_a_single_run_bit_for_bit():
    betas = [0, 0.1, 0.3, 0.5, 1, 3, 10, 100, 1e4]
    alone = [solve(SEIRS, (0, 60), METHOD, h=4, t_eval=[7, 60], parameters={"beta": beta}).y for beta in betas]
    with forced("optimised"):
        runs = sweep(SEIRS, (0, 60), METHOD, h=4, t_eval=[7, 60], parameters={"beta": betas}, workers=1, progress=False)
    np.testing.assert_array_equal(runs.y, alone)


def test_a_step_pickles():
    step = StepMap(SEIRS, METHOD)._step
    assert pickle.loads(pickle.dumps(step.updates)) == step.updates


def test_compare_and_audit():
    path = EXAMPLES / "predator_prey.toml"
    rows = compare(path, (0, 20), METHOD, [0.2, 0.1]).rows
    assert rows[1].order == pytest.approx(2, abs=0.05) and rows[0].radius == pytest.approx(rows[1].radius ** 2)
    checks = audit(path, METHOD).checks
    assert {checks[name].status for name in ("consistency", "positivity", "stability")} == {"no-counterexample"}


@pytest.mark.parametrize(("model", "h"), [(VIRUS, 5), (load_model("rsv"), 0.02), (ROBERTSON, 1)])
def test_the_python_module_takes_the_same_steps(run_module, model, h):
    y = run_module(derive(model, METHOD), h, 10)
    assert y == pytest.approx(solve(model, (0, 10 * h), METHOD, h=h).y[:, -1], rel=1e-9)


def test_derive_prints_the_jacobian():
    result = derive(Model(["u -> : k*u^2*exp(t)"], parameters={"k": 2}, initial={"u": 1}), METHOD)
    assert "J_1,1 = -k*(2*u)*exp(t)" in str(result) and "phi = (exp(h*J) - 1)/J" in str(result)
    assert result.as_dict()["order"] == 2 and result.as_dict()["q"] is None
    with pytest.raises(InputError, match="no denominator to replace"):
        derive(result.model, METHOD, denominator="h")


def test_derive_with_strata():
    result = derive(Model(["u[k] -> : u[k]^2"], strata={"k": 40}, initial={"u[k]": 1}), METHOD)
    assert "u[k]' = -u[k]^2" in str(result) and r"\frac{\exp\left(h\,J\right) - 1}{J}" in result.latex()


def test_a_fit_to_counted_cases_finds_the_rate():
    model, times = SEIRS.replace(initial={"I": 0.001}), np.arange(4.0, 100, 4)
    cases = solve(model, (0, 100), t_eval=times, rtol=1e-10, outputs={"cases": "flow(S, E)"})["cases"]
    arguments = {"observe": {"cases": "flow(S, E)"}, "free": ["beta"], "method": METHOD, "h": 1}
    data = {"t": np.append(0, times), "cases": np.append(np.nan, cases)}
    found = fit(model.replace({"beta": 0.4}), data, **arguments)
    assert found.estimates["beta"] == pytest.approx(0.5, rel=1e-3)
