import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.integrate import odeint

from nsfd_core import InputError, Model, NsfdWarning, SolveError, fit, solve

DAYS = np.arange(1.0, 15)
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
SQUARES = {"beta": 1.669226, "gamma": 0.443450}
POISSON = {"beta": 1.689435, "gamma": 0.476117}


def sir(beta, gamma, times=DAYS, start=(762, 1, 0)):
    """SciPy's states at 0 and at the times."""

    def rhs(y, _):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1], gamma * y[1]]

    return odeint(rhs, start, [0, *times], rtol=1e-11, atol=1e-11).T


def minus_log_likelihood(loss, beta, gamma):
    """From scipy.stats, with the variance or the dispersion at its best."""
    mean = sir(beta, gamma)[1, 1:]
    if loss == "poisson":
        return -stats.poisson.logpmf(IN_BED, mean).sum()
    if loss == "negbin":
        return optimize.minimize_scalar(
            lambda k: -stats.nbinom.logpmf(IN_BED, k, k / (k + mean)).sum(), bounds=(0.1, 1000)
        ).fun
    if loss == "lognormal":
        return -stats.lognorm.logpdf(IN_BED, np.sqrt(np.mean(np.log(IN_BED / mean) ** 2)), scale=mean).sum()
    return -stats.norm.logpdf(IN_BED, mean, np.sqrt(np.mean((IN_BED - mean) ** 2))).sum()


@pytest.mark.parametrize(("name", "start"), [("school.csv", None), ("school_spreadsheet.csv", "1978-01-21")])
def test_school_values(fit_school, examples, either_way, name, start):
    squares = fit_school(data=examples / name, start=start)
    assert squares.estimates == pytest.approx(SQUARES, rel=1e-5)
    assert squares.loss == pytest.approx(4121.94, rel=1e-5)
    assert squares.sigma == pytest.approx(math.sqrt(4121.94 / 12), rel=1e-5)
    assert squares.converged and squares.warnings == []
    assert fit_school(data=examples / name, start=start, loss="poisson").estimates == pytest.approx(POISSON, rel=1e-5)


@pytest.mark.parametrize("loss", ["lognormal", "poisson", "negbin"])
def test_likelihoods_are_those_of_scipy(fit_school, loss):
    found = fit_school(loss=loss)
    search = {"method": "Nelder-Mead", "options": {"xatol": 1e-6}}
    best = optimize.minimize(lambda p: minus_log_likelihood(loss, *p), [1.7, 0.5], **search)
    assert list(found.estimates.values()) == pytest.approx(best.x, rel=1e-4)
    assert found.loss == pytest.approx(best.fun, abs=1e-3)


@pytest.mark.parametrize("loss", ["squares", "lognormal", "poisson", "negbin"])
def test_intervals_end_where_scipys_profile_crosses_the_threshold(fit_school, loss):
    found = fit_school(loss=loss)
    lowest = minus_log_likelihood(loss, **found.estimates)
    level = stats.chi2.ppf(0.95, 1) if loss == "poisson" else 14 * math.log1p(stats.f.ppf(0.95, 1, 12) / 12)

    def rise(at):
        profile = optimize.minimize_scalar(lambda x: minus_log_likelihood(loss, *at(x)), bounds=(0.3, 0.9))
        return 2 * (profile.fun - lowest)

    assert found.r0 == pytest.approx(found.estimates["beta"] / found.estimates["gamma"])
    assert found.r0_interval[0] < found.r0 < found.r0_interval[1]
    for end in (0, 1):
        beta, gamma, r0 = found.intervals["beta"][end], found.intervals["gamma"][end], found.r0_interval[end]
        for at in (lambda x, b=beta: (b, x), lambda x, g=gamma: (3 * x, g), lambda x, r=r0: (r * x, x)):
            assert rise(at) == pytest.approx(level, rel=5e-3)


def test_intervals_are_near_those_of_the_known_standard_errors(fit_school):
    widths = [high - low for low, high in fit_school().intervals.values()]
    assert widths == pytest.approx(2 * stats.t.ppf(0.975, 12) * np.array([0.02571, 0.01557]), rel=0.04)


@given(beta=st.floats(-2.5, 2.5), gamma=st.floats(-3, 2), loss=st.sampled_from(["squares", "poisson"]))
def test_poor_first_guesses_reach_the_optimum(fit_school, beta, gamma, loss):
    found = fit_school(parameters={"beta": 10**beta, "gamma": 10**gamma}, loss=loss)
    assert found.estimates == pytest.approx(SQUARES if loss == "squares" else POISSON, rel=1e-4)


