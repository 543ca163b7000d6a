"""The exact linear dependences among sparse rows of fractions."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from nsfd_core.expr.graph import LONG

Row = dict[int, Any]  # fractions, or whole numbers modulo a prime; zeros are left out

_PRIME = 2**127 - 1


def dependences(rows: Sequence[Row]) -> list[Row]:
    """For each row that depends on earlier ones, the weights that cancel it; its own is 1.

    Along a line of cells the fractions grow with each row. So many rows are reduced modulo a prime first. That can
    only add dependences, and so the answer stands if each one, read back as fractions, holds exactly.
    """
    if len(rows) > LONG and all(n.denominator % _PRIME and n.numerator % _PRIME for row in rows for n in row.values()):
        residues = [{k: n.numerator * pow(n.denominator, -1, _PRIME) % _PRIME for k, n in row.items()} for row in rows]
        found = [{i: _fraction(w) for i, w in weights.items()} for weights in _eliminated(residues, _PRIME)]
        if all(_cancels(weights, rows) for weights in found):
            return found
    return _eliminated([dict(row) for row in rows], None)


def add_to(row: Row, other: Row, factor: Any = 1, prime: int | None = None) -> None:
    for term, number in other.items():
        number = number if factor == 1 else factor * number
        number = row[term] + number if term in row else number
        if number := number % prime if prime else number:
            row[term] = number
        else:
            del row[term]


def _cancels(weights: Row, rows: Sequence[Row]) -> bool:
    left: Row = {}
    for i, w in weights.items():
        add_to(left, rows[i], w)
    return not left


def _fraction(residue: int) -> Fraction:
    """The one with a short numerator and denominator, by Euclid's algorithm."""
    (top, bottom), (last_top, last_bottom), bound = (residue, 1), (_PRIME, 0), math.isqrt(_PRIME // 2)
    while top > bound:
        times = last_top // top
        top, bottom, last_top, last_bottom = last_top - times * top, last_bottom - times * bottom, top, bottom
    return Fraction(top, bottom)


def _eliminated(rows: Sequence[Row], prime: int | None) -> list[Row]:
    """The rows are reduced in place."""
    pivots: dict[int, int] = {}  # the row that eliminates each term
    steps: list[Row] = []  # the multiples of earlier reduced rows that each row was given
    last_use = {term: i for i, row in enumerate(rows) for term in row}  # the sooner for a pivot, the less it fills
    found = []
    for i, row in enumerate(rows):
        steps.append({})
        waiting = sorted((pivots[term], term) for term in row if term in pivots)
        while waiting:
            k, term = heapq.heappop(waiting)
            if term in row:
                for new in rows[k]:
                    if new in pivots and new not in row:
                        heapq.heappush(waiting, (pivots[new], new))
                steps[i][k] = (
                    -row[term] * pow(rows[k][term], -1, prime) % prime if prime else -row[term] / rows[k][term]
                )
                add_to(row, rows[k], steps[i][k], prime)
        if row:
            pivots[min(row, key=last_use.__getitem__)] = i
        else:
            found.append(_in_first_rows(i, steps, prime))
    return found


def _in_first_rows(last: int, steps: Sequence[Row], prime: int | None) -> Row:
    """A reduced row in the rows as they first were. Tracking that for every row would cost the square of the size."""
    weights: Row = {last: 1 if prime else Fraction(1)}
    waiting = [-last]
    while waiting:
        i = -heapq.heappop(waiting)
        weights[i] = weights[i] % prime if prime else weights[i]
        for k, factor in steps[i].items() if weights[i] else ():
            if k not in weights:
                heapq.heappush(waiting, -k)
            weights[k] = weights.get(k, 0) + weights[i] * factor
    return {i: w for i, w in weights.items() if w}
