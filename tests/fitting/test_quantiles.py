"""Tables of quantiles, scenarios, backtests, and how results print and plot."""

import csv
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from nsfd_core import InputError, Model, fit

HERE = Path(__file__).with_name("reported")
STEADY = Model(["-> X : a"], initial={"X": 0}, parameters={"a": 1})
COUNTS = np.array([30, 37, 24, 36, 22, 35, 28, 34, 31, 19, 52, 33])
SHARES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])

pytestmark = pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")


def steady(times=range(1, 13), model=STEADY, observed="flow(0, X)", **options):
    data = {"t": times, "n": COUNTS[: len(times)]}
    return fit(model, data, observe={"n": observed}, free="a", loss="poisson", **options)


def test_the_long_table_has_the_exact_quantiles():
    forecast = steady(pd.date_range("2020-01-02", periods=12), start="2020-01-01").forecast("2020-01-15", "hub")
    frame = forecast.to_frame()
    assert list(frame) == ["t", "date", "column", "quantile", "value"] and len(frame) == 2 * 23
    assert frame["date"].astype(str).unique().tolist() == ["2020-01-14", "2020-01-15"]
    assert frame["quantile"][:23].tolist() == [0.01, 0.025, *np.round(np.arange(0.05, 0.96, 0.05), 2), 0.975, 0.99]
    assert forecast["value"] == pytest.approx(stats.nbinom.ppf(frame["quantile"], COUNTS.sum(), 12 / 13), abs=1)
    assert "2020-01-15" in repr(forecast) and "97.5%" in repr(forecast)


@pytest.mark.parametrize(
    ("dates", "span", "later"),
    [
        (["2021-11-30", "2021-12-31", "2022-01-31"], 59, ["2022-02-28", "2022-03-31"]),
        (["2023-11", "2023-12", "2024-01"], "2024-03-01", ["2024-02-01", "2024-03-01"]),
        (["2023-10-30", "2023-11-30", "2024-01-30"], 31, ["2024-02-29", "2024-03-30"]),
        (["2021-03-31", "2021-06-30", "2021-09-30"], 100, ["2021-12-31", "2022-03-31"]),
        (["2021-07-01", "2022-07-01", "2023-07-01"], 1, ["2024-07-01"]),
        (["2021-01-04", "2021-02-01", "2021-03-01"], 28, ["2021-03-29"]),
    ],
)
def test_months_quarters_and_years_go_by_the_calendar(dates, span, later):
    assert steady(dates, start="2020-12-01").forecast(span, [0.5]).date.astype(str).tolist() == later


def test_the_command_writes_quantiles_of_months(nsfd, tmp_path):
    (data := tmp_path / "d.csv").write_text((HERE / "months.csv").read_text().replace("cases", '"-new, all"'))
    words = ["fit", HERE / "months.toml", data, "--observe=-new, all=flow(S, I)", "--free", "beta"]
    words += ["--start", "2021-12-31", "--forecast", "2023-02-28", "--quantiles", "0.9,0.1,0.5"]
    assert nsfd(*words, "--out", tmp_path / "f.csv").status == 0
    rows = list(csv.DictReader((tmp_path / "f.csv").read_text().splitlines()))
    medians = {row["date"]: float(row["value"]) for row in rows if row["quantile"] == "0.5"}
    assert [medians["2022-09-30"], medians["2023-02-28"]] == pytest.approx([55728, 1674], abs=1)
    assert {row["column"] for row in rows} == {"'-new, all"} and len(rows) == 18
    assert json.loads(nsfd(*words, "--json").out)["forecast"]["value"] == [float(row["value"]) for row in rows]


def test_a_scenario_holds_from_the_last_row_on():
    events = [{"at": "when", "set": {"X": "X + 1000"}}]
    model = Model(["-> X : a"], initial={"X": "X0"}, parameters={"a": 1, "when": 20, "X0": 0}, events=events)
    found = steady(model=model, observed="rho*flow(0, X)", parameters={"rho": 1})
    a = np.median(found.sample(2000)["a"])
    for scenario, ends in (({"a": 2}, 12 * a + 6), ({"a": "a/2"}, 13.5 * a), ({"when": 14}, 15 * a + 1000)):
        forecast = found.forecast(3, [0.5], outputs=["X"], parameters=scenario)
        assert forecast.value[-1] == pytest.approx(ends, rel=1e-3)
    assert found.predict([12, 13], noise=False, parameters={"rho": 3})["n"][1] == pytest.approx([a, 3 * a], rel=1e-3)
    for scenario, message in (
        ({"X0": 5}, "no rate, event or output depends on it"),
        ({"X": 5}, "is a state"),
        ({"a": -1}, "negative rate"),
    ):
        with pytest.raises(InputError, match=message):
            found.forecast(3, parameters=scenario)
    with pytest.raises(InputError, match="would move an event that lies within the data"):
        steady(model=model, observed="X/t").forecast(3, parameters={"when": 5})


