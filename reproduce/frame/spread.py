"""Reproducible random samples of the settings that a paper leaves open. They are the same on every machine."""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from numbers import Real

from nsfd_core.errors import InputError


def spread(ranges: Mapping[str, tuple[float, float]], count: int, *, seed: int = 0) -> list[dict[str, float]]:
    """A Latin hypercube sample of `count` settings, on a log scale and rounded to three digits.

    `ranges` gives the (low, high) of each name. Each range is cut into `count` parts, and one value falls in each part.
    """
    if count < 2:
        raise InputError(f"a spread of {count} is too small. Ask for 2 or more settings.")
    draw, columns = random.Random(seed).random, {}  # only `random()` gives the same numbers in every Python version
    for name, (low, high) in ranges.items():
        if not 0 < low <= high < math.inf:
            raise InputError(f"the spread of {name} runs from {low:g} to {high:g}. Give ends with 0 < low ≤ high.")
        places = sorted(range(count), key=lambda _: draw())
        columns[name] = [float(f"{low * (high / low) ** ((k + draw()) / count):.3g}") for k in places]
    return [{name: column[k] for name, column in columns.items()} for k in range(count)]


def described(values: Mapping[str, object]) -> str:
    """The values as text, such as "S = 0.9, I = 0.1"."""
    return ", ".join(f"{name} = {value:{'g' if isinstance(value, Real) else ''}}" for name, value in values.items())
