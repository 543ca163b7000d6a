"""Ghost cells: the values that a scheme file reads beyond an end of the grid, such as u[x - 1] at the first cell."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME, ZERO, Expr, H, call, const, dependence_on, substitute, where
from nsfd_core.expr.strata import Exprs, Family, Item, Pick
from nsfd_core.model.reading.arrays import expand_unchecked
from nsfd_core.model.spatial.grid import End, Space, formula_at
from nsfd_core.model.system import System


def ghost(end: End, inside: Expr, distance: Expr, at_end: bool) -> Expr:
    """The value at `distance` beyond an end, given the value `inside` at the same distance within the grid.

    Without drift this is the mirror image, reflected about the boundary value if the end is fixed. With drift it
    follows the steady profile: that has no flux through a closed end, and without diffusion it carries a fixed boundary
    value inward unchanged. With `at_end`, the boundary value is taken at the end of the step.
    """
    if end.kind == "outflow":
        return inside
    (value,) = substitute([end.value], {TIME: TIME + H} if at_end else {})
    fixed = end.kind == "fixed"

    def scaled(factor: Expr | int) -> Expr:
        return value + (value - inside) * factor if fixed else inside * factor

    if end.drift is ZERO:
        return scaled(1)
    undiffused = _chosen(end.drift < 0, scaled(0), inside)
    if end.diffusion is ZERO:
        return undiffused
    peclet = call("abs", end.drift) * distance * (1 if fixed else 2) / end.diffusion
    growth = 1 + peclet + peclet * peclet / 2  # exp(peclet) to second order, since exp itself could overflow.
    diffused = _chosen(end.drift < 0, scaled(1 / growth), scaled(growth))
    return _chosen(call("eq", end.diffusion, 0), undiffused, diffused)


def _chosen(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    """Like `where`, but decided at once if the condition compares two constants."""
    a, b = condition.args
    if a.op == b.op == "const":
        return then if (a.value < b.value if condition.op == "lt" else a is b) else otherwise
    return where(condition, then, otherwise)


def add_ghosts(scope: dict[str, Any], system: System) -> None:
    """Extend each name in `scope` that has a value in each cell, so that it can be read beyond the ends."""
    space = system.space
    if not (space and space.motions):
        return
    firsts = system.naming.blocks["state"]
    states = {name: (first, False) for name, first in firsts.items()}
    states |= {f"{name}_next": (first, True) for name, first in firsts.items()}
    for name, family in list(scope.items()):
        if not (isinstance(family, Family) and family.axes[-1].cells):
            continue
        if name == "x":
            beyond: Any = functools.partial(_positions, space)
        elif space.periodic:
            beyond = functools.partial(_wrapped, family)
        elif name in states:
            beyond = functools.partial(_of_state, family, space, *states[name])
        elif name in space.formulas:
            beyond = functools.partial(_by_formula, family, space.formulas[name], scope)
        else:
            beyond = functools.partial(_mirrored, family, system)
        scope[name] = dataclasses.replace(family, beyond=beyond)


def in_each_cell(name: str, formula: Expr, space: Space, scope: dict[str, Any]) -> Family:
    """The values of a name under a scheme file's [let] whose `formula` depends on the cell."""
    family = Family(name, (space.cells,), expand_unchecked(formula, [space.cells.index], scope))
    return dataclasses.replace(family, beyond=functools.partial(_by_formula, family, formula, scope))


def _positions(space: Space, shift: int) -> Exprs:
    return np.array([centre + const(shift * space.width) for centre in space.centres], object)


def _wrapped(family: Family, shift: int) -> Exprs:
    return np.roll(family.members, -shift, -1)


def _images(count: int, shift: int) -> Any:
    """For each cell, the number of the cell `shift` places on, or of its mirror image if that lies beyond an end."""
    if abs(shift) > count:
        raise InputError(f"it reads {abs(shift):,} cells away, and there are only {count:,}. Use more cells.")
    places = np.arange(count) + shift
    return np.where(places < 0, -1 - places, np.minimum(places, 2 * count - 1 - places))


def _mirrored(family: Family, system: System, shift: int) -> Exprs | None:
    """Extend a list of values by mirroring it. A list that depends on the states cannot be extended, and gives None."""
    has_states = any(map(dependence_on(system.y), family.members.flat))
    return None if has_states else family.members[..., _images(len(family.axes[-1]), shift)]


def _of_state(family: Family, space: Space, first: int, at_end: bool, shift: int) -> Exprs:
    """A state shifted by `shift` cells, with ghost values from its boundary conditions. `first` is its first number."""
    count = len(space.cells)
    rows = family.members[..., _images(count, shift)].reshape(-1, count)
    for row, motion in zip(rows, space.motions[first // count :], strict=False):
        for depth in range(abs(shift)):
            k = -shift - 1 - depth if shift < 0 else count - shift + depth
            row[k] = ghost(motion.ends[shift > 0], row[k], const((2 * depth + 1) * space.width / 2), at_end)
    return rows.reshape(family.members.shape)


def _by_formula(family: Family, formula: Expr, scope: dict[str, Any], shift: int) -> Exprs | None:
    """Extend a name by evaluating its formula `shift` cells away."""
    indices = [stratum.index for stratum in family.axes]
    items = (*map(Item, indices[:-1]), Item(indices[-1], shift))
    there = formula_at(formula, Pick(family.name, family.axes, items))
    return None if there is None else expand_unchecked(there, indices, scope)
