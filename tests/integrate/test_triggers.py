"""Triggered events and signed states, against exact solutions."""

import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsfd_core import InputError, Model, SolveError, fit, solve, sweep
from nsfd_core.compiler.tiers import forced

pytestmark = pytest.mark.filterwarnings("error::nsfd_core.NsfdWarning")
each_method = pytest.mark.parametrize(
    "how", [{}, {"method": "mprk43"}, {"method": "nsfd", "h": 0.7}, {"method": "rk4", "h": 0.25}], ids=str
)


def clock(*events):
    """A model in which x grows at the rate k = 1, like the time, and y is constant."""
    return Model(equations={"x": "k", "y": 0}, parameters={"k": 1}, initial={"x": 0, "y": 0}, events=events)


def fired(run):
    return [(round(t, 5), k) for t, k in run.events]


@pytest.mark.parametrize("how", [{}, {"method": "rk4", "h": 0.1}], ids=str)
def test_a_lockdown_switches_on_and_off(examples, how):
    run = solve(examples / "lockdown.toml", (0, 500), t_eval=range(501), **how)
    assert [k for _, k in run.events] == [0, 1] * 6
    first, last = run.events[0][0], run.events[-1][0]
    assert_allclose([first, last, run["R"][-1]], [52.3411089, 482.277690, 368990.630], rtol=1e-7)
    assert run["beta"][[0, 52, 53, 500]].tolist() == [0.5, 0.5, 0.14, 0.5]


@each_method
@pytest.mark.parametrize(
    ("events", "times", "y"),
    [
        ([{"when": "x > 3", "set": {"x": 0, "y": "y + 1"}}], [(3, 0), (6, 0), (9, 0)], 3),
        ([{"when": "x > 3", "set": {"x": 0}, "once": True}], [(3, 0)], 0),
        ([{"when": "x < 1", "set": {"y": 1}}], [(0, 0)], 1),
        ([{"when": "x < 1", "set": {"y": 1}, "at_start": False}], [], 0),
        ([{"when": "t > 0", "set": {"y": 1}, "at_start": False}], [(0, 0)], 1),
        ([{"when": "t >= 10", "set": {"y": 1}}, {"when": "t > 10", "set": {"y": 2}}], [(10, 0)], 1),
        (
            [{"when": "x == 2.2", "set": {"y": "x"}}, {"when": "t % 4 == 3", "set": {"k": 1}}],
            [(2.2, 0), (3, 1), (7, 1)],
            2.2,
        ),
        ([{"when": "x > 2", "delay": 1.5, "set": {"y": "x"}}], [(3.5, 0)], 3.5),
        ([{"when": "x > 2", "delay": "x", "read_at": "trigger", "set": {"y": "x"}}], [(4, 0)], 2),
        ([{"when": "2 < x < 3", "delay": 1.5, "persistent": False, "set": {"y": 1}}], [], 0),
        ([{"when": "t % 2 > 1", "delay": 4.5, "set": {"y": "y + 1"}}], [(5.5, 0), (7.5, 0), (9.5, 0)], 3),
        ([{"when": "x > 2", "set": {"y": 1}}, {"when": "x > 2", "set": {"y": "3*y"}}], [(2, 0), (2, 1)], 3),
        ([{"at": 2, "set": {"y": 1}}, {"at": 2, "priority": 1, "set": {"y": "3*y"}}], [(2, 1), (2, 0)], 1),
        ([{"when": "y > 0", "set": {"y": 5}}, {"at": [4, 2], "set": {"y": "y + 1"}}], [(2, 1), (2, 0), (4, 1)], 6),
        (
            [{"when": "x > 2", "once": True, "set": {"k": 4}}, {"when": "t > k + 2", "set": {"y": "x"}}],
            [(2, 0), (6, 1)],
            18,
        ),
        ([{"at": [1, 3], "set": {"k": "2*k", "y": "x"}}], [(1, 0), (3, 0)], 5),
    ],
)
def test_the_rules_for_triggers(events, times, y, how):
    for outputs in (None, [0, 3.3, 10]):
        run = solve(clock(*events), (0, 10), t_eval=outputs, **how)
        assert fired(run) == times and run["y"][-1] == pytest.approx(y, rel=1e-6) and run.t[-1] == 10


def test_a_brief_trigger_is_found_and_its_time_is_an_output():
    run = solve(clock({"when": "abs(x - 5.3) < 1e-6", "set": {"y": 1}}), (0, 100))
    ((t, _),) = run.events
    assert t == pytest.approx(5.3 - 1e-6, abs=1e-12) and run["y"][run.t == t].tolist() == [1]


