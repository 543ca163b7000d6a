"""Positive and elementary stable nonstandard schemes, for any model whose equations keep it non-negative.

Each is a convex combination of Euler steps y + phi f(y). All states share phi, so every linear invariant is kept, and
phi is below 1/Q. Q is the largest of each state's net loss per head, which keeps the step positive; of a number q from
the eigenvalues at the equilibria, which keeps their stability; and of a measure of the Jacobian's diagonal, without
which orders 2 and 3 have fixed points that are no equilibria.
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
from nsfd_core.schemes.elementwise import elementwise
from nsfd_core.schemes.patankar import negative_rates
from nsfd_core.schemes.pivots import LARGE
from nsfd_core.schemes.reductions import largest, reduced
from nsfd_core.schemes.spectral_bound import WIDEST, shortfall, spectral_bound
from nsfd_core.schemes.step import TUNED, Check, Step, at_stages

MARGIN = Fraction(101, 100)  # on the loss per head, so that rounding cannot take a state past 0
SLOW = Fraction(9, 10)  # of h; a shorter denominator gets a warning
_SATURATED = 1e20  # Q h, past which phi is 1/Q to rounding, and its powers could overflow


class Stage(NamedTuple):
    """(old y + new E)/(old + new), where E is an Euler step from the stage before, with the rates at t + time h."""

    time: Fraction
    old: int
    new: int

    def result(self, phi: Expr, y: Expr, before: Expr, slope: Expr) -> Expr:
        return (self.old * y + self.new * (before + phi * slope)) / (self.old + self.new)


_EULER = Stage(Fraction(0), 0, 1)
STAGES = {
    1: (_EULER,),
    2: (_EULER, Stage(Fraction(1), 1, 1)),  # Heun
    3: (_EULER, Stage(Fraction(1), 3, 1), Stage(Fraction(1, 2), 1, 2)),  # Shu and Osher
}


def pesn(order: int, system: System) -> Step:
    """Of that order. For every h it is positive, in floating point too, keeps every linear invariant, has the model's
    equilibria as fixed points, and is stable where the model is, centres aside. Order 1 has no other fixed point.
    """
    stiffness, Q = bounds(system)
    phi, checks = denominator(order, Q), overdrafts(system, denominator(order, stiffness))
    at = at_stages(system, [phi, *system.rhs, *(check.condition for check in checks)])

    y, denominators, errors = system.y, dict[Expr, Expr](), list[Check]()
    for k, stage in enumerate(STAGES[order], 1):
        length, *rest = at(y, stage.time)
        slopes, conditions = rest[: len(y)], rest[len(y) :]
        name = PHI if order == 1 else symbol(f"step.phi{k}")
        denominators[name] = length
        errors += [Check(condition, check.message) for condition, check in zip(conditions, checks, strict=True)]
        y = tuple(elementwise(functools.partial(stage.result, name), system.y, y, slopes))
    slow = Check(
        functools.reduce(minimum, denominators) < SLOW * H,
        f"the clock of pesn{order} runs slow at this h: some step covers less than {float(SLOW):.0%} of its time, so "
        "the run lags behind the model. Where the timing matters, use a smaller h.",
    )
    if gap := shortfall(system):  # a run has one warning, so this must say both
        slow = Check(slow.condition, f"{slow.message} Also, {gap}")
    tuning = functools.partial(spectral_bound, order)
    differences, caveat = system.rhs if order == 1 else None, gap and f"under pesn{order}, {gap}"
    return Step(y, denominators, differences, None, tuple(errors), (slow,), tuning, caveat)


def bounded(system: System) -> list[int]:
    """The states that must stay at 0 or more."""
    return [i for i in range(len(system.y)) if i not in system.signed]


def diagonal(system: System) -> dict[int, Expr]:
    return {i: row[i] for i, row in enumerate(system.jacobian) if i in row}


def bounds(system: System) -> tuple[Expr, Expr]:
    """Q without the loss per head, and Q. An infinite slope, as a square root has at 0, would stop the clock."""
    sizes = elementwise(lambda x: where(call("abs", x) < INF, call("abs", x), 0), [*diagonal(system).values()])
    summed = total(sizes) if len(sizes) <= WIDEST else minimum(reduced("add", sizes), WIDEST * largest(sizes))
    states, rates = ([own[i] for i in bounded(system)] for own in (system.y, system.rhs))
    losses = elementwise(lambda y, f: where(y > 0, -f / y, 0), states, rates)
    stiffness = maximum(TUNED, summed)
    return stiffness, maximum(stiffness, MARGIN * largest(losses))


def denominator(order: int, Q: Expr) -> Expr:
    """h + O(h^(order + 1)), and below 1/Q."""
    if order == 1:
        return H * exprel(-(Q * H))
    return where(Q * H > _SATURATED, 1 / Q, on_paper(order, Q))


def on_paper(order: int, Q: Expr) -> Expr:
    """The denominator, without its guards for floating point."""
    x = Q * H
    return (1 - exp(-x)) / Q if order == 1 else H / (sqrt(1 + x**2) if order == 2 else (1 + x**3) ** Fraction(1, 3))


def overdrafts(system: System, phi: Expr) -> list[Check]:
    """For each state, whether the flows that go on when it is empty would empty it within a step of `phi`.

    The model then leaves the orthant. The loss per head would grow without bound, and stop the clock of every state.
    """
    lasting: dict[int, list[Flow]] = {i: [] for i in bounded(system)}
    checks: list[Check] = []
    if len(system.y) > LARGE:  # only a negative parameter can drain most states, and the sign of a rate shows that
        exposed = {i for _, i in system.overdrafts}.union(*(flow.change for flow in system.unsure))
        plain = lasting.keys() - exposed
        lasting = {i: flows for i, flows in lasting.items() if i in exposed}
        unsigned = {system.y[i] for i in bounded(system)}
        rates = ((flow, flow.rate) for flow in system.flows if not plain.isdisjoint(flow.gains))
        factors = ((f, r.args[0] if r.op == "mul" and r.args[1] in unsigned else r) for f, r in rates)  # often shared
        checks += negative_rates(system, factors)
    for flow in system.flows:
        for i in flow.change:
            if i in lasting and not vanishes(flow.rate, system.y[i]):
                lasting[i].append(flow)
    for i, flows in lasting.items():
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
    """A plain gain is left as it is, which spares a copy of each rate and comes to the same as the state empties."""
    if i in flow.gains and nonnegative(flow.rate):
        return flow.rate
    try:
        return substitute([flow.rate], {state: ZERO})[0]
    except InputError:  # it divides by the state
        return flow.rate
