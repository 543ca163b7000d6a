"""Reading a column of dates or of numbered weeks. All its dates must have the same order of day, month and year."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.parser import plain
from nsfd_core.tables.columns import Column, key, label
from nsfd_core.tables.numbers import all_plain, readings
from nsfd_core.tables.zones import with_plain_offset, zone

ORDERS = ("dmy", "mdy", "ymd")
WEEKS = {"yw": "ISO 8601", "mmwr": "the CDC's calendar"}
FORMS = (*ORDERS, *WEEKS)
UNITS = {"hours": timedelta(hours=1), "days": timedelta(1), "weeks": timedelta(7), "years": timedelta(365.25)}
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d")
_FIGURES = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,4}) ?([-./]) ?(\d\d?) ?\2 ?(\d{1,4})\.?(?:[ T,]+(\d.*))?")
_SPELLED = re.compile(r"(?i).*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}")
_SEASON = re.compile(r"(\d{4})[-/](\d\d|\d{4})")
_WEEK = re.compile(r"(?i)(\d{4})(?:[-/_. ]*(?:week|wk|kw|ew|w)[-_ ]*|[-/_ ]|(?=\d\d$))(\d\d?)")
_ISO_WEEK = re.compile(r"\d{4}-?W\d\d")
_WEEK_TITLE = re.compile(r"(?i)week|wk|woche|sema[in]|settiman|(?<![a-z])(?:kw|yw)(?![a-z])")
_YEAR_APART = re.compile(r"(?:current)?(?:iso|epi|mmwr|cdc|melde)?(?:year|yr|jahr|ann[eé]e|a[nñ]n?o)")
_WEEK_APART = re.compile(
    r"(?:iso|epi|mmwr|cdc|melde|kalender)?(?:week(?:no|number)?|wk|woche|kw|semaine|semana|settimana)"
)
_BARE_WEEK = re.compile(r"(?i)(?:week|wk|kw|ew|w)? ?(\d\d?)(?:\.0)?")
_CDC_TITLE = re.compile(r"(?i)epi|mmwr|cdc")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
_MONTH_TITLE = re.compile(r"(?i)mon|mois|mes")


def holds_dates(column: Column) -> bool:
    """Whether the column holds dates: most cells are not numbers, or all are like 20200131."""
    if all(_COMPACT.fullmatch(str(cell)) for cell in column.cells):
        return True
    return not all_plain(column.cells) and 2 * sum(not readings(cell) for cell in column.cells) > len(column.cells)


def read_dates(column: Column, order: str | None) -> tuple[list[datetime], str | None]:
    """The dates, and the order in which they are written if only one fits them all."""
    if order in WEEKS:
        days = _dates(column.cells, order)
        if None in days:
            raise _no_week(column, days.index(None), order)
        return list(filter(None, days)), order
    seasons = (_SEASON.fullmatch(plain(str(cell)).strip()) for cell in column.cells)
    if all(season and (int(season[2]) - int(season[1])) % 100 == 1 for season in seasons):
        raise InputError(
            f"the times in {quoted(column.name)}, such as {quoted(column.cells[0])}, look like seasons of two years. "
            "Write each as one year, or as a date in full."
        )
    if not order and (weeks := _bare_weeks(column)) and (max(weeks) > 12 or _WEEK_TITLE.search(column.name)):
        raise InputError(
            f"the times in {quoted(column.name)}, such as {quoted(column.cells[weeks.index(max(weeks))])}, look like "
            "a year and a week. If they are, give --dates yw, or --dates mmwr for the CDC's weeks. For a year and a "
            "month, give --dates ymd."
        )
    tried = {name: _dates(column.cells, name) for name in ([order] if order else ORDERS)}
    fitting = {name: list(filter(None, dates)) for name, dates in tried.items() if all(dates)}
    if not fitting:
        name, dates = min(tried.items(), key=lambda item: item[1].count(None))
        k = dates.index(None)
        if _ISO_WEEK.fullmatch(str(column.cells[k])):
            raise _no_week(column, k, "yw")
        like = f" in the order {name}" if _FIGURES.fullmatch(str(column.cells[k])) else ""
        raise InputError(
            f"{column.place(k)}: {quoted(column.cells[k])} is not a date{like}, nor a number. Write dates in full, "
            "such as 2020-01-31, or name another column of times with --time."
        )
    # 22/01/20 and 23/01/20 could be a year apart in the order ymd, but the reading with the shorter span is meant.
    if "ymd" in fitting and any(_span(dates) < _span(fitting["ymd"]) for dates in fitting.values()):
        del fitting["ymd"]
    (name, chosen), *others = fitting.items()
    for other, rival in others:
        for k in (k for k in range(len(chosen)) if chosen[k] != rival[k]):
            raise InputError(
                f"{column.place(k)}: {quoted(column.cells[k])} could be {chosen[k]:%d %B %Y} or {rival[k]:%d %B %Y}, "
                f"and no other date tells which. Settle it with --dates {name} or --dates {other}."
            )
    return chosen, None if others else name


def _dates(cells: list[Any], order: str) -> list[datetime | None]:
    """Each cell as a date, or None. Equal cells are parsed once, since a long table repeats each date many times."""
    known: dict[str, datetime | None] = {}
    return [known[text] if (text := str(c)) in known else known.setdefault(text, _date(c, order)) for c in cells]


def year_and_week(cell: Any) -> tuple[int, int] | None:
    match = _WEEK.fullmatch(plain(str(cell)).strip())
    return (int(match[1]), int(match[2])) if match and 1 <= int(match[2]) <= 53 else None


def year_and_week_among(header: Sequence[str]) -> tuple[int, int] | None:
    """The indices of a year column and a week column, if the header has both. The shortest such titles are chosen."""
    keys = sorted((len(key(title)), k, key(title)) for k, title in enumerate(header))
    years, weeks = ([k for _, k, title in keys if form.fullmatch(title)] for form in (_YEAR_APART, _WEEK_APART))
    return (years[0], weeks[0]) if years and weeks else None


def with_years(weeks: Sequence[Any], years: Sequence[Any]) -> list[str]:
    """Join each week number to its year, as in "2021-5". Other cells are left as they are."""
    pairs = ((label(year).removesuffix(".0"), label(week)) for year, week in zip(years, weeks, strict=True))
    return [f"{y}-{bare[1]}" if y and (bare := _BARE_WEEK.fullmatch(week)) else week or y for y, week in pairs]


def _bare_weeks(column: Column) -> list[int]:
    """The week numbers, if every cell could be a year and a week but is not in ISO's form 2021-W05; otherwise []."""
    if not year_and_week(column.cells[0]) or _ISO_WEEK.fullmatch(str(column.cells[0])):
        return []
    found = [year_and_week(cell) for cell in column.cells]
    return [pair[1] for pair in found if pair] if all(found) else []


