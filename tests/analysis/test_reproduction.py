import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsfd_core import InputError, Model, load_model
from nsfd_core.analysis.equilibria.disease_free import NoR0
from nsfd_core.analysis.equilibria.next_generation import next_generation, r0
from nsfd_core.analysis.equilibria.r0_formula import SympyFormulas
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.numeric import evaluate

SIR = ["S -> I : b*S*I", "I -> R : g*I"]
VIRUS = {"T": "s - m*T - b*T*V", "I": "b*T*V - g*I", "V": "p*I - c*V - b*T*V"}
VALUES = {"b": 0.3, "g": 0.2, "m": 0.05, "s": 2.0, "p": 0.6, "c": 7.0}


def epidemic(rules, infected="I", start=None, **more):
    initial = {name: 0 for name in "SEIRVTABC" if name in str(rules)} | (start or {"S": 9, "I": 1})
    given = {"equations": rules} if isinstance(rules, dict) else {"flows": rules}
    return Model(**given, initial=initial, parameters=VALUES, infected=infected.split(), **more)


BIRTHS = ["-> S : s", "S -> : m*S"]
AT_BIRTH = ["-> S : (1 - p)*s", "-> R : p*s", "S -> : m*S", "I -> : m*I", "R -> : m*R"]
STRAINS = ["S -> A : b*S*A", "S -> B : p*S*B", "A -> : g*A", "B -> : c*B"]
TWO_GROUPS = ["S -> A : S*(b*A + p*B)", "T -> B : T*(m*A + c*B)", "A -> S : g*A", "B -> T : s*B"]
COUNTED = {"S": "-b*S*I", "I": "b*S*I - g*I", "C": "b*S*I"}
SIS = {"I": "b*(c - I)*I - g*I"}

