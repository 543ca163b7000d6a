"""Finding the header and the wanted columns in a text file, a workbook, a mapping or a data frame."""

from __future__ import annotations

import codecs
import contextlib
import csv
import itertools
import os
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.storage import read_bytes, read_text
from nsfd_core.tables.cells import unlabelled
from nsfd_core.tables.columns import Column, Request, Row, Table, Typed, key, label, picked, position, positions
from nsfd_core.tables.dates import WEEKS, holds_dates, is_date, is_time, with_years, year_and_week_among
from nsfd_core.tables.notes import is_tag_row, is_units_row
from nsfd_core.tables.wide import runs_across, turned

MAX_BYTES = 20_000_000
_TITLE_LINES = 200  # the header must be within this many lines of the top
_SEPARATORS = ",;\t| "
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_DIGIT = re.compile(r"\d")
NO_ROW = re.compile(r"\s*(?:```|#(?:\s|$)|[-:| ]*$)")  # a code fence, a comment, or the rule under a header
_TIME_WORD = re.compile(r"t|(?:time|day|date|week|month|year|hour)s?")
_DATED = re.compile(r"date|datum|fecha|yearweek")
_ROW_NUMBERS = ("", "id", "index", "row", "unnamed:0")


def read_table(
    data: Any,
    wanted: Sequence[str],
    time: str | None,
    where: Mapping[str, Sequence[Any]] | None = None,
    sheet: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    strata: Sequence[str] = (),
) -> Table:
    """The `wanted` columns of `data`, its times, and any columns that are named for the `strata`.

    The times are in the column named `time`, or else the first.
    """
    request = Request(wanted, time, where or {}, dates, strata)
    source = os.fspath(data) if isinstance(data, str | os.PathLike) else None
    if source and source.lower().endswith(_WORKBOOKS):
        return _from_workbook(source, sheet, request)
    if encoding is not None and source is None:
        raise InputError("encoding is for a text file, and these data are already read. Leave it out.")
    if sheet is not None:
        raise InputError(f"--sheet is for a workbook, whose name ends in {listing(_WORKBOOKS)}. Leave it out.")
    if source is None:
        with located("data"):
            return _from_columns(data, request)
    lines = read_text(source, MAX_BYTES).split("\n") if encoding is None else _decoded_lines(source, encoding)
    with located(source):
        return _from_lines(source, lines, request)


def _decoded_lines(path: str, encoding: str) -> list[str]:
    content = read_bytes(path, MAX_BYTES)
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{path}: line {line} is not text in {quoted(encoding)}. Give another --encoding.") from None
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"unknown --encoding {quoted(encoding)}. Give one of Python's names, such as shift_jis, gbk or cp1251."
        ) from None
    return re.split(r"\r\n?|\n", text.removeprefix("\ufeff"))


def may_need_encoding(data: Any) -> bool:
    """Whether `data` is a text file that is not valid UTF-8 or marked as UTF-16, so its encoding was guessed."""
    if not isinstance(data, str | os.PathLike) or os.fspath(data).lower().endswith(_WORKBOOKS):
        return False
    with contextlib.suppress(InputError):
        content = read_bytes(data, MAX_BYTES) if os.path.isfile(data) else b""
        marked = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return not marked and (b"\0" in content or "\ufffd" in content.decode(errors="replace"))
    return False


def is_time_title(title: str) -> bool:
    return bool(_TIME_WORD.fullmatch(key(title)))


def _choose(header: Sequence[str], present: Sequence[int], wanted: Sequence[str], time: str | None) -> list[int]:
    """The index of the time column, and then of each wanted column. `present` lists the columns that may be used."""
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
        timelike = [k for k in others if is_time_title(header[k])]
        if len(timelike) != 1:
            raise _which_time("is observed", [header[k] for k in others])
        others = timelike
    elif len(others) > 1 and key(header[others[0]]) in _ROW_NUMBERS:
        error, title = _which_time("may only number the rows", [header[k] for k in others]), header[others[0]]
        raise InputError(f"{error}" + f" To pick a subject, give --where {title}=VALUE." * (key(title) == "id"))
    return [others[0], *places]


