import itertools
import math
import subprocess
import sys

import numpy as np
import pytest

from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import INF, TIME, ZERO, Expr, call, symbol, where
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.python import as_function

x, y = symbol("x"), symbol("y")
SPECIAL = [0.0, 1.0, -1.0, 0.25, -2.5, 3.0, 710.0, -800.0, 1e300, math.inf, -math.inf, math.nan]
NUMERIC = [op for op in OPERATORS.values() if op.derivative and op.name != "where"]


def node_of(op):
    truths = {"and": (x < 1, y < 1), "or": (x < 1, y < 1), "not": (x < 1,), "where": (x < 1, x, y)}
    return Expr(op.name, truths.get(op.name, (x, y, y * y)[: op.arity]))


@pytest.mark.parametrize("root", [*map(node_of, OPERATORS.values()), x**3, 1 / where(x < 1, 0, 2), -INF * x], ids=repr)
def test_code_gives_numpys_value(root):
    function = as_function([root], [x, y])
    for a, b in itertools.product(SPECIAL, repeat=2):
        assert function([a, b])[0] == pytest.approx(evaluate([root], {x: a, y: b})[0], rel=1e-15, abs=0, nan_ok=True)


@pytest.mark.parametrize("op", NUMERIC, ids=lambda op: op.name)
def test_what_a_record_declares_is_true(op):
    a, b = np.random.default_rng(0).normal(0, 2, (2, 500))
    args = (a, b)[: op.arity]
    value = evaluate([node_of(op)], {x: a, y: b})[0]
    holds = {
        "positive": value > 0, "nonnegative": value >= 0, "same": np.sign(value) == np.sign(a), "unknown": True,
        "branches": (value >= 0) | (b < 0),
        "all": (value >= 0) | (np.min(args, axis=0) < 0), "any": (value >= 0) | (np.max(args, axis=0) < 0),
    }  # fmt: skip
    assert np.all(holds[op.sign] | np.isnan(value))
    assert op.at_zero is None or op.value(*[0.7, 0.0][-op.arity :]) == op.at_zero
    assert op.asymptotes is None or (op.value(-math.inf), op.value(math.inf)) == op.asymptotes
    outside_domain = (a < (-math.inf if op.start is None else op.start)) | (a > (op.end or math.inf))
    assert op.arity > 1 or np.array_equal(np.isnan(value), outside_domain)


@pytest.mark.parametrize("op", NUMERIC, ids=lambda op: op.name)
def test_a_directional_derivative_matches_differences(op):
    root = node_of(op) * call("sin", TIME)

    def at(s):
        return {x: 0.7 + (op.start == 1) + 1.3 * s, y: 1.3 - 2 * s, TIME: 0.4 + s}

    slope = along([root], {x: y, y: ZERO - 2, TIME: ZERO + 1})
    difference = (evaluate([root], at(1e-6))[0] - evaluate([root], at(-1e-6))[0]) / 2e-6
    assert evaluate(slope, at(0))[0] == pytest.approx(difference, rel=1e-7)


def test_the_records_load_no_algebra_system():
    code = "import sys, nsfd_core.expr.operators; print({'sympy', 'mpmath'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


NEW_FUNCTION = """
import math, textwrap
from nsfd_core.expr import operators

record = eval(textwrap.dedent(operators.__doc__.split(":", 2)[2]).strip(), vars(operators))
operators.OPERATORS[record.name] = record

from nsfd_core import Model
from nsfd_core.analysis.derive.standalone import python_source
from nsfd_core.analysis.symbolic import to_sympy
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.intervals import bounds
from nsfd_core.expr.python import as_function

model = Model.from_function(lambda t, y: [math.cbrt(y[0])], initial={"x": 8})
(x,), (f,), printed = model.system.y, model.system.rhs, {}
assert f is Model(["-> x : cbrt(x)"], initial={"x": 8}).system.rhs[0] and repr(f) == "cbrt(x)"
exec(python_source(model), printed)
low, high = bounds([f], {x: (-1.0, 8.0)})[0]
slope, value = as_function([derivative(f, x), f], [x])([8])
assert (low, slope) == (-1, 1 / 12)
for found in (value, high, evaluate_mp([f], {x: 8})[0], to_sympy([f], {x: 8})[0], printed["step"](0, [8], 1)[0] - 8):
    assert math.isclose(found, 2, rel_tol=1e-14)
"""


def test_the_record_in_the_docstring_is_all_that_a_new_function_needs():
    done = subprocess.run([sys.executable, "-c", NEW_FUNCTION], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
