"""The sheets of an .xls file, read by xlrd."""

from __future__ import annotations

import io
from typing import Any

import xlrd

from nsfd_core.tables.columns import Sheet


def sheets(content: bytes) -> dict[str, Sheet]:
    # formatting_info is needed for merged cells and hidden rows. The logfile keeps xlrd off standard output.
    # Programs other than Excel often write files that xlrd calls corrupt but reads correctly.
    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO(),
        ignore_workbook_corruption=True,
    )  # fmt: skip
    return {sheet.name: _sheet(sheet, book.datemode) for sheet in book.sheets()}


def _sheet(sheet: Any, epoch: int) -> Sheet:
    rows = [[_value(cell, epoch) for cell in row] for row in sheet.get_rows()]
    merged = [((top, left), (bottom - 1, right - 1)) for top, bottom, left, right in sheet.merged_cells]
    return Sheet(rows, merged, {row + 1 for row, style in sheet.rowinfo_map.items() if style.hidden})


def _value(cell: Any, epoch: int) -> Any:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
    if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_900_000:  # up to the year 9999
        moment = xlrd.xldate_as_datetime(cell.value, epoch)
        return moment if cell.value >= 1 else moment.time()
    return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
