"""Invented counts as agencies and loggers report them. Unless a test says otherwise, beta = 0.4 and gamma = 0.2."""

import json
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from nsfd_core import InputError, Model, NsfdWarning, fit
from nsfd_core.fitting.data import ColumnRequest, read_data
from nsfd_core.model.counting import Windows

HERE = Path(__file__).with_name("reported")
TOWN, TRUTH = "town.toml --start 2021-03-01 --free beta --free gamma", {"beta": 0.4, "gamma": 0.2}
WEEKS = "town.toml cdc_weeks.csv --start 2025-10-26 --free beta --observe ILITOTAL=flow(S,I)"
STEADY = Model(["-> X : a"], initial={"X": 0}, parameters={"a": 1})

pytestmark = pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")


@pytest.fixture
def run(nsfd, monkeypatch):
    monkeypatch.chdir(HERE)
    return lambda words: nsfd("fit", *shlex.split(words), "--json")


def town(data, observed="flow(S, I)", **options):
    column = [title for title in data if title != "date"][0]
    return fit(HERE / "town.toml", data, observe={column: observed}, free=TRUTH.keys(), start="2021-03-01", **options)


@pytest.mark.parametrize(
    ("words", "right"),
    [
        (f"{TOWN} weekends.csv --observe cases=flow(S,I) --batched cases", TRUTH),
        (f"{TOWN} seven_day_mean.csv --observe cases_avg=flow(S,I,7)/7", TRUTH),
        (f"{TOWN} withheld.csv --observe beds=rho*I --free rho --censored -999999=4", TRUTH | {"rho": 0.01}),
        ("town.toml hashtags.csv --observe 'New cases=flow(S,I)' --start 2021-03-01 --free beta", {"beta": 0.4}),
        (f"{WEEKS} --dates mmwr", {"beta": 0.28}),
        (f"{WEEKS} --dates mmwr --last 2026-01", {"beta": 0.28}),
        ("decay.toml gmt.csv --observe A=A --free k --unit hours --start 2031-03-28T08:00:00+02:00", {"k": 0.1}),
        ("three_runs.toml three_runs.csv --observe conc=S[run] --free V --free K", {"V": 3, "K": 6}),
    ],
)
def test_with_the_flags(run, words, right):
    report = json.loads(run(words).out)
    assert report["estimates"] == pytest.approx(right, rel=3e-3)
    assert all(low <= right[name] <= high for name, (low, high) in report["intervals"].items())
    assert [note for note in report["warnings"] if "its window of 7 begins" not in note] == []


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (f"{TOWN} weekends.csv --observe cases=flow(S,I)", 0, "--batched cases"),
        (f"{TOWN} seven_day_mean.csv --observe cases_avg=flow(S,I)", 0, "flow(S, I, 7)/7"),
        (f"{TOWN} withheld.csv --observe beds=I/100 --restarts 0", 0, "--censored -999999=LIMIT"),
        (f"{TOWN} withheld.csv --observe beds=I/100 --loss lognormal", 2, "--censored -999999=LIMIT"),
        (WEEKS, 2, "--dates mmwr"),
        (f"{WEEKS} --dates yw", 2, "--dates mmwr"),
        ("three_runs.toml three_runs.csv --observe conc=S[low] --free V", 2, "[run]"),
        (f"{TOWN} weekends.csv --observe cases=I --batched cases", 2, "has to observe a flow"),
        (f"{TOWN} weekends.csv --observe cases=flow(S,I,7) --cumulative cases", 2, "with no window"),
        (f"{TOWN} weekends.csv --observe cases=flow(S,I,-7)", 2, "a number above 0"),
        (f"{TOWN} weekends.csv --observe cases=flow(S,I,gamma)", 2, "a number above 0"),
        (f"{TOWN} weekends.csv --observe cases=flow(S,I,99)", 2, "window of 99 time units begins before the start"),
        (f"{TOWN} withheld.csv --observe beds=I --censored -999999=few", 2, "the limit is not a finite number"),
        (f"{TOWN} withheld.csv --observe beds=I --censored -999999=0", 2, "Give a limit above 0"),
    ],
)
def test_without_them_or_with_wrong_ones(run, words, status, message):
    done = run(words)
    assert done.status == status and message in done.err


@pytest.mark.parametrize("days", [1, 7])
def test_a_trailing_sum_or_mean_is_known_without_its_title(days):
    table = pd.read_csv(HERE / "seven_day_mean.csv")
    data = {"date": table["date"], "n": (table["cases_avg"] * days).round(2 if days == 1 else 0)}
    assert any("flow(S, I, 7)" in note for note in town(data).warnings)


