"""Iterative refinement of a linearly implicit step, with the conserved totals as the residual.

In exact arithmetic such a step keeps them. In floating point its linear systems are nearly singular along them once
h times the fastest rate is large, and lose that many digits. A total's drift shows how much rounding went into the
equations of its states; it is put back in proportion to the size of their terms, and solved for.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from nsfd_core.compiler.language import Known, Real, Reals, across, any_lane, apart
from nsfd_core.compiler.programs import Input, Program
from nsfd_core.compiler.records import padded
from nsfd_core.expr.graph import Expr, H, call, symbol, total
from nsfd_core.integrate.methods.sparse import Factors, Pattern
from nsfd_core.model.invariants.linear import Weights

_DRIFT = 1e-14  # of the terms of a total
_MOST_OPERATIONS = 50_000


class Refined(Factors):
    """The programs read the totals' `levels`, times h, and the rows of `work`."""

    totals: Known
    levels_of: Program
    excess_of: Program  # for each total, over 0 if it has drifted
    residual_of: Program
    failed: int  # whether a total has resisted it
    levels: Reals
    excess: Reals
    pitch: Known  # the length of a row of `work`
    work: Reals  # what is refined; the state; the size of the terms in each state's equation
    correction: Reals

    def correct(self) -> None:
        """Set `correction` to the effect of the errors in `right`."""
        self.solve(self.correction)


def refinement_fields(totals: Sequence[Weights], n: int, length: int) -> dict[str, Any]:
    value, state, terms = ([symbol(f"refine.{name}{i}") for i in range(n)] for name in ("value", "state", "terms"))
    levels = [symbol(f"refine.level{j}") for j in range(len(totals))]
    inputs: dict[Expr, Input] = {H: ("h", 0)} | {level: ("values", j) for j, level in enumerate(levels)}
    inputs |= {x: ("x", r * padded(n) + i) for r, row in enumerate((value, state, terms)) for i, x in enumerate(row)}
    sums = [total(w * value[i] for i, w in weights.items()) for weights in totals]
    drifts = [found - H * level for found, level in zip(sums, levels, strict=True)]
    sizes = [total(abs(w) * state[i] for i, w in weights.items()) for weights in totals]
    allowed = _DRIFT * (10 - 9 * H)  # a term of the interpolant gathers no drift from step to step
    excess = [call("abs", drift) - allowed * size for drift, size in zip(drifts, sizes, strict=True)]
    return {
        "totals": len(totals), "levels": len(totals), "excess": len(totals),
        "pitch": padded(n), "work": 3 * padded(n), "correction": length,
        "levels_of": Program(dict(enumerate(sums)), inputs, seldom=True),
        "excess_of": Program(dict(enumerate(excess)), inputs),
        "residual_of": Program(_least_change(totals, terms, drifts), inputs),
    }  # fmt: skip


def _least_change(totals: Sequence[Weights], terms: Sequence[Expr], drifts: Sequence[Expr]) -> dict[int, Expr]:
    """The errors in the equations that explain the drifts, and are least in comparison with their terms."""
    holding: dict[int, list[int]] = {}
    for j, weights in enumerate(totals):
        for i in weights:
            holding.setdefault(i, []).append(j)
    overlaps = [{k for i in weights for k in holding[i]} for weights in totals]
    pattern, damping = Pattern(overlaps, range(len(totals))), [1 + 1e-13] * len(totals)
    if pattern.operations > _MOST_OPERATIONS:  # then each total by itself, with a share that cannot overshoot
        damping, overlaps = [*map(len, overlaps)], [{j} for j in range(len(totals))]
        pattern = Pattern(overlaps, range(len(totals)))
    matrix = {}
    for j, others in enumerate(overlaps):
        for k in others:
            entry = total(totals[j][i] * totals[k][i] * terms[i] for i in sorted(totals[j].keys() & totals[k].keys()))
            matrix[pattern.entry[j, k]] = entry * damping[j] + 1e-300 if j == k else entry
    shares = pattern.solution(pattern.factors(matrix), dict(enumerate(drifts)))
    return {i: terms[i] * total(totals[j][i] * shares[j] for j in held) for i, held in holding.items()}


def set_levels(lu: Refined, y: Reals) -> None:
    lu.levels_of(lu.excess, lu.row, y, 0.0, 0.0)  # a program writes to every lane of a pack, and this may be for one
    for j in across(lu.totals):
        lu.levels[j] = lu.excess[j]


@apart
def refine(lu: Refined, size: int, shift: Real, level: float) -> None:
    """Bring the totals of the first row of `work` to their levels times `level`."""
    for _ in range(4):
        lu.excess_of(lu.excess, lu.levels, lu.work, 0.0, level)
        drifted = False
        for j in across(lu.totals):
            drifted |= lu.excess[j] > 0.0
        if not any_lane(drifted):
            return
        for i in across(lu.length):
            lu.right[i] = 0.0
        lu.residual_of(lu.right, lu.levels, lu.work, 0.0, level)
        lu.correct()
        for i in across(size):
            lu.work[i] -= shift * lu.correction[i] if drifted else 0.0
    lu.failed = 1
