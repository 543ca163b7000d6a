"""Caputo derivatives by "auto", against exact solutions."""

import functools
import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfcx, gamma, rgamma

from nsfd_core import InputError, Model, NsfdWarning, SolveError, load_model, solve
from nsfd_core.compiler.tiers import forced
from nsfd_core.integrate.solve import run_with_costs
from nsfd_core.model.memory.stores import Quadrature

TIMES = (0.01, 1.0, 30.0, 1000.0)


@functools.cache
def decay(order, rate=1, times=TIMES):
    """The Mittag-Leffler function at -rate*t^order, from its Laplace transform."""
    with mpmath.workdps(20):
        a = mpmath.mpf(order)
        return np.array([float(mpmath.invertlaplace(lambda s: s ** (a - 1) / (s**a + rate), t)) for t in times])


@given(st.floats(1e-9, 1), st.sampled_from([7, 10, 14]), st.floats(1e-6, 1e6))
def test_the_sum_of_exponentials_is_the_kernel_and_has_positive_weights(order, digits, longest):
    (mass,), (weights,), (rates,) = Quadrature(digits, 6).terms(np.array([order]), longest)
    t = longest * np.geomspace(1e-6, 1, 60)
    assert mass > 0 and weights.min() >= 0 and rates.min() >= 0
    assert np.exp(-np.outer(t, rates)) @ weights * t**order == pytest.approx(rgamma(1 - order), abs=2 * 10.0**-digits)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("order", [0.001, 0.1, 0.5, 0.9, 0.999])
def test_the_error_follows_rtol(relaxation, order, rtol):
    run = solve(relaxation, (0, 1000), t_eval=TIMES, parameters={"alpha": order}, rtol=rtol)
    assert run["y"] == pytest.approx(decay(order), rel=rtol, abs=0)


@pytest.mark.parametrize("order", [0.2, 0.95])
def test_a_stiff_decay_keeps_its_relative_accuracy(relaxation, order):
    run = solve(relaxation, (0, 1000), t_eval=TIMES, parameters={"alpha": order, "k": 1e8})
    assert run["y"] == pytest.approx(decay(order, 1e8), rel=1e-6, abs=0)


@pytest.mark.parametrize("start, end", [(0, 1e-3), (0, 1e9), (1e4, 1e4 + 10)])
def test_every_step_that_is_returned_is_accurate(relaxation, start, end):
    run = solve(relaxation, (start, end))
    assert run.t[0] == start and run.t[-1] == end and run.y.shape == (1, len(run.t)) and run["y"][1] > 0.98
    assert run["y"] == pytest.approx(erfcx(np.sqrt(run.t - start)), rel=1e-6)


def test_outputs_over_twenty_decades(relaxation):
    times = np.geomspace(1e-14, 1e6, 41)
    assert solve(relaxation, (0, 1e6), t_eval=times)["y"] == pytest.approx(erfcx(np.sqrt(times)), rel=1e-6)


def test_a_longer_span_does_not_change_what_came_of_the_first_outbreak():
    flows, start = ["S -> I : 0.5*S*I", "I -> R : 0.1*I"], {"S": 0.99, "I": 0.01, "R": 0}
    model = Model(flows, initial=start, caputo={"S": 0.9})
    late, both = (solve(model, (0, 1e9), t_eval=times).y[:, -1] for times in ([1e9], [1e-3, 1e9]))
    assert late == pytest.approx(both, rel=1e-5)


def test_an_epidemic(sir, either_way):
    run = solve(sir, (0, 20), t_eval=np.linspace(0, 20, 41))
    assert run.states == ("S", "I", "R")
    assert run.y[:, -1] == pytest.approx([0.29570988, 0.42702835, 0.27726177], rel=1e-6)
    assert run.y.min() >= 0 and run.y.sum(axis=0) == pytest.approx(1, abs=1e-13)


