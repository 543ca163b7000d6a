"""The transfers in one stage of a Patankar–Runge–Kutta scheme on a large model, as a single routine.

The stage's matrix is a weighted sum of the earlier stages' matrices. The routine forms that sum and solves the system,
so a step needs no separate expression for each entry at each stage.
"""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.expr.graph import ONE, ZERO, Expr, minimum, total, where
from nsfd_core.expr.routines import Routine, written_out
from nsfd_core.schemes.linear import PositiveSolve
from nsfd_core.schemes.patankar import Transfers

LARGEST_RATIO = 1e100  # A cap against overflow. Positivity and conservation hold for any Patankar weight.


def ratio(value: Expr, reference: Expr) -> Expr:
    """value/reference, capped against overflow. A reference of 0 gives 1, which makes the outflows implicit."""
    return ONE if value is reference else where(reference > 0, minimum(value / reference, LARGEST_RATIO), ONE)


class WeightedTransfers(Routine):
    """The routine. Its arguments are the start state, the reference state, and each stage's weight, state and rates.

    The entries of the matrix are those of `Transfers`, in the same order. Equal entries share a rate: `rates` is the
    number of distinct rates, and `rate_of` gives the rate of each entry. A stage of weight 0 is skipped.
    """

    solver: PositiveSolve
    collected: tuple[tuple[int, int], ...]
    rate_of: tuple[int, ...]
    rates: int
    stages: int

    @staticmethod
    def of(transfers: Transfers, stages: int) -> tuple[WeightedTransfers, list[Expr]]:
        """The routine for at most that many `stages`, and the rates that must be evaluated at each stage."""
        numbers: dict[Expr, int] = {}
        entries = *transfers.leaving, *transfers.moves.values(), *(amount for _, _, amount in transfers.collected)
        rate_of = tuple(numbers.setdefault(entry, len(numbers)) for entry in entries)
        solver = PositiveSolve.of(len(transfers.leaving), tuple(transfers.moves))
        collected = tuple((i, j) for i, j, _ in transfers.collected)
        op = WeightedTransfers(Routine.name_for("weighted", solver, collected, rate_of, stages))
        op.size, op.solver, op.collected = solver.size, solver, collected
        op.rate_of, op.rates, op.stages = rate_of, len(numbers), stages
        return op, list(numbers)

    @property
    def sources(self) -> list[int]:
        """The number of the source state of each entry."""
        return [*range(self.size), *(i for i, _ in (*self.solver.pattern, *self.collected))]

    def step(self, reference: Sequence[Expr], stages: Sequence[Sequence[Expr]], start: Sequence[Expr]) -> list[Expr]:
        unused = [ZERO] * (self.stages - len(stages)) * len(stages[0])
        return self([*start, *reference, *(argument for stage in stages for argument in stage), *unused])

    def written_out(self, arguments: Sequence[Expr]) -> list[Expr]:
        n, width = self.size, 1 + self.size + self.rates
        stages = [arguments[k : k + width] for k in range(2 * n, len(arguments), width) if arguments[k] is not ZERO]
        scales = [[stage[0] * ratio(stage[1 + i], arguments[n + i]) for stage in stages] for i in range(n)]
        entries = (
            total(stage[1 + n + k] * scale for stage, scale in zip(stages, scales[i], strict=True))
            for k, i in zip(self.rate_of, self.sources, strict=True)
        )
        leaving = [ONE + next(entries) for _ in range(n)]
        moves = {ends: next(entries) for ends in self.solver.pattern}
        collected = [(i, j, next(entries)) for i, j in self.collected]
        return written_out(Transfers(leaving, moves, collected).solved(arguments[:n]))
