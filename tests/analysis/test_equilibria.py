import math
from pathlib import Path

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from sympy.polys.groebnertools import groebner

from nsfd_core import Model, load_model
from nsfd_core.analysis.equilibria.elimination import _groebner
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.analysis.proof.polynomials import Budget

EXAMPLES = Path(__file__).parents[2] / "examples"
both_ways = pytest.mark.parametrize("exact", [True, False], ids=["algebra", "search"])


def odes(start, parameters=None, **equations):
    return Model(equations=equations, initial=dict(zip(equations, start, strict=True)), parameters=parameters)


def assert_points(found, expected, rel=1e-9):
    """`expected` maps each state to its stability."""
    points = sorted(found.points, key=lambda point: point.state)
    assert [point.state for point in points] == [pytest.approx(s, rel=rel, abs=0) for s in sorted(expected)]
    assert [point.stability.stable for point in points] == [expected[state] for state in sorted(expected)]


def reinfection(beta):
    """I' = I (beta (1 + 4 I)(1 - I) - 1), which bifurcates backward at beta = 1 and folds at beta = 0.64."""
    flows = ["S -> I : beta*(1 + 4*I)*S*I", "I -> S : I"]
    return Model(flows, initial={"S": 0.9, "I": 0.1}, parameters={"beta": beta}, infected=["I"])


LOW, HIGH = ((3 + sign * math.sqrt(5)) / 8 for sign in (-1, 1))
SEAIR = (291.836734694, 64.378478664, 42.918985776, 59.426287998, 511.726368869)
RATIONAL = {
    "covid-sir in Pakistan": (
        load_model("covid-sir").replace({"d0": 0.02, "mu": 0.0062, "b": 10.7, "gamma": 0.0003}),
        {(1725.57997677, 0.0529865666427, 0.00256386612787): True},
    ),
    "whooping-cough": (
        load_model("whooping-cough"),
        {(1, 0, 0): False, (24.04 / 370, 0.04 / 24.04 - 0.04 / 370, 24 / 24.04 - 24 / 370): True},
    ),
    "mm-sir": (load_model("mm-sir"), {(1000, 0, 0): False, (700.7, 171.028571429, 128.271428571): True}),
    "mm-sir below the threshold": (load_model("mm-sir").replace({"gamma": 0.061}), {(1000, 0, 0): True}),
    "covid-sir": (load_model("covid-sir"), {(1.92427402361, 0.0082669711783, 1.37782852972): True}),
    "seair": (load_model(EXAMPLES / "seair.toml"), {(1e3, 0, 0, 0, 0): False, SEAIR: True}),
    "robertson": (load_model(EXAMPLES / "robertson.toml"), {(0, 0, 1): None}),
    "enzyme": (load_model(EXAMPLES / "enzyme.toml"), {(0, 100, 0, 301): True}),
    "doses": (load_model(EXAMPLES / "doses.toml"), {}),
    "logistic": (odes([1], x="2*x*(1 - x/50)"), {(0,): False, (50,): True}),
    "Allee": (odes([1], x="x*(x/1e-6 - 1)*(1 - x/1e3)"), {(0,): True, (1e-6,): False, (1e3,): True}),
    "backward": (reinfection(0.8), {(1, 0): True, (1 - LOW, LOW): False, (1 - HIGH, HIGH): True}),
    "Lotka-Volterra": (odes([1, 1], x="1.1*x - 0.4*x*y", y="0.1*x*y - 0.4*y"), {(0, 0): False, (4, 2.75): None}),
    "threshold": (load_model("whooping-cough").replace({"beta": 24.04}), {(1, 0, 0): None}),
    "two strains": (
        odes([1, 0.1, 0], S="1 - S - 4*S*A - 2*S*B", A="4*S*A - A", B="2*S*B - B"),
        {(1, 0, 0): False, (0.25, 0.75, 0): True, (0.5, 0, 0.5): False},
    ),
    "virus": (
        odes([1e6, 0, 1e-3], T="1e4 - 0.01*T - 2.4e-8*T*V", I="2.4e-8*T*V - I", V="3000*I - 23*V"),
        {(1e6, 0, 0): False, (23 / 7.2e-5, 1e4 - 0.23 / 7.2e-5, (1e4 - 0.23 / 7.2e-5) * 3000 / 23): True},
    ),
    "sizes far apart": (odes([1, 1], x="1e-20 - x", y="1e40*x - y"), {(1e-20, 1e20): True}),
    "rates far apart": (odes([1, 1], x="1e9*(y - x)", y="1e-9*(2 - y)"), {(2, 2): True}),
    "Brusselator": (odes([1, 1], x="1 + x^2*y - 4*x", y="3*x - x^2*y"), {(1, 3): False}),
    "no linear step": (odes([1, 1], x="25 - x^2 - y^2", y="x^3 - y^3 + 37"), {(3, 4): True}),
    "births that happen to equal deaths": (
        odes([3, 1], {"b": 0.1, "d": 0.1}, S="b*(S + I) - S*I - d*S", I="S*I - d*I"),
        {(4, 0): False, (0.1, 3.9): True},
    ),
    "a parameter as exponent": (odes([1], {"p": 1}, x="3*x^p*(1 - x) - x"), {(0,): False, (2 / 3,): True}),
    "growth without end": (odes([1], x="1 + x"), {}),
}


