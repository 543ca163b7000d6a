"""Whole audits. Each failure's replay line is run, and must show what the audit says it shows."""

import functools

import numpy as np
import pytest

from nsfd_core import InputError, Model, audit
from nsfd_core.analysis.audit import conservation, consistency, elementary, fixed_points, positivity
from nsfd_core.analysis.stepmap import StepMap

PAKISTAN = {"d0": 0.02, "mu": 0.0062, "b": 10.7, "gamma": 0.0003}
INFECTION, RECOVERY = "beta*S_next*I/N", "gamma*I_next"

audited = functools.cache(audit)


def statuses(result):
    return [finding.status for finding in result.checks.values()]


@pytest.fixture
def school(examples, scheme_file):
    """The school model, and a scheme file for it."""
    return lambda *table, **formulas: (examples / "school.toml", scheme_file(*table, **formulas))


def transfers(infection=INFECTION, recovery=RECOVERY):
    return {"S": f"-{infection}", "I": f"{infection} - {recovery}", "R": recovery}


def test_the_ghost_point_of_chapwanya_51(replay):
    result = audited("mm-sir", "chapwanya-51")
    assert statuses(result) == ["proved", "proved", "proved", "fails", "no-counterexample"]
    rows = replay(result.checks["fixed_points"])
    S, I, R = rows[0]
    assert rows[-1] == pytest.approx(rows[0], rel=1e-12)
    assert abs(0.1 * S / (1 + S + I + R) - 0.07) > 1e-4  # I'/I
    (lost,) = result.checks["fixed_points"].details["lost"]
    assert [*lost["state"].values()] == pytest.approx([700.7, 171.028571429, 128.271428571])


@pytest.mark.parametrize("parameters", [None, {"gamma": 0.061}])
def test_no_false_alarm_on_chapwanya_42(parameters):
    result = audit("mm-sir", "chapwanya-42", parameters=parameters)
    assert result.passed and statuses(result)[:3] == ["proved"] * 3


def test_a_total_that_is_not_followed_exactly_is_reported_apart(replay):
    result = audited("mm-sir", "chapwanya-51")
    before, after = replay(result.exact_total).sum(axis=1)
    exact = 1000 + (before - 1000) * np.exp(-0.04 * result.exact_total.witness.h)
    assert result.exact_total.details["expected"] == pytest.approx(exact) != after


@pytest.mark.parametrize("model", ["rsv", "whooping-cough"])
@pytest.mark.parametrize("method", ["matrix-3", "matrix-4"])
def test_lost_totals(replay, model, method):
    before, after = replay(audited(model, method).checks["conservation"]).sum(axis=1)
    assert before == pytest.approx(1, abs=1e-14) and abs(after - 1) > 1e-3


@pytest.mark.parametrize("model", ["rsv", "whooping-cough"])
@pytest.mark.parametrize("method", ["matrix-1", "matrix-2"])
def test_negative_values(replay, model, method):
    result = audited(model, method)
    rows = replay(result.checks["positivity"])
    assert rows[0].min() >= 0 > rows[1].min() == pytest.approx(result.checks["positivity"].details["value"])
    assert result.checks["conservation"].status == "proved"


@pytest.mark.parametrize(
    ("method", "parameters", "h"), [("conte-10", PAKISTAN, 22.0876), ("euler", None, 2.17266), ("rk4", None, 3.025748)]
)
def test_the_step_at_which_stability_ends(replay, method, parameters, h):
    result = audit("covid-sir", method, parameters=parameters)
    finding = result.checks["stability"]
    assert finding.details["h"] == pytest.approx(h, rel=3e-6)
    distance = np.abs(replay(finding) / [*finding.details["changes"][0]["state"].values()] - 1).max(axis=1)
    assert distance[0] < 2e-6 and distance.max() > 1e-4
    assert replay(result.checks["positivity"]).min() < 0


def test_an_unstable_equilibrium_that_a_long_step_makes_stable(replay, tmp_path, scheme_file):
    model = tmp_path / "growth.toml"
    model.write_text('[equations]\nu = "2*(u - 1)"\n[initial]\nu = 2\n')
    finding = audit(model, scheme_file(u="2*(u_next - 1)")).checks["stability"]
    assert finding.details["h"] == pytest.approx(1) and finding.details["changes"][0]["becomes"] == "stable"
    distance = np.abs(replay(finding) - 1)
    assert distance[-1] < distance[0] / 100


def test_a_continuum_is_judged_where_it_attracts_too(examples):
    assert audited(examples / "school.toml", "euler").checks["stability"].details["h"] == pytest.approx(4, rel=0.01)


