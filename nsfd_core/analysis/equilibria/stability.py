"""The stability of an equilibrium by linearisation, with the verdict withheld wherever rounding could change it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nsfd_core.analysis.equilibria.autonomous import as_autonomous, with_system
from nsfd_core.analysis.equilibria.large_spectra import MOST_DENSE, Values, irreducible_blocks, rightmost_eigenvalues
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.memory_spectra import Spectra, Spectrum, certain_sign, matignon_growth
from nsfd_core.equilibria.matrices import LARGE, Matrix, dense, entries_of, jacobian_rows, matrix_function
from nsfd_core.expr.graph import COMPARISONS, ONE, call, dependence_on, is_staircase, walk
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.python import as_function
from nsfd_core.model.memory.declaration import simplify_memory
from nsfd_core.model.memory.without_memory import Separated, without_memory
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

# Relative errors by which the Jacobian is perturbed. The first is large, as a double root has only half its digits.
_IN_STATE, _IN_PARAMETERS, _IN_ENTRIES = 1e-8, 1e-13, 1e-14
_TRIALS = 3  # the number of random perturbations, each of which is applied with both signs
_MOST_ENTRIES = 2_000_000  # the most Jacobian entries with delays or several orders, where matrices are dense
_TOO_LARGE = (
    "not all the characteristic roots that matter were found within the limit on computation, "
    "which allows about 100 states that are coupled by delays or orders, and fewer if a delay is long"
)


@dataclass(frozen=True, eq=False)
class Stability:
    stable: bool | None  # asymptotically, within the invariant manifold; None if linearisation does not decide
    reason: str
    eigenvalues: Values = field(default_factory=lambda: np.empty(0, complex))


def stability(model: Model, state: Sequence[float], manifold: InvariantManifold | None = None) -> Stability:
    """The stability of `state` in the autonomous version of `model`. Pass its `manifold`, if known, to save time.

    The Jacobian is also evaluated with small errors in the state, the parameters and its entries. The sign of a real
    part counts only if the real part is ten times larger than its change under those errors.
    """
    model, order = as_autonomous(model).model, 1.0
    if model.system.has_memory:
        model, manifold = with_system(model, simplify_memory(model.system, model.p)), None
        (order, *others) = set(model.values_of(model.system.memory.orders or [ONE]))
        delays = Separated.of(model.system).delays
        if delays and model.system.memory.orders:
            return Stability(None, "stability under both delays and Caputo derivatives is not supported")
        if (delays or others) and len(state) ** 2 * (1 + len(delays)) > _MOST_ENTRIES:
            return Stability(None, _TOO_LARGE)
        if delays or others:
            state, order = [*state] * (1 + len(delays)), 0
        else:
            model = with_system(model, without_memory(model.system))
    jacobian, conditions, steps = model.system.cached("linearisation", lambda: _functions(model.system))
    random = np.random.default_rng(0)
    centre = np.array([*state, *model.p])
    large = len(model.y0) > LARGE
    shifts = random.uniform(-1, 1, (1 if large else _TRIALS, len(centre))) * centre
    shifts *= [_IN_STATE] * len(state) + [_IN_PARAMETERS * bool(value % 1) for value in model.p]  # integers are exact
    nearby = np.vstack([centre + shifts, centre - shifts])
    stack = [jacobian(point) for point in (centre, *nearby)]
    if not all(np.isfinite(entries_of(matrix)).all() for matrix in stack):
        return Stability(None, "a rate has no finite derivative here, so linearisation does not decide")

    inward = np.zeros_like(centre)
    inward[: len(state)] = np.equal(state, 0) * 1e-30 * (max(map(abs, state)) or 1)
    offsets = inward * random.random(nearby.shape)
    offsets[::2, list(model.system.signed)] *= -1
    for point in nearby + offsets:
        not_smooth = steps(point) != steps(centre)
        if conditions(point) != conditions(centre):
            jump, size = (dense(abs(matrix).max(axis=1)) for matrix in (jacobian(point) - stack[0], stack[0]))
            not_smooth |= bool((jump > 1e-5 * size).any())
        if not_smooth:
            return Stability(None, "a rate has a corner or a jump here, so linearisation does not decide")

    for entries in map(entries_of, stack[1:]):
        entries *= 1 + _IN_ENTRIES * random.uniform(-1, 1, entries.shape)
    if model.system.has_memory:
        return _by_roots(Spectra(model).at(np.array(list(map(dense, stack))), model.p), bool(model.system.lags))
    manifold = manifold or InvariantManifold.of(model)
    if large:
        return _large_verdict(stack, manifold, order)
    return _verdict(manifold.restrict(np.array(stack), state), order)


def jacobian_at(model: Model, state: Sequence[float] | Array, p: Sequence[float] | None = None) -> Array:
    """The Jacobian of an autonomous model at a constant state: a block for the present, then one for each delay."""
    states = [*state] * (1 + len(Separated.of(model.system).delays))
    jacobian = model.system.cached("linearisation", lambda: _functions(model.system))[0]
    return dense(jacobian([*states, *(p or model.p)]))


def _functions(system: System) -> tuple[Callable[..., Matrix], Callable[..., list[Any]], Callable[..., list[Any]]]:
    """Compile the Jacobian, the comparisons in the rates, and their step functions (floor, ceil and mod)."""
    rhs, _, delayed = Separated.of(system) if system.lags else (system.rhs, (), ())
    y = (*system.y, *delayed)
    rows, inputs = jacobian_rows(rhs, y), (*y, *system.p)
    entries = [entry for row in rows for entry in row.values()]
    nodes, varies = walk([*rhs, *entries]), dependence_on(y)
    conditions = [node for node in nodes if node.op in COMPARISONS]
    steps = [node for node in nodes if is_staircase(node)]
    steps += [call("floor", node.args[0] / node.args[1]) for node in nodes if node.op == "mod"]
    jacobian = matrix_function(rows, len(y), y, system.p, len(rows) > LARGE)
    return jacobian, as_function(conditions, inputs), as_function(list(filter(varies, steps)), inputs)


def _verdict(stack: Array, order: float = 1.0) -> Stability:
    """The verdict from `stack`, which holds the Jacobian followed by perturbed copies of it."""
    if not stack.size:
        return Stability(True, "the conserved totals allow no other state, so no disturbance is possible")
    signs, spectra = [], []
    for block in irreducible_blocks(stack.any(axis=0)):  # so that fast rates in one block cannot hide slow ones
        values = np.linalg.eigvals(stack[:, block][:, :, block]).astype(complex)
        growth = matignon_growth(values, order).real.max(axis=1)
        signs.append(certain_sign(growth[0], growth, 0))
        spectra.append(values[0])
    return _by_sign(max(signs), np.concatenate(spectra), order)


def _large_verdict(stack: Sequence[Matrix], manifold: InvariantManifold, order: float) -> Stability:
    """The verdict from sparse matrices. Restriction would fill them in, so one zero eigenvalue per total is dropped."""
    empty, totals = manifold.constraints
    nonzero = np.delete(np.arange(stack[0].shape[0]), empty)
    values, errors, bounded = rightmost_eigenvalues([matrix[nonzero][:, nonzero] for matrix in stack])
    zeros = np.argsort(np.abs(values), kind="stable")[: len(totals)]
    if (np.abs(values[zeros]) > errors[zeros]).any():  # some totals coincide here, or their zeros were not found
        zeros = zeros[np.abs(values[zeros]) <= errors[zeros]]
    values, errors = np.delete(values, zeros), np.delete(errors, zeros)
    growth = matignon_growth(values, order).real
    sign = np.where(np.abs(growth) > errors, np.sign(growth), 0).max(initial=-1)
    if sign < 0 and not bounded:
        reason = f"over {MOST_DENSE:,} states are coupled, too many for all their eigenvalues to be found"
        return Stability(None, reason, np.sort(values)[::-1])
    return _by_sign(sign, values, order)


def _by_roots(found: Spectrum, delayed: bool) -> Stability:
    """The verdict from characteristic roots, for a model with delays or with several fractional orders."""
    if found.sign is None:
        return Stability(None, _TOO_LARGE, found.roots)
    root = "characteristic root" if delayed else "root of det(diag(s^order) - J)"
    if not found.sign:
        reason = f"a {root} lies on the imaginary axis up to rounding error, so linearisation does not decide"
        return Stability(None, reason, found.roots)
    reason = f"a {root} has a positive real part" if found.sign > 0 else f"every {root} has a negative real part"
    return Stability(bool(found.sign < 0), reason, found.roots)


def _by_sign(sign: float, values: Values, order: float) -> Stability:
    """The verdict from the `sign` of the largest growth rate, which is 0 if rounding hides it."""
    eigenvalues = np.sort(values)[::-1]
    eigenvalues.imag[np.abs(eigenvalues.imag) < 1e-10 * np.abs(eigenvalues)] = 0  # rounding splits a double real root
    if sign and order < 1 and eigenvalues.size:
        least = np.abs(np.angle(eigenvalues[eigenvalues != 0])).min() / np.pi
        reason = f"the least |arg| of an eigenvalue is {least:.6g} pi, {'below' if sign > 0 else 'above'} "
        reason += f"order*pi/2 = {order / 2:.6g} pi (Matignon's condition)"
    elif sign:
        reason = "an eigenvalue has a positive real part" if sign > 0 else "every eigenvalue has a negative real part"
    else:
        marginal = "an eigenvalue is 0, or has |arg| = order*pi/2," if order < 1 else "the largest real part is 0"
        reason = f"{marginal} up to rounding error, so linearisation does not decide"
    return Stability(bool(sign < 0) if sign else None, reason, eigenvalues)
