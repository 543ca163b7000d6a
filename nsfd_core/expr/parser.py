"""Users' text to expressions. The text never reaches Python's own parser, let alone `eval`."""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import (
    CONDITIONS,
    ONE,
    PI,
    TIME,
    ZERO,
    Expr,
    call,
    const,
    dependence_on,
    substitute,
    walk,
    where,
)
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import BRACKETS, Family, Index, Item, Pick, Stratum, read_items, usual_form
from nsfd_core.expr.templates import expand, free_indices, if_defined

MAX_LENGTH = 20_000
MAX_DEPTH = 50

# A scope maps each name to an expression, a Family or a Stratum, or to an error message if the name may not be used.
# Under the key DATES it may have a function that gives the time for the text of a date, or None for other text.
Scope = Mapping[str, Any]
DATES = "calendar."
CONSTANTS = "constants."  # the key, in a scope that allows u(t - tau), of the names that are constant in time
_LINEAR = ("symbol", "add", "sub", "neg", "mul", "div")
Functions = Mapping[str, Callable[[list[Expr]], Expr]]

ISO_DATE = r"[0-9]{4}-[0-9][0-9]?-[0-9][0-9]?(?:[T ][0-9][0-9]:[0-9][0-9](?::[0-9][0-9])?)?(?![\w.])"
OTHER_DATE = r"(?:(?:19|20)\d\d/\d\d?/\d\d?|\d\d?(?:/\d\d?/|-\d\d?-)(?:19|20)\d\d)(?![\w.])"  # read only to refuse it
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>step\.(?:h|phi)\b|[^\W\d][\w\u0300-\u036f]*)"
    rf"|(?P<sign>\*\*|[<>=!]=|[-+*/%^(),<>])|(?P<brackets>{BRACKETS})|(?P<other>\S)"
)
_DATE = re.compile(f"{ISO_DATE}|{OTHER_DATE}")
_PRODUCTS = {"*": "mul", "/": "div", "%": "mod"}
_COMPARE: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": lambda a, b: a < b,
    "<=": lambda a, b: a <= b,
    ">": lambda a, b: a > b,
    ">=": lambda a, b: a >= b,
    "==": lambda a, b: call("eq", a, b),
    "!=": lambda a, b: call("not", call("eq", a, b)),
}
_IN_OTHER_TERMS: dict[str, Callable[..., Expr]] = {
    "sign": lambda x: where(x < 0, -1, where(x > 0, 1, 0)),
    "round": lambda x: call("floor", x + 0.5),
}
_CALLABLE_OPERATORS = [name for name, operator in OPERATORS.items() if operator.for_users]
FUNCTIONS = (*_CALLABLE_OPERATORS, *_IN_OTHER_TERMS, "pow", "mod", "sum", "lag")


def parse(source: object, scope: Scope, functions: Functions | None = None) -> Expr:
    """A number, or the text of an expression in the names of `scope`, as an Expr. The keys of `scope` are `plain`."""
    if not isinstance(source, str):
        return template(source, scope)
    parser = _Parser(source, scope, functions or {}, {})
    found = _value(parser.whole())
    return if_defined(expand(found, (), scope)[()]) if parser.indexed else found


def template(
    source: object,
    scope: Scope,
    functions: Functions | None = None,
    bound: Mapping[str, Stratum] | None = None,
    alike: Sequence[Index] = (),
) -> Expr:
    """Like `parse`, but indices such as `age` are not expanded. `bound` holds the indices of an outer `for`.

    A stratified name without brackets takes the indices `alike`, if its strata are exactly those of the indices.
    """
    if not isinstance(source, str):
        return source if isinstance(source, Expr) else const(as_number(source))
    parser = _Parser(source, scope, functions or {}, dict(bound or {}))
    parser.alike = alike
    return _value(parser.whole())


def condition_template(source: object, scope: Scope) -> Expr:
    found = _Parser(source, scope, {}, {}).whole() if isinstance(source, str) else source
    if not (isinstance(found, Expr) and found.op in CONDITIONS):
        raise InputError(f'{quoted(source)} is not a condition. Write one such as "H > 300".')
    return found


def rate_template(source: str, scope: Scope) -> tuple[Expr, dict[str, Stratum]]:
    """Parse a rate that may end in clauses such as "for a in patch". Returns it, and the indices of those clauses."""
    parser = _Parser(source, scope, {}, {})
    with parser.binding() as indices:
        found = parser.repeated()
    if parser.tokens[parser.at][0] != "end":
        parser.syntax_error()
    return found, {index.name: index.stratum for index in indices}