def test_a_scheme_that_leaks_fails_conservation(replay, examples):
    result = audited(examples / "school.toml", examples / "leaky_scheme.toml")
    assert statuses(result)[:3] == ["proved", "proved", "fails"] and result.order == 1
    before, after = replay(result.checks["conservation"]).sum(axis=1)
    assert abs(after - before) > 1


def test_mickens_and_washington_is_proved(examples):
    for method in ("mickens-washington", examples / "rsv_scheme.toml"):
        result = audit("rsv", method)
        assert statuses(result) == ["proved"] * 3 + ["not-applicable"] * 2 and result.exact_total.status == "proved"
        assert "S + I + R = 1" in result.checks["conservation"].assumptions
    assert "not-applicable" not in statuses(audit("rsv", "mickens-washington", parameters={"b1": 0}))


def test_a_proof_depends_on_the_parameters(replay):
    result = audit("rsv", "mickens-washington", parameters={"b1": 1.5})
    assert replay(result.checks["positivity"])[-1].min() < 0 and "negative rate" in result.notes[0]


@pytest.mark.parametrize("name", ["births", "doses", "enzyme", "pulse", "robertson", "school", "seair", "vector_host"])
def test_no_false_alarm_on_the_derived_scheme(examples, name):
    result = audit(examples / f"{name}.toml", "nsfd")
    assert result.passed and statuses(result)[:2] == ["proved"] * 2
    assert result.checks["conservation"].status == ("not-applicable" if name == "pulse" else "proved")


def test_an_inconsistent_scheme(replay, school):
    result = audit(*school(**transfers(recovery="1.001*gamma*I_next")))
    (_, I, before), (_, _, after) = replay(result.checks["consistency"])
    assert (after - before) / result.checks["consistency"].witness.h == pytest.approx(1.001 * 0.5 * I, rel=1e-5)
    assert result.order == 0


def test_a_scheme_that_is_inconsistent_only_at_some_states(school):
    result = audit(*school(**transfers(recovery="gamma*I_next*(1.1 if 500 < S < 520 else 1)")))
    assert 500 < result.checks["consistency"].witness.state["S"] < 520


def test_a_replaced_denominator(replay):
    result = audit("michaelis-menten", "euler", denominator="-(exp(-2*a*h) - 1)/a")
    before, after = replay(result.checks["consistency"])[:, 0]
    slope = (after - before) / result.checks["consistency"].witness.h
    assert slope == pytest.approx(-0.2 * before / (1 + before), rel=1e-4)
    assert statuses(audit("michaelis-menten", "euler", denominator="(1 - exp(-a*h))/a"))[1] == "proved"


def test_a_scheme_of_second_order(school):
    result = audit(*school(**transfers("beta*(S*I_next + S_next*I)/(2*N)", "gamma*(I + I_next)/2")))
    assert result.order == 2 and statuses(result)[:4] == ["proved", "fails", "proved", "proved"]


def test_a_nonlinear_implicit_scheme(school):
    result = audit(*school(**transfers("beta*S_next*I_next/N")))
    assert result.order == 1 and statuses(result) == ["proved"] * 4 + ["no-counterexample"]


def test_a_scheme_that_is_negative_only_in_a_small_region(replay, school):
    dip = "(1 - 2*h^2/(1 + h^2)*exp(-(S - 412)^2))"
    updates = {"S": f"S/(1 + h*beta*I/N)*{dip}", "I": "(I + h*beta*S_next*I/N)/(1 + h*gamma)", "R": "R + h*gamma*I"}
    rows = replay(audit(*school("updates", **updates)).checks["positivity"])
    assert abs(rows[0, 0] - 412) < 0.84 and rows[1, 0] < 0


def test_a_step_with_no_value_at_an_empty_state(replay, school):
    scheme = school("updates", S="S/(1 + h*beta*I/N)", I="I*(1 + (S - S_next)/I)/(1 + h*gamma)", R="R + h*gamma*I_next")
    finding = audit(*scheme).checks["positivity"]
    assert finding.witness.state["I"] == 0 and "not finite" in replay(finding, status=1)


def test_a_tower_of_exponentials_does_not_hang(school):
    scheme = school("updates", S="S/(1 + h*beta*I/N) + h^2/exp(exp(exp(h*S)))", I="I*exp(h*(beta*S/N - gamma))", R="R")
    assert statuses(audit(*scheme))[2:] == ["fails", "fails", "no-counterexample"]


def test_steps_that_a_run_refuses_are_reported(school):
    assert "denominator is not above 0" in audit(*school(head='denominator = "h*(1 - h)"', **transfers())).notes[0]
    with pytest.raises(InputError, match="could not take a step"):
        audit(*school(head='denominator = "-h"', **transfers()))


