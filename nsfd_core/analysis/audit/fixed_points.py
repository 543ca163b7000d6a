"""Whether the fixed points of a scheme are exactly the equilibria of its model.

An equilibrium that a step moves is *lost*. A fixed point that is not an equilibrium is *spurious*.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.audit.claims import HAS_SOLUTION, Assumptions, establish
from nsfd_core.analysis.audit.counterexamples import DIGITS, WORK
from nsfd_core.analysis.audit.finding import Finding, Witness, state_text
from nsfd_core.analysis.audit.model_equilibria import (
    ModelEquilibrium,
    displacement,
    equilibria_of,
    parameter_samples,
    why_not_steady,
    why_too_large,
)
from nsfd_core.analysis.audit.region import EVERYWHERE, AuditSpace, Region
from nsfd_core.analysis.proof.proofs import same_zeros
from nsfd_core.analysis.stepmap import JacobianFunction, StepMap, stacked
from nsfd_core.equilibria.matrices import least_squares
from nsfd_core.equilibria.newton import Correction, Rows, newton
from nsfd_core.equilibria.verification import refined
from nsfd_core.expr.graph import substitute
from nsfd_core.expr.numeric import Array, evaluate, evaluator
from nsfd_core.expr.precise import evaluate_mp

_MOST_CONFIRMED, _MOST_CORRECTIONS = 12, 30
_SPARE_DIGITS = 60  # how many of the DIGITS a step may lose to rounding while a fixed point is confirmed
_REPLAYED_STEPS = 10  # how many steps the replay stays at a spurious fixed point that attracts


def fixed_points(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    """Check that at every h no equilibrium is lost and no fixed point is spurious."""
    if reason := why_not_steady(step.model):
        return Finding("not-applicable", reason)
    space, details = AuditSpace(step, region), dict[str, Any](spurious=[], lost=[])
    reason = why_too_large(step)
    equilibria = [] if reason else equilibria_of(space)
    assumptions = _proof_by_differences(space)
    if not reason and (failure := _failure(space, equilibria, searched=assumptions is None)):
        return failure
    if assumptions is not None or (assumptions := _proof_by_updates(space)) is not None:
        summary = "The scheme's fixed points are exactly the model's equilibria."
        return Finding("proved", summary, assumptions, None, details)
    if reason:
        return Finding("not-applicable", f"No proof was found, and no search was made. {reason}")
    for variant in parameter_samples(space):
        if not why_not_steady(variant.model) and (failure := _failure(variant, equilibria_of(variant, quickly=True))):
            return failure
    summary = "no spurious fixed point was found. No equilibrium of the model was found either"
    if equilibria:
        summary = (
            f"no spurious fixed point was found, and each equilibrium tested ({len(equilibria)}) was a fixed point"
        )
    return Finding("no-counterexample", f"For {space.steps_text}, {summary}.", details=details)


def _failure(space: AuditSpace, equilibria: Sequence[ModelEquilibrium], searched: bool = True) -> Finding | None:
    """Look for a lost equilibrium and, if `searched`, for a spurious fixed point.

    The equilibria are tried even after a proof, since an implicit step with several solutions may take another one.
    """
    step, names, sizes = space.step, space.model.states, space.round_steps()
    lost = [found for eq in equilibria if (found := _lost(space, eq.state, sizes))]
    spurious = _spurious(space, sizes, equilibria) if searched else []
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
    witness = Witness.at(step, step.point(state, h), _REPLAYED_STEPS if spurious and _attracts(step, h, state) else 1)
    return Finding("fails", " ".join(sentences), (), witness, details)


def _proof_by_differences(space: AuditSpace) -> Assumptions | None:
    """Prove that each difference, with X_next = X, is 0 exactly where the model's right-hand side is."""
    step = space.step
    if step.differences is None:
        return None
    rates = step.at_fixed_point(step.differences)
    assumptions = establish(space, list(map(same_zeros, rates, space.model.system.rhs)))
    return assumptions if assumptions is None or rates == list(step.differences) else (*assumptions, HAS_SOLUTION)


