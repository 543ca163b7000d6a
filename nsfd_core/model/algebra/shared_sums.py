"""Two shortcuts that keep the algebra fast for models with many patches or cells.

`expand_rhs` multiplies equations out, except for a long sum that many of them share, such as the mean over all
patches. Expanding that sum everywhere would take quadratic time. A product keeps the sum as one factor only if its
expansion has a term that no other product can cancel, so the linear invariants come out the same.

`without_exchange` leaves out diffusion-like flows, which on a grid are most of the terms. If states exchange in both
directions at constant per-capita rates, then in a conserved total each state's weight is a mean of its neighbours'
weights. So all those weights are equal, and the exchange cancels in every conserved total.
"""

from __future__ import annotations

import collections
from collections.abc import Callable, Sequence
from fractions import Fraction

from nsfd_core.expr.graph import LONG, TIME, Expr, dependence_on, fold, walk
from nsfd_core.expr.signs import all_nonnegative
from nsfd_core.graphs import components
from nsfd_core.model.algebra.terms import MAX_TERMS, Expander, Product, Terms, combine
from nsfd_core.model.flows import Flow, right_hand_sides


def expand_rhs(rhs: Sequence[Expr], y: Sequence[Expr], keeps_signs: bool = False) -> tuple[list[Terms], Expander]:
    """The terms of each right-hand side, and the Expander that gave them. For `keeps_signs`, see `Expander`."""
    varies = dependence_on(y)
    if candidates := _long_and_shared(rhs, varies):
        expand = Expander(y if keeps_signs else None)
        expanded = {node: expand(node) for node in candidates}
        sums = {node: terms for node, terms in expanded.items() if len(terms) > LONG and min(terms.values()) > 0}
        sums = {expand.keep_whole(node): terms for node, terms in sums.items()}
        rows = [expand(equation) for equation in rhs]
        if (unsafe := _must_expand(rows, sums, varies)) is not None:
            expansions = {product: _with_sum_expanded(product, sums) for product in unsafe}
            return [combine((n, expansions.get(p) or {p: Fraction(1)}) for p, n in row.items()) for row in rows], expand
    expand = Expander(y if keeps_signs else None)
    return [expand(equation) for equation in rhs], expand


def _long_and_shared(rhs: Sequence[Expr], varies: Callable[[Expr], bool]) -> list[Expr]:
    """The subexpressions that depend on states, would expand into many terms, and are used in many places."""
    if len(rhs) <= LONG:
        return []
    uses: collections.Counter[Expr] = collections.Counter()
    branches: list[Expr] = []

    def length(node: Expr, inner: list[int]) -> int:
        """An upper bound on the number of terms that the node expands into. This also fills `uses`."""
        if inner and max(inner) > LONG:
            uses.update(arg for arg, size in zip(node.args, inner, strict=True) if size > LONG)
        if node.op == "where" and varies(node.args[0]):
            branches.extend(node.args[1:])  # a sum inside a branch could not be expanded afterwards
        match node.op:
            case "add" | "sub":
                return min(inner[0] + inner[1], MAX_TERMS)
            case "mul":
                return min(inner[0] * inner[1], MAX_TERMS)
        return inner[0] if node.op in ("div", "neg") else 1

    lengths: dict[Expr, int] = {}
    fold(rhs, length, lengths)
    enclosed = set(walk(branches))
    shared = (node for node, count in uses.items() if count > LONG)
    return [node for node in shared if lengths[node] < MAX_TERMS and varies(node) and node not in enclosed]


def _must_expand(rows: Sequence[Terms], sums: dict[Expr, Terms], varies: Callable[[Expr], bool]) -> set[Product] | None:
    """The products whose shared sum must be expanded, because all its terms might cancel against other products.

    The result is None if that cannot be decided cheaply. Products are compared only by their factors that contain
    states (their keys), so that the answer holds for all parameter values.
    """
    keys = {product: product.split(varies)[0] for row in rows for product in row}
    members = {node: {term.split(varies)[0]: None for term in terms} for node, terms in sums.items()}
    holders: dict[tuple[Expr, bool], list[tuple[Expr, Product]]] = {}
    for node, terms in members.items():
        for term in terms:
            for factor, n in term.factors.items():
                holders.setdefault((factor, n > 0), []).append((node, term))

    split: dict[Product, tuple[Expr, Product]] = {}  # each key that contains a shared sum, as (sum, cofactor)
    for key in keys.values():
        if inside := [factor for factor, n in key.factors.items() if factor in sums and n > 0]:
            cofactor = key / Product({inside[0]: 1})
            if any((f in sums and n > 0) or (f, n < 0) in holders for f, n in cofactor.factors.items()):
                return None
            split[key] = inside[0], cofactor
    present, pairs = set(keys.values()), set(split.values())

    def is_unique(node: Expr, cofactor: Product, term: Product) -> bool:
        """Whether cofactor*term, one term in the expansion of cofactor*node, can come from no other product."""
        whole = cofactor * term
        others = [pair for f, n in whole.factors.items() for pair in holders.get((f, n > 0), ())]
        rivals = {(other, whole / part) for other, part in others} | {(other, whole) for other in sums}
        return bool(term.factors) and whole not in present and rivals & pairs == {(node, cofactor)}

    safe = {
        key: bool(cofactor.factors) and any(is_unique(node, cofactor, term) for term in members[node])
        for key, (node, cofactor) in split.items()
    }
    # In S*(sum - I), where the sum includes I, the two terms S*I must cancel before terms are paired into flows.
    for row in rows:
        for product in (p for p in row if safe.get(keys[p])):
            node, cofactor = split[keys[product]]
            if any(n * row[product] < 0 and keys[p] / cofactor in members[node] for p, n in row.items()):
                safe[keys[product]] = False
    return {product for product, key in keys.items() if not safe.get(key, True)}


def _with_sum_expanded(product: Product, sums: dict[Expr, Terms]) -> Terms:
    node = next(factor for factor, n in product.factors.items() if factor in sums and n > 0)
    cofactor = product / Product({node: 1})
    return {cofactor * term: number for term, number in sums[node].items()}


def without_exchange(flows: Sequence[Flow], y: Sequence[Expr]) -> tuple[list[Terms], list[tuple[int, ...]]] | None:
    """The right-hand sides multiplied out without the exchange flows, and the classes of states that those flows join.

    The result is None if there is no exchange, or if leaving it out might miss a conserved total.
    """
    varies, transfers = dependence_on([*y, TIME]), dict[Flow, tuple[int, int]]()
    for flow in flows:
        if flow.rate.op == "mul" and (ends := flow.unit_transfer):
            per_capita, source = flow.rate.args
            if source is y[ends[0]] and not varies(per_capita):
                transfers[flow] = ends
    links = set(transfers.values())
    exchange = {flow: (i, j) for flow, (i, j) in transfers.items() if (j, i) in links}
    rates = list(dict.fromkeys(flow.rate.args[0] for flow in exchange))
    if not (rates and all(all_nonnegative(rates))):
        return None
    rows, expand = expand_rhs(right_hand_sides((flow for flow in flows if flow not in exchange), len(y)), y)
    coefficients = {product for per_capita in rates for product in expand(per_capita)}
    for key, coefficient in (product.split(varies) for product in {product for row in rows for product in row}):
        if coefficient in coefficients and list(key.factors.values()) == [1]:  # this term could cancel an exchange term
            return None
    return (rows, components(exchange.values(), len(y))) if all(map(expand, rates)) else None
