"""Finding the equations of a Python right-hand side by calling it on symbols, for `Model.from_function`.

The names of the function's arguments show which order of states and parameters it expects. If they contradict the
model's names, that is an error.
"""

from __future__ import annotations

import builtins
import dis
import functools
import inspect
import itertools
import math
import numbers
import sys
import types
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.graph import CONDITIONS, PI, TIME, Expr, call, const, where
from nsfd_core.expr.lookup import interpolated
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.parser import as_number, plain
from nsfd_core.model.model import Model

Caller = Callable[[Callable[..., Any], Any, Any, Sequence[Any]], Any]  # takes the function, t, y and the parameters

MAX_PATHS = 256  # combinations of branches through the function's conditions
_TIME_NAMES = ("t", "time")
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_ADAPTED = "adapted for tracing"  # marks the globals of the copies that `_adapt` makes
_IN_MATH = [name for name, operator in OPERATORS.items() if operator.in_math and operator.arity]
_REMEDY = (
    "Use arithmetic, if, min, max, abs, np.interp, and the usual functions of math or NumPy; "
    "or write the model as equations."
)


def trace(function: Callable[..., Any], model: Model) -> list[Expr]:
    """The right-hand sides that `function` computes, with both branches of every `if`, checked on numbers.

    `model` gives only the names and the values of the states and parameters.
    """
    runs, invoke = 0, _caller(function, model)

    def explore(forced: list[bool]) -> list[Expr]:
        """Trace the path that begins with the `forced` answers, then the other branch of each later condition."""
        nonlocal runs
        if (runs := runs + 1) > MAX_PATHS:
            raise InputError(f"the function has over {MAX_PATHS} ways through its conditions. Use np.where, not if.")
        path = _Path(forced)
        y = np.array([_Traced(state, path) for state in model.system.y], dtype=object)
        symbols = [_Traced(q, path) for q in model.system.p]
        result = np.array(_call_exposing_type_errors(invoke, adapted, _Traced(TIME, path), y, symbols), dtype=object)
        if result.size != len(y) or not all(isinstance(x, _Traced | numbers.Real) for x in result.flat):
            raise InputError(f"the function must return {len(y)} numbers, one for each state in initial.")
        rhs = [_number(x.expr) if isinstance(x, _Traced) else _constant(x) for x in result.flat]
        conditions, answers = list(path.answers), list(path.answers.values())
        for k in reversed(range(len(forced), len(conditions))):
            others = explore([*answers[:k], False])
            rhs = [where(conditions[k], a, b) for a, b in zip(rhs, others, strict=True)]
        return rhs

    try:
        adapted = _adapt(function, {})
        rhs = explore([])
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the function cannot be called as f(t, y, *parameters) on symbols ({error}). {_REMEDY}"
        ) from error
    _verify(functools.partial(invoke, function), rhs, model)
    return rhs


def _verify(function: Callable[..., Any], rhs: list[Expr], model: Model) -> None:
    """Compare the traced `rhs` with the function at the initial state and at four random states and later times."""
    system, y0, p, random = model.system, model.y0, model.p, np.random.default_rng(0)
    for t in (0.0, 0.37, 4.1, 53.0, 610.0):
        y = np.array(y0) + (t > 0) * random.uniform(0.01, 0.3, len(y0)) * (max(y0) or 1.0)
        try:
            with np.errstate(all="ignore"):
                expected = np.ravel(np.array(function(t, y.copy(), p), dtype=float))
        except (ArithmeticError, ValueError):
            continue  # outside the function's domain
        found = evaluate(rhs, {TIME: t} | dict(zip((*system.y, *system.p), (*y, *p), strict=True)))
        scale = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        if not np.allclose(found, expected, rtol=1e-8, atol=1e-12 * scale, equal_nan=True):
            raise InputError(
                f"at t = {t:g} the function gives other values on numbers than on symbols. "
                f"Does it draw random numbers, keep state or test types? {_REMEDY}"
            )


