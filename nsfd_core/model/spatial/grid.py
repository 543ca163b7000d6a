"""The grid of a spatial model: equal cells on an interval, and the boundary conditions at its two ends."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, check_keys, located, quoted
from nsfd_core.expr.graph import TIME, ZERO, Expr, const, walk
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import parse_number
from nsfd_core.expr.strata import Index, Item, Pick, Stratum
from nsfd_core.expr.templates import INDEXED, replaced
from nsfd_core.lazy import lazy
from nsfd_core.model.reading.arrays import is_single
from nsfd_core.model.reading.keys import MAX_LABELS
from nsfd_core.model.spatial.cell_averages import CellAverager

_KEYS = ("x", "cells", "ends", "diffusion", "drift")


class End(NamedTuple):
    """The boundary condition of one state at one end.

    `diffusion` and `drift` are the coefficients in the cell at that end, with the drift positive outward. `value` is
    the boundary value of a "fixed" (Dirichlet) end.
    """

    kind: Literal["closed", "outflow", "fixed", "periodic"]
    diffusion: Expr = ZERO
    drift: Expr = ZERO
    value: Expr = ZERO


class Motion(NamedTuple):
    """The transport of one state: its two boundary conditions, and the distinct (diffusion, drift) at cell faces."""

    ends: tuple[End, End]
    faces: tuple[tuple[Expr, Expr], ...]


@dataclass(frozen=True, eq=False)
class Space:
    """The interval from `left` to `right`, divided into equal `cells`.

    `variables`, `formulas` and `motions` start empty and are filled while the model is read. They are not fields,
    because pickles of earlier releases lack them.
    """

    left: Fraction
    right: Fraction
    cells: Stratum

    @property
    def width(self) -> Fraction:
        return (self.right - self.left) / len(self.cells)

    @lazy
    def centres(self) -> list[Expr]:
        first, width = self.left + self.width / 2, self.width
        return [const(first + k * width) for k in range(len(self.cells))]

    @property
    def x(self) -> Array:
        return np.array([float(centre.value) for centre in self.centres])

    @lazy
    def variables(self) -> set[Expr]:
        """The symbols of t and of the states."""
        return {TIME}

    @lazy
    def formulas(self) -> dict[str, Expr]:
        """The template of each name under [let] that is given by one expression for all cells."""
        return {}

    @lazy
    def motions(self) -> list[Motion]:
        """The transport of each state, in the order of [initial], with one entry for all of a state's cells."""
        return []

    @property
    def periodic(self) -> bool:
        return any(motion.ends[0].kind == "periodic" for motion in self.motions)

    def averaged(self, template: Expr, scope: Mapping[str, Any]) -> tuple[Expr, Mapping[str, Any]]:
        """The template with jumps in x averaged over each cell, and the scope in which to expand it."""
        averager = CellAverager(self, scope)
        return averager.averaged(template), averager.scope

    def written_out(self, template: Expr, index: Index) -> Expr:
        """The template with the `formulas` substituted in the cell `index`, so that their use of x can be seen."""
        picks = [node for node in walk([template]) if node.op == "pick" and node.value.name in self.formulas]
        here = (node for node in picks if node.value.items[-1] == Item(index))
        meanings = {node: formula_at(self.formulas[node.value.name], node.value) for node in here}
        return replaced(template, {node: self.written_out(f, index) for node, f in meanings.items() if f})


def formula_at(formula: Expr, pick: Pick) -> Expr | None:
    """The `formula` of a name, with its indices replaced by those of `pick`, such as k[x + 1].

    The result is None if the formula sums over one of those indices or uses its label, since renaming is then not
    enough.
    """
    items = dict(zip((s.index for s in pick.axes), pick.items, strict=True))
    new: dict[Expr, Expr] = {}
    for node in walk([formula]) if any(item != Item(index) for index, item in items.items()) else ():
        if node.op == "pick":
            renamed = (items[i.of]._replace(shift=items[i.of].shift + i.shift) if i.of in items else i
                   for i in node.value.items)  # fmt: skip
            new[node] = Expr("pick", value=node.value._replace(items=tuple(renamed)))
        elif node.op in INDEXED and node.value in (*items, *pick.indices):
            return None
    return replaced(formula, new)


def without_cell(first_member: str) -> str:
    """A state's name without the cell, from the name of its first cell: S for S[1], and S[child] for S[child,1]."""
    return first_member[:-3] + "]" * first_member.endswith(",1]")


def read_space(given: object) -> Space | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or is_single(given.get("x")) or len(given["x"]) != 2 or "cells" not in given:
        raise InputError("a grid needs its two ends and its number of cells, such as x = [0, 10] and cells = 100.")
    check_keys(given, _KEYS)
    with located("x"):
        left, right = (const(parse_number(end, {})).value for end in given["x"])
        if not left < right:
            raise InputError(f"the interval runs from {float(left):g} to {float(right):g}. Give the lower end first.")
    count = given["cells"]
    if not isinstance(count, numbers.Integral) or not 2 <= int(count) <= MAX_LABELS:
        raise InputError(f"cells is {quoted(count)}. Give a whole number from 2 to {MAX_LABELS:,}.")
    return Space(left, right, Stratum("x", tuple(map(str, range(1, int(count) + 1))), cells=True))
