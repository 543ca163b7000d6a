"""The root finder: where in a step an event function first leaves the side of its locked sign.

A function may cross 0 and return within a step. So each is bounded along the interpolant, on shorter and shorter
pieces, until it is shown to keep its sign or to cross just once. A fixed step has no interpolant to bound, so only its
ends are compared. A place in a step is given as a share of its length h. One run at a time.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from nsfd_core.compiler.language import apart
from nsfd_core.integrate.events.records import CAN_TOUCH, CROSSING, JUMPS, SEARCHED, TOUCHED, TURNING
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.integrate.events.signs import MARGIN, margin, mode_of, signs_of, size_of
from nsfd_core.integrate.judge import goes_negative
from nsfd_core.integrate.output import interpolate
from nsfd_core.integrate.state import FADED, UNDERFLOW, UNRESOLVED, AdaptiveRun, Job, Run, Stepper, amount

if TYPE_CHECKING:
    from nsfd_core.integrate.adaptive import Adaptive

_FINEST, _ONE_TURN = 1e-15, 1e-3  # shares of a step
# Bounds cannot show that two sides which move together, as twin patches do, never cross. If they have been level at
# the ends of the step and of that many pieces, it is enough that no more than this share of them hides between.
_FEW, _LEVEL = 16, 1e-3
# A root counts as found if it lies past this share of the step, since the interpolant's error is in proportion to the
# whole step. A Patankar scheme's interpolant is good only at its end. Otherwise a shorter step is tried.
_LEAST_SHARE, _LEAST_ROUGH_SHARE = 0.01, 0.999
_STRICT, _MOST = 300, 3000  # pieces before a dip far inside the tolerance is let pass; before the step is cut


@apart
def cut_at_root(method: Adaptive, run: AdaptiveRun, job: Job, h: float, wanted: float) -> float:
    """The share of the step to keep, with `new` moved there; inf if it holds no root; 0 to try again within `limit`."""
    own, control = run.signs, run.control
    own.step = wanted
    fine = max(1e-6 * job.rtol * wanted, ROUNDING * abs(run.t))  # a step this short may be taken whole
    if not method.DENSE and h > fine:
        # A positive scheme stops at 0, at some time within the step.
        for i in range(run.size):
            if run.new[i] == 0.0 and run.y[i] > 0.0 and run.new_slope[i] < 0.0:
                control.limit = min(control.limit, max(min(0.99 * run.y[i] / abs(run.slope[i]), 0.9 * h), 0.5 * fine))
        if control.limit < h:
            return 0.0
    share = _first_root(method, run, job, h)
    if share <= 0.0:
        control.limit = control.step = -0.9 * share * h + UNDERFLOW
        run.progress.why = UNRESOLVED
        return 0.0
    if run.warning == 0 and h > 1e-11 * abs(run.t):  # a source that is short only by rounding gets no warning
        run.warning = int(max(own.before[2 * own.listed], own.after[2 * own.listed]))
    if share > 1.0:
        return 1.0 if _has_drifted(run) else share
    if run.warning == 0 and h > max(0.5 * wanted, 1e-4 * (run.t - job.start)) and _is_grazing(method, run, h):
        run.warning = own.grazed
    rough = not method.DENSE and h > 1e-4 * wanted
    if share < (_LEAST_ROUGH_SHARE if rough else _LEAST_SHARE):
        if h > fine or share * h > 1e-6 * fine + ROUNDING * abs(run.t):
            control.limit = h * (max(1.0005 * share, 0.1) if rough else 2 * _LEAST_SHARE)
            return 0.0
        if not goes_negative(run):
            own.slack = h
            return 1.0
    for i in range(run.size if share < 1.0 else 0):
        value = interpolate(run, method.TERMS, i, share)
        emptied = -MARGIN * (abs(run.y[i]) + abs(run.terms[0][i])) < amount(run, i, value) < 0.0
        run.new[i] = 0.0 if emptied else value
    own.slack = ROUNDING * h * share
    return share


def _has_drifted(run: Run) -> bool:
    """Whether the state should be put back on a threshold that it slides along, well before that counts as a root."""
    own, drifted = run.signs, False
    for k in range(own.modes):
        if run.values[own.leader_at + k] >= 0.0:
            j = int(run.values[own.leader_at + k])
            allowed = (0.01 * own.drift[j] + MARGIN) * size_of(run, own.after, j) + abs(own.offset[j]) + FADED
            drifted |= abs(own.after[j] - own.offset[j]) > allowed
    return drifted


def _first_root(method: Adaptive, run: AdaptiveRun, job: Job, h: float) -> float:
    """The share just past it, or inf. If the search takes too long, minus the share that it has cleared."""
    own = run.signs
    begin_piece(method, run, h, 0.0)
    for j in range(own.count):
        own.sought[j] = 0.0
    low, width = 0.0, 1.0
    for piece in range(_MOST):
        high = min(low + width, 1.0)
        evaluate(method, run, h, high)
        _bound(method, run, h, low, high)
        job.budget -= 1
        slack = 0.0 if piece < _STRICT else max(1e-2 * job.rtol, 1e-10)
        crosses, may_touch, certain = False, False, True
        for j in range(own.listed):
            if not own.traits[j] & SEARCHED:
                continue
            sign, size = signs_of(run)[j], min(size_of(run, own.before, j), size_of(run, own.after, j))
            level = max(abs(own.before[j]), abs(own.after[j])) < min(max(job.rtol, 1e-7), 1e-5) * size
            own.level[j] = 1.0 if level and (piece == 0 or own.level[j]) else 0.0
            allowed = max(margin(run, j, own.after), (_LEVEL if piece >= _FEW and own.level[j] else slack) * size)
            if _has_crossed(run, j, False):
                crosses = True
                certain &= _crosses_once(run, j)
            elif sign != sign:  # it may have a value in between
                certain &= own.bounds[j] != own.bounds[j]
            elif sign != 0.0:
                lowest = _lowest(run, j, sign, h * (high - low))
                certain &= lowest >= -allowed - UNDERFLOW
                may_touch |= own.traits[j] & CAN_TOUCH and lowest <= MARGIN * size and piece < _STRICT
            elif mode_of(run, j) < 0.0:  # in a sliding mode it is the pushes that are searched
                certain &= (
                    min(_lowest(run, j, 1.0, h * (high - low)), _lowest(run, j, -1.0, h * (high - low))) >= -allowed
                )
        if high - low > (_FINEST if not certain else _ONE_TURN if may_touch else 1.0):
            width = 0.5 * (high - low)
            continue
        turns = may_touch and find_turns(method, run, h, low, high)
        if crosses or turns:
            return bisect(method, run, h, low, high)
        if high == 1.0:
            return math.inf
        low, width = high, 1.5 * width
        for j in range(2 * own.listed):
            own.before[j] = own.after[j]
    return -low


def begin_piece(stepper: Stepper, run: Run, h: float, share: float) -> None:
    own = run.signs
    evaluate(stepper, run, h, share)
    for j in range(2 * own.listed + 1):
        own.before[j] = own.after[j]
    for j in range(own.count):  # once it is on its own side, 0 counts as 0 again
        own.offset[j] = 0.0 if signs_of(run)[j] * own.before[j] > 0.0 else own.offset[j]


def time_at(run: Run, h: float, share: float) -> float:
    return run.t + (h * share + run.lag)


@apart
def evaluate(stepper: Stepper, run: Run, h: float, share: float) -> None:
    """Set `point` to the state there, and `after` to the functions."""
    own = run.signs
    stepper.find_point(run, h, share)
    own.values_of(own.after, run.values, own.point, time_at(run, h, share), 0.0)
    for j in range(own.count):
        inside = signs_of(run)[j] * own.after[j]
        own.farthest[j] = inside if inside > own.farthest[j] else own.farthest[j]


def any_crossed(run: Run, exactly: bool) -> bool:
    crossed = False
    for j in range(run.signs.listed):
        crossed |= run.signs.traits[j] & SEARCHED and _has_crossed(run, j, exactly and run.signs.sought[j] == CROSSING)
    return crossed


def _has_crossed(run: Run, j: int, exactly: bool) -> bool:
    """Also if it has stopped or begun being a number, since a comparison then changes its answer."""
    sign, value = signs_of(run)[j], run.signs.after[j] - run.signs.offset[j]
    inside = -abs(value) if sign == 0.0 else sign * value
    return inside < (0.0 if exactly else -margin(run, j, run.signs.after)) or (value != value) != (sign != sign)


def _crosses_once(run: Run, j: int) -> bool:
    own = run.signs
    monotone = own.bounds[2 * own.listed + j] >= 0.0 or own.bounds[3 * own.listed + j] <= 0.0
    return monotone and own.bounds[j] != -math.inf and own.bounds[own.listed + j] != math.inf


def _lowest(run: Run, j: int, side: float, length: float) -> float:
    """A bound on the piece: its own, that of its ends if it is monotone, or where its steepest lines meet."""
    own, listed, offset = run.signs, run.signs.listed, run.signs.offset[j]
    before, after = side * (own.before[j] - offset), side * (own.after[j] - offset)
    least = side * (own.bounds[j if side > 0.0 else listed + j] - offset)
    falls = -side * length * own.bounds[(2 if side > 0.0 else 3) * listed + j]
    rises = side * length * own.bounds[(3 if side > 0.0 else 2) * listed + j]
    if least == -math.inf:  # a pole
        return least
    by_slope = (before * rises + after * falls - falls * rises) / (falls + rises)
    by_slope = min(before, after) if falls <= 0.0 or rises <= 0.0 else by_slope
    best = least if least >= by_slope or by_slope != by_slope else by_slope
    return best - min(before, 0.0) if best == best else -math.inf


def find_chord(stepper: Stepper, run: Run, h: float, low: float, high: float) -> None:
    """Take the mean velocity on the piece for the velocity. It leaves `point` and `after` at the piece's end."""
    own, count = run.signs, run.signs.watched_count
    stepper.find_point(run, h, low)
    for k in range(count):
        own.velocity[k] = own.point[own.watched[k]]
    evaluate(stepper, run, h, high)
    for k in range(count):
        end, pace = own.point[own.watched[k]], 1.0 / (h * (high - low))
        run.values[own.velocity_at + k] = own.velocity[k] = (end - own.velocity[k]) * pace
        run.values[own.velocity_at + count + k] = own.velocity[count + k] = abs(own.velocity[k]) + abs(end) * pace


