"""What each operator means: one record apiece, from which everything else is computed.

An ordinary function takes one record and nothing else:

    _function("cbrt", lambda f, x, d: d / (3 * f**2), sign="same", at_zero=0,
              sympy=lambda sympy, x: sympy.real_root(x, 3))
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np

from nsfd_core.expr import interval_rules as rules
from nsfd_core.expr import special
from nsfd_core.expr.graph import ONE, PI, ZERO, Expr, SelfDefined, Tabled, call, exp, sqrt, where

# The levels of precedence in printed expressions, from the loosest to the tightest.
CHOICE, OR, AND, NOT, COMPARE, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)

# The sign of an operator's value. With "same" it has the sign of its argument. With "all" or "any" it is non-negative
# if all, or any, of its arguments are. "branches" is like "all", but ignores the first argument.
Sign = Literal["positive", "nonnegative", "same", "all", "any", "branches", "unknown"]
# An operator in mpmath or SymPy: its name there, or a function of the library's module and the arguments.
InLibrary = str | Callable[..., Any]


class Text(NamedTuple):
    """A format string, how tightly it binds, and how tightly each argument must bind to go without brackets."""

    form: str
    binds: int
    needs: tuple[int, ...] = ()


class Operator(NamedTuple):
    name: str
    arity: int
    value: Callable[..., Any]  # on floats and arrays; NaN or inf where it is undefined
    code: str  # a format string in plain Python, whose functions are those of `math` and `special`
    text: Text  # as a model file has it
    derivative: Callable[..., Expr] | None = None  # from the node, its arguments, then their derivatives
    bounds: rules.Rule = rules.rising
    sign: Sign = "unknown"
    start: int | None = None  # the lower end of its domain
    end: int | None = None  # the upper end of its domain
    at_zero: Fraction | int | None = None  # its value where the last argument is 0
    asymptotes: tuple[float, float] | None = None  # its limits at -inf and inf, if either is finite
    for_users: bool = False  # a model may call it by name
    in_math: bool = False  # `math` and NumPy have it by this name, so that a Python function may use it
    latex: str | None = None  # the command of a function, or the sign between two arguments
    mpmath: InLibrary | None = None  # None for the special functions, which the analysis builds itself
    sympy: InLibrary | None = None


def _called(name: str, arity: int, value: Callable[..., Any], derivative: Any, **fields: Any) -> Operator:
    form = f"{name}({', '.join(f'{{{k}}}' for k in range(arity))})"
    code = fields.pop("code", form)
    return Operator(name, arity, value, code, Text(form, ATOM, (CHOICE,) * arity), derivative, **fields)


def _function(name: str, derivative: Callable[[Expr, Expr, Expr], Expr], **fields: Any) -> Operator:
    """A function of one argument with the same name in every library. It is increasing, unless `bounds` is given."""
    usual = {"for_users": True, "in_math": True, "mpmath": name, "sympy": name}
    value = fields.pop("value", None) or getattr(np, name)
    return _called(name, 1, value, derivative, **(usual | fields))


def _stair(name: str, code: str, sympy: str) -> Operator:
    return _function(name, lambda f, x, d: ZERO, sign="all", at_zero=0, code=code, sympy=sympy)


def _each(function: Callable[..., float]) -> Callable[..., Any]:
    on_arrays = np.vectorize(function, otypes=[float])
    return lambda *x: on_arrays(*x)[()]


def _special(function: Callable[..., float], derivative: Callable[..., Expr], **fields: Any) -> Operator:
    value = fields.pop("value", None) or _each(function)
    return _called(function.__name__, function.__code__.co_argcount, value, derivative, **fields)


def _infix(name: str, written: str, binds: int, value: Callable[..., Any], **fields: Any) -> Operator:
    text = Text(f"{{0}}{written}{{1}}", binds, (binds, binds + 1))
    return Operator(name, 2, value, f"{{0}} {written.strip()} {{1}}", text, **fields)


def _arithmetic(function: Callable[..., Any]) -> dict[str, Any]:
    """The `mpmath` and `sympy` entries for an operator that both libraries overload as Python does."""
    return dict.fromkeys(("mpmath", "sympy"), lambda _, *args: function(*args))


def _power_slope(f: Expr, a: Expr, b: Expr, da: Expr, db: Expr) -> Expr:
    by_base = b * a ** (b - 1) * da
    return by_base if db is ZERO else by_base + where(a > 0, f * call("log", a), 0) * db


def _blend(s: Any, a: Any, b: Any) -> Any:
    share = np.clip(s, 0.0, 1.0)
    return (1.0 - share) * a + share * b


def _past_derivative(f: Expr, *parts: Expr) -> Expr:
    address, source, _, time, delay = f.args
    by_state, by_time = (Expr(op, (address, source, time, delay)) for op in ("past_share", "past_slope"))
    return by_state * parts[7] + by_time * parts[8]


def _past_bounds(first: int) -> rules.Rule:
    def rule(node: Expr, address: rules.Box, source: rules.Box, *others: rules.Box) -> rules.Box:
        known = address[0], source[0], *others[-2], others[-1][0]
        return call("past_bound", *known, first), call("past_bound", *known, first + 1)

    return rule


def _in_a_run(name: str, arity: int, derivative: Any = None, **fields: Any) -> Operator:
    """A function of compiler/past.py. It has a value only in a run."""
    return _called(name, arity, lambda *_: math.nan, derivative, **fields)


# Before a run, model/memory/delays.py rewrites each "lag" with the "past" operators. Outside a run, lag(x, tau)
# evaluates to x, which is right at an equilibrium.
_OF_THE_PAST = {
    operator.name: operator
    for operator in (
        _called("lag", 2, lambda x, _: x, lambda f, x, delay, dx, _: call("lag", dx, delay), code="lag_needs_a_run"),
        _in_a_run("past", 5, _past_derivative, bounds=_past_bounds(0)),
        _in_a_run("past_slope", 4, bounds=_past_bounds(2)),
        _in_a_run("past_share", 4, sign="nonnegative"),
        _in_a_run("past_mean", 4, sign="nonnegative"),
        _in_a_run("past_bound", 6),
    )
}


class _Records(dict[str, Operator]):
    def __missing__(self, op: str) -> Operator:
        """The operator of a table, a routine or a delay. None is stored here, so that tables can be freed."""
        if isinstance(op, SelfDefined):
            return op.record()
        if type(op) is not Tabled:
            return _OF_THE_PAST[op]
        numbers = op.numbers
        if op.kind == "rank":
            value: Any = lambda x: numbers.searchsorted(np.fmax(x, -np.inf), "right") + 0.0  # noqa: E731
            bounds: rules.Rule = rules.rising
            sign = True
        else:
            value = lambda k: numbers.take(np.fmin(np.fmax(k, 0), len(numbers) - 1).astype(int))  # noqa: E731
            bounds, sign = rules.entry, numbers.min() >= 0
        return _called(op, 1, value, lambda f, x, d: ZERO, bounds=bounds, sign="nonnegative" if sign else "unknown",
                       mpmath=lambda mpmath, x: mpmath.mpf(float(value(float(x)))),
                       sympy=lambda sympy, x: sympy.Function(str(op), real=True)(x))  # fmt: skip


# fmt: off
OPERATORS = _Records({operator.name: operator for operator in (
    Operator("pi", 0, lambda: math.pi, "pi", Text("pi", ATOM), sign="positive", in_math=True,
             latex=r"\pi", mpmath=lambda mpmath: +mpmath.pi, sympy=lambda sympy: sympy.pi),
    Operator("inf", 0, lambda: math.inf, "inf", Text("inf", ATOM), sign="positive", in_math=True,
             latex=r"\infty", mpmath=lambda mpmath: mpmath.inf, sympy=lambda sympy: sympy.oo),

    _infix("add", " + ", SUM, np.add, derivative=lambda f, a, b, da, db: da + db,
           sign="all", **_arithmetic(lambda a, b: a + b)),
    _infix("sub", " - ", SUM, np.subtract, derivative=lambda f, a, b, da, db: da - db,
           bounds=rules.difference, **_arithmetic(lambda a, b: a - b)),
    _infix("mul", "*", PRODUCT, np.multiply, derivative=lambda f, a, b, da, db: da * b + a * db,
           bounds=rules.product, sign="all", **_arithmetic(lambda a, b: a * b)),
    _infix("div", "/", PRODUCT, np.divide, derivative=lambda f, a, b, da, db: (da - f * db) / b,
           bounds=rules.quotient, sign="all", **_arithmetic(lambda a, b: a / b)),
    Operator("neg", 1, np.negative, "-{0}", Text("-{0}", SIGN, (PRODUCT,)), lambda f, x, d: -d,
             bounds=rules.falling, **_arithmetic(lambda x: -x)),
    Operator("pow", 2, np.power, "pow({0}, {1})", Text("{0}{power}{1}", POWER, (ATOM, POWER)), _power_slope,
             bounds=rules.power, mpmath="power", sympy="Pow"),

    _function("exp", lambda f, x, d: f * d, sign="positive", at_zero=1, asymptotes=(0, math.inf), latex=r"\exp"),
    _function("log", lambda f, x, d: d / x, start=0, latex=r"\ln"),
    _function("log10", lambda f, x, d: d / (x * call("log", 10)), start=0, latex=r"\log_{10}",
              sympy=lambda sympy, x: sympy.log(x, 10)),
    _function("sqrt", lambda f, x, d: d / (2 * f), sign="nonnegative", start=0, at_zero=0),
    _function("sin", lambda f, x, d: call("cos", x) * d, bounds=rules.wave(lambda x: call("cos", x)),
              at_zero=0, latex=r"\sin"),
    _function("cos", lambda f, x, d: -(call("sin", x) * d), bounds=rules.wave(lambda x: -call("sin", x)),
              at_zero=1, latex=r"\cos"),
    _function("tanh", lambda f, x, d: (1 - f * f) * d, sign="same", at_zero=0, asymptotes=(-1, 1), latex=r"\tanh"),
    _function("tan", lambda f, x, d: (1 + f * f) * d, bounds=rules.tangent, at_zero=0, latex=r"\tan"),
    _function("sinh", lambda f, x, d: call("cosh", x) * d, sign="same", at_zero=0, latex=r"\sinh"),
    _function("cosh", lambda f, x, d: call("sinh", x) * d, bounds=rules.even, sign="positive", at_zero=1,
              latex=r"\cosh"),
    _function("asin", lambda f, x, d: d / sqrt(1 - x * x), value=np.arcsin, sign="same", at_zero=0, start=-1, end=1,
              latex=r"\arcsin"),
    _function("acos", lambda f, x, d: -d / sqrt(1 - x * x), value=np.arccos, bounds=rules.falling,
              sign="nonnegative", start=-1, end=1, latex=r"\arccos"),
    _function("atan", lambda f, x, d: d / (1 + x * x), value=np.arctan, sign="same", at_zero=0,
              asymptotes=(-math.pi / 2, math.pi / 2), latex=r"\arctan"),
    _function("asinh", lambda f, x, d: d / sqrt(x * x + 1), value=np.arcsinh, sign="same", at_zero=0),
    _function("acosh", lambda f, x, d: d / sqrt(x * x - 1), value=np.arccosh, sign="nonnegative", start=1),
    _function("atanh", lambda f, x, d: d / (1 - x * x), value=np.arctanh, sign="same", at_zero=0, start=-1, end=1),
    _function("log2", lambda f, x, d: d / (x * call("log", 2)), start=0, latex=r"\log_{2}",
              mpmath=lambda mpmath, x: mpmath.log(x, 2), sympy=lambda sympy, x: sympy.log(x, 2)),
    _function("log1p", lambda f, x, d: d / (1 + x), sign="same", at_zero=0, start=-1,
              sympy=lambda sympy, x: sympy.log(1 + x)),
    _function("expm1", lambda f, x, d: exp(x) * d, sign="same", at_zero=0, asymptotes=(-1, math.inf),
              sympy=lambda sympy, x: sympy.exp(x) - 1),
    _function("erf", lambda f, x, d: 2 / sqrt(PI) * exp(-(x * x)) * d, value=_each(math.erf), sign="same", at_zero=0,
              asymptotes=(-1, 1)),

    # Python's own floor and ceil give ints, and refuse inf and NaN.
    _stair("floor", "round_down({0})", "floor"),
    _stair("ceil", "-round_down(-{0})", "ceiling"),
    Operator("mod", 2, np.mod, "modulo({0}, {1})", Text("{0} % {1}", PRODUCT, (PRODUCT, SIGN)),
             lambda f, a, b, da, db: da - call("floor", a / b) * db, bounds=rules.modulo, sign="branches",
             latex=r"\bmod", mpmath=lambda mpmath, a, b: a - b * mpmath.floor(a / b), sympy="Mod"),
    _special(special.floor_factorial, lambda f, x, d: ZERO, sign="positive", start=0, at_zero=1, for_users=True,
             **dict.fromkeys(("mpmath", "sympy"), lambda library, x: library.factorial(library.floor(x)))),
    # Linear interpolation from a at s = 0 to b at s = 1. Only rounding can take s outside [0, 1].
    _special(special.blend, lambda f, s, a, b, ds, da, db: (b - a) * ds + call("blend", s, da, db), value=_blend,
             bounds=rules.blend, sign="branches", **_arithmetic(lambda s, a, b: (1 - s) * a + s * b)),

    _called("abs", 1, np.abs, lambda f, x, d: where(x < 0, -d, d), bounds=rules.absolute, sign="nonnegative",
            at_zero=0, for_users=True, mpmath=lambda _, x: abs(x), sympy="Abs"),
    # Python's own min and max would drop a NaN.
    _called("min", 2, np.minimum, lambda f, a, b, da, db: where(a <= b, da, db), sign="all", for_users=True,
            code="{0} if {0} < {1} or {0} != {0} else {1}", latex=r"\min",
            mpmath=lambda mpmath, a, b: a if a < b or mpmath.isnan(a) else b, sympy="Min"),
    _called("max", 2, np.maximum, lambda f, a, b, da, db: where(a >= b, da, db), sign="any", for_users=True,
            code="{0} if {0} > {1} or {0} != {0} else {1}", latex=r"\max",
            mpmath=lambda mpmath, a, b: a if a > b or mpmath.isnan(a) else b, sympy="Max"),

    _special(special.exprel, lambda f, x, d: call("exprel_slope", x) * d, sign="positive", at_zero=1, for_users=True),
    _special(special.exprel_slope,
             lambda f, x, d: where(call("abs", x) < 1e-5, ONE / 3 + x / 4, (exp(x) - 2 * f) / x) * d,
             sign="positive", at_zero=Fraction(1, 2)),
    _special(special.lambert_log, lambda f, x, s, dx, ds: (ds - f * call("exprel", -f) * dx) / (1 + x * exp(-f)),
             bounds=rules.lambert_log, sign="nonnegative", at_zero=0),

    _infix("lt", " < ", COMPARE, np.less, bounds=rules.less, latex="<", mpmath=lambda _, a, b: a < b, sympy="Lt"),
    _infix("le", " <= ", COMPARE, np.less_equal, bounds=rules.less, latex=r"\le",
           mpmath=lambda _, a, b: a <= b, sympy="Le"),
    _infix("eq", " == ", COMPARE, np.equal, bounds=rules.equal, latex="=", mpmath=lambda _, a, b: a == b, sympy="Eq"),
    _infix("and", " and ", AND, np.logical_and, latex=r"\text{ and }", mpmath=lambda _, a, b: a & b, sympy="And"),
    _infix("or", " or ", OR, np.logical_or, latex=r"\text{ or }", mpmath=lambda _, a, b: a | b, sympy="Or"),
    Operator("not", 1, np.logical_not, "not {0}", Text("not {0}", NOT, (NOT,)), bounds=rules.falling,
             latex=r"\neg", mpmath=lambda _, x: not x, sympy="Not"),
    Operator("where", 3, lambda *args: np.where(*args)[()], "{1} if {0} else {2}",
             Text("{1} if {0} else {2}", CHOICE, (OR, OR, CHOICE)), lambda f, c, a, b, dc, da, db: where(c, da, db),
             bounds=rules.choice, sign="branches", mpmath=lambda _, c, a, b: a if c else b,
             sympy=lambda sympy, c, a, b: sympy.Piecewise((a, c), (b, True))),
)})
# fmt: on


def in_library(module: Any, entry: InLibrary) -> Callable[..., Any]:
    """The function that a record's `mpmath` or `sympy` stands for."""
    return getattr(module, entry) if isinstance(entry, str) else lambda *args: entry(module, *args)
