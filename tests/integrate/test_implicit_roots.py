import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from nsfd_core import Model, audit, solve

RATES = {
    "2*A/(1 + A)": lambda a: 2 * a / (1 + a),
    "2*A/(1e-6 + A)": lambda a: 2 * a / (1e-6 + a),
    "2*A^2/(1 + A^2)": lambda a: 2 * a**2 / (1 + a**2),
}


def backward_euler(tmp_path, difference):
    path = tmp_path / "scheme.toml"
    path.write_text(f'[differences]\nA = "{difference.replace("A", "A_next")}"\n')
    return path


@pytest.mark.parametrize("rate", RATES)
def test_a_saturated_rate_does_not_carry_the_step_to_a_negative_root(tmp_path, rate):
    model, scheme = Model(["-> A : 1", f"A -> : {rate}"], initial={"A": 2}), backward_euler(tmp_path, f"1 - {rate}")
    for start, h in itertools.product([0.5, 40, 1e4], [1, 100, 1e5]):
        root = brentq(lambda a: start + h * (1 - RATES[rate](a)) - a, 0, start + h, xtol=1e-300)  # noqa: B023
        assert solve(model, (0, h), scheme, h=h, initial={"A": start}).y[0, -1] == pytest.approx(root, rel=1e-9)
    assert audit(model, scheme).checks["positivity"].status != "fails"


def test_a_root_that_really_crosses_zero_is_followed(tmp_path):
    model, scheme = Model(equations={"A": "-A^2"}, initial={"A": 1}), backward_euler(tmp_path, "-((A + 1)/2)^2")
    assert solve(model, (0, 10), scheme, h=10).y[0, -1] == pytest.approx(np.roots([2.5, 6, 1.5]).max())
