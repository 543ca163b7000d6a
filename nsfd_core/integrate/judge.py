"""Whether a step is good enough: its error and its signs, and how much of either is only rounding."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from nsfd_core.compiler.language import Flag, Real, across, apart
from nsfd_core.expr.graph import CONDITIONS, Expr, Tabled, const, fold, rebuild
from nsfd_core.integrate.output import interpolate
from nsfd_core.integrate.state import FADED, RESOLUTION, UNDERFLOW, AdaptiveRun, Job, amount

if TYPE_CHECKING:
    from nsfd_core.integrate.adaptive import Adaptive

_JITTER = 4.5e-16  # two units in the last place
NOISE = 1e-13  # of the largest state; more than this is no rounding, but a pole
_FACTORS = [const(1 + k * _JITTER) for k in (1, -2, 3, -1, 2)]
_PLAIN = ("add", "sub", "mul", "neg", "where", "min", "max", "abs", "floor", "ceil", "mod")


def tolerance(run: AdaptiveRun, job: Job, i: int) -> Real:
    return job.rtol * max(amount(run, i, run.y[i]), abs(run.new[i]), run.near_zero.floor[i]) + (job.atol + RESOLUTION)


def error_norm(run: AdaptiveRun, job: Job) -> tuple[Real, Flag]:
    """The largest error as a share of its tolerance, or inf; and whether a state has come near 0 or below."""
    worst, finite, low = 0.0, True, False
    for i in across(run.size):
        share = run.error[i] / tolerance(run, job, i)
        worst = max(worst, share)
        finite &= abs(run.error[i] + run.new[i] + run.new_slope[i]) < math.inf
        low |= (amount(run, i, run.new[i]) < FADED) & (max(run.y[i], abs(run.new[i]), -run.new_slope[i]) > 0.0)
    return worst if finite else math.inf, low


def goes_negative(run: AdaptiveRun) -> Flag:
    negative = False
    for i in across(run.size):
        negative |= amount(run, i, run.new[i]) <= -UNDERFLOW
    return negative


def falls_from_empty(run: AdaptiveRun) -> Flag:
    """Then the equations themselves go negative, and no shorter step would help."""
    falls = False
    for i in across(run.size):
        falls |= (run.y[i] == 0.0) & (run.slope[i] < 0.0) & (amount(run, i, run.new[i]) <= -UNDERFLOW)
    return falls


def may_dip(run: AdaptiveRun, h: Real) -> Flag:
    """Whether an exposed state falls steeply enough to reach 0, and has turned by the end of the step."""
    dips = False
    for k in range(run.near_zero.exposed_count):
        i = run.near_zero.exposed[k]
        dips |= (run.y[i] + h * run.slope[i] < 0.0) & (run.new_slope[i] > 0.0)
    return dips


def find_dip(run: AdaptiveRun, job: Job, terms: int, h: Real) -> Real:
    """A time in the step at which one is below 0 by far more than its error, or inf."""
    time = math.inf
    for k in range(run.near_zero.exposed_count):
        i = run.near_zero.exposed[k]
        for point in range(1, 32):
            if interpolate(run, terms, i, point / 32) < -100.0 * tolerance(run, job, i):
                time = min(time, run.t + point / 32 * h)
    return time


def settle_near_zero(run: AdaptiveRun) -> Flag:
    """Take what has underflowed as 0. Says whether a state has come to 0, so that the rates must be found afresh."""
    faded, emptied = False, False
    for i in across(run.size):
        faded |= (
            (run.near_zero.regrows[i] > run.near_zero.floor[i])
            & (run.near_zero.floor[i] == 0.0)
            & (run.new[i] > 0.0)
            & (run.new[i] < FADED)
        )
        run.new[i] = 0.0 if amount(run, i, run.new[i]) < UNDERFLOW else run.new[i]
        emptied |= (run.new[i] == 0.0) & (max(run.y[i], -run.new_slope[i]) > 0.0)
    run.faded |= faded
    return emptied


def jittered(rates: Sequence[Expr], steady: Collection[Expr]) -> list[Expr]:
    """`rates` with each function and quotient off by a few units in the last place, but for the `steady` parts.

    Moving the states does not show the rounding in 1 - 1/(1 + x) while x is lost beside 1. This does.
    """
    factors = itertools.cycle(_FACTORS)

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in CONDITIONS or not args:
            return node
        scaled = node.op == "div" and (node.args[1] in steady or node.args[1].op == "const")
        if (
            node.op in _PLAIN
            or scaled
            or type(node.op) is Tabled
            or node.op == "pow"
            and node.args[1].value in (2, 3, 4)
        ):
            return rebuild(node, args)
        if node.op.startswith("log"):  # near 1, the rounding of its argument is all of it
            return rebuild(node, [args[0] * next(factors)])
        return rebuild(node, args) * next(factors)

    return fold(rates, rule, {node: node for node in steady})


def may_be_rounding(run: AdaptiveRun, job: Job) -> Flag:
    """Whether all that is wrong with a step is small enough to be rounding."""
    excess = 0.0
    for i in across(run.size):
        excess = max(excess, run.error[i] - tolerance(run, job, i), 0.0 if run.signs else -amount(run, i, run.new[i]))
    return excess < NOISE * _largest(run)


def _largest(run: AdaptiveRun) -> Real:
    largest = run.near_zero.scale
    for i in across(run.size):
        largest = max(largest, abs(run.y[i]))
    return largest


@apart
def discount_rounding(method: Adaptive, run: AdaptiveRun, job: Job, h: Real) -> None:
    """Forgive what rounding in the rates explains: no shorter step would cure it.

    A rate that is a small difference of large terms, such as N - S - I, has no relative accuracy. Its noise is
    measured by moving t and each state by a few units in the last place. A state that this swamps is then moved by
    as much, since its noise passes on to those that it feeds.
    """
    most, units = NOISE * _largest(run), 1.0
    for i in range(run.size):
        run.x[i] = run.y[i] * (1.0 + math.copysign(_JITTER * units, run.slope[i]))
        units = units + 5.0 if units < 3.0 else units - 2.0
    spreading = True
    while spreading:
        run.jittered(run.noise, run.values, run.x, run.t + _JITTER * abs(run.t), h)
        run.evaluations += 1
        for i in across(run.size):
            run.noise[i] = 4.0 * (run.noise[i] - run.slope[i])
        method.spread(run, h)
        more = False
        for i in across(run.size):
            noise = abs(run.noise[i]) if abs(run.noise[i]) < most else 0.0
            swamped = noise > 1e-9 * max(abs(run.y[i]), abs(run.new[i])) + tolerance(run, job, i)
            unmoved = abs(run.x[i] - run.y[i]) <= 1e-14 * abs(run.y[i])
            run.x[i] = run.y[i] + noise if swamped & unmoved else run.x[i]
            more |= swamped & unmoved
            run.noise[i] = noise
        spreading = more
        if not more:
            for i in across(run.size):
                run.error[i] -= min(run.noise[i], run.error[i])
                run.new[i] = 0.0 if (-run.noise[i] < run.new[i]) & (amount(run, i, run.new[i]) < 0.0) else run.new[i]
