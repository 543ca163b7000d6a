"""Steps whose equations are not linear in the next state, solved by Newton's method."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nsfd_core.equilibria.newton import Correction, Rows, newton, one_correction
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import PHI, TIME, Expr, H
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.python import as_function
from nsfd_core.integrate.state import Status
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Step, next_state

_MOST_TRIES = 400


class ImplicitStep:
    """Solves x = y + phi*F(x) for the next state x, where F is the step's `differences` and phi its denominator."""

    def __init__(self, system: System, step: Step, past: Sequence[Expr]) -> None:
        following = next_state(system)
        differences = system.freeze_switches(step.in_h(step.differences or ()))
        entries = {(j, i): s for j, row in enumerate(jacobian(differences, following)) for i, s in row.items()}
        known = (TIME, H, *system.y, *system.piecewise.p, *past)
        self._entries = tuple(np.array(list(entries), dtype=int).reshape(-1, 2).T)
        self._values = as_function([*differences, *entries.values()], (*known, *following))
        self._phi = as_function(system.freeze_switches(step.in_h([PHI, *step.denominators])), known)
        self._bad_denominator = Status.SCHEME_ERROR + len(step.errors)  # this check follows the scheme's checks

    def step(self, y: Array, p: Sequence[float], t: float, h: float) -> tuple[Array, int]:
        """The next state and a `Status`, which is 0 on success. `p` holds the parameters and then the delayed values.

        The equations of a long step can have several roots. The right one is found by continuation in phi, from the
        root x = y at phi = 0.
        """
        known = (t, h, *y, *p)
        phi, *every = self._phi(known)
        if min(every) <= 0:
            return y, self._bad_denominator
        root, reached, stride = y, 0.0, phi
        with np.errstate(all="ignore"):
            for _ in range(_MOST_TRIES):
                goal = min(phi, reached + stride)
                found = self._newton(known, y, root, goal)
                if found is None or self._left_branch(known, y, root, found, goal):
                    stride /= 4
                    if stride < 1e-9 * reached:  # the branch of solutions has a turning point here
                        break
                elif goal == phi:
                    return found, 0
                else:
                    root, reached, stride = found, goal, 4 * stride
        return y, Status.NOT_FINITE

    def _left_branch(self, known: tuple[float, ...], y: Array, root: Array, found: Array, phi: float) -> bool:
        """Whether Newton's method has jumped over another root or a pole on its way from `root` to `found`.

        A saturated rate looks constant, so Newton's method can run past 0, where that rate would have switched off. The
        test restarts the iteration from where the first state crosses 0, and requires it to reach `found` again.
        """
        crossing = (root > 0) & (found < -1e-12 * root)
        if not crossing.any():
            return False
        share = (root[crossing] / (root - found)[crossing]).min()
        again = self._newton(known, y, root + share * (found - root), phi)
        return again is None or not np.allclose(again, found, rtol=1e-6, atol=1e-9 * np.abs(found).max())

    def _newton(self, known: tuple[float, ...], y: Array, x: Array, phi: float) -> Array | None:
        """The root near x, or None unless the iteration contracts from its first step."""
        size = len(y)

        def correction(rows: Array, _: Rows) -> Correction:
            (x,) = rows
            values = np.array(self._values((*known, *x)))
            residual = y + phi * values[:size] - x
            if not residual.any():  # x is already a root, and the matrix may be singular there
                return one_correction(0.0, residual, True)
            matrix = np.eye(size)
            matrix[self._entries] -= phi * values[size:]
            if not residual.all():
                still = _already_solved(matrix, residual)
                matrix = np.where(still[:, None] | still, np.eye(size), matrix)
            try:
                # The determinant stays positive along the branch that starts at phi = 0, so a negative one means
                # another branch.
                change = np.linalg.solve(matrix, residual) if np.linalg.slogdet(matrix)[0] > 0 else residual * np.nan
            except np.linalg.LinAlgError:
                change = residual * np.nan
            return one_correction(np.abs(change).max(), change, (np.abs(change) <= 1e-13 * np.abs(x)).all())

        (root,), (converged,), (length,), (step,) = newton(correction, x[None], 60, contraction=0.4)
        if converged:
            return root
        return root + step if length <= 1e-11 * np.abs(root).max() else None  # accept a stall at rounding error


def _already_solved(matrix: Array, residual: Array) -> NDArray[np.bool_]:
    """A mask of the states whose equations hold whatever the other states do, such as an absent species.

    Another branch of solutions may cross there, where that species could invade. The continuation should not stop for
    it.
    """
    still = residual == 0
    while (pushed := still & matrix[:, ~still].any(axis=1)).any():
        still &= ~pushed
    return still
