"""Writes a scheme as a Python module that a user can read, change and run with the standard library alone.

A user's names enter the module only as checked identifiers, and any other text only through `repr`, so a model cannot
inject code.
"""

from __future__ import annotations

import collections
import inspect
import keyword
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from nsfd_core.analysis.derive.notation import WIDTH, unused, wrapped
from nsfd_core.errors import InputError, quoted
from nsfd_core.expr import special
from nsfd_core.expr.graph import (
    COMPARISONS,
    TIME,
    Expr,
    H,
    dependence_on,
    fold,
    gc_paused,
    substitute,
    symbol,
    symbols_in,
    walk,
)
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.parser import plain
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.rounding import ROUNDING, exact_zeros, guarded_sum
from nsfd_core.expr.routines import written_out
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.schemes.exponential import SMALL_NORM, TERMS, Phi1
from nsfd_core.schemes.patankar import flow_terms
from nsfd_core.schemes.step import TUNED, Step
from nsfd_core.schemes.table import SCHEMES

_RESERVED = {
    *keyword.kwlist, "__debug__", "t", "y", "h", "math", "warnings", "abs", "min", "max", "all", "map", "exp",
    "phi1", "ratio", "net_sum", "exprel", "exprel_slope", "lambert_log", "ValueError", "ArithmeticError",
}  # fmt: skip
_IN_MATH = {name for name, operator in OPERATORS.items() if operator.in_math} - {"exp"}
_FINITE_AT_INFINITY = {"div", "min", "max"} | {name for name, operator in OPERATORS.items() if operator.asymptotes}
_NEVER_RAISE = ("symbol", "const", "add", "sub", "mul", "neg", "abs", "min", "max", "lt", "le", "eq", "exp", "ratio")
_CAVEATS = {"nsfd": "A negative rate raises ValueError.", "locally-exact": "It warns if a step has to be shortened."}
_LONG = 45  # A subexpression with more characters is assigned to a variable.
_PHI1 = f'''def phi1(size, places, *numbers):
    """(exp(A) - I) A^-1 b, by scaling and squaring. `numbers` are the entries of A at those places, and then b."""
    given = dict(zip([*places, *((i, size) for i in range(size))], numbers))
    both = [[given.get((i, j), 0.0) for j in range(size + 1)] for i in range(size)]
    if not any(row[-1] for row in both):
        return [0.0] * size

    def plus_product(a, first, b, left, right):
        return [
            [a * x + b * sum(p * q[j] for p, q in zip(factors, right)) for j, x in enumerate(row)]
            for row, factors in zip(first, left)
        ]

    halvings = max(0, math.frexp(max(sum(map(abs, row[:-1])) for row in both) / {SMALL_NORM})[1])
    found = both = [[math.ldexp(x, -halvings) for x in row] for row in both]
    for k in range({TERMS}, 1, -1):
        found = plus_product(1, both, 1 / k, both, found)
    for _ in range(halvings):
        found = plus_product(2, found, 1, found, found)
    return [row[-1] for row in found]


'''
_HELPERS = {
    "phi1": _PHI1,
    "exp": "def exp(x):\n    return math.inf if x > 709.782712893384 else math.exp(x)\n\n\n",
    "ratio": "def ratio(a, b):\n    return a / b if b else a * math.inf\n\n\n",
    "net_sum": "def net_sum(value, size):\n"
    '    """A sum of terms of that size, or 0 if it is only their rounding error, as in 1 - 0.8 - 0.2."""\n'
    f"    return 0.0 if abs(value) < {float(ROUNDING.value)!r} * size < math.inf else value\n\n\n",
} | {name: inspect.getsource(function) + "\n\n" for name, function in vars(special).items() if name in OPERATORS}


class _Body:
    """Collects the lines of one function. A subexpression gets a variable if it is named, reused or long.

    `symbols` has the identifier of each input. `wanted` has the preferred variable name of some subexpressions.
    """

    def __init__(
        self, symbols: Mapping[Expr, str], wanted: Mapping[Expr, str], roots: Sequence[Expr], rates: Iterable[Expr]
    ) -> None:
        self.taken = _RESERVED | set(symbols.values())
        self.wanted = wanted
        self.lines: list[str] = []
        nodes = walk(roots)
        self.uses = collections.Counter([*roots, *(arg for node in nodes for arg in node.args)])
        # A branch that is not taken may be undefined, so only nodes outside branches are evaluated in advance.
        self.eager = set(roots)
        for node in reversed(nodes):
            if node in self.eager:
                self.eager.update(node.args[:1] if node.op in ("where", "and", "or") else node.args)
        # A rate like 1/(1 + K/S) is finite at S = 0, as in `solve`, so such a division must give inf and not raise.
        outer = [node for node in walk(rates) if node.op in _FINITE_AT_INFINITY]
        self.limits = set(walk(arg for node in outer for arg in node.args[node.op == "div" :]))
        self.forms: dict[Expr, Expr] = {node: symbol(name) for node, name in symbols.items()}
        self.count = 0

    def text(self, root: Expr) -> str:
        """`root` as a Python expression. The assignments that it needs are appended to `lines`."""
        return to_text(fold([root], self._rule, self.forms)[0], power="**")

    def _rule(self, node: Expr, args: list[Expr]) -> Expr:
        op = node.op
        if op in _IN_MATH or (op == "pow" and node.args[1].value not in range(1, 10)):
            op = f"math.{op}"
        elif op == "div" and node in self.limits and node.args[1].op != "const":
            op = "ratio"
        elif isinstance(node.op, Phi1):
            op, args = "phi1", [symbol(str(node.op.size)), symbol(str(list(node.op.pattern))), *args]
        form = Expr(op, tuple(args), node.value)
        text = to_text(form, power="**")
        if node not in self.wanted and not (args and (self.uses[node] > 1 or len(text) > _LONG)):
            return form
        self.count += node not in self.wanted
        name = unused(self.wanted.get(node, f"x{self.count}"), self.taken)
        if node in self.eager or all(part.op in _NEVER_RAISE and "()" not in str(part.value) for part in walk([form])):
            self.lines.append(f"{name} = {text}")
            return symbol(name)
        self.lines += [f"def {name}():", f"    return {text}"]
        return symbol(f"{name}()")


