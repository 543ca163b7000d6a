"""What `derive` says of a scheme on its model, and the pesn schemes as it writes them."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from nsfd_core import InputError, Model, derive, load_model, solve

pytestmark = pytest.mark.filterwarnings("ignore:the clock of pesn")
MODELS = Path(__file__).parents[1] / "schemes" / "models"
GUARANTEED = "Guaranteed for every step size"
PROVED, FAILS = "Proved at the model's parameter values", "Fails at the model's parameter values"


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("name", "failing", "h", "said"),
    [
        ("beddington", "stability", 0.05, "Stability: fails from h = 0.05."),
        ("rosenzweig", "stability", 1, "Keep h below 1."),
        ("binding", "fixed_points", 0, "Fixed points: fails from the smallest h"),
        ("chemostat", "conservation", 0, "S + 2*x"),
    ],
)
def test_it_says_what_nsfd_loses_and_its_advice_is_good(name, failing, h, said):
    def failures(result):
        return {key: found["h"] for key, found in result.as_dict()["properties"].items() if found["status"] == "fails"}

    result = derive(MODELS / f"{name}.toml")
    assert failures(result) == {failing: pytest.approx(h)}
    assert said in words(result) and "use the method pesn1" in words(result) and "pesn1" in result.latex()
    assert failures(derive(MODELS / f"{name}.toml", "pesn1")) == {}


def summary(model, method="nsfd", **more):
    """The entries of the summary by their labels. It must be the first section of the report."""
    heading, *lines = str(derive(model, method, **more)).split("\n\n")[1].replace("\n    ", " ").splitlines()
    assert heading == "Summary"
    return dict(line.strip().split(": ", 1) for line in lines)


def test_the_summary_gives_the_scheme_its_guarantees_and_the_verdicts(examples):
    found = summary(examples / "seir.toml")
    assert list(found) == ["Scheme", "Denominator", GUARANTEED, PROVED]
    assert found["Scheme"].startswith("nsfd, ") and found["Scheme"].endswith("Its order is 1.")
    assert found["Denominator"] == "phi = (exp(mu*h) - 1)/mu, where h is the step size."
    assert found[GUARANTEED] == "no state goes negative, provided that no rate is negative."
    assert found[PROVED] == "conservation, fixed points, stability."


def test_the_summary_puts_a_failure_first_and_never_calls_a_search_a_proof(examples):
    found = summary(examples / "predator_prey.toml")
    assert list(found)[3:] == [FAILS, PROVED, "Advice"]
    assert (found[FAILS], found[PROVED]) == ("stability from h = 1.", "fixed points.")
    found = summary(examples / "predator_prey.toml", "pesn2")
    assert PROVED not in found and found["Not proved, but a search found no failure"] == "fixed points, stability."
    assert "order is 2." in found["Scheme"] and "Q is 0.660385" in found["Denominator"]


def test_the_summary_claims_less_with_a_given_denominator():
    found = summary(MODELS / "beddington.toml", "pesn2", denominator="h")
    assert GUARANTEED not in found and "positivity" in found[FAILS]
    assert found["Scheme"].endswith("if the given denominator is h + O(h^3).")
    assert "the denominator is positive" in summary(MODELS / "logistic.toml", denominator="2*h")[GUARANTEED]


@pytest.mark.parametrize("method", ["nsfd", "pesn1", "locally-exact"])
def test_the_summary_promises_no_positivity_to_signed_states(method):
    flows, initial = ["x -> y : x", "y -> : y"], {"x": 1, "y": 1}
    assert "unless it is declared as signed" in summary(Model(flows, initial=initial, signed=["y"]), method)[GUARANTEED]
    assert "negative" not in summary(Model(flows, initial=initial, signed=["x", "y"]), method).get(GUARANTEED, "")


@pytest.mark.parametrize("method", ["nsfd", "pesn1", "locally-exact"])
def test_the_summary_gives_the_conditions_of_its_guarantees(method):
    model = Model(["S -> V : S"], initial={"S": 1, "V": 0}, events=[{"at": 2, "set": {"S": "S + 1"}}])
    guaranteed = summary(model, method)[GUARANTEED]
    assert "provided that" in guaranteed and "An event that sets a state can change a total." in guaranteed


def test_the_equations_follow_the_summary_and_the_checks_list_the_parameters():
    report = str(derive(Model(equations={"x": "r*x*(1 - x)"}, parameters={"r": 2}, initial={"x": 1})))
    assert report.split("\n\n")[2].startswith("Difference equations") and "Parameters: r = 2." in report
    assert "No two terms pair" in report and "The state x obeys no linear equation" in report


def test_the_summary_with_strata_space_and_memory(examples):
    assert "preserves 3 conserved totals" in summary(examples / "ages.toml")[GUARANTEED]
    assert "more than 30 states" in summary(examples / "fisher.toml")["Not checked"]
    assert summary(examples / "incubation.toml")["Not judged"] == "fixed points, stability."
    found = summary(examples / "fractional_sir.toml")
    assert "L1 scheme" in found["Scheme"] and found["Denominator"].startswith("phi = Gamma(2 - alpha)*h^alpha,")


def test_no_advice_where_nothing_fails_and_no_false_hope_at_a_centre():
    assert derive(MODELS / "logistic.toml").as_dict()["advice"] is None
    advice = derive(MODELS / "lotka.toml").as_dict()["advice"]
    assert "has a centre" in advice and "use the method" not in advice


def test_a_large_model_is_written_but_not_checked():
    chain = Model([f"x{i} -> x{i + 1} : x{i}" for i in range(40)], initial={f"x{i}": 1 for i in range(41)})
    assert "Not checked" in str(derive(chain)) and "(x40_next - x40)/phi" in str(derive(chain, "pesn1"))


def test_the_printed_pesn1_is_the_one_that_runs(tmp_path):
    model, path = load_model(MODELS / "rosenzweig.toml"), tmp_path / "printed.toml"
    result = derive(model, "pesn1", parameters={"c": 2})
    lets = dict(re.findall(r"^    (\w+) = (.*)", str(result), re.MULTILINE))
    rhs = dict(re.findall(r"\((\w)_next - \w\)/phi = (.*)", str(result)))
    phi = lets.pop("phi")
    lets |= {"q": result.as_dict()["q"], "D": "abs(d_x) + abs(d_y)", "L": "max(-({x})/x, -({y})/y)".format(**rhs)}
    tables = (f"[{title}]\n" + "".join(f'{k} = "{v}"\n' for k, v in lines.items())
              for title, lines in (("let", lets), ("differences", rhs)))  # fmt: skip
    path.write_text(f'denominator = "{phi}"\n' + "".join(tables))
    runs = (solve(model, (0, 60), method, h=3, parameters={"c": 2}, initial={"y": 3}).y for method in (path, "pesn1"))
    np.testing.assert_allclose(*runs, rtol=1e-11)


def test_the_bound_on_phi():
    """At (4, 1) the eigenvalues have the real part -1/12 and the squared modulus 5/6."""
    found = derive(MODELS / "beddington.toml", "pesn1").as_dict()
    assert (found["q"], found["phi_bound"], found["order"]) == pytest.approx((10, 0.1, 1))
    assert "the bound on phi is 0.1." in words(found["text"]) and "lags behind" in words(found["text"])


@pytest.mark.parametrize(
    ("method", "denominator"), [("pesn1", None), ("pesn2", None), ("pesn3", None), ("pesn2", "h/4"), ("nsfd", "h/4")]
)
@pytest.mark.parametrize(
    "model", ["rsv", "covid-sir", Model(equations={"q": "1 - sqrt(q)"}, initial={"q": 0})], ids=["rsv", "covid", "root"]
)
def test_the_python_module_agrees_with_solve(run_module, model, method, denominator):
    y = run_module(derive(model, method, denominator=denominator), 0.05, 20)
    assert y == pytest.approx(solve(model, (0, 1), method, h=0.05, denominator=denominator).y[:, -1], rel=1e-12)


def test_a_given_denominator_is_written_and_judged():
    path, phi = MODELS / "beddington.toml", "(1 - exp(-25*h))/25"
    result = derive(path, denominator=phi)
    assert f"phi = {phi}" in str(result) and result.as_dict()["advice"] is None
    found = derive(path, "pesn1", denominator="h").as_dict()
    assert found["properties"]["positivity"]["status"] == "fails" and "Leave out your denominator" in found["advice"]
    assert found["properties"]["stability"]["h"] == pytest.approx(0.2)
    assert "h + O(h^2)" in derive(path, denominator="2*h").as_dict()["advice"]


def test_the_command_prints_what_the_function_gives(nsfd):
    result = derive("mm-sir", "pesn2", parameters={"a": 0.2})
    line = ["derive", "mm-sir", "--method", "pesn2", "--set", "a=0.2"]
    assert nsfd(*line).out == f"{result}\n" and json.loads(nsfd(*line, "--json").out) == result.as_dict()


@pytest.mark.parametrize("name", ["fractional_sir", "incubation"])
def test_a_pickled_derivation_remembers_delays_and_caputo_derivatives(name, examples):
    result = derive(examples / f"{name}.toml")
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.as_dict() == result.as_dict()
    with pytest.raises(InputError, match="--python is not supported"):
        loaded.python()


def test_bad_input(nsfd):
    assert 'Did you mean "pesn' in nsfd("derive", "rsv", "--method", "pesn4").err
    assert nsfd("derive", "rsv", "--denominator", "h*S").status == 2
    with pytest.raises(InputError, match="use audit"):
        derive("rsv", "euler")
