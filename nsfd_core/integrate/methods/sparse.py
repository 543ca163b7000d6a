"""LU factors by rows, in a pattern that is worked out beforehand, with the pivots on the diagonal."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler.language import Known, KnownInts, Reals, fma
from nsfd_core.compiler.records import Record
from nsfd_core.schemes.pivots import elimination


class Factors(Record):
    """Rows and columns are numbered in the order of elimination. `places` says where each is in a right-hand side."""

    unknowns: Known
    places: KnownInts
    starts: KnownInts  # of each row among the entries
    pivots: KnownInts
    columns: KnownInts
    entries: Reals
    row: Reals


def plan_factors(
    pattern: Sequence[set[int]], places: Sequence[int]
) -> tuple[dict[str, Any], dict[tuple[int, int], int]]:
    """The fields of Factors but for the entries, and where each row and column of the matrix is among those."""
    order, rows = elimination(pattern)
    starts = [0, *itertools.accumulate(map(len, rows))]
    entry = {(order[r], order[k]): starts[r] + e for r, row in enumerate(rows) for e, k in enumerate(row)}
    tables = {
        "places": [places[i] for i in order],
        "starts": starts,
        "pivots": [entry[i, i] for i in order],
        "columns": list(itertools.chain(*rows)),
    }
    arrays = {name: np.array(table, np.int64) for name, table in tables.items()}
    return {"unknowns": len(rows), "row": len(rows), **arrays}, entry


def factorise(lu: Factors) -> None:
    """Replace the matrix by its factors. Each pivot is stored as its inverse."""
    for r in range(lu.unknowns):
        first, pivot, last = lu.starts[r], lu.pivots[r], lu.starts[r + 1]
        for e in range(first, last):
            lu.row[lu.columns[e]] = lu.entries[e]
        for e in range(first, pivot):
            k = lu.columns[e]
            multiple = lu.entries[e] = lu.row[k] * lu.entries[lu.pivots[k]]
            for other in range(lu.pivots[k] + 1, lu.starts[k + 1]):
                lu.row[lu.columns[other]] = fma(-multiple, lu.entries[other], lu.row[lu.columns[other]])
        lu.entries[pivot] = 1.0 / lu.row[r]
        for e in range(pivot + 1, last):
            lu.entries[e] = lu.row[lu.columns[e]]


def substitute(lu: Factors, right: Reals) -> None:
    """Replace the right-hand side by the solution."""
    for r in range(lu.unknowns):
        value = right[lu.places[r]]
        for e in range(lu.starts[r], lu.pivots[r]):
            value = fma(-lu.entries[e], lu.row[lu.columns[e]], value)
        lu.row[r] = value
    for r in range(lu.unknowns - 1, -1, -1):
        value = lu.row[r]
        for e in range(lu.starts[r + 1] - 1, lu.pivots[r], -1):
            value = fma(-lu.entries[e], lu.row[lu.columns[e]], value)
        lu.row[r] = right[lu.places[r]] = value * lu.entries[lu.pivots[r]]
