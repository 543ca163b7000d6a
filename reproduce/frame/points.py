"""Finds a model's equilibria, and prints points of its state space."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from nsfd_core import Model
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.expr.numeric import Array


@functools.cache
def sorted_equilibria(model: Model) -> list[Array]:
    """The non-negative equilibria, from the fewest infected to the most."""
    points = [np.array(point.state) for point in equilibria(model).points]
    return sorted(points, key=lambda point: point[list(model.system.infected)].sum())


resting_points = sorted_equilibria  # a paper written for an earlier release may import this name


def endemic_point(model: Model) -> Array:
    """The endemic equilibrium, at which somebody is infected. The model must have exactly one such point."""
    (point,) = (point for point in sorted_equilibria(model) if point[list(model.system.infected)].any())
    return point


def in_brackets(point: Iterable[float], digits: int = 6) -> str:
    return f"({', '.join(f'{value:.{digits}g}' for value in point)})"
