"""Where in a step a mode first stops being right.

A gap may close and open again within a step, however it depends on t and the state. So each is bounded along the
interpolant, on shorter and shorter pieces, until it is shown to stay open or to close just once. One run at a time.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from nsfd_core.compiler.language import apart
from nsfd_core.integrate.output import interpolate
from nsfd_core.integrate.state import CHATTERING, UNDERFLOW, UNRESOLVED, AdaptiveRun, Job, amount

if TYPE_CHECKING:
    from nsfd_core.integrate.adaptive import Adaptive

_ROUNDING = 1e-14  # of the terms of a gap
_FINEST = 1e-15  # share of a step
# Bounds cannot show that two sides which move together, as twin patches do, never cross. If they have been level at
# the ends of the step and of that many pieces, it is enough that no more than this share of them hides between.
_FEW, _LEVEL = 16, 1e-3
_STRICT, _MOST = 300, 3000  # pieces before a dip far inside the tolerance is let pass; before the step is cut


@apart
def cut_at_crossing(method: Adaptive, run: AdaptiveRun, job: Job, h: float, wanted: float) -> float:
    """The share of the step to keep, with `new` moved there; inf if no gap closes; 0 to try again within `limit`."""
    fine = 1e-6 * job.rtol * wanted + 1e-14 * h  # a step this short may be taken whole
    if not method.DENSE and h > fine:
        # A positive scheme stops at 0, at some time within the step.
        for i in range(run.size):
            if run.new[i] == 0.0 and run.y[i] > 0.0 and run.new_slope[i] < 0.0:
                run.limit = min(run.limit, max(min(0.99 * run.y[i] / abs(run.slope[i]), 0.9 * h), 0.5 * fine))
        if run.limit < h:
            return 0.0
    share = _first_crossing(method, run, job, h)
    if share > 1.0:
        return share
    if share <= 0.0:
        run.limit = run.step = -0.9 * share * h + UNDERFLOW
        run.why = UNRESOLVED
        return 0.0
    if run.warning == 0 and h > max(0.5 * wanted, 1e-4 * (job.end - job.start)):
        _warn_if_grazed(method, run, h)
    # Near the start of a step, or anywhere but at the end of a rough one, the interpolant may be too far off.
    if share < (0.01 if method.DENSE else 0.999):
        if h > fine:
            run.limit = h * (0.02 if method.DENSE else max(1.0005 * share, 0.1))
            return 0.0
        lowest = 0.0
        for i in range(run.size):
            lowest = min(lowest, amount(run, i, run.new[i]))
        if lowest == 0.0:
            return 1.0
    if share < 1.0:
        for i in range(run.size):
            value = interpolate(run, method.TERMS, i, share)
            emptied = -_ROUNDING * (abs(run.y[i]) + abs(run.terms[0][i])) < amount(run, i, value) < 0.0
            run.new[i] = 0.0 if emptied else value
    return share


def _warn_if_grazed(method: Adaptive, run: AdaptiveRun, h: float) -> None:
    """If a gap closes in this step, though it is level at both ends."""
    _survey(method, run, h, 1.0)
    for k in range(run.gaps):
        if run.grazed[k] and run.level[k] and run.before[k] > 0.0 and _is_closed(run, k, False):
            run.warning = run.grazed[k]


def count_chatter(run: AdaptiveRun, job: Job, wanted: float) -> None:
    quick = run.t - run.crossed < min(1e-3 * wanted, 1e-6 * (job.end - run.t))
    run.crossed, run.chatter, run.restarted = run.t, run.chatter + 1 if quick else 0, True
    if run.chatter > 200 + 4 * run.gaps:
        run.status = CHATTERING


def _first_crossing(method: Adaptive, run: AdaptiveRun, job: Job, h: float) -> float:
    """The share just past it, or inf. If the search takes too long, minus the share that it has cleared."""
    run.gap_values(run.before, run.values, run.y, _time(run, h, 0.0), 0.0)
    low, width = 0.0, 1.0
    for piece in range(_MOST):
        high = min(low + width, 1.0)
        _survey(method, run, h, high)
        _bound(method, run, h, low, high)
        job.budget -= 1
        slack = _ROUNDING if piece < _STRICT else max(1e-2 * job.rtol, 1e-10)
        closes, certain = False, True
        for k in range(run.gaps):
            level = max(abs(run.before[k]), abs(run.after[k])) < min(max(job.rtol, 1e-7), 1e-5) * _size(run, k)
            run.level[k] = 1.0 if level and (piece == 0 or run.level[k]) else 0.0
            if _is_closed(run, k, False):
                closes = True
                certain &= run.bounds[2 * run.gaps + k] <= 0.0 and run.bounds[k] != -math.inf
            else:
                certain &= _stays_open(run, k, h * (high - low), _LEVEL if piece >= _FEW and run.level[k] else slack)
        if not certain and high - low > _FINEST:
            width = 0.5 * (high - low)
        elif closes:
            return _bisect(method, run, h, low, high)
        elif high == 1.0:
            return math.inf
        else:
            low, width = high, 1.5 * width
            for k in range(2 * run.gaps):
                run.before[k] = run.after[k]
    return -low


def _time(run: AdaptiveRun, h: float, x: float) -> float:
    return run.t + (h * x + run.lag)


@apart
def _survey(method: Adaptive, run: AdaptiveRun, h: float, x: float) -> None:
    """Set `after` to the gaps at that share of the step."""
    for k in range(run.watched_count):
        i = run.watched[k]
        run.x[i] = run.new[i] if x == 1.0 else interpolate(run, method.TERMS, i, x)
    run.gap_values(run.after, run.values, run.x, _time(run, h, x), 0.0)


def _is_closed(run: AdaptiveRun, k: int, exactly: bool) -> bool:
    """Also if it has stopped being a number, since a comparison then changes its answer."""
    before, after = run.before[k], run.after[k]
    margin = 0.0 if exactly and before > 0.0 else _ROUNDING * min(run.after[run.gaps + k], 1e300)
    return after < -margin or after != after and before == before


def _size(run: AdaptiveRun, k: int) -> float:
    return min(run.before[run.gaps + k], run.after[run.gaps + k], 1e300)


def _stays_open(run: AdaptiveRun, k: int, length: float, slack: float) -> bool:
    """By its bounds, by its slope keeping one sign, or by where its steepest lines from the two ends meet."""
    before, after, least = run.before[k], run.after[k], run.bounds[k]
    if after != after:  # it may have a value in between
        return least != least
    falls, rises = -length * run.bounds[run.gaps + k], length * run.bounds[2 * run.gaps + k]
    margin = slack * _size(run, k) + UNDERFLOW
    if least >= min(before, after, 0.0) - margin or (falls <= 0.0 or rises <= 0.0) and least != -math.inf:
        return True
    return (before * rises + after * falls - falls * rises) / (falls + rises) >= -margin


def _bound(method: Adaptive, run: AdaptiveRun, h: float, low: float, high: float) -> None:
    """Set `bounds` for that piece, from the interpolant written in powers of the distance from its middle."""
    middle, radius, powers, n = 0.5 * (low + high), 0.5 * (high - low), run.powers, run.size
    for k in range(run.watched_count):
        i = run.watched[k]
        for j in range(method.TERMS + 1):
            powers[j] = 0.0
        powers[0] = run.terms[method.TERMS - 1][i]
        for term in range(method.TERMS - 2, -2, -1):
            level, tilt = (middle if term & 1 else 1.0 - middle), (radius if term & 1 else -radius)
            for j in range(method.TERMS - 1 - term, 0, -1):
                powers[j] = level * powers[j] + tilt * powers[j - 1]
            powers[0] = level * powers[0] + (run.terms[term][i] if term >= 0 else run.y[i])
        ahead, behind, reach, bend = powers[1], -powers[1], abs(powers[1]), 0.0
        for j in range(2, method.TERMS + 1):
            ahead, behind = ahead + powers[j], behind + (-powers[j] if j & 1 else powers[j])
            reach, bend = reach + abs(powers[j]), bend + j * abs(powers[j])
        one_way = abs(powers[1]) >= bend
        run.box[i] = powers[0] + (min(ahead, behind) if one_way else -reach)
        run.box[n + i] = powers[0] + (max(ahead, behind) if one_way else reach)
        run.box[2 * n + i], run.box[3 * n + i] = (powers[1] - bend) / (radius * h), (powers[1] + bend) / (radius * h)
    run.gap_bounds(run.bounds, run.values, run.box, _time(run, h, low), _time(run, h, high))


def _bisect(method: Adaptive, run: AdaptiveRun, h: float, low: float, high: float) -> float:
    while high - low > 2.3e-16 * high + 1e-18:
        middle = 0.5 * (low + high)
        _survey(method, run, h, middle)
        closed = False
        for k in range(run.gaps):
            closed |= _is_closed(run, k, True)
        low, high = (low if closed else middle), (middle if closed else high)
    return high
