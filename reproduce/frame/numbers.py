"""How many digits are stored, and when a stored number counts as the same as a fresh one."""

from __future__ import annotations

import math
import re
from decimal import Decimal

DIGITS = 10
NOISE = 1e-8  # a relative tolerance, far above the rounding error of a million steps and far below any printed digit

_DECIMAL = re.compile(r"(\d+\.\d+(?:e[-+]?\d+)?)")


class Rough(float):
    """A table cell that depends on the steps of an adaptive run.

    Another machine's rounding can change those steps, so the stored value need only agree within a factor of 2.
    """


def read_printed(text: str) -> tuple[float, float]:
    """The value of a number as a paper prints it, and half a unit of its last digit: "8.20" gives (8.2, 0.005)."""
    printed = Decimal(text.replace("−", "-"))
    return float(printed), float(Decimal(5).scaleb(int(printed.as_tuple().exponent) - 1))


def rounds_to(value: float, printed: str) -> bool:
    """Whether the value is within half a unit of the last digit of the `printed` number."""
    published, half_unit = read_printed(printed)
    return bool(abs(value - published) <= half_unit)


def shown(value: float, digits: int) -> str:
    return f"{value + 0.0:.{digits}g}"  # adding 0 drops the sign of -0


def same_number(stored: float, value: float, digits: int) -> bool:
    """Whether `stored` could be `value` as computed on another machine and rounded to `digits` significant digits."""
    if value == 0 or not math.isfinite(value):
        return shown(stored, digits) == shown(value, digits)
    if isinstance(value, Rough):
        return 0.5 <= stored / value <= 2
    unit = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
    return abs(stored - value) <= max(0.75 * unit, NOISE * abs(value))


def same_text(stored: str, fresh: str) -> bool:
    """Whether the texts are equal, except that a decimal of three or more digits may differ by 1 in its last digit."""
    ours, theirs = _DECIMAL.split(fresh), _DECIMAL.split(stored)
    return ours[::2] == theirs[::2] and all(map(_neighbours, theirs[1::2], ours[1::2]))


def _neighbours(stored: str, fresh: str) -> bool:
    if stored == fresh:
        return True
    finer = max(stored, fresh, key=lambda text: len(Decimal(text).as_tuple().digits))
    value, half_unit = read_printed(finer)
    enough = len(Decimal(finer).as_tuple().digits) >= 3
    return enough and abs(float(stored) - float(fresh)) <= max(2.01 * half_unit, NOISE * value)