@both_ways
@pytest.mark.parametrize("name", RATIONAL)
def test_known_equilibria(name, exact):
    model, expected = RATIONAL[name]
    found = equilibria(model, exact)
    assert_points(found, expected)
    assert found.complete == exact
    assert not any(point.dimension for point in found.points)


@both_ways
def test_a_fold_is_one_point_and_undecided(exact):
    found = equilibria(reinfection(0.64), exact)
    assert_points(found, {(1, 0): True, (5 / 8, 3 / 8): None}, rel=1e-6)
    assert not any(point.dimension for point in found.points)


def test_rates_that_are_not_rational_are_searched():
    gompertz, ricker = odes([1], x="x*log(50/x)"), odes([1], x="8*x*exp(-x/3) - 2*x")
    assert_points(equilibria(gompertz), {(50,): True})
    assert "undefined" in equilibria(gompertz).notes[0]
    assert_points(equilibria(ricker), {(0,): False, (3 * math.log(4),): True})
    assert not equilibria(ricker).complete
    roots = [float(-mpmath.lambertw(-0.25, branch).real) for branch in (0, -1)]
    assert_points(equilibria(odes([1], x="exp(x) - 4*x")), {(roots[0],): True, (roots[1],): False})


def test_linearisation_is_not_trusted_at_a_corner_or_an_infinite_derivative():
    assert_points(equilibria(odes([1], x="sqrt(x) - x")), {(0,): None, (1,): True})
    (corner,) = equilibria(odes([1], x="2 - x - min(x, 1)")).points
    assert corner.state == pytest.approx((1,)) and corner.stability.stable is None
    assert_points(equilibria(odes([1], x="3 - x - min(x, 1)")), {(2,): True})


@both_ways
def test_a_continuum_is_listed_once(exact):
    (line,) = equilibria(load_model(EXAMPLES / "school.toml"), exact).points
    assert (line.state, line.dimension, line.stability.stable) == (pytest.approx((763, 0, 0)), 1, False)
    (curve,) = equilibria(odes([1, 1], x="2 - x*y", y="y*(2 - x*y)"), exact).points
    assert curve.dimension == 1 and curve.stability.stable is None
    assert math.prod(curve.state) == pytest.approx(2)


def test_a_term_lost_in_rounding_makes_no_continuum():
    # Near 0 the first-order terms balance along a line, and the second-order one rules it out.
    model = odes([1e-14, 1e-14], x="y - x + x^2", y="x - y")
    assert [point.state for point in equilibria(model, exact=False).points] == [(0, 0)]


def test_eigenvalues_are_those_within_the_level_set():
    model = Model(["A -> B : 2*A", "B -> A : 3*B"], initial={"A": 10, "B": 0})
    (point,) = equilibria(model).points
    assert point.state == pytest.approx((6, 4)) and point.stability.eigenvalues == pytest.approx([-5])


def test_seasons_are_averaged_and_only_a_permanent_equilibrium_is_constant():
    found = equilibria(load_model("rsv"))
    assert [point.constant for point in found.points] == [True, False]
    assert found.points[1].state[0] == pytest.approx(36.041 / 60) and "mean" in found.notes[0]
    assert all(point.constant for point in equilibria(load_model("rsv").replace({"b1": 0})).points)
    culled = Model(equations={"x": "x*(1 - x)"}, initial={"x": 1}, events=[{"at": 1, "set": {"x": "x/2"}}])
    assert [point.constant for point in equilibria(culled).points] == [True, False]


def test_a_rate_that_is_undefined_at_the_start_of_time():
    found = equilibria(odes([1], x="1/t - x"))
    assert not found.points and not found.complete and "undefined" in found.notes[1]


def test_two_hundred_compartments():
    stages = [f"I{k}" for k in range(199)]
    flows = ["-> S : 1", "S -> : S", f"S -> I0 : 3*S*({' + '.join(stages)})"]
    flows += [f"{a} -> {b} : 199*{a}" for a, b in zip(stages, [*stages[1:], ""], strict=True)]
    found = equilibria(Model(flows, initial={"S": 1} | dict.fromkeys(stages, 0), infected=stages))
    assert_points(found, {(1, *[0] * 199): False, (1 / 3, *[2 / 3 / 199] * 199): True})