def month_or_week(column: Column, order: str | None) -> Iterator[str]:
    """A warning about times such as 2021-05, which may be a month, an ISO week or a week of the CDC's calendar.

    Months are queried if neither the column's title nor a change of year confirms them. ISO weeks are queried if the
    title or a missing week 53 suggests the CDC's.
    """
    unsure = order is None and _bare_weeks(column) and not _MONTH_TITLE.search(column.name)
    if unsure and len({str(cell).strip()[:4] for cell in column.cells}) == 1:
        yield (
            f"times such as {quoted(column.cells[0])} are read as a year and a month. "
            "If they are weeks, give --dates yw; --dates ymd confirms the months."
        )
    if order != "yw" and (order in WEEKS or not _ISO_WEEK.fullmatch(str(column.cells[0]))):
        return
    weeks = set(filter(None, map(year_and_week, column.cells)))
    lacking = [y for y, w in weeks if w == 52 and (y + 1, 1) in weeks and (y, 53) not in weeks]
    if long_years := [year for year in lacking if _week(year, 53, "yw") and not _week(year, 53, "mmwr")]:
        yield (
            f"{long_years[0]} has a week 53 by ISO 8601, and the data have none. If these are the CDC's weeks, "
            "give --dates mmwr."
        )
    elif _CDC_TITLE.search(column.name):
        yield (
            f"the weeks in {quoted(column.name)} are read as ISO 8601's, which begin on Monday. If they are the "
            "CDC's, which begin on Sunday, give --dates mmwr."
        )


