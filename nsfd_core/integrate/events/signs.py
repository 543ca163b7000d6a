"""The signs of the event functions at an instant: on arrival, at the point itself, and as the state leaves it."""

from __future__ import annotations

import math

from nsfd_core.compiler.language import Reals, apart
from nsfd_core.integrate.events.records import SHORT_OF_ROOM, TIMED, TOUCHED
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.integrate.state import CHATTERING, FADED, NO_MODE, Job, Run, amount

MARGIN = 4 * ROUNDING  # of its terms: how far past 0 a function must get for that to count as a root
AT_POINT, JUST_PAST, LEAVING = range(3)  # the ways to read a function that is at 0
_ABOVE, _BELOW = 1, 2  # the sides of a sliding mode
_CLEAR = 5.0  # margins, past which a function with the sign 0 has left 0, though its slope never showed it
_MOMENT = 1e-6  # how far `note_put_back` looks ahead, as a share of the span
_MOST_SLACK = 1e-9  # the most uncertainty in the time of a root, as a share of the time so far
_MOST_REACH = 1e-4  # of a function's range. In a spike it would cover all of that within the rounding of t

_SOON = 1e-3  # a root is crowded if it follows the last within this share of the longest interval between roots,
_BLURRED = 1000.0  # and if the function has meanwhile stayed within this many times its rounding error of 0
_MOST_CROWDED = 20  # crowded roots in a row, after which the run stops


def signs_of(run: Run) -> Reals:
    return run.values[run.signs.signs_at :]


def reset(run: Run) -> None:
    """Make every sign follow from its function's value."""
    own = run.signs
    for j in range(own.count):
        own.arrival[j], own.last_root[j], run.values[own.mode_at + j] = math.nan, run.t, -1.0
        own.longest[j] = own.farthest[j] = own.drift[j] = own.put_back[j] = 0.0
        signs_of(run)[j] = own.reach[j] = own.heading[j] = own.crowded[j] = own.sought[j] = 0.0
    for k in range(own.modes):
        run.values[own.leader_at + k], signs_of(run)[own.count + 2 * k] = -1.0, 1.0
        signs_of(run)[own.count + 2 * k + 1] = 1.0
    for k in range(own.watched_count):
        own.position[k] = math.nan
    own.start, own.slack, own.step, own.along_chord = run.t, 0.0, 0.0, 0


def size_of(run: Run, values: Reals, j: int) -> float:
    """The size of function j's terms, to which its rounding error is proportional."""
    return values[run.signs.listed + j]


def mode_of(run: Run, j: int) -> float:
    """The sliding mode that function j is part of, or -1."""
    return run.values[run.signs.mode_at + j]


def margin(run: Run, j: int, values: Reals) -> float:
    """How far from its offset a function may be, on the wrong side of it, without a root."""
    own, size = run.signs, size_of(run, values, j)
    return (MARGIN + own.drift[j]) * size + abs(own.offset[j]) + FADED if signs_of(run)[j] == 0.0 else MARGIN * size


@apart
def arrive(run: Run) -> None:
    """Note which functions are at 0 here: all that would get there within the slack, however they are written."""
    own, values = run.signs, run.signs.after
    if own.modes:
        _project(run)
    own.values_of(values, run.values, run.y, run.t, 0.0)
    _find_velocity(run)
    own.slopes_of(own.slopes, run.values, run.y, run.t, 1.0)
    slack = max(own.slack, ROUNDING * abs(run.t))
    for j in range(own.count):  # the time of a root is known only as well as its function is
        if signs_of(run)[j] * (values[j] - own.offset[j]) < 0.0:
            uncertainty = ROUNDING * size_of(run, values, j) / abs(own.slopes[j])
            slack = max(slack, min(_MOST_SLACK * (run.t - own.start), uncertainty))
    for j in range(own.count):
        old, speed = signs_of(run)[j], abs(own.slopes[j])
        widest = _MOST_REACH * max(size_of(run, values, j), own.farthest[j])
        own.reach[j] = margin(run, j, values) if old == 0.0 else min(speed * slack, widest) if speed < math.inf else 0.0
        own.arrival[j], own.kept[j] = values[j], _sign_on_arrival(run, j, slack)
        own.heading[j] = old if own.kept[j] == 0.0 else 0.0  # one that an event then puts at 0 has come from no side
        own.sought[j] = 0.0 if own.sought[j] == TOUCHED else own.sought[j]
    own.slack = 0.0


