"""The test that a candidate must pass to count as an equilibrium. It uses the equations as they are written.

A simple root passes Krawczyk's interval test, which proves that a small box around the point contains a root. From any
other point, Newton's method must converge in high precision, to a residual far below the smallest term of each
equation.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsfd_core.equilibria.matrices import FLAT, LARGE, LeastSquares, Matrix, entries_of, jacobian_rows, matrix_function
from nsfd_core.equilibria.newton import Correction, Rows, newton, one_correction
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import ZERO, Expr, fold, substitute, symbol, symbols_in, walk
from nsfd_core.expr.intervals import enclose
from nsfd_core.expr.numeric import Array, evaluator
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.rounding import magnitudes
from nsfd_core.lazy import lazy

_RADIUS = 1e-9  # of Krawczyk's box, relative to the width of each state
_ROUNDING = 4 * np.finfo(float).eps
_MOST_ENCLOSED = 1500  # operations in the equations; beyond this, high precision is faster than intervals
_DIGITS = 40  # a residual must be this many digits below the smallest term of its equation
_WIDEST = 10**700  # the largest allowed ratio between two terms of one equation
_MOST_SINGULAR = 12  # the most non-zero states for which a multiple root is refined

Evaluator = Callable[..., list[Any]]
Jacobian = list[dict[int, Expr]]  # each row maps a column to its non-zero entry


class Verifier:
    """Verifies roots of `equations` in the states `y`. A point holds the states, then the values of the `constants`.

    There may be more equations than states, if conserved totals make as many equations redundant. `widths` gives the
    size against which each state is measured; a state of width 0 is fixed at 0.
    """

    def __init__(self, equations: Sequence[Expr], y: Sequence[Expr], constants: Sequence[Expr]) -> None:
        self.equations, self.y, self.constants = equations, y, constants
        self._on_face = functools.lru_cache(64)(self._restricted)

    @lazy
    def _in_floats(self) -> Evaluator:
        return evaluator(self.equations, (*self.y, *self.constants))

    @lazy
    def _rows(self) -> Jacobian:
        return jacobian_rows(self.equations, self.y)

    @lazy
    def _intervals(self) -> Evaluator | None:
        """Evaluates the equations and their term sizes at a point, then bounds on them and the Jacobian in a box.

        None if the model is too large for the interval test.
        """
        if len(walk(self.equations)) > _MOST_ENCLOSED or len(self.y) > LARGE:
            return None
        low, high = ([symbol(f"box.{end}{k}") for k in range(len(self.y))] for end in ("low", "high"))
        roots = [*self.equations, *(entry for row in self._rows for entry in row.values())]
        bounds = enclose(roots, dict(zip(self.y, zip(low, high, strict=True), strict=True)))
        roots = [*self.equations, *magnitudes(self.equations), *(end for box in bounds for end in box)]
        return evaluator(roots, (*low, *high, *self.y, *self.constants))

    def enclosed(self, points: Array, widths: Array) -> NDArray[np.bool_]:
        """Which rows of `points` pass Krawczyk's test."""
        if not len(points) or self._intervals is None:
            return np.zeros(len(points), dtype=bool)
        n, m, radii = len(self.y), len(self.equations), _RADIUS * widths
        values = self._intervals(list(np.hstack([points[:, :n] - radii, points[:, :n] + radii, points]).T.copy()))
        table = np.array([np.broadcast_to(value, len(points)) for value in values], dtype=float).T
        residuals, sizes, ranges, entries = np.split(table, [m, 2 * m, 4 * m], axis=1)
        ends = np.zeros((2, len(points), m * n))
        ends[:, :, [i * n + j for i, row in enumerate(self._rows) for j in row]] = entries[:, ::2], entries[:, 1::2]
        with np.errstate(all="ignore"):
            # The equation of a zero state must vanish on the whole box. The test then leaves that equation out.
            vanishes = (ranges[:, ::2] == 0) & (ranges[:, 1::2] == 0)
            testable = (vanishes[:, :n] | (widths > 0)).all(axis=1)
            relevant = ~vanishes[:, :, None] & (widths > 0)[:, None, :]
            low, high = np.where(relevant, ends.reshape(2, -1, m, n) * radii[:, None, :], 0)
            scales = np.maximum(np.abs(low), np.abs(high)).max(axis=2)
            testable &= np.isfinite(scales).all(axis=1) & (vanishes | (scales > 0)).all(axis=1)
            scales = np.where(vanishes | ~testable[:, None], np.inf, scales)
            middle, spread = (np.nan_to_num(x / 2 / scales[..., None]) for x in (high + low, high - low))
            inverse = np.linalg.pinv(middle)
            shift = np.abs(inverse @ (residuals / scales)[..., None])
            shift += np.abs(inverse) @ np.where(vanishes, 0, _ROUNDING * sizes / scales)[..., None]
            stretch = np.abs(np.eye(n) * (widths > 0)[:, None] - inverse @ middle) + np.abs(inverse) @ spread
            return testable & (shift[..., 0] + stretch.sum(axis=2) < 0.9).all(axis=1)

    def root_near(self, point: Array, widths: Array) -> Array | None:
        """The root to which Newton's method converges from `point` in high precision, or None."""
        import mpmath

        if not np.isfinite(self._in_floats(point.tolist())).all():
            return None
        empty = tuple(y for y, width in zip(self.y, widths, strict=True) if not width)
        equations, rows, jacobian = self._on_face(empty)
        n, used = len(self.y), symbols_in(*equations)
        given = {name: x for name, x in zip(self.constants, point[n:].tolist(), strict=True) if name in used}
        state, near_zero = point[:n], np.abs(point[:n]) < widths / 2  # true only of signed states

        def values(roots: Sequence[Expr], x: Sequence[Any]) -> list[Any]:
            from nsfd_core.expr.precise import evaluate_mp

            return evaluate_mp(roots, given | dict(zip(self.y, x, strict=True)))

        with mpmath.workdps(20):
            terms = _term_sizes(equations, lambda roots: values(roots, np.where(near_zero, widths, state).tolist()))
            ratios = [most / least if least else mpmath.inf for least, most in terms if most]
            if not all(ratio < _WIDEST for ratio in ratios):
                return None
            digits = _DIGITS + int(mpmath.log10(max(ratios, default=1)))
            tolerances = [least / mpmath.mpf(10) ** _DIGITS for least, _ in terms]
        with mpmath.workdps(digits + 20):
            root = refined(lambda x: values(equations, x), jacobian(point.tolist()), state, widths, tolerances)
        if root is None and np.count_nonzero(widths) <= _MOST_SINGULAR:
            with mpmath.workdps(4 * digits):
                root = _multiple_root(equations, rows, values, state, widths, tolerances)
        if root is None:
            return None
        found = np.array(root, dtype=float)
        return np.where(near_zero & (np.abs(found) < 1e-11 * widths), 0, found)

    def _restricted(self, empty: Sequence[Expr]) -> tuple[list[Expr], Jacobian, Callable[..., Matrix]]:
        """The equations with the `empty` states set to 0, their symbolic Jacobian, and that Jacobian compiled."""
        try:
            equations = substitute(self.equations, dict.fromkeys(empty, ZERO))
        except InputError:  # a branch that is not taken divides by a state that is 0
            equations = list(self.equations)
        rows = jacobian_rows(equations, self.y)
        return equations, rows, matrix_function(rows, len(self.y), (*self.y, *self.constants), (), len(self.y) > LARGE)


