"""Cell averages and boundaries on any number of cells, and the warning for a grid that is too coarse."""

import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nsfd_core import InputError, Model, NsfdWarning, fit, load_model, solve, sweep
from nsfd_core.expr.numeric import evaluate
from nsfd_core.model.spatial.regridding import on_cells

SPACE = Path(__file__).parent / "space"
pytestmark = pytest.mark.filterwarnings("error::nsfd_core.NsfdWarning")


def line_model(flows=(), start=0, cells=50, space=(), **more):
    grid = {"x": [0, 10], "cells": cells, "diffusion": {"u": 1}} | dict(space)
    return Model(list(flows), space=grid, initial={"u": start}, **more)


def rates(model):
    return np.array(evaluate(model.system.rhs, model.bindings | dict(zip(model.system.y, model.y0, strict=True))))


def test_reference_solutions_on_a_grid():
    membrane = solve(SPACE / "membrane.toml", (0, 200)).y[:, -1]
    assert 50 * (membrane[0] - membrane[1]) == pytest.approx(1 / (0.96 + 40))
    assert 0.2 * solve(SPACE / "inlet.toml", (0, 1)).y[:, -1].sum() == pytest.approx(1)
    assert solve(SPACE / "tube.toml", (0, 50)).y[-1, -1] == pytest.approx(0.6488, abs=1e-4)
    porous = solve(SPACE / "porous.toml", (0, 5), t_eval=[5])
    assert porous.y.max() == pytest.approx(0.3183, abs=1e-3)
    assert porous.x[porous.y[:, 0] > 1e-2].max() == pytest.approx(3.141, abs=0.1)


BANDS = [
    "10 if {a} < x < {b} else 0",
    "0 if x <= {a} else (10 if x <= {b} else 0)",
    "10*(1 if x > a else 0)*(1 if x < {b} else 0)",
    "10 - (10 if x < a or x > b else 0)",
    "10 if abs(x - ({a} + {b})/2) < ({b} - {a})/2 else 0",
    "10 if distance < (b - a)/2 else 0",
    "10 if (x - (a + b)/2)^2 < (b - a)^2/4 else 0",
    "10 if (x - {a})*(x - {b}) < 0 else 0",
    "10 if (x - a)*(b - x) > 0 else 0",
    "10 if min(x - a, b - x) > 0 else 0",
    "5*(sign(x - a) - sign(x - {b}))",
    "band^2/10",
]


@settings(max_examples=8)
@given(st.floats(0.1, 8), st.floats(1e-3, 1.5), st.integers(2, 12))
@pytest.mark.parametrize("band", BANDS)
def test_a_band_gives_the_same_cell_averages_however_it_is_written(band, a, width, cells):
    b, faces = a + width, np.linspace(0, 10, cells + 1)
    right = cells * np.diff(faces.clip(a, b))
    text, let = band.format(a=a, b=b), {"distance": "abs(x - (a + b)/2)", "band": "10 if a < x < b else 0"}
    more = {"cells": cells, "let": let, "parameters": {"a": a, "b": b}}
    assert_allclose(rates(line_model([f"-> u : {text}"], **more)), right, atol=1e-9)
    assert_allclose(line_model(start=text, **more).y0, right, atol=1e-9)


def test_a_jump_in_x_moves_with_its_parameter():
    model = line_model(["-> u : 1 if x < edge else 0"], parameters={"edge": 1})
    edges = [-1, 0.03, 2.5, 2.51, 12]
    result = sweep(model, (0, 1), parameters={"edge": edges}, t_eval=[1])
    assert_allclose(0.2 * result["u"].sum(axis=(1, 2)), np.clip(edges, 0, 10), atol=1e-9)


def test_stripes_sums_and_branches_without_a_value():
    assert np.mean(line_model(start="1 if x % 0.07 < 0.035 else 0", space={"x": [0, 7]}).y0) == pytest.approx(0.5)
    half_disc = line_model(start="sqrt(1 - (x - 5.13)^2) if abs(x - 5.13) < 1 else 0")
    assert 0.2 * sum(half_disc.y0) == pytest.approx(math.pi / 2, rel=0.01)
    assert rates(line_model(["-> u : sum(u if x < 0.5 else 0)"], start=1))[0] == pytest.approx(2.5)


def test_expressions_that_are_evaluated_at_cell_centres():
    assert line_model(start="1 if x == 0.1 else 0").y0[:2] == (1, 0)
    assert line_model(start="(1 if x == 0.1 else 0)*(1 if x < 0.05 else 0)").y0[:2] == (0.25, 0)
    guarded = line_model(["-> u : u[x - 1] if x > 0.15 else 0"], start=1)
    assert rates(guarded)[:2].tolist() == [0, 1]


