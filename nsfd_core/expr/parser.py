"""Users' text to expressions. The text never reaches Python's own parser, let alone `eval`."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import NoReturn

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.expr.graph import CONDITIONS, PI, Expr, call, const
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.rounding import exact_zeros

MAX_LENGTH = 20_000
MAX_DEPTH = 50
FUNCTIONS = tuple(name for name, operator in OPERATORS.items() if operator.for_users)

# A name stands for an expression, or for the reason why it may not be used here.
Scope = Mapping[str, Expr | str]
Functions = Mapping[str, Callable[[list[Expr]], Expr]]

_PASTED = str.maketrans(
    dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | dict.fromkeys("\u200b\u2060\ufeff", " ")
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "→": "->", "⟶": "->"}
)  # fmt: skip
_RAISED = re.compile("⁻?[⁰¹²³⁴-⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>step\.(?:h|phi)\b|[^\W\d][\w\u0300-\u036f]*)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S)"
)
_COMPARE: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": lambda a, b: a < b,
    "<=": lambda a, b: a <= b,
    ">": lambda a, b: a > b,
    ">=": lambda a, b: a >= b,
    "==": lambda a, b: call("eq", a, b),
    "!=": lambda a, b: call("not", call("eq", a, b)),
}


def plain(text: str) -> str:
    """Pasted mathematics in plain signs, with look-alike letters (µ and μ) made one."""
    if text.isascii():
        return text
    text = _RAISED.sub(lambda raised: f"^({raised[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(_PASTED)


def parse(source: object, scope: Scope, functions: Functions | None = None) -> Expr:
    """A number, or an expression over the names in `scope`, whose keys are `plain`."""
    if isinstance(source, Expr):
        return source
    if not isinstance(source, str):
        return const(as_number(source))
    if len(source) > MAX_LENGTH:
        raise InputError(f"the expression has over {MAX_LENGTH:,} characters. Name parts of it under [let].")
    return _Parser(plain(source), scope, functions or {}).whole()


def parse_number(source: object, scope: Scope) -> float:
    """The value of a number, or of an expression in numbers alone."""
    return as_number(evaluate(exact_zeros([parse(source, scope)], ()), {})[0])


def as_number(value: object) -> float:
    """A finite real number of any numeric type."""
    try:
        if isinstance(value, bool | str | bytes | complex) or getattr(value, "ndim", 0) != 0:
            raise TypeError
        number = float(value)  # type: ignore[arg-type]
    except OverflowError:
        raise InputError("the number is too large. Keep it within ±1.8e308.") from None
    except (TypeError, ValueError):
        raise InputError(f"{quoted(value)} is not a number. Give one real number, such as 0.5.") from None
    if not math.isfinite(number):
        raise InputError(f"{number} is not a finite number. Give a value within ±1.8e308.")
    return number


class _Parser:
    """Recursive descent with Python's precedence; each method reads one level of it."""

    def __init__(self, text: str, scope: Scope, functions: Functions) -> None:
        self.text, self.scope, self.functions = text, scope, functions
        self.tokens = [(m.lastgroup, m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(("end", "", len(text)))
        self.at = self.depth = 0

    def whole(self) -> Expr:
        result = self.choice()
        if self.tokens[self.at][0] != "end":
            self.refuse()
        return _value(result)

    def take(self, *texts: str) -> str | None:
        text = self.tokens[self.at][1]
        if text not in texts:
            return None
        self.at += 1
        return text

    def nested(self, read: Callable[[], Expr]) -> Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"the expression is nested over {MAX_DEPTH} deep. Name parts of it under [let].")
        result = read()
        self.depth -= 1
        return result

    def choice(self) -> Expr:
        result = self.either()
        if not self.take("if"):
            return result
        condition = _condition(self.either())
        if not self.take("else"):
            raise InputError('"if" has no "else". Write "a if t < 5 else b".')
        return call("where", condition, _value(result), _value(self.nested(self.choice)))

    def either(self) -> Expr:
        result = self.both()
        while self.take("or"):
            result = call("or", _condition(result), _condition(self.both()))
        return result

    def both(self) -> Expr:
        result = self.comparison()
        while self.take("and"):
            result = call("and", _condition(result), _condition(self.comparison()))
        return result

    def comparison(self) -> Expr:
        if "not" not in self.scope and self.take("not"):
            return call("not", _condition(self.nested(self.comparison)))
        left, links = self.sum(), []
        while sign := self.take(*_COMPARE):
            right = self.sum()
            links.append(_COMPARE[sign](_value(left), _value(right)))
            left = right
        return functools.reduce(functools.partial(call, "and"), links) if links else left

    def sum(self) -> Expr:
        result = self.product()
        while sign := self.take("+", "-"):
            result = call("add" if sign == "+" else "sub", _value(result), _value(self.product()))
        return result

    def product(self) -> Expr:
        result = self.factor()
        while sign := self.take("*", "/"):
            result = call("mul" if sign == "*" else "div", _value(result), _value(self.factor()))
        return result

    def factor(self) -> Expr:
        if sign := self.take("+", "-"):
            operand = _value(self.nested(self.factor))
            return -operand if sign == "-" else operand
        base = self.atom()
        return _value(base) ** _value(self.nested(self.factor)) if self.take("^", "**") else base

    def atom(self) -> Expr:
        kind, text, _ = self.tokens[self.at]
        if self.take("("):
            return self.closed(self.nested(self.choice))
        if kind not in ("number", "name"):
            self.refuse()
        self.at += 1
        if kind == "number":
            return const(as_number(float(text)))
        return self.function(text) if self.take("(") else self.name(text)

    def closed(self, result: Expr) -> Expr:
        if not self.take(")"):
            self.refuse()
        return result

    def name(self, text: str) -> Expr:
        meaning = self.scope.get(text, PI if text in ("pi", "π") else None)
        if meaning is None and text in FUNCTIONS:
            raise InputError(f"{quoted(text)} is a function. Write {text}(x).")
        if meaning is None:
            raise unknown("name", text, [name for name, known in self.scope.items() if isinstance(known, Expr)])
        if isinstance(meaning, str):
            raise InputError(meaning)
        return meaning

    def function(self, text: str) -> Expr:
        if text in self.scope and text not in self.functions:
            raise InputError(f'{quoted(text)} is a name here, not a function. To multiply, write "{text}*(...)".')
        if text not in FUNCTIONS and text not in self.functions:
            raise unknown("function", text, [*FUNCTIONS, *self.functions])
        args = [_value(self.nested(self.choice))]
        while self.tokens[self.at][1] == ",":
            if self.at_decimal_comma():
                self.refuse()
            self.at += 1
            args.append(_value(self.nested(self.choice)))
        self.closed(args[0])
        if text in self.functions:
            return self.functions[text](args)
        if text in ("min", "max"):
            if len(args) < 2:
                raise InputError(f"{text} takes two or more arguments. Write {text}(a, b).")
            return functools.reduce(functools.partial(call, text), args)
        if len(args) != 1:
            raise InputError(f"{text} takes one argument, not {len(args)}. Write {text}(x).")
        return call(text, args[0])

    def at_decimal_comma(self) -> bool:
        """In "min(0,5*S, 1)" the first comma could be either kind, so it is never taken as a separator."""
        before, comma, after = self.tokens[self.at - 1 : self.at + 2]
        whole = before[1].isdigit() and after[0] == "number" and "." not in after[1]
        return whole and before[2] + len(before[1]) == comma[2] == after[2] - 1

    def refuse(self) -> NoReturn:
        kind, text, start = self.tokens[self.at]
        before = self.tokens[self.at - 1][1] if self.at else ""
        if kind == "end":
            unclosed = self.text.count("(") > self.text.count(")")
            problem = 'a "(" is never closed' if unclosed else "the expression is incomplete"
            raise InputError(f"{problem}. Finish it." if self.at else "the expression is empty. Write one, or 0.")
        if text == "," and self.at and self.at_decimal_comma():
            after = self.tokens[self.at + 1][1]
            raise InputError(
                f"{quoted(f'{before},{after}')} looks like a decimal comma. Write {quoted(f'{before}.{after}')}, "
                "or put a space after a comma that parts two arguments."
            )
        if kind in ("name", "number") or text == "(":
            raise InputError(
                f"no operator stands between {quoted(before)} and {quoted(text)}. "
                f"To multiply, write {quoted(f'{before}*{text}')}."
            )
        raise InputError(
            f"unexpected {quoted(text)} at character {start + 1}. "
            'Use numbers, names, + - * / ^, round brackets, functions and "a if x < y else b".'
        )


def _value(node: Expr) -> Expr:
    if node.op in CONDITIONS:
        raise InputError('a comparison is not a number. Write "(1 if t < 5 else 0)".')
    return node


def _condition(node: Expr) -> Expr:
    if node.op not in CONDITIONS:
        raise InputError('"if", "and", "or" and "not" need a comparison, such as "t < 5".')
    return node
