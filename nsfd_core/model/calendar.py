"""The calendar, by which a date stands for a time; and dates that stand where there is none."""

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
_OTHER = re.compile(rf"(?<![\w.]){OTHER_DATE}")
_PADDED = re.compile(r"\d{4}-\d\d-\d\d.*")
_IN_PLACE = ("add", "sub", "neg", "min", "max", "where", "floor", "ceil")  # a time is still a time after these


@dataclass(frozen=True)
class Calendar:
    start: datetime  # of t = 0
    unit: str = "days"

    def time(self, moment: datetime) -> float:
        return elapsed(moment, self.start) / UNITS[self.unit]

    def time_in_text(self, text: str) -> Expr | None:
        """For the parser."""
        moment = as_date(text)
        if moment is None and _PADDED.fullmatch(text):
            raise InputError(f"there is no date {quoted(text)}. Write year-month-day, or put spaces in a subtraction.")
        return None if moment is None else const(self.time(moment))

    def dates(self, t: Any) -> Any:
        """In the start's time zone, to the second, or as days if they all are; NaT if six thousand years away."""
        origin = np.datetime64(self.start.replace(tzinfo=None), "s")
        seconds = np.rint(np.asarray(t, float) * UNITS[self.unit].total_seconds())
        moments = origin + np.where(abs(seconds) < 2e11, seconds, np.nan).astype("m8[s]")
        days = moments.astype("M8[D]")
        return days if np.array_equal(days, moments) else moments

    def by_months(self, t: Any, length: float) -> Any:
        """If the times lie whole months apart, those that follow at that distance for at least `length`; else None."""
        days = self.dates(np.asarray(t) + timedelta(hours=1) / UNITS[self.unit]).astype("M8[D]")  # summer time
        months = days.astype("M8[M]")
        gaps = np.sort(np.diff(months)).astype(int)
        if not len(gaps) or gaps[0] < 1 or len(set(np.diff(t))) == 1 and (days[1] - days[0]).astype(int) % 7 == 0:
            return None

        def day_of(month: Any, day: int) -> Any:
            return np.minimum(month.astype("M8[D]") + day, (month + 1).astype("M8[D]") - 1)

        for day in (30, int((days - months).astype(int).max())):  # the last of each month, or one day of it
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
        raise InputError("it needs the date of t = 0, such as start = 2020-03-01.")
    check_keys(table, ("start", "unit"))
    if (unit := table.get("unit", "days")) not in tuple(UNITS):
        raise unknown("unit", unit, UNITS)
    return Calendar(start.replace(tzinfo=None, microsecond=0), unit)


def as_date(value: object) -> datetime | None:
    """A date of Python's, NumPy's or pandas's, or text that is a whole ISO date."""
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
    """A number, or a date."""
    if (moment := as_date(value)) is None:
        return as_number(value)
    if calendar is None:
        raise no_calendar(moment.isoformat().removesuffix("T00:00:00"))
    return calendar.time(moment)


def as_times(values: Any, calendar: Calendar | None) -> Any:
    """`values` with its dates as times, if it holds any."""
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


def unread_dates(value: object, calendar: Calendar | None) -> list[str]:
    """The real dates that would be taken for arithmetic, in a text or in any table or list of texts."""
    if not isinstance(value, str):
        return [text for item in texts_in(value) for text in unread_dates(item, calendar)]
    text = plain(value)
    return [*filter(as_date, () if calendar else _ISO.findall(text)), *filter(is_date, _OTHER.findall(text))]


def marking(calendar: Calendar | None) -> Callable[[str], Expr | None]:
    """For the parser: each unread date as a symbol, to see whether it stands for a time."""
    read = calendar.time_in_text if calendar else lambda _: None
    return lambda text: symbol(text) if unread_dates(text, calendar) else read(text)


def unread(text: str) -> InputError:
    if as_date(text):
        return no_calendar(text)
    return InputError(
        f"{quoted(text)} looks like a date, and would be read as arithmetic. Write a date as year-month-day, such as "
        "2020-03-23, or put spaces round the signs of a calculation."
    )


def is_a_time(name: Expr, roots: Iterable[Expr], moments: Iterable[Expr]) -> bool:
    """Whether that symbol is one of the `moments`, or is compared with t or taken from it in the `roots`."""
    met = False

    def rule(node: Expr, inner: list[int]) -> int:
        nonlocal met
        met |= node.op in (*COMPARISONS, "sub", "min", "max") and {1, 2} == {kind & 1 or kind for kind in inner}
        return inner[0] | inner[-1] | inner[len(inner) // 2] if node.op in _IN_PLACE else 0

    kinds = {name: 2, TIME: 1}
    fold(roots, rule, kinds)
    return any(kind & 2 for kind in fold(moments, rule, kinds)) or met
