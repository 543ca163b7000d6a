"""Prediction bands compared with emcee's, their coverage, and a fit of 22 parameters compared with SciPy's."""

import warnings

import emcee
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import odeint
from scipy.optimize import least_squares

from nsfd_core import Model, fit, load_model


def sir(y, _, beta, gamma, N):
    return [-beta * y[0] * y[1] / N, beta * y[0] * y[1] / N - gamma * y[1]]


def test_bands_beside_emcee(race, examples):
    model, path, times = load_model(examples / "school.toml"), examples / "school.csv", np.arange(22.0)
    in_bed = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]

    def ours():
        return fit(model, path, observe={"in_bed": "I"}, free=["beta", "gamma"]).predict(times, noise=False)["in_bed"]

    def density(x):
        curve = odeint(sir, [762, 1], times, (*np.exp(x), 763), rtol=1e-6)[:, 1]
        return -7 * np.log(np.square(curve[1:15] - in_bed).sum()), curve

    def theirs():
        sampler = emcee.EnsembleSampler(16, 2, density)
        sampler.random_state = np.random.RandomState(0).get_state()
        sampler.run_mcmc(np.log([1.669, 0.443]) + np.random.default_rng(0).normal(0, 0.01, (16, 2)), 2100)
        effective = 16 * 2000 / sampler.get_autocorr_time(discard=100, tol=0).max()
        return np.quantile(sampler.get_blobs(discard=100, flat=True), [0.025, 0.5, 0.975], axis=0), effective

    best = race.run({"ours": ours, "emcee": theirs}, {"ours": 5, "emcee": 1}, warm_up=["ours"])
    bands, effective = race.results["emcee"]
    assert (abs(race.results["ours"] - bands) <= 0.1 * (bands[2] - bands[0]) + 1e-9).all()
    race.ratio("emcee, for 1,000 effective draws / ours", best["emcee"] * 1000 / effective / best["ours"], at_least=20)


@pytest.mark.parametrize("loss", ["poisson", "negbin"])
def test_coverage_four_weeks_ahead(race, loss):
    flows, values = ["S -> I : beta*S*I/1e5", "I -> R : 0.2*I"], {"beta": 0.4, "I0": 5}
    model = Model(flows, initial={"S": "1e5 - I0", "I": "I0", "R": 0}, parameters=values)

    def covered(seed):
        random, days = np.random.default_rng(seed), np.arange(200.0)
        beta, I0 = random.uniform(0.3, 0.5), random.uniform(5, 20)
        mean = -0.4 * np.diff(odeint(sir, [1e5 - I0, I0], days, (beta, 0.2, 1e5), rtol=1e-11)[:, 0])
        cut = int(0.7 * mean.argmax())
        counts = random.poisson(random.gamma(8, mean[: cut + 28] / 8) if loss == "negbin" else mean[: cut + 28])
        data = {"day": days[1 : cut + 1], "n": counts[:cut]}
        found = fit(model, data, observe={"n": "0.4*flow(S, I)"}, free=list(values), loss=loss)
        low, _, high = found.predict(days[cut + 1 : cut + 29])["n"]
        return (low <= counts[cut:]) & (counts[cut:] <= high)

    with warnings.catch_warnings(action="ignore"):
        in_band = race.once(lambda: np.array([covered(seed) for seed in range(200)]))
    race.ratio("share held, days 1 to 28", in_band.mean(), at_least=0.9, at_most=0.99)
    race.ratio("share held, day 28", in_band[:, -1].mean(), at_least=0.9, at_most=0.99)


def fortnights(x):
    """SEIR onsets for 294 days, from the logarithms of 21 contact rates and of the initial value."""

    def seir(y, _, beta):
        new = beta * y[0] * y[2] / 83e6
        return [-new, new - y[1], y[1] - y[2] / 3, y[1]]

    *rates, I0 = np.exp(x)
    y, onsets = [83e6 - 1.3 * I0, 0.3 * I0, I0], []
    for beta in rates:
        run = odeint(seir, [*y[:3], 0], np.arange(15.0), (beta,), rtol=1e-7)
        y, onsets = run[-1], [*onsets, *np.diff(run[:, 3])]
    return np.maximum(0.3 * np.array(onsets), 1e-200)


def race_fortnights(race, counts):
    names, guess = [f"b{k}" for k in range(21)], np.log([0.35] * 21 + [2000])
    model = Model(
        ["S -> E : beta*S*I/83e6", "E -> I : E", "I -> R : I/3"],
        initial={"S": "83e6 - 1.3*I0", "E": "0.3*I0", "I": "I0", "R": 0},
        parameters=dict(zip([*names, "I0"], np.exp(guess), strict=True)),
        series={"beta": {"at": list(range(0, 294, 14)), "values": names}},
        infected=["E", "I"],
    )

    def ours(restarts):
        data, observe = {"day": range(1, 295), "n": counts}, {"n": "0.3*flow(E, I)"}
        return fit(model, data, observe=observe, free=[*names, "I0"], loss="negbin", restarts=restarts, progress=False)

    k = ours(0).dispersion["n"]  # SciPy is given the dispersion, and need not estimate it

    def residuals(x):
        mean = fortnights(x)
        deviance = counts * np.log(counts / mean) - (counts + k) * np.log((counts + k) / (mean + k))
        return np.sign(counts - mean) * np.sqrt(2 * abs(deviance))

    def theirs(ftol):
        mean = fortnights(least_squares(residuals, guess, ftol=ftol, diff_step=1e-5).x)
        return -stats.nbinom.logpmf(counts, k, k / (k + mean)).sum()

    loosest = next(ftol for ftol in 10.0 ** -np.arange(2, 9) if theirs(ftol) < ours(0).loss + 0.01)
    entrants = {"one": lambda: ours(0), "default": lambda: ours(None), "scipy": lambda: theirs(loosest)}
    best = race.run(entrants, {"one": 5, "default": 3, "scipy": 2}, warm_up=["default"])
    assert race.results["one"].loss == pytest.approx(race.results["scipy"], abs=0.01)
    race.ratio("least_squares over odeint / restarts=0", best["scipy"] / best["one"], at_least=20)
    race.ratio("default / restarts=0", best["default"] / best["one"], at_most=15)
    return race.results["one"]


def test_22_free_values(race):
    random = np.random.default_rng(0)
    truth = np.log([0.7, *(0.33 * np.exp(0.25 * np.sin(np.arange(20.0) + 3))), 3000])
    assert race_fortnights(race, random.poisson(random.gamma(40, fortnights(truth) / 40))).converged