@given(st.lists(st.integers(1, 40), min_size=9, max_size=9))
def test_competition_has_what_linear_algebra_and_scipy_find(numbers):
    A = np.reshape(numbers, (3, 3)) / 10 + [[0.013, 0, 0.0007], [0.0011, 0.029, 0], [0, 0.0023, 0.041]]
    rows = [f"{x}*(1 - {a!r}*x - {b!r}*y - {c!r}*z)" for x, (a, b, c) in zip("xyz", A.tolist(), strict=True)]
    expected = []
    for face in ((k >> np.arange(3)) % 2 == 1 for k in range(8)):
        state = np.zeros(3)
        state[face] = np.linalg.solve(A[face][:, face], np.ones(face.sum()))
        expected += [tuple(state)] * bool((state[face] > 1e-12).all())
    found = equilibria(odes([1, 1, 1], **dict(zip("xyz", rows, strict=True))))
    assert found.complete
    assert sorted(p.state for p in found.points) == [pytest.approx(state) for state in sorted(expected)]
    for point in found.points:
        if point.stability.stable and point.stability.eigenvalues[0].real < -0.05:
            run = solve_ivp(lambda t, y: y * (1 - A @ y), (0, 200), np.add(point.state, 1e-4), rtol=1e-8, atol=1e-10)
            assert run.y[:, -1] == pytest.approx(point.state, abs=1e-6)


@pytest.mark.parametrize("force", ["1 - exp(-3*I)", "log(1 + 3*I)", "sin(3*I)", "1 - (1 + I)^-3.5"])
def test_the_search_finds_an_empty_state_whose_gain_is_a_difference_that_vanishes(force):
    model = odes([0.9, 0.1], S=f"1 - S - S*({force})", I=f"S*({force}) - I")
    free, endemic = equilibria(model).points[:2]
    assert free.state == pytest.approx((1, 0)) and free.stability.stable is False
    assert endemic.state[1] > 0 and sum(endemic.state) == pytest.approx(1)


def test_a_threshold_on_which_a_run_may_settle_is_named():
    found = equilibria(odes([0.01], I="(1.5 if I < 0.1 else 0.75)*(1 - I)*I - I"))
    assert [point.state for point in found.points] == [(0,)]
    assert any('"I < 0.1"' in note for note in found.notes)


def line(size):
    """States that pass their content on, and a little more slowly back."""
    pairs = [(f"X{i}", f"X{i + 1}") for i in range(size - 1)]
    flows = [text for a, b in pairs for text in (f"{a} -> {b} : 1.01*{a}", f"{b} -> {a} : {b}")]
    return Model(flows, initial={f"X{i}": float(i == 0) for i in range(size)})


@pytest.mark.parametrize("size", [120, 700])
def test_a_long_line_of_cells(size):
    shares = 1.01 ** np.arange(size)
    assert_points(equilibria(line(size)), {tuple(shares / shares.sum()): True}, rel=1e-7)


def test_a_large_model_has_the_eigenvalues_of_a_dense_computation():
    (point,) = equilibria(line(120)).points
    rates = 2 * math.sqrt(1.01) * np.cos(np.arange(1, 120) * math.pi / 120) - 2.01
    assert point.stability.eigenvalues == pytest.approx(rates)


@pytest.mark.parametrize(("gain", "stable"), [(1.02, True), (1.04, False)])
def test_a_large_loop_of_negative_feedback(gain, stable):
    """By the secant condition, a loop of 151 equal stages is stable while its gain is below 1.0332."""
    rhs = {"X0": f"1 + {gain}*(1 - X150) - X0"} | {f"X{i}": f"X{i - 1} - X{i}" for i in range(1, 151)}
    assert_points(equilibria(odes([2] * 151, **rhs)), {(1,) * 151: stable})


def test_a_chain_of_two_thousand_states():
    flows = [f"X{i} -> X{i + 1} : X{i}" for i in range(1999)]
    model = Model(flows, initial={f"X{i}": 1 for i in range(2000)})
    assert_points(equilibria(model), {(*[0] * 1999, 2000): True})


def test_a_large_continuum():
    flows = [text for i in range(60) for text in (f"S{i} -> I{i} : S{i}*I{i}", f"I{i} -> R{i} : 2*I{i}")]
    model = Model(flows, initial={f"{x}{i}": 1 for x in "SIR" for i in range(60)})
    assert [point.dimension for point in equilibria(model).points] == [60]


@settings(max_examples=10)
@given(st.lists(st.integers(-4, 4).filter(bool), min_size=6, max_size=6))
def test_the_counted_groebner_basis_is_sympys(c):
    ring, x, y, z = sympy.ring("x y z", sympy.QQ)
    system = [x**2 + c[0] * y * z + c[1], y**2 + c[2] * x * z + c[3] * z, z**2 + c[4] * x * y + c[5]]
    assert _groebner(system, Budget(10**7)) == groebner(system, ring)
