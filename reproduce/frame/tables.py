"""A table, as CSV and as Markdown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from nsfd_core.errors import InputError
from nsfd_core.tables.writing import as_plain_text, csv_text
from reproduce.frame.markdown import escaped, markdown_table
from reproduce.frame.numbers import DIGITS, shown

Cell = str | int | float | None
_PAGE_DIGITS = 6


@dataclass(frozen=True)
class Table:
    """A table of results. Floats are stored to `digits` significant digits: one number, or one for each column."""

    name: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    digits: int | Sequence[int] = DIGITS

    def __post_init__(self) -> None:
        if any(len(row) != len(self.header) for row in (*self.rows, self.column_digits)):
            raise InputError(f"table {self.name}: each row needs {len(self.header)} cells, as the header has.")

    @property
    def column_digits(self) -> Sequence[int]:
        return [self.digits] * len(self.header) if isinstance(self.digits, int) else self.digits

    def texts(self, most: int = DIGITS) -> list[list[str]]:
        digits = [min(count, most) for count in self.column_digits]
        return [list(map(_text, row, digits)) for row in self.rows]

    def fields(self) -> list[list[str]]:
        """The header and the rows as the CSV file has them. Text that looks like a spreadsheet formula is escaped."""
        return [list(map(as_plain_text, line)) for line in (self.header, *self.texts())]

    def csv(self) -> str:
        return csv_text([self.header, *self.texts()])

    def markdown(self) -> str:
        header, *rows = [list(map(escaped, line)) for line in (self.header, *self.texts(_PAGE_DIGITS))]
        return markdown_table(header, rows)


def _text(cell: Cell, digits: int) -> str:
    return "" if cell is None else shown(cell, digits) if isinstance(cell, float) else str(cell)
