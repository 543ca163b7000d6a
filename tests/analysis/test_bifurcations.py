import json
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsfd_core import InputError, Model, analyse, load_model
from nsfd_core.analysis.equilibria.listing import equilibria


def odes(parameters, start=1, **equations):
    return Model(equations=equations, initial=dict.fromkeys(equations, start), parameters=parameters)


def varied(model, name, low, high, count=21):
    return analyse(model, vary={name: (low, high, count)}).as_dict()


def points(report):
    return [(b["kind"], b["value"]) for b in report["bifurcations"]]


def assert_points(report, *expected):
    assert points(report) == [(kind, pytest.approx(value, rel=1e-7, abs=1e-9)) for kind, value in expected]


def assert_rows_are_exact(model, report):
    """Each row of the diagram is what exact algebra finds at that value alone."""
    diagram = report["diagram"]
    for value, row in zip(diagram["values"], diagram["equilibria"], strict=True):
        if all(abs(value - b["value"]) > 1e-6 for b in report["bifurcations"]):
            exact = equilibria(model.replace({diagram["parameter"]: value}))
            assert exact.complete
            assert [[*p["state"].values()] for p in row] == [pytest.approx(p.state, rel=1e-7) for p in exact.points]
            assert [p["stable"] for p in row] == [p.stability.stable for p in exact.points]


def tb_fold():
    """The least beta on the endemic curve, which is explicit in the force of infection f = beta*I/N."""
    L, mu, p, k, r, sigma = map(mpmath.mpf, ("400", "0.016", "0.4", "0.005", "2", "0.9"))

    def beta(f):
        per_exposed = (p * f + k) / (mu + r)
        treated = r * per_exposed / (sigma * f + mu)
        exposed = f * L / (f + mu) / (p * f + mu + k - sigma * f * treated)
        return f * L / mu / (per_exposed * exposed)

    with mpmath.workdps(30):
        return float(beta(mpmath.findroot(lambda f: mpmath.diff(beta, f), 0.1)))


@pytest.mark.parametrize("span", [(6, 10, 100), (0, 20, 2), (7.4, 8.5, 12), (0.01, 1000, 7)])
def test_the_backward_bifurcation_of_tuberculosis(examples, span):
    report = varied(examples / "reinfection.toml", "beta", *span)
    assert_points(report, ("fold", tb_fold()), ("transcritical", 0.021 * 2.016 / 0.005))
    assert report["bifurcations"][1]["direction"] == "backward" and not report["diagram"]["notes"]
    assert report["bifurcations"][1]["state"] == pytest.approx({"S": 25000, "E": 0, "I": 0, "T": 0})


def test_the_paradox_of_enrichment(models):
    model = load_model(models / "rosenzweig.toml")
    report = varied(model, "c", 0.1, 6, 30)
    assert_points(report, ("hopf", 2 / 3), ("transcritical", 4))
    assert report["bifurcations"][0]["period"] == pytest.approx(2 * math.pi / math.sqrt(2 / 15))
    assert report["bifurcations"][1]["direction"] == "forward"
    assert_rows_are_exact(model, report)


BUDWORM = odes({"r": 0.5}, x="r*x*(1 - x/10) - x^2/(1 + x^2)")
FOLDS = sorted(2 * x**3 / (1 + x**2) ** 2 for x in np.roots([2, -10, 0, 10]) if x > 0)
SIS = Model(["S -> I : b*S*I", "I -> S : I"], initial={"S": "N - 1", "I": 1}, parameters={"b": 0.1, "N": 30})
CASES = {
    "hysteresis": (BUDWORM, "r", 0.1, 0.8, [("fold", FOLDS[0]), ("fold", FOLDS[1])]),
    "a closed curve": (odes({"p": 0}, x="1 - (x - 2)^2 - (p - 3)^2"), "p", 0.1, 6, [("fold", 2), ("fold", 4)]),
    "on a value of the grid": (odes({"r": 1}, x="r*x - x^2 - x"), "r", 0, 2, [("transcritical", 1)]),
    "a parameter that passes 0": (odes({"r": 1}, x="r*x - x^2"), "r", -1, 1, [("transcritical", 0)]),
    "a conserved total": (SIS, "b", 0.01, 0.1, [("transcritical", 1 / 30)]),
    "a total that follows the parameter": (SIS, "N", 2, 41, [("transcritical", 10)]),
    "Brusselator": (odes({"b": 1}, x="1 + x^2*y - (b + 1)*x", y="b*x - x^2*y"), "b", 0.5, 3.3, [("hopf", 2)]),
    "a centre all along": (odes({"a": 1}, x="a*x - x*y", y="x*y - y"), "a", 0.5, 3, []),
    "a curve that leaves for infinity": (odes({"a": 1}, x="1 + a*x - 2*x"), "a", 0.5, 3.3, []),
    "two positive curves cross": (odes({"a": 1}, x="(x - 1)*(a - x)"), "a", 0.3, 2.2, [("transcritical", 1)]),
    "a symmetric switch": (odes({"a": 1}, x="a/(1 + y^2) - x", y="a/(1 + x^2) - y"), "a", 1, 4, [("pitchfork", 2)]),
    "half a pitchfork": (odes({"r": 1}, x="r*x - x - x^3"), "r", 0.2, 2.3, [("pitchfork", 1)]),
}