def test_restarts_find_a_period_that_one_search_misses(fit_school):
    model = Model(["-> X : 1 + sin(2*pi*t/period)", "X -> : X"], initial={"X": 1}, parameters={"period": 9})
    t = np.arange(1, 41) / 2
    w = 2 * np.pi / 3.3
    exact = 1 + (np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-t)) / (1 + w * w)
    options = {"free": {"period": (1, 12)}, "observe": "X", "model": model, "data": {"t": t, "in_bed": exact}}
    assert abs(fit_school(**options, restarts=0).estimates["period"] - 3.3) > 1
    first, again = fit_school(**options), fit_school(**options)
    assert first.estimates == again.estimates == pytest.approx({"period": 3.3}, rel=1e-5)
    assert first.warnings == []


def test_the_warnings_at_a_poor_local_minimum_name_a_remedy_that_works(fit_school):
    flows, initial = ["S -> I : beta*S*I/1e6", "I -> R : 0.2*I"], {"S": 999_990, "I": 10, "R": 0}
    data = {"day": range(7, 57, 7), "in_bed": [6, 17, 24, 61, 98, 221, 385, 840]}
    options = {"model": Model(flows, initial=initial, parameters={"beta": 0.4}), "data": data, "loss": "poisson"}
    poor, good = (fit_school({"beta": (0, 2), "rho": (0, 1)}, "rho*flow(S, I)", restarts=n, **options) for n in (0, 30))
    assert len(poor.warnings) == 2 and all("local minimum" in w and "--restarts 30" in w for w in poor.warnings)
    assert good.loss < poor.loss - 150 and good.warnings == []


def test_several_columns_with_gaps_a_start_that_follows_and_a_reporting_rate():
    model = Model(
        ["S -> I : beta*S*I/763", "I -> R : gamma*I"],
        initial={"S": "763 - I0 - 20", "I": "I0", "R": 5},
        parameters={"beta": 1, "gamma": 1, "I0": 1},
    )
    times = np.array([1, 2, 3, 4, 5, 6.25, 7, 8, 9])
    S, _, R = sir(1.8, 0.4, times, (739, 4, 20))
    data = {"t": times, "cases": -0.3 * np.diff(S), "immune": R[1:]}
    data["cases"][3] = data["immune"][0] = math.nan
    free = {"beta": None, "gamma": (0.1, 2), "I0": (0, 700), "R": (0, None), "rho": (0, 1)}
    found = fit(model, data, observe={"cases": "rho*flow(S, I)", "immune": "R"}, free=free)
    assert found.estimates == pytest.approx({"beta": 1.8, "gamma": 0.4, "I0": 4, "R": 20, "rho": 0.3}, rel=1e-4)
    assert found.model.initial == pytest.approx({"S": 739, "I": 4, "R": 20}, rel=1e-4)
    assert found.fitted["cases"] == pytest.approx(-0.3 * np.diff(S), rel=1e-4)
    assert found.warnings == [] and found.r0 is None and found.r0_interval is None


@pytest.mark.parametrize("steps", [{}, {"method": "rk4", "h": 0.07}])
def test_the_times_of_a_switch_and_an_event_can_be_free(steps):
    model = Model(
        ["-> X : 2 if t < stop else 0", "X -> Y : X/2"],
        initial={"X": 0, "Y": 0},
        parameters={"stop": 2, "when": 5, "size": 1},
        events=[{"at": "when", "set": {"X": "X + size"}}],
    )
    t = np.arange(0.0, 13)
    X = 4 * (1 - np.exp(-np.minimum(t, 3.4) / 2)) * np.exp(-np.maximum(t - 3.4, 0) / 2)
    X += 5 * (t > 7.3) * np.exp(-(t - 7.3) / 2)
    Y = 2 * np.minimum(t, 3.4) + 5 * (t > 7.3) - X
    free = {"stop": (0, 12), "when": (0, 12), "size": None}
    found = fit(model, {"t": t[1:], "y": np.diff(Y)}, observe={"y": "flow(X, Y)"}, free=free, **steps)
    assert found.estimates == pytest.approx({"stop": 3.4, "when": 7.3, "size": 5}, rel=1e-4)


def test_a_guess_many_decades_too_large_costs_no_digits(fit_school):
    found, plain = fit_school(["beta", "gamma", "k"], "1e11*k*I"), fit_school(["beta", "gamma", "k"], "k*I")
    assert 1e11 * found.estimates["k"] == pytest.approx(plain.estimates["k"], rel=1e-4)
    assert 1e11 * np.array(found.intervals["k"]) == pytest.approx(plain.intervals["k"], rel=1e-3)
    assert found.warnings == []


