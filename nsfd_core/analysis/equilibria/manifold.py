"""The level set on which a model moves: each conserved total keeps the value that it starts with."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nsfd_core.expr.graph import Expr, const
from nsfd_core.expr.numeric import Array
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.invariants.linear import Weights, weighted_sum
from nsfd_core.model.model import Model


@dataclass(frozen=True, eq=False)
class InvariantManifold:
    rhs: list[Expr]  # with the parameters' values put in
    totals: list[Weights]  # at those values: births may happen to equal deaths
    values: list[Fraction]
    signed: Collection[int] = ()

    @staticmethod
    def of(model: Model) -> InvariantManifold:
        kept = Invariants.of(model.system, model.p)
        rhs, totals = kept.rhs, kept.conserved
        values = [sum((w * const(model.y0[i]).value for i, w in weights.items()), Fraction()) for weights in totals]
        return InvariantManifold(rhs, totals, values, model.system.signed)

    def equations(self, y: Sequence[Expr]) -> list[Expr]:
        """What is zero at an equilibrium on this level set: the right-hand sides, then one for each total."""
        return self.rhs + [weighted_sum(w, y) - value for w, value in zip(self.totals, self.values, strict=True)]

    @cached_property
    def constraints(self) -> tuple[list[int], list[Weights]]:
        """The states that stay empty because a total of theirs is 0, and the totals that have any other."""
        empty = {
            i: None
            for weights, value in zip(self.totals, self.values, strict=True)
            if not value and min(weights.values()) > 0 and weights.keys().isdisjoint(self.signed)
            for i in weights
        }
        rests = ({i: w for i, w in weights.items() if i not in empty} for weights in self.totals)
        return list(empty), [weights for weights in rests if weights]

    def basis(self, size: int, state: Sequence[float] | Array | None = None) -> tuple[NDArray[np.bool_], Array]:
        """Which states are free within the level set, and as columns, how all the states move with each of those.

        Each total is solved for its largest member in `state`, which leaves the rows of empty states as they are.
        """
        empty, others = self.constraints
        preference = np.ones(size) if state is None else np.abs(state) + 1e-300
        basis, free = np.eye(size), np.ones(size, dtype=bool)
        basis[empty], free[empty] = 0, False
        for weights in others:
            row = np.array([float(w) for w in weights.values()]) @ basis[list(weights)]
            row[np.abs(row) < 1e-13 * float(max(map(abs, weights.values())))] = 0
            if row.any():
                k = int(np.argmax(np.abs(row) * preference))
                basis -= np.outer(basis[:, k], row / row[k])
                free[k] = False
        return free, basis[:, free]

    def restrict(self, matrix: Array, state: Sequence[float] | None = None) -> Array:
        """A Jacobian that keeps the totals, or a stack of them, acting within the level set."""
        free, basis = self.basis(matrix.shape[-1], state)
        return matrix[..., free, :] @ basis
