"""Translating libsbml's MathML trees into expressions, in which each id and each rateOf(id) is a symbol."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.expr.graph import CONDITIONS, ONE, PI, TIME, ZERO, Expr, call, const, symbol
from nsfd_core.expr.numeric import evaluate
from nsfd_core.model.sbml.document import library

MAX_TERMS, _DEEPEST = 1_000_000, 100
TRUE, FALSE = ZERO < ONE, ONE < ZERO
INFINITE, UNDEFINED = call("exp", 1000), call("sqrt", -1)  # INF and NaN, as expressions that a model file can hold
_NOT_FINITE = {INFINITE, -INFINITE, UNDEFINED}
_AVOGADRO = 6.02214179e23  # the value that the SBML Level 3 specification prescribes
_ID, _RATE = "id ", "rate of "

Scope = Mapping[str, Expr]


def value_of(name: str) -> Expr:
    return symbol(_ID + name)


def rate_of(name: str) -> Expr:
    return symbol(_RATE + name)


def id_in(node: Expr) -> str:
    """The SBML id in a symbol that `value_of` or `rate_of` made."""
    return node.value.rpartition(" ")[2]


def is_id(node: Expr) -> bool:
    return node.op == "symbol" and node.value.startswith((_ID, _RATE))


def number(value: float) -> Expr:
    if math.isfinite(value):
        return const(value)
    return UNDEFINED if math.isnan(value) else INFINITE if value > 0 else -INFINITE


def applied(op: str, *args: Expr) -> Expr:
    """Apply an operator, as `call` does, but give INFINITE or UNDEFINED where `call` would raise an error.

    Such a value is legal in SBML, for example in a branch that is never taken.
    """
    if op == "where" and args[0] in (TRUE, FALSE):
        return args[1] if args[0] is TRUE else args[2]
    if op == "lag" and args[0].op == "const" and args[1].op == "const" and args[1].value >= 0:
        return args[0]
    if op in ("and", "or", "not"):
        return _logical(op, args)
    if not all(arg.op == "const" or arg in _NOT_FINITE for arg in args):
        return args[0] * INFINITE if op == "div" and args[1] is ZERO else call(op, *args)
    if op not in CONDITIONS and _NOT_FINITE.isdisjoint(args):
        try:
            return call(op, *args)
        except InputError:
            pass
    value = evaluate([Expr(op, args)], {})[0]
    return (TRUE if value else FALSE) if op in CONDITIONS else number(float(value))


def reapplied(node: Expr, args: list[Expr]) -> Expr:
    """Rebuild a node from new arguments with `applied`. Pass this to `fold` to substitute in an SBML formula."""
    return node if tuple(args) == node.args else applied(node.op, *args)


def _logical(op: str, args: tuple[Expr, ...]) -> Expr:
    if op == "not":
        return FALSE if args[0] is TRUE else TRUE if args[0] is FALSE else call(op, *args)
    neutral, decisive = (TRUE, FALSE) if op == "and" else (FALSE, TRUE)
    if decisive in args:
        return decisive
    return args[args[0] is neutral] if neutral in args else call(op, *args)


def as_value(node: Expr) -> Expr:
    return applied("where", node, ONE, ZERO) if node.op in CONDITIONS else node


def as_condition(node: Expr) -> Expr:
    if node.op == "where" and node.args[1:] == (ONE, ZERO):
        return node.args[0]
    return node if node.op in CONDITIONS else _not(applied("eq", node, ZERO))


def _op(name: str) -> Callable[..., Expr]:
    return functools.partial(applied, name)


_not, _and, _or, _over = map(_op, ("not", "and", "or", "div"))


def _joined(join: Callable[..., Expr], empty: Expr) -> Callable[..., Expr]:
    return lambda *args: functools.reduce(join, args) if args else empty


def _chained(op: str, mirrored: bool = False) -> Callable[..., Expr]:
    """A comparison of many operands, such as a < b < c. `mirrored` swaps each pair, which turns < into >."""
    step = -1 if mirrored else 1
    return lambda *args: functools.reduce(_and, (applied(op, *pair[::step]) for pair in itertools.pairwise(args)))


def _xor(*args: Expr) -> Expr:
    """Exclusive or, built by halving.

    Each operand appears twice, so adding one at a time would give exponential size.
    """
    if len(args) < 2:
        return args[0] if args else FALSE
    a, b = _xor(*args[: len(args) // 2]), _xor(*args[len(args) // 2 :])
    return _or(_and(a, _not(b)), _and(_not(a), b))


def _quotient(a: Expr, b: Expr) -> Expr:
    """a/b, rounded towards 0."""
    x = _over(a, b)
    return applied("where", applied("lt", x, ZERO), applied("ceil", x), applied("floor", x))


def _factorial(x: Expr) -> Expr:
    """The factorial of x, which is UNDEFINED unless x is an integer."""
    whole = x if x.op in ("floor", "ceil") else applied("floor", x)
    is_whole = TRUE if whole is x else applied("eq", whole, x)
    return applied("where", is_whole, applied("floor_factorial", whole), UNDEFINED)


def _root(*args: Expr) -> Expr:
    degree = args[0] if args[1:] else const(2)
    return applied("sqrt", args[-1]) if degree is const(2) else applied("pow", args[-1], _over(ONE, degree))


def _log(*args: Expr) -> Expr:
    base = args[0] if args[1:] else const(10)
    return applied("log10", args[-1]) if base is const(10) else _over(applied("log", args[-1]), applied("log", base))


def _piecewise(*args: Expr) -> Expr:
    result = as_value(args[-1]) if len(args) % 2 else UNDEFINED
    for value, condition in reversed([*zip(args[::2], args[1::2], strict=False)]):
        result = applied("where", as_condition(condition), as_value(value), result)
    return result


def _reciprocal(op: str) -> Callable[[Expr], Expr]:
    return lambda x: _over(ONE, applied(op, x))


def _of_reciprocal(op: str) -> Callable[[Expr], Expr]:
    return lambda x: applied(op, _over(ONE, x))


_MANY = math.inf
_UNARY: dict[str, Callable[..., Expr]] = {
    **{name.upper(): _op(name) for name in ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"ARC{name.upper()}": _op(f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"{name}{h.upper()}": _reciprocal(op + h) for name, op in (("SEC", "cos"), ("CSC", "sin"), ("COT", "tan"))
       for h in ("", "h")},
    **{f"ARC{name}{h.upper()}": _of_reciprocal(f"a{op}{h}") for name, op in
       (("SEC", "cos"), ("CSC", "sin"), ("COT", "tan")) for h in ("", "h")},
    "CEILING": _op("ceil"), "LN": _op("log"), "FACTORIAL": _factorial,
}  # fmt: skip
# By libsbml's node type: the fewest and most arguments, the conversion of each argument, and the expression's builder.
_OPERATORS: dict[str, tuple[int, float, Callable[[Expr], Expr], Callable[..., Expr]]] = {
    **{f"FUNCTION_{name}": (1, 1, as_value, meaning) for name, meaning in _UNARY.items()},
    "PLUS": (0, _MANY, as_value, _joined(_op("add"), ZERO)),
    "TIMES": (0, _MANY, as_value, _joined(_op("mul"), ONE)),
    "MINUS": (1, 2, as_value, lambda *args: applied("sub" if args[1:] else "neg", *args)),
    "DIVIDE": (2, 2, as_value, _over),
    "POWER": (2, 2, as_value, _op("pow")),
    "FUNCTION_POWER": (2, 2, as_value, _op("pow")),
    "FUNCTION_ROOT": (1, 2, as_value, _root),
    "FUNCTION_LOG": (1, 2, as_value, _log),
    "FUNCTION_MIN": (1, _MANY, as_value, _joined(_op("min"), UNDEFINED)),
    "FUNCTION_MAX": (1, _MANY, as_value, _joined(_op("max"), UNDEFINED)),
    "FUNCTION_DELAY": (2, 2, as_value, _op("lag")),
    "FUNCTION_QUOTIENT": (2, 2, as_value, _quotient),
    "FUNCTION_REM": (2, 2, as_value, lambda a, b: applied("sub", a, applied("mul", b, _quotient(a, b)))),
    "FUNCTION_PIECEWISE": (0, _MANY, lambda node: node, _piecewise),
    "LOGICAL_AND": (0, _MANY, as_condition, _joined(_and, TRUE)),
    "LOGICAL_OR": (0, _MANY, as_condition, _joined(_or, FALSE)),
    "LOGICAL_XOR": (0, _MANY, as_condition, _xor),
    "LOGICAL_NOT": (1, 1, as_condition, _not),
    "LOGICAL_IMPLIES": (2, 2, as_condition, lambda a, b: _or(_not(a), b)),
    "RELATIONAL_EQ": (2, _MANY, as_value, _chained("eq")),
    "RELATIONAL_NEQ": (2, 2, as_value, lambda a, b: _not(applied("eq", a, b))),
    "RELATIONAL_LT": (2, _MANY, as_value, _chained("lt")),
    "RELATIONAL_LEQ": (2, _MANY, as_value, _chained("le")),
    "RELATIONAL_GT": (2, _MANY, as_value, _chained("lt", mirrored=True)),
    "RELATIONAL_GEQ": (2, _MANY, as_value, _chained("le", mirrored=True)),
}
_LEAVES: dict[str, Callable[[Any], Expr]] = {
    "INTEGER": lambda node: const(node.getInteger()),
    "REAL": lambda node: number(node.getReal()),
    "REAL_E": lambda node: number(float(f"{Decimal(repr(node.getMantissa())):f}e{node.getExponent()}")),
    "RATIONAL": lambda node: _over(const(node.getNumerator()), const(node.getDenominator())),
    "NAME_TIME": lambda _: TIME,
    "NAME_AVOGADRO": lambda _: const(_AVOGADRO),
    "CONSTANT_E": lambda _: call("exp", 1),
    "CONSTANT_PI": lambda _: PI,
    "CONSTANT_TRUE": lambda _: TRUE,
    "CONSTANT_FALSE": lambda _: FALSE,
}


@functools.cache
def _kinds() -> dict[int, str]:
    return {code: name[4:] for name, code in vars(library()).items() if name.startswith("AST_")}


class Translator:
    """Translates the formulas of one model.

    `functions` has libsbml's function definitions by id, and calls are inlined.
    """

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions, self.terms = functions, 0
        self.sizes: dict[str, int] = {}
        self.depth = 0  # the nesting of the function calls that are being inlined

    def __call__(self, root: Any, scope: Scope) -> Expr:
        """Translate one formula. This uses a stack, since libsbml nests a long sum too deeply for recursion."""
        kinds, results, stack = _kinds(), list[Expr](), [(root, "", -1)]
        while stack:
            node, kind, count = stack.pop()
            if count >= 0:
                args = [results.pop() for _ in range(count)][::-1]
                results.append(self._operator(node, kind, args))
                continue
            if (kind := kinds.get(node.getType(), "")) == "NAME":
                if (name := node.getName()) not in scope:
                    raise unknown("id", name, scope)
                results.append(scope[name])
            elif kind in _LEAVES:
                results.append(_LEAVES[kind](node))
            else:
                stack.append((node, kind, count := node.getNumChildren()))
                stack += [(node.getChild(k), "", -1) for k in range(count - 1, -1, -1)]
        return results[0]

    def _operator(self, node: Any, kind: str, args: list[Expr]) -> Expr:
        if kind == "FUNCTION":
            return self._called(node.getName(), args)
        if kind == "FUNCTION_RATE_OF":
            if len(args) != 1 or args[0] is not value_of(id_in(args[0]) if is_id(args[0]) else ""):
                raise InputError("rateOf takes one id. Assign the formula to a parameter by a rule, and use that.")
            return rate_of(id_in(args[0]))
        name = kind.rpartition("_")[2].lower()
        if kind not in _OPERATORS:
            raise InputError(f"the MathML {quoted(node.getName() or name)} is not supported. Write it in other terms.")
        fewest, most, taken, meaning = _OPERATORS[kind]
        if not fewest <= len(args) <= most:
            raise InputError(f"the MathML {quoted(name)} cannot take {len(args)} arguments. Correct the formula.")
        return meaning(*map(taken, args))

    def _called(self, name: str, args: list[Expr]) -> Expr:
        self.terms += 0 if self.depth else self._size(name, ())
        if self.terms > MAX_TERMS:
            raise InputError(f"the functions expand to over {MAX_TERMS:,} terms, which is the limit. Simplify them.")
        if self.depth > _DEEPEST:
            raise _too_deep(name)
        function = self.functions[name]
        if (count := function.getNumArguments()) != len(args):
            raise InputError(f"the functionDefinition {quoted(name)} takes {count} arguments, not {len(args)}.")
        scope = {function.getArgument(k).getName(): arg for k, arg in enumerate(args)}
        if len(scope) < count:
            raise InputError(f"the functionDefinition {quoted(name)} has two arguments of one name. Change one.")
        self.depth += 1
        found = self(function.getBody(), scope)
        self.depth -= 1
        return found

    def _size(self, name: str, callers: tuple[str, ...]) -> int:
        """The number of nodes that a call of the function expands to, so that the limit is checked before expanding."""
        if name in self.sizes:
            return self.sizes[name]
        if name not in self.functions:
            raise unknown("functionDefinition", name, self.functions)
        if self.functions[name].getBody() is None:
            raise InputError(f"the functionDefinition {quoted(name)} has no math. Add its formula.")
        if name in callers or len(callers) > _DEEPEST:
            raise _too_deep(name)
        nodes = [self.functions[name].getBody()]
        for node in nodes:
            nodes += map(node.getChild, range(node.getNumChildren()))
        called = [node.getName() for node in nodes if _kinds().get(node.getType()) == "FUNCTION"]
        self.sizes[name] = len(nodes) + sum(self._size(callee, (*callers, name)) for callee in called)
        return self.sizes[name]


def _too_deep(name: str) -> InputError:
    return InputError(f"the functionDefinition {quoted(name)} calls itself, or nests over {_DEEPEST} deep. Correct it.")
