"""The functions by which compiled code reads the past of a run with delays: `past`, `past_slope` and others.

The past is a ring buffer of segments, one for each step. A segment holds an interpolating polynomial for each source,
which is a quantity that some `lag` reads. The oldest segment stands for all time before the start, and the newest for
the step that is being attempted. Each function takes the address of the buffer, which `integrate/history.py` writes.
"""

from __future__ import annotations

import math
import sys

from nsfd_core.compiler.language import Floats, at_address, noinline

# The indices of the numbers in the buffer's header.
(
    PRESENT,  # the time at which the current step begins
    OVERLAP,  # the current step's length if that exceeds a delay, else 0; FIXED in a run with fixed steps
    ORIGIN,  # the absolute value of the start time, which sets the rounding error of times
    OLDEST, NEWEST, LAST_READ,  # segments, counted from the start of the run
    CAPACITY,  # in segments; a power of two
    FIRST, STRIDE,  # where the segments begin, and the length of each
    DEGREE,  # of the polynomials
    SCRATCH,
) = range(11)  # fmt: skip
SOURCES = SCRATCH + 8  # from here, for each source: the offset of its coefficients in a segment, and its kind
AMOUNT, SIGNED, NO_STATE = 0.0, 1.0, 2.0  # the kinds: a non-negative state, a signed one, or no state at all
FIXED = -1.0

# The indices within a segment: its first time, 1 over its length, two numbers for step control, and the polynomials.
BEGINS, INVERSE_LENGTH, SMOOTHNESS, LONGEST_STEP, COEFFICIENTS = range(5)
LONG_AGO = -1e300

LEAST, MOST, LEAST_SLOPE, MOST_SLOPE = range(4)  # what `past_bound` can be asked for
_ROUNDING = 16 * sys.float_info.epsilon


def place(ring: Floats, k: int) -> int:
    """The index in the buffer at which segment k begins."""
    return int(ring[FIRST]) + (k & (int(ring[CAPACITY]) - 1)) * int(ring[STRIDE])


def slack(ring: Floats, time: float, delay: float) -> float:
    """The rounding error that a delayed time may have."""
    return _ROUNDING * (abs(time) + delay + ring[ORIGIN])


@noinline
def find(ring: Floats, time: float) -> int:
    """The number of the segment that contains this time. It is nearly always the last one read, or the next."""
    low, high = int(ring[OLDEST]), int(ring[NEWEST])
    k = min(max(int(ring[LAST_READ]), low), high)
    if time >= ring[place(ring, k)]:
        low = k
    else:
        high = k - 1
        k -= 2
    while low < high:  # try the neighbouring segment first, and then bisect
        k = k + 1 if low <= k < high else (low + high + 1) >> 1
        if time >= ring[place(ring, k)]:
            low = k
        else:
            high = k - 1
        k = -1
    ring[LAST_READ] = low
    return low


def _segment(ring: Floats, time: float, delay: float) -> int:
    """The segment that contains `time` - `delay`.

    If the past has a jump just there, the start of a step reads the value after the jump, and its end the value before.
    """
    nudge = slack(ring, time, delay)
    return find(ring, time - delay + (2.0 * nudge if time <= ring[PRESENT] + 3.0 * nudge else -nudge))


def _share_of_segment(ring: Floats, at: int, time: float) -> float:
    return min(max((time - ring[at + BEGINS]) * ring[at + INVERSE_LENGTH], 0.0), 1.0)


def _column(ring: Floats, source: float) -> int:
    return int(ring[SOURCES + 2 * int(source)])


def _kind(ring: Floats, source: float) -> float:
    return ring[SOURCES + 2 * int(source) + 1]


def _value(ring: Floats, k: int, source: float, time: float) -> float:
    """The value of a source at a time, from segment k.

    For a state that cannot be negative, an interpolant may still dip below 0 by its error. Such a dip is read as 0.
    """
    at = place(ring, k)
    x, first, degree = _share_of_segment(ring, at, time), at + _column(ring, source), int(ring[DEGREE])
    value = ring[first + degree]
    for power in range(degree - 1, -1, -1):
        value = value * x + ring[first + power]
    return 0.0 if value < 0.0 and _kind(ring, source) == AMOUNT else value


def _slope(ring: Floats, k: int, source: float, time: float) -> float:
    at, slope = place(ring, k), 0.0
    x, first = _share_of_segment(ring, at, time), at + _column(ring, source)
    for power in range(int(ring[DEGREE]), 0, -1):
        slope = slope * x + power * ring[first + power]
    return slope * ring[at + INVERSE_LENGTH]


def past_share(address: float, source: float, time: float, delay: float) -> float:
    """The derivative of `past` with respect to the present state. It is 0 unless the step is longer than the delay.

    In that case an adaptive step writes the delayed value as the present state minus its change over the delay. An
    implicit method then has the short delay in its Jacobian, and the step is iterated only for that small change. A
    fixed step interpolates linearly between its start and the stage being evaluated.
    """
    ring = at_address(address)
    elapsed = time - ring[PRESENT]
    if _kind(ring, source) == NO_STATE:
        return 0.0
    if delay == 0.0 or delay < ring[OVERLAP]:
        return 1.0
    return 1.0 - delay / elapsed if ring[OVERLAP] == FIXED and elapsed > delay + slack(ring, time, delay) else 0.0


