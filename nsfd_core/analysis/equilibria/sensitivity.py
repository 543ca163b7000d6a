"""The elasticities of R0, (p/R0) dR0/dp: the normalised sensitivity indices of Chitnis, Hyman and Cushing (2008).

With F x = R0 V x and u F = R0 u V, the change in R0 is u (dF - R0 dV) x / (u V x). That costs one eigenproblem however
many parameters there are. Only the movement of the disease-free state is found by finite differences.
"""

from __future__ import annotations

import math

import numpy as np

from nsfd_core.analysis.equilibria.autonomous import as_autonomous
from nsfd_core.analysis.equilibria.disease_free import NoR0
from nsfd_core.analysis.equilibria.next_generation import NextGeneration, at_switches, by_stages
from nsfd_core.equilibria.matrices import jacobian_rows, solver
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import Expr, gc_paused, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.model.model import Model

_STEP = 1e-4  # the relative step of the finite differences


@gc_paused()
def elasticities(model: Model, found: NextGeneration) -> tuple[dict[str, float | None], list[str]]:
    """The elasticity of each parameter, or None where R0 has no derivative; and notes that explain each None."""
    staged, split = by_stages(as_autonomous(model).model), found.split
    system = staged.system
    result: dict[str, float | None] = dict.fromkeys(system.parameters)
    if not found.r0:
        return result, ["R0 is 0, so it has no elasticities."]
    if (vectors := _eigenvectors(found)) is None:
        return result, ["R0 is a repeated eigenvalue of F V^-1 here, so its derivatives are not computed."]
    u, x = vectors

    weights: dict[Expr, float] = {}  # the relative change in R0 per unit change in each entry of F or V
    for rows, factor in ((split.F, 1 / found.r0), (split.V, -1.0)):
        for i, row in enumerate(rows):
            for j, entry in row.items():
                weights[entry] = weights.get(entry, 0.0) + factor * u[i] * x[j]
    infected = set(system.infected)
    moving = [i for i in range(len(system.y)) if i not in infected]
    variables = [*system.p, *(system.y[i] for i in moving)]
    point = staged.bindings | dict(zip(system.y, found.point, strict=True))
    derivatives = jacobian_rows(weights, variables)
    values = iter(evaluate(exact_zeros((d for row in derivatives for d in row.values()), system.p), point))
    gradient = np.zeros(len(variables))
    for weight, row in zip(weights.values(), derivatives, strict=True):
        for k, value in zip(row, values, strict=False):
            gradient[k] += weight * value if weight else 0

    by_state = np.zeros(len(system.y))
    by_state[moving] = gradient[len(system.p) :]
    moves_the_state = symbols_in(*split.disease_free.system.rhs, *staged.starts.values()) if by_state.any() else set()
    at_corners = _at_corners([*weights, *split.disease_free.system.rhs], point)
    for name, p, value, direct in zip(system.parameters, system.p, staged.p, gradient.tolist(), strict=False):
        parts = [value * direct, _through_state(staged, found, name, by_state) if p in moves_the_state else 0.0]
        if not value:
            result[name] = 0.0
        elif math.isfinite(sum(parts)) and p not in at_corners:
            result[name] = float(f"{sum(parts):.10g}") if abs(sum(parts)) > 1e-11 * (1 + abs(parts[0])) else 0.0
    without = listing(name for name, value in result.items() if value is None)
    return result, [f"R0 has no derivative in {without}: it has a corner or a jump there."] if without else []


def _eigenvectors(found: NextGeneration) -> tuple[Array, Array] | None:
    """The left and right eigenvectors u and x, scaled so that u V x = 1; None if R0 is not a simple eigenvalue."""
    split, (matrix, residence) = found.split, found.generations()
    pairs = [(np.abs(values - found.r0), vectors) for values, vectors in map(np.linalg.eig, (matrix, matrix.T))]
    if np.count_nonzero(pairs[0][0] < 1e-7 * found.r0) != 1:
        return None
    left = np.zeros(len(split.F))
    right, left[split.entered] = (vectors[:, distances.argmin()].real for distances, vectors in pairs)
    solve_transposed = solver(found.V.T)
    assert solve_transposed is not None
    u, x = solve_transposed(left @ found.F), residence @ right
    return u / (u @ (found.V @ x)), x


def _at_corners(roots: list[Expr], point: dict[Expr, float]) -> set[Expr]:
    """The symbols in which a comparison, min, max, floor or ceil in `roots` is at its switching point."""
    tied = at_switches(roots, point)
    names = list(symbols_in(*tied))
    rows = jacobian_rows(tied, names)
    return {names[k] for row in rows for k, d in row.items() if evaluate([d], point)[0] and point[names[k]]}


def _through_state(model: Model, found: NextGeneration, name: str, by_state: Array) -> float:
    """The part of an elasticity that comes from the movement of the disease-free state; NaN if that is not smooth."""
    value, free, here = model.parameters[name], found.split.disease_free, np.array(found.point)
    if not value:
        return 0.0

    def change(steps: int) -> float:
        try:
            moved = free.state_of(model.replace({name: value * (1 + steps * _STEP)})).state - here
        except (NoR0, InputError):
            return math.nan
        return float(by_state[moved != 0] @ moved[moved != 0]) / _STEP

    down_2, down, up, up_2 = map(change, (-2, -1, 1, 2))
    from_above, from_below = 2 * up - up_2 / 2, down_2 / 2 - 2 * down
    if abs(from_above - from_below) > 1e-3 * (abs(from_above) + abs(from_below)) + 1e-7:
        return math.nan
    return (8 * (up - down) - (up_2 - down_2)) / 12