def _multiple_root(
    equations: list[Expr], rows: Jacobian, values: Evaluator, state: Array, widths: Array, tolerances: list[Any]
) -> list[Any] | None:
    """Newton's method with the Jacobian in high precision too, which converges (slowly) even to a multiple root."""
    import mpmath

    moving, positive = np.flatnonzero(widths).tolist(), (state > 0) & (state >= widths)
    entries = {(i, moving.index(j)): entry for i, row in enumerate(rows) for j, entry in row.items() if j in moving}

    def correction(x: Any, _: Rows) -> Correction:
        found, step = values([*equations, *entries.values()], x[0]), 0 * x[0]
        if not (moving and all(map(mpmath.isfinite, found)) and (x[0][positive] > 1e-3 * state[positive]).all()):
            return one_correction(mpmath.inf, step, False)
        errors = mpmath.matrix([r / (limit or 1) for r, limit in zip(found, tolerances, strict=False)])
        jacobian = mpmath.zeros(len(equations), len(moving))
        for (i, k), value in zip(entries, found[len(equations) :], strict=True):
            jacobian[i, k] = value * float(widths[moving[k]]) / (tolerances[i] or 1)
        normal = jacobian.T * jacobian
        normal += mpmath.eye(len(moving)) * (mpmath.mnorm(normal, 1) * mpmath.eps**0.75 or 1)
        step[moving] = list(mpmath.lu_solve(normal, -jacobian.T * errors))
        solved = all(abs(r) <= limit for r, limit in zip(found, tolerances, strict=False))
        return one_correction(mpmath.norm(errors), step * widths, solved and np.abs(step).max() < 1e-13)

    found = newton(correction, _as_mpmath(state), 250, contraction=0.9)
    return found.x[0].tolist() if found.converged[0] else None


