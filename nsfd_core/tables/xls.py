"""What calamine does not tell of an .xls file: which cells hold errors. The formats are [MS-CFB] and [MS-XLS]."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence

SIGNATURE = b"\xd0\xcf\x11\xe0"
_FORMULA, _END, _SHEET, _BOOLEAN_OR_ERROR = 0x06, 0x0A, 0x85, 0x205
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


def errors(content: bytes) -> Iterator[tuple[int, int, int, str]]:
    """The sheet, row, column and text of each."""
    stream = _workbook_stream(content)
    starts = [_words(body[:4])[0] for kind, body in _records(stream, 0) if kind == _SHEET]
    for sheet, start in enumerate(starts):
        for kind, body in _records(stream, start):
            failed = kind == _FORMULA and body[6] == 2 and body[12:14] == b"\xff\xff"
            if failed or kind == _BOOLEAN_OR_ERROR and body[7]:
                row, column = struct.unpack_from("<HH", body)
                yield sheet, row, column, _ERRORS.get(body[8 if failed else 6], "#VALUE!")


def _records(stream: bytes, place: int) -> Iterator[tuple[int, bytes]]:
    kind = None
    while kind != _END and place + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, place)
        yield kind, stream[place + 4 : (place := place + 4 + size)]


def _words(data: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(data) // 4}I", data)


def _sectors(data: bytes, size: int) -> list[bytes]:
    return [data[k : k + size] for k in range(0, len(data), size)]


def _chain(sectors: Sequence[bytes], following: Sequence[int], k: int) -> bytes:
    found: dict[int, bytes] = {}
    while k < len(sectors) and k not in found:
        found[k], k = sectors[k], following[k]
    return b"".join(found.values())


def _workbook_stream(content: bytes) -> bytes:
    """The file is a small file system, whose tables give the sector that follows each."""
    head, sectors = _words(content[:512]), _sectors(content, 4096 if content[30] == 12 else 512)[1:]
    more = _words(_chain([own[:-4] for own in sectors], [int.from_bytes(s[-4:], "little") for s in sectors], head[17]))
    following = _words(b"".join(sectors[k] for k in (*head[19:], *more)[: len(sectors)] if k < len(sectors)))
    entries = _sectors(_chain(sectors, following, head[12]), 128)
    names = [entry[:64].decode("utf-16-le", "replace").partition("\0")[0].lower() for entry in entries]
    first, size = _words(entries[names.index("workbook" if "workbook" in names else "book")][116:124])
    if size < head[14]:  # a short stream lies inside the root's, in sectors of its own
        inner = _sectors(_chain(sectors, following, _words(entries[0][116:120])[0]), 64)
        return _chain(inner, _words(_chain(sectors, following, head[15])), first)
    return _chain(sectors, following, first)
