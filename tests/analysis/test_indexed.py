"""A scheme written with indices. The printed text is read back by an evaluator of this file's own, and stepped."""

import contextlib
import copy
import dataclasses
import itertools
import math
import pickle
import re
import statistics
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from nsfd_core import InputError, Model, derive, load_model, solve

EXAMPLES = Path(__file__).parents[2] / "examples"
H = 0.7


def ages(n):
    deaths = [f"{X}[age] -> : mu[age]*{X}[age]" for X in "SI"]
    return Model(
        ["-> S[age] : 2", "S[age] -> I[age] : S[age]*force[age]", *deaths],
        strata={"age": n},
        let={"force[age]": "sum(C[age, b]*I[b] for b in age)/N", "N": "sum(S) + sum(I)"},
        parameters={"C[age, age]": np.random.default_rng(1).random((n, n)), "mu[age]": np.linspace(0.1, 0.3, n)},
        initial={"S[age]": "age", "I[age]": 1},
    )


def line(cells=5, flows=("u -> : k*u^2", "-> u : u"), equations=None, **space):
    return Model(
        None if equations else flows,
        equations=equations,
        space={"x": [0, 2], "cells": cells, "diffusion": {"u": "c"}} | space,
        parameters={"c": 0.3, "d": 0.4, "k": 1},
        initial={"u": "1 + x"},
    )


def patches(*flows, **more):
    return Model(
        flows or None,
        strata={"patch": ["north", "mid", "south"]},
        parameters={"m[patch, patch]": np.arange(9).reshape(3, 3) / 9, "k": 0.6},
        initial={"A[patch]": [1, 2, 3], "B[patch]": [0.5, 0, 2]},
        **more,
    )


def equations(first, second, **more):
    return patches(equations={"A[patch]": first, "B[patch]": second}, **more)


