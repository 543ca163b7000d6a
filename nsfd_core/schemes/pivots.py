"""Chooses the order in which to eliminate the unknowns of a sparse linear system."""

from __future__ import annotations

import heapq
from collections.abc import Sequence, Set

LARGE = 200  # Up to this many unknowns, unrolled code is faster than loops and still short enough to optimise.


def elimination(pattern: Sequence[Set[int]], in_large: bool = False) -> tuple[list[int], list[list[int]]]:
    """An order of diagonal pivots with little fill-in, and the columns in each row of the LU factors in that order.

    `pattern` gives the columns of each row's entries. The next pivot is the one with the lowest Markowitz count. In a
    large system, or `in_large` a block of one, a tie goes to the pivot that depends on the shortest chain of earlier
    pivots. On a line of cells that picks every second cell, then every second cell of the rest, as cyclic reduction
    does. The pivots of one such round are independent, so they can run as one loop.
    """
    in_row = [set(row) - {i} for i, row in enumerate(pattern)]
    in_column: list[set[int]] = [set() for _ in pattern]
    for i, row in enumerate(in_row):
        for j in row:
            in_column[j].add(i)
    filled = [{i} for i in range(len(pattern))]

    large, rounds = in_large or len(pattern) > LARGE, [0] * len(pattern)

    def fill(k: int) -> tuple[int, int]:
        count = len(in_row[k]) * len(in_column[k])
        return (max(count, 4), rounds[k]) if large else (count, 0)

    queue = [(fill(k), k) for k in range(len(pattern))]
    heapq.heapify(queue)
    place: dict[int, int] = {}
    while queue:
        cost, k = heapq.heappop(queue)
        if k in place or cost != fill(k):
            continue
        place[k] = len(place)
        filled[k] |= in_row[k]
        for i in in_column[k]:
            filled[i].add(k)
            in_row[i] |= in_row[k]
            in_row[i] -= {i, k}
        for j in in_row[k]:
            in_column[j] |= in_column[k]
            in_column[j] -= {j, k}
        for neighbour in in_column[k] | in_row[k]:
            rounds[neighbour] = max(rounds[neighbour], rounds[k] + 1)
            heapq.heappush(queue, (fill(neighbour), neighbour))
    return list(place), [sorted(place[j] for j in filled[k]) for k in place]
