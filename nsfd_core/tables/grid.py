"""Reading a model's vector or matrix, such as populations by age or a contact matrix, with or without labels."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nsfd_core.errors import InputError, listing, quoted, unknown
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Stratum, shape_of
from nsfd_core.tables.numbers import read_numbers, readings
from nsfd_core.tables.table import NO_ROW, Column, Row, position, split_rows


def read_grid(text: str, axes: Sequence[Stratum], column: str | None, decimal: str | None) -> Array:
    """The array over the strata `axes` that the text of a file holds.

    The file may be a matrix, a single row, or a long table with a column of labels for each axis and a `column` of
    values.
    """
    separator, rows = _cells(text.split("\n"), ";\t| ;" if decimal == "comma" else ";\t|, ,")
    shape, width = shape_of(axes), len(rows[-1][1])
    listed = len(axes) > 2 or len(axes) == 2 and min(shape) > 1 and math.prod(shape) <= len(rows) > shape[0] + 1
    if column is not None or listed and width > len(axes):
        places, cells = _listed(rows, axes, column)
    elif len(axes) == 2 and axes[0] is not axes[1] and _is_title(rows[0][1][0], axes[1]):  # the file is transposed
        return read_grid(text, axes[::-1], column, decimal).T
    elif len(axes) == 2:
        places, cells = _matrix(rows, *axes)
    elif len(rows) <= 2 and _runs_across(rows, axes[0]):
        places, cells = _matrix(rows, None, axes[0])
    else:
        places, cells = _listed(rows, axes, None)
    values = np.concatenate(read_numbers(cells, decimal, separator))
    for k in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(f"{cells[k // len(cells[0].cells)].place(k % len(cells[0].cells))} holds no number. Fill it.")
    found = np.empty(len(values))
    found[places] = values
    return found.reshape(shape)


def _cells(lines: list[str], separators: str) -> tuple[str, list[Row]]:
    """The first of the `separators` that splits most rows, and the rows without titles or empty outer columns."""
    lines = ["" if NO_ROW.match(line) or line.startswith("sep=") else line for line in lines]
    for separator in separators:
        rows = list(split_rows(lines, separator, strict=True))
        if 2 * sum(len(cells) > 1 for _, cells in rows) > len(rows):
            break
    if not rows:
        raise InputError("the file is empty. It needs a number for each label.")
    while len(rows[-1][1]) > 1 < len(rows) and not any(rows[0][1][1:]) and not readings(rows[0][1][0]):
        del rows[0]  # a title above the table
    used = [k for k in range(max(len(cells) for _, cells in rows)) if any(any(c[k : k + 1]) for _, c in rows)]
    rows = [(number, cells[used[0] : used[-1] + 1]) for number, cells in rows]
    last, width = rows[-1][0], len(rows[-1][1])
    number, names = rows[0][0], rows[0][1][: width - 1]
    if len(rows) > 1 and not any(rows[0][1][width - 1 :]) and not _all_numbers(names):
        rows[0] = number, ["", *names]  # R writes a header without the top left cell
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(f"row {number} has {len(cells)} cells, and row {last} has {width}. Make them agree.")
    return separator, rows


def _is_title(text: str, stratum: Stratum) -> bool:
    """Whether a column's title is the stratum's name, apart from case and a plural s."""
    return plain(text).casefold().removesuffix("s") == plain(stratum.name).casefold().removesuffix("s")


def _all_numbers(cells: Sequence[str]) -> bool:
    return all(cell and readings(cell) for cell in cells)


def _runs_across(rows: Sequence[Row], stratum: Stratum) -> bool:
    """Whether a vector of one or two rows is written along a row, and not down a column."""
    first = rows[0][1]
    if len(rows) == 1 or len(first) > 2:
        return len(first) > 1
    down = all(plain(cells[0]) in stratum.places for _, cells in rows)
    return len(first) == len(stratum) == 2 and not down


def _columns(rows: Sequence[Row], names: Sequence[str], first: int) -> list[Column]:
    numbers = [number for number, _ in rows]
    return [Column(name, [cells[k] for _, cells in rows], numbers) for k, name in enumerate(names, first)]


def _matrix(rows: Sequence[Row], down: Stratum | None, across: Stratum) -> tuple[list[int], list[Column]]:
    """The flat index in the array of each value, and the columns of values. `down` is None for a single row."""
    n, m, width = len(down) if down else 1, len(across), len(rows[0][1])
    top, left = len(rows) - n, width - m
    headed = not all(map(readings, rows[0][1][1:] or rows[0][1]))
    if not (headed <= top <= 1 and (not _all_numbers(rows[-1][1][:1])) <= left <= 1):
        raise _wrong_shape(len(rows) - headed, width - (not _all_numbers(rows[-1][1][:1])), down, across)
    names = rows[0][1][left:] if top else [str(k + 1) for k in range(left, width)]
    try:
        columns = _order(names, across, f"row {rows[0][0]}") if top else range(m)
        lines = _order([cells[0] for _, cells in rows[top:]], down, "column 1") if left and down else range(n)
        if left and not down and _all_numbers(rows[-1][1]) and not top:
            raise InputError
    except InputError:
        if all(_all_numbers(cells) for _, cells in rows):
            raise _wrong_shape(len(rows), width, down, across) from None
        raise
    return [i * m + j for j in columns for i in lines], _columns(rows[top:], names, left)


def _wrong_shape(n: int, m: int, down: Stratum | None, across: Stratum) -> InputError:
    wanted = f"{len(down)} × {len(across)}, for {down.name} and " if down else f"{len(across)}, for "
    return InputError(f"it holds {n} × {m} numbers. Give {wanted}{across.name}, with or without their labels.")


def _listed(rows: Sequence[Row], axes: Sequence[Stratum], column: str | None) -> tuple[list[int], list[Column]]:
    """For a long table with one value in each row: the flat index of each value, and the column of values."""
    header, count = rows[0][1], math.prod(shape_of(axes))
    numeric = [j for j, cell in enumerate(rows[-1][1]) if readings(cell)]
    k = position(column, header) if column is not None else (numeric or [len(header) - 1])[-1]
    headed = column is not None or not readings(header[k]) or not (header[k] and header[0])
    rows = rows[headed:]
    if len(rows) != count:
        names = " and ".join(stratum.name for stratum in axes)
        raise InputError(f"it has {len(rows)} rows of numbers. Give {count}: one for each label of {names}.")
    where = _label_columns(rows, header if headed else [""] * len(header), k, axes)
    if column is None and [j for j in numeric if j != k and j not in where and (header[j] or j)]:
        raise InputError(f'it has {len(header)} columns. Name the one that holds the values, as in column = "people".')
    labels = [[plain(cells[j]) for _, cells in rows] for j in where]
    if len(axes) == 1:
        places = _order(labels[0], axes[0], f"column {where[0] + 1}") if labels else list(range(count))
    else:
        found = [[_place(text, stratum, "a row") for text in labels[i]] for i, stratum in enumerate(axes)]
        places = np.ravel_multi_index(found, shape_of(axes)).tolist()
        if len(set(places)) < count:
            twice = next(i for i, place in enumerate(places) if place in places[:i])
            raise InputError(f"row {rows[twice][0]} repeats the labels of an earlier row. Give each once.")
    return places, _columns(rows, [header[k] if headed else str(k + 1)], k)


def _label_columns(rows: Sequence[Row], titles: Sequence[str], values: int, axes: Sequence[Stratum]) -> list[int]:
    """The index of each stratum's column of labels, found by its title or else by its contents.

    A column of numbers is not assumed to hold labels unless they are exactly the stratum's.
    """
    others = {j: [plain(cells[j]) for _, cells in rows] for j in range(len(titles)) if j != values}
    found: dict[int, int] = {}
    for k, stratum in enumerate(axes):
        for j in [j for j in others if _is_title(titles[j], stratum) and j not in found.values()][:1]:
            found[k] = j
    for k, stratum in ((k, stratum) for k, stratum in enumerate(axes) if k not in found):
        free = {j: cells for j, cells in others.items() if j not in found.values()}
        fitting = [j for j, cells in free.items() if set(cells) == stratum.places.keys()]
        if len(axes) == 1 and stratum.numbered and any(titles):
            for j in (j for j in fitting if free[j] != list(stratum.places) and (titles[j] or fitting[1:])):
                raise InputError(
                    f"column {j + 1} may hold the labels of {stratum.name}. "
                    f"If so, head it {stratum.name}; if not, remove it."
                )
        worded = [j for j, cells in free.items() if not _all_numbers(cells) or not any(titles)]
        if fitting or worded:
            found[k] = (fitting or worded)[0]
        elif len(axes) > 1:
            raise InputError(f"no column holds the labels of {stratum.name}. Add one, headed {stratum.name}.")
    return [found[k] for k in sorted(found)]


def _place(label: str, stratum: Stratum, where: str) -> int:
    if plain(label) not in stratum.places:
        alike = [k for known, k in stratum.places.items() if known.casefold() == plain(label).casefold()]
        if len(alike) == 1:
            return alike[0]
        raise InputError(f"{where}: {unknown(f'label of {stratum.name}', label, stratum.labels)}")
    return stratum.places[plain(label)]


def _order(labels: Sequence[str], stratum: Stratum, where: str) -> list[int]:
    """The index in the stratum of each of the `labels`, which must include all of the stratum's."""
    places = [_place(label, stratum, where) for label in labels]
    if missing := set(range(len(stratum))) - set(places):
        lacking = listing(quoted(stratum.labels[k]) for k in sorted(missing))
        raise InputError(f"{where} lacks {lacking}. Give each label of {stratum.name} once.")
    return places


def order_of(labels: Sequence[object], stratum: Stratum, where: str) -> list[int]:
    """For each label of the stratum, its index in `labels`, which must hold each of them exactly once."""
    places = _order([str(label).strip() for label in labels], stratum, where)
    if len(places) > len(stratum):
        raise InputError(f"{where} repeats a label. Give each label of {stratum.name} once.")
    return np.argsort(places).tolist()
