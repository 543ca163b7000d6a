"""How the rates depend on t, and limits that keep a step from passing over a pulse, which no error would show.

Sums and products of what a step resolves are resolved too. So only the functions themselves are watched, each by
the range of its argument, with the state and its past as they are at the start of the step.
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

_PLAIN = (*CONDITIONS, "add", "sub", "neg", "mul", "where", "min", "max", "abs", "blend", "floor", "ceil", "mod")
_SMALL, _LARGE = 0.2, 5  # a step may not take a quantity from the one to the other, in comparison with 1
_HIGHEST_PLAIN_POWER = 8


class Forcing:
    """`parts` are the largest that depend on t alone and hold a function.

    `longest` is half the shortest period among plain sines of t. `hidden` is 1 if a step from t by h is too long
    for anything else, and is None if there is nothing else.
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
        self._timed, fastest, watched = timed, ZERO, list[tuple[str, Expr]]()
        for node in (n for n in nodes if n in timed and n.args and n.op not in _PLAIN and type(n.op) is not Tabled):
            if node.op in ("sin", "cos") and node not in bound:
                (pace,) = along(node.args, {TIME: ONE})
                if TIME not in walk([pace]):
                    fastest = maximum(fastest, call("abs", pace))
                    continue
            watched += self._watch(node)
        self.longest = INF if fastest is ZERO else PI / maximum(fastest, 1e-300)
        self.hidden = _any_hidden(list(dict.fromkeys(watched))) if watched else None

    def _degree(self, root: Expr) -> float:
        """As a polynomial in t and its functions, but for plain products: powers of powers make narrow pulses too."""

        def rule(node: Expr, inner: list[float]) -> float:
            if node.op == "pow" and node.args[1].op == "const":
                return max(inner[0], 1) * min(abs(node.args[1].value), 1e6)
            return max(inner) if node in self._timed and node.op in (*_PLAIN, "div") else 1

        return fold([root], rule, self._degrees)[0]

    def _watch(self, node: Expr) -> Iterator[tuple[str, Expr]]:
        """The quantities that show whether a step resolves this function, each with the rule for it."""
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
        for part in sums:  # a sum turns where one of its terms takes over from another
            if part in self._timed and part.op in ("add", "mul", "pow"):
                sums += part.args
                if part.op == "add" and not node.op.startswith("exp"):
                    yield "turn", call("abs", part.args[1]) / call("abs", part.args[0])
            if len(sums) > 200:
                break


def _any_hidden(watched: Sequence[tuple[str, Expr]]) -> Expr:
    starts = [quantity for _, quantity in watched]
    past = [node for node in walk(starts) if node.op == "past"]
    ends = substitute(starts, {node: node for node in past} | {TIME: TIME + H})
    ranges = enclose(starts, {node: (node, node) for node in past} | {TIME: (TIME, TIME + H)})
    tests = []
    for (rule, start), end, (low, high) in zip(watched, ends, ranges, strict=True):
        match rule:
            case "angle":
                tests.append(high - low > PI)
            case "turn":
                tests.append(call("and", low < _SMALL, high > _LARGE))
            case "peak":  # twenty times the larger end, unless it all underflows
                tests.append(high > maximum(maximum(start, end), -745) + 3)
            case "trough":
                tests.append(20 * low < minimum(start, end))
    return where(functools.reduce(functools.partial(call, "or"), tests), 1, 0)


def resolved_step(run: AdaptiveRun, job: Job, h: Real) -> Real:
    """h, or nearly the longest step that hides nothing."""
    shortest = min(h, 1e-13 * max(abs(run.t), 1e-3 * (job.end - job.start)))  # a pole is never resolved
    low, high, trial = 0.0, h, h
    while high - low > 0.05 * high and high > shortest:
        run.forcing.hidden(run.noise, run.values, run.y, run.t, trial)
        low, high = (low if run.noise[0] else trial), (trial if run.noise[0] else high)
        trial = 0.5 * (low + high)
    return max(low, shortest)
