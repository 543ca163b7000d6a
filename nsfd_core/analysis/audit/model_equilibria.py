"""The model's equilibria and their stability, with which a scheme's fixed points are compared."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import mpmath
import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.audit.assumptions import at_parameters
from nsfd_core.analysis.audit.region import AuditSpace, Region
from nsfd_core.analysis.equilibria.autonomous import as_autonomous
from nsfd_core.analysis.equilibria.listing import EquilibriumSolver, equilibria
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.proof.proofs import equal, prove
from nsfd_core.analysis.stepmap import StepMap, eigenvalues
from nsfd_core.equilibria.verification import refined
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME, Expr, substitute, symbol, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.model.model import Model

_STATE_ERROR = 1e-7  # the relative error of an equilibrium: a double root is found to only half of a float's digits
_UNDAMPED = 1e-13  # A real part below this fraction of its eigenvalue counts as 0.
_LARGEST_JACOBIAN = 10_000_000  # the number of states times the operations in a step
_ALONG_CONTINUUM, _PARAMETER_SETS = 6, 12  # how many points of a continuum, and sets of parameter values, are tried


class ModelEquilibrium(NamedTuple):
    """An equilibrium of the model, and its linear stability.

    Attributes:
        state: The value of each state.
        isolated: False for a point on a continuum of equilibria.
        neutral: How many eigenvalues are 0 by structure: one for each conserved total and dimension of the continuum.
        stable: Whether the other eigenvalues all have negative real parts; None if linearisation does not decide.
        centre: Whether none of the other eigenvalues has a positive real part, and some are purely imaginary.
    """

    state: Array
    isolated: bool
    neutral: int
    stable: bool | None
    centre: bool = False

    @property
    def kind(self) -> str | None:
        """The stability in words, or None if it is undecided."""
        return "a centre" if self.centre else {True: "stable", False: "unstable", None: None}[self.stable]


def why_not_steady(model: Model) -> str | None:
    """The reason not to judge equilibria, if the model has events or depends on time; otherwise None."""
    system, other = model.system, symbol("t.other")
    if system.events:
        return "Equilibria are not judged for a model with events."
    same = map(equal, system.rhs, substitute(system.rhs, {TIME: other}))
    real = (TIME, other, *(system.y[i] for i in system.signed))
    if system.autonomous or prove(same, values=model.bindings, real=real):
        return None
    return "The model depends on time. To judge its equilibria, set parameters that remove that dependence."


def why_too_large(step: StepMap) -> str | None:
    """The reason not to compute the step's Jacobian, if that would take minutes and gigabytes; otherwise None."""
    if len(step.y) * step.size <= _LARGEST_JACOBIAN and not step.has_costly_jacobian:
        return None
    return (
        f"The step has {step.size:,} operations in {len(step.y):,} states, too many to compute its Jacobian at "
        "every h. Audit the model with fewer strata or cells."
    )


def equilibria_of(space: AuditSpace, quickly: bool = False) -> list[ModelEquilibrium]:
    """The equilibria that have the same conserved totals as the initial values.

    A continuum of equilibria gets several points, since its stability can vary along it. With `quickly`, only a short
    numerical search is made.
    """
    found = (equilibria(space.model, False, 0.2) if quickly else equilibria(space.model)).points
    totals = len(InvariantManifold.of(space.model).totals)
    points = [classified(space, np.array(p.state), totals, p.dimension, p.stability.stable) for p in found]
    for point in [point for point in found if point.dimension][:2]:
        states = _along_continuum(space.model, tuple(point.face), tuple(space.scales))
        points += [classified(space, state, totals, point.dimension, None) for state in states]
    return points


