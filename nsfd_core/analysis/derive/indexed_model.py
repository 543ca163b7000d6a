"""A model with strata or cells as it was written: each name, flow and equation once, with its indices.

The expanded model, by contrast, is the `System` that runs, which has a separate state for each member.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.analysis.derive.indices import NoIndexedForm, atoms, items_of, mapped, merged, name_of, pick, read_at
from nsfd_core.analysis.derive.notation import unused
from nsfd_core.expr.graph import TIME, ZERO, Expr, Signed, dependence_on, substitute, symbol, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.signs import all_nonnegative, by_sign, nonnegative
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Axes, Exprs, Family, Index, Item, read_items
from nsfd_core.expr.templates import TERMS, expand, free_indices
from nsfd_core.model.reading.indexed_form import IndexedForm
from nsfd_core.model.reading.keys import read_key, split_key
from nsfd_core.model.spatial.cell_averages import CellAverager
from nsfd_core.model.system import System

_SAMPLES = 12  # The number of random points at which two formulas are compared.


class Equation(NamedTuple):
    """The equation `left` = `right`, for every value of the indices of `left`."""

    left: Expr
    right: Expr


class IndexedModel:
    """The model's indexed formulas, with the means to expand them and to compare them with the expanded model.

    A name under [let] or [series] stays a symbol or a pick here, and is not replaced by its formula. `listed` has the
    names whose values are given as lists. `heads` is a stand-in system with one state or parameter for each name, from
    which a notation takes its letters.
    """

    def __init__(self, system: System, form: IndexedForm) -> None:
        self.system, self.form, self.arrows, self.meanings = system, form, form.arrows, dict(form.meanings)
        self.scope: dict[str, Any] = {name: known for name, known in system.scope.items() if name != TERMS}
        self.taken, self._holds_a_state = set(self.scope), dependence_on(system.y)
        self._expansions: dict[tuple[Any, ...], Exprs] = {}
        self.states = [self.named(name) for name in system.naming.blocks["state"]]
        self.series = [self.named(name) for name in dict.fromkeys(split_key(x.name)[0] for x in system.series)]
        self.listed = [self.named(key) for key, value in form.lets.items() if value is None]
        self.lets, self.equations = self.rows(form.lets), self.rows(form.equations)
        others = [*system.naming.blocks["parameter"], *dict.fromkeys(split_key(name)[0] for name in system.lets)]
        self.heads = System(tuple(map(name_of, self.states)), tuple(name_of(self.named(n)) for n in others), ())
        self._random, self._values = np.random.default_rng(0), dict[Expr, Any]()
        self._values[TIME] = np.geomspace(0.07, 700, _SAMPLES)

    def named(self, key: str) -> Expr:
        """The symbol or pick that a key of the model's tables stands for. A bare name gets all its indices."""
        name = plain(split_key(key)[0])
        if isinstance(known := self.scope[name], Family):
            return _key_pick(plain(key), known.axes)
        return symbol(name) if symbol(name) in self.meanings else known

    def rows(self, table: Mapping[str, Any]) -> list[Equation]:
        return [Equation(self.named(key), value) for key, value in table.items() if isinstance(value, Expr)]

    def expanded(self, root: Expr, indices: Sequence[Index]) -> Exprs:
        """The expanded model's expression for `root` at each value of the `indices`, or an error if it has none."""
        if (key := (root, *indices)) not in self._expansions:
            resolved = mapped(root, lambda atom: self.meanings.get(atom, atom))
            self._expansions[key] = expand(resolved, indices, self.scope)
        return self._expansions[key]

    def members(self, root: Expr, left: Expr | None = None) -> list[Any]:
        """`expanded` as a flat list, over the free indices of `left`, or of `root` by default."""
        return list(self.expanded(root, free_indices(left or root)).flat)

    def depends_on_states(self, root: Expr) -> bool:
        named = (node for node in walk([root]) if node.op in ("symbol", "pick"))
        return any(isinstance(x, Expr) and self._holds_a_state(x) for node in named for x in self.members(node))

    def jumps(self, root: Expr) -> bool:
        """Whether `root` contains an inequality on the position x, so that a cell takes its mean value."""
        if not (space := self.system.space):
            return False
        written = space.written_out(self.form.with_lets_expanded(root), space.cells.index)
        return bool(CellAverager(space, self.scope).inequalities(written, space.cells.index))

    def places(self, state: Expr) -> list[int]:
        """The numbers of the members of `state` among the expanded model's states."""
        return [self.system.naming.place[member] for member in self.members(state) if isinstance(member, Expr)]

    def is_state(self, atom: Expr) -> bool:
        return atom.op in ("symbol", "pick") and plain(name_of(atom)) in self.system.naming.blocks["state"]

    def is_signed(self, state: Expr) -> bool:
        return bool(self.system.signed) and self.system.signed.issuperset(self.places(state))

    def declare(self, name: str, like: Expr, members: Sequence[Any]) -> Expr:
        """Add a new name with the free indices of `like` and the given `members`, and return its symbol or pick."""
        indices = sorted(free_indices(like), key=lambda index: index.stratum.cells)
        name, axes = unused(name, self.taken), tuple(index.stratum for index in indices)
        if not axes:
            self.meanings[symbol(name)] = members[0]
            return symbol(name)
        self.scope[name] = Family.of(name, axes, members)
        return pick(name, axes, map(Item, indices))

    def define(self, name: str, right: Expr) -> Equation:
        """Add a new name for the formula `right`, and return its defining equation."""
        indices = sorted(free_indices(right), key=lambda index: index.stratum.cells)
        return Equation(self.declare(name, right, list(self.expanded(right, indices).flat)), right)

    def inlined(self, root: Expr) -> Expr:
        """`root` with each [let] name replaced by its formula, unless the name is given by a list."""

        def change(atom: Expr) -> Expr:
            name = name_of(atom) if atom.op in ("symbol", "pick") else None
            rows = [row for row in self.lets if name_of(row.left) == name]
            if not (name and rows) or name in map(name_of, self.listed):
                return atom
            return self.inlined(read_at(merged(rows, self.named(name)), self.named(name), atom))

        return mapped(root, change)

    def masked_atoms(self, *roots: Expr, whole: Collection[str] = ("sum",)) -> tuple[list[Expr], dict[Expr, Expr]]:
        """Replace each atom by a plain symbol, so that algebra without indices applies.

        A symbol is signed unless its atom is known to be non-negative. Returns the new roots, and each symbol's atom.
        """
        every = dict.fromkeys(atom for root in roots for atom in atoms(root, whole))
        masks = {atom: symbol((str if self._nonnegative(atom) else Signed)(f".{k}")) for k, atom in enumerate(every)}
        return substitute(roots, masks), {mask: atom for atom, mask in masks.items()}

    def _nonnegative(self, atom: Expr) -> bool:
        if atom.args:
            return nonnegative(self.masked_atoms(atom.args[0] if atom.op == "sum" else atom)[0][0])
        return all(all_nonnegative(member for member in self.members(atom) if isinstance(member, Expr)))

    def by_sign(self, rate: Expr) -> list[Expr] | None:
        """Two non-negative parts whose difference is `rate`, or None if its form shows no such parts."""
        for form in (rate, self.inlined(rate)):
            (masked,), back = self.masked_atoms(form)
            if ways := by_sign(masked):
                return substitute(ways, back)
        return None

    def with_indices(self, root: Expr, state: Expr) -> Expr:
        """Turn a formula for the first member of `state` into one for every member, by making its labels indices."""
        axes = state.value.axes if state.op == "pick" else ()
        first = {(axis, 0): item for axis, item in zip(axes, items_of(state), strict=True)}

        def change(atom: Expr) -> Expr:
            family = self.scope.get(plain(split_key(atom.value)[0]))
            if not isinstance(family, Family):
                return atom
            at = np.unravel_index(list(family.members.flat).index(atom), family.members.shape)
            pairs = zip(family.axes, map(int, at), strict=True)
            return pick(family.name, family.axes, (first.get(pair, Item(None, pair[1])) for pair in pairs))

        return mapped(root, change)

    def sampled(self, roots: Iterable[Any]) -> Array:
        """Evaluate expressions of the expanded model at fixed random values of their symbols. An error gives NaN."""
        every = list(roots)
        expressions = [root if isinstance(root, Expr) else ZERO for root in every]
        for node in walk(expressions, self._values):
            if node.op == "symbol":
                signs = 1 if nonnegative(node) else self._random.choice([-1, 1], _SAMPLES)
                self._values[node] = signs * 10 ** self._random.uniform(-1.5, 0.5, _SAMPLES)
        found = np.empty((len(every), _SAMPLES))
        for k, value in enumerate(evaluate(expressions, self._values)):
            found[k] = value if isinstance(every[k], Expr) else np.nan
        return found

    def effective(self, rows: Sequence[Equation]) -> list[dict[int, int]]:
        """For each equation, the states for which no later equation overrides it.

        Each result maps a state's number to the position of that state among the members of the equation's left side.
        """
        owner = {i: (n, k) for n, row in enumerate(rows) for k, i in enumerate(self.places(row.left))}
        return [{i: k for i, (last, k) in owner.items() if last == n} for n in range(len(rows))]

    def check(self, rows: Sequence[Equation], right: Sequence[Expr]) -> None:
        """Raise NoIndexedForm unless `rows` agree at random points with `right`, each expanded state's formula."""
        for row, states in zip(rows, self.effective(rows), strict=True):
            members = self.members(row.right, row.left)
            if not agree(self.sampled(members[k] for k in states.values()), self.sampled(right[i] for i in states)):
                raise NoIndexedForm


def _key_pick(key: str, axes: Axes) -> Expr:
    """The pick that a key of a model's table, such as "S[age, north]", stands for."""
    name, brackets = split_key(key)
    given, indices = read_items(name, axes, brackets, {}) if brackets else [], iter(read_key(key, axes).indices)
    labels = {k: item for k, item in enumerate(given) if not item.of}
    return pick(name, axes, (labels.get(k) or Item(next(indices)) for k in range(len(axes))))


def agree(ours: Array, theirs: Array) -> bool:
    """Whether two arrays of samples agree to rounding wherever `theirs` is finite."""
    defined = np.isfinite(theirs)
    with np.errstate(all="ignore"):
        scale = np.where(defined, np.abs(theirs), 0).max(axis=1, keepdims=True)
        return bool((np.abs(ours - theirs) <= 1e-9 * scale + 1e-13)[defined].all())


Outline, Row = IndexedModel, Equation  # Pickles of release feeadcc use these names.
