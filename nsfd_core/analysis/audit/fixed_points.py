"""Whether the fixed points of a scheme are the equilibria of its model: none lost, none spurious."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.audit import newton
from nsfd_core.analysis.audit.claims import ROOT, Assumptions, establish
from nsfd_core.analysis.audit.counterexamples import DIGITS, WORK
from nsfd_core.analysis.audit.finding import Finding, Witness, state_text
from nsfd_core.analysis.audit.model_equilibria import Rest, displacement, rest_points, too_large, unsteady, variants
from nsfd_core.analysis.audit.region import EVERYWHERE, Region, Space
from nsfd_core.analysis.proof.proofs import same_zeros
from nsfd_core.analysis.stepmap import StepMap, stacked
from nsfd_core.expr.graph import substitute
from nsfd_core.expr.numeric import Array, evaluate

_MOST_CONFIRMED = 12
_STAYS = 10  # steps that show it


def fixed_points(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    if reason := unsteady(step.model):
        return Finding("not-applicable", reason)
    space, details = Space(step, region), dict[str, Any](spurious=[], lost=[])
    reason = too_large(step)
    rests = [] if reason else rest_points(space)
    if not reason and (failure := _failure(space, rests)):
        return failure
    if (assumptions := _proof(space)) is not None:
        return Finding("proved", "The fixed points are just the model's equilibria.", assumptions, None, details)
    if reason:
        return Finding("not-applicable", f"No proof was found, and no search was made. {reason}")
    for variant in variants(space):
        if not unsteady(variant.model) and (failure := _failure(variant, rest_points(variant, quickly=True))):
            return failure
    summary = f"No equilibrium is lost (of {len(rests)} found) and no other fixed point was found, for "
    return Finding("no-counterexample", f"{summary}{space.steps_text}.", details=details)


def _failure(space: Space, rests: Sequence[Rest]) -> Finding | None:
    step, names, sizes = space.step, space.model.states, space.round_steps()
    lost = [found for rest in rests if (found := _lost(space, rest.state, sizes))]
    spurious = _spurious(space, sizes, rests)
    if not (lost or spurious):
        return None
    details = {
        title: [{"h": h, "state": dict(zip(names, state.tolist(), strict=True))} for h, state in found]
        for title, found in (("spurious", spurious), ("lost", lost))
    }
    sentences = [
        f"At h = {h:g} the scheme stays at {state_text(names, y)}, which is no equilibrium." for h, y in spurious
    ]
    sentences += [f"At h = {h:g} it leaves the equilibrium {state_text(names, y)}." for h, y in lost[:2]]
    h, state = (spurious or lost)[0]
    witness = Witness.at(step, step.point(state, h), _STAYS if spurious and _attracts(step, h, state) else 1)
    return Finding("fails", " ".join(sentences), (), witness, details)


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


def _lost(space: Space, state: Array, sizes: Array) -> tuple[float, Array] | None:
    moved = np.nan_to_num(displacement(space, state, sizes)) * space.meets(space.step.point(state, sizes))
    for h in sizes[(moved > 0) & (moved >= min(1e-3, moved.max() / 2))][:3].tolist():
        with mpmath.workdps(DIGITS):
            exact = np.array(space.step.precise(state, h), dtype=float)
        if np.abs(exact - space.step(state, h)).max() < np.abs(exact - state).max() / 100:
            return h, state
    return None


def _spurious(space: Space, sizes: Array, rests: Sequence[Rest]) -> list[tuple[float, Array]]:
    """The most telling one, if any: one that attracts, of a usual size, well away from rest, at a small h."""
    step = space.step
    hs, states = _candidates(space, sizes, rests)
    point = step.point(states, hs)
    slopes = stacked(evaluate(step.model.system.rhs, point), hs.shape)
    with np.errstate(all="ignore"):
        gross = np.einsum("mij,jm->im", np.abs(space.slopes(point)), np.abs(states) + 1e-3 * space.scales[:, None])
        unrest = (np.abs(slopes) / (np.where(np.isfinite(gross), gross, 0) + np.abs(slopes) + 1e-300)).max(axis=0)
    # Where the model itself would go negative, a positive scheme has to stand still.
    chosen = np.flatnonzero(
        (unrest > 1e-6) & ~((states == 0) & (slopes < 0))[space.unsigned].any(axis=0) & space.meets(point)
    )
    if not chosen.size:
        return []
    repels = ~_attracts(step, hs[chosen], states[:, chosen])
    far = (np.abs(states[:, chosen]) > 2 * space.scales[:, None]).any(axis=0)
    ranked = chosen[np.lexsort((hs[chosen], unrest[chosen] < 0.01, far, repels))]
    confirmed = _confirmed(step, hs[ranked], states[:, ranked])
    return next(([(h, y)] for h, y in confirmed if space.admits(step.point(y.tolist(), h))), [])


def _attracts(step: StepMap, h: Any, state: Array) -> Any:
    return step.spectral_radius(state, h) <= 1 + 1e-9


def fixed_points_at(step: StepMap, h: float) -> list[Array]:
    """The fixed points with no negative state that a search finds at that h."""
    space = Space(step, EVERYWHERE)
    return [state for _, state in _confirmed(step, *_candidates(space, np.array([float(h)]), rest_points(space)))]


def _candidates(space: Space, sizes: Array, rests: Sequence[Rest]) -> tuple[Array, Array]:
    """Distinct pairs of h and a state that seems fixed."""
    step, n, scales = space.step, len(space.step.y), space.scales[:, None]
    if step.updates is None:
        residuals = substitute(step.formulas, dict(zip(step.next, step.y, strict=True)))
    else:
        residuals = [update - y for update, y in zip(step.formulas, step.y, strict=True)]
    known = [rest.state for rest in rests[:8]]
    afford = max(1, 30 * WORK // (newton.STEPS * n * (4 * step.size + 10 * n * n)))
    stride = min(len(sizes), 1 + 4 * len(sizes) // afford)
    sizes = sizes[stride // 2 :: stride]
    count = max(1, min(24, afford // len(sizes) - len(known) - 1))
    u = np.random.default_rng(0).random((space.dimensions, count))
    sampled = [space.place(u[:, k], "scaled" if k % 3 == 2 else "population") for k in range(count)]
    starts = np.array([step.model.y0, *known, *([point[y] for y in step.y] for point in sampled)], dtype=float).T
    starts = starts[:, : max(2, afford)]
    hs, x = np.repeat(sizes, starts.shape[1]), np.tile(starts, len(sizes))

    if step.updates is not None:  # every other start first moves to where the scheme takes it
        for _ in range(min(100, 50_000 // step.size)):
            moved = step(x[:, ::2], hs[::2])
            allowed = ((moved >= 0) | ~space.unsigned[:, None]) & (np.abs(moved) < 1e6 * scales)
            x[:, ::2] = np.where(allowed.all(axis=0), moved, x[:, ::2])
    return newton.roots(step, residuals, hs, x, space.scales)


def _confirmed(step: StepMap, hs: Array, states: Array) -> Iterator[tuple[float, Array]]:
    def residual(h: float, x: list[Any]) -> list[Any]:
        return [new - old for new, old in zip(step.precise(x, h), x, strict=True)]

    for h, state in list(zip(hs.tolist(), states.T, strict=True))[: min(_MOST_CONFIRMED, 1 + 50_000 // step.size)]:
        slopes = step.jacobian(state, h) - np.eye(len(state))
        with mpmath.workdps(DIGITS):
            root = newton.refined(functools.partial(residual, h), slopes, state, 60)
        if root is not None and not step.refuses(step.point(state, h)):
            yield h, np.where(state != 0, np.array(root, dtype=float), 0)
