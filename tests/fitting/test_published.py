"""Invented counts in the layouts that agencies publish."""

import json
import shlex
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from nsfd_core import InputError, NsfdWarning, fit, load_model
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
    words = ["fit", HERE / "bolus.toml", HERE / "troughs.csv", "--observe", "conc=drug/V", "--free=CL", "--free=V"]
    assert "--before-events" in nsfd(*words).err and nsfd(*words, "--no-before-events").err == ""
    for steps in ([], ["--method", "rk4", "--h", "0.5"]):
        report = json.loads(nsfd(*words, *steps, "--before-events", "--json").out)
        assert report["estimates"] == pytest.approx({"CL": 1.50422, "V": 24.8742}, rel=1e-5)


def test_a_ridge_is_open_and_its_sample_comes_with_a_warning(nsfd):
    free = "--free beta --free gamma --free N --free I0"
    words = f"--observe deaths=flow(I,R) {free} --set beta=3 --set gamma=2.5 --forecast 2 --json"
    done = nsfd("fit", HERE / "town.toml", HERE / "ridge.csv", *words.split())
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
    with pd.ExcelWriter(str(path)) as book:  # of a Path, pandas makes an xlsx whatever its name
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


def test_an_old_workbook(tmp_path):
    book, path = xlwt.Workbook(), tmp_path / "book.xls"
    sheet, dated = book.add_sheet("A"), xlwt.easyxf(num_format_str="DD/MM/YY")
    for k, (day, n) in enumerate([("day", "n"), (date(2020, 3, 4), 1.234), (date(2020, 3, 6), 5)], 2):
        sheet.write(k, 0, day, dated)
        sheet.write(k, 1, n)
    book.save(path)
    data = read_data(path, ["n"])
    np.testing.assert_array_equal([data.t, *data.values, data.rows], [[0, 2], [1.234, 5], [4, 5]])
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(InputError, match="may be damaged"):
        read_data(path, ["n"])


def test_a_cell_far_from_the_data_is_refused_before_memory_is_allocated(tmp_path):
    book = openpyxl.Workbook()
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match="1,048,576 rows and 16,384 columns"):
        read_data(tmp_path / "far.xlsx", ["n"])

    def with_last_cell(cell):
        rows = b"""<table:table-row table:number-rows-repeated="30000"><table:table-cell/></table:table-row>
            <table:table-row><table:table-cell table:number-columns-repeated="999"/>%s</table:table-row>"""
        with zipfile.ZipFile(tmp_path / "near.ods") as old, zipfile.ZipFile(tmp_path / "far.ods", "w") as new:
            for name in old.namelist():
                new.writestr(name, old.read(name).replace(b"</table:table>", rows % cell + b"</table:table>"))
        return read_data(tmp_path / "far.ods", ["n"])

    pd.DataFrame({"day": [1, 2], "n": [3, 4]}).to_excel(tmp_path / "near.ods", index=False, engine="odf")
    assert with_last_cell(b"").values.tolist() == [[3, 4]]
    with pytest.raises(InputError, match="30,004 rows and 1,000 columns"):
        with_last_cell(b'<table:table-cell office:value-type="float" office:value="1"/>')


def test_years_that_run_across(tmp_path):
    (tmp_path / "d.csv").write_text("Cases by year\nCountry,Code,2001,2002,2003,\nN,n,2004,2005,2006,\nS,s,1,,3,\n")
    data = read_data(tmp_path / "d.csv", ["N", "S"], start=2000)
    np.testing.assert_array_equal([data.t, *data.values], [[2001, 2002, 2003], [2004, 2005, 2006], [1, np.nan, 3]])


def test_a_sum_that_lacks_a_part_says_so():
    table = {"day": [1, 2, 2, 3, 3, 4], "area": list("AABABA"), "n": [1, 2, 3, 4, 5, 6]}
    assert '"B" has no row at "4"' in read_data(table, ["n"], repeats="sum").notes[0]
    assert read_data(table, ["n"], repeats="sum", last=3).notes == []  # B had not begun on day 1


def test_a_code_in_the_first_column_is_not_mended_by_picking_one_date():
    table = {"fips": [1, 1, 2, 2], "date": ["2020-03-01", "2020-03-02"] * 2, "n": [1, 2, 3, 4]}
    with pytest.raises(InputError, match='"date", name it with --time'):
        read_data(table, ["n"])
    with pytest.raises(InputError, match='if "fips" does not hold the times, name their column with --time'):
        read_data(table, ["n"], repeats="keep", start="2020-02-28")


