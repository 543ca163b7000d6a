"""Audits over all parameter values, under assumptions, and at centres."""

import json

import numpy as np
import pytest

from nsfd_core import InputError, Model, audit
from nsfd_core.analysis.audit.consistency import consistency
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.stepmap import StepMap

DECAY = Model(["u -> : (a + b)*u"], initial={"u": 1}, parameters={"a": 0.1, "b": 0.2})


def test_a_proof_for_all_parameters(models, nsfd):
    done = nsfd("audit", models / "hbv.toml", "--method", models / "hbv_scheme.toml", "--for-all", "--json")
    result = json.loads(done.out)
    assert done.status == 0 and result["for_all"] and result["checks"]["positivity"]["status"] == "proved"
    assert "a, b, beta, c, d, delta, k, lam, h > 0" in result["checks"]["positivity"]["assumptions"]
    assert result["checks"]["stability"]["status"] == "no-counterexample"


def test_a_witness_carries_its_parameters(replay):
    finding = audit("covid-sir", "conte-10", for_all=True).checks["positivity"]
    assert min(finding.witness.parameters.values()) > 0 and "The parameters there are" in finding.summary
    assert replay(finding).min() < 0


def test_mickens_and_washington_need_a_contact_rate_that_stays_positive(replay):
    finding = audit("rsv", "mickens-washington", for_all=True).checks["positivity"]
    assert finding.witness.parameters["b1"] > 1 and replay(finding).min() < 0
    finding = audit("rsv", "mickens-washington", for_all=True, assume=["b1 <= 1"]).checks["positivity"]
    assert finding.status == "proved" and "b1 <= 1" in finding.assumptions


@pytest.mark.parametrize(
    ("bound", "status"), [("<= 2.001", "fails"), ("< 2.01", "fails"), ("< 2", "no-counterexample")]
)
def test_a_bound_on_the_step_that_is_barely_too_wide(bound, status):
    finding = audit(DECAY, "euler", for_all=True, assume=f"(a + b)*h {bound}").checks["stability"]
    assert finding.status == status
    if witness := finding.witness:
        assert finding.details["h"] == pytest.approx(2 / 0.3) and 2 < 0.3 * witness.h < 2.01


@pytest.mark.parametrize(("bound", "fails"), [(">= 0.499", True), ("> 0.499", True), (">= 0.5", False)])
def test_a_bound_on_a_parameter_that_is_barely_too_wide(scheme_file, bound, fails):
    """The theta method is stable at every h exactly when theta is 1/2 or more."""
    path = scheme_file(head="[parameters]\ntheta = 1", u="-(a + b)*(theta*u_next + (1 - theta)*u)")
    witness = audit(DECAY, path, assume=f"theta {bound}").checks["stability"].witness
    assert 0.499 <= witness.parameters["theta"] < 0.5 if fails else witness is None


def test_stability_is_judged_below_a_threshold_that_the_search_begins_on(models):
    result = audit(models / "hbv.toml", models / "hbv_scheme.toml", assume="beta <= 0.0015")  # R0 <= 1
    assert result.checks["stability"].status == "no-counterexample"
    assert "stability at (x = 100, y = 0, v = 0)" in result.as_dict()["not_judged"]


def test_consistency_can_be_checked_for_all_parameters():
    assert consistency(StepMap("rsv", "nsfd"), Region(free="all")).status == "proved"


def test_a_scheme_that_is_right_at_the_models_values_alone(scheme_file):
    path = scheme_file("updates", u="u/(1 + 3*h*a)")
    assert audit(DECAY, path).checks["consistency"].status == "proved"
    assert audit(DECAY, path, for_all=True).checks["consistency"].status == "fails"
    tied = audit(DECAY, path, assume="b == 2*a")
    assert tied.for_all and tied.passed and tied.checks["consistency"].status == "proved"
    witness = audit(DECAY, path, assume="a + b == 1").checks["consistency"].witness
    assert sum(witness.parameters.values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("assume", "positivity", "stability"),
    [
        (["h*(a + b) <= 1"], "proved", False),
        (["h <= 3"], "proved", False),
        (["h <= 4"], "fails", False),
        (["h <= 7"], "fails", True),
        (["phi <= 1e-9"], "proved", False),
        (["h <= 1", "a < 0.5 and b < 0.5"], "proved", False),
        (["h <= 1", "a < 0.5 and b < 0.6"], "fails", False),
    ],
)
def test_eulers_method_under_a_bound_on_the_step(assume, positivity, stability):
    checks = audit(DECAY, "euler", assume=assume).checks
    assert (checks["positivity"].status, checks["stability"].status == "fails") == (positivity, stability)


def test_every_witness_meets_assumptions_that_the_model_does_not():
    result = audit("whooping-cough", "euler", assume=["1e7 < beta < 1.001e7", "nu > 2*beta"])
    witnesses = [finding.witness.parameters for finding in result.checks.values() if finding.witness]
    assert len(witnesses) == 2 and all(1e7 < p["beta"] < 1.001e7 and p["nu"] > 2 * p["beta"] for p in witnesses)
    assert any("do not meet" in note for note in result.notes)


