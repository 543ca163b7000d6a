"""The rows of a table that hold no data."""

from __future__ import annotations

from collections.abc import Iterator

from nsfd_core.errors import InputError, quoted
from nsfd_core.tables.cells import refuse_failed
from nsfd_core.tables.columns import Table
from nsfd_core.tables.dates import is_date
from nsfd_core.tables.numbers import is_missing, readings


def drop_blank_rows(table: Table) -> None:
    refuse_failed(table.time)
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
        # A row parted by the wrong separator also leaves its values blank, but begins with a figure.
        if str(cell)[0].isdigit() or readings(cell) or is_date(cell):
            return
        table.notes.append(
            f"{table.source}: row {table.time.rows[k]} holds no time or value, so it is taken for a note."
        )
        yield k
