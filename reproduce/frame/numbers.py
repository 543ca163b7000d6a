"""How many digits are stored, and when a stored number counts as the same as a fresh one."""

from __future__ import annotations

import math
import re
from decimal import Decimal

DIGITS = 10
NOISE = 1e-8  # relative: far above what rounding adds over a million steps, far below any printed digit

_DECIMAL = re.compile(r"(\d+\.\d+(?:e[-+]?\d+)?)")


class Rough(float):
    """A table cell from an adaptive run. Rounding can change its steps, so it is held only to a factor of 2."""


def read_printed(text: str) -> tuple[float, float]:
    """A number as a paper prints it, and half a unit of its last digit."""
    printed = Decimal(text.replace("−", "-"))
    return float(printed), float(Decimal(5).scaleb(int(printed.as_tuple().exponent) - 1))


def shown(value: float, digits: int) -> str:
    return f"{value + 0.0:.{digits}g}"  # adding 0 drops the sign of -0


def same_number(stored: float, value: float, digits: int) -> bool:
    """Whether another machine could have stored that, for a `value` rounded to `digits`."""
    if value == 0 or not math.isfinite(value):
        return shown(stored, digits) == shown(value, digits)
    if isinstance(value, Rough):
        return 0.5 <= stored / value <= 2
    unit = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
    return abs(stored - value) <= max(0.75 * unit, NOISE * abs(value))


def same_text(stored: str, fresh: str) -> bool:
    """Equal, but that a decimal of three or more digits may have been rounded the other way."""
    ours, theirs = _DECIMAL.split(fresh), _DECIMAL.split(stored)
    return ours[::2] == theirs[::2] and all(map(_neighbours, theirs[1::2], ours[1::2]))


def _neighbours(stored: str, fresh: str) -> bool:
    if stored == fresh:
        return True
    finer = max(stored, fresh, key=lambda text: len(Decimal(text).as_tuple().digits))
    value, half_unit = read_printed(finer)
    enough = len(Decimal(finer).as_tuple().digits) >= 3
    return enough and abs(float(stored) - float(fresh)) <= max(2.01 * half_unit, NOISE * value)
