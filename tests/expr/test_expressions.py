import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsfd_core import InputError
from nsfd_core.expr import special
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import lambert_log, symbol, total
from nsfd_core.expr.intervals import bounds
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.parser import parse
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.python import as_function
from nsfd_core.expr.signs import nonnegative, per_capita, vanishes
from nsfd_core.model.algebra.terms import Expander, to_expr

X, Y = symbol("x"), symbol("y")
SCOPE = {"x": X, "y": Y}
MATH = {name: getattr(math, name) for name in ("exp", "sin", "cos", "tanh", "sqrt", "log")}
FORMS = [
    "{} + {}", "{} - {}", "({})*({})", "-({})", "({})/(1 + ({})**2)", "sin({})", "cos({})", "tanh({})", "abs({})",
    "min({}, {})", "max({}, {})", "({} if x < y else {})", "exp(-({})**2)", "sqrt(1 + abs({}))", "({})**3",
]  # fmt: skip

texts = st.recursive(
    st.sampled_from(["x", "y", "2", "0.3"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=12,
)
points = st.floats(0.1, 2)


def value(expr, x=2.0, y=3.0):
    return evaluate([parse(expr, SCOPE)], {X: x, Y: y})[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3e7*x^2", 1.2e8), ("-x^2", -4), ("x^y^2", 512), ("x**-1", 0.5), ("12/x/y", 2), ("12/x*y", 18),
        ("1 - x - y", -4), ("y − x", 1), ("x×y·2", 12), ("x² + y⁻¹*3", 5), ("1_000", 1000), (".5 + 5.", 5.5),
        ("1 if 1 < x < y else 0", 1), ("1 if 1 < y < x else 0", 0), ("1 if x > 5 or not y != 3 else 0", 1),
        ("1 if x ≥ 3 else 2 if y <= 3 and x == 2 else 3", 2), ("max(x, 7, y)", 7), ("exprel(x - 2)", 1),
        ("log10(100) + cos(pi)", 1), ("x +\n y", 5),
    ],
)  # fmt: skip
def test_precedence_and_pasted_signs(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x y", r'write "x\*y"'), ("2x", r'write "2\*x"'), ("x(1 + y)", "To multiply"), ("0,5*x", 'Write "0.5"'),
        ("min(0,5*x, y)", "decimal comma"), ('__import__("os")', "unknown function"), ("x.real", "unexpected"),
        ("[x]", "unexpected"), ("(x", "never closed"), ("x +", "incomplete"), ("", "empty"), ("x // y", "unexpected"),
        ("9**9**9", "not a finite"), ("1e999", "not a finite"), ("1/0", "division by zero"), ("(-8)^0.5", "real"),
        ("(" * 99 + "x" + ")" * 99, "nested"), ("-" * 999 + "x", "nested"), ("x+" * 20_000 + "x", "characters"),
        ("x < y", "not a number"), ("1 if x else 0", "comparison"), ("1 if x < y", "else"), ("exp(x, y)", "one arg"),
        ("exp", "is a function"), ("sqr(x)", 'Did you mean "sqrt"'), (True, "not a number"), (math.nan, "finite"),
    ],
    ids=lambda item: str(item)[:20],
)  # fmt: skip
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, SCOPE)


@given(texts, points, points)
def test_every_form_of_an_expression_has_pythons_value(text, x, y):
    expected = pytest.approx(eval(text, MATH | {"x": x, "y": y}), rel=1e-7, abs=1e-7)
    expr = parse(text, SCOPE)
    assert value(expr, x, y) == expected
    assert value(to_text(expr), x, y) == expected
    assert as_function([expr], [X, Y])([x, y])[0] == expected
    assert value(to_expr(Expander()(expr)), x, y) == expected
    assert value(to_expr(Expander([X])(expr)), x, y) == expected


@given(texts, points, points)
def test_what_the_form_shows_is_true(text, x, y):
    expr = parse(text, SCOPE)
    assert not nonnegative(expr) or value(expr, x, y) >= 0
    assert not vanishes(expr, X) or value(expr, 0.0, y) == 0
    share = per_capita(expr, X)
    assert share is None or x * value(share, x, y) == pytest.approx(value(expr, x, y), abs=1e-12)


@given(texts, st.floats(-4, 4), st.floats(0, 3), points)
def test_bounds_hold_every_value(text, low, width, y):
    expr = parse(text, SCOPE)
    least, most = bounds([expr], {X: (low, low + width), Y: (y, y)})[0]
    values = value(expr, np.linspace(low, low + width, 50), y)
    assert not np.any(values < least - 1e-9 * (1 + abs(least))) and not np.any(values > most + 1e-9 * (1 + abs(most)))


@pytest.mark.parametrize(
    "text",
    ["x*y/(1 + x)", "x^y", "y^x", "log(x)*log10(x)", "sqrt(x)*tanh(x)", "sin(x)*cos(2*x)", "exp(-x)", "abs(1 - x)",
     "min(x, y) + 2*max(x^2, y)", "x^3 if x < y else x", "exprel(x)", "exprel(x - 1.9)", lambert_log(X, X * Y)],
    ids=str,
)  # fmt: skip
def test_first_and_second_derivatives(text):
    expr = parse(text, SCOPE)
    for _ in range(2):
        slope = derivative(expr, X)
        assert value(slope) == pytest.approx((value(expr, 2 + 1e-6) - value(expr, 2 - 1e-6)) / 2e-6, rel=1e-6, abs=1e-8)
        expr = slope


@pytest.mark.parametrize("x", [1e-12, 0.5, 703, 1e9])
@pytest.mark.parametrize("s", [1e-14, 0.2, 500])
def test_lambert_neither_overflows_nor_cancels(x, s):
    v = special.lambert_log(x, s)
    with mpmath.workdps(60):
        w = mpmath.lambertw(x * mpmath.exp(mpmath.mpf(x) - s))
        assert x * math.exp(-v) == pytest.approx(float(w), rel=1e-12, abs=0)
        assert x * v * special.exprel(-v) == pytest.approx(float(x - w), rel=1e-12, abs=0)


def test_a_long_sum_pickles_to_the_same_object():
    long = total(k * X for k in range(2, 5000))
    assert pickle.loads(pickle.dumps(long)) is long
