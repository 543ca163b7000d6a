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

LARGE = 100  # states
FLAT = 1e-10  # a singular value that counts as 0
_DAMPING = 1e-8  # its square is lost in rounding, and it is not


def slopes_of(roots: Iterable[Expr], variables: Sequence[Expr]) -> list[dict[int, Expr]]:
    """As `jacobian`, in time that does not grow with the square of a long sum."""
    return jacobian(_in_halves(roots) if len(variables) > LARGE else roots, variables)


def _in_halves(roots: Iterable[Expr]) -> list[Expr]:
    """`roots` with each sum as a balanced tree. A sum so far is kept as parts whose lengths are powers of 2."""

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
    """From the values of the states `y` and then of the parameters `p`, to the matrix with those entries."""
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
    """Those that are stored."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def solver(matrix: Matrix) -> Callable[[Array], Array] | None:
    """From b to the x with `matrix` @ x = b, or None if the matrix is singular."""
    if isinstance(matrix, np.ndarray):
        try:
            return np.linalg.inv(matrix).dot
        except np.linalg.LinAlgError:
            return None
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    # A full row, such as a total's, would fill the factors if it became a pivot early. Scaled down, it comes last.
    matrix = matrix.tocsr()
    shrink = diags_array(np.where(np.diff(matrix.indptr) > max(LARGE, matrix.shape[1] // 5), 2.0**-60, 1.0))
    try:
        factors = splu((shrink @ matrix).tocsc())
    except RuntimeError:
        return None
    return lambda right: factors.solve(shrink @ right)


class LeastSquares:
    """A matrix whose entries are of order 1, and whose rank may be short."""

    def __init__(self, matrix: Matrix) -> None:
        self.rows, self.columns = matrix.shape
        self._is_dense = isinstance(matrix, np.ndarray) or self.columns <= LARGE
        self._matrix: Matrix = dense(matrix) if self._is_dense else matrix

    def solve(self, right: Array, flat: float = 1e-14) -> Array:
        """The shortest x that comes nearest to `matrix` @ x = `right`."""
        if self._is_dense:
            return np.asarray(np.linalg.lstsq(self._matrix, right, rcond=flat)[0])
        return self._damped(np.concatenate([right, np.zeros(self.columns)]))[self.rows :]

    def flat_directions(self) -> Array:
        """Orthonormal rows that span what the matrix sends to 0."""
        if self._is_dense:
            return _null_rows(self._matrix)
        random, count = np.random.default_rng(0), 4
        while True:
            basis = random.normal(size=(self.columns, min(count, self.columns)))
            for _ in range(3):  # inverse iteration
                basis = np.linalg.qr(
                    self._damped(np.vstack([np.zeros((self.rows, basis.shape[1])), basis]))[self.rows :]
                )[0]
            flat = _null_rows(self._matrix @ basis)
            if len(flat) < count:
                return flat @ basis.T
            count *= 4

    @cached_property
    def _damped(self) -> Callable[[Array], Array]:
        """Solves for the residual and x together, which does not square the condition as the normal equations do."""
        from scipy.sparse import block_array, eye_array

        upper, lower = _DAMPING * eye_array(self.rows), -_DAMPING * eye_array(self.columns)
        return solver(block_array([[upper, self._matrix], [self._matrix.T, lower]])) or np.zeros_like


def least_squares(matrices: Array, right: Array) -> Array:
    """`LeastSquares.solve` for a stack of dense matrices, damped as a sparse one is: a stack of SVDs is far slower."""
    count, rows, columns = matrices.shape
    both = np.zeros((count, rows + columns, rows + columns))
    both[:, :rows, rows:], both[:, rows:, :rows] = matrices, matrices.swapaxes(1, 2)
    both.reshape(count, -1)[:, :: rows + columns + 1] = np.repeat([FLAT, -FLAT], [rows, columns])
    padded = np.zeros((count, rows + columns, 1))
    padded[:, :rows, 0] = right
    return solved(both, padded)[:, rows:, 0]


def _null_rows(matrix: Array) -> Array:
    _, sizes, directions = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return directions[np.count_nonzero(sizes >= FLAT) :]
