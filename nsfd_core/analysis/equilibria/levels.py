"""The level set on which a model moves: each conserved total keeps the value that it starts with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nsfd_core.analysis.equilibria.frozen_model import put_in
from nsfd_core.expr.graph import Expr, const
from nsfd_core.expr.numeric import Array
from nsfd_core.model.model import Model
from nsfd_core.model.terms import Expander
from nsfd_core.model.totals import Weights, conserved_totals, weighted_sum


@dataclass(frozen=True, eq=False)
class Levels:
    rhs: list[Expr]  # with the parameters' values put in
    totals: list[Weights]  # at those values: births may happen to equal deaths
    values: list[Fraction]

    @staticmethod
    def of(model: Model) -> Levels:
        rhs = put_in(model.system.rhs, model.bindings)
        expand = Expander()
        totals = max(model.system.conserved, conserved_totals([expand(side) for side in rhs]), key=len)
        values = [sum((w * const(model.y0[i]).value for i, w in weights.items()), Fraction()) for weights in totals]
        return Levels(rhs, totals, values)

    def equations(self, y: Sequence[Expr]) -> list[Expr]:
        """What is zero at an equilibrium on this level set: the right-hand sides, then one for each total."""
        return self.rhs + [weighted_sum(w, y) - value for w, value in zip(self.totals, self.values, strict=True)]

    def restrict(self, matrix: Array, state: Sequence[float] | None = None) -> Array:
        """A Jacobian that keeps the totals, or a stack of them, acting within the level set.

        Each total is solved for its largest member in `state`, which leaves the rows of empty states as they are.
        """
        size = matrix.shape[-1]
        rows: list[Weights] = []
        for weights, value in zip(self.totals, self.values, strict=True):
            empty = not value and min(weights.values()) > 0  # then each member stays empty
            rows += [{i: Fraction(1)} for i in weights] if empty else [weights]
        preference = np.ones(size) if state is None else np.asarray(state) + 1e-300
        basis, free = np.eye(size), np.ones(size, dtype=bool)
        for weights in rows:
            row = np.array([float(w) for w in weights.values()]) @ basis[list(weights)]
            row[np.abs(row) < 1e-13 * float(max(map(abs, weights.values())))] = 0
            if row.any():
                k = int(np.argmax(np.abs(row) * preference))
                basis -= np.outer(basis[:, k], row / row[k])
                free[k] = False
        return matrix[..., free, :] @ basis[:, free]
