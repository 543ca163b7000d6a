"""Searches in graphs, such as that of the flows between states.

These are plain Python, since importing SciPy's takes longer than solving most models.
"""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def reachable(starts: Iterable[Node], successors: Callable[[Node], Iterable[Node]]) -> set[Node]:
    """The starts, and every node that a path from one leads to. `successors` is called once for each."""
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
