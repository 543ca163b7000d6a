"""Compiles the expressions of a kernel."""

from __future__ import annotations

import ast
import builtins
import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from nsfd_core.compiler import language
from nsfd_core.compiler.builder import Array, Module, Unsupported, Value, is_number, kind_of, width_of
from nsfd_core.compiler.memory import MemoryAccess, Reference, Wide

OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.FloorDiv: "floordiv", ast.Mod: "mod",
    ast.Pow: "pow", ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.LShift: "lshift",
    ast.RShift: "rshift", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne",
}  # fmt: skip
_INTRINSICS: dict[Any, str] = {
    abs: "fabs", language.fma: "fma", language.sqrt: "sqrt", language.floor: "floor", language.rint: "rint",
    math.copysign: "copysign",
}  # fmt: skip
_ON_CONSTANTS = (len, tuple, zip, enumerate, reversed, range)


class Slot(NamedTuple):
    """The stack slot of a variable that a branch or a loop assigns. `mask` gives the lanes active on entering it."""

    pointer: Value
    kind: str
    width: int
    mask: Value | None


class Expressions(MemoryAccess):
    """`names` holds the local variables of the function being compiled, and `scope` the globals of its module."""

    def __init__(self, module: Module) -> None:
        super().__init__(module)
        self.names: dict[str, Any] = {}
        self.scope: dict[str, Any] = {}

    def invoke(self, function: Any, arguments: list[Any]) -> Any:
        """Call a function that is written in Python."""
        raise NotImplementedError

    def value(self, node: ast.expr) -> Any:
        return self.load(self.target(node))

    def target(self, node: ast.expr) -> Any:
        """Like `value`, but a number in memory is returned as its Place, so that it can be assigned to."""
        if type(node) not in _RULES:
            raise Unsupported(f"the expression `{ast.unparse(node)}`")
        return _RULES[type(node)](self, node)

    def _Constant(self, node: ast.Constant) -> Any:
        return node.value

    def _Tuple(self, node: ast.Tuple) -> Any:
        return tuple(self.value(item) for item in node.elts)

    def _Name(self, node: ast.Name) -> Any:
        if node.id in self.names:
            found = self.names[node.id]
            if type(found) is Slot:
                found = self.read(found.pointer, found.kind, found.width)
            return self.lane(found.pack, self.current) if type(found) is Outer else found
        if node.id in self.scope:
            return self.scope[node.id]
        if hasattr(builtins, node.id):
            return getattr(builtins, node.id)
        raise Unsupported(f"the name `{node.id}`, which is not assigned on every path to this line")

    def _Attribute(self, node: ast.Attribute) -> Any:
        owner = self.value(node.value)
        if not isinstance(owner, Reference):
            if isinstance(owner, Value | Array) or not hasattr(owner, node.attr):
                raise Unsupported(f"the attribute `{node.attr}`")
            return getattr(owner, node.attr)
        if node.attr in owner.example.fields:
            return self.member(owner, node.attr)
        if not hasattr(type(owner.example), node.attr):
            raise Unsupported(f"`{node.attr}`, which is no field of {type(owner.example).__name__}")
        found = getattr(type(owner.example), node.attr)
        return functools.partial(found, owner) if isinstance(found, types.FunctionType) else found

    def _Subscript(self, node: ast.Subscript) -> Any:
        holder, index = self.value(node.value), node.slice
        if not isinstance(index, ast.Slice):
            return self.element(holder, self.value(index))
        start, stop, step = (part and self.value(part) for part in (index.lower, index.upper, index.step))
        if not isinstance(holder, Array):
            return holder[start:stop:step]
        if stop is not None or step is not None:
            raise Unsupported("a slice of an array with an end or a step")
        return self.tail(holder, start or 0)

    def _BinOp(self, node: ast.BinOp) -> Any:
        if type(node.op) not in OPERATORS:
            raise Unsupported(f"the operator in `{ast.unparse(node)}`")
        name, a, b = OPERATORS[type(node.op)], self.value(node.left), self.value(node.right)
        if type(b) is Wide and name == "add":
            return Wide(self.binary(name, a, b.index), b.width)
        return self.binary(name, a, b)

    def _UnaryOp(self, node: ast.UnaryOp) -> Any:
        if not isinstance(node.op, ast.Not | ast.USub):
            raise Unsupported(f"the operator in `{ast.unparse(node)}`")
        return (self.negation if isinstance(node.op, ast.Not) else self.negative)(self.value(node.operand))

    def _Compare(self, node: ast.Compare) -> Any:
        if any(type(op) not in OPERATORS for op in node.ops):
            raise Unsupported(f"the comparison `{ast.unparse(node)}`")
        operands = [self.value(operand) for operand in (node.left, *node.comparators)]
        tests = list(map(self.compare, (OPERATORS[type(op)] for op in node.ops), operands, operands[1:]))
        return functools.reduce(functools.partial(self.binary, "and_"), tests)

    def _BoolOp(self, node: ast.BoolOp) -> Any:
        decisive = isinstance(node.op, ast.Or)  # the truth value at which evaluation stops
        result: Any = not decisive
        for operand in node.values:
            if result is decisive:
                break
            if type(result) is not Value:
                result = self.truth(self.value(operand))
            elif self._must_branch(result, [operand]):
                ways: list[Any] = [lambda operand=operand: self.truth(self.value(operand)), lambda: decisive]
                result = self._either(result, *(ways[::-1] if decisive else ways))
            else:
                more = self.truth(self.value(operand))
                result = more if more is decisive else self.binary("or_" if decisive else "and_", result, more)
        return result

    def _IfExp(self, node: ast.IfExp) -> Any:
        test = self.truth(self.value(node.test))
        if type(test) is not Value:
            return self.value(node.body if test else node.orelse)
        if self._must_branch(test, [node.body, node.orelse]):
            return self._either(test, lambda: self.value(node.body), lambda: self.value(node.orelse))
        return self.select(test, self.value(node.body), self.value(node.orelse))

    def _must_branch(self, test: Value, operands: Sequence[ast.expr]) -> bool:
        """Whether to short-circuit: an operand that reads an array or calls a function may be unsafe or slow.

        With a vector for its test, the code always evaluates both operands.
        """
        return test.width == 1 and any(map(_reads_or_calls, operands))

    def _either(self, test: Value, yes: Callable[[], Any], no: Callable[[], Any]) -> Value:
        second, first_ends, end = self.fresh(), self.fresh(), self.fresh()
        self.branch(test, self.fresh(), second)
        a = yes()
        self.jump(first_ends, second)
        b = no()
        kind, width = kind_of(a, b), width_of(a, b)
        result = self.variable(kind, width)
        self.write(result, self.cast(b, kind, width))
        self.jump(end, first_ends)
        self.write(result, self.cast(a, kind, width))
        self.jump(end, end)
        return self.read(result, kind, width)

    def _Call(self, node: ast.Call) -> Any:
        if node.keywords:
            raise Unsupported("an argument by keyword")
        return self.apply(self.value(node.func), [self.value(argument) for argument in node.args])

    def apply(self, function: Any, given: list[Any]) -> Any:
        if isinstance(function, functools.partial):
            return self.apply(function.func, [*function.args, *given])
        if function in _ON_CONSTANTS:
            if any(isinstance(x, Value | Array) for x in given):
                raise Unsupported(f"{function.__name__}() of something that is not constant")
            return function(*given)
        if function in (abs, int, float, min, max) and not any(type(x) is Value for x in given):
            return function(*given)
        if function in (min, max):
            word = "lt" if function is min else "gt"
            return functools.reduce(lambda a, b: self.select(self.compare(word, b, a), b, a), given)
        if function in (int, float):
            return self.cast(given[0], function.__name__[0], given[0].width)
        if function in _INTRINSICS:
            if function is abs and given[0].kind != "f":
                raise Unsupported("abs() of an int")
            return self.intrinsic(_INTRINSICS[function], *given)
        if getattr(function, "__module__", "") == "math":
            return self.by_lane(lambda *x: self.external(function.__name__, x, "f"), given)
        if getattr(function, "__module__", "") == language.__name__ and function is not language.packed:
            return self._built_in(function, *given)
        return self.invoke(function, given)

    def by_lane(self, function: Callable[..., Value], given: Sequence[Any]) -> Value:
        """Apply a function of scalars to vectors, one lane at a time."""
        lanes = range(width_of(*given))
        return self.pack([function(*(self.cast(self.lane(x, k), "f", 1) for x in given)) for k in lanes])

    def _built_in(self, function: Any, x: Any = None, index: Any = None) -> Any:
        span = self.module.vector if self.module.lanes == 1 else 8
        match function:
            case language.to_bits | language.from_bits:
                return self.reinterpret(x, "i" if function is language.to_bits else "f")
            case language.wide:
                return Wide(x, span)
            case language.flat:
                return Array(x.start, x.kind)
            case language.at_address:
                return Array(self.op(f"inttoptr {self.cast(x, 'i', 1).typed} to ptr", "p"), "f")
            case language.width:
                return span
            case language.count:
                return self.external("llvm.ctpop.i64", [self.bits(x)], "i")
            case language.prefetch:
                place = self.op(f"getelementptr double, {x.start.typed}, {self.cast(index, 'i', 1).typed}", "p")
                self.module.declared["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
                return self.lines.append(f"call void @llvm.prefetch.p0({place.typed}, i32 1, i32 3, i32 1)")
            case language.lanes:
                return self.module.lanes
            case language.any_lane if is_number(x):
                return self.any(self.binary("and_", self.mask, self.truth(x)) if self.mask else x)
        raise Unsupported(f"{function.__name__}() in this place")


_RULES = {kind: rule for kind in ast.expr.__subclasses__() if (rule := vars(Expressions).get("_" + kind.__name__))}


class Outer(NamedTuple):
    """A vector variable inside a `one_by_one` block, where reading it gives the value of the current lane."""

    pack: Value


def _reads_or_calls(node: ast.expr) -> bool:
    match node:
        case ast.Name() | ast.Constant() | ast.Attribute():
            return False
        case ast.Call(func=ast.Name(id="min" | "max" | "abs")):
            return any(map(_reads_or_calls, node.args))
        case ast.Subscript() | ast.Call():
            return True
    return any(_reads_or_calls(part) for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr))
