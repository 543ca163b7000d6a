"""`analyse` with global_stability=True. Its proofs are checked against solutions computed by SciPy."""

import dataclasses
import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from nsfd_core import InputError, Model, analyse, load_model
from nsfd_core.analysis.lyapunov.cases import case_at_values
from nsfd_core.analysis.lyapunov.certificate import LinearTerm, check
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, NoProof
from nsfd_core.analysis.lyapunov.lasalle import argument
from nsfd_core.analysis.lyapunov.problems import proof_at_values
from nsfd_core.analysis.lyapunov.search import find_proof
from tests.analysis import random_models as oracle
from tests.analysis import textbook as book

EIGHT_CELLS = {"x": [0, 5], "cells": 8, "diffusion": {"u": 1}}


def verdict(model, **scope):
    return analyse(model, global_stability=True, **scope).global_stability


@pytest.mark.parametrize("name", book.STABLE)
def test_a_textbook_theorem_is_proved_and_its_lyapunov_function_decreases(name):
    rhs = book.STABLE[name]
    report = analyse(book.equations(**rhs), global_stability=True).as_dict()
    assert report["global_stability"]["status"] == "proved" and report["global_stability"]["function"]
    oracle.try_on_solutions(report, [oracle.in_sympy(f, rhs) for f in rhs.values()], 0)


@pytest.mark.parametrize(
    "model",
    [
        book.seir("mu*N", "beta*S*I/N", beta=0.9),
        book.seir("Lambda", "beta*S*I/N", beta=0.9),
        book.ages(4),
        book.equations(signed=["x", "y"], x="y", y="-x - y"),
        Model(equations={"u": "u*(1 - u)"}, space=EIGHT_CELLS, initial={"u": "1/(1 + x)"}),
    ],
    ids=["standard incidence", "a total that converges", "four ages", "signed", "diffusion"],
)
def test_richer_models_are_proved(model):
    result = analyse(model, global_stability=True)
    (stable,) = (point["state"] for point in result.equilibria if point["stable"])
    assert result.global_stability["status"] == "proved"
    assert result.global_stability["equilibrium"] == pytest.approx(stable)


@pytest.mark.parametrize("name", book.NOT_STABLE)
def test_a_false_claim_fails_and_no_equilibrium_of_it_has_a_proof(name):
    model = book.equations(**book.NOT_STABLE[name])
    result = analyse(model, global_stability=True)
    assert result.global_stability["status"] == "fails" and result.global_stability["function"] is None
    for point in result.equilibria:  # the prover must fail even when no counterexample search precedes it
        with pytest.raises(NoProof):
            proof_at_values(model, list(point["state"].values()), None)


@pytest.mark.parametrize("name", ["past a Hopf point", "two stable states", "founder control"])
def test_the_counterexample_does_not_tend_to_the_equilibrium(name):
    rhs = book.NOT_STABLE[name]
    found = verdict(book.equations(**rhs))
    f = sympy.lambdify(sympy.symbols(list(rhs)), [oracle.in_sympy(f, rhs) for f in rhs.values()])
    start, end = list(found["witness"]["state"].values()), found["witness"]["until"]
    late = solve_ivp(lambda t, y: f(*y), (0, end), start, "LSODA", [0.9 * end, end], rtol=1e-9, atol=1e-60).y
    assert np.abs(late.T - list(found["equilibrium"].values())).max(axis=1).min() > 0.01


def test_a_backward_bifurcation_fails_just_where_it_is_bistable(examples):
    model = load_model(examples / "reinfection.toml")
    assert [verdict(model, parameters={"beta": beta})["status"] for beta in (7.6, 8.4)] == ["fails", "fails"]
    assert verdict(model, parameters={"beta": 3})["status"] != "fails"


def test_a_slow_spiral_is_not_taken_for_a_cycle():
    assert verdict(book.equations(x="x*(1 - y) - 1e-4*x*exp(x)", y="y*(x - 2)"))["status"] == "no-counterexample"


@pytest.mark.parametrize("damping", ["0.01*y^3", "y^5"])
def test_a_spiral_that_only_higher_terms_damp_is_not_taken_for_a_cycle(damping):
    model = book.equations(signed=["x", "y"], x="y", y=f"-x - {damping}*(2 + sin(x))")  # x^2 + y^2 decreases
    assert verdict(model)["status"] == "no-counterexample"


