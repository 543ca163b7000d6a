"""What results share: windows, printing, plots and events."""

import math
import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from nsfd_core import InputError, Model, NsfdWarning, analyse, solve, sweep

OUTPUTS = {"lately": "flow(A, 0, 2.5)", "lost": "flow(A, 0)"}


def decay(**more):
    return Model(["A -> : k*A"], initial={"A": 100}, parameters={"k": 0.3}, **more)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("how", [{"rtol": 1e-9}, {"method": "rk4", "h": 0.04}], ids=str)
@pytest.mark.parametrize("t_eval", [None, [1, 3, 3, 4.5, 9]])
def test_a_window_counts_the_last_units_of_time(t_eval, how):
    run = solve(decay(), (0, 9), t_eval=t_eval, outputs=OUTPUTS, **how)
    left = 100 * np.exp(-0.3 * np.array([np.maximum(run.t - 2.5, 0), np.append(0, run.t[:-1]), run.t]))
    assert run.t[-1] == 9
    assert_allclose([run["lately"], run["lost"], run["A"]], [*(left[:2] - left[2]), left[2]], atol=1e-6)


def test_a_sweep_has_the_windows_of_its_members():
    model = decay(events=[{"when": "A < 50", "set": {"k": "2*k"}}, {"when": "A < 5", "stop": True}])
    result = sweep(model, (0, 9), parameters={"k": [0.1, 0.3]}, t_eval=[1, 3, 4.5, 9], outputs=OUTPUTS)
    for member, k in enumerate([0.1, 0.3]):
        run = solve(model, (0, 9), parameters={"k": k}, t_eval=[1, 3, 4.5, 9], outputs=OUTPUTS)
        assert len(run.t) == 4 - member
        for name in ("lately", "lost", "k", "A"):
            assert np.array_equal(result[name][member, : len(run.t)], run[name])


def test_a_sweep_gives_the_events_of_each_member_and_keeps_them_when_pickled():
    model = decay(events=[{"at": 1, "set": {"A": "A"}}, {"when": "A < 50", "set": {"k": 0}}])
    with pytest.warns(NsfdWarning, match="1 of 3 members failed"):
        result = sweep(model, (0, 9), parameters={"k": [0.01, 0.3, -1]})
    expected = [[(1, 0)], [(1, 0), (pytest.approx(math.log(2) / 0.3), 1)], []]
    assert pickle.loads(pickle.dumps(result)).events == result.events == expected


def test_a_run_and_a_sweep_print_their_answers():
    rows = [line.split() for line in repr(solve(decay(), (0, 9), t_eval=[0, 9], outputs=OUTPUTS)).splitlines()]
    assert rows[2] == ["A", "100", "6.72055", "100", "0"] and rows[4] == ["lost", "0", "93.2794", "93.2794", "9"]
    rows = repr(sweep(decay(), (0, 9), parameters={"k": [0, 0.3, 0.6]})).splitlines()
    assert rows[2].split() == ["A", "6.72055", "0.451658", "100"]
    stopping = decay(events=[{"when": "A < 1", "stop": True}])
    assert "1 ended early" in repr(sweep(stopping, (0, 9), parameters={"k": [0, 0.3, 0.6]}))


def test_plots_draw_the_outputs_that_were_asked_for():
    assert [line.get_label() for line in solve(decay(), (0, 9), outputs=OUTPUTS).plot().lines] == list(OUTPUTS)
    result = sweep(decay(), (0, 9), parameters={"k": [0.1, 0.3]}, outputs=OUTPUTS)
    assert [ax.get_ylabel() for ax in result.plot().figure.axes] == [*OUTPUTS, "k"]
    _, ax = pyplot.subplots()
    assert result.plot("A", ax=ax) is ax
    ends = sorted(curve[-1, 1] for curve in ax.collections[0].get_segments())
    assert_allclose(ends, 100 * np.exp([-2.7, -0.9]), rtol=1e-5)
    with pytest.raises(InputError, match="ax takes one panel"):
        result.plot(ax=ax)


def test_an_analysis_draws_one_panel_on_an_axes_and_shows_in_a_notebook():
    logistic = Model(equations={"u": "r*u*(1 - u/K)"}, parameters={"r": 1, "K": 2}, initial={"u": 0.1})
    result, (_, ax) = analyse(logistic, vary={"K": (1, 3, 5)}), pyplot.subplots()
    assert result.plot(ax=ax) is ax and (ax.get_xlabel(), ax.get_ylabel()) == ("K", "u")
    stable = next(line for line in ax.lines if line.get_label() == "stable")
    assert_allclose(stable.get_ydata(), stable.get_xdata())
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", ["auto", "mprk43"])
@pytest.mark.parametrize("effect", [{"stop": True}, {"set": {"A": 100}}], ids=str)
def test_a_window_changes_no_step_of_a_run_with_events(effect, method):
    model = decay(events=[{"when": "A < 30", **effect}])
    run, plain = (solve(model, (0, 7), method, outputs=asked) for asked in (OUTPUTS, {"lost": OUTPUTS["lost"]}))
    assert np.array_equal(run.t, plain.t) and np.array_equal(run.y, plain.y)
    at_event = run["lately"][run.t.searchsorted(run.events[0][0])]
    assert at_event == pytest.approx(30 * math.expm1(0.75), rel=1e-4)


def test_a_run_with_a_window_that_fails_before_its_first_output():
    model = Model(["A -> : sqrt(1 - t)*A"], initial={"A": 1})
    run = solve(model, (0, 9), t_eval=[9], outputs=OUTPUTS, on_failure="keep")
    assert run.failure.t == pytest.approx(1) and run["lately"].shape == (0,)
