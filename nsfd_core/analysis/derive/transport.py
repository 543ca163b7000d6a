"""Diffusion and drift as indexed flows between the cells j and j + 1, with a name for each coefficient.

The rates come from the formulas of `model/spatial/transport.py`, which builds the same flows cell by cell.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from nsfd_core.analysis.derive.indexed_model import Equation, IndexedModel
from nsfd_core.analysis.derive.indices import atoms, mapped, name_of, place, read_at, renamed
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
    transfer_rates,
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
    """The `arrows` of transport, and the equations `rows` that define their coefficients.

    `labels` has each coefficient's key in MEANINGS and the state that it belongs to. `averaged` lists each diffusion
    coefficient whose means have no short formula, with the names of its means on a face and at a boundary.
    """

    def __init__(self, model: IndexedModel, space: Space) -> None:
        self.model, self.space, self.ends = model, space, model.form.ends
        self.cell, self.last = space.cells.index, len(space.cells) - 1
        self.averaged: list[tuple[Expr, Expr, Expr]] = []
        self.rows: list[Equation] = []
        self.labels: dict[str, tuple[str, Expr | None]] = {}
        self._names: dict[Expr, Expr] = {}
        self._means: dict[Expr, Expr] = {}  # The call of hmean that is printed for each harmonic mean.
        self.width = self._named("dx", None, const(space.width))
        self.arrows = [arrow for state in model.states for arrow in self._arrows(state) if arrow.rate is not ZERO]
        self.rows = [Equation(left, replaced(right, self._means)) for left, right in self.rows]

    def _named(self, letter: str, state: Expr | None, value: Expr) -> Expr:
        """A name for `value`. Equal values share one name, and 0 stays 0."""
        if value is not ZERO and value not in self._names:
            self.rows.append(self.model.define(f"space.{letter}", value))
            self._names[value] = self.rows[-1].left
            self.labels[name_of(self.rows[-1].left)] = letter, state
        return self._names.get(value, ZERO)

    def _at(self, root: Expr, cell: int) -> Expr:
        return renamed(root, {self.cell: Item(None, cell)})

    def _lines(self, title: str, state: Expr) -> dict[str, Any]:
        """The entries for `state` in the model's table `title`, which is diffusion or drift."""
        table = self.model.form.coefficients[title]
        return {key: value for key, value in table.items() if name_of(self.model.named(key)) == name_of(state)}

    def _resolved(self, lines: dict[str, Any]) -> dict[str, Any]:
        """The `lines` with each symbol replaced by its meaning, as the expanded model reads them."""
        return {key: self.model.form.with_lets_expanded(x) if isinstance(x, Expr) else x for key, x in lines.items()}

    def _declared(self, letter: str, state: Expr, members: list[Expr]) -> Expr:
        """A name for a coefficient that has no single formula, but a value for each member of `state`."""
        name = self.model.declare(f"space.{letter}", state, members)
        self.labels[name_of(name)] = letter, state
        return name

    def _formula(self, lines: dict[str, Any], state: Expr) -> Expr | None:
        """The formula that holds for every member of `state`, or None if there is none or it jumps inside a cell."""
        key, value = [*lines.items()][-1]
        is_one = self.model.named(key) is state and isinstance(value, Expr)
        return value if is_one and not self.model.jumps(value) else None

    def _coefficient(self, title: str, letter: str, state: Expr) -> Expr:
        """The diffusion or drift of `state`. One that varies between cells gets a name, as several rates use it."""
        model, lines = self.model, self._lines(title, state)
        if not lines:
            return ZERO
        if value := self._formula(lines, state):
            return self._named(letter, state, value) if value.args and self.cell in free_indices(value) else value
        found = coefficients(self._resolved(lines), title, model.system.naming)
        name = self._declared(letter, state, [found.get(i, ZERO) for i in model.places(state)])
        self.rows += [Equation(name, ZERO)] * (len(found) < len(model.places(state)))
        for key, value in lines.items():
            left = read_at(name, state, model.named(key))
            if isinstance(value, Expr):
                self.rows.append(Equation(left, value))
            else:
                model.listed.append(left)
        return name

    def _on_face(self, letter: str, state: Expr, value: Expr, mean: Callable[[Item], Expr]) -> Expr:
        """A coefficient on the face after cell j. `mean` gives its value between cell j and another cell."""
        if self.cell not in free_indices(value):
            return value
        beyond = mean(Item(None, 0)) if self.ends == "periodic" else value
        return self._named(letter, state, where(place(Item(self.cell)) < self.last, mean(Item(self.cell, 1)), beyond))

    def _diffusion(self, state: Expr) -> tuple[Expr, Expr]:
        """The diffusion coefficient on the face after a cell, and in the outer half of a cell at a boundary."""
        model, lines = self.model, self._lines("diffusion", state)
        c = self._coefficient("diffusion", "c", state)
        formulas = [x for x in lines.values() if isinstance(x, Expr)]
        reads = [atom for x in formulas for atom in atoms(self.space.written_out(x, self.cell))]
        kinds = {model.depends_on_states(atom) for atom in reads if self.cell in free_indices(atom)}
        by_cell = len(formulas) < len(lines) or any(self.cell not in free_indices(model.named(key)) for key in lines)
        mixed = True in kinds and (by_cell or False in kinds)  # The diffusion depends on both the states and x.
        if any(map(model.jumps, formulas)) or mixed and not self._formula(lines, state):
            found, n = diffusion_of(self._resolved(lines), self.space, model.system.naming), self.last + 1
            cells = [found.get(i, Halves()) for i in model.places(state)]
            faces = [face_diffusion(x, cells[k - k % n + (k + 1) % n]) for k, x in enumerate(cells)]
            outer = [x.right if k % n else x.left for k, x in enumerate(cells)]
            self.averaged.append((c, self._declared("cf", state, faces), self._declared("ce", state, outer)))
            return self.averaged[-1][1:]

        def beside(other: Item, states: bool) -> Expr:
            """The diffusion with the states of the `other` cell if `states`, and otherwise with its position."""
            if not mixed:
                return renamed(c, {self.cell: other}) if states == (True in kinds) else c
            written = self.space.written_out(formulas[-1], self.cell)
            moved = (atom for atom in atoms(written) if model.depends_on_states(atom) == states)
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
        right, left = map(self._named, "rl", (state, state), transfer_rates(self.width, face, drift, 1))
        onward = renamed(state, {self.cell: Item(self.cell, 1)})
        yield _arrow(state, onward, right * state)
        yield _arrow(onward, state, left * onward)
        if self.ends == "periodic":
            first, last = self._at(state, 0), self._at(state, self.last)
            yield _arrow(last, first, self._at(right, self.last) * last)
            yield _arrow(first, last, self._at(left, self.last) * first)
        ends: list[tuple[Expr, Any]] = [(state, ("outflow", "outflow"))] * (self.ends == "outflow")
        if isinstance(self.ends, dict):
            ends = [(self.model.named(key), pair) for key, pair in self.ends.items()]
        for members, pair in ends:
            for side, value in enumerate(pair if name_of(members) == name_of(state) else ()):
                if value == "outflow" or isinstance(value, Expr):
                    yield from self._boundary(state, self._at(members, side * self.last), side, value, c, d)

    def _boundary(self, state: Expr, end: Expr, side: int, value: Expr | str, c: Expr, d: Expr) -> list[Arrow]:
        """The flows out of and into the cell `end`, on the left (`side` 0) or right, for a fixed value or outflow."""
        if isinstance(value, str):  # Only drift crosses an outflow boundary, and it brings in the cell's own value.
            beyond, rates = end, [*transfer_rates(self.width, ZERO, read_at(d, state, end), 1)]
        else:
            x, written = const((self.space.left, self.space.right)[side]), self.space.written_out(value, self.cell)
            beyond = read_at(mapped(written, lambda a: x if a.op == "pick" and name_of(a) == "x" else a), state, end)
            rates = [*transfer_rates(self.width, read_at(c, state, end), read_at(d, state, end), 2)]
            rates = [self._named(letter, state, rate) for letter, rate in zip(("re", "le"), rates, strict=True)]
        return [_arrow(end, None, rates[1 - side] * end), _arrow(None, end, rates[side] * beyond)]


def _arrow(source: Expr | None, target: Expr | None, rate: Expr) -> Arrow:
    sources, targets = ([(state, ONE_UNIT)] if state else [] for state in (source, target))
    return Arrow(sources, targets, rate, False, free_indices(*(state for state, _ in sources + targets)))
