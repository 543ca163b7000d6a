"""SBML's constructs against closed-form solutions, both as loaded and after conversion to a model file."""

import json
import math
import pickle

import numpy as np
import pytest

from nsfd_core import InputError, NsfdWarning, fit, load_model, solve, sweep

T = np.linspace(0, 4, 9)


def run(path, **options):
    found = solve(path, (0, 4), t_eval=T, rtol=1e-9, **options)
    found.model.save(path.with_suffix(".toml"))
    np.testing.assert_array_equal(solve(path.with_suffix(".toml"), (0, 4), t_eval=T, rtol=1e-9).y, found.y)
    return found


def close(found, expected):
    np.testing.assert_allclose(found, np.broadcast_to(expected, np.shape(found)), rtol=1e-6, atol=1e-12)


def test_every_id_keeps_its_sbml_meaning(w, decay):
    found = run(w(*decay))
    for name, expected in {"A": 3 * np.exp(-T / 2), "R": 3 * np.exp(-T / 2), "V": 2, "k": 0.5}.items():
        close(found[name], expected)
    assert [found.model.system.describe(flow) for flow in found.model.system.flows] == ["A -> B : k*A"]
    assert not found.model.system.signed
    close(pickle.loads(pickle.dumps(found))["R"], found["R"])


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1)])
def test_other_levels(w, decay, level):
    path = w(*decay, w.event("time >= 2", {"A": "3"}))
    document = w.libsbml.readSBML(str(path))
    assert document.setLevelAndVersion(*level, False)
    w.libsbml.writeSBMLToFile(document, str(path))
    close(run(path)["A"], 3 * np.exp(-np.where(T < 2, T, T - 2) / 2))


def test_transport_keeps_the_amount_and_takes_concentrations(w):
    path = w(
        w.compartment("V", 2), w.compartment("W", 5), w.species("A", 3), w.species("B", 1, "W", "Amount"),
        w.reaction("R", ["A"], ["B"], "k*A", {"k": 2}), w.parameter("k", 100),
    )  # fmt: skip
    close(run(path)["B"], (7 - 6 * np.exp(-T)) / 5)
    coarse = solve(path, (0, 40), "nsfd", h=10)
    close(2 * coarse["A"] + 5 * coarse["B"], 7)
    changed = run(path, parameters={"V": 4, "R_k": 4}, initial={"A": 1, "B": 2})
    close(changed["A"], np.exp(-T))
    close(changed["B"], (14 - 4 * np.exp(-T)) / 5)
    many = sweep(path, (0, 4), t_eval=T, parameters={"V": [2, 4]}, initial={"A": [1, 5]}, rtol=1e-9)
    close(many["A"], [np.exp(-T), 5 * np.exp(-T / 2)])


def test_a_growing_compartment_dilutes(w):
    growing = w.compartment("V", 1, False), w.rule("rate", "V", "1")
    species = w.species("A", 2, constant=True), w.species("B", 2), w.rule("rate", "B", "1")
    found = run(w(*growing, *species, *w.variable("slope", "rateOf(A)")))
    close(found["A"], 2 / (1 + T))
    close(found["B"], 2 + T)
    close(found["slope"], -2 / (1 + T) ** 2)


@pytest.mark.parametrize("size", ["2*A", "time", "1 + floor(time)"])
def test_a_rate_rule_gives_the_concentration_whatever_rule_the_size_has(w, size):
    parts = w.compartment("V", 1, False), w.species("A", 1), w.rule("rate", "A", "1"), w.rule("assignment", "V", size)
    close(run(w(*parts))["A"], 1 + T)


def test_an_event_dilutes_by_way_of_a_rule_for_the_size(w):
    parts = w.compartment("V", 1, False), w.species("A", 1), w.rule("rate", "A", "1"), w.rule("assignment", "V", "2*p")
    found = run(w(*parts, w.parameter("p", 1, False), w.event("time > 1.2", {"p": "2"})))
    close(found["A"], np.where(T < 1.2, 1 + T, T - 0.1))


def test_an_id_that_clashes_with_a_function_in_a_derivative(w):
    path = w(w.parameter("cos", 2), *w.variable("Y", "sin(time)"), *w.variable("Z", "cos*rateOf(Y)"))
    close(run(path)["Z"], 2 * np.cos(T))


def test_a_long_xor(w):
    odd = f"piecewise(1, xor({', '.join(f'time > {k}.25' for k in range(60))}), 0)"
    close(run(w(*w.variable("Z", odd)))["Z"], np.ceil(T - 0.25) % 2)


