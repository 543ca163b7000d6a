import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from nsfd_core import InputError, Model, NsfdWarning, solve, sweep
from nsfd_core.progress import Progress

SIR = Model(
    ["S -> I : beta*S*I/N", "I -> R : gamma*I"],
    initial={"S": "N - I0", "I": "I0", "R": 0},
    parameters={"beta": 0.4, "gamma": 0.1, "N": 1000, "I0": 1},
    let={"incidence": "beta*S*I/N", "R0": "beta/gamma"},
)
DAYS = np.arange(0.0, 181)


def by_scipy(beta, gamma, start):
    def rhs(t, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - gamma * y[1], gamma * y[1]]

    return solve_ivp(rhs, (0, 180), start, "DOP853", DAYS, rtol=1e-12, atol=1e-40).y


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-9])
def test_each_member_follows_scipy_in_every_state(rtol):
    beta, gamma = np.linspace(0.05, 1.2, 19), np.linspace(0.3, 0.05, 19)
    result = sweep(SIR, (0, 180), parameters={"beta": beta, "gamma": gamma}, t_eval=DAYS, rtol=rtol)
    right = [by_scipy(b, g, [999, 1, 0]) for b, g in zip(beta, gamma, strict=True)]
    assert result.y.shape == (19, 3, 181) and np.array_equal(result.t, DAYS) and not result.failures
    np.testing.assert_allclose(result.y, right, rtol=20 * rtol)


def test_single_values_are_shared_and_initial_values_follow_parameters():
    result = sweep(SIR, (0, 180), parameters={"I0": [1, 5, 50], "beta": "1/2", "gamma": [0.2]}, t_eval=DAYS)
    assert result.initial["S"].tolist() == [999, 995, 950] and result.parameters["beta"].tolist() == [0.5] * 3
    np.testing.assert_allclose(result.y[2], by_scipy(0.5, 0.2, [950, 50, 0]), rtol=1e-4)


def test_a_given_initial_value_no_longer_follows_the_parameters():
    result = sweep(SIR, (0, 1), parameters={"I0": [1, 2]}, initial={"S": [10, 20], "R": "3*I0"})
    assert result.y[:, :, 0].tolist() == [[10, 1, 3], [20, 2, 6]]


def test_a_default_that_the_members_replace_is_not_checked():
    result = sweep(SIR, (0, 1), parameters={"N": 0.5, "I0": [0.125, 0.25]})
    assert result["S"][:, 0].tolist() == [0.375, 0.25]


def test_states_and_lets_by_name():
    result = sweep(SIR, (0, 10), parameters={"beta": [0.3, 0.6]})
    assert len(result.t) == 101 and np.array_equal(result["I"], result.y[:, 1])
    np.testing.assert_allclose(result["incidence"], [[0.3], [0.6]] * result["S"] * result["I"] / 1000)
    np.testing.assert_allclose(result["R0"], np.repeat([[3], [6]], 101, axis=1))
    with pytest.raises(KeyError, match='Did you mean "incidence"'):
        result["incidense"]


@pytest.mark.parametrize("options", [{}, {"method": "nsfd", "h": 0.5}])
def test_empty_span_repeated_times_and_a_single_member(options):
    assert sweep(SIR, (3, 3), parameters={"I0": [1, 2]}, **options).y.tolist() == [[[999], [1], [0]], [[998], [2], [0]]]
    times = [0, 0, 0.1, 0.1, 2.2, 2.2]
    swept, alone = (run(SIR, (0, 2.2), t_eval=times, **options).y for run in (sweep, solve))
    np.testing.assert_allclose(swept, [alone], rtol=1e-5)


MEMBER = st.tuples(st.floats(0, 50), st.floats(0, 5), st.sampled_from([0, 1e-12, 1, 1000]))  # beta, gamma and I0