# Each model with its R0 from the textbooks, as a Python expression in the parameters.
KNOWN = {
    "closed": (epidemic(SIR, start={"S": 5, "I": 1, "R": 4}), "10*b/g"),
    "counted cases": (epidemic(COUNTED, start={"S": 9, "I": 1, "C": 1}), "10*b/g"),
    "counted deaths": (epidemic([*SIR, "-> S : s", "S -> R : m*S"]), "b*s/m/g"),
    "vaccinated at birth": (epidemic([*SIR, *AT_BIRTH]), "b*(1 - p)*s/m/(g + m)"),
    "waning vaccine, closed": (epidemic([*SIR, "R -> S : m*R", "S -> V : p*S", "V -> S : c*V"]), "10*c/(c + p)*b/g"),
    "leaky vaccine, closed": (epidemic([*SIR, "V -> I : p*b*V*I"], start={"S": 6, "V": 3, "I": 3}), "b*(8 + 4*p)/g"),
    "logistic hosts": (epidemic({"S": "p*S*(1 - (S + I)/c) - b*S*I", "I": "b*S*I - g*I"}), "b*c/g"),
    "virus": (epidemic(VIRUS, "I V", {"T": 1}), "b*s/m*p/(g*(c + b*s/m))"),
    "virus, release counted as infection": (
        epidemic(VIRUS, "I V", {"T": 1}, new_infections=["b*T*V", "p*I"]),
        "sqrt(b*s/m*p/(g*(c + b*s/m)))",
    ),
    "two strains": (epidemic([*BIRTHS, *STRAINS], "A B", {"S": 1}), "s/m*max(b/g, p/c)"),
    "fast and slow progress": (
        epidemic({"S": "s - m*S - b*S*I", "E": "(1 - p)*b*S*I - (c + m)*E", "I": "p*b*S*I + c*E - g*I"}, "E I"),
        "b*s/m/g*(p + (1 - p)*c/(c + m))",
    ),
    "not rational": (
        epidemic(["S -> I : b*exp(-m*c)*S*(1 - exp(-p*I))", "I -> S : min(g*I, s)"]),
        "10*b*p*exp(-m*c)/g",
    ),
    "one equation": (epidemic(SIS, start={"I": 1}, new_infections=["b*(c - I)*I"]), "b*c/g"),
    "susceptibles without a state": (epidemic(SIS, start={"I": 1}), "b*c/g"),
    "the same multiplied out": (epidemic({"I": "b*I - b*I^2/c - g*I"}, start={"I": 1}), "b/g"),
    "the same with latent and recovered people": (
        epidemic({"E": "b*(c - E - I - R)*I - p*E", "I": "p*E - g*I", "R": "g*I"}, "E I", {"I": 1, "R": 2}),
        "b*c/g",
    ),
    "Ross": (epidemic({"A": "b*B*(1 - A) - g*A", "B": "p*A*(1 - B) - c*B"}, "A B", {"A": 0.1}), "sqrt(b*p/(g*c))"),
    "Ross, with susceptible hosts written out": (
        epidemic(["S -> A : b*S*B", "A -> S : g*A", "-> B : p*A*(s - B)", "B -> : c*B"], "A B", {"S": 3}),
        "sqrt(3*b*p*s/(g*c))",
    ),
    "a pathogen's own growth is no infection": (
        epidemic(["S -> I : b*S*B", "I -> S : g*I", "-> B : p*I + m*B*(1 - B)", "B -> : c*B"], "I B", {"S": 3}),
        "3*b*p/(g*(c - m))",
    ),
    "vaccination for life, closed": (epidemic([*SIR, "S -> V : m*S"]), "10*b/g"),
    "so many doses a day": (epidemic([*SIR, "S -> V : m"]), "10*b/g"),
    "deaths without births": (epidemic([*SIR, "S -> : m*S"]), "10*b/g"),
    "two groups": (
        epidemic(TWO_GROUPS, "A B", {"S": 2, "T": 2, "B": 1}),
        "max(eigvals([[2*b/g, 2*p/s], [3*m/g, 3*c/s]]))",
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_number_and_formula(name):
    model, textbook = KNOWN[name]
    formula = SympyFormulas(model, next_generation(model)).r0
    other = {name: value * (1.1 + 0.07 * k) for k, (name, value) in enumerate(VALUES.items())}
    for values in (VALUES, other):
        changed = model.replace(values)
        exact = eval(textbook, {"sqrt": math.sqrt, "exp": math.exp, "eigvals": np.linalg.eigvals} | values)
        point = dict(zip(map(symbol, model.states), next_generation(changed).point, strict=True))
        assert r0(changed) == pytest.approx(exact, rel=1e-12)
        assert evaluate([formula], changed.bindings | point)[0] == pytest.approx(exact, rel=1e-12)


def test_published_values(examples):
    assert r0(load_model(examples / "seair.toml")) == pytest.approx(3.426573426573, abs=1e-12)
    assert r0(load_model(examples / "vector_host.toml")) == pytest.approx(6.246303420939, abs=1e-12)
    assert r0(load_model("whooping-cough")) == pytest.approx(15.3910149750, abs=1e-10)
    assert r0(load_model("mm-sir")) == pytest.approx(0.1 * 1000 / 1001 / 0.07, rel=1e-13)
    assert r0(load_model("mseir")) == pytest.approx(0.14 / (1 + 14 / 14600) / (1 / 7 + 1 / 14600), rel=1e-13)


def test_without_births_the_start_gives_the_total():
    found = next_generation(load_model("whooping-cough").replace({"mu": 0}, {"S": 1.24}))
    assert found.point == pytest.approx((2, 0, 0)) and "initial totals" in found.notes[0]


@pytest.mark.parametrize(
    ("rate", "expected", "words"),
    [
        ("b*(1 + p*cos(t) + m*sin(2*t))", 0.3, "mean over time"),
        ("b*(1 + p*cos(0*m*t + (m - 0.05)*t))", 0.48, "t = 0"),
        ("b*exp(cos(t))", 0.3 * math.e, "t = 0"),
        ("b*cos(t)^2", 0.3, "t = 0"),
        ("(b if t < c else m)", 0.3, "t = 0"),
        ("(b if cos(t) > 0 else m)", 0.3, "t = 0"),
    ],
)
def test_what_is_done_about_time_is_said(rate, expected, words):
    found = next_generation(epidemic([f"S -> I : {rate}*S*I", "I -> R : g*I"]))
    assert found.r0 == pytest.approx(expected * 10 / 0.2) and words in " ".join(found.notes)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (load_model("covid-sir"), "no disease-free state"),
        (load_model("michaelis-menten"), "which states are infected"),
        (epidemic(["S -> E : b*S*I", "E -> I : c*E", "I -> : g*I"]), "add it to infected"),
        (epidemic(SIR).replace({"g": 0}), "do not empty"),
        (epidemic(SIR, "I R"), "do not empty"),
        (epidemic([*SIR, "-> S : s"]), "grow or shrink"),
        (epidemic([*SIR, "-> S : m*S"]), "grow or shrink"),
        (epidemic({"I": "b*I - g*I"}, start={"I": 1}), "new_infections"),
        (epidemic({"I": "0.3*I - 0.1*I - I^2"}, start={"I": 1}), "new_infections"),
        (epidemic(["S -> I : b*S*sqrt(I)", "I -> R : g*I"]), "no finite derivative"),
        (epidemic(["S -> I : (b - 1)*S*I", "I -> R : g*I"]), "negative"),
    ],
)
def test_no_number_but_the_reason(model, reason):
    assert r0(model) is None
    with pytest.raises(NoR0, match=reason):
        next_generation(model)