@functools.lru_cache(maxsize=16)  # Several checks ask for the same points.
def _along_continuum(model: Model, face: tuple[bool, ...], scales: tuple[float, ...]) -> list[Array]:
    """Equilibria that are found from random guesses in one `face`, the pattern of states that are not 0."""
    n, autonomous = len(face), as_autonomous(model).model
    shares = np.random.default_rng(0).random((max(2, min(_ALONG_CONTINUUM, 60 // n)), n)) ** 3
    signed = np.isin(np.arange(n), list(model.system.signed))
    guesses = np.array(scales) * np.where(signed, 2 * np.cbrt(shares) - 1, shares)
    return EquilibriumSolver(autonomous, InvariantManifold.of(autonomous)).roots_from(guesses, np.array(face))


def refined_equilibrium(space: AuditSpace, state: Array, digits: int) -> list[Any] | None:
    """The equilibrium near `state` to that many `digits`, or None if the refinement does not converge."""
    step, rhs, widths = space.step, space.model.system.rhs, np.hypot(state, space.scales * ~space.unsigned)
    jacobian = space.model_jacobian(step.point(state, 0.0))
    with mpmath.workdps(digits + 30):
        tolerance = (widths.max() or 1.0) * space.rates[0] * mpmath.mpf(10) ** -digits
        return refined(lambda x: evaluate_mp(rhs, step.point(x, 0.0)), jacobian, state, widths, tolerance)


def classified(space: AuditSpace, state: Array, totals: int, dimension: int, stable: bool | None) -> ModelEquilibrium:
    """Classify an equilibrium by its eigenvalues.

    `totals` is the number of conserved totals, and `dimension` that of the continuum through the point. `stable` is the
    verdict so far, which is dropped if the eigenvalues contradict it.
    """
    values = eigenvalues(space.model_jacobian(space.step.point(state, 0.0)))
    values = values[non_neutral(values, 0, totals + dimension)]
    growth = values.real.max(initial=-np.inf)
    undamped = values[values.real > -_UNDAMPED * np.abs(values)]
    oscillates = len(undamped) > 0 and (np.abs(undamped.real) < _UNDAMPED * np.abs(undamped.imag)).all()
    # Rounding can split a double eigenvalue of 0 into a tiny imaginary pair, which is no centre.
    if stable is None and oscillates and np.abs(values).min() > 1e-6 * space.rates[1]:
        return ModelEquilibrium(state, not dimension, totals + dimension, None, True)
    if not np.isfinite(growth) or (stable is not None and stable != (growth < 0)):
        stable = None
    elif dimension:
        stable = bool(growth < 0) if abs(growth) > 1e-7 * np.abs(values).max() + 1e-12 * space.rates[1] else None
    return ModelEquilibrium(state, not dimension, totals + dimension, stable)


def non_neutral(values: Array, target: float, neutral: int) -> NDArray[np.intp]:
    """The indices of the eigenvalues, except the `neutral` ones nearest `target`: 0 for a model, 1 for a step."""
    return np.argsort(np.abs(values - target), axis=-1)[..., neutral:]


def displacement(space: AuditSpace, state: Array, sizes: Array) -> Array:
    """For each step size in `sizes`, how far one step moves the equilibrium `state`, relative to the state's size.

    The result is 0 where the error in `state` explains the move, and NaN where the step is too sensitive to tell.
    """
    step, size = space.step, np.abs(state)
    following, rounding, shares = step(state, sizes), 1e-12 * size + 1e-14 * space.scales, np.zeros(len(sizes))
    with np.errstate(all="ignore"):
        moved = np.abs(following.T - state)
        (some,) = np.nonzero((moved > rounding).any(axis=1))
        if some.size:
            gain = np.abs(step.jacobian(state, sizes[some], 0.0, following[:, some]) - np.eye(len(state)))
            error = _STATE_ERROR * np.where(size > 0, gain, 0) @ size + rounding  # A state at 0 has no error.
            share = np.where(moved[some] <= error, 0, moved[some] / (size + 1e-3 * space.scales)).max(axis=1)
            shares[some] = np.where((error <= 0.01 * (size + space.scales)).all(axis=1), share, np.nan)
    return shares


def parameter_samples(space: AuditSpace) -> Iterator[AuditSpace]:
    """The space at a few fixed sets of values of its free parameters, since the equilibria depend on the values."""
    count = 0
    for u in np.random.default_rng(0).random((200 if space.free else 0, space.dimensions)):
        point = space.points(u, "initial")
        plain = ({name: float(f"{point[name]:.{digits}g}") for name in space.free} for digits in (2, 17))
        if varied := next(filter(None, (at_values(space, values) for values in plain)), None):
            yield varied
            if (count := count + 1) == _PARAMETER_SETS:
                break
    yield from _on_bounds(space)


def _on_bounds(space: AuditSpace) -> Iterator[AuditSpace]:
    """The space with one parameter on an assumed bound, or just inside it, where few random samples fall."""
    current = space.model.bindings
    for fact in space.region.parameter_conditions:
        for name, bound in (fact.args, fact.args[::-1]):
            value = float(evaluate([bound], current)[0]) if name in space.free else 0.0
            if value * current.get(name, 0) > 0 and value != current[name]:
                tried = (at_values(space, {name: float(f"{value * share:.12g}")}) for share in (1, 0.999, 1.001))
                yield from itertools.islice(filter(None, tried), 1)


def at_values(space: AuditSpace, values: Mapping[Expr, float]) -> AuditSpace | None:
    """The space with its free parameters fixed at `values`, or None if the assumptions or the model forbid them."""
    step, region = space.step, space.region
    point = space.tie({**space.model.bindings, **values})
    settled = [fact for fact in region.given if symbols_in(fact) <= point.keys()]
    if not all(evaluate(settled, point)):
        return None
    try:
        varied = at_parameters(step, {p.value: float(point[p]) for p in space.free})
    except InputError:  # At these values, a rate or an initial value is negative.
        return None
    return AuditSpace(varied, Region(h=region.h, given=[fact for fact in region.given if fact not in settled]))
