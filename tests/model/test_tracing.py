import math
import random
from math import cos, pi

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nsfd_core import InputError, Model, solve

CONTACTS = np.array([[2.0, 1.0], [1.0, 3.0]])


def season(t):
    return 1 + 0.3 * cos(2 * pi * t)


def plain(t, y, beta, gamma):
    S, I = y
    return [-beta * S * I, beta * S * I - gamma * I]


def with_math(t, y, beta, gamma):
    return plain(t, y, beta * season(t) * math.exp(-0.1 * t), gamma * math.sqrt(2))


def with_numpy(t, y, beta, gamma):
    change = np.zeros(2)
    change[0] = -beta * y[0] * y[1] / np.sum(y) * np.cos(t) ** 2
    change[1] -= change[0] + np.minimum(gamma, np.exp(-t)) * y[1]
    return change


def with_arrays(t, y, beta, gamma):
    growth = np.zeros_like(y)
    growth += beta * y * (1 - CONTACTS @ np.asarray(y, dtype=float))
    return growth - gamma * np.maximum(y, 0) ** 1.5


def with_branches(t, y, beta, gamma):
    if 1 < t < 2:
        beta = beta / 4
    elif t >= 2.5:
        gamma = max(gamma, 0.9)
    return plain(t, y, float(beta) * np.where(t > 0.5, 1, 2), gamma * (1 + (t > 2.2)))


@pytest.mark.parametrize("function", [plain, with_math, with_numpy, with_arrays, with_branches])
def test_a_scipy_right_hand_side_gives_scipys_solution(function):
    model = Model.from_function(function, initial={"S": 0.9, "I": 0.1}, parameters={"beta": 1, "gamma": 0.5})
    expected = solve_ivp(function, (0, 3), [0.9, 0.1], args=(2, 0.5), rtol=1e-11, atol=1e-13, max_step=0.1).y[:, -1]
    assert solve(model, (0, 3), "mprk43", h=0.004, parameters={"beta": 2}).y[:, -1] == pytest.approx(expected, rel=1e-5)


def with_a_look_up_hidden_by_except(t, y):
    try:
        rate = [1, 1, 5, 5][int(t / 50)]
    except Exception:
        rate = 1
    return -rate * y


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, y: [y[0], y[0]], "must return 1 number"),
        (lambda t, y: None, "must return 1 number"),
        (lambda y: y, r"f\(t, y, \*parameters\)"),
        (lambda t, y: [[1, 2][int(t)]], "write the model as equations"),
        (with_a_look_up_hidden_by_except, "write the model as equations"),
        (lambda t, y: [random.random() * y[0]], "other values on numbers"),
    ],
)
def test_what_cannot_be_traced_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        Model.from_function(function, initial={"u": 1})


def with_defaults(t, y, beta=2, gamma=7):
    return plain(t, y, beta, gamma)


@pytest.mark.parametrize(
    ("function", "parameters"),
    [
        (plain, {"gamma": 0.5, "beta": 2}),
        (plain, {"b": 2, "g": 0.5}),
        (plain, {"beta": 2, "gamma": 0.5, "I0": 0.1}),
        (with_defaults, {"gamma": 0.5}),
        (lambda t, y, *, gamma, beta: plain(t, y, beta, gamma), {"beta": 2, "gamma": 0.5}),
        (lambda t, y, beta, *rest: plain(t, y, beta, *rest), {"beta": 2, "gamma": 0.5}),
        (lambda y, t, beta, gamma: plain(t, y, beta, gamma), {"beta": 2, "gamma": 0.5}),
    ],
)
def test_each_argument_gets_the_value_that_its_name_asks_for(function, parameters):
    model = Model.from_function(function, initial={"S": 0.9, "I": 0.1}, parameters=parameters)
    assert solve(model, (0, 1), "euler", h=1).y[:, -1] == pytest.approx([0.72, 0.23])


def test_an_odeint_function_of_one_state_is_not_read_as_one_of_time():
    model = Model.from_function(lambda y, t, k: -k * y, initial={"u": 1}, parameters={"k": 1})
    assert solve(model, (0, 1), "rk4", h=0.01).y[0, -1] == pytest.approx(math.exp(-1))


@pytest.mark.parametrize(
    ("function", "initial", "parameters", "message"),
    [
        (plain, {"I": 0.1, "S": 0.9}, {"beta": 2, "gamma": 1}, "reads its state as S, I, but initial lists I, S"),
        (plain, {"S": 0.9, "I": 0.1}, {"gamma": 1, "b": 2}, 'Give a parameter named "beta"'),
        (with_defaults, {"S": 0.9, "I": 0.1}, {"gamma": 1, "betta": 2}, 'Give a parameter named "beta"'),
    ],
)
def test_names_that_contradict_the_function_are_refused(function, initial, parameters, message):
    with pytest.raises(InputError, match=message):
        Model.from_function(function, initial=initial, parameters=parameters)
