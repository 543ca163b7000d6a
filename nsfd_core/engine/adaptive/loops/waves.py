"""Sine and cosine without calls or branches, so that all the stages of a step get theirs in one vector.

The C library's would take longer than the rest of a small model's step. These are right to 4e-16 for arguments
up to a million, and beyond that to the rounding of the argument.
"""

from __future__ import annotations

import math

from nsfd_core.engine.adaptive.loops.generated import inlined


@inlined
def nearest_whole(x: float) -> float:
    return (x + 6755399441055744.0) - 6755399441055744.0  # 1.5 * 2^52, where floats are 1 apart


@inlined
def wave(x: float, offset: float) -> float:
    """sin(x + offset pi), for an offset of 0 or 1/2."""
    turns = nearest_whole(x * (1.0 / math.pi) + offset)
    # pi is split so that the first product is exact.
    r = x - (turns - offset) * 3.141592651605606 - (turns - offset) * 1.984187159361081e-09
    s = r * r
    q = s * s
    low = -1 / 6 + s * (1 / 120) + q * (-1 / 5040 + s * (1 / 362880))
    middle = -1 / 39916800 + s * (1 / 6227020800) + q * (-1 / 1307674368000 + s * (1 / 355687428096000))
    high = -1 / 1.21645100408832e17 + s * (1 / 5.109094217170944e19)
    value = r + r * s * (low + q * q * (middle + q * q * high))
    value *= 1.0 - 2.0 * abs(turns - 2.0 * nearest_whole(0.5 * turns))
    return 1.0 if value > 1.0 else -1.0 if value < -1.0 else value