def _caller(function: Callable[..., Any], model: Model) -> Caller:
    """A wrapper that passes t, y and the parameters to the function in the way that its signature asks for."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        arguments = []
    leading = [argument.name for argument in arguments[:2] if argument.kind in _POSITIONAL]
    time_second, keywords = False, None
    if len(leading) == 2:
        time_second = leading[1] in _TIME_NAMES and leading[0] not in _TIME_NAMES
        _check_unpacking(function, leading[0 if time_second else 1], model.states)
        keywords = _by_name(arguments[2:], model.system.parameters)

    def call(f: Callable[..., Any], t: Any, y: Any, p: Sequence[Any]) -> Any:
        first = (y, t) if time_second else (t, y)
        return f(*first, *p) if keywords is None else f(*first, **{name: p[k] for name, k in keywords.items()})

    return call


def _by_name(arguments: list[Parameter], parameters: Sequence[str]) -> dict[str, int] | None:
    """The parameter index for each argument's name, or None if passing the parameters in order contradicts no name."""
    places = {plain(name): k for k, name in enumerate(parameters)}
    named = [a for a in arguments if a.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)]
    matched = {a.name: places[plain(a.name)] for a in named if plain(a.name) in places}
    in_order = {a.name: k for k, a in enumerate(arguments) if a.kind in _POSITIONAL}
    fits = len(parameters) <= len(in_order) or any(a.kind is Parameter.VAR_POSITIONAL for a in arguments)
    if not matched or (fits and matched.items() <= in_order.items()):
        return None
    spare = len(matched) < len(parameters)  # then an unmatched argument with a default may be a misspelt parameter
    for argument in named:
        if argument.name not in matched and (spare or argument.default is Parameter.empty):
            raise InputError(
                f"the function takes {listing(a.name for a in named)}, but parameters has {listing(parameters)}. "
                f"Give a parameter named {quoted(argument.name)}."
            )
    return matched


def _check_unpacking(function: Callable[..., Any], state: str, states: Sequence[str]) -> None:
    """Refuse a function whose bytecode has `I, S = y` when the states are listed as S, I."""
    code = getattr(getattr(function, "py_func", function), "__code__", None)
    steps = list(dis.get_instructions(code)) if code else []
    places = {plain(name): i for i, name in enumerate(states)}
    for k, (load, unpack) in enumerate(itertools.pairwise(steps)):
        if unpack.opname == "UNPACK_SEQUENCE" and load.opname.startswith("LOAD") and load.argval == state:
            stores = itertools.takewhile(lambda step: step.opname.startswith("STORE"), steps[k + 2 :])
            # From Python 3.13, one instruction can store two names.
            names = [n for s in stores for n in (s.argval if isinstance(s.argval, tuple) else [s.argval])][: unpack.arg]
            if any(places.get(plain(str(name)), i) != i for i, name in enumerate(names)):
                raise InputError(
                    f"the function reads its state as {listing(names)}, but initial lists {listing(states)}. "
                    "Put initial in the function's order."
                )


def _in_numpy(name: str) -> str:
    return "arc" + name[1:] if name.startswith(("asin", "acos", "atan")) else name


class _Path:
    """One path through the function's conditions.

    The first conditions that are met get the `forced` answers, and all later conditions get True.
    """

    def __init__(self, forced: list[bool]) -> None:
        self.forced = forced
        self.answers: dict[Expr, bool] = {}

    def decide(self, condition: Expr) -> bool:
        k = len(self.answers)
        if k > MAX_PATHS:
            raise InputError(f"the function loops on a condition of the state. {_REMEDY}")
        return self.answers.setdefault(condition, self.forced[k] if k < len(self.forced) else True)


def _operator(build: Callable[..., Expr]) -> Callable[..., Any]:
    """Wrap `build`, a function of expressions, so that it takes traced values, numbers, and arrays of either."""

    def method(*operands: Any) -> Any:
        if any(isinstance(operand, np.ndarray | list | tuple) for operand in operands):
            boxed = [np.array(operand, dtype=object) for operand in operands]
            return np.frompyfunc(method, len(operands), 1)(*boxed)
        traced = [operand for operand in operands if isinstance(operand, _Traced)]
        result = build(*(x.expr if isinstance(x, _Traced) else _constant(x) for x in operands))
        return _Traced(result, traced[0].path) if traced else evaluate([result], {})[0]

    return method


