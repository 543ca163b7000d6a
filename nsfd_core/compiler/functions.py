"""The mathematical functions of compiled code. Each gives the same bits for a scalar as for a SIMD vector.

exp, sin, cos and small integer powers are implemented here, to about one unit in the last place, since the C library's
versions take only scalars. The other functions call the C library, lane by lane.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nsfd_core.compiler import past
from nsfd_core.compiler.language import Floats, Real, any_lane, floor, fma, from_bits, noinline, rint, sqrt, to_bits
from nsfd_core.expr import special
from nsfd_core.expr.operators import OPERATORS

# Taylor's coefficients, the highest power first.
_EXP_EVEN, _EXP_ODD = (tuple(1 / math.factorial(k) for k in range(top, 1, -2)) for top in (12, 13))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))

# log 2 and pi/2 as sums of floats, for an argument reduction that loses no digits.
_LOG_2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_ROUNDER = 1.5 * 2.0**52  # adding this rounds a float to an integer, which the sum's last bits then hold


def _polynomial(x: Real, coefficients: tuple[float, ...]) -> Real:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = fma(value, x, coefficient)
    return value


def _power_of_two(n: Real) -> Real:
    return from_bits(to_bits(n + (_ROUNDER + 1023.0)) << 52)


@noinline
def exp(x: Real) -> Real:
    x = min(max(x, -746.0), 710.0)
    n = rint(x * (1 / _LOG_2[0]))
    reduced = fma(n, -_LOG_2[1], fma(n, -_LOG_2[0], x))
    square = reduced * reduced
    tail = fma(reduced, _polynomial(square, _EXP_ODD), _polynomial(square, _EXP_EVEN))
    half = floor(0.5 * n)  # 2^n may overflow or underflow, so it is applied in two halves
    return (1.0 + fma(square, tail, reduced)) * _power_of_two(half) * _power_of_two(n - half)


def _wave(x: Real, quarters: int) -> Real:
    """sin(x + quarters*pi/2).

    Beyond 1e15, neighbouring floats are a good part of a period apart, and the result is only sure to lie in [-1, 1].
    """
    shifted = fma(x, 1 / _HALF_PI[0], _ROUNDER)
    n, quadrant = shifted - _ROUNDER, to_bits(shifted) + quarters
    reduced = min(max(fma(n, -_HALF_PI[2], fma(n, -_HALF_PI[1], fma(n, -_HALF_PI[0], x))), -1.0), 1.0)
    square = reduced * reduced
    sine = fma(reduced * square, _polynomial(square, _SIN), reduced)
    cosine = fma(square, _polynomial(square, _COS), 1.0)
    value = cosine if quadrant & 1 else sine
    return -value if quadrant & 2 else value


@noinline
def sin(x: Real) -> Real:
    return _wave(x, 0)


@noinline
def cos(x: Real) -> Real:
    return _wave(x, 1)


@noinline
def power(x: Real, e: Real) -> Real:
    """x^e. A small integer power, such as a Hill coefficient, is found by squaring: ten times as fast as C's pow."""
    n = abs(e)
    is_small = (n <= 31.0) & (n == floor(n)) & (abs(x) < 1e9) & ((abs(x) > 1e-9) | (e > 0.0))
    bits, square, result = int(n if is_small else 0.0), x, 1.0
    for k in range(5):
        result, square = (result * square if bits & (1 << k) else result), square * square
    result = 1.0 / result if e < 0.0 else result
    if any_lane(not is_small):
        general = _library_power(x, e)
        result = result if is_small else general
    return result


def rough_root(x: Real, order: int) -> Real:
    """x^(-1/order) to within 4%, for a positive x, in a few cycles.

    The result has only 7 significant bits, so a rounding error in x seldom changes it. The method reads the bits of a
    float as an integer, which is nearly its logarithm; here that is counted in 4096ths of a doubling.
    """
    one, share = 1023 << 12, 2**16 // order
    logarithm = (to_bits(x) & (2**63 - 1)) >> 40
    level = (((one << 16) + one * share - logarithm * share) >> 16) & (2**23 - 1)
    fraction = level & 4095
    bend = (fraction * (4096 - fraction) * 11) >> 17  # how far 2^fraction lies below its chord
    return from_bits(((level - bend) >> 6) << 46)


def entry(numbers: Floats, count: int, k: Real) -> Real:
    """Element k of a table, with k limited to the table's range."""
    return numbers[int(min(k, count - 1.0) if k > 0.0 else 0.0)]


def rank(numbers: Floats, count: int, x: Real) -> Real:
    """How many numbers of a sorted table are at most x."""
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1 if numbers[middle] <= x else low), (high if numbers[middle] <= x else middle)
    return float(low)


@functools.cache
def named(name: str) -> Any:
    """The function or constant that a name stands for in the `code` of an operator."""
    vectorised = {"exp": exp, "pow": power, "sin": sin, "cos": cos, "sqrt": sqrt, "round_down": floor}
    vectorised |= {"blend": special.blend, "abs": abs}
    meaning = vectorised.get(name) or getattr(special, name, None) or getattr(math, name, None) or getattr(past, name)
    return _in_each_lane(meaning) if callable(meaning) and name not in vectorised else meaning


def _in_each_lane(function: Callable[..., float]) -> Callable[..., float]:
    def call(*arguments: float) -> float:
        try:
            return np.float64(function(*arguments))
        except (ArithmeticError, ValueError):  # Python raises where C gives inf or NaN; NumPy follows C
            return OPERATORS[function.__name__].value(*arguments)

    vars(call)["in_each_lane"] = function
    return call


_library_power = _in_each_lane(math.pow)