def past(address: float, source: float, state: float, time: float, delay: float) -> float:
    """The source at `time` - `delay`. `state` is the caller's present estimate of the source at `time`."""
    ring = at_address(address)
    value, share = _value(ring, _segment(ring, time, delay), source, time - delay), 0.0
    if ring[OVERLAP] != 0.0 or delay == 0.0:
        share = past_share(address, source, time, delay)
    if share == 0.0:
        return value
    return state if delay == 0.0 else value + share * (state - _value(ring, int(ring[NEWEST]), source, time))


def past_slope(address: float, source: float, time: float, delay: float) -> float:
    """The derivative of `past` with respect to time.

    At the start of a step, the source's present rate comes from the previous step's polynomial, which is already final.
    """
    ring = at_address(address)
    slope = _slope(ring, _segment(ring, time, delay), source, time - delay)
    now = _slope(ring, int(ring[NEWEST]) - int(time <= ring[PRESENT]), source, time)
    return 0.0 if delay == 0.0 else slope - past_share(address, source, time, delay) * now


def past_for_output(address: float, source: float, state: float, time: float, delay: float) -> float:
    """`past` for an output. At a jump in the past it gives the value after the jump."""
    ring = at_address(address)
    if ring[OVERLAP] == FIXED and past_share(address, source, time, delay) > 0.0:
        return past(address, source, state, time, delay)
    return _value(ring, find(ring, time - delay + 2.0 * slack(ring, time, delay)), source, time - delay)


def past_bound(address: float, source: float, low: float, high: float, delay: float, which: float) -> float:
    """A bound on the delayed source, or on its derivative, for times from `low` to `high`. `which` says which."""
    ring, side = at_address(address), 1.0 if int(which) & 1 else -1.0
    best, first = -math.inf, _segment(ring, low, delay)
    for k in range(first, max(_segment(ring, high, delay), first) + 1):
        at, degree = place(ring, k), int(ring[DEGREE])
        until = min(high - delay, ring[place(ring, k + 1)])
        a, b = _share_of_segment(ring, at, low - delay), _share_of_segment(ring, at, until)
        _expand_about(ring, at + _column(ring, source), 0.5 * (a + b))
        radius, scale, reach, bend = 0.5 * abs(b - a), 1.0, 0.0, 0.0
        ahead = behind = 0.0
        for power in range(1, degree + 1):
            term = ring[SCRATCH + power] * scale
            bend += power * abs(term) if power > 1 else 0.0
            ahead, behind, reach = ahead + term, behind + (-term if power & 1 else term), reach + abs(term)
            scale *= radius
        slope = ring[SCRATCH + 1]
        furthest = side * ring[SCRATCH] + radius * (max(side * ahead, side * behind) if abs(slope) >= bend else reach)
        best = max(best, furthest if which < LEAST_SLOPE else (side * slope + bend) * ring[at + INVERSE_LENGTH])
    return 0.0 if which >= LEAST_SLOPE and delay == 0.0 else side * best


def _expand_about(ring: Floats, first: int, x: float) -> None:
    """Write the Taylor coefficients about x of a segment's polynomial to the buffer's scratch space."""
    degree = int(ring[DEGREE])
    for power in range(degree + 1):
        ring[SCRATCH + power] = ring[first + power]
    for lowest in range(degree):
        for power in range(degree - 1, lowest - 1, -1):
            ring[SCRATCH + power] += x * ring[SCRATCH + power + 1]


def past_mean(address: float, source: float, h: float, delay: float) -> float:
    """The mean rate, over the next fixed step of length h, of a flow that repeats an earlier one after a delay.

    Each segment holds the amount that the earlier flow moved in its step; the oldest holds the rate before the start.
    If the delay is shorter than h, what the earlier flow moves in this very step is delivered in the next one.
    """
    ring = at_address(address)
    now, nudge, amount = ring[PRESENT], slack(ring, ring[PRESENT], delay + h), 0.0
    previous = ring[place(ring, int(ring[NEWEST]) - 1)]
    low, high = min(now - delay, previous if previous > LONG_AGO else now), min(now + h - delay, now)
    for k in range(find(ring, low + nudge), min(find(ring, high - nudge) + 1, int(ring[NEWEST]))):
        at = place(ring, k)
        begins, ends = ring[at], ring[place(ring, k + 1)]
        part = (high if high < ends - nudge else ends) - (low if low > begins + nudge else begins)
        if begins == LONG_AGO and high < ends - nudge:  # the whole step, though a huge delay would round that away
            part = h
        amount += ring[at + _column(ring, source)] * (part / (ends - begins) if begins > LONG_AGO else part)
    return amount / h if amount != 0.0 else 0.0