def test_a_listed_term_must_be_in_the_equations():
    with pytest.raises(InputError, match="new_infections"):
        r0(epidemic(SIR, new_infections=["p*S*I"]))


@given(st.integers(1, 6), st.integers(0, 2**32 - 1))
def test_age_groups(size, seed):
    random = np.random.default_rng(seed)
    contacts, sizes = random.uniform(0, 2, (size, size)), 10 ** random.uniform(-3, 9, size)
    flows, initial = [], {}
    for i in range(size):
        force = " + ".join(f"{contacts[i, j]}*I{j}/(S{j} + I{j} + R{j})" for j in range(size))
        flows += [f"S{i} -> I{i} : S{i}*({force})", f"I{i} -> R{i} : I{i}/4"]
        initial |= {f"S{i}": 0.9 * sizes[i], f"I{i}": 0.03 * sizes[i], f"R{i}": 0.07 * sizes[i]}
    model = Model(flows, initial=initial, infected=[f"I{i}" for i in range(size)])
    assert r0(model) == pytest.approx(4 * max(abs(np.linalg.eigvals(contacts))), rel=1e-10)


def test_the_number_needs_no_sympy():
    code = (
        "import sys; from nsfd_core import load_model; from nsfd_core.analysis.equilibria.next_generation import r0\n"
        "assert r0(load_model('mseir').replace({'d': 0})) and 'sympy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_recovered_people_who_can_be_infected_again_are_said_to_keep_their_start():
    flows = [*SIR, "R -> I : b/10*R*I"]
    found = next_generation(epidemic(flows, start={"S": 6, "I": 0, "R": 4}))
    assert found.r0 == pytest.approx(0.3 * 6.4 / 0.2)
    assert any("give R the initial value 0" in note for note in found.notes)
    assert not any("initial value 0" in note for note in next_generation(epidemic(flows)).notes)


def test_a_reason_for_no_r0_names_the_simplified_model():
    with pytest.raises(NoR0, match="held as they are at t = 0"):
        next_generation(epidemic(["S -> I : b*sin(t)^2*S*I", "I -> S : g*I"]))


@pytest.mark.parametrize("recovery", ["R", "S"])
def test_a_control_that_is_a_state_lessens_the_new_infections(recovery):
    rhs = {"S": "s - m*S - b*(1 - C)*S*I", "I": "b*(1 - C)*S*I - (g + m)*I", "R": "-m*R", "C": "0.25 - C"}
    rhs[recovery] += " + g*I"
    assert r0(epidemic(rhs)) == pytest.approx(0.3 * 0.75 * 40 / 0.25)


def test_release_that_is_part_of_a_reaction_is_named():
    found = next_generation(epidemic([*BIRTHS, "S -> I : b*S*V", "I -> 6 V : I", "V -> : V"], "I V"))
    assert any("Counted as transitions (in V)" in note and "I -> 6 V" in note for note in found.notes)


def test_vaccination_empties_susceptibles_who_have_no_state():
    rules = {"I": "b*(1 - I - V)*I - g*I", "V": "m*(1 - I - V)"}
    found = next_generation(epidemic(rules, start={"I": 0.1, "V": 0.2}))
    assert found.r0 == pytest.approx(0.8 * 0.3 / 0.2) and found.long_run == pytest.approx(0, abs=1e-12)
    waning = next_generation(epidemic(rules | {"V": "m*(1 - I - V) - m*V"}, start={"I": 0.1, "V": 0.2}))
    assert waning.r0 == pytest.approx(0.5 * 0.3 / 0.2) and waning.long_run is None


@pytest.mark.parametrize("signed", [["S"], ["V"], ["S", "V", "E", "I"]])
def test_r0_counts_the_flows_of_signed_states(signed):
    flows = ["S -> E : 2*S*I", "V -> E : V*I", "E -> I : E", "I -> : I/4"]
    model = Model(flows, initial={"S": 1, "V": 3, "E": 0, "I": 0}, infected=["E", "I"], signed=signed)
    assert r0(model) == pytest.approx(4 * (2 + 3))