@apart
def find_turns(stepper: Stepper, run: Run, h: float, low: float, high: float) -> bool:
    """Mark the functions that come nearer 0 and then turn away. They may touch it, as (x - 3)^2 does."""
    own, any_turns = run.signs, False
    find_chord(stepper, run, h, low, high)
    own.slopes_of(own.end_slopes, run.values, own.point, time_at(run, h, high), 1.0)
    stepper.find_point(run, h, low)
    own.slopes_of(own.slopes, run.values, own.point, time_at(run, h, low), 1.0)
    for j in range(own.count):
        turns = (
            own.traits[j] & CAN_TOUCH and signs_of(run)[j] * own.slopes[j] < 0.0 <= signs_of(run)[j] * own.end_slopes[j]
        )
        own.sought[j] = TURNING if turns else 0.0
        any_turns |= turns
    return any_turns


def is_turning(run: Run) -> bool:
    turning = False
    for j in range(run.signs.count):
        turning |= run.signs.sought[j] == TURNING
    return turning


@apart
def bisect(stepper: Stepper, run: Run, h: float, low: float, high: float) -> float:
    """The first root or turn on a piece, given the functions at its ends. `point` and `after` are left there."""
    own, turning = run.signs, is_turning(run)
    for j in range(own.count):  # one that starts clear of 0 is followed to 0 itself, and not to its margin
        if signs_of(run)[j] * (own.before[j] - own.offset[j]) > 0.0 and _has_crossed(run, j, False):
            own.sought[j] = CROSSING
    while high - low > 2.3e-16 * high + 1e-18:
        middle = 0.5 * (low + high)
        evaluate(stepper, run, h, middle)
        past = any_crossed(run, True) or turning and _any_turned(run, h, middle, TURNING)
        low, high = (low if past else middle), (middle if past else high)
    evaluate(stepper, run, h, high)
    if turning:
        _any_turned(run, h, high, TOUCHED)
    for j in range(own.count):
        own.sought[j] = 0.0 if own.sought[j] == CROSSING else own.sought[j]
    return high


