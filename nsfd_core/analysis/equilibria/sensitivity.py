"""The elasticities of R0, (p/R0) dR0/dp: the normalised sensitivity indices of Chitnis, Hyman and Cushing (2008).

With F x = R0 V x and u F = R0 u V, the change of R0 is u (dF - R0 dV) x / (u V x). That costs one eigenproblem however
many parameters there are. Only the movement of the disease-free state is found by differences.
"""

from __future__ import annotations

import math

import numpy as np

from nsfd_core.analysis.equilibria.disease_free import NoR0
from nsfd_core.analysis.equilibria.frozen_model import steady
from nsfd_core.analysis.equilibria.next_generation import NextGeneration, by_stages
from nsfd_core.equilibria.matrices import slopes_of, solver
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import COMPARISONS, Expr, building, symbols_in, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.model.model import Model

_STEP = 1e-4  # relative


@building()
def elasticities(model: Model, found: NextGeneration) -> tuple[dict[str, float | None], list[str]]:
    """By parameter, None where there is no derivative; and notes that say why."""
    held, split = by_stages(steady(model).model), found.split
    system = held.system
    nothing: dict[str, float | None] = dict.fromkeys(system.parameters)
    if not found.r0:
        return nothing, ["R0 is 0, so it has no elasticities."]
    if (vectors := _eigenvectors(found)) is None:
        return nothing, ["R0 is a repeated eigenvalue of F V^-1 here, so its derivatives are not computed."]
    u, x = vectors

    weights: dict[Expr, float] = {}  # of each entry, in the relative change of R0
    for rows, factor in ((split.F, 1 / found.r0), (split.V, -1.0)):
        for i, row in enumerate(rows):
            for j, entry in row.items():
                weights[entry] = weights.get(entry, 0.0) + factor * u[i] * x[j]
    infected = set(system.infected)
    moving = [i for i in range(len(system.y)) if i not in infected]
    variables = [*system.p, *(system.y[i] for i in moving)]
    point = held.bindings | dict(zip(system.y, found.point, strict=True))
    slopes = slopes_of(weights, variables)
    values = iter(evaluate(exact_zeros((slope for row in slopes for slope in row.values()), system.p), point))
    gradient = np.zeros(len(variables))
    for weight, row in zip(weights.values(), slopes, strict=True):
        for k, value in zip(row, values, strict=False):
            gradient[k] += weight * value if weight else 0

    by_state = np.zeros(len(system.y))
    by_state[moving] = gradient[len(system.p) :]
    moves_the_state = symbols_in(*split.disease_free.system.rhs, *held.starts.values()) if by_state.any() else set()
    at_corners = _at_corners([*weights, *split.disease_free.system.rhs], point)
    result = dict(nothing)
    for name, p, value, direct in zip(system.parameters, system.p, held.p, gradient.tolist(), strict=False):
        parts = [value * direct, _through_state(held, found, name, by_state) if p in moves_the_state else 0.0]
        if not value:
            result[name] = 0.0
        elif math.isfinite(sum(parts)) and p not in at_corners:
            result[name] = float(f"{sum(parts):.10g}") if abs(sum(parts)) > 1e-11 * (1 + abs(parts[0])) else 0.0
    without = listing(name for name, value in result.items() if value is None)
    return result, [f"R0 has no derivative in {without}: it has a corner or a jump there."] if without else []


def _eigenvectors(found: NextGeneration) -> tuple[Array, Array] | None:
    """u and x with u V x = 1, or None if R0 is not a simple eigenvalue."""
    split, stay = found.split, solver(found.V)
    assert stay is not None
    matrix, times = split.generations(found.F, stay)
    values, vectors = np.linalg.eig(matrix)
    if np.count_nonzero(np.abs(values - found.r0) < 1e-7 * found.r0) != 1:
        return None
    right = vectors[:, np.abs(values - found.r0).argmin()].real
    values, vectors = np.linalg.eig(matrix.T)
    left = np.zeros(len(split.F))
    left[split.entered] = vectors[:, np.abs(values - found.r0).argmin()].real
    back = solver(found.V.T)
    assert back is not None
    u, x = back(left @ found.F), times @ right
    return u / (u @ (found.V @ x)), x


def _at_corners(roots: list[Expr], point: dict[Expr, float]) -> set[Expr]:
    """The symbols of each choice whose two sides are equal at the point, and stay so only by chance."""
    choices = [node for node in walk(roots) if node.op in (*COMPARISONS, "min", "max")]
    sides = evaluate([side for node in choices for side in node.args], point)
    tied = [node.args[0] - node.args[1] for node, a, b in zip(choices, sides[::2], sides[1::2], strict=True) if a == b]
    stairs = [node.args[0] for node in walk(roots) if node.op in ("floor", "ceil")]
    tied += [inner for inner, value in zip(stairs, evaluate(stairs, point), strict=True) if not value % 1]
    names = list(symbols_in(*tied))
    rows = slopes_of(tied, names)
    return {names[k] for row in rows for k, slope in row.items() if evaluate([slope], point)[0] and point[names[k]]}


def _through_state(model: Model, found: NextGeneration, name: str, by_state: Array) -> float:
    """The part of the elasticity that is due to the disease-free state; NaN where that is not smooth."""
    value, free, here = model.parameters[name], found.split.disease_free, np.array(found.point)
    if not value:
        return 0.0

    def change(steps: int) -> float:
        try:
            moved = free.rest(model.replace({name: value * (1 + steps * _STEP)})).state - here
        except (NoR0, InputError):
            return math.nan
        return float(by_state[moved != 0] @ moved[moved != 0]) / _STEP

    down_2, down, up, up_2 = map(change, (-2, -1, 1, 2))
    from_above, from_below = 2 * up - up_2 / 2, down_2 / 2 - 2 * down
    if abs(from_above - from_below) > 1e-3 * (abs(from_above) + abs(from_below)) + 1e-7:
        return math.nan
    return (8 * (up - down) - (up_2 - down_2)) / 12
