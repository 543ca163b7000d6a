"""Pulses, brief conditions and other features that a solver can silently miss, against exact solutions."""

import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import erf, i0

from nsfd_core import Model, NsfdWarning, SolveError, load_model, solve, sweep
from nsfd_core.integrate.solve import run_with_costs

pytestmark = pytest.mark.filterwarnings("error::nsfd_core.NsfdWarning")


def sample(name):
    return load_model(Path(__file__).parent / "models" / f"{name}.toml")


def final(model, end, *method, **options):
    return dict(zip(model.states, solve(model, (0, end), *method, t_eval=[end], **options).y[:, 0], strict=True))


@pytest.mark.parametrize("method", ["auto", "mprk43"])
def test_conditions_that_mix_a_season_and_a_state(method):
    trigger = sample("seasonal_trigger")
    for end, t_eval in ((3650, None), (3650, [3650]), (36500, [3650]), (3650, np.arange(3651))):
        assert solve(trigger, (0, end), method, t_eval=t_eval)["V"][-1] == pytest.approx(13.6806, rel=1e-5)
    other = {"R0": 0.8, "w": 3650, "peak": 91}
    fine = final(trigger, 3650, "euler", h=2e-4, parameters=other)["V"]
    assert final(trigger, 3650, method, parameters=other)["V"] == pytest.approx(fine, rel=2e-5)
    assert final(sample("season_threshold"), 100, method)["A"] == pytest.approx(14.35663, rel=1e-6)


# x is t, so each integral is known, but the solver has to find it through a state.
BRIEF = {
    "1 if sin(x) > 0.999999 else 0": (1000, 159 * 2 * math.acos(0.999999)),
    "1 if sin(t)*cos(x) > 0.4999 else 0": (1000, 319 * math.acos(0.9998)),
    "1 if exp(-((x - 500)/0.001)^2) > 0.5 else 0": (1000, 0.002 * math.sqrt(math.log(2))),
    "1 if (x - 500)*(t - 500.001) < 0 else 0": (1000, 0.001),
    "1 if exp(x)*(x - 5)*(x - 5.001) < 0 else 0": (600, 0.001),
    "1 if 1/(x - 70) > 1000 else 0": (1000, 0.001),
    "1 if sqrt(x - 70) < 0.1 else 0": (1000, 0.01),
    "max(0, 0.001 - abs(x - 700))": (1000, 1e-6),
    "1 - min(1, 1e6*(x - 700)^2)": (1000, 4e-3 / 3),
    "abs(1e-4 - (x - t/2 - 300)^2) + 1e-4 - (x - t/2 - 300)^2": (700, 16e-6 / 3),
    "1 if max(sin(x), cos(3*t) - 0.5) > 0.9999 and x > 50 else 0": (100, 8 * 2 * math.acos(0.9999)),
}


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("rate", BRIEF)
def test_no_brief_condition_or_corner_is_passed_over(rate, stiff):
    end, right = BRIEF[rate]
    model = Model(equations={"x": "1", "y": rate, "z": f"{1e6 * stiff}*(2 - z)"}, initial={"x": 0, "y": 0, "z": 1})
    assert final(model, end)["y"] == pytest.approx(right, rel=1e-4)


def test_two_sides_that_stay_equal_do_not_stall_it():
    model = Model(["A -> C : min(A, B)", "B -> C : min(A, B)"], initial={"A": 1, "B": 1, "C": 0})
    assert final(model, 10)["A"] == pytest.approx(math.exp(-10), rel=1e-5)


PULSES = {
    "1/(1 + exp(-1e3*(t - 50))) * 1/(1 + exp(1e3*(t - 50.1)))": 0.1,
    "1 + tanh(1e3*(t - 50)) - tanh(1e3*(t - 50.1))": 100.2,
    "1e6*exp(-((t - 50)/0.01)^2 - 14)": 1e4 * math.exp(-14) * math.sqrt(math.pi),
    "1/((t - 50)^2 + 1e-8)": 2e4 * math.atan(5e5),
    "sin(pi*t/25)^20000": 100 * math.exp(math.lgamma(10000.5) - math.lgamma(10001)) / math.sqrt(math.pi),
    "exp(-(t/50.1)^4000) - exp(-(t/50)^4000)": 0.1 * math.gamma(1 + 1 / 4000),
    "exp(-((t - 50*x)/0.01)^2)": 0.01 * math.sqrt(math.pi),
    "1/(1.000001 + cos(2*pi*t/50 + 1))": 100 / math.sqrt(1.000001**2 - 1),
    "1 + sin(t^2/10)": 100 + quad(lambda t: math.sin(t * t / 10), 0, 100, limit=2000)[0],
}