MODELS = {
    "ages": ages(4),
    "example ages": load_model(EXAMPLES / "ages.toml"),
    "stages": load_model(EXAMPLES / "stages.toml"),
    "patches": patches("A[a] -> A[b] : m[a, b]*A[a] for a in patch for b in patch", "A[patch] -> B[north] : A[patch]"),
    "reactions": patches("A[a] + B[b] -> : m[a, b]*A[a]*B[b] for a in patch for b in patch"),
    "doses": patches("A[patch] -> A[patch + 1] : 2.5", "B[patch] -> A[patch] : k*B[patch]", "-> B[mid] : 1"),
    "signed doses": patches("A[patch] -> : k*B[patch]", signed=["B"]),
    "reversible": patches("A[patch] <-> B[patch] : k*A[patch] - 2*B[patch]"),
    "signed": patches("A[patch] -> B[patch] : k*A[patch]", "B[patch] -> : 3*B[patch]", signed=["B"]),
    "named rate": patches("A[patch] -> B[patch] : f[patch]", let={"f[patch]": "k*A[patch]", "f[mid]": "A[mid]^2"}),
    "births": patches(
        "-> A[patch] : k*N[patch]", "A[patch] -> : k*A[patch]", "B[patch] -> : k*B[patch]",
        "A[patch] -> B[patch] : A[patch]*sum(B)", let={"N[patch]": "A[patch] + B[patch]"},
    ),
    "equations": patches(equations={
        "A[patch]": "sum(m[b, patch]*A[b] - m[patch, b]*A[patch] for b in patch) - k*A[patch]*sum(B)",
        "B[patch]": "k*A[patch]*sum(B) - B[patch]",
    }),
    "all but one's own": equations("-k*A[patch]*(sum(B) - B[patch])", "-k*A[patch]*B[patch] + k*A[patch]*sum(B)"),
    "growth of either sign": equations("(k - 1)*A[patch]", "-(1 - m[patch, north]*3)*B[patch]"),
    "named logistic": equations("(1 - k)*A[patch]*g[patch]", "0", let={"g[patch]": "1 - A[patch]/n", "n": 4}),
    "saturating": equations("k*A[patch] - 2*A[patch]*(1 - exp(-B[patch]))", "2*A[patch]*(1 - exp(-B[patch]))"),
    "births into one": equations(
        "(k*N if patch == north else 0) - k*A[patch]", "-k*B[patch]", let={"N": "sum(A) + sum(B)"}
    ),
    "a choice on a state": equations("A[patch]*(k if B[patch] > 1 else -A[patch])", "-B[patch]"),
    "a negative factor": equations("-k*A[patch]*B[patch]", "1", signed=["B"]).replace(initial={"B[mid]": -2}),
    "competition of either sign": Model(
        equations={"A[s]": "A[s]*(1 + sum(a[s, b]*A[b] for b in s))"}, signed=["a"],
        strata={"s": 2}, parameters={"a[s, s]": [[-1, 0.5], [-2, -1]]}, initial={"A[s]": [1, 2]},
    ),
    "ageing and mixing": Model(
        equations={
            "S[age, p]": "(k*S[age - 1, p] if age > 1 else b*sum(I[a, p] for a in age)) - k*S[age, p] - new[age, p]",
            "I[age, p]": "new[age, p] + b*sum(I[age, c] - I[age, p] for c in p) - r*I[age, p]",
            "R": "r*sum(I)",
        },
        let={"new[age, p]": "S[age, p]*sum(C[age, a]*I[a, p] for a in age)", "r": "b + k"},
        strata={"age": 3, "p": 3}, parameters={"k": 0.4, "b": 0.2, "C[age, age]": np.arange(9).reshape(3, 3) / 9},
        initial={"S[age, p]": "age + p", "I[age, p]": "age/p", "R": 0},
    ),
    "overriding": Model(
        equations={"E[s]": "k*E[s - 1] - k*E[s]", "E[1]": "1 - k*E[1]"},
        strata={"s": 4}, parameters={"k": 2}, initial={"E[s]": 1},
    ),
    "guarded": Model(
        equations={"E[s]": "(k*E[s - 1] if s > 1 else 0) - k*E[s]"},
        strata={"s": 4}, parameters={"k": 2}, initial={"E[s]": 1},
    ),
    "two strata": Model(
        ["X[age, p] -> X[age + 1, p] : age*X[age, p]", "X[age, a] -> X[age, b] : X[age, a]/2 for a in p for b in p"],
        strata={"age": 3, "p": ["east", "west"]}, initial={"X[age, p]": [[1, 2], [3, 4], [5, 6]]},
    ),
    "closed": line(drift={"u": "d"}),
    "periodic": line(ends="periodic", diffusion={"u": "c*(1 + x)"}, drift={"u": "d*cos(x)"}),
    "fixed": line(ends={"u": ["2 + x", 1]}, drift={"u": "d"}),
    "outflow": line(ends={"u": [1, "outflow"]}, drift={"u": "d"}),
    "two outflows": line(ends="outflow", drift={"u": "d"}),
    "porous": line(diffusion={"u": "c*u"}),
    "porous and uneven": line(diffusion={"u": "c*(1 + x)*u"}, ends="periodic"),
    "drift by cell": line(drift={"u": "d*x", "u[2]": "u[2]"}),
    "wavy": line(diffusion={"u": "c*(2 + cos(3*x))*exp(-x/k)"}, drift={"u": "d*cos(x)*exp(-x/k)"}, ends={"u": [1, 2]}),
    "two that move": Model(
        equations={"u": "u*(1 - u/(2 + x)) - u*v", "v": "u*v - v"}, initial={"u": "1 + x", "v": "1/(1 + x)"},
        space={"x": [0, 3], "cells": 4, "diffusion": {"u": "1 + x", "v": "1 + v"}, "ends": {"u": [1, "outflow"]}},
    ),
    "Fisher": line(equations={"u": "k*u*(1 - u)"}, ends={"u": [1, "closed"]}),
    "Fisher in numbers": line(equations={"u": "u*(1 - u)"}, diffusion={"u": 1}),
    "strata in space": Model(
        ["u[p] -> u[p + 1] : u[p]"], strata={"p": ["young", "old"]}, initial={"u[p]": "1 + x"},
        space={"x": [0, 1], "cells": 3, "diffusion": {"u": 0.1, "u[old]": "0.3*x"}},
    ),
}  # fmt: skip


