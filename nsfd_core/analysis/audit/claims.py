"""Any claim about one step, decided: first a search for a counterexample, then an attempt at a proof."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import mpmath
import numpy as np

from nsfd_core.analysis.audit.counterexamples import DIGITS, WORK, Claims, suspects
from nsfd_core.analysis.audit.finding import GIVEN_VALUES, Finding, Witness, state_text
from nsfd_core.analysis.audit.region import EVERYWHERE, REACHES, Reach, Region, Space
from nsfd_core.analysis.proof import proofs
from nsfd_core.analysis.proof.proofs import as_claims, prove
from nsfd_core.analysis.stepmap import Point, StepMap
from nsfd_core.errors import listing
from nsfd_core.expr.graph import TIME, Expr, H, call, substitute, symbols_in, total, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.routines import Routine
from nsfd_core.model.invariants.linear import weighted_sum
from nsfd_core.schemes.step import LARGEST_PHI

Assumptions = tuple[str, ...]

ROOT = (
    "the scheme's implicit equations have a solution (if they have several, the step takes the one that tends to the "
    "current state as phi tends to 0)"
)
NONNEGATIVE_RATES = "no flow has a negative rate (a run stops with an error if one does)"
_MOST_ROUNDED = 40  # parameters
_CLEAR = 0.01  # a margin that needs no closer look


class Failure(NamedTuple):
    """The claim with that `number` is false at the witness, where its sides are `left` and `right`."""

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
    """The `claims` are in the states, `step.next`, the parameters, t, h and the denominators."""
    claims, space = as_claims(claims), Space(step, region)
    if failure := refute(space, claims):
        sides = f"{failure.left:.12g} and {failure.right:.12g}"
        details = {"claim": failure.number, "left": failure.left, "right": failure.right}
        return Finding(
            "fails", f"In {failure.step_text}, the two sides of the claim are {sides}.", (), failure.witness, details
        )
    if step.updates is not None and (assumptions := establish(space, solved(step, claims))) is not None:
        return Finding("proved", "The claim holds for every step.", assumptions)
    return Finding("no-counterexample", f"No step was found that breaks the claim, for {space.steps_text}.")


def solved(step: StepMap, claims: Iterable[Expr]) -> list[Expr]:
    """The claims with the next state written out."""
    return substitute(claims, dict(zip(step.next, step.updates or (), strict=True)))


def establish(
    space: Space, claims: Sequence[Expr], nonnegative: Iterable[Expr] | None = None, unconditionally: bool = False
) -> Assumptions | None:
    """What a proof of the claims throughout the space assumes, or None if none is found.

    The symbols in `nonnegative`, by default the states, are 0 or more, and other states are above 0.
    A signed state, and any further symbol, such as a next state, may be any number. A proof may assume that
    the run does not stop with an error, unless it is asked for `unconditionally`.
    """
    step, region = space.step, space.region
    if any(isinstance(node.op, Routine) for node in walk(claims)):  # the prover knows nothing of a matrix function
        return None
    either = {*space.signed, *(step.next[i] for i in step.model.system.signed)}
    nonnegative = set(step.y if nonnegative is None else nonnegative) - either | set(step.tuned)
    known = {H, *step.y, *step.model.system.p, *step.denominators, *nonnegative}
    real, given = ((symbols_in(*claims) | {TIME}) - known) | either, list(region.given)
    notes = [f"{name} = {value}" for name, value in region.tied.items()]
    for name, limits in [*space.free.items(), *([(H, region.h)] if region.h else [])]:
        low = limits[0] if limits else step.model.bindings[name]
        if low <= 0 and name is not H:
            (real if low < 0 else nonnegative).add(name)
        if limits:
            given += [name <= limits[1], *([name >= low] if low else [])]
    if space.level is not None:
        amount = weighted_sum(space.weights, step.y)
        notes.append(f"{to_text(amount)} = {to_text(space.level)}")
        if all(claim.op == "eq" for claim in claims) or space.signed:
            onto = dict([space.eliminated(min(space.weights))])
        else:  # this way round, the states keep their signs
            onto = {step.y[i]: step.y[i] * space.level / amount for i in space.weights}
    else:
        onto = {}
    onto = dict(zip(onto, substitute(onto.values(), region.tied), strict=True)) | dict(region.tied)

    # A denominator left as a symbol makes a smaller problem, and a proof for any denominator.
    plain = {phi: H for phi, value in step.denominators.items() if value is H}
    no_errors = [call("le", *error.args[::-1]) for error in step.errors if error.op == "lt" and not unconditionally]
    spent = space.budget.left - proofs.WORK  # each attempt is larger than the one before
    tried = set()
    for unstated, written in itertools.product(([], no_errors), (lambda roots: substitute(roots, plain), step.in_h)):
        if space.budget.left < spent or space.budget.left <= 0:
            break
        wanted, facts = (tuple(substitute(written(roots), onto)) for roots in (claims, [*given, *unstated]))
        if (wanted, facts) in tried:
            continue
        tried.add((wanted, facts))
        if proof := prove(
            wanted,
            values=space.fixed,
            nonnegative=nonnegative,
            real=real,
            given=facts,
            budget=space.budget,
            unlisted=(*step.next, *step.tuned),
        ):
            stated = [to_text(fact, step.model.system.names).replace("step.", "") for fact in region.given]
            stated += proof.conditions[len(region.given) : len(given)] + proof.conditions[len(facts) :]
            stated += [NONNEGATIVE_RATES] if unstated else []
            if not symbols_in(*wanted, *facts).isdisjoint(step.tuned):
                stated.append("the constant q that the scheme computes for its denominator is 0 or more")
            if proof.values:
                stated.append(listing(proof.values) if space.free else GIVEN_VALUES)
            return (*proof.ranges, *notes, *stated)
    return None


def refute(
    space: Space, claims: Sequence[Expr], work: int = WORK, unless: Callable[[], bool] = lambda: False
) -> Failure | None:
    """A step that breaks a claim by more than rounding, in round numbers where those do.

    After a short search has found none, the long one is spared if `unless` then shows that there is none to find.
    """
    hunt = _Hunt(space, claims)
    points = work // (space.step.cost + len(symbols_in(*claims)))
    for reach in REACHES:
        share = points // (8 if reach == "start" else 4)
        if reach == "start" and not hunt.seems_false() and unless():
            return None
        for u in suspects(functools.partial(hunt.margins_within, reach), space.dimensions, share):
            point = {name: float(value) for name, value in space.place(u, reach).items()}
            if failure := hunt.confirmed(point):
                return hunt.confirmed(hunt.rounded(point, reach)) or failure
    return None


class _Hunt:
    def __init__(self, space: Space, claims: Sequence[Expr]) -> None:
        self.space, self.step = space, space.step
        step, written = space.step, space.step.in_h(claims)
        everything = total(call("abs", x) for x in (*step.y, *step.next))
        before = substitute((c.args[1] - c.args[0] for c in written), dict(zip(step.next, step.y, strict=True)))
        sizes = [everything if claim.op == "eq" else size for claim, size in zip(claims, before, strict=True)]
        # A run caps a huge denominator, and past that a claim about the denominator itself is about another.
        named = symbols_in(*claims, *space.region.given)
        given = [*space.region.given, *(phi < LARGEST_PHI for phi in step.denominators if phi in named)]
        self.claims = Claims(written, step.in_h(given), sizes)

    def _with_next(self, point: Point) -> Point:
        return {**point, **dict(zip(self.step.next, self.step.advance(point), strict=True))}

    def margins(self, point: Point) -> Array:
        return self.claims.margins(self._with_next(point))

    def margins_within(self, reach: Reach, u: Array) -> Array:
        return self.margins(self.space.place(u, reach))

    def seems_false(self) -> bool:
        """At any of a few points of each reach."""
        space, count = self.space, max(1, min(100, 200_000 // self.step.cost))
        points = [space.place(np.random.default_rng(0).random((space.dimensions, count)), reach) for reach in REACHES]
        together = {x: np.concatenate([np.broadcast_to(point[x], count) for point in points]) for x in points[0]}
        return bool((self.margins(together) < -_CLEAR * 1e-6).any())

    def confirmed(self, point: dict[Expr, float]) -> Failure | None:
        if not self.space.admits(point):
            return None
        with mpmath.workdps(DIGITS):
            tied = self.space.region.tied
            precise = point | dict(zip(tied, evaluate_mp(tied.values(), point), strict=True))
            if self.space.level is not None:
                state, value = self.space.balance(point)
                precise[state] = evaluate_mp([value], precise)[0]
            precise |= dict(zip(self.step.next, self.step.advance_precisely(precise), strict=True))
            broken = self.claims.broken(self._with_next(point), precise)
        return Failure(Witness.at(self.step, point), *broken) if broken else None

    def _rest(self, point: Point, member: Expr) -> tuple[Expr, Expr]:
        """The largest state of the member's population, and the value that keeps that at its starting size."""
        y = self.step.y
        group = next(group for group in self.step.model.system.groups if y.index(member) in group)
        k = max(group, key=lambda i: point[y[i]])
        return y[k], float(self.space.scales[k]) - total(y[i] for i in group if i != k)

    def rounded(self, point: dict[Expr, float], reach: Reach) -> dict[Expr, float]:
        """The point with its values made plain, one by one, for as long as the failure stays as clear."""
        space = self.space
        needed = max(self.margins(point).min() / 2, -_CLEAR)
        shorter = [h for h in space.round_steps().tolist() if h < 3 * point[H]]
        first = {H: shorter, TIME: [0.0]} | {p: [space.model.bindings[p]] for p in space.free}
        at_start = tuple(point[y] for y in self.step.y) == space.model.y0
        states = () if at_start or len(self.step.y) > 12 else self.step.y
        for name in (TIME, *(space.free if len(space.free) <= _MOST_ROUNDED else ()), H, *states):
            values = [*first.get(name, []), *(float(f"{point[name]:.{digits}g}") for digits in range(1, 7))]
            trials = space.tie(point | {name: np.array(values)})
            if space.level is not None or (reach == "population" and name in states and not space.signed):
                state, value = space.balance(point) if space.level is not None else self._rest(point, name)
                balanced = np.broadcast_to(evaluate([value], trials)[0], len(values))
                trials[state] = np.array([float(f"{x:.15g}") for x in balanced])
            clear = self.margins(trials).min(axis=0) <= needed
            for k in np.flatnonzero(clear):
                trial = {x: float(np.broadcast_to(value, len(values))[k]) for x, value in trials.items()}
                if space.admits(trial):
                    point = trial
                    break
        return point
