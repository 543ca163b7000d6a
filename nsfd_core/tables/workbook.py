"""The rows of a workbook's sheets, read by calamine or xlrd. Formulas give their saved results, and are never run."""

from __future__ import annotations

import contextlib
import inspect
import io
import zipfile
from collections.abc import Container, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.tables import ods, xlsx
from nsfd_core.tables.columns import ERROR, Covered, Failed, Row, Sheet, Typed, matching

_MOST_UNPACKED, _MOST_CELLS = 200_000_000, 20_000_000
_ODS = "content.xml"
_XLS = b"\xd0\xcf\x11\xe0"  # the first bytes of an .xls file


def read_sheets(content: bytes, sheet: str | None) -> dict[str, tuple[list[Row], Container[int]]]:
    """The rows and the hidden rows' numbers, by sheet name: for `sheet`, or else for all non-empty sheets."""
    with _as_damage():
        sheets = (_from_xls if content.startswith(_XLS) else _from_archive)(content, sheet)
        found = {name: (rows, cells.hidden) for name, cells in sheets if (rows := _rows(cells))}
    if not found:
        what = "the workbook" if sheet is None else f"the sheet {quoted(sheet)}"
        raise InputError(f"{what} is empty. It needs a row of column names, and rows of data.")
    return found


def _chosen(names: list[str], sheet: str | None) -> list[str]:
    if sheet is not None and len(matching(names, sheet)) != 1:
        raise unknown("sheet", sheet, [quoted(name)[1:-1] for name in names])
    return names if sheet is None else list(matching(names, sheet))


def _from_xls(content: bytes, sheet: str | None) -> Iterator[tuple[str, Sheet]]:
    from nsfd_core.tables.xls import sheets

    every = sheets(content)
    return ((name, every[name]) for name in _chosen(list(every), sheet))


def _from_archive(content: bytes, sheet: str | None) -> Iterator[tuple[str, Sheet]]:
    """The sheets of an .xlsx or .ods file, both of which are zip archives."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    parts = _unpacked(content)
    book = CalamineWorkbook.from_filelike(io.BytesIO(_with_errors_as_text(content, parts)))
    is_ods = _ODS in parts
    # Newer versions of calamine must be told whether to load merged cells, and cannot load those of an .ods file.
    must_be_told = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
    options = {"load_merged_cells": not is_ods} if must_be_told else {}
    errors, merged = list(ods.errors(parts.get(_ODS, b""))), list(ods.merged(parts.get(_ODS, b"")))
    for name in _chosen([s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet], sheet):
        k, worksheet = book.sheet_names.index(name), book.get_sheet_by_name(name, **options)
        rows = worksheet.to_python(skip_empty_area=False)
        for row, column, text in (error[1:] for error in errors if error[0] == k):
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = text
        if is_ods:
            yield name, Sheet(rows, [block for j, block in merged if j == k], ods.hidden(parts[_ODS], k))
        else:
            yield name, Sheet(rows, worksheet.merged_cell_ranges or [], xlsx.hidden(parts, k))


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    """Report any failure of a workbook reader as an InputError."""
    try:
        yield
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a Rust panic in calamine does not derive from Exception
        raise InputError(
            f"it cannot be read as a workbook ({quoted(error)}). It may be damaged, locked by a password, or text "
            "under a workbook's name. Save it again from a spreadsheet, or as CSV."
        ) from None


def _unpacked(content: bytes) -> dict[str, bytes]:
    """The files inside an .xlsx or .ods archive, after checking their size.

    calamine allocates each sheet's whole rectangle, and aborts the process if it cannot, so huge sheets are refused
    here.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED:
            raise InputError(f"it unpacks to over the limit of {_MOST_UNPACKED:,} bytes. Save the sheet as CSV.")
        parts = {name: archive.read(name) for name in archive.namelist()}
    for name in (name for name in parts if name.endswith(".xml")):
        for last, width in (ods.spans if name == _ODS else xlsx.spans)(parts[name]):
            if width * last > _MOST_CELLS:
                raise InputError(
                    f"a sheet spans {last:,} rows and {width:,} columns, and the limit is {_MOST_CELLS:,} cells. "
                    "Clear what lies far from the data."
                )
    return parts


def _with_errors_as_text(content: bytes, parts: Mapping[str, bytes]) -> bytes:
    """The archive with each error cell of an .xlsx sheet rewritten as text, which calamine keeps."""
    shown = {name: xlsx.with_errors_as_text(part) if name.endswith(".xml") else part for name, part in parts.items()}
    if shown == parts:
        return content
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, part in shown.items():
            archive.writestr(name, part)
    return packed.getvalue()


def _rows(sheet: Sheet) -> list[Row]:
    """The sheet's numbered rows as text, with merged cells filled in and empty rows left out."""
    width = max(map(len, sheet.rows), default=0)
    rows = [[*map(_text, row), *[""] * (width - len(row))] if row.count("") < len(row) else [] for row in sheet.rows]
    for (top, left), (bottom, right) in sheet.merged:
        if top < len(rows) and left < len(rows[top]):
            _fill(rows[top : bottom + 1], left, right)
    return [(number, cells) for number, cells in enumerate(rows, 1) if any(cells)]


def _fill(rows: Sequence[list[str]], left: int, right: int) -> None:
    """Copy a merged cell's value down to each non-empty row that it covers. Copies of a number are marked `Covered`."""
    first = rows[0][left]
    for k, cells in enumerate(filter(None, rows)):
        if isinstance(first, Typed):
            cells[left : right + 1] = [Covered()] * len(cells[left : right + 1])
            cells[left] = Covered(first) if k else first
        else:
            cells[left] = first


def _text(cell: Any) -> str:
    if type(cell) in (int, float):
        return Typed(repr(cell).removesuffix(".0"))
    text = cell.isoformat().removesuffix("T00:00:00") if isinstance(cell, datetime) else str(cell).strip()
    return Failed(text) if ERROR.fullmatch(text) else text
