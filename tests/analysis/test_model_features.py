"""`analyse` and `audit` on signed states, strata, space, series, stairs and triggers."""

import math

import numpy as np
import pytest

from nsfd_core import Model, analyse, audit, solve
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.analysis.stepmap import StepMap


def signed_model(parameters, initial, **equations):
    return Model(equations=equations, initial=initial, parameters=parameters, signed=list(equations))


NEURON = signed_model({"c": 0.5}, {"v": -1, "w": 1}, v="v - v^3/3 - w + c", w="0.08*(v + 0.7 - 0.8*w)")
LORENZ = signed_model({"r": 10}, {"x": 1, "y": 1, "z": 1}, x="10*(y - x)", y="x*(r - z) - y", z="x*y - 8*z/3")
both_ways = pytest.mark.parametrize("exact", [True, False], ids=["algebra", "search"])


def statuses(result):
    return [finding.status for finding in result.checks.values()]


def bifurcations(model, **vary):
    return [(point["kind"], point["value"]) for point in analyse(model, vary=vary).bifurcations]


@both_ways
def test_an_equilibrium_with_negative_entries(exact):
    (v,) = (root.real for root in np.roots([-1 / 3, 0, 1 - 1 / 0.8, 0.5 - 0.7 / 0.8]) if not root.imag)
    (point,) = equilibria(NEURON, exact).points
    assert point.state == pytest.approx((v, (v + 0.7) / 0.8)) and point.stability.stable is False


@both_ways
def test_equilibria_in_several_orthants(exact):
    side = math.sqrt(24)
    found = {tuple(np.round(p.state, 9)): p.stability.stable for p in equilibria(LORENZ, exact).points}
    assert found == {(0, 0, 0): False} | {(round(x, 9), round(x, 9), 9): True for x in (side, -side)}


@both_ways
def test_only_a_signed_state_may_be_negative(exact):
    model = Model(equations={"u": "4 - u^2", "v": "1 - v^2"}, initial={"u": 1, "v": 0}, signed=["v"])
    assert sorted(p.state for p in equilibria(model, exact).points) == [pytest.approx((2, v)) for v in (-1, 1)]


def test_a_total_of_zero_does_not_empty_signed_states():
    (point,) = equilibria(signed_model({}, {"u": 1, "v": -1}, u="u - v", v="v - u")).points
    assert point.stability.stable is False and point.stability.eigenvalues == pytest.approx([2])


def test_bifurcations_of_signed_states():
    ends = [0.7 / 0.8 + 0.25 * v + v**3 / 3 for v in (-math.sqrt(0.936), math.sqrt(0.936))]
    assert bifurcations(NEURON, c=(-1, 2, 20)) == [("hopf", pytest.approx(c)) for c in ends]
    pitchfork, hopf = ("pitchfork", pytest.approx(1)), ("hopf", pytest.approx(470 / 19))
    assert bifurcations(LORENZ, r=(0.3, 30, 20)) == [pitchfork, hopf, hopf]


def test_r0_with_a_signed_state():
    rhs, initial = {"S": "1 - S - b*exp(v)*S*I", "I": "b*exp(v)*S*I - 2*I", "v": "I - a - v"}, {"S": 1, "I": 1, "v": 0}
    model = Model(equations=rhs, initial=initial, parameters={"a": 0.5, "b": 8}, infected=["I"], signed=["v"])
    report = analyse(model, sensitivity=True).as_dict()
    assert report["r0"] == pytest.approx(4 * math.exp(-0.5)) and report["r0_formula"]
    assert report["r0_sensitivity"] == pytest.approx({"a": -0.5, "b": 1})


def test_the_prover_does_not_take_a_signed_state_for_positive(tmp_path):
    path = tmp_path / "scheme.toml"
    path.write_text('[updates]\nu = "u*(1 + h*v)"\nv = "v/(1 + h)"\n')
    model = {"equations": {"u": "v*u", "v": "-v"}, "initial": {"u": 1, "v": 1}}
    assert audit(Model(**model), path).checks["positivity"].status == "proved"
    finding = audit(Model(**model, signed=["v"]), path).checks["positivity"]
    assert finding.status == "fails" and finding.witness.state["v"] < 0
    path.write_text('[updates]\nu = "u*exp(h*v)"\nv = "abs(v)/(1 + h)"\n')
    assert statuses(audit(Model(**model, signed=["v"]), path))[:2] == ["fails", "proved"]


def test_stability_is_audited_at_a_negative_equilibrium():
    result = audit(Model(equations={"v": "-4*(v + 3)"}, initial={"v": 1}, signed=["v"]), "euler")
    assert result.checks["stability"].details["h"] == pytest.approx(0.5) and "positivity" in result.not_judged
    assert result.checks["stability"].witness.state["v"] == pytest.approx(-3, rel=1e-5)