def _sign_on_arrival(run: Run, j: int, slack: float) -> float:
    own, old = run.signs, signs_of(run)[j]
    value, slope, size = own.after[j], own.slopes[j], size_of(run, own.after, j)
    depth = old * (value - own.offset[j])  # on its own side
    receding = old * slope > ROUNDING * own.slopes[own.count + j] and own.sought[j] != TOUCHED
    undefined = value != value or old != old
    past_pole = receding and depth < -margin(run, j, own.after)
    at_root = old != 0.0 and not receding and (depth < 0.0 or abs(value) <= ROUNDING * size + own.reach[j])
    crept_off = old == 0.0 and mode_of(run, j) < 0.0 and abs(value) > _CLEAR * (MARGIN + own.drift[j]) * size + FADED
    sign = old
    if undefined or past_pole:
        sign = _sign(value, 0.0)
    elif at_root:
        sign = 0.0
        _count_root(run, j, ROUNDING * size + abs(slope) * slack)
    elif crept_off:
        sign, own.reach[j] = _sign(value, 0.0), 0.0
        _count_root(run, j, abs(value))
    return sign


def _count_root(run: Run, j: int, resolution: float) -> None:
    """Stop the run if a function returns to 0 ever sooner, and before it has got clear of its own rounding."""
    own = run.signs
    interval, own.last_root[j] = run.t - own.last_root[j], run.t
    clearance, own.farthest[j] = max(abs(own.slopes[j]) * interval, own.farthest[j]), 0.0
    own.longest[j] = max(own.longest[j], interval, own.step)
    crowded = interval <= _SOON * own.longest[j] and clearance <= _BLURRED * resolution
    own.crowded[j] = own.crowded[j] + 1.0 if crowded else 0.0
    if own.crowded[j] > _MOST_CROWDED:
        run.status, own.culprit = CHATTERING, j


def _project(run: Run) -> None:
    """Undo the drift off the thresholds that the state slides along, by a short time at the rates of one side."""
    own, lowest = run.signs, 0.0
    for i in range(run.size):
        own.point[i] = run.y[i]
    own.project(own.point, run.values, run.y, run.t, own.step)
    for i in range(run.size):
        lowest = amount(run, i, own.point[i]) if not amount(run, i, own.point[i]) >= 0.0 else lowest
    for i in range(run.size if lowest == 0.0 else 0):
        run.y[i] = own.point[i]


def _find_velocity(run: Run) -> None:
    own = run.signs
    if not own.along_chord:
        own.velocity_of(own.velocity, run.values, run.y, run.t, 0.0)
    for k in range(2 * own.watched_count):
        run.values[own.velocity_at + k] = own.velocity[k]


def _sign(value: float, rounding: float) -> float:
    return 0.0 if abs(value) <= rounding else 1.0 if value > 0.0 else -1.0 if value < 0.0 else math.nan


