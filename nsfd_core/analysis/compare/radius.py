"""The equilibrium to which a model converges, and the spectral radius of one step of a scheme there."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.analysis.audit.model_equilibria import non_neutral, why_not_steady
from nsfd_core.analysis.equilibria.autonomous import as_autonomous
from nsfd_core.analysis.equilibria.listing import EquilibriumSolver
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.stability import stability
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.matrices import eigenvalues
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.choice import choose_method
from nsfd_core.integrate.integrator import Integrator
from nsfd_core.model.model import Model

MOST_STATES = 500  # with more states, the eigenvalues take longer than the runs
_LEGS, _ATTEMPTS = 14, 1e5  # the most runs, each ten times as long as the last; and the most steps in each
_SETTLED, _EMPTY = 1e-10, 1e-20  # a settled state's relative change; and what counts as 0, relative to a state's peak


def limit(model: Model, length: float) -> Array | None:
    """The asymptotically stable equilibrium to which the model converges, or None. `length` is the first span tried."""
    if len(model.states) > MOST_STATES or why_not_steady(model):
        return None
    method = choose_method(model.system, "auto", None, None, 1e-12, None)
    integrator, state = Integrator.of(model.system, method), np.array(model.y0)
    autonomous = as_autonomous(model).model
    peaks, solver = np.abs(state), EquilibriumSolver(autonomous, InvariantManifold.of(autonomous))
    for end in length * 10.0 ** np.arange(_LEGS):
        run = integrator.run(method, np.append(model.p, state), (0.0, end), np.linspace(end / 8, end, 8), _ATTEMPTS)
        if run.failure:
            return None
        state, peaks = run.y[:, -1], np.maximum(peaks, np.abs(run.y).max(axis=1))
        point = np.where(np.abs(state) > _EMPTY * peaks, state, 0.0)
        if (np.abs(run.y[:, 0] - state) <= _SETTLED * np.where(point, np.abs(point), _EMPTY * peaks)).all():
            # A run may also linger beside an unstable equilibrium, or where one has just vanished.
            for root in solver.roots_from(point[None], (point != 0) | solver.search.signed):
                if (np.abs(root - point) <= 1e-6 * peaks).all() and stability(model, root.tolist()).stable:
                    return root
    return None


def is_fixed_point(step: StepMap, point: ArrayLike, h: float) -> bool:
    """Whether `point` is a fixed point of the step, allowing for the rounding error in `point` itself."""
    size = np.abs(point)
    with np.errstate(all="ignore"):
        magnified = np.nan_to_num(np.abs(step.jacobian(point, h)) @ size, posinf=0)
        moved = np.abs(np.subtract(step(point, h), point))
        return bool((moved <= 1e-10 * (size + magnified) + 1e-12 * size.max()).all())


def radius(step: StepMap, point: ArrayLike, h: ArrayLike) -> Any:
    """The spectral radius of the step's Jacobian for each `h`, without the eigenvalue 1 of each conserved total."""
    # A Patankar step has a special case for a state that is 0, so take the Jacobian just inside the orthant.
    inside = np.where(np.equal(point, 0), 1e-40 * (np.abs(point).max() or 1), point)
    values = eigenvalues(step.jacobian(inside, h))
    chosen = non_neutral(values, 1, len(InvariantManifold.of(step.model).totals))
    return np.abs(np.take_along_axis(values, chosen, axis=-1)).max(axis=-1, initial=0)[()]
