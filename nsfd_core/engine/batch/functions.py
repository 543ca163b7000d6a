"""exp, exprel, sin and cos on packs, within a few units of the last place. The C library's are scalar."""

from __future__ import annotations

import math
from typing import Any

import numba

from nsfd_core.engine.batch.simd import (
    WIDTH,
    as_exponent,
    bits,
    fma,
    get,
    larger,
    pack,
    packs,
    put,
    rint,
    smaller,
    where,
)

Pack = Any
_INNER: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined: Any = numba.njit(forceinline=True, **_INNER)

# Taylor's coefficients, the highest power first.
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_EXPREL = tuple(1 / math.factorial(k) for k in range(18, 0, -1))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))

# log 2 and pi/2 in parts so short that a whole multiple of each is exact (Cody and Waite's reduction).
_LOG_2 = (6.93147180369123816490e-01, 1.90821492927058770002e-10)
_HALF_PI = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
_LARGEST_ANGLE = 1e6
_BIAS = 2.0**52 + 1023  # adding it leaves a whole number's biased exponent in the last bits


@inlined
def _polynomial(x: Pack, coefficients: tuple[float, ...]) -> Pack:
    value = pack(coefficients[0])
    for coefficient in coefficients[1:]:
        value = fma(value, x, coefficient)
    return value


@inlined
def exp(x: Pack) -> Pack:
    x = smaller(710.0, larger(-746.0, x))
    n = rint(x * (1 / math.log(2)))
    rest = fma(n, -_LOG_2[1], fma(n, -_LOG_2[0], x))
    half = rint(0.5 * n)  # 2^n itself may be out of range
    return _polynomial(rest, _EXP) * as_exponent(half + _BIAS) * as_exponent(n - half + _BIAS)


@inlined
def exprel(x: Pack) -> Pack:
    return where(abs(x) < 1.0, _polynomial(x, _EXPREL), where(x > 709.0, math.inf, (exp(x) - 1.0) / x))


@inlined
def _wave(x: Pack, quarters: float) -> Pack:
    """sin(x + quarters*pi/2), for 0 or 1 quarters."""
    n = rint(x * (2 / math.pi))
    rest = fma(n, -_HALF_PI[2], fma(n, -_HALF_PI[1], fma(n, -_HALF_PI[0], x)))
    square = rest * rest
    n = n + quarters
    quadrant = fma(rint(fma(n, 0.25, -0.375)), -4.0, n)
    odd = (quadrant == 1.0) | (quadrant == 3.0)
    value = where(odd, _polynomial(square, _COS), fma(rest * square, _polynomial(square, _SIN), rest))
    value = where(quadrant > 1.5, -value, value)
    if bits(abs(x) > _LARGEST_ANGLE):
        value = where(abs(x) > _LARGEST_ANGLE, _far_wave(x, quarters), value)
    return value


@numba.njit(**_INNER)
def _far_wave(x: Pack, quarters: float) -> Pack:
    room = packs(1)
    room[0] = x
    for lane in range(WIDTH):
        angle = get(room, 0, lane)
        put(room, 0, lane, math.cos(angle) if quarters else math.sin(angle))
    return room[0]


@inlined
def sin(x: Pack) -> Pack:
    return _wave(x, 0.0)


@inlined
def cos(x: Pack) -> Pack:
    return _wave(x, 1.0)