@pytest.mark.parametrize("name", CASES)
def test_known_diagrams(name):
    model, parameter, low, high, expected = CASES[name]
    report = varied(model, parameter, low, high)
    assert_points(report, *expected)
    assert_rows_are_exact(model, report)
    assert not report["diagram"]["notes"]


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[-1]])
def test_a_bifurcation_at_an_end_of_the_range(name):
    model, parameter, _, _, expected = CASES[name]
    kind, value = expected[0]
    reach = abs(value) / 10 or 1
    for low, high in (value, value + reach), (value - reach, value):
        report = varied(model, parameter, low, high, 3)
        if kind != "fold" or high > value:  # else rounding may leave no equilibrium in the range
            assert points(report) == [(kind, value)]
        assert not report["diagram"]["notes"]
    assert_points(varied(model, parameter, value + reach * 1e-4, value + reach))


def test_a_rate_of_zero_at_the_end_is_no_bifurcation(models):
    assert_points(varied(models / "rosenzweig.toml", "d", 0, 0.5), ("transcritical", 0.5))
    assert_points(varied(odes({"r": 1}, x="r*x*(1 - x)"), "r", 0, 2))
    assert_points(varied(odes({"p": 0.5}, x="(1 - p)*x*(1 - x)"), "p", 0, 1))
    assert_points(varied(odes({"p": 0.5}, x="x*(1 - x - y)", y="y*(2*x - (1 - p))"), "p", 0, 1))


def test_a_value_that_falls_on_a_pitchfork_has_one_equilibrium():
    rows = varied(CASES["a symmetric switch"][0], "a", 1, 3, 3)["diagram"]["equilibria"]
    assert [[point["stable"] for point in row] for row in rows] == [[True], [None], [True, False, True]]


@pytest.mark.parametrize("count", [3, 13, 100])
def test_curves_that_cross_inside_the_orthant(count):
    """The factor exp(x) leaves the curves to be searched for."""
    report = varied(odes({"p": 0.5}, 0.5, x="exp(x)*(x - 2)*(x - p/2)*(3.25 - x - p)"), "p", 0.2, 3.2, count)
    assert points(report) == [("transcritical", pytest.approx(value, rel=1e-9)) for value in (1.25, 13 / 6)]
    assert {len(row) for row in report["diagram"]["equilibria"]} == {3} and not report["diagram"]["notes"]


@pytest.mark.parametrize(
    ("rhs", "expected"),
    [("p*x - x^5", [("pitchfork", 0)]), ("(p - 1)*x + 2*x^3 - x^5", [("fold", 0), ("fold", 0), ("pitchfork", 1)])],
)
def test_normal_forms_with_a_signed_state(rhs, expected):
    model = Model(equations={"x": rhs}, initial={"x": 2}, parameters={"p": 1}, signed=["x"])
    for low in -1, 0:
        assert points(varied(model, "p", low, 1, 3)) == expected


@settings(max_examples=12)
@given(st.integers(1, 60), st.integers(-3, 6))
def test_the_direction_at_the_threshold(tenths, power):
    """I' = I (beta (1 + a I/N)(1 - I/N) - 1) turns back, at beta = 4a/(1 + a)^2, just when a > 1."""
    a, size = tenths / 10 + 0.05, 10.0**power
    model = odes({"beta": 1, "a": a, "N": size}, size / 3, I="I*(beta*(1 + a*I/N)*(1 - I/N) - 1)")
    report = varied(model, "beta", 0.2, 1.7)
    assert_points(report, *[("fold", 4 * a / (1 + a) ** 2)] * (a > 1), ("transcritical", 1))
    assert report["bifurcations"][-1]["direction"] == ("backward" if a > 1 else "forward")


