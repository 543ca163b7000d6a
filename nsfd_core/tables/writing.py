"""Writing CSV that a spreadsheet opens safely: no text in it is taken for a formula."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

from nsfd_core.expr.numeric import Array

_CELLS_AT_ONCE = 100_000
# A spreadsheet that is set to another separator ignores our quotes, so a cell may also begin inside the text.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf"
_BEFORE_FORMULA = re.compile(rf"^(?=[\t\r])|{_CELL_START}(?=[=@]|[-+](?!(?:{_NUMBER})\Z))")


def as_plain_text(text: str) -> str:
    """The text, with an apostrophe wherever a spreadsheet could see a formula begin. A signed number is safe."""
    return _BEFORE_FORMULA.sub("'", text)


def _field(cell: object) -> str:
    text = "" if cell is None else as_plain_text(str(cell))
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n;]', text) else text


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """The rows as CSV. Numbers are written at full precision, and None as an empty cell."""
    return "".join(",".join(map(_field, row)) + "\n" for row in rows)


def csv_pieces(header: Sequence[str], columns: Sequence[Array]) -> Iterator[str]:
    """CSV from long columns, yielded a piece at a time. Numeric columns skip the check for formulas."""
    yield csv_text([header])
    rows = max(1, _CELLS_AT_ONCE // len(columns))
    for first in range(0, len(columns[0]), rows):
        parts = (column[first : first + rows] for column in columns)
        texts = [map(_field, p.astype(str)) if p.dtype.kind in "MU" else map(repr, p.tolist()) for p in parts]
        yield "\n".join(map(",".join, zip(*texts, strict=True))) + "\n"