@each_method
def test_an_event_can_end_the_run(how):
    model = clock({"when": "x > 2.6", "stop": True, "set": {"y": 1}})
    run = solve(model, (0, 10), t_eval=range(11), **how)
    assert run.t.tolist() == [0, 1, 2] and run.failure is None and fired(run) == [(2.6, 0)]
    run = solve(model, (0, 10), **how)
    assert run.t[-1] == pytest.approx(2.6) and run["y"][-1] == 1
    result = sweep(model, (0, 10), parameters={"k": [1, 0.1]}, t_eval=[2, 10], **how)
    assert_allclose(result["x"], [[2, np.nan], [0.2, 1]])
    assert not result.failures


def test_each_label_has_its_own_trigger():
    event = {"when": "X[patch] > 1", "set": {"k[patch]": 0}}
    values = {"parameters": {"k[patch]": [1, 4]}, "initial": {"X[patch]": 0}}
    model = Model(["-> X[patch] : k[patch]"], strata={"patch": 2}, events=[event], **values)
    run = solve(model, (0, 2))
    assert fired(run) == [(0.25, 0), (1, 0)] and run["k"][:, 0].tolist() == [1, 4]
    assert_allclose(run["X"][:, -1], 1)


@pytest.mark.parametrize("how", [{}, {"method": "nsfd", "h": 0.3}], ids=str)
@pytest.mark.parametrize("event", [{"at": "day"}, {"when": "X > day"}], ids=str)
def test_every_tier_and_every_member_gives_the_same(event, how):
    events, days = [event | {"set": {"k": "k/3"}}], np.linspace(1.1, 3, 9)
    model = Model(equations={"X": "k*X"}, parameters={"k": 0.5, "day": 2}, initial={"X": 1}, events=events)
    with forced("optimised"):
        result = sweep(model, (0, 4), parameters={"day": days}, t_eval=range(5), workers=1, **how)
    for tier, k in (("interpreted", 3), ("quick", 8)):
        with forced(tier):
            run = solve(model, (0, 4), parameters={"day": days[k]}, t_eval=range(5), **how)
        assert np.array_equal(run.y, result.y[k]) and np.array_equal(run["k"], result["k"][k])


def test_a_threshold_can_be_fitted():
    speed_up = {"when": "x > level", "set": {"k": 3}}
    model = Model(["-> x : k"], parameters={"k": 1, "level": 2}, initial={"x": 0}, events=[speed_up])
    t = np.arange(1.0, 8)
    found = fit(model, {"t": t, "x": t + 2 * np.maximum(t - 3.4, 0)}, observe={"x": "x"}, free=["level"])
    assert found.estimates["level"] == pytest.approx(3.4, rel=1e-5)


@each_method
@pytest.mark.parametrize(
    ("events", "message"),
    [
        (
            [{"when": "y < 1 and x > 2", "set": {"y": 2}}, {"when": "y > 1", "set": {"y": 0}}],
            "events 1, 2 trigger each other for ever",
        ),
        ([{"when": "x > 2", "delay": "1 - x", "set": {"y": 1}}], "the delay of event 1 is -1"),
        ([{"when": "x > 2", "set": {"y": "1 - x"}}], "event 1 sets y to -1"),
        ([{"at": 2, "set": {"k": "1/y"}}], "event 1 sets k to inf"),
    ],
)
def test_events_that_cannot_be_followed(events, message, how):
    with pytest.raises(SolveError, match=message) as caught:
        solve(clock(*events), (0, 10), **how)
    assert caught.value.t == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("how", [{}, {"method": "rk4", "h": 0.1}], ids=str)
def test_a_bouncing_ball(how):
    bounce = {"when": "z < 0", "set": {"v": "-v/2", "z": 0}}
    model = Model(equations={"z": "v", "v": -2}, signed=["z", "v"], initial={"z": 1, "v": 0}, events=[bounce])
    assert_allclose([t for t, _ in solve(model, (0, 2.8), **how).events], [1, 2, 2.5, 2.75])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "x", "set": {"y": 1}}, "when: .* is not a condition"),
        ({"when": "x > 1", "at": 1, "set": {"y": 1}}, "and not both"),
        ({"when": "x > 1", "every": 1, "set": {"y": 1}}, '"every" is for an event with "at"'),
        ({"when": "x > 1", "once": "yes"}, "true or false"),
        ({"at": "k", "set": {"k": 2}}, "which an event sets"),
    ],
)
def test_bad_events(event, message):
    with pytest.raises(InputError, match=f"event 1: .*{message}"):
        clock(event)


