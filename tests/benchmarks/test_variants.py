"""Ten variants of `rsv`'s equations, each solved ten times, compared with `solve_ivp` on plain Python."""

import functools
import math
import time

import numpy as np
from scipy.integrate import solve_ivp

from baselines.peers.fresh import in_fresh_process
from baselines.peers.timing import timed
from nsfd_core import Model, solve

SOLVES, SPAN, TIMES = 10, (0, 25), np.linspace(0, 25, 1001)
PARAMETERS = {"b0": 60, "b1": 0.16, "phase": 0.15, "mu": 0.041, "nu": 36, "gamma": 1.8}
START = {"S": 0.9988, "I": 0.0012, "R": 0}

# The rates of rsv, and what each variant puts in their place. Each is valid both in a model and in Python.
RATES = {
    "beta": "b0*(1 + b1*cos(2*pi*(t + phase)))",
    "infection": "beta*S*I",
    "recovery": "nu*I",
    "waning": "gamma*R",
}
VARIANTS = [
    {"infection": "beta*S*I/(1 + 2*I)"},
    {"infection": "beta*S*(I + 1e-4)"},
    {"infection": "beta*S*I*exp(-3*I)"},
    {"infection": "beta*S*I/(S + I + R)"},
    {"infection": "beta*S**1.1*I"},
    {"beta": "b0*exp(b1*cos(2*pi*(t + phase)))"},
    {"beta": "b0*(1 + b1*cos(2*pi*(t + phase)) + 0.05*sin(4*pi*t))"},
    {"recovery": "nu*I + 2*I/(1 + 50*I)"},
    {"waning": "gamma*R/(1 + 10*I)"},
    {"waning": "gamma*R - 0.2*S*R"},
]
FLOWS = ["-> S : mu", "S -> I : infection", "I -> R : recovery", "R -> S : waning"]
FLOWS += [f"{state} -> : mu*{state}" for state in START]
PYTHON = """
def f(t, y):
    S, I, R = y.tolist()
    beta = {beta}
    infection, recovery, waning = {infection}, {recovery}, {waning}
    return [mu - infection + waning - mu*S, infection - recovery - mu*I, recovery - waning - mu*R]
"""


def with_nsfd(variant):
    model = Model(FLOWS, let=RATES | variant, parameters=PARAMETERS, initial=START)
    return [solve(model, SPAN, t_eval=TIMES).y for _ in range(SOLVES)][-1]


def with_scipy(variant, method, rtol, atol_ratio, solves=SOLVES):
    names = vars(math) | PARAMETERS
    exec(PYTHON.format(**RATES | variant), names)
    run = functools.partial(solve_ivp, names["f"], SPAN, list(START.values()), method, TIMES)
    return [run(rtol=rtol, atol=atol_ratio * rtol).y for _ in range(solves)][-1]


def solve_all(solver, settings):
    """The answers and the seconds, from the first model to the last answer. The imports are done by then."""
    import llvmlite.binding  # noqa: F401
    import llvmlite.ir  # noqa: F401

    return timed(lambda: [solver(variant, *setting) for variant, setting in zip(VARIANTS, settings, strict=True)])


def fastest_setting(variant, ours):
    """SciPy's fastest method and tolerances that are as accurate as the solutions in `ours`."""
    right = with_scipy(variant, "DOP853", 1e-13, 1e-9, solves=1)

    def error(y):
        return (np.abs(y - right).max(axis=1) / right.max(axis=1)).max()

    assert error(ours) < 1e-4
    seconds = {}
    for method in ("LSODA", "DOP853", "RK45"):
        for atol_ratio in (1e-3, 1e-6):
            decades = 8.0
            for stride in (2, 1, 1 / 2, 1 / 4, 1 / 8, 0):
                setting = method, 10**-decades, atol_ratio
                y, taken = timed(functools.partial(with_scipy, variant, *setting, solves=1))
                if meets := error(y) <= error(ours):
                    seconds[setting] = taken
                elif taken > 1.5 * min(seconds.values(), default=math.inf):
                    break
                decades += -stride if meets else stride
    return min(seconds, key=seconds.get)


def test_ten_variants_solved_ten_times(race):
    ours = functools.partial(in_fresh_process, solve_all, with_nsfd, [()] * len(VARIANTS))
    answers, first = ours()
    settings = [fastest_setting(variant, y) for variant, y in zip(VARIANTS, answers, strict=True)]
    seconds = {"nsfd": [first], "SciPy": []}
    entrants = {
        "SciPy": lambda: seconds["SciPy"].append(in_fresh_process(solve_all, with_scipy, settings)[1]),
        "nsfd": lambda: seconds["nsfd"].append(ours()[1]),
    }
    race.run(entrants, repeats={"SciPy": 2, "nsfd": 1}, clock=time.perf_counter, warm_up=False)
    best = {name: race.ratio(f"{name} (s)", min(taken)) for name, taken in seconds.items()}
    race.ratio("nsfd / solve_ivp", best["nsfd"] / best["SciPy"], at_most=1 / 3)
