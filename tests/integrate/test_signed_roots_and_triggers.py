import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nsfd_core import Model, SolveError, solve
from nsfd_core.integrate.choice import choose_method
from nsfd_core.integrate.integrator import Integrator


def test_the_root_of_a_signed_state_that_rounding_takes_below_zero():
    """Until z has moved by one unit in the last place, 1 - z - w is noise of either sign, and so is w."""
    equations = {"a": "t^8", "z": "-a*z", "w": "a*(1 - z - w)", "f": "w^n"}
    model = Model(equations=equations, initial={"a": 0, "z": 1, "w": 0, "f": 1}, parameters={"n": 1.03}, signed=["w"])
    method = choose_method(model.system, "auto", None, None, None, None)
    run = Integrator.of(model.system, method).run(method, model.values, (0, 2), np.array([2.0]), 5000)
    assert run.failure is None

    def rates(t, y):
        return [t**8, -y[0] * y[1], y[0] * (1 - y[1] - y[2]), abs(y[2]) ** 1.03]

    assert run.y[:, 0] == pytest.approx(solve_ivp(rates, (0, 2), model.y0, rtol=1e-11, atol=1e-14).y[:, -1], rel=1e-4)


def test_the_root_of_a_state_that_is_really_negative_still_fails():
    model = Model(equations={"x": "-1", "y": "sqrt(x)"}, initial={"x": 1, "y": 0}, signed=["x"])
    with pytest.raises(SolveError) as error:
        solve(model, (0, 2))
    assert error.value.t == pytest.approx(1)


@pytest.mark.parametrize("options", [{}, {"method": "euler", "h": 0.5}])
@pytest.mark.parametrize(("when", "values"), [("t > 1", [0, 0, 1]), ("t >= 1", [0, 1, 1]), ("t > 0", [0, 1, 1])])
def test_an_output_at_a_triggers_own_time(when, values, options):
    model = Model(equations={"x": "0"}, initial={"x": 0}, events=[{"when": when, "set": {"x": 1}}])
    assert solve(model, (0, 2), t_eval=[0, 1, 2], **options)["x"].tolist() == values
