"""A divisor that changes sign within a step. The solution may end there, unnoticed by the error estimate."""

from __future__ import annotations

from collections.abc import Callable

from nsfd_core.compiler.language import Flag, Real, Reals, across, any_lane, apart
from nsfd_core.compiler.programs import Program
from nsfd_core.expr.graph import TIME, Expr, call, variation
from nsfd_core.expr.rounding import magnitudes
from nsfd_core.expr.signs import all_nonnegative, nonnegative
from nsfd_core.integrate.events.records import Divisors
from nsfd_core.integrate.state import Run
from nsfd_core.integrate.values import Values
from nsfd_core.model.system import System


def divisors_of(system: System) -> list[Expr]:
    """The factors of the divisors in the rates, but for those whose form shows that they keep their sign."""

    def find() -> list[Expr]:
        factors = []
        for node in system.nodes:
            if node.op == "div":
                factors.append(node.args[1])
            elif node.op == "pow" and not nonnegative(node.args[1]):
                factors.append(node.args[0])
            elif node.op == "tan":
                factors.append(call("cos", node.args[0]))
        moves, seen = variation([TIME, *system.y]), dict.fromkeys(factors)
        for node in (factors := list(seen)):  # the list grows as each product is taken apart
            inner = node.args if node.op == "mul" else node.args[:1] if node.op in _SAME_ROOTS else ()
            factors += [part for part in inner if part not in seen]
            seen |= dict.fromkeys(inner)
        simple = [node for node in factors if node.op not in ("mul", *_SAME_ROOTS)]
        return [node for node, sure in zip(simple, all_nonnegative(simple), strict=True) if not sure and moves(node)]

    return system.remembered("divisors", find)


_PROBES = 10  # points on each side of a divisor's root, at which the rates are read
_FURTHER = 1.5  # each point is this many times further from the root than the one before
_MOST_RATIO = 0.75  # of one change in a rate to the one before. Near a simple pole that ratio is 1/_FURTHER
_SAME_ROOTS = ("div", "neg", "abs", "pow", "sqrt")  # as their first argument


def divisor_records(system: System, values: Values, rates: Callable[[], Program]) -> Callable[[int], Divisors | None]:
    found, n = divisors_of(system), len(system.y)
    if not found:
        return lambda lanes: None
    programs = {"values_of": values.program(found), "sizes_of": values.program(magnitudes(found), seldom=True)}
    fields = dict.fromkeys(("count", "last", "values", "before", "after", "sizes"), len(found))
    fields |= dict.fromkeys(("point", "rates", "nearer", "change"), n)
    rates_of = rates()
    return lambda lanes: Divisors(lanes, rates_of=rates_of, **programs, **fields)


def forget_divisors(run: Run) -> None:
    """The state has changed by other means than a step."""
    for k in across(run.poles.count):
        run.poles.last[k] = 0.0


def passes_pole(run: Run, t: Real, end: Real, new: Reals) -> Flag:
    """Whether a rate grows without bound on the way from the state at t to `new`."""
    own, same = run.poles, 0.0
    own.values_of(own.after, run.values, new, end, 0.0)
    for k in range(own.count):
        same += 1.0 if own.after[k] * own.last[k] > 0.0 else 0.0
    pole = False
    if same < own.count:
        pole = _look_for_pole(run, t, end, new)
    return pole


@apart
def _look_for_pole(run: Run, t: Real, end: Real, new: Reals) -> Flag:
    own, pole = run.poles, False
    own.values_of(own.before, run.values, run.y, t, 0.0)
    own.sizes_of(own.sizes, run.values, run.y, t, 0.0)
    for k in range(own.count):
        if own.before[k] * own.after[k] < 0.0:
            low, high = 0.0, 1.0
            while any_lane(high - low > 1e-11):
                middle = 0.5 * (low + high)
                _on_line(run, own.values_of, own.values, t, end, new, middle)
                past = own.values[k] * own.before[k] <= 0.0
                low, high = (low if past else middle), (middle if past else high)
            nearest = max(1e-8, 1e-10 * own.sizes[k] / abs(own.after[k] - own.before[k]))  # clear of rounding
            too_short = nearest > 1.0 and end - t < 1e-12 * abs(t)  # for the probes to fit inside the step
            for side in range(-1, 2, 2):
                if _is_unbounded(run, t, end, new, low, side * nearest) or too_short and _leaps(run, new):
                    pole, own.culprit = True, k
    for k in range(own.count):
        own.last[k] = 0.0 if pole else own.after[k]
    return pole


def _is_unbounded(run: Run, t: Real, end: Real, new: Reals, root: Real, distance: Real) -> Flag:
    """Whether a rate changes steadily faster at each of several points on the way in to the root.

    That of sin(x)/x does not. Nor does that of (1 - cos(x))/x^2, where rounding makes it leap about.
    """
    own, unbounded = run.poles, False
    length = abs(distance) * max(end - t, 1e-16 * abs(t))
    for k in range(_PROBES):
        _on_line(run, own.rates_of, own.rates, t, end, new, root + distance)
        for i in across(run.size):
            change, own.nearer[i] = own.nearer[i] - own.rates[i], own.rates[i]
            steady = (
                abs(change) * length > 1e-13 * abs(run.y[i]) if k == 1 else 0.0 < change / own.change[i] < _MOST_RATIO
            )
            own.change[i] = change if steady else 0.0
        distance *= _FURTHER
    for i in range(run.size):
        unbounded |= own.change[i] != 0.0
    return unbounded


def _leaps(run: Run, new: Reals) -> Flag:
    """Whether a state changes markedly. In a step within the rounding of t and of a divisor, that counts as a pole."""
    leaps = False
    for i in range(run.size):
        leaps |= abs(new[i] - run.y[i]) > 1e-7 * abs(run.y[i]) > 0.0
    return leaps


def _on_line(run: Run, program: Program, out: Reals, t: Real, end: Real, new: Reals, share: Real) -> None:
    for i in across(run.size):
        run.poles.point[i] = run.y[i] + share * (new[i] - run.y[i])
    program(out, run.values, run.poles.point, t + share * (end - t), 0.0)