def test_a_limit_where_a_rate_is_undefined_is_not_overlooked():
    model = book.equations(x="x*(1 - x) - 3*x*y/(x + y)", y="y*(0.5*x/(x + y) - 0.1)")  # both species tend to 0
    assert [point["stable"] for point in analyse(model).equilibria] == [False]
    assert verdict(model)["status"] == "no-counterexample"


def test_growth_that_turns_back_after_an_overflow_is_not_called_unbounded():
    assert verdict(book.equations(x="-0.01*x", y="y*(x - 1)"))["status"] == "no-counterexample"
    assert "without bound" in verdict(book.equations(x="1 - x", y="y*(2*x - 1)"))["summary"]


@pytest.mark.parametrize("gain", ["I*(1 + Z^2)", "I/(1/(1 + Z^2))", "I*(1/(1 + Z^2))^-1", "I/(2/(1 + Z))^2"])
def test_a_blow_up_is_seen_however_its_rate_is_spelled(gain):
    assert "without bound" in verdict(book.equations(I="-I", Z=f"{gain} - Z"))["summary"]


def test_r0_is_exactly_1_where_fractions_make_it_so():
    found = verdict(book.sir(Lambda="1/7", mu="1/7", gamma="1/3", beta="10/21"))
    assert found["status"] == "proved" and found["equilibrium"] == pytest.approx({"S": 1, "I": 0, "R": 0})


def test_a_cycle_round_a_stable_point_is_found():
    growth = "(-0.1 + (x^2 + y^2) - (x^2 + y^2)^2)"
    found = verdict(book.equations(signed=["x", "y"], x=f"x*{growth} - y", y=f"y*{growth} + x"))
    assert found["status"] == "fails" and "period 6.28319" in found["summary"]


def test_the_question_does_not_arise_with_seasons_or_events(examples):
    assert {verdict(model)["status"] for model in ("rsv", examples / "doses.toml")} == {"not-applicable"}
    assert verdict("rsv", parameters={"b1": 0})["status"] == "proved"
    assert verdict("rsv", parameters={"b1": 0}, for_all=True)["status"] == "not-applicable"
    assert verdict("rsv", assume=["b1 == 0", "R0 <= 1"])["status"] == "proved"


@settings(max_examples=12)
@given(
    st.sampled_from(["SEIR", "SIRS", "saturating incidence", "two strains", "coexistence"]),
    st.randoms(use_true_random=False),
    st.integers(-6, 6),
)
def test_names_order_and_units_do_not_matter(name, random, time_scale):
    rhs = book.STABLE[name]
    units = {state: random.choice([1e-6, 0.02, 1, 300, 1e7]) for state in rhs}
    names = dict(zip(random.sample(list(rhs), len(rhs)), ["g", "V", "z", "mu"], strict=False))

    def respelled(state):
        f = re.sub(r"[A-Za-z]", lambda old: f"({names[old[0]]}/{units[old[0]]})", rhs[state])
        return f"1e{time_scale}*{units[state]}*({f})"

    model = Model(equations={names[x]: respelled(x) for x in names}, initial={names[x]: units[x] for x in names})
    found, plain = verdict(model), verdict(book.equations(**rhs))
    assert found["status"] == "proved"
    assert {x: found["equilibrium"][names[x]] / units[x] for x in rhs} == pytest.approx(plain["equilibrium"])


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 7])
def test_random_models_agree_with_scipy(seed):
    assert oracle.check_against_scipy(seed) in ("proved", "fails")


@pytest.mark.parametrize("model", [book.sir(), book.seir(), book.virus()], ids=["SIR", "SEIR", "virus"])
def test_for_all_parameters_the_theorem_splits_at_r0(model):
    found = verdict(model, for_all=True)
    assert found["status"] == "proved" and [case["proved"] for case in found["cases"]] == [True, True]
    names = [*model.states, *model.parameters]
    symbols, random = sympy.symbols(names), np.random.default_rng(0)
    rhs = [oracle.in_sympy(str(f), names) for f in model.system.rhs]
    for case in found["cases"]:
        V, (condition,) = oracle.in_sympy(case["function"], names), case["conditions"]
        rate = sum(V.diff(state) * f for state, f in zip(symbols, rhs, strict=False))
        points = 10 ** random.uniform(-1.5, 1.5, (len(names), 2000))
        inside = points[:, sympy.lambdify(symbols, oracle.in_sympy(condition, names))(*points)]
        assert inside.shape[1] > 100 and sympy.lambdify(symbols, rate)(*inside).max() < 0


