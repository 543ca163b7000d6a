import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsfd_core import InputError, Model, NsfdWarning, load_model, solve, sweep
from nsfd_core.model.spatial.regridding import on_cells

WAVE = "(1 + exp(x/sqrt(6) - 5*t/6))^-2"


def fisher(cells):
    space = {"x": [-10, 15], "cells": cells, "diffusion": {"u": 1}, "ends": {"u": [WAVE, WAVE]}}
    return Model(equations={"u": "u*(1 - u)"}, space=space, initial={"u": WAVE.replace("t/6", "0")}, let={"wave": WAVE})


def spread(examples, cells):
    return on_cells(load_model(examples / "spread.toml"), cells)


def test_fishers_wave_converges_at_order_two():
    runs = [solve(fisher(cells), (0, 4), t_eval=[4], rtol=1e-9) for cells in (25, 50, 100)]
    errors = np.array([abs(run["u"] - run["wave"]).max() for run in runs])
    assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.1)


def test_an_epidemic_in_space_converges_at_order_two(examples):
    totals = np.array([solve(spread(examples, n), (0, 50))["I"][:, -1].mean() * 40 for n in (100, 200, 400)])
    assert_allclose(totals, [940.944, 937.258, 936.309], atol=1e-3)
    errors = totals - 935.990384  # by Fourier's method
    assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.05)


def test_nsfd_is_positive_at_any_step_and_of_first_order(examples):
    model = spread(examples, 80)
    for h in (1e-2, 1, 1e3, 1e9):
        run = solve(model, (0, 5 * h), "nsfd", h=h)
        assert run.y.min() >= 0 and solve(fisher(80), (0, 5 * h), "nsfd", h=h).y.min() >= 0
        assert_allclose(run.y.sum(axis=0), 80_000, rtol=1e-12)
    reference = solve(model, (0, 5)).y[:, -1]
    errors = [abs(solve(model, (0, 5), "nsfd", h=h).y[:, -1] - reference).max() for h in (0.02, 0.01)]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("d", [-3, 0, 40])
def test_the_steady_profile_is_exact(d):
    space = {"x": [0, 1], "cells": 10, "diffusion": {"u": "c"}, "drift": {"u": "d"}, "ends": {"u": [1, 0]}}
    run = solve(Model([], space=space, parameters={"c": 0.5, "d": d}, initial={"u": 0}), (0, 50), t_eval=[50])
    exact = np.expm1(2 * d * (run.x - 1)) / np.expm1(-2 * d) if d else 1 - run.x
    assert_allclose(run["u"][:, 0], exact, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_pure_drift_is_upwind_and_closed_ends_conserve_the_total():
    space = {"x": [0, 3], "cells": 3, "diffusion": {"u": "c"}, "drift": {"u": "d"}}
    model = Model([], space=space, parameters={"c": 0, "d": 1}, initial={"u": [0, 1, 0]})
    result = sweep(model, (0, 1), parameters={"d": [1, -1, 0]}, t_eval=[1])
    left = np.exp(-1)
    assert_allclose(result["u"][..., 0], [[0, left, 1 - left], [1 - left, left, 0], [0, 1, 0]], rtol=1e-6)
    with pytest.raises(InputError, match="negative rate"):
        solve(model, (0, 1), parameters={"c": -1})


def test_strata_and_signed_states_in_space():
    space = {"x": [0, "2*pi"], "cells": 64, "ends": "periodic", "diffusion": {"v[k]": "k"}}
    model = Model(equations={"v[k]": 0}, strata={"k": 2}, signed=["v"], space=space, initial={"v[k]": "sin(x)"})
    run = solve(model, (0, 1), t_eval=[1], outputs={"energy": "sum(v^2)"})
    exact = np.outer(np.exp([-1, -2]), np.sin(run.x))
    assert_allclose(run["v"][..., 0], exact, atol=5e-4)
    assert run["v[2]"].shape == (64, 1) and run["energy"][0] == pytest.approx((exact**2).sum(), rel=3e-3)


@pytest.mark.parametrize(
    ("space", "more", "message"),
    [
        ({}, {"parameters": {"x": 1}}, '"x" is the position'),
        ({"x": [1, 0]}, {}, "lower end first"),
        ({"cells": 1.5}, {}, "whole number from 2"),
        ({"ends": "open"}, {}, r'\[space\]: ends is "open"'),
        ({"diffusion": {"w": 1}}, {}, 'diffusion of w: unknown state "w"'),
        ({"diffusion": {"u": -1}}, {}, "the coefficient is negative"),
        ({"ends": {"u": [1, 0]}}, {}, "does not move"),
        ({}, {"events": [{"when": "u > 1", "set": {"u": 0}}]}, r"event 1: when: u has a value in each cell"),
    ],
)
def test_bad_space(space, more, message):
    with pytest.raises(InputError, match=message):
        Model(["u -> : u"], space={"x": [0, 1], "cells": 4} | space, initial={"u": 1}, **more)


def test_one_cell_can_be_seeded_and_saved(tmp_path):
    model = Model(["u -> : u"], space={"x": [0, 1], "cells": 4}, initial={"u": 0, "u[3]": 1})
    model.replace(initial={"u[1]": 2}).save(tmp_path / "m.toml")
    assert load_model(tmp_path / "m.toml").y0 == (2, 0, 1, 0)


@pytest.mark.parametrize("method", ["nsfd", "mprk22"])
def test_a_step_too_long_for_the_diffusion_of_a_signed_state(method, recwarn):
    space = {"x": [0, 1], "cells": 10, "diffusion": {"u": 1}}
    model = Model(equations={"u": "0"}, signed=["u"], space=space, initial={"u": "cos(pi*x)"})
    assert abs(solve(model, (0, 3), method, h=0.0049)["u"][:, -1]).max() < 1e-9 and not recwarn
    with pytest.warns(NsfdWarning, match=r"u\[\d+\] is signed.*smaller h"):
        solve(model, (0, 3), method, h=0.0052)