@given(widths=st.lists(st.floats(0.01, 30), min_size=1, max_size=3), gaps=st.lists(st.floats(0.01, 9), min_size=1))
def test_windows_sum_what_passed_whatever_the_rows(widths, gaps):
    windows = Windows(times := np.cumsum(gaps), widths, 0.0)
    counted = np.diff(np.square(windows.grid), prepend=0)
    for width in widths:
        assert windows.over(counted, width) == pytest.approx(times**2 - np.maximum(times - width, 0) ** 2)
    assert windows.over(counted, None) == pytest.approx(np.diff(times**2, prepend=0))


def test_a_window_beside_a_flow_and_as_an_output_of_a_forecast():
    model, t = Model(["A -> : k*A"], initial={"A": 100}, parameters={"k": 1}), np.array([2.5, 3, 4.5, 7])
    left = 100 * np.exp(-0.3 * np.array([t - 2.5, t, np.append(0, t[:-1])]))
    data, observe = {"t": t, "w": left[0] - left[1], "f": left[2] - left[1]}, {"w": "flow(A, 0, 5/2)", "f": "flow(A,0)"}
    found = fit(model, data, observe=observe, free=["k"])
    assert found.estimates["k"] == pytest.approx(0.3) and found.fitted["f"] == pytest.approx(data["f"])
    band = found.predict([9], outputs={"four": "flow(A, 0, 4)"})["four"]
    assert band[1, 0] == pytest.approx(100 * (np.exp(-1.5) - np.exp(-2.7)), rel=1e-5)


def test_overlapping_windows_give_the_interval_of_the_days_behind_them():
    days = np.random.default_rng(1).poisson(50, 70)
    weekly = {"t": range(7, 71), "n": np.convolve(days, np.ones(7), "valid")}
    options = {"free": ["a"], "loss": "poisson"}
    daily = fit(STEADY, {"t": range(1, 71), "n": days}, observe={"n": "flow(0, X)"}, **options)
    found = fit(STEADY, weekly, observe={"n": "flow(0, X, 7)"}, **options)
    assert np.ptp(found.intervals["a"]) == pytest.approx(np.ptp(daily.intervals["a"]), rel=0.06)
    assert found.sample(2000)["a"].std() == pytest.approx(np.sqrt(50 / 70), rel=0.12)


@pytest.mark.parametrize("form", ["empty", "total", "late"])
def test_batches_in_other_forms(form):
    table = pd.read_csv(HERE / "weekends.csv")
    counts = {"empty": table["cases"].replace(0, np.nan), "total": table["cases"].cumsum(), "late": table["cases"]}
    data = {"date": table["date"], "n": counts[form]}
    options = {"total": {"cumulative": ["n"]}, "late": {"first": "2021-03-08"}}.get(form, {})
    if form != "late":
        assert any("--batched n" in note for note in town(data, **options).warnings)
    found = town(data, batched=["n"], **options)
    assert found.estimates == pytest.approx(TRUTH, rel=3e-3) and len(found.warnings) == (form == "empty")


@pytest.mark.parametrize("loss", ["squares", "lognormal", "poisson", "negbin"])
def test_withheld_values_have_the_likelihood_of_being_under_the_limit(loss):
    t, y = np.arange(1.0, 11), np.array([5, 5, 5, 9, 5, 22, 11, 30, 16, 41])
    below = y == 5

    def minus_log_likelihood(p):
        mean, s = np.exp(p[0]) * t, np.exp(p[1])
        distribution = {
            "squares": lambda: stats.norm(mean, s),
            "lognormal": lambda: stats.lognorm(s, scale=mean),
            "poisson": lambda: stats.poisson(mean),
            "negbin": lambda: stats.nbinom(s, s / (s + mean)),
        }[loss]()
        counts = hasattr(distribution, "pmf")
        measured = distribution.logpmf(y) if counts else distribution.logpdf(y)
        return -np.where(below, distribution.logcdf(5 - counts), measured).sum()

    best = optimize.minimize(minus_log_likelihood, [1, 1], method="Nelder-Mead", options={"xatol": 1e-7})
    data = {"t": t, "n": ["<5" if low else n for n, low in zip(y.tolist(), below, strict=True)]}
    found = fit(STEADY, data, observe={"n": "X"}, free=["a"], loss=loss, priors={"a": "loguniform(1, 7)"})
    draws = np.log(found.sample(2000)["a"])
    assert [found.estimates["a"], found.loss] == pytest.approx([np.exp(best.x[0]), best.fun], rel=2e-4)
    logs, scatters = np.log(7) * (np.arange(30) + 0.5) / 30, np.linspace(-2, 4.5, 30)
    if loss == "negbin":
        scatters = -2 * np.log(np.linspace(0.04, 2.4, 30))
    scatters = scatters[:1] if loss == "poisson" else scatters
    weights = np.exp([[-minus_log_likelihood([a, s]) for s in scatters] for a in logs])
    weights = weights.sum(axis=1) / weights.sum()
    spread = np.sqrt(weights @ np.square(logs - weights @ logs))
    assert [draws.mean(), draws.std()] == pytest.approx([weights @ logs, spread], abs=0.15 * spread)


