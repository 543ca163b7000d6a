"""What a scheme file reads beyond an end of the grid, as in u[x - 1] at the first cell: ghost cells."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME, ZERO, Expr, H, call, const, substitute, variation, where
from nsfd_core.expr.strata import Exprs, Family, Item, Pick
from nsfd_core.model.reading.arrays import unchecked
from nsfd_core.model.spatial.grid import End, Space, formula_at
from nsfd_core.model.system import System


def ghost(end: End, inside: Expr, distance: Expr, later: bool) -> Expr:
    """The value at that distance beyond an end, given the value as far inside it; `later` at the end of the step.

    Without drift it is the mirror image, about the value of a fixed end. With drift it follows the steady profile,
    which has no flux at a closed end, and which without diffusion carries a fixed value in unchanged.
    """
    if end.kind == "outflow":
        return inside
    (value,) = substitute([end.value], {TIME: TIME + H} if later else {})
    fixed = end.kind == "fixed"

    def scaled(factor: Expr | int) -> Expr:
        return value + (value - inside) * factor if fixed else inside * factor

    if end.drift is ZERO:
        return scaled(1)
    undiffused = _chosen(end.drift < 0, scaled(0), inside)
    if end.diffusion is ZERO:
        return undiffused
    peclet = call("abs", end.drift) * distance * (1 if fixed else 2) / end.diffusion
    growth = 1 + peclet + peclet * peclet / 2  # the exponential to second order, which cannot overflow
    diffused = _chosen(end.drift < 0, scaled(1 / growth), scaled(growth))
    return _chosen(call("eq", end.diffusion, 0), undiffused, diffused)


def _chosen(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    a, b = condition.args
    if a.op == b.op == "const":
        return then if (a.value < b.value if condition.op == "lt" else a is b) else otherwise
    return where(condition, then, otherwise)


def add_ghosts(scope: dict[str, Any], system: System) -> None:
    """Let each name in the scope that has a value in each cell go on beyond the ends."""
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
    """A scheme's own name whose `formula` depends on the cell."""
    family = Family(name, (space.cells,), unchecked(formula, [space.cells.index], scope))
    return dataclasses.replace(family, beyond=functools.partial(_by_formula, family, formula, scope))


def _positions(space: Space, shift: int) -> Exprs:
    return np.array([centre + const(shift * space.width) for centre in space.centres], object)


def _wrapped(family: Family, shift: int) -> Exprs:
    return np.roll(family.members, -shift, -1)


def _images(count: int, shift: int) -> Any:
    """For each cell, the one that is `shift` further on, or its mirror image in the end that it lies beyond."""
    if abs(shift) > count:
        raise InputError(f"it reads {abs(shift):,} cells away, and there are only {count:,}. Use more cells.")
    places = np.arange(count) + shift
    return np.where(places < 0, -1 - places, np.minimum(places, 2 * count - 1 - places))


def _mirrored(family: Family, system: System, shift: int) -> Exprs | None:
    """A table of numbers is mirrored. Nothing says what a table of formulas in the states is beyond an end."""
    moves = any(map(variation(system.y), family.members.flat))
    return None if moves else family.members[..., _images(len(family.axes[-1]), shift)]


def _of_state(family: Family, space: Space, first: int, later: bool, shift: int) -> Exprs:
    count = len(space.cells)
    rows = family.members[..., _images(count, shift)].reshape(-1, count)
    for row, motion in zip(rows, space.motions[first // count :], strict=False):
        for depth in range(abs(shift)):
            k = -shift - 1 - depth if shift < 0 else count - shift + depth
            row[k] = ghost(motion.ends[shift > 0], row[k], const((2 * depth + 1) * space.width / 2), later)
    return rows.reshape(family.members.shape)


def _by_formula(family: Family, formula: Expr, scope: dict[str, Any], shift: int) -> Exprs | None:
    indices = [stratum.index for stratum in family.axes]
    items = (*map(Item, indices[:-1]), Item(indices[-1], shift))
    there = formula_at(formula, Pick(family.name, family.axes, items))
    return None if there is None else unchecked(there, indices, scope)