def test_signed_and_reversible_samples(examples):
    assert_allclose(solve(examples / "neuron.toml", (0, 100)).y[:, -1], [-0.4996639386, -0.2110703761], rtol=1e-5)
    run = solve(Path(__file__).parent / "models" / "reversible.toml", (0, 1), t_eval=[1], outputs={"net": "flow(A, B)"})
    assert run["A"][0] == pytest.approx(4 / 3 - math.exp(-3) / 3) and run["net"][0] == pytest.approx(1 - run["A"][0])


@pytest.mark.parametrize(("method", "order"), [("nsfd", 1), ("mprk22", 2), ("mprk43", 3), ("rk4", 4)])
def test_positive_schemes_keep_their_order_beside_signed_states(method, order):
    flows = ["-> u : v", "-> v : -u", "A + B -> v : u^2*A*B", "A <-> B : (A - 2*B)*(2 + u)"]
    model = Model(flows, signed=["u", "v"], initial={"u": 1, "v": 0, "A": 1, "B": 2})
    exact = solve(model, (0, 4), rtol=1e-13).y[:, -1]
    errors = [abs(solve(model, (0, 4), method, h=h).y[:, -1] - exact).max() for h in (0.004, 0.002)]
    assert math.log2(errors[0] / errors[1]) > order - 0.3 and exact[0] < 0


def test_a_stiff_signed_state():
    model = Model(equations={"v": "1e6*(cos(t) - v) - sin(t)", "w": "-v"}, signed=["v", "w"], initial={"v": 1, "w": 0})
    run = solve(model, (0, 20), t_eval=np.linspace(0, 20, 201))
    assert_allclose(run.y, [np.cos(run.t), -np.sin(run.t)], atol=2e-6)


@each_method
def test_a_time_that_an_event_sets_is_a_breakpoint(how):
    events = [{"when": "x > 1", "set": {"on": "t + 3", "x": 0}, "once": True}, {"at": 6, "set": {"on": 8.01}}]
    equations = {"x": 1, "y": "1 if on <= t < on + 0.05 else 0"}
    model = Model(equations=equations, parameters={"on": 99}, initial={"x": 0, "y": 0}, events=events)
    result = sweep(model, (0, 10), initial={"x": [0, 0.5, 0]}, t_eval=[3.9, 10], workers=1, **how)
    assert_allclose(result["y"], [[0, 0.1], [0.05, 0.1], [0, 0.1]], atol=1e-7)
    assert fired(solve(model, (0, 10), **how)) == [(1, 0), (6, 1)]


def test_an_equality_that_a_fixed_step_ends_beside():
    model = Model(["I -> : 1"], initial={"I": 1}, events=[{"when": "I == 0", "set": {"I": 2}}])
    assert fired(solve(model, (0, 12), "rk4", h=0.3)) == [(t, 0) for t in range(1, 12, 2)]


def test_an_event_ages_a_stratum_and_scales_a_matrix():
    event = {"at": 1, "set": {"S[a]": "S[a - 1]", "S[1]": 0, "C": "C/2"}}
    values = {"parameters": {"C[a, a]": np.eye(3, k=1)}, "initial": {"S[a]": "a"}, "let": {"D[a, a]": "C + C"}}
    run = solve(Model([], strata={"a": 3}, events=[event], **values), (0, 2), t_eval=[2])
    assert run["S"][:, 0].tolist() == [0, 1, 2] and np.array_equal(run["D"][..., 0], np.eye(3, k=1))


WHOLE = [1, 2, 3]
INSTANTS = {  # the values of x, between 0.3 and 3.8, at which each condition turns true
    "x % 1 == 0": WHOLE, "x == floor(x)": WHOLE, "x == ceil(x)": WHOLE, "(4 - x) % 1 <= 0": WHOLE, "x % 1 > 0": WHOLE,
    "x % 0.9 == 0": [0.9, 1.8, 2.7, 3.6], "x >= 3 and x <= 3": [3], "x != 3": [3],
    "sign(x - 3) == 0": [3], "abs(x - 3) <= 0": [3], "(x - 3)^2 == 0": [3],
}  # fmt: skip