class Reader:
    """Evaluates a printed report. A label stands for its position from 1, and an indexed name is a dict by those."""

    def __init__(self, model, text, phi=None):
        system = model.system
        self.sizes = {stratum.name: len(stratum) for stratum in system.strata}
        self.places = {label: k for stratum in system.strata for k, label in enumerate(stratum.labels, 1)}
        self.names = {"h": H, "exprel": lambda z: math.expm1(z) / z if z else 1, "cos": math.cos, "exp": math.exp}
        self.names |= self.places | {"hmean": lambda a, b: statistics.harmonic_mean([a, b])}
        if system.space:
            self.sizes["j"], self.names["x"] = len(system.space.x), dict(enumerate(system.space.x, 1))
        self.states = [self.place(name) for name in model.states]
        for name, value in (model.parameters | model.initial).items():
            self.put(*self.place(name), value)
        body = re.sub(r"\n {8}", " ", text.split("\n\n", 2)[2])
        self.rows = [row.split(" = ", 1) for row in re.findall(r"^ {4}(\S.* = .*)", body, re.M) if "->" not in row]
        self.rows = [(left, right) for left, right in self.rows if "'" not in left and not (phi and left in "phi Q")]
        self.names |= {"phi": phi} if phi else {}

    def place(self, member):
        name, _, labels = member.rstrip("]").partition("[")
        return name, tuple(self.places.get(label) or int(label) for label in labels.split(",") if label)

    def put(self, name, at, value):
        if at:
            self.names.setdefault(name, {})[at if len(at) > 1 else at[0]] = value
        else:
            self.names[name] = value

    def value(self, text, indices):
        text = re.sub(r" in (\w+)\)", lambda m: f" in range(1, {self.sizes[m[1]] + 1}))", text).replace("^", "**")
        return eval(text, self.names | indices)

    def each(self, left):
        """The name on the left, and each of its members with the values of the indices."""
        name, brackets = re.match(r"\(?(\w+)(?:\[(.*?)\])?", left).groups()
        items = brackets.split(", ") if brackets else []
        free = [item for item in items if item not in self.places and not item.isdigit()]
        sizes = [self.sizes.get(item) or next(iter(self.sizes.values())) for item in free]
        for values in itertools.product(*(range(1, size + 1) for size in sizes)):
            indices = dict(zip(free, values, strict=True))
            yield name, tuple(self.value(item, indices) for item in items), indices

    def define(self, rows):
        for left, right in rows * 2:  # a name may come before those that it uses
            for name, at, indices in self.each(left):
                with contextlib.suppress(KeyError, NameError):
                    self.put(name, at, self.value(right, indices))

    def step(self):
        differences = [row for row in self.rows if row[0].startswith("(")]
        first = self.rows.index(differences[0])
        self.define(self.rows[:first] + [row for row in self.rows[first:] if row[0].startswith("phi")])
        stage = re.match(r"\(\w+_(next|mid)", differences[0][0])[1]

        def residuals(new):
            for (name, at), value in zip(self.states, new, strict=True):
                self.put(f"{name}_{stage}", at, value)
            last = {(n, at): (row, indices) for row in differences for n, at, indices in self.each(row[0])}
            return np.array([self.value(f"{a} - ({b})", indices) for (a, b), indices in last.values()])

        constant = residuals(np.zeros(len(self.states)))
        matrix = np.array([residuals(unit) - constant for unit in np.eye(len(self.states))]).T
        residuals(np.linalg.solve(matrix, -constant))
        self.define(self.rows[first + len(differences) :])
        return [self.value(f"{name}_next" + str(list(at)) * bool(at), {}) for name, at in self.states]


@pytest.fixture(autouse=True)
def unjudged(monkeypatch):
    """Skip the audit's checks, which are slow and are tested elsewhere."""
    monkeypatch.setattr("nsfd_core.analysis.derive.properties.MOST_STATES", 0)


def one_step(model, method, **more):
    with warnings.catch_warnings(action="ignore"):
        return solve(model, (0, H), method, h=H, **more).y[:, -1]


