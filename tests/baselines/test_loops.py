import numpy as np
import pytest

from baselines.loops import SCHEMES, matrix_form, numba_loop, numpy_loop
from nsfd_core import Model, load_model, solve

pytestmark = pytest.mark.filterwarnings("ignore::nsfd_core.errors.NsfdWarning")

# From (0.24, 0.007, 0.753) with phi = 0.01, in 60-digit arithmetic.
ONE_STEP = {
    "euler": (0.234088, 0.0115332, 0.7543788),
    "matrix-2": (0.2340903639, 0.01065462754, 0.7552550086),
    "matrix-3": (0.2302859341, 0.01128160569, 0.7543788),
    "matrix-4": (0.2310129218, 0.0104669741, 0.7552099898),
}


@pytest.mark.parametrize("loop", [numpy_loop, numba_loop])
@pytest.mark.parametrize("scheme", ONE_STEP)
def test_one_step(loop, scheme):
    _, y = loop(scheme, {"beta": 370, "mu": 0.04, "nu": 24}, (0.24, 0.007, 0.753), 0.01, 1)
    assert y[:, 1] == pytest.approx(ONE_STEP[scheme], abs=5e-11)


@pytest.mark.parametrize("name", ["whooping-cough", "rsv"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_both_loops_and_the_library_agree(name, scheme):
    model = load_model(name)
    expected = solve(model, (0, 2), scheme, h=0.002, t_eval=np.linspace(0, 2, 101))
    for loop in (numpy_loop, numba_loop):
        t, y = loop(scheme, dict(model.parameters), model.y0, 0.002, 1000, every=10)
        np.testing.assert_allclose(t, expected.t, rtol=1e-14)
        np.testing.assert_allclose(y, expected.y, rtol=1e-10)


def test_the_matrix_form_is_equation_6():
    A, B, c = matrix_form({"b0": 2, "b1": 0.5, "phase": 0.25, "mu": 3, "nu": 5, "gamma": 7})
    z = np.array([0.5, 0.25, 0.125])
    assert np.diag(z) @ A(0.25) @ z + B @ z + c == pytest.approx([3 - 1.5 - 0.125 + 0.875, 0.125 - 2, 1.25 - 1.25])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_the_library_solves_the_matrix_equations_of_any_model(number, seed):
    random = np.random.default_rng(seed)
    A, B = (random.uniform(-1, 1, (4, 4)).round(3) * (random.random((4, 4)) < 0.6) for _ in "AB")
    c, z = random.random((2, 4)).round(3)
    equations = {
        f"z{i}": f"{c[i]}" + "".join(f" + ({A[i, j]})*z{i}*z{j} + ({B[i, j]})*z{j}" for j in range(4)) for i in range(4)
    }
    model = Model(equations=equations, initial={f"z{i}": z[i] for i in range(4)})
    implicit = (number > 2) * np.diag(z) @ A + (number % 2 == 0) * B
    expected = np.linalg.solve(np.eye(4) - 0.1 * implicit, z + 0.1 * ((np.diag(z) @ A + B - implicit) @ z + c))
    np.testing.assert_allclose(solve(model, (0, 0.1), f"matrix-{number}", h=0.1).y[:, 1], expected, rtol=1e-12)


@pytest.mark.parametrize("scheme", ["matrix-2", "matrix-4"])
def test_a_linear_cycle_loses_no_digits_at_a_huge_step(scheme):
    model = Model(flows=["X -> Y : 3*X", "Y -> X : Y"], initial={"X": 1, "Y": 0})
    assert solve(model, (0, 1e18), scheme, h=1e18).y[:, 1] == pytest.approx([0.25, 0.75], rel=1e-14)
