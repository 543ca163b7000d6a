"""Prove or refute claims about one step of a scheme.

A claim is a comparison, such as S_next >= 0, in the states, the next states, the parameters, t, h and the scheme's
denominators. `refute` searches for a counterexample, `establish` attempts a proof, and `check` does both.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, get_args

import mpmath
import numpy as np

from nsfd_core.analysis.audit.counterexamples import DIGITS, WORK, ClaimSet, suspects
from nsfd_core.analysis.audit.finding import GIVEN_VALUES, Finding, Witness, state_text
from nsfd_core.analysis.audit.region import EVERYWHERE, AuditSpace, Region, Sampling
from nsfd_core.analysis.proof import proofs
from nsfd_core.analysis.proof.proofs import as_claims, prove
from nsfd_core.analysis.stepmap import Point, StepMap, one_point
from nsfd_core.errors import listing
from nsfd_core.expr.graph import TIME, Expr, H, call, substitute, symbols_in, total, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.routines import Routine
from nsfd_core.model.invariants.linear import weighted_sum
from nsfd_core.schemes.step import LARGEST_PHI

Assumptions = tuple[str, ...]

HAS_SOLUTION = (
    "the scheme's implicit equations have a solution (if they have several, the step takes the one that tends to the "
    "current state as phi tends to 0)"
)
NONNEGATIVE_RATES = "no flow has a negative rate (a run stops with an error if one does)"
_SAMPLINGS: tuple[Sampling, ...] = get_args(Sampling)  # The states that a user knows best are searched first.
_MOST_ROUNDED = 40  # With more free parameters than this, a counterexample's parameters are not rounded.
_CLEAR = 0.01  # A claim that is false by this relative margin is plainly false.


class Failure(NamedTuple):
    """The claim with the index `number` is false at the witness, where its two sides are `left` and `right`."""

    witness: Witness
    number: int
    left: float
    right: float

    @property
    def step_text(self) -> str:
        witness = self.witness
        when = f" at t = {witness.t:.6g}" if witness.t else ""
        return f"one step of h = {witness.h:.6g} from {state_text(list(witness.state), witness.state.values())}{when}"


def check(step: StepMap, claims: Expr | Iterable[Expr], region: Region = EVERYWHERE) -> Finding:
    """Search the region for a step that breaks one of the `claims`, and if none is found, try to prove them all."""
    claims, space = as_claims(claims), AuditSpace(step, region)
    if failure := refute(space, claims):
        summary = f"In {failure.step_text}, the claim's two sides are {failure.left:.12g} and {failure.right:.12g}."
        details = {"claim": failure.number, "left": failure.left, "right": failure.right}
        return Finding("fails", summary, (), failure.witness, details)
    if step.updates is not None and (assumptions := establish(space, solved(step, claims))) is not None:
        return Finding("proved", "The claim holds for every step.", assumptions)
    return Finding("no-counterexample", f"No step was found that breaks the claim, for {space.steps_text}.")


def solved(step: StepMap, claims: Iterable[Expr]) -> list[Expr]:
    """The claims with each next state replaced by its formula. The step must have explicit `updates`."""
    return substitute(claims, dict(zip(step.next, step.updates or (), strict=True)))


def establish(
    space: AuditSpace, claims: Sequence[Expr], nonnegative: Iterable[Expr] | None = None, unconditionally: bool = False
) -> Assumptions | None:
    """Try to prove the claims throughout the space. Return what the proof assumes, or None if none is found.

    The symbols in `nonnegative`, by default the states, are 0 or more, and any other unsigned state is above 0. A
    signed state, and any further symbol such as a next state, may be any number. Unless a proof is asked for
    `unconditionally`, it may assume that the run does not stop with an error.

    Up to four attempts are made, the cheapest first. The denominators are first left as symbols, which gives a smaller
    problem and a proof for any denominator, and are then written out. Both are then tried again with the assumption
    that the run does not stop.
    """
    step, region = space.step, space.region
    if any(isinstance(node.op, Routine) for node in walk(claims)):  # The prover cannot handle a matrix function.
        return None
    signed = {*space.signed, *(step.next[i] for i in step.model.system.signed)}
    nonnegative = set(step.y if nonnegative is None else nonnegative) - signed | set(step.tuned)
    known = {H, *step.y, *step.model.system.p, *step.denominators, *nonnegative}
    real, given = ((symbols_in(*claims) | {TIME}) - known) | signed, list(region.given)
    notes = [f"{name} = {value}" for name, value in region.tied.items()]
    real.update(space.negative)
    nonnegative.update(space.zero)
    if region.h:
        given += [call("le", H, region.h[1]), *([call("le", region.h[0], H)] if region.h[0] else [])]
    onto = {}
    if space.level_set_value is not None:
        amount = weighted_sum(space.weights, step.y)
        notes.append(f"{to_text(amount)} = {to_text(space.level_set_value)}")
        if all(claim.op == "eq" for claim in claims) or space.signed:
            onto = dict([space.onto_level_set()])
        else:  # Scaling the states onto the level set keeps their signs known; eliminating one would not.
            onto = {step.y[i]: step.y[i] * space.level_set_value / amount for i in space.weights}
    onto = dict(zip(onto, substitute(onto.values(), region.tied), strict=True)) | dict(region.tied)

    plain = {phi: H for phi, value in step.denominators.items() if value is H}
    no_errors = [call("le", *error.args[::-1]) for error in step.errors if error.op == "lt" and not unconditionally]
    give_up_at, tried = space.budget.left - proofs.WORK, set()
    attempt = functools.partial(prove, values=space.fixed, nonnegative=nonnegative, real=real)
    ways_to_write = (lambda roots: substitute(roots, plain), step.in_h)
    for run_continues, written in itertools.product(([], no_errors), ways_to_write):
        if space.budget.left < give_up_at or space.budget.left <= 0:
            break
        wanted, facts = (tuple(substitute(written(roots), onto)) for roots in (claims, [*given, *run_continues]))
        if (wanted, facts) in tried:
            continue
        tried.add((wanted, facts))
        if proof := attempt(wanted, given=facts, budget=space.budget, unlisted=(*step.next, *step.tuned)):
            stated = [to_text(fact, step.model.system.names).replace("step.", "") for fact in region.given]
            stated += proof.conditions[len(region.given) : len(given)] + proof.conditions[len(facts) :]
            stated += [NONNEGATIVE_RATES] if run_continues else []
            if not symbols_in(*wanted, *facts).isdisjoint(step.tuned):
                stated.append("the constant q that the scheme computes for its denominator is 0 or more")
            if proof.values:
                stated.append(listing(proof.values) if space.free else GIVEN_VALUES)
            return (*proof.ranges, *notes, *stated)
    return None


def first_proved(attempts: Iterable[Assumptions | None]) -> Assumptions | None:
    """The assumptions of the first attempt at a proof that succeeds, or None if none does."""
    return next((assumptions for assumptions in attempts if assumptions is not None), None)


def all_proved(attempts: Iterable[Assumptions | None]) -> Assumptions | None:
    """The assumptions of all the attempts at a proof together, or None as soon as one attempt fails."""
    together: dict[str, None] = {}
    for assumptions in attempts:
        if assumptions is None:
            return None
        together |= dict.fromkeys(assumptions)
    return tuple(together)


def refute(
    space: AuditSpace, claims: Sequence[Expr], work: int = WORK, unless: Callable[[], bool] = lambda: False
) -> Failure | None:
    """Search for a step that breaks a claim by more than rounding error. Give it in round numbers if possible.

    A quick search comes first. If it finds nothing and `unless()` is true, which means that the claims are proved, the
    long search is skipped.
    """
    search = _ClaimSearch(space, claims)
    if not search.seems_false() and unless():
        return None
    points = work // (space.step.cost + len(symbols_in(*claims)))
    for sampling in _SAMPLINGS:
        share = points // (8 if sampling == "initial" else 4)
        for u in suspects(functools.partial(search.margins_within, sampling), space.dimensions, share):
            point = one_point(space.points(u, sampling))
            if failure := search.confirmed(point):
                return search.confirmed(search.rounded(point, sampling)) or failure
    return None


class _ClaimSearch:
    """Evaluate claims at the points of a space, and confirm and simplify the counterexamples that turn up."""

    def __init__(self, space: AuditSpace, claims: Sequence[Expr]) -> None:
        self.space, self.step = space, space.step
        step, written = space.step, space.step.in_h(claims)
        everything = total(call("abs", x) for x in (*step.y, *step.next))
        before = step.at_fixed_point(claim.args[1] - claim.args[0] for claim in written)
        sizes = [everything if claim.op == "eq" else size for claim, size in zip(claims, before, strict=True)]
        # A run caps each denominator at LARGEST_PHI, so a claim that names one is tested only below the cap.
        named = symbols_in(*claims, *space.region.given)
        given = [*space.region.given, *(phi < LARGEST_PHI for phi in step.denominators if phi in named)]
        self.claims = ClaimSet(written, step.in_h(given), sizes)

    def _with_next(self, point: Point) -> Point:
        return {**point, **dict(zip(self.step.next, self.step.advance(point), strict=True))}

    def margins(self, point: Point) -> Array:
        return self.claims.margins(self._with_next(point))

    def margins_within(self, sampling: Sampling, u: Array) -> Array:
        """The margins at the points that `u` stands for in the unit cube."""
        return self.margins(self.space.points(u, sampling))

    def seems_false(self) -> bool:
        """Whether a claim looks false at any of a few random points."""
        space, count = self.space, max(1, min(100, 200_000 // self.step.cost))
        points = [space.points(space.random(count), sampling) for sampling in _SAMPLINGS]
        together = {x: np.concatenate([np.broadcast_to(point[x], count) for point in points]) for x in points[0]}
        return bool((self.margins(together) < -_CLEAR * 1e-6).any())

    def confirmed(self, point: dict[Expr, float]) -> Failure | None:
        """The failure at the point, if `solve` would take that step and high precision shows the failure too."""
        if not self.space.admits(point):
            return None
        with mpmath.workdps(DIGITS):
            precise = self.space.tie(point, evaluate_mp)
            if self.space.level_set_value is not None:
                state, value = self.space.onto_level_set(point)
                precise[state] = evaluate_mp([value], precise)[0]
            precise |= dict(zip(self.step.next, self.step.advance_precisely(precise), strict=True))
            broken = self.claims.broken(self._with_next(point), precise)
        return Failure(Witness.at(self.step, point), *broken) if broken else None

    def _balance(self, point: Point, member: Expr) -> tuple[Expr, Expr]:
        """The largest state in the population of `member`, and its formula that keeps the population's initial size."""
        y = self.step.y
        group = next(group for group in self.step.model.system.populations if y.index(member) in group)
        k = max(group, key=lambda i: point[y[i]])
        return y[k], float(self.space.scales[k]) - total(y[i] for i in group if i != k)

    def rounded(self, point: dict[Expr, float], sampling: Sampling) -> dict[Expr, float]:
        """Replace each value of a counterexample by a rounder one, as long as the claim stays clearly false."""
        space, on_level_set = self.space, self.space.level_set_value is not None
        needed = max(self.margins(point).min() / 2, -_CLEAR)
        shorter = [h for h in space.round_steps().tolist() if h < 3 * point[H]]
        preferred = {H: shorter, TIME: [0.0]} | {p: [space.model.bindings[p]] for p in space.free}
        at_start = tuple(point[y] for y in self.step.y) == space.model.y0
        states = () if at_start or len(self.step.y) > 12 else self.step.y
        for name in (TIME, *(space.free if len(space.free) <= _MOST_ROUNDED else ()), H, *states):
            values = [*preferred.get(name, []), *(float(f"{point[name]:.{digits}g}") for digits in range(1, 7))]
            trials = space.tie(point | {name: np.array(values)})
            if on_level_set or (sampling == "population" and name in states and not space.signed):
                state, value = space.onto_level_set(point) if on_level_set else self._balance(point, name)
                balanced = np.broadcast_to(evaluate([value], trials)[0], len(values))
                trials[state] = np.array([float(f"{x:.15g}") for x in balanced])
            still_false = np.flatnonzero(self.margins(trials).min(axis=0) <= needed).tolist()
            point = next((trial for k in still_false if space.admits(trial := one_point(trials, k))), point)
        return point
