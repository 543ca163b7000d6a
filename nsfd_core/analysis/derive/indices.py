"""Algebra on expressions whose indices are left in."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Mapping

from nsfd_core.expr.graph import ZERO, Expr, call, const, substitute, symbol, walk, where
from nsfd_core.expr.strata import Axes, Index, Item, Pick, read_items
from nsfd_core.expr.templates import INDEXED, free_indices
from nsfd_core.model.reading.keys import read_key, split_key


class Uneven(Exception):
    """The labels need different formulas."""


def atoms(root: Expr, whole: Collection[str] = ("sum",)) -> list[Expr]:
    """Its symbols, picks and indices, and the nodes of the kinds that are kept `whole`, without looking into those."""
    closed = {node: None for node in walk([root]) if node.op in whole}
    nodes = [root, *(arg for node in walk([root], closed) for arg in node.args)]
    return [node for node in dict.fromkeys(nodes) if node.op in ("symbol", *INDEXED, *whole)]


def mapped(root: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """With `change` applied to each symbol, pick and index, within sums too."""

    def new(atom: Expr) -> Expr:
        return summed(mapped(atom.args[0], change), [atom.value]) if atom.op == "sum" else change(atom)

    return substitute([root], {atom: new(atom) for atom in atoms(root)})[0]


def summed(term: Expr, indices: Iterable[Index]) -> Expr:
    for index in indices if term is not ZERO else ():
        term = Expr("sum", (term,), index)
    return term


def pick(name: str, axes: Axes, items: Iterable[Item]) -> Expr:
    return Expr("pick", value=Pick(name, axes, tuple(items)))


def key_pick(key: str, axes: Axes) -> Expr:
    """What a key of a table stands for."""
    name, brackets = split_key(key)
    given, indices = read_items(name, axes, brackets, {}) if brackets else [], iter(read_key(key, axes).indices)
    labels = {k: item for k, item in enumerate(given) if not item.of}
    return pick(name, axes, (labels.get(k) or Item(next(indices)) for k in range(len(axes))))


def items_of(node: Expr) -> tuple[Item, ...]:
    return node.value.items if node.op == "pick" else ()


def name_of(node: Expr) -> str:
    return node.value.name if node.op == "pick" else node.value


def at_stage(state: Expr, stage: str) -> Expr:
    name = f"{name_of(state)}.{stage}"
    return pick(name, state.value.axes, items_of(state)) if state.op == "pick" else symbol(name)


def place(item: Item) -> Expr:
    return Expr("place", value=item.of) + item.shift if item.of else const(item.shift)


def fresh(index: Index, taken: Collection[Index | None]) -> Index:
    while index in taken:
        index = Index(index.name + "'", index.stratum)
    return index


def renamed(root: Expr, new: Mapping[Index, Item]) -> Expr:
    """With those items in place of its free indices."""

    def moved(item: Item, size: int) -> Item:
        if item.of is None or item.of not in new:
            return item
        found = Item(new[item.of].of, new[item.of].shift + item.shift)
        if not found.of and not 0 <= found.shift < size:
            raise Uneven
        return found

    def change(atom: Expr) -> Expr:
        if atom.op == "pick":
            name, axes, items = atom.value
            return pick(name, axes, (moved(item, len(axis)) for item, axis in zip(items, axes, strict=True)))
        if atom.op == "sum":
            inner = {index: new.get(index, Item(index)) for index in free_indices(atom)}
            bound = fresh(atom.value, [item.of for item in inner.values()])
            return summed(renamed(atom.args[0], inner | {atom.value: Item(bound)}), [bound])
        if atom.op == "symbol" or atom.value not in new:
            return atom
        item = new[atom.value]
        if atom.op == "place":
            return place(item)
        numbers = [float(label) for label in atom.value.stratum.labels]
        if not item.of:
            return const(numbers[item.shift])
        offset = const(numbers[1 % len(numbers)] - numbers[0]) * abs(item.shift)  # right for evenly spaced labels
        return call("sub" if item.shift < 0 else "add", Expr("index", value=item.of), offset)

    return substitute([root], {atom: change(atom) for atom in atoms(root)})[0]


def read_at(formula: Expr, left: Expr, there: Expr) -> Expr:
    """The `formula` of `left`, which has an index for each stratum, at the items of `there`."""
    pairs = zip(items_of(left), items_of(there), strict=True)
    return renamed(formula, {own.of: item for own, item in pairs if own.of})


def unlabelled(root: Expr, labels: Mapping[Index, int]) -> Expr:
    """With each of those indices in place of the label that it is known to be at."""
    known = {(index.stratum, Item(None, k)): Item(index) for index, k in labels.items()}

    def change(atom: Expr) -> Expr:
        if atom.op != "pick":
            return atom
        name, axes, items = atom.value
        return pick(name, axes, (known.get(pair, pair[1]) for pair in zip(axes, items, strict=True)))

    return mapped(root, change)


def within(index: Index, low: int, high: int) -> list[Expr]:
    """The conditions under which an index is at one of those places."""
    at, last = place(Item(index)), len(index.stratum) - 1
    if low == high and last:
        return [call("eq", at, low)]
    return [at > low - 1] * (low > 0) + [at < high + 1] * (high < last)


def guarded(value: Expr, conditions: Iterable[Expr], otherwise: Expr = ZERO) -> Expr:
    every = list(dict.fromkeys(conditions))
    return where(functools.reduce(functools.partial(call, "and"), every), value, otherwise) if every else value
