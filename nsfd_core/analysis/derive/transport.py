"""Diffusion and drift as flows between the cells j and j + 1, with a name for each coefficient."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from nsfd_core.analysis.derive.indices import atoms, mapped, name_of, place, read_at, renamed
from nsfd_core.analysis.derive.outline import Outline, Row
from nsfd_core.expr.graph import ZERO, Expr, const, where
from nsfd_core.expr.strata import Item
from nsfd_core.expr.templates import free_indices, replaced
from nsfd_core.model.flows import ONE_UNIT
from nsfd_core.model.reading.arrows import Arrow
from nsfd_core.model.spatial.grid import Space
from nsfd_core.model.spatial.transport import (
    Halves,
    coefficients,
    diffusion_of,
    face_diffusion,
    harmonic_mean,
    paces_across,
)

HARMONIC_MEAN = "hmean"
MEANINGS = {
    "dx": "the width of a cell",
    "c": "a diffusion coefficient",
    "d": "a drift velocity",
    "cf": "a diffusion coefficient on the face between a cell and the next",
    "df": "a drift velocity on the face between a cell and the next",
    "ce": "a diffusion coefficient at a boundary",
    "r": "a per-capita rate of moving to a neighbouring cell",
    "l": "a per-capita rate of moving to the cell on the left",
    "re": "a per-capita rate of moving across a boundary",
    "le": "a per-capita rate of moving across a boundary to the left",
}


class Transport:
    """`rows` define the coefficients of the `arrows`. `labels` has the letter of each, and the state that it is of.

    `averaged` has each diffusion whose means have no short formula, with its names on a face and at an end.
    """

    def __init__(self, outline: Outline, space: Space) -> None:
        self.outline, self.space, self.ends = outline, space, outline.form.ends
        self.cell, self.last = space.cells.index, len(space.cells) - 1
        self.averaged: list[tuple[Expr, Expr, Expr]] = []
        self.rows: list[Row] = []
        self.labels: dict[str, tuple[str, Expr | None]] = {}
        self._names: dict[Expr, Expr] = {}
        self._means: dict[Expr, Expr] = {}  # how each harmonic mean is printed
        self.width = self._named("dx", None, const(space.width))
        self.arrows = [arrow for state in outline.states for arrow in self._arrows(state) if arrow.rate is not ZERO]
        self.rows = [Row(left, replaced(right, self._means)) for left, right in self.rows]

    def _named(self, letter: str, state: Expr | None, value: Expr) -> Expr:
        if value is not ZERO and value not in self._names:
            self.rows.append(self.outline.define(f"space.{letter}", value))
            self._names[value] = self.rows[-1].left
            self.labels[name_of(self.rows[-1].left)] = letter, state
        return self._names.get(value, ZERO)

    def _at(self, root: Expr, cell: int) -> Expr:
        return renamed(root, {self.cell: Item(None, cell)})

    def _onward(self, root: Expr) -> Expr:
        return renamed(root, {self.cell: Item(self.cell, 1)})

    def _lines(self, title: str, state: Expr) -> dict[str, Any]:
        table = self.outline.form.coefficients[title]
        return {key: value for key, value in table.items() if name_of(self.outline.whole(key)) == name_of(state)}

    def _put_in(self, lines: dict[str, Any]) -> dict[str, Any]:
        return {key: self.outline.form.put_in(own) if isinstance(own, Expr) else own for key, own in lines.items()}

    def _declared(self, letter: str, state: Expr, members: list[Expr]) -> Expr:
        name = self.outline.declare(f"space.{letter}", state, members)
        self.labels[name_of(name)] = letter, state
        return name

    def _formula(self, lines: dict[str, Any], state: Expr) -> Expr | None:
        """The one that holds for all members of the state, if there is one and it does not jump inside a cell."""
        key, value = [*lines.items()][-1]
        is_one = self.outline.whole(key) is state and isinstance(value, Expr)
        return value if is_one and not self.outline.jumps(value) else None

    def _coefficient(self, title: str, letter: str, state: Expr) -> Expr:
        """A formula that varies from cell to cell gets a name, since the faces and the ends repeat it."""
        outline, lines = self.outline, self._lines(title, state)
        if not lines:
            return ZERO
        if value := self._formula(lines, state):
            return self._named(letter, state, value) if value.args and self.cell in free_indices(value) else value
        found = coefficients(self._put_in(lines), title, outline.system.naming)
        name = self._declared(letter, state, [found.get(i, ZERO) for i in outline.places(state)])
        self.rows += [Row(name, ZERO)] * (len(found) < len(outline.places(state)))
        for key, value in lines.items():
            left = read_at(name, state, outline.whole(key))
            if isinstance(value, Expr):
                self.rows.append(Row(left, value))
            else:
                outline.listed.append(left)
        return name

    def _on_face(self, letter: str, state: Expr, value: Expr, mean: Callable[[Item], Expr]) -> Expr:
        """`mean` gives it between the cell j and another."""
        if self.cell not in free_indices(value):
            return value
        beyond = mean(Item(None, 0)) if self.ends == "periodic" else value
        return self._named(letter, state, where(place(Item(self.cell)) < self.last, mean(Item(self.cell, 1)), beyond))

    def _diffusion(self, state: Expr) -> tuple[Expr, Expr]:
        """On the face after a cell, and in the outer half of a cell at an end."""
        outline, lines = self.outline, self._lines("diffusion", state)
        c = self._coefficient("diffusion", "c", state)
        formulas = [own for own in lines.values() if isinstance(own, Expr)]
        reads = [atom for own in formulas for atom in atoms(self.space.written_out(own, self.cell))]
        kinds = {outline.holds_a_state(atom) for atom in reads if self.cell in free_indices(atom)}
        by_cell = len(formulas) < len(lines) or any(self.cell not in free_indices(outline.whole(key)) for key in lines)
        mixed = True in kinds and (by_cell or False in kinds)  # it varies with both the state and x
        if any(map(outline.jumps, formulas)) or mixed and not self._formula(lines, state):
            found, n = diffusion_of(self._put_in(lines), self.space, outline.system.naming), self.last + 1
            cells = [found.get(i, Halves()) for i in outline.places(state)]
            faces = [face_diffusion(own, cells[k - k % n + (k + 1) % n]) for k, own in enumerate(cells)]
            outer = [own.right if k % n else own.left for k, own in enumerate(cells)]
            self.averaged.append((c, self._declared("cf", state, faces), self._declared("ce", state, outer)))
            return self.averaged[-1][1:]

        def beside(other: Item, states: bool) -> Expr:
            """The diffusion with either the `states` or the position of another cell."""
            if not mixed:
                return renamed(c, {self.cell: other}) if states == (True in kinds) else c
            written = self.space.written_out(formulas[-1], self.cell)
            moved = (atom for atom in atoms(written) if outline.holds_a_state(atom) == states)
            return replaced(written, {atom: renamed(atom, {self.cell: other}) for atom in moved})

        def mean(other: Item) -> Expr:
            before = Halves(right=c, right_beside=beside(other, states=True))
            after = Halves(left=renamed(c, {self.cell: other}), left_beside=beside(other, states=False))
            for a, b in ((before.right, after.left_beside), (before.right_beside, after.left)):
                if a is not b:
                    self._means[harmonic_mean(a, b)] = Expr(HARMONIC_MEAN, (a, b))
            return face_diffusion(before, after)

        return self._on_face("cf", state, c, mean), c

    def _arrows(self, state: Expr) -> Iterator[Arrow]:
        (face, c), d = self._diffusion(state), self._coefficient("drift", "d", state)
        drift = self._on_face("df", state, d, lambda other: (d + renamed(d, {self.cell: other})) / 2)
        paces = paces_across(self.width, face, drift, 1)
        right, left = self._named("r", state, paces[0]), self._named("l", state, paces[1])
        onward, first, last = self._onward(state), self._at(state, 0), self._at(state, self.last)
        yield _arrow(state, onward, right * state)
        yield _arrow(onward, state, left * onward)
        if self.ends == "periodic":
            yield _arrow(last, first, self._at(right, self.last) * last)
            yield _arrow(first, last, self._at(left, self.last) * first)
        for side in (0, 1) if self.ends == "outflow" else ():
            yield from self._outflow(state, state, side, d)
        for key, pair in self.ends.items() if isinstance(self.ends, dict) else ():
            if name_of(chosen := self.outline.whole(key)) == name_of(state):
                for side, value in enumerate(pair):
                    if value == "outflow":
                        yield from self._outflow(state, chosen, side, d)
                    elif isinstance(value, Expr):
                        yield from self._fixed_end(state, chosen, side, value, c, d)

    def _outflow(self, state: Expr, chosen: Expr, side: int, d: Expr) -> Iterator[Arrow]:
        end = self._at(chosen, side * self.last)
        both = paces_across(self.width, ZERO, read_at(d, state, end), 1)
        yield _arrow(end, None, both[1 - side] * end)
        yield _arrow(None, end, both[side] * end)

    def _fixed_end(self, state: Expr, chosen: Expr, side: int, given: Expr, c: Expr, d: Expr) -> Iterator[Arrow]:
        x = const((self.space.left, self.space.right)[side])
        written = self.space.written_out(given, self.cell)
        value = mapped(written, lambda atom: x if atom.op == "pick" and name_of(atom) == "x" else atom)
        end = self._at(chosen, side * self.last)
        paces = paces_across(self.width, read_at(c, state, end), read_at(d, state, end), 2)
        both = [self._named(letter, state, pace) for letter, pace in zip(("re", "le"), paces, strict=True)]
        yield _arrow(end, None, both[1 - side] * end)
        yield _arrow(None, end, both[side] * read_at(value, state, end))


def _arrow(source: Expr | None, target: Expr | None, rate: Expr) -> Arrow:
    sources, targets = ([(state, ONE_UNIT)] if state else [] for state in (source, target))
    return Arrow(sources, targets, rate, False, free_indices(*(state for state, _ in sources + targets)))