def test_the_tiers_agree_to_the_last_bit(sir):
    found = []
    for tier in ("interpreted", "quick", "optimised"):
        with forced(tier):
            found.append(solve(sir, (0, 1), t_eval=[0.5, 1], rtol=1e-2).y.tolist())
    assert found[0] == found[1] == found[2]


def test_ten_times_the_span_takes_few_more_steps(sir):
    short, long = (run_with_costs(sir, (0.0, end), np.array([end])).steps for end in (200.0, 2000.0))
    assert long < 1.5 * short


def test_stiff_kinetics_stay_positive_and_keep_their_total():
    flows = ["A -> B : 0.04*A", "2 B -> B + C : 3e7*B^2", "B + C -> A + C : 1e4*B*C"]
    model = Model(flows, initial={"A": 1, "B": 0, "C": 0}, caputo=0.99)
    run = solve(model, (0, 1e11), t_eval=np.geomspace(1e-3, 1e11, 15))
    assert run.y.min() > 0 and run.y.sum(axis=0) == pytest.approx(1, abs=1e-13)


def test_each_state_has_its_own_order():
    equations = {"x": "1", "y": "x", "z": "y"}
    model = Model(equations=equations, initial=dict.fromkeys("xyz", 0), caputo={"x": 0.3, "y": 0.6})
    times, powers = np.array([0.1, 2, 50]), np.array([[0.3], [0.9], [1.9]])
    assert solve(model, (0, 50), t_eval=times).y == pytest.approx(times**powers / gamma(1 + powers), rel=1e-6)


def test_each_stratum_has_its_own_order():
    model = Model(
        ["y[g] -> : y[g]"], strata={"g": 3}, parameters={"a[g]": [0.1, 0.9, 1]}, initial={"y[g]": 1},
        caputo={"y[g]": "a[g]"},
    )  # fmt: skip
    right = [decay(0.1)[:2], decay(0.9)[:2], np.exp(-np.array(TIMES[:2]))]
    assert solve(model, (0, 1), t_eval=TIMES[:2])["y"] == pytest.approx(np.array(right), rel=1e-6)


def test_subdiffusion():
    space = {"x": [0, 1], "cells": 12, "diffusion": {"u": 0.1}}
    model = Model(equations={"u": "0"}, space=space, initial={"u": "1 + cos(pi*x)"}, caputo=0.5)
    run, rate = solve(model, (0, 4), t_eval=[4]), 0.1 * (24 * math.sin(math.pi / 24)) ** 2
    assert run["u"][:, 0] == pytest.approx(1 + erfcx(2 * rate) * np.cos(np.pi * run.x), rel=1e-6)
    assert run["u"].sum() == pytest.approx(12, rel=1e-13)


@pytest.mark.parametrize("event", [{"at": 1}, {"when": f"y > {1 / math.gamma(1.4)!r}"}], ids=["timed", "triggered"])
def test_the_memory_persists_through_an_event(event):
    events = [event | {"set": {"k": 3}}]
    model = Model(equations={"y": "k"}, parameters={"k": 1}, initial={"y": 0}, events=events, caputo=0.4)
    run = solve(model, (0, 5), t_eval=[0.5, 1.01, 5], rtol=1e-8)
    assert run["y"] == pytest.approx((run.t**0.4 + 2 * np.maximum(run.t - 1, 0) ** 0.4) / math.gamma(1.4), rel=1e-6)
    assert run["k"].tolist() == [1, 3, 3]


def test_an_output_just_after_a_jump_in_the_rates():
    model = Model(equations={"y": "1 if t > 1 else 0"}, initial={"y": 0}, caputo=0.3)
    run = solve(model, (0, 1000), t_eval=[1 + 2**-23, 1000])
    assert run["y"] == pytest.approx((run.t - 1) ** 0.3 / math.gamma(1.3), rel=1e-6)


