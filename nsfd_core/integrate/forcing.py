"""How the right-hand side depends on t, and limits on the step size that keep a step from passing over a pulse.

The error estimate cannot detect a pulse that falls between the stages of a step. If a step resolves two functions of t,
it also resolves their sum and their product. So only the nonlinear functions are checked, each by the range of its
argument over the step. The state and its past are taken as they are at the start of the step.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

from nsfd_core.compiler.language import Real
from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import (
    CONDITIONS,
    INF,
    ONE,
    PAST,
    PI,
    TIME,
    ZERO,
    Expr,
    H,
    Tabled,
    call,
    fold,
    maximum,
    minimum,
    substitute,
    walk,
    where,
)
from nsfd_core.expr.intervals import enclose
from nsfd_core.integrate.state import AdaptiveRun, Job

# These operators need no check, since they cannot make a narrow pulse out of arguments that a step resolves.
_PLAIN = (*CONDITIONS, "add", "sub", "neg", "mul", "where", "min", "max", "abs", "blend", "floor", "ceil", "mod")
_SMALL, _LARGE = 0.2, 5  # a quantity must not range from below _SMALL to above _LARGE within one step
_HIGHEST_PLAIN_POWER = 8  # a higher power can make a narrow pulse, as sin(t)^1000 does


class Forcing:
    """The time dependence of some `rates`, whose states are listed in `moving`.

    Attributes:
        parts: The largest subexpressions that depend on t but not on the state, and that contain a costly function.
        longest: Half the shortest period of the sines and cosines whose argument is linear in t.
        hidden: An expression that is 1 if the step from t to t + h is too long for any other function of t. It is None
            if there is no other such function.
    """

    def __init__(self, rates: Sequence[Expr], moving: Sequence[Expr]) -> None:
        nodes, timed, bound, costly = walk(rates), {TIME}, {PAST, *moving}, set[Expr]()
        if TIME not in nodes:
            nodes = []
        for node in nodes:
            for group in (bound,) if node.op == "past" else (timed, bound, costly):
                if not group.isdisjoint(node.args):
                    group.add(node)
            if node in timed and node.args and node.op not in (*_PLAIN, "div", "pow"):
                costly.add(node)
        used = [*rates, *(argument for node in nodes if node in bound for argument in node.args)]
        self.parts = [n for n in dict.fromkeys(used) if n in costly and n not in bound and n.op not in CONDITIONS]

        self._degrees: dict[Expr, float] = {}
        self._timed, fastest, checks = timed, ZERO, list[tuple[str, Expr]]()
        for node in (n for n in nodes if n in timed and n.args and n.op not in _PLAIN and type(n.op) is not Tabled):
            if node.op in ("sin", "cos") and node not in bound:
                (frequency,) = along(node.args, {TIME: ONE})
                if TIME not in walk([frequency]):
                    fastest = maximum(fastest, call("abs", frequency))
                    continue
            checks += self._checks_for(node)
        self.longest = INF if fastest is ZERO else PI / maximum(fastest, 1e-300)
        self.hidden = _any_hidden(list(dict.fromkeys(checks))) if checks else None

    def _degree(self, root: Expr) -> float:
        """The product of the nested constant exponents in `root`, since a power of a power can make a narrow pulse."""

        def rule(node: Expr, inner: list[float]) -> float:
            if node.op == "pow" and node.args[1].op == "const":
                return max(inner[0], 1) * min(abs(node.args[1].value), 1e6)
            return max(inner) if node in self._timed and node.op in (*_PLAIN, "div") else 1

        return fold([root], rule, self._degrees)[0]

    def _checks_for(self, node: Expr) -> Iterator[tuple[str, Expr]]:
        """The quantities that show whether a step resolves this function, each with its rule in `_any_hidden`."""
        argument, exponent = node.args[node.op == "div"], node.args[-1]
        if node.op in ("sin", "cos", "tan"):
            yield "angle", argument
            return
        if node.op == "pow" and (exponent.op != "const" or self._degree(node) > _HIGHEST_PLAIN_POWER):
            logarithm = exponent * call("log", call("abs", argument))
            yield from (("peak", logarithm), ("turn", call("abs", logarithm)))
        if argument not in self._timed or node.op == "pow" and exponent.value in range(_HIGHEST_PLAIN_POWER + 1):
            return
        if node.op in ("div", "pow"):
            yield "trough", call("abs", argument)
        else:
            yield "turn", call("abs", argument)
        if node.op.startswith("exp"):
            yield "peak", argument
        sums = [argument]
        for part in sums:  # a sum changes its shape where one term overtakes another
            if part in self._timed and part.op in ("add", "mul", "pow"):
                sums += part.args
                if part.op == "add" and not node.op.startswith("exp"):
                    yield "turn", call("abs", part.args[1]) / call("abs", part.args[0])
            if len(sums) > 200:
                break


def _any_hidden(checks: Sequence[tuple[str, Expr]]) -> Expr:
    """An expression that is 1 if the range of any quantity over the step breaks that quantity's rule."""
    starts = [quantity for _, quantity in checks]
    past = [node for node in walk(starts) if node.op == "past"]
    ends = substitute(starts, {node: node for node in past} | {TIME: TIME + H})
    ranges = enclose(starts, {node: (node, node) for node in past} | {TIME: (TIME, TIME + H)})
    tests = []
    for (rule, start), end, (low, high) in zip(checks, ends, ranges, strict=True):
        match rule:
            case "angle":
                tests.append(high - low > PI)
            case "turn":
                tests.append(call("and", low < _SMALL, high > _LARGE))
            case "peak":  # exp of the quantity peaks at 20 times its larger end value, without underflow
                tests.append(high > maximum(maximum(start, end), -745) + 3)
            case "trough":
                tests.append(20 * low < minimum(start, end))
    return where(functools.reduce(functools.partial(call, "or"), tests), 1, 0)


def resolved_step(run: AdaptiveRun, job: Job, h: Real) -> Real:
    """Return h if a step of that size passes over no pulse, and otherwise nearly the longest step that does not."""
    shortest = min(h, 1e-13 * max(abs(run.t), 1e-3 * (job.end - job.start)))  # no step is short enough at a pole
    low, high, trial = 0.0, h, h
    while high - low > 0.05 * high and high > shortest:
        run.forcing.hidden(run.noise, run.values, run.y, run.t, trial)
        low, high = (low if run.noise[0] else trial), (trial if run.noise[0] else high)
        trial = 0.5 * (low + high)
    return max(low, shortest)
