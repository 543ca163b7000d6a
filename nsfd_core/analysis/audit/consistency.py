"""Whether a scheme tends to its model as h tends to 0, and at which order."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

import mpmath
import numpy as np

from nsfd_core.analysis.audit.claims import ROOT, establish
from nsfd_core.analysis.audit.counterexamples import WORK, Claims, suspects
from nsfd_core.analysis.audit.finding import Finding, Witness, state_text
from nsfd_core.analysis.audit.order import DIGITS, SHORT, least_order, local_order
from nsfd_core.analysis.audit.region import EVERYWHERE, Reach, Region, Space
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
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
    is_stair,
    rebuild,
    substitute,
    symbol,
    symbols_in,
    total,
    walk,
)  # fmt: skip
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp

# A zero that the graph does not fold away, so that 0/0 is seen to have no value.
_NOUGHT = Expr("sub", (ONE, ONE))
_KINKS = ("min", "max", "abs", *COMPARISONS)


def consistency(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    """Judged where every state is above 0: a positive scheme may have to differ from its model at an empty one."""
    given = [fact for fact in region.given if symbols_in(fact).isdisjoint((H, *step.denominators))]
    space = Space(step, dataclasses.replace(region, h=None, given=given))
    y, rhs = step.y, step.model.system.rhs
    updates = step.updates
    if updates is None:  # the same to first order in h
        at_rest = substitute(step.differences or (), dict(zip(step.next, y, strict=True)))
        # With a denominator for each state, a difference holds its own as a share of PHI, which is 0/0 at h = 0.
        moves = substitute(at_rest, {PHI: ONE}) if len(step.denominators) > 1 else [PHI * side for side in at_rest]
        updates = tuple(state + move for state, move in zip(y, moves, strict=True))
    written = step.in_h(updates)

    sample = np.random.default_rng(0).random((space.dimensions, 16))
    untied = _untied(written, _inside(space, sample, "usual"))
    assumptions = establish(space, _limits(untied, y, rhs), nonnegative=())
    count = 1 if assumptions is not None else 2 + min(6, 20_000 // step.size)
    points = [_inside(space, u, "usual") for u in sample.T[:count]]
    for point in itertools.chain(points, _suspects(space, _limits(written, y, rhs)) if assumptions is None else ()):
        if finding := _wrong_slope(space, {name: float(value) for name, value in point.items()}):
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
    if any(node.op == "mod" or is_stair(node) for node in walk(written)):
        assumptions += ("the step does not start on a jump of floor, ceil, % or a table",)
    assumptions += (ROOT,) if step.updates is None else ()
    return Finding("proved", f"{limit}. {observed}", assumptions, None, details)


def _orders(space: Space, sample: Array) -> Iterator[float]:
    """At general states, on the start's totals and off them; free parameters are within a factor 2 of their values."""
    step, near = space.step, sample.copy()
    near[3 + len(step.y) :] = 0.45 + 0.1 * near[3 + len(step.y) :]
    for k, u in enumerate(near.T):
        point = _inside(space, u, "population" if k % 2 else "usual")
        values = {name: float(point[name]) for name in space.free}
        if all(evaluate(space.region.steered, point)):
            tied = space.region.tied
            with mpmath.workdps(DIGITS):
                values |= dict(zip(tied, evaluate_mp(tied.values(), space.fixed | values), strict=True))
            yield local_order(step, [float(point[state]) for state in step.y], float(point[TIME]), values)


def _limits(updates: list[Expr], y: tuple[Expr, ...], rhs: tuple[Expr, ...]) -> list[Expr]:
    slopes = [row.get(0, ZERO) for row in jacobian(updates, [H])]
    return list(map(equal, substitute([*updates, *slopes], {H: _NOUGHT}), (*y, *rhs)))


