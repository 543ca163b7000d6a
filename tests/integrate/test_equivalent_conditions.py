"""A condition means the same however it is written, and whatever the span, the outputs and the tolerance."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nsfd_core import Model, solve

pytestmark = pytest.mark.filterwarnings("error::nsfd_core.NsfdWarning")

ABOVE = [
    "I > c", "c < I", "not I <= c", "I - c > 0", "I/7 > c/7", "I*I > c*c", "log(I/c) > 0", "sqrt(I) > sqrt(c)",
    "max(I - c, 0) > 0", "min(I, c) < I", "max(I, c) != c", "I >= c and I != c", "sign(I - c) == 1", "1/I < 1/c",
    "(I - c)^3 > 0", "(I - c)*abs(I - c) > 0", "ceil(I/c) > 1", "I/(S + I + R) > c/1000", "I + 1e4 > c + 1e4",
]  # fmt: skip
AT = [
    "I == c", "(I - c)^2 == 0", "(I - c)*(I - c) <= 0", "I >= c and I <= c", "I >= c and I - c <= 0", "abs(I - c) <= 0",
    "sign(I - c) == 0", "not (I < c or I*I > c*c)", "log(I) == log(c)", "max(I, c) == min(I, c)", "S + R == 1000 - c",
]  # fmt: skip
# Three cases: the threshold is crossed twice; the state slides on it until S runs low; it slides in some seasons.
POLICIES = [
    {"c": 50, "low": 0.5, "fast": 0.2, "season": 0.8},
    {"c": 33.3, "low": 0.1, "fast": 0.3, "season": 0},
    {"c": 50, "low": 0.45, "fast": 0.6, "season": 0.8},
]


def policy(number, contacts, recovery, trigger):
    flows = [
        f"S -> I : (low if {contacts} else 0.5)*(1 + season*sin(t/5))*S*I/1000",
        f"I -> R : (fast if {recovery} else 0.2)*I",
        "R -> S : 0.02*R",
    ]
    start, event = {"S": 990, "I": 10, "R": 0, "n": 0}, {"when": trigger, "set": {"n": "n + 1"}}
    return Model(flows, parameters=POLICIES[number], initial=start, events=[event])


@functools.cache
def plainly(number, trigger):
    return solve(policy(number, ABOVE[0], ABOVE[0], trigger), (0, 100), t_eval=[100], rtol=1e-10)


@settings(max_examples=60)
@given(
    st.sampled_from(range(len(POLICIES))),
    st.tuples(st.sampled_from(ABOVE), st.sampled_from(ABOVE)),
    st.one_of(*(st.tuples(st.just(forms[0]), st.sampled_from(forms)) for forms in (ABOVE, AT))),
    st.sampled_from(["{}", "not ({})"]),
    st.sampled_from([100, 137.7, 1000]),
    st.sampled_from([2, 11, 333]),
    st.sampled_from([("auto", 1e-4), ("auto", 1e-6), ("auto", 1e-9), ("mprk43", 1e-5)]),
)
def test_the_run_does_not_depend_on_the_spelling(number, in_rates, triggers, form, end, outputs, how):
    right, (method, rtol) = plainly(number, form.format(triggers[0])), how
    model = policy(number, *in_rates, form.format(triggers[1]))
    run = solve(model, (0, end), method, t_eval=np.linspace(0, 100, outputs), rtol=rtol)
    times = [t for t, _ in run.events if t <= 100]
    assert times == pytest.approx([t for t, _ in right.events], abs=1e3 * rtol)
    assert_allclose(run.y[:, -1], right.y[:, -1], rtol=100 * rtol)


@pytest.mark.parametrize("number", range(len(POLICIES)))
def test_the_plain_spelling_agrees_with_short_steps(number):
    """Short fixed steps cross the threshold back and forth, and so approximate the same sliding mode."""
    model = policy(number, ABOVE[0], ABOVE[0], "t < 0")
    fine = solve(model, (0, 100), "euler", h=1e-4, t_eval=[100])
    assert_allclose(plainly(number, ABOVE[0]).y[:3], fine.y[:3], rtol=1e-3)


@settings(max_examples=25)
@given(st.sampled_from(ABOVE), st.sampled_from(["nsfd", "rk4"]), st.sampled_from([0.5, 0.07]))
def test_a_run_with_fixed_steps_does_not_depend_on_the_spelling(trigger, method, h):
    right, run = (solve(policy(0, "I < 0", "I < 0", when), (0, 100), method, h=h) for when in (ABOVE[0], trigger))
    assert len(right.events) > 1 and [t for t, _ in run.events] == pytest.approx([t for t, _ in right.events])
    assert_allclose(run.y, right.y, rtol=1e-9)


@pytest.mark.parametrize("how", [{}, {"method": "mprk43"}, {"method": "rk4", "h": 0.3}], ids=str)
@pytest.mark.parametrize(
    "trigger",
    [
        "(x - 3)^2 == 0", "(x - 3)*(x - 3) == 0", "x*x - 6*x + 9 == 0", "x >= 3 and x <= 3", "x >= 3 and x - 3 <= 0",
        "cos((x - 3)/2) >= 1", "exp(x) >= exp(3) and x + 100 <= 103", "(0.7*t - 3)^2 <= 0", "cos(0.35*t - 1.5) == 1",
    ],
)  # fmt: skip
def test_a_point_that_is_only_touched(trigger, how):
    model = Model(equations={"x": "0.7"}, initial={"x": 0}, events=[{"when": trigger, "set": {"x": "x"}}])
    assert solve(model, (0, 10), **how).events == [(pytest.approx(30 / 7, abs=1e-10), 0)]


GUARDS = ["100 if A > 0 else 0", "0 if A == 0 else 100", "0 if A <= 0 else 100", "100*sign(A)", "100 if A/7 > 0 else 0"]


@settings(max_examples=30)
@given(
    st.sampled_from(GUARDS),
    st.sampled_from(["10", "20 + 15*sin(t)", "12*t", "0"]),
    st.sampled_from([0, 31.4, 270]),
    st.sampled_from([{}, {"rtol": 1e-3}, {"method": "nsfd", "h": 0.37}, {"method": "mprk22", "h": 1}]),
)
def test_a_total_that_holds_on_both_sides_of_an_empty_source(guard, supply, stock, how):
    flows = [f"-> A : {supply}", "A -> V : first", "B -> V : 100 - first"]
    model = Model(flows, let={"first": guard}, initial={"A": stock, "B": 5000, "V": 0})
    run = solve(model, (0, 20), t_eval=np.arange(21), **how)
    assert_allclose(run["V"], 100 * run.t, rtol=1e-12)
    assert run.y.min() >= 0


@settings(max_examples=20)
@given(
    st.lists(st.sampled_from(["x > 1", "x*y > 1", "x > y + 0.3*sin(t)", "y % 0.5 > 0.25"]), min_size=2, max_size=2),
    st.lists(st.floats(0.2, 2), min_size=3, max_size=3),
    st.sampled_from([1e-3, 1e-7]),
)
def test_a_total_that_holds_on_both_sides_of_any_switch(conditions, rates, rtol):
    (first, second), (a, b, c) = conditions, rates
    equations = {
        "x": f"(-{a}*x if {first} else {b}*z)",
        "y": f"({a}*x/2 if {first} else 0) - ({c}*y if {second} else 0)",
        "z": f"(0 if {first} else -{b}*z/3) + (2*{c}*y/3 if {second} else 0)",
    }
    x, y, z = solve(Model(equations=equations, initial={"x": 0.3, "y": 0.9, "z": 2}), (0, 10), rtol=rtol).y
    assert_allclose(x + 2 * y + 3 * z, 8.1, rtol=1e-12)
