"""Stratified models, against the same models written out state by state, and against SciPy."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from nsfd_core import InputError, Model, fit, load_model, solve, sweep
from nsfd_core.compiler.tiers import forced
from nsfd_core.integrate.choice import Method
from nsfd_core.integrate.integrator import Integrator

AGE = {"age": ["child", "adult", "old"]}
MANY_AGES = {"strata": {"age": 5000}}
TWO_STRATA = {"strata": {"a": 2, "p": 2}, "initial": {"A[a, p]": 0}}
METHODS = [("auto", None), ("nsfd", 0.5), ("mprk22", 0.5), ("mprk43", None), ("rk4", 0.5), ("pesn2", 0.5)]


def mixing(C):
    n = len(C)
    return Model(
        ["S[age] -> I[age] : q*S[age]*sum(C[age, b]*I[b]/N[b] for b in age)", "I[age] -> R[age] : 0.2*I[age]"],
        strata={"age": n},
        parameters={"q": 0.5 / n, "C[age, age]": C, "N[age]": "100*age"},
        initial={"S[age]": "N[age] - 1", "I[age]": 1, "R[age]": 0},
    )


def written_out(C):
    n = range(len(C))
    force = [" + ".join(f"{C[a][b]}*I{b}/{100 * (b + 1)}" for b in n) for a in n]
    flows = [f"S{a} -> I{a} : {0.5 / len(C)}*S{a}*({force[a]})" for a in n] + [f"I{a} -> R{a} : 0.2*I{a}" for a in n]
    return Model(flows, initial={f"{x}{a}": {"S": 100 * a + 99, "I": 1, "R": 0}[x] for x in "SIR" for a in n})


def test_the_examples_give_their_answers(examples):
    run = solve(examples / "ages.toml", (0, 365))
    assert run.states[:4] == ("S[child]", "S[adult]", "S[old]", "E[child]")
    assert_allclose(run["R"][:, -1], [184946.519, 523574.065, 119975.655], rtol=1e-7)
    assert solve(examples / "stages.toml", (0, 40))["I"][-1] == pytest.approx(0.1035503236, rel=1e-7)


@pytest.mark.parametrize(("method", "h"), METHODS)
@pytest.mark.parametrize("n", [3, 34])
def test_a_model_agrees_with_the_same_model_written_out(n, method, h):
    if n > 3 and method not in ("auto", "nsfd"):
        n = 9
    C = np.random.default_rng(n).uniform(0, 2, (n, n)).round(3).tolist()
    ours, theirs = (solve(make(C), (0, 30), method, h=h, t_eval=[7, 30]).y for make in (mixing, written_out))
    assert_allclose(ours, theirs, rtol=1e-11)


@settings(max_examples=10)
@given(st.integers(2, 4), st.integers(1, 4), st.integers(0, 99))
def test_migration_and_ageing_follow_their_matrix(patches, stages, seed):
    random = np.random.default_rng(seed)
    M, start = random.uniform(0, 1, (patches, patches)), random.uniform(1, 2, (stages, patches))
    model = Model(
        ["X[stage, a] -> X[stage, b] : M[a, b]*X[stage, a] for a in patch for b in patch"]
        + ["X[stage, patch] -> X[stage + 1, patch] : stage*X[stage, patch]"],
        strata={"stage": stages, "patch": [f"p{k}" for k in range(patches)]},
        parameters={"M[patch, patch]": M},
        initial={"X[stage, patch]": start},
    )
    ageing = np.diag(np.arange(1.0, stages), -1)
    moving, ageing = (A - np.diag(A.sum(axis=0)) for A in (M.T, ageing))
    exact = expm(np.kron(np.eye(stages), moving) + np.kron(ageing, np.eye(patches))) @ start.ravel()
    run = solve(model, (0, 1), rtol=1e-9)
    assert_allclose(run["X"][..., -1], exact.reshape(stages, patches), rtol=1e-7)
    assert np.array_equal(run["X[1, patch]"], run["X"][0]) and np.array_equal(run["X[1,p1]"], run["X"][0, 1])


def test_equations_lets_and_conditions_on_indices():
    model = Model(
        equations={"E[k]": "feed[k] - E[k]", "E[3]": "E[2]"},
        let={"feed[k]": "E[k - 1] if k > 1 else 0", "old[age]": "1 if age == old_ else 0", "others[age]":
             "sum(w[b] for b in age if b != age)"},
        strata={"k": 3, "age": ["young", "old_"]},
        parameters={"w[age]": {"old_": 5, "young": 2}},
        initial={"E[k]": 0, "E[1]": 1},
    )  # fmt: skip
    run = solve(model, (0, 2), t_eval=[2])
    assert_allclose(run.y[:, 0], [np.exp(-2), 2 * np.exp(-2), 1 - 3 * np.exp(-2)], rtol=1e-6)
    assert run["old"].tolist() == [[0], [1]] and run["others"].tolist() == [[5], [2]]


def test_values_by_array_member_and_frame(examples):
    model = load_model(examples / "ages.toml")
    changed = model.replace({"N": [1e3, 2e3, 3e3], "N[old]": 50, "C[child, age]": 0})
    assert [changed.initial[f"S[{age}]"] for age in AGE["age"]] == [1000, 1990, 50]
    assert (changed.parameters["C[child,old]"], changed.parameters["C[old,child]"]) == (0, 0.5)
    frame = pd.read_csv(examples / "contacts.csv", index_col=0).iloc[::-1, [1, 2, 0]]
    assert model.replace({"C": frame}).p == model.p


def test_a_sweep_takes_one_more_axis(examples):
    model, N = load_model(examples / "ages.toml"), np.array([[1e3, 2e3, 3e3], [4e3, 5e3, 6e3]])
    result = sweep(model, (0, 50), parameters={"N": N, "C[old,old]": [1, 9], "C[child, age]": [1, 2, 3]})
    one = solve(model, (0, 50), parameters={"N": N[1], "C[old,old]": 9, "C[child, age]": [1, 2, 3]}, t_eval=result.t)
    assert result["I"].shape == (2, 3, 101) and np.array_equal(result["I"][1], one["I"])
    with pytest.raises(InputError, match="parameter N: it has 2 values. Give 3 for all members"):
        sweep(model, (0, 1), parameters={"N": [1, 2]})


def test_simd_lanes_share_a_large_matrix_unless_it_varies():
    C = np.random.default_rng(0).uniform(0, 2, (70, 70))
    model, q = mixing(C), np.linspace(0.005, 0.01, 9)
    with forced("optimised"):
        shared = sweep(model, (0, 20), parameters={"q": q}, t_eval=[20], workers=1)
        assert Integrator.of(model.system, Method("auto"))._simd
        varied = sweep(model, (0, 20), parameters={"C[2,5]": 1e4 * q}, t_eval=[20], workers=1)
    assert np.array_equal(shared.y[4], solve(model, (0, 20), parameters={"q": q[4]}, t_eval=[20]).y)
    assert np.array_equal(varied.y[4], solve(model, (0, 20), parameters={"C[2,5]": 1e4 * q[4]}, t_eval=[20]).y)
    N = 100 * np.arange(1, 71)

    def f(t, y):
        new = q[4] * y[:70] * (C @ (y[70:] / N))
        return np.r_[-new, new - 0.2 * y[70:]]

    exact = solve_ivp(f, (0, 20), np.r_[N - 1, np.ones(70)], rtol=1e-10, atol=1e-10).y[:, -1]
    assert_allclose(shared.y[4, :140, 0], exact, rtol=1e-5)


def test_a_fit_frees_each_member():
    model = Model(["X[age] -> : k[age]*X[age]"], strata=AGE, parameters={"k[age]": 1}, initial={"X[age]": 1})
    t = np.arange(1.0, 6)
    data = {"t": t, "a": np.exp(-0.1 * t), "b": np.exp(-0.2 * t), "all": np.exp(-np.outer(t, [0.1, 0.2, 0.4])).sum(1)}
    found = fit(model, data, observe={"a": "X[child]", "b": "X[adult]", "all": "sum(X)"}, free=["k"])
    assert found.estimates == pytest.approx({"k[child]": 0.1, "k[adult]": 0.2, "k[old]": 0.4}, rel=1e-4)
    with pytest.raises(InputError, match="a value for each age"):
        fit(model, data, observe={"a": "X"}, free=["k"])


@pytest.mark.parametrize(
    "labels", [["0-4", "75+"], ["[0,5)", "[5,10)"], ["Korea, South", "Côte d'Ivoire"], ["=1+1", "$a_b$"]]
)
def test_labels_are_any_text(labels, tmp_path):
    first = f'"{labels[0]}"'
    flows = ["X[g] -> Y : X[g]", f"X[{first}] -> Y : X[{first}]"]
    model = Model(flows, strata={"g": labels}, initial={"X[g]": 1, "Y": 0}).replace(initial={f"X[{labels[1]}]": 2})
    model.save(tmp_path / "m.toml")
    for version in (model, load_model(tmp_path / "m.toml"), pickle.loads(pickle.dumps(model))):
        run = solve(version, (0, 1), t_eval=[1])
        assert_allclose([run[f"X[{label}]"][0] for label in labels], [np.exp(-2), 2 * np.exp(-1)], rtol=1e-6)


def test_a_declared_name_hides_a_built_in_one():
    parameters = {"sum": 2, "floor": 3, "for": 1, "in": 1}
    model = Model(["-> date : sum*floor + for*in*1"], parameters=parameters, initial={"date": 0})
    assert solve(model, (0, 1))["date"][-1] == pytest.approx(7)


def test_keys_need_no_quotes(examples, tmp_path):
    text = re.sub(r'^"(\w+\[.*?\])"', r"\1", (examples / "stages.toml").read_text(), flags=re.M)
    (tmp_path / "m.toml").write_text(text + "[[events]]\nat = 1\nset = { E[stage] = 0, E[2] = 0.5 }\n")
    assert solve(tmp_path / "m.toml", (0, 1))["E"][:, -1].tolist() == [0, 0.5, 0, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows": ["X[age] -> : X[b]"]}, r'flow 1 .*the index "b" is not bound'),
        ({"flows": ["X[age] -> : X[teen]"]}, r'flow 1 .*unknown label of age "teen"'),
        ({"flows": ["X[age] -> : X"]}, r"Write X\[age\], or sum\(X\)"),
        ({"flows": ["X[age] -> : X[age + 1]"]}, r"X\[age \+ 1\] falls off the end"),
        ({"flows": ["X[age] -> : X[age, age]"]}, "has 2 in its brackets"),
        ({"flows": ["X[age] -> : age"]}, "labels of age are not numbers"),
        ({"flows": ["X[age] -> : sum(X[old] for old in age)"]}, "has the name of a label"),
        ({"flows": ["X[age] -> : sum(X[b] for b in town)"]}, 'unknown stratum "town"'),
        ({"flows": ["X[age] -> : sum(X[age])"]}, "adds over nothing"),
        ({"let": {"z": "X[age]"}}, r'\[let\] z.*the index "age" is not bound'),
        (TWO_STRATA | {"flows": ["-> A[p, a] : 1"]}, r"out of place. Write A\[a, p\]"),
        ({"initial": {"X[child]": 1}}, r"\[initial\] has nothing for X\[adult\], X\[old\]"),
        ({"initial": {"X[town]": 1}}, '"town" is neither a stratum nor a label'),
        ({"parameters": {"C[age, age]": [[1, 2], [3, 4]]}}, "it has 2 × 2 values. Give 3 × 3"),
        ({"parameters": {"C[age, age]": [[1, 2, 3], [3], [1]]}}, "rows differ in length"),
        ({"parameters": {"C[age, age]": "1 if age == old else 0"}}, "stands twice in the key"),
        ({"parameters": {"C[age]": {"file": "nowhere.csv"}}}, r"parameter C\[age\]: cannot read nowhere.csv"),
        ({"strata": {"age": ["a", "a"]}}, "given twice"),
        ({"strata": {"age": 10**12}}, "Give 1 to 10,000"),
        (MANY_AGES | {"initial": {"X[age, age]": 1}}, "expands to 25,000,000 states"),
        (MANY_AGES | {"parameters": {"C[age, age]": 1}}, "25,000,000 values"),
        (MANY_AGES | {"flows": ["X[a] -> X[b] : X[a] for a in age for b in age"]}, "25,000,000 flows"),
        (MANY_AGES | {"flows": ["X[age] -> : sum(min(X[age], X[b]) for b in age)"]}, "terms, and the limit"),
    ],
)
def test_bad_strata(changes, message):
    with pytest.raises(InputError, match=message):
        Model(**{"flows": ["X[age] -> : X[age]"], "strata": AGE, "initial": {"X[age]": 1}} | changes)


def from_file(tmp_path, text, key="C[age, age]", strata=AGE, **more):
    (tmp_path / "c.csv").write_text(text)
    parameters = {key: {"file": tmp_path / "c.csv"} | more}
    return list(Model(["-> X : 1"], strata=strata, initial={"X": 0}, parameters=parameters).p)


@pytest.mark.parametrize(
    "text",
    [
        "1,2,3\n4,5,6\n7,8,9.5",
        "# per day\n1 2 3\n4 5 6\n7 8 9.5\n\n",
        "child,adult,old\n1,2,3\n4,5,6\n7,8,9.5",
        "Contacts a day,,,\n,CHILD,Adult,old\nchild,1,2,3\nadult,4,5,6\nold,7,8,9.5",
        "old,7,8,9.5\nchild,1,2,3\nadult,4,5,6",
        "age;old;child;adult\nadult;6;4;5\nchild;3;1;2\nold;9,5;7;8",
        '"child" "adult" "old"\n"child" 1 2 3\n"adult" 4 5 6\n"old" 7 8 9.5',
        ",child,adult,old,\nchild,1,2,3,\nadult,4,5,6,\nold,7,8,9.5,",
        "from,to,n\nchild,child,1\nadult,child,4\nold,child,7\nchild,adult,2\nadult,adult,5\nold,adult,8\n"
        "child,old,3\nadult,old,6\nold,old,9.5",
    ],
)
def test_matrix_files(tmp_path, text):
    assert from_file(tmp_path, text) == [1, 2, 3, 4, 5, 6, 7, 8, 9.5]


@pytest.mark.parametrize(
    "text",
    [
        "1\n2\n3",
        "1,2,3",
        "n,age\n3,old\n1,child\n2,adult",
        "people\n1\n2\n3",
        "age,n\nold,3\nchild,1\nadult,2",
        "old,child,adult\n3,1,2",
    ],
)
def test_vector_files(tmp_path, text):
    assert from_file(tmp_path, text, "N[age]") == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4", "2 × 2 numbers. Give 3 × 3"),
        ("1,2,3,4\n1,2,3,4\n1,2,3,4\n1,2,3,4", "4 × 4 numbers"),
        (",child,adult,old\nchild,1,2,3\nadult,1,2,3", "2 × 3 numbers"),
        (",child,teen,old\nchild,1,2,3\nadult,1,2,3\nold,1,2,3", 'row 1: unknown label of age "teen"'),
        ("child,1,2,3\nchild,1,2,3\nold,1,2,3", 'column 1 lacks "adult"'),
        ("1,2,3\n1,,3\n1,2,3", "row 2, column .2. holds no number"),
        ("1,2,3\n1,2\n1,2,3", "row 2 has 2 cells"),
        ("1,2,\n1,2,3\n1,2,3", "row 1, column .3. holds no number"),
        ("", "empty"),
    ],
)
def test_bad_matrix_files(tmp_path, text, message):
    with pytest.raises(InputError, match=f"c.csv: .*{message}"):
        from_file(tmp_path, text)


def test_a_changed_file_is_read_again_and_a_loaded_model_needs_none(examples, tmp_path):
    for name in ("ages.toml", "contacts.csv"):
        (tmp_path / name).write_text((examples / name).read_text())
    before = load_model(tmp_path / "ages.toml")
    (tmp_path / "contacts.csv").write_text("1,1,1\n1,1,1\n1,1,1")
    after = load_model(tmp_path / "ages.toml")
    (tmp_path / "contacts.csv").unlink()
    assert [version.replace({"q": 1}).parameters["C[child,child]"] for version in (before, after)] == [8, 1]


def test_labels_are_matched_in_a_sweep_and_kept_when_saved(tmp_path):
    values = {"parameters": {"k[age]": 1}, "initial": {"X[age]": 1}}
    row = pd.Series({"old": 3.0, "child": 1.0, "adult": 2.0})
    model = Model(["X[age] -> : w[age]*k[age]*X[age]"], strata=AGE, let={"w[age]": row}, **values)
    model.save(tmp_path / "m.toml")
    for members in (pd.DataFrame([row, 2 * row]), [row, 2 * row], [dict(row), dict(2 * row)]):
        result = sweep(tmp_path / "m.toml", (0, 0.1), parameters={"k": members}, t_eval=[0.1])
        assert_allclose(result["X"][1, :, 0], np.exp([-0.2, -0.8, -1.8]), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "key", "more", "right"),
    [
        ('"","Age","people"\n"1",2,20\n"2",1,10', "N[age]", {"column": "people"}, [10, 20]),
        (",2,1\n1,20,10\n2,40,30", "C[age, age]", {}, [10, 20, 30, 40]),
        ("age,m,f\n2,1,7\n1,2,8", "N[age]", {"column": "f"}, [8, 7]),
        (",0\n2,20\n1,10", "N[age]", {}, [10, 20]),
        ("men,women\n10,7\n20,8", "N[age]", {"column": "men"}, [10, 20]),
        ("1,5\n2,25", "N[age]", {"decimal": "comma"}, [1.5, 2.25]),
        (",Town,Age,n\n0,1,1,11\n1,2,1,12\n2,1,2,21\n3,2,2,22", "g[age, town]", {}, [11, 12, 21, 22]),
        ("town,1,2\n1,11,21\n2,12,22", "g[age, town]", {}, [11, 12, 21, 22]),
    ],
)
def test_files_for_strata_that_are_counts(tmp_path, text, key, more, right):
    assert from_file(tmp_path, text, key, {"age": 2, "town": 2}, **more) == right


def test_numbers_that_may_or_may_not_be_labels_are_refused(tmp_path):
    with pytest.raises(InputError, match="may hold the labels of age"):
        from_file(tmp_path, "people,risk\n10,3\n20,1\n30,2", "N[age]", {"age": 3}, column="people")


@pytest.mark.parametrize("rate", ["sum(C*A)", "sum(A*C/2)"])
def test_a_matrix_times_a_vector_needs_its_indices(rate):
    tables = {"strata": {"a": 2}, "parameters": {"C[a, a]": [[0, 1], [2, 4]]}, "initial": {"A[a]": 0}}
    with pytest.raises(InputError, match=r"sum\(C\[a, b\]\*A\[b\] for b in a\)"):
        Model([f"-> A[a] : {rate}"], **tables)
    assert solve(Model(["-> A[a] : sum(C*C)"], **tables), (0, 1)).y[:, -1] == pytest.approx(21)
