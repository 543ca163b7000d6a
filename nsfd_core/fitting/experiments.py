"""Long tables of several experiments: a column named for a stratum says which label each row observes."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.expr.strata import Axes, Stratum
from nsfd_core.tables.columns import Column, Table, label, matching

if TYPE_CHECKING:
    from nsfd_core.fitting.data import Data

_MOST_CELLS = 20_000_000


def rows_by_label(table: Table, column: str, axes: Axes) -> Iterator[tuple[str, list[int]]]:
    """For each combination of labels that occurs, in the strata's order: its text, such as "[low]", and its rows."""
    for stratum in axes:
        if stratum.name not in table.labels:
            raise InputError(
                f"what {quoted(column)} observes has a value for each {stratum.name}, and the table has no column "
                f"{quoted(stratum.name)} to say which. Add one, pick a label in brackets, or add them with sum(...)."
            )
    groups: dict[tuple[int, ...], list[int]] = {}
    for k, places in enumerate(zip(*(_places(table.labels[stratum.name], stratum) for stratum in axes), strict=True)):
        groups.setdefault(places, []).append(k)
    if len(groups) * len(table.time.cells) > _MOST_CELLS:
        raise InputError(
            f"{len(groups):,} labels in {len(table.time.cells):,} rows are too many: the limit is {_MOST_CELLS:,} "
            "for the product. Pick some with --where."
        )
    for places, rows in sorted(groups.items()):
        yield f"[{','.join(stratum.labels[k] for stratum, k in zip(axes, places, strict=True))}]", rows


def _places(column: Column, stratum: Stratum) -> list[int]:
    """For each cell of the column, the index of its label in the stratum."""
    texts, known = list(map(label, column.cells)), dict[str, int]()
    for text in dict.fromkeys(texts):
        if len(found := matching(stratum.labels, text)) != 1:
            raise InputError(
                f"{column.place(texts.index(text))}: {unknown(f'label of {stratum.name}', text, stratum.labels)} "
                "To leave such rows out, pick the others with --where."
            )
        known[text] = stratum.labels.index(found.pop())
    return [known[text] for text in texts]


def merged(parts: Sequence[Data], titles: Sequence[str]) -> Data:
    """Join the experiments' data. Each label gets a column, which is blank in the rows of the other labels."""
    places = [(k, c) for k, part in enumerate(parts) for c in range(len(part.columns))]
    places.sort(key=lambda place: titles.index(parts[place[0]].title(place[1])))
    edges = np.cumsum([0, *(len(part.t) for part in parts)])
    shape = len(places), edges[-1]
    values, since = np.full((2, *shape), math.nan)
    below, own = np.zeros((2, *shape), bool)
    for column, (k, c) in enumerate(places):
        part, at = parts[k], (column, slice(edges[k], edges[k + 1]))
        values[at], own[at] = part.values[c], True
        since[at] = math.nan if part.since is None else part.since[c]
        below[at] = False if part.below is None else part.below[c]
    whole = dataclasses.replace(
        parts[0],
        columns=[parts[k].columns[c] for k, c in places],
        titles=[parts[k].title(c) for k, c in places],
        rows=[row for part in parts for row in part.rows],
        t=np.concatenate([part.t for part in parts]),
        values=values,
        since=None if np.isnan(since).all() else since,
        below=below if below.any() else None,
        own=own,
        left_out=(),
        earlier=np.unique(np.concatenate([part.earlier for part in parts])),
        grids=[np.union1d(parts[k].earlier, parts[k].t) for k, _ in places],
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
    )
    whole.keep(np.lexsort([np.array(whole.rows), whole.t]))
    return whole
