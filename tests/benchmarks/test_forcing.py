"""The cost of changing a parameter of a time-dependent rate, as each iteration of a fit does."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

from baselines.peers.timing import settle
from nsfd_core import Model, solve

CENTRES, TIMES = 6 + 12 * np.arange(30), np.arange(366)
AMPLITUDES = np.random.default_rng(0).uniform(0.1, 0.4, len(CENTRES))


def test_a_new_amplitude_among_thirty_bumps(race):
    model = Model(
        ["S -> I : beta*S*I", "I -> R : 0.1*I", "R -> S : 0.01*R"],
        let={"beta": " + ".join(f"a{k}*exp(-((t - {centre})/5)^2)" for k, centre in enumerate(CENTRES))},
        parameters={f"a{k}": a for k, a in enumerate(AMPLITUDES.tolist())},
        initial={"S": 0.99, "I": 0.01, "R": 0},
    )
    values = (0.2 + 1e-7 * k for k in itertools.count(1))

    def run(a7):
        return a7, solve(model, (0, 365), t_eval=TIMES, parameters={"a7": a7}).y

    entrants = {"new": lambda: [run(next(values)) for _ in range(10)], "same": lambda: [run(0.2) for _ in range(10)]}
    settle(entrants["same"]), settle(entrants["new"])
    best = race.run(entrants, repeats=15)

    amplitudes = AMPLITUDES.copy()
    amplitudes[7], y = race.results["new"][-1]

    def rhs(t, y):
        infections = amplitudes @ np.exp(-(((t - CENTRES) / 5) ** 2)) * y[0] * y[1]
        return [0.01 * y[2] - infections, infections - 0.1 * y[1], 0.1 * y[1] - 0.01 * y[2]]

    right = solve_ivp(rhs, (0, 365), [0.99, 0.01, 0], "DOP853", TIMES, rtol=1e-10, atol=1e-14).y
    np.testing.assert_allclose(y, right, rtol=1e-4)
    race.ratio("repeated solve (ms)", 1e2 * best["same"])
    race.ratio("new amplitude / repeated solve", best["new"] / best["same"], at_most=2)
