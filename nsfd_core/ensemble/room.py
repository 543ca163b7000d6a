"""Memory for a sweep's output."""

from __future__ import annotations

import math
import weakref

import numpy as np

from nsfd_core.expr.numeric import Array

# The C library reuses smaller blocks by itself, and larger ones are too much to hold on to.
_FEWEST, _MOST = 4_000_000, 16_000_000  # floats
_spare: dict[int, Array] = {}


class _Lease:
    """What an output and all its views stand on, so that it goes when the last of them does."""

    def __init__(self, block: Array) -> None:
        self.block, self.__array_interface__ = block, block.__array_interface__


def new_output(*shape: int) -> Array:
    """The memory of the last output that was dropped is used again: clearing new pages takes a fifth of a sweep."""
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
