import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsfd_core import InputError, Model, NsfdWarning, SolveError, solve

CLOCK = Model(["-> u : 1"], initial={"u": 0})
DECAY = Model(["u -> : u"], initial={"u": 1})


def timed(rate, **more):
    return Model([f"-> u : {rate}"], initial={"u": 0}, **more)


@pytest.mark.parametrize(
    ("span", "h", "times"),
    [((0, 0.3), 0.1, [0, 0.1, 0.2, 0.3]), ((0, 1), 0.4, [0, 0.4, 0.8, 1]), ((2, 2), 1, [2]), ((-1, 0), 5, [-1, 0]),
     ((0, 1e-20), 1, [0, 1e-20]), ((2020, 2020.3), 0.1, [2020, 2020.1, 2020.2, 2020.3])],
)  # fmt: skip
def test_the_grid(either_way, span, h, times):
    run = solve(CLOCK, span, "euler", h=h)
    np.testing.assert_allclose(run.t, times, rtol=1e-15)
    np.testing.assert_allclose(run["u"], np.subtract(times, span[0]), rtol=1e-11)


def test_a_long_run_stores_every_step(either_way):
    run = solve(CLOCK, (0, 150_000), "euler", h=1)
    assert np.array_equal(run["u"], np.arange(150_001))
    assert np.array_equal(solve(CLOCK, (0, 150_000), "euler", h=1, t_eval=run.t)["u"], run.t)


@given(
    st.floats(0.01, 3),
    st.lists(st.integers(0, 100), min_size=1, max_size=12).map(lambda tenths: np.sort(tenths) / 10),
    st.integers(0, 100).map(lambda tenths: tenths / 10),
    st.integers(1, 40).map(lambda tenths: tenths / 10),
)
def test_switches_and_events_are_hit_exactly_whatever_the_grid(h, times, switch, every):
    model = timed(f"1 if t < {switch} else 3", events=[{"at": 0.2, "every": every, "set": {"u": "u + 100"}}])
    for run in (solve(model, (0, 10), "rk4", h=h, t_eval=times), solve(model, (0, 10), "nsfd", h=h)):
        doses = np.floor((run.t - 0.2) / every + 1e-13) + 1
        np.testing.assert_allclose(run["u"], run.t + 2 * np.maximum(run.t - switch, 0) + 100 * doses.clip(0), atol=1e-9)
    assert len(run.t) == math.ceil(10 / h - 1e-12) + 1


@pytest.mark.parametrize(
    ("rate", "area"),
    [("1 if sin(2*pi*t) > 0.999999 else 0", 10 * math.acos(0.999999) / math.pi), ("1 if (t - 7)^2 < 1e-8 else 0", 2e-4),
     ("1 if t < 1 or 2 < t <= 2.5 else 0", 1.5), ("abs(t - 1)", 41), ("min(t, 1)", 9.5), ("1 if t == 5 else 0", 0),
     ("1 if (t if t < 4 else 8 - t) > 3 else 0", 2), ("1 if cos(t) <= 1 else 0", 10)],
)  # fmt: skip
def test_no_pulse_or_corner_is_stepped_over(rate, area):
    assert solve(timed(rate), (0, 10), "heun", h=10)["u"][-1] == pytest.approx(area, rel=1e-8)


def test_the_pulse_example(examples):
    run = solve(examples / "pulse.toml", (0, 10), "mprk43", h=0.007, t_eval=[5.5, 6, 10])
    assert run["n"][1:] == pytest.approx([0.43233235838, 0.00791844336], rel=1e-4)
    assert run["c"].tolist() == [1, 0, 0]


def test_events_read_the_old_state_and_follow_their_parameters():
    swap = {"at": "first", "every": 0.1, "until": "first + 0.2", "set": {"a": "b", "b": "a"}}
    model = Model(equations={"a": 0, "b": 0}, parameters={"first": 0}, initial={"a": 1, "b": 2}, events=[swap])
    assert solve(model, (0, 0.4), "nsfd", h=0.1)["a"].tolist() == [2, 1, 2, 2, 2]
    assert solve(model, (0, 0.4), "nsfd", h=0.1, parameters={"first": 0.3})["a"].tolist() == [1, 1, 1, 2, 1]


@pytest.mark.filterwarnings("error")
def test_an_event_may_change_a_conserved_total():
    model = Model(["a -> b : a"], initial={"a": 1, "b": 0}, events=[{"at": 0, "every": 1, "set": {"a": "a + 1"}}])
    assert solve(model, (0, 3), "nsfd", h=0.25).y[:, -1].sum() == pytest.approx(5)


def test_an_event_may_not_make_a_state_negative():
    with pytest.raises(SolveError, match="t = 1 .*event 1 sets u to -4"):
        solve(timed("1", events=[{"at": 1, "set": {"u": "u - 5"}}]), (0, 2), "nsfd", h=1)


