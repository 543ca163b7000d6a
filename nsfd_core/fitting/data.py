"""Observations on the model's clock: in order of time, with the start at which the initial values hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import as_number
from nsfd_core.fitting.repeats import absent_parts, dose_rows, repeated, timed_by_half, total_among_parts
from nsfd_core.model.calendar import Calendar, as_date, as_time
from nsfd_core.tables.cells import check_values
from nsfd_core.tables.columns import Column, Table, place, position, read_where
from nsfd_core.tables.dates import (
    FORMS,
    UNITS,
    WEEKS,
    elapsed,
    holds_dates,
    is_date,
    month_or_week,
    read_dates,
    read_start,
)
from nsfd_core.tables.notes import drop_blank_rows
from nsfd_core.tables.numbers import MARKS, read_numbers
from nsfd_core.tables.table import read_table

REPEATS = ("keep", "sum")


@dataclass
class Data:
    """`values` is columns × rows, NaN where blank. With dates, the model's t = 0 is at the start of the `calendar`.

    `since` is like `values`: the time from which each increase of a running total counts, and otherwise NaN.
    `earlier` has the times of rows before the first, from which a flow or an increase counts.
    """

    source: str
    columns: list[str]
    rows: list[int]
    t: Array
    values: Array
    start: float
    calendar: Calendar | None
    time_label: str
    notes: list[str]
    across: bool = False
    since: Array | None = None
    earlier: Array = field(default_factory=lambda: np.empty(0))

    def place(self, column: int, row: int) -> str:
        return f"{self.source}: {place(self.rows[row], self.columns[column], self.across)}"


def read_data(
    data: Any,
    columns: Sequence[str],
    *,
    time: str | None = None,
    start: Any = None,
    unit: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    repeats: str | None = None,
    where: Any = None,
    sheet: str | None = None,
    first: Any = None,
    last: Any = None,
    cumulative: Any = None,
    calendar: Calendar | None = None,
    flows: bool = False,
) -> Data:
    """`flows` says whether a column counts one, and so needs the row before the `first`."""
    choices = (("--unit", unit, UNITS), ("--dates", dates, FORMS), ("--decimal", decimal, MARKS))
    for flag, choice, known in (*choices, ("--repeats", repeats, REPEATS)):
        if choice is not None and choice not in tuple(known):
            raise unknown(flag, choice, known)
    totals = running_totals(cumulative, columns)
    if calendar:
        start, unit = _by_calendar(calendar, start, unit)
    table = read_table(data, columns, time, read_where(where), sheet, dates)
    with located(table.source):
        drop_blank_rows(table)
        clock, label, t0 = table.time, table.time.name, 0.0
        dated = dates in WEEKS or holds_dates(clock)
        if dated:
            t, window, calendar = _on_calendar(table, dates, start, unit or "days", (first, last), flows)
            label = f"{calendar.unit} since {calendar.start.isoformat(' ')[:19].removesuffix(' 00:00:00')}"
        elif unit is not None and not calendar:
            raise InputError(f"--unit is for dates, and {quoted(clock.name)} holds numbers: the model's own times.")
        else:
            t = _numeric_times(table, decimal)
            window = (_limit("--first", first, calendar, -math.inf), _limit("--last", last, calendar, math.inf))
        before, whole = -math.inf, t
        if window != (-math.inf, math.inf):
            t, before = _cut(table, t, window, bool(totals))
        clock, inside = table.time, [time for time in t if time >= window[0]]
        if repeats is None and len(set(t)) < len(t):
            raise repeated(table, t)
        table.notes += check_values(table)
        numbers = read_numbers(table.observed if dated else [*table.observed, clock], decimal, table.separator)
        if not calendar:
            t0 = _numeric_start(start, whole, clock)
        if (earliest := min(inside)) < t0:
            k = t.index(earliest)
            raise InputError(
                f"{clock.place(k)}: {quoted(clock.cells[k])} is before the start, when the initial values hold. "
                "Give an earlier --start, or start in the model's calendar, or leave the row out with --first."
            )
        values, names = np.array(numbers[: len(columns)]), [column.name for column in table.observed]
        found = Data(table.source, names, [*clock.rows], np.array(t), values, t0, calendar, label, table.notes)
        found.across = clock.across
        found.notes += dose_rows(table)
        if not dated and t != sorted(set(t)) and timed_by_half(table):
            found.notes.append(
                f"{table.source}: the times are {quoted(clock.name)} alone. For a year and a week, give --dates yw."
            )
        if repeats == "sum":
            found.notes += [*total_among_parts(table, t, values), *absent_parts(table, t)]
        if t != sorted(set(t)):
            _put_in_order(found, clock, repeats)
        if totals:
            _take_increases(found, totals, window[0])
        if before > -math.inf:
            _drop_before(found, window[0], before)
        for name, own in zip(names, found.values.tolist(), strict=True):
            if all(map(math.isnan, own)):
                raise InputError(f"the column {quoted(name)} holds no values. Fill it, or observe another.")
    return found


def running_totals(cumulative: Any, columns: Sequence[str]) -> list[int]:
    """Where those that are named stand among the observed columns."""
    if cumulative is None:
        return []
    names = [cumulative] if isinstance(cumulative, str) else cumulative
    if not isinstance(names, list | tuple | set):
        raise InputError('cumulative lists the columns that are running totals, such as ["cases"].')
    with located("--cumulative names an observed column"):
        return sorted({position(str(name), columns) for name in names})


def _on_calendar(
    table: Table, dates: str | None, start: Any, unit: str, limits: tuple[Any, Any], flows: bool
) -> tuple[list[float], tuple[float, float], Calendar]:
    """The times of the rows, those of --first and --last, and the calendar by which they are counted."""
    days, order = read_dates(table.time, dates)
    table.notes += [f"{table.source}: {note}" for note in month_or_week(table.time, dates)]
    first, last = (
        None if own is None else read_start(own, order, flag)
        for own, flag in zip(limits, ("--first", "--last"), strict=True)
    )
    if start is None:
        ordered = sorted(days, key=lambda day: elapsed(day, days[0]))
        passed = sum(elapsed(day, first) < timedelta(0) for day in ordered) if first else 0
        origin = ordered[min(max(passed - flows, 0), len(days) - 1)]
    else:
        origin = read_start(start, order)
    calendar = Calendar(origin.replace(tzinfo=origin.tzinfo or days[0].tzinfo), unit)
    if last and last.time() == datetime.min.time() and ":" not in str(limits[1]):  # all of that day
        last = last.replace(hour=23, minute=59, second=59)
    window = (calendar.time(first) if first else -math.inf, calendar.time(last) if last else math.inf)
    return list(map(calendar.time, days)), window, calendar


def _numeric_times(table: Table, decimal: str | None) -> list[float]:
    try:
        if all(type(cell) is not str or "," not in cell and "." not in cell for cell in table.time.cells):
            return read_numbers([table.time], decimal, table.separator)[0]
        return read_numbers([table.time, *table.observed], decimal, table.separator)[0]  # they may settle its mark
    except InputError:  # a cell of theirs may be in a row that is left out
        return read_numbers([table.time], decimal, table.separator)[0]


def _limit(flag: str, value: Any, calendar: Calendar | None, default: float) -> float:
    try:
        return default if value is None else as_time(value if as_date(value) else float(value), calendar)
    except (TypeError, ValueError):
        raise InputError(f"the times are numbers, and {flag} is {quoted(value)}. Give a number.") from None


def _cut(table: Table, t: list[float], window: tuple[float, float], history: bool) -> tuple[list[float], float]:
    """Keep the rows of the window, and with `history` all before it. Gives their times, and that of the row before."""
    if not any(window[0] <= time <= window[1] for time in t):
        first, last = (quoted(table.time.cells[t.index(end(t))]) for end in (min, max))
        raise InputError(f"no row lies between --first and --last. The times run from {first} to {last}.")
    table.keep(kept := [k for k, time in enumerate(t) if time <= window[1] and (history or window[0] <= time)])
    return [t[k] for k in kept], max((time for time in t if time < window[0]), default=-math.inf)


def _take_increases(data: Data, totals: Sequence[int], first: float) -> None:
    """A total is 0 at the start, unless a row says otherwise. A blank row, or one below an earlier, joins the next."""
    if (np.diff(data.t) == 0).any():
        raise InputError("a running total has one value at each time. Pick rows with --where, or give --repeats sum.")
    data.since = np.full(data.values.shape, math.nan)
    for c in totals:
        peak, since, fallen = 0.0, data.start, []
        for k, (time, total) in enumerate(zip(data.t.tolist(), data.values[c].tolist(), strict=True)):
            data.values[c, k] = math.nan
            if total < 0:
                raise InputError(
                    f"{place(data.rows[k], data.columns[c], data.across)}: {total:g} is negative, and a running total "
                    "is 0 or more. Correct it, or empty the cell."
                )
            if total >= peak or total < peak and time <= data.start:
                if time > data.start:
                    data.values[c, k], data.since[c, k] = total - peak, since
                peak, since = total, time
            elif total < peak and time >= first:
                fallen.append(k)
        if fallen:
            more = f" So it is in {len(fallen) - 1} more rows." * (len(fallen) > 1)
            ending = " It has not recovered by the last row, so the last ones are left out."
            lost = ending if data.t[fallen[-1]] > since else ""
            data.notes.append(
                f"{data.place(c, fallen[0])}: the running total is below an earlier one.{more} Such a period joins "
                f"the next ones, until the total has recovered.{lost}"
            )


def _drop_before(data: Data, first: float, before: float) -> None:
    k = int(data.t.searchsorted(first))
    data.t, data.values, data.rows, data.earlier = data.t[k:], data.values[:, k:], data.rows[k:], np.array([before])
    if data.since is not None:
        data.since = data.since[:, k:]
        data.earlier = np.union1d(data.earlier, data.since[data.since < before])


def _by_calendar(calendar: Calendar, start: Any, unit: str | None) -> tuple[datetime, str]:
    if unit not in (None, calendar.unit):
        raise InputError(f"the model's calendar counts in {calendar.unit}, and --unit cannot move t. Leave it out.")
    if str(start) not in ("None", "0", "0.0") and not (is_date(start) and read_start(start, None) == calendar.start):
        raise InputError(
            f"the model's calendar puts t = 0 on {calendar.dates(0)}, when the initial values hold, and --start "
            "cannot move t. Leave it out, or change the calendar."
        )
    return calendar.start, calendar.unit


def _numeric_start(start: Any, t: Sequence[float], clock: Column) -> float:
    first, last = min(t), max(t)
    joined = 190_000 < first < last < 210_000 and all(1 <= x % 100 <= 53 for x in t)
    if joined and (first // 100 < last // 100 or start is None):
        raise InputError(
            f"the times in {quoted(clock.name)}, such as {first:.0f}, look like a year joined to a week or a month. "
            "For weeks give --dates yw, or write them as dates, such as 2020-W05 or 2020-05."
        )
    if start is None and first > last - first:
        raise InputError(
            f"the times in {quoted(clock.name)} run from {first:.10g} to {last:.10g}, far from 0. "
            f"Say when the initial values hold, with --start {first:.10g} or earlier."
        )
    try:
        return as_number(float(0 if start is None else start))
    except (TypeError, ValueError):
        raise InputError(
            f"the times are numbers, and --start is {quoted(start)}. Give a number, such as 0, or if "
            f"{quoted(clock.name)} does not hold the times, name their column with --time."
        ) from None


def _put_in_order(data: Data, clock: Column, repeats: str | None) -> None:
    steps = np.diff(data.t)
    if steps.min() < 0 < steps.max() and repeats is None:
        k = int(np.argmax(steps < 0 if np.median(steps) > 0 else steps > 0)) + 1
        data.notes.append(
            f"{data.source}: {clock.place(k)}: {quoted(clock.cells[k])} is out of order, so the rows were sorted. "
            "If the times begin again, as the weeks of a new year do, number them on or write dates. "
            "If the rows are of several subjects or places, pick one with --where."
        )
    order = np.argsort(data.t, kind="stable")
    data.t, data.values, data.rows = data.t[order], data.values[:, order], [data.rows[k] for k in order]
    times, firsts = np.unique(data.t, return_index=True)
    if repeats == "sum":  # a sum with a blank part is not known, and stays blank
        data.t, data.rows = times, [data.rows[k] for k in firsts]
        data.values = np.add.reduceat(data.values, firsts, axis=1)
