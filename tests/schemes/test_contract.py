"""Every scheme in the table has the order it states, and each guarantee it declares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines.reference import reference
from nsfd_core import Model, load_model, solve
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.compiler.tiers import forced
from nsfd_core.expr.graph import PHI, TIME, H
from nsfd_core.expr.numeric import evaluate
from nsfd_core.schemes.step import next_state
from nsfd_core.schemes.table import SCHEMES

pytestmark = pytest.mark.filterwarnings("ignore:the model conserves", "ignore:the clock of pesn", "ignore:.*shortened")

DECAY = Model(["u -> : a*u"], parameters={"a": 0.7}, initial={"u": 2})
# These values are of similar size, so that every term of a scheme contributes to its error.
VALUES = {
    "rsv": ({"b0": 2, "b1": 0.5, "mu": 0.3, "nu": 0.7, "gamma": 0.4}, {"S": 0.6, "I": 0.3, "R": 0.1}),
    "michaelis-menten": ({"a": 0.9, "b": 0.6}, {"u": 2}),
    "mm-sir": ({"a": 2, "b": 0.6, "K": 1, "mu": 0.3, "gamma": 0.4}, {"S": 0.6, "I": 0.3, "R": 0.1}),
    "mseir": (
        {"d": 0.2, "q": 0.1, "beta": 2, "delta": 0.5, "epsilon": 0.7, "gamma": 0.4},
        {"m": 0.1, "s": 0.4, "e": 0.15, "i": 0.25, "r": 0.1},
    ),
    "covid-sir": (
        {"d0": 0.1, "mu": 0.2, "b": 0.9, "beta": 0.6, "k": 0.3, "alpha": 0.8, "gamma": 0.4},
        {"S": 0.6, "I": 0.3, "R": 0.1},
    ),
}


def model_for(scheme):
    if scheme.exact and not scheme.model:
        return DECAY
    return load_model(scheme.model or "rsv").replace(*VALUES[scheme.model or "rsv"])


def schemes_with(chosen):
    return pytest.mark.parametrize("scheme", [s for s in SCHEMES.values() if chosen(s)], ids=lambda scheme: scheme.name)


@schemes_with(lambda scheme: not scheme.exact)
def test_stated_order(scheme):
    model = model_for(scheme)
    exact = reference(model, 0.8)[:, -1]
    coarse, fine = (abs(solve(model, (0, 0.8), scheme.name, h=h).y[:, -1] - exact).max() for h in (1 / 80, 1 / 160))
    assert np.log2(coarse / fine) == pytest.approx(scheme.order, abs=0.15)


@schemes_with(lambda scheme: scheme.exact)
def test_exact(scheme):
    model = model_for(scheme)
    assert solve(model, (0, 5), scheme.name, h=2).y[:, -1] == pytest.approx(reference(model, 5)[:, -1], rel=1e-11)


@schemes_with(lambda scheme: scheme.positive)
@given(power=st.floats(-6, 6), start=st.lists(st.sampled_from([0, 1e-200, 1e-9, 0.4, 7, 1e6]), min_size=5, max_size=5))
def test_positive(scheme, power, start):
    model, h = model_for(scheme), 10**power
    run = solve(model, (0, 3 * h), scheme.name, h=h, initial=dict(zip(model.states, start, strict=False)))
    assert run.y.min() >= 0


@schemes_with(lambda scheme: scheme.conservative)
def test_conservative(scheme):
    closed = {} if scheme.model else {"mu": 0}
    totals = solve(model_for(scheme), (0, 2), scheme.name, h=0.5, parameters=closed).y.sum(axis=0)
    assert totals == pytest.approx(1, abs=1e-14)


@schemes_with(lambda scheme: scheme.step(model_for(scheme).system).differences)
def test_the_update_solves_the_stated_differences(scheme):
    model = model_for(scheme)
    system, step = model.system, scheme.step(model.system)
    new = solve(model, (0, 0.3), scheme.name, h=0.3).y[:, 1]
    states = dict(zip((*system.y, *next_state(system)), (*model.y0, *new), strict=True))
    values = model.bindings | states | {TIME: 0, H: 0.3} | StepMap(model, scheme).tuned
    phi, *differences = evaluate(step.in_h([PHI, *step.differences]), values)
    assert (new - model.y0) / phi == pytest.approx(differences, rel=1e-12)


@schemes_with(lambda scheme: True)
def test_compiled_agrees_with_python(scheme):
    def run():
        return solve(model_for(scheme), (0, 2.1), scheme.name, h=0.25, t_eval=[0, 0.3, 1, 2.1]).y

    with forced("interpreted"):
        expected = run()
    for tier in ("quick", "optimised"):
        with forced(tier):
            np.testing.assert_array_equal(run(), expected)