def names_in(source: object) -> list[str]:
    """The names that the text may read."""
    words = [m[0] for m in _TOKEN.finditer(plain(source)) if m.lastgroup == "name"] if isinstance(source, str) else []
    return [word for k, word in enumerate(words) if words[k - 1 : k + 2] != ["for", word, "in"]]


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

    def __init__(self, source: str, scope: Scope, functions: Functions, bound: dict[str, Stratum]) -> None:
        if len(source) > MAX_LENGTH:
            raise InputError(f"the expression has over {MAX_LENGTH:,} characters. Name parts of it under [let].")
        self.text, self.scope, self.functions, self.bound = plain(source), scope, functions, bound
        self.dates: dict[str, Expr] = {}
        self.tokens = [*self.read_tokens(), ("end", "", len(self.text))]
        self.at = self.depth = 0
        self.indexed = False
        self.alike: Sequence[Index] = ()
        self.implicit_sum: tuple[int, list[Index]] | None = None  # inside sum(I): its depth and its indices

    def read_tokens(self) -> Iterator[tuple[str | None, str, int]]:
        at = 0
        time_of: Any = self.scope.get(DATES)
        while match := _TOKEN.search(self.text, at):
            kind, date = match.lastgroup, time_of and _DATE.match(self.text, match.start())
            if date and (time := time_of(date[0])) is not None:
                kind, match, self.dates[date[0]] = "date", date, time
            yield kind, match[0], match.start()
            at = match.end()

    def whole(self) -> Expr:
        result = self.choice()
        if self.tokens[self.at][0] != "end":
            self.syntax_error()
        return result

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
        result = self.disjunction()
        if not self.take("if"):
            return result
        condition = _condition(self.disjunction())
        if not self.take("else"):
            raise InputError('"if" has no "else". Write "a if t < 5 else b".')
        return call("where", condition, _value(result), _value(self.nested(self.choice)))

    def disjunction(self) -> Expr:
        result = self.conjunction()
        while self.take("or"):
            result = call("or", _condition(result), _condition(self.conjunction()))
        return result

    def conjunction(self) -> Expr:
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
            links.append(_COMPARE[sign](*_comparable(left, right)))
            left = right
        return functools.reduce(functools.partial(call, "and"), links) if links else left

    def sum(self) -> Expr:
        result = self.product()
        while sign := self.take("+", "-"):
            result = call("add" if sign == "+" else "sub", _value(result), _value(self.product()))
        return result

    def product(self) -> Expr:
        result = self.factor()
        while sign := self.take(*_PRODUCTS):
            result = checked_call(_PRODUCTS[sign], _value(result), _value(self.factor()))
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
        if kind not in ("number", "date", "name"):
            self.syntax_error()
        self.at += 1
        if kind != "name":
            return self.dates[text] if kind == "date" else const(as_number(float(text)))
        may_lag = isinstance(self.scope.get(text), Expr | Family) and text not in self.scope.get(CONSTANTS, [text])
        if not may_lag or text in self.functions or text == "t":
            return self.function(text) if self.take("(") else self.name(text)
        named = self.name(text)
        return self.delayed(text, named) if self.take("(") else named

    def delayed(self, text: str, named: Expr) -> Expr:
        """Read the rest of u(t - tau), after its opening bracket."""
        time = _value(self.nested(self.choice))
        parts = walk([named])
        constant = all(n.args or n.op == "const" or n.op == "symbol" and self.is_constant(n) for n in parts)
        if constant or TIME not in walk([time]) or self.tokens[self.at][1] == ",":
            raise _not_a_function(text)
        self.closed(time)
        timed = filter(dependence_on([TIME]), walk([time]))
        if derivative(time, TIME) is not ONE or any(node.op not in _LINEAR for node in timed):
            raise InputError(f"only a constant delay is supported. Write {text}(t - tau), with tau in the parameters.")
        return call("lag", named, -substitute([time], {TIME: ZERO})[0])

    def is_constant(self, name: Expr) -> bool:
        return name.value.startswith("step.") or name.value.partition("[")[0] in self.scope[CONSTANTS]

    def closed(self, result: Expr) -> Expr:
        if not self.take(")"):
            self.syntax_error()
        return result

    def name(self, text: str) -> Expr:
        meaning = self.scope.get(text, PI if text in ("pi", "π") else None)
        brackets = self.tokens[self.at][1] if self.tokens[self.at][0] == "brackets" else ""
        if text in self.bound and not brackets:
            if isinstance(meaning, Expr | Family) and text in self.scope:
                raise InputError(f"{quoted(text)} is both an index and a name of the model. Rename the index.")
            return self.index(Index(text, self.bound[text]))
        if isinstance(meaning, Expr) and not brackets:
            return meaning
        if isinstance(meaning, Family):
            self.at += bool(brackets)
            return self.pick(text, meaning, brackets)
        if isinstance(meaning, str):
            raise InputError(meaning)
        if meaning is not None and brackets:
            raise InputError(
                f"{quoted(text)} has no strata, so it takes no brackets. To give it some, write its key as "
                f"{quoted(text + brackets)}. To group terms, use round brackets."
            )
        if isinstance(meaning, Stratum):
            return self.index(meaning.index)
        if any(isinstance(known, Stratum) and text in known.places for known in self.scope.values()):
            return Expr("label", value=text)
        if text in FUNCTIONS:
            raise InputError(f"{quoted(text)} is a function. Write {text}(x).")
        raise unknown("name", text, [name for name, known in self.scope.items() if isinstance(known, Expr | Family)])

    def index(self, index: Index) -> Expr:
        self.indexed = True
        return Expr("index" if index.stratum.numbered else "place", value=index)

    def pick(self, text: str, family: Family, brackets: str) -> Expr:
        axes, self.indexed = family.axes, True
        items = read_items(text, axes, brackets, self.bound) if brackets else []
        if not (brackets or self.implicit_sum) and axes == tuple(index.stratum for index in self.alike):
            items = list(map(Item, self.alike))
        for k, stratum in list(enumerate(axes))[len(items) :]:
            index = stratum.index
            if self.implicit_sum:
                index = Index(index.name + "'" * (self.implicit_sum[0] + axes[:k].count(stratum)), stratum)
                self.implicit_sum[1].append(index)
            elif not stratum.cells:
                raise InputError(f"{quoted(text)} has strata. Write {usual_form(text, axes)}, or sum({text}) for all.")
            items.append(Item(index))
        return Expr("pick", value=Pick(text, axes, tuple(items)))

    def at_for(self, at: int) -> bool:
        words = [text for kind, text, _ in self.tokens[at : at + 4] if kind == "name"]
        return len(words) == 4 and words[::2] == ["for", "in"]

    @contextmanager
    def binding(self) -> Iterator[list[Index]]:
        """Look ahead for each "for a in age" before the closing bracket, and bind those indices within the block."""
        indices, outer, depth = list[Index](), self.bound, 0
        for at in range(self.at, len(self.tokens)):
            if (depth := depth + (self.tokens[at][1] == "(") - (self.tokens[at][1] == ")")) < 0:
                break
            if not depth and self.tokens[at][1] == "for" and self.at_for(at):
                indices.append(self.new_index(self.tokens[at + 1][1], self.tokens[at + 3][1], indices))
        self.bound = outer | {index.name: index.stratum for index in indices}
        yield indices
        self.bound = outer

    def new_index(self, name: str, over: str, beside: list[Index]) -> Index:
        strata = {key: known for key, known in self.scope.items() if isinstance(known, Stratum)}
        strata |= {f.axes[0].name: f.axes[0] for f in [self.scope.get("x")] if type(f) is Family and f.axes[0].cells}
        if over not in strata:
            raise unknown("stratum", over, strata)
        for key, stratum in strata.items():
            if name in stratum.places or name == key != over:
                what = f"a label of {key}" if name != key else "another stratum"
                raise InputError(f"the index {quoted(name)} has the name of {what}. Choose another.")
        if not name.isidentifier() or any(index.name == name for index in beside):
            raise InputError(f'{quoted(name)} cannot be an index here. Give each "for" a name of its own, such as b.')
        return Index(name, strata[over])

    def repeated(self) -> Expr:
        """An expression, and then each "for a in age", with any "if" that follows it."""
        result = _value(self.choice())
        while self.at_for(self.at):
            self.at += 4
            if self.take("if"):
                result = where(_condition(self.disjunction()), result, 0)
        return result

    def summation(self) -> Expr:
        outer, self.indexed = self.implicit_sum, True
        with self.binding() as indices:
            self.implicit_sum = outer if indices else (2 * self.depth + 1, indices)
            result = self.closed(self.nested(self.repeated))
        self.implicit_sum = outer
        if not indices and (free := free_indices(result)):
            raise InputError(f"this sum adds over nothing. Write sum(I), or sum(I[b] for b in {free[0].stratum.name}).")
        _refuse_matrix_product(result, indices)
        for index in reversed(dict.fromkeys(indices)):
            result = Expr("sum", (result,), index)
        return result

    def function(self, text: str) -> Expr:
        if text in self.scope and text not in self.functions:
            raise _not_a_function(text)
        if text == "delay" and text not in self.functions:
            raise InputError('unknown function "delay". For the value that x had tau ago, write lag(x, tau).')
        if text not in FUNCTIONS and text not in self.functions:
            raise unknown("function", text, [*FUNCTIONS, *self.functions])
        if text == "sum":
            return self.summation()
        outer = self.implicit_sum
        if text in self.functions:  # in flow(E, I), a name without brackets stands for all its strata
            self.implicit_sum = 2 * self.depth + 1, []
        args, doubtful = [_value(self.nested(self.choice))], []
        while self.tokens[self.at][1] == ",":
            doubtful += [self.at] * self.at_decimal_comma()
            self.at += 1
            args.append(_value(self.nested(self.choice)))
        # In "min(0,5*S, 1)" the first comma might be a decimal comma. In "max(0,1-x)" it must separate arguments.
        if doubtful and (len(args) > 2 or text not in ("min", "max", "pow", "mod", "lag", *self.functions)):
            self.at = doubtful[0]
            self.syntax_error()
        self.closed(args[0])
        self.implicit_sum = outer
        if text in self.functions:
            return self.functions[text](args)
        if text in ("min", "max"):
            if len(args) < 2:
                raise InputError(f"{text} takes two or more arguments. Write {text}(a, b).")
            return functools.reduce(functools.partial(call, text), args)
        if text in ("pow", "mod", "lag"):
            if len(args) != 2:
                example = "lag(I, tau)" if text == "lag" else f"{text}(a, b)"
                raise InputError(f"{text} takes two arguments, not {len(args)}. Write {example}.")
            return checked_call(text, *args)
        if len(args) != 1:
            raise InputError(f"{text} takes one argument, not {len(args)}. Write {text}(x).")
        return _IN_OTHER_TERMS[text](*args) if text in _IN_OTHER_TERMS else call(text, args[0])

    def at_decimal_comma(self) -> bool:
        before, comma, after = self.tokens[self.at - 1 : self.at + 2]
        whole = before[1].isdigit() and after[0] == "number" and "." not in after[1]
        return whole and before[2] + len(before[1]) == comma[2] == after[2] - 1

    def syntax_error(self) -> NoReturn:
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
                "or put a space after a comma that separates two arguments."
            )
        if self.at_for(self.at):
            raise InputError('"for" stands at the end of a sum or of a flow, as in sum(I[b] for b in age).')
        if kind in ("name", "number", "date") or text == "(":
            raise InputError(
                f"no operator stands between {quoted(before)} and {quoted(text)}. "
                f"To multiply, write {quoted(f'{before}*{text}')}."
            )
        raise InputError(
            f"unexpected {quoted(text)} at character {start + 1}. "
            'Use numbers, names, + - * / % ^, round brackets, functions and "a if x < y else b".'
        )


