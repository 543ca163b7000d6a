"""The shortcuts that keep the work on a large model linear in its size must not change the results."""

import numpy as np
import pytest
import sympy

from nsfd_core import Model
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import symbol, total, walk
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.signs import nonnegative, per_capita, vanishes
from nsfd_core.model.flows import right_hand_sides

COUNT = 40
PATCHES = {
    "mean field": {"S{i}": "-b*S{i}*(I{i} + all)", "I{i}": "b*S{i}*(I{i} + all)"},
    "all others": {"S{i}": "-b*S{i}*(all - I{i})", "I{i}": "b*S{i}*(all - I{i})"},
    "migration": {"S{i}": "-S{i}*I{i}", "I{i}": "S{i}*I{i} + b*(all/40 - I{i})"},
    "exchange": {"S{i}": "-S{i}*all", "I{i}": "I{i}*rest"},
    "divisor": {"S{i}": "-S{i}*I{i}/(all + rest)", "I{i}": "S{i}*I{i}/(all + rest)"},
    "cancelling": {"S{i}": "-S{i}*all/I{i}", "I{i}": "S{i}*all/I{i}"},
    "threshold": {"S{i}": "0", "I{i}": "b*(all/40 - I{i}) if S0 > 0 else 0"},
}


def patches(kind):
    equations = {k.format(i=i): rhs.format(i=i) for i in range(COUNT) for k, rhs in PATCHES[kind].items()}
    lets = {name: " + ".join(f"{letter}{i}" for i in range(COUNT)) for name, letter in (("all", "I"), ("rest", "S"))}
    return Model(equations=equations, let=lets, parameters={"b": 0.3}, initial=dict.fromkeys(equations, 1))


def at_random(model, roots, count):
    states = np.random.default_rng(0).random((len(model.states), count))
    values = evaluate(roots, model.bindings | dict(zip(model.system.y, states, strict=True)))
    return np.array([np.broadcast_to(value, count) for value in values])


@pytest.mark.parametrize("kind", PATCHES)
def test_a_sum_that_all_equations_share_hides_no_total(kind):
    model = patches(kind)
    system, size = model.system, 2 * COUNT
    rates = at_random(model, system.rhs, 300)
    weights = np.array([[float(w.get(i, 0)) for i in range(size)] for w in system.conserved])
    assert len(weights) == np.linalg.matrix_rank(weights) == size - np.linalg.matrix_rank(rates)
    assert np.abs(weights @ rates).max() < 1e-12 * np.abs(rates).max()
    np.testing.assert_allclose(at_random(model, right_hand_sides(system.flows, size), 300), rates, atol=1e-11)
    assert not system.empty_source_flows and at_random(model, [flow.rate for flow in system.flows], 20).min() >= 0
    assert all(sum(flow.change.values()) == 0 for flow in system.flows)


def test_a_mean_field_is_not_multiplied_out():
    assert len(walk(flow.rate for flow in patches("mean field").system.flows)) < 10 * COUNT


@pytest.mark.parametrize("ends", ["closed", "leaking", "two sinks"])
def test_the_totals_of_a_grid(ends):
    cells = [(i, j) for i in range(6) for j in range(6)]
    sinks = [(0, 0), (5, 5)] * (ends == "two sinks")
    pairs = [(a, b) for a in cells for b in cells if abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1 and a not in sinks]
    flows = ["u{0}{1} -> u{2}{3} : u{0}{1}".format(*a, *b) for a, b in pairs] + ["u23 -> : u23"] * (ends == "leaking")
    system = Model(flows, initial={f"u{i}{j}": 1 for i, j in cells}).system
    rows = jacobian(system.rhs, system.y)
    matrix = sympy.Matrix(36, 36, lambda i, j: rows[i][j].value if j in rows[i] else 0)
    weights = sympy.Matrix(len(system.conserved), 36, lambda k, i: system.conserved[k].get(i, 0))
    assert weights.rows == weights.rank() == {"closed": 1, "leaking": 0, "two sinks": 2}[ends]
    assert not any(weights * matrix)


def test_the_form_of_a_long_sum():
    x, *others = (symbol(f"x{k}") for k in range(100))
    each, some = total(x * other for other in others), total([x, *others])
    assert vanishes(each, x) and per_capita(each, x) is total(others)
    assert not vanishes(some, x) and per_capita(some, x) is None and per_capita(x / some, x) is 1 / some
    assert nonnegative(x * some) and not nonnegative(x * total([-x, *others]))
