"""Writes LLVM instructions as text, for scalars and SIMD vectors (packs). Python's numbers stand for constants."""

from __future__ import annotations

import operator
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nsfd_core.compiler.machine import C_PREFIX

_TYPES = {"f": "double", "i": "i64", "b": "i1", "p": "ptr"}
_CASTS = {"if": "sitofp", "bf": "uitofp", "bi": "zext", "fi": "fptosi"}
_FLOAT_OPERATIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_INT_OPERATIONS = {
    "add": "add", "sub": "sub", "mul": "mul", "and_": "and", "or_": "or", "xor": "xor", "lshift": "shl",
    "rshift": "ashr",
}  # fmt: skip


class Unsupported(Exception):
    """Something that the kernels' subset of Python lacks."""


class Value:
    """An LLVM value. Its `kind` is "f", "i", "b" or "p": float, int, bool or pointer. A `width` over 1 is a vector."""

    __slots__ = ("kind", "text", "width")

    def __init__(self, text: str, kind: str, width: int = 1) -> None:
        self.text, self.kind, self.width = text, kind, width

    @property
    def typed(self) -> str:
        return f"{type_of(self.kind, self.width)} {self.text}"


class _Offset(Value):
    """A pointer at a constant distance from another. Its instruction is emitted only when the pointer is used."""

    __slots__ = ("base", "builder", "distance")

    def __init__(self, builder: Builder, base: Value, distance: int) -> None:
        self.builder, self.base, self.distance, self.kind, self.width = builder, base, distance, "p", 1

    @property
    def text(self) -> str:  # type: ignore[override]
        return self.builder.address(self.base, self.distance)


class Array(NamedTuple):
    """A pointer to elements of one kind. With several `lanes`, each element is a vector with a value for each."""

    start: Value
    kind: str
    lanes: int = 1
    known: Any = None  # its contents, if they are constant


@dataclass
class Module:
    """An LLVM module being written. Its code advances `lanes` runs at once, and a register holds `vector` floats."""

    lanes: int
    vector: int
    optimised: bool
    parts: list[str] = field(default_factory=list)
    declared: dict[str, None] = field(default_factory=dict)
    functions: dict[Any, Any] = field(default_factory=dict)

    def text(self) -> str:
        return "\n".join([*self.declared, *self.parts])

    def table(self, values: Sequence[float], kind: str) -> Array:
        name, element = f"@table{len(self.declared)}", _TYPES[kind]
        listed = ", ".join(f"{element} {literal(value, kind)}" for value in values)
        self.declared[f"{name} = private constant [{len(values)} x {element}] [{listed}], align 64"] = None
        return Array(Value(name, "p"), kind)


def type_of(kind: str, width: int = 1) -> str:
    return _TYPES[kind] if width == 1 else f"<{width} x {_TYPES[kind]}>"


def literal(number: Any, kind: str) -> str:
    if kind == "f":
        return "0x" + struct.pack(">d", number).hex()
    return str(int(number)) if kind == "i" else "true" if number else "false"


def is_number(x: Any) -> bool:
    return isinstance(x, Value | int | float)


def kind_of(*items: Any) -> str:
    """The narrowest of the kinds bool, int and float that can hold all the items."""
    found = "b"
    for x in items:
        if not is_number(x):
            raise Unsupported(f"a {type(x).__name__} where a number is needed")
        kind = x.kind if type(x) is Value else "b" if type(x) is bool else "i" if type(x) is int else "f"
        found = "f" if "f" in (kind, found) else "i" if "i" in (kind, found) else "b"
    return found


def width_of(*items: Any) -> int:
    found = 1
    for x in items:
        if type(x) is Value and x.width != found and x.width > 1:
            if found > 1:
                raise Unsupported("SIMD vectors of two widths in one operation")
            found = x.width
    return found


