"""Compiles the statements and function calls of a kernel."""

from __future__ import annotations

import ast
import functools
import linecache
import types
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nsfd_core.compiler import language
from nsfd_core.compiler.builder import Array, Module, Unsupported, Value, is_number, kind_of, width_of
from nsfd_core.compiler.expressions import OPERATORS, Expressions, Outer, Slot
from nsfd_core.compiler.memory import Reference, Wide

UNROLLED = 6  # a loop with constant bounds is unrolled if it has at most this many iterations


class CompileError(Exception):
    """A kernel uses a part of Python that the compiler does not support."""


class _Widen(Exception):
    """Raised when a scalar variable is assigned a vector, so that its branch or loop is compiled again for vectors."""


@dataclass
class _Call:
    """A function whose body is being compiled. `depth` counts the branches and loops that are open in it."""

    mask: Value | None
    depth: int = 0
    result: Any = None
    exit: str | None = None
    loops: list[tuple[str, str, Value | None]] = field(default_factory=list)  # continue, break, mask


class Statements(Expressions):
    def __init__(self, module: Module) -> None:
        super().__init__(module)
        self.frame = _Call(None)

    def invoke(self, function: Any, arguments: list[Any]) -> Any:
        """Compile a call: of a Program, of a function that is compiled separately, or else by inlining."""
        if type(function) is Value or hasattr(function, "compile_into"):
            return self._run_program(function, *arguments)
        if not isinstance(function, types.FunctionType):
            raise Unsupported(f"a call of {getattr(function, '__name__', function)}")
        if scalar := getattr(function, "in_each_lane", None):
            if isinstance(scalar, types.FunctionType):
                return self.by_lane(lambda *x: self._outlined(scalar, list(x)), arguments)
            return self.apply(scalar, arguments)
        pure = all(map(is_number, arguments))
        if getattr(function, "noinline", False) and (pure or self.module.lanes == 1):
            return self._outlined(function, arguments)
        return self.inline(function, arguments)

    def _run_program(self, program: Any, out: Array, values: Array, x: Array, t: Any, h: Any) -> None:
        lanes = self.module.lanes
        name = program.text if type(program) is Value else program.compile_into(self.module)
        self.call(name, [out.start, values.start, x.start, self.cast(t, "f", lanes), self.cast(h, "f", lanes)], None)

    def _outlined(self, function: types.FunctionType, arguments: list[Any]) -> Any:
        """Call `function` without inlining it. It is compiled once for each combination of argument types."""
        passed, inner, formal, key = [], [], [], list[Any]([function])
        for k, x in enumerate(arguments):
            if not (is_number(x) or isinstance(x, Array | Reference)):
                raise Unsupported(f"a {type(x).__name__} as the argument of a function that is not inlined")
            value = self.cast(x, kind_of(x), width_of(x)) if is_number(x) else x.start
            passed.append(value)
            formal.append(Value(f"%a{k}", value.kind, value.width))
            inner.append(formal[-1] if is_number(x) else x._replace(start=formal[-1]))
            key.append((value.kind, value.width) if is_number(x) else x[1:3])
        if tuple(key) not in self.module.functions:
            body = Statements(self.module)
            result = body.inline(function, inner)
            result = None if result is None else body.cast(result, kind_of(result), width_of(result))
            name = f"{function.__name__}.{len(self.module.functions)}"
            body.finish(name, formal, result, "inlinehint")
            self.module.functions[tuple(key)] = f"@{name}", result
        name, result = self.module.functions[tuple(key)]
        return self.call(name, passed, result and result.kind, result.width if result else 1)

    def inline(self, function: types.FunctionType, arguments: Sequence[Any]) -> Any:
        tree = _definition(function.__code__)
        parameters = [argument.arg for argument in tree.args.args]
        if len(parameters) != len(arguments):
            raise Unsupported(f"a call of {function.__name__} without each of its {len(parameters)} arguments")
        outer = self.names, self.scope, self.frame
        self.names, self.scope = dict(zip(parameters, arguments, strict=True)), function.__globals__
        frame = self.frame = _Call(self.mask)
        try:
            self.block(tree.body)
        finally:
            self.names, self.scope, self.frame = outer
        if frame.exit is None:
            return frame.result
        self.jump(frame.exit, frame.exit)
        return frame.result and self.read(*frame.result[:3])

    def block(self, body: Iterable[ast.stmt]) -> bool:
        """Compile the statements. Returns whether they always end in `return`, `break` or `continue`."""
        for node in body:
            try:
                rule = getattr(self, "_" + type(node).__name__, None)
                if rule is None:
                    raise Unsupported(f"the statement `{ast.unparse(node).splitlines()[0]}`")
                if rule(node):
                    return True
            except Unsupported as error:
                raise CompileError(f"{self.scope['__file__']}, line {node.lineno}: cannot compile {error}") from None
        return False

    def _Pass(self, node: ast.Pass) -> None:
        pass

    def _Expr(self, node: ast.Expr) -> None:
        self.value(node.value)

    def _Assign(self, node: ast.Assign) -> None:
        value = self.value(node.value)
        for target in node.targets:
            self.assign(target, value)

    def _AugAssign(self, node: ast.AugAssign) -> None:
        self.assign(node.target, self.binary(OPERATORS[type(node.op)], self.value(node.target), self.value(node.value)))

    def assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value, strict=True):
                self.assign(part, item)
        elif not isinstance(target, ast.Name):
            self.store(self.target(target), value)
        elif type(slot := self.names.get(target.id)) is Slot:
            if kind_of(value) == "f" != slot.kind or kind_of(value) == "i" and slot.kind == "b":
                raise Unsupported(f"a change in the type of `{target.id}` inside a branch or a loop")
            if self.mask is not slot.mask:
                value = self.select(self.mask, value, self.read(*slot[:3]))
            if width_of(value) > slot.width:
                raise _Widen(slot.pointer, value.width)
            self.write(slot.pointer, self.cast(value, slot.kind, slot.width))
        else:
            self.names[target.id] = value

    def _Return(self, node: ast.Return) -> bool:
        frame, value = self.frame, node.value and self.value(node.value)
        if self.mask is not frame.mask:
            raise Unsupported("`return` in a branch that only some lanes take")
        if not frame.depth and frame.exit is None:
            frame.result = value
            return True
        frame.exit = frame.exit or self.fresh()
        if value is not None:
            kind, width = kind_of(value), width_of(value)
            frame.result = frame.result or Slot(self.variable(kind, width), kind, width, None)
            if kind != frame.result.kind:
                raise Unsupported("results of two types from one function")
            self.write(frame.result.pointer, self.cast(value, kind, frame.result.width))
        self.jump(frame.exit)
        return True

    def _Break(self, node: ast.Break | ast.Continue) -> bool:
        if not self.frame.loops or self.frame.loops[-1][2] is not self.mask:
            raise Unsupported("`break` or `continue` in a loop over a tuple, or by only some lanes")
        again, end, _ = self.frame.loops[-1]
        self.jump(end if isinstance(node, ast.Break) else again)
        return True

    _Continue = _Break

    def _at_run_time(self, node: ast.stmt, build: Callable[[], None], reduces: bool = False) -> None:
        """Compile, by calling `build`, a branch or a loop whose course is known only at run time.

        The variables that it assigns are kept on the stack meanwhile. With `reduces`, they are the accumulators of an
        `across` loop, and are reduced to scalars at the end.
        """
        before, mask, current, frame = self.names, self.mask, self.current, self.frame
        changed = [name for name in _effects(node).sets if name in before]
        if not all(is_number(before[name]) or type(before[name]) is Slot for name in changed):
            raise Unsupported("a branch or a loop that changes a name which is not a number of its own lane")
        first = {name: self.value(ast.Name(name)) for name in changed if reduces or type(before[name]) is not Slot}
        widths = {name: width_of(value) for name, value in first.items()}
        start, depth, loops = len(self.lines), frame.depth, len(frame.loops)
        while True:
            slots = {}
            for name, width in widths.items():
                kind = kind_of(first[name])
                slots[name] = Slot(self.variable(kind, width), kind, width, mask)
                self.write(slots[name].pointer, self.cast(first[name], kind, width))
            self.names, frame.depth = before | slots, depth + 1
            try:
                build()
                break
            except _Widen as need:
                ours = [name for name, slot in slots.items() if slot.pointer is need.args[0]]
                if not ours:
                    raise
                widths[ours[0]] = need.args[1]
                del self.lines[start:], frame.loops[loops:]
                self.mask, self.current = mask, current
        self.names, frame.depth = before, depth
        for name, slot in slots.items():
            value = self.read(*slot[:3])
            self.assign(ast.Name(name), self._reduce(node, name, value) if reduces and slot.width > 1 else value)

    def _scoped(self, body: Iterable[ast.stmt], mask: Value | None = None) -> None:
        outer = self.names, self.mask
        self.names, self.mask = dict(self.names), mask or self.mask
        self.block(body)
        self.names, self.mask = outer

    def _masked(self, test: Value) -> Value:
        return self.binary("and_", self.mask, test) if self.mask else test

    def _If(self, node: ast.If) -> bool:
        test = self.truth(self.value(node.test))
        if type(test) is not Value:
            return self.block(node.body if test else node.orelse)

        def scalar_branch() -> None:
            otherwise, end = self.fresh(), self.fresh()
            self.branch(test, self.fresh(), otherwise)
            self._scoped(node.body)
            self.jump(end, otherwise)
            self._scoped(node.orelse)
            self.jump(end, end)

        def masked_branch() -> None:
            for body in filter(None, (node.body, node.orelse)):
                mask, end = self._masked(test if body is node.body else self.negation(test)), self.fresh()
                if any(_effects(part).long for part in body):  # skipping a few assignments would save nothing
                    self.branch(self.any(mask), self.fresh(), end)
                self._scoped(body, mask)
                self.jump(end, end)

        self._at_run_time(node, scalar_branch if test.width == 1 else masked_branch)
        return False

    def _While(self, node: ast.While) -> None:
        def build() -> None:
            top, end = self.fresh(), self.fresh()
            self.jump(top, top)
            test = self.truth(self.value(node.test))
            mask = self._masked(test) if width_of(test) > 1 else None
            self.branch(self.any(mask) if mask else test, self.fresh(), end)
            self.frame.loops.append((top, end, self.mask))
            self._scoped(node.body, mask)
            self.frame.loops.pop()
            self.jump(top, end)

        if node.orelse:
            raise Unsupported("`else` after a loop")
        self._at_run_time(node, build)

    def _For(self, node: ast.For) -> bool:
        call = node.iter
        function = self.value(call.func) if isinstance(call, ast.Call) else None
        if node.orelse:
            raise Unsupported("`else` after a loop")
        if not isinstance(call, ast.Call) or function not in (range, language.across):
            items = self.value(call)
            if isinstance(items, Value | Array):
                raise Unsupported("a loop over an array. Loop over its indices")
            return self._unrolled(node, items)
        given = [self.value(argument) for argument in call.args]
        start, stop, stride = (0, given[0], 1) if len(given) == 1 else (*given, 1)[:3]
        if type(stride) is not int:
            raise Unsupported("a range whose step is not constant")
        most_unrolled = 0 if _effects(node).leaves else UNROLLED
        if type(start) is type(stop) is int and len(range(start, stop, stride)) <= most_unrolled:
            return self._unrolled(node, range(start, stop, stride))
        vector = function is language.across and self.module.lanes == 1

        def build() -> None:
            with self.counting(start, stop, self.module.vector if vector else stride) as (index, again, end):
                self.frame.loops.append((again, end, self.mask))
                self.names[ast.unparse(node.target)] = Wide(index, self.module.vector) if vector else index
                self._scoped(node.body)
                self.frame.loops.pop()

        self.names.pop(ast.unparse(node.target), None)
        self._at_run_time(node, build, vector)
        return False

    def _unrolled(self, node: ast.For, items: Iterable[Any]) -> bool:
        loops, self.frame.loops = self.frame.loops, []
        try:
            for item in items:
                for name in ast.walk(node.target):
                    self.names.pop(getattr(name, "id", ""), None)
                self.assign(node.target, item)
                if self.block(node.body):
                    return True
            return False
        finally:
            self.frame.loops = loops

    def _reduce(self, loop: ast.stmt, name: str, pack: Value) -> Any:
        """Reduce the vector in which an `across` loop has accumulated the variable `name` to one value."""
        ways: set[Any] = set()
        for node in ast.walk(loop):
            if isinstance(node, ast.AugAssign) and getattr(node.target, "id", "") == name:
                ways.add(OPERATORS[type(node.op)])
            elif isinstance(node, ast.Assign) and any(getattr(t, "id", "") == name for t in ast.walk(node.targets[0])):
                ways.add(getattr(getattr(node.value, "func", None), "id", None))
        if ways in ({"max"}, {"min"}):
            return self.apply(max if "max" in ways else min, [self.lane(pack, k) for k in range(pack.width)])
        if ways in ({"or_"}, {"and_"}) and pack.kind == "b":
            return self.any(pack) if "or_" in ways else self.negation(self.any(self.negation(pack)))
        raise Unsupported(f"an `across` loop that gathers `{name}` by other means than max, min, |= or &=")

    def _With(self, node: ast.With) -> bool:
        if ast.unparse(node.items[0]) != "one_by_one()":
            raise Unsupported("`with`, except for one_by_one()")
        lanes, mask = self.module.lanes, self.mask
        if lanes == 1 or self.current:
            return self.block(node.body)
        if any(name in self.names for name in _effects(node).sets) or _effects(node).leaves:
            raise Unsupported("one_by_one() around a block that leaves early, or sets an outer name")
        left, top, end, names = self.variable("i", 1), self.fresh(), self.fresh(), self.names
        seen = {name: self.read(*x[:3]) if type(x) is Slot else x for name, x in names.items()}
        self.write(left, self.bits(mask) if mask else self.cast(2**lanes - 1, "i", 1))
        self.jump(top, top)
        bits = self.read(left, "i", 1)
        self.branch(self.compare("ne", bits, 0), self.fresh(), end)
        self.write(left, self.binary("and_", bits, self.binary("sub", bits, 1)))
        self.mask, self.current = None, self.external("llvm.cttz.i64", [bits, self.cast(True, "b", 1)], "i")
        self.names = {name: Outer(x) if width_of(x) > 1 else x for name, x in seen.items()}
        self.block(node.body)
        self.names, self.mask, self.current = names, mask, None
        self.jump(top, end)
        return False


