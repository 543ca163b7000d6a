"""Searches in graphs, such as that of the flows between states.

They are written in plain Python, since importing `scipy.sparse.csgraph` takes longer than solving most models.
"""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def reachable(starts: Iterable[Node], successors: Callable[[Node], Iterable[Node]]) -> set[Node]:
    """The `starts` and every node that can be reached from them. `successors` is called once for each such node."""
    seen = frontier = set(starts)
    while frontier := {other for node in frontier for other in successors(node) if other not in seen}:
        seen |= frontier
    return seen


def components(links: Iterable[Iterable[int]], size: int) -> list[tuple[int, ...]]:
    """The connected components of the numbers below `size`, in order. Each link joins all the numbers in it."""
    group = [[i] for i in range(size)]
    for first, *others in links:
        for i in others:
            small, large = sorted((group[first], group[i]), key=len)
            if small is not large:
                large += small
                for member in small:
                    group[member] = large
    return sorted(tuple(sorted(members)) for members in {id(g): g for g in group}.values())


def has_cycle(successors: Mapping[Node, Iterable[Node]]) -> bool:
    try:
        graphlib.TopologicalSorter(successors).prepare()
    except graphlib.CycleError:
        return True
    return False


def strong_components(onward: Sequence[Collection[int]], back: Sequence[Collection[int]]) -> list[list[int]]:
    """The strongly connected components of a graph, each listed after all that lead to it (Kosaraju's algorithm).

    `onward` has the successors of each node, and `back` has its predecessors, each listed only once.
    """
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