def _week(year: int, week: int, form: str) -> datetime | None:
    """The first day of a week, or None if the year has no such week.

    In both calendars week 1 contains 4 January. ISO weeks begin on Monday, and the CDC's on Sunday.
    """
    if not 1 < year < 9999:
        return None
    fourth = datetime(year, 1, 4)
    day = fourth + timedelta(7 * (week - 1) - (fourth.weekday() + (form == "mmwr")) % 7)
    return day if (day + timedelta(3)).year == year else None


def _no_week(column: Column, k: int, form: str) -> InputError:
    cell = column.cells[k]
    cause, other = "is not a year and a week", "mmwr" if form == "yw" else "yw"
    if pair := year_and_week(cell):
        cause = f"is no week of {WEEKS[form]}, by which {pair[0]} has 52 weeks"
    remedy = (
        f"It is a week of {WEEKS[other]}. For that calendar, give --dates {other}."
        if _date(cell, other)
        else "Write it like 2021-05 or 2021-W05, or name another column of times with --time, or write dates and "
        f"leave out --dates {form}."
    )
    return InputError(f"{column.place(k)}: {quoted(cell)} {cause}. {remedy}")


def is_date(cell: Any) -> bool:
    return any(_date(cell, order) for order in ORDERS)


def is_time(cell: Any) -> bool:
    """Whether the cell could be a time: a number, a date, or a year and a week."""
    return any(map(str.isdigit, str(cell))) and bool(readings(cell) or is_date(cell) or year_and_week(cell))


def read_start(start: Any, order: str | None, flag: str = "--start") -> datetime:
    """The date given to a flag such as --start. It may be written in the same `order` as the table's dates."""
    found = {date for name in ([order] if order else ORDERS[:2]) if (date := _date(start, name))}
    if order in WEEKS and not found:
        return read_start(start, None, flag)
    if len(found) != 1:
        raise InputError(f"the times are dates, and {flag} is {quoted(start)}. Write it as a date like 2020-01-31.")
    return found.pop()


def elapsed(date: datetime, origin: datetime) -> timedelta:
    """The time from `origin` to `date`. If only one has a time zone, the other is taken to be in the same zone."""
    if date.utcoffset() is None or origin.utcoffset() is None:
        return date.replace(tzinfo=None) - origin.replace(tzinfo=None)
    return date - origin


def _span(dates: list[datetime]) -> timedelta:
    return abs(elapsed(dates[-1], dates[0]))


def _date(cell: Any, order: str) -> datetime | None:
    """The cell as a date, or None. `order` is ignored if the cell shows its order, as 2020-01-31 and 31 Jan 2020 do."""
    if order in WEEKS:
        return _week(*pair, order) if (pair := year_and_week(cell)) else None
    text = plain(str(getattr(cell, "start_time", cell))).strip()  # a pandas Period gives its start
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text)
    text = _EAST_ASIAN.sub(lambda day: f"{day[1]}-{day[2]}-{day[3] or 1}", with_plain_offset(text))
    with contextlib.suppress(ValueError, OverflowError):
        if match := _FIGURES.fullmatch(text):
            parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
            if len(parts["y"]) in (2, 4):
                year = int(parts["y"]) if len(parts["y"]) == 4 else _full_year(int(parts["y"]))
                day = datetime(year, int(parts["m"]), int(parts["d"]))
                return _parse(f"{day.date()} {match[5]}") if match[5] else day
        elif len(text) < 80 and _SPELLED.fullmatch(text):
            date = _parse(text, yearfirst=order == "ymd" and not re.search(r"\d{4}", text))
            return date if re.search(r"\d{4}", text) else date.replace(year=_full_year(date.year % 100))
    return None


def _full_year(digits: int) -> int:
    """The year that two digits stand for. Data come from the past, so it is at most next year."""
    return 2000 + digits if 2000 + digits <= datetime.now().year + 1 else 1900 + digits


def _parse(text: str, yearfirst: bool = False) -> datetime:
    from dateutil.parser import parse

    # dateutil fills what is missing from the default, so two defaults show whether the year was given.
    first, second = (
        parse(text, default=datetime(year, 1, 1), yearfirst=yearfirst, tzinfos=zone) for year in (2000, 2004)
    )
    if first.year != second.year:
        raise ValueError(text)
    return first
