"""Empty sources, poles and events that pile up, each with its right answer."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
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
def test_and_then_to_a_third(how):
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
    """Their shares u and v balance where 1 + 2v = 6u and 5u = 4v."""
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
    warnings.filterwarnings("ignore", ".*to within the tolerance")  # as the last bounces are, on a high floor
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


def test_members_of_a_pack_stop_at_their_own_poles():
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
