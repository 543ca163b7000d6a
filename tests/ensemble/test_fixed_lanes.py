import numpy as np
import pytest

from nsfd_core import Model, NsfdWarning, solve, sweep
from nsfd_core.compiler.tiers import forced

pytestmark = pytest.mark.usefixtures("in_simd_batches")

CAMPAIGN = Model(
    ["-> S : mu", "S -> I : beta*S*I", "I -> R : 0.2*I", "S -> : mu*S", "I -> : mu*I", "R -> : mu*R"],
    let={"beta": "b if t < lockdown else b/3"},
    initial={"S": 0.99, "I": 0.01, "R": 0},
    parameters={"b": 0.6, "mu": 0.01, "lockdown": 10, "first": 5, "share": 0.2},
    events=[{"at": "first", "every": 7, "set": {"S": "(1 - share)*S", "R": "R + share*S"}}],
)


@pytest.mark.parametrize("method", ["nsfd", "mprk43"])
@pytest.mark.parametrize("t_eval", [None, [0, 0.1, 0.2, 5, 5.2, 12, 19, 25.95, 26]])
def test_members_equal_solve_with_breakpoints_on_and_off_the_grid(method, t_eval):
    random = np.random.default_rng(1)
    parameters = {"b": random.uniform(0.1, 2, 37)}
    parameters |= {"lockdown": random.choice([0, 9, 10.05, 40], 37), "first": random.choice([0, 5, 5.1], 37)}
    result = sweep(CAMPAIGN, (0, 26), method, h=0.3, parameters=parameters, t_eval=t_eval)
    members = [{name: column[k] for name, column in parameters.items()} for k in range(37)]
    with forced("quick"):
        alone = [solve(CAMPAIGN, (0, 26), method, h=0.3, parameters=member, t_eval=t_eval).y for member in members]
    np.testing.assert_allclose(result.y, alone, 1e-12)


def test_an_event_that_makes_a_state_negative_fails_its_member():
    with pytest.warns(NsfdWarning, match="1 of 3 members failed.*event 1 sets S"):
        result = sweep(CAMPAIGN, (0, 26), "nsfd", h=0.3, parameters={"share": [0.1, 1.5, 0.2]})
    assert result.failures[1].t == 5 and np.isfinite(result.y).all(axis=(1, 2)).tolist() == [True, False, True]


def test_a_scheme_that_is_not_positive_gives_what_solve_gives():
    model = Model(["A -> : k*A"], initial={"A": 1}, parameters={"k": 1})
    options = {"h": 1, "t_eval": [0.5, 1, 400]}
    with pytest.warns(NsfdWarning, match="1 of 3 members failed.*not finite"):
        result = sweep(model, (0, 400), "euler", parameters={"k": [0.5, 1.5, 50]}, **options)
    assert result["A"][:2].tolist() == [[0.75, 0.5, 0.5**400], [0.25, -0.5, 0.5**400]] and list(result.failures) == [2]


def test_a_scheme_file_that_needs_newton(tmp_path):
    (scheme := tmp_path / "backward.toml").write_text('[differences]\nA = "-k*A_next^2"\n')
    model, k = Model(["A -> : k*A^2"], initial={"A": 1}, parameters={"k": 1}), np.array([2.0, 6.0])
    np.testing.assert_allclose(sweep(model, (0, 1), scheme, h=1, parameters={"k": k})["A"][:, 1], [1 / 2, 1 / 3])


def test_a_lost_total_is_a_warning(examples):
    with pytest.warns(NsfdWarning, match="in member 0 .* the model conserves S \\+ I \\+ R"):
        sweep(examples / "school.toml", (0, 14), examples / "leaky_scheme.toml", h=1, initial={"I": [1, 2]})