def _proof_by_updates(space: AuditSpace) -> Assumptions | None:
    """Prove that each X_next - X is 0 exactly where the model's right-hand side is."""
    step, rhs = space.step, space.model.system.rhs
    if step.updates is None:
        return None
    # Where one update uses another state's next value, that value is the state itself at a fixed point.
    earlier = {update: y for update, y in zip(step.updates, step.y, strict=True) if update.args}
    alone = [substitute([u], {known: y for known, y in earlier.items() if known is not u})[0] for u in step.updates]
    return establish(space, [same_zeros(u - y, f) for u, y, f in zip(alone, step.y, rhs, strict=True)])


def _lost(space: AuditSpace, state: Array, sizes: Array) -> tuple[float, Array] | None:
    """A step size that moves the equilibrium `state`, in high precision too, and that state; or None."""
    moved = np.nan_to_num(displacement(space, state, sizes)) * space.meets(space.step.point(state, sizes))
    for h in sizes[(moved > 0) & (moved >= min(1e-3, moved.max() / 2))][:3].tolist():
        exact = space.precise_step(state, h)
        if np.abs(exact - space.step(state, h)).max() < np.abs(exact - state).max() / 100:
            return h, state
    return None


def _spurious(space: AuditSpace, sizes: Array, equilibria: Sequence[ModelEquilibrium]) -> list[tuple[float, Array]]:
    """A list of at most one spurious fixed point, with its h.

    The one that a user is most likely to meet is preferred: it attracts, has a typical size, is far from being an
    equilibrium, and occurs at a small h.
    """
    step = space.step
    hs, states = _candidates(space, sizes, equilibria)
    point = step.point(states, hs)
    rhs = stacked(evaluate(step.model.system.rhs, point), hs.shape)
    magnitudes = np.abs(states) + 1e-3 * space.scales[:, None]
    with np.errstate(all="ignore"):  # `speed` is each net rate of change relative to the `gross` size of its terms.
        gross = np.einsum("mij,jm->im", np.abs(space.model_jacobian(point)), magnitudes)
        speed = (np.abs(rhs) / (np.where(np.isfinite(gross), gross, 0) + np.abs(rhs) + 1e-300)).max(axis=0)
    # Where the model itself would go negative, a positive scheme has to stay at 0, which is not its fault.
    blocked = ((states == 0) & (rhs < 0))[space.unsigned].any(axis=0)
    chosen = np.flatnonzero((speed > 1e-6) & ~blocked & space.meets(point))
    if not chosen.size:
        return []
    repels = ~_attracts(step, hs[chosen], states[:, chosen])
    far = (np.abs(states[:, chosen]) > 2 * space.scales[:, None]).any(axis=0)
    ranked = chosen[np.lexsort((hs[chosen], speed[chosen] < 0.01, far, repels))]
    for h, y in _confirmed(space, hs[ranked], states[:, ranked]):
        if space.admits(step.point(y.tolist(), h)) and _would_move(space, h, y) and step.is_run_from(y):
            return [(h, y)]
    return []


def _would_move(space: AuditSpace, h: float, state: Array) -> bool:
    """Whether the model moves the state in the time h by far more than the error of a confirmed fixed point."""
    with mpmath.workdps(DIGITS):
        rhs = evaluate_mp(space.model.system.rhs, space.step.point(state.tolist(), h))
        least = mpmath.mpf(10) ** (2 * _SPARE_DIGITS - DIGITS) * float(np.abs(state).max())
        return any(h * abs(f) > least for f in rhs)


def _attracts(step: StepMap, h: Any, state: Array) -> Any:
    return step.spectral_radius(state, h) <= 1 + 1e-9


def fixed_points_at(step: StepMap, h: float) -> list[Array]:
    """The fixed points with no negative state that a search finds at that h."""
    space = AuditSpace(step, EVERYWHERE)
    return [state for _, state in _confirmed(space, *_candidates(space, np.array([float(h)]), equilibria_of(space)))]


