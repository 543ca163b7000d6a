"""The eigenvalues that decide the stability of a large sparse matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nsfd_core.equilibria.matrices import LARGE, Matrix, solver
from nsfd_core.expr.numeric import Array

MOST_DENSE = 1500  # states in a block of which every eigenvalue is computed
_ROUNDING = 1e-12  # of an eigenvalue, against the size of its block
_NEAREST = 6

Values = NDArray[np.complex128]


def growth_rates(stack: Sequence[Matrix]) -> tuple[Values, Array, bool]:
    """Eigenvalues of the first matrix, how far each real part may be wrong, and whether none lies to their right.

    The other matrices are slightly wrong copies of it.
    """
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(sum(map(abs, stack)) > 0, connection="strong")
    sizes = np.bincount(labels)
    diagonals = np.array([matrix.diagonal() for matrix in stack])[:, sizes[labels] == 1]
    values, doubts, bounded = [diagonals[0].astype(complex)], [10 * np.abs(diagonals - diagonals[0]).max(axis=0)], True
    order = np.argsort(labels, kind="stable")
    stack = [matrix[order][:, order] for matrix in stack[:2]]
    for size, end in zip(sizes[sizes > 1], np.cumsum(sizes)[sizes > 1], strict=True):
        block, other = (matrix[end - size : end, end - size : end] for matrix in stack)
        (own, is_all), (moved, _) = _rightmost(block), _rightmost(other)
        # Each against the nearest in the copy. Far to the left they may be all rounding, as in a chain of equal stages.
        nearest = np.array([np.abs(moved - value).min(initial=np.inf) for value in own])
        shift = abs(own.real.max(initial=-1e300) - moved.real.max(initial=-1e300))
        doubt = np.where(nearest < -own.real / 2, np.minimum(nearest, shift), nearest)
        values.append(own)
        doubts.append(10 * doubt + _ROUNDING * abs(block).sum(axis=0).max())
        bounded &= is_all
    return np.concatenate(values), np.concatenate(doubts), bounded


def _rightmost(block: Matrix) -> tuple[Values, bool]:
    """Eigenvalues of an irreducible block, and whether every other has a smaller real part."""
    from scipy.sparse.linalg import ArpackError, eigs

    size, entries = block.shape[0], block.tocoo()
    feeds = (entries.data[entries.row != entries.col] >= 0).all()
    if size > 3 * LARGE and feeds and (root := _perron_root(block)) is not None:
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
    """The rightmost eigenvalue where no entry off the diagonal is negative.

    It is real and simple, and s is above it just when (s - A) x = 1 has a positive solution.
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
