"""A parameter that follows a random walk, against a Kalman filter and a particle filter."""

import json
import pickle

import numpy as np
import pytest
from scipy import special, stats

from nsfd_core import InputError, Model, fit, load_model, solve, sweep

STEADY = Model(["-> X : a"], initial={"X": 0}, parameters={"a": 10})
RANDOM = np.random.default_rng(3)
LOGS = 3 + RANDOM.normal(0, 0.15, 16).cumsum() + RANDOM.normal(0, 0.1, 16)
DATA = {"t": np.arange(1.0, 17), "y": np.exp(LOGS)}

pytestmark = pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")


@pytest.fixture(scope="module")
def level():
    """In the logarithms this is the local level model, which is linear."""
    return fit(STEADY, DATA, observe={"y": "flow(0, X)"}, free=["a"], loss="lognormal", random_walk=["a"])


def kalman(logs, mean, variance, step, noise):
    """The log likelihood of the logarithms, and the mean and variance of the last level."""
    total = 0
    for k, y in enumerate(logs):
        variance = variance + step**2 * (k > 0)
        total = total + stats.norm.logpdf(y, mean, np.sqrt(variance + noise**2))
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total, mean, variance


def test_the_likelihood_is_the_kalman_filters(level):
    exact = kalman(LOGS, np.log(level.estimates["a"]), 0, level.random_walk["a"]["sd"], level.sigma)[0]
    assert level.loss == pytest.approx(LOGS.sum() - exact, abs=0.01)


def test_the_posterior_and_the_forecast_are_those_of_quadrature(level):
    grid = np.linspace(0.002, 0.8, 200)
    step, noise = np.meshgrid(grid, grid, indexing="ij")
    log_likelihood, mean, variance = kalman(LOGS, 3, 1e4, step, noise)
    weights = special.softmax(log_likelihood - np.log(100) * step)
    low, median, high = np.interp([0.025, 0.5, 0.975], weights.sum(axis=1).cumsum(), grid)
    walk = level.random_walk["a"]
    assert [walk["sd"], *walk["interval"]] == pytest.approx([median, low, high], abs=0.12 * (high - low))
    forecast = level.forecast(6)
    for t, share, value in zip(forecast.t, forecast.quantile, forecast.value, strict=True):
        spread = np.sqrt(variance + (t - 16) * step**2 + noise**2)
        exact = (weights * stats.norm.cdf(np.log(value), mean, spread)).sum()
        assert exact == pytest.approx(share, abs=0.09 * np.sqrt(share * (1 - share)))
    assert level.converged and level.warnings == []


def test_a_row_sees_the_value_of_the_period_that_it_ends(level):
    bands = level.predict(range(1, 20), noise=False, outputs=["a"])
    assert bands["a"] == pytest.approx(bands["y"], rel=1e-5)
    assert level.predict([19])["y"] == pytest.approx(level.predict([19], outputs=["X"])["y"])


def test_the_model_the_sample_and_a_pickle_keep_the_path(level, tmp_path):
    level.model.save(tmp_path / "walk.toml")
    run = solve(load_model(tmp_path / "walk.toml"), (0, 16), t_eval=range(17))
    assert np.diff(run["X"]) == pytest.approx(level.fitted["y"], rel=1e-5)
    swept = np.diff(sweep(level.model, (0, 16), parameters=level.sample(2000), t_eval=range(17))["X"])
    assert np.median(swept, axis=0) == pytest.approx(level.predict(level.t, noise=False)["y"][1], rel=1e-3)
    assert pickle.loads(pickle.dumps(level)).forecast(2).value == pytest.approx(level.forecast(2).value)


def test_a_scenario_scales_the_walk_and_a_backtest_scores_it_like_the_naive_walk(level):
    halved = level.forecast(3, parameters={"a": "a/2"})
    assert halved.value == pytest.approx(level.forecast(3).value / 2, rel=1e-5)
    backtest = level.backtest(2, 3)
    assert backtest.cuts == [10, 13] and 0.5 < backtest.score / backtest.naive_score < 2


def test_the_likelihood_of_an_outbreak_is_the_particle_filters(nsfd, examples):
    words = "--observe in_bed=I --free beta --free gamma --loss negbin --random-walk gamma --json"
    report = json.loads(nsfd("fit", examples / "school.toml", examples / "school.csv", *words.split()).out)
    beta, k, size = report["estimates"]["beta"], report["dispersion"]["in_bed"], report["random_walk"]["gamma"]["sd"]
    random, total = np.random.default_rng(0), 0.0
    y = np.array([[762.0], [1], [report["estimates"]["gamma"]]]).repeat(20_000, axis=1)

    def rates(y):
        return np.array([-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - y[2] * y[1], 0 * y[2]])

    for count in np.loadtxt(examples / "school.csv", delimiter=",", skiprows=1)[:, 1]:
        for _ in range(8):
            a = rates(y)
            b = rates(y + a / 16)
            y = y + (a + 4 * b + rates(y + (2 * b - a) / 8)) / 48
        weights = np.nan_to_num(stats.nbinom.pmf(count, k, k / (k + y[1])))
        total += np.log(weights.mean())
        y = y[:, random.choice(len(weights), len(weights), p=weights / weights.sum())]
        y[2] *= np.exp(size * random.standard_normal(len(weights)))
    assert report["loss"] == pytest.approx(-total, abs=0.4)
    assert report["r0_interval"][0] < report["r0"] < report["r0_interval"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random_walk": ["b"], "parameters": {"b": 0}}, "b is 0, and the walk is in its logarithm"),
        ({"random_walk": ["b"], "parameters": {"b": -1}}, "b is -1"),
        ({"random_walk": ["a"], "free": {"a": (-1, 20)}}, "may be negative, by its bounds"),
        ({"random_walk": ["X"]}, "is a state"),
        ({"random_walk": ["c"]}, 'unknown parameter "c"'),
        ({"random_walk": ["X0"]}, "no rate, event or observed column depends on X0"),
        ({"random_walk": ["when"]}, "the time of an event depends on when"),
        ({"random_walk": 3}, "lists parameters"),
        ({"random_walk": ["a"], "last": 2}, "would take 1 steps"),
        ({"random_walk": ["a"], "data": {"t": range(1, 600), "y": range(1, 600)}}, "2 to 500"),
    ],
)
def test_refusals(options, message):
    values, events = {"a": 10, "b": 1, "X0": 1, "when": 50}, [{"at": "when", "set": {"X": 0}}]
    model = Model(["-> X : a + b"], initial={"X": "X0"}, parameters=values, events=events)
    with pytest.raises(InputError, match=message):
        fit(model, **{"data": DATA, "observe": {"y": "flow(0, X)"}, "free": ["a"]} | options)


def test_a_path_that_leaves_its_bounds_is_reported(level):
    data = {"t": np.arange(1.0, 7), "y": [100, 130, 170, 220, 290, 380]}
    found = fit(STEADY, data, observe={"y": "flow(0, X)"}, free={"a": (0, 200)}, loss="poisson", random_walk="a")
    assert any("hold only for its value at the start" in note for note in found.warnings)
    assert not any("walks to" in note for note in level.warnings)