@pytest.mark.parametrize("method", [{}, {"method": "rk4", "h": 0.07}], ids=["auto", "rk4"])
@pytest.mark.parametrize("condition", INSTANTS)
def test_a_condition_that_differs_for_an_instant_only(condition, method):
    event = {"when": condition, "at_start": False, "set": {"n": "n + 1"}}
    model = Model(equations={"x": "v", "n": "0"}, parameters={"v": 1}, initial={"x": 0, "n": 0}, events=[event])
    for start, speed in ((0.3, 0.7), (3.8, -0.7)):
        run = solve(model, (0, 5), parameters={"v": speed}, initial={"x": start}, **method)
        assert sorted(start + speed * t for t, _ in run.events) == pytest.approx(INSTANTS[condition], abs=1e-6)


def test_a_large_state_is_an_integer_only_once_in_each_unit():
    model = Model(equations={"x": "1"}, initial={"x": 1e7 + 0.25}, events=[{"when": "x % 1 == 0", "set": {"x": "x"}}])
    assert [t for t, _ in solve(model, (0, 2), method="rk4", h=0.1).events] == pytest.approx([0.75, 1.75], abs=1e-5)


def test_an_event_that_jumps_over_an_equality_does_not_trigger_it():
    events = [{"at": 1, "set": {"x": "x + 2"}}, {"when": "x == 1e7", "set": {"n": 1}}]
    model = Model(equations={"x": "0", "n": "0"}, initial={"x": 1e7 - 1, "n": 0}, events=events)
    assert solve(model, (0, 2)).y[:, -1].tolist() == [1e7 + 1, 0]


@pytest.mark.parametrize("method", [{}, {"method": "rk4", "h": 0.05}], ids=["auto", "rk4"])
@pytest.mark.parametrize("floor", [0, 1, 1000])
def test_an_event_may_turn_the_state_back_from_an_equality(floor, method):
    bounce = {"when": f"y == {floor}", "set": {"v": "-0.8*v"}}
    ball = Model(equations={"y": "v", "v": "-2"}, initial={"y": floor + 1, "v": 0}, signed=["y", "v"], events=[bounce])
    assert [t for t, _ in solve(ball, (0, 6), **method).events] == pytest.approx([1, 2.6, 3.88, 4.904, 5.7232])


@each_method
@pytest.mark.parametrize("other", [{"at": 3}, {"when": "x > 3"}, {"when": "x >= 3 - 1e-15"}], ids=str)
def test_an_equality_fires_once_beside_another_event(other, how):
    run = solve(clock({"when": "x == 3", "set": {"y": "y + 1"}}, other | {"set": {"k": 2}}), (0, 10), **how)
    assert run["y"][-1] == 1


@pytest.mark.parametrize("condition", ["1/(x - 3) == 0", "1/(t - 3) == 0", "tan(x/4 + 0.1) == 0", "(x - 3)^-1 == 0"])
def test_a_pole_of_an_event_function_is_not_a_root(condition):
    assert solve(clock({"when": condition, "set": {"y": 1}}), (0, 10)).events == []


@pytest.mark.parametrize("beyond", [0, -1])
def test_a_state_that_stays_on_a_threshold_has_not_passed_it(beyond):
    events = [{"when": "y > 1", "set": {"y": 0}}, {"when": "y >= 1", "set": {"y": "y"}}]
    run = solve(Model(equations={"y": f"0.3 if y < 1 else {beyond}"}, initial={"y": 0}, events=events), (0, 10))
    assert run.events == [(pytest.approx(1 / 0.3), 1)] and run["y"][-1] == pytest.approx(1)


def test_a_trigger_below_zero_acts_before_the_state_is_negative():
    bounce = {"when": "y < 0", "set": {"v": "-v"}}
    ball = Model(equations={"y": "v", "v": "-2"}, initial={"y": 1, "v": 0}, signed=["v"], events=[bounce])
    run = solve(ball, (0, 4))
    assert fired(run) == [(1, 0), (3, 0)] and run["y"].min() == 0


def times_of(model, end, k=0, **how):
    return [t for t, event in solve(model, (0, end), **how).events if event == k]


