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

    @property
    def columns(self) -> list[tuple[Expr, ...]]:
        """For each leaf of the shape, that of every part."""
        return list(zip(*(part.leaves for part in self.parts), strict=True))


def find_loops(outputs: Mapping[int, Expr], inputs: Mapping[Expr, Any], nodes: Sequence[Expr]) -> list[Group]:
    """Groups in an order in which they can be run; none if no loop is worth having. `nodes` are all but the inputs."""
    if len(nodes) < 4 * FEWEST and len(outputs) < 32 * FEWEST:  # plain copies take no operation, but may be many
        return []
    uses = Counter([*outputs.values(), *(argument for node in nodes for argument in node.args)])
    for node in reversed([node for node in nodes if node.op in CONDITIONS]):
        for argument in node.args:  # a condition is no float, so each of its users works it out again
            uses[argument] += uses[node] - 1
    shared = [node for node in nodes if uses[node] > 1 and node.args and node.op not in CONDITIONS]
    # Nor is a plain product worth keeping. Two rows of a matrix may share one by chance, and would lose their shape.
    shared = [n for n in shared if n.op != "mul" or any(a.args and a not in inputs for a in n.args)]
    kinds = {node: node.op for node in nodes if not node.args} | dict.fromkeys(shared, "part")
    kinds |= {node: inputs[node][0] for node in uses if node in inputs}
    depth: dict[Expr, int] = {}
    groups: dict[Any, Group] = {}
    for root, index in [*((node, None) for node in shared), *((n, k) for k, n in outputs.items())]:
        opened = index is None
        seen, leaves, waiting = [root] * opened, list[Expr](), list(root.args) if opened else [root]
        while waiting:
            seen.append(node := waiting.pop())
            if node in kinds:
                leaves.append(node)
            else:
                waiting += node.args
        key: list[Any] = [
            kinds.get(node) or (node.op if node.op != "pow" else ("pow", node.args[1].value)) for node in seen[opened:]
        ]
        level = 1 + max([depth.get(leaf, 0) for leaf in leaves])
        if opened:
            depth[root] = level
            key.append((root.op, root.args[1].value if root.op == "pow" else None))
        if (group := groups.get(whole := (level, opened, *key))) is None:
            shape = [None if node in kinds and (k or not opened) else node for k, node in enumerate(seen)]
            group = groups[whole] = Group(shape[::-1], [])
        group.parts.append(Part(root, leaves[::-1], index))
    looped = sum(len(group.parts) * len(group.shape) for group in groups.values() if len(group.parts) >= FEWEST)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])] if looped > len(nodes) / 2 else []
