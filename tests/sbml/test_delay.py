"""SBML's delay function, with constant delays."""

import math

import pytest

from nsfd_core import solve


def test_an_initial_assignment_is_the_history(w):
    parts = w.parameter("x", constant=False), w.initial("x", "1 + time"), w.rule("rate", "x", "-delay(x, 1)")
    assert solve(w(*parts), (0, 5), t_eval=[1, 2, 5])["x"] == pytest.approx([1 / 2, -1 / 3, 31 / 144])


def test_nothing_changes_before_the_start(w):
    parts = [w.parameter("x", 5, constant=False), w.rule("rate", "x", "-x")]
    parts += [*w.variable("old", "delay(x, 1)"), *w.variable("old_rate", "delay(rateOf(x), 1)")]
    s = solve(w(*parts), (0, 2), t_eval=[0.5, 1, 2])
    assert s["old"] == pytest.approx([5, 5, 5 / math.e], rel=1e-5)
    assert s["old_rate"] == pytest.approx([0, -5, -5 / math.e], rel=1e-5)
