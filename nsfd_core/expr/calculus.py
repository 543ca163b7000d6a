"""Derivatives of expressions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from nsfd_core.expr.graph import CONDITIONS, ONE, ZERO, Expr, fold
from nsfd_core.expr.operators import OPERATORS


def jacobian(roots: Iterable[Expr], variables: Sequence[Expr]) -> list[dict[int, Expr]]:
    """For each root, its derivatives that are not zero, by the variable's position."""

    def rule(node: Expr, inner: list[dict[int, Expr]]) -> dict[int, Expr]:
        if node.op in CONDITIONS:
            return {}
        if node.op == "add" and inner[0].keys().isdisjoint(inner[1]):  # most of a long sum
            return dict(sorted((inner[0] | inner[1]).items()))
        slopes = {k: _chain(node, [d.get(k, ZERO) for d in inner]) for k in sorted(set().union(*inner))}
        return {k: slope for k, slope in slopes.items() if slope is not ZERO}

    return fold(roots, rule, {variable: {k: ONE} for k, variable in enumerate(variables)})


def along(roots: Iterable[Expr], rates: Mapping[Expr, Expr]) -> list[Expr]:
    """How fast each root changes while each key of `rates` changes at its rate, and every other symbol stands."""
    return fold(roots, _chain, dict(rates))


def derivative(root: Expr, variable: Expr) -> Expr:
    return along([root], {variable: ONE})[0]


def _chain(node: Expr, slopes: list[Expr]) -> Expr:
    """The derivative of `node`, given those of its arguments."""
    if all(slope is ZERO for slope in slopes):
        return ZERO
    rule = OPERATORS[node.op].derivative
    return ZERO if rule is None else rule(node, *node.args, *slopes)