def test_initial_assignments_follow_what_is_set(w, decay):
    path = w(*decay, w.parameter("N"), w.initial("N", "A + B + R"), w.initial("B", "2*A"))
    close(run(path)["N"], 3 + 6 + 3)
    close(run(path, initial={"A": 1}, parameters={"k": 2})["N"], 1 + 2 + 4)
    with pytest.raises(InputError, match="comes from an initial assignment"):
        solve(path, (0, 1), initial={"B": 1})


def test_a_constant_uses_the_initial_value_of_what_an_event_changes(w):
    found = run(w(w.parameter("a", 1, False), w.parameter("b"), w.initial("b", "2*a"), w.event("time > 1", {"a": "5"})))
    close(found["a"], np.where(T > 1, 5, 1))
    close(found["b"], 2)


def test_conversion_factors_stoichiometries_and_boundary_species(w):
    path = w(
        w.compartment("V", 1), w.species("X", 2, boundaryCondition=True), w.parameter("c", 3),
        w.species("A", 0, conversionFactor="c"), w.species("B", 0), w.species("C", 0),
        w.rule("assignment", "m", "time"),
        w.reaction("R", ["X"], ["A", {"species": "B", "id": "n", "stoichiometry": 4},
                                {"species": "C", "id": "m", "constant": False}], "X"),
    )  # fmt: skip
    close(run(path).y, [6 * T, 8 * T, T**2])
    close(run(path, initial={"X": 1}, parameters={"n": 5}).y, [3 * T, 5 * T, T**2 / 2])


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("rem(-7, x)", -1), ("quotient(-7, x)", -3), ("factorial(x + 2)", 24), ("root(3, 4*x)", 2),
        ("log(x, 8)", 3), ("arccot(x)", math.atan(0.5)), ("sech(x)", 1 / math.cosh(2)), ("f(x, f(1, x))", 17),
        ("piecewise(1, x < 1, 5, xor(x > 1, true, true))", 5), ("(1 < x) + 2", 3), ("piecewise(4, x, 1/0)", 4),
        ("lt(1, x, 2)", 0), ("max(1, x, -3)", 2), ("avogadro/1e23", 6.02214179), ("implies(x > 1, false)", 0),
    ],
)  # fmt: skip
def test_mathml_in_a_rate(w, formula, value):
    parts = w.parameter("x", 2), w.parameter("y", 9, False), w.function("f", "lambda(x, y, x - 3*y)")
    path = w(*parts, w.rule("rate", "y", formula))
    close(run(path)["y"], 9 + value * T)


def test_a_species_goes_negative_as_written_with_a_warning(w):
    path = w(w.compartment("V", 1), w.species("A", 1), w.species("B", 0), w.reaction("R", ["A"], ["B"], "1"))
    with pytest.warns(NsfdWarning, match="species A went below 0, by t = 1.5"):
        found = run(path)
    close(found["A"], 1 - T)
    assert found.model.system.signed == {0}
    with pytest.warns(NsfdWarning, match="species A went below 0"):
        sweep(path, (0, 4), initial={"A": [9, 1]})


def test_a_negative_constant_runs_a_reaction_backwards(w):
    parts = w.compartment("V", 1), w.species("A", 1), w.species("B", 100), w.parameter("k", -1)
    close(run(w(*parts, w.reaction("R", ["A"], ["B"], "k*A")))["B"], 101 - np.exp(T))


def test_a_reversible_reaction_stays_positive(w):
    parts = w.compartment("V", 1), w.species("A", 1), w.species("B", 0), w.parameter("u", 0.5)
    found = run(w(*parts, w.reaction("R", ["A"], ["B"], "2*(1 - u)*A - B")))
    close(found["B"], (1 - np.exp(-2 * T)) / 2)
    assert not found.model.system.signed and not found.model.system.empty_source_flows


def test_a_broken_constraint_is_reported(w, decay, nsfd):
    path = w(*decay, w.constraint("A > 1"))
    with pytest.warns(NsfdWarning, match="constraint 1 .* fails by t = 2.5"):
        run(path)
    done = nsfd("convert", path)
    assert done.status == 0
    assert "# A constraint, not checked: 1 < A" in done.out and "does not check constraints" in done.err


def test_ids_that_are_reserved_in_a_model_file(w):
    path = w(w.parameter("t", 2), w.parameter("exp", 3), w.parameter("y", 0, False), w.rule("rate", "y", "t*exp(time)"))
    found = run(path, parameters={"t": 5})
    close(found["t"], 5)
    close(found["exp"], 3)
    close(found["y"], 5 * np.expm1(T))