def test_many_ages_are_reported_briefly():
    contacts = np.random.default_rng(0).random((45, 45))
    flows = ["S[age] -> I[age] : q*S[age]*sum(C[age, b]*I[b]/N for b in age)", "I[age] -> R[age] : I[age]/5"]
    parameters = {"q": 0.1, "N": 100, "C[age, age]": contacts.tolist()}
    initial = {"S[age]": "N - 1", "I[age]": 1, "R[age]": 0}
    model = Model(flows, strata={"age": 45}, parameters=parameters, initial=initial, infected=["I"])
    result = analyse(model, sensitivity=True)
    assert result.r0 == pytest.approx(0.5 * max(abs(np.linalg.eigvals(contacts))))
    assert sum(result.r0_sensitivity.values()) == pytest.approx(2)
    _, summary, details = str(result).split("\n\n", 2)
    assert len(summary.splitlines()) < 10
    assert len(details.splitlines()) < 70 and "each S = 100, each I = 0, each R = 0" in details


def test_a_leak_in_one_of_many_totals_is_found(tmp_path):
    equations = {x + str(k): f"{sign}A{k}" for k in range(9) for x, sign in ("A-", "B+")}
    model = Model(equations=equations, initial=dict.fromkeys(equations, 1))
    lines = [f'A{k} = "A{k}/(1 + h)"\nB{k} = "B{k} + h*A{k}{"_next" * (k != 7)}"\n' for k in range(9)]
    (tmp_path / "leak.toml").write_text("[updates]\n" + "".join(lines))
    assert audit(model, tmp_path / "leak.toml").checks["conservation"].details["total"] == "A7 + B7"


@pytest.mark.parametrize(("length", "lasts"), [(3, False), (3.3, True)])
def test_a_population_needs_a_patch_longer_than_pi(length, lasts):
    space = {"x": [0, length], "cells": 150, "ends": {"u": [0, 0]}, "diffusion": {"u": 1}}
    model = Model(["-> u : u", "u -> : u^2"], space=space, initial={"u": 0.5})
    empty, *others = analyse(model).equilibria
    assert empty["eigenvalues"][0][0] == pytest.approx(1 - (math.pi / length) ** 2, abs=1e-3)
    assert (empty["stable"], [point["stable"] for point in others]) == (not lasts, [True] * lasts)


@pytest.mark.parametrize("between", ["step", "linear"])
@pytest.mark.parametrize("rate", ["k", "1 + floor(t)", "1 + t % 3"])
def test_the_audited_step_is_the_one_that_a_run_takes(rate, between):
    series = {"k": {"at": [0, 2, 9], "values": [1, 7, 3], "between": between}}
    model = Model([f"u -> w : ({rate})*u"], series=series, initial={"u": 1, "w": 0})
    run = solve(model, (4.25, 4.75), "heun", h=0.5)
    assert StepMap(model, "heun")([1, 0], 0.5, 4.25) == pytest.approx(run.y[:, -1], rel=1e-14)
    result = audit(model, "nsfd")
    assert result.order == 1 and statuses(result)[1:] == ["proved"] * 2 + ["not-applicable"] * 2
    assert audit(model, "euler").checks["positivity"].status == "fails"


def test_a_series_is_held_at_the_start_and_that_is_said():
    series = {"b": {"at": [0, 5], "values": [3, 1]}}
    model = Model(["S -> I : b*S*I", "I -> S : I"], series=series, initial={"S": 1, "I": 0}, infected=["I"])
    report = analyse(model).as_dict()
    assert report["r0"] == pytest.approx(3) and "t = 0" in report["steady_model"]
    assert [point["at_all_times"] for point in report["equilibria"]] == [True, False]


def test_an_equilibrium_on_a_stair_is_not_called_stable():
    found = equilibria(Model(equations={"u": "2 - u + 0.1*(floor(u) - 2)*(u - 2)"}, initial={"u": 1}))
    assert [p.stability.stable for p in found.points if p.state == pytest.approx((2,))] == [None]


def test_a_parameter_that_an_event_sets():
    events = [{"when": "I > 0.4", "set": {"b": 1.5}}]
    model = Model(["S -> I : b*S*I", "I -> S : I"], parameters={"b": 2}, initial={"S": 0.9, "I": 0.1}, events=events)
    assert [point["at_all_times"] for point in analyse(model).equilibria] == [True, False]
    assert any("Events change b" in note for note in audit(model, "nsfd").notes)