@gc_paused()
def python_source(model: Model, method: str = "nsfd", denominator: str | None = None) -> str:
    """The source of the module, with a function `step` and one function for each event."""
    system, step = model.system, SCHEMES[method].step(model.system.piecewise, denominator)
    _check_writable(system)
    taken = _RESERVED | {plain(name) for name in system.scope}
    names = {TIME: "t", H: "h"}
    for node in (*system.y, *system.p):
        word = plain(node.value)
        names[node] = word if word.isidentifier() and word not in _RESERVED else unused(_identifier(word), taken)
    renamed = [f"{word} is called {names[n]}" for n in (*system.y, *system.p) if (word := plain(n.value)) in _RESERVED]
    keywords = [f"{names[node]}={value!r}" for node, value in model.bindings.items()]
    unpack = f"{_tuple(names[y] for y in system.y)} = y"

    caveat = _CAVEATS.get(method, "At a large h it lags behind the model, and warns.")
    about = [
        "The state at t + h, from the state y at t. Each parameter may be given by keyword.",
        f"The scheme is {method}, of order {SCHEMES[method].order}, and no state goes negative. {caveat}",
    ]
    tuned = []
    if step.tuning:
        names[TUNED] = unused("q", taken)
        tuned = [f"{names[TUNED]}={float(step.tuning(system, np.array([model.p + model.y0]))[0])!r}"]
        about.append(
            f"The default of {names[TUNED]}, the bound for the equilibria's stability, suits these parameters and the "
            "totals of START. For others, give the q that nsfd derive prints for them."
        )
    if denominator is not None:
        about.append("The standard denominator has been replaced, so these properties may not hold.")
    if renamed:
        about.append(f"Here {', '.join(renamed)}.")
    if system.arrays:
        about.append("Each member of a name with strata is a separate variable. STATES gives the order of y.")
    if system.signed:
        about.append("A signed state may be negative.")
    if system.switches or system.corners:
        about.append(
            "Conditions on time are read at t + h/2. End a step wherever one changes or a rate has a corner in time, "
            "as nsfd solve does: this function does not cut its step."
        )
    if system.events:
        about.append("Events are not applied here. End a step at each one, and call its function below.")
    functions = [_function("step", ["t", "y", "h"], keywords + tuned, about, [unpack, *_step(model, step, names)])]

    for number, event in enumerate(system.events, 1):
        times = [("at t =", event.at), *(("and at", time) for time in event.also_at)]
        times += [("and then every", event.every), ("until", event.until)]
        when = " ".join(f"{words} {to_text(time, names)}" for words, time in times if time is not None)
        new = _with_net_sums([event.changes.get(i, y) for i, y in enumerate(system.y)], model)
        body = _Body(names, {}, new, new)
        state = _tuple(map(body.text, new))
        bounded = [f"y[{i}]" for i in range(len(new)) if i not in system.signed]
        lowest = f"min([{', '.join(bounded)}], default=0)" if system.signed else "min(y)"
        refusal = 'ValueError("the event leaves a state negative or not finite")'
        lines = [unpack, *body.lines, *_checked_return(state, refusal, f" or {lowest} < 0")]
        about = [f"The state after the event that happens {when}."]
        functions.append(_function(f"event_{number}", ["t", "y"], keywords, about, lines))

    code = "\n\n\n".join(functions) + "\n"
    helpers = "".join(source for name, source in _HELPERS.items() if re.search(rf"(?<![\w.]){name}\(", code))
    imports = "import math\nimport warnings" if step.warnings else "import math"
    return (
        '"""A positive nonstandard finite difference scheme, written by `nsfd derive --python`."""\n\n'
        f"{imports}\n\nNAME = {model.name!r}\nSTATES = {_tuple(map(repr, model.states))}\n"
        f"START = {_tuple(map(repr, model.y0))}\n\n\n{helpers}{code}"
    )