@pytest.mark.parametrize(("early", "persistent", "value"), [(True, True, 1), (False, True, 3), (True, False, 0)])
def test_delays(w, early, persistent, value):
    event = w.event("time >= 1 && time < 2", {"x": "time"}, delay="2", early=early, persistent=persistent)
    close(run(w(w.parameter("x", 0, False), event))["x"], np.where(T >= 3, value, 0))


def test_priorities_and_the_start(w):
    events = [w.event("true", {"x": f"10*x + {k}"}, priority=str(k), early=False, initially=False) for k in (1, 3, 2)]
    close(run(w(w.parameter("x", 0, False), *events, w.event("true", {"x": "0"})))["x"], 321)


def test_equal_priorities_take_turns_at_random(w):
    alike = {"priority": "1", "initially": False, "persistent": False}
    events = [w.event("time >= due", {"due": "due + 0.01", name: f"{name} + 1"}, **alike) for name in "ab"]
    found = run(w(*(w.parameter(name, 0, False) for name in ("a", "b", "due")), *events))
    a, b = found["a"][-1], found["b"][-1]
    assert 400 <= a + b <= 401 and abs(a - b) < 80  # four standard deviations


def test_a_concentration_is_set_at_the_size_when_the_event_takes_effect(w):
    growing = w.compartment("V", 1, False), w.rule("rate", "V", "1"), w.species("A", 1)
    found = run(w(*growing, w.event("time >= 1", {"A": "time"}, delay="1")))
    close(found["A"], np.where(T >= 2, 3, 1) / (1 + T))
    found = run(w(*growing, w.event("time >= 1", {"A": "time", "V": "10"}, delay="1")))
    close(found["A"], np.where(T >= 2, 3 / (8 + T), 1 / (1 + T)))


@pytest.mark.parametrize("written", ["whole", "apart", "rules"])
def test_r0_once_the_infected_are_named(w, nsfd, written):
    infection, recovery = "(1 - u)*beta*S*I", w.reaction("b", ["I"], [], "I/4")
    ways = {
        "whole": [w.reaction("a", ["S"], ["I"], infection), recovery],
        "apart": [w.reaction("a", ["S"], [], infection), w.reaction("c", [], ["I"], infection), recovery],
        "rules": [w.rule("rate", "S", f"-{infection}"), w.rule("rate", "I", f"{infection} - I/4")],
    }
    species = w.compartment("V", 1), w.species("S", 1), w.species("I", 0)
    path = w(*species, w.parameter("u", 0.25), w.parameter("beta", 2), *ways[written])
    done = nsfd("analyse", path, "--infected", "I", "--json")
    assert done.status == 0 and json.loads(done.out)["r0"] == pytest.approx(6)
    close(solve(load_model(path, infected=["I"]), (0, 1))["Rt"], 6)
    with pytest.raises(InputError, match='infected: unknown state "J"'):
        load_model(path, infected=["J"])


def test_convert_keeps_values_and_names_as_text(w, decay, nsfd, tmp_path):
    name = 'a"\n[parameters]\nk = 9 #'
    out = tmp_path / "out.toml"
    assert nsfd("convert", w(*decay, name=name), "--set", "k=2", "--infected", "A,B", "--out", out).status == 0
    model = load_model(out)
    assert (model.name, model.parameters["k"], model.system.infected) == (name, 2, (0, 1))


def test_a_fit_frees_an_initial_value_that_others_depend_on(w, decay, tmp_path):
    path = w(*decay, w.initial("B", "2*A"))
    rows = "".join(f"{t},{15 - 5 * math.exp(-t / 2)}\n" for t in T)
    (tmp_path / "data.csv").write_text("t,b\n" + rows)
    found = fit(path, tmp_path / "data.csv", observe={"b": "B"}, free=["A"])
    assert solve(found.model, (0, 0))["A"][0] == pytest.approx(5, rel=1e-4)


def test_convert_writes_no_file_that_would_not_open(w, nsfd, tmp_path):
    table = "piecewise(" + "".join(f"{k}, k < {k}, " for k in range(60)) + "0)"
    path = w(w.parameter("y", 0, False), w.parameter("k", 4.5), w.initial("y", table), w.rule("rate", "y", "0"))
    done = nsfd("convert", path, "--out", tmp_path / "out.toml")
    assert done.status == 2 and "the initial value of y is too long" in done.err
    assert not (tmp_path / "out.toml").exists()
