import io
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsfd_core import InputError, Model, load_model, solve, sweep
from nsfd_core.model.files import catalog_names

SIR = Model(
    ["-> S : 0.01*1000", "S -> I : beta*S*I/(S + I + R)", "I -> R : 0.2*I", *(f"{x} -> : 0.01*{x}" for x in "SIR")],
    parameters={"beta": 0.63},
    initial={"S": 990, "I": 10, "R": 0},
    infected=["I"],
)


@pytest.mark.parametrize(
    ("method", "h"),
    [("auto", None), ("mprk43", None), *((m, 0.7) for m in ("nsfd", "mprk22", "rk4", "pesn2", "locally-exact"))],
)
@pytest.mark.filterwarnings("ignore:.*mprk22 does not")
def test_flows_add_up_and_change_nothing(method, h):
    outputs = {"balance": "flow(S, I) - flow(I, R) - flow(I, 0)", "cases": "flow(S, I)"}
    run, plain = (solve(SIR, (0, 30), method, h=h, t_eval=range(31), outputs=asked) for asked in (outputs, None))
    assert_allclose(run["balance"], np.diff(run["I"], prepend=10), atol=1e-9)
    assert_allclose(run.y, plain.y, rtol=1e-14 if h else 1e-5)
    result = sweep(SIR, (0, 30), method, h=h, t_eval=range(31), parameters={"beta": [0.63] * 9}, outputs=outputs)
    assert np.array_equal(result["cases"][8], run["cases"]) and result.y.shape == (9, 3, 31)


def test_rt_is_per_capita_and_one_at_equilibrium(examples):
    run = solve(SIR, (0, 3000), t_eval=[0, 10, 3000], outputs={"gap": "Rt - 1"})
    assert_allclose(run["Rt"], 3 * run["S"] / 1000)
    assert run["gap"][-1] == pytest.approx(0, abs=1e-6)
    saturating = Model(["-> S : 1", "S -> I : S*(1 - exp(-I))", "I -> : I"], initial={"S": 1, "I": 1}, infected=["I"])
    assert solve(saturating, (0, 100))["Rt"][-1] == pytest.approx(1)
    start = {"S": "N[age]", "I": 0}
    assert solve(examples / "ages.toml", (0, 1), initial=start)["Rt"][0] == pytest.approx(2.4552415247, rel=1e-10)


def test_outputs_with_strata_and_frames(examples):
    pd = pytest.importorskip("pandas")
    outputs = {"all": "flow(E, I)", "cases[age]": "flow(E[age], I[age])", "share": "I[age]/N[age]"}
    run = solve(examples / "ages.toml", (0, 20), t_eval=[10, 20], outputs=outputs)
    assert_allclose(run["cases"].sum(axis=0), run["all"])
    assert_allclose(run["share[old]"], run["I[old]"] / 2e5)
    frame = pickle.loads(pickle.dumps(run)).to_frame()
    assert list(frame)[12:15] == ["R[old]", "all", "cases[child]"]
    assert frame["cases[old]"].tolist() == run["cases"][2].tolist()
    frame = sweep(examples / "mobility.toml", (0, 7), initial={"I": [0.1, 0.2]}, t_eval=[0, 7]).to_frame()
    assert list(frame) == ["member", "I(0)", "t", "date", "S", "I", "R"]
    assert frame["date"][3] == pd.Timestamp("2020-03-09")
    assert "I" in run and "cases[old]" in run and "J" not in run and 5 not in run and "I[teen]" not in run


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        (SIR, {"outputs": {"I": "2*I"}}, "already has that name"),
        (SIR, {"outputs": {"x": "flow(R, S)"}}, 'output "x=flow.R, S.": nothing flows from R to S'),
        ("michaelis-menten", {"outputs": {"x": "Rt"}}, "which states are infected"),
        ("rsv", {"outputs": {"x": "flow(S, I)"}, "method": "matrix-2", "h": 1}, "not how much passed"),
    ],
)
def test_bad_outputs(model, more, message):
    with pytest.raises(InputError, match=message):
        solve(model, (0, 1), **more)