@apart
def settle(run: Run, reading: int) -> bool:
    """Set every sign, and say whether any function is at 0. Such a one gets 0, or the side that it is heading for."""
    own, values, signs = run.signs, run.signs.after, signs_of(run)
    if reading == JUST_PAST:
        for k in range(own.watched_count):
            speed = own.direction[k] if run.y[own.watched[k]] == own.position[k] else 0.0
            run.values[own.velocity_at + k], run.values[own.velocity_at + own.watched_count + k] = (
                speed,
                own.direction[own.watched_count + k],
            )
    any_at_zero = False
    for _ in range(2 * own.count + 1):  # each pass settles one more level of functions within functions
        own.values_of(values, run.values, run.y, run.t, 0.0)
        if reading != AT_POINT:
            own.slopes_of(own.slopes, run.values, run.y, run.t, 1.0)
        changed, any_at_zero = False, False
        for k in range(own.nearest_count):
            nearest = values[2 * own.listed + 1 + k]
            changed |= _differ(nearest, run.values[own.nearest_at + k])
            run.values[own.nearest_at + k] = nearest
        for j in range(own.count):
            sign = own.kept[j]
            if values[j] != own.arrival[j]:
                sign = _sign(values[j], ROUNDING * size_of(run, values, j) + own.reach[j])
            own.at_zero[j] = 1.0 if sign == 0.0 else 0.0
            any_at_zero |= sign == 0.0
            moves_on = reading == JUST_PAST and not (own.traits[j] & TIMED or own.put_back[j])
            if sign == 0.0 and (reading == LEAVING or moves_on):
                slope = _sign(own.slopes[j], ROUNDING * own.slopes[own.count + j])
                sign = slope if slope == slope else 0.0
            changed |= _differ(sign, signs[j])
            signs[j] = sign
        if not (changed and own.nested):
            break
    return any_at_zero


def _differ(a: float, b: float) -> bool:
    return a != b and (a == a or b == b)


@apart
def find_headings(run: Run) -> None:
    """Find the signs with which the state leaves this point, and note the direction in which it does.

    The signs give a velocity, and that gives signs, until the two agree. Functions that are sent back from the side
    that they were heading for begin a sliding mode together.
    """
    own, signs = run.signs, signs_of(run)
    settle(run, AT_POINT)
    for j in range(own.count):
        signs[j] = own.heading[j] if own.at_zero[j] and own.heading[j] == own.heading[j] else signs[j]
    for k in range(own.modes):
        leader = int(run.values[own.leader_at + k])
        if leader >= 0 and not own.at_zero[leader]:
            _end_mode(run, k, 0)
    for attempt in range(2 * own.count + 8):
        _find_velocity(run)
        for j in range(own.source_count):  # an empty source cannot fall, so it has no side below 0
            if own.at_zero[j] and own.velocity[own.sources[j]] < 0.0:
                own.velocity[own.sources[j]] = run.values[own.velocity_at + own.sources[j]] = 0.0
        for j in range(own.count):
            own.earlier[j] = signs[j]
        settle(run, LEAVING)
        changed = False
        for j in range(own.count):
            changed |= _differ(signs[j], own.earlier[j])
        if own.modes or changed:
            changed |= _revise_modes(run, attempt > 0)
        if not changed:
            break
    for j in range(own.count):
        # If the two never agreed, a function keeps to a side, where the root finder sees any return to 0.
        if signs[j] == 0.0 and mode_of(run, j) < 0.0 and abs(own.earlier[j]) == 1.0:
            signs[j] = own.earlier[j]
        own.heading[j], own.put_back[j] = signs[j] if own.at_zero[j] else 0.0, 0.0
    for k in range(own.watched_count):
        if own.velocity[k] != 0.0 or run.y[own.watched[k]] != own.position[k]:
            own.direction[k], own.position[k] = own.velocity[k], run.y[own.watched[k]]
            own.direction[own.watched_count + k] = own.velocity[own.watched_count + k]


