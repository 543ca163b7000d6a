"""Converting a table's times or dates to the model's time, and finding the start, when the initial values hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.parser import as_number
from nsfd_core.model.calendar import Calendar, as_date, as_time
from nsfd_core.tables.columns import Column, Table
from nsfd_core.tables.dates import elapsed, is_date, month_or_week, read_dates, read_start
from nsfd_core.tables.numbers import read_numbers
from nsfd_core.tables.zones import doubtful_zones, in_zone_of_title


def on_calendar(
    table: Table, dates: str | None, start: Any, unit: str, limits: tuple[Any, Any], flows: bool
) -> tuple[list[float], tuple[float, float], Calendar]:
    """For a table with dates: the model times of the rows, those of the `limits` --first and --last, and the calendar.

    The default start is the first date that is used. If `flows` are observed it is the row before, where there is one.
    """
    days, order = read_dates(table.time, dates)
    days = in_zone_of_title(days, table.time.name)
    table.notes += [f"{table.source}: {note}" for note in month_or_week(table.time, dates)]
    first = None if limits[0] is None else read_start(limits[0], order, "--first")
    last = None if limits[1] is None else read_start(limits[1], order, "--last")
    if start is None:
        ordered = sorted(days, key=lambda day: elapsed(day, days[0]))
        passed = sum(elapsed(day, first) < timedelta(0) for day in ordered) if first else 0
        origin = ordered[min(max(passed - flows, 0), len(days) - 1)]
    else:
        origin = read_start(start, order)
    table.notes += [f"{table.source}: {note}" for note in doubtful_zones([origin, *days])]
    calendar = Calendar(origin.replace(tzinfo=origin.tzinfo or days[0].tzinfo), unit)
    if last and last.time() == datetime.min.time() and ":" not in str(limits[1]):  # include all of that day
        last = last.replace(hour=23, minute=59, second=59)
    window = (calendar.time(first) if first else -math.inf, calendar.time(last) if last else math.inf)
    return list(map(calendar.time, days)), window, calendar


def numeric_times(table: Table, decimal: str | None) -> list[float]:
    """The times of a table without dates. The observed columns may settle the decimal mark of a time like 1,234."""
    if any(type(cell) is str and ("," in cell or "." in cell) for cell in table.time.cells):
        with suppress(InputError):  # the bad cell may be an observed value in a row that will be left out
            return read_numbers([table.time, *table.observed], decimal, table.separator)[0]
    return read_numbers([table.time], decimal, table.separator)[0]


def limit(flag: str, value: Any, calendar: Calendar | None, default: float) -> float:
    """The model time of --first or --last, for a table whose times are numbers."""
    try:
        return default if value is None else as_time(value if as_date(value) else float(value), calendar)
    except (TypeError, ValueError):
        raise InputError(f"the times are numbers, and {flag} is {quoted(value)}. Give a number.") from None


def by_calendar(calendar: Calendar, start: Any, unit: str | None) -> tuple[datetime, str]:
    """The start and the unit of a model that has a calendar. --start and --unit must not contradict them."""
    if unit not in (None, calendar.unit):
        raise InputError(
            f"the model's calendar counts in {calendar.unit}, and --unit cannot move t to another unit. Leave it out."
        )
    if str(start) not in ("None", "0", "0.0") and not (is_date(start) and read_start(start, None) == calendar.start):
        raise InputError(
            f"the model's calendar puts t = 0 on {calendar.dates(0)}, when the initial values hold, and --start "
            "cannot move t = 0 to another date. Leave --start out, or change the calendar."
        )
    return calendar.start, calendar.unit


def numeric_start(start: Any, t: Sequence[float], clock: Column) -> float:
    """The start for a table whose times are numbers. Times that look like 202005, or lie far from 0, are queried."""
    first, last = min(t), max(t)
    joined = 190_000 < first < last < 210_000 and all(1 <= x % 100 <= 53 for x in t)
    if joined and (first // 100 < last // 100 or start is None):
        raise InputError(
            f"the times in {quoted(clock.name)}, such as {first:.0f}, look like a year joined to a week or a month. "
            "For weeks give --dates yw or --dates mmwr, or write them as dates, such as 2020-W05 or 2020-05."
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
