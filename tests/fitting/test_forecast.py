"""Samples and bands, against exact posteriors."""

import numpy as np
import pytest
from scipy import optimize, stats

from nsfd_core import InputError, Model, NsfdWarning, fit, sweep
from nsfd_core.fitting.descent import descend

STEADY = Model(["-> X : a"], initial={"X": 1}, parameters={"a": 1})
T, COUNTS = np.arange(1.0, 9), np.array([3, 7, 4, 6, 2, 5, 8, 4])
LINE = 5 + 2 * T + np.cos(3 * T)
SHARES = [0.025, 0.5, 0.975]


@pytest.mark.parametrize(("bounds", "prior"), [(None, 0), ((0, 50), 1)])
def test_poisson_counts_give_a_gamma_posterior_and_negative_binomial_forecasts(bounds, prior):
    found = fit(STEADY, {"t": T, "n": COUNTS}, observe={"n": "flow(0, X)"}, free={"a": bounds}, loss="poisson")
    shape = COUNTS.sum() + prior
    assert stats.kstest(found.sample(8000)["a"], stats.gamma(shape, scale=1 / 8).cdf).statistic < 0.025
    assert found.predict([11])["n"][:, 0] == pytest.approx(stats.nbinom.ppf(SHARES, shape, 8 / 11), abs=1)


def test_a_line_gives_students_prediction_interval_and_its_sample_can_be_swept():
    found = fit(STEADY, {"t": T, "x": LINE}, observe={"x": "X"}, free={"a": (0, 20), "X": (0, 20)})
    design, new = np.column_stack([T, T**0]), np.array([12, 1])
    best, (squares,) = np.linalg.lstsq(design, LINE)[:2]
    for noise in (False, True):
        error = np.sqrt(squares / 6 * (noise + new @ np.linalg.solve(design.T @ design, new)))
        exact = stats.t.ppf(SHARES, 6, new @ best, error)
        assert found.predict([12], noise=noise)["x"][:, 0] == pytest.approx(exact, abs=0.3 * error)
    draws = found.sample(5)
    swept = sweep(found.model, (0, 12), parameters=draws, t_eval=[12])
    assert swept["X"][:, 0] == pytest.approx(draws["X"] + 12 * draws["a"])
    assert sweep(found.model, (0, 12), parameters=draws | {"a": 0})["X"][:, -1] == pytest.approx(draws["X"])


def test_a_loss_for_each_column_and_a_name_that_only_observe_uses():
    observe, loss = {"n": "rho*flow(0, X)", "x": "X"}, {"n": "poisson", "x": "lognormal"}
    found = fit(STEADY, {"t": T, "n": COUNTS, "x": LINE}, observe=observe, free=["a", "rho"], loss=loss)

    def minus_log_likelihood(p):
        a, rho, sigma = p
        return -stats.poisson.logpmf(COUNTS, a * rho).sum() - stats.lognorm.logpdf(LINE, sigma, 0, 1 + a * T).sum()

    best = optimize.minimize(minus_log_likelihood, [3, 2, 0.3], method="Nelder-Mead", options={"xatol": 1e-7})
    assert [*found.model.parameters.values(), found.loss] == pytest.approx([*best.x[:2], best.fun], rel=1e-4)
    assert found.predict([9])["n"][1, 0] in (4, 5)


def test_a_better_fit_met_by_the_intervals_replaces_the_estimate():
    observe = {"x": "5 + (a - 1)^2*(a - 2)^2*t + (a - 1)/10"}
    data = {"t": T, "x": 4 + 2 * np.cos(3 * T)}
    found = fit(STEADY, data, observe=observe, free={"a": (0, 3)}, parameters={"a": 1.99}, restarts=0)
    assert found.estimates["a"] > 1.9
    with pytest.warns(NsfdWarning, match="replaces the estimates"):
        low, high = found.intervals["a"]
    assert low < found.estimates["a"] < 1.01 and high > 2
    assert found.model.parameters == pytest.approx(found.estimates)


@pytest.mark.parametrize("start", [0, 1e-12, 1e-3])
def test_derivatives_are_exact_from_a_start_barely_above_zero(start):
    model = Model(["A -> B : A", "B -> : 2*B"], initial={"A": 1, "B": 1})
    exact = np.exp(-T) + (start - 1) * np.exp(-2 * T)
    problem = fit(model, {"t": T, "b": exact + 1e-3 * np.sin(T)}, observe={"b": "B"}, free=["B"], restarts=0)._problem
    point = descend(problem, np.arcsinh([start / 1e-3]))
    assert point.jacobian[0] / (-1e-3 * np.cosh(point.x[0])) == pytest.approx(np.exp(-2 * T), abs=1e-5)


def test_the_table_of_a_forecast(nsfd, examples, tmp_path):
    words = "--observe in_bed=I --free beta --free gamma --loss negbin --forecast 3 --show Rt --show S"
    files = ["--out", tmp_path / "f.csv", "--plot", tmp_path / "f.png"]
    done = nsfd("fit", examples / "school.toml", examples / "school.csv", *words.split(), *files)
    assert done.status == 0 and "median" in done.err and "median" not in done.out
    table = np.genfromtxt(tmp_path / "f.csv", delimiter=",", names=True)
    assert table.dtype.names[:5] == ("t", "in_bed", "in_bed_low", "in_bed_high", "Rt") and table["t"][-1] == 17
    assert table["Rt_low"][0] > 1 > table["Rt_high"][-1] and (tmp_path / "f.png").exists()


def test_a_forecast_past_a_series_and_bad_arguments():
    series = {"s": {"at": [0, 9], "values": [1, 2]}}
    model = Model(["-> X : a*s"], initial={"X": 0}, parameters={"a": 1}, series=series)
    found = fit(model, {"t": T, "n": COUNTS}, observe={"n": "flow(0, X)"}, free=["a"], loss="poisson")
    with pytest.warns(NsfdWarning, match="past the end of the series s, at t = 9"):
        found.predict([10])
    for times, level in (([], 0.9), ([3, 2], 0.9), ([-1], 0.9), ([9], 95)):
        with pytest.raises(InputError):
            found.predict(times, level)
