"""Loop rerolling: finding subexpressions of the same shape, which differ only in the values that they read.

A model with many ages, patches or cells reaches the compiler with every term written out. Run as loops, its code
compiles in about the same time at any size, and can use vector instructions. The operations stay the same, so the
results do too.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nsfd_core.expr.graph import CONDITIONS, Expr

FEWEST = 8  # a group with fewer parts is written out, not looped over


class Part(NamedTuple):
    """A tree of operations on its `leaves`. It is the program's output number `output`, or else other parts read it."""

    root: Expr
    leaves: list[Expr]
    output: int | None


class Loop(NamedTuple):
    """Parts of one shape. `shape` lists their operations in postfix order, with None where a leaf is read."""

    shape: list[Expr | None]
    parts: list[Part]

    @property
    def columns(self) -> list[tuple[Expr, ...]]:
        """For each leaf of the shape, the node that stands there in every part."""
        return list(zip(*(part.leaves for part in self.parts), strict=True))


def _operator(node: Expr) -> object:
    """What two nodes must share to run in one loop. Powers need the same exponent, since x^2 is compiled as x*x."""
    return ("pow", node.args[1].value) if node.op == "pow" else node.op


def find_loops(outputs: Mapping[int, Expr], inputs: Mapping[Expr, Any], nodes: Sequence[Expr]) -> list[Loop]:
    """The parts in groups of one shape, in an order in which they can be run; nothing if loops would not pay.

    `nodes` are all the nodes of the outputs except the inputs.
    """
    if len(nodes) < 4 * FEWEST and len(outputs) < 32 * FEWEST:  # outputs that only copy an input have no node
        return []
    uses = Counter([*outputs.values(), *(argument for node in nodes for argument in node.args)])
    for node in reversed([node for node in nodes if node.op in CONDITIONS]):
        for argument in node.args:  # only floats are stored, so each user of a condition computes it again
            uses[argument] += uses[node] - 1
    shared = [node for node in nodes if uses[node] > 1 and node.args and node.op not in CONDITIONS]
    # A product of two leaves is computed again too. If two rows of a matrix shared one by chance, storing it would
    # give those rows a different shape from the others.
    shared = [n for n in shared if n.op != "mul" or any(a.args and a not in inputs for a in n.args)]
    kinds = {node: node.op for node in nodes if not node.args} | dict.fromkeys(shared, "part")
    kinds |= {node: inputs[node][0] for node in uses if node in inputs}
    depth: dict[Expr, int] = {}
    groups: dict[Any, Loop] = {}
    for root, index in [*((node, None) for node in shared), *((n, k) for k, n in outputs.items())]:
        is_shared = index is None
        seen, leaves, stack = [root] * is_shared, list[Expr](), list(root.args) if is_shared else [root]
        while stack:
            seen.append(node := stack.pop())
            if node in kinds:
                leaves.append(node)
            else:
                stack += node.args
        key = [kinds.get(node) or _operator(node) for node in seen[is_shared:]]
        level = 1 + max([depth.get(leaf, 0) for leaf in leaves])
        if is_shared:
            depth[root] = level
            key.append(_operator(root))
        if (group := groups.get(whole := (level, is_shared, *key))) is None:
            shape = [None if node in kinds and (k or not is_shared) else node for k, node in enumerate(seen)]
            group = groups[whole] = Loop(shape[::-1], [])
        group.parts.append(Part(root, leaves[::-1], index))
    looped = sum(len(group.parts) * len(group.shape) for group in groups.values() if len(group.parts) >= FEWEST)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])] if looped > len(nodes) / 2 else []
