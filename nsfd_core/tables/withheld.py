"""Values that are known only to be under a limit: cells such as "<5", and codes that stand for one."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.parser import as_number, plain
from nsfd_core.tables.columns import Column, Typed, label
from nsfd_core.tables.numbers import all_plain, readings

_UNDER = re.compile(r"(<\s*=|[≦⩽]|<)\s*([-+]?[.,]?\d.*)")


def read_codes(censored: Any) -> dict[object, float]:
    """The limit of each code."""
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
    """A number, or else a word whatever its case."""
    values = [value for value in readings(cell).values() if not math.isnan(value)]
    return values[0] if values else plain(label(cell)).casefold()


def take_limits(column: Column, codes: Mapping[object, float]) -> dict[int, bool]:
    """Put its limit in the place of each "<5", and of each word that is a code.

    For each of those cells, gives whether the limit itself is possible. A number that is a code is known for one only
    when the column's decimal mark is.
    """
    found, words = {}, {code for code in codes if isinstance(code, str)}
    for k, cell in enumerate(column.cells) if words or not all_plain(column.cells) else ():
        if words and (word := _code(cell)) in words:
            column.cells[k], found[k] = Typed(repr(codes[word])), False
        elif isinstance(cell, str) and (under := _UNDER.fullmatch(plain(cell).strip())) and readings(under[2]):
            column.cells[k], found[k] = under[2], under[1] != "<"
    return found


def refuse_words(columns: Sequence[Column]) -> None:
    """The first cell that is no number, which may be a code that was not declared."""
    for column in columns:
        for k in (k for k, cell in enumerate(column.cells) if not readings(cell)):
            raise InputError(
                f"{column.place(k)}: {quoted(column.cells[k])} is not a finite number. Correct it, or empty the cell "
                "if nothing is known. If it stands for a value under a limit, write it like <5, or give --censored "
                f"{quoted(f'{column.cells[k]}=LIMIT')}."
            )
