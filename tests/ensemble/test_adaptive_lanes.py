import math

import numpy as np
import pytest
from scipy.special import erf

from nsfd_core import Model, NsfdWarning, SolveError, load_model, solve, sweep
from nsfd_core.integrate.workspace import Workspace

pytestmark = pytest.mark.usefixtures("in_simd_batches")


@pytest.fixture
def run_alone(monkeypatch):
    """The swept values of each member that runs alone."""
    seen, original = [], Workspace.drive

    def spy(space, *rest):
        job = space.job
        if space.lanes == 1 and job.varied_count:
            seen.extend(job.table.reshape(-1, job.varied_count)[job.members].tolist())
        return original(space, *rest)

    monkeypatch.setattr(Workspace, "drive", spy)
    return seen


def test_switches_events_and_a_narrow_pulse_at_swept_times(run_alone):
    model = Model(
        ["-> A : 1 if t < stop else 0", "B -> : k*B", "-> C : exp(-((t - centre)/0.01)^2)"],
        initial={"A": 0, "B": 0, "C": 1},
        parameters={"stop": 1, "k": 1, "first": 0, "centre": 5},
        events=[{"at": "first", "every": 3, "set": {"B": "B + k"}}],
    )
    axes = np.meshgrid([0.5, 4, 20], [0.3, 2], [0, 1, 2.5], [5, 7.77])
    stop, k, first, centre = (axis.reshape(-1, 1) for axis in axes)
    t = np.linspace(0, 10, 21)
    result = sweep(model, (0, 10), parameters=dict(zip(model.parameters, map(np.ravel, axes), strict=True)), t_eval=t)
    doses = [np.where(t >= first + 3 * n, k * np.exp(-k * (t - first - 3 * n)), 0) for n in range(4)]
    np.testing.assert_allclose(result["A"], np.minimum(t, stop), rtol=1e-12)
    np.testing.assert_allclose(result["B"], sum(doses), rtol=2e-5)
    np.testing.assert_allclose(result["C"], 1 + 0.005 * math.sqrt(math.pi) * (1 + erf((t - centre) / 0.01)), rtol=1e-5)
    assert not run_alone


def test_a_chain_that_starts_empty_is_right_in_its_tiny_states(run_alone):
    flows = [f"x{i} -> x{i + 1} : k*x{i}" for i in range(19)] + ["x19 -> : k*x19"]
    model = Model(flows, initial={f"x{i}": float(i == 0) for i in range(20)}, parameters={"k": 1})
    k, t = np.array([0.1, 1, 3]), np.array([0.01, 1, 30])
    poisson = [[(rate * t) ** i * np.exp(-rate * t) / math.factorial(i) for i in range(20)] for rate in k]
    np.testing.assert_allclose(sweep(model, (0, 30), parameters={"k": k}, t_eval=t).y, poisson, rtol=1e-4)
    assert not run_alone


def test_a_second_wave_from_1e_111(examples, run_alone):
    model = load_model(examples / "births.toml")
    result = sweep(model, (0, 15000), initial={"S": [model.initial["S"]] * 2}, t_eval=[15000], rtol=1e-8)
    np.testing.assert_allclose(result.y[:, :2, 0], [[20.8025161, 4.75325e-36]] * 2, rtol=1e-4)


def test_stiff_members_and_failures_go_to_the_scalar_driver_and_the_rest_do_not(run_alone):
    flows = ["A -> B : k*A", "B -> A : k*B", "-> C : g*C^2", "-> D : sqrt(edge - C)"]
    model = Model(flows, initial={"A": 2, "B": 0, "C": 1, "D": 0}, parameters={"k": 1, "g": 0, "edge": 1e300})
    parameters = {"k": [1, 1e9, 1, 1, 50], "g": [0.01, 0, 1, 0.05, 0], "edge": [9, 9, 1e300, 1.25, 9]}
    t = np.linspace(0, 10, 41)
    with pytest.warns(NsfdWarning, match="2 of 5 members failed"):
        result = sweep(model, (0, 10), parameters=parameters, t_eval=t, workers=1)
    assert run_alone == [[1e9, 0, 9], [1, 1, 1e300], [1, 0.05, 1.25]]
    np.testing.assert_allclose(result["A"][[0, 1, 4]], 1 + np.exp(-2 * np.outer([1, 1e9, 50], t)), rtol=1e-4)
    np.testing.assert_allclose(result["C"][0], 1 / (1 - 0.01 * t), rtol=1e-6)
    assert np.isnan(result.y[2:4]).all() and all(isinstance(error, SolveError) for error in result.failures.values())
    assert {member: error.t for member, error in result.failures.items()} == pytest.approx({2: 1, 3: 4}, rel=1e-4)


def test_members_that_run_empty_share_one_warning(examples):
    with pytest.warns(NsfdWarning, match=r"for 2 of 3 members, of which the first is member 1 \(S = 100\)") as caught:
        result = sweep(examples / "doses.toml", (0, 40), initial={"S": [2000, 100, 1000]}, t_eval=[20, 40])
    assert len(caught) == 1
    np.testing.assert_allclose(result["S"], [[1400, 800], [0, 0], [400, 0]], rtol=1e-9)


def test_adaptive_patankar(examples):
    result = sweep(examples / "pulse.toml", (0, 10), "mprk22", initial={"n": [0, 1]}, t_eval=[6, 10], rtol=1e-5)
    alone = solve(examples / "pulse.toml", (0, 10), "mprk22", initial={"n": 1}, t_eval=[6, 10], rtol=1e-5)
    np.testing.assert_allclose(result["n"], [[0.43233235838, 0.00791844336], alone["n"]], rtol=1e-3)


def test_a_state_that_underflows_and_would_grow_back_is_a_warning():
    model = Model(equations={"I": "k*(t - 50)*I"}, initial={"I": 1}, parameters={"k": 1})
    with pytest.warns(NsfdWarning, match=r"for 1 of 2 members, of which the first is member 1 \(k = 1\)"):
        result = sweep(model, (0, 100), parameters={"k": [0.1, 1]}, t_eval=[100], rtol=1e-8)
    assert result["I"][0, 0] == pytest.approx(1, rel=1e-5)