def _candidates(space: AuditSpace, sizes: Array, equilibria: Sequence[ModelEquilibrium]) -> tuple[Array, Array]:
    """Search for fixed points at the step sizes `sizes`, from the initial values, the equilibria and random states.

    Return the step sizes and, as columns, the states that seem fixed in floating point.
    """
    step, n, scales = space.step, len(space.step.y), space.scales[:, None]
    known = [eq.state for eq in equilibria[:8]]
    afford = max(1, 30 * WORK // (_MOST_CORRECTIONS * n * (4 * step.size + 10 * n * n)))
    stride = min(len(sizes), 1 + 4 * len(sizes) // afford)
    sizes = sizes[stride // 2 :: stride]
    count = max(1, min(24, afford // len(sizes) - len(known) - 1))
    u = space.random(count)
    sampled = [space.points(u[:, k], "scaled" if k % 3 == 2 else "population") for k in range(count)]
    starts = np.array([step.model.y0, *known, *([point[y] for y in step.y] for point in sampled)], dtype=float).T
    starts = starts[:, : max(2, afford)]
    hs, x = np.repeat(sizes, starts.shape[1]), np.tile(starts, len(sizes))

    if step.updates is not None:  # Half of the guesses first follow the scheme, toward fixed points that attract.
        for _ in range(min(100, 50_000 // step.size)):
            moved = step(x[:, ::2], hs[::2])
            allowed = ((moved >= 0) | ~space.unsigned[:, None]) & (np.abs(moved) < 1e6 * scales)
            x[:, ::2] = np.where(allowed.all(axis=0), moved, x[:, ::2])
    return _roots(space, hs, x)


def _roots(space: AuditSpace, hs: Array, starts: Array) -> tuple[Array, Array]:
    """The distinct fixed points, with their h, that Newton's method finds from the columns of `starts` at `hs`."""
    step, scales, least = space.step, space.scales, 1e-3 * space.scales
    if step.updates is None:
        residuals = step.at_fixed_point(step.formulas)
    else:
        residuals = [update - y for update, y in zip(step.formulas, step.y, strict=True)]
    tangent, lowest = JacobianFunction(residuals, step.y), np.where(space.unsigned, 0, -np.inf)
    values = evaluator(residuals, list(step.point(step.y, 0)))

    def correction(x: Array, rows: Rows) -> Correction:
        point, size = step.point(x.T, hs[rows]), np.abs(x) + least
        residual = stacked(values(list(point.values())), rows.shape).T
        jacobian = tangent(point) * scales / scales[:, None]
        largest = np.abs(jacobian).max(axis=(1, 2), keepdims=True) + 1e-300
        change = least_squares(jacobian / largest, -residual / scales / largest[:, 0]) * scales
        error = np.where(np.isfinite(change), np.abs(residual) / size, np.nan).max(axis=1)
        return Correction(error, change, (np.abs(change) <= 1e-11 * size).all(axis=1))

    found = newton(
        correction, starts.T, _MOST_CORRECTIONS, contraction=np.inf, moved=lambda x, by: np.maximum(x + by, lowest)
    )
    settled = found.converged & (found.error <= 1e-8)
    hs, x = hs[settled], np.where(np.abs(found.x) < 1e-10 * least, 0, found.x)[settled]
    _, first = np.unique(np.column_stack([hs, np.round(np.log(np.abs(x) + 1e-6 * least), 5), x < 0]), True, axis=0)
    return hs[first], x[first].T


def _confirmed(space: AuditSpace, hs: Array, states: Array) -> Iterator[tuple[float, Array]]:
    """Those of the first few candidates that are fixed points in high precision too."""
    most = min(_MOST_CONFIRMED, 1 + 50_000 // space.step.size)
    for h, state in zip(hs[:most].tolist(), states.T[:most], strict=True):
        if (root := fixed_point_near(space, state, h)) is not None:
            yield h, root


def fixed_point_near(space: AuditSpace, state: Array, h: float, period: int = 1) -> Array | None:
    """Refine `state` to a point that `period` steps return to, or return None if there is none nearby.

    The point must be fixed to nearly all of the DIGITS. Where a rate is tiny, a step may move a state by only 1e-85,
    and such a state is not a fixed point.
    """
    step, widths = space.step, np.hypot(state, space.scales * ~space.unsigned)

    def residual(x: list[Any]) -> list[Any]:
        moved = functools.reduce(lambda y, _: step.precise(y, h), range(period), x)
        return [new - old for new, old in zip(moved, x, strict=True)]

    jacobian, there = np.eye(len(state)), state
    for _ in range(period):
        jacobian, there = step.jacobian(there, h) @ jacobian, step(there, h)
    with mpmath.workdps(DIGITS):
        tolerance = (widths.max() or 1.0) * mpmath.mpf(10) ** (_SPARE_DIGITS - DIGITS)
        root = refined(residual, jacobian - np.eye(len(state)), state, widths, tolerance)
    return None if root is None or step.refuses(step.point(state, h)) else np.array(root, dtype=float)
