"""Derivatives of expressions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from nsfd_core.expr.graph import CONDITIONS, ONE, ZERO, Expr, call, exp, fold, where


def jacobian(roots: Iterable[Expr], variables: Sequence[Expr]) -> list[dict[int, Expr]]:
    """For each root, its derivatives that are not zero, by the variable's position."""

    def rule(node: Expr, inner: list[dict[int, Expr]]) -> dict[int, Expr]:
        if node.op in CONDITIONS:
            return {}
        slopes = {k: _chain(node, [d.get(k, ZERO) for d in inner]) for k in sorted(set().union(*inner))}
        return {k: slope for k, slope in slopes.items() if slope is not ZERO}

    return fold(roots, rule, {variable: {k: ONE} for k, variable in enumerate(variables)})


def derivative(root: Expr, variable: Expr) -> Expr:
    return jacobian([root], [variable])[0].get(0, ZERO)


def _chain(node: Expr, d: list[Expr]) -> Expr:
    """The derivative of `node`, given those of its arguments."""
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "add" | "sub" | "neg":
            return call(node.op, *d)
        case "mul":
            return d[0] * b + a * d[1]
        case "div":
            return (d[0] - node * d[1]) / b
        case "pow":
            by_base = b * a ** (b - 1) * d[0]
            return by_base if d[1] is ZERO else by_base + where(a > 0, node * call("log", a), 0) * d[1]
        case "exp":
            return node * d[0]
        case "log":
            return d[0] / a
        case "log10":
            return d[0] / (a * call("log", 10))
        case "sqrt":
            return d[0] / (2 * node)
        case "sin":
            return call("cos", a) * d[0]
        case "cos":
            return -(call("sin", a) * d[0])
        case "tanh":
            return (1 - node * node) * d[0]
        case "abs":
            return where(a < 0, -d[0], d[0])
        case "min":
            return where(a <= b, d[0], d[1])
        case "max":
            return where(a >= b, d[0], d[1])
        case "where":
            return where(a, d[1], d[2])
        case "exprel":
            return call("exprel_slope", a) * d[0]
        case "exprel_slope":
            return where(call("abs", a) < 1e-5, ONE / 3 + a / 4, (exp(a) - 2 * node) / a) * d[0]
        case "lambert_log":
            return (d[1] - node * call("exprel", -node) * d[0]) / (1 + a * exp(-node))
    raise NotImplementedError(node.op)
