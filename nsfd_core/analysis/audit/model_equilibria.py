"""The model's equilibria, as the checks of a scheme need them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import mpmath
import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.audit.region import Region, Space
from nsfd_core.analysis.equilibria.frozen_model import steady
from nsfd_core.analysis.equilibria.listing import equilibria, sieve
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.proof.proofs import equal, prove
from nsfd_core.analysis.stepmap import StepMap, eigenvalues
from nsfd_core.equilibria.verification import refined
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME, Expr, substitute, symbol, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.model import Model

_STATE_ERROR = 1e-7  # of an equilibrium: a double root is found to only half the digits
_UNDAMPED = 1e-13  # a real part that is 0, as a share of its eigenvalue
_LARGEST_JACOBIAN = 10_000_000  # states times operations
_ALONG_CONTINUUM, _VARIANTS = 6, 12


class Rest(NamedTuple):
    state: Array
    isolated: bool
    neutral: int  # the directions that neither grow nor decay: across level sets, and along a continuum
    stable: bool | None  # in the other directions; None if linearisation does not decide
    centre: bool = False  # none of those grows, and the ones that do not decay turn

    @property
    def kind(self) -> str | None:
        return "a centre" if self.centre else {True: "stable", False: "unstable", None: None}[self.stable]


def unsteady(model: Model) -> str | None:
    """Why the model has no equilibria to compare with, if it has events or changes with time."""
    system, other = model.system, symbol("t.other")
    if system.events:
        return "Equilibria are not judged for a model with events."
    same = map(equal, system.rhs, substitute(system.rhs, {TIME: other}))
    if system.autonomous or prove(
        same, values=model.bindings, real=(TIME, other, *(system.y[i] for i in system.signed))
    ):
        return None
    return "The model depends on time. To judge its equilibria, set parameters that remove that dependence."


def too_large(step: StepMap) -> str | None:
    """Why the Jacobian of the step is not worked out, if it would take minutes and gigabytes."""
    if len(step.y) * step.size <= _LARGEST_JACOBIAN and not step.has_costly_jacobian:
        return None
    return (
        f"The step has {step.size:,} operations in {len(step.y):,} states, too many to compute its Jacobian at "
        "every h. Audit the model with fewer strata or cells."
    )


def rest_points(space: Space, quickly: bool = False) -> list[Rest]:
    """The equilibria on the level set of the start, with more points of any continuum: its stability varies."""
    found = (equilibria(space.model, False, 0.2) if quickly else equilibria(space.model)).points
    levels = InvariantManifold.of(space.model)
    totals = len(levels.totals)
    rests = [judged(space, np.array(p.state), totals, p.dimension, p.stability.stable) for p in found]
    for point in [point for point in found if point.dimension][:2]:
        states = _along_continuum(space.model, tuple(point.face), tuple(space.scales))
        rests += [judged(space, state, totals, point.dimension, None) for state in states]
    return rests


@functools.lru_cache(maxsize=16)  # each check asks
def _along_continuum(model: Model, face: tuple[bool, ...], scales: tuple[float, ...]) -> list[Array]:
    n, held = len(face), steady(model).model
    shares = np.random.default_rng(0).random((max(2, min(_ALONG_CONTINUUM, 60 // n)), n)) ** 3
    signed = np.isin(np.arange(n), list(model.system.signed))
    guesses = np.array(scales) * np.where(signed, 2 * np.cbrt(shares) - 1, shares)
    return sieve(held, InvariantManifold.of(held)).settled(guesses, np.array(face))


def precisely_at_rest(space: Space, state: Array, digits: int) -> list[Any] | None:
    step, rhs, widths = space.step, space.model.system.rhs, np.hypot(state, space.scales * ~space.unsigned)
    slopes = space.slopes(step.point(state, 0.0))
    with mpmath.workdps(digits + 30):
        tolerance = (widths.max() or 1.0) * space.rates[0] * mpmath.mpf(10) ** -digits
        return refined(lambda x: evaluate_mp(rhs, step.point(x, 0.0)), slopes, state, widths, tolerance)


def judged(space: Space, state: Array, totals: int, dimension: int, stable: bool | None) -> Rest:
    values = eigenvalues(space.slopes(space.step.point(state, 0.0)))
    values = values[moving(values, 0, totals + dimension)]
    growth = values.real.max(initial=-np.inf)
    undamped = values[values.real > -_UNDAMPED * np.abs(values)]
    turns = len(undamped) > 0 and (np.abs(undamped.real) < _UNDAMPED * np.abs(undamped.imag)).all()
    # A double eigenvalue of 0 is split by rounding, and may then seem to turn slowly.
    if stable is None and turns and np.abs(values).min() > 1e-6 * space.rates[1]:
        return Rest(state, not dimension, totals + dimension, None, True)
    if not np.isfinite(growth) or (stable is not None and stable != (growth < 0)):
        stable = None
    elif dimension:
        stable = bool(growth < 0) if abs(growth) > 1e-7 * np.abs(values).max() + 1e-12 * space.rates[1] else None
    return Rest(state, not dimension, totals + dimension, stable)


def moving(values: Array, rest: float, neutral: int) -> NDArray[np.intp]:
    """The positions of the eigenvalues, without the `neutral` ones, which are those nearest to `rest`."""
    return np.argsort(np.abs(values - rest), axis=-1)[..., neutral:]


def displacement(space: Space, state: Array, sizes: Array) -> Array:
    """For each h, how far a step moves an equilibrium beyond what its own error explains: 0 if not at all.

    It is a share of the state's size, and NaN where the step is too sensitive to tell.
    """
    step, size = space.step, np.abs(state)
    following, rounding, shares = step(state, sizes), 1e-12 * size + 1e-14 * space.scales, np.zeros(len(sizes))
    with np.errstate(all="ignore"):
        moved = np.abs(following.T - state)
        (some,) = np.nonzero((moved > rounding).any(axis=1))
        if some.size:
            slopes = np.abs(step.jacobian(state, sizes[some], 0.0, following[:, some]) - np.eye(len(state)))
            error = _STATE_ERROR * np.where(size > 0, slopes, 0) @ size + rounding  # an empty state is exact
            share = np.where(moved[some] <= error, 0, moved[some] / (size + 1e-3 * space.scales)).max(axis=1)
            shares[some] = np.where((error <= 0.01 * (size + space.scales)).all(axis=1), share, np.nan)
    return shares


def variants(space: Space) -> Iterator[Space]:
    """The space at a few fixed values of its free parameters, since the equilibria move with those."""
    count = 0
    for u in np.random.default_rng(0).random((200 if space.free else 0, space.dimensions)):
        point = space.place(u, "start")
        plain = ({name: float(f"{point[name]:.{digits}g}") for name in space.free} for digits in (2, 17))
        if varied := next(filter(None, (at_values(space, values) for values in plain)), None):
            yield varied
            if (count := count + 1) == _VARIANTS:
                break
    yield from _on_bounds(space)


def _on_bounds(space: Space) -> Iterator[Space]:
    """With one parameter on a bound that is assumed of it, or just inside. Few samples fall there."""
    own = space.model.bindings
    for fact in space.region.steered:
        for name, bound in (fact.args, fact.args[::-1]):
            value = float(evaluate([bound], own)[0]) if name in space.free else 0.0
            if value * own.get(name, 0) > 0 and value != own[name]:
                tried = (at_values(space, {name: float(f"{value * share:.12g}")}) for share in (1, 0.999, 1.001))
                yield from itertools.islice(filter(None, tried), 1)


def at_values(space: Space, values: Mapping[Expr, float]) -> Space | None:
    """The space with its free parameters fixed at those values; None if it, or the model, does not allow them."""
    step, region = space.step, space.region
    point = space.tie({**space.model.bindings, **values})
    settled = [fact for fact in region.given if symbols_in(fact) <= point.keys()]
    inside = all(limits[0] <= point[name] <= limits[1] for name, limits in space.free.items() if limits)
    if not (inside and all(evaluate(settled, point))):
        return None
    try:
        varied = StepMap(
            step.model, step.scheme, {p.value: float(point[p]) for p in space.free}, None, step.denominator
        )
        check_rates(varied.model, 0.0)
    except InputError:  # a start that follows the parameters, or a rate, is negative
        return None
    return Space(varied, Region(h=region.h, given=[fact for fact in region.given if fact not in settled]))
