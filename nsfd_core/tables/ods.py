"""What calamine does not report about an .ods file: its sheets' sizes, merged cells, errors and hidden rows."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from nsfd_core.tables.columns import ERROR, UNSAVED, Block

_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell)?(?=[\s/>])([^>]*)>(?:\s*<text:p/?>([^<]*))?")
_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated\s*=\s*["'](\d+)""")
_HIDDEN = re.compile(rb"""visibility\s*=\s*["'](?:collapse|filter)""")
_SPANNED = [re.compile(rb"""number-%s-spanned\s*=\s*["'](\d+)""" % way) for way in (b"rows", b"columns")]


def _filled(content: bytes, only_hidden: bool = False) -> Iterator[tuple[int, range, range, re.Match[bytes]]]:
    """For each XML tag of non-empty cells: its sheet's index, the rows and columns that it fills, and the tag."""
    sheet, rows, columns, wanted = -1, range(0), range(0), True
    for tag in _TAG.finditer(content):
        count = int(repeated[1]) if (repeated := _REPEATS.search(tag[2])) else 1
        if not tag[1]:
            sheet, rows = sheet + 1, range(0)
        elif tag[1] == b"-row":
            rows, columns = range(rows.stop, rows.stop + count), range(0)
            wanted = not only_hidden or bool(_HIDDEN.search(tag[2]))
        else:
            columns = range(columns.stop, columns.stop + count)
            if wanted and (b"value" in tag[2] or b"formula" in tag[2]):
                yield sheet, rows, columns, tag


def spans(content: bytes) -> Iterator[tuple[int, int]]:
    """For each non-empty cell, its row number and the greatest column number so far in its sheet."""
    widths: dict[int, int] = {}
    for sheet, rows, columns, _ in _filled(content):
        widths[sheet] = max(widths.get(sheet, 0), columns.stop)
        yield rows.stop, widths[sheet]


def merged(content: bytes) -> Iterator[tuple[int, Block]]:
    """Each block of merged cells, as the index of its sheet and the block."""
    for sheet, rows, columns, tag in _filled(content) if b"-spanned" in content else ():
        down, across = (int(found[1]) - 1 if (found := way.search(tag[2])) else 0 for way in _SPANNED)
        if down > 0 or across > 0:
            yield sheet, ((rows.start, columns.start), (rows.start + down, columns.start + across))


def hidden(content: bytes, sheet: int) -> set[int]:
    """The numbers of the hidden rows of the sheet with this index, counted from 1."""
    spans = {rows for k, rows, _, _ in _filled(content, True) if k == sheet} if _HIDDEN.search(content) else set()
    return {row + 1 for rows in spans for row in rows}


def errors(content: bytes) -> Iterator[tuple[int, int, int, str]]:
    """The sheet, row, column and text of each error cell. calamine would read it as empty, or even as 0."""
    for sheet, rows, columns, tag in _filled(content) if b":formula" in content else ():
        text = UNSAVED if tag[3] is None and b"value-type" not in tag[2] else (tag[3] or b"").decode(errors="replace")
        if b'value-type="error"' in tag[2] and not ERROR.fullmatch(text):  # translated, or after a cell comment
            text = "#ERROR!"
        if ERROR.fullmatch(text):
            yield from ((sheet, row, column, text) for row, column in itertools.product(rows, columns))
