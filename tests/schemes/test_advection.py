import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

from nsfd_core.errors import InputError
from nsfd_core.model.files import load_model
from nsfd_core.schemes.advection import KINETICS, advect

MODEL = load_model("michaelis-menten")


def bump(x):
    return np.exp(-(x**2))


def error(equation, h, a=0.1, b=1.0, d=0.1, until=20):
    """The largest difference from the solution by characteristics."""
    model, steps = MODEL.replace({"a": a, "b": b}), round(until / h)
    x, u = advect(equation, model, bump, range(round(-2 / (d * h)), round(5 / (d * h))), d=d, h=h, steps=steps)
    t = h * np.arange(steps + 1)[:, None]
    carried = bump(x - d * t)
    exact = lambertw(b * carried * np.exp(b * carried - a * t)).real / b if b else carried * np.exp(-a * t)
    return np.abs(u - exact).max()


@pytest.mark.parametrize(("h", "b", "d"), [(2, 1, 0.1), (5, 30, 0.07), (0.5, 0.01, 0.4)])
def test_37_is_exact(h, b, d):
    assert error(37, h, b=b, d=d) < 1e-14


@pytest.mark.parametrize("equation", KINETICS)
def test_each_is_exact_for_linear_decay(equation):
    assert error(equation, 2, b=0) < 1e-14


@pytest.mark.parametrize("equation", [35, 36])
def test_first_order(equation):
    assert math.log2(error(equation, 0.5) / error(equation, 0.25)) == pytest.approx(1, abs=0.03)


def test_35_and_36_satisfy_their_printed_equations():
    def pairs(equation):
        _, u = advect(equation, MODEL, bump, range(-10, 10), d=0.1, h=2, steps=3)
        return u[1:, 1:], u[:-1, :-1]

    new, upwind = pairs(35)
    assert (new - upwind) / (math.expm1(0.2) / 0.1) == pytest.approx(-0.1 * new / (1 + upwind), rel=1e-12)
    new, upwind = pairs(36)
    assert (new - upwind) / (-math.expm1(-0.2) / 0.1) == pytest.approx(-0.1 * upwind / (1 + upwind), rel=1e-12)


@given(st.sampled_from(list(KINETICS)), st.floats(-3, 4), st.lists(st.floats(0, 1e6), min_size=12, max_size=12))
def test_any_profile_stays_positive_and_its_peak_never_grows(equation, power, profile):
    _, u = advect(equation, MODEL, lambda x: np.array(profile), range(8), d=1, h=10**power, steps=4)
    assert 0 <= u.min() <= u.max() <= max(profile)
    assert np.all(u[1:, 1:] <= u[:-1, :-1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"equation": 28}, "35, 36, 37"),
        ({"h": 0}, "above 0"),
        ({"d": math.nan}, "above 0"),
        ({"steps": -1}, "0 or more"),
        ({"cells": range(0, 9, 2)}, "adjacent"),
        ({"start": np.sin}, "initial profile"),
        ({"model": load_model("rsv")}, "michaelis-menten"),
    ],
)
def test_bad_input_is_refused(change, words):
    good = {"equation": 35, "model": MODEL, "start": bump, "cells": range(5), "d": 0.1, "h": 2, "steps": 3}
    with pytest.raises(InputError, match=words):
        advect(**good | change)
