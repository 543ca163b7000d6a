"""Delays under "auto", against closed forms and the method of steps in SciPy."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

from nsfd_core import Model, NsfdWarning, solve, sweep
from nsfd_core.compiler.tiers import forced
from nsfd_core.integrate.solve import run_with_costs
from nsfd_core.integrate.workspace import Workspace

RIGHT = {
    "hutchinson": (30, [1.03172937]),
    "ramp": (5, [31 / 144]),
    "incubation": (80, [0.13346821, 0.01557085, 0.04580437, 0.80515657]),
    "virus": (10, [10.2233671, 7.0149554, 65.9996800]),
}
START = {"S": 0.999, "E": 0, "I": 0.001, "R": 0}


def seir(infection="0.5*S*I", initial=START, **more):
    flows = ["S -> E : infection", "E -> I : lag(infection, 4)", "I -> R : 0.2*I"]
    return Model(flows, let={"infection": infection}, initial=initial, **more)


@pytest.mark.parametrize("name", RIGHT)
def test_known_values(models, name):
    end, right = RIGHT[name]
    assert solve(models[name], (0, end)).y[:, -1] == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_the_error_follows_rtol(models, by_steps, rtol):
    times = np.linspace(0, 30, 61)
    right = by_steps(lambda t, u, past: u * (1 - past(2)), [0.5], lambda t: 0.5, 2, times)
    assert solve(models["hutchinson"], (0, 30), t_eval=times, rtol=rtol).y == pytest.approx(right, rel=2 * rtol)


@pytest.mark.parametrize("tau", [1e-9, 1e-3, 0.05, 0.3])
def test_a_short_delay_forces_no_short_steps(tau):
    rate = lambertw(-tau).real / tau  # exp(rate*t) solves the equation
    parameters = {"tau": tau, "k": rate}
    model = Model(equations={"u": "-u(t - tau)"}, parameters=parameters, initial={"u": 1}, history={"u": "exp(k*t)"})
    run = run_with_costs(model, (0, 20), rtol=1e-8)
    assert run.y[0] == pytest.approx(np.exp(rate * run.t), rel=1e-7)
    assert run.steps < 130


def test_a_short_delay_in_a_stiff_term():
    model = Model(equations={"x": "-1e4*(lag(x, 1e-5) - 2 - sin(t))"}, initial={"x": 1})
    run = run_with_costs(model, (0, 30), np.array([30.0]))
    assert run.y[0] == pytest.approx(2 + (1e4 / (1j + 1e4 * np.exp(-1e-5j)) * np.exp(30j)).imag, rel=2e-6)
    assert run.steps < 400


def test_a_stiff_model(by_steps):
    model = Model(equations={"x": "-1e5*(x - lag(y, 1))", "y": "y*(1 - lag(x, 1))"}, initial={"x": 1, "y": 0.5})
    times, start = np.arange(4) + 0.5, np.array([1, 0.5])

    def rates(t, y, past):
        return [-1e5 * (y[0] - past(1)[1]), y[1] * (1 - past(1)[0])]

    right = by_steps(rates, start, lambda t: start, 1, times, "Radau")
    run = run_with_costs(model, (0, 4), times, rtol=1e-7)
    assert run.y == pytest.approx(right, rel=1e-6)
    assert run.stiff_steps and run.steps < 1000


def test_two_delays_a_jump_at_the_start_and_seasons(by_steps):
    def rates(t, u, past):
        return (2 + math.sin(t - 1.5)) * past(1.5) / (1 + past(1) ** 2) - u

    equations, times = {"u": "lag((2 + sin(t))*u, 1.5)/(1 + u(t - 1)^2) - u"}, np.linspace(0, 12, 25)
    model = Model(equations=equations, initial={"u": 2}, history={"u": "exp(t)"})
    right = by_steps(rates, [2.0], math.exp, 0.5, times)
    assert solve(model, (0, 12), t_eval=times, rtol=1e-9).y == pytest.approx(right, rel=1e-8)


def test_a_brief_pulse_in_the_past_is_not_passed_over():
    bump = "exp(-1e4*(t - 3)^2)"
    equations = {"y": f"-2e4*(t - 3)*{bump}", "x": "lag(y, 50) - 1"}
    model = Model(equations=equations, initial={"x": 1, "y": 1}, signed=["x"])
    assert solve(model, (0, 100), rtol=1e-8)["x"][-1] == pytest.approx(1 + math.sqrt(math.pi) / 100, rel=1e-6)


def test_an_emptying_latent_class_keeps_its_digits(models):
    """Late in an epidemic, I decays like exp(rate*t), and E is the integral of the infections."""
    s = solve(models["incubation"], (0, 2000), t_eval=[1000, 2000])
    force = 0.5 * s["S"][-1]
    rate = lambertw(4 * force * math.exp(0.8)).real / 4 - 0.2
    assert s["I"][1] / s["I"][0] == pytest.approx(math.exp(1000 * rate), rel=1e-4)
    assert s["E"] == pytest.approx(force * s["I"] * -math.expm1(-4 * rate) / rate, rel=1e-5, abs=0)
    assert s.y.sum(axis=0) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("how", ["condition", "event"])
def test_the_latent_class_empties_after_a_lockdown(how):
    rate, events = ("0.5*(1 if t < 40.3 else 0)", []) if how == "condition" else ("b", [{"at": 40.3, "set": {"b": 0}}])
    s = solve(seir(f"{rate}*S*I", parameters={"b": 0.5}, history={"I": 0}, events=events), (0, 100))
    assert s["E"][s.t > 44.31].max() == 0 and s["E"][s.t < 44.29][-1] > 0
    assert s.y.min() == 0 and s.y.sum(axis=0) == pytest.approx(1, abs=1e-14)


def test_those_who_start_latent_without_a_history_stay(models):
    assert solve(models["incubation"], (0, 600), initial={"E": 1e-6})["E"][-1] == pytest.approx(1e-6, rel=1e-5)


def test_two_fixed_stages_in_a_row():
    flows = ["S -> E : f", "E -> I : lag(f, a)", "I -> R : lag(f, a + b)"]
    model = Model(
        flows=flows, let={"f": "0.5*S*I"}, parameters={"a": 4, "b": 5}, initial=START | {"I": 0.005},
        history={"I": "0.002 if t < -4 else 0"},
    )  # fmt: skip
    s = solve(model, (0, 100), t_eval=[4, 5, 100], rtol=1e-9)
    assert s["R"][:2] == pytest.approx([4 * 0.000999, 5 * 0.000999], rel=1e-9)
    fine = [solve(model, (0, 100), "mprk22", h=h, t_eval=[100]).y[:, 0] for h in (0.002, 0.001)]
    assert s.y[:, -1] == pytest.approx(2 * fine[1] - fine[0], rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"method": "nsfd", "h": 0.5}])
def test_a_history_that_implies_more_latent_cases_than_there_are_gets_a_warning(options):
    with pytest.warns(NsfdWarning, match=r'"E -> I : lag\(infection, 4\)" asks for more than its source holds'):
        s = solve(seir(), (0, 300), **options)
    assert s.y.min() == 0 and s.y.sum(axis=0) == pytest.approx(1, abs=1e-13)


def test_a_condition_on_the_past():
    model = Model(equations={"x": "-1 if lag(x, 1) > 0 else 1"}, initial={"x": 0.5}, signed=["x"])
    assert solve(model, (0, 10), t_eval=[1.5, 2.5, 3.5, 9.5]).y[0] == pytest.approx([-1, 0, 1, -1], abs=1e-10)


@pytest.mark.parametrize("options", [{}, {"method": "rk4", "h": 0.3}])
def test_events_read_and_break_the_past(options):
    events = [{"when": "lag(x, 2) > 3", "set": {"x": 0, "n": "n + lag(x, 1)"}}]
    model = Model(equations={"x": 1, "n": 0}, initial={"x": 0, "n": 0}, events=events, let={"z": "x(t - 0.5)"})
    s = solve(model, (0, 22), t_eval=[0.25, 5.25, 6, 22], **options)
    assert [t for t, _ in s.events] == pytest.approx([5, 10, 15, 20])
    assert s["z"] == pytest.approx([0, 4.75, 0.5, 1.5]) and s["n"][-1] == pytest.approx(16)


def test_each_group_has_its_own_delay(models):
    model = Model(
        strata={"age": ["young", "old"]}, let={"f[age]": "0.5*S[age]*I[age]"}, parameters={"tau[age]": [2, 7]},
        flows=["S[age] -> E[age] : f[age]", "E[age] -> I[age] : lag(f[age], tau[age])", "I[age] -> R[age] : I[age]/5"],
        initial={f"{name}[age]": value for name, value in START.items()}, history={"I[age]": 0},
    )  # fmt: skip
    both = solve(model, (0, 400), t_eval=[50, 400], rtol=1e-8)
    for k, tau in enumerate((2, 7)):
        alone = solve(models["incubation"], (0, 400), t_eval=[50, 400], rtol=1e-8, parameters={"tau": tau})
        assert both.y[k::2] == pytest.approx(alone.y, rel=1e-6, abs=0)


def test_a_delay_in_space():
    space = {"x": [0, 1], "cells": 20, "diffusion": {"u": 0.1}}
    model = Model(equations={"u": "u*(1 - u(t - 2))"}, initial={"u": 0.5}, space=space)
    assert solve(model, (0, 30)).y[:, -1] == pytest.approx(RIGHT["hutchinson"][1] * 20, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"method": "nsfd", "h": 0.25}])
def test_what_arrives_is_what_left(models, options):
    outputs = {"left": "flow(S, E)", "arrived": "flow(E, I)"}
    s = solve(models["incubation"], (0, 120), t_eval=np.arange(121), outputs=outputs, **options)
    assert s["arrived"][4:] == pytest.approx(s["left"][:-4], rel=1e-12 if options else 1e-5, abs=0)


@pytest.mark.parametrize("options", [{}, {"method": "nsfd", "h": 0.5}, {"method": "mprk43"}])
def test_a_delay_of_zero_is_no_delay(models, options):
    logistic = Model(equations={"u": "r*u*(1 - u)"}, parameters={"r": 1}, initial={"u": 0.5})
    found = solve(models["hutchinson"], (0, 10), parameters={"tau": 0}, **options)
    assert np.array_equal(found.y, solve(logistic, (0, 10), **options).y)


def test_a_delayed_name_can_be_read_at_any_delay():
    delayed = {"let": {"z": "lag(x, d)"}, "history": {"x": "-t"}}
    model = Model(equations={"x": 1}, parameters={"d": 1}, initial={"x": 5}, **delayed)
    runs = sweep(model, (0, 3), t_eval=[0, 1, 3], parameters={"d": [0, 1, 2]}, progress=False)
    assert runs["z"] == pytest.approx(np.array([[5, 6, 8], [1, 5, 7], [2, 1, 6]]))


@settings(max_examples=10)
@given(
    start=st.floats(-50, 1000),
    tau=st.floats(0.01, 2),
    spelling=st.sampled_from(["u*(1 - lag(u, {}))", "u - u*u(t - {})", "u*lag(lag(1 - u, {0}/3), 2*{0}/3)"]),
)
def test_spelling_and_start_do_not_matter(models, start, tau, spelling):
    model = Model(equations={"u": spelling.format("tau")}, parameters={"tau": tau}, initial={"u": 0.5})
    right = solve(models["hutchinson"], (0, 9), parameters={"tau": tau}, rtol=1e-10).y[0, -1]
    assert solve(model, (start, start + 9), rtol=1e-9).y[0, -1] == pytest.approx(right, rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "nsfd", "h": 0.5}])
def test_the_tiers_agree_to_the_bit(models, options):
    found = []
    for tier in ("interpreted", "quick", "optimised"):
        with forced(tier):
            found.append(solve(models["incubation"], (0, 70), t_eval=[30, 70], **options).y)
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])


@pytest.mark.parametrize("options", [{}, {"method": "nsfd", "h": 0.02}])
def test_a_sweep_of_delays_runs_in_simd_batches(models, options, monkeypatch):
    lanes, drive = set(), Workspace.drive
    monkeypatch.setattr(Workspace, "drive", lambda self, *given: lanes.add(self.lanes) or drive(self, *given))
    delays, model = np.geomspace(1e-3, 10, 20), models["incubation"]
    with forced("optimised"):
        runs = sweep(model, (0, 150), t_eval=[5, 150], parameters={"tau": delays}, progress=False, **options)
    assert min(lanes) > 1
    for y, tau in zip(runs.y, delays, strict=True):
        assert np.array_equal(y, solve(model, (0, 150), t_eval=[5, 150], parameters={"tau": tau}, **options).y)


@pytest.mark.parametrize("history", [{}, {"I": "0.1 + 1e-30*t^2"}])
def test_an_initial_value_slightly_below_the_history_does_not_stall(history):
    run = run_with_costs(seir(initial={"S": 0.9, "E": 0.17999, "I": 0.1, "R": 0}, history=history), (0, 300))
    assert run.steps < 500 and run.y.min() >= 0 and run.y.sum(axis=0) == pytest.approx(1.17999, abs=1e-13)
    assert history or "asks for more than its source holds" in run.warning


def test_one_in_a_million_who_start_latent_stay():
    model = Model(["S -> E : 0.5*S", "E -> I : 0.5*S(t - 2)"], initial={"S": 1e6, "E": 1, "I": 0}, history={"S": 0})
    assert solve(model, (0, 100))["E"][-1] == pytest.approx(1, rel=1e-6)


def test_a_stock_that_is_refilled_later_than_it_is_drawn_on():
    flows = ["-> E : lag(x, 5)", "E -> I : lag(x, 2)", "-> x : 1", "x -> : x/3"]
    right = 1 + 9 * (math.exp(-25 / 3) - math.exp(-28 / 3))
    model = Model(flows, initial={"E": 10, "I": 1e6, "x": 0})
    assert solve(model, (0, 30))["E"][-1] == pytest.approx(right, rel=1e-5)
