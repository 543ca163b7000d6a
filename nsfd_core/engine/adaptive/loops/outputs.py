"""Storing the outputs, a row of N for each time."""

from __future__ import annotations  # noqa: I001 (one name to a line would take pages)


from nsfd_core.engine.adaptive.loops.generated import Floats, Ints, between, inlined, interpolant
from nsfd_core.engine.adaptive.slots import (
    COLUMNS, DONE, END, FLOOR, LAG, LAST, LEAST, LIMIT, N, RECORD, T, TALLIES, UNDERFLOW, Y,
)  # fmt: skip


@inlined
def report(w: Floats, times: Floats, out: Floats) -> bool:
    """Store the state in each output that is now due. False if there is no room for it."""
    done, last, columns = int(w[RECORD + DONE]), int(w[LAST]), int(w[COLUMNS])
    if last < 0 and (done == 0 or w[T] > times[done - 1]):
        if done == columns:
            return False
        times[done], last = w[T], done + 1
    while done < last and (times[done] <= w[T] or w[T] >= w[END]):
        for i in range(N):
            out[done * N + i] = w[Y + i]
        for i in range(N - int(w[TALLIES]), N):
            w[Y + i], w[FLOOR + i] = 0.0, w[RECORD + LEAST]
        done += 1
    w[RECORD + DONE] = done
    return True


@inlined
def report_between(w: Floats, ix: Ints, times: Floats, out: Floats, h: float, reached: float) -> bool:
    """Store the outputs inside the step. If one is negative, store none, and limit the step to end there."""
    t, done, last = w[T], int(w[RECORD + DONE]), int(w[LAST])
    if done < last and times[done] < reached:
        interpolant(w, ix, t, h)
        lag, pace = w[RECORD + LAG], 1.0 / h
        while done < last and times[done] < reached:
            share = (times[done] - t - lag) * pace
            negative = False
            for i in range(N):
                value = between(w, i, share)
                negative |= value <= -UNDERFLOW
                out[done * N + i] = value if value >= UNDERFLOW else 0.0
            if negative:
                w[RECORD + LIMIT] = times[done] - t - lag
                return False
            done += 1
        w[RECORD + DONE] = done
    return True
