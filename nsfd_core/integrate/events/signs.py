"""The signs of the event functions at an instant: on arrival, at the point itself, and as the state leaves it."""

from __future__ import annotations

import math

from nsfd_core.compiler.language import Reals, apart
from nsfd_core.integrate.events.records import SHORT_OF_ROOM, TIMED
from nsfd_core.integrate.events.schedule import ROUNDING
from nsfd_core.integrate.state import CHATTERING, FADED, NO_MODE, Job, Run, amount

MARGIN = 4 * ROUNDING  # of its terms: how far past 0 a function must get for that to count as a root
TOUCHED = 3.0  # in `sought`: the step has ended where the function turns
AT_POINT, JUST_PAST, LEAVING = range(3)  # the ways to read a function that is at 0
_MOST_CROWDED = 20


def signs_of(run: Run) -> Reals:
    return run.values[run.signs.signs_at :]


def reset(run: Run) -> None:
    """Make every sign follow from its function's value."""
    own = run.signs
    for j in range(own.count):
        own.arrival[j], own.last_root[j], run.values[own.mode_at + j] = math.nan, run.t, -1.0
        own.longest[j] = own.farthest[j] = own.drift[j] = 0.0
        signs_of(run)[j] = own.reach[j] = own.heading[j] = own.crowded[j] = own.sought[j] = 0.0
    for k in range(own.modes):
        run.values[own.leader_at + k], signs_of(run)[own.count + 2 * k] = -1.0, 1.0
        signs_of(run)[own.count + 2 * k + 1] = 1.0
    for k in range(own.watched_count):
        own.position[k] = math.nan
    own.start, own.slack, own.step, own.along_chord = run.t, 0.0, 0.0, 0


def margin(run: Run, j: int, values: Reals) -> float:
    """How far from its offset a function may be, on the wrong side of it, without a root."""
    own = run.signs
    size = values[own.total + j]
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
    for j in range(own.count):  # a root is known only as well as its function is
        if signs_of(run)[j] * (values[j] - own.offset[j]) < 0.0:
            slack = max(slack, min(1e-9 * (run.t - own.start), ROUNDING * values[own.total + j] / abs(own.slopes[j])))
    for j in range(own.count):
        old, value, slope, rounding = signs_of(run)[j], values[j], own.slopes[j], ROUNDING * values[own.total + j]
        reach = abs(slope) * slack if abs(slope) < math.inf else 0.0
        # In a spike the slope is so steep that a function would cover its whole range within the rounding of t.
        reach = margin(run, j, values) if old == 0.0 else min(reach, 1e-4 * max(values[own.total + j], own.farthest[j]))
        inside = old * (value - own.offset[j])
        receding = old * slope > ROUNDING * own.slopes[own.count + j] and own.sought[j] != TOUCHED
        kept = old
        if value != value or old != old or receding and inside < -margin(run, j, values):  # the last is past a pole
            kept = _sign(value, 0.0)
        elif old != 0.0 and not receding and (inside < 0.0 or abs(value) <= rounding + reach):
            kept = 0.0
            _count_root(run, j, abs(slope), rounding + abs(slope) * slack)
        elif old == 0.0 and run.values[own.mode_at + j] < 0.0 and _has_left_zero(run, j, values):
            kept, reach = _sign(value, 0.0), 0.0
            _count_root(run, j, abs(slope), abs(value))
        own.arrival[j], own.kept[j], own.reach[j] = value, kept, reach
        own.heading[j] = old if kept == 0.0 else 0.0  # one that an event then puts at 0 has come from no side
        own.sought[j] = 0.0 if own.sought[j] == TOUCHED else own.sought[j]
    own.slack = 0.0


def _has_left_zero(run: Run, j: int, values: Reals) -> bool:
    """Whether a function has crept clear of 0, though its slope never showed it."""
    own = run.signs
    return abs(values[j]) > 5.0 * (MARGIN + own.drift[j]) * values[own.total + j] + FADED


def _count_root(run: Run, j: int, speed: float, resolution: float) -> None:
    """Stop the run if a function returns to 0 ever sooner, and before it has got clear of its own rounding."""
    own = run.signs
    interval, own.last_root[j] = run.t - own.last_root[j], run.t
    clearance, own.farthest[j] = max(speed * interval, own.farthest[j]), 0.0
    own.longest[j] = max(own.longest[j], interval, own.step)
    blur = max(1000.0 * resolution, min(own.drift[j], 1e-8) * own.after[own.total + j])  # drift is that of a mode
    crowded = interval <= (1e-3 if clearance <= blur else 1e-13) * own.longest[j]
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
            nearest = values[2 * own.total + 1 + k]
            changed |= _differ(nearest, run.values[own.nearest_at + k])
            run.values[own.nearest_at + k] = nearest
        for j in range(own.count):
            sign = own.kept[j]
            if values[j] != own.arrival[j]:
                sign = _sign(values[j], ROUNDING * values[own.total + j] + own.reach[j])
            own.at_zero[j] = 1.0 if sign == 0.0 else 0.0
            any_at_zero |= sign == 0.0
            if sign == 0.0 and (reading == LEAVING or reading == JUST_PAST and not own.traits[j] & TIMED):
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
        # Without agreement a function keeps to a side, where the root finder sees any return to 0.
        if signs[j] == 0.0 and run.values[own.mode_at + j] < 0.0 and abs(own.earlier[j]) == 1.0:
            signs[j] = own.earlier[j]
        own.heading[j] = signs[j] if own.at_zero[j] else 0.0
    for k in range(own.watched_count):
        if own.velocity[k] != 0.0 or run.y[own.watched[k]] != own.position[k]:
            own.direction[k], own.position[k] = own.velocity[k], run.y[own.watched[k]]
            own.direction[own.watched_count + k] = own.velocity[own.watched_count + k]


def follow_event(run: Run, job: Job, e: int) -> None:
    """Find the `direction` of each state that event e, with its results in `new`, leaves where it was.

    `x = 1*x` leaves x heading past a threshold. `x = 100` puts it back on the threshold, so that `x > 100` ends.
    """
    own, moment, turned = run.signs, 1e-6 * (job.end - job.start), False
    for i in range(run.size):
        own.point[i] = run.y[i]
    for k in range(own.watched_count):
        own.point[own.watched[k]] += moment * own.direction[k] if run.y[own.watched[k]] == own.position[k] else 0.0
    run.jump(own.later, run.values, own.point, run.t + moment, float(e))
    for k in range(own.watched_count):
        i = own.watched[k]
        unmoved = abs(run.new[i] - run.y[i]) <= 1e-6 * moment * abs(own.direction[k]) + MARGIN * abs(run.y[i])
        if own.later[i] != own.point[i] and run.y[i] == own.position[k] and unmoved:
            direction = (own.later[i] - run.new[i]) / moment
            turned |= abs(direction - own.direction[k]) > 1e-3 * abs(own.direction[k])
            own.direction[k], own.position[k] = direction, run.new[i]
            own.direction[own.watched_count + k] += abs(run.new[i]) / moment
    for j in range(own.count if turned else 0):  # a sign that was kept for the old direction no longer holds
        own.arrival[j] = math.nan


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
                if own.after[push + side] < -ROUNDING * own.after[own.total + push + side]:
                    _end_mode(run, k, 1 + side)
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
    """Its members take their signs above it if `side` is 1, and those below it if that is 2."""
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
