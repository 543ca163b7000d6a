"""Whether a scheme is consistent, that is, tends to its model as h tends to 0; and its observed order."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

import mpmath
import numpy as np

from nsfd_core.analysis.audit.claims import HAS_SOLUTION, establish
from nsfd_core.analysis.audit.counterexamples import WORK, ClaimSet, suspects
from nsfd_core.analysis.audit.finding import Finding, Witness, state_text
from nsfd_core.analysis.audit.order import DIGITS, SHORT, least_order, local_order
from nsfd_core.analysis.audit.region import EVERYWHERE, AuditSpace, Region, Sampling
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import UNFOLDED_ZERO, StepMap, one_point
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import (
    COMPARISONS,
    ONE,
    PHI,
    TIME,
    ZERO,
    Expr,
    H,
    call,
    fold,
    is_staircase,
    rebuild,
    substitute,
    symbol,
    symbols_in,
    total,
    walk,
)
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp

_KINKS = ("min", "max", "abs", *COMPARISONS)


def consistency(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    """Check that (X_next - X)/h tends to the model's right-hand side, and measure the order.

    Only states above 0 are judged, because a positive scheme may have to differ from its model where a state is 0.
    """
    given = [fact for fact in region.given if symbols_in(fact).isdisjoint((H, *step.denominators))]
    space = AuditSpace(step, dataclasses.replace(region, h=None, given=given))
    y, rhs = step.y, step.model.system.rhs
    updates = step.updates
    if updates is None:  # To first order in h, the implicit equations may use the current state for the next.
        rates = step.at_fixed_point(step.differences or ())
        # With several denominators, each difference has the factor phi_k/PHI, which would be 0/0 at h = 0.
        moves = substitute(rates, {PHI: ONE}) if len(step.denominators) > 1 else [PHI * rate for rate in rates]
        updates = tuple(state + move for state, move in zip(y, moves, strict=True))
    written = step.in_h(updates)

    sample = space.random(16)
    either_branch = _with_either_branch(written, _positive_points(space, sample, "typical"))
    assumptions = establish(space, _limits(either_branch, y, rhs), nonnegative=())
    count = 1 if assumptions is not None else 2 + min(6, 20_000 // step.size)
    points = [_positive_points(space, u, "typical") for u in sample.T[:count]]
    for point in itertools.chain(points, _suspects(space, _limits(written, y, rhs)) if assumptions is None else ()):
        if finding := _failure_at(space, one_point(point)):
            return finding

    order = least_order(_orders(space, sample[:, : 3 + min(2, 400 // step.size)]))
    details = {"order": None if order == math.inf else order, "exact": order == math.inf}
    observed = "No order could be measured." if order is None else f"The observed order is {order:g}."
    observed = "The scheme is exact at the states tried." if order == math.inf else observed
    limit = "As h tends to 0, (X_next - X)/h tends to the model's X' for each state X"

    if assumptions is None:
        return Finding("no-counterexample", f"{limit}, at every point tried. {observed}", details=details)
    if any(node.op in _KINKS for node in walk(written)):
        assumptions += ("the step does not start exactly where a condition, min, max or abs changes branch",)
    if any(node.op == "mod" or is_staircase(node) for node in walk(written)):
        assumptions += ("the step does not start on a jump of floor, ceil, % or a table",)
    assumptions += (HAS_SOLUTION,) if step.updates is None else ()
    return Finding("proved", f"{limit}. {observed}", assumptions, None, details)


def _orders(space: AuditSpace, sample: Array) -> Iterator[float]:
    """The order at several random states, half of them with the initial totals.

    Each free parameter stays within a factor of 2 of its value in the model.
    """
    step, near = space.step, sample.copy()
    near[3 + len(step.y) :] = 0.45 + 0.1 * near[3 + len(step.y) :]
    for k, u in enumerate(near.T):
        point = _positive_points(space, u, "population" if k % 2 else "typical")
        values = {name: float(point[name]) for name in space.free}
        if all(evaluate(space.region.parameter_conditions, point)):
            tied = space.region.tied
            with mpmath.workdps(DIGITS):
                values |= dict(zip(tied, evaluate_mp(tied.values(), space.fixed | values), strict=True))
            yield local_order(step, [float(point[state]) for state in step.y], float(point[TIME]), values)


def _limits(updates: list[Expr], y: tuple[Expr, ...], rhs: tuple[Expr, ...]) -> list[Expr]:
    """The claims that, at h = 0, each update equals its state and its derivative in h equals the right-hand side."""
    derivatives = [row.get(0, ZERO) for row in jacobian(updates, [H])]
    return list(map(equal, substitute([*updates, *derivatives], {H: UNFOLDED_ZERO}), (*y, *rhs)))


def _positive_points(space: AuditSpace, u: Array, sampling: Sampling) -> dict[Expr, Array]:
    """As `space.points`, but with every unsigned state above 0."""
    filled = u.copy()
    rows = 3 + np.flatnonzero(space.unsigned)  # The states follow h, t and the common scale.
    filled[rows] = 0.25 + 0.75 * u[rows]
    return space.points(filled, sampling)


def _suspects(space: AuditSpace, limits: list[Expr]) -> Iterator[dict[Expr, Array]]:
    """The points at which the claims in `limits` seem furthest from true."""
    size = total(call("abs", y) if y in space.signed else y for y in space.step.y)
    sizes = [size] * len(space.step.y) + [1e-3 * space.rates[1] * size] * len(space.step.y)
    claims = ClaimSet(limits, space.region.given, sizes)
    points = WORK // len(walk(limits)) // 2
    for u in suspects(lambda u: claims.margins(_positive_points(space, u, "scaled")), space.dimensions, points):
        yield _positive_points(space, u, "scaled")


def _failure_at(space: AuditSpace, point: dict[Expr, float]) -> Finding | None:
    """The failure of consistency at the point, if there is one, in round numbers if they show it too."""
    step = space.step
    if (wrong := _wrong_limit(space, point)) is None:
        return None
    plain = point | {name: float(f"{point[name]:.2g}") for name in step.y} | {TIME: 0.0}
    if space.level_set_value is None and (still := _wrong_limit(space, plain)):
        point, wrong = plain, still
    i, found, wanted = wrong
    h = float(f"{max(1e-6 / space.rates[1], 1e-8 * point[TIME]):.0e}")
    name, state = step.model.states[i], state_text(step.model.states, [point[state] for state in step.y])
    limit = "has no limit" if found is None else f"tends to {found:.10g}"
    summary = f"At {state}, ({name}_next - {name})/h {limit} as h tends to 0, but the model's {name}' is {wanted:.10g}."
    details = {"order": 0.0, "exact": False, "state": name, "value": found, "expected": wanted}
    return Finding("fails", summary, (), Witness.at(step, point | {H: h}), details)


def _wrong_limit(space: AuditSpace, point: dict[Expr, float]) -> tuple[int, float | None, float] | None:
    """Find a state X whose (X_next - X)/h comes no nearer to the model's X' as h shrinks.

    Return the state's index, the limit of that quotient (None if it has none) and the model's X'; or None.
    """
    step = space.step
    with mpmath.workdps(DIGITS):
        if not all(evaluate_mp(space.region.given, point)):
            return None
        y, wanted = evaluate_mp(step.y, point), evaluate_mp(step.model.system.rhs, point)
        quotients = (
            [(new - old) / h for new, old in zip(step.advance_precisely(point | {H: h}), y, strict=True)]
            for h in (SHORT, SHORT / 2**20)
        )
        floor = 1e-15 * space.rates[1] * sum(map(abs, y))  # Allow for a constant such as 1/3 given to 16 digits.
        for i, (coarse, fine, f) in enumerate(zip(*quotients, wanted, strict=True)):
            if abs(fine - f) > max(0.9 * abs(coarse - f), 1e-9 * abs(f) + floor):
                return i, float(fine) if abs(fine) <= min(2 * abs(coarse), 1e300) else None, float(f)
    return None


def _with_either_branch(roots: list[Expr], points: dict[Expr, Array]) -> list[Expr]:
    """`roots` with a new unknown that selects the branch wherever two branches meet at h = 0, as in min(h, 2*h).

    The derivative at h = 0 would pick one branch, and might pick the wrong one. A proof must hold for both.
    """
    depends_on_h: dict[Expr, bool] = {H: True}
    fold(roots, lambda _, inner: any(inner), depends_on_h)
    kinks = [node for node in depends_on_h if node.op in _KINKS and depends_on_h[node]]
    sides = evaluate([x for n in kinks for x in (*n.args, ZERO)[:2]], {**points, H: 0.0})
    tied = [n for n, a, b in zip(kinks, sides[::2], sides[1::2], strict=True) if np.isclose(a, b, 1e-12, 0).any()]
    selectors = {node: symbol(f"tie.{k}") for k, node in enumerate(tied)}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node not in selectors:
            return rebuild(node, args)
        if node.op in COMPARISONS:
            return selectors[node] > 0
        return selectors[node] * args[0] if node.op == "abs" else args[1] + selectors[node] * (args[0] - args[1])

    return fold(roots, rule)
