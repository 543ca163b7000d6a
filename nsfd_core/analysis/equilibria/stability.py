"""What linearisation says of an equilibrium, and when it says nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.equilibria.frozen_model import steady, with_system
from nsfd_core.analysis.equilibria.large_spectra import MOST_DENSE, growth_rates
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.memory_spectra import Spectra, Spectrum, turned
from nsfd_core.equilibria.matrices import LARGE, Matrix, dense, entries_of, matrix_function, slopes_of
from nsfd_core.expr.graph import COMPARISONS, ONE, call, is_stair, variation, walk
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.python import as_function
from nsfd_core.model.memory.declaration import at_values
from nsfd_core.model.memory.without_memory import Separated, without_memory
from nsfd_core.model.model import Model
from nsfd_core.model.system import System
from nsfd_core.schemes.pivots import blocks

# A sign counts only if it survives errors of these relative sizes, ten times over.
# A double root is found to half the digits, hence the first.
_IN_STATE, _IN_PARAMETERS, _IN_ENTRIES = 1e-8, 1e-13, 1e-14
_TRIALS = 3
_MOST_SLOPES = 2_000_000  # under delays or several orders, where the matrices are dense
_TOO_LARGE = (
    "not all the characteristic roots that matter were found within the limit on computation, "
    "which allows about 100 states that are coupled by delays or orders, and fewer if a delay is long"
)


@dataclass(frozen=True, eq=False)
class Stability:
    stable: bool | None  # asymptotically, within the level set; None where linearisation does not decide
    reason: str
    eigenvalues: NDArray[np.complex128] = field(default_factory=lambda: np.empty(0, complex))


def stability(model: Model, state: Sequence[float], levels: InvariantManifold | None = None) -> Stability:
    """The stability of `state` in the steady model. `levels` saves working them out again."""
    model, order = steady(model).model, 1.0
    if model.system.has_memory:
        model, levels = with_system(model, at_values(model.system, model.p)), None
        (order, *others) = set(model.values_of(model.system.memory.orders or [ONE]))
        delays = Separated.of(model.system).delays
        if delays and model.system.memory.orders:
            return Stability(None, "stability under both delays and Caputo derivatives is not supported")
        if (delays or others) and len(state) ** 2 * (1 + len(delays)) > _MOST_SLOPES:
            return Stability(None, _TOO_LARGE)
        if delays or others:
            state, order = [*state] * (1 + len(delays)), 0
        else:
            model = with_system(model, without_memory(model.system))
    slopes, conditions, stairs = model.system.remembered("slopes", lambda: _functions(model.system))
    random = np.random.default_rng(0)
    centre = np.array([*state, *model.p])
    large = len(model.y0) > LARGE
    shifts = random.uniform(-1, 1, (1 if large else _TRIALS, len(centre))) * centre
    shifts *= [_IN_STATE] * len(state) + [_IN_PARAMETERS * bool(value % 1) for value in model.p]  # whole ones are exact
    nearby = np.vstack([centre + shifts, centre - shifts])
    stack = [slopes(point) for point in (centre, *nearby)]
    if not all(np.isfinite(entries_of(matrix)).all() for matrix in stack):
        return Stability(None, "a rate has no finite derivative here, so linearisation does not decide")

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
    if model.system.has_memory:
        return _by_roots(Spectra(model).at(np.array(list(map(dense, stack))), model.p), bool(model.system.lags))
    levels = levels or InvariantManifold.of(model)
    return _large_verdict(stack, levels, order) if large else _verdict(levels.restrict(np.array(stack), state), order)


def slopes_at(model: Model, state: Sequence[float] | Array, p: Sequence[float] | None = None) -> Array:
    """Of a steady model at a constant state: in the states now, and beside those in the states at each delay."""
    system = model.system
    slopes = system.remembered("slopes", lambda: _functions(system))[0]
    return dense(slopes([*state] * (1 + len(Separated.of(system).delays)) + [*(p or model.p)]))


def _functions(system: System) -> tuple[Callable[..., Matrix], Callable[..., list[Any]], Callable[..., list[Any]]]:
    rhs, _, old = Separated.of(system) if system.lags else (system.rhs, (), ())
    y = (*system.y, *old)
    rows, inputs = slopes_of(rhs, y), (*y, *system.p)
    entries = [entry for row in rows for entry in row.values()]
    nodes, varies = walk([*rhs, *entries]), variation(y)
    conditions = [node for node in nodes if node.op in COMPARISONS]
    stairs = [node for node in nodes if is_stair(node)]
    stairs += [call("floor", node.args[0] / node.args[1]) for node in nodes if node.op == "mod"]
    return (
        matrix_function(rows, len(y), y, system.p, len(rows) > LARGE),
        as_function(conditions, inputs),
        as_function(list(filter(varies, stairs)), inputs),
    )


def _verdict(stack: Array, order: float = 1.0) -> Stability:
    """From the Jacobian, followed by slightly wrong copies of it."""
    if not stack.size:
        return Stability(True, "the conserved totals allow no other state, so no disturbance is possible")
    # Block by block, so that fast rates in one part cannot drown slow ones in another.
    acts = np.asarray(stack.any(axis=0))
    signs, spectra = [], []
    for block in blocks(*([np.flatnonzero(row).tolist() for row in rows] for rows in (acts, acts.T))):
        values = np.linalg.eigvals(stack[:, block][:, :, block]).astype(complex)
        growth = turned(values, order).real.max(axis=1)
        doubt = 10 * np.abs(growth - growth[0]).max()
        signs.append(np.sign(growth[0]) if abs(growth[0]) > doubt else 0)
        spectra.append(values[0])
    return _by_sign(max(signs), np.concatenate(spectra), order)


def _large_verdict(stack: Sequence[Matrix], levels: InvariantManifold, order: float) -> Stability:
    """Restricting would fill a sparse matrix, so an eigenvalue of 0 is left out for each total instead."""
    empty, totals = levels.constraints
    kept = np.delete(np.arange(stack[0].shape[0]), empty)
    values, doubts, bounded = growth_rates([matrix[kept][:, kept] for matrix in stack])
    zeros = np.argsort(np.abs(values), kind="stable")[: len(totals)]
    if (np.abs(values[zeros]) > doubts[zeros]).any():  # totals that have become alike, or zeros that were not seen
        zeros = zeros[np.abs(values[zeros]) <= doubts[zeros]]
    values, doubts = np.delete(values, zeros), np.delete(doubts, zeros)
    growth = turned(values, order).real
    sign = np.where(np.abs(growth) > doubts, np.sign(growth), 0).max(initial=-1)
    if sign < 0 and not bounded:
        reason = f"over {MOST_DENSE:,} states are coupled, too many for all their eigenvalues to be found"
        return Stability(None, reason, np.sort(values)[::-1])
    return _by_sign(sign, values, order)


def _by_roots(found: Spectrum, delayed: bool) -> Stability:
    if found.sign is None:
        return Stability(None, _TOO_LARGE, found.roots)
    root = "characteristic root" if delayed else "root of det(diag(s^order) - J)"
    if not found.sign:
        reason = f"a {root} lies on the imaginary axis up to rounding error, so linearisation does not decide"
        return Stability(None, reason, found.roots)
    reason = f"a {root} has a positive real part" if found.sign > 0 else f"every {root} has a negative real part"
    return Stability(bool(found.sign < 0), reason, found.roots)


def _by_sign(sign: float, values: NDArray[np.complex128], order: float) -> Stability:
    eigenvalues = np.sort(values)[::-1]
    eigenvalues.imag[np.abs(eigenvalues.imag) < 1e-10 * np.abs(eigenvalues)] = 0  # a repeated one, split by rounding
    if sign and order < 1 and eigenvalues.size:
        least = np.abs(np.angle(eigenvalues[eigenvalues != 0])).min() / np.pi
        reason = f"the least |arg| of an eigenvalue is {least:.6g} pi, {'below' if sign > 0 else 'above'} "
        return Stability(
            bool(sign < 0), reason + f"order*pi/2 = {order / 2:.6g} pi (Matignon's condition)", eigenvalues
        )
    if not sign and order < 1:
        reason = "an eigenvalue is 0, or has |arg| = order*pi/2, up to rounding error, so linearisation does not decide"
        return Stability(None, reason, eigenvalues)
    if sign > 0:
        return Stability(False, "an eigenvalue has a positive real part", eigenvalues)
    if sign < 0:
        return Stability(True, "every eigenvalue has a negative real part", eigenvalues)
    return Stability(
        None, "the largest real part is 0 up to rounding error, so linearisation does not decide", eigenvalues
    )