def _inside(space: Space, u: Array, reach: Reach) -> dict[Expr, Array]:
    filled = u.copy()
    amounts = 3 + np.flatnonzero(space.unsigned)
    filled[amounts] = 0.25 + 0.75 * u[amounts]
    return space.place(filled, reach)


def _suspects(space: Space, limits: list[Expr]) -> Iterator[dict[Expr, Array]]:
    """The points at which the limit, as the derivative in h gives it, is furthest from the model."""
    size = total(call("abs", y) if y in space.signed else y for y in space.step.y)
    sizes = [size] * len(space.step.y) + [1e-3 * space.rates[1] * size] * len(space.step.y)
    claims = Claims(limits, space.region.given, sizes)
    points = WORK // len(walk(limits)) // 2
    for u in suspects(lambda u: claims.margins(_inside(space, u, "scaled")), space.dimensions, points):
        yield _inside(space, u, "scaled")


def _wrong_slope(space: Space, point: dict[Expr, float]) -> Finding | None:
    step = space.step
    if (wrong := _slopes_apart(space, point)) is None:
        return None
    plain = point | {name: float(f"{point[name]:.2g}") for name in step.y} | {TIME: 0.0}
    if space.level is None and (still := _slopes_apart(space, plain)):
        point, wrong = plain, still
    i, slope, expected = wrong
    h = float(f"{max(1e-6 / space.rates[1], 1e-8 * point[TIME]):.0e}")
    name, state = step.model.states[i], state_text(step.model.states, [point[state] for state in step.y])
    limit = "has no limit" if slope is None else f"tends to {slope:.10g}"
    summary = (
        f"At {state}, ({name}_next - {name})/h {limit} as h tends to 0, but the model has {name}' = {expected:.10g}."
    )
    details = {"order": 0.0, "exact": False, "state": name, "value": slope, "expected": expected}
    return Finding("fails", summary, (), Witness.at(step, point | {H: h}), details)


def _slopes_apart(space: Space, point: dict[Expr, float]) -> tuple[int, float | None, float] | None:
    """A state whose slope comes no nearer to the model's as h shrinks, with its limit, if any, and the model's."""
    step = space.step
    with mpmath.workdps(DIGITS):
        if not all(evaluate_mp(space.region.given, point)):
            return None
        y, wanted = evaluate_mp(step.y, point), evaluate_mp(step.model.system.rhs, point)
        slopes = (
            [(new - old) / h for new, old in zip(step.advance_precisely(point | {H: h}), y, strict=True)]
            for h in (SHORT, SHORT / 2**20)
        )
        floor = 1e-15 * space.rates[1] * sum(map(abs, y))  # a constant written to 16 digits is no fault
        for i, (coarse, fine, f) in enumerate(zip(*slopes, wanted, strict=True)):
            if abs(fine - f) > max(0.9 * abs(coarse - f), 1e-9 * abs(f) + floor):
                return i, float(fine) if abs(fine) <= min(2 * abs(coarse), 1e300) else None, float(f)
    return None


def _untied(roots: list[Expr], points: dict[Expr, Array]) -> list[Expr]:
    """`roots` with either branch allowed where two meet at h = 0, as in min(h, 2*h): a derivative would pick one."""
    timed: dict[Expr, bool] = {H: True}
    fold(roots, lambda _, inner: any(inner), timed)
    kinks = [node for node in timed if node.op in _KINKS and timed[node]]
    sides = evaluate([x for n in kinks for x in (*n.args, ZERO)[:2]], {**points, H: 0.0})
    tied = [n for n, a, b in zip(kinks, sides[::2], sides[1::2], strict=True) if np.isclose(a, b, 1e-12, 0).any()]
    shares = {node: symbol(f"tie.{k}") for k, node in enumerate(tied)}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node not in shares:
            return rebuild(node, args)
        if node.op in COMPARISONS:
            return shares[node] > 0
        return shares[node] * args[0] if node.op == "abs" else args[1] + shares[node] * (args[0] - args[1])

    return fold(roots, rule)
