"""Mackey and Glass's equation: beside jitcdde and ddeint at equal error, and how the cost grows with the span."""

import functools
import time
import warnings

import numpy as np
import pytest

from baselines.peers.timing import settle
from nsfd_core import load_model, solve

END = 300.0
JITCDDE = """
from jitcdde import jitcdde, t, y
equation = jitcdde([0.2 * y(0, t - 17) / (1 + y(0, t - 17) ** 10) - 0.1 * y(0)], max_delay=17, verbose=False)
equation.compile_C(simplify=False)

def run(times, rtol):
    equation.purge_past()
    equation.constant_past([1.2])
    equation.set_integration_parameters(rtol=rtol, atol=0)
    equation.adjust_diff()
    return [equation.integrate(time)[0] for time in times]
"""


@pytest.fixture(scope="module")
def blood(examples):
    return load_model(examples / "mackey_glass.toml")


def by_nsfd(model, times, rtol):
    return solve(model, (0, END), t_eval=times, rtol=rtol).y[0]


def by_ddeint(times, refinement):
    """ddeint has no tolerance.

    It interpolates the history linearly between outputs, so a finer grid is more accurate.
    """
    from ddeint import ddeint

    def rate(past, t):
        return 0.2 * past(t - 17) / (1 + past(t - 17) ** 10) - 0.1 * past(t)

    fine = np.linspace(0, END, refinement * 300 + 1)
    y = np.array([np.ravel(value)[0] for value in ddeint(rate, lambda t: 1.2, fine)])
    return y[fine.searchsorted(times - 1e-9)]


def cheapest(run, settings, right, target):
    """The call with the first of the `settings` whose largest error, relative to the peak, is within the target."""
    calls = (functools.partial(run, setting) for setting in settings)
    return next((call for call in calls if abs(call() - right).max() <= target * right.max()), None)


@pytest.mark.parametrize("outputs", [1, 300])
@pytest.mark.parametrize("target", [1e-3, 1e-6])
def test_beside_jitcdde(blood, target, outputs, race):
    pytest.importorskip("jitcdde")
    exec(JITCDDE, peer := {})
    times = END * np.arange(1, outputs + 1) / outputs
    right, tolerances = by_nsfd(blood, times, 1e-13), np.geomspace(0.1, 1e-12, 45)
    with warnings.catch_warnings(action="ignore"):  # jitcdde warns of an output time inside its last step
        ours = cheapest(functools.partial(by_nsfd, blood, times), tolerances, right, target)
        theirs = cheapest(functools.partial(peer["run"], times), tolerances, right, target)
        settle(ours)
        seconds = race.run({"nsfd": ours, "jitcdde": theirs}, repeats=30)
    race.ratio("nsfd (ms)", 1e3 * seconds["nsfd"])
    race.ratio("jitcdde / nsfd", seconds["jitcdde"] / seconds["nsfd"], at_least=2)


def test_beside_ddeint(blood, race):
    pytest.importorskip("ddeint")
    times = np.arange(1, END + 1)
    right = by_nsfd(blood, times, 1e-13)
    ours = cheapest(functools.partial(by_nsfd, blood, times), np.geomspace(0.1, 1e-6, 21), right, 0.03)
    theirs = cheapest(functools.partial(by_ddeint, times), (1, 2, 3, 5, 8, 12, 20, 30, 50), right, 0.03)
    settle(ours)
    seconds = race.run({"nsfd": ours, "ddeint": theirs}, repeats={"nsfd": 30, "ddeint": 2})
    race.ratio("ddeint / nsfd at 0.03", seconds["ddeint"] / seconds["nsfd"], at_least=2)


def test_the_first_answer(examples, race, python):
    """Each solver runs in a new process, and nsfd has an empty cache."""
    pytest.importorskip("jitcdde")
    ours = f"import nsfd_core; nsfd_core.solve({str(examples / 'mackey_glass.toml')!r}, (0, {END}))"
    theirs = JITCDDE + f"run([{END}], 1e-6)"
    entrants = {"nsfd": lambda: python("-c", ours, cold=True), "jitcdde": lambda: python("-c", theirs)}
    seconds = race.run(entrants, 5, time.perf_counter)
    race.ratio("nsfd (s)", seconds["nsfd"])
    race.ratio("jitcdde / nsfd", seconds["jitcdde"] / seconds["nsfd"], at_least=1)


@pytest.mark.parametrize("method, h", [("auto", None), ("nsfd", 0.1)])
def test_ten_times_the_span(blood, method, h, race):
    race.ten_times_the_span(blood, method, h, 3000)


def test_a_sweep_of_delays(blood, race):
    race.sweep_against_loop(blood, END, "tau", np.linspace(5, 30, 1024))