def test_equations_with_a_jump_in_x_conserve_their_total():
    beta = "(2 if x < edge else 1)"
    model = Model(
        equations={"S": f"-{beta}*S*I", "I": f"S*{beta}*I - I", "R": "I"},
        space={"x": [0, 1], "cells": 3}, parameters={"edge": 0.4}, initial={"S": 1, "I": 1, "R": 0},
    )  # fmt: skip
    assert len(model.system.conserved) == 3


@pytest.mark.parametrize("cells", [7, 10])
@pytest.mark.parametrize("diffusion", ["0.001 if 5.03 < x < 5.04 else 1", "D", "thin if 5.03 < x < end else 1"])
def test_a_membrane_within_a_cell_has_its_whole_resistance(diffusion, cells):
    model = line_model(
        cells=cells, space={"diffusion": {"u": diffusion}, "ends": {"u": [1, 0]}},
        let={"D": "thin if 5.03 < x < 5.04 else 1"}, parameters={"thin": 0.001, "end": 5.04},
    )  # fmt: skip
    u = solve(model, (0, 3000), t_eval=[3000]).y[:, 0]
    assert (u[0] - u[1]) * cells / 10 == pytest.approx(1 / (9.99 + 10), rel=1e-5)


def test_a_wall_lets_nothing_through():
    model = line_model(start="1 if x < 4 else 0", space={"diffusion": {"u": "0 if 5.03 < x < 5.04 else 1"}})
    u = solve(model, (0, 300), t_eval=[300]).y[:, 0]
    assert_allclose(u, [0.8] * 25 + [0] * 25, atol=1e-5)


def test_the_mean_is_harmonic_in_x_and_arithmetic_in_the_state():
    model = line_model(start=[4, 0], cells=2, space={"diffusion": {"u": "(1 if x < 5 else 3)*u"}})
    assert rates(model)[1] == pytest.approx(1.5 * 2 * 4 / 25)
    listed = line_model(start=[4, 0], cells=2, space={"diffusion": {"u": [1, 3]}})
    assert rates(listed)[1] == pytest.approx(1.5 * 4 / 25)


@pytest.mark.parametrize("drift", [2, -2])
def test_an_outflow_has_no_gradient(drift):
    for ends in ("outflow", {"u": ["outflow", "outflow"]}):
        assert_allclose(rates(line_model(start=3, space={"drift": {"u": drift}, "ends": ends})), 0, atol=1e-12)


def test_a_parameter_named_outflow_is_a_boundary_value():
    named, fixed = (line_model(space={"ends": {"u": [end, 0]}}, parameters={"outflow": 2}) for end in ("outflow", 2))
    assert rates(named).tolist() == rates(fixed).tolist() and rates(named)[0] > 0


def cells_advised(model, until, **more):
    with pytest.warns(NsfdWarning, match="too coarse") as caught:
        solve(model, (0, until), **more)
    return int(re.search(r"cells = (\d+)", str(caught[0].message))[1])


def test_a_smeared_pulse_says_how_many_cells_it_needs():
    pulse = load_model(SPACE / "pulse.toml")
    cells = cells_advised(pulse, 60)
    assert cells == cells_advised(pulse, 60, t_eval=[60])
    assert cells == pytest.approx(cells_advised(pulse, 60, method="nsfd", h=0.1), rel=0.1)
    short = line_model(start="exp(-2*(x - 2)^2)", space={"diffusion": {"u": 0.01}, "drift": {"u": 1}})
    run = solve(on_cells(short, cells_advised(short, 5)), (0, 5), t_eval=[5])
    assert run.y.max() == pytest.approx((0.25 / 0.35) ** 0.5, rel=0.02)
    listed = pulse.replace(initial={"u": pulse.y0})
    assert cells_advised(listed, 60) == cells


def test_a_front_at_the_wrong_speed_warns():
    fisher = load_model(SPACE / "fisher.toml")
    run = solve(on_cells(fisher, cells_advised(on_cells(fisher, 20), 10)), (0, 10), t_eval=[10])
    assert abs(run.y[:, 0] - (1 + np.exp(run.x / 6**0.5 - 50 / 6)) ** -2).max() < 0.05


def test_a_source_between_two_centres_warns():
    assert cells_advised(line_model(["-> u : 1 if abs(x - 3 - 0.01*t) < 0.3 else 0"], cells=10), 1) > 10
    model = line_model(["-> u : exp(-(x - 3)^2/1e-3)"])
    run = solve(on_cells(model, cells_advised(model, 1)), (0, 1), t_eval=[1])
    assert 10 * run.y.mean() == pytest.approx(0.056, rel=0.03)


def test_a_model_that_counts_cells_is_judged_by_an_estimate():
    space = {"diffusion": {"u": 0.001}, "drift": {"u": 1}}
    with pytest.warns(NsfdWarning, match="by an estimate"):
        solve(line_model(["u -> : 1e-9*u*sum(u)"], "exp(-4*(x - 2)^2)", space=space), (0, 5))


