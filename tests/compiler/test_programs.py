"""Compiled expressions against the interpreter, to the bit, and that against NumPy and mpmath."""

from __future__ import annotations

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsfd_core.compiler.functions import rough_root
from nsfd_core.compiler.language import Reals, fma
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import Record
from nsfd_core.compiler.tiers import Kernel, forced, pack_width
from nsfd_core.expr.graph import CONDITIONS, Expr, call, const, symbol, total, where
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS

X, Y = symbol("x"), symbol("y")
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, 1e-310, 709.5, 710.0, -745.0, -800.0, 1e14, np.inf, -np.inf, np.nan, 3.0]


class Call(Record):
    program: Program
    out: Reals
    x: Reals


def run_program(record):
    record.program(record.out, record.x, record.x, 0.0, 0.0)
    return 0


def every_way(roots, symbols, rows):
    """Runs expressions on rows of numbers, checks that every tier gives the interpreter's bits, and returns those."""
    program = Program(dict(enumerate(roots)), {symbol: ("x", k) for k, symbol in enumerate(symbols)})
    rows, results = np.array(rows, dtype=float), []
    for tier, lanes in (("interpreted", 1), ("quick", 1), ("optimised", 1), ("optimised", pack_width())):
        record, kernel, found = Call(lanes, program=program, out=len(roots), x=len(symbols)), Kernel(run_program), []
        with forced(tier):
            for first in range(0, len(rows), lanes):
                record.x.T[..., : len(symbols)] = np.resize(rows[first : first + lanes], (lanes, len(symbols)))
                kernel(record)
                found += np.atleast_2d(record.out.T)[:, : len(roots)].tolist()
        results.append(np.where(np.isnan(found), np.nan, found)[: len(rows)])
    for other in results[1:]:
        np.testing.assert_array_equal(other.view(np.int64), results[0].view(np.int64))
    return results[0].T


def applied(name, a=X, b=Y):
    if name in ("and", "or", "not", "where"):
        node = Expr(name, {"not": (a < 1,), "where": (a < 1, a, b)}.get(name, (a < 1, b < 1)))
    else:
        node = Expr(name, (a, b, a * b)[: OPERATORS[name].arity])
    return where(node, 1, 2) if name in CONDITIONS else node


@pytest.mark.parametrize("name", OPERATORS)
def test_each_operator_on_ordinary_and_special_values(name):
    random = np.random.default_rng(0)
    rows = [(x, y) for x in SPECIAL for y in (0.0, 0.25, 2.0, -1.0, np.nan)]
    rows += (random.normal(size=(200, 2)) * 10.0 ** random.integers(-3, 3, (200, 2))).tolist()
    (ours,) = every_way([applied(name)], [X, Y], rows)
    (right,) = evaluate([applied(name)], dict(zip((X, Y), np.array(rows).T, strict=True)))
    np.testing.assert_allclose(ours, np.broadcast_to(right, len(rows)), rtol=1e-14)


TREES = st.recursive(
    st.sampled_from([X, Y, *map(const, (0.5, 2, 3, -1, 0.1, 10))]),
    lambda inner: st.builds(applied, st.sampled_from(sorted(OPERATORS)), inner, inner),
    max_leaves=12,
)


@settings(max_examples=25)
@given(st.lists(TREES, min_size=5, max_size=10), st.lists(st.tuples(st.floats(), st.floats(-9, 9)), min_size=1))
def test_the_optimiser_changes_no_bit_of_random_expressions(roots, rows):
    assert every_way(roots, [X, Y], [*rows, (0.3, 1.7)]).shape == (len(roots), len(rows) + 1)


@pytest.mark.parametrize(("name", "largest"), [("exp", 700), ("sin", 1e14), ("cos", 1e14)])
def test_its_own_functions_are_right_to_two_units_in_the_last_place(name, largest):
    random = np.random.default_rng(0)
    x = random.choice([-1, 1], 1600) * np.exp(random.uniform(-8, np.log(largest), 1600))
    x[:16] = np.pi / 2 * np.arange(1, 17)
    with mpmath.workdps(40):
        right = np.array([float(getattr(mpmath, name)(mpmath.mpf(value))) for value in x.tolist()])
    (ours,) = every_way([call(name, X)], [X], x[:, None])
    assert (np.abs(ours - right) <= 2 * np.spacing(np.abs(right))).all()


def test_waves_stay_within_one_however_large_the_angle():
    assert np.abs(every_way([call("sin", X), call("cos", X)], [X], [[1e17], [-1e22], [1e300]])).max() <= 1


@pytest.mark.parametrize("size", [9, 16, 203, 3000])
def test_parts_of_one_shape_run_as_loops(size):
    u, order = [symbol(f"u{i}") for i in range(size)], np.random.default_rng(0).permutation(size).tolist()
    mean = total(u[:50]) / 50
    flux = [(1 + i / 7) * x * call("exp", -u[order[i]]) * mean for i, x in enumerate(u)]
    roots = [
        r for i in range(size) for r in (flux[i - 1] - flux[i], where(u[i] < mean, flux[i] ** 2, 1), u[i], flux[i])
    ]
    assert Program(dict(enumerate(roots)), {x: ("x", i) for i, x in enumerate(u)}).length < 400
    rows = np.random.default_rng(1).random((2, size))
    right = evaluate(roots, dict(zip(u, rows.T, strict=True)))
    np.testing.assert_allclose(every_way(roots, u, rows), right, rtol=1e-9)


@given(st.floats(-1e100, 1e100), st.floats(-1e100, 1e100), st.floats(-1e100, 1e100))
def test_the_interpreters_fma_rounds_once(a, b, c):
    with mpmath.workprec(3000):
        assert abs(fma(a, b, c) - (mpmath.mpf(a) * b + c)) <= mpmath.mpf(np.spacing(abs(fma(a, b, c)))) / 2


@pytest.mark.parametrize("order", [2, 3, 5, 8])
def test_a_rough_root(order):
    x = np.geomspace(1e-30, 1e30, 2001)
    np.testing.assert_allclose([rough_root(value, order) for value in x], x ** (-1 / order), rtol=0.04)
