"""The effective reproduction number Rt: the spectral radius of the next-generation matrix F V^-1 at a given state.

F and V hold per-capita rates at that state, not derivatives: beta*S*I/N contributes beta*S/N, even if N includes I. So
Rt is 1 wherever the infected states are at equilibrium.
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
    dependence_on,
    fold,
    rebuild,
    substitute,
    symbol,
    symbols_in,
    total,
    where,
)
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.signs import vanishes
from nsfd_core.model.infections import split_infections
from nsfd_core.model.memory.declaration import refuse_memory
from nsfd_core.model.memory.without_memory import with_same_r0
from nsfd_core.model.system import System

_MAX_TESTED = 8  # a term with more infected states than this is not tested for vanishing with each of them
_BATCH_ENTRIES = 4_000_000  # matrix entries that are evaluated in one batch, which bounds the memory used


def effective_number(system: System, values: Mapping[Expr, Any]) -> Array:
    """Rt at `values`, which are arrays that broadcast.

    It is NaN where a rate is undefined, and inf if infection never ends.
    """
    if system.lags and system.memory.orders:
        refuse_memory(system, "Rt", "It is supported with delays or with Caputo derivatives, but not with both.")
    system = with_same_r0(system)
    places, entries, rows = system.cached("Rt", lambda: _matrices(system))
    shape, n = np.broadcast_shapes(*map(np.shape, values.values())), len(system.infected)
    found, size = np.empty(math.prod(shape)), max(1, _BATCH_ENTRIES // (2 * n * n))
    flat = {name: np.broadcast_to(v, shape).reshape(-1) if np.ndim(v) else v for name, v in values.items()}
    for first in range(0, len(found), size):
        part = {name: v[first : first + size] if np.ndim(v) else v for name, v in flat.items()}
        both = np.zeros((len(found[first : first + size]), 2 * n, n))
        for (i, j), entry in zip(places, evaluate(entries, part), strict=True):
            both[:, i, j] = entry
        found[first : first + size] = _spectral_radius(both[:, :n], both[:, n:], rows)
    return found.reshape(shape)


def _spectral_radius(F: Array, V: Array, rows: list[int]) -> Array:
    defined = np.isfinite(F).all(axis=(1, 2)) & np.isfinite(V).all(axis=(1, 2))
    radius = np.where(defined, np.inf, np.nan)
    with np.errstate(all="ignore"):
        usable = np.flatnonzero(defined)[np.linalg.slogdet(V[defined])[0] > 0]
        next_generation = F[usable][:, rows] @ np.linalg.inv(V[usable])[:, :, rows]
    finite = np.isfinite(next_generation).all(axis=(1, 2))
    radius[usable[finite]] = np.abs(np.linalg.eigvals(next_generation[finite])).max(axis=1, initial=0)
    return radius


def _matrices(system: System) -> tuple[list[tuple[int, int]], list[Expr], list[int]]:
    """The nonzero entries of F stacked above V, as (row, column) pairs and formulas, and the nonzero rows of F."""
    new, remainder = split_infections(system)
    infected = [system.y[i] for i in system.infected]
    per_capita = _PerCapita(infected)
    F = [per_capita.row(rate, None) for rate in new]
    V = [per_capita.row(-rhs, i) for i, rhs in enumerate(remainder)]
    places = [(i, j) for i, row in enumerate(F + V) for j in row]
    entries = exact_zeros((entry for row in F + V for entry in row.values()), system.p)
    return places, entries, [i for i, row in enumerate(F) if row]


class _PerCapita:
    """Writes a rate as a sum of infected states, each times a per-capita rate.

    A term without any infected state, such as imported cases, is left out.
    """

    def __init__(self, infected: Sequence[Expr]) -> None:
        self.infected, self.varies = infected, dependence_on(infected)
        self.place = {state: j for j, state in enumerate(infected)}

    def row(self, rate: Expr, diagonal: int | None) -> dict[int, Expr]:
        """The per-capita rates by column. A term goes to the column `diagonal` in preference to any other."""
        found: dict[int, Expr] = {}
        terms = [(rate, 1)]
        for term, sign in terms:
            if term.op in ("add", "sub", "neg"):
                signs = {"add": (sign, sign), "sub": (sign, -sign), "neg": (-sign,)}[term.op]
                terms += zip(term.args, signs, strict=True)
            elif self.varies(term):
                for j, share in self._shares(term, diagonal).items():
                    found[j] = found.get(j, ZERO) + sign * share
        return found

    def _shares(self, term: Expr, diagonal: int | None) -> dict[int, Expr]:
        """The per-capita rates of one term, by column, with every divisor treated as a constant.

        If the term vanishes with one infected state, all of it goes to that state. Otherwise it is shared among the
        infected states in proportion to its derivatives.
        """
        divisors: dict[Expr, Expr] = {}

        def rule(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "div" and self.varies(node.args[1]):
                return args[0] / divisors.setdefault(node.args[1], symbol(f"divisor.{len(divisors)}"))
            return rebuild(node, args)

        (frozen,) = fold([term], rule)
        read = sorted((self.place[s] for s in symbols_in(frozen) if s in self.place), key=lambda j: (j != diagonal, j))
        (derivatives,) = jacobian([frozen], [self.infected[j] for j in read])
        tried = (k for k, j in enumerate(read) if j == diagonal or len(read) <= _MAX_TESTED)
        if (k := next((k for k in tried if vanishes(frozen, self.infected[read[k]])), None)) is not None:
            state = self.infected[read[k]]
            shares = {read[k]: where(state > 1e-290, frozen / state, derivatives.get(k, ZERO))}
        else:
            (without_infected,) = substitute([frozen], {self.infected[j]: ZERO for j in read})
            linear = total(derivative * self.infected[read[k]] for k, derivative in derivatives.items())
            clear = call("abs", linear) > 1e-7 * (call("abs", frozen) + call("abs", without_infected)) + 1e-290
            scale = where(clear, (frozen - without_infected) / linear, 1) if derivatives else ZERO
            shares = {read[k]: derivative * scale for k, derivative in derivatives.items()}
        return dict(zip(shares, substitute(shares.values(), {v: k for k, v in divisors.items()}), strict=True))
