"""A model's Jacobian as a sparse linear system, with the pattern of its LU factors."""

from __future__ import annotations

import heapq
from collections.abc import Sequence

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, fold, rebuild, symbol

_WIDEST = 16


def linearised(rhs: Sequence[Expr], y: Sequence[Expr]) -> list[dict[int, Expr]]:
    """The derivatives of each rate by position: the states, any further unknowns, then t.

    A part that depends on many states, such as a population's total, would fill every row that uses it. It
    becomes a further unknown instead, with a row of its own after the rates'.
    """
    reach = {state: frozenset([state]) for state in y}
    parts: dict[Expr, Expr] = {}
    meanings: dict[Expr, Expr] = {}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in CONDITIONS:
            return node
        built = rebuild(node, args)
        inputs = frozenset[Expr]().union(*(reach.get(arg, ()) for arg in args))
        if len(inputs) <= _WIDEST:
            reach.setdefault(built, inputs)
            return built
        unknown = symbol(f"part.{len(parts)}")
        parts[unknown], meanings[unknown], reach[unknown] = built, node, frozenset([unknown])
        return unknown

    rows = jacobian([*fold(rhs, rule), *parts.values()], [*y, *parts, TIME])
    return [dict(zip(row, fold(row.values(), rebuild, meanings), strict=True)) for row in rows]


def elimination(pattern: Sequence[set[int]]) -> tuple[list[int], list[list[int]]]:
    """An order of pivots on the diagonal that fills little, and each row of the factors, by place in that order."""
    across = [row - {i} for i, row in enumerate(pattern)]
    down: list[set[int]] = [set() for _ in pattern]
    for i, row in enumerate(across):
        for j in row:
            down[j].add(i)
    filled = [{i} for i in range(len(pattern))]

    def fill(k: int) -> int:
        return len(across[k]) * len(down[k])

    waiting = [(fill(k), k) for k in range(len(pattern))]
    heapq.heapify(waiting)
    place: dict[int, int] = {}
    while waiting:
        cost, k = heapq.heappop(waiting)
        if k in place or cost != fill(k):
            continue
        place[k] = len(place)
        filled[k] |= across[k]
        for i in down[k]:
            filled[i].add(k)
            across[i] |= across[k]
            across[i] -= {i, k}
        for j in across[k]:
            down[j] |= down[k]
            down[j] -= {j, k}
        for neighbour in down[k] | across[k]:
            heapq.heappush(waiting, (fill(neighbour), neighbour))
    return list(place), [sorted(place[j] for j in filled[k]) for k in place]
