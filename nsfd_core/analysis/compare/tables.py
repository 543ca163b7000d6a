"""The rows of a comparison as a table of text."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from tabulate import tabulate

from nsfd_core.analysis.compare.rows import ComparisonRow
from nsfd_core.analysis.derive.notation import printable, wrapped


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _error(row: ComparisonRow) -> str:
    if row.status != "ok" or row.error is None:
        return "" if row.status == "ok" else row.status
    return f"{row.error:.4e}" if row.resolved else f"< {row.resolution:.0e}"


def _end_error(row: ComparisonRow) -> str:
    if row.status != "ok" or row.end_error is None or not row.resolved:
        return ""
    return f"< {row.end_resolution:.0e}" if row.end_error < row.end_resolution else f"{row.end_error:.4e}"


def _radius(row: ComparisonRow) -> str:
    form = ".6f" if (row.radius or 0) < 1e4 else ".4e"
    return "not a fixed point" if row.rests_elsewhere else _shown(row.radius, form)


_COLUMNS: dict[str, Callable[[ComparisonRow], str]] = {
    "cells": lambda row: _shown(row.cells, "d"),
    "h": lambda row: f"{row.h:g}",
    "plain error": lambda row: _error(row.plain) if row.plain else "",
    "plain end error": lambda row: _end_error(row.plain) if row.plain else "",
    "error": _error,
    "end error": _end_error,
    "order": lambda row: _shown(row.order, ".2f"),
    "smallest": lambda row: _shown(row.smallest, ".3g"),
    "drift": lambda row: _shown(row.drift, ".1e"),
    "radius": _radius,
    "seconds": lambda row: f"{row.seconds:.1e}",
}


def cells_of(rows: Sequence[ComparisonRow], omit: Sequence[str] = ()) -> tuple[list[list[str]], list[str]]:
    """The table as text, header first and without its empty columns; and the numbered notes that it refers to."""
    notes = list(dict.fromkeys(row.note for row in rows if row.note))
    columns = {"method": [printable(row.method) for row in rows]}
    columns |= {title: list(map(cell, rows)) for title, cell in _COLUMNS.items() if title not in omit}
    columns["note"] = [f"({notes.index(row.note) + 1})" if row.note else "" for row in rows]
    table = zip(*([title, *cells] for title, cells in columns.items() if any(cells)), strict=True)
    return list(map(list, table)), [f"({k}) {note[0].upper()}{note[1:]}" for k, note in enumerate(notes, 1)]


def as_text(title: str, rows: Sequence[ComparisonRow], remarks: Sequence[str]) -> str:
    table, notes = cells_of(rows)
    align = ["left", *["right"] * (len(table[0]) - 1)]
    lines = tabulate(table, tablefmt="plain", colalign=align, disable_numparse=True).splitlines()
    below = (wrapped(printable(text), "", "  ") for text in (*remarks, *notes))
    return "\n".join([printable(title), "", *lines, "", *below])
