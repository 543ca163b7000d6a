"""Updating the signs of the event functions at an instant: on arrival, at the point itself, and on departure.

A function that is at 0 can be read in three ways. AT_POINT gives it the sign 0. JUST_PAST gives it the sign that it
would have if the state continued in its latest direction. LEAVING gives it the sign of its derivative under the current
right-hand side.
"""

from __future__ import annotations

import math

from nsfd_core.compiler.language import Reals, noinline
from nsfd_core.integrate.events.records import MORE_MODES, TIMED, TOUCHED
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.integrate.state import TINY, Job, Run, Status, amount

MARGIN = 4 * ROUNDING  # how far past 0 a function must go to count as a root, relative to its magnitude
AT_POINT, JUST_PAST, LEAVING = range(3)
_ABOVE, _BELOW = 1, 2  # the sides of a sliding mode's threshold
_CLEAR = 5.0  # a function with the sign 0 has left 0 once it is this many margins away, whatever its derivative
_MOMENT = 1e-6  # how far `mark_reset_functions` looks ahead, as a fraction of the span
_MOST_SLACK = 1e-9  # the most uncertainty in the time of a root, as a fraction of the time since the start
_MOST_BAND = 1e-4  # limits `band` to this fraction of a function's range, all of which a spike can cover in an instant
_SOON, _BLURRED, _MOST_CLOSE_ROOTS = 1e-3, 1000.0, 20  # the limits of the test for chattering in `_count_root`


def signs_of(run: Run) -> Reals:
    return run.values[run.signs.signs_at :]


def reset(run: Run) -> None:
    """Forget all signs and sliding modes, so that the next `settle` takes each sign from its function's value."""
    locked = run.signs
    for j in range(locked.count):
        locked.arrival[j], locked.last_root[j], run.values[locked.mode_at + j] = math.nan, run.t, -1.0
        locked.longest[j] = locked.farthest[j] = locked.drift[j] = locked.was_reset[j] = 0.0
        signs_of(run)[j] = locked.band[j] = locked.heading[j] = locked.close_roots[j] = locked.sought[j] = 0.0
    for k in range(locked.modes):
        run.values[locked.leader_at + k], signs_of(run)[locked.count + 2 * k] = -1.0, 1.0
        signs_of(run)[locked.count + 2 * k + 1] = 1.0
    for k in range(locked.input_count):
        locked.position[k] = math.nan
    locked.start, locked.slack, locked.step, locked.along_chord = run.t, 0.0, 0.0, 0


def size_of(run: Run, values: Reals, j: int) -> float:
    """The magnitude of function j: the size of its terms, to which its rounding error is proportional."""
    return values[run.signs.listed + j]


def mode_of(run: Run, j: int) -> float:
    """The sliding mode that function j is part of, or -1."""
    return run.values[run.signs.mode_at + j]


def margin(run: Run, j: int, values: Reals) -> float:
    """How far function j may go past its offset, against its locked sign, without counting as a root."""
    locked, size = run.signs, size_of(run, values, j)
    at_zero = signs_of(run)[j] == 0.0
    return (MARGIN + locked.drift[j]) * size + abs(locked.offset[j]) + TINY if at_zero else MARGIN * size


@noinline
def arrive(run: Run) -> None:
    """Find the functions that are at 0 at this instant.

    These are all that would reach 0 within the uncertainty of the time. So two ways of writing one condition change
    together.
    """
    locked, values = run.signs, run.signs.after
    if locked.modes:
        _project(run)
    locked.values_of(values, run.values, run.y, run.t, 0.0)
    _find_velocity(run)
    locked.dgdt_of(locked.dgdt, run.values, run.y, run.t, 1.0)
    slack = max(locked.slack, ROUNDING * abs(run.t))
    for j in range(locked.count):  # rounding error in a function makes the time of its root uncertain
        if signs_of(run)[j] * (values[j] - locked.offset[j]) < 0.0:
            uncertainty = ROUNDING * size_of(run, values, j) / abs(locked.dgdt[j])
            slack = max(slack, min(_MOST_SLACK * (run.t - locked.start), uncertainty))
    for j in range(locked.count):
        old, speed = signs_of(run)[j], abs(locked.dgdt[j])
        widest = _MOST_BAND * max(size_of(run, values, j), locked.farthest[j])
        swept = min(speed * slack, widest) if speed < math.inf else 0.0
        locked.band[j] = margin(run, j, values) if old == 0.0 else swept
        locked.arrival[j], locked.arrival_sign[j] = values[j], _sign_on_arrival(run, j, slack)
        locked.heading[j] = old if locked.arrival_sign[j] == 0.0 else 0.0  # only a g that arrives at 0 has a heading
        locked.sought[j] = 0.0 if locked.sought[j] == TOUCHED else locked.sought[j]
    locked.slack = 0.0


