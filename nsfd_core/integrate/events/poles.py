"""Detecting a pole: a denominator in the rates that changes sign within a step.

The solution may end at such a point without the error estimate noticing.
"""

from __future__ import annotations

from collections.abc import Callable

from nsfd_core.compiler.language import Flag, Real, Reals, across, any_lane, noinline
from nsfd_core.compiler.programs import Program
from nsfd_core.expr.graph import TIME, Expr, call, dependence_on
from nsfd_core.expr.rounding import magnitudes
from nsfd_core.expr.signs import all_nonnegative, nonnegative
from nsfd_core.integrate.events.records import Divisors
from nsfd_core.integrate.state import Run
from nsfd_core.integrate.values import ValueLayout
from nsfd_core.model.system import System


def divisors_of(system: System) -> list[Expr]:
    """The factors of the denominators in the rates, except those whose form shows that they keep their sign."""

    def find() -> list[Expr]:
        factors = []
        for node in system.nodes:
            if node.op == "div":
                factors.append(node.args[1])
            elif node.op == "pow" and not nonnegative(node.args[1]):
                factors.append(node.args[0])
            elif node.op == "tan":
                factors.append(call("cos", node.args[0]))
        moves, seen = dependence_on([TIME, *system.y]), dict.fromkeys(factors)
        for node in (factors := list(seen)):  # the list grows as each product is taken apart
            inner = node.args if node.op == "mul" else node.args[:1] if node.op in _SAME_ROOTS else ()
            factors += [part for part in inner if part not in seen]
            seen |= dict.fromkeys(inner)
        simple = [node for node in factors if node.op not in ("mul", *_SAME_ROOTS)]
        return [node for node, sure in zip(simple, all_nonnegative(simple), strict=True) if not sure and moves(node)]

    return system.cached("divisors", find)


_PROBES = 10  # the rates are probed at this many points on each side of a divisor's root
_FURTHER = 1.5  # each probe point is this many times further from the root than the previous one
_MOST_RATIO = 0.75  # near a pole, the changes between probes shrink by this ratio or faster
_SAME_ROOTS = ("div", "neg", "abs", "pow", "sqrt")  # operators that are 0 where their first argument is 0


def divisor_records(
    system: System, values: ValueLayout, rates: Callable[[], Program]
) -> Callable[[int], Divisors | None]:
    """A function that makes the `Divisors` record for a number of lanes, or gives None if there is no divisor."""
    found, n = divisors_of(system), len(system.y)
    if not found:
        return lambda lanes: None
    programs = {"values_of": values.program(found), "sizes_of": values.program(magnitudes(found), seldom=True)}
    fields = dict.fromkeys(("count", "last", "values", "before", "after", "sizes"), len(found))
    fields |= dict.fromkeys(("point", "rates", "nearer", "change"), n)
    rates_of = rates()
    return lambda lanes: Divisors(lanes, rates_of=rates_of, **programs, **fields)


def forget_divisors(run: Run) -> None:
    """Discard the divisors' remembered values, after the state has changed other than by a step."""
    for k in across(run.poles.count):
        run.poles.last[k] = 0.0


def passes_pole(run: Run, t: Real, end: Real, new: Reals) -> Flag:
    """Whether a rate grows without bound on the way from the state at t to `new`."""
    poles, same = run.poles, 0.0
    poles.values_of(poles.after, run.values, new, end, 0.0)
    for k in range(poles.count):
        same += 1.0 if poles.after[k] * poles.last[k] > 0.0 else 0.0
    pole = False
    if same < poles.count:
        pole = _look_for_pole(run, t, end, new)
    return pole


@noinline
def _look_for_pole(run: Run, t: Real, end: Real, new: Reals) -> Flag:
    poles, pole = run.poles, False
    poles.values_of(poles.before, run.values, run.y, t, 0.0)
    poles.sizes_of(poles.sizes, run.values, run.y, t, 0.0)
    for k in range(poles.count):
        if poles.before[k] * poles.after[k] < 0.0:
            low, high = 0.0, 1.0
            while any_lane(high - low > 1e-11):
                middle = 0.5 * (low + high)
                _on_line(run, poles.values_of, poles.values, t, end, new, middle)
                past = poles.values[k] * poles.before[k] <= 0.0
                low, high = (low if past else middle), (middle if past else high)
            nearest = max(1e-8, 1e-10 * poles.sizes[k] / abs(poles.after[k] - poles.before[k]))  # beyond rounding
            too_short = nearest > 1.0 and end - t < 1e-12 * abs(t)  # the probes do not fit inside such a step
            for side in range(-1, 2, 2):
                if _is_unbounded(run, t, end, new, low, side * nearest) or too_short and _changes_markedly(run, new):
                    pole, poles.culprit = True, k
    for k in range(poles.count):
        poles.last[k] = 0.0 if pole else poles.after[k]
    return pole


def _is_unbounded(run: Run, t: Real, end: Real, new: Reals, root: Real, distance: Real) -> Flag:
    """Whether a rate changes steadily faster at each of several points that approach the divisor's root.

    sin(x)/x fails this test. So does (1 - cos(x))/x^2, whose rounding errors are large but irregular.
    """
    poles, unbounded = run.poles, False
    length = abs(distance) * max(end - t, 1e-16 * abs(t))
    for k in range(_PROBES):
        _on_line(run, poles.rates_of, poles.rates, t, end, new, root + distance)
        for i in across(run.size):
            change, poles.nearer[i] = poles.nearer[i] - poles.rates[i], poles.rates[i]
            significant = abs(change) * length > 1e-13 * abs(run.y[i])
            steady = significant if k == 1 else 0.0 < change / poles.change[i] < _MOST_RATIO
            poles.change[i] = change if steady else 0.0
        distance *= _FURTHER
    for i in range(run.size):
        unbounded |= poles.change[i] != 0.0
    return unbounded


def _changes_markedly(run: Run, new: Reals) -> Flag:
    """Whether the step changes any state markedly. In a step too short to probe, that indicates a pole."""
    leaps = False
    for i in range(run.size):
        leaps |= abs(new[i] - run.y[i]) > 1e-7 * abs(run.y[i]) > 0.0
    return leaps


def _on_line(run: Run, program: Program, out: Reals, t: Real, end: Real, new: Reals, share: Real) -> None:
    """Evaluate `program` at this share of the straight line from the current state to `new`."""
    for i in across(run.size):
        run.poles.point[i] = run.y[i] + share * (new[i] - run.y[i])
    program(out, run.values, run.poles.point, t + share * (end - t), 0.0)
