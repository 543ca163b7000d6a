"""Diffusion and drift as flows between the cells j and j + 1, with a name for each coefficient."""

from __future__ import annotations

from collections.abc import Iterator

from nsfd_core.analysis.derive.indices import Uneven, items_of, mapped, name_of, pick, place, read_at, renamed
from nsfd_core.analysis.derive.outline import Outline, Row
from nsfd_core.expr.graph import ZERO, Expr, const, variation, walk, where
from nsfd_core.expr.parser import template
from nsfd_core.expr.strata import Item
from nsfd_core.expr.templates import free_indices
from nsfd_core.model.arrays import is_single
from nsfd_core.model.arrows import Arrow
from nsfd_core.model.cuts import Cutter
from nsfd_core.model.flows import ONE_UNIT
from nsfd_core.model.space import Space
from nsfd_core.model.transport import coefficients, harmonic_mean, paces_across


class Transport:
    """`rows` define the coefficients of the `arrows`. `labels` has the letter of each, and the state that it is of."""

    def __init__(self, outline: Outline, space: Space) -> None:
        self.outline, self.space, self.given = outline, space, outline.tables["space"]
        self.ends, self.cell, self.last = self.given.get("ends", "closed"), space.cells.index, len(space.cells) - 1
        self._check_diffusion()
        self.rows: list[Row] = []
        self.labels: dict[str, tuple[str, Expr | None]] = {}
        self._names: dict[Expr, Expr] = {}
        self.width = self._named("dx", None, const(space.width))
        self.arrows = [arrow for state in outline.states for arrow in self._arrows(state) if arrow.rate is not ZERO]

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

    def _coefficient(self, title: str, letter: str, state: Expr) -> Expr:
        outline, table = self.outline, self.given.get(title) or {}
        own = {key: value for key, value in table.items() if name_of(outline.whole(key)) == name_of(state)}
        if not own:
            return ZERO
        if outline.whole(last := [*own][-1]) is state and is_single(own[last]):
            return outline.parse(own[last])
        found = coefficients(own, title, outline.system.naming)
        name = outline.declare(f"space.{letter}", state, [found.get(i, ZERO) for i in outline.places(state)])
        self.labels[name_of(name)] = letter, state
        self.rows += [Row(name, ZERO)] * (len(found) < len(outline.places(state)))
        for key, value in own.items():
            left = read_at(name, state, outline.whole(key))
            if is_single(value):
                self.rows.append(Row(left, outline.parse(value)))
            else:
                outline.listed.append(left)
        return name

    def _on_face(self, letter: str, state: Expr, value: Expr) -> Expr:
        if self.cell not in free_indices(value):
            return value
        members = self.outline.members(value, state)
        harmonic = letter == "cf" and not any(map(variation(self.outline.system.y), members))
        mean = harmonic_mean if harmonic else lambda a, b: (a + b) / 2
        beyond = mean(value, self._at(value, 0)) if self.ends == "periodic" else value
        on_face = where(place(Item(self.cell)) < self.last, mean(value, self._onward(value)), beyond)
        return self._named(letter, state, on_face)

    def _check_diffusion(self) -> None:
        """No short formula gives a diffusion that jumps within a cell, or that varies with both x and the state."""
        system = self.outline.system
        cutter, moves = Cutter(self.space, system.scope), variation(system.y)
        for text in filter(is_single, (self.given.get("diffusion") or {}).values()):
            written = self.space.written_out(template(text, system.scope), self.cell)
            picks = (node.value for node in walk([written]) if node.op == "pick" and self.cell in node.value.indices)
            kinds = {any(map(moves, system.scope[own.name].members.flat)) for own in picks}
            if len(kinds) > 1 or len(cutter.pieces(written, self.cell)) > 1:
                raise Uneven

    def _arrows(self, state: Expr) -> Iterator[Arrow]:
        c, d = self._coefficient("diffusion", "c", state), self._coefficient("drift", "d", state)
        paces = paces_across(self.width, self._on_face("cf", state, c), self._on_face("df", state, d), 1)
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
                    if value == "outflow" and value not in self.outline.scope:
                        yield from self._outflow(state, chosen, side, d)
                    elif value != "closed":
                        yield from self._fixed_end(state, chosen, side, value, c, d)

    def _outflow(self, state: Expr, chosen: Expr, side: int, d: Expr) -> Iterator[Arrow]:
        end = pick(name_of(state), state.value.axes, [*items_of(chosen)[:-1], Item(None, side * self.last)])
        both = paces_across(self.width, ZERO, read_at(d, state, end), 1)
        yield _arrow(end, None, both[1 - side] * end)
        yield _arrow(None, end, both[side] * end)

    def _fixed_end(self, state: Expr, chosen: Expr, side: int, text: object, c: Expr, d: Expr) -> Iterator[Arrow]:
        x = const((self.space.left, self.space.right)[side])
        written = self.space.written_out(self.outline.parse(text), self.cell)
        value = mapped(written, lambda atom: x if atom.op == "pick" and name_of(atom) == "x" else atom)
        items = [*items_of(chosen)[:-1], Item(None, side * self.last)]
        end = pick(name_of(state), state.value.axes, items)
        paces = paces_across(self.width, read_at(c, state, end), read_at(d, state, end), 2)
        both = [self._named(letter, state, pace) for letter, pace in zip(("re", "le"), paces, strict=True)]
        yield _arrow(end, None, both[1 - side] * end)
        yield _arrow(None, end, both[side] * read_at(value, state, end))


def _arrow(source: Expr | None, target: Expr | None, rate: Expr) -> Arrow:
    sources, targets = ([(state, ONE_UNIT)] if state else [] for state in (source, target))
    return Arrow(sources, targets, rate, False, free_indices(*(state for state, _ in sources + targets)))