def test_a_witness_stays_between_breakpoints(replay, tmp_path):
    path = tmp_path / "dosed.toml"
    path.write_text(
        'flows = ["u -> : (30 if 5 < t < 6 else 0.1)*u"]\n[initial]\nu = 1\n'
        '[[events]]\nat = 0\nevery = 2\nset = { u = "u + 1" }\n'
    )
    finding = audit(path, "euler").checks["positivity"]
    assert 5 <= finding.witness.t < finding.witness.t + finding.witness.h <= 6 and replay(finding).min() < 0


@pytest.mark.parametrize(
    ("equations", "total"),
    [
        ({"S": "D*(10 - S) - S*X/0.4", "X": "S*X - D*X"}, "2*S + 5*X = 20"),
        ({"S": "(S + X)*(1 - (S + X)/K) - S*X", "X": "S*X"}, "S + X = K"),
        ({"S": "D*X - S*X", "X": "S*X - 0.1*X"}, "S + X"),
    ],
)
def test_totals_with_weights_on_a_level_set_or_at_these_parameter_values_alone(equations, total):
    model = Model(equations=equations, initial={"S": 1, "X": 1}, parameters={"D": 0.1, "K": 7})
    finding = conservation.conservation(StepMap(model, "heun"))
    assert (finding.status, finding.details["totals"]) == ("proved", [total])


def test_what_is_false_is_never_proved_even_if_the_search_misses_it(monkeypatch, school, examples):
    searches = {
        consistency: ["_failure_at"],
        positivity: ["refute", "_without_value", "negative_run"],
        conservation: ["refute"],
        fixed_points: ["_failure"],
        elementary: ["_failure"],
    }
    cases = [("mm-sir", "chapwanya-51"), ("whooping-cough", "matrix-3"), ("whooping-cough", "matrix-2")]
    cases += [("michaelis-menten", "midpoint"), (examples / "school.toml", examples / "leaky_scheme.toml")]
    cases += [("mseir", "euler"), school(head='denominator = "min(h, h/2)"', **transfers())]
    honest = [audited(*case) for case in cases]
    for module, names in searches.items():
        for name in names:
            monkeypatch.setattr(module, name, lambda *_, **__: None)
    failed = set()
    for case, result in zip(cases, honest, strict=True):
        for name, blind in audit(*case).checks.items():
            if result.checks[name].status == "fails":
                assert blind.status == "no-counterexample", (case, name)
                failed.add(name)
    assert len(failed) == 5


@pytest.mark.parametrize(
    ("denominator", "status", "order"),
    [
        ('"1 - exp(-h)"', "proved", 1),
        ('"1 - exp(-2*h)"', "fails", 0),
        ('{x = "exp(h) - 1", y = "h/(1 + h*x)"}', "proved", 1),
        ('{y = "(exp(3*h) - 1)/2"}', "fails", 0),
    ],
)
def test_an_iterated_scheme_whose_denominator_rounds_to_zero_at_a_short_step(scheme_file, denominator, status, order):
    path = scheme_file(head=f"denominator = {denominator}", x="1 - x_next*y_next", y="(x_next - 1)*y_next")
    model = Model(equations={"x": "1 - x*y", "y": "x*y - y"}, initial={"x": 2, "y": 1})
    finding = consistency.consistency(StepMap(model, path))
    assert (finding.status, finding.details["order"]) == (status, order)


@pytest.mark.parametrize(("name", "tolerated"), [("incubation", True), ("fractional_sir", False)])
def test_runs_with_memory_are_searched_with_their_own_tolerances(monkeypatch, examples, name, tolerated):
    """The built-in scheme never fails, so each run is spoiled at its third step."""
    run = StepMap.run

    def spoiled_by(change):
        def spoiled(step, start, span, h, times=None):
            outcome = run(step, start, span, h, times)
            if times is None and len(outcome.t) > 3:
                change(outcome.y)
            return outcome

        monkeypatch.setattr(StepMap, "run", spoiled)
        return audit(examples / f"{name}.toml", "nsfd").checks

    def by_rounding(y):
        y[:, 3] *= 1 + 3e-11

    def slightly_negative(y):
        y[0, 3] = -1e-10 * y[0, 2]

    assert (spoiled_by(by_rounding)["conservation"].status == "proved") == tolerated
    checks = spoiled_by(slightly_negative)
    assert (checks["positivity"].status == "proved") == tolerated
    assert checks["conservation"].witness.steps == 3 and checks["conservation"].summary.count("should be") == 1