@apart
def note_put_back(run: Run, job: Job, e: int) -> None:
    """Mark the functions that are leaving 0, but that event e would put back there a moment later too.

    So `x = 100` ends the condition `x > 100`, and `x = 1*x` does not, though both leave x at 100.
    """
    own, moment = run.signs, _MOMENT * (job.end - job.start)
    for i in range(run.size):
        own.point[i] = run.y[i]
    for k in range(own.watched_count):
        own.point[own.watched[k]] += moment * own.direction[k] if run.y[own.watched[k]] == own.position[k] else 0.0
    own.values_of(own.before, run.values, own.point, run.t + moment, 0.0)
    run.jump(own.later, run.values, own.point, run.t + moment, float(e))
    _swap_parameters(run)
    own.values_of(own.after, run.values, own.later, run.t + moment, 0.0)
    _swap_parameters(run)
    for j in range(own.count):
        leaving = abs(own.before[j]) > MARGIN * size_of(run, own.before, j)
        if leaving and abs(own.after[j]) <= ROUNDING * size_of(run, own.after, j):
            own.put_back[j], own.arrival[j] = 1.0, math.nan


def _swap_parameters(run: Run) -> None:
    """Exchange those that events set with their values in `later`."""
    for k in range(run.settable):
        now = run.values[run.settable_at + k]
        run.values[run.settable_at + k], run.signs.later[run.set_at + k] = run.signs.later[run.set_at + k], now


def _revise_modes(run: Run, may_begin: bool) -> bool:
    """Says whether a mode has begun or ended."""
    own, signs, modes, changed = run.signs, signs_of(run), run.values[run.signs.mode_at :], False
    own.values_of(own.after, run.values, run.y, run.t, 0.0)
    for j in range(own.count):
        if modes[j] < 0.0 and may_begin and own.at_zero[j] and own.earlier[j] * (own.earlier[j] - signs[j]) > 0.0:
            _begin_mode(run, j)
    for k in range(own.modes):
        leader, push = int(run.values[own.leader_at + k]), own.count + 2 * k
        if leader >= 0:
            for side in range(2):
                if own.after[push + side] < -ROUNDING * size_of(run, own.after, push + side):
                    _end_mode(run, k, _BELOW if side else _ABOVE)
                    changed = True
    for j in range(own.count):
        if modes[j] >= 0.0 and own.at_zero[j] and signs[j] != 0.0:  # it only happened to be at 0 with the others
            if run.values[own.leader_at + int(modes[j])] == j:
                _end_mode(run, int(modes[j]), 0)
            modes[j] = -1.0
    return changed


def _begin_mode(run: Run, leader: int) -> None:
    own, signs, modes = run.signs, signs_of(run), run.values[run.signs.mode_at :]
    k = own.first_mode[leader]
    while k < own.last_mode[leader] and run.values[own.leader_at + k] >= 0.0:
        k += 1
    if k < own.last_mode[leader]:
        run.values[own.leader_at + k], rose = leader, signs[leader] > own.earlier[leader]
        for j in range(own.count):
            moved_off = signs[j] != own.earlier[j] or own.at_zero[j] and signs[j] != 0.0
            if own.last_mode[j] == own.last_mode[leader] and modes[j] < 0.0 and moved_off:
                modes[j] = k
                modes[own.count + j] = signs[j] if rose else own.earlier[j]
                modes[2 * own.count + j] = own.earlier[j] if rose else signs[j]
                signs[j] = 0.0
    elif own.traits[leader] & SHORT_OF_ROOM:
        run.status = NO_MODE


@apart
def _end_mode(run: Run, k: int, side: int) -> None:
    """Its members take their signs on that `side`, or keep those that they have if it is 0."""
    own, modes = run.signs, run.values[run.signs.mode_at :]
    run.values[own.leader_at + k] = -1.0
    for j in range(own.count):
        if modes[j] == k:
            modes[j] = -1.0
            signs_of(run)[j] = modes[side * own.count + j] if side else signs_of(run)[j]


@apart
def leave(run: Run) -> None:
    """Lock the signs for the steps that follow."""
    own = run.signs
    find_headings(run)
    own.along_chord = 0
    own.values_of(own.after, run.values, run.y, run.t, 0.0)
    for j in range(own.count):
        sign, value = signs_of(run)[j], own.after[j]
        own.arrival[j], own.kept[j], own.drift[j] = value, sign, own.velocity[2 * own.watched_count + j]
        own.offset[j] = value if sign * value <= 0.0 else 0.0
