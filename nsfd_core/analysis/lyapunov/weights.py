"""Exact weights for the columns that a linear programme has chosen in floating point.

The weights are found by sparse Gaussian elimination in exact arithmetic. There is one row for each monomial, which says
that the monomial's coefficients cancel.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from nsfd_core.analysis.lyapunov.certificate import Multiple
from nsfd_core.analysis.lyapunov.dynamics import Dynamics
from nsfd_core.analysis.lyapunov.monomials import Laurent, Monomial
from nsfd_core.analysis.lyapunov.sparse import combined
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.expr.graph import symbol

_MOST_EXPLICIT = 3  # the most unknowns to eliminate by pivots that are sums, which make the formulas grow fast
_LONG = 30  # a row with more entries is queued by its length alone, since finding its best pivot is slow

Row = dict[int, Scalar]


def exact_weights(
    dyn: Dynamics, columns: Mapping[int, Laurent], guesses: Mapping[int, float], unit: int
) -> tuple[Row, list[Multiple]] | None:
    """Exact weights under which the columns cancel, with 1 for the column `unit`; or None if none are found.

    `guesses` are the floating-point weights. If elimination would give huge formulas, the last weights are instead
    defined as the root of their equations. The columns then cancel only after multiples of those equations are added,
    so these multiples are returned with the weights.
    """
    rows: dict[Monomial, Row] = {}
    for j, terms in columns.items():
        for m, c in terms.items():
            rows.setdefault(m, {})[j] = c
    uses = {k: set(terms) for k, terms in columns.items()}  # for each unsolved column, the rows that contain it

    harmless = {factor for p in dyn.divisors.values() for c in p.values() for factor in c.q.factors}
    harmless |= {factor for f in dyn.rhs for c in f.values() for factor, n in c.q.factors.items() if n < 0}

    def size(c: Scalar) -> int:
        """The number of terms in a pivot's polynomial factors, which measures how much it makes other entries grow.

        The factors that are already denominators in the equations, or occur in divisors, are not counted.
        """
        return sum(len(factor) for factor in c.q.factors if len(factor) > 1 and factor not in harmless)

    def pivot_of(m: Monomial) -> tuple[tuple[int, int], int | None]:
        """The cost of eliminating with the row of `m`, and the best pivot column in that row."""
        options = sorted(
            rows[m].keys() - {unit}, key=lambda k: (size(rows[m][k]) > 0, len(uses[k]), size(rows[m][k]), k)
        )
        k = next((k for k in options if float(rows[m][k])), None)
        return (k is None or size(rows[m][k]) > 0, len(rows[m])), k

    pending, solved = sorted((pivot_of(m)[0], m) for m in rows), list[tuple[int, Row]]()
    while pending:
        cost, m = heapq.heappop(pending)
        if m not in rows or not rows[m]:
            continue
        now, k = pivot_of(m)
        if now > cost and now[1] == cost[1]:
            heapq.heappush(pending, (now, m))
        if now != cost or k is None:
            continue
        if cost[0] and dyn.field.definite and len(uses) - 1 > _MOST_EXPLICIT:
            break
        row = rows.pop(m)
        solved.append((k, combined([(-(row[k] ** -1), {j: c for j, c in row.items() if j != k})])))
        for j in row:
            uses[j].discard(m)
        for other in uses.pop(k):
            other_row = rows.get(other, {})
            if (factor := other_row.pop(k, None)) is None:
                continue
            for j, c in solved[-1][1].items():
                other_row[j] = other_row[j] + c * factor if j in other_row else c * factor
                uses[j].add(other)
                if not other_row[j]:
                    del other_row[j]
            heapq.heappush(pending, (pivot_of(other)[0] if len(other_row) <= _LONG else (False, len(other_row)), other))

    rows = {m: row for m, row in rows.items() if row}
    bound = sorted({k for row in rows.values() for k in row} - {unit})
    weights = {k: dyn.field.number(Fraction(f"{guesses[k] / guesses[unit]:.9g}")) for k in uses if k not in bound}
    multiples: list[Multiple] = []
    if rows:
        if not (bound and dyn.field.definite) or (found := _defined(dyn, rows, bound, unit, guesses)) is None:
            return None
        weights, multiples = weights | found[0], found[1]
    for k, row in reversed(solved):
        weights[k] = sum((c * weights[j] for j, c in row.items()), dyn.field.zero)
    return weights, multiples


def _defined(
    dyn: Dynamics, rows: dict[Monomial, Row], unknowns: list[int], unit: int, guesses: Mapping[int, float]
) -> tuple[Row, list[Multiple]] | None:
    """Define the unknown weights as the root of an independent subset of the rows; or return None.

    Every other row must be a rational combination of that subset. Returns the weights, and the multiples of the new
    identities that cancel all the rows.
    """
    from scipy.linalg import qr

    field, keys = dyn.field, list(rows)
    matrix = np.array([[float(row[k]) * guesses[k] if k in row else 0.0 for k in unknowns] for row in rows.values()])
    chosen = qr(matrix.T / np.abs(matrix).max(axis=1, initial=1e-300), pivoting=True)[2][: len(unknowns)].tolist()
    names = dict(zip(unknowns, (symbol(f"weight.{k}") for k in itertools.count(len(field.symbols))), strict=False))
    values = {names[k]: guesses[k] / guesses[unit] for k in unknowns}
    field.sample |= {name: Fraction(value) for name, value in values.items()}
    weights = {k: field.of(name) for k, name in names.items()}
    sums = [sum((c * weights.get(k, field.one) for k, c in row.items()), field.zero) for row in rows.values()]
    shares = [[Fraction(x).limit_denominator(1000) for x in xs] for xs in np.linalg.solve(matrix[chosen].T, matrix.T)]
    for k, row_sum in enumerate(sums):
        if row_sum - sum((sums[i] * each[k] for i, each in zip(chosen, shares, strict=True) if each[k]), field.zero):
            return None
    if (places := dyn.define(values, [sums[i] for i in chosen])) is None:
        return None
    multiples = ({m: field.number(-x) for m, x in zip(keys, xs, strict=True) if x} for xs in shares)
    return weights, list(map(Multiple, multiples, places))
