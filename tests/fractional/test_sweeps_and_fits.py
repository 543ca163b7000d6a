"""Orders and delays that vary between the members of a sweep, or in a fit."""

import math
import pickle

import numpy as np
import pytest

from nsfd_core import InputError, Model, NsfdWarning, fit, solve, sweep
from nsfd_core.compiler.tiers import forced, pack_width
from nsfd_core.integrate.workspace import Workspace

T = np.arange(1.0, 21)


@pytest.fixture(scope="module")
def hutchinson():
    return Model(
        equations={"u": "r*u*(1 - old)"}, let={"old": "lag(u, tau)"}, parameters={"r": 1, "tau": 1, "c": 0},
        initial={"u": 0.5}, history={"u": "0.5 + c*t"},
    )  # fmt: skip


@pytest.mark.parametrize("method, h", [("auto", None), ("grunwald-letnikov", 0.3)])
def test_orders_are_swept_in_simd_batches(sir, method, h, monkeypatch):
    orders, widths, set_up = np.linspace(0.1, 0.99, 24), set(), Workspace.set_up
    options = {"h": h, "t_eval": T, "outputs": {"ill": "flow(S, I)"}}
    monkeypatch.setattr(Workspace, "set_up", lambda self, *args: widths.add(self.lanes) or set_up(self, *args))
    with forced("optimised"):
        found = sweep(sir, (0, 20), method, parameters={"alpha": orders}, workers=1, **options)
    assert widths == {pack_width()}
    for k, order in enumerate(orders):
        alone = solve(sir, (0, 20), method, parameters={"alpha": order}, **options)
        assert found.y[k].tolist() == alone.y.tolist() and found["ill"][k].tolist() == alone["ill"].tolist()


def test_each_member_gets_what_solve_gives_it(relaxation):
    values = {"alpha": [1, 0.5, 1.5, 0.5, 0], "k": [1, 1, 1, 1e6, 1]}
    with pytest.warns(NsfdWarning, match='2 of 5 members failed.*the order "alpha" is 1.5'):
        found = sweep(relaxation, (0, 20), t_eval=T, parameters=values, initial={"y": [1, 2, 3, 4, 5]})
    assert list(found.failures) == [2, 4] and np.isnan(found.y[[2, 4]]).all()
    for k in (0, 1, 3):
        member = {name: column[k] for name, column in values.items()}
        alone = solve(relaxation, (0, 20), t_eval=T, parameters=member, initial={"y": k + 1})
        assert found.y[k].tolist() == alone.y.tolist()
    assert pickle.loads(pickle.dumps(found)).events == [[]] * 5


@pytest.mark.parametrize("method, h", [("auto", None), ("nsfd", 0.1)])
def test_a_delay_of_0_is_no_delay(hutchinson, method, h):
    ordinary = Model(equations={"u": "r*u*(1 - u)"}, parameters={"r": 1}, initial={"u": 0.5})
    right, options = solve(ordinary, (0, 20), method, h=h, t_eval=T)["u"].tolist(), {"h": h, "t_eval": T}
    run = solve(hutchinson, (0, 20), method, parameters={"tau": 0}, **options)
    found = sweep(hutchinson, (0, 20), method, parameters={"tau": [1, 0]}, **options)
    assert run["u"].tolist() == run["old"].tolist() == found["u"][1].tolist() == found["old"][1].tolist() == right
    assert found["old"][0, 1:] == pytest.approx(found["u"][0, :-1], rel=1e-6)


def test_a_negative_delay_or_history_fails_its_member_alone(hutchinson):
    with pytest.warns(NsfdWarning, match="2 of 3 members failed"):
        found = sweep(hutchinson, (0, 2), parameters={"tau": [0.4, -1, 2], "c": 1})
    assert "delay" in str(found.failures[1]) and "[history] u is -1.5" in str(found.failures[2])
    with pytest.raises(InputError, match=r"\[history\] u is -1.5 at t = -2"):
        solve(hutchinson, (0, 2), parameters={"tau": 2, "c": 1})


@pytest.fixture(scope="module")
def fitted(relaxation):
    data = solve(relaxation, (0, 20), t_eval=T, parameters={"alpha": 0.7, "k": 0.5})["y"] + 1e-4 * np.sin(T * T)
    return fit(relaxation, {"t": T, "y": data}, observe={"y": "y"}, free=["alpha", "k"], method="auto", rtol=1e-4)


def test_an_order_is_fitted_and_its_forecast_keeps_the_memory(relaxation, fitted):
    assert fitted.estimates == pytest.approx({"alpha": 0.7, "k": 0.5}, rel=2e-3)
    right = solve(relaxation, (0, 25), t_eval=[25], parameters={"alpha": 0.7, "k": 0.5})["y"][0]
    assert fitted.forecast(5, quantiles=[0.5]).to_frame()["value"].iloc[-1] == pytest.approx(right, rel=5e-3)


@pytest.mark.parametrize("method, h", [("auto", None), ("nsfd", 0.1)])
def test_a_fitted_order_stops_at_1(relaxation, method, h):
    data = {"t": T, "y": np.exp(-((0.2 * T) ** 1.5))}
    with pytest.warns(NsfdWarning, match="the order alpha is 1, the most that it can be"):
        found = fit(relaxation, data, observe={"y": "y"}, free=["alpha", "k"], method=method, h=h)
    assert found.estimates["alpha"] == 1
    with pytest.raises(InputError, match=r'"alpha" is an order, in \(0, 1\]'):
        fit(relaxation, data, observe={"y": "y"}, free={"alpha": (1, 2)})


def test_a_delay_is_fitted(hutchinson):
    data = {"t": T, "old": solve(hutchinson, (0, 20), t_eval=T, parameters={"tau": 1.2})["old"]}
    found = fit(hutchinson, data, observe={"old": "old"}, free={"tau": (-1, 2)})
    assert found.estimates["tau"] == pytest.approx(1.2, rel=1e-5)


def test_neither_an_order_nor_a_delay_changes_during_a_run(relaxation, hutchinson, fitted):
    with pytest.raises(InputError, match="an order depends on alpha, so it cannot change"):
        fitted.forecast(5, parameters={"alpha": 0.9})
    with pytest.raises(InputError, match="an order depends on alpha, so it cannot change"):
        fit(relaxation, {"t": T, "y": 1 / T}, observe={"y": "y"}, free=["k"], random_walk=["alpha"])
    with pytest.raises(InputError, match="a delay depends on tau, so it cannot change"):
        fit(hutchinson, {"t": T, "u": 1 / T}, observe={"u": "u"}, free=["r"], random_walk=["tau"])


@pytest.mark.parametrize("event", [{"at": "T"}, {"when": "x > T"}], ids=["timed", "triggered"])
def test_an_output_just_after_an_event_whose_time_is_swept(event):
    model = Model(
        equations={"x": "1", "y": "k"}, parameters={"k": 0, "T": 1}, initial={"x": 0, "y": 0},
        events=[event | {"set": {"k": 1}}], caputo={"y": 0.3},
    )  # fmt: skip
    gaps = np.geomspace(1e-7, 0.5, 9)
    runs = sweep(model, (0, 1000), t_eval=[1, 1000], parameters={"T": 1 - gaps}, progress=False)
    assert runs["y"][:, 0] == pytest.approx(gaps**0.3 / math.gamma(1.3), rel=1e-6)
