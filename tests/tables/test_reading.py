import math
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsfd_core import InputError
from nsfd_core.fitting.data import read_data

SCHOOL = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
NAN = math.nan


@pytest.fixture
def read(tmp_path):
    def run(text, columns=("cases",), encoding="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_data(tmp_path / "data.csv", columns, **options)

    return run


def holds(data, t, *columns):
    np.testing.assert_array_equal(data.t, t)
    np.testing.assert_array_equal(data.values, columns)


def test_both_school_files_are_the_same_data(examples):
    holds(read_data(examples / "school.csv", ["in_bed"]), range(1, 15), SCHOOL)
    holds(read_data(examples / "school_spreadsheet.csv", ["in_bed"], start="1978-01-21"), range(1, 15), SCHOOL)
    holds(read_data(examples / "school_spreadsheet.csv", ["in bed"], start="21.01.1978"), range(1, 15), SCHOOL)
    holds(read_data(examples / "school_spreadsheet.csv", ["in_bed"]), range(14), SCHOOL)


@pytest.mark.parametrize(
    "text",
    [
        "day,cases\n1,3\n2,8.5\n4,26",
        "day\tcases\r\n1\t3\r\n2\t8,5\r\n4\t26\r\n",
        "day;cases\r1;3\r2;8,5\r4;26\r;\r",
        "# day cases\n 1   3\n 2\t8.5\n# a remark\n 4   26\n",
        "| day | cases |\n|---|---:|\n| 1 | 3 |\n| 2 | 8.5 |\n| 4 | 26 |\n",
        '```csv\n"Day", "CASES "\n"1", "3"\n\n"2", "8.5"\n"4", "2.6e1"\n```\n',
        "sep=;\nWeekly cases, by day;\nmeasure;cases\nyear;2020\n;\nday;cases\n1;3\n2;8,5\n4;26\n",
        '2020 cases\n\nday,cases,note\n1,3\n2,8.5,"late,\nvery"\n4,26,\n',
        ",,\n,day,cases,\n,1,3,\n,2,8.5,holiday\n,4,26,\n",
        "cases,day\n3,1\n8.5,2\n26,4\n",
        "cases,ward,day\n3,a,1\n8.5,b,2\n26,c,4\n",
        ",cases\n1,3\n2,8.5\n4,26\n",
        "day,cases\n4,26\n2,8.5\n１,３\n",
    ],
)
def test_layouts(read, text):
    data = read(text)
    holds(data, [1, 2, 4], [3, 8.5, 26])
    assert data.notes == []


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252", "utf-8-sig"])
def test_encodings(read, encoding):
    holds(read("Tag\tFälle\n1\t3\n2\t8\n", ["FÄLLE"], encoding), [1, 2], [3, 8])


@pytest.mark.parametrize(
    ("encoding", "title"), [("shift_jis", "感染者数"), ("gbk", "病例"), ("cp1251", "Случаи"), ("utf-16-le", "Fälle")]
)
def test_other_encodings_are_named_or_asked_for(tmp_path, encoding, title):
    (path := tmp_path / "d.csv").write_bytes(f"day,{title}\r\n1,3\r\n2,8\r\n".encode(encoding))
    holds(read_data(path, [title], encoding=encoding), [1, 2], [3, 8])
    messages = {None: "give --encoding", "utf-32": "another --encoding", "rot13": "unknown --encoding"}
    for wrong, message in messages.items():
        with pytest.raises(InputError, match=message):
            read_data(path, [title], encoding=wrong)


def test_rows_of_tags_and_of_units_with_figures(read):
    data = read("date,place,cases\n#date,#adm1+name,#affected +infected\n2020-03-01,A,3\n2020-03-02,A,8\n")
    holds(data, [0, 1], [3, 8])
    assert data.notes == [] and data.rows == [3, 4]
    holds(read_data(pd.DataFrame({"day": ["#date", 1, 2], "cases": ["#affected", 3, 8]}), ["cases"]), [1, 2], [3, 8])
    assert "row of units" in read("day;cases\nd;per 100,000\n1;3\n2;8\n").notes[0]


def test_zones_that_are_in_doubt_only_matter_beside_others(read):
    text = "time,cases\n2021-03-01 9:00 {0},3\n2021-03-01 10:00 {0},8\n"
    for zone, message in (("IST", '"IST" is not known'), ("CST", "read as UTC-6")):
        assert read(text.format(zone), start="2021-03-01").notes == []
        assert message in read(text.format(zone), start="2021-03-01T00:00+05:30").notes[0]


def test_the_cdcs_weeks_are_those_of_its_calendar(read):
    """Week 1 is the first from Sunday to Saturday that has four days in the year."""
    sundays = [date(2000, 1, 2) + timedelta(7 * k) for k in range(1600)]
    years = [(day + timedelta(3)).year for day in sundays]
    table = {"MMWR Year": years, "MMWR Week": [k - years.index(y) + 1 for k, y in enumerate(years)], "cases": years}
    holds(read_data(table, ["cases"], dates="mmwr", start="2000-01-02"), 7 * np.arange(1600), years)
    assert "--dates mmwr" in read("epiweek,cases\n202105,3\n202106,8\n", dates="yw").notes[0]
    assert "2015 has a week 53" in read("week,cases\n201552,3\n201601,8\n", dates="yw").notes[0]


def test_what_is_done_to_the_rows_is_said(read):
    assert "row 2 holds no number" in read("day,cases\n(d),(people)\n1,3\n2,8\n").notes[0]
    data = read("week,cases\n51,1\n52,2\n1,3\n2,4\n3,5\n")
    assert 'row 4, column "week": "1" is out of order' in data.notes[0]
    holds(data, [1, 2, 3, 51, 52], [3, 4, 5, 1, 2])


@pytest.mark.parametrize(
    ("separator", "cells", "options", "values"),
    [
        (",", ["1.234", "2.500"], {}, [1.234, 2.5]),
        (",", ['"1,234"', '"1,234,567"'], {}, [1234, 1234567]),
        (",", ['"1,234"', "0.5"], {}, [1234, 0.5]),
        (",", ['"1,234"', "7"], {"decimal": "point"}, [1234, 7]),
        (",", ['"1,234"', "7"], {"decimal": "comma"}, [1.234, 7]),
        (";", ["1.234", "1.234,5"], {}, [1234, 1234.5]),
        (";", ["1,234", "0,125"], {}, [1.234, 0.125]),
        (";", ["1\u202f234", "1'234'567"], {}, [1234, 1234567]),
        ("\t", ["12,34,567", "−5"], {}, [1234567, -5]),
        (";", ["NA", "2"], {}, [NAN, 2]),
        (";", ["1", "#N/A"], {}, [1, NAN]),
    ],
)
def test_numbers(read, separator, cells, options, values):
    text = "".join(f"{a}{separator}{b}\n" for a, b in zip(["day", 1, 2], ["cases", *cells], strict=True))
    holds(read(text, **options), [1, 2], values)


@pytest.mark.parametrize(
    ("cells", "options", "t"),
    [
        (["2020-02-28", "2020-03-01T12:00"], {}, [0, 2.5]),
        (["2020/2/28", "2020/3/1"], {}, [0, 2]),
        (["20200228", "20200301"], {}, [0, 2]),
        (["28/02/2020", "01/03/2020"], {}, [0, 2]),
        (["2/28/20 6:00 PM", "3/1/20 6:00 AM"], {}, [0, 1.5]),
        (["28.02.20", "01.03.20"], {}, [0, 2]),
        (["Fri 28.02.2020", "Sun 01.03.2020"], {}, [0, 2]),
        (["31.12.68", "01.01.69"], {}, [0, 1]),
        (["28-Feb-20", "March 1, 2020"], {}, [0, 2]),
        (["Feb 2020", "2020-03"], {}, [0, 29]),
        (["2001-02", "2001-03"], {}, [0, 28]),
        (["2020-W53", "2021-W01"], {"unit": "weeks"}, [0, 1]),
        (["2020-03-29T00:00+01:00", "2020-03-29T04:00+02:00"], {"unit": "hours", "start": "2020-03-29"}, [0, 3]),
        (["03/04/2020", "04/04/2020"], {"dates": "dmy"}, [0, 1]),
        (["03/04/2020", "04/04/2020"], {"dates": "mdy", "start": date(2020, 3, 1)}, [3, 34]),
        (["20-03-15", "20-03-16"], {"dates": "ymd"}, [0, 1]),
        (["2021年3月2日", "2021年3月10日"], {}, [0, 8]),
        (["2021/11/7 1:30 EDT", "2021/11/7 1:30 EST"], {"unit": "hours", "start": "2021-11-07T05:00Z"}, [0.5, 1.5]),
        (["28.03.2021 01:00 CET", "28.03.2021 03:00 CEST"], {"unit": "hours"}, [0, 1]),
        (["2031-03-28 9:00 UTC+5:30", "28 Mar 2031 9:00 GMT−3"], {"unit": "hours"}, [0, 8.5]),
        (["Fri Mar 28 2031 09:00 GMT+0200 (Eastern European Time)", "2031-03-28T10:00Z"], {"unit": "hours"}, [0, 3]),
        (["202053", "2021 EW1"], {"dates": "mmwr", "start": "2020-12-20"}, [7, 14]),
        (["1978", "1979"], {"start": "1977.5"}, [1978, 1979]),
    ],
)
def test_times(read, cells, options, t):
    holds(read(f"when;cases\n{cells[0]};3\n{cells[1]};8\n", **options), t, [3, 8])


def test_notes_under_the_data_are_skipped_and_blank_dates_are_kept(read):
    data = read("date,cases\n1 Mar 2020,3\n2 Mar 2020,8\nMar 3 2020,\n\nSource: WHO\n* provisional,\n")
    holds(data, [0, 1, 2], [3, 8, NAN])
    assert len(data.notes) == 2 and "row 6" in data.notes[1]


@pytest.mark.parametrize("title", ["No.", "X", "obs"])
def test_a_column_that_counts_the_rows_is_not_silently_the_time(read, title):
    text = f"{title},day,cases\n1,7,3\n2,14,8\n"
    assert 'not from "day"' in read(text).notes[0]
    assert 'not from "day"' in read_data({title: [0, 1], "day": [7, 14], "cases": [3, 8]}, ["cases"]).notes[0]
    assert read(text, time=title).notes == read("day,date,cases\n1,7,3\n2,14,8\n").notes == []


def test_weekly_periods_count_from_their_first_day():
    frame = pd.DataFrame({"cases": [3, 8]}, index=pd.period_range("2020-01-06", periods=2, freq="W"))
    holds(read_data(frame, ["cases"], start="2020-01-01"), [5, 12], [3, 8])


def test_repeats(read):
    text = "day,cases\n1,3\n2,8\n2,5\n3,\n3,1\n"
    holds(read(text, repeats="keep"), [1, 2, 2, 3, 3], [3, 8, 5, NAN, 1])
    holds(read(text, repeats="sum"), [1, 2, 3], [3, 13, NAN])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "data.csv: the file is empty"),
        ("day,cases\n", {}, 'no rows of data under "cases"'),
        ("1,3\n2,8\n", {}, "no row names the columns"),
        ("Flu in 1978\nday;case\n1;3,5\n", {}, 'unknown column "cases". Did you mean "case"'),
        ("day\n1\n2\n", {}, 'unknown column "cases"'),
        ("cases\n1\n2\n", {}, "no column of times"),
        ("day,cases\n1,3\n", {"time": "days"}, 'unknown column "days"'),
        ("day,Cases,CASES\n1,3,4\n", {}, "columns 2, 3 are each called"),
        ("day,cases\n1,\n2,\n", {}, '"cases" holds no values'),
        ("day,cases\n1,3\n2,eight\n", {}, 'row 3, column "cases": "eight" is not a finite number'),
        ("day,cases\n1,three\n2,8\n", {}, 'row 2, column "cases"'),
        ("day,cases\n1,3\n2,>5\n", {}, "row 3"),
        ("day,cases\n1,3\n2,-\n", {}, "row 3"),
        ("day,cases\n1,3\n2,1e999\n", {}, "row 3"),
        ("day,cases\n1,3\n2,8\nTotal,11\n", {}, 'row 4, column "day": "Total"'),
        ("day,cases\n1,3\n,8\n", {}, "row 3.*no time"),
        ("day,cases\n1,3\n#N/A,8\n", {}, "row 3.*no time"),
        ("day,cases\n1,3\n2,1,234\n", {}, "row 3 has 3 cells.*quotes"),
        ("day,cases,\n1,3,\n2,1,234\n", {}, "row 3 has 3 cells"),
        ("day,cases,note\n1,3,\n2,1,234,\n3,5,\n", {}, "row 3 has 4 cells"),
        ('day,cases,note\n1,3,"oops\n2,8,\n3,9,\n', {}, "row 2.*quote"),
        ("day other cases\n1 3 4\n2 5\n", {}, "row 3 has 2 cells"),
        ('day,cases\n1,3\n2,"1,234"\n', {}, "row 3.*--decimal point or --decimal comma"),
        ("day;cases\n1;987\n2;1.234\n", {}, "row 3.*--decimal"),
        ("day;cases\n1;1.5\n2;2,5\n", {}, "mixes decimal points and commas"),
        ("day;cases\n1;1.5\n", {"decimal": "comma"}, "row 2.*not a number with a decimal comma"),
        ("day,cases\n1,3\n2,8\n2,9\n", {}, "rows 3 and 4 repeat.*--repeats"),
        ("day,cases\n03/04/2020,3\n04/04/2020,8\n", {}, "row 2.*--dates dmy or --dates mdy"),
        ("day,cases\n20-03-15,3\n20-03-16,8\n", {}, "--dates dmy or --dates ymd"),
        ("day,cases\n13/04/2020,3\n14/04/2020,3\n04/15/2020,8\n", {}, "row 4.*not a date in the order dmy"),
        ("day,cases\n22-Jan,3\n23-Jan,8\n", {}, "row 2.*in full"),
        ("day,cases\n2020-01-30,3\n2020-02-30,8\n", {}, "row 3"),
        ("day,cases\n2020-01-30,3\n", {"start": 0}, "like 2020-01-31"),
        ("day,cases\n2020-05-30,3\n", {"start": "03/04/2020"}, "like 2020-01-31"),
        ("day,cases\n1,3\n", {"start": "2020-01-01"}, "the times are numbers"),
        ("day,cases\n1,3\n2,8\n", {"start": 1.5}, "row 2.*before the start"),
        ("day,cases\n1,3\n2,8\n", {"unit": "weeks"}, "--unit is for dates"),
        ("day,cases\n1,3\n2,8\n", {"dates": "uk"}, "unknown --dates"),
        ("season,cases\n2001-02,3\n2002-03,8\n", {}, "seasons of two years"),
        ("season,cases\n2001/2002,3\n2002/2003,8\n", {}, "seasons of two years"),
        ("day,cases\n1,3\n2,8\n3;9\n", {}, "row 4"),
        ("day,cases\n1,3\nSource: WHO\n2,8\n", {}, "row 3"),
        ("year,cases\n1978,3\n1979,8\n", {}, "--start 1978"),
        ("week,cases\n202052,3\n202101,8\n", {"start": 202051}, "2020-W05"),
        (",day,cases\n0,1,3\n1,2,8\n", {}, "may only number the rows.*--time"),
        ("cases,a,b\n3,1,1\n8,2,2\n", {}, "is observed.*--time"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


DAYS = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-04"])


@pytest.mark.parametrize(
    "data",
    [
        {"day": [0, 1, 3], "Cases": [3, None, 26]},
        {"day": np.array([0, 1, 3]), "cases": np.ma.masked_equal([3, -1, 26], -1)},
        {"day": DAYS.to_numpy(), "cases": ("3", "", "26")},
        {"day": [date(2020, 1, d) for d in (1, 2, 4)], "cases": [3, NAN, 26]},
        np.array([(0, 3), (1, NAN), (3, 26)], dtype=[("day", int), ("cases", float)]),
        pd.DataFrame({"day": DAYS, "cases": pd.array([3, None, 26], dtype="Int64")}, index=[7, 8, 9]),
        pd.DataFrame({"other": [5, 6, 7], "cases": [3, NAN, 26]}, index=DAYS),
        pd.DataFrame({"other": [5, 6, 7], "cases": [3, NAN, 26]}, index=DAYS.to_period("D")),
        pd.DataFrame({"other": [5, 6, 7], "day": [0, 1, 3], "cases": [3, NAN, 26]}).set_index("day"),
        pd.Series([3, NAN, 26], index=DAYS, name="cases"),
    ],
)
def test_columns_in_python(data):
    holds(read_data(data, ["cases"]), [0, 1, 3], [3, NAN, 26])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[1, 3], [2, 8]], "give a file's path"),
        ({"day": [1, 2], "cases": [3]}, "differ in length"),
        ({"day": [1, 2], "cases": 3}, "not a list"),
        ({"day": [1, 2], "cases": [3, True]}, "row 2"),
        ({"day": [1, 2], "cases": [3, math.inf]}, "row 2"),
        ({"day": np.array([1, 2], dtype="m8[D]"), "cases": [3, 4]}, "row 1"),
        (pd.DataFrame({"cases": [3, 8]}, index=[1, 2]), "rename_axis"),
        ("cases.xlsx", "cannot read cases.xlsx"),
    ],
)
def test_refusals_in_python(data, message):
    with pytest.raises(InputError, match=message):
        read_data(data, ["cases"])


@given(
    rows=st.lists(st.tuples(st.integers(1, 40), st.integers(0, 10**9)), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    places=st.sampled_from([0, 1, 3]),
    style=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%y-%m-%d"]),
)
def test_a_table_is_read_rightly_or_a_flag_is_named(tmp_path_factory, rows, separator, marks, places, style):
    t = np.cumsum([gap for gap, _ in rows]).tolist()
    values = [count / 10**places for _, count in rows]
    lines = [f"date{separator}cases"]
    for day, value in zip(t, values, strict=True):
        number = f"{value:,.{places}f}".translate(str.maketrans(",.", marks))
        lines.append(f'{datetime(2019, 12, 31) + timedelta(day):{style}}{separator}"{number}"')
    path = tmp_path_factory.mktemp("tables") / "data.csv"
    path.write_text("\n".join(lines))
    try:
        data = read_data(path, ["cases"], start="2019-12-31")
    except InputError as error:
        assert "--dates" in str(error) or "--decimal" in str(error)
        order = "".join(letter for letter in style.lower().replace("b", "m") if letter in "dmy")
        decimal = "point" if marks[1] == "." else "comma"
        data = read_data(path, ["cases"], start="2019-12-31", dates=order, decimal=decimal)
    holds(data, t, values)