def _sign_on_arrival(run: Run, j: int, slack: float) -> float:
    locked, old = run.signs, signs_of(run)[j]
    value, dgdt, size = locked.after[j], locked.dgdt[j], size_of(run, locked.after, j)
    depth = old * (value - locked.offset[j])  # positive while the function is on the side of its locked sign
    receding = old * dgdt > ROUNDING * locked.dgdt[locked.count + j] and locked.sought[j] != TOUCHED
    undefined = value != value or old != old
    past_pole = receding and depth < -margin(run, j, locked.after)
    at_root = old != 0.0 and not receding and (depth < 0.0 or abs(value) <= ROUNDING * size + locked.band[j])
    crept_off = old == 0.0 and mode_of(run, j) < 0.0 and abs(value) > _CLEAR * (MARGIN + locked.drift[j]) * size + TINY
    sign = old
    if undefined or past_pole:
        sign = _sign(value, 0.0)
    elif at_root:
        sign = 0.0
        _count_root(run, j, ROUNDING * size + abs(dgdt) * slack)
    elif crept_off:
        sign, locked.band[j] = _sign(value, 0.0), 0.0
        _count_root(run, j, abs(value))
    return sign


def _count_root(run: Run, j: int, resolution: float) -> None:
    """Record a root of function j, and stop the run with CHATTERING after too many close roots in a row.

    A root is close if it follows the previous root within _SOON times the longest interval between roots, and the
    function has meanwhile stayed within _BLURRED times `resolution` of 0. `resolution` is the function's rounding
    error.
    """
    locked = run.signs
    interval, locked.last_root[j] = run.t - locked.last_root[j], run.t
    clearance, locked.farthest[j] = max(abs(locked.dgdt[j]) * interval, locked.farthest[j]), 0.0
    locked.longest[j] = max(locked.longest[j], interval, locked.step)
    close = interval <= _SOON * locked.longest[j] and clearance <= _BLURRED * resolution
    locked.close_roots[j] = locked.close_roots[j] + 1.0 if close else 0.0
    if locked.close_roots[j] > _MOST_CLOSE_ROOTS:
        run.status, locked.culprit = Status.CHATTERING, j


def _project(run: Run) -> None:
    """Project the state back onto the thresholds that it slides along, unless that would make a state negative."""
    locked, lowest = run.signs, 0.0
    for i in range(run.size):
        locked.point[i] = run.y[i]
    locked.project(locked.point, run.values, run.y, run.t, locked.step)
    for i in range(run.size):
        lowest = amount(run, i, locked.point[i]) if not amount(run, i, locked.point[i]) >= 0.0 else lowest
    for i in range(run.size if lowest == 0.0 else 0):
        run.y[i] = locked.point[i]


def _find_velocity(run: Run) -> None:
    """Compute the velocity, unless a fixed step has supplied it, and copy it to where the programs read it."""
    locked = run.signs
    if not locked.along_chord:
        locked.velocity_of(locked.velocity, run.values, run.y, run.t, 0.0)
    for k in range(2 * locked.input_count):
        run.values[locked.velocity_at + k] = locked.velocity[k]


def _sign(value: float, rounding: float) -> float:
    return 0.0 if abs(value) <= rounding else 1.0 if value > 0.0 else -1.0 if value < 0.0 else math.nan


