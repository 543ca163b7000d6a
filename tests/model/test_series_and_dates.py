import datetime
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nsfd_core import InputError, Model, NsfdWarning, fit, load_model, solve, sweep

pytestmark = pytest.mark.filterwarnings("error::nsfd_core.NsfdWarning")
MODELS = Path(__file__).parents[1] / "integrate" / "models"
CALENDAR = {"start": "2020-03-01"}
ONE_LABEL = {"strata": {"a": 1}}


def integral_of(rate, **more):
    return Model(equations={"y": rate}, signed=["y"], initial={"y": 0}, **more)


def test_the_samples_give_their_answers(examples):
    run = solve(examples / "mobility.toml", (0, "2020-05-04"))
    assert_allclose(run.y[:, -1], [0.3099477361, 0.1013106749, 0.5887415889], rtol=1e-6)
    assert str(run["date"][-1]).startswith("2020-05-04") and run["beta"][-1] == 0.3
    run = solve(MODELS / "dated.toml", ("2020-03-15", datetime.date(2020, 6, 1)))
    assert run["R"][-1] == pytest.approx(56.117988, rel=1e-6)
    assert solve(MODELS / "daily_drip.toml", (0, 72))["drug"][-1] == pytest.approx(2.2072590, rel=1e-6)


@settings(max_examples=20)
@given(st.integers(0, 999), st.booleans(), st.booleans(), st.sampled_from([("auto", None), ("rk4", 0.7)]))
def test_a_series_integrates_exactly(seed, linear, fitted, method):
    random = np.random.default_rng(seed)
    at, values = np.sort(random.uniform(1, 9, 6)), random.normal(size=6)
    written = [f"k*{v}" for v in values] if fitted else values
    spec = {"at": at, "values": written, "between": "linear" if linear else "step"}
    run = solve(integral_of("f", series={"f": spec}, parameters={"k": 1}), (0, 10), method[0], h=method[1])
    inner = np.diff(at) @ ((values[:-1] + values[1:]) / 2 if linear else values[:-1])
    assert run["y"][-1] == pytest.approx(values[0] * at[0] + inner + values[-1] * (10 - at[-1]), abs=1e-12)
    assert not linear or np.allclose(run["f"], np.interp(run.t, at, values))


def test_ten_years_of_daily_values():
    doses = np.random.default_rng(0).integers(0, 100, 3650)
    model = Model(["-> V : doses"], series={"doses": {"at": range(3650), "values": doses}}, initial={"V": 0})
    assert solve(model, (0, 3650), t_eval=[3650])["V"][0] == pytest.approx(doses.sum(), rel=1e-12)


def test_values_and_times_can_be_fitted():
    model = integral_of("f", series={"f": {"at": [0, "change"], "values": ["a", 2]}}, parameters={"a": 3, "change": 3})
    t = np.arange(1.0, 9)
    found = fit(model, {"t": t, "y": t + np.maximum(t - 4.4, 0)}, observe={"y": "y"}, free=["a", "change"])
    assert found.estimates == pytest.approx({"a": 1, "change": 4.4}, rel=1e-5)
    with pytest.raises(InputError, match=r"\[series\] f: at: .* out of order"):
        solve(model, (0, 1), parameters={"change": -1})


def test_a_file_has_a_column_for_each_label(tmp_path):
    (tmp_path / "d.csv").write_text("day,old,young\n0,1,10\n1,2,20\n2,3,30\n")
    series = {"doses[age]": {"file": tmp_path / "d.csv"}}
    model = Model(["-> V[age] : doses[age]"], strata={"age": ["young", "old"]}, series=series, initial={"V[age]": 0})
    assert_allclose(solve(model, (0, 3))["V"][:, -1], [60, 6])
    with pytest.warns(NsfdWarning, match="from t = 0 to 2, and the run goes from 0 to 9"):
        solve(model, (0, 9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,f\n0,1\n2,1\n1,1", 'row 4, column "t": "1" follows "2", out of order'),
        ("t,f\n0,1\n0,2", "out of order"),
        ("t,f\n0,1\n1,\n2,1", 'row 3, column "f" holds no value'),
        ("t,f\n2020-03-01,1\n2020-03-02,1", "row 2.*the model has no calendar"),
        ("date,f\n43892,1\n43893,1", "a spreadsheet's number for a date"),
        ("t,g\n0,1", 'unknown column "f"'),
    ],
)
def test_bad_series_files(tmp_path, text, message):
    (tmp_path / "f.csv").write_text(text)
    with pytest.raises(InputError, match=rf"\[series\] f: .*f.csv: .*{message}"):
        integral_of("f", series={"f": {"file": tmp_path / "f.csv"}})


