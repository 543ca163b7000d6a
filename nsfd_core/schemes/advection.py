"""Chapwanya, Lubuma and Mickens's schemes for u_t + d u_x = -a u/(1 + b u), their eq. (33).

With dx = d h, a characteristic runs from each grid point to the next in one step. So each scheme is a scheme for the
kinetics alone, applied to the value at the upwind neighbour.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import H
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.model.model import Model
from nsfd_core.schemes.table import SCHEMES

# For each advection scheme, by its equation number, the scheme that it applies along the characteristics.
KINETICS = {35: "chapwanya-28", 36: "chapwanya-30", 37: "chapwanya-23"}


def advect(
    equation: int, model: Model, start: Callable[[Array], Array], cells: range, *, d: float, h: float, steps: int
) -> tuple[Array, Array]:
    """Run the scheme with that `equation` number from u(0, x) = `start(x)` on the whole line.

    Returns the points x = m d h for m in `cells`, and u with a row for each time and a column for each point. `model`
    is "michaelis-menten" with the values of a and b. Scheme (37) is exact, and (35) and (36) are of first order. All
    keep u between 0 and its largest initial value, for every h.
    """
    if equation not in KINETICS:
        raise InputError(f"({equation}) is not an advection scheme. Choose one of {', '.join(map(str, KINETICS))}.")
    if not (0 < d < math.inf and 0 < h < math.inf and steps >= 0 and cells and cells.step == 1):
        raise InputError("advection needs d and h finite and above 0, steps 0 or more, and a range of adjacent cells.")
    step = SCHEMES[KINETICS[equation]].step(model.system)
    update = step.in_h(step.updates or ())
    # The grid is extended `steps` cells upwind, so that no boundary condition is needed.
    x: Array = np.arange(cells.start - steps, cells.stop, dtype=np.float64) * (d * h)
    rows = [np.asarray(start(x), dtype=np.float64)]
    if not np.all((rows[0] >= 0) & (rows[0] < math.inf)):
        raise InputError("the initial profile must be finite and 0 or more at every point.")
    for _ in range(steps):
        rows += evaluate(update, model.bindings | {H: h, model.system.y[0]: rows[-1][:-1]})
    return x[steps:], np.array([row[-len(cells) :] for row in rows])
