"""The types that hold a table's cells, and the matching of column names and of --where values."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nsfd_core.errors import InputError, listing, quoted, unknown

_IGNORED = re.compile(r"[\s_.-]+")

UNSAVED = "=…"  # stands for a formula that has no saved result
ERROR = re.compile(rf"#N/A|#[A-Z][A-Z/0_]+[!?]|Err:\d+|{UNSAVED}")

Row = tuple[int, list[str]]  # a row's number in the file, from 1, and its cells
Block = tuple[tuple[int, int], tuple[int, int]]  # merged cells: the (row, column) of the first and last, from 0


class Sheet(NamedTuple):
    """The cells of a worksheet as its reader gives them, and the numbers of its `hidden` rows, from 1."""

    rows: list[list[Any]]
    merged: list[Block]
    hidden: Container[int]


class Typed(str):
    """A cell that a workbook holds as a number, so that its decimal mark is in no doubt."""


class Covered(Typed):
    """A workbook cell hidden under a merged number. It repeats the number if that is above it, and is else empty."""


class Failed(str):
    """A cell of a workbook that holds an error, such as #DIV/0!."""


@dataclass
class Column:
    """A column's cells, as text or Python numbers, with the number of each cell's row in the file for messages.

    If `across` is true, the dates run along the file's rows. The Column is then a row of the file, and `rows` holds
    column numbers.
    """

    name: str
    cells: list[Any]
    rows: Sequence[int]
    across: bool = False

    def place(self, k: int) -> str:
        return place(self.rows[k], self.name, self.across)

    def part(self, kept: Sequence[int]) -> Column:
        return Column(self.name, [self.cells[k] for k in kept], [self.rows[k] for k in kept], self.across)


@dataclass
class Table:
    """The columns that were asked for, before their cells are interpreted.

    Attributes:
        source: The file's name, for messages.
        time: The column of times.
        observed: The wanted columns, in the order in which they were asked for.
        separator: The character between cells, which hints at the decimal mark.
        notes: The warnings so far.
        others: A function that gives the remaining columns, which only warnings and errors need.
        labels: The column of labels for each stratum that was asked for.
        hidden: The numbers of the rows that a workbook hides.
    """

    source: str
    time: Column
    observed: list[Column]
    separator: str = ","
    notes: list[str] = field(default_factory=list)
    others: Callable[[], list[Column]] = list
    labels: dict[str, Column] = field(default_factory=dict)
    hidden: Container[int] = ()

    def keep(self, kept: Sequence[int]) -> None:
        self.time, *self.observed = (column.part(kept) for column in (self.time, *self.observed))
        self.labels = {name: column.part(kept) for name, column in self.labels.items()}
        others = self.others
        self.others = lambda: [column.part(kept) for column in others()]


class Request(NamedTuple):
    """What to read from a table. The fields are the arguments of `read_table`."""

    wanted: Sequence[str]
    time: str | None
    where: Mapping[str, Sequence[Any]]
    dates: str | None
    strata: Sequence[str] = ()


def place(row: int, column: str, across: bool) -> str:
    return f"column {row}, row {quoted(column)}" if across else f"row {row}, column {quoted(column)}"


@functools.lru_cache(maxsize=1024)
def key(name: str) -> str:
    """A name without case, spaces or punctuation, so that "In Bed", "in_bed" and "IN-BED" match."""
    return _IGNORED.sub("", unicodedata.normalize("NFKC", name).casefold())


def position(name: str, header: Sequence[str]) -> int:
    """The index of the column called `name`: by an exact match, or else by its `key`."""
    found = [k for k, title in enumerate(header) if title == name]
    found = found or [k for k, title in enumerate(header) if key(title) == key(str(name))]
    if len(found) > 1:
        raise InputError(f"columns {listing(str(k + 1) for k in found)} are each called {quoted(name)}. Rename one.")
    if not found:
        raise unknown("column", name, [quoted(title)[1:-1] for title in header if title])
    return found[0]


def positions(names: Iterable[str], header: Sequence[str]) -> dict[str, int]:
    """The index of each of the `names` that is in the header. The others are left out."""
    return {name: position(name, header) for name in names if key(name) in map(key, header)}


def read_where(where: Any) -> dict[str, list[Any]]:
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise InputError('where maps columns to the values that pick the rows, such as {"region": "North"}.')
    many = (list, tuple, set)
    return {str(name): list(values) if isinstance(values, many) else [values] for name, values in where.items()}


def label(cell: Any) -> str:
    """A cell as stripped text, which is empty for None and for pandas' missing values."""
    text = "" if cell is None else str(cell).strip()
    return "" if text in ("nan", "<NA>") else text


def matching(labels: Iterable[str], value: Any) -> set[str]:
    """The label that equals `value`; or else all that equal it as a number, or apart from case and spacing."""
    text, known = label(value), set(labels)
    return {text} if text in known else {other for other in known if _loosely(other) == _loosely(text)}


def _loosely(text: str) -> object:
    try:
        return float(text)
    except ValueError:
        return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", text).casefold()).rstrip(".")


def picked(
    header: Sequence[str], cells: Callable[[int], Sequence[Any]], where: Mapping[str, Any], times: Sequence[Any] = ()
) -> list[int]:
    """The indices of the rows that have, in each column of `where`, one of the values given for that column.

    `cells(k)` gives column k. If the rows' `times` are given, another spelling of a value matches too, unless it has a
    time in common with the exact spelling, which shows that it is a different label.
    """
    kept: list[int] | None = None
    for name, values in where.items():
        labels = list(map(label, cells(position(name, header))))
        rows = range(len(labels)) if kept is None else kept
        there, chosen = dict.fromkeys(labels[k] for k in rows), set[str]()
        for value in values or [None]:
            if not (found := matching(there, value)):
                among = "" if kept is None else " among those that the earlier --where flags select"
                shown = [quoted(text)[1:-1] or '""' for text in there]
                raise InputError(
                    f"--where {quoted(f'{name}={label(value)}')} matches no row{among}: "
                    f"{unknown('value', label(value), shown)}"
                )
            if times and (alike := {text for text in there if _loosely(text) == _loosely(label(value))} - found):
                taken = {str(times[k]) for k in rows if labels[k] in found}
                found |= alike - {labels[k] for k in rows if str(times[k]) in taken}
            chosen |= found
        kept = [k for k in rows if labels[k] in chosen]
    return kept or []


def where_flag(name: str, value: str) -> str:
    """The flag --where NAME=VALUE, quoted as a shell needs it."""
    text = quoted(f"{name}={value}")
    return f"--where {text[1:-1] if re.fullmatch(r'[-+=./A-Za-z0-9_]+', text[1:-1]) else text}"
