"""From flows with indices to what they add to and take from each state."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from fractions import Fraction

from nsfd_core.analysis.derive.indices import fresh, guarded, items_of, name_of, place, renamed, summed, within
from nsfd_core.analysis.derive.outline import Outline
from nsfd_core.expr.graph import ZERO, Expr, call, maximum, total
from nsfd_core.expr.strata import Index, Item
from nsfd_core.model.reading.arrows import Arrow


def change(arrow: Arrow) -> dict[Expr, Fraction]:
    """What one unit of it does to each state; a catalyst does not appear."""
    net: dict[Expr, Fraction] = {}
    for sign, side in ((-1, arrow.sources), (1, arrow.targets)):
        for state, count in side:
            net[state] = net.get(state, 0) + sign * count
    return {state: count for state, count in net.items() if count}


def directions(arrow: Arrow, outline: Outline) -> list[Arrow]:
    """As `one_way` parts each of its flows."""
    if not arrow.reversible or all(map(outline.is_signed, change(arrow))):
        return [arrow]
    forward, back = outline.by_sign(arrow.rate) or (maximum(arrow.rate, 0), maximum(-arrow.rate, 0))
    ways = arrow._replace(rate=forward), arrow._replace(sources=arrow.targets, targets=arrow.sources, rate=back)
    return [way for way in ways if way.rate is not ZERO]


def _ranges(arrow: Arrow) -> dict[Index, tuple[int, int]]:
    """The first and last place of each index at which no source or target falls off an end."""
    items = [item for state, _ in arrow.sources + arrow.targets for item in items_of(state)]
    shifts = {index: [0, *(item.shift for item in items if item.of == index)] for index in arrow.indices}
    return {index: (-min(own), len(index.stratum) - 1 - max(own)) for index, own in shifts.items()}


def _moves(arrow: Arrow) -> list[Expr]:
    """The condition under which a flow between members of one name joins two different ones."""
    states = [state for state, _ in arrow.sources + arrow.targets]
    if [n for _, n in arrow.sources] != [n for _, n in arrow.targets] or len(states) != 2:
        return []
    if name_of(states[0]) != name_of(states[1]):
        return []
    pairs = [(a, b) for a, b in zip(*map(items_of, states), strict=True) if a != b]
    if not pairs or any(a.of == b.of for a, b in pairs):
        return []
    return [call("not", functools.reduce(functools.partial(call, "and"), (_same(a, b) for a, b in pairs)))]


def _same(a: Item, b: Item) -> Expr:
    return call("eq", place(a), place(b))


def domain(arrow: Arrow) -> list[Expr]:
    """The conditions on its indices under which it is a flow."""
    return [c for index, span in _ranges(arrow).items() for c in within(index, *span)] + _moves(arrow)


def gathered(state: Expr, arrow: Arrow, member: Expr, amount: Expr) -> Expr:
    """The sum of `amount` over those flows of the arrow in which its `member` is `state`."""
    ranges, new, conditions = _ranges(arrow), dict[Index, Item](), list[Expr]()
    if any(low > high for low, high in ranges.values()):
        return ZERO
    indices = [item.of for item in items_of(state) if item.of]
    for own, (index, shift) in zip(indices, items_of(member), strict=True):
        if index is None:
            conditions += within(own, shift, shift)
        elif index in new:
            conditions.append(_same(Item(own, -shift), new[index]))
        else:
            new[index] = Item(own, -shift)
            conditions += within(own, ranges[index][0] + shift, ranges[index][1] + shift)
    added, inner = list[Index](), list[Expr]()
    for index in (index for index in arrow.indices if index not in new):
        added.append(fresh(index, indices + added))
        new[index] = Item(added[-1])
        inner += within(added[-1], *ranges[index])
    inner += [renamed(condition, new) for condition in _moves(arrow)]
    term = renamed(amount, new)
    return guarded(summed(guarded(term, inner), added), conditions) if added else guarded(term, conditions + inner)


def net_rate(state: Expr, rates: Iterable[tuple[Arrow, Expr]]) -> Expr:
    """How fast `state` changes while the arrows run at those rates."""
    parts = ((arrow, own, n, rate) for arrow, rate in rates for own, n in change(arrow).items())
    terms = (
        (n, gathered(state, arrow, own, abs(n) * r)) for arrow, own, n, r in parts if name_of(own) == name_of(state)
    )
    return total(term if n > 0 else -term for n, term in terms)