class _Effects(NamedTuple):
    """What the compiler must know of a statement, with all that is nested in it, before compiling it."""

    sets: list[str]  # the variables that it assigns
    breaks: bool  # it has a `break` or `continue` that does not belong to a nested loop
    returns: bool
    long: bool  # it contains a loop, or a call that stands as a statement

    @property
    def leaves(self) -> bool:
        return self.breaks or self.returns


def _effects(node: ast.stmt) -> _Effects:
    if "effects" not in vars(node):
        inner = {part: _effects(part) for name in ("body", "orelse") for part in getattr(node, name, ())}
        targets = getattr(node, "targets", None) or [getattr(node, "target", None)]
        assigned = [x.id for target in targets for x in getattr(target, "elts", [target]) if isinstance(x, ast.Name)]
        vars(node)["effects"] = _Effects(
            list(dict.fromkeys([*assigned, *(name for effects in inner.values() for name in effects.sets)])),
            isinstance(node, ast.Break | ast.Continue)
            or any(effects.breaks for part, effects in inner.items() if not isinstance(part, ast.For | ast.While)),
            isinstance(node, ast.Return) or any(effects.returns for effects in inner.values()),
            isinstance(node, ast.For | ast.While | ast.With | ast.Expr)
            or any(effects.long for effects in inner.values()),
        )
    return vars(node)["effects"]


@functools.cache
def _definition(code: types.CodeType) -> ast.FunctionDef:
    found = _definitions(code.co_filename).get(code.co_firstlineno)
    if found is None or found.name != code.co_name:
        raise Unsupported(f"{code.co_name}, whose source cannot be found")
    return found


@functools.cache
def _definitions(path: str) -> dict[int, ast.FunctionDef]:
    """The functions of a file, by their first lines."""
    found, nodes = {}, list(ast.parse("".join(linecache.getlines(path))).body)
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            found[(node.decorator_list[0] if node.decorator_list else node).lineno] = node
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            nodes += node.body
    return found
