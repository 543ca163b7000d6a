"""Time zones as loggers and spreadsheets write them: GMT+2, or an abbreviation such as EDT."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta, timezone, tzinfo

from nsfd_core.errors import listing, quoted
from nsfd_core.expr.parser import plain

# dateutil reads GMT+2 as POSIX does, as two hours behind. In data it means two hours ahead.
_OFFSET = re.compile(r"(?i)\(?(?<![a-z/])(?:GMT|UTC?) ?([-+]) ?(\d\d?):?([0-5]\d)?(?![\d.])\)?")
_NAME_AFTER_OFFSET = re.compile(r"([-+]\d\d:?\d\d) ?(?:\([^()]*\)|[A-Z]{3,5})$")  # as in +0200 (CEST) or +0200 CEST

_HOURS = {
    "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3,
    "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9,
    "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
    "NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5,
    "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip
# These abbreviations also name zones in Asia, unless the column has their other season's name too.
_SETTLED_BY = {"CST": {"CDT"}, "AST": {"ADT"}, "BST": {"GMT", "UTC"}}


class _Unknown(tzinfo):
    """A zone whose offset is not known. Its times are treated like times without a zone."""

    def __init__(self, name: str = "") -> None:
        self.name = name

    def tzname(self, moment: datetime | None) -> str:
        return self.name

    def utcoffset(self, moment: datetime | None) -> None:
        return None

    dst = utcoffset


def with_plain_offset(text: str) -> str:
    """The text with an offset such as GMT+2 rewritten as +02:00, and any zone name after the offset removed."""
    text = _OFFSET.sub(lambda offset: f" {offset[1]}{offset[2]:0>2}:{offset[3] or '00'}", text)
    return _NAME_AFTER_OFFSET.sub(r"\1", text)


def in_zone_of_title(moments: list[datetime], title: str) -> list[datetime]:
    """Apply a zone that is given only in the column's title, as data loggers do: "Date Time, GMT+02:00"."""
    if not (offset := _OFFSET.search(plain(title))) or int(offset[2]) > 14:
        return moments
    offset_zone = timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    return [moment if moment.tzinfo else moment.replace(tzinfo=offset_zone) for moment in moments]


def zone(name: str | None, seconds: int | None) -> tzinfo | None:
    """The `tzinfos` callback for dateutil, which by itself knows only the abbreviations of the machine's zone."""
    if seconds is not None:
        return timezone(timedelta(seconds=seconds))
    if name in _HOURS:
        return timezone(timedelta(hours=_HOURS[name]), name)
    return _Unknown(name) if name else None


def doubtful_zones(moments: Sequence[datetime]) -> Iterator[str]:
    """A warning if times in different zones are compared, and the offset of one is not certain."""
    names = {name for moment in moments if (name := moment.tzname())}
    unknown = {name for name in names if name not in _HOURS and not name.startswith("UTC")}
    remedy = "Write each time with its offset, such as 2020-01-31T09:00+08:00."
    if len(names) > 1 and unknown:
        yield f"the time zone {listing(map(quoted, sorted(unknown)))} is not known, so it is ignored. {remedy}"
    for name, others in _SETTLED_BY.items():
        if len(names) > 1 and name in names and names.isdisjoint(others):
            yield f"{name} names several time zones, and is read as UTC{_HOURS[name]:+}. {remedy}"
