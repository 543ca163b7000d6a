"""The root finder: where in a step an event function first leaves the side of its locked sign.

A function may cross 0 and return within one step. So each function is bounded along the interpolant, on shorter and
shorter subintervals, until it is shown to keep its sign or to cross exactly once. A fixed step has no interpolant to
bound, so only its ends are compared. A position in a step is a `share`, a fraction of the step size h. Nothing here
runs in a SIMD batch.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from nsfd_core.compiler.language import noinline
from nsfd_core.integrate.acceptance import goes_negative
from nsfd_core.integrate.events.records import CAN_TOUCH, CROSSING, JUMPS, SEARCHED, TOUCHED, TURNING
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.integrate.events.signs import MARGIN, margin, mode_of, signs_of, size_of
from nsfd_core.integrate.output import interpolate
from nsfd_core.integrate.state import TINY, UNDERFLOW, AdaptiveRun, Job, Run, Status, Stepper, amount

if TYPE_CHECKING:
    from nsfd_core.integrate.adaptive import Adaptive

_FINEST, _ONE_TURN = 1e-15, 1e-3  # the shortest subinterval, and one short enough to hold at most one turning point
_FEW, _FLAT = 16, 1e-3  # after _FEW subintervals, a flat function's bound may be wrong by _FLAT times its magnitude
_LEAST_SHARE, _LEAST_ROUGH_SHARE = 0.01, 0.999  # the earliest acceptable root in a step, with and without dense output
_STRICT = 300  # after this many subintervals, a dip far smaller than the tolerance is ignored
_MOST = 3000  # after this many subintervals, the search gives up and the step is shortened


@noinline
def cut_at_root(method: Adaptive, run: AdaptiveRun, job: Job, h: float, wanted: float) -> float:
    """Cut the attempted step at its first root, and return the share of the step that is kept.

    `run.new` is moved to the root. The result is inf if the step has no root. It is 0 if the step must be retried
    within `run.control.limit`.

    The interpolant's error is proportional to the whole step, so a root very early in a step is located again with a
    shorter step. A Patankar scheme's interpolant is accurate only near the end of the step, so its root must lie there.
    """
    locked, control = run.signs, run.control
    locked.step = wanted
    fine = max(1e-6 * job.rtol * wanted, ROUNDING * abs(run.t))  # a step this short may be kept whole despite a root
    if not method.DENSE and h > fine:
        # A positive scheme reaches 0 at an unknown time within the step, so approach that time with shorter steps.
        for i in range(run.size):
            if run.new[i] == 0.0 and run.y[i] > 0.0 and run.dydt_new[i] < 0.0:
                control.limit = min(control.limit, max(min(0.99 * run.y[i] / abs(run.dydt[i]), 0.9 * h), 0.5 * fine))
        if control.limit < h:
            return 0.0
    share = _first_root(method, run, job, h)
    if share <= 0.0:
        control.limit = control.step = -0.9 * share * h + UNDERFLOW
        run.monitor.last_fault = Status.UNRESOLVED
        return 0.0
    if run.warning == 0 and h > 1e-11 * abs(run.t):  # in a step of rounding size, a source is empty only by rounding
        run.warning = int(max(locked.before[2 * locked.listed], locked.after[2 * locked.listed]))
    if share > 1.0:
        return 1.0 if _has_drifted(run) else share
    if run.warning == 0 and h > max(0.5 * wanted, 1e-4 * (run.t - job.start)) and _is_grazing(method, run, h):
        run.warning = locked.grazed
    rough = not method.DENSE and h > 1e-4 * wanted
    if share < (_LEAST_ROUGH_SHARE if rough else _LEAST_SHARE):
        if h > fine or share * h > 1e-6 * fine + ROUNDING * abs(run.t):
            control.limit = h * (max(1.0005 * share, 0.1) if rough else 2 * _LEAST_SHARE)
            return 0.0
        if not goes_negative(run):
            locked.slack = h
            return 1.0
    for i in range(run.size if share < 1.0 else 0):
        value = interpolate(run, method.TERMS, i, share)
        emptied = -MARGIN * (abs(run.y[i]) + abs(run.terms[0][i])) < amount(run, i, value) < 0.0
        run.new[i] = 0.0 if emptied else value
    locked.slack = ROUNDING * h * share
    return share


def _has_drifted(run: Run) -> bool:
    """Whether the state has drifted far enough from a sliding mode's threshold to be projected back.

    The limit is much less than the drift that would count as a root.
    """
    locked, drifted = run.signs, False
    for k in range(locked.modes):
        if run.values[locked.leader_at + k] >= 0.0:
            j = int(run.values[locked.leader_at + k])
            allowed = (0.01 * locked.drift[j] + MARGIN) * size_of(run, locked.after, j) + abs(locked.offset[j]) + TINY
            drifted |= abs(locked.after[j] - locked.offset[j]) > allowed
    return drifted


def _first_root(method: Adaptive, run: AdaptiveRun, job: Job, h: float) -> float:
    """The share of the step just past the first root, or inf if there is none.

    If the search gives up, the result is minus the share that it has shown to be free of roots.

    Interval bounds cannot show that two quantities which move together, as in two identical patches, never cross. So a
    function that has stayed near 0 at the ends of the step and of several subintervals is called *flat*, and gets a
    looser test.
    """
    locked = run.signs
    begin_piece(method, run, h, 0.0)
    for j in range(locked.count):
        locked.sought[j] = 0.0
    low, width = 0.0, 1.0
    for piece in range(_MOST):
        high = min(low + width, 1.0)
        evaluate(method, run, h, high)
        _bound(method, run, h, low, high)
        job.budget -= 1
        slack = 0.0 if piece < _STRICT else max(1e-2 * job.rtol, 1e-10)
        crosses, may_touch, certain = False, False, True
        for j in range(locked.listed):
            if not locked.traits[j] & SEARCHED:
                continue
            sign, size = signs_of(run)[j], min(size_of(run, locked.before, j), size_of(run, locked.after, j))
            flat = max(abs(locked.before[j]), abs(locked.after[j])) < min(max(job.rtol, 1e-7), 1e-5) * size
            locked.flat[j] = 1.0 if flat and (piece == 0 or locked.flat[j]) else 0.0
            allowed = max(margin(run, j, locked.after), (_FLAT if piece >= _FEW and locked.flat[j] else slack) * size)
            if _has_crossed(run, j, False):
                crosses = True
                certain &= _crosses_once(run, j)
            elif sign != sign:  # the function is undefined at both ends, but may be defined in between
                certain &= locked.bounds[j] != locked.bounds[j]
            elif sign != 0.0:
                lowest = _lowest(run, j, sign, h * (high - low))
                certain &= lowest >= -allowed - UNDERFLOW
                may_touch |= locked.traits[j] & CAN_TOUCH and lowest <= MARGIN * size and piece < _STRICT
            elif mode_of(run, j) < 0.0:  # in a sliding mode, the inward speeds are searched instead
                length = h * (high - low)
                certain &= min(_lowest(run, j, 1.0, length), _lowest(run, j, -1.0, length)) >= -allowed
        if high - low > (_FINEST if not certain else _ONE_TURN if may_touch else 1.0):
            width = 0.5 * (high - low)
            continue
        turns = may_touch and find_turns(method, run, h, low, high)
        if crosses or turns:
            return bisect(method, run, h, low, high)
        if high == 1.0:
            return math.inf
        low, width = high, 1.5 * width
        for j in range(2 * locked.listed):
            locked.before[j] = locked.after[j]
    return -low


def begin_piece(stepper: Stepper, run: Run, h: float, share: float) -> None:
    """Start a subinterval at this share of the step, by setting `before` to the event functions there."""
    locked = run.signs
    evaluate(stepper, run, h, share)
    for j in range(2 * locked.listed + 1):
        locked.before[j] = locked.after[j]
    for j in range(locked.count):  # drop a function's offset once the function is on the side of its sign
        locked.offset[j] = 0.0 if signs_of(run)[j] * locked.before[j] > 0.0 else locked.offset[j]


def time_at(run: Run, h: float, share: float) -> float:
    return run.t + (h * share + run.t_carry)


@noinline
def evaluate(stepper: Stepper, run: Run, h: float, share: float) -> None:
    """Set `point` to the state at this share of the step, and `after` to the event functions there."""
    locked = run.signs
    stepper.find_point(run, h, share)
    locked.values_of(locked.after, run.values, locked.point, time_at(run, h, share), 0.0)
    for j in range(locked.count):
        inside = signs_of(run)[j] * locked.after[j]
        locked.farthest[j] = inside if inside > locked.farthest[j] else locked.farthest[j]


def any_crossed(run: Run, exactly: bool) -> bool:
    """Whether any function in `after` has passed 0: by its margin, or `exactly` if it is marked CROSSING."""
    crossed = False
    for j in range(run.signs.listed):
        crossed |= run.signs.traits[j] & SEARCHED and _has_crossed(run, j, exactly and run.signs.sought[j] == CROSSING)
    return crossed


def _has_crossed(run: Run, j: int, exactly: bool) -> bool:
    """Whether function j has left the side of its sign. Becoming NaN, or ceasing to be NaN, counts too."""
    sign, value = signs_of(run)[j], run.signs.after[j] - run.signs.offset[j]
    inside = -abs(value) if sign == 0.0 else sign * value
    return inside < (0.0 if exactly else -margin(run, j, run.signs.after)) or (value != value) != (sign != sign)


def _crosses_once(run: Run, j: int) -> bool:
    """Whether the bounds show that function j is finite and monotone on the subinterval."""
    locked = run.signs
    monotone = locked.bounds[2 * locked.listed + j] >= 0.0 or locked.bounds[3 * locked.listed + j] <= 0.0
    return monotone and locked.bounds[j] != -math.inf and locked.bounds[locked.listed + j] != math.inf


def _lowest(run: Run, j: int, side: float, length: float) -> float:
    """A lower bound on side*g for function j on the subinterval.

    It is the better of the interval bound and a bound from the derivative. The latter is the smaller end value if g is
    monotone, and otherwise the value where the steepest possible lines from the two ends meet.
    """
    locked, listed, offset = run.signs, run.signs.listed, run.signs.offset[j]
    before, after = side * (locked.before[j] - offset), side * (locked.after[j] - offset)
    least = side * (locked.bounds[j if side > 0.0 else listed + j] - offset)
    falls = -side * length * locked.bounds[(2 if side > 0.0 else 3) * listed + j]
    rises = side * length * locked.bounds[(3 if side > 0.0 else 2) * listed + j]
    if least == -math.inf:  # the function has a pole in the subinterval
        return least
    by_slope = (before * rises + after * falls - falls * rises) / (falls + rises)
    by_slope = min(before, after) if falls <= 0.0 or rises <= 0.0 else by_slope
    best = least if least >= by_slope or by_slope != by_slope else by_slope
    return best - min(before, 0.0) if best == best else -math.inf


def find_chord(stepper: Stepper, run: Run, h: float, low: float, high: float) -> None:
    """Set the velocity to the mean velocity from `low` to `high`. This leaves `point` and `after` at `high`."""
    locked, count = run.signs, run.signs.input_count
    stepper.find_point(run, h, low)
    for k in range(count):
        locked.velocity[k] = locked.point[locked.inputs[k]]
    evaluate(stepper, run, h, high)
    for k in range(count):
        end, per_time = locked.point[locked.inputs[k]], 1.0 / (h * (high - low))
        run.values[locked.velocity_at + k] = locked.velocity[k] = (end - locked.velocity[k]) * per_time
        magnitude = abs(locked.velocity[k]) + abs(end) * per_time
        run.values[locked.velocity_at + count + k] = locked.velocity[count + k] = magnitude


@noinline
def find_turns(stepper: Stepper, run: Run, h: float, low: float, high: float) -> bool:
    """Mark as TURNING the functions that approach 0 and then turn away. They may touch 0, as (x - 3)^2 does."""
    locked, any_turns = run.signs, False
    find_chord(stepper, run, h, low, high)
    locked.dgdt_of(locked.dgdt_end, run.values, locked.point, time_at(run, h, high), 1.0)
    stepper.find_point(run, h, low)
    locked.dgdt_of(locked.dgdt, run.values, locked.point, time_at(run, h, low), 1.0)
    for j in range(locked.count):
        sign = signs_of(run)[j]
        turns = locked.traits[j] & CAN_TOUCH and sign * locked.dgdt[j] < 0.0 <= sign * locked.dgdt_end[j]
        locked.sought[j] = TURNING if turns else 0.0
        any_turns |= turns
    return any_turns


def is_turning(run: Run) -> bool:
    turning = False
    for j in range(run.signs.count):
        turning |= run.signs.sought[j] == TURNING
    return turning


@noinline
def bisect(stepper: Stepper, run: Run, h: float, low: float, high: float) -> float:
    """The share just past the first root or turning point between `low` and `high`.

    `before` and `after` must hold the functions at those ends. `point` and `after` are left at the result.
    """
    locked, turning = run.signs, is_turning(run)
    for j in range(locked.count):  # a function that starts clear of 0 is bisected to 0 itself, not to its margin
        if signs_of(run)[j] * (locked.before[j] - locked.offset[j]) > 0.0 and _has_crossed(run, j, False):
            locked.sought[j] = CROSSING
    while high - low > 2.3e-16 * high + 1e-18:
        middle = 0.5 * (low + high)
        evaluate(stepper, run, h, middle)
        past = any_crossed(run, True) or turning and _any_turned(run, h, middle, TURNING)
        low, high = (low if past else middle), (middle if past else high)
    evaluate(stepper, run, h, high)
    if turning:
        _any_turned(run, h, high, TOUCHED)
    for j in range(locked.count):
        locked.sought[j] = 0.0 if locked.sought[j] == CROSSING else locked.sought[j]
    return high


@noinline
def _any_turned(run: Run, h: float, share: float, mark: float) -> bool:
    """Whether any TURNING function has turned by this share of the step. Each that has gets the `mark`."""
    locked, any_turned = run.signs, False
    locked.dgdt_of(locked.dgdt, run.values, locked.point, time_at(run, h, share), 1.0)
    for j in range(locked.count):
        if locked.sought[j] == TURNING and signs_of(run)[j] * locked.dgdt[j] >= 0.0:
            locked.sought[j], any_turned = mark, True
    return any_turned


def _is_grazing(method: Adaptive, run: AdaptiveRun, h: float) -> bool:
    """Whether a function changes sign in this step although it stays within the tolerance of 0 throughout."""
    locked, grazes = run.signs, False
    evaluate(method, run, h, 1.0)
    for j in range(locked.count):
        jumps = locked.traits[j] & JUMPS
        if jumps and locked.flat[j] and signs_of(run)[j] != 0.0 and locked.before[j] != locked.offset[j]:
            grazes |= _has_crossed(run, j, False)
    return grazes


def _bound(method: Adaptive, run: AdaptiveRun, h: float, low: float, high: float) -> None:
    """Set `bounds` for the subinterval, by expanding each state's interpolant about the subinterval's middle."""
    locked, middle, radius, n = run.signs, 0.5 * (low + high), 0.5 * (high - low), run.size
    powers, box = locked.powers, locked.box
    for k in range(locked.input_count):
        i = locked.inputs[k]
        for j in range(method.TERMS + 1):
            powers[j] = 0.0
        powers[0] = run.terms[method.TERMS - 1][i]
        for term in range(method.TERMS - 2, -2, -1):
            centre, tilt = (middle if term & 1 else 1.0 - middle), (radius if term & 1 else -radius)
            for j in range(method.TERMS - 1 - term, 0, -1):
                powers[j] = centre * powers[j] + tilt * powers[j - 1]
            powers[0] = centre * powers[0] + (run.terms[term][i] if term >= 0 else run.y[i])
        ahead, behind, spread, bend = powers[1], -powers[1], abs(powers[1]), 0.0
        for j in range(2, method.TERMS + 1):
            ahead, behind = ahead + powers[j], behind + (-powers[j] if j & 1 else powers[j])
            spread, bend = spread + abs(powers[j]), bend + j * abs(powers[j])
        monotone = abs(powers[1]) >= bend
        box[i] = powers[0] + (min(ahead, behind) if monotone else -spread)
        box[n + i] = powers[0] + (max(ahead, behind) if monotone else spread)
        box[2 * n + i], box[3 * n + i] = (powers[1] - bend) / (radius * h), (powers[1] + bend) / (radius * h)
    locked.bounds_of(locked.bounds, run.values, box, time_at(run, h, low), time_at(run, h, high))
