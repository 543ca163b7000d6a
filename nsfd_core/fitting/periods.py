"""The period that each count covers: the time since the previous row, a window, or several rows reported as one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from nsfd_core.errors import InputError, listing
from nsfd_core.tables.columns import place

if TYPE_CHECKING:
    from nsfd_core.expr.numeric import Array
    from nsfd_core.fitting.data import Data


def _since(data: Data, what: str) -> Array:
    """`data.since`, created if it does not exist yet. Repeated times are refused, since they make periods ambiguous."""
    if (np.diff(data.t) == 0).any():
        raise InputError(
            f"{what} must have one value at each time, and some times are repeated. Pick rows with --where, or give "
            "--repeats sum."
        )
    if data.since is None:
        data.since = np.full(data.values.shape, math.nan)
    return data.since


def take_increases(data: Data, c: int, first: float, batched: bool) -> Iterator[str]:
    """Replace the running total in column `c` by its increases, and yield any warning.

    The total is 0 at the start, unless a row at or before the start gives it. A row's period is joined to the next
    row's if its value is blank, censored or below an earlier total; and, in a `batched` column, if the total has not
    changed.
    """
    begins, peak, since, fallen = _since(data, "a running total")[c], 0.0, data.start, []
    if data.below is not None:
        data.values[c, data.below[c]], data.below[c] = math.nan, False
    for k, (time, total) in enumerate(zip(data.t.tolist(), data.values[c].tolist(), strict=True)):
        data.values[c, k] = math.nan
        if total < 0:
            raise InputError(
                f"{place(data.rows[k], data.title(c), data.across)}: {total:g} is negative, and a running total "
                "is 0 or more. Correct it, or empty the cell."
            )
        if total > peak or total == peak and not batched or total <= peak and time <= data.start:
            if time > data.start:
                data.values[c, k], begins[k] = total - peak, since
            peak, since = total, time
        elif total < peak and time >= first:
            fallen.append(k)
    if fallen:
        more = f" The same is true in {len(fallen) - 1} more rows." * (len(fallen) > 1)
        ending = " It has not recovered by the end of the data, so the final rows are left out."
        yield (
            f"{data.place(c, fallen[0])}: the running total is below an earlier one.{more} Such a period joins "
            f"the next ones, until the total has recovered.{ending * bool(data.t[fallen[-1]] > since)}"
        )


def join_batches(data: Data, c: int, first: float) -> Iterator[str]:
    """Treat each 0 or empty cell of column `c` as not reported, and extend the next count's period to cover it."""
    values, begins = data.values[c], _since(data, "a batched count")[c]
    (reported,) = np.nonzero((values != 0) & ~np.isnan(values))
    if not reported.size:
        return
    (empty,) = np.nonzero((np.isnan(values) & (data.t >= first) & (data.t > data.start))[: reported[-1]])
    if empty.size:
        yield (
            f"{data.place(c, empty[0])} is empty{f', as are {empty.size - 1} more' * (empty.size > 1)}. Under "
            "--batched the next count is taken to hold such a row's period. Write 0 to confirm that."
        )
    # A count at the start time itself covers a period before the start, of unknown length.
    begins[reported] = np.append(data.start if data.t[0] > data.start else -math.inf, data.t[reported[:-1]])
    values[values == 0] = math.nan


def drop_before(data: Data, first: float, before: float) -> None:
    """Leave out the rows before the time `first`, but keep the times from which later counts begin.

    `before` is the time of the last row that is left out.
    """
    kept = data.t >= first
    begins = np.empty(0) if data.since is None else data.since[:, kept]
    earlier = np.append(data.t[~kept & (data.t >= np.nanmin(begins, initial=math.inf))], before)
    data.keep(kept)
    data.earlier = np.unique(earlier)


def check_window(data: Data, c: int, window: float) -> Iterator[str]:
    """Leave out the rows whose window begins before the start, since the model is not run before then."""
    early = (data.t - data.start < window * (1 - 1e-9)) & ~np.isnan(data.values[c])
    if early.any():
        k, more = int(early.argmax()), int(early.sum()) - 1
        data.values[c, early] = math.nan
        if np.isnan(data.values[c]).all():
            raise InputError(
                f"each row's window of {window:g} time units begins before the start. Give an earlier --start."
            )
        yield (
            f"{data.place(c, k)} is left out{f', with the next {more}' * (more > 0)}: its window of {window:g} begins "
            "before the start. To use every row, give an earlier --start."
        )


def _start_advice(data: Data, time: float, usual: float) -> str:
    """Why the count at `time` is left out, and the remedy. `usual` is the length of most rows' periods."""
    if time != data.start or not usual:
        return "its period begins before the start. To use it, give as --start the time when its count began."
    start, earlier = (data.calendar.dates(t) if data.calendar else f"{t:.10g}" for t in (time, time - usual))
    unit = f" (in {data.calendar.unit})" if data.calendar else ""
    remedy = f"If this count covers a period of {usual:g}{unit} like the others, give --start {earlier}."
    if data.calendar and data.calendar.by_months(np.unique(data.t), usual) is not None:  # months differ in length
        remedy = "To use it, give as --start the date when its count began."
    cause = f"no time has passed since the start. The initial values are taken to hold at {start}"
    return f"{cause}, and the estimates depend on that. {remedy}"


def check_periods(data: Data, c: int) -> Iterator[str]:
    """Leave out a count whose period begins before the start, and warn of periods of an unusual length."""
    since = None if data.since is None or np.isnan(data.since[c]).all() else data.since[c]
    before = data.earlier[-1] if len(data.earlier) else data.start
    lengths = np.diff(data.t, prepend=before)
    usual = np.median(lengths[lengths > 0]) if (lengths > 0).any() else 0
    early = (data.t == (data.t[0] if before < data.start else data.start)) if since is None else since < data.start
    if (early := early & ~np.isnan(data.values[c])).any():
        data.left_out += ((c, float(data.values[c, k := int(early.argmax())])),)
        data.values[c, early] = math.nan
        if np.isnan(data.values[c]).all():
            where = place(data.rows[k], data.title(c), data.across)
            raise InputError(f"{where}: the only count is at the start. Give an earlier --start.")
        yield f"{data.place(c, k)} is left out: it counts a flow, and {_start_advice(data, data.t[k], usual)}"
    if since is not None:  # increases and batches have known periods, so an unusual length is no surprise
        return
    if 0 < lengths[0] < usual / 1.5 and not np.isnan(data.values[c, 0]):
        yield (
            f"{data.place(c, 0)} is taken to count only the period of {lengths[0]:g} since the start, where most rows "
            f"count {usual:g}. If it counts a whole period, give an earlier --start."
        )
    (long,) = np.nonzero((lengths > 1.5 * usual) & ~np.isnan(data.values[c]))
    if long.size:
        others = f" The same holds for rows {listing((str(data.rows[k]) for k in long[1:]), 8)}." * (long.size > 1)
        yield (
            f"{data.place(c, long[0])} is taken to count all of a period of {lengths[long[0]]:g}, where most rows "
            f"count {usual:g}.{others} If it does not, put a row with an empty cell where its count began."
        )
