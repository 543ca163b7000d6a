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
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Step, next_state

_MOST_TRIES = 400


class Iteration:
    """`unsolved` and `refused` are the statuses for no root, and for a denominator that is not above 0.

    The values of the `past` follow the parameters.
    """

    def __init__(self, system: System, step: Step, past: Sequence[Expr], unsolved: int, refused: int) -> None:
        following = next_state(system)
        differences = system.held(step.in_h(step.differences or ()))
        slopes = {(j, i): s for j, row in enumerate(jacobian(differences, following)) for i, s in row.items()}
        known = (TIME, H, *system.y, *system.piecewise.p, *past)
        self._entries = tuple(np.array(list(slopes), dtype=int).reshape(-1, 2).T)
        self._values = as_function([*differences, *slopes.values()], (*known, *following))
        self._phi = as_function(system.held(step.in_h([PHI, *step.denominators])), known)
        self._unsolved, self._refused = unsolved, refused

    def step(self, y: Array, p: Sequence[float], t: float, h: float) -> tuple[Array, int]:
        """Follow the root that is y at phi = 0 up to the whole phi: a long step has other roots too."""
        known = (t, h, *y, *p)
        phi, *every = self._phi(known)
        if min(every) <= 0:
            return y, self._refused
        root, reached, stride = y, 0.0, phi
        with np.errstate(all="ignore"):
            for _ in range(_MOST_TRIES):
                goal = min(phi, reached + stride)
                found = self._newton(known, y, root, goal)
                if found is None or self._leapt(known, y, root, found, goal):
                    stride /= 4
                    if stride < 1e-9 * reached:  # the branch folds back here
                        break
                elif goal == phi:
                    return found, 0
                else:
                    root, reached, stride = found, goal, 4 * stride
        return y, self._unsolved

    def _leapt(self, known: tuple[float, ...], y: Array, root: Array, found: Array, phi: float) -> bool:
        """Whether the way from `root` to `found` passes over another root, or a pole.

        A saturated rate looks constant, so Newton's method runs past 0, where the rate would have turned off.
        Begun again from where the first state crosses 0, it must still come to `found`.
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
            if not residual.any():  # as at an equilibrium, where other branches may cross
                return one_correction(0.0, residual, True)
            matrix = np.eye(size)
            matrix[self._entries] -= phi * values[size:]
            if not residual.all():
                still = _standing(matrix, residual)
                matrix = np.where(still[:, None] | still, np.eye(size), matrix)
            try:
                # Along the branch from phi = 0 the determinant keeps its sign.
                change = np.linalg.solve(matrix, residual) if np.linalg.slogdet(matrix)[0] > 0 else residual * np.nan
            except np.linalg.LinAlgError:
                change = residual * np.nan
            return one_correction(np.abs(change).max(), change, (np.abs(change) <= 1e-13 * np.abs(x)).all())

        (root,), (converged,), (length,), (step,) = newton(correction, x[None], 60, contraction=0.4)
        if converged:
            return root
        return root + step if length <= 1e-11 * np.abs(root).max() else None  # stalled at rounding, or astray


def _standing(matrix: Array, residual: Array) -> NDArray[np.bool_]:
    """The states whose equations hold, whatever the others do, as that of a species which is absent.

    Another branch may cross theirs, as it grows in, and that is no reason to stop.
    """
    still = residual == 0
    while (pushed := still & matrix[:, ~still].any(axis=1)).any():
        still &= ~pushed
    return still