@pytest.mark.parametrize("start", ["1 if x < 5 else 0", [0] * 20 + [1] + [0] * 29, "1 + cos(pi*x/10)", 0])
def test_a_resolved_run_does_not_warn_of_a_jump_in_its_initial_values(start, recwarn):
    solve(line_model(start=start), (0, 1))
    assert not recwarn


def test_another_grid_keeps_the_formulas():
    model = line_model(["-> u : K"], "2*K", parameters={"K[x]": "x"})
    assert on_cells(pickle.loads(pickle.dumps(model)), 5).y0 == (2, 6, 10, 14, 18)
    with pytest.raises(InputError, match="K is given cell by cell"):
        on_cells(model.replace({"K[3]": 1}), 5)
    with pytest.raises(InputError, match="counts cells"):
        on_cells(line_model(["u[3] -> : 1"]), 5)


def test_a_front_that_is_also_stuck_on_a_doubled_grid():
    space = {"x": [0, 4], "diffusion": {"u": 0.001}}
    model = line_model(["-> u : 1.3*u^2", "u -> : u^3 + 0.3*u"], "1 if x < 1 else 0", cells=8, space=space)
    run = solve(on_cells(model, cells_advised(model, 200, t_eval=[200])), (0, 200), t_eval=[200])
    assert 4 * run.y.mean() == pytest.approx(1 + 200 * 0.4 * 0.0005**0.5, rel=0.02)  # Huxley's speed


def test_a_layer_within_the_first_cell():
    model = line_model(["u -> : 400*u"], cells=4, space={"x": [0, 2], "ends": {"u": [1, "closed"]}})
    run = solve(on_cells(model, cells_advised(model, 1, t_eval=[1])), (0, 1), t_eval=[1])
    assert 2 * run.y.mean() == pytest.approx(1 / 20, rel=0.03)


def test_a_pulse_that_has_left_within_the_first_tenth():
    space = {"diffusion": {"u": 0.001}, "drift": {"u": 1}, "ends": {"u": [0, "outflow"]}}
    model = line_model(start="exp(-4*(x - 2)^2)", space=space)
    assert cells_advised(model, 200) > 1000
    solve(model, (0, 200), t_eval=[200])


def test_a_narrow_feature_warns_only_if_it_matters():
    solve(line_model(["-> u : 1e-6*exp(-(x - 5)^2/1e-3)"], 1), (0, 1))
    barrier = {"diffusion": {"u": "1/(1 + 1000*exp(-(x - 5)^2/1e-3))"}, "ends": {"u": [1, 0]}}
    assert cells_advised(line_model(space=barrier), 100) > 200


@pytest.mark.parametrize("source", ["1 if x^2 + k < 0.9*x else 0", "1 if floor(3*x) == 0 else 0"])
def test_jumps_that_cannot_be_located_warn(source):
    assert cells_advised(line_model([f"-> u : {source}"], cells=2, space={"x": [0, 2]}, parameters={"k": 0.08}), 1) > 4


def test_a_drift_that_is_slow_within_a_cell_warns():
    space = {"diffusion": {}, "drift": {"u": "0.01 if 5.1 < x < 5.2 else 1"}, "ends": {"u": [1, "outflow"]}}
    assert cells_advised(line_model(cells=10, space=space), 300, t_eval=[300]) > 100


@pytest.mark.parametrize("space", [{"diffusion": {"u": "x/2"}}, {"drift": {"u": "sin(pi*x/10)/5"}}])
def test_a_coefficient_that_vanishes_at_an_end_is_no_barrier(space, recwarn):
    solve(line_model(start="1 + x", space=space), (0, 1))
    assert not recwarn


def test_many_cells_whose_diffusion_varies_without_a_parameter():
    run = solve(line_model(start=1, cells=2100, space={"diffusion": {"u": "1.01 + cos(10*pi*x)"}}), (0, 1e-3))
    assert_allclose(run.y, 1)


def test_a_sweep_and_a_fit_warn_of_a_coarse_grid():
    space = {"diffusion": {"u": "D"}, "drift": {"u": 1}}
    model = line_model(start="exp(-(x - 3)^2)", space=space, parameters={"D": 0.02})
    sweep(model, (0, 3), parameters={"D": [1, 2]})
    with pytest.warns(NsfdWarning, match=r"in member 7 \(D = 0.01\), the grid of 50 cells is too coarse"):
        sweep(model, (0, 3), parameters={"D": [1] * 7 + [0.01] + [2] * 30})
    t = np.arange(1.0, 7) / 2
    seen = np.exp(-((4.9 - 3 - t) ** 2) / (1 + 0.08 * t)) / np.sqrt(1 + 0.08 * t)
    with pytest.warns(NsfdWarning) as caught:
        fit(model, {"t": t, "u": seen}, observe={"u": "u[25]"}, free={"D": (1e-3, 1)}, restarts=0)
    assert any("at the estimates, the grid of 50 cells" in str(warning.message) for warning in caught)
