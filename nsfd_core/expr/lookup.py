"""Functions that are given by a table: steps, or straight lines between its points."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import ONE, ZERO, Expr, Tabled, call, where, wrap

MOST_POINTS, MOST_WRITTEN_OUT = 100_000, 1000


def interpolated(x: Expr, at: Sequence[Expr | float], values: Sequence[Expr | float], linear: bool) -> Expr:
    """The function of x that has the `values` `at` the given increasing points, and is constant beyond the ends."""
    numeric = all(not isinstance(entry, Expr) or entry.op == "const" for entry in (*at, *values))
    if len(at) > (limit := MOST_POINTS if numeric else MOST_WRITTEN_OUT):
        kind = "numbers" if numeric else "expressions"
        raise InputError(f"there are {len(at):,} points, and the limit for {kind} is {limit:,}. Use fewer.")
    if len(at) == 1:
        return wrap(values[0])
    if numeric:
        knots, levels = (np.array([float(e.value if isinstance(e, Expr) else e) for e in row]) for row in (at, values))
        if not linear:
            return call(Tabled.of("entry", levels), call(Tabled.of("rank", knots[1:]), x))
        rank = call(Tabled.of("rank", knots), x)
        rows = np.r_[knots[0], knots], np.r_[1, np.diff(knots), 1], np.r_[levels[0], levels], np.r_[levels, levels[-1]]
        start, width, left, right = (call(Tabled.of("entry", row), rank) for row in rows)
    else:
        points, heights = list(map(wrap, at)), list(map(wrap, values))
        if not linear:
            return _chosen(x, points[1:], heights)
        widths = [ONE, *(b - a for a, b in pairwise(points)), ONE]
        columns = [ZERO, *points], widths, [heights[0], *heights], [*heights, heights[-1]]
        start, width, left, right = (_chosen(x, points, column) for column in columns)
    return call("blend", (x - start) / width, left, right)


def in_plain_terms(blend: Expr) -> Expr:
    """A linear interpolation from `interpolated`, rewritten with only the operators that a model file has."""
    share, left, right = blend.args
    if type(left.op) is not Tabled:
        return left + share * (right - left)
    rank: Any = left.args[0]
    x, knots, levels = rank.args[0], np.array(rank.op.numbers).tolist(), np.array(left.op.numbers[1:]).tolist()
    lines = [u + (x - a) * ((v - u) / (b - a)) for (a, u), (b, v) in pairwise(zip(knots, levels, strict=True))]
    return _chosen(x, list(map(wrap, knots)), [wrap(levels[0]), *lines, wrap(levels[-1])])


def _chosen(x: Expr, borders: Sequence[Expr], pieces: Sequence[Expr]) -> Expr:
    """The piece for the interval between the `borders` that x lies in, as a binary search of conditions."""
    if not borders:
        return pieces[0]
    k = len(borders) // 2
    below, above = _chosen(x, borders[:k], pieces[: k + 1]), _chosen(x, borders[k + 1 :], pieces[k + 1 :])
    return where(x < borders[k], below, above)
