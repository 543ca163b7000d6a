import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsfd_core import Model, load_model, solve
from nsfd_core.expr.numeric import evaluate
from nsfd_core.model.flows import right_hand_sides
from nsfd_core.model.invariants.linear import weighted_sum


def system_of(**equations):
    return Model(equations=equations, initial=dict.fromkeys(equations, 1), parameters=dict.fromkeys("abkp", 0.5)).system


def arrows(system):
    return {flow.arrow(system.states) for flow in system.flows}


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"E": "-k*E", "A": "(1 - p)*k*E", "I": "p*k*E"}, {"E -> A", "E -> I"}),
        ({"E": "-(k + a)*E", "A": "0.3*k*E", "I": "0.7*k*E"}, {"E -> A", "E -> I", "E ->"}),
        ({"I": "-k*I", "R": "k*I - p*k*I", "D": "p*k*I"}, {"I -> R", "I -> D"}),
        ({"E": "-(1 - p)*k*E", "A": "k*(1 - p)*E"}, {"E -> A"}),
        ({"E": "(p - 1)*k*E", "A": "k*(1 - p)*E"}, {"E -> A"}),
        ({"I": "-k*I", "R": "(1 - p)*k*I"}, {"I -> R", "I ->"}),
        ({"I": "-k*I", "V": "b*k*I - a*V"}, {"I ->", "-> V", "V ->"}),
        ({"X": "1 - sin(t)"}, {"-> X"}),
        ({"X": "a*X*(1 - X/k)"}, {"-> X", "X ->"}),
        ({"S": "-b*S*I/(S + I)", "I": "I*S*b/(I + S)"}, {"S -> I"}),
        ({"A": "-2*k*A^2", "B": "k*A^2"}, {"A -> B", "A ->"}),
        ({"A": "-k*A*B", "B": "-k*A*B", "C": "k*A*B"}, {"A + B -> C"}),
        ({"S": "-(a*S if t < 3 else b*S)", "V": "(a if t < 3 else b)*S"}, {"S -> V"}),
    ],
)
def test_pairing(equations, expected):
    assert arrows(system_of(**equations)) == expected


TERMS = [
    "a*X",
    "(1 - p)*a*X",
    "p*a*X",
    "b*X*Y",
    "2*b*X*Y",
    "k",
    "k*Z/(1 + Z)",
    "(a - b)*Y",
    "(b - a)*Y",
    "(a*X if t < 1 else Y)",
    "sin(t)*Z",
    "min(X, k)",
    "X*(1 - exp(-b*Y))",
    "X*exp(-b*Y)",
    "X*Y*(1 - Z)",
]
SUMS = st.lists(st.tuples(st.sampled_from("+-"), st.sampled_from(TERMS)).map(" ".join), min_size=1, max_size=5)


@given(SUMS, SUMS, SUMS)
def test_the_flows_add_up_to_the_equations(x, y, z):
    system = system_of(X=" ".join(x), Y=" ".join(y), Z=" ".join(z))
    names = list(system.scope.values())
    values = dict(zip(names, np.random.default_rng(0).uniform(0.1, 2, (len(names), 5)), strict=True))
    for found, written in zip(right_hand_sides(system.flows, 3), system.rhs, strict=True):
        assert np.allclose(*evaluate([found, written], values))
    for weights in system.conserved:
        assert np.allclose(evaluate([weighted_sum(weights, system.rhs)], values), 0)


def test_conserved_totals_and_other_linear_invariants(examples):
    enzyme = load_model(examples / "enzyme.toml").system
    assert {repr(weighted_sum(w, enzyme.y)) for w in enzyme.conserved} == {"E + C", "S + C + P"}
    totals = load_model(examples / "vector_host.toml").system.invariants
    assert [(repr(N.inflow), repr(N.rate)) for N in totals] == [("muh*Nh", "muh"), ("muv*Nv", "muv")]
    assert load_model(examples / "seair.toml").system.invariants == []


def test_the_term_that_can_drive_a_model_negative_is_named():
    system = load_model("covid-sir").system
    assert [system.describe(flow) for flow, _ in system.empty_source_flows] == ["S -> I : k"]


def test_a_net_growth_rate_may_have_either_sign():
    model = Model(equations={"X": "(a - b)*X"}, parameters={"a": 1, "b": 2}, initial={"X": 1})
    for a in (1, 3):
        run = solve(model, (0, 1), "mprk43", h=0.01, parameters={"a": a})
        assert run["X"][-1] == pytest.approx(np.exp(a - 2), rel=1e-5)


@pytest.mark.parametrize("method", ["nsfd", "mprk43", "rk4"])
def test_equations_and_flows_give_the_same_solution(examples, method):
    equations = load_model(examples / "seair.toml")
    flows = [
        "-> S : Lambda", "S -> E : beta*S*(I + eta*A)", "E -> A : (1 - p)*k*E", "E -> I : p*k*E", "A -> R : gamma*A",
        "I -> R : gamma*I", "I -> : d*I", *(f"{X} -> : mu*{X}" for X in "SEAIR"),
    ]  # fmt: skip
    twin = Model(flows, initial=equations.initial, parameters=equations.parameters)
    np.testing.assert_allclose(*(solve(m, (0, 100), method, h=2).y for m in (equations, twin)), rtol=1e-12)


FORCES = ["1 - exp(-4*I)", "1 - exp(-4*I/(S + E + I))", "exp(3*I) - 1", "1 - 0.01^I", "1 - (1 + I/k)^(-3.5)"]


@pytest.mark.parametrize("force", [*FORCES, "1 - 1/(1 + 4*I)", "4*I*(1 - S/2)", "(5 - 1/(1 + I))*I"])
def test_a_force_written_as_a_difference_is_one_flow(force):
    equations = {"S": f"1 - S - S*({force})", "E": f"S*({force}) - 5*E", "I": "5*E - I"}
    model = Model(equations=equations, parameters={"k": 0.5}, initial={"S": 1, "E": 0, "I": 1e-6})
    assert arrows(model.system) == {"-> S", "S ->", "S -> E", "E -> I", "I ->"}
    expected = solve(model, (0, 2), "rk4", h=0.01).y[:, -1]
    assert solve(model, (0, 2), "nsfd", h=0.002).y[:, -1] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("force", FORCES)
def test_a_saturating_force_is_split_among_its_gains(force):
    equations = {"S": f"-S*({force} + a)", "E": f"p*S*({force})", "I": f"(1 - p)*S*({force})"}
    assert arrows(system_of(**equations)) == {"S -> E", "S -> I", "S ->"}
