"""Forecasts with a random walk in beta: on real influenza admissions, and on outbreaks simulated by SciPy."""

import os
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

from nsfd_core import Model, fit

QUANTILES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
FLU = Model(
    ["S -> E : beta*S*I/N", "E -> I : E/2", "I -> R : I/2.5"],
    initial={"S": "(0.7 - 2*seed)*N", "E": "seed*N", "I": "seed*N", "R": "0.3*N"},
    parameters={"N": 340e6, "beta": 0.58, "seed": 3e-5, "rho": 0.012},
)
SETTINGS = {
    "constant beta": {},
    "random walk": {"random_walk": ["beta"]},
    "random walk and a prior": {"random_walk": ["beta"], "priors": {"rho": "lognormal(0.012, 1)"}},
}


def score(forecast, y, scale):
    """The mean quantile (pinball) loss of the forecast, after `scale` has transformed the counts."""
    error = scale(y)[:, None] - scale(forecast)
    return np.mean(error * (QUANTILES - (error < 0)))


def naive(y):
    changes = np.append(np.diff(y), -np.diff(y))
    paths = y[-1] + np.random.default_rng(0).choice(changes, (4, 20_000)).cumsum(axis=0)
    return np.quantile(np.maximum(paths, 0), QUANTILES, axis=1).T


@pytest.mark.skipif("NSFD_FLU" not in os.environ, reason="NSFD_FLU names a CSV file of weekly admissions")
@pytest.mark.parametrize("setting", SETTINGS)
def test_influenza(race, setting):
    """The file has the columns date, place, population and admissions."""

    def cut(season, weeks):
        """Fit the season's first weeks, and score the forecast of the next four."""
        began, y = time.process_time(), season["admissions"].to_numpy(float)
        found = fit(
            FLU, season[:weeks], time="date", observe={"admissions": "rho*flow(E, I)"}, free=["beta", "seed", "rho"],
            parameters={"N": season["population"].iloc[0]}, loss="negbin", progress=False, **SETTINGS[setting],
        )  # fmt: skip
        bands, later = found.forecast(28).value.reshape(4, 5), y[weeks : weeks + 4]
        scores = [score(each, later, scale) for scale in (np.log1p, np.array) for each in (bands, naive(y[:weeks]))]
        return np.mean((bands[:, 0] <= later) & (later <= bands[:, -1])), *scores, time.process_time() - began

    table = pd.read_csv(os.environ["NSFD_FLU"])
    seasons = [rows[rows["date"] >= day] for _, rows in table.groupby("place") for day in ("2023-10-07", "2024-10-05")]
    with warnings.catch_warnings(action="ignore"):
        cuts = race.once(lambda: np.array([cut(season, weeks) for season in seasons for weeks in (9, 12, 15, 18, 21)]))
    (in_band, ours, theirs, counts, naive_counts, _), seconds = cuts.mean(0), cuts[:, -1]
    walks = "random_walk" in SETTINGS[setting]
    assert theirs < 1  # a naive forecast that is wrong by a factor of e on average would flatter any model
    race.ratio("share held", in_band, at_least=0.8 if walks else None)
    race.ratio("score / naive, on log(1 + count)", ours / theirs, at_most=0.9 if walks else None)
    race.ratio("score / naive, on the counts", counts / naive_counts)
    race.ratio("median cut (s)", np.median(seconds))
    race.ratio("slowest cut (s)", seconds.max(), at_most=10 if walks else None)


def test_coverage_when_beta_does_walk(race):
    def covered(seed):
        random, y, means = np.random.default_rng(seed), [0.7 - 6e-5, 3e-5, 3e-5], []
        size = random.uniform(0.03, 0.15)
        for beta in 0.7 * np.exp(np.append(0, random.normal(0, size, 18).cumsum())):

            def seir(y, _, beta=beta):
                return [-beta * y[0] * y[2], beta * y[0] * y[2] - y[1] / 2, y[1] / 2 - y[2] / 2.5, y[1] / 2]

            *y, onsets = odeint(seir, [*y, 0], [0, 7], rtol=1e-9, atol=1e-16)[-1]
            means.append(0.012 * 2e7 * onsets)
        counts = random.poisson(random.gamma(50, np.array(means) / 50))
        data, options = {"day": 7 * np.arange(1, 16), "n": counts[:15]}, {"loss": "negbin", "progress": False}
        found = fit(
            FLU, data, observe={"n": "rho*flow(E, I)"}, free=["beta", "seed"], parameters={"N": 2e7},
            random_walk=["beta"], **options,
        )  # fmt: skip
        (low, high), (least, most) = found.forecast(28, [0.025, 0.975]).value.reshape(4, 2).T, found.intervals["beta"]
        return np.mean((low <= counts[15:]) & (counts[15:] <= high)), least <= 0.7 <= most

    with warnings.catch_warnings(action="ignore"):
        in_band, in_interval = race.once(lambda: np.mean([covered(seed) for seed in range(100)], axis=0))
    race.ratio("share held, weeks 1 to 4", in_band, at_least=0.9, at_most=0.99)
    race.ratio("share of intervals that hold the first beta", in_interval, at_least=0.9)
