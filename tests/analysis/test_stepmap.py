import math

import mpmath
import numpy as np
import pytest
from scipy.optimize import fsolve

from nsfd_core import Model, solve
from nsfd_core.analysis.audit.order import local_order, observed_orders
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.schemes.table import SCHEMES

DECAY = Model(flows=["u -> : a*u"], initial={"u": 1}, parameters={"a": 2})
ENDEMIC = (1.92427402361, 0.0082669711783, 1.37782852972)


def step_of(name):
    scheme = SCHEMES[name]
    return StepMap(scheme.model or (DECAY if scheme.exact else "rsv"), name)


@pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")
@pytest.mark.parametrize("name", SCHEMES)
def test_it_is_the_step_that_solve_takes(name):
    step = step_of(name)
    taken = solve(step.model, (0.25, 0.375), name, h=0.125).y[:, -1]
    assert step(step.model.y0, 0.125, 0.25) == pytest.approx(taken, rel=1e-12)
    with mpmath.workdps(40):
        assert [float(x) for x in step.precise(step.model.y0, 0.125, 0.25)] == pytest.approx(taken, rel=1e-11)


@pytest.mark.parametrize("name", SCHEMES)
def test_the_jacobian_agrees_with_differences_in_mpmath(name):
    step = step_of(name)
    y = np.array(step.model.y0) + 0.1
    with mpmath.workdps(60):
        base, small = mpmath.matrix(y.tolist()), mpmath.mpf(10) ** -25
        here = mpmath.matrix(step.precise(base, 0.05))
        moved = (base + small * mpmath.eye(len(y))[:, j] for j in range(len(y)))
        columns = [(mpmath.matrix(step.precise(x, 0.05)) - here) / small for x in moved]
    assert step.jacobian(y, 0.05) == pytest.approx(np.array([list(c) for c in columns], float).T, rel=1e-9, abs=1e-14)


@pytest.mark.parametrize("name", SCHEMES)
def test_the_local_order_is_the_declared_one(name):
    step, scheme = step_of(name), SCHEMES[name]
    expected = math.inf if scheme.exact else scheme.order
    assert local_order(step, np.array(step.model.y0) + 0.1, 0.3) == pytest.approx(expected, abs=1e-6)


def test_published_spectral_radii():
    assert StepMap("covid-sir", "euler").spectral_radius(ENDEMIC, [4, 8]) == pytest.approx([2.68212243, 6.36424486])
    assert StepMap("covid-sir", "conte-10").spectral_radius(ENDEMIC, 4) == pytest.approx(0.97886173)


def test_an_iterated_step(scheme_file):
    backward = StepMap("michaelis-menten", scheme_file(u="-a*u_next/(1 + b*u_next)"))
    (root,) = fsolve(lambda x: x - 10 + 30 * 0.1 * x / (1 + x), 10, xtol=1e-13)
    assert backward([[10, 10]], [30, 30]) == pytest.approx(np.full((1, 2), root))
    assert backward.jacobian([10], 30).item() == pytest.approx(1 / (1 + 3 / (1 + root) ** 2))
    with mpmath.workdps(80):
        assert abs(backward.precise([10], 30)[0] - (3 + mpmath.sqrt(19))) < 1e-70
    assert local_order(backward, [10]) == pytest.approx(1)


def test_a_condition_on_time_is_read_inside_the_step(examples):
    step = StepMap(examples / "pulse.toml", "heun")
    assert step([0], 0.5, 5) == pytest.approx(solve(step.model, (5, 5.5), "heun", h=0.5).y[:, -1]) == [0.25]


def test_a_refused_step_is_nan():
    assert np.isnan(StepMap(DECAY, "euler", denominator="h*(1 - h)")([1], [0.5, 2])).tolist() == [[False, True]]


def test_observed_orders():
    assert observed_orders([3, 1], [27, 1]) == pytest.approx([3])
