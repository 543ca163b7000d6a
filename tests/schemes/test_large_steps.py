"""The steps of a large model, whose linear solves run as loops."""

import numpy as np
import pytest

from nsfd_core import Model, NsfdWarning, SolveError, solve
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.compiler.tiers import forced
from nsfd_core.schemes.pivots import LARGE

SIZE = LARGE + 10


def network(seed):
    """Linear transfers in three groups, of which none leads back to an earlier one; and the matrix of their rates."""
    random, A, flows = np.random.default_rng(seed), np.zeros((SIZE, SIZE)), []
    for i in range(SIZE - 1):
        for j in set(random.integers(i // 70 * 70, min(SIZE, i // 70 * 70 + 80), 2).tolist()) - {i}:
            rate = 2.0 ** random.integers(-8, 8)
            flows.append(f"u{i} -> u{j} : {rate}*u{i}")
            A[j, i], A[i, i] = A[j, i] + rate, A[i, i] - rate
    return Model(flows, initial={f"u{i}": float(i % 3) for i in range(SIZE)}), A


@pytest.mark.parametrize("seed", range(2))
def test_nsfd_on_linear_transfers_is_implicit_euler(seed):
    model, A = network(seed)
    order = [int(name[1:]) for name in model.states]
    right = np.linalg.solve(np.eye(SIZE) - 3 * A[np.ix_(order, order)], model.y0)
    assert solve(model, (0, 3), "nsfd", h=3).y[:, -1] == pytest.approx(right, rel=1e-10, abs=1e-13)
    far = solve(model, (0, 1e16), "nsfd", h=1e15).y
    assert far.min() >= 0 and far.sum(axis=0) == pytest.approx(sum(model.y0), rel=1e-13)


@pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")
@pytest.mark.parametrize("method", ["nsfd", "mprk43", "pesn2"])
def test_every_backend_takes_the_step_that_the_analysis_writes_out(method):
    model = Model(
        ["S -> I : (2 + sin(t))*S*I", "I -> S : I*(2 if t < 0.25 else 1)", "I -> : k*I"],
        space={"x": [0, 10], "cells": SIZE // 2, "diffusion": {"S": "k", "I": "2*k"}},
        parameters={"k": 0.02},
        initial={"S": 1, "I": "exp(-x)"},
    )
    runs = []
    for tier in ("interpreted", "quick", "optimised"):
        with forced(tier):
            runs.append(solve(model, (0, 0.5), method, h=0.25).y)
    assert (runs[0] == runs[1]).all() and (runs[0] == runs[2]).all()
    assert StepMap(model, method)(runs[0][:, 1], 0.25, 0.25) == pytest.approx(runs[0][:, 2], rel=1e-13)
    if method == "mprk43":
        adaptive = solve(model, (0, 0.5), method, rtol=1e-5)
        assert adaptive.y[:, -1] == pytest.approx(solve(model, (0, 0.5)).y[:, -1], 1e-4)


@pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")
@pytest.mark.parametrize("method", ["mprk22", "mprk43", "pesn1", "pesn3"])
@pytest.mark.parametrize("harvest", ["R[k] -> : 0.01*R[k]", "S[k] -> R[k] : 0.01"])
def test_each_of_many_separate_patches_takes_the_steps_of_one_alone(method, harvest):
    """One patch alone is small, so its step has no loops. There is a flow of each kind, and D has no outflow."""
    flows = [
        "-> S[k] : (1 + sin(t))/(9 + I[k])", "S[k] + I[k] -> 2 I[k] : b*S[k]*I[k]", "I[k] -> R[k] : I[k]/5", harvest,
        "I[k] + R[k] -> S[k] : I[k]*R[k]", "R[k] -> 3 D[k] : R[k]*(0.1 if t < 1 else 0.3)", "V[k] -> : V[k] + I[k]",
    ]  # fmt: skip
    starts = {"S[k]": 1, "I[k]": 0.1, "R[k]": 0, "D[k]": 0, "V[k]": 0}
    tables = {"parameters": {"b": 1}, "initial": starts, "signed": ["V"], "events": [{"at": 2, "set": {"b": "2"}}]}
    few, many = (Model(flows, strata={"k": count}, **tables) for count in (4, LARGE + 1))
    arguments = {"h": 0.25, "t_eval": [0.6, 3], "outputs": {"cases": "flow(S[2], I[2])"}}
    alone, run = (solve(model, (0, 3), method, **arguments) for model in (few, many))
    assert run.y == pytest.approx(alone.y[::4].repeat(LARGE + 1, axis=0), rel=1e-12)
    assert run["cases"] == pytest.approx(alone["cases"], rel=1e-12)


@pytest.mark.parametrize(
    ("flows", "totals", "inflows_and_rates"),
    [
        (["A[k] -> B[k] : A[k]*B[k]", "B[k] -> A[k] : B[k]/5"], ["sum(A) + sum(B)"], [("0", "0")]),
        (["A[k] -> 2 B[k] : r*A[k]"], ["2*sum(A) + sum(B)"], []),
        (["-> A[k] : r", "A[k] -> : r*A[k]"], ["sum(B)"], [(f"{SIZE // 2}*r", "r"), ("0", "0")]),
        (["A[k + 1] -> : m*A[k + 1]", "-> A[k + 1] : m*A[k + 1]"], ["sum(A)", "sum(B)"], [("0", "0")] * 2),
    ],
)
def test_conserved_and_changing_totals_beside_an_exchange_between_patches(flows, totals, inflows_and_rates):
    exchange = [f"{X}[{a}] -> {X}[{b}] : m*{X}[{a}]" for X in "AB" for a, b in (("k", "k + 1"), ("k + 1", "k"))]
    values = {"parameters": {"m": 1, "r": 2}, "initial": {"A[k]": 1, "B[k]": 1}}
    system = Model(flows + exchange, strata={"k": SIZE // 2}, **values).system
    assert list(map(system.sum_text, system.conserved)) == totals
    assert [(str(total.inflow), str(total.rate)) for total in system.invariants] == inflows_and_rates


def test_flows_at_the_rate_of_an_exchange_can_weigh_its_ends_differently():
    flows = ["A[k] -> B[k] : m*A[k]", "B[k] -> A[k] : m*B[k]", "-> B[k] : m*A[k]", "B[k] -> : m*B[k]"]
    system = Model(flows, strata={"k": SIZE // 2}, parameters={"m": 1}, initial={"A[k]": 1, "B[k]": 1}).system
    assert list(map(system.sum_text, system.conserved)) == [f"2*A[{k + 1}] + B[{k + 1}]" for k in range(SIZE // 2)]


def test_pesn_warns_when_rounding_in_flows_that_cancel_moves_a_total():
    flows = ["A[k] -> B[k] : 1e12*C[k]", "A[k] -> C[k] : A[k]/3", "B[k] -> A[k] : 1e12*C[k]"]
    model = Model(flows, strata={"k": SIZE // 3}, initial={"A[k]": 1, "B[k]": 1, "C[k]": 1})
    with pytest.warns(NsfdWarning, match="but pesn2 does not"):
        solve(model, (0, 2), "pesn2", h=0.1)


def test_pesn_stops_when_a_negative_parameter_drains_a_large_model():
    events = [{"at": 1, "set": {"a": "-1"}}]
    model = Model(["-> u[k] : a"], strata={"k": SIZE}, parameters={"a": 1}, initial={"u[k]": 0}, events=events)
    with pytest.raises(SolveError, match=r'the rate of the flow "-> u\[1\] : a" is negative'):
        solve(model, (0, 5), "pesn1", h=1)
