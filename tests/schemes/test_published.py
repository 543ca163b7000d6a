"""The published schemes against values worked out from the printed equations in 60 digits."""

import math

import numpy as np
import pytest

from nsfd_core import InputError, Model, load_model, solve

pytestmark = pytest.mark.filterwarnings("ignore:the model conserves")

UNIT = {"mu": 1, "nu": 1, "gamma": 1, "b0": 1, "b1": 0}
MSEIR_AT_10 = [0.0485721935992, 0.84016316893, 0.0498806312548, 0.0233765763613, 0.0380074298548]
BELOW_THRESHOLD = {"mu": 0.2, "gamma": 0.1}


def last(model, end, method, h, **options):
    return solve(model, (0, end), method, h=h, t_eval=[end], **options).y[:, 0]


@pytest.mark.parametrize(
    ("model", "method", "end", "h", "expected"),
    [
        ("whooping-cough", "matrix-1", 0.01, 0.01, [0.234088, 0.0115332, 0.7543788]),
        ("whooping-cough", "matrix-2", 0.01, 0.01, [0.2340903639, 0.01065462754, 0.7552550086]),
        ("whooping-cough", "matrix-3", 0.01, 0.01, [0.2302859341, 0.01128160569, 0.7543788]),
        ("whooping-cough", "matrix-4", 0.01, 0.01, [0.2310129218, 0.0104669741, 0.7552099898]),
        ("michaelis-menten", "chapwanya-23", 20, 2, [8.19861932759]),
        ("michaelis-menten", "chapwanya-28", 20, 2, [8.04830146306]),
        ("michaelis-menten", "chapwanya-29", 20, 2, [8.01031495218]),
        ("michaelis-menten", "chapwanya-30", 20, 2, [8.36432769246]),
        ("mm-sir", "chapwanya-42", 6000, 2, [700.7, 171.028571429, 128.271428571]),
        ("mm-sir", "chapwanya-51", 6000, 2, [666.547195287, 190.544459836, 142.908344877]),
        ("mseir", "khalsaraei", 10, 10, MSEIR_AT_10),
    ],
)
def test_known_values(model, method, end, h, expected):
    assert last(model, end, method, h) == pytest.approx(expected, rel=1e-9)


def test_chapwanya_42_follows_its_recurrence_for_the_total():
    total = last("mm-sir", 2, "chapwanya-42", 2, parameters=BELOW_THRESHOLD, initial={"I": 100, "R": 100}).sum()
    assert total == pytest.approx(623.969663896, rel=1e-11)


def test_chapwanya_51_goes_on_where_x_exp_x_overflows():
    infected = last("mm-sir", 200, "chapwanya-51", 2, parameters=BELOW_THRESHOLD)[1]
    assert infected == pytest.approx(1.348817698e-10, abs=1e-19)


@pytest.mark.parametrize(("method", "error"), [("conte-10", 1.0414355e-4), ("conte-16", 1.0412148e-4)])
def test_conte(method, error):
    exact = np.array([1.927598291286, 0.008266969140, 1.377796758799])
    assert abs(last("covid-sir", 2000, method, 2) - exact).max() / exact.max() == pytest.approx(error, rel=1e-7)


def test_khalsaraeis_denominator_follows_the_fastest_rate():
    values = {"d": 0.2, "q": 0.1, "gamma": 0.4, "beta": 0}
    r = last("mseir", 2, "khalsaraei", 2, parameters=values)[4]
    assert r == pytest.approx(-math.expm1(-0.7 * 2) / 0.7 * 0.4 * 0.05, rel=1e-13)


@pytest.mark.parametrize("method", ["mickens-washington", "nsfd"])
def test_mickens_and_washington(method):
    h, start = math.log(2), {"S": 1 / 2, "I": 1 / 4, "R": 1 / 4}
    assert last("rsv", h, method, h, parameters=UNIT, initial=start) == pytest.approx([29 / 40, 23 / 160, 21 / 160])
    limit = last("rsv", 40, method, 40, parameters=UNIT, initial=start)
    assert last("rsv", 1e6, method, 1e6, parameters=UNIT, initial=start) == pytest.approx(limit, rel=1e-13)
    assert last("rsv", 5, method, 1, parameters={"mu": 0}).sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("rate", [0.3, 0.7, 1.1, 1.9, 2.3])
def test_a_denominator_at_its_limit_does_not_round_a_state_below_zero(rate):
    for h in np.arange(200, 215):
        assert last("michaelis-menten", h, "chapwanya-30", h, parameters={"a": rate, "b": 0}) >= 0
        assert last("mseir", h, "khalsaraei", h, parameters={"epsilon": rate, "q": 0.1, "beta": 0}).min() >= 0


def test_matrix_2_solves_linear_transfers_without_cancellation():
    model = Model(["a -> b : a", "b -> a : 3*b", "a -> : 1e-18*a"], initial={"a": 0, "b": 7})
    assert last(model, 1e18, "matrix-2", 1e18) == pytest.approx([3, 1], rel=1e-14)


def test_a_denominator_replaces_the_schemes_own():
    phi = -math.expm1(-100 * 0.01) / 100
    given = last("whooping-cough", 0.01, "matrix-2", 0.01, denominator="(1 - exp(-100*h))/100")
    assert given == pytest.approx(last("whooping-cough", phi, "matrix-2", phi), rel=1e-14)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        ("rsv", "conte-10", "covid-sir"),
        ("whooping-cough", "mickens-washington", '"rsv"'),
        ("mseir", "matrix-2", r"s\*i"),
        ("mm-sir", "matrix-1", "diag"),
        ("michaelis-menten", "chapwanya-22", "linear decay"),
    ],
)
def test_a_scheme_refuses_a_model_that_it_does_not_fit(model, method, message):
    with pytest.raises(InputError, match=f"{method}: .*{message}"):
        last(model, 1, method, 1)


def test_a_scheme_takes_the_same_equations_however_they_are_written():
    own = load_model("michaelis-menten")
    twin = Model(equations={"u": "-u/(u*b + 1)*a"}, parameters={"b": 1, "a": 0.1}, initial=own.initial)
    assert last(twin, 20, "chapwanya-28", 2) == last(own, 20, "chapwanya-28", 2)