@pytest.mark.parametrize("how", ["switch", "trigger"])
def test_outputs_just_after_a_jump_that_a_state_sets_off(how):
    rate, events = ("k", [{"when": "x > 1", "set": {"k": 1}}]) if how == "trigger" else ("1 if x > 1 else 0", [])
    equations, initial = {"x": "1", "y": rate}, {"x": 0, "y": 0}
    model = Model(equations=equations, parameters={"k": 0}, initial=initial, events=events, caputo={"y": 0.3})
    for times in ([1 + 1e-6, 1000], None):
        run = solve(model, (0, 1000), t_eval=times)
        after = run.t > 1 + 1e-9
        assert run["y"][after] == pytest.approx((run.t[after] - 1) ** 0.3 / math.gamma(1.3), rel=1e-6)


def test_a_trigger_just_after_the_start():
    model = Model(["y -> : y"], initial={"y": 1}, events=[{"when": "y < 0.999", "stop": True}], caputo=0.5)
    ((time, _),) = solve(model, (0, 1000), t_eval=[1000]).events
    assert erfcx(math.sqrt(time)) == pytest.approx(0.999, rel=1e-6)


def test_an_output_in_a_short_pulse():
    model = Model(equations={"y": "exp(-((t - 50)/0.001)^2)"}, initial={"y": 0}, caputo=0.5)
    right = math.sqrt(0.001) * math.gamma(0.25) / 2 / math.gamma(0.5)
    assert solve(model, (0, 1e5), t_eval=[50])["y"] == pytest.approx(right, rel=1e-5)


def test_a_change_too_fast_for_any_stores_gives_a_warning(relaxation):
    with pytest.warns(NsfdWarning, match="less than 1e-30 of the span"):
        solve(relaxation, (0, 1e40), t_eval=[1, 1e40])


def test_a_state_with_no_outflow_does_not_stall_on_fine_stores():
    model = Model(["-> A : 1", "A -> B : A"], initial={"A": 0, "B": 0}, caputo=0.1)
    run = run_with_costs(model, (0.0, 100.0))
    assert run.steps < 1000
    assert run.y.sum(axis=0) == pytest.approx(run.t**0.1 / math.gamma(1.1), rel=1e-6)


@pytest.mark.parametrize("title", ["parameters", "initial", "let"])
def test_an_order_under_a_table_gives_a_warning(title):
    tables = {"parameters": {}, "initial": {"y": 1}, "let": {}}
    tables[title]["caputo"] = 0.5
    with pytest.warns(NsfdWarning, match=rf'"caputo" stands under \[{title}\]'):
        Model(["y -> : y"], **tables)


def test_a_source_that_runs_empty_gives_only_what_it_has():
    model = Model(["A -> B : 1"], initial={"A": 1, "B": 0}, caputo=0.6)
    with pytest.warns(NsfdWarning, match='"A -> B : 1" asks for more'):
        run = solve(model, (0, 3), t_eval=[0.5, 3])
    assert run_with_costs(model, (0.0, 3.0)).steps < 1000
    assert run["A"] == pytest.approx([1 - 0.5**0.6 / math.gamma(1.6), 0], abs=1e-6)
    assert run.y.min() >= 0 and run.y.sum(axis=0) == pytest.approx(1, abs=1e-13)


def test_flows_add_up_to_the_changes_in_the_states(sir):
    outputs = {"ill": "flow(S, I)", "well": "flow(I, R)", "week": "flow(S, I, 7)"}
    run = solve(sir, (0, 30), t_eval=np.arange(31), outputs=outputs)
    assert run["ill"].cumsum() == pytest.approx(0.99 - run["S"], abs=1e-12)
    assert (run["ill"] - run["well"])[1:] == pytest.approx(np.diff(run["I"]), abs=1e-12)
    assert run["week"][7:] == pytest.approx(run["S"][:-7] - run["S"][7:], abs=1e-12)
    steps = solve(sir, (0, 30), outputs={"ill": "flow(S, I)"})
    assert steps["ill"].cumsum() == pytest.approx(0.99 - steps["S"], abs=1e-12)


