"""The cells of the wanted columns, from a file as people save it, a mapping or a data frame."""

from __future__ import annotations

import contextlib
import csv
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from nsfd_core.errors import InputError, listing, located, quoted, unknown
from nsfd_core.storage import read_text

MAX_BYTES = 20_000_000
_TITLE_LINES = 200  # how far down the header may stand
_SEPARATORS = ",;\t| "
_IGNORED = re.compile(r"[\s_.-]+")
_DIGIT = re.compile(r"\d")
NO_ROW = re.compile(r"\s*(?:```|#(?:\s|$)|[-:| ]*$)")  # a code fence, a comment, or the rule under a header
_TIME_WORD = re.compile(r"t|(?:time|day|date|week|month|year|hour)s?")
_ROW_NUMBERS = ("", "id", "index", "row", "unnamed:0")

Row = tuple[int, list[str]]


@dataclass
class Column:
    """Cells as text or as Python's numbers, each with the row in which its owner would look for it."""

    name: str
    cells: list[Any]
    rows: Sequence[int]

    def place(self, k: int) -> str:
        return f"row {self.rows[k]}, column {quoted(self.name)}"


@dataclass
class Table:
    source: str
    time: Column
    observed: list[Column]
    separator: str = ","
    notes: list[str] = field(default_factory=list)


def read_table(data: Any, wanted: Sequence[str], time: str | None) -> Table:
    """The `wanted` columns of `data`, and its times: the column named `time`, or else the first."""
    if not isinstance(data, str | os.PathLike):
        with located("data"):
            return _from_columns(data, wanted, time)
    source = os.fspath(data)
    if source.lower().endswith((".xlsx", ".xls", ".ods")):
        raise InputError(f"{source} is a spreadsheet's own format. Save the sheet as CSV.")
    lines = read_text(source, MAX_BYTES).split("\n")
    with located(source):
        return _from_lines(source, lines, wanted, time)


def _key(name: object) -> str:
    """What "In Bed", "in_bed" and "IN-BED" have in common."""
    return _IGNORED.sub("", unicodedata.normalize("NFKC", str(name)).casefold())


def position(name: str, header: Sequence[str]) -> int:
    found = [k for k, title in enumerate(header) if title == name]
    found = found or [k for k, title in enumerate(header) if _key(title) == _key(name)]
    if len(found) > 1:
        raise InputError(f"columns {listing(str(k + 1) for k in found)} are each called {quoted(name)}. Rename one.")
    if not found:
        raise unknown("column", name, [quoted(title)[1:-1] for title in header if title])
    return found[0]


def _choose(header: Sequence[str], present: Sequence[int], wanted: Sequence[str], time: str | None) -> list[int]:
    """Where the time stands, and then each wanted column."""
    places = [position(name, header) for name in wanted]
    if len(set(places)) < len(places):
        raise InputError(f"one column is observed twice, among {listing(map(quoted, wanted))}. Keep one.")
    others = [k for k in present if k not in places]
    if time is not None:
        others = [position(time, header)]
        if others[0] in places:
            raise InputError(f"the column {quoted(time)} is both the time and observed. Name another with --time.")
    elif not others:
        raise InputError("there is no column of times beside the observed ones. Add one, as the first column.")
    elif len(others) > 1 and present[0] in places:
        timelike = [k for k in others if _TIME_WORD.fullmatch(_key(header[k]))]
        if len(timelike) != 1:
            raise _which_time("is observed", [header[k] for k in others])
        others = timelike
    elif len(others) > 1 and _key(header[others[0]]) in _ROW_NUMBERS:
        raise _which_time("may only number the rows", [header[k] for k in others])
    return [others[0], *places]


def _which_time(cause: str, titles: Sequence[str]) -> InputError:
    choices = listing(quoted(title) for title in titles if title)
    return InputError(f"the first column {cause}. Name the column of times with --time: one of {choices}.")


def _passed_over(header: Sequence[str], places: Sequence[int], times: Column) -> list[str]:
    """A caveat if the times only count the rows, under a title such as "No.", and another column is named for time."""
    if _TIME_WORD.fullmatch(_key(times.name)):
        return []
    rivals = [title for k, title in enumerate(header) if k not in places and _TIME_WORD.fullmatch(_key(title))]
    if not (rivals and any(all(str(c) == str(k) for k, c in enumerate(times.cells, first)) for first in (0, 1))):
        return []
    return [
        f"the times are taken from {quoted(times.name)}, which may only number the rows, "
        f"and not from {quoted(rivals[0])}. Name the column of times with --time."
    ]


