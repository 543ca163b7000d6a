"""`nsfd`, `mprk22` and `mprk43`, which take any flow model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, null_space

from nsfd_core import InputError, Model, NsfdWarning, SolveError, solve
from nsfd_core.integrate.methods.scheme import FixedScheme
from nsfd_core.schemes.table import SCHEMES

POSITIVE = pytest.mark.parametrize("method", ["nsfd", "mprk22", "mprk43"])
NAMES = "ABCDE"

constants = st.floats(-3, 3).map(lambda power: f"{10**power:.3g}")
starts = st.lists(st.sampled_from([0, 0, 1e-12, 0.3, 1, 5e3]), min_size=5, max_size=5)
steps = st.floats(-6, 6).map(lambda power: 10**power)


@st.composite
def transfers(draw):
    source, target, other = draw(st.permutations(NAMES))[:3]
    form = draw(st.sampled_from(["{0}", "{0}*{1}", "{0}^2", "{0}/(1 + {1})", "sqrt({0})", "{0}*sin(t)^2", "1", "{1}"]))
    return [source], [target], f"{draw(constants)}*{form.format(source, other)}"


@st.composite
def reactions(draw):
    """Random reactions that conserve the number of molecules, where the last species counts as two."""
    sources = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3))
    mass = len(sources) + sources.count("E")
    pairs = draw(st.integers(0, mass // 2))
    singles = mass - 2 * pairs
    targets = ["E"] * pairs + draw(st.lists(st.sampled_from("ABCD"), min_size=singles, max_size=singles))
    return sources, targets, "*".join([draw(constants), *sources])


def check_closed(flows, start, h, method):
    lines = [f"{' + '.join(sources)} -> {' + '.join(targets)} : {rate}" for sources, targets, rate in flows]
    model = Model(lines, initial=dict(zip(NAMES, start, strict=True)))
    y = solve(model, (0, 4 * h), method, h=h, t_eval=h * np.array([0, 1, 1.5, 4])).y
    totals = null_space([[targets.count(X) - sources.count(X) for X in NAMES] for sources, targets, _ in flows]).T @ y
    assert y.min() >= 0
    assert abs(totals - totals[:, :1]).max() <= 1e-13 * sum(start)


@POSITIVE
@pytest.mark.filterwarnings("ignore:.*takes only what is there")
@given(st.lists(transfers(), min_size=1, max_size=7), starts, steps)
def test_closed_flow_models_stay_positive_and_keep_their_totals(method, flows, start, h):
    check_closed(flows, start, h, method)


@settings(max_examples=150)
@given(st.lists(reactions().filter(lambda r: sorted(r[0]) != sorted(r[1])), min_size=1, max_size=5), starts, steps)
def test_closed_reaction_models_stay_positive_and_keep_their_totals(flows, start, h):
    check_closed(flows, start, h, "nsfd")


@pytest.mark.parametrize("h", [1e-3, 10, 1e6])
def test_enzyme_keeps_both_totals(examples, h):
    S, E, C, P = solve(examples / "enzyme.toml", (0, 20 * h), "nsfd", h=h).y
    np.testing.assert_allclose([E + C - 100, S + C + P - 301], 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore:the model conserves")
@pytest.mark.parametrize(("method", "order"), [("nsfd", 1), ("mprk22", 2), ("mprk43", 3)])
def test_reactions_converge(examples, method, order):
    start = {"C": 5, "P": 1}
    exact = solve(examples / "enzyme.toml", (0, 10), "rk4", h=0.01, initial=start).y[:, -1]
    runs = (solve(examples / "enzyme.toml", (0, 10), method, h=h, initial=start) for h in (0.04, 0.02))
    coarse, fine = (abs(run.y[:, -1] - exact).max() for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)


@POSITIVE
@pytest.mark.filterwarnings("ignore:the model conserves")
def test_a_reactant_never_passes_on_more_than_it_loses(method):
    model = Model(["A -> B + C : A", "B -> A : B", "C -> A : 2*C"], initial={"A": 1, "B": 0, "C": 0})
    assert solve(model, (0, 300), method, h=100).y.min() >= 0


def test_a_method_that_loses_a_total_says_so(examples):
    with pytest.warns(NsfdWarning, match=r"conserves E \+ C, but mprk22 does not"):
        solve(examples / "enzyme.toml", (0, 100), "mprk22", h=10)


@pytest.mark.parametrize("h", [0.3, 7, 1e5])
def test_each_population_follows_its_linear_equation_exactly(examples, h):
    run = solve(examples / "vector_host.toml", (0, 8.5 * h), "nsfd", h=h)
    for states, limit, mu in ((run.y[:4], 1e7, 0.00277), (run.y[4:], 1e8, 1 / 7)):
        N = states.sum(0)
        np.testing.assert_allclose(N, limit + (N[0] - limit) * np.exp(-mu * run.t), rtol=1e-13)


def test_a_total_is_exact_with_reactions_too():
    flows = ["A + B -> 2 C : 3*A*B", "-> A : 2", "A -> : A/2", "B -> : B/2", "C -> : C/2"]
    run = solve(Model(flows, initial={"A": 1, "B": 1, "C": 0}), (0, 9), "nsfd", h=3)
    np.testing.assert_allclose(run.y.sum(0), 4 - 2 * np.exp(-run.t / 2), rtol=1e-14)


@POSITIVE
def test_a_total_that_births_and_deaths_balance_is_conserved(method):
    model = Model(["-> S : I/2", "I -> : I/2", "S -> I : S*I"], initial={"S": 0.9, "I": 0.1})
    np.testing.assert_allclose(solve(model, (0, 50), method, h=5).y.sum(0), 1, rtol=1e-14)


def test_nsfd_is_the_scheme_of_mickens_and_washington():
    np.testing.assert_allclose(*(solve("rsv", (0, 5), m, h=0.05).y for m in ("nsfd", "mickens-washington")), rtol=1e-12)


def test_nsfd_is_backward_euler_on_a_dense_linear_model():
    rates = np.random.default_rng(1).uniform(0, 2, (5, 5)).round(3) * (1 - np.eye(5))
    flows = [f"{a} -> {b} : {rates[j, i]}*{a}" for i, a in enumerate(NAMES) for j, b in enumerate(NAMES) if i != j]
    model = Model(flows, initial=dict(zip(NAMES, range(5), strict=True)))
    matrix = rates - np.diag(rates.sum(0))
    assert solve(model, (0, 3), "nsfd", h=3).y[:, 1] == pytest.approx(np.linalg.solve(np.eye(5) - 3 * matrix, range(5)))
    assert solve(model, (0, 1), "mprk43", h=0.01).y[:, -1] == pytest.approx(expm(matrix) @ np.arange(5), rel=1e-5)


@pytest.mark.parametrize(
    ("method", "errors"), [("mprk22", [1.537e-4, 3.465e-5, 8.134e-6]), ("mprk43", [5.756e-6, 6.475e-7, 7.561e-8])]
)
def test_patankar_errors_with_rates_that_change(method, errors):
    model = Model(["b -> a : cos(pi*t)^2*b", "a -> b : sin(2*pi*t)^2*a"], initial={"a": 0.9, "b": 0.1})
    found = [abs(solve(model, (0, 1), method, h=1 / n)["a"][-1] - 0.6527323471056107) for n in (32, 64, 128)]
    assert found == pytest.approx(errors, rel=2e-4)


@POSITIVE
def test_doses_stop_when_nobody_is_left(examples, method):
    with pytest.warns(NsfdWarning, match='"S -> V : doses"') as caught:
        run = solve(examples / "doses.toml", (0, 50), method, h=3, t_eval=[20, 33, 34, 50])
    np.testing.assert_allclose(run.y, [[400, 10, 0, 0], [600, 990, 1000, 1000]], rtol=1e-13)
    assert len(caught) == 1


@POSITIVE
def test_what_arrives_in_an_empty_compartment_is_shared_pro_rata(method):
    model = Model(["-> S : 2", "S -> A : 3", "S -> B : 9"], initial={"S": 0, "A": 0, "B": 0})
    with pytest.warns(NsfdWarning):
        assert solve(model, (0, 10), method, h=1).y[:, -1] == pytest.approx([0, 5, 15])


@POSITIVE
@pytest.mark.filterwarnings("error")
def test_a_fixed_demand_that_transfers_can_meet_is_met(method):
    model = Model(["A -> S : A", "S -> V : 1"], initial={"A": 100, "S": 0, "V": 0})
    assert solve(model, (0, 2), method, h=0.5)["V"][-1] == pytest.approx(2)


@POSITIVE
@pytest.mark.filterwarnings("ignore:the model conserves")
def test_a_negative_rate_names_its_flow(method):
    with pytest.raises(SolveError, match=r'"S -> I : beta\*S\*I" is negative'):
        solve("rsv", (0, 1), method, h=0.01, parameters={"b1": 1.5})
    with pytest.raises(InputError, match=r'rsv: the flow "R -> S : gamma\*R" has a negative rate'):
        solve("rsv", (0, 1), method, h=0.01, parameters={"gamma": -1})


def test_the_size_of_a_step_follows_the_sparsity():
    def size(n):
        ring = [f"x{i} -> x{(i + 1) % n} : x{i}" for i in range(n)] + [f"x{i} -> x0 : x{i}/2" for i in range(1, n)]
        model = Model(ring, initial={f"x{i}": i % 2 for i in range(n)})
        assert solve(model, (0, 2), "nsfd", h=1).y.sum(0) == pytest.approx(n / 2)
        return FixedScheme(model.system, SCHEMES["nsfd"].step(model.system)).work

    assert size(200) < 11 * size(20)
