"""The tests that an adaptive step must pass: its error and its positivity, each with an allowance for rounding."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from nsfd_core.compiler.language import Flag, Real, across, noinline
from nsfd_core.expr.graph import CONDITIONS, Expr, Tabled, const, fold, rebuild
from nsfd_core.integrate.output import interpolate
from nsfd_core.integrate.state import RESOLUTION, TINY, UNDERFLOW, AdaptiveRun, Job, amount

if TYPE_CHECKING:
    from nsfd_core.integrate.adaptive import Adaptive

_TWO_ULPS = 4.5e-16
NOISE = 1e-13  # the most rounding noise, relative to the largest state. Anything larger is a pole
_FACTORS = [const(1 + k * _TWO_ULPS) for k in (1, -2, 3, -1, 2)]
# `perturbed` adds no error to these operators.
_PLAIN = ("add", "sub", "mul", "neg", "where", "min", "max", "abs", "floor", "ceil", "mod")


def tolerance(run: AdaptiveRun, job: Job, i: int) -> Real:
    """The local error that state i may have in the attempted step."""
    return job.rtol * max(amount(run, i, run.y[i]), abs(run.new[i]), run.near_zero.floor[i]) + (job.atol + RESOLUTION)


def error_norm(run: AdaptiveRun, job: Job) -> tuple[Real, Flag]:
    """The maximum norm of error/tolerance, and whether a state has become tiny or negative.

    The norm is inf if the step is not finite.
    """
    worst, finite, low = 0.0, True, False
    for i in across(run.size):
        share = run.error[i] / tolerance(run, job, i)
        worst = max(worst, share)
        finite &= abs(run.error[i] + run.new[i] + run.dydt_new[i]) < math.inf
        low |= (amount(run, i, run.new[i]) < TINY) & (max(run.y[i], abs(run.new[i]), -run.dydt_new[i]) > 0.0)
    return worst if finite else math.inf, low


def goes_negative(run: AdaptiveRun) -> Flag:
    negative = False
    for i in across(run.size):
        negative |= amount(run, i, run.new[i]) <= -UNDERFLOW
    return negative


def falls_from_empty(run: AdaptiveRun) -> Flag:
    """Whether a state at 0 has a negative derivative, so that no shorter step would keep it non-negative."""
    falls = False
    for i in across(run.size):
        falls |= (run.y[i] == 0.0) & (run.dydt[i] < 0.0) & (amount(run, i, run.new[i]) <= -UNDERFLOW)
    return falls


def may_dip(run: AdaptiveRun, h: Real) -> Flag:
    """Whether a state could go below 0 inside the step: it starts falling steeply enough, and ends rising."""
    dips = False
    for k in range(run.near_zero.at_risk_count):
        i = run.near_zero.at_risk[k]
        dips |= (run.y[i] + h * run.dydt[i] < 0.0) & (run.dydt_new[i] > 0.0)
    return dips


def find_dip(run: AdaptiveRun, job: Job, terms: int, h: Real) -> Real:
    """The first sampled time in the step at which the interpolant is negative by 100 tolerances, or inf."""
    time = math.inf
    for k in range(run.near_zero.at_risk_count):
        i = run.near_zero.at_risk[k]
        for point in range(1, 32):
            if interpolate(run, terms, i, point / 32) < -100.0 * tolerance(run, job, i):
                time = min(time, run.t + point / 32 * h)
    return time


def settle_near_zero(run: AdaptiveRun) -> Flag:
    """Set the states that have underflowed to 0. Return whether `dydt` must then be recomputed."""
    underflowed, emptied = False, False
    for i in across(run.size):
        may_regrow = (run.near_zero.regrows[i] > 0.0) & (run.near_zero.floor[i] == 0.0)
        underflowed |= may_regrow & (run.new[i] > 0.0) & (run.new[i] < TINY)
        run.new[i] = 0.0 if amount(run, i, run.new[i]) < UNDERFLOW else run.new[i]
        emptied |= (run.new[i] == 0.0) & (max(run.y[i], -run.dydt_new[i]) > 0.0)
    run.underflowed |= underflowed
    return emptied


def perturbed(rates: Sequence[Expr], steady: Collection[Expr]) -> list[Expr]:
    """The `rates`, with the result of each function and quotient changed by a few units in the last place.

    The subexpressions in `steady` are left as they are. Perturbing the states alone would not reveal the rounding error
    of 1 - 1/(1 + x) when x is too small to change 1 + x.
    """
    factors = itertools.cycle(_FACTORS)

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in CONDITIONS or not args:
            return node
        scaled = node.op == "div" and (node.args[1] in steady or node.args[1].op == "const")
        whole_power = node.op == "pow" and node.args[1].value in (2, 3, 4)
        if node.op in _PLAIN or scaled or whole_power or type(node.op) is Tabled:
            return rebuild(node, args)
        if node.op.startswith("log"):  # log(x) near x = 1 gets all its error from the rounding of x
            return rebuild(node, [args[0] * next(factors)])
        return rebuild(node, args) * next(factors)

    return fold(rates, rule, {node: node for node in steady})


def may_be_rounding(run: AdaptiveRun, job: Job) -> Flag:
    """Whether the step's excess error and its negative values are all small enough to be rounding noise."""
    excess = 0.0
    for i in across(run.size):
        excess = max(excess, run.error[i] - tolerance(run, job, i), 0.0 if run.signs else -amount(run, i, run.new[i]))
    return excess < NOISE * _largest(run)


def _largest(run: AdaptiveRun) -> Real:
    largest = run.near_zero.scale
    for i in across(run.size):
        largest = max(largest, abs(run.y[i]))
    return largest


@noinline
def discount_rounding(method: Adaptive, run: AdaptiveRun, job: Job, h: Real) -> None:
    """Subtract the rounding noise of the right-hand side from the error, since a shorter step would not reduce it.

    A rate that is a small difference of large terms, such as N - S - I, has no relative accuracy. Its noise is measured
    by moving t and each state by a few units in the last place. If the noise dominates a state, that state is moved by
    the size of the noise and the measurement is repeated, because the noise passes on to the states that it feeds. A
    new value that is negative by less than its noise is set to 0.
    """
    most, units = NOISE * _largest(run), 1.0
    for i in range(run.size):
        run.x[i] = run.y[i] * (1.0 + math.copysign(_TWO_ULPS * units, run.dydt[i]))
        units = units + 5.0 if units < 3.0 else units - 2.0
    spreading = True
    while spreading:
        run.perturbed(run.noise, run.values, run.x, run.t + _TWO_ULPS * abs(run.t), h)
        run.evaluations += 1
        for i in across(run.size):
            run.noise[i] = 4.0 * (run.noise[i] - run.dydt[i])
        method.propagate_noise(run, h)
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