@apart
def _any_turned(run: Run, h: float, share: float, mark: float) -> bool:
    own, any_turned = run.signs, False
    own.slopes_of(own.slopes, run.values, own.point, time_at(run, h, share), 1.0)
    for j in range(own.count):
        if own.sought[j] == TURNING and signs_of(run)[j] * own.slopes[j] >= 0.0:
            own.sought[j], any_turned = mark, True
    return any_turned


def _is_grazing(method: Adaptive, run: AdaptiveRun, h: float) -> bool:
    """Whether a function changes sign in this step, though it is at 0 to the tolerance throughout."""
    own, grazes = run.signs, False
    evaluate(method, run, h, 1.0)
    for j in range(own.count):
        if own.traits[j] & JUMPS and own.level[j] and signs_of(run)[j] != 0.0 and own.before[j] != own.offset[j]:
            grazes |= _has_crossed(run, j, False)
    return grazes


def _bound(method: Adaptive, run: AdaptiveRun, h: float, low: float, high: float) -> None:
    """Set `bounds` for that piece, from the interpolant written in powers of the distance from its middle."""
    own, middle, radius, n = run.signs, 0.5 * (low + high), 0.5 * (high - low), run.size
    powers, box = own.powers, own.box
    for k in range(own.watched_count):
        i = own.watched[k]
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
        box[i] = powers[0] + (min(ahead, behind) if one_way else -reach)
        box[n + i] = powers[0] + (max(ahead, behind) if one_way else reach)
        box[2 * n + i], box[3 * n + i] = (powers[1] - bend) / (radius * h), (powers[1] + bend) / (radius * h)
    own.bounds_of(own.bounds, run.values, box, time_at(run, h, low), time_at(run, h, high))
