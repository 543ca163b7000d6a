"""Allocating a sweep's output, and reusing the memory of an earlier output that is no longer referenced."""

from __future__ import annotations

import math
import weakref

import numpy as np

from nsfd_core.expr.numeric import Array

# A block is reused if its number of floats is in this range. malloc reuses smaller ones, and larger ones waste memory.
_FEWEST, _MOST = 4_000_000, 16_000_000
_spare: dict[int, Array] = {}


class _Lease:
    """The base object of an output and all its views, which is finalised only when the last of them is gone."""

    def __init__(self, block: Array) -> None:
        self.block, self.__array_interface__ = block, block.__array_interface__


def new_output(*shape: int) -> Array:
    """An uninitialised array. Memory is reused if possible, since zeroing new pages takes a fifth of a sweep."""
    size = math.prod(shape)
    block = _spare.pop(size, None)
    _spare.clear()
    if not _FEWEST <= size <= _MOST:
        return np.empty(shape)
    lease = _Lease(np.empty(size) if block is None else block)
    weakref.finalize(lease, _keep, lease.block).atexit = False
    return np.asarray(lease).reshape(shape)


def _keep(block: Array) -> None:
    _spare.clear()
    _spare[block.size] = block
