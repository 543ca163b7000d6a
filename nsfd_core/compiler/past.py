"""Reading a run's past, from compiled code: what the operators `past`, `past_slope` and their like mean.

The past is a ring buffer of segments, one for each step. A segment holds a polynomial for each source, which is a
quantity that some lag reads. The oldest stands for all time before the start, and the newest for the step that is
being tried. Each function takes the address of the buffer. `integrate/history.py` writes it.
"""

from __future__ import annotations

import math
import sys

from nsfd_core.compiler.language import Floats, apart, at_address

# The buffer begins with these numbers.
(
    PRESENT,  # the time at which the step in hand begins
    OVERLAP,  # that step's length, if it is longer than a delay; else 0; or FIXED
    ORIGIN,  # the size of the run's first time
    OLDEST, NEWEST, LAST_READ,  # segments, counted from the start of the run
    CAPACITY,  # in segments; a power of two
    FIRST, STRIDE,  # where the segments begin, and the length of each
    DEGREE,  # of the polynomials
    SCRATCH,
) = range(11)  # fmt: skip
SOURCES = SCRATCH + 8  # then for each source: where in a segment its coefficients are, and its kind
AMOUNT, SIGNED, NO_STATE = 0.0, 1.0, 2.0
FIXED = -1.0

# A segment begins with its first time and 1 over its length. Two more numbers are for the control of steps.
BEGINS, PACE, SMOOTHNESS, LONGEST_STEP, COEFFICIENTS = range(5)
LONG_AGO = -1e300

LEAST, MOST, LEAST_SLOPE, MOST_SLOPE = range(4)  # what `past_bound` can be asked for
_ROUNDING = 16 * sys.float_info.epsilon


def place(ring: Floats, k: int) -> int:
    """Where segment k is."""
    return int(ring[FIRST]) + (k & (int(ring[CAPACITY]) - 1)) * int(ring[STRIDE])


def slack(ring: Floats, time: float, delay: float) -> float:
    """The rounding error that a delayed time may have."""
    return _ROUNDING * (abs(time) + delay + ring[ORIGIN])


@apart
def find(ring: Floats, time: float) -> int:
    """The number of the segment that holds this time. It is nearly always the last one read, or the next."""
    low, high = int(ring[OLDEST]), int(ring[NEWEST])
    k = min(max(int(ring[LAST_READ]), low), high)
    if time >= ring[place(ring, k)]:
        low = k
    else:
        high = k - 1
        k -= 2
    while low < high:  # the neighbour first, and then by halves
        k = k + 1 if low <= k < high else (low + high + 1) >> 1
        if time >= ring[place(ring, k)]:
            low = k
        else:
            high = k - 1
        k = -1
    ring[LAST_READ] = low
    return low


def _segment(ring: Floats, time: float, delay: float) -> int:
    """The past may jump. A step reads what follows the jump at its start, and what precedes the jump at its end."""
    nudge = slack(ring, time, delay)
    return find(ring, time - delay + (2.0 * nudge if time <= ring[PRESENT] + 3.0 * nudge else -nudge))


def _share_of_segment(ring: Floats, at: int, time: float) -> float:
    return min(max((time - ring[at + BEGINS]) * ring[at + PACE], 0.0), 1.0)


def _column(ring: Floats, source: float) -> int:
    return int(ring[SOURCES + 2 * int(source)])


def _kind(ring: Floats, source: float) -> float:
    return ring[SOURCES + 2 * int(source) + 1]


def _value(ring: Floats, k: int, source: float, time: float) -> float:
    """An interpolant can dip below 0, by its error, between values that are not. That is read as 0."""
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
    return slope * ring[at + PACE]


def past_share(address: float, source: float, time: float, delay: float) -> float:
    """The derivative of `past` by the state. It is 0 unless the step is longer than the delay.

    An adaptive step then takes the state less the change over the delay. So a stiff method has the short delay in its
    Jacobian, and the step needs to be repeated only for that small change. A fixed step interpolates to its stage.
    """
    ring = at_address(address)
    elapsed = time - ring[PRESENT]
    if _kind(ring, source) == NO_STATE:
        return 0.0
    if delay == 0.0 or delay < ring[OVERLAP]:
        return 1.0
    return 1.0 - delay / elapsed if ring[OVERLAP] == FIXED and elapsed > delay + slack(ring, time, delay) else 0.0


def past(address: float, source: float, state: float, time: float, delay: float) -> float:
    """The source at `time` - `delay`, where `state` is what the caller takes it to be at `time`."""
    ring = at_address(address)
    value, share = _value(ring, _segment(ring, time, delay), source, time - delay), 0.0
    if ring[OVERLAP] != 0.0 or delay == 0.0:
        share = past_share(address, source, time, delay)
    if share == 0.0:
        return value
    return state if delay == 0.0 else value + share * (state - _value(ring, int(ring[NEWEST]), source, time))


def past_slope(address: float, source: float, time: float, delay: float) -> float:
    """The derivative of `past` by the time. At the start of a step, the step before is the surer guide."""
    ring = at_address(address)
    slope = _slope(ring, _segment(ring, time, delay), source, time - delay)
    now = _slope(ring, int(ring[NEWEST]) - int(time <= ring[PRESENT]), source, time)
    return 0.0 if delay == 0.0 else slope - past_share(address, source, time, delay) * now


def recalled(address: float, source: float, state: float, time: float, delay: float) -> float:
    """As `past`, for an output. At a jump it shows what follows."""
    ring = at_address(address)
    if ring[OVERLAP] == FIXED and past_share(address, source, time, delay) > 0.0:
        return past(address, source, state, time, delay)
    return _value(ring, find(ring, time - delay + 2.0 * slack(ring, time, delay)), source, time - delay)


def past_bound(address: float, source: float, low: float, high: float, delay: float, which: float) -> float:
    """A bound on the source, or on its slope, while the time goes from `low` to `high`."""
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
        best = max(best, furthest if which < LEAST_SLOPE else (side * slope + bend) * ring[at + PACE])
    return 0.0 if which >= LEAST_SLOPE and delay == 0.0 else side * best


def _expand_about(ring: Floats, first: int, x: float) -> None:
    """Leave in the scratch the coefficients of a polynomial in powers of the distance from x."""
    degree = int(ring[DEGREE])
    for power in range(degree + 1):
        ring[SCRATCH + power] = ring[first + power]
    for lowest in range(degree):
        for power in range(degree - 1, lowest - 1, -1):
            ring[SCRATCH + power] += x * ring[SCRATCH + power + 1]


def past_mean(address: float, source: float, h: float, delay: float) -> float:
    """The mean rate at which what earlier fixed steps moved falls due in the next step, of length h.

    Each segment holds its whole amount, but the oldest holds a rate. A step cannot deliver what it takes itself, so
    with a delay shorter than h that waits for the step after.
    """
    ring = at_address(address)
    now, nudge, amount = ring[PRESENT], slack(ring, ring[PRESENT], delay + h), 0.0
    previous = ring[place(ring, int(ring[NEWEST]) - 1)]
    low, high = min(now - delay, previous if previous > LONG_AGO else now), min(now + h - delay, now)
    for k in range(find(ring, low + nudge), min(find(ring, high - nudge) + 1, int(ring[NEWEST]))):
        at = place(ring, k)
        begins, ends = ring[at], ring[place(ring, k + 1)]
        part = (high if high < ends - nudge else ends) - (low if low > begins + nudge else begins)
        amount += ring[at + _column(ring, source)] * (part / (ends - begins) if begins > LONG_AGO else part)
    return amount / h if amount != 0.0 else 0.0
