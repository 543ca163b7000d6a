"""The order in which to eliminate a sparse linear system."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Sequence, Set

LARGE = 200  # unknowns. Up to here, code without loops is short enough to optimise, and takes fewer operations


def elimination(pattern: Sequence[Set[int]], in_large: bool = False) -> tuple[list[int], list[list[int]]]:
    """An order of pivots on the diagonal that fills little, and each row of the factors, by place in that order.

    `pattern` gives the columns of each row's entries. The next pivot is the one of least Markowitz count. In a
    large system, or a part of one, a tie goes to the one that waits for the fewest others: every second cell of a
    row, then every second of the rest. Such a round has no order of its own, and so runs as one loop.
    """
    across = [set(row) - {i} for i, row in enumerate(pattern)]
    down: list[set[int]] = [set() for _ in pattern]
    for i, row in enumerate(across):
        for j in row:
            down[j].add(i)
    filled = [{i} for i in range(len(pattern))]

    large, rounds = in_large or len(pattern) > LARGE, [0] * len(pattern)

    def fill(k: int) -> tuple[int, int]:
        count = len(across[k]) * len(down[k])
        return (max(count, 4), rounds[k]) if large else (count, 0)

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
            rounds[neighbour] = max(rounds[neighbour], rounds[k] + 1)
            heapq.heappush(waiting, (fill(neighbour), neighbour))
    return list(place), [sorted(place[j] for j in filled[k]) for k in place]


def blocks(onward: Sequence[Collection[int]], back: Sequence[Collection[int]]) -> list[list[int]]:
    """The groups in which each leads to every other, each after all that lead to it (Kosaraju's two searches)."""
    finished, seen = [], set[int]()
    stack = [(k, False) for k in reversed(range(len(onward)))]
    while stack:
        k, done = stack.pop()
        if done:
            finished.append(k)
        elif k not in seen:
            seen.add(k)
            stack += [(k, True), *((j, False) for j in onward[k])]
    found = []
    for first in (k for k in reversed(finished) if k in seen):
        seen.remove(first)
        for k in (group := [first]):
            group += [i for i in back[k] if i in seen]
            seen.difference_update(back[k])
        found.append(sorted(group))
    return found