def test_rates_that_are_not_rational():
    assert_points(varied(odes({"a": 1}, x="exp(x) - a*x"), "a", 1, 5), ("fold", math.e))


def test_what_is_not_followed_is_said(examples):
    assert "continuum" in varied(examples / "school.toml", "beta", 1, 2)["diagram"]["notes"][0]
    assert "mean over time" in varied("rsv", "b0", 20, 60)["diagram"]["notes"][0]
    corner = varied(odes({"a": 1}, x="a - y + 2*min(x, 1) - x", y="4*(x - 0.2*y)"), "a", 1, 7)
    assert not corner["bifurcations"] and "corner" in corner["diagram"]["notes"][0]


def test_the_command_and_the_function_agree(nsfd, examples, tmp_path):
    words = ["analyse", examples / "reinfection.toml", "--vary", "beta=6:10:9", "--sensitivity"]
    figure = tmp_path / "tb.svg"
    result = analyse(examples / "reinfection.toml", sensitivity=True, vary={"beta": (6, 10, 9)})
    assert json.loads(nsfd(*words, "--json").out) == result.as_dict()
    assert nsfd(*words, "--plot", figure).out == f"{result}\n" and "transcritical" in figure.read_text()
    assert "beta = 8.4672: a backward transcritical point" in str(result)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--vary", "beta=5:5:10"], "is empty"),
        (["--vary", "beta=6:5:10"], "is empty"),
        (["--vary", "beta=5:6:0"], "whole number"),
        (["--vary", "beta=5:6:0.1"], "whole number"),
        (["--vary", "beta=5:6"], "how many"),
        (["--vary", "beta=5:inf:9"], "finite"),
        (["--vary", "bet=5:6:9"], 'Did you mean "beta"'),
        (["--vary", "S=5:6:9"], "is a state"),
        (["--vary", "mu=1:2:9", "--vary", "k=1:2:9"], "one parameter"),
        (["--plot", "tb.png"], "--vary"),
        (["--vary", "beta=5:6:9", "--plot", "tb.gif"], ".png"),
    ],
)
def test_bad_input(nsfd, examples, words, message):
    done = nsfd("analyse", examples / "reinfection.toml", *words)
    assert (done.status, done.out) == (2, "") and message in done.err


def test_a_range_in_which_a_flow_runs_backwards():
    with pytest.raises(InputError, match="at nu = -1: .*negative rate"):
        analyse("whooping-cough", vary={"nu": (-1, 1, 9)})


@pytest.mark.parametrize("vary", ["beta", {}, {"beta": (1, 2)}, {"beta": 3}, {"beta": ("a", 2, 3)}])
def test_bad_arguments(examples, vary):
    with pytest.raises(InputError, match="vary"):
        analyse(examples / "reinfection.toml", vary=vary)


@pytest.mark.parametrize(("size", "rival"), [(1, 3), (1e6, 2.3), (0.01, 4.1)])
def test_one_strain_replaces_another_neither_forward_nor_backward(size, rival):
    values = {"a": 2, "b": rival, "N": size}
    model = odes(values, size, S="0.1*(N - S) - (a*I + b*J)*S/N", I="a*S*I/N - I", J="b*S*J/N - J")
    report = varied(model, "a", 0.5, 5, 50)
    assert_points(report, ("transcritical", 1), ("transcritical", rival), ("transcritical", rival))
    assert [point["direction"] for point in report["bifurcations"]] == ["forward", None, None]
    assert "continuum" in report["diagram"]["notes"][0]


def test_a_virus_with_a_huge_burst_still_has_a_direction():
    model = odes({"b": 1e-9}, T="1000 - T - b*T*V", I="b*T*V - I", V="1e7*I - V")
    (point,) = varied(model, "b", 2e-11, 1e-9)["bifurcations"]
    assert point["value"] == pytest.approx(1e-10, rel=1e-7, abs=0) and point["direction"] == "forward"


def test_a_value_that_falls_on_a_fold_is_undecided():
    rows = varied(odes({"H": 0.1}, u="u*(1 - u) - H"), "H", 0, 1, 5)["diagram"]["equilibria"]
    assert [(point["state"]["u"], point["stable"]) for point in rows[1]] == [(pytest.approx(0.5), None)]
