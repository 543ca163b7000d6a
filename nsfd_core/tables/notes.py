"""Rows that hold no data, such as units, tags and footnotes; and the warning about rows that a workbook hides."""

from __future__ import annotations

import itertools
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

from nsfd_core.errors import InputError, listing, quoted
from nsfd_core.tables.cells import refuse_failed
from nsfd_core.tables.columns import Table, label
from nsfd_core.tables.dates import is_date
from nsfd_core.tables.numbers import all_plain, is_missing, readings

_TAG = re.compile(r"#[^\W\d]\w*(?:\s*\+\s*\w+)*")
_FIGURE = re.compile(r"[\s\"'<>=≤≥+−.,-]*\d")


def is_tag_row(cells: Iterable[Any]) -> bool:
    """Whether a row holds only hashtags of the Humanitarian Exchange Language, such as #affected+infected."""
    filled = list(filter(None, map(label, cells)))
    return bool(filled) and all(map(_TAG.fullmatch, filled))


def is_units_row(cells: Sequence[str]) -> bool:
    """Whether no cell is a number or a date. A unit may still contain digits, as "per 100,000" and "m3" do."""
    return not any(_FIGURE.match(cell) or any(map(str.isdigit, cell)) and is_date(cell) for cell in cells)


def hidden_rows(source: str, rows: Iterable[int], hidden: Container[int]) -> Iterator[str]:
    """A warning if any of the rows that are used is hidden."""
    if hidden and (found := sorted({row for row in rows if row in hidden})):
        runs = ([row for _, row in run] for _, run in itertools.groupby(enumerate(found), lambda at: at[1] - at[0]))
        named = listing((f"{run[0]} to {run[-1]}" if len(run) > 2 else listing(map(str, run)) for run in runs), 12)
        what = f"rows {named} are hidden, and are" if len(found) > 1 else f"row {named} is hidden, and is"
        yield f"{source}: {what} read like the others. To leave rows out, use --where, or delete them."


def drop_blank_rows(table: Table) -> None:
    """Remove footnotes and the rows with neither a time nor a value. A value without a time is refused."""
    refuse_failed(table.time)
    if table.time.cells and set(map(type, table.time.cells)) == {str} and all_plain(table.time.cells):
        return
    blank = {k for k, cell in enumerate(table.time.cells) if is_missing(cell)}
    for k in sorted(blank):
        if not all(is_missing(column.cells[k]) for column in table.observed):
            raise InputError(f"{table.time.place(k)}: the row has a value but no time. Add it, or remove the row.")
    blank.update(_footnotes(table))
    if blank:
        table.keep([k for k in range(len(table.time.cells)) if k not in blank])
    if not table.time.cells:
        raise InputError(f"there are no rows of data under {quoted(table.observed[0].name)}. Add one for each time.")


def _footnotes(table: Table) -> Iterator[int]:
    """The rows under the data that hold neither a time nor a value, such as "Source: WHO"."""
    for k, cell in reversed(list(enumerate(table.time.cells))):
        if not all(is_missing(column.cells[k]) for column in table.observed):
            return
        if is_missing(cell):
            continue
        # A data row with the wrong separator also has blank values, but it begins with a digit.
        if str(cell)[0].isdigit() or readings(cell) or is_date(cell):
            return
        table.notes.append(
            f"{table.source}: row {table.time.rows[k]} holds no time or value, so it is taken for a note."
        )
        yield k