def _check_writable(system: System) -> None:
    remedy = "Take the scheme as text or LaTeX, or run it with solve."
    if system.series:
        raise InputError(f"the Python module cannot hold the series {quoted(system.series[0].name)}. {remedy}")
    if not all(event.is_plain and not event.sets for event in system.events):
        raise InputError(f"the Python module can only hold events that set states at given times. {remedy}")


def _identifier(name: str) -> str:
    """A name as an identifier, such as S_child_north for S[child,north]. A label may contain any character."""
    return "_".join("".join(c if f"_{c}".isidentifier() else " " for c in plain(name)).split())


def _step(model: Model, step: Step, names: Mapping[Expr, str]) -> list[str]:
    """The body of the function `step`: its checks, its updates and its warnings."""
    system, piece = model.system, model.system.piecewise
    middle = substitute(system.switches, {TIME: TIME + H / 2})
    flags = zip(piece.p[len(system.p) :], middle, strict=True)
    switches = {flag > 0 if switch.op in COMPARISONS else flag: switch for flag, switch in flags}

    def final(roots: Iterable[Expr]) -> list[Expr]:
        return _with_net_sums(substitute(written_out(step.in_h(roots)), switches), model)

    labels = {phi: phi.value.removeprefix("step.") for phi, value in step.denominators.items() if value is not H}
    labels |= {node: _identifier(name) for node, name in piece.names.items()}
    by_flows = bool(step.phi)  # Only nsfd is built from flows. The other schemes use the right-hand sides.
    for term in flow_terms(piece, piece.balanced_flows) if by_flows else ():
        sources, targets = ("_".join(names[piece.y[i]] for i in side) for side in (term.flow.losses, term.flow.gains))
        label = f"{sources}_to_{targets}" if sources and targets else f"into_{targets}" if targets else f"{sources}_out"
        if term.coefficient.args:
            labels.setdefault(term.coefficient, label + "_per_capita" * (term.kind == "transfer"))
    updates = final(step.updates or ())
    wanted = {node: f"{names[y]}_next" for y, node in zip(system.y, updates, strict=True) if node.args}
    wanted |= dict(zip(final(labels), labels.values(), strict=True))
    is_open = dependence_on(symbols_in(*(check.condition for check in step.errors)))
    errors = [check for check in step.errors if is_open(check.condition) or evaluate([check.condition], {})[0]]
    warnings = step.warnings
    conditions = final(check.condition for check in (*errors, *warnings))
    rates = [flow.rate for flow in piece.balanced_flows]
    if not by_flows:  # These formulas contain derivatives of the rates, which may also divide by an empty state.
        rates += [*(step.denominators or step.updates or ()), *(check.condition for check in errors)]
    body = _Body(names, wanted, [*updates, *conditions], final(rates))

    body.lines += ["if not 0 < h < math.inf:", '    raise ValueError("h must be finite and above 0")']
    for check, condition in zip(errors, conditions, strict=False):
        test = body.text(condition)
        body.lines += [f"if {test}:", f"    raise ValueError({str(check.message).split(', and this')[0]!r})"]
    how = ", solved without subtracting, so that rounding keeps them positive." if by_flows else "."
    body.lines += ["", f"# The difference equations{how}"]
    state = _tuple(map(body.text, updates))
    for check, condition in zip(warnings, conditions[len(errors) :], strict=True):
        test = body.text(condition)
        body.lines += [f"if {test}:", f"    warnings.warn({check.message!r})"]
    return [*body.lines, *_checked_return(state, 'ArithmeticError("the next state is not finite")')]


def _checked_return(state: str, error: str, also: str = "") -> list[str]:
    """The last lines of a function. They raise `error` if the `state` is not finite, or `also` on a further test."""
    return [f"y = {state}", f"if not all(map(math.isfinite, y)){also}:", f"    raise {error}", "return y"]


def _with_net_sums(roots: Sequence[Expr], model: Model) -> list[Expr]:
    """Wrap each sum of parameters that may cancel, such as 1 - p - q, in a call of `net_sum`."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        built = Expr(node.op, tuple(args), node.value)
        parts = guarded_sum(built)
        return Expr("net_sum", parts) if parts else built

    guarded = exact_zeros(roots, model.system.p)
    return guarded if guarded == roots else fold(guarded, rule)


def _tuple(items: Iterable[str]) -> str:
    every = list(items)
    return f"({every[0]},)" if len(every) == 1 else _bracketed(every)


def _bracketed(items: Sequence[str]) -> str:
    line = ", ".join(items)
    return f"({line})" if len(line) < WIDTH - 20 else "(\n" + "".join(f"    {item},\n" for item in items) + ")"


def _function(name: str, arguments: list[str], keywords: list[str], about: list[str], lines: list[str]) -> str:
    signature = _bracketed(arguments + ["*", *keywords] * bool(keywords))
    doc = "\n\n".join(wrapped(paragraph, "") for paragraph in about)
    return f"def {name}{signature}:\n" + textwrap.indent("\n".join([f'"""{doc}\n"""', *lines]), "    ")