@given(st.lists(MEMBER, min_size=2, max_size=20), st.sampled_from([0.1, 1e-3, 1e-7]))
def test_never_negative_and_the_total_is_kept(members, rtol):
    parameters = dict(zip(("beta", "gamma", "I0"), np.transpose(members), strict=True))
    y = sweep(SIR, (0, 40), parameters=parameters, rtol=rtol).y
    assert y.min() >= 0
    np.testing.assert_allclose(y.sum(axis=1), 1000, rtol=1e-12)


def test_a_member_that_solve_refuses_fails_alone_with_one_warning():
    parameters = {"beta": [0.3, np.nan, 0.3, 0.3, 0.3], "gamma": [0.1, 0.1, -0.1, 0.1, 0.1], "I0": [1, 1, 1, 2000, 1]}
    with pytest.warns(NsfdWarning, match=r"3 of 5 members failed.*member 1 \(beta = nan") as caught:
        result = sweep(SIR, (0, 180), parameters=parameters, t_eval=DAYS)
    assert len(caught) == 1 and list(result.failures) == [1, 2, 3]
    assert "negative rate" in str(result.failures[2]) and "initial value of S is -1000" in str(result.failures[3])
    assert np.isnan(result.y[1:4]).all() and np.isnan(result["R0"][1:4]).all()
    np.testing.assert_allclose(result.y[[0, 4]], [by_scipy(0.3, 0.1, [999, 1, 0])] * 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"beta": [1, 2], "gamma": [1, 2, 3]}}, "beta has 2, gamma has 3"),
        ({"parameters": {"beta": []}}, "parameter beta: the list is empty"),
        ({"parameters": {"beta": np.ones((2, 2))}}, "ravel"),
        ({"parameters": {"beta": [1, "x"]}}, "not a list of real numbers"),
        ({"parameters": {"beta": [1j, 2]}}, "not a list of real numbers"),
        ({"parameters": {"beta": {1, 2}}}, "not a list of real numbers"),
        ({"parameters": {"betta": [1, 2]}}, 'Did you mean "beta"'),
        ({"parameters": {"S": [1, 2]}}, "under initial"),
        ({"parameters": [1, 2]}, "map names to values"),
        ({"parameters": {"beta": [1, 2], "gamma": -1}}, "negative rate"),
        ({"initial": {"I": [-1, -2]}}, "initial value of I is -1"),
        ({"parameters": {"beta": range(10**12)}}, "fewer members"),
        ({"workers": 0}, "whole number from 1"),
        ({"workers": 1.5}, "whole number from 1"),
        ({"executor": "dask"}, "concurrent.futures"),
        ({"h": 0.1}, "takes no h"),
        ({"method": "nsfd"}, "Give their size h"),
        ({"rtol": 2}, "rtol is 2"),
        ({"t_eval": [0, 200]}, "within the span"),
        ({"parameters": {"beta": np.ones(10**6)}, "t_eval": np.zeros(10**6)}, "the output would take"),
        ({"parameters": {"beta": np.ones(100)}, "method": "nsfd", "h": 1e-8}, "the output would take"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        sweep(SIR, (0, 180), **options)


@pytest.mark.parametrize("progress", [True, False])
def test_the_progress_bar_goes_to_standard_error(progress, capsys, monkeypatch):
    monkeypatch.setattr("nsfd_core.ensemble.sweep._QUIET_SECONDS", -1)
    sweep(SIR, (0, 1), parameters={"beta": np.ones(500)}, progress=progress)
    out, err = capsys.readouterr()
    assert not out and ("500/500" in err if progress else not err)


def test_the_progress_bar_counts_from_the_start_and_is_not_full_after_an_interrupt(capsys):
    with pytest.raises(KeyboardInterrupt), Progress(True, -1).stage("sweep", "members", 500) as bar:
        bar._began, bar.done = bar._began - 100, 200
        bar.refresh()
        raise KeyboardInterrupt
    assert re.search(r"200/500 \[01:[45]\d<02:\d\d, +(2.00|1.\d\d) members/s", capsys.readouterr().err.split("\r")[-1])
