import re

import mpmath
import numba
import numpy as np
import pytest

from nsfd_core.engine.batch import functions
from nsfd_core.engine.batch.simd import WIDTH, get, packs, put
from nsfd_core.engine.batch.source import PackWriter, compile_packs
from nsfd_core.engine.codegen import block
from nsfd_core.expr import graph as expr
from nsfd_core.expr.numeric import OPERATIONS, evaluate

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, 1e-310, 709.5, 710.0, -745.0, -800.0, 1e22, np.inf, -np.inf, np.nan, 3.0]


def test_every_operation_agrees_with_numpy_on_ordinary_and_special_values():
    x, y = expr.symbol("x"), expr.symbol("y")
    binary = ("add", "sub", "mul", "div", "pow", "min", "max", "lambert_log")
    truths = [x < y, x <= y, expr.call("eq", x, y), expr.call("not", x < 1)]
    truths += [expr.call(op, x < 1, y < 1) for op in ("and", "or")]
    roots = [x**3, expr.PI * x, *(expr.where(truth, 1, 2) for truth in truths), *(expr.call(op, x, y) for op in binary)]
    roots += [expr.call(op, x) for op in sorted(OPERATIONS.keys() - {node.op for node in expr.walk(roots)})]
    writer = PackWriter({x: "room[0]", y: "room[1]"})
    results = writer.write(roots)
    kernel = compile_packs(f"""
@jit("void(float64[::1], float64, float64[:, ::1])")
def run(x, y, out):
    room, results = packs(2), packs({len(roots)})
    for lane in range(WIDTH):
        put(room, 0, lane, x[lane])
    room[1] = pack(y)
{block([*writer.lines, *(f"results[{k}] = {name}" for k, name in enumerate(results))], 1)}
    for k in range(len(out)):
        for lane in range(WIDTH):
            out[k, lane] = get(results, k, lane)
""")
    out, values = np.empty((len(roots), WIDTH)), np.array(SPECIAL)
    for other in (0.0, 0.25, 2.0, -1.0, np.nan):
        kernel.run(values, other, out)
        for root, ours, right in zip(roots, out, evaluate(roots, {x: values, y: other}), strict=True):
            np.testing.assert_allclose(ours, right, rtol=1e-14, err_msg=f"{root} at y = {other}")


@pytest.mark.parametrize(
    ("name", "exact", "largest"),
    [
        ("exp", mpmath.exp, 700),
        ("exprel", lambda x: mpmath.expm1(x) / x, 700),
        ("sin", mpmath.sin, 1e8),
        ("cos", mpmath.cos, 1e8),
    ],
)
def test_functions_are_accurate_and_use_vector_instructions(name, exact, largest):
    function = getattr(functions, name)

    @numba.njit
    def run(values):
        room = packs(1)
        for row in values:
            for lane in range(WIDTH):
                put(room, 0, lane, row[lane])
            room[0] = function(room[0])
            for lane in range(WIDTH):
                row[lane] = get(room, 0, lane)

    random = np.random.default_rng(0)
    x = random.choice([-1, 1], (100, WIDTH)) * np.exp(random.uniform(-8, np.log(largest), (100, WIDTH)))
    x[0] = np.pi / 2 * np.arange(1, WIDTH + 1)
    with mpmath.workdps(40):
        right = np.array([[float(exact(mpmath.mpf(value))) for value in row] for row in x.tolist()])
    run(x)
    assert (np.abs(x - right) <= 4 * np.spacing(np.abs(right))).all()
    # Packed doubles on x86 end in "pd"; on ARM they are ".2d".
    assert len(re.findall(r"f?(mul|madd\d*)pd|fml[as].*\.2d", run.inspect_asm(run.signatures[0]))) > 12