def test_for_all_parameters_a_backward_bifurcation_is_found():
    model = book.equations(parameters={"b": 0.3, "c": 1.05}, infected=["I"], I="b*I*(1 + c*I)*(1 - I) - I")
    found = verdict(model, assume="c == 1.3")
    assert verdict(model)["status"] != "fails" and found["status"] == "fails"
    b, c = found["witness"]["parameters"].values()
    assert 4 * c / (1 + c) ** 2 < b < 1  # between the fold bifurcation and R0 = 1


def test_an_assumption_narrows_the_theorem(examples):
    (case,) = verdict(book.sir(), assume="R0 > 1")["cases"]
    assert case["proved"] and case["formulas"]["S"] == "(mu + gamma)/beta"
    assert verdict(examples / "seair.toml", assume="p < 1")["status"] == "proved"
    assert {verdict(book.sir(), assume=f"R0 {sign} 1")["status"] for sign in ("<", "<=", "==", ">=")} == {"proved"}
    with pytest.raises(InputError, match="on the parameters alone"):
        analyse(book.sir(), assume="S > 1")


def test_the_check_refuses_a_certificate_that_has_been_changed():
    dynamics, certificate, _ = case_at_values(book.equations(**book.STABLE["SEIR"]), None).proof
    check(dynamics, certificate)
    for field in ("function", "decay"):
        terms = getattr(certificate, field)
        for term, weight in terms.items():
            changed = terms | {term: weight + weight / 10**30}
            with pytest.raises(NoProof, match="identity"):
                check(dynamics, dataclasses.replace(certificate, **{field: changed}))
    opposite = {field: {k: -w for k, w in getattr(certificate, field).items()} for field in ("function", "decay")}
    for false in (opposite, {"function": {LinearTerm(0): dynamics.field.one}}):
        with pytest.raises(NoProof, match="may be negative"):
            check(dynamics, dataclasses.replace(certificate, **false))


def test_a_mistake_that_the_search_and_the_exact_check_share_gives_no_proof(monkeypatch):
    right = Dynamics.g
    monkeypatch.setattr(Dynamics, "g", lambda dyn, m: {term: c * 2 for term, c in right(dyn, m).items()})
    assert "identity" in case_at_values(book.sir(), None).reason


@pytest.mark.parametrize("for_all", [False, True])
def test_a_proof_that_takes_the_whole_budget_can_still_be_written_out(for_all, monkeypatch):
    def spending_all(dyn, *others):
        proof, budget = find_proof(dyn, *others), dyn.field.ring.budget
        (budget.part_of or budget).left = 0
        return proof

    monkeypatch.setattr("nsfd_core.analysis.lyapunov.problems.find_proof", spending_all)
    assert verdict(book.sir(), for_all=for_all)["cases"][0]["proof"]


def test_lasalles_argument_needs_both_decay_terms_and_boundedness():
    dynamics, certificate, _ = case_at_values(book.equations(**book.STABLE["logistic prey"]), None).proof
    parts, decays = certificate.strict
    for lacking, reason in (((parts, []), "single out"), (([], decays), "bounded")):
        with pytest.raises(NoProof, match=reason):
            argument(dynamics, *lacking)


def test_a_state_that_grows_for_ever_beside_a_stable_part_is_not_proved():
    rhs = book.STABLE["SIS"]
    for growth in ("I", "I + Z", "I - Z/(1 + Z)", "Z*(Z - 5) + I"):
        assert verdict(book.equations(**rhs, Z=growth))["status"] != "proved"


def test_the_result_pickles():
    result = analyse(book.sir(), for_all=True)
    assert pickle.loads(pickle.dumps(result)).as_dict() == result.as_dict()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(examples, tmp_path):
    awkward = book.equations(g="1 - g*z_1 - g", z_1="3*g*z_1/(1 + z_1) - z_1")
    results = [analyse(examples / "seir.toml", for_all=True), *map(analyse, (book.ages(2), awkward, "rsv", "mm-sir"))]
    body = "\n".join(result.latex() for result in results)
    page = f"\\documentclass{{article}}\\usepackage{{amsmath}}\\begin{{document}}\n{body}\n\\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout[-1000:]
