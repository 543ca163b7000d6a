"""Whether the fixed points of a scheme are the equilibria of its model: none lost, none spurious."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.audit.claims import ROOT, Assumptions, establish
from nsfd_core.analysis.audit.counterexamples import DIGITS, WORK
from nsfd_core.analysis.audit.finding import Finding, Witness, state_text
from nsfd_core.analysis.audit.model_equilibria import Rest, displacement, rest_points, too_large, unsteady, variants
from nsfd_core.analysis.audit.region import EVERYWHERE, Region, Space
from nsfd_core.analysis.proof.proofs import same_zeros
from nsfd_core.analysis.stepmap import StepMap, Tangent, stacked
from nsfd_core.equilibria.matrices import least_squares
from nsfd_core.equilibria.newton import Correction, Rows, newton
from nsfd_core.equilibria.verification import refined
from nsfd_core.expr.graph import Expr, substitute
from nsfd_core.expr.numeric import Array, evaluate, evaluator
from nsfd_core.expr.precise import evaluate_mp

_MOST_CONFIRMED, _MOST_CORRECTIONS = 12, 30
_SPARE_DIGITS = 60  # of those that a fixed point is confirmed at, for what a step loses to rounding
_STAYS = 10  # steps that show it


def fixed_points(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    if reason := unsteady(step.model):
        return Finding("not-applicable", reason)
    space, details = Space(step, region), dict[str, Any](spurious=[], lost=[])
    reason = too_large(step)
    rests = [] if reason else rest_points(space)
    assumptions = _proof_by_differences(space)
    if not reason and (failure := _failure(space, rests, searched=assumptions is None)):
        return failure
    if assumptions is not None or (assumptions := _proof_by_updates(space)) is not None:
        return Finding(
            "proved", "The scheme's fixed points are exactly the model's equilibria.", assumptions, None, details
        )
    if reason:
        return Finding("not-applicable", f"No proof was found, and no search was made. {reason}")
    for variant in variants(space):
        if not unsteady(variant.model) and (failure := _failure(variant, rest_points(variant, quickly=True))):
            return failure
    summary = "no spurious fixed point was found. No equilibrium of the model was found either"
    if rests:
        summary = f"no spurious fixed point was found, and no equilibrium ({len(rests)} tried) was seen to move"
    return Finding("no-counterexample", f"For {space.steps_text}, {summary}.", details=details)


def _failure(space: Space, rests: Sequence[Rest], searched: bool = True) -> Finding | None:
    """Equilibria are always tried: where the equations of a step have several roots, it may take another."""
    step, names, sizes = space.step, space.model.states, space.round_steps()
    lost = [found for rest in rests if (found := _lost(space, rest.state, sizes))]
    spurious = _spurious(space, sizes, rests) if searched else []
    if not (lost or spurious):
        return None
    details = {
        title: [{"h": h, "state": dict(zip(names, state.tolist(), strict=True))} for h, state in found]
        for title, found in (("spurious", spurious), ("lost", lost))
    }
    sentences = [
        f"At h = {h:g} the scheme has the fixed point {state_text(names, y)}, which is not an equilibrium of the model."
        for h, y in spurious
    ]
    sentences += [f"At h = {h:g} a step moves away from the equilibrium {state_text(names, y)}." for h, y in lost[:2]]
    h, state = (spurious or lost)[0]
    witness = Witness.at(step, step.point(state, h), _STAYS if spurious and _attracts(step, h, state) else 1)
    return Finding("fails", " ".join(sentences), (), witness, details)


def _proof_by_differences(space: Space) -> Assumptions | None:
    step = space.step
    if step.differences is None:
        return None
    at_rest = substitute(step.differences, dict(zip(step.next, step.y, strict=True)))
    assumptions = establish(space, list(map(same_zeros, at_rest, space.model.system.rhs)))
    return assumptions if assumptions is None or at_rest == list(step.differences) else (*assumptions, ROOT)


def _proof_by_updates(space: Space) -> Assumptions | None:
    step, rhs = space.step, space.model.system.rhs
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
    confirmed = _confirmed(space, hs[ranked], states[:, ranked])
    for h, y in confirmed:
        if space.admits(step.point(y.tolist(), h)) and _would_move(space, h, y) and step.is_run_from(y):
            return [(h, y)]
    return []


def _would_move(space: Space, h: float, state: Array) -> bool:
    """Whether the model moves the state in that time by far more than the error of a confirmed fixed point."""
    with mpmath.workdps(DIGITS):
        slopes = evaluate_mp(space.model.system.rhs, space.step.point(state.tolist(), h))
        least = mpmath.mpf(10) ** (2 * _SPARE_DIGITS - DIGITS) * float(np.abs(state).max())
        return any(h * abs(slope) > least for slope in slopes)


def _attracts(step: StepMap, h: Any, state: Array) -> Any:
    return step.spectral_radius(state, h) <= 1 + 1e-9


def fixed_points_at(step: StepMap, h: float) -> list[Array]:
    """The fixed points with no negative state that a search finds at that h."""
    space = Space(step, EVERYWHERE)
    return [state for _, state in _confirmed(space, *_candidates(space, np.array([float(h)]), rest_points(space)))]


def _candidates(space: Space, sizes: Array, rests: Sequence[Rest]) -> tuple[Array, Array]:
    """Distinct pairs of h and a state that seems fixed."""
    step, n, scales = space.step, len(space.step.y), space.scales[:, None]
    if step.updates is None:
        residuals = substitute(step.formulas, dict(zip(step.next, step.y, strict=True)))
    else:
        residuals = [update - y for update, y in zip(step.formulas, step.y, strict=True)]
    known = [rest.state for rest in rests[:8]]
    afford = max(1, 30 * WORK // (_MOST_CORRECTIONS * n * (4 * step.size + 10 * n * n)))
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
    return _roots(space, residuals, hs, x)


def _roots(space: Space, residuals: Sequence[Expr], hs: Array, starts: Array) -> tuple[Array, Array]:
    """The distinct pairs of h and state that seem to make the residuals 0, from one start for each h."""
    step, scales, least = space.step, space.scales, 1e-3 * space.scales
    tangent, lowest = Tangent(residuals, step.y), np.where(space.unsigned, 0, -np.inf)
    values = evaluator(residuals, list(step.point(step.y, 0)))

    def correction(x: Array, rows: Rows) -> Correction:
        point, size = step.point(x.T, hs[rows]), np.abs(x) + least
        residual = stacked(values(list(point.values())), rows.shape).T
        slopes = tangent(point) * scales / scales[:, None]
        largest = np.abs(slopes).max(axis=(1, 2), keepdims=True) + 1e-300
        change = least_squares(slopes / largest, -residual / scales / largest[:, 0]) * scales
        error = np.where(np.isfinite(change), np.abs(residual) / size, np.nan).max(axis=1)
        return Correction(error, change, (np.abs(change) <= 1e-11 * size).all(axis=1))

    found = newton(
        correction, starts.T, _MOST_CORRECTIONS, contraction=np.inf, moved=lambda x, by: np.maximum(x + by, lowest)
    )
    settled = found.converged & (found.error <= 1e-8)
    hs, x = hs[settled], np.where(np.abs(found.x) < 1e-10 * least, 0, found.x)[settled]
    _, first = np.unique(np.column_stack([hs, np.round(np.log(np.abs(x) + 1e-6 * least), 5), x < 0]), True, axis=0)
    return hs[first], x[first].T


def _confirmed(space: Space, hs: Array, states: Array) -> Iterator[tuple[float, Array]]:
    most = min(_MOST_CONFIRMED, 1 + 50_000 // space.step.size)
    for h, state in zip(hs[:most].tolist(), states.T[:most], strict=True):
        if (root := fixed_point_near(space, state, h)) is not None:
            yield h, root


def fixed_point_near(space: Space, state: Array, h: float, period: int = 1) -> Array | None:
    """Of that many steps, to nearly all the working digits: a step of 1e-85, where a rate is tiny, is still a step."""
    step, widths = space.step, np.hypot(state, space.scales * ~space.unsigned)

    def residual(x: list[Any]) -> list[Any]:
        moved = functools.reduce(lambda y, _: step.precise(y, h), range(period), x)
        return [new - old for new, old in zip(moved, x, strict=True)]

    slopes, there = np.eye(len(state)), state
    for _ in range(period):
        slopes, there = step.jacobian(there, h) @ slopes, step(there, h)
    with mpmath.workdps(DIGITS):
        tolerance = (widths.max() or 1.0) * mpmath.mpf(10) ** (_SPARE_DIGITS - DIGITS)
        root = refined(residual, slopes - np.eye(len(state)), state, widths, tolerance)
    return None if root is None or step.refuses(step.point(state, h)) else np.array(root, dtype=float)
