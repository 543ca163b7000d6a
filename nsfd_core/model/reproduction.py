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
from nsfd_core.expr.graph import (
    ZERO,
    Expr,
    call,
    fold,
    rebuild,
    substitute,
    symbol,
    symbols_in,
    total,
    variation,
    where,
)
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.signs import vanishes
from nsfd_core.model.infections import split_infections
from nsfd_core.model.memory.declaration import refuse
from nsfd_core.model.memory.without_memory import by_generations
from nsfd_core.model.system import System

_FEW = 8  # infected states in a term
_AT_ONCE = 4_000_000  # entries of matrices


def effective_number(system: System, values: Mapping[Expr, Any]) -> Array:
    """NaN where a rate is undefined, and inf where the infected have no way out."""
    if system.lags and system.memory.orders:
        refuse(system, "Rt", "It is supported with delays or with Caputo derivatives, but not with both.")
    system = by_generations(system)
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
    own = _PerHead(infected)
    F = [own.row(rate, None) for rate in new]
    V = [own.row(-side, i) for i, side in enumerate(rest)]
    places = [(i, j) for i, row in enumerate(F + V) for j in row]
    entries = exact_zeros((entry for row in F + V for entry in row.values()), system.p)
    return places, entries, [i for i, row in enumerate(F) if row]


class _PerHead:
    """A rate as a sum of the infected states, each times a rate per head. Imports, which need none, are left out."""

    def __init__(self, infected: Sequence[Expr]) -> None:
        self.infected, self.varies = infected, variation(infected)
        self.place = {state: j for j, state in enumerate(infected)}

    def row(self, rate: Expr, own: int | None) -> dict[int, Expr]:
        found: dict[int, Expr] = {}
        waiting = [(rate, 1)]
        for term, sign in waiting:
            if term.op in ("add", "sub", "neg"):
                waiting += zip(
                    term.args, {"add": (sign, sign), "sub": (sign, -sign), "neg": (-sign,)}[term.op], strict=True
                )
            elif self.varies(term):
                for j, share in self._shares(term, own).items():
                    found[j] = found.get(j, ZERO) + sign * share
        return found

    def _shares(self, term: Expr, own: int | None) -> dict[int, Expr]:
        """All to the state with which it vanishes; else by its derivatives, with each divisor held."""
        held: dict[Expr, Expr] = {}

        def rule(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "div" and self.varies(node.args[1]):
                return args[0] / held.setdefault(node.args[1], symbol(f"divisor.{len(held)}"))
            return rebuild(node, args)

        (frozen,) = fold([term], rule)
        read = sorted((self.place[s] for s in symbols_in(frozen) if s in self.place), key=lambda j: (j != own, j))
        (slopes,) = jacobian([frozen], [self.infected[j] for j in read])
        tried = (k for k, j in enumerate(read) if j == own or len(read) <= _FEW)
        if (k := next((k for k in tried if vanishes(frozen, self.infected[read[k]])), None)) is not None:
            state = self.infected[read[k]]
            shares = {read[k]: where(state > 1e-290, frozen / state, slopes.get(k, ZERO))}
        else:
            (idle,) = substitute([frozen], {self.infected[j]: ZERO for j in read})
            linear = total(slope * self.infected[read[k]] for k, slope in slopes.items())
            clear = call("abs", linear) > 1e-7 * (call("abs", frozen) + call("abs", idle)) + 1e-290
            scale = where(clear, (frozen - idle) / linear, 1) if slopes else ZERO
            shares = {read[k]: slope * scale for k, slope in slopes.items()}
        return dict(zip(shares, substitute(shares.values(), {v: k for k, v in held.items()}), strict=True))
