"""What calamine does not report about an .xlsx file: its sheets' sizes, failed formulas and hidden rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from nsfd_core.tables.columns import UNSAVED

_FILLED = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt=["'])e(?=["'])""")
_NO_RESULT = re.compile(
    rb"<(\w+:|)c((?:\s[^<>]*)?)>\s*<\1f\b[^<>]*(?:/>|>[^<]*</\1f>)\s*(?:<\1v\s*/>|<\1v></\1v>)?\s*</\1c>"
)
_ROW = re.compile(rb"<(?:\w+:)?row(?=[\s/>])([^<>]*)>")
_NUMBER = re.compile(rb"""\sr=["'](\d+)""")
_HIDDEN = re.compile(rb"""\shidden=["'](?:1|true)""")
_SHEET_LINK = re.compile(rb"""<(?:\w+:)?sheet\s(?:[^"'>]|"[^"]*"|'[^']*')*?\w+:id=["']([^"']*)""")
_RELATIONSHIP = re.compile(rb"<(?:\w+:)?Relationship\s[^<>]*>")
_ID = re.compile(rb"""\sId=["']([^"']*)""")
_TARGET = re.compile(rb"""\sTarget=["'][^"']*?([^"'/\\]*)["']""")
_TYPE = re.compile(rb"""\st=["'](\w*)["']""")


def spans(part: bytes) -> Iterator[tuple[int, int]]:
    """The numbers of the last row and the last column that hold anything, in one sheet's XML."""
    letters, last = {b"A"}, 0
    for cell in _FILLED.finditer(part):
        letters.add(cell[1])
        last = max(last, int(cell[2]))
    yield last, max(sum((c - 64) * 26**k for k, c in enumerate(name[::-1])) for name in letters)


def _part_of(parts: Mapping[str, bytes], sheet: int) -> bytes:
    """The XML of the sheet with this index. File names are matched as leniently as calamine matches them.

    A chart sheet may have the same file name as a worksheet, so worksheets take precedence.
    """
    by_name = {re.split(r"[/\\]", n)[-1].lower(): parts[n] for n in sorted(parts, key=lambda n: "worksheets" in n)}
    links = _SHEET_LINK.findall(by_name.get("workbook.xml", b""))[sheet : sheet + 1]
    for tag in _RELATIONSHIP.findall(by_name.get("workbook.xml.rels", b"")):
        if _ID.findall(tag) == links and (target := _TARGET.search(tag)):
            return by_name.get(target[1].decode(errors="replace").lower(), b"")
    return b""


def hidden(parts: Mapping[str, bytes], sheet: int) -> set[int]:
    """The numbers of the hidden rows of the sheet with this index, counted from 1."""
    part = _part_of(parts, sheet)
    found, number = set(), 0
    for row in _ROW.finditer(part) if b"hidden=" in part else ():
        number = int(given[1]) if (given := _NUMBER.search(row[1])) else number + 1
        if _HIDDEN.search(row[1]):
            found.add(number)
    return found


def with_errors_as_text(part: bytes) -> bytes:
    """Rewrite errors, and formulas with no saved result, as text cells. calamine would read them as empty."""

    def unsaved(cell: re.Match[bytes]) -> bytes:
        if _TYPE.findall(cell[2]) == [b"str"]:  # the formula's saved result is an empty string
            return cell[0]
        prefix, attributes = cell[1], _TYPE.sub(b"", cell[2])
        return b'<%sc%s t="str"><%sv>%s</%sv></%sc>' % (prefix, attributes, prefix, UNSAVED.encode(), prefix, prefix)

    if b'"e"' in part or b"'e'" in part:
        part = _ERROR.sub(rb"\1str", part)
    return _NO_RESULT.sub(unsaved, part) if b"<f" in part or b":f" in part else part
