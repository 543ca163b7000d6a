"""Linear algebra on stacks of matrices, where one bad matrix does not spoil the others."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from nsfd_core.expr.numeric import Array


def eigenvalues(matrices: Array) -> Any:
    """The eigenvalues of each matrix in a stack; NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    return np.where(np.squeeze(finite, -1), np.linalg.eigvals(np.where(finite, matrices, 0)), np.nan)


def solved(matrices: Array, right: Array) -> Array:
    """The solution of each linear system in a stack; NaN for a system that is singular or not finite."""
    with np.errstate(all="ignore"):
        with contextlib.suppress(np.linalg.LinAlgError):
            if np.isfinite(matrices).all():
                return np.linalg.solve(matrices, right).astype(float, copy=False)
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
        solvable = np.where(regular, matrices, np.eye(matrices.shape[-1]))
        return np.where(regular, np.linalg.solve(solvable, right), np.nan)
