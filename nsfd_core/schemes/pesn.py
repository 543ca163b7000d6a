"""The positive and elementary stable nonstandard (PESN) schemes, for any model that keeps its states non-negative.

Each is a convex combination of Euler steps y + phi f(y). All states share phi, so every linear invariant is preserved.
The denominator phi stays below 1/Q, where Q is the largest of three rates:

    the largest per-capita rate of decline, -f_i/y_i, which keeps the step positive;
    a number q from the eigenvalues at the equilibria, which preserves their stability (`spectral_bound.py`);
    the size of the Jacobian's diagonal, without which orders 2 and 3 would have spurious fixed points.
"""

from __future__ import annotations

import functools
from fractions import Fraction
from typing import NamedTuple

from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.expr.graph import (
    INF,
    PHI,
    ZERO,
    Expr,
    H,
    call,
    exp,
    exprel,
    maximum,
    minimum,
    sqrt,
    substitute,
    symbol,
    total,
    where,
)
from nsfd_core.expr.signs import nonnegative, vanishes
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System
from nsfd_core.schemes.patankar import negative_rates
from nsfd_core.schemes.pivots import LARGE
from nsfd_core.schemes.reductions import elementwise, largest, reduced
from nsfd_core.schemes.spectral_bound import DIAGONAL_CAP, spectral_bound, stability_caveat
from nsfd_core.schemes.step import TUNED, Check, Step, at_stages

MARGIN = Fraction(101, 100)  # A factor on the per-capita rate of decline, so rounding cannot take a state below 0.
_SHORT = Fraction(9, 10)  # A run warns if the denominator falls below this fraction of h.
_SATURATED = 1e20  # Beyond this value of Q*h, phi equals 1/Q to rounding and powers of Q*h could overflow.


class EulerStage(NamedTuple):
    """The stage (old*y + new*E)/(old + new), where y is the state at the start of the step.

    E is an Euler step from the previous stage, with the right-hand sides evaluated at t + time*h.
    """

    time: Fraction
    old: int
    new: int

    def result(self, phi: Expr, y: Expr, before: Expr, rhs: Expr) -> Expr:
        return (self.old * y + self.new * (before + phi * rhs)) / (self.old + self.new)


_EULER = EulerStage(Fraction(0), 0, 1)
STAGES = {
    1: (_EULER,),
    2: (_EULER, EulerStage(Fraction(1), 1, 1)),  # Heun
    3: (_EULER, EulerStage(Fraction(1), 3, 1), EulerStage(Fraction(1, 2), 1, 2)),  # Shu and Osher
}


def pesn(order: int, system: System) -> Step:
    """The step of that `order`: the method of Euler (1), of Heun (2), or of Shu and Osher (3), with phi in place of h.

    For every h it is positive, also in floating point, and preserves every linear invariant. Each equilibrium is a
    fixed point with the same local stability as in the model, except at a centre and in the cases that
    `stability_caveat` names. Order 1 has no other fixed point.
    """
    spectral, Q = bounds(system)
    phi, checks = denominator(order, Q), empty_source_checks(system, denominator(order, spectral))
    at = at_stages(system, [phi, *system.rhs, *(check.condition for check in checks)])

    y, denominators, errors = system.y, dict[Expr, Expr](), list[Check]()
    for k, stage in enumerate(STAGES[order], 1):
        length, *values = at(y, stage.time)
        rhs, conditions = values[: len(y)], values[len(y) :]
        name = PHI if order == 1 else symbol(f"step.phi{k}")
        denominators[name] = length
        errors += [Check(condition, check.message) for condition, check in zip(conditions, checks, strict=True)]
        y = tuple(elementwise(functools.partial(stage.result, name), system.y, y, rhs))
    slow = Check(
        functools.reduce(minimum, denominators) < _SHORT * H,
        f"the clock of pesn{order} runs slow at this h: some step covers less than {float(_SHORT):.0%} of its time, so "
        "the run lags behind the model. Where the timing matters, use a smaller h.",
    )
    if reason := stability_caveat(system):  # A run reports only one warning, so this message carries both.
        slow = Check(slow.condition, f"{slow.message} Also, {reason}")
    tuning = functools.partial(spectral_bound, order)
    differences, caveat = system.rhs if order == 1 else None, reason and f"under pesn{order}, {reason}"
    return Step(y, denominators, differences, None, tuple(errors), (slow,), tuning, caveat)