@pytest.mark.parametrize("rate", PULSES)
def test_no_smooth_pulse_in_time_is_passed_over(rate):
    model = Model(equations={"x": "0", "y": rate}, initial={"x": 1, "y": 1})
    assert final(model, 100, rtol=1e-8)["y"] - 1 == pytest.approx(PULSES[rate], rel=1e-4)


def test_members_with_their_own_pulses():
    bumps = " + ".join(f"a*exp(-((t - {10 * k} - shift)/0.1)^2)" for k in range(1, 31))
    model = Model([f"-> y : {bumps}"], initial={"y": 1}, parameters={"a": 1, "shift": 0})
    a, shift = np.random.default_rng(0).uniform(0.5, 3, (2, 20))
    result = sweep(model, (0, 310), parameters={"a": a, "shift": shift}, t_eval=[301.5, 310], rtol=1e-8)
    pulses_passed = [29.5 + erf((1.5 - shift) / 0.1) / 2, [30] * 20]
    assert_allclose(result["y"].T, 1 + 0.1 * math.sqrt(math.pi) * a * pulses_passed, 1e-6)


@pytest.mark.parametrize(
    "lost", ["1 - 1/(1 + A^4)", "1 - exp(-A^4)", "log(1 + A^4)", "1 - cos(A^2)", "sqrt(1 + A^4) - 1"]
)
def test_a_rate_that_cancels_to_nothing_at_first(lost):
    model = Model(["-> A : 1", f"-> B : {lost}", "B -> C : B", "C -> D : C"], initial=dict.fromkeys("ABCD", 0))
    assert final(model, 1) == pytest.approx(final(model, 1, "rk4", h=1e-3), rel=1e-6)
    assert final(sample("cancellation"), 1) == pytest.approx({"A": 1, "B": 0.110833357, "C": 0.022193655}, rel=1e-6)


@pytest.mark.parametrize("end", [0.2, 1, 100, 1e6])
def test_equations_that_start_negative_say_so_whatever_the_span(end):
    with pytest.warns(NsfdWarning, match="would go negative"):
        final(sample("held_at_zero"), end)
    run = run_with_costs(sample("crawl_at_zero"), (0, end))
    assert "x is empty and still falling" in run.failure.reason and run.failure.t < 1e-6 and run.evaluations < 5000


def test_a_dip_below_zero_inside_a_step_is_not_passed_over():
    with pytest.raises(SolveError, match="x is empty and still falling") as caught:
        final(Model(equations={"x": "2*(t - 5)"}, initial={"x": 24.5}), 100)
    assert caught.value.t == pytest.approx(5 - math.sqrt(0.5), rel=1e-6)


@pytest.mark.parametrize(("method", "h"), [("auto", None), ("mprk43", None), ("nsfd", 0.01), ("mprk22", 0.01)])
@pytest.mark.parametrize("written", [False, True])
def test_shares_that_add_up_to_one(written, method, h):
    model = sample("shares")
    if written:
        flows = ["E -> A : (1 - p - q)*E", "E -> B : p*E", "E -> C : q*E"]
        model = Model(flows, initial=model.initial, parameters=model.parameters)
    found = final(model, 30, method, h=h)
    assert found["A"] == 0 and found["B"] == pytest.approx(0.8, rel=1e-6)
    assert not sweep(model, (0, 1), method, h=h, parameters={"p": [0.8, 0.9, 0.7], "q": [0.2, 0.1, 0.3]}).failures


