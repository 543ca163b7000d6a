"""What calamine does not tell of an .xlsx file: how far its sheets span, and which formulas failed."""

from __future__ import annotations

import re
from collections.abc import Iterator

from nsfd_core.tables.columns import UNSAVED

_FILLED = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt=["'])e(?=["'])""")
_NO_RESULT = re.compile(
    rb"<(\w+:|)c((?:\s[^<>]*)?)>\s*<\1f\b[^<>]*(?:/>|>[^<]*</\1f>)\s*(?:<\1v\s*/>|<\1v></\1v>)?\s*</\1c>"
)
_TYPE = re.compile(rb"""\st=["'](\w*)["']""")


def spans(part: bytes) -> Iterator[tuple[int, int]]:
    """The last row and column that hold anything."""
    letters, last = {b"A"}, 0
    for cell in _FILLED.finditer(part):
        letters.add(cell[1])
        last = max(last, int(cell[2]))
    yield last, max(sum((c - 64) * 26**k for k, c in enumerate(own[::-1])) for own in letters)


def with_errors_as_text(part: bytes) -> bytes:
    """calamine reads an error, or a formula that was never worked out, as an empty cell. Text it keeps."""

    def unsaved(cell: re.Match[bytes]) -> bytes:
        if _TYPE.findall(cell[2]) == [b"str"]:  # its result is an empty text
            return cell[0]
        prefix, attributes = cell[1], _TYPE.sub(b"", cell[2])
        return b'<%sc%s t="str"><%sv>%s</%sv></%sc>' % (prefix, attributes, prefix, UNSAVED.encode(), prefix, prefix)

    if b'"e"' in part or b"'e'" in part:
        part = _ERROR.sub(rb"\1str", part)
    return _NO_RESULT.sub(unsaved, part) if b"<f" in part or b":f" in part else part
