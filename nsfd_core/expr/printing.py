"""Expressions as text, in the syntax of model files."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

from nsfd_core.expr.graph import Expr, SelfDefined, Tabled, fold, walk
from nsfd_core.expr.operators import ATOM, CHOICE, OPERATORS, PRODUCT, SIGN

_LONGEST = 200_000  # characters; a shared subexpression is printed at each use, so text can grow exponentially


def to_text(root: Expr, names: Mapping[Expr, str] | None = None, power: str = "^") -> str:
    """`root` as text, with each part found in `names` written as that name."""

    def rule(node: Expr, parts: list[tuple[str, int]]) -> tuple[str, int]:
        def part(k: int, least: int) -> str:
            text, level = parts[k]
            text = text if len(text) <= _LONGEST else "..."
            return text if level >= least else f"({text})"

        if node.op == "const":
            return _number(node.value)
        if node.op == "symbol":
            return node.value, ATOM
        # A function that is no operator, such as the g of a Lyapunov function, is printed as a call.
        if node.op not in OPERATORS and not isinstance(node.op, Tabled | SelfDefined):
            return node.op + f"({', '.join(part(k, CHOICE) for k in range(len(parts)))})" * bool(parts), ATOM
        form, binds, needs = OPERATORS[node.op].text
        text = form.format(*[part(k, least) for k, least in enumerate(needs)], power=power)
        return text, PRODUCT if node.op == "neg" and parts[0][1] == PRODUCT else binds

    names = names or {}
    named = {arg: (names[arg], ATOM) for node in walk([root], names) for arg in node.args if arg in names}
    return names[root] if root in names else fold([root], rule, named)[0][0]


def _number(value: Fraction) -> tuple[str, int]:
    decimal = repr(float(value)).removesuffix(".0")
    if Fraction(decimal) != value and value.denominator < 10**9:
        return str(value), PRODUCT
    return decimal, SIGN if value < 0 else ATOM
