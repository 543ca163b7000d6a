"""A model with strata or cells as it was written: each name, flow and equation once, with its indices."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.analysis.derive.indices import (
    Uneven,
    atoms,
    guarded,
    items_of,
    key_pick,
    mapped,
    name_of,
    pick,
    read_at,
    unlabelled,
    within,
)
from nsfd_core.analysis.derive.notation import unused
from nsfd_core.expr.graph import TIME, ZERO, Expr, Signed, substitute, symbol, variation, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.signs import all_nonnegative, by_sign, nonnegative
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Exprs, Family, Index, Item
from nsfd_core.expr.templates import TERMS, expand, free_indices
from nsfd_core.model.reading.indexed_form import IndexedForm
from nsfd_core.model.reading.keys import split_key
from nsfd_core.model.spatial.cuts import Cutter
from nsfd_core.model.system import System

_SAMPLES = 12


class Row(NamedTuple):
    """`left` = `right`, for every label of the indices of `left`."""

    left: Expr
    right: Expr


class Outline:
    """Here a name under [let] or [series] is a symbol or a pick, and is not put in.

    `heads` is a system with one state or parameter for each name, from which a notation takes its letters.
    """

    def __init__(self, system: System, form: IndexedForm) -> None:
        self.system, self.form, self.arrows, self.meanings = system, form, form.arrows, dict(form.meanings)
        self.scope: dict[str, Any] = {name: known for name, known in system.scope.items() if name != TERMS}
        self.taken, self._holds_a_state = set(self.scope), variation(system.y)
        self._expansions: dict[tuple[Any, ...], Exprs] = {}
        self.states = [self.whole(name) for name in system.naming.blocks["state"]]
        self.series = [self.whole(name) for name in dict.fromkeys(split_key(own.name)[0] for own in system.series)]
        self.listed = [self.whole(key) for key, value in form.lets.items() if value is None]
        self.lets, self.equations = self.rows(form.lets), self.rows(form.equations)
        others = [*system.naming.blocks["parameter"], *dict.fromkeys(split_key(name)[0] for name in system.lets)]
        self.heads = System(tuple(map(name_of, self.states)), tuple(name_of(self.whole(n)) for n in others), ())
        self._random, self._values = np.random.default_rng(0), dict[Expr, Any]()
        self._values[TIME] = np.geomspace(0.07, 700, _SAMPLES)

    def whole(self, key: str) -> Expr:
        """What a key stands for."""
        name = plain(split_key(key)[0])
        if isinstance(known := self.scope[name], Family):
            return key_pick(plain(key), known.axes)
        return symbol(name) if symbol(name) in self.meanings else known

    def rows(self, table: Mapping[str, Any]) -> list[Row]:
        return [Row(self.whole(key), value) for key, value in table.items() if isinstance(value, Expr)]

    def expanded(self, root: Expr, indices: Sequence[Index]) -> Exprs:
        """The model's own expression for each label of the `indices`, or an error where it has none."""
        if (key := (root, *indices)) not in self._expansions:
            meant = mapped(root, lambda atom: self.meanings.get(atom, atom))
            self._expansions[key] = expand(meant, indices, self.scope)
        return self._expansions[key]

    def members(self, root: Expr, left: Expr | None = None) -> list[Any]:
        return list(self.expanded(root, free_indices(left or root)).flat)

    def holds_a_state(self, root: Expr) -> bool:
        named = (node for node in walk([root]) if node.op in ("symbol", "pick"))
        return any(isinstance(own, Expr) and self._holds_a_state(own) for node in named for own in self.members(node))

    def jumps(self, root: Expr) -> bool:
        """Whether it has an inequality on x, so that a cell takes its mean."""
        if not (space := self.system.space):
            return False
        written = space.written_out(self.form.put_in(root), space.cells.index)
        return bool(Cutter(space, self.scope).inequalities(written, space.cells.index))

    def places(self, state: Expr) -> list[int]:
        return [self.system.naming.place[member] for member in self.members(state) if isinstance(member, Expr)]

    def is_state(self, atom: Expr) -> bool:
        return atom.op in ("symbol", "pick") and plain(name_of(atom)) in self.system.naming.blocks["state"]

    def is_signed(self, state: Expr) -> bool:
        return bool(self.system.signed) and self.system.signed.issuperset(self.places(state))

    def declare(self, name: str, like: Expr, members: Sequence[Any]) -> Expr:
        """A name that the model lacks, with the free indices of `like`."""
        indices = sorted(free_indices(like), key=lambda index: index.stratum.cells)
        name, axes = unused(name, self.taken), tuple(index.stratum for index in indices)
        if not axes:
            self.meanings[symbol(name)] = members[0]
            return symbol(name)
        self.scope[name] = Family.of(name, axes, members)
        return pick(name, axes, map(Item, indices))

    def define(self, name: str, right: Expr) -> Row:
        indices = sorted(free_indices(right), key=lambda index: index.stratum.cells)
        like = pick(name, tuple(index.stratum for index in indices), map(Item, indices))
        return Row(self.declare(name, like, self.members(right, like)), right)

    def inlined(self, root: Expr) -> Expr:
        """With each name of [let] put in, unless it is given by a list."""

        def change(atom: Expr) -> Expr:
            name = name_of(atom) if atom.op in ("symbol", "pick") else None
            rows = [row for row in self.lets if name_of(row.left) == name]
            if not (name and rows) or name in map(name_of, self.listed):
                return atom
            whole, value = self.whole(name), ZERO
            for left, right in rows:
                pairs = [(own.of, item) for own, item in zip(items_of(whole), items_of(left), strict=True) if own.of]
                labels = {own: item.shift for own, item in pairs if not item.of}
                chosen = [test for own, k in labels.items() for test in within(own, k, k)]
                value = guarded(unlabelled(read_at(right, left, whole), labels), chosen, value)
            return self.inlined(read_at(value, whole, atom))

        return mapped(root, change)

    def hidden(self, *roots: Expr, whole: Collection[str] = ("sum",)) -> tuple[list[Expr], dict[Expr, Expr]]:
        """With a symbol of the right sign for each atom, so that scalar algebra applies; and the way back."""
        every = dict.fromkeys(atom for root in roots for atom in atoms(root, whole))
        masks = {atom: symbol((str if self._nonnegative(atom) else Signed)(f".{k}")) for k, atom in enumerate(every)}
        return substitute(roots, masks), {mask: atom for atom, mask in masks.items()}

    def _nonnegative(self, atom: Expr) -> bool:
        if atom.args:
            return nonnegative(self.hidden(atom.args[0] if atom.op == "sum" else atom)[0][0])
        return all(all_nonnegative(member for member in self.members(atom) if isinstance(member, Expr)))

    def by_sign(self, rate: Expr) -> list[Expr] | None:
        for form in (rate, self.inlined(rate)):
            (masked,), back = self.hidden(form)
            if ways := by_sign(masked):
                return substitute(ways, back)
        return None

    def with_picks(self, root: Expr, state: Expr) -> Expr:
        """An expression of the expanded model, with the first labels of `state` turned into its indices."""
        axes = state.value.axes if state.op == "pick" else ()
        own = {(axis, 0): item for axis, item in zip(axes, items_of(state), strict=True)}

        def change(atom: Expr) -> Expr:
            family = self.scope.get(plain(split_key(atom.value)[0]))
            if not isinstance(family, Family):
                return atom
            at = np.unravel_index(list(family.members.flat).index(atom), family.members.shape)
            pairs = zip(family.axes, map(int, at), strict=True)
            return pick(family.name, family.axes, (own.get(pair, Item(None, pair[1])) for pair in pairs))

        return mapped(root, change)

    def sampled(self, roots: Iterable[Any]) -> Array:
        """Expressions of the expanded model at a few random values of all their symbols; NaN for an error."""
        every = list(roots)
        meant = [root if isinstance(root, Expr) else ZERO for root in every]
        for node in walk(meant, self._values):
            if node.op == "symbol":
                signs = 1 if nonnegative(node) else self._random.choice([-1, 1], _SAMPLES)
                self._values[node] = signs * 10 ** self._random.uniform(-1.5, 0.5, _SAMPLES)
        found = np.empty((len(every), _SAMPLES))
        for k, value in enumerate(evaluate(meant, self._values)):
            found[k] = value if isinstance(every[k], Expr) else np.nan
        return found

    def ruling(self, rows: Sequence[Row]) -> list[dict[int, int]]:
        """For each row of states, from each state that no later row overrides to its place among the row's."""
        owner = {i: (n, k) for n, row in enumerate(rows) for k, i in enumerate(self.places(row.left))}
        return [{i: k for i, (own, k) in owner.items() if own == n} for n in range(len(rows))]

    def check(self, rows: Sequence[Row], right: Sequence[Expr]) -> None:
        """That rows for the states say what the expanded model has for them."""
        for row, ruled in zip(rows, self.ruling(rows), strict=True):
            members = self.members(row.right, row.left)
            if not agree(self.sampled(members[k] for k in ruled.values()), self.sampled(right[i] for i in ruled)):
                raise Uneven


def agree(ours: Array, theirs: Array) -> bool:
    """To rounding, wherever the model's own are defined."""
    defined = np.isfinite(theirs)
    with np.errstate(all="ignore"):
        scale = np.where(defined, np.abs(theirs), 0).max(axis=1, keepdims=True)
        return bool((np.abs(ours - theirs) <= 1e-9 * scale + 1e-13)[defined].all())
