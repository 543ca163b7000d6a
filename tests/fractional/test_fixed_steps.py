"""The two positive schemes, against their formulas with every earlier step written out."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsfd_core import Model, solve

either_scheme = pytest.mark.parametrize("method", ["nsfd", "grunwald-letnikov"])


def mean_and_phi(method, a, h, past):
    n = len(past) - 1
    if method == "nsfd":  # The sum of b[k]*(y[n + 1 - k] - y[n - k]) is phi times the rate.
        k = np.arange(1.0, n + 1)
        b = k ** (1 - a) * np.expm1((1 - a) * np.log1p(1 / k))
        return past[-1] - b @ np.diff(past)[::-1], math.gamma(2 - a) * h**a
    g = np.cumprod(1 - (1 + a) / np.arange(1, n + 2))  # The sum of g[k]*(y[n + 1 - k] - y[0]) is phi times the rate.
    return past[0] - g @ (past[::-1] - past[0]), h**a


def plain_sir(method, orders, h, steps):
    y = np.zeros((3, steps + 1))
    y[:, 0] = 0.99, 0.01, 0
    for n in range(steps):
        (S, p), (I, q), (R, r) = (mean_and_phi(method, a, h, y[i, : n + 1]) for i, a in enumerate(orders))
        S /= 1 + p * 0.5 * y[1, n]
        I = (I + q * 0.5 * y[1, n] * S) / (1 + q * 0.1)
        y[:, n + 1] = S, I, R + r * 0.1 * I
    return y


@either_scheme
@pytest.mark.parametrize("order, h, steps", [(0.8, 0.02, 1000), (0.05, 3, 200), (0.999, 0.5, 100), (0.5, 0.1, 1500)])
def test_the_plain_formula(sir, method, order, h, steps):
    run = solve(sir, (0, h * steps), method, h=h, parameters={"alpha": order})
    assert run.y == pytest.approx(plain_sir(method, [order] * 3, h, steps), abs=2e-13)


@either_scheme
def test_mixed_orders(method):
    flows, start = ["S -> I : 0.5*S*I", "I -> R : 0.1*I"], {"S": 0.99, "I": 0.01, "R": 0}
    run = solve(Model(flows, initial=start, caputo={"S": 0.6, "I": 0.9}), (0, 40), method, h=0.25)
    assert run.y == pytest.approx(plain_sir(method, [0.6, 0.9, 1], 0.25, 160), rel=1e-12)


@either_scheme
def test_a_denominator_takes_the_place_of_h(sir, method):
    run = solve(sir, (0, 50), method, h=1, denominator="1 - exp(-h)")
    assert run.y == pytest.approx(plain_sir(method, [0.8] * 3, -math.expm1(-1), 50), abs=1e-13)


@either_scheme
@given(order=st.floats(1e-6, 1), power=st.floats(-6, 12), beta=st.floats(0, 1e6))
def test_any_step_is_positive_and_keeps_the_total(sir, method, order, power, beta):
    run = solve(sir, (0, 60 * 10**power), method, h=10**power, parameters={"alpha": order, "beta": beta})
    assert run.y.min() >= 0 and run.y.sum(axis=0) == pytest.approx(1, abs=1e-13)


@either_scheme
@given(power=st.floats(-6, 12))
def test_a_reaction_is_positive_and_keeps_its_totals(binding, method, power):
    run = solve(binding, (0, 60 * 10**power), method, h=10**power)
    assert run.y.min() >= 0 and run["A"] + run["C"] + run["D"] == pytest.approx(1, abs=1e-13)


@either_scheme
def test_a_reaction_has_order_1(binding, method):
    right = solve(binding, (0, 3), t_eval=[3]).y
    coarse, fine = (abs(solve(binding, (0, 3), method, h=h, t_eval=[3]).y - right).max() for h in (0.004, 0.002))
    assert math.log2(coarse / fine) == pytest.approx(1, abs=0.05)


@either_scheme
def test_outputs_between_steps_change_no_step(sir, method):
    whole = solve(sir, (0, 10), method, h=0.5, outputs={"ill": "flow(S, I)"})
    run = solve(sir, (0, 10), method, h=0.5, t_eval=np.arange(81) / 8, outputs={"ill": "flow(S, I)"})
    assert run.y[:, ::4].tolist() == whole.y.tolist()
    assert (np.diff(run["S"]) < 0).all() and run["ill"].cumsum() == pytest.approx(0.99 - run["S"], abs=1e-14)


@either_scheme
def test_an_event_between_steps(method):
    events = [{"at": 1 / 3, "set": {"k": 3}}]
    model = Model(equations={"y": "k"}, parameters={"k": 1}, initial={"y": 0}, events=events, caputo=0.4)
    right = (2**0.4 + 2 * (5 / 3) ** 0.4) / math.gamma(1.4)
    assert solve(model, (0, 2), method, h=0.001, t_eval=[2])["y"] == pytest.approx([right], rel=3e-4)
