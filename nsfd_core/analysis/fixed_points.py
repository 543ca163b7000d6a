"""Whether the fixed points of a scheme are the equilibria of its model: none lost, none spurious."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.claims import ROOT, Assumptions, establish
from nsfd_core.analysis.counterexamples import DIGITS, WORK
from nsfd_core.analysis.equilibria import Equilibrium, equilibria
from nsfd_core.analysis.finding import Finding, Witness, state_text
from nsfd_core.analysis.proofs import equal, prove, same_zeros
from nsfd_core.analysis.region import EVERYWHERE, Region, Space
from nsfd_core.analysis.stepmap import StepMap, Tangent, stacked
from nsfd_core.model.expr import TIME, substitute, symbol
from nsfd_core.model.model import Model
from nsfd_core.model.numeric import Array, evaluate

_STATE_ERROR = 1e-7  # of an equilibrium: a double root is found to only half the digits
_NEWTON_STEPS, _MOST_CONFIRMED, _STAYS = 30, 12, 10


@functools.lru_cache(maxsize=8)
def rest_points(model: Model) -> list[Equilibrium]:
    return equilibria(model).points


def unsteady(model: Model) -> str | None:
    """Why the model has no equilibria to compare with, if it has events or changes with time."""
    system = model.system
    if system.events:
        return "The model has events, so it does not come to rest."
    later = substitute(system.rhs, {TIME: symbol("t.other")})
    same = [equal(a, b) for a, b in zip(system.rhs, later, strict=True)]
    if system.autonomous or prove(same, values=model.bindings, real=(TIME, symbol("t.other"))):
        return None
    return "The model depends on time. To check this too, set its parameters so that it does not."


def fixed_points(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    if reason := unsteady(step.model):
        return Finding("not-applicable", reason)
    space, names = Space(step, region), step.model.states
    points, sizes = rest_points(step.model), space.round_steps()
    lost = [found for point in points if (found := _lost(space, np.array(point.state), sizes))]
    spurious = _spurious(space, sizes, [point.state for point in points])
    details = {
        title: [{"h": h, "state": dict(zip(names, state.tolist(), strict=True))} for h, state in found]
        for title, found in (("spurious", spurious), ("lost", lost))
    }
    sentences = [
        f"At h = {h:g} the scheme stays at {state_text(names, y)}, which is no equilibrium." for h, y in spurious
    ]
    sentences += [f"At h = {h:g} it leaves the equilibrium {state_text(names, y)}." for h, y in lost[:2]]
    if sentences:
        h, state = (spurious or lost)[0]
        witness = Witness.at(step, step.point(state, h), _STAYS if spurious and _attracts(step, h, state) else 1)
        return Finding("fails", " ".join(sentences), (), witness, details)
    if (assumptions := _proof(space)) is not None:
        return Finding(
            "proved", "The fixed points are the model's equilibria, for every h.", assumptions, None, details
        )
    summary = f"No equilibrium is lost (of {len(points)} found) and no other fixed point was found, for "
    return Finding("no-counterexample", f"{summary}{space.steps_text}.", details=details)


def _proof(space: Space) -> Assumptions | None:
    step, rhs = space.step, space.model.system.rhs
    if step.differences is not None:
        at_rest = substitute(step.differences, dict(zip(step.next, step.y, strict=True)))
        if (assumptions := establish(space, list(map(same_zeros, at_rest, rhs)))) is not None:
            explicit = at_rest == list(step.differences)
            return assumptions if explicit else (*assumptions, ROOT)
    if step.updates is None:
        return None
    # At a fixed point, each update that is used by a later one equals its own state.
    earlier = {update: y for update, y in zip(step.updates, step.y, strict=True) if update.args}
    alone = [substitute([u], {known: y for known, y in earlier.items() if known is not u})[0] for u in step.updates]
    return establish(space, [same_zeros(u - y, f) for u, y, f in zip(alone, step.y, rhs, strict=True)])


def displacement(space: Space, state: Array, sizes: Array) -> Array:
    """For each h, how far a step moves an equilibrium beyond what its own error explains: 0 if not at all.

    It is a share of the state's size, and NaN where the step is too sensitive to tell.
    """
    step = space.step
    following = step(state, sizes)
    with np.errstate(all="ignore"):
        slopes = np.abs(step.jacobian(state, sizes, 0.0, following) - np.eye(len(state)))
        slopes = np.where(state > 0, slopes, 0)  # an empty state is exact
        error = (_STATE_ERROR * slopes + 1e-12 * np.eye(len(state))) @ state + 1e-14 * space.scales
        moved = np.abs(following.T - state)
        share = np.where(moved <= error, 0, moved / (state + 1e-3 * space.scales)).max(axis=1)
        return np.where((error <= 0.01 * (state + space.scales)).all(axis=1), share, np.nan)


def _lost(space: Space, state: Array, sizes: Array) -> tuple[float, Array] | None:
    moved = np.nan_to_num(displacement(space, state, sizes))
    for h in sizes[(moved > 0) & (moved >= min(1e-3, moved.max() / 2))][:3].tolist():
        with mpmath.workdps(DIGITS):
            exact = np.array(space.step.precise(state, h), dtype=float)
        if np.abs(exact - space.step(state, h)).max() < np.abs(exact - state).max() / 100:
            return h, state
    return None


def _spurious(space: Space, sizes: Array, known: Sequence[Sequence[float]]) -> list[tuple[float, Array]]:
    """The most telling one, if there is any: one that attracts, well away from rest, at a small h."""
    step = space.step
    hs, states = _candidates(space, sizes, known)
    point = step.point(states, hs)
    slopes = stacked(evaluate(step.model.system.rhs, point), hs.shape)
    with np.errstate(all="ignore"):
        gross = np.einsum("mij,jm->im", np.abs(space.slopes(point)), states + 1e-3 * space.scales[:, None])
        unrest = (np.abs(slopes) / (np.where(np.isfinite(gross), gross, 0) + np.abs(slopes) + 1e-300)).max(axis=0)
    # Where the model itself would go negative, a positive scheme has to stand still.
    chosen = np.flatnonzero((unrest > 1e-6) & ~((states == 0) & (slopes < 0)).any(axis=0))
    if not chosen.size:
        return []
    repels = ~(step.spectral_radius(states[:, chosen], hs[chosen]) <= 1 + 1e-9)
    ranked = chosen[np.lexsort((hs[chosen], unrest[chosen] < 3e-3, repels))]
    confirmed = _confirmed(step, hs[ranked], states[:, ranked])
    return next(([(h, y)] for h, y in confirmed if space.admits(step.point(y.tolist(), h))), [])


def _attracts(step: StepMap, h: float, state: Array) -> bool:
    return bool(step.spectral_radius(state, h) <= 1 + 1e-9)


def fixed_points_at(step: StepMap, h: float) -> list[Array]:
    """The fixed points with no negative state that a search finds at that h."""
    known = [point.state for point in rest_points(step.model)]
    return [state for _, state in _confirmed(step, *_candidates(Space(step, EVERYWHERE), np.array([h]), known))]


def _candidates(space: Space, sizes: Array, known: Sequence[Sequence[float]]) -> tuple[Array, Array]:
    """Distinct pairs of h and a state that seems fixed, by Newton's method from many starts at once."""
    step, n, scales = space.step, len(space.step.y), space.scales[:, None]
    if step.updates is None:
        residuals = substitute(step.formulas, dict(zip(step.next, step.y, strict=True)))
    else:
        residuals = [update - y for update, y in zip(step.formulas, step.y, strict=True)]
    tangent = Tangent(residuals, step.y)
    afford = max(4, 30 * WORK // (_NEWTON_STEPS * n * (4 * step.size + 10 * n * n)))
    sizes = sizes[:: 1 + 4 * len(sizes) // afford]
    count = max(1, min(24, afford // len(sizes) - len(known) - 1))
    u = np.random.default_rng(0).random((space.dimensions, count))
    sampled = [space.place(u[:, k], "scaled" if k % 3 == 2 else "population") for k in range(count)]
    starts = np.array([step.model.y0, *known, *([point[y] for y in step.y] for point in sampled)], dtype=float).T
    hs, x = np.repeat(sizes, starts.shape[1]), np.tile(starts, len(sizes))

    with np.errstate(all="ignore"):
        if step.updates is not None:  # every other start first moves to where the scheme takes it
            for _ in range(min(100, 50_000 // step.size)):
                moved = step(x[:, ::2], hs[::2])
                x[:, ::2] = np.where(((moved >= 0) & (moved < 1e6 * scales)).all(axis=0), moved, x[:, ::2])
        active, settled = np.arange(len(hs)), np.zeros(len(hs), dtype=bool)
        for _ in range(_NEWTON_STEPS):
            point = step.point(x[:, active], hs[active])
            residual = stacked(evaluate(residuals, point), active.shape)
            change = np.einsum("mij,jm->im", _inverse(tangent(point), space.scales), residual)
            size = np.abs(x[:, active]) + 1e-3 * scales
            done = (np.abs(change) <= 1e-11 * size).all(axis=0)
            settled[active] = done & (np.abs(residual) <= 1e-8 * size).all(axis=0)
            x[:, active] = np.maximum(x[:, active] - change, 0)
            active = active[~done & np.isfinite(change).all(axis=0)]
            if not active.size:
                break
    hs, x = hs[settled], np.where(x < 1e-13 * scales, 0, x)[:, settled]
    _, first = np.unique(np.vstack([hs, np.round(np.log(x + 1e-9 * scales), 5)]), axis=1, return_index=True)
    return hs[first], x[:, first]


def _inverse(matrices: Array, scales: Array) -> Array:
    """The least-squares inverse of each, since a conserved total makes it singular."""
    scaled = matrices * scales / scales[:, None]
    finite = np.isfinite(scaled).all(axis=(-2, -1))[..., None, None]
    return np.where(finite, np.linalg.pinv(np.where(finite, scaled, 0), 1e-11), np.nan) * scales[:, None] / scales


def refined(residual: Callable[[list[Any]], list[Any]], slopes: Array, state: Array, digits: int) -> list[Any] | None:
    """The root of `residual` that `state` is the rounding of, to that many digits; None if there is none."""
    size = state.max() or 1.0
    inverse, x = _inverse(slopes, state + 1e-3 * size), [mpmath.mpf(value) for value in state.tolist()]
    last = mpmath.inf
    while np.isfinite(inverse).all():
        errors = residual(x)
        error = mpmath.fsum(map(abs, errors))
        if error <= size * mpmath.mpf(10) ** -digits:
            return x if np.allclose(np.array(x, dtype=float), state, 1e-6, 1e-12 * size) else None
        if not error < last / 100:
            break
        last, changes = error, inverse @ np.array([float(e / error) for e in errors])
        x = [value - error * change for value, change in zip(x, changes.tolist(), strict=True)]
    return None


def _confirmed(step: StepMap, hs: Array, states: Array) -> Iterator[tuple[float, Array]]:
    def residual(h: float, x: list[Any]) -> list[Any]:
        return [new - old for new, old in zip(step.precise(x, h), x, strict=True)]

    for h, state in list(zip(hs.tolist(), states.T, strict=True))[: min(_MOST_CONFIRMED, 1 + 50_000 // step.size)]:
        slopes = step.jacobian(state, h) - np.eye(len(state))
        with mpmath.workdps(DIGITS):
            root = refined(functools.partial(residual, h), slopes, state, 60)
        if root is not None and not step.refuses(step.point(state, h)):
            yield h, np.where(state > 0, np.array(root, dtype=float), 0)