def test_outputs_between_steps_keep_the_order_and_do_not_move_the_grid():
    run = solve(DECAY, (0, 2), "rk4", h=0.05, t_eval=[0.013, 0.71, 0.71, 2 + 4e-16])
    np.testing.assert_allclose(run["u"], np.exp(-run.t), rtol=2e-7)
    assert run["u"][-1] == solve(DECAY, (0, 2), "rk4", h=0.05)["u"][-1]


def test_outputs_between_non_negative_steps_are_not_negative(tmp_path):
    (tmp_path / "dips.toml").write_text('[updates]\nu = "u*(1 - h)*(1 - h/2)"')
    assert solve(DECAY, (0, 3), tmp_path / "dips.toml", h=3, t_eval=[1.5])["u"] == pytest.approx(1)


def test_a_failed_run_raises_or_is_kept(either_way):
    model = Model(equations={"u": "u^2"}, initial={"u": 2})
    with pytest.raises(SolveError, match="not finite") as caught:
        solve(model, (0, 100), "euler", h=1)
    kept = solve(model, (0, 100), "euler", h=1, on_failure="keep")
    assert kept["u"][:4].tolist() == [2, 6, 42, 1806]
    assert (kept.t[-1], kept["u"][-1]) == (caught.value.t, caught.value.state["u"]) == (9, kept.failure.state["u"])


@pytest.mark.parametrize("rate", ["sqrt(2.5 - t)", "min(1, log(2.5 - t))", "(2.5 - t)^0.5", "1/(3 - t)"])
def test_an_undefined_rate_stops_the_run(rate):
    with pytest.raises(SolveError, match="t = 3 "):
        solve(timed(rate), (0, 9), "euler", h=1)


def test_a_branch_that_is_not_taken_may_be_undefined(either_way):
    assert solve(timed("1/u if u > 0 else 2"), (0, 2), "euler", h=1)["u"].tolist() == [0, 2, 2.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"h": 0}, "above 0"), ({"h": -1}, "above 0"), ({"h": math.nan}, "finite"), ({"h": "0.1"}, "not a number"),
        ({"h": None}, "Give their size h"), ({"h": 1e-300}, "too small"), ({"h": 2e-11}, "GB"),
        ({"method": "rk5"}, 'Did you mean "rk4"'), ({"t_span": (1, 0)}, "before its start"), ({"t_span": 5}, "pair"),
        ({"t_span": (0, math.inf)}, "finite"), ({"t_eval": [0, 2]}, "within the span"), ({"t_eval": [1, 0]}, "Sort"),
        ({"t_eval": [0, math.nan, 1]}, "nan"), ({"t_eval": []}, "one or more"), ({"on_failure": "no"}, "keep"),
        ({"parameters": {"nuu": 1}}, 'Did you mean "nu"'), ({"parameters": {"nu": math.nan}}, "finite"),
        ({"parameters": {"nu": [1, 2]}}, "one real number"), ({"initial": {"I": -1}}, "0 or more"),
        ({"denominator": "h*S"}, "parameters alone"), ({"denominator": 0.1}, "as text"), ({"model": 3}, "not a model"),
    ],
    ids=str,
)  # fmt: skip
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        solve(**{"model": "rsv", "t_span": (0, 1), "method": "nsfd", "h": 0.1} | options)


@pytest.mark.parametrize(("event", "message"), [({"every": 0}, "above 0"), ({"every": 1e-9}, "over 1,000,000")])
def test_bad_repeats(event, message):
    with pytest.raises(InputError, match=message):
        solve(timed("1", events=[{"at": 0, "set": {"u": 0}} | event]), (0, 1), "nsfd", h=1)


def test_a_denominator_must_be_above_zero():
    with pytest.raises(SolveError, match="denominator"):
        solve("rsv", (0, 1), "nsfd", h=0.1, denominator="-h")


def test_a_tolerance_beside_a_fixed_step_is_not_dropped_silently():
    with pytest.warns(NsfdWarning, match="no effect"):
        solve(DECAY, (0, 1), "mprk22", h=0.1, rtol=1e-9)


def test_a_solution_has_its_named_expressions_and_a_plot():
    run = solve("rsv", (0, 1), "nsfd", h=0.25, parameters={"b0": 10, "phase": 0})
    assert run["beta"] == pytest.approx([11.6, 10, 8.4, 10, 11.6])
    with pytest.raises(KeyError, match='Did you mean "I"'):
        run["i"]
    lines = run.plot().get_lines()
    assert [line.get_label() for line in lines] == ["S", "I", "R"]
    assert np.array_equal(lines[1].get_ydata(), run["I"])


@pytest.mark.parametrize(("condition", "doses"), [("t <= 0.3", 3), ("t == 0.7", 1), ("t > 0.3", 7)])
def test_a_repeated_event_reads_its_time_as_written(condition, doses):
    event = {"at": 0.1, "every": 0.1, "set": {"A": f"A + (1 if {condition} else 0)"}}
    model = Model(equations={"A": 0}, initial={"A": 0}, events=[event])
    assert solve(model, (0, 1), "nsfd", h=0.1).y[0, -1] == doses
