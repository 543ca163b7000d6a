import itertools
import math

import numpy as np
import pytest

from nsfd_core.expr.graph import CONDITIONS, PI, ZERO, call, const, symbol, walk, where
from nsfd_core.expr.intervals import bounds, enclose
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.python import as_function

x, y, low, high = map(symbol, ("x", "y", "low", "high"))
inf, nan = math.inf, math.nan

NUMERIC = [op for op in OPERATORS.values() if op.name not in ("and", "or", "not", "where")]
CASES = [
    *(call(op.name, *(x, y, x * y)[: op.arity]) for op in NUMERIC if op.arity),
    *(x**n for n in (2, 3, 4, 7, -1, -2, -3, 0.5, 2.5, -0.5)),
    x * x, 3 * x, x * -3, 2 * PI * x, x / -7, 2 / x, 2**x, 0.5**x,
    call("and", x < 1, y <= 0), call("or", x < 1, y <= 0), call("not", x < y), where(x < 0, y, 5),
]  # fmt: skip


def random_boxes(random, count):
    shape = (2, count)
    ends = np.where(random.random(shape) < 0.4, random.integers(-3, 4, shape), random.normal(0, 4, shape))
    return np.sort(ends, axis=0)


def inside(box, count):
    """Points of each box, with its ends and the whole numbers, at which powers and poles are special."""
    even = box[0] + (box[1] - box[0]) * np.linspace(0, 1, count)[:, None]
    return np.clip(np.concatenate([even, np.arange(-3.0, 4)[:, None] + 0 * box[0]]), *box)


@pytest.mark.parametrize("root", CASES, ids=repr)
@pytest.mark.parametrize("point", [None, x, y], ids=["boxes", "x", "y"])
def test_bounds_hold_every_value_of_each_operator(root, point):
    random = np.random.default_rng(1)
    boxes = {name: tuple(random_boxes(random, 300)) for name in (x, y)}
    if point is not None:
        boxes[point] = (boxes[point][0],) * 2
    least, most = bounds([root], boxes)[0]
    values = evaluate([root], {x: inside(boxes[x], 15)[:, None], y: inside(boxes[y], 5)[None]})[0]
    if root.op in CONDITIONS:
        assert not np.any(least & ~values) and not np.any(values & ~most)
        return
    with np.errstate(invalid="ignore"):
        slack = 1e-13 * np.abs(values) + 1e-15
        assert np.all(~np.isfinite(values) | (least <= values + slack) & (values - slack <= most))


@pytest.mark.parametrize("root", [root for root in CASES if y not in walk([root])], ids=repr)
def test_bounds_of_one_operator_are_reached(root):
    box = random_boxes(np.random.default_rng(2), 200) / (4 if root.op == "atanh" else 1)  # atanh needs |x| < 1
    least, most = bounds([root], {x: tuple(box)})[0]
    values = evaluate([root], {x: inside(box, 600)})[0]
    values[np.isinf(values)] = nan  # a pole itself has no value
    for bound, reached in ((least, np.fmin.reduce(values)), (most, np.fmax.reduce(values))):
        finite = np.isfinite(bound) & np.isfinite(reached)
        assert finite.sum() > 50 and bound[finite] == pytest.approx(reached[finite], rel=1e-12, abs=2e-4)


@pytest.mark.parametrize(
    ("root", "boxes", "expected"),
    [
        (1 / x, [(0, 2)], (0.5, inf)), (1 / x, [(-2, 0)], (-inf, -0.5)), (1 / x, [(-1, 2)], (-inf, inf)),
        (x**-3, [(-1, 0)], (-inf, -1)), (x**-2, [(-1, 2)], (0.25, inf)), (x / y, [(0, 1), (0, 1)], (0, inf)),
        (call("sqrt", x), [(-1, 4)], (0, 2)), (call("sqrt", x), [(-2, -1)], (nan, nan)),
        (call("log", x), [(-1, 1)], (-inf, 0)), (x**1.5, [(-1, 4)], (0, 8)),
        (x * y, [(0, 1), (2, inf)], (0, inf)), (x * y, [(0, 0), (-inf, inf)], (0, 0)),
        (x * y, [(0, 0), (nan, nan)], (nan, nan)), (x / y, [(nan, nan), (-1, 1)], (nan, nan)),
        (call("sin", x), [(0, inf)], (-1, 1)), (call("cos", x), [(nan, 1)], (nan, nan)),
        (where(x > 0, x, y), [(1, 2), (nan, nan)], (1, 2)), (where(x > 0, x, y), [(-1, 2), (nan, nan)], (nan, nan)),
        (call("eq", x, x), [(1, 2)], (True, True)), (call("eq", x, x), [(nan, 2)], (False, True)),
        (x < y, [(1, 2), (nan, nan)], (False, True)), (x < y, [(1, 2), (0, 1)], (False, False)),
    ],
    ids=str,
)  # fmt: skip
def test_poles_domains_and_unknowns(root, boxes, expected):
    ends = [symbol(f"end{k}") for k in range(4)]
    formulas = enclose([root], {x: (ends[0], ends[1]), y: (ends[2], ends[3])})[0]
    numbers = [*itertools.chain(*boxes), 0, 0][:4]
    np.testing.assert_array_equal(as_function(formulas, ends)(numbers), expected)
    np.testing.assert_array_equal(evaluate(formulas, dict(zip(ends, map(float, numbers), strict=True))), expected)


def test_a_power_by_a_parameter_is_as_tight_as_one_by_a_number():
    box = tuple(random_boxes(np.random.default_rng(3), 200))
    for n in (2.0, 3.0, -1.0, -2.0, 0.5, -1.5):
        np.testing.assert_allclose(bounds([x**y], {x: box, y: (n, n)}), bounds([x**n], {x: box}), rtol=1e-14)


@pytest.mark.parametrize("root", [1 / x, x**-1, x**-0.5, call("log", x), y / x], ids=repr)
def test_an_end_may_be_the_constant_zero(root):
    found = evaluate(enclose([root], {x: (ZERO, const(4))})[0], {y: 1.0})
    assert found == list(bounds([root], {x: (0.0, 4.0), y: (1.0, 1.0)})[0])


def test_points_and_constants_cost_nothing():
    still = call("sin", y) / (1 + y**2)
    expected = [(still, still), (2 * PI * low + still, 2 * PI * high + still)]
    assert enclose([still, 2 * PI * x + still], {x: (low, high)}) == expected
