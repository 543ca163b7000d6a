"""Wide tables, whose dates run along the header, with a row for each place or subject."""

from __future__ import annotations

import re
from collections.abc import Container, Sequence
from itertools import pairwise

from nsfd_core.errors import InputError, listing, quoted, unknown
from nsfd_core.tables.cells import unlabelled
from nsfd_core.tables.columns import Column, Request, Row, Table, matching, picked, position, positions, where_flag
from nsfd_core.tables.dates import is_date, year_and_week
from nsfd_core.tables.notes import hidden_rows
from nsfd_core.tables.numbers import readings

_FEWEST = 3
_YEAR = re.compile(r"(?:1[6-9]|20)[0-9]{2}")


def runs_across(cells: Sequence[str]) -> bool:
    """Whether a row is the header of a wide table: some names, and then dates or consecutive years."""
    tail = [cell for cell in cells[1:] if cell][-12:]
    dated = "".join("d" if _is_time(cell) else "-" for cell in tail)
    timed = "d" * _FEWEST in dated or bool(_years(cells))
    return timed and not _is_time(cells[0]) and not (cells[0] and readings(cells[0]))


def _years(cells: Sequence[str]) -> list[int]:
    """The indices of the row's years, if its only numbers are consecutive years, rising or falling; otherwise []."""
    places = [k for k, cell in enumerate(cells) if cell[:1].isdigit()]
    if len(places) < _FEWEST or not all(_YEAR.fullmatch(cells[k]) for k in places):
        return []
    return places if {int(cells[b]) - int(cells[a]) for a, b in pairwise(places)} in ({1}, {-1}) else []


def _is_time(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and (is_date(cell) or year_and_week(cell) is not None and not cell.isdigit())


def turned(
    source: str, header: list[str], rows: Sequence[Row], request: Request, separator: str, hidden: Container[int] = ()
) -> Table:
    """Transpose a wide table. Each wanted name is the label of a row. Several rows with one label repeat the times."""
    dated = [k for k, title in enumerate(header) if _is_time(title)] or _years(header)
    places, named = range(dated[0], dated[-1] + 1), range(dated[0])
    for number, cells in rows:
        if any(cells[len(header) :]) or dated[0] < len(cells) <= dated[-1]:
            raise InputError(f"row {number} has {len(cells)} cells under {len(header)} column names. Make them agree.")
    rows = [row for row in rows if len(row[1]) > dated[-1]]
    body, notes = [cells for _, cells in rows], []
    if request.where:
        labels = [Column(header[j], [cells[j] for cells in body], [number for number, _ in rows]) for j in named]
        kept = picked(header[: dated[0]], lambda j: labels[j].cells, request.where)
        for name in request.where:
            notes += [f"{source}: {note}" for note in unlabelled(labels[position(name, header[: dated[0]])], kept, 1)]
        body = [body[k] for k in kept]
    found = [_rows_of(name, body, named) for name in request.wanted]
    for name, matches in zip(request.wanted, found, strict=True):
        if len(matches) > 1 < len(found):
            j = max(named, key=lambda j: len({cells[j] for cells in matches}))  # noqa: B023
            raise InputError(
                f"{len(matches)} rows have the label {quoted(name)}. Pick one, as with "
                f"{where_flag(header[j], matches[0][j])}."
            )
    numbers = [k + 1 for k in places] * len(found[0])
    time = Column("dates", [header[k] for k in places] * len(found[0]), numbers, True)
    observed = [
        Column(name, [cells[k] for cells in matches for k in places], numbers, True)
        for name, matches in zip(request.wanted, found, strict=True)
    ]
    others = [Column(header[j], [cells[j] for cells in found[0] for _ in places], numbers, True) for j in named]
    used = {id(cells) for matches in found for cells in matches}
    notes += hidden_rows(source, (number for number, cells in rows if id(cells) in used), hidden)
    strata = {name: others[k] for name, k in positions(request.strata, header[: dated[0]]).items()}
    return Table(source, time, observed, separator, notes, lambda: others, strata)


def _rows_of(name: str, body: Sequence[list[str]], named: range) -> list[list[str]]:
    """The rows that have the label `name` in one of the columns `named`."""
    labels = dict.fromkeys(cells[j] for j in named for cells in body if cells[j])
    if not (chosen := matching(labels, name)):
        words = [quoted(text)[1:-1] for text in labels if not readings(text)] or [listing(labels)]
        raise InputError(
            "the dates run across the table, so --observe must name the label of a row: "
            f"{unknown('label', name, words)}"
        )
    return [cells for cells in body if not chosen.isdisjoint(cells[: len(named)])]