TICK = {"at": 1, "every": 1, "set": {"n": "n"}}
AGAIN = {  # the rate of x from 0, the events, and when the first of them fires
    "a reset": ("1", [{"when": "x == 1.3", "set": {"x": 0}}], [1.3, 2.6, 3.9]),
    "a moving target": ("1", [{"when": "t == k", "set": {"k": "k + 1"}}], [1, 2, 3, 4]),
    "a reset, then rest": ("1 if t < 1.2 else 0", [{"when": "x == 1", "set": {"x": 0.5}}], [1]),
    "a stair at a stop": ("1", [{"when": "floor(x) == 2", "set": {"n": 1}}, TICK], [2]),
    "a remainder at a stop": ("1", [{"when": "x % 2 > 1.5", "set": {"n": 1}}, TICK], [1.5, 3.5]),
    "at rest on it": ("k", [{"when": "x*x == 2", "set": {"k": 0}}, TICK], [math.sqrt(2)]),
    "moving on later": ("k", [{"when": "x*x == 2", "set": {"k": 0}}, {"at": 3, "set": {"k": 1}}], [math.sqrt(2)]),
    "enabled by another": (
        "1", [{"when": "x*x == 2 and k == 2", "set": {"n": 1}}, {"when": "x*x == 2", "set": {"k": 2}}], [math.sqrt(2)],
    ),
}  # fmt: skip


@pytest.mark.parametrize("method", [{}, {"method": "rk4", "h": 0.07}], ids=["auto", "rk4"])
@pytest.mark.parametrize("name", AGAIN)
def test_an_equality_fires_once_for_each_root(name, method):
    rate, events, right = AGAIN[name]
    model = Model(equations={"x": rate, "n": "0"}, parameters={"k": 1}, initial={"x": 0, "n": 0}, events=events)
    assert times_of(model, 4.7, **method) == pytest.approx(right)


@pytest.mark.parametrize(
    ("condition", "count"), [("I < 50", 2), ("I <= 50", 1), ("I >= 50", 1), ("I > 50", 0), ("I/1000 > 0.05", 0)]
)
def test_a_trigger_on_the_threshold_of_a_policy(condition, count):
    """The policy holds I at 50 until S has fallen to 400."""
    flows = ["S -> I : (0.1 if I > 50 else 0.5)*S*I/1000", "I -> : 0.2*I"]
    model = Model(flows, initial={"S": 990, "I": 10}, events=[{"when": condition, "set": {"I": "I"}}])
    times = times_of(model, 100)
    assert len(times) == count
    if count == 2:
        assert solve(model, (0, times[1]))["S"][-1] == pytest.approx(400, rel=1e-5)


@each_method
def test_a_rate_that_only_reads_a_threshold_changes_no_order(how):
    events = [{"when": "x > 2", "set": {"x": 0}, "priority": 1}, {"when": "x >= 2", "set": {"x": "x/2"}}]
    model = Model(equations={"x": "1 + x/10", "z": "1 if x > 2 else 0"}, initial={"x": 0, "z": 0}, events=events)
    assert [k for _, k in solve(model, (0, 2.5), **how).events] == [0, 1]


@each_method
@pytest.mark.parametrize(("wall", "speed"), [(1, 0.7), (0.2, 0.6), (-3, -1)])
def test_between_two_walls(wall, speed, how):
    turn = {"at_start": False, "set": {"k": "-k"}}
    events = [turn | {"when": f"exp(x/10) == exp({wall}/10)"}, turn | {"when": "x == 0"}, TICK]
    more = {"parameters": {"k": speed}, "initial": {"x": 0, "n": 0}, "signed": ["x", "k"], "events": events}
    times = times_of(Model(equations={"x": "k", "n": "0"}, **more), 12.4, **how)
    assert times == pytest.approx(np.arange(wall / speed, 12.4, 2 * wall / speed))


@pytest.mark.parametrize("switch", [2, 5])
@pytest.mark.parametrize("then", [0, -1])
def test_a_threshold_stays_passed_for_all_events_though_one_turns_the_state_back(switch, then):
    events = [{"when": "x > 2", "set": {"k": then}}, {"when": "x > 2 and k < 1", "set": {"z": 0}}]
    rates = {"x": "k", "z": f"1 if x > {switch} else 0"}
    model = Model(equations=rates, parameters={"k": 0.7}, initial={"x": 0, "z": 0}, signed=["k"], events=events)
    assert solve(model, (0, 4)).events == [(pytest.approx(2 / 0.7), 0), (pytest.approx(2 / 0.7), 1)]


def test_fixed_steps_go_on_while_a_state_creeps_back_to_its_threshold():
    empty = {"when": "V == 0", "set": {"v": 0}}
    stock = Model(["V -> : v", "V -> : 0.01*V"], initial={"V": 100}, parameters={"v": 30}, events=[empty])
    assert times_of(stock, 120, method="rk4", h=0.1) == [pytest.approx(100 * math.log(31 / 30))]