@pytest.mark.parametrize("order", [0.2, 0.7])
def test_a_delay_and_an_order_together(order):
    model = Model(equations={"y": "-lag(y, 1)"}, signed=["y"], initial={"y": 1}, caputo=order)
    t = np.linspace(0, 5, 12)
    right = sum((-1) ** k * np.maximum(t - k + 1, 0) ** (k * order) * rgamma(k * order + 1) for k in range(7))
    assert solve(model, (0, 5), t_eval=t)["y"] == pytest.approx(right, abs=1e-6)
    with pytest.raises(InputError, match="both delays and Caputo derivatives"):
        solve(model, (0, 5), "nsfd", h=0.1)


@pytest.mark.parametrize("method, h", [("auto", None), ("nsfd", 0.5), ("grunwald-letnikov", 0.5), ("rk4", 0.5)])
def test_order_1_is_the_ordinary_model(method, h):
    tables = {"flows": ["-> S : 0.1", "S -> : 0.1*S"], "parameters": {"a": 1}, "initial": {"S": 3}}
    ordinary = solve(Model(**tables), (0, 9), method.replace("grunwald-letnikov", "nsfd"), h=h)
    assert solve(Model(**tables, caputo="a"), (0, 9), method, h=h).y.tolist() == ordinary.y.tolist()


def test_a_failure_shows_no_store():
    with pytest.raises(SolveError, match=": y blows up") as caught:
        solve(Model(equations={"y": "y^2"}, initial={"y": 1}, caputo=0.6), (0, 10))
    assert list(caught.value.state) == ["y"]


def test_saving_keeps_the_orders(binding, tmp_path):
    binding.save(tmp_path / "saved.toml")
    run = solve(binding, (0, 1), t_eval=[1])
    for other in (load_model(tmp_path / "saved.toml"), pickle.loads(pickle.dumps(run)).model):
        assert solve(other, (0, 1), t_eval=[1]).y.tolist() == run.y.tolist()


@pytest.mark.parametrize(
    "more, message",
    [
        ({"caputo": 0}, "the order is 0. Give an order above 0, and up to 1"),
        ({"caputo": "3*a"}, r'the order "3\*a" is 1.5'),
        ({"caputo": "y"}, "an order depends on the parameters alone"),
        ({"caputo": {"x": 0.5}}, 'unknown state "x"'),
        ({"caputo": "a", "events": [{"at": 1, "set": {"a": 0.7}}]}, "Only constant orders"),
        ({"caputo": "a", "events": [{"at": 1, "set": {"y": 2}}]}, "event 1 sets y, which has a Caputo derivative"),
    ],
)
def test_bad_models(more, message):
    with pytest.raises(InputError, match=message):
        Model(["y -> : y"], parameters={"a": 0.5}, initial={"y": 1}, **more)


@pytest.mark.parametrize("method, h", [("rk4", 0.1), ("mprk22", None), ("pesn1", 0.1), ("locally-exact", 0.1)])
def test_other_methods_are_refused(sir, method, h):
    with pytest.raises(InputError, match=f"the method {method} is not supported for a model with Caputo"):
        solve(sir, (0, 1), method, h=h)


def test_a_scheme_file_is_refused(relaxation, tmp_path):
    (path := tmp_path / "own.toml").write_text('[updates]\ny = "y/(1 + h*k)"\n', encoding="utf-8")
    with pytest.raises(InputError, match="own.toml is not supported for a model with Caputo"):
        solve(relaxation, (0, 1), path, h=0.1)


def test_a_flow_between_two_orders_is_not_counted(binding):
    with pytest.raises(InputError, match="different Caputo orders"):
        solve(binding, (0, 1), outputs={"bound": "flow(A, C)"})


def test_too_many_states_are_refused():
    model = Model(["y[g] -> : y[g]"], strata={"g": 6000}, initial={"y[g]": 1}, caputo=0.5)
    with pytest.raises(InputError, match="6,000 states have Caputo derivatives, and the limit"):
        solve(model, (0, 1))
