"""Algebra on expressions that still contain their indices, such as S[age]*sum(I[b] for b in age).

A pick is a name with brackets, such as S[age + 1]. Each entry in the brackets is an item: an index with a shift, or a
fixed label. A place is the position of a label in its stratum, counted from 0. An arrow is a flow that
still has its indices.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Mapping

from nsfd_core.expr.graph import ZERO, Expr, call, const, substitute, symbol, walk, where
from nsfd_core.expr.strata import Axes, Index, Item, Pick
from nsfd_core.expr.templates import INDEXED, free_indices
from nsfd_core.model.reading.arrows import Arrow


class NoIndexedForm(Exception):
    """Raised when one formula cannot cover all labels, so that the report must list members or give only rules."""


def atoms(root: Expr, whole: Collection[str] = ("sum",)) -> list[Expr]:
    """The symbols, picks and indices in `root`. A node whose operator is in `whole` counts as one atom too."""
    closed = {node: None for node in walk([root]) if node.op in whole}
    nodes = [root, *(arg for node in walk([root], closed) for arg in node.args)]
    return [node for node in dict.fromkeys(nodes) if node.op in ("symbol", *INDEXED, *whole)]


def mapped(root: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """`root` with `change` applied to each symbol, pick and index, also inside sums."""

    def new(atom: Expr) -> Expr:
        return summed(mapped(atom.args[0], change), [atom.value]) if atom.op == "sum" else change(atom)

    return substitute([root], {atom: new(atom) for atom in atoms(root)})[0]


def summed(term: Expr, indices: Iterable[Index]) -> Expr:
    """The sum of `term` over each of the `indices`."""
    for index in indices if term is not ZERO else ():
        term = Expr("sum", (term,), index)
    return term


def pick(name: str, axes: Axes, items: Iterable[Item]) -> Expr:
    return Expr("pick", value=Pick(name, axes, tuple(items)))


def items_of(node: Expr) -> tuple[Item, ...]:
    return node.value.items if node.op == "pick" else ()


def name_of(node: Expr) -> str:
    return node.value.name if node.op == "pick" else node.value


def at_stage(state: Expr, stage: str) -> Expr:
    """The same member of `state` at a `stage` of the step: "next", "fed" or "mid"."""
    name = f"{name_of(state)}.{stage}"
    return pick(name, state.value.axes, items_of(state)) if state.op == "pick" else symbol(name)


def place(item: Item) -> Expr:
    """An expression for the position of an item in its stratum."""
    return Expr("place", value=item.of) + item.shift if item.of else const(item.shift)


def unused_index(index: Index, taken: Collection[Index | None]) -> Index:
    """`index`, with primes added until it is not among the `taken` indices."""
    while index in taken:
        index = Index(index.name + "'", index.stratum)
    return index


def renamed(root: Expr, new: Mapping[Index, Item]) -> Expr:
    """`root` with each free index in `new` replaced by its item. Summation indices are renamed to avoid a clash."""

    def moved(item: Item, size: int) -> Item:
        if item.of is None or item.of not in new:
            return item
        found = Item(new[item.of].of, new[item.of].shift + item.shift)
        if not found.of and not 0 <= found.shift < size:
            raise NoIndexedForm
        return found

    def change(atom: Expr) -> Expr:
        if atom.op == "pick":
            name, axes, items = atom.value
            return pick(name, axes, (moved(item, len(axis)) for item, axis in zip(items, axes, strict=True)))
        if atom.op == "sum":
            inner = {index: new.get(index, Item(index)) for index in free_indices(atom)}
            bound = unused_index(atom.value, [item.of for item in inner.values()])
            return summed(renamed(atom.args[0], inner | {atom.value: Item(bound)}), [bound])
        if atom.op == "symbol" or atom.value not in new:
            return atom
        item = new[atom.value]
        if atom.op == "place":
            return place(item)
        numbers = [float(label) for label in atom.value.stratum.labels]
        if not item.of:
            return const(numbers[item.shift])
        offset = const(numbers[1 % len(numbers)] - numbers[0]) * abs(item.shift)  # This assumes evenly spaced labels.
        return call("sub" if item.shift < 0 else "add", Expr("index", value=item.of), offset)

    return substitute([root], {atom: change(atom) for atom in atoms(root)})[0]


def read_at(formula: Expr, left: Expr, there: Expr) -> Expr:
    """Given that `left` = `formula` for all values of its indices, the formula for the member `there`."""
    pairs = zip(items_of(left), items_of(there), strict=True)
    return renamed(formula, {old.of: item for old, item in pairs if old.of})


def unlabelled(root: Expr, labels: Mapping[Index, int]) -> Expr:
    """`root` with fixed labels turned into indices. `labels` gives the place that each index is known to have."""
    known = {(index.stratum, Item(None, k)): Item(index) for index, k in labels.items()}

    def change(atom: Expr) -> Expr:
        if atom.op != "pick":
            return atom
        name, axes, items = atom.value
        return pick(name, axes, (known.get(pair, pair[1]) for pair in zip(axes, items, strict=True)))

    return mapped(root, change)


def within(index: Index, low: int, high: int) -> list[Expr]:
    """The conditions under which `index` lies between the places `low` and `high`, inclusive."""
    at, last = place(Item(index)), len(index.stratum) - 1
    if low == high and last:
        return [call("eq", at, low)]
    return [at > low - 1] * (low > 0) + [at < high + 1] * (high < last)


def all_of(conditions: Iterable[Expr]) -> Expr:
    return functools.reduce(functools.partial(call, "and"), conditions)


def only_if(value: Expr, conditions: Iterable[Expr], otherwise: Expr = ZERO) -> Expr:
    """`value` if all the `conditions` hold, and else `otherwise`."""
    every = list(dict.fromkeys(conditions))
    return where(all_of(every), value, otherwise) if every else value


def merged(equations: Iterable[tuple[Expr, Expr]], full: Expr) -> Expr:
    """One conditional formula for `full`, from `equations` for some of its members. The last that applies wins."""
    value = ZERO
    for left, right in equations:
        pairs = zip(items_of(full), items_of(left), strict=True)
        labels = {index.of: item.shift for index, item in pairs if index.of and not item.of}
        chosen = [test for index, k in labels.items() for test in within(index, k, k)]
        value = only_if(unlabelled(read_at(right, left, full), labels), chosen, value)
    return value


def _ranges(arrow: Arrow) -> dict[Index, tuple[int, int]]:
    """For each index, the first and last place at which every source and target of the arrow exists."""
    items = [item for state, _ in arrow.sources + arrow.targets for item in items_of(state)]
    shifts = {index: [0, *(item.shift for item in items if item.of == index)] for index in arrow.indices}
    return {index: (-min(by), len(index.stratum) - 1 - max(by)) for index, by in shifts.items()}


def _distinct(arrow: Arrow) -> list[Expr]:
    """For an arrow between members of one name, such as A[a] -> A[b], the condition that the two members differ."""
    states = [state for state, _ in arrow.sources + arrow.targets]
    same_amounts = [n for _, n in arrow.sources] == [n for _, n in arrow.targets]
    if not same_amounts or len(states) != 2 or name_of(states[0]) != name_of(states[1]):
        return []
    pairs = [(a, b) for a, b in zip(*map(items_of, states), strict=True) if a != b]
    if not pairs or any(a.of == b.of for a, b in pairs):
        return []
    return [call("not", all_of(_same(a, b) for a, b in pairs))]


def _same(a: Item, b: Item) -> Expr:
    return call("eq", place(a), place(b))


def domain(arrow: Arrow) -> list[Expr]:
    """The conditions on the arrow's indices under which it is a flow of the model."""
    return [c for index, span in _ranges(arrow).items() for c in within(index, *span)] + _distinct(arrow)


def summed_into(state: Expr, arrow: Arrow, member: Expr, amount: Expr) -> Expr:
    """The sum of `amount` over those flows of `arrow` whose source or target `member` is equal to `state`."""
    ranges, new, conditions = _ranges(arrow), dict[Index, Item](), list[Expr]()
    if any(low > high for low, high in ranges.values()):
        return ZERO
    indices = [item.of for item in items_of(state) if item.of]
    for at, (index, shift) in zip(indices, items_of(member), strict=True):
        if index is None:
            conditions += within(at, shift, shift)
        elif index in new:
            conditions.append(_same(Item(at, -shift), new[index]))
        else:
            new[index] = Item(at, -shift)
            conditions += within(at, ranges[index][0] + shift, ranges[index][1] + shift)
    added, inner = list[Index](), list[Expr]()
    for index in (index for index in arrow.indices if index not in new):
        added.append(unused_index(index, indices + added))
        new[index] = Item(added[-1])
        inner += within(added[-1], *ranges[index])
    inner += [renamed(condition, new) for condition in _distinct(arrow)]
    term = renamed(amount, new)
    return only_if(summed(only_if(term, inner), added), conditions) if added else only_if(term, conditions + inner)
