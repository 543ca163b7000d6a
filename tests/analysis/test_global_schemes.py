"""`audit` with global_stability=True. Its proofs are checked against runs at step sizes from 0.01 to 1000."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy

from nsfd_core import InputError, Model, audit, solve
from nsfd_core.analysis.audit.region import AuditSpace, Region
from nsfd_core.analysis.lyapunov.report import of_scheme
from nsfd_core.analysis.stepmap import StepMap
from tests.analysis import textbook as book

HOLLING = Path(__file__).with_name("models") / "holling_cycle.toml"
LOGISTIC = Model(equations={"u": "u*(1 - u)"}, initial={"u": 0.5})

DIFFERENCES = """
[differences]
S = "Lambda - beta*S_next*I - mu*S_next"
I = "beta*S_next*I - (gamma + mu)*I_next"
R = "gamma*I_next - mu*R_next"
"""
UPDATES = """
denominator = "1 - exp(-h)"
[updates]
S = "(S + phi*Lambda)/(1 + phi*(beta*I + mu))"
I = "(I + phi*beta*S_next*I)/(1 + phi*(gamma + mu))"
R = "(R + phi*gamma*I_next)/(1 + phi*mu)"
"""


def finding(model, method, **more):
    return audit(model, method, global_stability=True, **more).checks["global_stability"]


def scheme(folder, text):
    (folder / "scheme.toml").write_text(text, encoding="utf-8")
    return folder / "scheme.toml"


def assert_proved(model, method):
    found = finding(model, method)
    assert found.status == "proved", found.summary
    names = {name: sympy.Symbol(name) for name in (*model.states, *model.parameters, "h")}
    V = sympy.sympify(found.details["function"].replace("^", "**"), names).subs(model.parameters)
    V, random = sympy.lambdify([names[x] for x in (*model.states, "h")], V), np.random.default_rng(0)
    for h in (0.01, 0.7, 30, 1000):
        start = dict(zip(model.states, 10 ** random.uniform(-2, 2, len(model.states)), strict=True))
        run = solve(model, (0, 3000 * h), method, h=h, initial=start)
        values = V(*run.y, h)
        assert np.diff(values).max() <= 1e-10 * np.abs(values).max() and values[-1] < values[0]
    assert run.y[:, -1] == pytest.approx(list(found.details["equilibrium"].values()), abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [book.sir(), book.sir(beta=0.01), book.seir(), book.virus(), book.equations(**book.STABLE["SEIR"])],
    ids=["SIR", "SIR, R0 < 1", "SEIR", "virus", "SEIR as equations"],
)
def test_nsfd_is_proved_at_every_h(model):
    assert_proved(model, "nsfd")


@pytest.mark.parametrize(
    "text",
    [DIFFERENCES, UPDATES, DIFFERENCES + '[denominator]\nS = "h/(1 + h)"'],
    ids=["differences", "updates", "two denominators"],
)
def test_a_scheme_file_is_proved(text, tmp_path):
    assert_proved(book.sir(), scheme(tmp_path, text))


def test_an_implicit_scheme_is_proved(tmp_path):
    step = StepMap(book.sir(), scheme(tmp_path, DIFFERENCES.replace("*I -", "*I_next -")))
    assert step.updates is None and of_scheme(AuditSpace(step, Region()))[0].status == "proved"


def test_nsfd_is_proved_for_all_parameters():
    found = finding(book.seir(), "nsfd", for_all=True)
    assert found.status == "proved" and len(found.details["cases"]) == 2


@pytest.mark.parametrize(
    "text",
    [
        DIFFERENCES.replace("mu)*I_next", "mu)*I"),
        DIFFERENCES.replace("mu*R_next", "mu*R"),
        UPDATES.replace("(R +", "(2*R +"),
    ],
    ids=["I explicit", "R explicit", "R doubled"],
)
def test_one_wrong_term_fails(text, tmp_path):
    assert finding(book.sir(), scheme(tmp_path, text)).status == "fails"


@pytest.mark.filterwarnings("ignore:the clock of pesn")
def test_a_spurious_cycle_has_a_counterexample_that_replays():
    found = finding(HOLLING, "pesn1")
    witness = found.witness
    assert found.status == "fails" and found.details["equilibrium"]["x"] == pytest.approx(0.115115, abs=1e-6)
    span = (0, 2 * witness.steps * witness.h)
    run = solve(HOLLING, span, "pesn1", h=witness.h, initial=witness.state)
    assert np.ptp(run["x"][-witness.steps // 2 :]) > 0.1
    exact = solve(HOLLING, (0, 5000), initial=witness.state)
    assert exact["x"][-1] == pytest.approx(0.115115, abs=1e-5)


def test_eulers_method_doubles_its_period_on_the_logistic_equation():
    assert finding(LOGISTIC, "euler").status == "fails"
    assert finding(LOGISTIC, "nsfd").status == "proved"


def test_a_scheme_is_not_proved_on_a_centre():
    assert finding(book.equations(**book.NOT_STABLE["centre"]), "nsfd").status == "fails"


def test_a_proof_states_what_it_assumes_of_h_and_assumes_nothing_of_the_state(tmp_path):
    path = scheme(tmp_path, 'denominator = "h*(1 - h)"\n[differences]\nu = "u - u*u_next"')
    found = finding(LOGISTIC, path, assume="h < 1")
    assert found.status == "proved" and "h < 1" in found.assumptions and "meets the assumptions" in found.summary
    assert finding(LOGISTIC, path, assume=["h < u", "u < 1"]).status != "proved"


def test_a_spiral_that_only_higher_terms_damp_is_not_taken_for_a_cycle(tmp_path):
    model = book.equations(signed=["x", "y"], x="y", y="-x - 0.01*y^3")
    # Each step of this scheme decreases x^2 + y^2.
    text = '[differences]\nx = "(y + y_next)/2"\ny = "-(x + x_next)/2 - 0.005*y^2*(y + y_next)"'
    step = StepMap(model, scheme(tmp_path, text))
    assert of_scheme(AuditSpace(step, Region(h=(0.5, 1))))[0].status == "no-counterexample"


def test_a_scheme_that_depends_on_time_is_not_judged(tmp_path):
    path = scheme(tmp_path, '[differences]\nu = "(1 - u_next)*exp(-t)"')
    assert of_scheme(AuditSpace(StepMap(book.equations(u="1 - u"), path), Region()))[0].status == "not-applicable"


def test_the_result_pickles_and_still_draws(tmp_path):
    result = audit(LOGISTIC, "euler", global_stability=True)
    copy = pickle.loads(pickle.dumps(result))
    copy.plot(tmp_path / "runs.svg")
    assert copy.as_dict() == result.as_dict() and (tmp_path / "runs.svg").stat().st_size > 10_000
    with pytest.raises(InputError, match="global_stability=True"):
        audit(LOGISTIC, "euler").plot(tmp_path / "none.svg")