class Builder:
    """Collects the instructions of one LLVM function."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.entry: list[str] = []
        self.lines: list[str] = []
        self._names = 0
        self._addresses: dict[str, str] = {}

    def finish(self, name: str, arguments: Sequence[Value], result: Value | None, traits: str) -> None:
        """Add the function to the module. `traits` are its LLVM attributes; "export" makes it callable from outside."""
        listed = ", ".join(f"ptr noalias nocapture {a.text}" if a.kind == "p" else a.typed for a in arguments)
        returned = type_of(result.kind, result.width) if result else "void"
        linkage = "" if "export" in traits else "internal "
        head = f"define {linkage}{returned} @{name}({listed}) nounwind {traits.replace('export', '')} {{"
        ending = f"ret {result.typed if result else 'void'}\n}}"
        self.module.parts.append("\n".join([head, *self.entry, *self.lines, ending]))

    def fresh(self) -> str:
        self._names += 1
        return f"%v{self._names}"

    def op(self, text: str, kind: str, width: int = 1) -> Value:
        name = self.fresh()
        self.lines.append(f"{name} = {text}")
        return Value(name, kind, width)

    def place(self, label: str) -> None:
        self.lines.append(label[1:] + ":")

    def jump(self, label: str, following: str | None = None) -> None:
        self.lines.append(f"br label {label}")
        self.place(following or self.fresh())

    def branch(self, test: Any, yes: str, no: str) -> None:
        """Emit a conditional jump, and continue writing in the block labelled `yes`."""
        self.lines.append(f"br i1 {self.cast(test, 'b', 1).text}, label {yes}, label {no}")
        self.place(yes)

    @contextmanager
    def counting(self, start: Any, stop: Any, stride: int) -> Iterator[tuple[Value, str, str]]:
        """Emit a counted loop. Yields its index, the label that `continue` jumps to, and the label for `break`."""
        counter = self.variable("i", 1)
        self.write(counter, self.cast(start, "i", 1))
        top, again, end = self.fresh(), self.fresh(), self.fresh()
        self.jump(top, top)
        index = self.read(counter, "i", 1)
        self.branch(self.compare("lt" if stride > 0 else "gt", index, stop), self.fresh(), end)
        yield index, again, end
        self.jump(again, again)
        self.write(counter, self.binary("add", index, stride))
        self.jump(top, end)

    def variable(self, kind: str, width: int, count: int = 1) -> Value:
        name = self.fresh()
        self.entry.append(f"{name} = alloca {type_of(kind, width)}, i64 {count}")
        return Value(name, "p")

    def offset(self, pointer: Value, slots: Any) -> Value:
        """The pointer `slots` floats further on. A chain of constant offsets is added up, to take one instruction."""
        base, distance = (pointer.base, pointer.distance) if type(pointer) is _Offset else (pointer, 0)
        if type(slots) is int:
            return _Offset(self, base, distance + slots) if distance + slots else base
        moved = self.op(f"getelementptr inbounds double, {base.typed}, {self.cast(slots, 'i', 1).typed}", "p")
        return self.offset(moved, distance)

    def address(self, base: Value, distance: int) -> str:
        text = f"getelementptr inbounds double, ptr {base.text}, i64 {distance}"
        if not (self.module.optimised and base.text[1] != "v"):
            return self.op(text, "p").text
        if text not in self._addresses:  # the base is an argument, so the address can be computed once, on entry
            self._addresses[text] = self.fresh()
            self.entry.append(f"{self._addresses[text]} = {text}")
        return self._addresses[text]

    def read(self, pointer: Value, kind: str, width: int) -> Value:
        return self.op(f"load {type_of(kind, width)}, ptr {pointer.text}{', align 8' * (kind != 'b')}", kind, width)

    def write(self, pointer: Value, value: Value) -> None:
        self.lines.append(f"store {value.typed}, ptr {pointer.text}{', align 8' * (value.kind != 'b')}")

    def cast(self, x: Any, kind: str, width: int) -> Value:
        if type(x) is not Value:
            kind_of(x)
            text = literal(x, kind)
            return Value(text if width == 1 else f"splat ({_TYPES[kind]} {text})", kind, width)
        if x.kind != kind and kind == "b":
            x = self.compare("ne", x, 0)
        elif x.kind != kind:
            x = self.op(f"{_CASTS[x.kind + kind]} {x.typed} to {type_of(kind, x.width)}", kind, x.width)
        if x.width == width:
            return x
        if x.width > 1:
            raise Unsupported("a value that differs between SIMD lanes, where one number is needed")
        one = self.op(f"insertelement {type_of(kind, width)} poison, {x.typed}, i64 0", kind, width)
        spread = f"shufflevector {one.typed}, {type_of(kind, width)} poison, <{width} x i32> zeroinitializer"
        return self.op(spread, kind, width)

    def binary(self, name: str, a: Any, b: Any) -> Any:
        """Apply the operation that has this `name` in Python's `operator` module."""
        if type(a) is not Value and type(b) is not Value:
            return getattr(operator, name)(a, b)
        kind, width = "f" if name == "truediv" else kind_of(a, b), width_of(a, b)
        kind = "i" if kind == "b" and name not in ("and_", "or_", "xor") else kind
        if kind == "i" and type(b) is int and (name, b) in (("add", 0), ("mul", 1)):
            return self.cast(a, kind, width)
        word = (_FLOAT_OPERATIONS if kind == "f" else _INT_OPERATIONS).get(name)
        if not word:
            raise Unsupported(f"the operator {name} on these types")
        return self.op(f"{word} {self.cast(a, kind, width).typed}, {self.cast(b, kind, width).text}", kind, width)

    def negative(self, x: Any) -> Any:
        if type(x) is Value and x.kind == "f":
            return self.op(f"fneg {x.typed}", "f", x.width)
        return self.binary("sub", 0, x) if type(x) is Value else -x

    def truth(self, x: Any) -> Any:
        return self.cast(x, "b", x.width) if type(x) is Value else bool(x)

    def negation(self, x: Any) -> Any:
        return self.binary("xor", self.truth(x), True)

    def compare(self, name: str, a: Any, b: Any) -> Any:
        if type(a) is not Value and type(b) is not Value:
            return getattr(operator, name)(a, b)
        kind, width = "f" if kind_of(a, b) == "f" else "i", width_of(a, b)
        signed = name if name in ("eq", "ne") else "s" + name
        word = f"fcmp {'u' if name == 'ne' else 'o'}{name}" if kind == "f" else f"icmp {signed}"
        return self.op(f"{word} {self.cast(a, kind, width).typed}, {self.cast(b, kind, width).text}", "b", width)

    def select(self, test: Any, a: Any, b: Any) -> Any:
        if type(test) is not Value:
            return a if test else b
        kind, width = kind_of(a, b), width_of(test, a, b)
        choices = f"{self.cast(a, kind, width).typed}, {self.cast(b, kind, width).typed}"
        return self.op(f"select {self.truth(test).typed}, {choices}", kind, width)

    def call(self, name: str, arguments: Sequence[Value], kind: str | None, width: int = 1) -> Any:
        text = f"call {type_of(kind, width) if kind else 'void'} {name}({', '.join(a.typed for a in arguments)})"
        return self.op(text, kind, width) if kind else self.lines.append(text)

    def external(self, name: str, arguments: Sequence[Value], kind: str | None, width: int = 1) -> Any:
        """Call an LLVM intrinsic or a function of the C library.

        The C function gets a prefix, so that LLVM cannot recognise it and substitute code that rounds differently.
        """
        types = ", ".join(type_of(a.kind, a.width) for a in arguments)
        traits = ""
        if not name.startswith("llvm."):
            name, traits = C_PREFIX + name, " nounwind" + " willreturn memory(none)" * (kind == "f")
        self.module.declared[f"declare {type_of(kind, width) if kind else 'void'} @{name}({types}){traits}"] = None
        return self.call(f"@{name}", arguments, kind, width)

    def intrinsic(self, name: str, *operands: Any) -> Value:
        width = width_of(*operands)
        suffix = "f64" if width == 1 else f"v{width}f64"
        return self.external(f"llvm.{name}.{suffix}", [self.cast(x, "f", width) for x in operands], "f", width)

    def reinterpret(self, x: Any, kind: str) -> Value:
        x = self.cast(x, "i" if kind == "f" else "f", width_of(x))
        return self.op(f"bitcast {x.typed} to {type_of(kind, x.width)}", kind, x.width)

    def bits(self, flags: Any) -> Value:
        """A vector of bools as an int, with one bit for each lane."""
        flags = self.cast(flags, "b", width_of(flags))
        if flags.width == 1:
            return self.cast(flags, "i", 1)
        short = self.op(f"bitcast {flags.typed} to i{flags.width}", "i")
        return self.op(f"zext i{flags.width} {short.text} to i64", "i")

    def any(self, flags: Any) -> Any:
        return self.compare("ne", self.bits(flags), 0) if width_of(flags) > 1 else self.truth(flags)

    def lane(self, x: Any, index: Any) -> Any:
        if width_of(x) == 1:
            return x
        return self.op(f"extractelement {x.typed}, {self.cast(index, 'i', 1).typed}", x.kind)

    def pack(self, values: Sequence[Value]) -> Value:
        if len(values) == 1:
            return values[0]
        result = Value("poison", values[0].kind, len(values))
        for k, value in enumerate(values):
            result = self.op(f"insertelement {result.typed}, {value.typed}, i64 {k}", result.kind, result.width)
        return result