@pytest.mark.parametrize(
    ("rate", "more", "place"),
    [
        ("1 if t < 2020-03-23 else 0", {}, "equation of y"),
        ("1 if floor(t) < 2020-03-23 else 0", {}, "equation of y"),
        ("1 if t < c else 0", {"parameters": {"c": 1}, "events": [{"at": 1, "set": {"c": "2020-03-23"}}]}, "event 1"),
        ("1 if t < c[1] else 0", ONE_LABEL | {"parameters": {"c[a]": {"1": "2020-03-23"}}}, r"parameter c\[a\]"),
        ("c[1]", ONE_LABEL | {"parameters": {"c[a]": np.array(["2020-03-23"], "M8[ns]")}}, r"parameter c\[a\]"),
        ("exp(-(t - 2020-03-23))", {}, "equation of y"),
        ("1 if t < day + 7 else 0", {"let": {"day": "2020-3-23"}}, r"\[let\] day"),
        ("1 if t < day else 0", {"parameters": {"day": "2020-03-23"}}, "parameter day"),
        ("day", {"parameters": {"day": datetime.date(2020, 3, 23)}}, "parameter day"),
        ("1", {"events": [{"at": "2020-03-23", "set": {"y": 0}}]}, "event 1"),
        ("1", {"events": [{"at": [1, datetime.date(2020, 3, 23)], "set": {"y": 0}}]}, "event 1: at"),
        ("1", {"events": [{"when": "t > 2020-03-23", "set": {"y": 0}}]}, "event 1"),
        ("f", {"series": {"f": {"at": ["2020-03-23"], "values": [1]}}}, r"\[series\] f: at"),
    ],
)
def test_a_date_needs_a_calendar(rate, more, place):
    with pytest.raises(InputError, match=f"{place}: .* is a date, and the model has no calendar"):
        integral_of(rate, **more)
    assert integral_of(rate, calendar=CALENDAR, **more).states == ("y",)


def test_a_date_that_is_not_used_as_a_time_is_a_subtraction():
    model = Model(["-> y : k*(1000-10-10)"], parameters={"k": "1000-10-10"}, initial={"y": "1000-10-10"})
    assert solve(model, (0, 1))["y"][-1] == pytest.approx(980 + 980**2)
    for arguments in ({"t_span": (0, "2020-03-23")}, {"t_span": (0, 1), "t_eval": ["2020-03-23"]}):
        with pytest.raises(InputError, match="no calendar"):
            solve(model, **arguments)
    with pytest.raises(InputError, match='no date "2020-02-30"'):
        integral_of("1 if t < 2020-02-30 else 0", calendar=CALENDAR)


def test_dates_in_a_sweep_and_in_a_fit():
    in_weeks = CALENDAR | {"unit": "weeks"}
    model = integral_of("k if t < day else 0", parameters={"day": "2020-03-15", "k": 1}, calendar=in_weeks)
    days = pd.date_range("2020-03-08", periods=3, freq="7D")
    result = sweep(model, (0, "2020-04-05"), parameters={"day": days}, t_eval=days)
    assert_allclose(result["y"], [[1, 1, 1], [1, 2, 2], [1, 2, 3]])
    data = {"date": ["08/03/2020", "15/03/2020", "22/03/2020"], "y": [3, 6, 6]}
    assert fit(model, data, observe={"y": "y"}, free=["k"]).estimates["k"] == pytest.approx(3)
    for moving in ({"start": "2020-03-08"}, {"unit": "days"}):
        with pytest.raises(InputError, match="cannot move t"):
            fit(model, data, observe={"y": "y"}, free=["k"], **moving)


@pytest.mark.parametrize(("method", "h"), [("auto", None), ("mprk43", None), ("rk4", 0.001)])
@pytest.mark.parametrize("clock", ["t", "x"])
@pytest.mark.parametrize(
    ("rate", "gain"),
    [("floor(CLOCK)", 10), ("ceil(CLOCK/2)", 9), ("CLOCK % 0.1", 0.25), ("round(CLOCK)", 12.5),
     ("floor(CLOCK^2/10)", 10 - math.sqrt(10) - math.sqrt(20)), ("1 if CLOCK % 2 < 0.01 else 0", 0.03)],
)  # fmt: skip
def test_no_jump_of_a_step_function_is_missed(rate, gain, clock, method, h):
    model = Model(["-> x : 1", f"-> y : {rate.replace('CLOCK', clock)}"], initial={"x": 0, "y": 1})
    tolerance = 3e-3 if h and clock == "x" else 1e-6  # fixed steps locate a jump in t, but not a jump in a state
    assert solve(model, (0, 5), method, h=h)["y"][-1] - 1 == pytest.approx(gain, abs=tolerance)


