"""The order in which to eliminate a sparse linear system."""

from __future__ import annotations

import heapq
from collections.abc import Sequence, Set


def elimination(pattern: Sequence[Set[int]]) -> tuple[list[int], list[list[int]]]:
    """An order of pivots on the diagonal that fills little, and each row of the factors, by place in that order.

    `pattern` gives the columns of each row's entries. The next pivot is the one of least Markowitz count.
    """
    across = [set(row) - {i} for i, row in enumerate(pattern)]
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