def nonnegative_states(system: System) -> list[int]:
    """The numbers of the states that are not signed."""
    return [i for i in range(len(system.y)) if i not in system.signed]


def diagonal(system: System) -> dict[int, Expr]:
    """The nonzero entries on the Jacobian's diagonal, by the number of their state."""
    return {i: row[i] for i, row in enumerate(system.jacobian) if i in row}


def bounds(system: System) -> tuple[Expr, Expr]:
    """Q without the per-capita rates of decline, and Q itself.

    An infinite entry on the diagonal, such as a square root gives at 0, is left out because it would make phi 0.
    """
    sizes = elementwise(lambda x: where(call("abs", x) < INF, call("abs", x), 0), [*diagonal(system).values()])
    size = total(sizes) if len(sizes) <= DIAGONAL_CAP else minimum(reduced("add", sizes), DIAGONAL_CAP * largest(sizes))
    states, rates = ([vector[i] for i in nonnegative_states(system)] for vector in (system.y, system.rhs))
    losses = elementwise(lambda y, f: where(y > 0, -f / y, 0), states, rates)
    spectral = maximum(TUNED, size)
    return spectral, maximum(spectral, MARGIN * largest(losses))


def denominator(order: int, Q: Expr) -> Expr:
    """The denominator of that order, safe in floating point. It is h + O(h^(order + 1)), and below 1/Q."""
    if order == 1:
        return H * exprel(-(Q * H))
    return where(Q * H > _SATURATED, 1 / Q, denominator_formula(order, Q))


def denominator_formula(order: int, Q: Expr) -> Expr:
    """The denominator as a paper would print it, without protection against overflow or Q = 0."""
    x = Q * H
    return (1 - exp(-x)) / Q if order == 1 else H / (sqrt(1 + x**2) if order == 2 else (1 + x**3) ** Fraction(1, 3))


def empty_source_checks(system: System, phi: Expr) -> list[Check]:
    """An error for each state that flows which continue when it is empty would drive negative within the time `phi`.

    The model itself goes negative there. The state's per-capita rate of decline would grow without bound, and so shrink
    the denominator of every state to 0.

    In a large model, most states can go negative only through a negative parameter. For those, the sign of each rate
    that feeds them is checked instead, without its source's factor so that many flows share one check.
    """
    continuing: dict[int, list[Flow]] = {i: [] for i in nonnegative_states(system)}
    checks: list[Check] = []
    if len(system.y) > LARGE:
        exposed = {i for _, i in system.empty_source_flows}.union(*(flow.change for flow in system.unknown_sign_flows))
        unexposed = continuing.keys() - exposed
        continuing = {i: flows for i, flows in continuing.items() if i in exposed}
        unsigned = {system.y[i] for i in nonnegative_states(system)}
        rates = ((flow, flow.rate) for flow in system.flows if not unexposed.isdisjoint(flow.gains))
        factors = ((f, r.args[0] if r.op == "mul" and r.args[1] in unsigned else r) for f, r in rates)
        checks += negative_rates(system, factors)
    for flow in system.flows:
        for i in flow.change:
            if i in continuing and not vanishes(flow.rate, system.y[i]):
                continuing[i].append(flow)
    for i, flows in continuing.items():
        if flows:
            state, name = system.y[i], system.states[i]
            when_empty = total(flow.change[i] * _when_empty(flow, i, state) for flow in flows)
            blamed = [flow for flow in flows if i in flow.losses or not nonnegative(flow.rate)] or flows
            message = (
                f"{name} would go negative by the flow {listing((quoted(system.describe(f)) for f in blamed), 3)}, "
                f"which does not stop when {name} is empty. This method needs equations that keep each state at 0 or "
                f'more. Make the rate vanish with {name}, or use "auto" or "nsfd", which take only what is there.'
            )
            checks.append(Check(state + phi * maximum(system.rhs[i], when_empty) < 0, message))
    return checks


def _when_empty(flow: Flow, i: int, state: Expr) -> Expr:
    """The flow's rate when `state`, whose number is i, is 0.

    A non-negative gain is returned unchanged. That saves a copy of its formula, and has the same limit as the state
    empties.
    """
    if i in flow.gains and nonnegative(flow.rate):
        return flow.rate
    try:
        return substitute([flow.rate], {state: ZERO})[0]
    except InputError:  # The rate has the state as a divisor, so it has no value at 0.
        return flow.rate
