"""The loop that every adaptive method shares."""

from __future__ import annotations  # noqa: I001 (one name to a line would take pages)

import math
from typing import Any

from nsfd_core.engine.adaptive.loops.control import adapt, begin, reject
from nsfd_core.engine.adaptive.loops.crossing import first_crossing
from nsfd_core.engine.adaptive.loops.generated import (
    Floats, Ints, attempt, constants, gaps, inlined, inner, jit, pointer, rates, survey, unsuited,
)  # fmt: skip
from nsfd_core.engine.adaptive.loops.judge import discount_rounding, error_ratio, kept_share
from nsfd_core.engine.adaptive.loops.outputs import report, report_between
from nsfd_core.engine.adaptive.slots import (
    ALERT, BUSY, CHATTER, CHATTERING, CHECK, CROSSED, DENSE, DONE, END, EVALUATIONS, FINISHED, FLOOR, FROZEN, FULL, GAP,
    GAPS, HANDOVERS, HAND_OVER, HORIZON, IDLE, LAG, LAST, LEAST, LIMIT, LONGEST, N, NEW, NEW_SLOPE, NOT_FINITE, RECORD,
    REJECTED, RTOL, SETTLED, SLOPE, STALLED, STATUS, STEPS, STOP, T, TALLIES, UNDERFLOW, VOTES, WARNED, WHY, WISH, Y,
)  # fmt: skip


@inlined
def accept(w: Floats, h: float, share: float) -> bool:
    """Move to NEW; or, if a state runs empty a hair before, to the point on the line there where it does.

    True if a state has come to 0, so that the rates must be worked out afresh.
    """
    moved = h > 1e-15 * abs(w[T]) + 1e3 * UNDERFLOW
    if moved:
        w[RECORD + FROZEN] = 0.0
    if share < 1.0 or not moved:
        for i in range(N):
            change = w[NEW + i] - w[Y + i]
            moved = moved or abs(change) > 1e-9 * w[Y + i]
            if share < 1.0:
                emptied = w[NEW + i] < 0.0 and w[Y + i] <= -change * (share + 4e-16)
                w[NEW + i] = 0.0 if emptied else w[Y + i] + share * change
    afresh = False
    for i in range(N):
        afresh |= (w[NEW + i] == 0.0) & (w[Y + i] > 0.0 or w[NEW_SLOPE + i] < 0.0)
        w[Y + i], w[SLOPE + i] = w[NEW + i], w[NEW_SLOPE + i]
        w[FLOOR + i] = w[RECORD + LEAST] if w[Y + i] == 0.0 else 0.0 if w[Y + i] > w[FLOOR + i] else w[FLOOR + i]
    if moved:
        w[RECORD + IDLE] = 0.0
    if w[RECORD + WARNED] == 0.0:
        w[RECORD + WARNED] = w[RECORD + ALERT]
    w[RECORD + STEPS] += 1
    return afresh


