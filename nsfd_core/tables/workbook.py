"""The rows of a spreadsheet's sheets, read by calamine. Formulas give their saved results, and are never run."""

from __future__ import annotations

import contextlib
import io
import re
import zipfile
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.tables.columns import Row, Typed, matching

_MOST_UNPACKED, _MOST_CELLS = 200_000_000, 20_000_000
_FILLED = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell)?(?=[\s/>])([^>]*)>")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated\s*=\s*["'](\d+)""")


def read_sheets(path: str, sheet: str | None, limit: int) -> dict[str, list[Row]]:
    """The sheet of that name, or else all that hold anything."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    try:
        with open(path, "rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', None) or error}. Check the path.") from None
    if len(content) > limit:
        raise InputError(f"it is larger than the limit of {limit:,} bytes. Is it the right file?")
    with _as_damage():
        _check_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [own.name for own in book.sheets_metadata if own.typ == SheetTypeEnum.WorkSheet]
        if sheet is not None:
            if len(chosen := matching(names, sheet)) != 1:
                raise unknown("sheet", sheet, [quoted(name)[1:-1] for name in names])
            names = list(chosen)
        found = {name: rows for name in names if (rows := _rows(book.get_sheet_by_name(name)))}
    if not found:
        what = "the workbook" if sheet is None else f"the sheet {quoted(sheet)}"
        raise InputError(f"{what} is empty. It needs a row of column names, and rows of data.")
    return found


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        raise InputError(
            f"it cannot be read as a workbook ({quoted(error)}). It may be damaged, locked by a password, or text "
            "under a workbook's name. Save it again from a spreadsheet, or as CSV."
        ) from None


def _check_size(content: bytes) -> None:
    """calamine sets aside the whole rectangle of a sheet, and ends the process if it cannot."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED:
            raise InputError(f"it unpacks to over the limit of {_MOST_UNPACKED:,} bytes. Save the sheet as CSV.")
        for name in (name for name in archive.namelist() if name.endswith(".xml")):
            for last, width in (_spans_of_ods if name == "content.xml" else _spans_of_xlsx)(archive.read(name)):
                if width * last > _MOST_CELLS:
                    raise InputError(
                        f"a sheet spans {last:,} rows and {width:,} columns, and the limit is {_MOST_CELLS:,} cells. "
                        "Clear what lies far from the data."
                    )


def _spans_of_xlsx(part: bytes) -> Iterator[tuple[int, int]]:
    """The last row and column that hold anything."""
    letters, last = {b"A"}, 0
    for cell in _FILLED.finditer(part):
        letters.add(cell[1])
        last = max(last, int(cell[2]))
    yield last, max(sum((c - 64) * 26**k for k, c in enumerate(own[::-1])) for own in letters)


def _spans_of_ods(part: bytes) -> Iterator[tuple[int, int]]:
    """The same for each sheet, as far as it has been read. A tag may stand for many rows or cells."""
    row = column = width = 0
    for tag in _ODS_TAG.finditer(part):
        count = int(repeated[1]) if (repeated := _ODS_REPEATS.search(tag[2])) else 1
        if not tag[1]:
            row = width = 0
        elif tag[1] == b"-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value" in tag[2] or b"formula" in tag[2]:
                width = max(width, column)
                yield row, width


def _rows(sheet: Any) -> list[Row]:
    rows = sheet.to_python(skip_empty_area=False)
    rows = [list(map(_text, cells)) if cells.count("") < len(cells) else cells for cells in rows]
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        # A label that is merged down a column stands for each of its rows. A number counts once.
        if top < len(rows) and left < len(rows[top]) and not isinstance(rows[top][left], Typed):
            for cells in rows[top + 1 : bottom + 1]:
                cells[left] = rows[top][left]
    return [(number, cells) for number, cells in enumerate(rows, 1) if any(cells)]


def _text(cell: Any) -> str:
    if type(cell) in (int, float):
        return Typed(repr(cell).removesuffix(".0"))
    return cell.isoformat().removesuffix("T00:00:00") if isinstance(cell, datetime) else str(cell).strip()