@noinline
def settle(run: Run, reading: int) -> bool:
    """Set every sign, and return whether any function is at 0. `reading` says which sign a function at 0 gets."""
    locked, values, signs = run.signs, run.signs.after, signs_of(run)
    if reading == JUST_PAST:
        for k in range(locked.input_count):
            speed_size = locked.input_count + k
            unmoved = run.y[locked.inputs[k]] == locked.position[k]
            run.values[locked.velocity_at + k] = locked.direction[k] if unmoved else 0.0
            run.values[locked.velocity_at + speed_size] = locked.direction[speed_size]
    any_at_zero = False
    for _ in range(2 * locked.count + 1):  # event functions can read other signs, so repeat until no sign changes
        locked.values_of(values, run.values, run.y, run.t, 0.0)
        if reading != AT_POINT:
            locked.dgdt_of(locked.dgdt, run.values, run.y, run.t, 1.0)
        changed, any_at_zero = False, False
        for k in range(locked.nearest_count):
            nearest = values[2 * locked.listed + 1 + k]
            changed |= _differ(nearest, run.values[locked.nearest_at + k])
            run.values[locked.nearest_at + k] = nearest
        for j in range(locked.count):
            sign = locked.arrival_sign[j]
            if values[j] != locked.arrival[j]:
                sign = _sign(values[j], ROUNDING * size_of(run, values, j) + locked.band[j])
            locked.at_zero[j] = 1.0 if sign == 0.0 else 0.0
            any_at_zero |= sign == 0.0
            moves_on = reading == JUST_PAST and not (locked.traits[j] & TIMED or locked.was_reset[j])
            if sign == 0.0 and (reading == LEAVING or moves_on):
                side = _sign(locked.dgdt[j], ROUNDING * locked.dgdt[locked.count + j])
                sign = side if side == side else 0.0
            changed |= _differ(sign, signs[j])
            signs[j] = sign
        if not (changed and locked.nested):
            break
    return any_at_zero


def _differ(a: float, b: float) -> bool:
    """Whether a and b differ, with NaN equal to NaN."""
    return a != b and (a == a or b == b)


@noinline
def find_headings(run: Run) -> None:
    """Find the signs with which the state leaves this point, and record the direction in which it leaves.

    The signs determine a velocity, and the velocity determines new signs. This is repeated until the two agree.
    Functions that are sent back from the side that they were heading for begin a sliding mode together.
    """
    locked, signs = run.signs, signs_of(run)
    settle(run, AT_POINT)
    for j in range(locked.count):
        signs[j] = locked.heading[j] if locked.at_zero[j] and locked.heading[j] == locked.heading[j] else signs[j]
    for k in range(locked.modes):
        leader = int(run.values[locked.leader_at + k])
        if leader >= 0 and not locked.at_zero[leader]:
            _end_mode(run, k, 0)
    for attempt in range(2 * locked.count + 8):
        _find_velocity(run)
        for j in range(locked.source_count):  # an empty source cannot fall, so it has no side below 0
            if locked.at_zero[j] and locked.velocity[locked.sources[j]] < 0.0:
                locked.velocity[locked.sources[j]] = run.values[locked.velocity_at + locked.sources[j]] = 0.0
        for j in range(locked.count):
            locked.earlier[j] = signs[j]
        settle(run, LEAVING)
        changed = False
        for j in range(locked.count):
            changed |= _differ(signs[j], locked.earlier[j])
        if locked.modes or changed:
            changed |= _revise_modes(run, attempt > 0)
        if not changed:
            break
    for j in range(locked.count):
        # If the iteration did not converge, pick a side, so that the root finder sees any return to 0.
        if signs[j] == 0.0 and mode_of(run, j) < 0.0 and abs(locked.earlier[j]) == 1.0:
            signs[j] = locked.earlier[j]
        locked.heading[j], locked.was_reset[j] = signs[j] if locked.at_zero[j] else 0.0, 0.0
    for k in range(locked.input_count):
        if locked.velocity[k] != 0.0 or run.y[locked.inputs[k]] != locked.position[k]:
            locked.direction[k], locked.position[k] = locked.velocity[k], run.y[locked.inputs[k]]
            locked.direction[locked.input_count + k] = locked.velocity[locked.input_count + k]


@noinline
def mark_reset_functions(run: Run, job: Job, e: int) -> None:
    """Mark the functions that are leaving 0, but that event e would also reset to 0 a moment later.

    With this test, the event `x = 100` makes the condition `x > 100` false again. The event `x = 1*x` does not,
    although both leave x at 100.
    """
    locked, moment = run.signs, _MOMENT * (job.end - job.start)
    for i in range(run.size):
        locked.point[i] = run.y[i]
    for k in range(locked.input_count):
        i = locked.inputs[k]
        locked.point[i] += moment * locked.direction[k] if run.y[i] == locked.position[k] else 0.0
    locked.values_of(locked.before, run.values, locked.point, run.t + moment, 0.0)
    run.jump(locked.later, run.values, locked.point, run.t + moment, float(e))
    _swap_parameters(run)
    locked.values_of(locked.after, run.values, locked.later, run.t + moment, 0.0)
    _swap_parameters(run)
    for j in range(locked.count):
        leaving = abs(locked.before[j]) > MARGIN * size_of(run, locked.before, j)
        if leaving and abs(locked.after[j]) <= ROUNDING * size_of(run, locked.after, j):
            locked.was_reset[j], locked.arrival[j] = 1.0, math.nan


