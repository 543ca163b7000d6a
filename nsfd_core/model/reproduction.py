"""Rt: the spectral radius of the next-generation matrix at a time and a state.

The matrix holds rates per infected head, as they are in that state: beta*S/N for beta*S*I/N, even where N holds I.
So Rt is 1 wherever the infected states are at rest.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import ZERO, Expr, call, fold, rebuild, substitute, symbol, total, variation, where
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.model.infections import split_infections
from nsfd_core.model.system import System

_AT_ONCE = 4_000_000  # entries of matrices


def effective_number(system: System, values: Mapping[Expr, Any]) -> Array:
    """NaN where a rate is undefined, and inf where the infected have no way out."""
    places, entries, rows = system.remembered("Rt", lambda: _matrices(system))
    shape, n = np.broadcast_shapes(*map(np.shape, values.values())), len(system.infected)
    found, size = np.empty(math.prod(shape)), max(1, _AT_ONCE // (2 * n * n))
    flat = {name: np.broadcast_to(v, shape).reshape(-1) if np.ndim(v) else v for name, v in values.items()}
    for first in range(0, len(found), size):
        part = {name: v[first : first + size] if np.ndim(v) else v for name, v in flat.items()}
        both = np.zeros((len(found[first : first + size]), 2 * n, n))
        for (i, j), entry in zip(places, evaluate(entries, part), strict=True):
            both[:, i, j] = entry
        found[first : first + size] = _radius(both[:, :n], both[:, n:], rows)
    return found.reshape(shape)


def _radius(F: Array, V: Array, rows: list[int]) -> Array:
    defined = np.isfinite(F).all(axis=(1, 2)) & np.isfinite(V).all(axis=(1, 2))
    radius = np.where(defined, np.inf, np.nan)
    with np.errstate(all="ignore"):
        usable = np.flatnonzero(defined)[np.linalg.slogdet(V[defined])[0] > 0]
        next_generation = F[usable][:, rows] @ np.linalg.inv(V[usable])[:, :, rows]
    finite = np.isfinite(next_generation).all(axis=(1, 2))
    radius[usable[finite]] = np.abs(np.linalg.eigvals(next_generation[finite])).max(axis=1, initial=0)
    return radius


def _matrices(system: System) -> tuple[list[tuple[int, int]], list[Expr], list[int]]:
    """The entries of F above V, and the rows of F that have any."""
    new, rest = split_infections(system)
    infected = [system.y[i] for i in system.infected]
    F, V = _per_head(new, infected), _per_head([-side for side in rest], infected)
    for row, rate in zip(F, new, strict=True):  # a force that is not linear, such as 1 - exp(-I)
        linear = total(slope * infected[j] for j, slope in row.items())
        share = where(call("abs", linear) > 1e-8 * call("abs", rate) + 1e-290, rate / linear, 1) if row else ZERO
        row |= {j: slope * where(share > 0, share, where(rate > 0, share, 1)) for j, slope in row.items()}
    places = [(i, j) for i, row in enumerate(F + V) for j in row]
    entries = exact_zeros((entry for row in F + V for entry in row.values()), system.p)
    return places, entries, [i for i, row in enumerate(F) if row]


def _per_head(rates: Sequence[Expr], infected: Sequence[Expr]) -> list[dict[int, Expr]]:
    """The derivatives with each divisor held."""
    varies, held = variation(infected), dict[Expr, Expr]()

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "div" and varies(node.args[1]):
            return args[0] / held.setdefault(node.args[1], symbol(f"divisor.{len(held)}"))
        return rebuild(node, args)

    rows = jacobian(fold(rates, rule), infected)
    slopes = iter(substitute([slope for row in rows for slope in row.values()], {v: k for k, v in held.items()}))
    return [{j: next(slopes) for j in row} for row in rows]
