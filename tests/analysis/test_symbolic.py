import math
import threading

import mpmath
import pytest
import sympy

from nsfd_core.analysis.limits import within
from nsfd_core.analysis.symbolic import from_sympy, to_sympy
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import PI, Signed, call, lambert_log, symbol, walk, where
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.precise import evaluate_mp

x, y = symbol("lambda"), symbol("I")
UNARY = ("neg", "exp", "log", "log10", "sqrt", "sin", "cos", "tanh", "abs", "exprel", "exprel_slope")
BINARY = ("add", "sub", "mul", "div", "pow", "min", "max", "lambert_log")
CASES = [
    *(call(op, x * y) for op in UNARY),
    *(call(op, x, y) for op in BINARY),
    where(call("and", x < y, call("not", call("eq", x, 1))), x, PI * y),
    where(call("or", x >= 2, y <= 1), x / 3, where(x > y, 1 - x, -2 / y**2)),
    -(x + y) / (3 * call("sqrt", x)) - 2 * (x - y) * x,
]
FURTHER = [
    *(call(op, x * y) for op in ("tan", "sinh", "cosh", "asin", "acos", "atan", "asinh", "atanh")),
    *(call(op, x * y) for op in ("log2", "log1p", "expm1", "erf", "floor", "ceil")),
    call("acosh", y),
    call("floor_factorial", 3 * y),
    call("mod", y, x),
    call("blend", x, y, x * y),
]


def test_the_cases_hold_every_operation():
    assert {node.op for node in walk([*CASES, *FURTHER])} >= set(OPERATORS) - {"inf"}


@pytest.mark.parametrize("root", FURTHER, ids=repr)
def test_further_functions_have_one_value_in_every_form(root):
    values = {x: 0.3, y: 1.7}
    (value,) = evaluate([root], values)
    assert float(to_sympy([root], values)[0]) == pytest.approx(value, rel=1e-13)
    assert float(evaluate_mp([root], values)[0]) == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize("root", CASES, ids=repr)
@pytest.mark.parametrize("values", [{x: 0.3, y: 1.7}, {x: 2.5, y: 0.4}])
def test_values_and_derivatives_agree_in_every_form(root, values):
    value, slope = evaluate([root, derivative(root, x)], values)
    converted, variable = to_sympy([root, x])
    numbers = dict(zip(to_sympy(values), values.values(), strict=True))
    assert float(to_sympy([root], values)[0]) == pytest.approx(value, rel=1e-13)
    assert float(converted.diff(variable).subs(numbers)) == pytest.approx(slope, rel=1e-12)
    assert evaluate([from_sympy(converted)], values)[0] == pytest.approx(value, rel=1e-13)
    assert float(evaluate_mp([root], values)[0]) == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize("op", ["exprel", "exprel_slope", "lambert_log"])
def test_closed_forms(op):
    (whole,) = to_sympy([call(op, x, y) if op == "lambert_log" else call(op, x)], {x: 0.3, y: 1.7})
    assert not whole.rewrite(sympy.exp).has(whole.func)
    assert abs((whole - whole.rewrite(sympy.exp)).evalf(40)) < 1e-35


@pytest.mark.parametrize(("a", "s"), [("1e4", "1e-30"), ("1e-20", "3"), ("800", "900"), ("1e30", "1")])
def test_lambert_log_keeps_every_digit(a, s):
    with mpmath.workdps(50):
        a, s = mpmath.mpf(a), mpmath.mpf(s)
        (v,) = evaluate_mp([lambert_log(x, y)], {x: a, y: s})
        assert abs((v - a * mpmath.expm1(-v)) / s - 1) < 1e-47


def test_what_is_undefined_is_nan_unless_its_branch_is_not_taken():
    roots = [1 / x, call("sqrt", x - 1), call("min", 1 / x, 1), where(x > 0, 1 / x, 7)]
    *undefined, guarded = evaluate_mp(roots, {x: 0.0})
    assert all(map(math.isnan, undefined)) and guarded == 7


def test_a_tower_of_powers_ends_at_once():
    tower = call("exp", call("exp", call("exp", x)))
    roots = [1 / tower, call("tanh", -tower), 0.5**tower, call("exprel", -tower), call("sin", call("exp", 10 * x))]
    *limits, unknown = evaluate_mp(roots, {x: 700.0})
    assert limits == [0, -1, 0, 0] and math.isnan(unknown)


def test_foreign_functions_and_text_are_refused():
    for foreign in (sympy.gamma(sympy.Symbol("x")), sympy.I, sympy.oo, "x + 1"):
        with pytest.raises(ValueError):
            from_sympy(foreign)


def endless():
    while True:
        try:
            sum(range(100))
        except Exception:
            continue


def test_limits_stop_endless_work_in_any_thread_and_nest():
    results = []
    thread = threading.Thread(target=lambda: results.append(within(0.05, endless)))
    thread.start()
    thread.join()
    assert results == [None]
    assert within(60, lambda: (within(0.05, endless), "went on")) == (None, "went on")
    assert within(0.05, lambda: (within(60, endless), "went on")) is None
    with pytest.raises(ZeroDivisionError):
        within(60, lambda: 1 / 0)


def test_a_signed_name_and_the_plain_one_stay_apart():
    both = [symbol("twin"), symbol(Signed("twin"))]
    assert [from_sympy(x) for x in to_sympy(both)] == both
