"""The equilibria that can be stable, for many sets of values at once and in milliseconds.

From an anchor c, Newton's method follows the root of f(y) + e (c - y) as e falls to 0. That root is never negative,
has the totals of c, and ends at an equilibrium that no empty state can invade (Hofbauer's saturated equilibrium).
So no face of the orthant needs a search of its own. Every other equilibrium has a real eigenvalue above 0.
"""

from __future__ import annotations

import contextlib
from fractions import Fraction

import numpy as np

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.matrices import solved
from nsfd_core.expr.numeric import Array, evaluator
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.model.system import System

_MOST_ANCHORS, _FEWEST_ANCHORS = 12, 2
_WORK = 2e7  # the anchors times the cube of the number of states
_MOST_DENSE = 100  # states
_MOST_ITERATIONS, _POLISHES = 100, 3
_WEAKEST = 1e-8  # pull, as a share of the fastest rate; rounding moves a total by 1e-16 over this
_EASING = 30  # the factor by which the pull weakens
_REACH = 100  # the largest factor by which one iteration changes a state


def fastest_rate(slopes: Array) -> Array:
    """A rate for each Jacobian of a stack that does not depend on the units of the states."""
    return np.sqrt(np.abs(slopes * slopes.swapaxes(-1, -2)).max(axis=(-2, -1)))


def _newton_solved(matrices: Array, right: Array) -> Array:
    """As `solved`. The Jacobian of a large model is mostly zeros."""
    if matrices.shape[-1] <= _MOST_DENSE:
        return solved(matrices, right)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    found = np.full_like(right, np.nan)
    for k in np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2))):
        with contextlib.suppress(RuntimeError):  # it is singular
            found[k] = splu(csc_array(matrices[k])).solve(right[k])
    return found


