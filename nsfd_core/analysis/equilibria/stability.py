"""What linearisation says of an equilibrium, and when it says nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.equilibria.frozen_model import steady
from nsfd_core.analysis.equilibria.large_spectra import MOST_DENSE, growth_rates
from nsfd_core.analysis.equilibria.levels import Levels
from nsfd_core.equilibria.matrices import LARGE, Matrix, dense, entries_of, matrix_function, slopes_of
from nsfd_core.expr.graph import COMPARISONS, call, is_stair, variation, walk
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.python import as_function
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.schemes.pivots import blocks

# A sign counts only if it survives errors of these relative sizes, ten times over.
# A double root is found to half the digits, hence the first.
_IN_STATE, _IN_PARAMETERS, _IN_ENTRIES = 1e-8, 1e-13, 1e-14
_TRIALS = 3


@dataclass(frozen=True, eq=False)
class Stability:
    stable: bool | None  # asymptotically, within the level set; None where linearisation does not decide
    reason: str
    eigenvalues: NDArray[np.complex128] = field(default_factory=lambda: np.empty(0, complex))


def stability(model: Model, state: Sequence[float], levels: Levels | None = None) -> Stability:
    """The stability of `state` in the steady model. `levels` saves working them out again."""
    model = steady(model).model
    slopes, conditions, stairs = model.system.remembered("slopes", lambda: _functions(model.system))
    random = np.random.default_rng(0)
    centre = np.array([*state, *model.p])
    large = len(state) > LARGE
    shifts = random.uniform(-1, 1, (1 if large else _TRIALS, len(centre))) * centre
    shifts *= [_IN_STATE] * len(state) + [_IN_PARAMETERS * bool(value % 1) for value in model.p]  # whole ones are exact
    nearby = np.vstack([centre + shifts, centre - shifts])
    stack = [slopes(point) for point in (centre, *nearby)]
    if not all(np.isfinite(entries_of(matrix)).all() for matrix in stack):
        return Stability(None, "a rate has no finite slope here, so linearisation does not decide")

    inward = np.zeros_like(centre)
    inward[: len(state)] = np.equal(state, 0) * 1e-30 * (max(map(abs, state)) or 1)
    offsets = inward * random.random(nearby.shape)
    offsets[::2, list(model.system.signed)] *= -1
    for point in nearby + offsets:
        broken = stairs(point) != stairs(centre)
        if conditions(point) != conditions(centre):
            jump, size = (dense(abs(matrix).max(axis=1)) for matrix in (slopes(point) - stack[0], stack[0]))
            broken |= bool((jump > 1e-5 * size).any())
        if broken:
            return Stability(None, "a rate has a corner or a jump here, so linearisation does not decide")

    for entries in map(entries_of, stack[1:]):
        entries *= 1 + _IN_ENTRIES * random.uniform(-1, 1, entries.shape)
    levels = levels or Levels.of(model)
    return _large_verdict(stack, levels) if large else _verdict(levels.restrict(np.array(stack), state))


def _functions(system: System) -> tuple[Callable[..., Matrix], Callable[..., list[Any]], Callable[..., list[Any]]]:
    rows, inputs = slopes_of(system.rhs, system.y), (*system.y, *system.p)
    entries = [entry for row in rows for entry in row.values()]
    nodes, varies = walk([*system.rhs, *entries]), variation(system.y)
    conditions = [node for node in nodes if node.op in COMPARISONS]
    stairs = [node for node in nodes if is_stair(node)]
    stairs += [call("floor", node.args[0] / node.args[1]) for node in nodes if node.op == "mod"]
    return (
        matrix_function(rows, len(rows), system.y, system.p, len(rows) > LARGE),
        as_function(conditions, inputs),
        as_function(list(filter(varies, stairs)), inputs),
    )


def _verdict(stack: Array) -> Stability:
    """From the Jacobian, followed by slightly wrong copies of it."""
    if not stack.size:
        return Stability(True, "the conserved totals leave no other state")
    # Block by block, so that fast rates in one part cannot drown slow ones in another.
    acts = np.asarray(stack.any(axis=0))
    signs, spectra = [], []
    for block in blocks(*([np.flatnonzero(row).tolist() for row in rows] for rows in (acts, acts.T))):
        values = np.linalg.eigvals(stack[:, block][:, :, block]).astype(complex)
        growth = values.real.max(axis=1)
        doubt = 10 * np.abs(growth - growth[0]).max()
        signs.append(np.sign(growth[0]) if abs(growth[0]) > doubt else 0)
        spectra.append(values[0])
    return _by_sign(max(signs), np.concatenate(spectra))


def _large_verdict(stack: Sequence[Matrix], levels: Levels) -> Stability:
    """Restricting would fill a sparse matrix, so an eigenvalue of 0 is left out for each total instead."""
    empty, totals = levels.constraints
    kept = np.delete(np.arange(stack[0].shape[0]), empty)
    values, doubts, bounded = growth_rates([matrix[kept][:, kept] for matrix in stack])
    zeros = np.argsort(np.abs(values), kind="stable")[: len(totals)]
    if (np.abs(values[zeros]) > doubts[zeros]).any():  # totals that have become alike, or zeros that were not seen
        zeros = zeros[np.abs(values[zeros]) <= doubts[zeros]]
    values, doubts = np.delete(values, zeros), np.delete(doubts, zeros)
    sign = np.where(np.abs(values.real) > doubts, np.sign(values.real), 0).max(initial=-1)
    if sign < 0 and not bounded:
        reason = f"over {MOST_DENSE:,} states act on each other, too many for all their eigenvalues to be found"
        return Stability(None, reason, np.sort(values)[::-1])
    return _by_sign(sign, values)


def _by_sign(sign: float, values: NDArray[np.complex128]) -> Stability:
    eigenvalues = np.sort(values)[::-1]
    eigenvalues.imag[np.abs(eigenvalues.imag) < 1e-10 * np.abs(eigenvalues)] = 0  # a repeated one, split by rounding
    if sign > 0:
        return Stability(False, "an eigenvalue has a positive real part", eigenvalues)
    if sign < 0:
        return Stability(True, "every eigenvalue has a negative real part", eigenvalues)
    return Stability(None, "the largest real part is 0 to rounding, so linearisation does not decide", eigenvalues)
