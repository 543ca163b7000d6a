"""Cells that are not what they seem: a workbook's errors, merged numbers, and labels that are written only once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

from nsfd_core.errors import InputError, quoted
from nsfd_core.tables.columns import UNSAVED, Column, Covered, Failed, Table, label
from nsfd_core.tables.numbers import is_missing


def refuse_failed(column: Column) -> None:
    """All errors but #N/A, which is how a spreadsheet says that a value is missing."""
    for k in _failed(column):
        if column.cells[k] == UNSAVED:
            raise InputError(
                f"{column.place(k)} holds a formula with no saved result. Open the workbook in a spreadsheet, and "
                "save it again."
            )
        if not is_missing(column.cells[k]):
            raise InputError(
                f"{column.place(k)} holds the error {column.cells[k]}. Mend its formula, or empty the cell if the "
                "value is not known."
            )


def check_values(table: Table) -> list[str]:
    """Refuse what cannot be taken for one row's value, and return the caveats."""
    notes = []
    for column in table.observed:
        refuse_failed(column)
        for k in (k for k, cell in enumerate(column.cells) if type(cell) is Covered):
            raise InputError(
                f"{column.place(k)} is merged with a number before it, which could hold for each cell or be their "
                "sum. Unmerge them, and put the number where it belongs: a count at the end of its period."
            )
        if failed := _failed(column):
            notes.append(
                f"{table.source}: {column.place(failed[0])} holds the error #N/A{_more(failed)}, which is taken for "
                "a missing value. Mend its formula, or empty the cell to confirm that."
            )
    return notes


def unlabelled(column: Column, kept: Sequence[int], fewest: int) -> Iterator[str]:
    """A warning if rows were passed over for want of a label, which their owner may think they have.

    It is an error if not even the `fewest` rows that can be fitted are left.
    """
    if failed := sorted(set(_failed(column)) - set(kept)):
        yield f"{column.place(failed[0])} holds {column.cells[failed[0]]}{_more(failed)}, so --where leaves it out."
    labels = list(map(label, column.cells))
    taken, below = set(kept), [b for a, b in pairwise(labels) if a]
    if labels[0] and 3 * below.count("") >= 2 * len(below):
        for k in [k for k in kept if labels[k] and labels[k + 1 : k + 2] == [""] and k + 1 not in taken][:1]:
            note = (
                f"{column.place(k + 1)} is empty, so --where leaves it out. If {quoted(labels[k])} holds for the rows "
                "under it, write it in each."
            )
            if len(kept) < fewest:
                raise InputError(note)
            yield note


def _failed(column: Column) -> list[int]:
    return [k for k, cell in enumerate(column.cells) if type(cell) is Failed]


def _more(found: Sequence[int]) -> str:
    return f" (the first of {len(found)})" * (len(found) > 1)