def test_every_model_is_saved_whole(examples, tmp_path):
    files = [path for path in examples.glob("*.toml") if "scheme" not in path.name]
    for source in [*files, *catalog_names()]:
        model = load_model(source)
        model = model.replace({name: 1.5 * value for name, value in list(model.parameters.items())[-1:]})
        model.save(tmp_path / "m.toml")
        again = load_model(tmp_path / "m.toml")
        assert (again.name, again.parameters, again.initial) == (model.name, model.parameters, model.initial)
        assert again.system.rhs == model.system.rhs and again.starts == model.starts and len(repr(again)) < 160
        assert [vars(event) for event in again.system.events] == [vars(event) for event in model.system.events]


def test_the_columns_of_the_commands(nsfd, examples, tmp_path):
    pd = pytest.importorskip("pandas")
    arguments = ["--until", "2020-03-16", "--every", "7", "--show", "beta", "--show", "cases=flow(S,I)"]
    frame = pd.read_csv(io.StringIO(nsfd("solve", examples / "mobility.toml", *arguments).out))
    assert list(frame) == ["t", "date", "S", "I", "R", "beta", "cases"] and frame["date"][2] == "2020-03-16"
    assert_allclose(frame["cases"].sum(), 0.999 - frame["S"][2])
    nsfd("sweep", examples / "mobility.toml", *arguments, "--vary", "I=0.001:0.002:2", "--out", tmp_path / "s.npz")
    with np.load(tmp_path / "s.npz") as stored:
        assert stored["shown"].tolist() == ["beta", "cases"] and np.allclose(stored["outputs"][0, 1], frame["cases"])
    arguments = ["--until", "0", "--set", "N=[1,20,3]", "--show", "C[child,age]", "--show", "C"]
    frame = pd.read_csv(io.StringIO(nsfd("solve", examples / "ages.toml", *arguments).out))
    assert (frame["S[adult]"][0], frame["C[old,adult]"][0]) == (10, 3)


@pytest.mark.parametrize("name", ["ages", "mobility", "spread"])
def test_plots(nsfd, examples, tmp_path, name):
    with warnings.catch_warnings(action="error"):
        for command in (["solve"], ["sweep", "--vary", "I=0.001:0.002:2"]):
            (tmp_path / "p.png").unlink(missing_ok=True)
            nsfd(*command, examples / f"{name}.toml", "--until", "5", "--every", "1", "--plot", tmp_path / "p.png")
            assert (tmp_path / "p.png").stat().st_size > 10_000


@pytest.mark.parametrize("leaving", ["0.5*I + I*I", "0.1*(S + I)*I", "min(I, 0.3) + 0.5*I", "I/(1 + I) + 0.2*I"])
def test_rt_is_one_at_equilibrium_however_the_infected_leave(leaving):
    flows = ["-> S : 1", "S -> I : S*I", "S -> : 0.1*S", f"I -> : {leaving}"]
    model = Model(flows, initial={"S": 1, "I": 1}, infected=["I"])
    assert solve(model, (0, 2000), t_eval=[2000])["Rt"][0] == pytest.approx(1, rel=1e-5)


def test_imported_infections_are_no_part_of_rt():
    model = Model(["S -> I : 0.4*S*(I + 5)/1e4", "I -> : 0.2*I"], initial={"S": 1e4, "I": 0}, infected=["I"])
    run = solve(model, (0, 30), t_eval=[0, 0.01, 1, 30])
    assert_allclose(run["Rt"], 2e-4 * run["S"])


def test_an_output_may_reorder_the_states():
    flows = ["X[a, b] -> : 0*X[a, b]", "X[1, 1] -> : X[1, 1]"]
    model = Model(flows, strata={"a": 2, "b": 2}, initial={"X[a, b]": [[1, 2], [3, 4]]})
    run = solve(model, (0, 0), outputs={"K[b, a]": "X[a, b]"})
    assert run["K"][..., 0].tolist() == [[1, 3], [2, 4]] and run._columns()["K[1,2]"][0] == 3


def test_a_warning_names_a_counted_flow_as_it_was_written():
    with pytest.warns(UserWarning, match='the flow "S -> V : 3" asks'):
        solve(Model(["S -> V : 3"], initial={"S": 2, "V": 0}), (0, 10), outputs={"given": "flow(S, V)"})
