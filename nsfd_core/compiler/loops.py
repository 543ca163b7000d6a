"""Finding the loops in a graph of expressions: parts of one shape that differ only in what they read.

A model of many ages, patches or cells arrives written out. Run as loops, it compiles in about the same time at any
size, and its parts share vector instructions. No operation changes, so no result does.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nsfd_core.expr.graph import CONDITIONS, Expr

FEWEST = 8  # parts in a loop


class Part(NamedTuple):
    """A tree of operations on its `leaves`. It goes to the outputs at that place, or else other parts read it."""

    root: Expr
    leaves: list[Expr]
    output: int | None


class Group(NamedTuple):
    """`shape` lists the operations of each part in postfix order, with None for its next leaf."""

    shape: list[Expr | None]
    parts: list[Part]


def find_loops(outputs: Mapping[int, Expr], inputs: Mapping[Expr, Any], nodes: Sequence[Expr]) -> list[Group]:
    """Groups in an order in which they can be run; none if no loop is worth having. `nodes` are all but the inputs."""
    if len(nodes) < 4 * FEWEST:
        return []
    uses = Counter(outputs.values())
    for node in reversed(nodes):
        for argument in node.args:  # a condition is no float, so each of its users works it out again
            uses[argument] += uses[node] if node.op in CONDITIONS else 1
    shared = {node for node in nodes if node.args and uses[node] > 1 and node.op not in CONDITIONS}
    # Nor is a plain product worth keeping. Two rows of a matrix may share one by chance, and would lose their shape.
    shared -= {node for node in shared if node.op == "mul" and all(a in inputs or not a.args for a in node.args)}
    depth: dict[Expr, int] = {}
    groups: dict[Any, Group] = {}
    for root, index in [*((node, None) for node in nodes if node in shared), *((n, k) for k, n in outputs.items())]:
        shape: list[Expr | None] = []
        key: list[Any] = []
        leaves, waiting = [], [root]
        while waiting:
            node = waiting.pop()
            if node in inputs or not node.args or node in shared and (node is not root or index is not None):
                shape.append(None)
                leaves.append(node)
                key.append(inputs[node][0] if node in inputs else "part" if node.args else node.op)
            else:
                shape.append(node)
                key.append((node.op, node.args[1].value) if node.op == "pow" else (node.op,))
                waiting += node.args
        level = 1 + max(depth.get(leaf, 0) for leaf in leaves)
        if index is None:
            depth[root] = level
        group = groups.setdefault((level, index is None, *key), Group(shape[::-1], []))
        group.parts.append(Part(root, leaves[::-1], index))
    looped = sum(len(group.parts) * len(group.shape) for group in groups.values() if len(group.parts) >= FEWEST)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])] if looped > len(nodes) / 2 else []
