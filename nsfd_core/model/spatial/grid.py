"""Space in one dimension: equal cells, and what holds at its two ends."""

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
from nsfd_core.model.spatial.cuts import Cutter

_KEYS = ("x", "cells", "ends", "diffusion", "drift")


class End(NamedTuple):
    """Of one state. The coefficients are those beside it, and the drift is counted outward."""

    kind: Literal["closed", "outflow", "fixed", "periodic"]
    diffusion: Expr = ZERO
    drift: Expr = ZERO
    value: Expr = ZERO


class Motion(NamedTuple):
    """Of one state over all cells: its left and its right end, and each (diffusion, drift) that a face has."""

    ends: tuple[End, End]
    faces: tuple[tuple[Expr, Expr], ...]


@dataclass(frozen=True, eq=False)
class Space:
    """`variables`, `formulas` and `motions` are filled while the model is read. An older pickle lacks them."""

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
        """The time and the states."""
        return {TIME}

    @lazy
    def formulas(self) -> dict[str, Expr]:
        """The template of each name under [let] that has one for all cells."""
        return {}

    @lazy
    def motions(self) -> list[Motion]:
        """In the order of the states."""
        return []

    @property
    def periodic(self) -> bool:
        return any(motion.ends[0].kind == "periodic" for motion in self.motions)

    def averaged(self, template: Expr, scope: Mapping[str, Any]) -> tuple[Expr, Mapping[str, Any]]:
        cutter = Cutter(self, scope)
        return cutter.averaged(template), cutter.scope

    def written_out(self, template: Expr, index: Index) -> Expr:
        """With the `formulas` put in where it reads them in the cell `index`, so that their x can be seen."""
        picks = [node for node in walk([template]) if node.op == "pick" and node.value.name in self.formulas]
        here = (node for node in picks if node.value.items[-1] == Item(index))
        meanings = {node: formula_at(self.formulas[node.value.name], node.value) for node in here}
        return replaced(template, {node: self.written_out(own, index) for node, own in meanings.items() if own})


def formula_at(formula: Expr, pick: Pick) -> Expr | None:
    """What a pick of the name with that formula stands for; None if renaming its indices does not give that."""
    items = dict(zip((s.index for s in pick.axes), pick.items, strict=True))
    new: dict[Expr, Expr] = {}
    for node in walk([formula]) if any(item != Item(index) for index, item in items.items()) else ():
        if node.op == "pick":
            own = (items[i.of]._replace(shift=items[i.of].shift + i.shift) if i.of in items else i
                   for i in node.value.items)  # fmt: skip
            new[node] = Expr("pick", value=node.value._replace(items=tuple(own)))
        elif node.op in INDEXED and node.value in (*items, *pick.indices):  # a sum over it, or its label
            return None
    return replaced(formula, new)


def without_cell(first_member: str) -> str:
    """S for S[1], and S[child] for S[child,1]."""
    return first_member[:-3] + "]" * first_member.endswith(",1]")


def read_space(given: object) -> Space | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or is_single(given.get("x")) or len(given["x"]) != 2 or "cells" not in given:
        raise InputError("it needs its two ends and its number of cells, such as x = [0, 10] and cells = 100.")
    check_keys(given, _KEYS)
    with located("x"):
        left, right = (const(parse_number(end, {})).value for end in given["x"])
        if not left < right:
            raise InputError(f"it runs from {float(left):g} to {float(right):g}. Give the lower end first.")
    count = given["cells"]
    if not isinstance(count, numbers.Integral) or not 2 <= int(count) <= MAX_LABELS:
        raise InputError(f"cells is {quoted(count)}. Give a whole number from 2 to {MAX_LABELS:,}.")
    return Space(left, right, Stratum("x", tuple(map(str, range(1, int(count) + 1))), cells=True))
