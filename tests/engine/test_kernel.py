import math

import numpy as np
import pytest

from nsfd_core.engine.kernel import Kernel, as_function, forced
from nsfd_core.expr.graph import call, exprel, minimum, symbol

SOURCE = """
@inlined
def halve(w: Floats, at: int) -> None:
    w[at] = w[at] / 2


@jit("float64(float64[::1])")
def f(x):
    halve(pointer(x), 0)
    halve(pointer(x), 1)
    return exprel(x[0]) * x[1]
"""


def test_one_source_runs_three_ways():
    kernel = Kernel(SOURCE)
    results = [kernel.python.f([2.0, 6.0]), *(way.f(np.array([2.0, 6.0])) for way in (kernel.ieee, kernel.compiled))]
    assert results == pytest.approx([3 * (math.e - 1)] * 3, rel=1e-15)
    assert kernel.worth_compiling(1)


def test_only_long_or_repeated_jobs_are_compiled():
    kernel = Kernel(SOURCE + "# never compiled")
    assert not kernel.worth_compiling(1e3) and kernel.worth_compiling(1e9)
    assert not any(kernel.repays(1e5) for _ in range(1000))
    assert any(kernel.worth_compiling(1e5) for _ in range(1000))
    assert [kernel.repeated(), kernel.repeated()] == [None, True]
    assert not kernel.worth_finishing()


def test_the_choice_can_be_forced():
    kernel = Kernel(SOURCE + "# never compiled")
    with forced("compiled"):
        with forced("python"):
            assert not kernel.worth_compiling(1e12) and kernel.repeated() is False
        assert kernel.worth_compiling(0)


def test_what_is_undefined_gives_inf_or_nan():
    x = symbol("__import__('os')")
    values = as_function([1 / x, minimum(call("sqrt", x - 1), 5), exprel(x)], [x])
    assert values([2]) == pytest.approx([0.5, 1, math.expm1(2) / 2])
    infinite, undefined, one = values([0])
    assert infinite == math.inf and math.isnan(undefined) and one == 1
