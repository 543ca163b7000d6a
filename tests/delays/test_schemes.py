"""Delays in fixed-step schemes and scheme files, and in the commands that analyse them."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsfd_core import InputError, Model, SolveError, audit, compare, derive, fit, load_model, solve

MICKENS = '[differences]\nu = "r*u - r*u_next*lag(u, tau)"\n'


@pytest.fixture
def scheme(tmp_path):
    def write(text):
        (tmp_path / "scheme.toml").write_text(text, encoding="utf-8")
        return tmp_path / "scheme.toml"

    return write


@pytest.mark.parametrize(
    "method, order", [("nsfd", 1), ("euler", 1), ("mprk22", 2), ("heun", 2), ("mprk43", 3), ("rk4", 4)]
)
def test_orders(models, method, order):
    rows = compare(models["hutchinson"], (0, 8), method, h=[0.02, 0.01]).rows
    assert rows[1].order == pytest.approx(order, abs=0.1)


def test_nsfd_is_the_recurrence_that_a_paper_would_print(models):
    h, m, state, left = 0.5, 8, [0.999, 0.0, 0.001, 0.0], []
    rows = [state]
    for n in range(200):
        S, E, ill, R = rows[-1]
        S_next = S / (1 + h * 0.5 * ill)
        left.append(h * 0.5 * ill * S_next)
        arrived = left[n - m] if n >= m else 0.0
        ill_next = (ill + arrived) / (1 + 0.2 * h)
        rows.append([S_next, E + left[-1] - arrived, ill_next, R + 0.2 * h * ill_next])
    assert solve(models["incubation"], (0, 100), "nsfd", h=h).y.T == pytest.approx(np.array(rows), rel=1e-10)


@given(method=st.sampled_from(["nsfd", "mprk22", "mprk43"]), power=st.floats(-1.5, 4), tau=st.floats(0.01, 20))
def test_positive_and_conservative_at_any_step(models, method, power, tau):
    h = 10**power
    s = solve(models["incubation"], (0, 2000 * h), method, h=h, parameters={"tau": tau})
    assert s.y.min() >= 0 and s.y.sum(axis=0) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("h", [0.1, 0.7, 3])
def test_nsfd_keeps_an_endemic_equilibrium_at_steps_up_to_the_delay(h):
    survival, mu = math.exp(-0.04), 0.01
    S = 0.21 / (0.5 * survival)
    ill = mu * (1 - S) / (0.5 * S)
    start = {"S": S, "E": 0.5 * S * ill * (1 - survival) / mu, "I": ill, "R": 0.2 * ill / mu}
    flows = ["-> S : mu", "S -> E : 0.5*S*I", "E -> I : exp(-4*mu)*lag(0.5*S*I, 4)", "I -> R : 0.2*I"]
    model = Model(flows=flows + [f"{name} -> : mu*{name}" for name in start], parameters={"mu": mu}, initial=start)
    assert solve(model, (0, 30_000), "nsfd", h=h, t_eval=[21_000]).y[:, 0] == pytest.approx([*start.values()], rel=1e-8)


@pytest.mark.parametrize("line, shift", [("lag(u, tau)", 0), ("u(t - tau)", 0), ("u_next(t - tau)", 1)])
def test_a_scheme_file_reads_earlier_steps(models, scheme, line, shift):
    u = [0.5] * 21
    for _ in range(300):
        u.append(u[-1] * 1.1 / (1 + 0.1 * u[-21 + shift]))
    path = scheme(MICKENS.replace("lag(u, tau)", line))
    assert solve(models["hutchinson"], (0, 30), path, h=0.1)["u"] == pytest.approx(u[20:], rel=1e-11)


def test_a_scheme_file_that_is_iterated(models, scheme):
    u = [0.5] * 5
    for _ in range(20):
        u.append((math.sqrt(1 + 2 * u[-5] * 1.5 * u[-1]) - 1) / u[-5])
    path = scheme('[differences]\nu = "u - u_next^2*lag(u, tau)"\n')
    assert solve(models["hutchinson"], (0, 10), path, h=0.5)["u"] == pytest.approx(u[4:], rel=1e-10)


@pytest.mark.parametrize("line", ["-lag(u_next, tau)", "-u_next^2*lag(u_next, tau)"])
def test_a_lag_of_the_next_state_needs_a_step_within_the_delay(models, scheme, line):
    with pytest.raises(SolveError, match="h is longer than the delay"):
        solve(models["hutchinson"], (0, 9), scheme(f'[differences]\nu = "{line}"\n'), h=3)


def test_a_huge_delay_reads_the_history():
    model = Model(flows=["x -> : x", "-> x : 0.5*x(t - 1e18)"], initial={"x": 1}, history={"x": 3})
    assert solve(model, (0, 50), "nsfd", h=0.5)["x"][-1] == pytest.approx(1.5)


def test_a_model_that_goes_negative_does_not_fail_the_consistency_check():
    model = Model(equations={"x": "1 - 3*x(t - 1)"}, initial={"x": 1})
    assert audit(model, "euler").checks["consistency"].status != "fails"


def test_a_scheme_may_have_a_delay_that_its_model_lacks(scheme):
    model = Model(equations={"u": "1 if t < 1 else 0"}, let={"on": "1 if t < 1 else 0"}, initial={"u": 0})
    path = scheme('[updates]\nu = "u + h*lag(on, 2)"\n')
    assert solve(model, (0, 5), path, h=0.25)["u"][-1] == 3


def test_the_audit_proves_and_refutes(models, scheme):
    model = models["hutchinson"]
    sound = audit(model, scheme(MICKENS), for_all=True)
    assert sound.checks["positivity"].status == "proved" and sound.order == pytest.approx(1, abs=0.05)
    assert sound.checks["stability"].status == "not-applicable"
    assert audit(model, scheme(MICKENS.replace("lag(u, tau)", "u"))).checks["consistency"].status == "fails"
    witness = audit(model, "euler").checks["positivity"].witness
    assert solve(model, (0, witness.steps * witness.h), "euler", h=witness.h, initial=witness.state).y.min() < 0


def test_the_audit_judges_totals(models, scheme):
    assert audit(models["incubation"], "nsfd").checks["conservation"].status == "proved"
    leaky = scheme(
        '[differences]\nS = "-beta*S_next*I"\nE = "infection - lag(infection, tau)"\n'
        'I = "lag(infection, tau) - gamma*I"\nR = "gamma*I"'
    )
    assert audit(models["incubation"], leaky).checks["conservation"].status == "fails"


def test_derive_explains_the_delays(models):
    derivation = derive(models["incubation"])
    assert 'repeats "S -> E : infection"' in " ".join(repr(derivation).split())
    assert r"\left(\beta\,T\,V\right)^{n - \tau/h}" in derive(models["virus"]).latex()


def test_a_delay_is_fitted(models):
    model, cases = models["incubation"], {"cases": "flow(E, I)"}
    truth = solve(model, (0, 80), t_eval=np.arange(0, 81, 4), parameters={"tau": 2.7}, outputs=cases, rtol=1e-10)
    found = fit(model, {"t": truth.t[1:], "cases": truth["cases"][1:]}, observe=cases, free=["tau"], start=0)
    assert found.estimates["tau"] == pytest.approx(2.7, rel=1e-5)


def test_a_model_with_a_history_is_saved_and_pickled(models, tmp_path):
    model = models["ramp"]
    model.save(tmp_path / "ramp.toml")
    for other in (load_model(tmp_path / "ramp.toml"), pickle.loads(pickle.dumps(model))):
        assert solve(other, (0, 2), t_eval=[1, 2]).y[0] == pytest.approx([1 / 2, -1 / 3])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"parameters": {"tau": -1}}, 'the delay "tau" is -1. Give a delay of 0 or more'),
        ({"equations": {"u": "-u(t + 1)"}}, "the delay is -1"),
        ({"equations": {"u": "-lag(u, u)"}}, "depends on the state u"),
        ({"equations": {"u": "-u(t - u)"}}, "depends on the state u"),
        ({"equations": {"u": "-u(t/2)"}}, "only a constant delay"),
        ({"equations": {"u": "-lag(u, t/2)"}}, "depends on t"),
        ({"equations": {"u": "-u(1 - u)"}}, "To multiply"),
        ({"equations": {"u": "-u(t - (1 if t < 1 else 2))"}}, "only a constant delay"),
        ({"equations": {"u": "-u(t - floor(t))"}}, "only a constant delay"),
        ({"equations": {"u": "-k(t - 1)*u"}, "let": {"k": "2*tau"}}, "To multiply"),
        ({"equations": {"u": "-lag(u, lag(tau, 1))"}}, "holds a lag itself"),
        ({"equations": {"u": "-delay(u, 1)"}}, r"write lag\(x, tau\)"),
        ({"equations": {"x": "-x(t - 1)"}, "initial": {"x": 1}, "history": {"x": "x"}}, "t and the parameters alone"),
        ({"equations": {"u": "lag(u(t - 1), 1)"}, "history": {"u": "t + 1.1"}}, "list it under signed"),
        ({"history": {"u": "lag(t, 1) + 9"}}, "cannot hold a lag"),
        ({"events": [{"at": 1, "set": {"tau": 2}}]}, "parameters that no event sets"),
        ({"history": {"v": 1}}, 'unknown state "v"'),
        ({"history": {"u": "u"}}, "depends on t and the parameters alone"),
        ({"history": {"u": "t"}}, "list it under signed"),
    ],
)
def test_a_bad_delay_or_history_is_refused(changes, message):
    usual = {"equations": {"u": "-lag(u, tau)"}, "parameters": {"tau": 0.1}, "initial": {"u": 1}}
    with pytest.raises(InputError, match=message):
        solve(Model(**usual | changes), (0, 1))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: solve(m, (0, 1), "pesn2", h=0.1), "pesn2 is not supported for a model with delays"),
        (lambda m: solve(m, (0, 1), "locally-exact", h=0.1), "locally-exact is not supported"),
        (lambda m: solve(m, (0, 1), "mprk43"), "mprk43 with adaptive steps is not supported"),
        (lambda m: solve(m, (0, 1), outputs={"old": "I(t - 7)"}), r"name under the model's \[let\]"),
        (lambda m: derive(m, "pesn1"), "pesn1 is not supported"),
        (lambda m: derive(m).python(), "--python is not supported"),
        (lambda m: audit(m, "nsfd", assume="h < 1"), "--assume is not supported"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(models, call, message):
    with pytest.raises(InputError, match=message):
        call(models["incubation"])


def test_rt_and_the_report_of_a_fit_allow_for_the_delay(models):
    s = solve(models["incubation"], (0, 60), t_eval=np.arange(0, 61, 10))
    assert s["Rt"] == pytest.approx(2.5 * s["S"])
    assert "R0" in repr(fit(models["incubation"], {"t": s.t, "I": s["I"]}, observe={"I": "I"}, free=["tau"]))


@pytest.mark.parametrize("method", ["nsfd", "mprk43"])
def test_many_groups_step_as_one_does(models, method):
    flows = ["S[g] -> E[g] : f[g]", "E[g] -> I[g] : lag(f[g], 4)", "I[g] -> R[g] : 0.2*I[g]"]
    start = {f"{name}[g]": value for name, value in models["incubation"].initial.items()}
    groups = {"g": [f"g{k}" for k in range(60)]}
    model = Model(strata=groups, flows=flows, let={"f[g]": "0.5*S[g]*I[g]"}, initial=start, history={"I[g]": 0})
    alone = solve(models["incubation"], (0, 60), method, h=0.5).y
    assert solve(model, (0, 60), method, h=0.5).y[59::60] == pytest.approx(alone, rel=1e-10)
