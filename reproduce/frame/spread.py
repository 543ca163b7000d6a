"""Seeded spreads of the settings that a paper leaves open. They are the same on every machine."""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from numbers import Real

from nsfd_core.errors import InputError


def spread(ranges: Mapping[str, tuple[float, float]], count: int, *, seed: int = 0) -> list[dict[str, float]]:
    """`count` sets of values, to three digits. Each name has one in every `count`-th of its range, on a log scale."""
    if count < 2:
        raise InputError(f"a spread of {count} is too small. Ask for 2 or more settings.")
    draw, columns = random.Random(seed).random, {}  # of its methods, only `random` keeps its sequence in every Python
    for name, (low, high) in ranges.items():
        if not 0 < low <= high < math.inf:
            raise InputError(f"the spread of {name} runs from {low:g} to {high:g}. Give ends with 0 < low ≤ high.")
        places = sorted(range(count), key=lambda _: draw())
        columns[name] = [float(f"{low * (high / low) ** ((k + draw()) / count):.3g}") for k in places]
    return [{name: column[k] for name, column in columns.items()} for k in range(count)]


def described(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value:{'g' if isinstance(value, Real) else ''}}" for name, value in values.items())
