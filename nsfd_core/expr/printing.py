"""Expressions as text, in the syntax of model files."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

from nsfd_core.expr.graph import Expr, fold

# How tightly each form binds.
_CHOICE, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(10)
_INFIX = {
    "add": (" + ", _SUM), "sub": (" - ", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT),
    "lt": (" < ", _COMPARE), "le": (" <= ", _COMPARE), "eq": (" == ", _COMPARE),
    "and": (" and ", _AND), "or": (" or ", _OR),
}  # fmt: skip
_LONGEST = 200_000  # shared parts are written out each time, which can grow without bound


def to_text(root: Expr, names: Mapping[Expr, str] | None = None, power: str = "^") -> str:
    """`root` as text, with each part found in `names` written as that name."""

    def rule(node: Expr, parts: list[tuple[str, int]]) -> tuple[str, int]:
        def part(k: int, least: int) -> str:
            text, level = parts[k]
            text = text if len(text) <= _LONGEST else "..."
            return text if level >= least else f"({text})"

        if node.op == "const":
            return _number(node.value)
        if not node.args:
            return node.value or node.op, _ATOM
        if node.op in _INFIX:
            sign, level = _INFIX[node.op]
            return part(0, level) + sign + part(1, level + 1), level
        if node.op == "neg":
            return "-" + part(0, _PRODUCT), _SIGN if parts[0][1] != _PRODUCT else _PRODUCT
        if node.op == "pow":
            return part(0, _ATOM) + power + part(1, _POWER), _POWER
        if node.op == "not":
            return "not " + part(0, _NOT), _NOT
        if node.op == "where":
            return f"{part(1, _OR)} if {part(0, _OR)} else {part(2, _CHOICE)}", _CHOICE
        return f"{node.op}({', '.join(part(k, _CHOICE) for k in range(len(parts)))})", _ATOM

    return fold([root], rule, {node: (name, _ATOM) for node, name in (names or {}).items()})[0][0]


def _number(value: Fraction) -> tuple[str, int]:
    decimal = repr(float(value)).removesuffix(".0")
    if Fraction(decimal) != value and value.denominator < 10**9:
        return str(value), _PRODUCT
    return decimal, _SIGN if value < 0 else _ATOM