def test_a_traced_function_may_interpolate(tmp_path):
    def rhs(t, y):
        periodic, ramp = np.interp(t % 10, [0, 2, 10], [0, 4, 0]), np.interp(y[1], [1, 3], [0, 2])
        return [periodic, 1, ramp, math.floor(t) + np.log1p(t)]

    model = Model.from_function(rhs, initial=dict.fromkeys("abcd", 0))
    assert_allclose(solve(model, (0, 20)).y[:, -1], [40, 20, 36, 170 + 21 * math.log(21)], rtol=1e-6)
    model = Model.from_function(lambda t, y: [np.interp(t, [1, 3], [0, 2]) * y[0]], initial={"u": 1})
    model.save(tmp_path / "m.toml")
    assert solve(load_model(tmp_path / "m.toml"), (0, 4))["u"][-1] == pytest.approx(math.exp(4), rel=1e-6)


@pytest.mark.parametrize("calendar", [None, CALENDAR])
@pytest.mark.parametrize("day", ["23/03/2020", "3/23/2020", "2020/03/23", "23-03-2020"])
def test_a_date_in_another_form_is_not_taken_for_arithmetic(calendar, day):
    for tables in (
        {"flows": [f"A -> : A if t < {day} else 0"]},
        {"flows": ["A -> : A if t < T else 0"], "parameters": {"T": day}},
        {"flows": ["A -> : A"], "events": [{"at": day, "set": {"A": 0}}]},
        {"flows": ["A -> : k*A"], "series": {"k": {"at": [day], "values": [1]}}},
    ):
        with pytest.raises(InputError, match=f'"{day}" looks like a date'):
            Model(initial={"A": 1}, calendar=calendar, **tables)
    model = Model(["-> A : 1/2/2000"], initial={"A": 0}, calendar=calendar)
    assert solve(model, (0, 4000))["A"][-1] == pytest.approx(1)


def test_a_series_from_a_workbook_follows_its_file(tmp_path):
    path = tmp_path / "m.toml"
    path.write_text('flows = ["-> A : k"]\n[series]\nk = { file = "k.xlsx", sheet = "b" }\n[initial]\nA = 0')
    for value in (1, 2):
        with pd.ExcelWriter(tmp_path / "k.xlsx") as book:
            for sheet, column in (("a", 9), ("b", value)):
                pd.DataFrame({"t": [0, 5], "k": column}).to_excel(book, sheet_name=sheet, index=False)
        assert solve(path, (0, 5))["A"][-1] == pytest.approx(5 * value)


def test_a_series_by_weeks_and_one_whose_times_are_in_doubt(tmp_path):
    def model(text, **keys):
        (tmp_path / "s.csv").write_text(text)
        series = {"s": {"file": tmp_path / "s.csv", **keys}}
        return Model(["-> A : s"], series=series, initial={"A": 0}, calendar={"start": "2020-02-24"})

    weeks = "when,s\n2020-09,1\n2020-10,2\n2020-11,3\n"
    assert solve(model(weeks, dates="yw"), (0, 14))["A"][-1] == pytest.approx(21)
    with pytest.warns(NsfdWarning, match='dates = "yw"'):
        model(weeks)
    with pytest.warns(NsfdWarning, match='not from "day".*time = '):
        model("no,day,s\n1,0,1\n2,7,2\n")


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t, y, k: np.interp(t % 2, np.linspace(0, 2, 401), np.linspace(0, 6, 401)), 12),
        (lambda t, y, k: np.interp(t, [0, 1, 2], [0, k, 1]), 5.5),
        (lambda t, y, k: np.interp(y[0], [0, 1], [1, 2]), 9 - 2 * np.log(2)),
    ],
)
def test_any_interpolation_can_be_saved(tmp_path, rate, total):
    Model.from_function(lambda t, y, k: [rate(t, y, k)], initial={"A": 0}, parameters={"k": 3}).save(tmp_path / "m")
    assert solve(tmp_path / "m", (0, 4))["A"][-1] == pytest.approx(total, rel=1e-5)