def test_a_value_may_be_negative_if_its_bounds_allow(fit_school):
    data = {"day": DAYS, "in_bed": sir(1.7, 0.45)[1, 1:] - 0.5}
    found = fit_school({"beta": None, "gamma": None, "c": (-math.inf, None)}, "I + c", data=data)
    assert found.estimates == pytest.approx({"beta": 1.7, "gamma": 0.45, "c": -0.5}, rel=1e-3)


def test_repeated_measurements_weigh_twice(fit_school):
    found = fit_school(data={"day": np.tile(DAYS, 2), "in_bed": np.tile(IN_BED, 2)}, repeats="keep")
    assert found.estimates == pytest.approx(SQUARES, rel=1e-5)
    assert found.loss == pytest.approx(2 * 4121.94, rel=1e-5)


@pytest.mark.parametrize("method", ["matrix-2", "nsfd", "mprk22"])
def test_a_fixed_scheme_recovers_the_values_behind_its_own_output(school, fit_school, method):
    run = solve(school, (0, 14), method, h=0.4, t_eval=DAYS, parameters=SQUARES)
    found = fit_school(data={"day": DAYS, "in_bed": run["I"]}, method=method, h=0.4, restarts=0)
    assert found.estimates == pytest.approx(SQUARES, rel=1e-8)
    assert 0 < found.solves < 100


def test_beta_and_N_cannot_be_told_apart(school, examples):
    with pytest.warns(NsfdWarning, match="^beta and N cannot be told apart"):
        found = fit(school, examples / "school.csv", observe={"in_bed": "I"}, free=["beta", "gamma", "N"])
    assert found.converged
    assert found.estimates["beta"] / found.estimates["N"] == pytest.approx(1.669226 / 763, rel=1e-4)
    with pytest.warns(NsfdWarning, match="open for beta, N"):
        assert found.intervals["beta"] == found.intervals["N"] == (0, math.inf)
    assert found.r0_interval == pytest.approx((3.51, 4.04), rel=0.02)  # it depends on their ratio alone


def test_early_growth_does_not_tell_beta_from_gamma(fit_school):
    found = fit_school(data={"day": [0.5, 1, 1.5, 2, 2.5], "in_bed": [2, 3, 6, 10, 18]}, loss="poisson")
    assert any(note.startswith("beta and gamma cannot be told apart") for note in found.warnings)


def test_a_twin_minimum_is_reported_and_spanned(fit_school):
    model = Model(["A -> B : fast*A", "B -> : slow*B"], initial={"A": 10, "B": 0}, parameters={"fast": 1, "slow": 0.3})
    level = 12.5 * (np.exp(-0.2 * DAYS) - np.exp(-DAYS)) + 0.02 * np.cos(3 * DAYS)
    options = {"model": model, "observe": "B", "data": {"day": DAYS, "in_bed": level}}
    found = fit_school(["fast", "slow", "A"], **options)
    assert "cannot tell this fit from another" in found.warnings[0]
    one = fit_school({"fast": (0.5, 5), "slow": (0, 0.5), "A": None}, **options)
    assert one.warnings == []
    for name in ("fast", "slow"):  # the two rates can trade places
        assert found.intervals[name] == pytest.approx((one.intervals["slow"][0], one.intervals["fast"][1]), rel=1e-3)


def test_a_bound_is_reported_and_ends_the_interval(fit_school):
    found = fit_school({"beta": (0.5, 1.5), "gamma": None})
    held = optimize.minimize_scalar(lambda g: minus_log_likelihood("squares", 1.5, g), bounds=(0.1, 1))
    assert found.estimates == pytest.approx({"beta": 1.5, "gamma": held.x}, rel=1e-4)
    assert found.intervals["beta"][0] < found.intervals["beta"][1] == 1.5
    assert found.converged and [note[:35] for note in found.warnings] == ["beta sits on its upper bound, 1.5. "]


def test_r0_is_held_by_the_bounds_of_what_it_depends_on(fit_school):
    found = fit_school({"beta": (1.66, 1.68), "gamma": (0.44, 0.45)})
    assert found.intervals == {"beta": (1.66, 1.68), "gamma": (0.44, 0.45)}
    assert found.r0_interval == pytest.approx((1.66 / 0.45, 1.68 / 0.44), rel=1e-3)


