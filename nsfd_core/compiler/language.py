"""The types and built-in functions of kernels, the Python functions that the compiler translates.

Each is defined here in plain Python for a single run, so that a kernel can also be interpreted.

A kernel is an ordinary function of Records. It may use numbers, constant tuples, arrays, `if`, `while`, `for` over
`range`, `across` or a tuple, and calls of other such functions. A name that is first set inside a branch or a loop is
local to it. Constants are folded while compiling, but no arithmetic is fused or reordered.

The same kernel can be compiled for a pack: several runs that advance together, one in each lane of a SIMD register.
Each `Real`, `Integer` and `Flag` then has a value for each lane. A branch on such a value is masked, so that it affects
only the lanes that take it, and it cannot contain `return`, `break` or `continue`.
"""

from __future__ import annotations

import contextlib
import ctypes
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])

# The types of a Record's fields. The first three have a value in each lane; all lanes share a plain float or int.
Real: TypeAlias = float
Integer: TypeAlias = int
Flag: TypeAlias = bool
Reals: TypeAlias = NDArray[np.float64]  # an array of Real inside the record
Rows: TypeAlias = NDArray[np.float64]  # several such arrays
Floats: TypeAlias = NDArray[np.float64]  # a flat array that the record only points to
Ints: TypeAlias = NDArray[np.int64]
Known: TypeAlias = int  # set once, so that optimised code can treat it as a constant
KnownInts: TypeAlias = NDArray[np.int64]


def noinline(function: F) -> F:
    """Compile the function once and call it, rather than copying it into each caller."""
    vars(function)["noinline"] = True
    return function


def across(size: int) -> range:
    """The indices of a `Reals` array, for a vectorised loop whose iterations are independent.

    Compiled code takes several indices at a time, and may run on into the array's padding. A variable from outside the
    loop may accumulate a result by `max`, `min`, `|=` or `&=`, since those do not depend on the order.
    """
    return range(size)


def wide(index: int) -> int:
    """An index with which an array is read or written `width()` elements at a time."""
    return index


def flat(array: Reals) -> Floats:
    """The array's memory as plain floats that all lanes share. Each element of `array` is `lanes()` of them."""
    return array


def at_address(address: float) -> Floats:
    """The array of floats at a memory address. An address fits in a float exactly, so it can be a program's input."""
    return np.frombuffer(memoryview((ctypes.c_char * 2**43).from_address(int(address))))


def width() -> int:
    """How many elements a `wide` index covers."""
    return 1


def prefetch(array: Floats, index: int) -> None:
    """Tell the processor that this element will soon be written. The index may be past the array's end."""


def count(flags: bool) -> int:
    """How many of the elements read by a `wide` index pass a test."""
    return int(flags)


def lanes() -> int:
    """How many runs the kernel is compiled for."""
    return 1


def packed() -> bool:
    return lanes() > 1


def any_lane(flag: bool) -> bool:
    return bool(flag)


def one_by_one() -> contextlib.AbstractContextManager[None]:
    """Run a block for each active lane in turn. Only in such a block can a per-lane integer be an array index."""
    return contextlib.nullcontext()


def fma(a: float, b: float, c: float) -> float:
    """a*b + c, rounded once."""
    if not (math.isfinite(a) and math.isfinite(b) and a and b):
        return np.float64(a) * b + c
    if not math.isfinite(c):
        return np.float64(c)
    (p, q), (r, s), (u, v) = (float(x).as_integer_ratio() for x in (a, b, c))
    top = p * r * v + u * q * s
    try:
        return np.float64(top / (q * s * v))
    except OverflowError:
        return np.float64(math.inf if top > 0 else -math.inf)


def sqrt(x: float) -> float:
    return np.sqrt(x)


def floor(x: float) -> float:
    return np.floor(x)


def rint(x: float) -> float:
    return np.rint(x)


def to_bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))


def from_bits(bits: int) -> float:
    return np.uint64(bits % 2**64).view(np.float64)
