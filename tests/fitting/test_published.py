"""Invented counts in the layouts that agencies publish."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nsfd_core import InputError
from nsfd_core.fitting.data import read_data

HERE = Path(__file__).with_name("published")
EASTMOOR = {"beta": 0.44988, "I0": 8.0245}
LONG, WIDE = "regions_long.csv new --start 2031-03-01", "regions_wide.csv Eastmoor --start 2021-03-01"
WEEKS = "year_week.csv cases --start 2021-01-04"


@pytest.fixture
def town(nsfd):
    def run(words):
        data, column, *flags = shlex.split(words)
        free = ["--free", "beta", "--free", "I0", "--json"]
        return nsfd("fit", HERE / "town.toml", HERE / data, "--observe", f"{column}=flow(S,I)", *free, *flags)

    return run


@pytest.mark.parametrize(
    ("words", "right"),
    [
        (f"{LONG} --where region=Eastmoor", EASTMOOR),
        (f"{WIDE} --where Region=Eastmoor --cumulative Eastmoor", EASTMOOR),
        ("running_total.csv total_cases --cumulative total_cases", EASTMOOR),
        (f"{WEEKS} --dates yw", {"beta": 0.3, "I0": 8.0004}),
    ],
)
def test_with_the_flags(town, words, right):
    done = town(words)
    assert done.err == "" and json.loads(done.out)["estimates"] == pytest.approx(right, rel=2e-5)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (LONG, 2, "--where region=Eastmoor"),
        (f"{LONG} --repeats sum", 0, '--where "region=Whole country"'),
        (f"{LONG} --where region=Nowhere", 2, "Eastmoor, Westvale, Whole country"),
        (WIDE, 0, "--cumulative Eastmoor"),
        (f"{WIDE} --where Region=Westvale", 2, "Choose from: Westvale"),
        ("running_total.csv total_cases", 0, "--cumulative total_cases"),
        (WEEKS, 2, "--dates yw"),
    ],
)
def test_without_them(town, words, status, message):
    done = town(words)
    assert done.status == status and message in done.err


def test_a_running_total_is_known_without_its_name(town, tmp_path):
    (tmp_path / "d.csv").write_text((HERE / "running_total.csv").read_text().replace("total_cases", "n"))
    assert "--cumulative n" in town(f"{tmp_path / 'd.csv'} n").err


def test_a_window_counts_from_the_row_before_and_a_fall_joins_the_next(town, tmp_path):
    (tmp_path / "d.csv").write_text((HERE / "running_total.csv").read_text().replace("9,121", "9,80"))
    fallen = town(f"{tmp_path / 'd.csv'} total_cases --cumulative total_cases --first 6")
    assert "row 10" in fallen.err and "recovered" in fallen.err
    for done in (fallen, town(f"{LONG} --where region=Eastmoor --first 2031-03-12 --last 2031-03-20")):
        assert json.loads(done.out)["estimates"] == pytest.approx(EASTMOOR, rel=0.01)


def test_troughs(nsfd):
    words = [
        "fit",
        HERE / "bolus.toml",
        HERE / "troughs.csv",
        "--observe",
        "conc=drug/V",
        "--free",
        "CL",
        "--free",
        "V",
    ]
    assert "--before-events" in nsfd(*words).err and nsfd(*words, "--no-before-events").err == ""
    for steps in ([], ["--method", "rk4", "--h", "0.5"]):
        report = json.loads(nsfd(*words, *steps, "--before-events", "--json").out)
        assert report["estimates"] == pytest.approx({"CL": 1.50422, "V": 24.8742}, rel=1e-5)


def test_a_ridge_is_open_and_its_sample_comes_with_a_warning(nsfd):
    free = [word for name in ("beta", "gamma", "N", "I0") for word in ("--free", name)]
    words = [
        "--observe",
        "deaths=flow(I,R)",
        *free,
        "--set",
        "beta=3",
        "--set",
        "gamma=2.5",
        "--forecast",
        "2",
        "--json",
    ]
    done = nsfd("fit", HERE / "town.toml", HERE / "ridge.csv", *words)
    report = json.loads(done.out)
    assert [report["intervals"][name][1] for name in ("beta", "gamma", "N")] == [None] * 3
    assert report["loss"] < 2439.75 and "cannot be trusted" in done.err


def test_a_label_in_two_spellings_is_one_unless_their_times_clash():
    table = {"day": [1, 2, 3, 1], "arm": ["a", "A.", "a", "A"], "n": [1, 2, 3, 4]}
    assert read_data(table, ["n"], where={"arm": "a"}).values.tolist() == [[1, 2, 3]]
    assert "--time" in read_data({"total": [1, 5], "day": [1, 2], "n": [1, 4]}, ["n"]).notes[0]


def test_dose_rows_and_weeks_in_two_columns():
    study = {"TIME": [0, 1, 12, 12, 13], "DV": [".", 7, 3, ".", 9], "EVID": [1, 0, 0, 1, 0]}
    with pytest.raises(InputError, match="--where EVID=0"):
        read_data(study, ["DV"])
    assert read_data(study, ["DV"], where={"EVID": 0.0}).values.tolist() == [[7, 3, 9]]
    weeks = {"year": [2020, 2020, 2021], "week": [52, 53, 1], "n": [1, 2, 3]}
    assert read_data(weeks, ["n"], dates="yw").t.tolist() == [0, 7, 14]
    with pytest.raises(InputError, match="--dates yw"):
        read_data(weeks, ["n"])


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_workbooks(tmp_path, suffix):
    path, frame = tmp_path / f"book.{suffix}", pd.DataFrame({"day": pd.date_range("2020-03-04", periods=2)})
    with pd.ExcelWriter(path) as book:
        frame.assign(n=[1.234, 5]).to_excel(book, sheet_name="A", index=False, startrow=2)
        frame.assign(n=[7, 8]).to_excel(book, sheet_name="B", index=False)
    data = read_data(path, ["n"], sheet="A")
    np.testing.assert_array_equal([data.t, *data.values, data.rows], [[0, 1], [1.234, 5], [4, 5]])
    for sheet, message in ((None, '--sheet: "A", "B"'), ("C", 'unknown sheet "C".*A, B')):
        with pytest.raises(InputError, match=message):
            read_data(path, ["n"], sheet=sheet)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="may be damaged"):
        read_data(path, ["n"])
