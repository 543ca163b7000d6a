"""Interval ends against refits by SciPy, and priors and samples against quadrature."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special, stats

from nsfd_core import InputError, Model, fit
from nsfd_core.fitting import smc
from nsfd_core.progress import Progress

HERE = Path(__file__).with_name("reported")
STEADY = Model(["-> X : a"], initial={"X": 0}, parameters={"a": 1})
COUNTS = {"t": np.arange(1.0, 9), "n": np.array([3, 7, 4, 6, 2, 5, 8, 4])}

pytestmark = pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")


def chain_squares(k1, k2):
    """The exact sum of squares of A -> B -> C. The two rates can be swapped, so each minimum has a mirror image."""
    t, y = np.loadtxt(HERE / "chain.csv", delimiter=",", skiprows=1).T
    return np.square(100 * (1 - (k2 * np.exp(-k1 * t) - k1 * np.exp(-k2 * t)) / (k2 - k1)) - y).sum()


def fit_chain(k1_bounds, k2_bounds, guess):
    options = {"free": {"k1": k1_bounds, "k2": k2_bounds}, "parameters": {"k2": guess}, "restarts": 0}
    found = fit(HERE / "chain.toml", HERE / "chain.csv", observe={"C": "C"}, **options)
    return found, found.loss * (1 + stats.f.ppf(0.95, 1, 5) / 5)


CHAIN_STARTS = [((1e-5, 1e5), 1e4), (None, 1e4), ((5.3, 1e5), 100), ((1e-30, None), 100), ((1e-30, None), 1e4)]


@pytest.mark.parametrize(("bounds", "guess"), CHAIN_STARTS)
def test_an_interval_does_not_run_to_a_bound_that_the_data_reject(bounds, guess):
    """The bound on k1 rules out the mirror image. k2 may run out to 1e10, where its derivatives are noise."""
    found, level = fit_chain((0, 1), bounds, guess)
    k2 = found.intervals["k2"][0]
    assert optimize.minimize_scalar(chain_squares, bounds=(0.1, 1), args=(k2,)).fun == pytest.approx(level, rel=3e-3)
    assert k2 == pytest.approx(5.358, rel=3e-3)
    assert found.intervals["k1"] == pytest.approx((0.28203, 0.33032), rel=1e-3)


@pytest.mark.parametrize(("bounds", "guess"), CHAIN_STARTS)
def test_intervals_span_a_second_minimum_just_when_a_warning_names_it(bounds, guess):
    """Each rate may lie in [0.28203, 0.33032] or above 5.358. Rounding decides if a profile meets the mirror image."""
    found, level = fit_chain(None, bounds, guess)
    ends = [*found.intervals["k1"], found.intervals["k2"][0]]
    if any("cannot tell this fit from another" in note for note in found.warnings):
        assert ends == pytest.approx([0.28203, np.inf, 0.28203], rel=1e-3)
        assert chain_squares(1e12, ends[2]) == pytest.approx(level, rel=3e-3)
    else:
        assert ends == pytest.approx([0.28203, 0.33032, 5.358], rel=1e-3)


@pytest.mark.parametrize("digits", [1, 4, 12])
def test_values_are_said_to_be_confounded_just_when_their_intervals_are_wide(digits):
    model = Model(["A -> : (a + b)*A"], initial={"A": 100}, parameters={"a": 0.1, "b": 0.1})
    t = np.arange(1.0, 9)
    data = {"t": t, "y": np.round(100 * np.exp(-0.3 * t), digits)}
    for observed, free, confounded in (("c*A", ["c", "A", "a"], True), ("A", ["a", "A"], False)):
        found = fit(model, data, observe={"y": observed}, free=free)
        said = [note for note in found.warnings if "told apart" in note]
        assert [note.startswith("c and A") for note in said] == [True] * confounded
        assert [name for name, (low, high) in found.intervals.items() if high > np.e * low] == free[: 2 * confounded]


def test_a_narrow_interval_is_not_called_confounded_by_its_jacobian():
    """Two nearly equal rates: their derivatives are parallel, but any real split bends the curve."""
    model = Model(["A -> : a*A", "B -> : b*B"], initial={"A": 50, "B": 50}, parameters={"a": 0.31, "b": 0.29})
    t = np.arange(1.0, 13)
    data = {"t": t, "y": 100 * np.exp(-0.3 * t - 1e-4 * t**2) + 0.05 * np.cos(3 * t)}
    found = fit(model, data, observe={"y": "A + B"}, free=["a", "b"])
    assert all(high < 1.5 * low for low, high in found.intervals.values())
    assert not any("told apart" in note for note in found.warnings)


def test_the_sample_reaches_a_plateau_that_holds_most_of_the_posterior():
    """Seven fortnights of measles in Niamey, from the course data in kingaa/sbied. The best fit has N = 372."""
    options = {"free": {"beta": None, "I0": None, "N": (100, 3e5)}, "loss": "negbin"}
    found = fit(HERE / "niamey.toml", HERE / "niamey.csv", observe={"cases": "flow(S, I)"}, **options)
    for seed in range(2):
        assert (found.sample(2000, seed)["N"] > 5000).mean() == pytest.approx(0.97, abs=0.02)
    assert found.predict([8], seed=1)["cases"][:, 0] == pytest.approx([13, 120, 580], rel=0.25)
    assert found.warnings == []


def test_runs_that_disagree_are_reported():
    def two_peaks(z):
        return np.logaddexp(-np.square((z[:, 0] - 2) / 1e-3), -np.square((z[:, 0] + 2) / 1e-3))

    guess = smc.Mixture([smc.MultivariateT(np.zeros(1), np.eye(1))], np.ones(1))
    warned = [smc.draw(two_peaks, guess, ["a"], 200, seed, smc.Effort(0, 0), Progress(False))[1] for seed in range(5)]
    assert all("two independent runs of the sampler disagree on a" in notes[0] for notes in warned)
    assert smc.draw(lambda z: -np.square(z[:, 0]), guess, ["a"], 2000, 0, smc.Effort(), Progress(False))[1] == []


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        ("lognormal(3, 0.1)", stats.lognorm(0.1, scale=3)),
        ("Normal(7, 1/2)", stats.norm(7, 0.5)),
        ("uniform(4.5, 20)", stats.uniform(4.5, 15.5)),
        ("log-uniform(1e-9, 5)", stats.loguniform(1e-9, 5)),
        (stats.gamma(40, scale=0.1), stats.gamma(40, scale=0.1)),
    ],
)
def test_priors(prior, exact):
    found = fit(STEADY, COUNTS, observe={"n": "flow(0, X)"}, free=["a"], loss="poisson", priors={"a": prior})
    a = np.linspace(1, 12, 20001)
    likelihood = stats.poisson.logpmf(COUNTS["n"][:, None], a).sum(axis=0)
    posterior = special.softmax(likelihood + exact.logpdf(a)).cumsum()
    assert stats.kstest(found.sample(4000)["a"], lambda x: np.interp(x, a, posterior)).statistic < 0.035
    flat = "uniform" in str(prior)
    objective = -2 * likelihood + (np.where(exact.pdf(a) > 0, 0, np.inf) if flat else special.ndtri(exact.cdf(a)) ** 2)
    inside = a[objective < objective.min() + 3.841]
    assert found.estimates["a"] == pytest.approx(a[objective.argmin()], abs=3e-3)
    assert found.intervals["a"] == pytest.approx(inside[[0, -1]], abs=3e-3)
    assert found.loss == pytest.approx(-stats.poisson.logpmf(COUNTS["n"], found.estimates["a"]).sum())


def test_a_prior_closes_a_ridge_and_leaves_the_loss_a_sum_of_squares(fit_school):
    found, plain = fit_school(["beta", "gamma", "N"], priors={"N": "normal(763, 20)"}), fit_school()
    assert found.estimates == pytest.approx(plain.estimates | {"N": 763}, rel=1e-4) and found.warnings == []
    assert [found.loss, found.sigma] == pytest.approx([plain.loss, plain.sigma])
    assert found.sample(2000)["N"].std() == pytest.approx(20, rel=0.08)


def test_a_prior_that_the_data_contradict():
    found = fit(STEADY, COUNTS, observe={"n": "flow(0, X)"}, free="a", loss="poisson", priors={"a": "lognormal(1, .2)"})
    assert "the prior and the data disagree" in found.warnings[0]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta": "lognorm(1, 2)"}, 'unknown distribution "lognorm". Did you mean "lognormal"'),
        ({"beta": "lognormal(1)"}, r"two numbers in brackets. Write lognormal\(MEDIAN, SD\)"),
        ({"beta": "normal(1, 2, 3)"}, "two numbers"),
        ({"beta": "normal(1, x)"}, 'unknown name "x"'),
        ({"beta": "normal(1, 0)"}, "standard deviation above 0"),
        ({"beta": "lognormal(-1, 1)"}, "median above 0"),
        ({"beta": "uniform(2, 1)"}, "LOW < HIGH"),
        ({"beta": "loguniform(0, 1)"}, "0 < LOW"),
        ({"beta": "normal(1e999, 1)"}, "--prior"),
        ({"beta": (1, 2)}, "continuous distribution"),
        ({"beta": stats.poisson(3)}, "continuous distribution"),
        ({"beta": stats.norm}, "continuous distribution"),
        ({"beta": stats.norm(1, -1)}, "valid parameters"),
        ({"gamma": "uniform(6, 7)"}, "no value within its bounds"),
        ({"N": "normal(763, 9)"}, "not free"),
        ({"bta": "normal(1, 1)"}, 'Did you mean "beta"'),
        ("beta", "priors maps"),
    ],
)
def test_malformed_priors(fit_school, priors, message):
    with pytest.raises(InputError, match=message):
        fit_school({"beta": None, "gamma": (0, 5)}, priors=priors)


def test_bands_hold_simulated_counts():
    """The quick form of the benchmark: 80 outbreaks in their growth, with six later counts each."""
    model = Model(["-> X : r*X"], initial={"X": 10}, parameters={"r": 0.1})
    t, held = np.arange(1.0, 21), []
    for seed in range(80):
        random = np.random.default_rng(seed)
        mean = random.uniform(5, 20) * np.exp(random.uniform(0.05, 0.2) * t)
        counts = random.poisson(random.gamma(8, mean / 8))
        found = fit(model, {"t": t[:14], "n": counts[:14]}, observe={"n": "X"}, free=["r", "X"], loss="negbin")
        low, _, high = found.predict(t[14:])["n"]
        held.append((low <= counts[14:]) & (counts[14:] <= high))
    assert 0.9 <= np.mean(held) <= 0.99


DECAY = Model(["A -> : k*A"], initial={"A": "A0"}, parameters={"k": 0.2, "A0": 100})


def decay(t, amounts, **options):
    return fit(DECAY, {"t": t, "A": amounts}, observe={"A": "A"}, free=["k", "A0"], **options)


@pytest.mark.parametrize("loss", ["squares", "lognormal"])
@pytest.mark.parametrize("change", ["vague priors", "limits far above the curve"])
def test_what_adds_no_information_narrows_no_interval(loss, change):
    t, amounts = [1, 2, 4, 6, 9], [85, 66, 47, 29, 18]
    plain = decay(t, amounts, loss=loss)
    if change == "vague priors":
        other = decay(t, amounts, loss=loss, priors={"k": "lognormal(0.2, 30)", "A0": "normal(100, 1e4)"})
    else:
        other = decay([*t, 40, 50, 60, 70], [*amounts, *["<15"] * 4], loss=loss)
    assert other.sigma == pytest.approx(plain.sigma, rel=1e-3)
    for name, ends in plain.intervals.items():
        assert other.intervals[name] == pytest.approx(ends, rel=1e-3)


def test_a_narrow_prior_gives_the_interval_of_a_fixed_value():
    t, amounts = [1, 2, 4, 6, 9], [85, 66, 47, 29, 18]
    fixed = fit(DECAY, {"t": t, "A": amounts}, observe={"A": "A"}, free=["k"])
    narrow = decay(t, amounts, priors={"A0": "normal(100, 0.01)"})
    assert narrow.intervals["k"] == pytest.approx(fixed.intervals["k"], rel=1e-3)


def test_priors_do_not_stand_in_for_the_observations_that_a_scatter_needs():
    priors = {"k": "lognormal(0.2, 0.5)", "A0": "lognormal(100, 0.5)"}
    with pytest.raises(InputError, match="can pass through all 2 observations"):
        decay([1, 4], [85, 40], priors=priors)
    low, high = decay([1, 4], [85, 40], priors=priors, loss="poisson").intervals["k"]
    assert high > 2 * low
