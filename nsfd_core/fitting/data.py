"""Observations on the model's clock: in order of time, with the start at which the initial values hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import as_number
from nsfd_core.model.calendar import Calendar
from nsfd_core.tables.dates import ORDERS, UNITS, elapsed, holds_dates, is_date, read_dates, read_start
from nsfd_core.tables.notes import drop_blank_rows
from nsfd_core.tables.numbers import MARKS, read_numbers
from nsfd_core.tables.table import Column, read_table

REPEATS = ("keep", "sum")


@dataclass
class Data:
    """`values` is columns × rows, NaN where blank. With dates, the model's t = 0 is at `origin`."""

    source: str
    columns: list[str]
    rows: list[int]
    t: Array
    values: Array
    start: float
    origin: datetime | None
    time_label: str
    notes: list[str]

    def place(self, column: int, row: int) -> str:
        return f"{self.source}: row {self.rows[row]}, column {quoted(self.columns[column])}"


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
    calendar: Calendar | None = None,
) -> Data:
    choices = (("--unit", unit, UNITS), ("--dates", dates, ORDERS), ("--decimal", decimal, MARKS))
    for flag, choice, known in (*choices, ("--repeats", repeats, REPEATS)):
        if choice is not None and choice not in tuple(known):
            raise unknown(flag, choice, known)
    if calendar:
        start, unit = _by_calendar(calendar, start, unit)
    table = read_table(data, columns, time)
    with located(table.source):
        drop_blank_rows(table)
        clock, origin, label = table.time, None, table.time.name
        if holds_dates(clock):
            days, order = read_dates(clock, dates)
            origin = min(days, key=lambda day: elapsed(day, days[0])) if start is None else read_start(start, order)
            origin = origin.replace(tzinfo=origin.tzinfo or days[0].tzinfo)
            t, t0 = [elapsed(day, origin) / UNITS[unit or "days"] for day in days], 0.0
            label = f"{unit or 'days'} since {origin.isoformat(' ')[:19].removesuffix(' 00:00:00')}"
            values = read_numbers(table.observed, decimal, table.separator)
        elif calendar:
            (t, *values), t0 = read_numbers([clock, *table.observed], decimal, table.separator), 0.0
        elif unit is not None:
            raise InputError(f"--unit is for dates, and {quoted(clock.name)} holds numbers: the model's own times.")
        else:
            t, *values = read_numbers([clock, *table.observed], decimal, table.separator)
            t0 = _numeric_start(start, t, clock)
        if (first := min(t)) < t0:
            k = t.index(first)
            raise InputError(
                f"{clock.place(k)}: {quoted(clock.cells[k])} is before the start, when the initial values hold. "
                f"Give an earlier {'start in the calendar' if calendar else '--start'}, or remove the row."
            )
        for column, numbers in zip(table.observed, values, strict=True):
            if all(map(math.isnan, numbers)):
                raise InputError(f"the column {quoted(column.name)} holds no values. Fill it, or observe another.")
        names = [column.name for column in table.observed]
        found = Data(table.source, names, [*clock.rows], np.array(t), np.array(values), t0, origin, label, table.notes)
        if t != sorted(set(t)):
            _put_in_order(found, clock, repeats)
    return found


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
    if 190_000 < first < last < 210_000 and first // 100 < last // 100 and all(1 <= x % 100 <= 53 for x in t):
        raise InputError(
            f"the times in {quoted(clock.name)}, such as {first:.0f}, look like a year joined to a week or a month. "
            "Write them as dates, such as 2020-W05 or 2020-05."
        )
    if start is None and first > last - first:
        raise InputError(
            f"the times in {quoted(clock.name)} run from {first:.10g} to {last:.10g}, far from 0. "
            f"Say when the initial values hold, with --start {first:.10g} or earlier."
        )
    try:
        return as_number(float(0 if start is None else start))
    except (TypeError, ValueError):
        raise InputError(f"the times are numbers, and --start is {quoted(start)}. Give a number, such as 0.") from None


def _put_in_order(data: Data, clock: Column, repeats: str | None) -> None:
    steps = np.diff(data.t)
    if steps.min() < 0 < steps.max() and repeats is None:
        k = int(np.argmax(steps < 0 if np.median(steps) > 0 else steps > 0)) + 1
        data.notes.append(
            f"{data.source}: {clock.place(k)}: {quoted(clock.cells[k])} is out of order, so the rows were sorted. "
            "If the times begin again, as the weeks of a new year do, number them on or write dates."
        )
    order = np.argsort(data.t, kind="stable")
    data.t, data.values, data.rows = data.t[order], data.values[:, order], [data.rows[k] for k in order]
    times, firsts = np.unique(data.t, return_index=True)
    if len(times) < len(data.t) and repeats is None:
        k = int(np.argmin(np.diff(data.t)))
        raise InputError(
            f"rows {data.rows[k]} and {data.rows[k + 1]} repeat the time {quoted(clock.cells[order[k]])}. Give "
            "--repeats sum if they are parts of one count, or --repeats keep if they are separate measurements."
        )
    if repeats == "sum":  # a sum with a blank part is not known, and stays blank
        data.t, data.rows = times, [data.rows[k] for k in firsts]
        data.values = np.add.reduceat(data.values, firsts, axis=1)