@pytest.mark.parametrize("name", MODELS)
def test_the_printed_scheme_is_the_one_that_runs(name):
    text = str(derive(MODELS[name]))
    assert "\nIndices\n" in text
    assert Reader(MODELS[name], text).step() == pytest.approx(one_step(MODELS[name], "nsfd"), rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("name", [name for name in MODELS if "doses" not in name])
def test_the_printed_pesn1_is_the_one_that_runs(name):
    result = derive(MODELS[name], "pesn1")
    bound = result.as_dict()["phi_bound"]
    stepped = Reader(MODELS[name], str(result), -math.expm1(-H / bound) * bound).step()
    assert stepped == pytest.approx(one_step(MODELS[name], "pesn1"), rel=1e-8, abs=1e-12)


RATES = ["k*X[patch]", "X[patch]*Y[patch]", "k*X[patch]*sum(Y)", "(1 - k)*X[patch]/(1 + Y[mid])", "0.3*X[patch]^2",
         "sum(m[patch, b]*X[patch]*Y[b] for b in patch)", "(X[patch]/3 if patch > north else 0)"]  # fmt: skip
TERMS = [
    *((f"- {rate}", gain) for rate in RATES for gain in (f"+ {rate}", "")),
    ("+ sum(m[b, patch]*X[b] - m[patch, b]*X[patch] for b in patch)", ""),
    ("+ (k/2*X[patch - 1] if patch > north else 2) - k/2*X[patch]", ""),
]


@settings(max_examples=25)
@example([(("- (X[patch]/3 if patch > north else 0)", ""), "AB")])
@given(st.lists(st.tuples(st.sampled_from(TERMS), st.sampled_from(["AB", "BA"])), min_size=1, max_size=4))
def test_any_sum_of_such_terms_is_printed_as_it_runs(chosen):
    rhs = {"A": "0", "B": "0"}
    for terms, names in chosen:
        for name, term in zip(names, terms, strict=True):
            rhs[name] += term.replace("X", names[0]).replace("Y", names[1])
    model = equations(*rhs.values())
    text = str(derive(model))
    if "\nIndices\n" not in text:  # This is allowed only where the labels of one state have different denominators.
        assert len(set(re.findall(r"- ([AB])\[\w+\]\)/(phi\d*)", text))) > 2
        text = re.sub(r"(\[\w+\])_next", r"_next\1", text)
    assert Reader(model, text).step() == pytest.approx(one_step(model, "nsfd"), rel=1e-8, abs=1e-12)


def test_a_diffusion_that_jumps_inside_a_cell():
    """The jump is 0.3 beyond the second centre, and 0.1 before the third."""
    model = line(diffusion={"u": "c if x < 0.9 else d"}, ends={"u": [1, 2]})
    text = str(derive(model))
    assert "cf[j] is the harmonic mean of the formula for c_[j] from the centre" in " ".join(text.split())
    reader = Reader(model, text)
    reader.names["cf"] = {1: 0.3, 2: 0.4 / (0.3 / 0.3 + 0.1 / 0.4), 3: 0.4, 4: 0.4, 5: 0.4}
    reader.names["ce"] = {1: 0.3, 5: 0.4}
    assert reader.step() == pytest.approx(one_step(model, "nsfd"), rel=1e-8)


def test_a_growth_rate_that_changes_sign_inside_a_cell():
    """Three quarters of the third cell lie beyond the edge."""
    model = line(equations={"u": "(k if x < 0.9 else -d)*u"})
    reader = Reader(model, str(derive(model)))
    reader.rows = [row for row in reader.rows if row[0] != "growth[j]"]
    reader.names["growth"] = {1: 1, 2: 1, 3: 0.25 * 1 - 0.75 * 0.4, 4: -0.4, 5: -0.4}
    assert reader.step() == pytest.approx(one_step(model, "nsfd"), rel=1e-8)


@pytest.mark.parametrize("name", ["ages", "births into one", "fixed", "strata in space"])
def test_the_text_of_the_model_is_not_parsed_again(name, monkeypatch):
    model = pickle.loads(pickle.dumps(MODELS[name]))
    model.tables, expected = None, str(derive(MODELS[name]))
    monkeypatch.setattr("nsfd_core.expr.parser._Parser", None)
    assert str(derive(model)) == expected


@pytest.mark.parametrize("name", ["ages", "equations", "fixed"])
def test_a_pickle_from_before_the_indexed_form_was_kept(name):
    model = copy.copy(MODELS[name])
    model.system = dataclasses.replace(model.system, indexed_form=None)
    assert str(derive(model)) == str(derive(MODELS[name]))


def test_a_given_denominator():
    model, given = MODELS["patches"], "h/(1 + m[north, mid]*h)"
    stepped = Reader(model, str(derive(model, denominator=given))).step()
    assert stepped == pytest.approx(one_step(model, "nsfd", denominator=given))


@pytest.mark.parametrize("method", ["nsfd", "pesn3"])
@pytest.mark.parametrize("make", [ages, line])
def test_the_size_does_not_grow(make, method):
    small, large = (derive(make(n), method) for n in (6, 40))
    assert len(str(large)) < len(str(small)) + 60
    assert len(large.latex()) < len(small.latex()) + 60


@pytest.mark.parametrize("name", ["signed", "periodic", "fixed", "strata in space"])
def test_the_python_module(run_module, name):
    assert run_module(derive(MODELS[name]), H, 1) == pytest.approx(one_step(MODELS[name], "nsfd"), rel=1e-12)


def test_a_scheme_that_differs_by_label_is_not_written_with_indices():
    def model(n):
        let = {"f[s]": "A[s]", "f[2]": 1}
        return Model(["A[s] -> B[s] : f[s]"], strata={"s": n}, let=let, initial={"A[s]": 1, "B[s]": 0})

    assert "A[2] -> B[2] : 1" in str(derive(model(3)))
    assert "Indices" not in str(derive(model(3)))
    assert "The scheme cannot be written once for all labels" in str(derive(model(40)))


@pytest.mark.parametrize("method", ["nsfd", "pesn1", "pesn2"])
def test_series_keep_their_names(method):
    series = {"k[patch]": {"at": [0, 1, 3], "values": [1, 2, 0.5], "between": "linear"}}
    stratified = Model(["A[patch] -> : k[patch]*A[patch]"], strata={"patch": 2}, series=series, initial={"A[patch]": 1})
    for model, name in ((stratified, "k[patch]"), (EXAMPLES / "mobility.toml", "beta")):
        result = derive(model, method)
        assert f"time series: {name}." in str(result)
        assert not re.search(r"entry|rank|blend", re.sub(r"[Aa]n entry", "", str(result) + result.latex()))


def test_what_is_said_of_signed_states_triggers_and_reversible_flows():
    def said(model):
        return " ".join(str(derive(model)).split())

    assert "stepped explicitly" in said(EXAMPLES / "neuron.toml")
    assert "goes negative" not in said(EXAMPLES / "neuron.toml")
    assert "when their condition turns true: 1, 2." in said(EXAMPLES / "lockdown.toml")
    assert "A[patch] -> B[patch] : k*A[patch] B[patch] -> A[patch] : 2*B[patch]" in said(MODELS["reversible"])


LABELS = ["75+", "$a_b$", r"\input{x}", "50%", "Zürich", "北京", "Łódź ą", "β#"]
STAIRS = Model(["A -> : (t % 7 + floor(t) + ceil(t/2) + log1p(t))*A"], initial={"A": 1})


def awkward(label):
    flows = [f"A['{label}'] -> B : A['{label}']", "A[p] -> A[p + 1] : A[p]"]
    return Model(flows, strata={"p": [label, "other"]}, initial={"A[p]": 1, "B": 0})


def test_labels_stay_text_and_functions_have_their_signs():
    assert r"\input" not in derive(awkward(r"\input{x}")).latex()
    assert r"A_{\text{50\%}}" in derive(awkward("50%")).latex()
    assert r"t^{n} \bmod 7" in derive(STAIRS).latex()
    assert r"\left\lfloor t\right\rfloor" in derive(STAIRS).latex()


def test_the_latex_compiles(pdflatex):
    models = [*MODELS.values(), *map(awkward, LABELS), STAIRS, EXAMPLES / "mobility.toml"]
    pdflatex("".join(derive(model, method).latex() for model in models for method in ("nsfd", "pesn1")))


def test_transport_fits_the_page(pdflatex):
    models = [MODELS["wavy"], MODELS["porous and uneven"], Path(__file__).parents[1] / "model/space/membrane.toml"]
    body = "".join(derive(model).latex() for model in models)
    assert "x_{j}" in body and r"x{}^{\prime}" not in body
    assert "Overfull" not in pdflatex(body)


@pytest.mark.parametrize("rate", ["t % z", "mod(t, z)", "1/z"])
def test_a_name_that_is_0_is_no_divisor(rate):
    with pytest.raises(InputError, match="flow 1 .*division by zero"):
        patches(f"A[patch] -> : {rate}", let={"z": 0})