def _constant(value: Any) -> Expr:
    if isinstance(value, bool | np.bool_):
        return const(int(value))
    return PI if value == math.pi else const(as_number(value))


def _number(x: Expr) -> Expr:
    return where(x, 1, 0) if x.op in CONDITIONS else x


def _truth(x: Expr) -> Expr:
    return x if x.op in CONDITIONS else call("not", call("eq", x, 0))


def _numeric(op: str, swapped: bool = False) -> Callable[..., Any]:
    return _operator(lambda *args: call(op, *map(_number, args[::-1] if swapped else args)))


def _logical(op: str) -> Callable[..., Any]:
    return _operator(lambda *args: call(op, *map(_truth, args)))


class _Traced:
    """A symbolic value that the user's function receives in place of a number.

    Arithmetic on it builds an expression.
    """

    __array_priority__ = 100

    def __init__(self, expr: Expr, path: _Path) -> None:
        self.expr, self.path = expr, path

    def __bool__(self) -> bool:
        return self.path.decide(_truth(self.expr))

    def __pos__(self) -> _Traced:
        return self

    __add__, __radd__ = _numeric("add"), _numeric("add", swapped=True)
    __sub__, __rsub__ = _numeric("sub"), _numeric("sub", swapped=True)
    __mul__, __rmul__ = _numeric("mul"), _numeric("mul", swapped=True)
    __truediv__, __rtruediv__ = _numeric("div"), _numeric("div", swapped=True)
    __mod__, __rmod__ = _numeric("mod"), _numeric("mod", swapped=True)
    __floordiv__ = _operator(lambda a, b: call("floor", _number(a) / _number(b)))
    __rfloordiv__ = _operator(lambda b, a: call("floor", _number(a) / _number(b)))
    __floor__, __ceil__ = _numeric("floor"), _numeric("ceil")
    __pow__, __rpow__ = _numeric("pow"), _numeric("pow", swapped=True)
    __lt__, __gt__ = _numeric("lt"), _numeric("lt", swapped=True)
    __le__, __ge__ = _numeric("le"), _numeric("le", swapped=True)
    __eq__, __ne__ = _numeric("eq"), _operator(lambda a, b: call("not", call("eq", a, b)))
    __neg__, __abs__ = _numeric("neg"), _numeric("abs")
    __and__ = __rand__ = _logical("and")
    __or__ = __ror__ = _logical("or")
    __invert__ = _logical("not")


# np.exp(x) calls x.exp() on an object. That covers the uses of NumPy which `_adapt` does not replace.
for _name in _IN_MATH:
    setattr(_Traced, _in_numpy(_name), _numeric(_name))


def _extremum(op: str) -> Callable[..., Any]:
    def pick(*args: Any, **options: Any) -> Any:
        items = list(args[0]) if len(args) == 1 else args
        if options or not any(isinstance(item, _Traced) for item in items):
            return getattr(builtins, op)(items, **options)
        return functools.reduce(_numeric(op), items)

    return pick


class _Float(float):
    """A replacement for the built-in `float` that lets a traced value pass through."""

    def __new__(cls, value: Any = 0.0) -> Any:
        return value if isinstance(value, _Traced) else float(value)


def _filled(number: float) -> Callable[..., Any]:
    return lambda shape, *_, **__: np.full(shape, number, dtype=object)


def _as_array(values: Any, dtype: Any = None, **options: Any) -> Any:
    boxed = np.array(values, dtype=object)
    return boxed if any(isinstance(x, _Traced) for x in boxed.flat) else np.array(values, **options)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """A replacement for `np.interp` that accepts traced values."""
    if not any(isinstance(item, _Traced) for item in (*np.ravel(x), *xp, *fp)):
        return np.interp(x, xp, fp, left, right, period)
    rising = all(isinstance(a, _Traced) or isinstance(b, _Traced) or a < b for a, b in itertools.pairwise(xp))
    if period is not None or len(xp) != len(fp) or not rising:
        raise InputError("np.interp needs as many values as points, the points rising, and no period: use t % period.")

    def build(at: Expr, *parts: Expr) -> Expr:
        points, (*values, before, after) = parts[: len(xp)], parts[len(xp) :]
        inside = interpolated(at, points, values, linear=True)
        inside = inside if left is None else where(at < points[0], before, inside)
        return inside if right is None else where(at > points[-1], after, inside)

    table = (*xp, *fp, 0 if left is None else left, 0 if right is None else right)
    return np.frompyfunc(lambda at: _operator(build)(at, *table), 1, 1)(np.array(x, dtype=object))