def _which_time(cause: str, titles: Sequence[str]) -> InputError:
    choices = listing(quoted(title) for title in titles if title)
    return InputError(f"the first column {cause}. Name the column of times with --time: one of {choices}.")


def _time_column_warning(header: Sequence[str], places: Sequence[int], times: Column) -> list[str]:
    """A warning if the times were taken from a first column such as "No.", though another is named like a time."""
    if is_time_title(times.name):
        return []
    rivals = [title for k, title in enumerate(header) if k not in places and is_time_title(title)]
    if not rivals or holds_dates(times):
        return []
    return [
        f"the times are taken from {quoted(times.name)}, because it is the first column, "
        f"and not from {quoted(rivals[0])}. Name the column of times with --time."
    ]


def _assembled(
    source: str, header: list[str], present: Sequence[int], column: Callable[[int], Column], request: Request
) -> Table:
    """Choose the columns and apply --where. `column(k)` gives column k, whatever the source."""
    time, year_week = request.time, year_and_week_among(header) if request.dates in WEEKS else None
    if year_week and time is not None and position(time, header) not in year_week:
        year_week = None
    filters = [position(name, header) for name in request.where]
    strata = positions(request.strata, header)
    present = [k for k in present if k not in filters and k not in strata.values()]
    places = _choose(header, present, request.wanted, header[year_week[1]] if year_week else time)
    if not (time or year_week):
        places[0] = _default_time(places[0], [k for k in present if k not in places], header, column, request.where)
    times, *observed = map(column, places)
    if year_week:
        times.cells = with_years(times.cells, column(year_week[0]).cells)
    table = Table(source, times, observed, others=lambda: [column(k) for k in present if k not in places])
    table.labels = {name: column(k) for name, k in strata.items()}
    if request.where:
        table.keep(kept := picked(header, lambda k: column(k).cells, request.where, times.cells))
        table.notes += [f"{source}: {note}" for k in filters for note in unlabelled(column(k), kept, 2)]
    if not (time or year_week):
        table.notes += [f"{source}: {note}" for note in _time_column_warning(header, places, table.time)]
    return table


def _default_time(
    first: int, others: Sequence[int], header: Sequence[str], column: Callable[[int], Column], where: Any
) -> int:
    """The index of the time column, when the user has not named it.

    It is the `first` column, unless that holds names or a single code and exactly one other column is named like a
    time.
    """
    tests = (lambda title: key(title) == "date", lambda title: _DATED.search(key(title)), is_time_title)
    named = next(filter(None, ([k for k in others if test(header[k])] for test in tests)), [])
    if len(named) != 1 or is_time_title(header[first]):
        return first
    candidate = column(first)
    candidate = candidate.part(picked(header, lambda k: column(k).cells, where)) if where else candidate
    labels = set(map(label, candidate.cells))
    if 2 * len(labels) > len(candidate.cells):
        return first
    coded = len(labels) == 1 and not is_date(*labels) and holds_dates(column(named[0]))
    return named[0] if coded or not any(map(is_time, labels)) else first


