"""Derivatives of expressions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from nsfd_core.expr.graph import CONDITIONS, INF, ONE, ZERO, Expr, add, call, fold, mul, sub, where
from nsfd_core.expr.operators import OPERATORS


def jacobian(roots: Iterable[Expr], variables: Sequence[Expr], finite: bool = False) -> list[dict[int, Expr]]:
    """The sparse Jacobian: for each root, its non-zero derivatives, keyed by the variable's position.

    With `finite`, a function whose derivative is not finite, such as a square root at 0, counts as constant there. The
    other terms keep their derivatives, so the derivatives of roots that add up to 0 still add up to 0.
    """

    def rule(node: Expr, inner: list[dict[int, Expr]]) -> dict[int, Expr]:
        if node.op in CONDITIONS or not any(inner):
            return {}
        if node.op in ("add", "sub"):  # these two cases are most of a large model, and need no general rule
            join, first = add if node.op == "add" else sub, inner[0]
            derivatives = first | {k: join(first.get(k, ZERO), partial) for k, partial in inner[1].items()}
        elif node.op == "mul" and not inner[0]:
            derivatives = {k: mul(node.args[0], partial) for k, partial in inner[1].items()}
        else:
            derivatives = {k: _chain(node, [d.get(k, ZERO) for d in inner]) for k in set().union(*inner)}
            if finite and node.op not in ("mul", "neg", "where"):
                derivatives = {k: where(call("abs", partial) < INF, partial, 0) for k, partial in derivatives.items()}
        return {k: partial for k in sorted(derivatives) if (partial := derivatives[k]) is not ZERO}

    return fold(roots, rule, {variable: {k: ONE} for k, variable in enumerate(variables)})


def along(roots: Iterable[Expr], rates: Mapping[Expr, Expr]) -> list[Expr]:
    """The rate of change of each root while each key of `rates` changes at its rate. Other symbols are constant."""
    return fold(roots, _chain, dict(rates))


def derivative(root: Expr, variable: Expr) -> Expr:
    return along([root], {variable: ONE})[0]


def _chain(node: Expr, derivatives: list[Expr]) -> Expr:
    """The derivative of `node`, given those of its arguments."""
    if all(partial is ZERO for partial in derivatives):
        return ZERO
    rule = OPERATORS[node.op].derivative
    return ZERO if rule is None else rule(node, *node.args, *derivatives)
