"""How often the 95% intervals hold the truth, on outbreaks simulated by SciPy."""

import warnings

import numpy as np
import pytest
from scipy.integrate import odeint

from nsfd_core import Model, NsfdWarning, fit

OUTBREAKS, N, DAYS, DISPERSION = 200, 20_000, np.arange(0, 121, 2), 8
MODEL = Model(
    ["S -> I : beta*S*I/N", "I -> R : gamma*I"],
    initial={"S": "N - I0", "I": "I0", "R": 0},
    parameters={"beta": 1, "gamma": 0.2, "N": N, "I0": 1},
    infected=["I"],
)


def covered(loss, seed):
    """For one outbreak with random parameter values, whether each interval holds the true value."""
    generator = np.random.default_rng(seed)
    truth = {"beta": generator.uniform(0.3, 0.5), "I0": generator.uniform(5, 20), "rho": generator.uniform(0.2, 0.6)}

    def rhs(y, _):
        return [-truth["beta"] * y[0] * y[1] / N, truth["beta"] * y[0] * y[1] / N - 0.2 * y[1]]

    mean = -truth["rho"] * np.diff(odeint(rhs, [N - truth["I0"], truth["I0"]], DAYS, rtol=1e-12, atol=1e-10)[:, 0])
    if loss == "negbin":
        mean = generator.gamma(DISPERSION, mean / DISPERSION)
    data = {"day": DAYS[1:], "cases": generator.poisson(mean)}
    free = {"beta": None, "I0": None, "rho": (0, 1)}
    found = fit(MODEL, data, observe={"cases": "rho*flow(S, I)"}, free=free, loss=loss)
    assert found.converged
    intervals, truth = found.intervals | {"R0": found.r0_interval}, truth | {"R0": truth["beta"] / 0.2}
    return {name: low <= truth[name] <= high for name, (low, high) in intervals.items()}


@pytest.mark.parametrize("loss", ["poisson", "negbin"])
def test_coverage(race, loss):
    with warnings.catch_warnings(action="error", category=NsfdWarning):
        outbreaks = race.once(lambda: [covered(loss, seed) for seed in range(OUTBREAKS)])
    for name in outbreaks[0]:
        share = sum(hits[name] for hits in outbreaks) / OUTBREAKS
        race.ratio(f"share of intervals that hold {name}", share, at_least=0.9, at_most=0.99)
