"""Cells that are not plain values: a workbook's errors, merged numbers, omitted labels and censored values like <5."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.parser import as_number, plain
from nsfd_core.tables.columns import UNSAVED, Column, Covered, Failed, Table, Typed, label
from nsfd_core.tables.numbers import all_plain, is_missing, readings

_UNDER = re.compile(r"(<\s*=|[≦⩽]|<)\s*([-+]?[.,]?\d.*)")


def refuse_failed(column: Column) -> None:
    """Refuse a column that holds a spreadsheet error. #N/A is allowed, since it means a missing value."""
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
    """Refuse errors and merged numbers in the observed columns, and return warnings about #N/A."""
    notes = []
    for column in table.observed:
        refuse_failed(column)
        for k in (k for k, cell in enumerate(column.cells) if type(cell) is Covered):
            raise InputError(
                f"{column.place(k)} is merged with a number before it, which could be each cell's value or their "
                "sum. Unmerge them, and put the number where it belongs: a count at the end of its period."
            )
        if failed := _failed(column):
            notes.append(
                f"{table.source}: {column.place(failed[0])} holds the error #N/A{_more(failed)}, which is taken for "
                "a missing value. Mend its formula, or empty the cell to confirm that."
            )
    return notes


def unlabelled(column: Column, kept: Sequence[int], fewest: int) -> Iterator[str]:
    """Warnings if --where left out rows because their label is an error, or is written only in the row above.

    `kept` holds the rows that --where selected. If they are under `fewest`, an omitted label is an error.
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


def read_codes(censored: Any) -> dict[object, float]:
    """The limit that each code stands for, from `fit`'s argument `censored`."""
    if censored is None:
        return {}
    if not isinstance(censored, Mapping):
        raise InputError("censored maps each code to the limit that it stands for, such as {-999999: 4}.")
    found = {}
    for code, limit in censored.items():
        with located(f"--censored {quoted(f'{code}={limit}')}"):
            try:
                found[_code(code)] = as_number(float(limit) if isinstance(limit, str) else limit)
            except ValueError:
                raise InputError("the limit is not a finite number. Write it like --censored -999999=4.") from None
    return found


def _code(cell: Any) -> object:
    """The form in which codes are compared: a number, or else a word without its case."""
    values = [value for value in readings(cell).values() if not math.isnan(value)]
    return values[0] if values else plain(label(cell)).casefold()


def take_limits(column: Column, codes: Mapping[object, float]) -> dict[int, bool]:
    """Replace each cell such as "<5", and each word that is one of the `codes`, by its limit.

    Returns, for the index of each such cell, whether the value may equal the limit, as with "<=5". Numeric codes are
    left to the caller, since they can be recognised only once the column's decimal mark is known.
    """
    found, words = {}, {code for code in codes if isinstance(code, str)}
    for k, cell in enumerate(column.cells) if words or not all_plain(column.cells) else ():
        if words and (word := _code(cell)) in words:
            column.cells[k], found[k] = Typed(repr(codes[word])), False
        elif isinstance(cell, str) and (under := _UNDER.fullmatch(plain(cell).strip())) and readings(under[2]):
            column.cells[k], found[k] = under[2], under[1] != "<"
    return found


def refuse_words(columns: Sequence[Column]) -> None:
    """Refuse the first cell that is not a number, and suggest that it may be a code for a censored value."""
    for column in columns:
        for k in (k for k, cell in enumerate(column.cells) if not readings(cell)):
            raise InputError(
                f"{column.place(k)}: {quoted(column.cells[k])} is not a finite number. Correct it, or empty the cell "
                "if nothing is known. If it stands for a value under a limit, write it like <5, or give --censored "
                f"{quoted(f'{column.cells[k]}=LIMIT')}."
            )