def test_a_backtest_has_the_scores_of_the_exact_forecasts():
    backtest, random = steady().backtest(3, 2), np.random.default_rng(0)
    assert backtest.cuts == [8, 9, 10] and backtest.observations == 6
    ours, naive, y = [], [], np.concatenate([COUNTS[cut : cut + 2] for cut in (8, 9, 10)])[:, None]
    for cut in (8, 9, 10):
        ours += [stats.nbinom.ppf(SHARES, COUNTS[:cut].sum(), cut / (cut + 1))] * 2
        steps = random.choice(np.diff(COUNTS[:cut]), (2, 100_000)) * random.choice([-1, 1], (2, 100_000))
        naive += np.quantile(np.maximum(COUNTS[cut - 1] + steps.cumsum(axis=0), 0), SHARES, axis=1).T.tolist()

    def score(forecast, scale):
        error = scale(y) - scale(forecast)
        return np.mean(error * (SHARES - (error < 0)))

    exact = [score(forecast, scale) for scale in (np.log1p, np.array) for forecast in (ours, naive)]
    found = [backtest.score, backtest.naive_score, backtest.count_score, backtest.naive_count_score]
    assert found == pytest.approx(exact, rel=0.04) and backtest.coverage == pytest.approx(2 / 6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--forecast 3 --backtest 10", "the data allow 9 cuts"),
        ("--forecast 30 --backtest 1", "Give a shorter span, or add data"),
        ("--backtest 0", "from 1 to"),
        ("--quantiles hub", "Say how far to forecast"),
        ("--forecast 3 --quantiles 10,50,90", "probabilities between 0 and 1"),
        ("--forecast 3 --quantiles median", "or hub"),
        ("--prior beta", "is not a name and a value"),
        ("--prior beta=gamma(1,2)", "unknown distribution"),
        ("--random-walk N --set N=-1", "has a negative rate"),
    ],
)
def test_bad_flags(nsfd, examples, words, message):
    usual = ["--observe", "in_bed=I", "--free", "beta", "--free", "gamma"]
    done = nsfd("fit", examples / "school.toml", examples / "school.csv", *usual, *words.split())
    assert (done.status, done.out) == (2, "") and message in done.err


def test_the_command_reports_a_backtest(nsfd, examples):
    words = ["fit", examples / "school.toml", examples / "school.csv", "--observe", "in_bed=I", "--free", "beta"]
    report = json.loads(nsfd(*words, "--backtest", "2", "--forecast", "2", "--json").out)["backtest"]
    assert report["cuts"] == [10, 12] and {"coverage", "score", "naive_score"} <= set(report)
    assert f"held {report['coverage']:.0%} of 4" in nsfd(*words, "--backtest", "2", "--forecast", "2").out


def test_a_fit_and_its_sample_print_their_intervals(fit_school):
    found = fit_school()
    assert str(found).splitlines()[1].split() == ["beta", "1.66923", "1.6158", "to", "1.7249"]
    name, *numbers = repr(found.sample(2000)).splitlines()[2].replace(" to ", " ").split()
    assert name == "beta" and list(map(float, numbers)) == pytest.approx([1.669, 1.616, 1.725], abs=0.01)


def test_one_panel_goes_on_the_axes_that_are_given(fit_school):
    found, figure = fit_school(), Figure()
    a, b, c = figure.subplots(3)
    assert [found.plot(ax=a), found.plot(ax=b, outputs=["Rt"]), found.forecast(3).plot(ax=c)] == [a, b, c]
    assert [ax.get_xlabel() for ax in figure.axes] == ["day"] * 3
    assert [ax.get_ylabel() for ax in figure.axes] == ["in_bed", "Rt", "in_bed"]
    assert b.lines[0].get_ydata() == pytest.approx(found.predict(found.t, outputs=["Rt"])["Rt"][1])
    with pytest.raises(InputError, match="this plot has 2: Rt, S"):
        found.plot(ax=a, outputs=["Rt", "S"])


def test_axes_say_what_is_drawn():
    data = {"date": pd.date_range("2020-01-02", periods=12), "total": COUNTS.cumsum(), "x": COUNTS.cumsum() + 0.5}
    options = {"observe": {"total": "flow(0, X)", "x": "X"}, "cumulative": ["total"], "loss": {"total": "poisson"}}
    found = fit(STEADY, data, free="a", start="2020-01-01", **options)
    top, _, _, bottom = found.plot(Figure()).axes
    assert top.get_ylabel() == "increase of total" and top.lines[0].get_ydata() == pytest.approx(COUNTS)
    assert (bottom.get_xlabel(), bottom.get_ylabel()) == ("date", "data − fit")
    assert bottom.lines[-1].get_ydata() == pytest.approx(data["x"] - found.fitted["x"])


def test_a_figure_that_a_notebook_has_shown_is_not_left_open_to_be_shown_again(fit_school, monkeypatch):
    from matplotlib import pyplot

    figure, shown = fit_school().plot(), []
    assert not hasattr(figure, "_ipython_display_")
    monkeypatch.setattr("matplotlib.get_backend", lambda: "inline")
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=shown.append))
    figure._ipython_display_()
    assert shown == [figure] and not pyplot.fignum_exists(figure.number) and not hasattr(figure, "_ipython_display_")


def test_a_backtest_of_uneven_rows_looks_no_further_than_its_span():
    found = steady([1, 2, 3, 4, 5, 6, 8, 12, 24, 48], observed="X/t").backtest(2, 2)
    assert (found.cuts, found.observations) == ([5, 6], 2)  # t = 6 follows the first cut, and t = 8 the second


def test_a_backtest_of_months_spans_four_rows_by_default(nsfd):
    words = ["--observe", "cases=flow(S,I)", "--free", "beta", "--start", "2021-12-31", "--backtest", "2", "--json"]
    found = json.loads(nsfd("fit", HERE / "months.toml", HERE / "months.csv", *words).out)["backtest"]
    assert (found["cuts"], found["observations"]) == ([90, 120], 8)


def test_a_scenario_that_would_seem_to_change_with_time_is_refused():
    with pytest.raises(InputError, match="read once, at the last row"):
        steady().forecast(2, parameters={"a": "a*exp(12 - t)"})


def test_a_backtest_starts_from_the_first_guesses_and_not_from_the_estimates():
    found = steady(parameters={"a": 1e8})  # so far off that the search moves its scale to the estimate
    assert found._problem.space.axes[0].guess < 100
    assert found._problem.until(6).space.axes[0].guess == 1e8