@pytest.mark.parametrize("observed", ["N - S", "I"])
def test_a_running_total_that_is_fitted_to_a_state_by_squares(observed):
    with pytest.warns(NsfdWarning, match="--cumulative total_cases"):
        fit(HERE / "town.toml", HERE / "running_total.csv", observe={"total_cases": observed}, free=["beta", "I0"])


def test_counts_of_uneven_periods_are_compared_with_a_steady_rate():
    table = {"day": [40, 41, 42, 43, 44, 45, 46], "n": [60, 30, 50, 25, 60, 30, 40]}
    with pytest.warns(NsfdWarning) as caught:
        fit(HERE / "town.toml", table, observe={"n": "flow(S, I)"}, free=["beta"], loss="poisson", start=0)
    said = " ".join(str(warning.message) for warning in caught)
    assert "--loss negbin" in said and "horizontal line" not in said


@pytest.mark.parametrize(("loss", "restarts"), [("poisson", None), ("negbin", 0)])
def test_a_ridge_of_counts_is_open_towards_0_too_and_its_estimate_moves_once(loss, restarts):
    """I0*gamma is what the data hold, so I0 has no lower end where gamma has no upper one."""
    options = {"free": ["gamma", "N", "beta", "I0"], "parameters": {"beta": 3, "gamma": 2.5}, "restarts": restarts}
    with pytest.warns(NsfdWarning) as caught:
        f = fit(HERE / "town.toml", HERE / "ridge.csv", observe={"deaths": "flow(I, R)"}, loss=loss, **options)
        assert f.intervals["I0"][0] == 0 and f.intervals["gamma"][1] == np.inf
    assert sum("a better fit" in str(warning.message) for warning in caught) == 1


def test_a_saved_model_holds_a_name_that_is_only_observed(examples, tmp_path):
    f = fit(examples / "school.toml", examples / "school.csv", observe={"in_bed": "rho*I"}, free=["beta", "rho"])
    f.model.save(tmp_path / "fitted.toml")
    assert load_model(tmp_path / "fitted.toml").parameters["rho"] == f.estimates["rho"]


@pytest.mark.parametrize("codes", [("NA", "ZA"), ("E06000001", "E06000002"), ("1001", "1003")])
def test_codes_that_stand_before_the_dates(tmp_path, codes):
    places = zip(codes, "ab", strict=True)
    rows = [f"{code},{name},2020-03-0{d},{d + ord(name)}" for code, name in places for d in (1, 2)]
    (path := tmp_path / "d.csv").write_text("\n".join(["code,place,date,n", *rows]))
    data = read_data(path, ["n"], where={"place": "b"})
    assert (data.t.tolist(), data.values.tolist(), data.notes) == ([0, 1], [[99, 100]], [])
    with pytest.raises(InputError, match="--time" if codes[0].isdigit() else "--where code="):
        read_data(path, ["n"])


def test_an_index_of_several_levels():
    frame = pd.DataFrame({"place": list("aabb"), "day": [1, 2, 1, 2], "n": [3, 4, 5, 6]}).set_index(["place", "day"])
    assert read_data(frame, ["n"], where={"place": "b"}).values.tolist() == [[5, 6]]


@pytest.mark.parametrize(
    ("year", "week", "weeks"),
    [("ISO_YEAR", "ISO_WEEK", [52, 53, 1]), ("Jahr", "KW", [52.0, 53.0, 1.0]), ("year", "week", ["W52", "W53", "W01"])],
)
def test_year_and_week_in_two_columns(year, week, weeks):
    table = {year: [2020.0, 2020.0, 2021.0], week: weeks, "n": [3, 4, 5]}
    assert read_data(table, ["n"], dates="yw", start="2020-12-14").t.tolist() == [7, 14, 21]
    with pytest.raises(InputError, match="--dates yw"):
        read_data(table, ["n"])
    assert "--dates yw" in read_data(table | {week: [52, 53, 1]}, ["n"], time=week).notes[0]


def test_a_late_window_leaves_the_start_at_zero():
    data = read_data({"day": range(1, 31), "n": range(1, 31)}, ["n"], first=20, last=22)
    assert (data.start, data.t.tolist()) == (0, [20, 21, 22])


@pytest.mark.parametrize("title", ["ID", "subject"])
def test_subjects_that_stand_before_the_times(title):
    with pytest.raises(InputError, match=f"--time.*--where {title}="):
        read_data({title: [1, 1, 2, 2], "time": [1, 2, 1, 2], "n": [3, 4, 5, 6]}, ["n"])
