"""Dates in a model: converting them to times, and catching a date that would be misread as arithmetic.

Without a calendar, the text 2020-03-01 is a valid subtraction. It is refused only where the model uses it as a time.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, check_keys, quoted, unknown
from nsfd_core.expr.graph import COMPARISONS, TIME, Expr, const, fold, symbol
from nsfd_core.expr.parser import ISO_DATE, OTHER_DATE, as_number
from nsfd_core.expr.spelling import plain
from nsfd_core.model.reading.keys import texts_in
from nsfd_core.tables.dates import UNITS, elapsed, is_date

_ISO = re.compile(rf"(?<![\w.]){ISO_DATE}")
_NON_ISO = re.compile(rf"(?<![\w.]){OTHER_DATE}")
_PADDED = re.compile(r"\d{4}-\d\d-\d\d.*")
_TIME_PRESERVING = ("add", "sub", "neg", "min", "max", "where", "floor", "ceil")  # applied to a time, these give a time


@dataclass(frozen=True)
class Calendar:
    """The date and time `start` at which t = 0, and the `unit` of t."""

    start: datetime
    unit: str = "days"

    def time(self, moment: datetime) -> float:
        return elapsed(moment, self.start) / UNITS[self.unit]

    def time_in_text(self, text: str) -> Expr | None:
        """The time of a date in an expression, or None if the text is not a date. The parser calls this."""
        moment = as_date(text)
        if moment is None and _PADDED.fullmatch(text):
            raise InputError(f"there is no date {quoted(text)}. Write year-month-day. To subtract, write a - b - c.")
        return None if moment is None else const(self.time(moment))

    def dates(self, t: Any) -> Any:
        """The times `t` as NumPy dates: whole days if all are at midnight, and otherwise seconds.

        A time more than about 6,000 years from the start gives NaT.
        """
        origin = np.datetime64(self.start.replace(tzinfo=None), "s")
        seconds = np.rint(np.asarray(t, float) * UNITS[self.unit].total_seconds())
        moments = origin + np.where(abs(seconds) < 2e11, seconds, np.nan).astype("m8[s]")
        days = moments.astype("M8[D]")
        return days if np.array_equal(days, moments) else moments

    def by_months(self, t: Any, length: float) -> Any:
        """Continue monthly times `t` for at least `length` more units of time. None if they are not whole months apart.

        The times must fall on the same day of each month, or on its last day. Evenly spaced weeks do not count as
        months.
        """
        summer_time = timedelta(hours=1) / UNITS[self.unit]  # a change of the clocks can move midnight back an hour
        days = self.dates(np.asarray(t) + summer_time).astype("M8[D]")
        months = days.astype("M8[M]")
        gaps = np.sort(np.diff(months)).astype(int)
        if not len(gaps) or gaps[0] < 1 or len(set(np.diff(t))) == 1 and (days[1] - days[0]).astype(int) % 7 == 0:
            return None

        def day_of(month: Any, day: int) -> Any:
            return np.minimum(month.astype("M8[D]") + day, (month + 1).astype("M8[D]") - 1)

        for day in (30, int((days - months).astype(int).max())):  # try each month's last day, then a fixed day
            if (day_of(months, day) == days).all():
                gap, day_length = gaps[(len(gaps) - 1) // 2], UNITS["days"] / UNITS[self.unit]
                later = day_of(months[-1] + gap * np.arange(length / day_length // (28 * gap) + 2, dtype=int), day)
                ahead = (later - days[-1]).astype(float) * day_length
                return t[-1] + ahead[1 : ahead.searchsorted(length * (1 - 1e-9)) + 1]
        return None


def read_calendar(table: object) -> Calendar | None:
    if table is None:
        return None
    if not isinstance(table, Mapping) or (start := as_date(table.get("start"))) is None:
        raise InputError("a calendar needs the date of t = 0, such as start = 2020-03-01.")
    check_keys(table, ("start", "unit"))
    if (unit := table.get("unit", "days")) not in tuple(UNITS):
        raise unknown("unit", unit, UNITS)
    return Calendar(start.replace(tzinfo=None, microsecond=0), unit)


def as_date(value: object) -> datetime | None:
    """`value` as a datetime, or None if it is neither ISO text nor a date from Python, NumPy or pandas."""
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]").item()
    if isinstance(value, date) and value == value:
        return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
    if isinstance(value, str) and _ISO.fullmatch(text := plain(value).strip()):
        try:
            return datetime(*map(int, re.findall(r"\d+", text)))  # type: ignore[arg-type]
        except ValueError:
            pass
    return None


def as_time(value: object, calendar: Calendar | None) -> float:
    """The time that a number or a date stands for."""
    if (moment := as_date(value)) is None:
        return as_number(value)
    if calendar is None:
        raise no_calendar(moment.isoformat().removesuffix("T00:00:00"))
    return calendar.time(moment)


def as_times(values: Any, calendar: Calendar | None) -> Any:
    """An array with each date in `values` converted to a time. If there is no date, `values` is returned unchanged."""
    if isinstance(values, range) or getattr(getattr(values, "dtype", None), "kind", "O") in "fiu":
        return values
    try:
        items = np.array(values, object if not isinstance(values, np.ndarray) else None)
    except ValueError:
        return values
    if all(type(item) in (float, int) or as_date(item) is None for item in items.flat):
        return values
    return np.reshape([as_time(item, calendar) for item in items.flat], items.shape)


def no_calendar(text: str) -> InputError:
    return InputError(
        f"{quoted(text)} is a date, and the model has no calendar. Give the date of t = 0, as in [calendar] "
        "start = 2020-03-01, or write the time as a number."
    )


def misread_dates(value: object, calendar: Calendar | None) -> list[str]:
    """The valid dates in a text, or in a table or list of texts, that the parser would read as arithmetic.

    These are dates such as 23/03/2020, and also ISO dates if the model has no calendar.
    """
    if not isinstance(value, str):
        return [text for item in texts_in(value) for text in misread_dates(item, calendar)]
    text = plain(value)
    return [*filter(as_date, () if calendar else _ISO.findall(text)), *filter(is_date, _NON_ISO.findall(text))]


def date_marker(calendar: Calendar | None) -> Callable[[str], Expr | None]:
    """A date reader for the parser that turns each of the `misread_dates` into a symbol, for `is_a_time`."""
    read = calendar.time_in_text if calendar else lambda _: None
    return lambda text: symbol(text) if misread_dates(text, calendar) else read(text)


def misread_date_error(text: str) -> InputError:
    """The error for one of the `misread_dates` that the model uses as a time."""
    if as_date(text):
        return no_calendar(text)
    return InputError(
        f"{quoted(text)} looks like a date, and would be read as arithmetic. Write a date as year-month-day, such as "
        "2020-03-23, or put spaces round the signs of a calculation."
    )


def is_a_time(name: Expr, roots: Iterable[Expr], moments: Iterable[Expr]) -> bool:
    """Whether the symbol `name` is used as a time.

    It is if it sets one of the event times `moments`, or if an expression in `roots` compares it with t or subtracts
    one from the other. Each node gets two bits: 1 if its value carries t, and 2 if its value carries `name`.
    """
    meets_t = False

    def rule(node: Expr, inner: list[int]) -> int:
        nonlocal meets_t
        meets_t |= node.op in (*COMPARISONS, "sub", "min", "max") and {1, 2} == {kind & 1 or kind for kind in inner}
        return inner[0] | inner[-1] | inner[len(inner) // 2] if node.op in _TIME_PRESERVING else 0

    kinds = {name: 2, TIME: 1}
    fold(roots, rule, kinds)
    return any(kind & 2 for kind in fold(moments, rule, kinds)) or meets_t
