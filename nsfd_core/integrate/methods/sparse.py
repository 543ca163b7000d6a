"""Sparse LU factorisation by rows, with diagonal pivots and a sparsity pattern that is computed beforehand."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence, Set
from types import SimpleNamespace
from typing import Any

import numpy as np

from nsfd_core.compiler.language import Ints, Known, Reals, across, noinline
from nsfd_core.compiler.programs import Input, Program
from nsfd_core.compiler.records import Record
from nsfd_core.expr.graph import ZERO, Expr, symbol
from nsfd_core.integrate.values import NOTHING
from nsfd_core.schemes.pivots import elimination

_MOST_WRITTEN_OUT = 2500  # a factorisation with up to this many operations is unrolled into a program
_LOW = 2**32 - 1  # the mask for the column in an entry of `SparseLU.terms`
_SHORT_ROWS = 12  # rows with up to this many entries on average are solved from a flat list


class SparseLU(Record):
    """A sparse matrix and its LU factors, with rows and columns numbered in the order of elimination.

    There are three ways to solve. A small system has the loops unrolled into programs, which run several times as fast.
    A system with short rows uses a flat list of its entries. Any other system loops over its rows.
    """

    unknowns: Known
    length: Known  # the length of a right-hand side
    written_out: Known  # 1 if the loops are unrolled into the next two programs
    factors_of: Program
    solution_of: Program
    places: Ints  # the index of each unknown in a right-hand side
    starts: Ints  # the index of each row's first entry
    pivots: Ints  # the index of each row's diagonal entry
    columns: Ints  # the column of each entry
    listed: Known  # the length of the flat list of off-diagonal entries, or 0 if that list is not used
    lower: Known  # the number of listed entries that belong to L. They come first
    order: Ints  # the index in `entries` of each listed entry
    terms: Ints  # the `places` of each listed entry's row and column, in the high and the low 32 bits
    in_order: Reals  # the values of the listed entries
    matrix: Reals
    entries: Reals  # the entries of L and U. Each pivot is stored as its reciprocal
    inverses: Reals  # the reciprocals of the pivots, in the order of a right-hand side
    row: Reals  # a work array
    right: Reals  # the right-hand side that `solve` reads

    def factorise(self) -> None:
        if self.written_out:
            self.factors_of(self.entries, self.row, self.matrix, 0.0, 0.0)
        else:
            _factorise(self)
            if self.listed:
                _list_entries(self)

    def solve(self, out: Reals) -> None:
        if self.written_out:
            self.solution_of(out, self.entries, self.right, 0.0, 0.0)
        elif self.listed:
            _substitute_by_list(self, out)
        else:
            _substitute(self, out)


def _factorise(lu: SparseLU) -> None:
    for r in range(lu.unknowns):
        first, pivot, last = lu.starts[r], lu.pivots[r], lu.starts[r + 1]
        for e in range(first, last):
            lu.row[lu.columns[e]] = lu.matrix[e]
        for e in range(first, pivot):
            k = lu.columns[e]
            multiple = lu.entries[e] = lu.row[k] * lu.entries[lu.pivots[k]]
            for other in range(lu.pivots[k] + 1, lu.starts[k + 1]):
                lu.row[lu.columns[other]] -= multiple * lu.entries[other]
        lu.entries[pivot] = 1.0 / lu.row[r]
        for e in range(pivot + 1, last):
            lu.entries[e] = lu.row[lu.columns[e]]


@noinline
def _substitute(lu: SparseLU, out: Reals) -> None:
    for r in range(lu.unknowns):
        value = lu.right[lu.places[r]]
        for e in range(lu.starts[r], lu.pivots[r]):
            value -= lu.entries[e] * lu.row[lu.columns[e]]
        lu.row[r] = value
    for r in range(lu.unknowns - 1, -1, -1):
        value = lu.row[r]
        for e in range(lu.starts[r + 1] - 1, lu.pivots[r], -1):
            value -= lu.entries[e] * lu.row[lu.columns[e]]
        lu.row[r] = out[lu.places[r]] = value * lu.entries[lu.pivots[r]]


@noinline
def _substitute_by_list(lu: SparseLU, out: Reals) -> None:
    """Forward and back substitution from the flat list, since starting a loop takes longer than a short row does."""
    for i in across(lu.length):
        out[i] = lu.right[i]
    _subtract(lu, out, 0, lu.lower)
    for i in across(lu.length):
        out[i] *= lu.inverses[i]
    _subtract(lu, out, lu.lower, lu.listed)


def _subtract(lu: SparseLU, out: Reals, first: int, last: int) -> None:
    for k in range(first, last):
        out[lu.terms[k] >> 32] -= lu.in_order[k] * out[lu.terms[k] & _LOW]


def _list_entries(lu: SparseLU) -> None:
    """Copy the factors into the flat list, with each row of U divided by its pivot."""
    for r in range(lu.unknowns):
        lu.inverses[lu.places[r]] = lu.entries[lu.pivots[r]]
    for k in range(lu.lower):
        lu.in_order[k] = lu.entries[lu.order[k]]
    for k in range(lu.lower, lu.listed):
        lu.in_order[k] = lu.entries[lu.order[k]] * lu.inverses[lu.terms[k] >> 32]


def _pipelined_order(rows: Ints, columns: Ints) -> Ints:
    """An order of a substitution's terms in which a term seldom depends on the one just before it.

    The terms of each row keep their relative order, so the rounding does not change.
    """
    ready: dict[int, int] = {}
    times = []
    for r, c in zip(rows.tolist(), columns.tolist(), strict=True):
        ready[r] = max(ready.get(r, 0), ready.get(c, 0)) + 1
        times.append(ready[r])
    return np.argsort(times, kind="stable")


class LUPattern:
    """The sparsity pattern of a matrix's LU factors. `entry` maps (row, column) to an index among the entries.

    `factors` and `solution` run the kernels above on expressions, which unrolls their loops.
    """

    def __init__(self, columns: Sequence[Set[int]], places: Sequence[int]) -> None:
        order, rows = elimination(columns)
        starts = [0, *itertools.accumulate(map(len, rows))]
        self.entry = {(order[r], order[k]): starts[r] + e for r, row in enumerate(rows) for e, k in enumerate(row)}
        self._given = {self.entry[i, j] for i, row in enumerate(columns) for j in {i, *row}}
        self._tables = {
            "places": [places[i] for i in order],
            "starts": starts,
            "pivots": [self.entry[i, i] for i in order],
            "columns": list(itertools.chain(*rows)),
        }
        beyond = [len(row) - row.index(r) for r, row in enumerate(rows)]
        self.operations = starts[-1] + sum(beyond[k] for r, row in enumerate(rows) for k in row if k < r)

    def _on_expressions(self, **given: Any) -> Any:
        size = len(self._tables["pivots"])
        return SimpleNamespace(unknowns=size, row={}, **self._tables, **given)

    def factors(self, matrix: Mapping[int, Expr]) -> dict[int, Expr]:
        lu = self._on_expressions(matrix=[matrix.get(e, ZERO) for e in range(len(self.entry))], entries={})
        _factorise(lu)
        return lu.entries

    def solution(self, entries: Mapping[int, Expr], right: Mapping[int, Expr]) -> dict[int, Expr]:
        out: Any = {}
        _substitute(self._on_expressions(entries=entries, right=right), out)
        return out

    def fields(self, spare: int) -> dict[str, Any]:
        """The fields of a `SparseLU` record, with `spare` more entries at the end of `matrix`."""
        places, size = self._tables["places"], len(self.entry)
        found: dict[str, Any] = {name: np.array(table, np.int64) for name, table in self._tables.items()}
        found |= {"unknowns": len(places), "row": len(places), "right": max(places) + 1, "entries": size}
        found |= {"length": max(places) + 1, "inverses": max(places) + 1, "in_order": 0}
        found |= {"matrix": size + spare, "factors_of": NOTHING, "solution_of": NOTHING}
        if self.operations <= _MOST_WRITTEN_OUT:
            x = {k: symbol(f"lu.x{k}") for k in {*self._given, *places}}
            entries = {e: symbol(f"lu.entry{e}") for e in range(size)}
            inputs: dict[Expr, Input] = {node: ("x", k) for k, node in x.items()}
            inputs |= {node: ("values", e) for e, node in entries.items()}
            found["factors_of"] = Program(self.factors({e: x[e] for e in self._given}), inputs)
            found["solution_of"], found["written_out"] = Program(self.solution(entries, x), inputs), 1
        elif size <= _SHORT_ROWS * len(places):
            rows = np.repeat(np.arange(len(places)), np.diff(found["starts"]))
            lower, upper = np.flatnonzero(found["columns"] < rows), np.flatnonzero(found["columns"] > rows)[::-1]
            halves = [half[_pipelined_order(rows[half], found["columns"][half])] for half in (lower, upper)]
            order = np.concatenate(halves)
            terms = found["places"][rows[order]] << 32 | found["places"][found["columns"][order]]
            found |= {"order": order, "terms": terms, "lower": len(lower), "listed": len(order), "in_order": len(order)}
        return found
