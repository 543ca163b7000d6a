"""Empty sources, poles and events that accumulate at one time, against exact solutions."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import sici

from nsfd_core import InputError, Model, NsfdWarning, SolveError, load_model, solve, sweep
from nsfd_core.compiler.tiers import forced

pytestmark = pytest.mark.filterwarnings("error::nsfd_core.NsfdWarning")
FIXED = [{"method": "rk4", "h": 0.05}, {"method": "nsfd", "h": 0.07}]
each_method = pytest.mark.parametrize("how", [{}, {"method": "mprk43"}, *FIXED], ids=str)
adaptive = pytest.mark.parametrize("method", ["auto", "mprk43"])


def sample(name):
    return load_model(Path(__file__).parent / "models" / f"{name}.toml")


@pytest.mark.parametrize("how", [{}, {"method": "mprk43"}, {"method": "mprk43", "h": 0.3}, FIXED[1]], ids=str)
def test_doses_go_to_a_second_group_when_the_first_runs_out(how):
    assert_allclose(solve(sample("priority_doses"), (0, 20), **how).y[:, -1], [0, 3470, 2000], atol=1e-9)


@pytest.mark.parametrize("how", [{}, {"method": "nsfd", "h": 0.1}], ids=str)
def test_doses_go_to_a_third_group_when_the_second_runs_out(how):
    flows = ["S -> A : 0.1*S", "A -> V : first", "B -> V : second", "C -> V : 100 - first - second"]
    lets = {"first": "100 if A > 0 else 0", "second": "100 - first if B > 0 else 0"}
    run = solve(Model(flows, let=lets, initial={"S": 300, "A": 270, "B": 500, "C": 5000, "V": 0}), (0, 20), **how)
    assert_allclose(run["V"], 100 * run.t, rtol=1e-12)
    assert_allclose(run["C"][-1], 4070 - 300 * math.exp(-2), rtol=2e-4)


@pytest.mark.parametrize("how", [{}, {"method": "nsfd", "h": 0.1}], ids=str)
def test_a_guard_does_not_start_a_state_that_nothing_feeds(how):
    model = Model(["B -> A : B if A > 0 else 0", "A -> C : 0.2 if A > 0 else 0"], initial={"A": 0, "B": 1, "C": 0})
    assert solve(model, (0, 5), **how).y[:, -1].tolist() == [0, 1, 0]


@adaptive
def test_a_long_cascade_of_empty_sources(method):
    flows = ["-> A : 1", "D -> E : 6", "A -> B : 2", "C -> D : 4", "B -> C : 3"]
    with pytest.warns(NsfdWarning, match="takes only what is there"):
        run = solve(Model(flows, initial=dict.fromkeys("ABCDE", 0)), (0, 10), method)
    assert_allclose(run.y[:, -1], [0, 0, 0, 0, 10], atol=1e-9)


def test_a_cycle_of_empty_sources():
    """The fractions u and v of the two flows that get through satisfy 1 + 2v = 6u and 5u = 4v."""
    flows = ["-> A : 1", "A -> B : 5", "A -> D : 1", "B -> A : 2", "B -> C : 2"]
    model = Model(flows, initial=dict.fromkeys("ABCD", 0))
    with pytest.warns(NsfdWarning, match="takes only what is there"):
        assert_allclose(solve(model, (0, 7)).y[:, -1], [0, 0, 5, 2], atol=1e-12)
    with pytest.raises(InputError, match="form a cycle"):
        solve(model, (0, 7), "mprk22")


def test_patankar_steps_keep_their_accuracy_beside_a_source_that_is_nearly_empty():
    flows = ["C -> B : 0.4 if C > 0 else 0", "B -> A : min(B, 0.407)", "A -> B : 0.4 if A > 0 else 0"]
    run = solve(Model(flows, initial={"A": 0, "B": 0.917, "C": 1}), (0, 10), "mprk43", rtol=1e-5)
    assert run["A"][-1] == pytest.approx(0.07, rel=1e-4)


@pytest.mark.parametrize("how", [{"rtol": 1e-4}, {}, {"rtol": 1e-9}, {"method": "mprk43"}], ids=str)
def test_a_policy_never_lets_the_state_pass_its_threshold(how):
    assert solve(sample("policy"), (0, 100), **how).events == []


@adaptive
def test_a_remainder_of_a_state(method):
    assert_allclose(solve(sample("remainder"), (0, 5), method).y[:, -1], [0.035953, 1.710406, 2.753640], atol=1e-6)


@adaptive
@pytest.mark.parametrize("end", [600, 2e6, 1e15])
def test_a_burst_of_events_in_a_long_span(end, method):
    assert solve(sample("burst"), (0, end), method)["n"][-1] == 500


@pytest.mark.parametrize("how", [{}, {"method": "mprk43"}, FIXED[0]], ids=str)
@pytest.mark.parametrize("floor", [0, 1000])
@pytest.mark.parametrize("sign", ["==", "<", "<="])
def test_bounces_that_pile_up_end_the_run(sign, floor, how):
    bounce = {"when": f"h {sign} {floor}", "set": {"v": "-0.8*v"}}
    ball = Model(equations={"h": "v", "v": -9.81}, signed=["h", "v"], initial={"h": floor + 1, "v": 0}, events=[bounce])
    # On a high floor, the last bounces are within the tolerance of it.
    warnings.filterwarnings("ignore", ".*to within the tolerance")
    with pytest.raises(SolveError, match="event 1 fires ever faster") as caught:
        solve(ball, (0, 6), **how)
    assert caught.value.t == pytest.approx(9 * math.sqrt(2 / 9.81), abs=1e-3)


@each_method
@pytest.mark.parametrize(
    ("rate", "pole"),
    [
        ("0.1*y*(2 + tan(t)^2/1e6)", math.pi / 2),
        ("1 + 1e-5/(x - 3.01)^2", 2.01),
        ("abs(1e-3/(x*x - 5))", math.sqrt(5) - 1),
        ("abs(0.01*(t - 1.337)^-1)", 1.337),
    ],
)
def test_a_run_stops_at_a_pole(rate, pole, how):
    with pytest.raises(SolveError, match="pole|blows up|not a finite number") as caught:
        solve(Model(["-> x : 1", f"-> y : {rate}"], initial={"x": 1, "y": 1}), (0, 3), **how)
    assert pole - how.get("h", 1e-6) <= caught.value.t <= pole + 1e-9


@each_method
def test_the_pole_of_a_tangent_is_named(how):
    with pytest.raises(SolveError, match=r'pole where "cos\(t\)" passes through 0'):
        solve(sample("pole"), (0, 3), **how)


@pytest.mark.parametrize("how", [{}, {"method": "rk4", "h": 0.07}], ids=str)
@pytest.mark.parametrize(
    ("rate", "gain"),
    [
        ("sin(x - 2.01)/(x - 2.01)", sici(1.01)[0] + sici(1.99)[0]),
        ("(x*x - 5)/(x - sqrt(5))", 7.5 + 3 * math.sqrt(5)),
        ("1/(x - 2.01) if x > 3.01 else 0", math.log(1.99)),
        ("1/(1 + 1/(x - 2.01)^2)", 3 - math.atan(1.01) - math.atan(1.99)),
    ],
)
def test_a_quotient_that_stays_bounded_is_no_pole(rate, gain, how):
    run = solve(Model(equations={"x": "1", "y": rate}, initial={"x": 1, "y": 1}), (0, 3), **how)
    assert run["y"][-1] - 1 == pytest.approx(gain, rel=0.05 if how else 1e-5)


def test_members_of_a_simd_batch_stop_at_their_own_poles():
    model = Model(equations={"y": "0.1*y*tan(k*t)"}, initial={"y": 1}, parameters={"k": 1})
    k = np.linspace(0.3, 1, 16)
    with forced("optimised"), pytest.warns(NsfdWarning, match="pole"):
        result = sweep(model, (0, 3), parameters={"k": k}, t_eval=[3], workers=1)
    sound = 3 * k < math.pi / 2
    assert sorted(result.failures) == np.flatnonzero(~sound).tolist()
    assert_allclose(result["y"][sound, 0], np.cos(3 * k[sound]) ** (-0.1 / k[sound]), rtol=1e-5)


@pytest.mark.parametrize("how", [{"method": "mprk43"}, {"method": "nsfd", "h": 0.07}], ids=str)
@pytest.mark.parametrize("outputs", [None, {"moved": "flow(A, V)"}])
def test_a_message_shows_the_flow_as_it_was_written(outputs, how):
    flow = "A -> V : A*(1 if t < 3 else -1)*(A % 1)"
    with pytest.raises(SolveError, match=re.escape(f'"{flow}"')):
        solve(Model([flow], initial={"A": 2.5, "V": 0}), (0, 5), outputs=outputs, **how)


def test_a_switch_without_end_is_named():
    """A relay on a double integrator with friction switches infinitely often before it comes to rest."""
    equations = {"x": "v", "v": "(-1 if x > 0 else 1) - (0.5 if v > 0 else -0.5)"}
    with pytest.raises(SolveError, match='"0 < [xv]" switches on and off without end'):
        solve(Model(equations=equations, signed=["x", "v"], initial={"x": 1, "v": 0}), (0, 20))


@pytest.mark.parametrize(
    ("y", "rate"),
    [
        ("(1 - cos(x))/x^2", lambda x: 0.5 * np.sinc(x / 2 / math.pi) ** 2),
        ("1/x - 1/(exp(x) - 1)", lambda x: 1 / x - 1 / math.expm1(x)),
    ],
)
def test_rounding_near_the_root_of_a_divisor_is_no_pole(y, rate):
    model = Model(equations={"x": -1, "y": y}, signed=["x"], initial={"x": 1.03, "y": 0})
    exact = quad(rate, -1.47, 1.03)[0]
    assert solve(model, (0, 2.5))["y"][-1] == pytest.approx(exact, rel=1e-5)


@adaptive
@pytest.mark.parametrize(
    ("rate", "gain"),
    [
        ("abs(x - 1)^1.5", 0.4 * (1 + 2**2.5)),
        ("sqrt(max(2 - x, 0))", 2**2.5 / 3),
        ("asin(min(x, 1))", 1.5 * math.pi - 1),
    ],
)
def test_a_corner_under_a_root(rate, gain, method):
    run = solve(Model(["-> x : 1", f"-> y : {rate}"], initial={"x": 0, "y": 1}), (0, 3), method)
    assert run["y"][-1] == pytest.approx(1 + gain, rel=1e-4)


def test_regular_touches_never_pile_up():
    touch = {"when": "sin(2*pi*t) >= 1", "set": {"n": "n + 1"}}
    assert solve(Model(equations={"n": 0}, initial={"n": 0}, events=[touch]), (0, 1100))["n"][-1] == 1100


def growth(when, change):
    return Model(["-> N : 0.3*N"], parameters={"c": 100}, initial={"N": 10}, events=[{"when": when, "set": change}])


@pytest.mark.parametrize("how", [{}, FIXED[0]], ids=str)
@pytest.mark.parametrize("change", [{"N": "c"}, {"N": "min(N, c)"}, {"c": "N"}], ids=str)
def test_an_event_cannot_hold_a_growing_state_at_its_threshold(change, how):
    with pytest.raises(SolveError, match="event 1 fires for ever.*in its rate") as caught:
        solve(growth("N > c", change), (0, 50), **how)
    assert caught.value.t == pytest.approx(math.log(10) / 0.3, rel=1e-5)


def test_an_event_that_leaves_the_state_heading_past_its_threshold_fires_once():
    assert len(solve(growth("N > c", {"N": "N*c/100"}), (0, 50)).events) == 1


@pytest.mark.parametrize(("condition", "start", "end"), [("x >= 1", 0.5, 5), ("x > 1", 1.5, 0.6)])
def test_a_state_that_an_event_sets_to_a_threshold_has_not_crossed_it(condition, start, end):
    reset = {"at": 1, "set": {"x": 1}}
    model = Model(equations={"x": f"1 if {condition} else -0.1"}, initial={"x": start}, events=[reset])
    assert solve(model, (0, 5))["x"][-1] == pytest.approx(end)


def test_a_spike_that_is_steeper_than_the_rounding_of_t():
    """The neuron of Brette and Gerstner (2005). The last millivolts take no time, so the peak does not matter."""
    rates = {"v": "(-30*(v + 70.6) + 60*exp((v + 50.4)/2) - u + 800)/281", "u": "(4*(v + 70.6) - u)/144"}
    spike = {"when": "v >= peak", "set": {"v": -70.6, "u": "u + 80"}}
    initial = {"v": -70, "u": 0}
    model = Model(equations=rates, signed=["u", "v"], parameters={"peak": 0}, initial=initial, events=[spike])
    low, high = (solve(model, (0, 500), parameters={"peak": peak}).events for peak in (-10, 20))
    assert len(low) == 9
    assert_allclose(high, low, rtol=1e-4)


@adaptive
@pytest.mark.parametrize("sign", ["<", "<="])
def test_a_campaign_ends_at_its_target_behind_an_empty_source(sign, method):
    model = Model([f"-> W : 20 if V {sign} 500 else 0", "W -> V : 100 if W > 0 else 0"], initial={"W": 10, "V": 0})
    assert solve(model, (0, 50), method)["V"][-1] == pytest.approx(500)


@adaptive
@pytest.mark.parametrize("both_empty", ["A <= 0 and B <= 0", "A + B == 0", "not A/2 + k*B^2 > 0", "max(A, B) <= 0"])
def test_a_total_is_kept_however_two_empty_sources_are_named(both_empty, method):
    flows = ["-> A : 10", "-> B : 20", "A -> V : 100 if A > 0 else 0", "B -> V : 100 if A <= 0 and B > 0 else 0"]
    flows.append(f"C -> V : 100 if {both_empty} else 0")
    model = Model(flows, parameters={"k": 2}, initial={"A": 100, "B": 200, "C": 5000, "V": 0})
    assert solve(model, (0, 20), method)["V"][-1] == pytest.approx(2000)


def test_fixed_steps_follow_a_long_order_of_priority():
    groups = "ABCDEF"
    turn = [" and ".join([f"{x} > 0", *(f"{earlier} <= 0" for earlier in groups[:k])]) for k, x in enumerate(groups)]
    flows = [f"{x} -> V : 100 if {condition} else 0" for x, condition in zip(groups, turn, strict=True)]
    model = Model([*flows, *(f"-> {x} : 5" for x in groups)], initial=dict.fromkeys(groups, 50) | {"F": 5000, "V": 0})
    assert solve(model, (0, 20), "nsfd", h=1)["V"][-1] == pytest.approx(2000)


def test_members_that_slide_and_members_that_do_not_share_a_sweep():
    flows = ["-> x : a if x < 1 else 0", "x -> : 0.1", "-> y : a if x + y < 3 else 0", "y -> : 0.1"]
    model, speeds = Model(flows, parameters={"a": 1}, initial={"x": 0.5, "y": 0.5}), [2, 0.15, 0.3, 1]
    result = sweep(model, (0, 5), parameters={"a": speeds}, t_eval=[2, 5])
    assert_allclose(result.y[:, :, -1], [[1, 2], [0.75, 0.75], [1, 1.5], [1, 2]])
    for a, y in zip(speeds, result.y, strict=True):
        assert np.array_equal(y, solve(model, (0, 5), parameters={"a": a}, t_eval=[2, 5]).y)


@pytest.mark.parametrize("how", [{}, {"method": "rk4", "h": 0.07}], ids=str)
def test_a_state_that_settles_at_the_root_of_a_bounded_quotient(how):
    rates = {"x": "v", "v": "1 - x - 0.5*v", "y": "sin(x - 1)/(x - 1)"}
    run = solve(Model(equations=rates, signed=["v"], initial={"x": 1.5, "v": 0, "y": 0}), (0, 100), **how)
    assert run["y"][-1] == pytest.approx(100 - 0.3125 / 6, abs=1e-3)  # the integral of (x - 1)^2 is 0.3125


def test_a_run_that_stands_still_where_thresholds_meet_is_given_up():
    flows = ["-> A : 0.5", "B -> A : 1 if B > 1 else 0", "A -> B : 0.5*A if B*A <= 2 else 0"]
    with pytest.raises(SolveError, match="switches on and off without end"):
        solve(Model([*flows, "B -> : 1.5*B if A >= 2 else 0"], initial={"A": 0.25, "B": 2}), (0, 10))


@adaptive
@pytest.mark.parametrize("neither", ["max(A, B) <= 5", "not 5 < max(B, A)", "A <= 5 and B <= 5"])
def test_a_total_is_kept_however_two_held_thresholds_are_named(neither, method):
    flows = ["-> A : 10", "-> B : 20", "A -> V : 100 if A > 5 else 0", "B -> V : 100 if A <= 5 and B > 5 else 0"]
    model = Model([*flows, f"C -> V : 100 if {neither} else 0"], initial={"A": 100, "B": 200, "C": 5000, "V": 0})
    assert solve(model, (0, 20), method)["V"][-1] == pytest.approx(2000)


@pytest.mark.parametrize("window", ["x*(t - 5)*(5.001 - t) > 0", "min(x, t - 5, 5.001 - t) > 0"])
def test_a_brief_window_of_time_within_a_condition_on_the_state(window):
    model = Model(["x -> : 0.01*x", f"-> y : 1 if {window} else 0"], initial={"x": 1, "y": 1})
    assert solve(model, (0, 20))["y"][-1] == pytest.approx(1.001, abs=1e-9)