def _not_a_function(text: str) -> InputError:
    return InputError(f'{quoted(text)} is a name here, not a function. To multiply, write "{text}*(...)".')


def _value(node: Expr) -> Expr:
    if node.op in CONDITIONS:
        raise InputError('a comparison is not a number. Write "(1 if t < 5 else 0)".')
    if node.op == "label":
        raise InputError(f"{quoted(node.value)} is a label, not a number. Put it in [ ], or compare an index with it.")
    if node.op == "place":
        raise InputError(
            f"the labels of {node.value.stratum.name} are not numbers, so {quoted(node.value.name)} can only be "
            "compared with a label or an index. Give the numbers in a list, as a parameter."
        )
    return node


def _comparable(a: Expr, b: Expr) -> list[Expr]:
    """The two sides of a comparison as numbers. The labels of a stratum compare by their order in it."""
    strata = {side.value.stratum for side in (a, b) if side.op == "place"}
    if len(strata) != 1 or not all(side.op in ("place", "label") for side in (a, b)):
        return [_value(a), _value(b)]
    (stratum,) = strata
    for side in (a, b):
        if side.op == "label" and side.value not in stratum.places:
            raise unknown(f"label of {stratum.name}", side.value, stratum.labels)
    return [const(stratum.places[side.value]) if side.op == "label" else side for side in (a, b)]


def _refuse_matrix_product(body: Expr, indices: Sequence[Index]) -> None:
    """Refuse sum(C*I) for a matrix C: it does not say whether I goes with the rows of C or with its columns."""
    if len({index.stratum for index in indices}) == len(set(indices)):
        return
    bare = [node.value for node in walk([body]) if node.op == "pick" and set(node.value.indices) & set(indices)]
    for matrix, other in itertools.permutations(bare, 2):
        for name in (axis.name for axis in other.axes if other.axes.count(axis) < matrix.axes.count(axis)):
            if any(index.name.startswith(f"{name}'") for index in set(other.indices) & set(indices)):
                raise InputError(
                    f"{matrix.name} has two indices of {name}, and {other.name} has one. Write them out, as in "
                    f"sum({matrix.name}[{name}, b]*{other.name}[b] for b in {name})."
                )


def checked_call(op: str, a: Expr, b: Expr) -> Expr:
    """`call`, which also refuses a remainder modulo 0 as a division by zero."""
    return call("div" if op == "mod" and b is ZERO else op, a, b)


def _condition(node: Expr) -> Expr:
    if node.op not in CONDITIONS:
        raise InputError('"if", "and", "or" and "not" need a comparison, such as "t < 5".')
    return node
