"""A column of numbers, written with decimal points or decimal commas."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.parser import plain
from nsfd_core.tables.columns import Column, Typed

MARKS = {"point": ".", "comma": ","}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat", "--", "."}


def _form(mark: str, other: str) -> re.Pattern[str]:
    """The pattern of a number with the decimal `mark`, in which `other`, a space or an apostrophe may group digits."""
    # Groups of two digits before the last three are the Indian style, as in 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}([{other}'’ ])(?:(?:\d{{3}}\1)*|(?:\d\d\1)+)\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_FORMS = {"point": _form(".", ","), "comma": _form(",", ".")}


def is_missing(cell: Any) -> bool:
    return str(cell).strip().lower() in _MISSING


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark ("point", "comma") with which it is a number; NaN if it is blank."""
    if isinstance(cell, str) and cell.isdecimal() or isinstance(cell, Typed) and cell:
        return dict.fromkeys(MARKS, float(cell))
    if isinstance(cell, Real) and not isinstance(cell, bool | np.timedelta64):
        return dict.fromkeys(MARKS, math.inf if isinstance(cell, int) and cell.bit_length() > 1023 else float(cell))
    if is_missing(cell):
        return dict.fromkeys(MARKS, math.nan)
    text = plain(str(cell)).strip()
    found = {}
    for name, form in _FORMS.items():
        if match := form.fullmatch(text):
            found[name] = float((text.replace(match[1], "") if match[1] else text).replace(",", "."))
    return found


def read_numbers(columns: Sequence[Column], decimal: str | None, separator: str) -> list[list[float]]:
    """The values of each column, with NaN for a blank cell.

    Without `decimal`, the mark is taken from cells that are numbers under only one mark: those of the same column, or
    else those of the other columns.
    """
    if all(all_plain(column.cells) for column in columns):
        return [list(map(float, column.cells)) for column in columns]
    options = [[readings(cell) for cell in column.cells] for column in columns]
    votes = [{next(iter(cell)): k for k, cell in enumerate(cells) if len(cell) == 1} for cells in options]
    everywhere = set().union(*votes)
    values = []
    for column, cells, marks in zip(columns, options, votes, strict=True):
        if len(marks) > 1 and not decimal:
            both = " and ".join(f"{quoted(column.cells[k])} in row {column.rows[k]}" for k in sorted(marks.values()))
            raise InputError(f"column {quoted(column.name)} mixes decimal points and commas: {both}. Use one kind.")
        settled = marks or everywhere
        mark = decimal or (next(iter(settled)) if len(settled) == 1 else _unsettled(column, cells, separator))
        numbers = [cell.get(mark, math.inf) for cell in cells]
        for k, number in enumerate(numbers):
            if math.isinf(number):
                what = f"a number with a decimal {mark}" if len(cells[k]) == 1 else "a finite number"
                raise InputError(
                    f"{column.place(k)}: {quoted(column.cells[k])} is not {what}. "
                    "Correct it, or leave the cell empty if the value is not known."
                )
        values.append(numbers)
    return values


def all_plain(cells: Sequence[Any]) -> bool:
    """Whether every cell is a string of digits or a Python number of ordinary size, so that `float` can read it."""
    if set(map(type, cells)) == {str}:  # the fast path, since most files hold nothing but counts
        return all(map(str.isdecimal, cells)) and max(map(len, cells)) < 300
    return all(all_plain([c]) if type(c) is str else type(c) in (int, float) and not abs(c) > 1e300 for c in cells)


def _unsettled(column: Column, cells: Sequence[dict[str, float]], separator: str) -> str:
    """The decimal mark when no cell shows it: a point. A cell such as 1,234 that could be read both ways is refused."""
    for k, cell in enumerate(cells):
        # Files with decimal commas do not separate cells by commas or spaces, so there 1.234 is not ambiguous.
        doubt = separator not in ", " or "," in str(column.cells[k])
        if doubt and len(cell) == 2 and abs(cell["point"] - cell["comma"]) > 0:
            raise InputError(
                f"{column.place(k)}: {quoted(column.cells[k])} is {cell['point']:.10g} if decimals follow a point, "
                f"and {cell['comma']:.10g} if they follow a comma. Settle it with --decimal point or --decimal comma."
            )
    return "point"
