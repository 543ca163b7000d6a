"""A fractional SIR model: beside pycaputo at equal error, and how the cost grows with the span."""

import functools
import itertools
import time

import numpy as np
import pytest

from baselines.peers.timing import settle
from nsfd_core import load_model, solve

END, ORDER = 100.0, 0.8
_MOST_STEPS = 5000


@pytest.fixture(scope="module")
def sir(examples):
    return load_model(examples / "fractional_sir.toml")


def rates(t, y):
    infections, recoveries = 0.5 * y[0] * y[1], 0.1 * y[1]
    return np.array([-infections, infections - recoveries, recoveries])


def jacobian(t, y):
    return np.array([[-0.5 * y[1], -0.5 * y[0], 0], [0.5 * y[1], 0.5 * y[0] - 0.1, 0], [0, 0.1, 0]])


def by_pycaputo(method, graded, steps):
    from pycaputo.controller import make_fixed_controller, make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    if graded:
        control = make_graded_controller(0.0, END, nsteps=steps, alpha=ORDER)
    else:
        control = make_fixed_controller(END / steps, 0.0, END)
    options = {"corrector_iterations": 1} if method == "PECE" else {"source_jac": jacobian}
    start, orders = np.array([0.99, 0.01, 0.0]), (CaputoDerivative(ORDER),) * 3
    stepper = getattr(caputo, method)(ds=orders, control=control, source=rates, y0=(start,), **options)
    *_, last = evolve(stepper, dtinit=control.dtinit)
    assert last.t == pytest.approx(END)
    return last.y


def by_nsfd(model, rtol):
    return solve(model, (0, END), t_eval=[END], rtol=rtol).y[:, 0]


@pytest.mark.parametrize("target", [1e-3, 1e-4, 1e-5])
def test_beside_pycaputo(sir, target, race):
    """Each solver gets its cheapest setting whose largest relative error at the final time is within the target."""
    pytest.importorskip("pycaputo")
    right = by_nsfd(sir, 1e-12)

    def miss(call):
        return abs(call() / right - 1).max() / target

    calls = (functools.partial(by_nsfd, sir, rtol) for rtol in np.geomspace(0.1, 1e-8, 29))
    ours, peers = next(call for call in calls if miss(call) <= 1), {}
    for method, graded in itertools.product(("PECE", "Trapezoidal"), (False, True)):
        steps = 100
        while steps <= _MOST_STEPS:  # pycaputo's order is at most 2, so this search overshoots by at most 5%
            if (excess := miss(call := functools.partial(by_pycaputo, method, graded, steps))) <= 1:
                peers[f"{method}, {steps} {'graded' if graded else 'equal'} steps"] = call
                break
            steps = int(steps * max(1.05, min(excess, 100) ** 0.5))
    settle(ours)
    seconds = race.run({"nsfd": ours, **peers}, repeats={"nsfd": 50} | dict.fromkeys(peers, 2), warm_up=False)
    best = min(peers, key=seconds.get)
    race.ratio("nsfd (ms)", 1e3 * seconds["nsfd"])
    race.ratio(f"pycaputo ({best}) / nsfd at {target:g}", seconds[best] / seconds["nsfd"], at_least=100)


@pytest.mark.parametrize("method, h", [("auto", None), ("nsfd", 0.01), ("grunwald-letnikov", 0.01)])
def test_ten_times_the_span(sir, method, h, race):
    race.ten_times_the_span(sir, method, h, 200)


def test_a_sweep_of_orders(sir, race):
    race.sweep_against_loop(sir, END, "alpha", np.linspace(0.3, 0.99, 256))


def test_the_first_answer(examples, race, command):
    words = "solve", examples / "fractional_sir.toml", "--until", "100"
    race.once(lambda: command(*words, cold=True), time.perf_counter)
    race.ratio("with an empty cache (s)", race.seconds["once"])
