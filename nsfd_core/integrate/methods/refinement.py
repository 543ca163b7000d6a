"""Iterative refinement of a linearly implicit step, with the drift of the conserved totals as the residual.

In exact arithmetic such a step keeps every linear invariant. In floating point, its linear systems are nearly singular
in those directions once h times the fastest rate is large, and the totals lose digits. A total's drift shows how much
rounding error entered the equations of its states. That error is shared among the equations in proportion to the size
of their terms, and its effect is solved for and subtracted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from nsfd_core.compiler.language import Known, Real, Reals, across, any_lane, noinline
from nsfd_core.compiler.programs import Input, Program
from nsfd_core.compiler.records import padded
from nsfd_core.expr.graph import Expr, H, call, symbol, total
from nsfd_core.integrate.methods.sparse import LUPattern, SparseLU
from nsfd_core.model.invariants.linear import Weights

_DRIFT = 1e-14  # the drift that is tolerated, relative to the size of a total's terms
_MOST_OPERATIONS = 50_000


class RefinedLU(SparseLU):
    """A sparse LU factorisation with the programs and work arrays for refinement.

    The programs read `targets` as their values and `work` as their state. Their h is the `scale` of `refine`.
    """

    totals: Known  # the number of conserved totals
    totals_of: Program
    excess_of: Program  # gives a positive number for each total that has drifted too far
    residual_of: Program  # gives the errors in the equations that would explain the drifts
    failed: int  # 1 if refinement has failed to restore a total
    targets: Reals  # the value that each total should have
    excess: Reals
    pitch: Known  # the length of a row of `work`
    work: Reals  # three rows: the vector to refine, the state, and the size of the terms in each state's equation
    correction: Reals

    def correct(self) -> None:
        """Set `correction` to the effect of the errors in `right`."""
        self.solve(self.correction)


def refinement_fields(totals: Sequence[Weights], n: int, length: int) -> dict[str, Any]:
    value, state, terms = ([symbol(f"refine.{name}{i}") for i in range(n)] for name in ("value", "state", "terms"))
    targets = [symbol(f"refine.level{j}") for j in range(len(totals))]
    inputs: dict[Expr, Input] = {H: ("h", 0)} | {target: ("values", j) for j, target in enumerate(targets)}
    inputs |= {x: ("x", r * padded(n) + i) for r, row in enumerate((value, state, terms)) for i, x in enumerate(row)}
    sums = [total(w * value[i] for i, w in weights.items()) for weights in totals]
    drifts = [found - H * target for found, target in zip(sums, targets, strict=True)]
    sizes = [total(abs(w) * state[i] for i, w in weights.items()) for weights in totals]
    allowed = _DRIFT * (10 - 9 * H)  # the interpolant (h = 0) may drift more, since that does not accumulate
    excess = [call("abs", drift) - allowed * size for drift, size in zip(drifts, sizes, strict=True)]
    return {
        "totals": len(totals), "targets": len(totals), "excess": len(totals),
        "pitch": padded(n), "work": 3 * padded(n), "correction": length,
        "totals_of": Program(dict(enumerate(sums)), inputs, seldom=True),
        "excess_of": Program(dict(enumerate(excess)), inputs),
        "residual_of": Program(_least_change(totals, terms, drifts), inputs),
    }  # fmt: skip


def _least_change(totals: Sequence[Weights], terms: Sequence[Expr], drifts: Sequence[Expr]) -> dict[int, Expr]:
    """The errors in the equations that explain the drifts and are smallest, in least squares weighted by `terms`."""
    holding: dict[int, list[int]] = {}
    for j, weights in enumerate(totals):
        for i in weights:
            holding.setdefault(i, []).append(j)
    overlaps = [{k for i in weights for k in holding[i]} for weights in totals]
    pattern, damping = LUPattern(overlaps, range(len(totals))), [1 + 1e-13] * len(totals)
    if pattern.operations > _MOST_OPERATIONS:  # too costly, so treat each total separately, damped against overshoot
        damping, overlaps = [*map(len, overlaps)], [{j} for j in range(len(totals))]
        pattern = LUPattern(overlaps, range(len(totals)))
    matrix = {}
    for j, others in enumerate(overlaps):
        for k in others:
            entry = total(totals[j][i] * totals[k][i] * terms[i] for i in sorted(totals[j].keys() & totals[k].keys()))
            matrix[pattern.entry[j, k]] = entry * damping[j] + 1e-300 if j == k else entry
    shares = pattern.solution(pattern.factors(matrix), dict(enumerate(drifts)))
    return {i: terms[i] * total(totals[j][i] * shares[j] for j in held) for i, held in holding.items()}


def record_totals(lu: RefinedLU, y: Reals) -> None:
    """Take the totals of the state y as the targets."""
    lu.totals_of(lu.excess, lu.row, y, 0.0, 0.0)  # a program writes all lanes, so it must not write `targets`
    for j in across(lu.totals):
        lu.targets[j] = lu.excess[j]


@noinline
def refine(lu: RefinedLU, size: int, shift: Real, scale: float) -> None:
    """Correct the first row of `work` until each conserved total equals `scale` times its target."""
    for _ in range(4):
        lu.excess_of(lu.excess, lu.targets, lu.work, 0.0, scale)
        drifted = False
        for j in across(lu.totals):
            drifted |= lu.excess[j] > 0.0
        if not any_lane(drifted):
            return
        for i in across(lu.length):
            lu.right[i] = 0.0
        lu.residual_of(lu.right, lu.targets, lu.work, 0.0, scale)
        lu.correct()
        for i in across(size):
            lu.work[i] -= shift * lu.correction[i] if drifted else 0.0
    lu.failed = 1
