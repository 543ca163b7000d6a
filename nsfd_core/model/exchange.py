"""The terms of a large model's equations, without the exchange between its cells or patches.

Where states give to each other in both directions, at rates in proportion to what they hold, a conserved total must
weigh them all alike: a state's weight is a mean of its neighbours'. The exchange then cancels in every such total, and
need not be multiplied out. On a grid it is most of the terms.
"""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.expr.graph import TIME, Expr, variation
from nsfd_core.expr.signs import all_nonnegative
from nsfd_core.model.flows import Flow, joined, right_hand_sides
from nsfd_core.model.shared_sums import expand_sides
from nsfd_core.model.terms import Terms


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
    return (rows, joined(exchange.values(), len(y))) if all(map(expand, paces)) else None
