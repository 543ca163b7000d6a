"""The words that kernels are written in. Each means here what the compiler makes of it, for one lane.

A kernel is an ordinary function of Records. It may use numbers, constant tuples, arrays, `if`, `while`, `for` over
`range`, `across` or a tuple, and calls of other such functions. A name that is first set inside a branch or a loop
ends with it. What is constant is worked out while compiling, and no arithmetic is fused or reordered.

The same kernel compiles for packs: each `Real`, `Whole` and `Flag` then has one value in each lane, and a branch on
one runs for the lanes that take it. Such a branch cannot hold `return`, `break` or `continue`.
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

# The fields of a Record. A plain float or int is shared by all lanes.
Real: TypeAlias = float
Whole: TypeAlias = int
Flag: TypeAlias = bool
Reals: TypeAlias = NDArray[np.float64]  # an array of Real inside the record
Rows: TypeAlias = NDArray[np.float64]  # several such arrays
Floats: TypeAlias = NDArray[np.float64]  # a flat array that the record only points to
Ints: TypeAlias = NDArray[np.int64]
Known: TypeAlias = int  # never changes, so optimised code has it as a constant
KnownInts: TypeAlias = NDArray[np.int64]


def apart(function: F) -> F:
    """Compile the function once and call it, rather than copying it into each caller."""
    vars(function)["apart"] = True
    return function


def across(size: int) -> range:
    """The indices of `Reals`, several at a time and on into their padding: for work on each element alone.

    An outer name may gather a result, by `max`, `min`, `|=` or `&=`, which do not depend on the order.
    """
    return range(size)


def wide(index: int) -> int:
    """An index that reads or writes `width()` elements from there on."""
    return index


def flat(array: Reals) -> Floats:
    """Its memory as plain numbers, which all lanes share: element k of `array` is lanes() of them."""
    return array


def at_address(address: float) -> Floats:
    """The floats that are there. An address fits in a float exactly, so a program can take one as an input."""
    return np.frombuffer(memoryview((ctypes.c_char * 2**43).from_address(int(address))))


def width() -> int:
    return 1


def prefetch(array: Floats, index: int) -> None:
    """Say that this element will soon be written. It need not exist."""


def count(flags: bool) -> int:
    """How many of the elements read by a `wide` index pass a test."""
    return int(flags)


def lanes() -> int:
    return 1


def packed() -> bool:
    return lanes() > 1


def any_lane(flag: bool) -> bool:
    return bool(flag)


def one_by_one() -> contextlib.AbstractContextManager[None]:
    """Run a block for each lane in turn. Only there can a `Whole` be an index."""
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
