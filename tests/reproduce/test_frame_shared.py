import math

import mpmath
import pytest

from nsfd_core import load_model
from reproduce.frame.folder import _in_table
from reproduce.frame.report import Report
from reproduce.frame.shared import accuracy, same_cost


def test_errors_and_orders_on_plain_decay():
    report, decay = Report("toy"), load_model("michaelis-menten").replace({"a": 1, "b": 0})
    found = accuracy(report, decay, 2, ["euler", "heun", "chapwanya-23"], [0.1, 0.05, 0.025], problem="decay")
    assert found["euler"].errors[0] == pytest.approx(max(abs(0.9**k - math.exp(-k / 10)) for k in range(21)))
    assert [found[method].order for method in ("euler", "heun")] == pytest.approx([1, 2], abs=0.05)
    assert report.tables["accuracy"].rows[-1] == ["chapwanya-23", "< 1e-08", "< 1e-08", "< 1e-08", None]
    assert [curve.label for curve in report.figures["accuracy"].panels[0].curves] == ["Euler", "Heun"]


def test_a_run_that_blows_up_is_named_so():
    report = Report("toy")
    accuracy(report, load_model("rsv"), 25, ["euler"], [0.5], problem="RSV")
    assert report.tables["accuracy"].rows == [["Euler", "blows up", None]]


def test_equal_cost_counts_the_stages():
    report = Report("toy")
    errors = same_cost(report, load_model("michaelis-menten"), 120, "heun", 2, problem="kinetics")
    assert [row[:3] for row in report.tables["same-cost"].rows[:2]] == [["Heun", "h = 2", 1], ["mprk43", "h = 3", 1]]
    u, worst = 10.0, 0.0
    for k in range(1, 61):
        rate = -0.1 * u / (1 + u)
        u += rate - 0.1 * (u + 2 * rate) / (1 + u + 2 * rate)
        worst = max(worst, abs(u - float(mpmath.lambertw(10 * mpmath.exp(10 - k / 5)).real)))
    assert errors["heun"] == pytest.approx(worst / 10, rel=1e-6)


def test_rounding_that_changes_the_steps_of_auto_is_no_difference():
    def table(b0):
        report = Report("toy")
        same_cost(report, load_model("rsv").replace({"b0": b0}), 25, "euler", 0.01, problem="RSV")
        return report.tables["same-cost"]

    stored = table(60.0).csv()
    assert list(_in_table(table(60 + 1e-13), stored)) == []
    assert list(_in_table(table(70.0), stored)) != []


def test_the_table_that_opens_a_page():
    report, decay = Report("toy"), load_model("michaelis-menten").replace({"a": 1, "b": 0})
    report.scheme("chapwanya-23", "scheme (23)")
    accuracy(report, decay, 3, ["euler", "chapwanya-23"], [0.1, 0.05], problem="decay", h=1.5, rest=[0.0])
    assert report.tables["card"].rows == [
        ["decay, h = 1.5", "Euler", pytest.approx(0.5 + math.exp(-1.5)), pytest.approx(1, abs=0.05), "yes", 0.5],
        ["", "scheme (23)", "< 1e-08", None, "no", pytest.approx(math.exp(-1.5))],
    ]
