import platform
import sys

import pytest

from reproduce.frame import machine
from reproduce.frame.pages import timing_page
from reproduce.frame.report import Report


@pytest.fixture(autouse=True)
def without_wmi(monkeypatch):
    """On Windows each of these queries WMI, and the other functions of `platform` that do so call one of them."""
    for name in ("uname", "win32_ver"):
        monkeypatch.setattr(platform, name, lambda: pytest.fail("the module platform was asked"))
    monkeypatch.delenv("PROCESSOR_IDENTIFIER", raising=False)


def test_on_windows_the_timings_name_the_processor_of_the_environment(monkeypatch):
    monkeypatch.setenv("PROCESSOR_IDENTIFIER", "AMD64 Family 25  Model 80, AuthenticAMD")
    monkeypatch.setattr(sys, "platform", "win32")
    assert "on AMD64 Family 25 Model 80, AuthenticAMD, under Windows with Python 3." in timing_page(Report("p"), [])


def test_linux_lists_its_processor(monkeypatch):
    monkeypatch.setattr(machine, "read_text", lambda path: "model\t: 85\nmodel name\t: A Chip\nmodel name\t: A Chip\n")
    assert machine.machine().startswith("A Chip, under ")


def test_without_such_a_list_the_compiler_names_it(monkeypatch):
    monkeypatch.setattr(machine, "read_text", lambda path: None)
    assert machine.machine().startswith(f"{machine.processor().name}, under ")