def _swap_parameters(run: Run) -> None:
    """Exchange the parameters that events set with their values in `later`."""
    for k in range(run.settable):
        now = run.values[run.settable_at + k]
        run.values[run.settable_at + k], run.signs.later[run.set_at + k] = run.signs.later[run.set_at + k], now


def _revise_modes(run: Run, may_begin: bool) -> bool:
    """Begin and end sliding modes according to the current signs. Return whether an inward speed has ended a mode."""
    locked, signs, modes, changed = run.signs, signs_of(run), run.values[run.signs.mode_at :], False
    locked.values_of(locked.after, run.values, run.y, run.t, 0.0)
    for j in range(locked.count):
        sent_back = locked.earlier[j] * (locked.earlier[j] - signs[j]) > 0.0
        if modes[j] < 0.0 and may_begin and locked.at_zero[j] and sent_back:
            _begin_mode(run, j)
    for k in range(locked.modes):
        leader, inward = int(run.values[locked.leader_at + k]), locked.count + 2 * k
        if leader >= 0:
            for side in range(2):
                if locked.after[inward + side] < -ROUNDING * size_of(run, locked.after, inward + side):
                    _end_mode(run, k, _BELOW if side else _ABOVE)
                    changed = True
    for j in range(locked.count):
        if modes[j] >= 0.0 and locked.at_zero[j] and signs[j] != 0.0:  # g was at 0 only by coincidence
            if run.values[locked.leader_at + int(modes[j])] == j:
                _end_mode(run, int(modes[j]), 0)
            modes[j] = -1.0
    return changed


def _begin_mode(run: Run, leader: int) -> None:
    """Activate a free sliding mode of the leader's group, or set the status NEEDS_MODES if more could be compiled."""
    locked, signs, modes = run.signs, signs_of(run), run.values[run.signs.mode_at :]
    k = locked.first_mode[leader]
    while k < locked.last_mode[leader] and run.values[locked.leader_at + k] >= 0.0:
        k += 1
    if k < locked.last_mode[leader]:
        run.values[locked.leader_at + k], rose = leader, signs[leader] > locked.earlier[leader]
        for j in range(locked.count):
            moved_off = signs[j] != locked.earlier[j] or locked.at_zero[j] and signs[j] != 0.0
            if locked.last_mode[j] == locked.last_mode[leader] and modes[j] < 0.0 and moved_off:
                modes[j] = k
                modes[locked.count + j] = signs[j] if rose else locked.earlier[j]
                modes[2 * locked.count + j] = locked.earlier[j] if rose else signs[j]
                signs[j] = 0.0
    elif locked.traits[leader] & MORE_MODES:
        run.status = Status.NEEDS_MODES


@noinline
def _end_mode(run: Run, k: int, side: int) -> None:
    """End sliding mode k. Its functions take their signs on that `side`, or keep their present signs if `side` is 0."""
    locked, modes = run.signs, run.values[run.signs.mode_at :]
    run.values[locked.leader_at + k] = -1.0
    for j in range(locked.count):
        if modes[j] == k:
            modes[j] = -1.0
            signs_of(run)[j] = modes[side * locked.count + j] if side else signs_of(run)[j]


@noinline
def leave(run: Run) -> None:
    """Lock the signs for the steps that follow."""
    locked = run.signs
    find_headings(run)
    locked.along_chord = 0
    locked.values_of(locked.after, run.values, run.y, run.t, 0.0)
    for j in range(locked.count):
        sign, value = signs_of(run)[j], locked.after[j]
        locked.arrival[j], locked.arrival_sign[j] = value, sign
        locked.drift[j] = locked.velocity[2 * locked.input_count + j]
        locked.offset[j] = value if sign * value <= 0.0 else 0.0
