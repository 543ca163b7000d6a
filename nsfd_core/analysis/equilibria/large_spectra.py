"""The eigenvalues that decide the stability of a large sparse matrix, found one irreducible block at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nsfd_core.equilibria.matrices import LARGE, Matrix, solver
from nsfd_core.expr.numeric import Array
from nsfd_core.graphs import strong_components

MOST_DENSE = 1500  # the largest block for which every eigenvalue is computed
_ROUNDING = 1e-12  # the error of an eigenvalue, relative to the norm of its block
_NEAREST = 6  # how many eigenvalues near 0 are computed in a larger block

Values = NDArray[np.complex128]


def irreducible_blocks(matrix: Matrix) -> list[list[int]]:
    """The row numbers of each irreducible diagonal block of a dense matrix."""
    return strong_components(*([np.flatnonzero(row).tolist() for row in rows] for rows in (matrix, matrix.T)))


def rightmost_eigenvalues(stack: Sequence[Matrix]) -> tuple[Values, Array, bool]:
    """Some eigenvalues of `stack[0]`, an error estimate for each real part, and whether the rightmost is among them.

    The other matrices in `stack` are perturbed copies of the first, from which the errors are estimated. An eigenvalue
    far to the left may be very sensitive, as in a chain of equal stages; its error is then taken to be the shift of the
    rightmost real part, if that is smaller.
    """
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(sum(map(abs, stack)) > 0, connection="strong")
    sizes = np.bincount(labels)
    diagonals = np.array([matrix.diagonal() for matrix in stack])[:, sizes[labels] == 1]
    values, errors, bounded = [diagonals[0].astype(complex)], [10 * np.abs(diagonals - diagonals[0]).max(axis=0)], True
    order = np.argsort(labels, kind="stable")
    stack = [matrix[order][:, order] for matrix in stack[:2]]
    for size, end in zip(sizes[sizes > 1], np.cumsum(sizes)[sizes > 1], strict=True):
        block, other = (matrix[end - size : end, end - size : end] for matrix in stack)
        (found, has_rightmost), (perturbed, _) = _rightmost(block), _rightmost(other)
        nearest = np.array([np.abs(perturbed - value).min(initial=np.inf) for value in found])
        shift = abs(found.real.max(initial=-1e300) - perturbed.real.max(initial=-1e300))
        error = np.where(nearest < -found.real / 2, np.minimum(nearest, shift), nearest)
        values.append(found)
        errors.append(10 * error + _ROUNDING * abs(block).sum(axis=0).max())
        bounded &= has_rightmost
    return np.concatenate(values), np.concatenate(errors), bounded


def _rightmost(block: Matrix) -> tuple[Values, bool]:
    """Some eigenvalues of an irreducible block, and whether they are sure to include the rightmost one."""
    from scipy.sparse.linalg import ArpackError, eigs

    size, entries = block.shape[0], block.tocoo()
    is_metzler = (entries.data[entries.row != entries.col] >= 0).all()
    if size > 3 * LARGE and is_metzler and (root := _perron_root(block)) is not None:
        return np.array([root], dtype=complex), True
    if size <= MOST_DENSE:
        return np.linalg.eigvals(block.toarray()).astype(complex), True
    try:
        shift, first = 1e-7 * abs(block).max(), np.random.default_rng(0).random(size)
        values, vectors = eigs(block.tocsc(), _NEAREST, sigma=shift, v0=first, maxiter=30)
    except (ArpackError, RuntimeError):
        return np.empty(0, complex), False
    return values[np.abs(block @ vectors - vectors * values).max(axis=0) < 1e-3 * shift], False


def _perron_root(block: Matrix) -> float | None:
    """The rightmost eigenvalue of a matrix A with no negative entry off the diagonal, by bisection.

    That eigenvalue is real and simple, and s lies above it exactly when (s I - A) x = 1 has a positive solution.
    """
    from scipy.sparse import eye_array

    size, norm = block.shape[0], abs(block).sum(axis=0).max()
    low, high = block.diagonal().max(), block.sum(axis=0).max()
    low = max(low, block.sum(axis=0).min())
    while high - low > _ROUNDING * norm / 10:
        middle = (low + high) / 2
        solve = solver(middle * eye_array(size) - block)
        x = np.zeros(size) if solve is None else solve(np.ones(size))
        if not np.isfinite(x).all():
            return None
        low, high = (low, middle) if x.min() > 0 else (middle, high)
    return float(low + high) / 2
