"""The methods' coefficients and orders, and adaptive MPRK."""

import functools
import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from nsfd_core import Model, solve
from nsfd_core.integrate.methods.tableaux import DOP853, RODAS5P


@functools.cache
def trees(order):
    """Rooted trees with that many nodes, each a sorted tuple of its branches."""
    if order == 1:
        return {()}
    pairs = (itertools.product(trees(k), trees(order - k)) for k in range(1, order))
    return {tuple(sorted((*stem, branch))) for branch, stem in itertools.chain(*pairs)}


def size(tree):
    return 1 + sum(map(size, tree))


def density(tree):
    return size(tree) * math.prod(map(density, tree))


def square(rows, n):
    return np.array([[*row, *[0] * (n - len(row))] for row in rows], dtype=float)


def defect(weights, order, several, single=None, share=1.0):
    """The largest error in the order conditions. `single` is a Rosenbrock method's matrix for nodes with one branch."""

    def stages(tree):
        matrix = single if single is not None and len(tree) == 1 else several
        return math.prod((matrix @ stages(branch) for branch in tree), start=np.ones(len(several)))

    return max(abs(weights @ stages(t) - share**k / density(t)) for k in range(1, order + 1) for t in trees(k))


def test_dop853_has_order_8_with_estimates_of_orders_5_and_3():
    assert [len(trees(k)) for k in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]
    a = square(DOP853.a, 16)
    assert_allclose(a.sum(axis=1), DOP853.c, atol=1e-14)
    fifth, third = square([DOP853.error5, DOP853.error3], 16)
    for weights, order in ((a[12], 8), (a[12] - fifth, 5), (a[12] - third, 3)):
        assert defect(weights, order, a) < 1e-13 and defect(weights, order + 1, a) > 1e-6


@pytest.mark.parametrize("x", [0.1, 0.5, 0.83])
def test_the_dense_output_of_dop853_has_order_7(x):
    a, unit = square(DOP853.a, 16), np.eye(16)
    terms = [a[12], unit[0] - a[12], 2 * a[12] - unit[0] - unit[12], *square(DOP853.dense, 16)]
    weights = sum(term * x ** (k // 2 + 1) * (1 - x) ** ((k + 1) // 2) for k, term in enumerate(terms))
    assert defect(weights, 7, a, share=x) < 1e-12


def rodas5p_in_standard_form():
    """The matrices alpha and gamma, in which the order conditions of a Rosenbrock method are written."""
    gammas = np.linalg.inv(np.eye(8) / RODAS5P.gamma - square(RODAS5P.coupling, 8))
    return square(RODAS5P.a, 8) @ gammas, gammas


def test_rodas5p_has_order_5_with_an_estimate_of_order_4():
    alphas, gammas = rodas5p_in_standard_form()
    assert_allclose([alphas.sum(axis=1), gammas.sum(axis=1)], [RODAS5P.c, RODAS5P.d], atol=1e-13)
    for weights, order in ((alphas[7] + gammas[7], 5), (alphas[7], 4)):
        assert defect(weights, order, alphas, alphas + gammas) < 1e-13
        assert defect(weights, order + 1, alphas, alphas + gammas) > 1e-5


@pytest.mark.parametrize("x", [0.1, 0.5, 0.83])
def test_the_dense_output_of_rodas5p_has_order_4(x):
    alphas, gammas = rodas5p_in_standard_form()
    first, second, third = square(RODAS5P.dense, 8) @ gammas
    weights = x * (alphas[7] + gammas[7] + (1 - x) * (first + x * (second + x * third)))
    assert defect(weights, 4, alphas, alphas + gammas, share=x) < 1e-12


MPRK = ["mprk22", "mprk43"]
TWO = Model(["b -> a : cos(pi*t)^2*b", "a -> b : sin(2*pi*t)^2*a"], initial={"a": 0.9, "b": 0.1})


@pytest.mark.parametrize("method", MPRK)
def test_adaptive_mprk_follows_rtol(method):
    errors = [abs(solve(TWO, (0, 1), method, rtol=rtol)["a"][-1] - 0.6527323471056107) for rtol in (1e-3, 1e-6)]
    assert errors[0] < 2e-3 and errors[1] < 2e-6 and errors[1] < errors[0] / 100


@pytest.mark.parametrize("method", MPRK)
def test_adaptive_mprk_is_positive_conservative_and_accurate_from_states_at_zero(method):
    model = Model(["A -> B : A", "B -> C : 30*B", "C -> A : 0.1*C"], initial={"A": 1, "B": 0, "C": 0})
    matrix = np.array([[-1, 0, 0.1], [1, -30, 0], [0, 30, -0.1]])
    t = np.geomspace(1e-4, 20, 60)
    y = solve(model, (0, 20), method, t_eval=t, rtol=1e-4).y
    assert_allclose(y.sum(axis=0), 1, rtol=1e-13)
    assert_allclose(y, np.array([expm(matrix * time)[:, 0] for time in t]).T, rtol=1e-3)


def test_adaptive_mprk_handles_switches_and_conditions(examples):
    assert solve(examples / "pulse.toml", (0, 10), "mprk43")["n"][-1] == pytest.approx(0.00791844336, rel=1e-5)
    window = Model(equations={"x": "1", "y": "1 if 5 < x < 5.01 else 0"}, initial={"x": 0, "y": 0})
    assert solve(window, (0, 70), "mprk22")["y"][-1] == pytest.approx(0.01, rel=1e-6)


def observed_order(model, method, right):
    """The order from the errors at t = 1, with h = 1/512 and 1/1024."""
    errors = [abs(solve(model, (0, 1), method, h=h).y[:, -1] - right).max() for h in (1 / 512, 1 / 1024)]
    return math.log2(errors[0] / errors[1])


@pytest.mark.parametrize("start, orders", [((1, 0.1, 0.1, 0.1), (2, 3)), ((1, 0, 0, 0), (2, 2.67))])
def test_the_orders_that_the_manual_gives(start, orders):
    chain = Model(["A -> B : A", "B -> C : 2*B", "C -> D : 3*C"], initial=dict(zip("ABCD", start, strict=True)))
    right = expm(np.diag([-1.0, -2, -3, 0]) + np.diag([1.0, 2, 3], -1)) @ start
    assert [observed_order(chain, method, right) for method in MPRK] == pytest.approx(orders, abs=0.03)


@pytest.mark.parametrize(
    "start, orders", [((0.97, 0.01, 0.01, 0.01), (1.99, 2.99)), ((0.99, 0, 0.01, 0), (1.99, 2.91))]
)
def test_the_orders_on_an_epidemic(start, orders):
    model = Model(["S -> E : 3*S*I", "E -> I : 2*E", "I -> R : I"], initial=dict(zip("SEIR", start, strict=True)))
    right = solve(model, (0, 1), rtol=1e-13).y[:, -1]
    assert [observed_order(model, method, right) for method in MPRK] == pytest.approx(orders, abs=0.03)
