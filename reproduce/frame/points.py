"""Points of a model's state space, as the papers use and print them."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from nsfd_core import Model
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.expr.numeric import Array


@functools.cache
def resting_points(model: Model) -> list[Array]:
    """The non-negative equilibria, from the fewest infected to the most."""
    points = [np.array(point.state) for point in equilibria(model).points]
    return sorted(points, key=lambda point: point[list(model.system.infected)].sum())


def endemic_point(model: Model) -> Array:
    """The model's one equilibrium with anybody infected."""
    (point,) = (point for point in resting_points(model) if point[list(model.system.infected)].any())
    return point


def in_brackets(point: Iterable[float], digits: int = 6) -> str:
    return f"({', '.join(f'{value:.{digits}g}' for value in point)})"