def test_a_total_whose_weights_are_parameters_is_not_proved_for_all(models):
    assert audit(models / "chemostat.toml", "euler").checks["conservation"].status == "proved"
    assert audit(models / "chemostat.toml", "euler", for_all=True).checks["conservation"].status == "no-counterexample"
    assert audit(models / "chemostat.toml", "nsfd", for_all=True).checks["conservation"].status == "fails"


@pytest.mark.parametrize(
    ("assume", "message"),
    [
        (["b2 <= 1"], 'unknown name "b2"'),
        (["b1 < 0"], "nothing meets"),
        (["b1 < 1", "b1 > 2"], "nothing meets"),
        (["b1 == 1", "b1 == 2"], "nothing meets"),
        (["b1 + mu == -1"], "nothing meets"),
        (["1 > 2"], "nothing meets"),
        (["h > 2", "h < 1"], "nothing meets"),
        (["log(1 + b1) > b1"], "nothing that meets"),
        (["b1"], "compares nothing"),
        (["b1 = 1"], "=="),
        (["b1 < 1 or mu < 1"], "each case"),
        (["S_next > 0"], "next state"),
        (["S == 1"], "parameters alone"),
        (["__import__('os') > 1"], "assumption"),
    ],
)
def test_bad_assumptions(nsfd, assume, message):
    done = nsfd("audit", "rsv", "--method", "nsfd", "--for-all", "--assume", *assume)
    assert (done.status, done.out) == (2, "") and message in done.err


def test_assumptions_are_text():
    with pytest.raises(InputError, match="comparison"):
        audit(DECAY, "euler", assume=[1])


def test_a_centre_that_turns_into_a_spiral(models, replay):
    finding = audit(models / "lotka.toml", models / "lotka_naive_scheme.toml").checks["stability"]
    h = finding.witness.h
    assert finding.details["h"] == 0 and f"{np.sqrt(1 + h**2 / (1 + h) ** 2):.7g}" in finding.summary
    distance = np.abs(replay(finding) - 1).max(axis=1)
    assert distance[-1] > 1000 * distance[0]


def test_a_centre_that_is_preserved(models, scheme_file):
    checks = audit(models / "lotka.toml", models / "lotka_mickens_scheme.toml").checks
    assert "the 2 equilibria judged" in checks["stability"].summary or checks["stability"].status == "proved"
    assert checks["positivity"].status == "proved" and "next" not in " ".join(checks["positivity"].assumptions)
    solved = scheme_file("updates", x="x*(1 + 2*h)/(1 + h + h*y)", y="y*(1 + 2*h*x_next)/(1 + h + h*x_next)")
    assert audit(models / "lotka.toml", solved).checks["stability"].status == "proved"


def test_a_centre_that_is_preserved_only_for_short_steps(models, scheme_file):
    """The symplectic Euler method in the logarithms has the trace 2 - h^2 and the determinant 1."""
    path = scheme_file("updates", x="x*exp(h*(1 - y))", y="y*exp(h*(x_next - 1))")
    assert audit(models / "lotka.toml", path).checks["stability"].details["h"] == pytest.approx(2, rel=1e-6)


def test_a_centre_that_is_damped(models):
    changes = audit(models / "lotka.toml", "rk4").checks["stability"].details["changes"]
    at_centre = {change["becomes"]: change["h"] for change in changes if change["state"] == {"x": 1, "y": 1}}
    assert at_centre == {"stable": 0, "unstable": pytest.approx(8**0.5, rel=1e-5)}


def test_the_summary_says_what_was_not_judged():
    result = audit(Model(equations={"u": "u^2*(1 - u)"}, initial={"u": 0.5}), "nsfd", assume="h < 0.1")
    assert result.not_judged == ("conservation", "stability at (u = 0)") and result.passed
    assert "\nThe scheme passes the checks that were judged.\n" in str(result)
    assert "for the reasons below: stability at (u = 0).\n  Does not apply to this model: conservation." in str(result)
    assert "\nThe scheme passes every check" in str(audit("mm-sir", "chapwanya-42"))


def test_a_scheme_that_is_tuned_to_the_parameters_is_not_blamed_for_the_tuning_of_others(models):
    result = audit(models / "rosenzweig.toml", "pesn1", for_all=True)
    assert result.passed and result.checks["consistency"].status != "not-applicable"


def test_steps_at_which_a_run_stops_are_named_as_not_judged():
    model = Model(["u <-> v : a*(u - v)"], initial={"u": 1, "v": 0}, parameters={"a": 2})
    result = audit(model, "euler", denominator="h*(1 - a*h)")
    assert result.not_judged == ("the steps at which a run stops",) and "passes every check" not in str(result)
    assert not audit(model, "euler", denominator="h*(1 - a*h)", assume="a*h < 1").not_judged


def test_a_parameter_that_is_zero_is_searched_beyond_one(scheme_file):
    model = Model(equations={"u": "1 - u"}, initial={"u": 2}, parameters={"e": 0})
    method = scheme_file("updates", u="(u + h + h^2*(5 - e)/5)/(1 + h + h^2)")
    finding = audit(model, method, for_all=True).checks["positivity"]
    assert finding.status == "fails" and finding.witness.parameters["e"] > 5