@inner
def advance(w: Floats, ix: Ints, times: Floats, out: Floats, stops: Floats, attempts: int) -> int:
    """Step towards END, never across one of the `stops`, and say why it returns."""
    constants(w, ix, w[T], 0.0, Y, 0)
    known = False  # whether the modes, rates and gaps are those of Y
    for _ in range(attempts):
        if not report(w, times, out):
            return FULL
        t, lag = w[T], w[RECORD + LAG]
        if t >= w[END]:
            return FINISHED
        if w[RECORD + VOTES] > 4.0 + 2.0 * w[RECORD + HANDOVERS] * w[RECORD + HANDOVERS]:
            return HAND_OVER
        w[RECORD + IDLE] += 1
        if w[RECORD + IDLE] > 120 or w[RECORD + FROZEN] > 1000:
            return STALLED
        if not known:
            if GAPS:
                survey(w, ix, t, 0.0, Y, 0)
            rates(w, ix, t, 0.0, Y, SLOPE)
            w[RECORD + EVALUATIONS] += 1
            if GAPS:
                gaps(w, ix, t, 0.0, Y, GAP)
            if w[RECORD + SETTLED] == 0.0:
                begin(w)
            for i in range(N):
                if not abs(w[SLOPE + i]) < math.inf:
                    w[RECORD + WHY] = NOT_FINITE
                    return STALLED
                if w[Y + i] == 0.0:
                    w[FLOOR + i] = w[RECORD + LEAST]
            known = True

        while stops[int(w[RECORD + STOP])] <= t:
            w[RECORD + STOP] += 1
        target = min(w[END], stops[int(w[RECORD + STOP])])
        if (not DENSE or w[TALLIES] > 0.0) and w[RECORD + DONE] < w[LAST]:
            target = min(target, times[int(w[RECORD + DONE])])
        wish = h = min(w[RECORD + WISH], w[RECORD + LONGEST], w[HORIZON] - t)
        left = target - t - lag
        if left <= 2.0 * h:
            h = left if left <= 1.05 * h else 0.5 * left
        if 0.0 < w[RECORD + LIMIT] < h:
            h = w[RECORD + LIMIT]
        w[RECORD + LIMIT] = 0.0

        attempt(w, ix, t, h)
        fine = 1e-6 * w[RTOL] * wish + 1e-14 * h  # how closely a crossing is located
        error = share = 0.0
        for forgiven in range(2):
            error, share = error_ratio(w), kept_share(w, ix)
            if forgiven or (error <= 1.0 and share == 1.0) or error > 1e300:
                break
            discount_rounding(w, ix, t, h)
        crossing = first_crossing(w, ix, t, h, fine) if GAPS and error <= 1.0 else math.inf
        if crossing < h:
            w[RECORD + LIMIT] = crossing
            w[RECORD + REJECTED] += 1
            continue

        negative = share < 1.0 and not (crossing == h and share > 0.0 and (1.0 - share) * h <= 2.0 * fine)
        if error > 1.0 or negative or w[RECORD + CHECK] > 0.0:
            reject(w, h, error)
            w[RECORD + REJECTED] += 1
            continue

        passed = h * share + lag
        arrived = h == left and share == 1.0
        reached = target if arrived else min(t + passed, target)
        votes = w[RECORD + VOTES] + (1.0 if unsuited(w, ix, t, wish if not DENSE else h) else -0.25)
        if DENSE and not report_between(w, ix, times, out, h, reached):
            w[RECORD + REJECTED] += 1
            continue
        emptied = accept(w, h, share)
        known = not (emptied or GAPS)
        w[T], w[RECORD + LAG] = reached, 0.0 if reached == target else passed - (reached - t)
        w[RECORD + VOTES] = max(votes, 0.0)
        adapt(w, h, wish, error)
        if emptied:  # the steps vanish towards the end of y' = -sqrt(y)
            w[RECORD + WISH] = max(w[RECORD + WISH], 1e-14 * abs(t))
        if crossing == h:
            quick = reached - w[RECORD + CROSSED] < min(1e-3 * wish, 1e-6 * (w[HORIZON] - t))
            w[RECORD + CROSSED], w[RECORD + CHATTER] = reached, w[RECORD + CHATTER] + 1 if quick else 0.0
            w[RECORD + SETTLED] = 0.0
            if w[RECORD + CHATTER] > 200 + 4 * GAPS:
                w[RECORD + WHY] = CHATTERING
                return STALLED
    return BUSY


@jit("int64(float64[:, ::1], int64[::1], float64[::1], float64[:, ::1], float64[::1], int64)")
def run(rows: Any, ix: Any, times: Any, out: Any, stops: Any, attempts: int) -> int:
    """Advance the run in each row, into the same row of `out`. Returns the status of the last."""
    status = FINISHED
    for m in range(len(rows)):
        w = pointer(rows[m])
        status = advance(w, pointer(ix), pointer(times), pointer(out[m]), pointer(stops), attempts)
        w[RECORD + STATUS] = status
    return status
