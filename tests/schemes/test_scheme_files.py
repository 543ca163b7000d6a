import numpy as np
import pytest

from nsfd_core import InputError, Model, NsfdWarning, SolveError, solve


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "mine.toml").write_text(text)
        return tmp_path / "mine.toml"

    return save


@pytest.mark.parametrize("h", [0.05, 1e5])
def test_the_rsv_scheme_is_mickens_and_washingtons(examples, h):
    runs = (solve("rsv", (0, 20 * h), method, h=h).y for method in (examples / "rsv_scheme.toml", "mickens-washington"))
    np.testing.assert_allclose(*runs, rtol=1e-12)


def test_a_leak_is_reported(examples):
    with pytest.warns(NsfdWarning, match=r"conserves S \+ I \+ R"):
        solve(examples / "school.toml", (0, 14), examples / "leaky_scheme.toml", h=0.5)


def test_updates_use_earlier_ones(saved):
    path = saved('[updates]\nb = "b/(1 + phi)"\na = "a + h*b_next"')
    assert solve(Model(["b -> a : b"], initial={"a": 0, "b": 8}), (0, 3), path, h=1)["a"].tolist() == [0, 4, 6, 7]


def test_linear_transfers_are_solved_without_cancellation(saved):
    model = Model(["a -> b : a", "b -> a : 3*b", "a -> : 1e-18*a"], initial={"a": 0, "b": 7})
    path = saved('[differences]\na = "3*b_next - a_next - 1e-18*a_next"\nb = "a_next - 3*b_next"')
    assert solve(model, (0, 1e18), path, h=1e18).y[:, 1] == pytest.approx([3, 1], rel=1e-14)


def test_a_linear_system_with_mixed_signs(saved):
    model = Model(equations={"a": "b - a", "b": "-2*a + 3"}, initial={"a": 1, "b": 2})
    path = saved('[differences]\na = "b_next - a_next"\nb = "-2*a_next + 3"')
    assert solve(model, (0, 2), path, h=2).y[:, 1] == pytest.approx(np.linalg.solve([[3, -2], [4, 1]], [1, 8]))


@pytest.mark.parametrize("h", [2, 30, 300])
def test_a_nonlinear_scheme_takes_the_root_that_continues_the_state(saved, h):
    path = saved('denominator = "h*exprel(a*h)"\n[differences]\nu = "-a*u_next/(1 + b*u_next)"')
    runs = (solve("michaelis-menten", (0, 5 * h), m, h=h, t_eval=[h / 2, 5 * h]).y for m in (path, "chapwanya-29"))
    np.testing.assert_allclose(*runs, rtol=1e-11)


def test_a_nonlinear_scheme_without_a_root_fails(saved):
    with pytest.raises(SolveError, match="no solution"):
        solve(Model(equations={"u": "u^2"}, initial={"u": 1}), (0, 1), saved('[differences]\nu = "u_next^2"'), h=1)


def test_a_nonlinear_scheme_stays_at_an_unstable_equilibrium(saved):
    model = Model(equations={"u": "u*(1 - u)"}, initial={"u": 0})
    assert solve(model, (0, 5), saved('[differences]\nu = "u_next*(1 - u_next)"'), h=5)["u"][1] == 0


def test_a_models_own_h_must_be_told_from_the_step(saved):
    model = Model(["u -> : h*u"], let={"loss": "h"}, parameters={"h": 3}, initial={"u": 7})
    assert solve(model, (0, 2), saved('[updates]\nu = "u/(1 + step.h*loss)"'), h=2)["u"][1] == 1
    with pytest.raises(InputError, match="step.h"):
        solve(model, (0, 2), saved('[updates]\nu = "u/(1 + h*loss)"'), h=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "either"),
        ('[diferences]\nu = "0"', 'Did you mean "differences"'),
        ("[differences]", "no line for u"),
        ('[differences]\nv = "0"', 'unknown state "v"'),
        ('[differences]\nu = "-a*u_nxt"', 'Did you mean "u_next"'),
        ('[updates]\nu = "u - h*u_next"', "before it is known"),
        ('denominator = "2*phi"\n[differences]\nu = "0"', "cannot use phi"),
        ('[let]\na = "1"\n[differences]\nu = "0"', "already has a meaning"),
    ],
)
def test_bad_scheme_files(saved, text, message):
    with pytest.raises(InputError, match=rf"mine\.toml: .*{message}"):
        solve("michaelis-menten", (0, 1), saved(text), h=1)
