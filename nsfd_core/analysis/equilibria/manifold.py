"""The invariant manifold of a model: the states at which each conserved total has its initial value."""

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
    """The manifold on which each of the conserved `totals` has its entry in `values`.

    `rhs` has the parameters' values substituted, and `totals` are conserved at those values: births may happen to equal
    deaths. `signed` lists the states that may be negative.
    """

    rhs: list[Expr]
    totals: list[Weights]
    values: list[Fraction]
    signed: Collection[int] = ()

    @staticmethod
    def of(model: Model) -> InvariantManifold:
        invariants = Invariants.of(model.system, model.p)
        return InvariantManifold.through(model, invariants.rhs, invariants.conserved)

    @staticmethod
    def through(model: Model, rhs: list[Expr], totals: list[Weights]) -> InvariantManifold:
        """The manifold of these `totals` that passes through the model's initial state."""
        values = [sum((w * const(model.y0[i]).value for i, w in weights.items()), Fraction()) for weights in totals]
        return InvariantManifold(rhs, totals, values, model.system.signed)

    def equations(self, y: Sequence[Expr]) -> list[Expr]:
        """The expressions that vanish at an equilibrium on the manifold: the right-hand sides, then one per total."""
        return self.rhs + [weighted_sum(w, y) - value for w, value in zip(self.totals, self.values, strict=True)]

    @cached_property
    def constraints(self) -> tuple[list[int], list[Weights]]:
        """The states that stay 0 because they belong to a total of 0, and the totals over the remaining states."""
        empty = {
            i: None
            for weights, value in zip(self.totals, self.values, strict=True)
            if not value and min(weights.values()) > 0 and weights.keys().isdisjoint(self.signed)
            for i in weights
        }
        remaining = ({i: w for i, w in weights.items() if i not in empty} for weights in self.totals)
        return list(empty), [weights for weights in remaining if weights]

    def basis(self, size: int, state: Sequence[float] | Array | None = None) -> tuple[NDArray[np.bool_], Array]:
        """A mask of the states that serve as coordinates on the manifold, and a matrix with a column for each.

        A column gives the change in all the states per unit of that coordinate. Each total is solved for its largest
        member in `state`, so that states which are 0 remain coordinates.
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
        """Restrict a Jacobian that conserves the totals, or a stack of such Jacobians, to the manifold."""
        free, basis = self.basis(matrix.shape[-1], state)
        return matrix[..., free, :] @ basis