@pytest.mark.parametrize(
    ("cell", "censored", "limit"),
    [
        ("< 5", None, 5),
        ("＜5", None, 5),
        ("<0,5", None, 0.5),
        ("≤4", None, np.nextafter(4, 5)),
        ("≦4", None, np.nextafter(4, 5)),
        ("*", {"*": 5}, 5),
        ("BLQ", {"blq": "0.1"}, 0.1),
        ("-999.999", {-999999: 4}, 4),
        ("-1,0", {"-1": 4}, 4),
        ("--", {"--": 3}, 3),
    ],
)
def test_spellings_of_a_withheld_value(tmp_path, cell, censored, limit):
    (path := tmp_path / "d.csv").write_text(f"day;n\n3;7,5\n1;{cell}\n2;\n", encoding="utf-8")
    data = read_data(path, ["n"], censored=censored)
    np.testing.assert_array_equal([data.values[0], data.below[0]], [[limit, np.nan, 7.5], [1, 0, 0]])


def test_withheld_values_in_totals_sums_and_words():
    data = read_data({"day": [1, 2, 3], "n": ["9.999", "9999", "0.5"]}, ["n"], censored={9999: 0.1})
    assert data.values.tolist() == [[9.999, 0.1, 0.5]]
    data = read_data({"day": [1, 2, 3], "n": ["<5", 6, 10]}, [ColumnRequest("n", True)], cumulative=["n"])
    np.testing.assert_array_equal([data.values[0], data.since[0]], [[np.nan, 6, 4], [np.nan, 0, 2]])
    with pytest.raises(InputError, match='row 2, column "n" is known only to be under a limit'):
        read_data({"day": [1, 1, 2], "n": [3, "<5", 9]}, ["n"], repeats="sum")
    with pytest.raises(InputError, match=r'--censored "\*=LIMIT"'):
        read_data({"day": [1, 2], "n": [3, "*"]}, ["n"])


@pytest.mark.parametrize("options", [{}, {"cumulative": ["n"]}, {"first": 2.5}, {"cumulative": ["n"], "first": 2.5}])
def test_each_experiment_counts_its_flow_from_its_own_rows(options):
    model = Model(
        ["A[run] -> : k*A[run]"], strata={"run": [1, 2, 3]}, initial={"A[run]": [10, 50, 9]}, parameters={"k": 1}
    )
    times, rows = {1: [1, 2, 3, 4], 2: [0.5, 2.2, 3.5]}, []
    for label, start in ((2, 50), (1, 10)):
        counts = -np.diff(start * np.exp(-0.3 * np.array([0, *times[label]]))) + 2
        reported = counts.cumsum() if "cumulative" in options else counts
        rows += [(float(label), time, n) for time, n in zip(times[label], reported, strict=True)]
    table = pd.DataFrame(rows, columns=["Run", "time", "n"])
    free = ["k"] if "first" in options else ["k", "b"]
    found = fit(model, table, observe={"n": "flow(A[run], 0) + b"}, free=free, parameters={"b": 2}, **options)
    assert found.estimates["k"] == pytest.approx(0.3, rel=1e-5) and found.sigma < 1e-5
    assert list(found.predict([5])) == ["n[1]", "n[2]"]
    if not options:
        assert found.fitted["n"] == pytest.approx(table.sort_values("time")["n"], rel=1e-5)


def test_the_labels_of_one_column_share_its_scatter_and_must_be_the_models():
    table = pd.read_csv(HERE / "three_runs.csv").assign(n=np.random.default_rng(0).poisson(9, 17))
    options = {"observe": {"conc": "S", "n": "9 + S[run]/1e9"}, "free": ["V", "K"], "loss": {"n": "negbin"}}
    found = fit(HERE / "three_runs.toml", table, **options)
    assert (list(found.sigma), list(found.dispersion)) == (["conc"], ["n"])
    assert found.estimates == pytest.approx({"V": 3, "K": 6}, rel=1e-4)
    with pytest.raises(InputError, match='row 7, column "run": unknown label of run "med".*--where'):
        fit(HERE / "three_runs.toml", table.replace("mid", "med"), **options)
    with pytest.raises(InputError, match='no column "run"'):
        fit(HERE / "three_runs.toml", table.rename(columns={"run": "arm"}), **options)