_SHARED = {name: _numeric(name) for name in _IN_MATH} | {"fabs": _numeric("abs")}
_REPLACEMENTS: dict[types.ModuleType, dict[str, Callable[..., Any]]] = {
    math: _SHARED | {"pow": _numeric("pow")},
    np: {_in_numpy(name): f for name, f in _SHARED.items() if hasattr(np, _in_numpy(name))} | {
        "mod": _numeric("mod"), "interp": _interp,
        "minimum": _numeric("min"), "maximum": _numeric("max"), "array": _as_array, "asarray": _as_array,
        "where": _operator(lambda condition, a, b: where(_truth(condition), _number(a), _number(b))),
        "clip": _operator(lambda x, low, high: call("min", call("max", x, low), high)),
        "zeros": _filled(0.0), "empty": _filled(0.0), "ones": _filled(1.0),
    },
}  # fmt: skip
_BY_IDENTITY = {id(getattr(module, name)): f for module, table in _REPLACEMENTS.items() for name, f in table.items()}


class _Module:
    """A replacement for the module `math` or `numpy`, whose functions accept traced values."""

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _REPLACEMENTS[self._module].get(name) or getattr(self._module, name)


def _adapt(value: Any, copies: dict[int, Any]) -> Any:
    """Copy a function so that it, and the functions that it calls, see symbolic versions of `math` and NumPy.

    The real modules refuse traced values. Neither they nor the user's function are modified. `copies` has the functions
    that are already copied, by id.
    """
    if isinstance(value, types.ModuleType):
        return _Module(value) if value in _REPLACEMENTS else value
    if id(value) in _BY_IDENTITY or id(value) in copies:
        return _BY_IDENTITY.get(id(value)) or copies[id(value)]
    if isinstance(value, functools.partial):
        return functools.partial(_adapt(value.func, copies), *value.args, **value.keywords)
    if isinstance(value, types.MethodType):
        return types.MethodType(_adapt(value.__func__, copies), value.__self__)
    if type(value).__module__.startswith("numba") and hasattr(value, "py_func"):
        return _adapt(value.py_func, copies)
    if not isinstance(value, types.FunctionType) or str(value.__module__).startswith(("numpy", "scipy")):
        return value
    names = {"min": _extremum("min"), "max": _extremum("max"), "float": _Float} | value.__globals__ | {_ADAPTED: True}
    cells = tuple(types.CellType() for _ in value.__closure__ or ())
    copy = copies[id(value)] = types.FunctionType(value.__code__, names, None, value.__defaults__, cells)
    copy.__kwdefaults__ = value.__kwdefaults__
    names |= {name: _adapt(names[name], copies) for name in _names_in(value.__code__) if name in names}
    for cell, original in zip(cells, value.__closure__ or (), strict=True):
        cell.cell_contents = _adapt(original.cell_contents, copies)
    return copy


def _names_in(code: types.CodeType) -> set[str]:
    inner = [_names_in(item) for item in code.co_consts if isinstance(item, types.CodeType)]
    return set(code.co_names).union(*inner)


def _call_exposing_type_errors(function: Callable[..., Any], *args: Any) -> Any:
    """Call the function, and raise any TypeError that occurs in it, even one that the user's code catches.

    Such an error usually means that a symbol was used as a number. If an `except` clause hid it, the traced equations
    would silently be those of the fallback.
    """
    caught: list[BaseException] = []

    def watch(frame: types.FrameType, event: str, detail: Any) -> Any:
        if event == "exception" and isinstance(detail[1], TypeError):
            caught.append(detail[1])
        return watch if _ADAPTED in frame.f_globals else None

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        result = function(*args)
    finally:
        sys.settrace(before)
    if caught:
        raise caught[0]
    return result