class Homotopy:
    """For `system` with its rates as they are at t = 0. A member's result depends on its own values alone."""

    def __init__(self, system: System) -> None:
        n = self.size = len(system.y)
        rows = jacobian(system.rhs, system.y)
        self._places = [i * n + j for i, row in enumerate(rows) for j in row]
        roots = exact_zeros([*system.rhs, *(slope for row in rows for slope in row.values())], system.p)
        self._values = evaluator(roots, (TIME, *system.p, *system.y))
        self._signed = np.isin(np.arange(n), list(system.signed))
        self._read = np.isin(np.arange(n), [j for row in rows for j in row])
        self._groups = [list(group) for group in system.groups]

        # A population with a linear law has one limit, or keeps its size at some values: other sizes add nothing.
        kept = system.conserved + [dict.fromkeys(law.states, Fraction(1)) for law in system.laws if not law.conserved]
        self._totals = np.array([[float(weights.get(i, 0)) for i in range(n)] for weights in kept]).reshape(-1, n)

        self.anchors = int(np.clip(_WORK // n**3, _FEWEST_ANCHORS, _MOST_ANCHORS))
        random = np.random.default_rng(0)
        sizes = np.resize([0, 1, -1, 2, -2, 3, 0, -3, 1, -1, 5], self.anchors - 1)
        self._spread = 10 ** (sizes[:, None] + random.uniform(-2, 0, (self.anchors - 1, n)))
        self._signs = np.where(self._signed, random.choice([-1, 1], self._spread.shape), 1)

    def jacobians(self, p: Array, y0: Array) -> Array:
        """At the end of each path, as members × anchors × n × n; NaN where a path reaches no equilibrium."""
        with np.errstate(all="ignore"):
            anchors = self._anchors(y0).reshape(-1, self.size)
            p = np.repeat(p, self.anchors, axis=0)
            y = self._follow(p, anchors)
            f, slopes = self._linearised(p, y)
            # A state that grows for ever only ends far away. That is harmless if it is a count, which nothing reads.
            terms = (np.abs(slopes) @ (np.abs(y) + 1e-3 * np.abs(anchors))[..., None])[..., 0]
            restless = (np.abs(f) > 0.1 * terms) & (np.abs(y) > 1e3 * np.abs(anchors)) & self._read
        slopes[(np.isnan(y) | restless).any(axis=1)] = np.nan
        return slopes.reshape(len(y0), self.anchors, self.size, self.size)

    def _anchors(self, y0: Array) -> Array:
        """The start, and states of many sizes that have its totals."""
        scales = np.empty_like(y0)
        for group in self._groups:
            scales[:, group] = np.abs(y0[:, group]).sum(axis=1, keepdims=True)
        largest = scales.max(axis=1, keepdims=True)
        c = np.where(scales > 0, scales, np.where(largest > 0, largest, 1.0))[:, None] * self._spread * self._signs
        totals, start = self._totals, y0[:, None]
        for _ in range(16 if len(totals) else 0):  # Newton's method for a factor on each total
            matrix = (totals * np.abs(c)[..., None, :]) @ totals.T * (1 + 1e-10 * np.eye(len(totals)))
            change = -(totals.T @ solved(matrix, totals @ (c - start)[..., None]))[..., 0]
            c = c + np.abs(c) * np.where(self._signed, change, np.maximum(change, 1 / _REACH - 1))
        return np.concatenate([start, c], axis=1)

    def _linearised(self, p: Array, y: Array) -> tuple[Array, Array]:
        """f and its Jacobian. A slope that is not finite, as that of a square root at 0, counts as 0."""
        n, values = self.size, self._values([0.0, *np.ascontiguousarray(p.T), *np.ascontiguousarray(y.T)])
        table = np.zeros((n + n * n, len(y)))
        for place, value in zip([*range(n), *(n + k for k in self._places)], values, strict=True):
            table[place] = value
        return table[:n].T, np.where(np.isfinite(table[n:]), table[n:], 0).T.reshape(-1, n, n)

    def _follow(self, p: Array, anchors: Array) -> Array:
        ends, active = np.full_like(anchors, np.nan), np.arange(len(anchors))
        y, c = anchors, anchors
        f, slopes = self._linearised(p, y)
        pull, polished = 3 * fastest_rate(slopes), np.zeros(len(y), int)
        pull[pull == 0] = 1.0
        for iteration in range(1, _MOST_ITERATIONS):
            new = self._newton(y, f + pull[:, None] * (c - y), slopes, pull)
            room = np.abs(new) + np.where(self._signed, 1e-3 * np.abs(c), 0) + 1e-30 * np.abs(c).max(axis=1)[:, None]
            moved = (np.abs(new - y) / (room + 1e-300)).max(axis=1)
            weak = pull <= _WEAKEST * fastest_rate(slopes)
            # Anchored to itself, the root loses what is left of the pull: a centre must be told from a slow focus.
            polished += (polished > 0) | (weak & (moved < 1e-3))
            c = np.where(polished[:, None] > 0, new, c)
            ready = (moved < 0.5) | (iteration % 6 == 0)  # past a fold there is no root nearby to wait for
            pull = np.where(ready & ~weak & (polished == 0), pull / _EASING, pull)
            done = polished > _POLISHES
            ends[active[done]] = new[done]
            going = ~done & (moved < np.inf)
            if not going.any():
                break
            active, p, y, c, pull, polished = (x[going] for x in (active, p, new, c, pull, polished))
            f, slopes = self._linearised(p, y)
        return ends

    def _newton(self, y: Array, residual: Array, slopes: Array, pull: Array) -> Array:
        identity = np.eye(self.size)
        matrix = pull[:, None, None] * identity - slopes
        new = y + _newton_solved(matrix, residual[..., None])[..., 0]
        # A small state that grows is sent to the root below 0. Its growth per head turns the step round.
        growing = (residual > 0) & (y > 0) & ~self._signed
        if (astray := (growing & (new < 0)).any(axis=1)).any():
            turned = matrix + np.where(growing, 2 * residual / y, 0)[:, None] * identity
            new[astray] = y[astray] + _newton_solved(turned[astray], residual[astray, :, None])[..., 0]
        return np.where(self._signed, new, np.maximum(new, y / _REACH))