def test_a_search_that_is_stopped_on_its_way_down_has_not_converged(fit_school):
    found = fit_school(observe="I + 1e-9*sqrt(1.4 - beta)")
    assert not found.converged and "did not converge" in found.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["beta", "gamma", "R"]}, "the data say nothing about R"),
        ({"loss": "poisson"}, "scatter more than Poisson"),
        ({"observe": "S"}, "a horizontal line fits the data better"),
        ({"loss": "negbin", "data": {"day": DAYS, "in_bed": IN_BED + 0.5}}, "row 1.*not a whole number"),
        ({"data": {"day": DAYS, "in_bed": IN_BED - 3.5}}, "row 1.*negative.*noise"),
        (
            {"observe": "flow(S, I)", "start": 1},
            "row 2.*left out.*hold at 1,.*period of 1 like the others, give --start 0",
        ),
        ({"observe": "flow(S, I)", "data": {"day": [1, 2, 3, 6], "in_bed": [3, 8, 26, 500]}}, "row 4.*period of 3"),
        ({"observe": "flow(S, I)", "start": 0.5}, "row 2.*only the period of 0.5"),
    ],
)
def test_caveats(fit_school, options, message):
    with pytest.warns(NsfdWarning, match=message) as caught:
        found = fit_school(**options)
    assert found.warnings == [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["betta"]}, 'unknown parameter or state "betta". Did you mean "beta"'),
        ({"parameters": {"gama": 1}}, 'Did you mean "gamma"'),
        ({"free": []}, "free takes 1 to"),
        ({"free": ["beta", "beta"]}, "twice"),
        ({"free": {"beta": 2}}, "not a pair"),
        ({"free": {"beta": (2, 1)}}, "low < high"),
        ({"free": {"beta": (0, math.nan)}}, "not a finite number"),
        ({"free": {"I": (-1, 5)}}, "0 or more for an initial value"),
        ({"observe": "J"}, 'observe "in_bed=J": unknown name "J"'),
        ({"observe": "flow(S, R)"}, "nothing flows from S to R. The model's flows are: S -> I, I -> R"),
        ({"observe": "flow(S)"}, "flow takes two states"),
        ({"observe": "log(I - I)"}, "not a finite number"),
        ({"loss": "normal"}, "unknown loss"),
        ({"restarts": -1}, "whole number"),
        ({"seed": 0.5}, "whole number"),
        ({"method": "rk4"}, "h"),
        ({"h": 0.1}, "auto"),
        ({"method": "rk4", "h": 1e-30}, "too small"),
        ({"data": {"day": [1, 2], "in_bed": [3, 8]}}, "2 observations are too few"),
        ({"data": {"day": [1, 2, 3], "in_bed": [3, -8, 9]}}, 'row 2, column "in_bed": -8 is negative'),
        ({"data": {"day": [1, 2, 3], "in_bed": [3, 0, 9]}, "loss": "lognormal"}, "row 2.*no logarithm"),
        ({"observe": "R", "start": 1, "loss": "poisson"}, "row 2.*gives 0 where 3 was observed"),
    ],
)
def test_refusals(fit_school, options, message):
    with pytest.raises(InputError, match=message):
        fit_school(**options)


def test_a_model_that_never_runs_raises_the_solvers_error(fit_school):
    model = Model(["-> I : k*I^2"], initial={"I": 1}, parameters={"k": 1})
    with pytest.raises(SolveError, match="No other values"):
        fit_school({"k": (1, 2)}, model=model, restarts=1, rtol=1e-2)


def test_the_plot_shows_the_data_the_fit_and_the_residuals(fit_school):
    found = fit_school()
    top, bottom = found.plot().axes
    points, curve = top.lines
    assert points.get_ydata() == pytest.approx(IN_BED)
    assert curve.get_ydata()[1:] == pytest.approx(sir(*SQUARES.values(), curve.get_xdata()[1:])[1, 1:], rel=1e-4)
    assert bottom.lines[-1].get_ydata() == pytest.approx(IN_BED - found.fitted["in_bed"])


def test_a_small_fit_imports_nothing_slow(examples, tmp_path, monkeypatch):
    script = (
        "import sys; from nsfd_core import fit\n"
        "f = fit('school.toml', 'school.csv', observe={'in_bed': 'I'}, free=['beta', 'gamma'])\n"
        "assert f.intervals and f.r0_interval\n"
        "print(sorted({'numba', 'sympy', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    monkeypatch.setenv("NSFD_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(examples.parent))
    assert subprocess.run([sys.executable, "-c", script], cwd=examples, capture_output=True).stdout == b"[]\n"
