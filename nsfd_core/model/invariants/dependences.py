"""Exact linear dependences among sparse rows of fractions, by Gaussian elimination."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from nsfd_core.expr.graph import LONG

Row = dict[int, Any]  # the nonzero entries of a row, by column: fractions, or integers modulo a prime

_PRIME = 2**127 - 1


def dependences(rows: Sequence[Row]) -> list[Row]:
    """For each row that depends on earlier rows, the weights of a combination of rows that is 0. That row has weight 1.

    Along a line of cells, exact elimination makes the fractions longer with each row. So a large matrix is first
    reduced modulo a prime. That can add false dependences but cannot lose any, so the answer is accepted if each
    dependence, converted back to fractions, holds exactly.
    """
    if len(rows) > LONG and all(n.denominator % _PRIME and n.numerator % _PRIME for row in rows for n in row.values()):
        residues = [{k: n.numerator * pow(n.denominator, -1, _PRIME) % _PRIME for k, n in row.items()} for row in rows]
        found = [{i: _fraction(w) for i, w in weights.items()} for weights in _eliminated(residues, _PRIME)]
        if not any(combination(weights, rows) for weights in found):
            return found
    return _eliminated([dict(row) for row in rows], None)


def add_to(row: dict[Any, Any], other: Mapping[Any, Any], factor: Any = 1, prime: int | None = None) -> None:
    """Add factor*other to `row` in place, modulo `prime` if one is given, and drop the entries that become 0."""
    for term, number in other.items():
        number = number if factor == 1 else -number if factor == -1 else factor * number
        number = row[term] + number if term in row else number
        if number := number % prime if prime else number:
            row[term] = number
        else:
            del row[term]


def combination(weights: Row, rows: Sequence[Row] | Mapping[int, Row]) -> Row:
    """The sum of weights[i]*rows[i]."""
    result: Row = {}
    for i, weight in weights.items():
        add_to(result, rows[i], weight)
    return result


def transposed(rows: Iterable[Row]) -> dict[int, Row]:
    """The columns of a sparse matrix, by index. Looking up a column of zeros gives an empty row."""
    columns: dict[int, Row] = defaultdict(dict)
    for i, row in enumerate(rows):
        for j, entry in row.items():
            columns[j][i] = entry
    return columns


def _fraction(residue: int) -> Fraction:
    """Rational reconstruction: the fraction of small integers that equals `residue` modulo _PRIME."""
    (top, bottom), (last_top, last_bottom), bound = (residue, 1), (_PRIME, 0), math.isqrt(_PRIME // 2)
    while top > bound:
        times = last_top // top
        top, bottom, last_top, last_bottom = last_top - times * top, last_bottom - times * bottom, top, bottom
    return Fraction(top, bottom)


def _eliminated(rows: Sequence[Row], prime: int | None) -> list[Row]:
    """The dependences among the rows, by elimination modulo `prime`, or in fractions if it is None.

    The rows are overwritten.
    """
    pivots: dict[int, int] = {}  # by column, the row that has its pivot there
    steps: list[Row] = []  # for each row, the multiples of earlier reduced rows that were added to it
    last_use = {term: i for i, row in enumerate(rows) for term in row}  # pivots that end early cause less fill-in
    found = []
    for i, row in enumerate(rows):
        steps.append({})
        heap = sorted((pivots[term], term) for term in row if term in pivots)
        while heap:
            k, term = heapq.heappop(heap)
            if term in row:
                for new in rows[k]:
                    if new in pivots and new not in row:
                        heapq.heappush(heap, (pivots[new], new))
                pivot = rows[k][term]
                steps[i][k] = -row[term] * pow(pivot, -1, prime) % prime if prime else -row[term] / pivot
                add_to(row, rows[k], steps[i][k], prime)
        if row:
            pivots[min(row, key=last_use.__getitem__)] = i
        else:
            found.append(_in_original_rows(i, steps, prime))
    return found


def _in_original_rows(last: int, steps: Sequence[Row], prime: int | None) -> Row:
    """The reduced row `last` as a combination of the original rows.

    It is worked out only for a row that has become 0, since tracking it for every row would take quadratic time.
    """
    weights: Row = {last: 1 if prime else Fraction(1)}
    heap = [-last]
    while heap:
        i = -heapq.heappop(heap)
        weights[i] = weights[i] % prime if prime else weights[i]
        for k, factor in steps[i].items() if weights[i] else ():
            if k not in weights:
                heapq.heappush(heap, -k)
            weights[k] = weights.get(k, 0) + weights[i] * factor
    return {i: w for i, w in weights.items() if w}