def _from_columns(data: Any, wanted: Sequence[str], time: str | None) -> Table:
    if hasattr(data, "to_frame") and not hasattr(data, "columns"):  # a series
        data = data.to_frame()
    titles = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "columns", None)
    if titles is None and not hasattr(data, "keys"):
        raise InputError('give a file\'s path, a data frame, or columns such as {"day": [1, 2], "cases": [3, 8]}.')
    columns = [(str(title), data[title]) for title in (data.keys() if titles is None else titles)]
    index = getattr(data, "index", None)
    if getattr(index, "name", None) or str(getattr(index, "dtype", "")).startswith(("date", "period", "float")):
        columns.insert(0, (str(getattr(index, "name", None) or "time"), index))
    elif len(columns) == len(wanted) and hasattr(index, "dtype"):
        raise InputError('there is no column of times. If the index holds them, name it: data.rename_axis("t").')
    header, chosen = [title for title, _ in columns], []
    for k in (places := _choose(header, range(len(columns)), wanted, time)):
        title, cells = columns[k]
        if isinstance(cells, str | dict | set) or not hasattr(cells, "__len__") or getattr(cells, "ndim", 1) != 1:
            raise InputError(f"the column {quoted(title)} is not a list of values. Give one value for each time.")
        # tolist would turn NumPy's dates into counts of nanoseconds
        plain = getattr(getattr(cells, "dtype", None), "kind", "O") in "fiu"
        chosen.append(Column(title, cells.tolist() if plain else list(cells), range(1, len(cells) + 1)))
    if len({len(column.cells) for column in chosen}) > 1:
        sizes = listing(f"{quoted(column.name)} has {len(column.cells)}" for column in chosen)
        raise InputError(f"the columns differ in length: {sizes}. Fill the gaps with None.")
    return Table("data", chosen[0], chosen[1:], notes=[] if time else _passed_over(header, places, chosen[0]))


def split_rows(lines: Sequence[str], separator: str, strict: bool = False) -> Iterator[Row]:
    """The rows that hold anything, each with the line on which it begins."""
    text = [line.expandtabs().strip() for line in lines] if separator == " " else lines
    reader = csv.reader((line + "\n" for line in (*text, "")), delimiter=separator, skipinitialspace=True)
    number = 1
    with contextlib.suppress(csv.Error):  # a cell too long to be one
        for cells in reader:
            if reader.line_num > len(lines):  # only an open quote takes a row into the added line
                break
            if any(cells := [cell.strip() for cell in cells]):
                yield number, cells
            number = reader.line_num + 1
    if strict and number <= len(lines):
        raise InputError(f"row {number} has a quote that is never closed, or a cell of no sensible length. Mend it.")


def _find_header(lines: Sequence[str], names: Sequence[str]) -> tuple[str, Row]:
    """The separator, and the last row with all the `names` before their numbers begin."""
    top = [line.removeprefix("#") for line in lines[:_TITLE_LINES]]
    if not any(line.strip(_SEPARATORS) for line in top):
        raise InputError('the file is empty. It needs a row of column names, such as "day,cases", and rows of data.')
    keys = {_key(name) for name in names}
    lone = None
    for separator in _SEPARATORS:
        header = None
        for number, cells in split_rows(top, separator):
            if header and sum(bool(_DIGIT.search(cell)) for cell in cells) > 1:
                break
            folded = [_key(cell) for cell in cells]
            if keys.issubset(folded) and len(cells) > 1:
                header = (number, cells)
            elif keys.issubset(folded):
                lone = (number, cells)
        if header:
            return separator, header
    return (",", lone) if lone else _likely_header(top)


def _likely_header(lines: Sequence[str]) -> tuple[str, Row]:
    """The widest row that stands just above numbers, so that a message can offer its names."""
    options = []
    for separator in _SEPARATORS:
        rows = list(split_rows(lines, separator))
        titles = list(itertools.takewhile(lambda row: not any(_DIGIT.match(c) for c in row[1][:1]), rows))
        if titles:
            options.append((separator, titles[-1]))
    if not options:
        raise InputError('no row names the columns. Put the names above the data, such as "day,cases".')
    return max(options, key=lambda option: len(option[1][1]) if option[0] != " " else min(len(option[1][1]), 1.5))


def _from_lines(source: str, lines: Sequence[str], wanted: Sequence[str], time: str | None) -> Table:
    separator, (top, header) = _find_header(lines, [*wanted, *filter(None, [time])])
    rows = [
        row for row in split_rows(lines, separator, strict=True) if row[0] > top and not NO_ROW.match(lines[row[0] - 1])
    ]
    present = [k for k, title in enumerate(header) if title or any(k < len(c) and c[k] for _, c in rows)]
    places = _choose(header, present, wanted, time)
    notes = []
    if rows and not _DIGIT.search("".join(rows[0][1])):
        notes.append(f"{source}: row {rows.pop(0)[0]} holds no number, so it is taken for a row of units.")
    named = max(k for k, title in enumerate(header) if title) + 1
    usual = max(len(header), min((len(cells) for _, cells in rows), default=0))
    for number, cells in rows:
        if len(cells) != named:
            # Cells may have slipped into other columns.
            spare = cells[max(named - (len(cells) > usual), max(places) + 1) :]
            split = separator == "," and any(cell.isdigit() for cell in spare)
            if split or any(cells[len(header) :]) or separator == " ":
                remedy = 'Put quotes round a number that holds a comma, as in "1,5".' if split else "Make them agree."
                raise InputError(f"row {number} has {len(cells)} cells under {named} column names. {remedy}")
            cells += [""] * (len(header) - len(cells))
    numbers = [number for number, _ in rows]
    times, *observed = (Column(header[k] or str(k + 1), [cells[k] for _, cells in rows], numbers) for k in places)
    notes += [] if time else [f"{source}: {note}" for note in _passed_over(header, places, times)]
    return Table(source, times, observed, separator, notes)
