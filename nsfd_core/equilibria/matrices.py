"""Jacobians and least squares: dense for a small model, and sparse for a large one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import Expr, fold, rebuild, total
from nsfd_core.expr.matrices import solved
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.python import as_function
from nsfd_core.expr.rounding import exact_zeros

Matrix: TypeAlias = Any  # an array, or one of SciPy's sparse arrays

LARGE = 100  # a model with more states than this gets sparse matrices
FLAT = 1e-10  # a singular value below this counts as 0
_DAMPING = 1e-8  # regularises least squares: large enough to survive rounding, while its square is negligible


def jacobian_rows(roots: Iterable[Expr], variables: Sequence[Expr]) -> list[dict[int, Expr]]:
    """The same as `jacobian`, but long sums are balanced first, so that their cost is not quadratic in their length."""
    return jacobian(_with_balanced_sums(roots) if len(variables) > LARGE else roots, variables)


def _with_balanced_sums(roots: Iterable[Expr]) -> list[Expr]:
    """Rewrite each sum in `roots` as a balanced tree.

    A partial sum is a list of (number of terms, subtree), where the numbers are powers of 2, as in a binary counter.
    """

    def whole(parts: list[tuple[int, Expr]]) -> Expr:
        return total(part for _, part in parts) if parts[1:] else parts[0][1]

    def rule(node: Expr, inner: list[list[tuple[int, Expr]]]) -> list[tuple[int, Expr]]:
        if node.op not in ("add", "sub"):
            return [(1, rebuild(node, list(map(whole, inner))))]
        parts, length, last = list(inner[0]), 1, whole(inner[1]) if node.op == "add" else -whole(inner[1])
        while parts and parts[-1][0] == length:
            length, last = 2 * length, parts.pop()[1] + last
        return [*parts, (length, last)]

    return list(map(whole, fold(roots, rule)))


def matrix_function(
    rows: Sequence[Mapping[int, Expr]], width: int, y: Sequence[Expr], p: Sequence[Expr] = (), sparse: bool = False
) -> Callable[..., Matrix]:
    """Compile the matrix whose non-zero entries are `rows`, as a function of one list: the values of `y`, then `p`."""
    roots = [entry for row in rows for entry in row.values()]
    entries = as_function(exact_zeros(roots, p) if p else roots, (*y, *p))
    columns = np.array([j for row in rows for j in row], dtype=np.int32)
    ends = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    if sparse:
        from scipy.sparse import csr_array

        return lambda x: csr_array((np.array(entries(x), dtype=float), columns.copy(), ends.copy()), (len(rows), width))
    index = np.repeat(np.arange(len(rows)) * width, np.diff(ends)) + columns

    def matrix(values: Sequence[float]) -> Array:
        flat = np.zeros(len(rows) * width)
        flat[index] = entries(values)
        return flat.reshape(len(rows), width)

    return matrix


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def entries_of(matrix: Matrix) -> Array:
    """The stored entries of a dense or sparse matrix, as an array that can be changed in place."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def solver(matrix: Matrix) -> Callable[[Array], Array] | None:
    """A function that solves `matrix` @ x = b for x, or None if the matrix is singular."""
    if isinstance(matrix, np.ndarray):
        try:
            return np.linalg.inv(matrix).dot
        except np.linalg.LinAlgError:
            return None
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    # A dense row, such as a conserved total's, causes fill-in as an early pivot. Scaled down, it is chosen last.
    matrix = matrix.tocsr()
    shrink = diags_array(np.where(np.diff(matrix.indptr) > max(LARGE, matrix.shape[1] // 5), 2.0**-60, 1.0))
    try:
        factors = splu((shrink @ matrix).tocsc())
    except RuntimeError:
        return None
    return lambda right: factors.solve(shrink @ right)


class LeastSquares:
    """Least-squares problems for one matrix, which may be rank-deficient and must be scaled to entries of order 1."""

    def __init__(self, matrix: Matrix) -> None:
        self.rows, self.columns = matrix.shape
        self._is_dense = isinstance(matrix, np.ndarray) or self.columns <= LARGE
        self._matrix: Matrix = dense(matrix) if self._is_dense else matrix

    def solve(self, right: Array, rcond: float = 1e-14) -> Array:
        """The minimum-norm solution of `matrix` @ x = `right`. `rcond` is NumPy's, and applies to a dense matrix."""
        if self._is_dense:
            return np.asarray(np.linalg.lstsq(self._matrix, right, rcond=rcond)[0])
        return self._damped(np.concatenate([right, np.zeros(self.columns)]))[self.rows :]

    def null_space(self) -> Array:
        """An orthonormal basis of the null space, as rows."""
        if self._is_dense:
            return _null_rows(self._matrix)
        random, count = np.random.default_rng(0), 4
        while True:
            basis = random.normal(size=(self.columns, min(count, self.columns)))
            for _ in range(3):  # inverse iteration
                right = np.vstack([np.zeros((self.rows, basis.shape[1])), basis])
                basis = np.linalg.qr(self._damped(right)[self.rows :])[0]
            null = _null_rows(self._matrix @ basis)
            if len(null) < count:
                return null @ basis.T
            count *= 4

    @cached_property
    def _damped(self) -> Callable[[Array], Array]:
        """Solves the augmented system for the residual and x. Normal equations would square the condition number."""
        from scipy.sparse import block_array, eye_array

        upper, lower = _DAMPING * eye_array(self.rows), -_DAMPING * eye_array(self.columns)
        return solver(block_array([[upper, self._matrix], [self._matrix.T, lower]])) or np.zeros_like


def least_squares(matrices: Array, right: Array) -> Array:
    """`LeastSquares.solve` for a stack of dense matrices, by the damped augmented system; SVDs are far slower."""
    count, rows, columns = matrices.shape
    augmented = np.zeros((count, rows + columns, rows + columns))
    augmented[:, :rows, rows:], augmented[:, rows:, :rows] = matrices, matrices.swapaxes(1, 2)
    augmented.reshape(count, -1)[:, :: rows + columns + 1] = np.repeat([FLAT, -FLAT], [rows, columns])
    padded = np.zeros((count, rows + columns, 1))
    padded[:, :rows, 0] = right
    return solved(augmented, padded)[:, rows:, 0]


def _null_rows(matrix: Array) -> Array:
    _, sizes, directions = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return directions[np.count_nonzero(sizes >= FLAT) :]
