"""Equations multiplied out, but for a long sum that many of them use, such as the mean over all patches.

Multiplying that out would take the square of the model's size. It stays one factor only where that hides nothing:
where the product has a term that no other can cancel, so that the totals and the laws come out the same.

The exchange between cells or patches is left out too, where it can be. Where states give to each other in both
directions, at rates in proportion to what they hold, a conserved total must weigh them all alike: a state's weight is
a mean of its neighbours'. The exchange then cancels in every such total. On a grid it is most of the terms.
"""

from __future__ import annotations

import collections
from collections.abc import Callable, Sequence
from fractions import Fraction

from nsfd_core.expr.graph import LONG, TIME, Expr, fold, variation, walk
from nsfd_core.expr.signs import all_nonnegative
from nsfd_core.graphs import components
from nsfd_core.model.algebra.terms import MAX_TERMS, Expander, Product, Terms, combine
from nsfd_core.model.flows import Flow, right_hand_sides


def expand_sides(sides: Sequence[Expr], y: Sequence[Expr], keeps_signs: bool = False) -> tuple[list[Terms], Expander]:
    """The terms of each side, and the Expander that gave them."""
    varies = variation(y)
    if candidates := _long_and_shared(sides, varies):
        expand = Expander(y if keeps_signs else None)
        expanded = {node: expand(node) for node in candidates}
        sums = {node: terms for node, terms in expanded.items() if len(terms) > LONG and min(terms.values()) > 0}
        sums = {expand.keep_whole(node): terms for node, terms in sums.items()}
        rows = [expand(side) for side in sides]
        if (hiding := _hiding(rows, sums, varies)) is not None:
            opened = {product: _opened(product, sums) for product in hiding}
            return [combine((n, opened.get(p) or {p: Fraction(1)}) for p, n in row.items()) for row in rows], expand
    expand = Expander(y if keeps_signs else None)
    return [expand(side) for side in sides], expand


def _long_and_shared(sides: Sequence[Expr], varies: Callable[[Expr], bool]) -> list[Expr]:
    if len(sides) <= LONG:
        return []
    uses: collections.Counter[Expr] = collections.Counter()
    branches: list[Expr] = []

    def length(node: Expr, inner: list[int]) -> int:
        if inner and max(inner) > LONG:
            uses.update(arg for arg, size in zip(node.args, inner, strict=True) if size > LONG)
        if node.op == "where" and varies(node.args[0]):
            branches.extend(node.args[1:])  # these become one factor with their condition, and cannot be opened again
        match node.op:
            case "add" | "sub":
                return min(inner[0] + inner[1], MAX_TERMS)
            case "mul":
                return min(inner[0] * inner[1], MAX_TERMS)
        return inner[0] if node.op in ("div", "neg") else 1

    lengths: dict[Expr, int] = {}
    fold(sides, length, lengths)
    enclosed = set(walk(branches))
    return [
        n for n, count in uses.items() if count > LONG and lengths[n] < MAX_TERMS and varies(n) and n not in enclosed
    ]


def _hiding(rows: Sequence[Terms], sums: dict[Expr, Terms], varies: Callable[[Expr], bool]) -> set[Product] | None:
    """The products that must be multiplied out after all; None if that cannot be told cheaply.

    Products are compared by their `keys`, the factors that hold states, so that the answer holds for any parameters.
    """
    keys = {product: product.split(varies)[0] for row in rows for product in row}
    members = {node: {term.split(varies)[0]: None for term in terms} for node, terms in sums.items()}
    holders: dict[tuple[Expr, bool], list[tuple[Expr, Product]]] = {}
    for node, terms in members.items():
        for term in terms:
            for factor, n in term.factors.items():
                holders.setdefault((factor, n > 0), []).append((node, term))

    split: dict[Product, tuple[Expr, Product]] = {}  # each key that holds a sum, as that sum and the rest
    for key in keys.values():
        if inside := [factor for factor, n in key.factors.items() if factor in sums and n > 0]:
            rest = key / Product({inside[0]: 1})
            if any((f in sums and n > 0) or (f, n < 0) in holders for f, n in rest.factors.items()):
                return None
            split[key] = inside[0], rest
    present, pairs = set(keys.values()), set(split.values())

    def is_own(node: Expr, rest: Product, term: Product) -> bool:
        whole = rest * term
        others = [pair for f, n in whole.factors.items() for pair in holders.get((f, n > 0), ())]
        rivals = {(other, whole / part) for other, part in others} | {(other, whole) for other in sums}
        return bool(term.factors) and whole not in present and rivals & pairs == {(node, rest)}

    safe = {
        key: bool(rest.factors) and any(is_own(node, rest, term) for term in members[node])
        for key, (node, rest) in split.items()
    }
    # In S*(sum - I), the two parts must cancel before they are paired into flows.
    for row in rows:
        for product in (p for p in row if safe.get(keys[p])):
            node, rest = split[keys[product]]
            if any(n * row[product] < 0 and keys[p] / rest in members[node] for p, n in row.items()):
                safe[keys[product]] = False
    return {product for product, key in keys.items() if not safe.get(key, True)}


def _opened(product: Product, sums: dict[Expr, Terms]) -> Terms:
    node = next(factor for factor, n in product.factors.items() if factor in sums and n > 0)
    rest = product / Product({node: 1})
    return {rest * term: number for term, number in sums[node].items()}


def without_exchange(flows: Sequence[Flow], y: Sequence[Expr]) -> tuple[list[Terms], list[tuple[int, ...]]] | None:
    """The terms of the other flows, and the classes of states that exchange joins; None if that might miss a total."""
    varies, transfers = variation([*y, TIME]), dict[Flow, tuple[int, int]]()
    for flow in flows:
        if flow.rate.op == "mul" and (ends := flow.unit_transfer):
            pace, source = flow.rate.args
            if source is y[ends[0]] and not varies(pace):
                transfers[flow] = ends
    links = set(transfers.values())
    exchange = {flow: (i, j) for flow, (i, j) in transfers.items() if (j, i) in links}
    paces = list(dict.fromkeys(flow.rate.args[0] for flow in exchange))
    if not (paces and all(all_nonnegative(paces))):
        return None
    rows, expand = expand_sides(right_hand_sides((flow for flow in flows if flow not in exchange), len(y)), y)
    coefficients = {product for pace in paces for product in expand(pace)}
    for key, coefficient in (product.split(varies) for product in {product for row in rows for product in row}):
        if coefficient in coefficients and list(key.factors.values()) == [1]:  # it could cancel a term of the exchange
            return None
    return (rows, components(exchange.values(), len(y))) if all(map(expand, paces)) else None