def test_rising_counts_are_not_called_a_running_total():
    admitted = [210, 205, 260, 340, 520, 760, 1190, 1700, 2650]
    dates = [str(np.datetime64("2021-03-08") + 7 * week) for week in range(9)]
    for title in ("admissions", "ILITOTAL", "total_new_cases"):
        notes = town({"date": dates, title: admitted}, "0.5*flow(S, I)", loss="negbin").warnings
        assert not any("running total" in note for note in notes)
    notes = town({"date": dates, "total_cases": np.cumsum(admitted)}, "0.5*flow(S, I)", loss="negbin").warnings
    assert any("--cumulative total_cases" in note for note in notes)


def test_hidden_rows_reach_the_fit_as_a_warning(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "d.xlsx") as book:
        pd.DataFrame({"t": [1, 2, 3, 4], "n": [1, 2, 3, 4]}).to_excel(book, sheet_name="A", index=False)
        book.sheets["A"].row_dimensions[3].hidden = True
    with pytest.warns(NsfdWarning, match="row 3 is hidden"):
        assert len(fit(STEADY, path, observe={"n": "X"}, free=["a"]).t) == 4


def test_a_fall_from_a_first_row_that_is_left_out_speaks_against_a_running_total():
    def warned(first):
        data = {"t": range(6), "n": [first, 3, 7, 8, 12, 15]}
        notes = fit(STEADY, data, observe={"n": "flow(0, X)"}, free="a", loss="poisson").warnings
        return any("running total" in note for note in notes)

    assert warned(0) and not warned(5)


@pytest.mark.parametrize(
    ("title", "zone"),
    [*(("time", zone) for zone in ("UTC + 2", "(GMT+2)", "GMT+200", "+0200 EET")), ("Date Time, GMT+02:00", "")],
)
def test_spellings_of_an_offset(title, zone):
    data = {title: [f"2031/03/28 {hour}:00:00 {zone}" for hour in (9, 10)], "n": [1, 2]}
    assert read_data(data, ["n"], start="2031-03-28T06:00Z", unit="hours").t.tolist() == [1, 2]


def test_the_cdcs_weeks_in_isos_notation_and_under_the_cdcs_titles():
    notes = read_data({"week": ["2015-W51", "2015-W52", "2016-W01"], "n": [1, 2, 3]}, ["n"]).notes
    assert "--dates mmwr" in notes[0]
    with pytest.raises(InputError, match="give --dates mmwr"):
        read_data({"week": ["2025-W52", "2025-W53", "2026-W01"], "n": [1, 2, 3]}, ["n"])
    table = {"Current MMWR Year": [2025, 2026], "MMWR WEEK": [53, 1], "n": [1, 2]}
    assert read_data(table, ["n"], dates="mmwr", start="2025-12-21").t.tolist() == [7, 14]


@pytest.mark.parametrize(
    "change",
    [
        lambda name, part: (name, b'\n<?xml version="1.0"?>' * (name == "xl/workbook.xml") + part),
        lambda name, part: (name.replace("xl/workbook.xml", "xl/Workbook.xml"), part),
        lambda name, part: (name, part.replace(b"xmlns:r=", b"xmlns:q=")),
    ],
)
def test_hidden_rows_are_found_in_a_workbook_that_is_not_quite_well_formed(tmp_path, change):
    with pd.ExcelWriter(good := tmp_path / "good.xlsx") as book:
        pd.DataFrame({"note": ["none"]}).to_excel(book, sheet_name="a > b", index=False)
        pd.DataFrame({"t": [1, 2, 3], "n": [1, 2, 3]}).to_excel(book, sheet_name="data", index=False)
        book.sheets["data"].row_dimensions[3].hidden = True
    with zipfile.ZipFile(good) as source, zipfile.ZipFile(path := tmp_path / "d.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(*change(name, source.read(name)))
    assert "row 3 is hidden" in read_data(path, ["n"]).notes[0]


def test_no_start_is_advised_from_the_median_length_of_a_month():
    data = {"date": ["2021-03-01", "2021-04-01", "2021-05-01", "2021-06-01"], "n": [9, 7, 8, 6]}
    (note,) = fit(STEADY, data, observe={"n": "flow(0, X)"}, free="a", loss="poisson").warnings
    assert note.endswith("give as --start the date when its count began.")