def refined(
    residual: Callable[[list[Any]], Sequence[Any]], jacobian: Matrix, state: Array, widths: Array, tolerances: Any
) -> list[Any] | None:
    """Refine `state` to a nearby root at mpmath's working precision, with each residual within its tolerance.

    Returns None if there is no such root. Near a simple root, or a regular continuum of roots, even a `jacobian` in
    floats gains many digits in each step, so a step that gains fewer than two digits counts as failure.
    """
    import mpmath

    moving = np.flatnonzero(widths)
    scaled = jacobian[:, moving] * widths[moving]
    scaled = scaled if (dense := isinstance(jacobian, np.ndarray)) else scaled.tocsr()
    entries_of(scaled)[~np.isfinite(entries_of(scaled))] = 0
    rows = np.abs(scaled).sum(axis=1)
    rows[rows == 0] = 1
    system = LeastSquares(scaled / rows[:, None] if dense else (scaled * (1 / rows[:, None])).tocsr())

    def correction(x: Any, _: Rows) -> Correction:
        found, step = residual(x[0].tolist()), np.zeros(len(state))
        errors = [value / row for value, row in zip(found, rows.tolist(), strict=True)]
        size = mpmath.fsum(errors, absolute=True)
        if 0 < size < mpmath.inf:
            step[moving] = system.solve(np.array([float(-error / size) for error in errors]), FLAT)
        last = all(abs(r) <= limit for r, limit in zip(found, np.broadcast_to(tolerances, len(found)), strict=True))
        return one_correction(size, [size * change for change in (step * widths).tolist()], last)

    found = newton(correction, _as_mpmath(state), 400, contraction=0.01)
    near = found.converged[0] and (np.abs(found.x[0].astype(float) - state) <= 1e-5 * widths).all()
    return found.x[0].tolist() if near else None


def _as_mpmath(state: Array) -> Any:
    import mpmath

    return np.array([[mpmath.mpf(repr(x)) for x in state.tolist()]], dtype=object)


def _term_sizes(equations: Sequence[Expr], values: Callable[[list[Expr]], list[Any]]) -> list[tuple[Any, Any]]:
    """For each equation, multiplied out, the size of its smallest term and the sum of all the terms' sizes.

    Both are 0 if every term is 0.
    """
    atoms = [node for node in walk(equations) if node.op not in ("add", "sub", "neg", "mul")]
    needed = atoms + [node.args[-1] for node in atoms if node.args]
    value = dict(zip(needed, values(needed), strict=True))

    def rule(node: Expr, inner: list[tuple[Any, Any]]) -> tuple[Any, Any]:
        match node.op:
            case "add" | "sub":
                return min((least for least, most in inner if most), default=0), inner[0][1] + inner[1][1]
            case "neg" | "abs":
                return inner[0]
            case "mul":
                return inner[0][0] * inner[1][0], inner[0][1] * inner[1][1]
            case "div" if divisor := abs(value[node.args[1]]):
                return inner[0][0] / divisor, inner[0][1] / divisor
            case "pow" if (power := value[node.args[1]]) > 0:
                return inner[0][0] ** power, inner[0][1] ** power
            case "where":
                return inner[1 if value[node.args[0]] else 2]
            case "log" | "log10" | "log2" | "sin" | "cos" | "tan" if inner[0][1]:  # these have roots of their own
                return min(inner[0][0], 1), max(abs(value[node]), 1)
        size = abs(value[node])
        if node.args and node.op != "exp" and OPERATORS[node.op].asymptotes:  # tanh(x) - 1 has a tiny term
            x = min(abs(value[node.args[0]]), 1000)
            return min(size, 10 ** -(x * x / 2 if node.op == "erf" else x)), size
        return size, size

    return fold(equations, rule)
