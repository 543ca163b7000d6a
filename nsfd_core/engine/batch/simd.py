"""Packs of floats for compiled code, one member to a lane, with LLVM's vector instructions as their arithmetic.

A loop left to the compiler's vectoriser can turn scalar without notice, and treats its last few items
differently. Here every lane gets the same instructions, so a member's result cannot depend on its neighbours.
The functions exist only inside compiled code.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16  # members in a pack: two or more registers, so that one's work hides the other's latency
RUN = 8  # neighbouring items of an array that `load` and `store` move

_DOUBLE, _BIT, _INT32, _INT64 = ir.DoubleType(), ir.IntType(1), ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, width: int, of_truths: bool = False) -> None:
        self.width, self.of_truths = width, of_truths
        super().__init__(f"{'Mask' if of_truths else 'Pack'}{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_BIT if kind.of_truths else _DOUBLE, kind.width))


def _define(name: Any, result: Any, emit: Callable[..., Any], spread: bool = True) -> Any:
    """Teach numba a new function, or an operator on vectors.

    `result` is its type, or gives that from the width; `emit(builder, *arguments)` writes its instructions.
    With `spread`, a plain number among the arguments stands for a pack of it.
    """

    def function(*_: Any) -> Any:
        raise NotImplementedError(f"{name} exists only in compiled code.")

    key = function if isinstance(name, str) else name

    def typer(*kinds: Any) -> Any:
        widths = [kind.width for kind in kinds if isinstance(kind, Vector)]
        if widths or key is function:
            return result if isinstance(result, types.Type) else result(widths[0] if widths else WIDTH)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width = next((kind.width for kind in signature.args if isinstance(kind, Vector)), WIDTH)
        arguments = []
        for kind, value in zip(signature.args, values, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif spread and isinstance(kind, types.Number):
                value = _spread(builder, context.cast(builder, value, kind, types.float64), width)
            arguments.append(value)
        outcome = emit(builder, *arguments)
        return context.get_dummy_value() if result is types.none else outcome

    # numba reads the number of arguments from the typer's own signature.
    typers: dict[int, Any] = {
        1: lambda a: typer(a),
        2: lambda a, b: typer(a, b),
        3: lambda a, b, c: typer(a, b, c),
        4: lambda a, b, c, d: typer(a, b, c, d),
    }
    arity = emit.__code__.co_argcount - 1
    type_callable(key)(lambda _: typers[arity])
    if key is function:
        lower_builtin(key, types.VarArg(types.Any))(lower)
    else:
        for kinds in [(Vector,)] if arity == 1 else [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]:
            lower_builtin(key, *kinds)(lower)
    return key


def _mask(width: int) -> Vector:
    return Vector(width, of_truths=True)


def _spread(builder: Any, value: Any, width: int) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT32, width)(None))


def _call(builder: Any, name: str, result: Any, arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _llvm(builder: Any, name: str, *packs: Any) -> Any:
    return _call(builder, f"llvm.{name}.v{packs[0].type.count}f64", packs[0].type, packs)


def _integers(pack: Any) -> Any:
    return ir.VectorType(_INT64, pack.type.count)


def _bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), _INT64)


def _lane(builder: Any, packs: Any, row: Any, lane: Any) -> Any:
    return builder.gep(builder.bitcast(builder.gep(packs, [row]), _DOUBLE.as_pointer()), [lane])


def _run(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(_DOUBLE, RUN).as_pointer())


def _store(builder: Any, data: Any, index: Any, pack: Any, mask: Any) -> None:
    _call(
        builder, f"llvm.masked.store.v{RUN}f64.p0", ir.VoidType(), [pack, _run(builder, data, index), _INT32(8), mask]
    )


def _prefetch(builder: Any, data: Any, index: Any) -> None:
    arguments = [_run(builder, data, index), _INT32(1), _INT32(3), _INT32(1)]  # to write, to keep near, as data
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)


def _shifted(builder: Any, x: Any) -> Any:
    return builder.bitcast(builder.shl(builder.bitcast(x, _integers(x)), _integers(x)([52] * x.type.count)), x.type)


_define(operator.add, Vector, lambda b, x, y: b.fadd(x, y))
_define(operator.sub, Vector, lambda b, x, y: b.fsub(x, y))
_define(operator.mul, Vector, lambda b, x, y: b.fmul(x, y))
_define(operator.truediv, Vector, lambda b, x, y: b.fdiv(x, y))
_define(operator.neg, Vector, lambda b, x: b.fneg(x))
_define(abs, Vector, lambda b, x: _llvm(b, "fabs", x))
_define(operator.lt, _mask, lambda b, x, y: b.fcmp_ordered("<", x, y))
_define(operator.le, _mask, lambda b, x, y: b.fcmp_ordered("<=", x, y))
_define(operator.gt, _mask, lambda b, x, y: b.fcmp_ordered(">", x, y))
_define(operator.ge, _mask, lambda b, x, y: b.fcmp_ordered(">=", x, y))
_define(operator.eq, _mask, lambda b, x, y: b.fcmp_ordered("==", x, y))
_define(operator.ne, _mask, lambda b, x, y: b.fcmp_unordered("!=", x, y))
_define(operator.and_, _mask, lambda b, x, y: b.and_(x, y))
_define(operator.or_, _mask, lambda b, x, y: b.or_(x, y))
_define(operator.invert, _mask, lambda b, x: b.xor(x, x.type([1] * x.type.count)))

pack = _define("pack", Vector, lambda b, x: x)
where = _define("where", Vector, lambda b, mask, x, y: b.select(mask, x, y))
fma = _define("fma", Vector, lambda b, x, y, z: _llvm(b, "fmuladd", x, y, z))  # x*y + z
sqrt = _define("sqrt", Vector, lambda b, x: _llvm(b, "sqrt", x))
rint = _define("rint", Vector, lambda b, x: _llvm(b, "rint", x))
# LLVM turns these three into a call of the C library for each lane.
log = _define("log", Vector, lambda b, x: _llvm(b, "log", x))
log10 = _define("log10", Vector, lambda b, x: _llvm(b, "log10", x))
power = _define("power", Vector, lambda b, x, y: _llvm(b, "pow", x, y))
# Each gives its second argument if either is NaN, as the processor's own instruction does.
larger = _define("larger", Vector, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
smaller = _define("smaller", Vector, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
# The last 12 bits of each lane, moved into the sign and exponent.
as_exponent = _define("as_exponent", Vector, _shifted)

bits = _define("bits", types.int64, _bits)  # bit k is lane k of a mask
as_mask = _define(
    "as_mask", _mask, lambda b, word: b.bitcast(b.trunc(word, ir.IntType(WIDTH)), ir.VectorType(_BIT, WIDTH)), False
)
count = _define("count", types.int64, lambda b, mask: b.ctpop(_bits(b, mask)))
first = _define("first", types.int64, lambda b, word: b.cttz(word, _BIT(0)), spread=False)  # its lowest bit that is set

# `packs(n)` is room on the stack for n packs, indexed as an array is; n is a constant.
packs = _define(
    "packs",
    types.CPointer(Vector(WIDTH)),
    lambda b, n: b.alloca(ir.VectorType(_DOUBLE, WIDTH), n),
    spread=False,
)
get = _define("get", types.float64, lambda b, rows, row, lane: b.load(_lane(b, rows, row, lane)), spread=False)
put = _define("put", types.none, lambda b, rows, row, lane, x: b.store(x, _lane(b, rows, row, lane)), spread=False)

# These index a contiguous array as if it were flat, and check no bounds.
load = _define("load", Vector(RUN), lambda b, data, index: b.load(_run(b, data, index), align=8), spread=False)
store = _define("store", types.none, _store, spread=False)
prefetch = _define("prefetch", types.none, _prefetch, spread=False)
# The first item of an int64 array that another thread may change.
peek = _define("peek", types.int64, lambda b, data: b.load_atomic(data, "monotonic", 8))