def test_a_guarded_square_root_decay_reaches_zero_and_stays_there():
    t = np.linspace(0, 20, 41)
    run = solve(sample("guarded_root"), (0, 20), t_eval=t)
    assert_allclose(run["tank"], np.maximum(2 - t / 4, 0) ** 2, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("amount", [1, 0.3, 7e5])
def test_a_source_that_just_lasts_gives_no_warning(amount):
    assert final(sample("just_empty"), amount, initial={"A": amount}) == pytest.approx({"A": 0, "B": amount}, abs=1e-9)


@pytest.mark.parametrize("t_eval", [None, [6.3], [1, 6.3]])
def test_a_trough_past_the_range_of_floats_is_a_warning_whatever_the_outputs(t_eval):
    with pytest.warns(NsfdWarning, match="I fell below 1e-280"):
        solve(sample("trough"), (0, 6.3), t_eval=t_eval)


@pytest.mark.parametrize(("method", "h"), [("auto", None), ("nsfd", 0.3)])
def test_an_event_may_empty_a_state_up_to_rounding(method, h):
    def dosed(times, dose):
        event = {"at": 1, "every": 1, "until": times, "set": {"A": "A - dose", "B": "B + dose"}}
        return Model(["B -> : B"], initial={"A": 0.3, "B": 0}, parameters={"dose": dose}, events=[event])

    assert final(dosed(3, 0.1), 4, method, h=h)["A"] == 0
    assert final(dosed(3000, 1e-4), 3001, method, h=h)["A"] < 1e-12
    with pytest.raises(SolveError, match="event 1 sets A to -3e-09"):
        final(dosed(3, 0.100000001), 4, method, h=h)


def test_outputs_do_not_dictate_the_steps_of_a_stiff_run(examples):
    model, t = load_model(examples / "robertson.toml"), np.geomspace(1e-5, 1e11, 10_000)
    few, many = (run_with_costs(model, (0, 1e11), times) for times in (t[-1:], t))
    assert many.steps < 1.5 * few.steps
    assert_allclose(many.y[:, ::50], solve(model, (0, 1e11), t_eval=t[::50].copy(), rtol=1e-11).y, rtol=1e-5)
    assert_allclose(many.y.sum(axis=0), 1, rtol=1e-13)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("rate", [1e2, 1e4, 1e8])
def test_outputs_between_stiff_steps_are_held_to_the_tolerance(rate, rtol):
    model = Model(equations={"y": f"-{rate}*(y - exp(sin(t))) + cos(t)*exp(sin(t))"}, initial={"y": 1})
    t = np.linspace(0, 100, 20_001)
    run = run_with_costs(model, (0, 100), t, rtol=rtol)
    assert_allclose(run.y[0], np.exp(np.sin(t)), rtol=5 * rtol)
    assert run.steps < 15_000


def test_smooth_forcing_does_not_dictate_the_steps():
    def steps(forcing):
        model = Model(["A -> B : 1e6*A", "B -> A : 1e6*B", f"-> C : {forcing}"], initial={"A": 1, "B": 0, "C": 1e3})
        run = run_with_costs(model, (0, 200 * math.pi), rtol=1e-3)
        return run.steps, run.y[2, -1] - 1e3

    (plain, _), (nested, total) = steps("1 + sin(t)"), steps("exp(sin(t))*(1 + cos(t)/2)")
    assert nested < 1.5 * plain and total == pytest.approx(200 * math.pi * i0(1), rel=0.05)


@pytest.mark.parametrize("outputs", [20, 500])
@pytest.mark.parametrize("rtol", [1e-4, 1e-6])
@pytest.mark.parametrize("form", ["2 + tanh(x)", "1 + exp(-x^2)"])
def test_a_stiff_state_follows_its_forcing_between_the_steps(form, rtol, outputs):
    lets = {"x": "(t - centre)/width", "g": form}
    model = Model(["-> y : 1e9*g", "y -> : 1e9*y"], let=lets, parameters={"centre": 0, "width": 1}, initial={"y": 1})
    for centre, width in np.random.default_rng(0).uniform((10, 0.4), (40, 5), (40, 2)):
        values = {"centre": centre, "width": width}
        run = solve(model, (0, 50), t_eval=np.linspace(0.1, 50, outputs), parameters=values, rtol=rtol)
        assert_allclose(run["y"], run["g"], rtol=4 * rtol)


@pytest.mark.parametrize(
    ("rate", "gain"),
    [
        ("1 if (x - 5.3)^-1 > 100 else 0", 0.01),
        ("1 if sqrt(1 - (x - 5.3)^2) > 0.6 else 0", 1.6),
        ("1 if log(1e-4 - (x - 5.3)^2) > -12 else 0", 2 * math.sqrt(1e-4 - math.exp(-12))),
        ("((((1 - (t - 5.3)^2/100)^8)^8)^8)^8", quad(lambda s: (1 - s * s / 100) ** 4096, -2, 2)[0]),
    ],
)
def test_a_pole_a_gap_in_a_domain_or_a_power_of_powers_hides_nothing(rate, gain):
    run = solve(Model(["-> x : 1", f"-> y : {rate}"], initial={"x": 1, "y": 1}), (0, 10))
    assert run["y"][-1] - 1 == pytest.approx(gain, rel=1e-4)


def test_two_sides_that_stay_equal_do_not_shorten_the_steps():
    def steps(exchange):
        flows = [f"-> {x} : {x}*(2 + sin(t))" for x in "IJ"] + [f"{x} -> : {x}^2" for x in "IJ"] + exchange
        return run_with_costs(Model(flows, initial={"I": 0.1, "J": 0.1}), (0, 30), rtol=1e-10).steps

    assert steps(["I -> J : max(0, I - J)"]) == steps([])


@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_root_of_a_state_that_rounding_first_lifts_from_zero(power):
    model = Model(["-> x : 1", "-> y : 1 - exp(-x)", f"z -> : z*y^{power}"], initial={"x": 0, "y": 0, "z": 1})
    exact = math.exp(-quad(lambda t: (t + math.expm1(-t)) ** power, 0, 2)[0])
    assert solve(model, (0, 2))["z"][-1] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("again", ["10*I > 1", "I - 0.1 > 0", "0.3 - 3*I < 0"])
def test_one_threshold_written_in_two_ways(again):
    flows = ["S -> I : (0.05 if I > 0.1 else 0.4)*S*I", f"I -> R : (0.2 if {again} else 0.1)*I"]
    model = Model(flows, initial={"S": 0.99, "I": 0.01, "R": 0})
    fine = solve(model, (0, 60), "euler", h=1e-4, t_eval=[30, 60])
    assert_allclose(solve(model, (0, 60), t_eval=[30, 60]).y, fine.y, rtol=1e-4)


def test_a_threshold_that_is_only_approached_is_not_passed_in_silence():
    def run(level):
        model = Model(["-> A : 1", "A -> : A", f"-> E : 1 if A > {level} else 0"], initial={"A": 0, "E": 0})
        return solve(model, (0, 100), t_eval=[100])["E"][0]

    with pytest.warns(NsfdWarning, match="stayed equal to within the tolerance"):
        run(1)
    assert run(0.999) == pytest.approx(100 - np.log(1000), rel=1e-5)


@pytest.mark.parametrize("clock", "tx")
def test_a_long_chain_of_conditions_is_not_multiplied_out(clock):
    table = " ".join(f"{k} if {clock} < {k} else" for k in range(1, 41)) + " 0"
    lets = {"a0": "1"} | {f"a{k + 1}": f"a{k} + 1 if {clock} > -{k + 1} else 0.9*a{k}" for k in range(40)}
    model = Model(equations={"x": "1", "y": table, "z": "a40"}, let=lets, initial={"x": 0, "y": 0, "z": 0})
    assert final(model, 40) == pytest.approx({"x": 40, "y": 820, "z": 41 * 40}, rel=1e-12)


def test_the_corner_of_a_quotient_that_stays_at_zero():
    model = Model(equations={"x": "1", "y": "abs((sin(x) + abs(sin(x)))/2)"}, initial={"x": 0, "y": 0})
    assert run_with_costs(model, (0, 4 * math.pi)).steps < 100
    assert_allclose(final(model, 4 * math.pi)["y"], 4, rtol=1e-6)


def test_the_larger_of_two_states_that_rise_out_of_underflow():
    pulse = "A -> B : A*exp(-30*(t - 6)^2)"
    model = Model([pulse, "-> C : 1e-9*max(C, B)"], initial={"A": 1, "B": 0, "C": 0})
    assert_allclose(final(model, 12)["A"], math.exp(-math.sqrt(math.pi / 30)), rtol=1e-6)


@pytest.mark.parametrize("pieces", [7, 20])
def test_a_total_is_found_through_a_chain_written_in_two_ways(pieces):
    def chain(factor):
        return " ".join(f"b/{k}{factor} if t < {k} else" for k in range(1, pieces)) + " 0"

    rates = {"S": f"-({chain('')})*S*I", "I": f"({chain('*S*I')}) - I", "R": "I"}
    model = Model(equations=rates, parameters={"b": 0.2}, initial={"S": 9, "I": 1, "R": 0})
    assert model.system.conserved == [{0: 1, 1: 1, 2: 1}]
    if pieces < 12:
        assert solve(model, (0, 10), "nsfd", h=1).y[:, -1].sum() == pytest.approx(10, rel=1e-14)
