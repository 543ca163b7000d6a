import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from nsfd_core import InputError, Model, NsfdWarning, SolveError, audit, solve, sweep
from nsfd_core.analysis.stepmap import StepMap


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


MODELS = Path(__file__).parent / "models"
LOTKA = MODELS / "lotka.toml"


def mickens_map(x, y, phi, psi):
    x = x * (1 + 2 * phi) / (1 + phi + phi * y)
    return x, y * (1 + 2 * psi * x) / (1 + psi + psi * x)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    ("denominator", "phi", "psi"),
    [("", 0.3, 0.3), ('denominator = { x = "sin(h)", y = "h/(1 + h)" }', np.sin(0.3), 0.3 / 1.3)]
    + [('[denominator]\ny = "2*h"', 0.3, 0.6)],
)
def test_a_triangular_system_is_solved_in_order(saved, backwards, denominator, phi, psi):
    title, *lines = (MODELS / "lotka_mickens_scheme.toml").read_text().splitlines()
    path = saved("\n".join([denominator, title, *(lines[::-1] if backwards else lines)]))
    assert StepMap(LOTKA, path).updates is not None  # no iteration
    state = 2, 1
    for _ in range(50):
        state = mickens_map(*state, phi, psi)
    assert solve(LOTKA, (0, 15), path, h=0.3).y[:, -1] == pytest.approx(state, rel=1e-12)


def test_its_positivity_is_proved_outright():
    found = audit(LOTKA, MODELS / "lotka_mickens_scheme.toml").checks["positivity"]
    assert found.status == "proved" and not any("next" in text or "solution" in text for text in found.assumptions)


def test_a_linear_block_may_follow_another_with_its_own_denominators(saved):
    model = Model(equations={"a": "b - a*c", "b": "a - 2*b", "c": "-c"}, initial={"a": 1, "b": 2, "c": 6})
    lines = 'a = "b_next - a_next*c_next"\nb = "a_next - 2*b_next"\nc = "-c_next"'
    path = saved(f'denominator = {{ a = "2*h", b = "3*h" }}\n[differences]\n{lines}')
    expected = [*np.linalg.solve([[1 + 2 * 3, -2], [-3, 1 + 3 * 2]], [1, 2]), 3]
    assert solve(model, (0, 1), path, h=1).y[:, 1] == pytest.approx(expected)


def test_newtons_method_takes_a_denominator_for_each_state(saved):
    model = Model(equations={"a": "-a^2", "b": "-b^2"}, initial={"a": 6, "b": 10})
    path = saved('denominator = { b = "h*(3 - h)" }\n[differences]\na = "-a_next^2"\nb = "-b_next^2"')
    assert solve(model, (0, 1), path, h=1).y[:, 1] == pytest.approx([2, 2])
    assert audit(model, path).checks["positivity"].status != "fails"
    with pytest.raises(SolveError, match="denominator is not above 0"):
        solve(model, (0, 4), path, h=4)


def test_phi_in_an_update_is_that_of_its_state(saved):
    path = saved('denominator = { x = "2*h", y = "3*h" }\n[updates]\nx = "x + phi"\ny = "y + phi*x_next"')
    assert solve(LOTKA, (0, 1), path, h=1).y[:, 1].tolist() == [4, 13]
    assert solve(LOTKA, (0, 1), path, h=1, denominator="h").y[:, 1].tolist() == [3, 4]


THETA = '[parameters]\ntheta = "1/2"\n[differences]\nu = "-a*(theta*u_next + (1 - theta)*u)"'
DECAY = Model(["u -> : a*u"], parameters={"a": 1}, initial={"u": 1})


def test_a_scheme_has_its_own_parameters(saved):
    path = saved(THETA)
    assert solve(DECAY, (0, 1), path, h=1)["u"][1] == pytest.approx(1 / 3)
    assert solve(DECAY, (0, 1), path, h=1, parameters={"theta": 1})["u"][1] == pytest.approx(1 / 2)
    runs = sweep(DECAY, (0, 1), path, h=1, parameters={"theta": [0, 0.5, 1]}, progress=False)
    assert runs["u"][:, 1] == pytest.approx([0, 1 / 3, 1 / 2])
    assert (audit(DECAY, path).order, audit(DECAY, path, parameters={"theta": 1}).order) == (2, 1)
    assert DECAY.parameters == {"a": 1}


def test_the_command_sets_them_and_a_witness_replays_them(saved, nsfd):
    done = nsfd("audit", "michaelis-menten", "--method", saved(THETA), "--set", "b=0", "--set", "theta=0.25", "--json")
    words = shlex.split(json.loads(done.out)["checks"]["positivity"]["witness"]["replay"])
    assert "theta=0.25" in words and float(nsfd(*words[1:]).out.split(",")[-1]) < 0


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ("[parameters]\na = 1", 'the model has its own "a"'),
        ("[parameters]\nphi = 1", "already has a meaning"),
        ('[parameters]\nw = "u"', 'unknown name "u"'),
        ('[parameters]\nv = 1\nw = "2*v"', "is a constant"),
        ("[parameters]\nw = nan", "finite"),
        ("parameters = 3", "must be a table"),
        ('[parameters]\nw = 1\n[let]\nw = "2"', "already has a meaning"),
        ('denominator = { v = "h" }', 'unknown state "v"'),
        ('denominator = { u = "u_next" }', "denominator of u: it cannot use"),
    ],
)
def test_bad_parameters_and_denominators(saved, head, message):
    with pytest.raises(InputError, match=rf"mine\.toml: .*{message}"):
        solve("michaelis-menten", (0, 1), saved(f'{head}\n[differences]\nu = "0"'), h=1)