def _from_columns(data: Any, request: Request) -> Table:
    """The table from a mapping, a structured array, or a pandas frame or series, whose index may hold the times."""
    if hasattr(data, "to_frame") and not hasattr(data, "columns"):  # a pandas Series
        data = data.to_frame()
    titles = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "columns", None)
    if titles is None and not hasattr(data, "keys"):
        raise InputError('give a file\'s path, a data frame, or columns such as {"day": [1, 2], "cases": [3, 8]}.')
    columns = [(str(title), data[title]) for title in (data.keys() if titles is None else titles)]
    index = getattr(data, "index", None)
    if index is not None and getattr(index, "nlevels", 1) > 1:
        columns[:0] = [(label(name), index.get_level_values(k)) for k, name in enumerate(index.names)]
    elif getattr(index, "name", None) or str(getattr(index, "dtype", "")).startswith(("date", "period", "float")):
        columns.insert(0, (str(getattr(index, "name", None) or "time"), index))
    elif len(columns) == len(request.wanted) and hasattr(index, "dtype"):
        raise InputError('there is no column of times. If the index holds them, name it: data.rename_axis("t").')
    sizes: dict[str, int] = {}
    first_row = (next(iter(cells), "") for _, cells in columns if getattr(cells, "ndim", type(cells) is list) == 1)
    tagged = is_tag_row(first_row)

    def column(k: int) -> Column:
        title, cells = columns[k]
        if isinstance(cells, str | dict | set) or not hasattr(cells, "__len__") or getattr(cells, "ndim", 1) != 1:
            raise InputError(f"the column {quoted(title)} is not a list of values. Give one value for each time.")
        sizes[title] = len(cells)
        if len(set(sizes.values())) > 1:
            lengths = listing(f"{quoted(name)} has {size}" for name, size in sizes.items())
            raise InputError(f"the columns differ in length: {lengths}. Fill the gaps with None.")
        # tolist would turn NumPy's dates into counts of nanoseconds
        plain = getattr(getattr(cells, "dtype", None), "kind", "O") in "fiu"
        return Column(title, (cells.tolist() if plain else list(cells))[tagged:], range(1 + tagged, len(cells) + 1))

    header = [title for title, _ in columns]
    if not set(map(key, request.wanted)) <= set(map(key, header)) and header and runs_across(header):
        body = zip(*(column(k).cells for k in range(len(header))), strict=True)
        rows = [(number, list(map(_as_text, cells))) for number, cells in enumerate(body, 1)]
        return turned("data", header, rows, request, ",")
    table = _assembled("data", header, range(len(columns)), column, request)
    others = table.others

    def usable() -> list[Column]:
        with contextlib.suppress(InputError):  # an unused entry need not be a column at all
            return others()
        return []

    table.others = usable
    return table


def _as_text(cell: Any) -> str:
    return Typed(label(cell).removesuffix(".0")) if type(cell) is float and cell == cell else label(cell)


def _from_workbook(source: str, sheet: str | None, request: Request) -> Table:
    from nsfd_core.tables.workbook import read_sheets

    content = read_bytes(source, MAX_BYTES)
    with located(source):
        sheets = read_sheets(content, sheet)
        headers = {name: _header_among(rows[:_TITLE_LINES], request) for name, (rows, _) in sheets.items()}
        fitting = [name for name, header in headers.items() if header] or list(sheets)
        if len(fitting) > 1:
            which = "several sheets have" if any(headers.values()) else "no sheet has"
            raise InputError(
                f"{which} the columns {listing(map(quoted, request.wanted))}. "
                f"Name one with --sheet: {listing(map(quoted, fitting))}."
            )
    (rows, hidden), source = sheets[fitting[0]], f"{source}, sheet {quoted(fitting[0])}"
    with located(source):
        top, header = headers[fitting[0]] or max(rows[:_TITLE_LINES], key=lambda row: sum(map(bool, row[1])))
        body = [row for row in rows if row[0] > top and not row[1][0].startswith("# ")]
        # Numbers typed as text in a workbook may use either decimal mark, as in a file with semicolons.
        return _from_rows(source, header, body, request, ";", hidden)


def split_rows(lines: Sequence[str], separator: str, strict: bool = False) -> Iterator[Row]:
    """The rows that are not empty, each with the number of its first line. If `strict`, an open quote is an error."""
    text = [line.expandtabs().strip() for line in lines] if separator == " " else lines
    reader = csv.reader((line + "\n" for line in (*text, "")), delimiter=separator, skipinitialspace=True)
    number = 1
    with contextlib.suppress(csv.Error):  # raised for a cell over the csv module's size limit
        for cells in reader:
            if reader.line_num > len(lines):  # only an unclosed quote makes a row run into the empty line added above
                break
            if any(cells := [cell.strip() for cell in cells]):
                yield number, cells
            number = reader.line_num + 1
    if strict and number <= len(lines):
        raise InputError(f"row {number} has a quote that is never closed, or a cell that is far too long. Correct it.")


