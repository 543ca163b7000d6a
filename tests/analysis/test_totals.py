"""The totals are the plainest, and `solve`, `analyse` and `audit` name the same ones."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from nsfd_core import Model, NsfdWarning, analyse, audit, solve


def totals(model):
    report = analyse(model).as_dict()
    return [entry["total"] for key in ("conserved", "laws", "levels") for entry in report[key]]


def test_the_plain_sum_comes_first(models):
    assert totals(models / "hospital.toml") == ["S + I + H + R + D", "S + I + 20*H + 120*D"]
    assert audit(models / "hospital.toml", "euler").checks["conservation"].details["totals"][0] == "S + I + H + R + D"


@pytest.mark.parametrize("order", list(itertools.permutations("ESCP"))[::3])
def test_the_order_of_the_states_does_not_matter(order):
    model = Model(["E + S -> C : E*S", "C -> E + S : C", "C -> E + P : 2*C"], initial=dict.fromkeys(order, 1))
    assert {frozenset(total.split(" + ")) for total in totals(model)} == {frozenset("EC"), frozenset("SCP")}


@given(st.integers(3, 7), st.integers(1, 4), st.integers(0, 2**32 - 1))
def test_totals_are_non_negative_wherever_a_linear_program_says_they_can_be(size, count, seed):
    changes = np.random.default_rng(seed).integers(-2, 3, (count, size))
    sides = {f"x{i}": " + ".join(f"{n}*x0^{k + 2}" for k, n in enumerate(row)) for i, row in enumerate(changes.T)}
    conserved = Model(equations=sides, initial=dict.fromkeys(sides, 1)).system.conserved
    weights = np.array([[float(w.get(i, 0)) for i in range(size)] for w in conserved]).reshape(-1, size)
    assert len(weights) == size - np.linalg.matrix_rank(changes) and not (changes @ weights.T).any()
    if len(weights):
        assert np.linalg.matrix_rank(weights) == len(weights)
    if linprog(np.ones(size), A_eq=changes, b_eq=np.zeros(count), bounds=(1, None)).success:
        assert weights.min() >= 0


@pytest.mark.parametrize(
    ("equations", "total", "level"),
    [
        ({"S": "D*(K - S) - 2*S*X/(1 + S)/Y", "X": "2*S*X/(1 + S) - D*X"}, "S + 2*X", " = 4"),
        ({"S": "-D*S", "X": "Y*D*S"}, "S + 2*X", ""),
        ({"S": "(S + X)*(1 - (S + X)/L) - S*X", "X": "S*X"}, "S + X", " = L"),
        ({"S": "D*X - S*X", "X": "S*X - Y*X"}, "S + X", ""),
    ],
    ids=["chemostat", "yield", "logistic level", "equal by value"],
)
def test_three_commands_name_one_total(tmp_path, equations, total, level):
    model = Model(equations=equations, initial={"S": 3, "X": 0.5}, parameters={"D": 0.5, "K": 4, "Y": 0.5, "L": 3.5})
    leaky = tmp_path / "leaky.toml"
    leaky.write_text(f'[updates]\nS = "S + h*({equations["S"]})/(1 + h)"\nX = "X + h*({equations["X"]})"\n')
    assert total in totals(model)
    assert total + level in audit(model, leaky).checks["conservation"].details["totals"]
    with pytest.warns(NsfdWarning) as caught:
        solve(model, (0, 1), leaky, h=0.1)
    assert any(f"conserves {total}, but" in str(warning.message) for warning in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve(model, (0, 1), "euler", h=0.1)


def test_the_derived_scheme_is_not_recommended_for_a_total_that_it_loses(models):
    with pytest.warns(NsfdWarning, match=r'S \+ 2\*x, but nsfd does not: it goes from 4 to 8.54.* "pesn1" keep it'):
        solve(models / "chemostat.toml", (0, 20), "nsfd", h=2, initial={"S": 3, "x": 0.5})


def test_a_level_is_not_named_by_a_parameter_that_happens_to_equal_it():
    def totals(level, parameters):
        equations = {"u": f"r*({level} - u - v) - u*v", "v": "u*v"}
        model = Model(equations=equations, initial={"u": 1, "v": 0}, parameters=parameters)
        return audit(model, "nsfd").checks["conservation"].details["totals"]

    assert totals("2", {"r": 2}) == ["u + v = 2"]
    assert totals("K", {"r": 2, "K": 2}) == ["u + v = K"]