def _header_among(rows: Iterable[Row], request: Request) -> Row | None:
    """The header: the last row above the numbers that has all the wanted names, or that is a row of dates."""
    keys, header = {key(str(name)) for name in [*request.wanted, *filter(None, [request.time])]}, None
    for number, cells in rows:
        figures = sum(bool(_DIGIT.search(cell)) for cell in cells)
        if header and figures > 1:
            break
        if len(cells) > 1 and keys.issubset(map(key, cells)) or figures > 2 and runs_across(cells):
            header = (number, cells)
    return header


def _find_header(lines: Sequence[str], request: Request) -> tuple[str, Row]:
    """The separator and the header row."""
    top = [line.removeprefix("#") for line in lines[:_TITLE_LINES]]
    if not any(line.strip(_SEPARATORS) for line in top):
        raise InputError('the file is empty. It needs a row of column names, such as "day,cases", and rows of data.')
    for separator in _SEPARATORS:
        if header := _header_among(split_rows(top, separator), request):
            return separator, header
    lone = [row for row in split_rows(top, ",") if list(map(key, row[1])) == list(map(key, request.wanted))]
    return (",", lone[-1]) if lone and not request.time else _likely_header(top)


def _likely_header(lines: Sequence[str]) -> tuple[str, Row]:
    """A guess at the header when no row has the wanted names, so that the error can list the names that exist."""
    options = []
    for separator in _SEPARATORS:
        rows = list(split_rows(lines, separator))
        titles = list(itertools.takewhile(lambda row: not any(_DIGIT.match(c) for c in row[1][:1]), rows))
        if titles:
            options.append((separator, titles[-1]))
    if not options:
        raise InputError('no row names the columns. Put the names above the data, such as "day,cases".')
    return max(options, key=lambda option: len(option[1][1]) if option[0] != " " else min(len(option[1][1]), 1.5))


def _from_lines(source: str, lines: Sequence[str], request: Request) -> Table:
    separator, (top, header) = _find_header(lines, request)
    rows = split_rows(lines, separator, strict=True)
    body = [(number, cells) for number, cells in rows if number > top and not NO_ROW.match(lines[number - 1])]
    return _from_rows(source, header, body, request, separator)


def _from_rows(
    source: str, header: list[str], rows: list[Row], request: Request, separator: str, hidden: Container[int] = ()
) -> Table:
    """The table from the rows of a text file or a sheet, after checking that their cells line up with the header."""
    rows[:2] = [row for row in rows[:2] if not is_tag_row(row[1])]
    if len(header) > 3 and runs_across(header) and not set(map(key, request.wanted)) <= set(map(key, header)):
        return turned(source, header, rows, request, separator, hidden)
    present = [k for k, title in enumerate(header) if title or any(k < len(c) and c[k] for _, c in rows)]
    last = max(position(name, header) for name in [*request.wanted, *request.where, *filter(None, [request.time])])
    notes = []
    if rows and is_units_row(rows[0][1]):
        notes.append(f"{source}: row {rows.pop(0)[0]} holds no number, so it is taken for a row of units.")
    named = max(k for k, title in enumerate(header) if title) + 1
    usual = max(len(header), min((len(cells) for _, cells in rows), default=0))
    for number, cells in rows:
        if len(cells) != named:
            # An unquoted comma in a number shifts the later cells, which shows as digits in surplus columns.
            spare = cells[max(named - (len(cells) > usual), last + 1) :]
            split = separator == "," and any(cell.isdigit() for cell in spare)
            if split or any(cells[len(header) :]) or separator == " ":
                remedy = 'Put quotes round a number that holds a comma, as in "1,5".' if split else "Make them agree."
                raise InputError(f"row {number} has {len(cells)} cells under {named} column names. {remedy}")
            cells += [""] * (len(header) - len(cells))
    numbers = [number for number, _ in rows]

    def column(k: int) -> Column:
        return Column(header[k] or str(k + 1), [cells[k] if k < len(cells) else "" for _, cells in rows], numbers)

    table = _assembled(source, header, present, column, request)
    table.separator, table.notes, table.hidden = separator, notes + table.notes, hidden
    return table
