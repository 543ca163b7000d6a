"""Lists a model's equilibria on the invariant manifold of its initial values, each with its stability.

Each isolated equilibrium is listed once, and each continuum by one of its points. Every point is verified.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.autonomous import as_autonomous
from nsfd_core.analysis.equilibria.first_integrals import equivalent_ode, memory_notes
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.stability import Stability, stability
from nsfd_core.equilibria.balance import Face
from nsfd_core.equilibria.matrices import LARGE
from nsfd_core.equilibria.search import Search, cumulative_states
from nsfd_core.equilibria.starts import Candidates
from nsfd_core.errors import listing, quoted
from nsfd_core.expr.folding import fold_constants
from nsfd_core.expr.graph import COMPARISONS, ZERO, Expr, gc_paused, is_staircase, symbols_in, walk
from nsfd_core.expr.numeric import Array
from nsfd_core.model.algebra.terms import Expander, Product, all_nonnegative, combine
from nsfd_core.model.memory.without_memory import without_memory
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

_ALONG = 0.02  # the step that tests for a continuum, in log coordinates
_MOST_ALIKE = 4  # the most singular candidates that are examined on one face
_MOST_EXACT = 30  # with more states than this, elimination hardly ever finishes within its budget
_LONGEST_CHAIN = 30  # the most rounds of deducing that one state is 0 because another is
_MOST_NONLINEAR = 200  # elimination is also skipped if the states times `nonlinear_states` exceed this


class Root(NamedTuple):
    """A root of the equilibrium equations, before its stability is judged."""

    state: Array
    dimension: int  # of the continuum of equilibria through the point; 0 if it is isolated
    face: Face | None = None  # the states that are non-zero somewhere on that continuum


@dataclass(frozen=True, eq=False)
class Equilibrium:
    state: tuple[float, ...]
    dimension: int  # 0 if isolated, else this is one point of a continuum
    stability: Stability  # in the autonomous version of the model
    constant: bool  # whether it is an equilibrium of the original model too, at all times and under its events
    face: Face  # the states that are non-zero at this point or elsewhere on its continuum


@dataclass(frozen=True, eq=False)
class Equilibria:
    points: list[Equilibrium]
    complete: bool  # whether exact algebra shows that there is no other equilibrium
    notes: list[str]


class _Roots(NamedTuple):
    points: list[Root]
    complete: bool
    finished: bool  # False if the numerical search ran out of budget


class EquilibriumSolver:
    """Finds and verifies equilibria of an autonomous model on `manifold`.

    `has_rejected` says whether a candidate has failed verification.
    """

    def __init__(self, model: Model, manifold: InvariantManifold) -> None:
        self.search, self.values = Search.of(model.system, manifold.totals), model.values
        self.initial, self._starts = self.values[-len(model.y0) :], self.search.starts(self.values)
        self._balance, self._units = self._starts.balance, self._starts.units[0]
        self.has_rejected = False

    def _point(self, state: Array) -> Array:
        return self._starts.points(state[None] / self._units, [0])[0]

    def gains(self, state: Array) -> Array:
        """The total inflow of each state, at `state`."""
        return self._balance(self._point(state))[0, : len(state)] * self._units

    def has_rates(self, state: Array) -> bool:
        """Whether every rate is finite at `state`."""
        return bool(np.isfinite(self._balance(self._point(state))).all())

    def _distance(self, state: Array) -> tuple[float, int]:
        """A sort key: the distance from the initial state, then the number of non-zero states."""
        return float(f"{np.abs(state - self.initial).sum():.6g}"), int(np.count_nonzero(state))

    def of_search(self, found: Candidates) -> list[Root]:
        """The distinct equilibria among the candidates. Of singular ones, only a few per face are examined."""
        points, alike = [], collections.Counter[tuple[bytes, int]]()
        for k in sorted(range(len(found.nullity)), key=lambda k: self._distance(found.state[k])):
            alike[kind := ((found.state[k] != 0).tobytes(), found.nullity[k])] += 1
            if not found.nullity[k] or alike[kind] <= _MOST_ALIKE:
                points.append(Root(found.state[k], int(found.nullity[k])))
        return self.distinct(points, guessed=True)

    def distinct(self, points: Iterable[Root], guessed: bool = False) -> list[Root]:
        """Verify the points and merge duplicates. Points with fewer non-zero states come first.

        A continuum is represented by its point nearest to the initial state. `guessed` says that the points come from
        the numerical search. Their dimension is then only the Jacobian's nullity, which a multiple root has too, and
        close points may be one root found twice. Roots from exact algebra are distinct however close they are.
        """
        points = sorted(points, key=lambda p: (-p.dimension, -np.count_nonzero(p.state)))
        states = np.array([p.state for p in points if not p.dimension]).reshape(-1, len(self.initial))
        enclosed = self.search.enclosed(states, np.tile(self.values, (len(states), 1))) if states[3:].size else ()
        verified = {state.tobytes() for state, passed in zip(states, enclosed, strict=False) if passed}
        groups: list[list[Root]] = []
        tolerance = 1e-6 if guessed else 1e-13

        def is_duplicate(point: Root) -> bool:
            match = next((group for group in groups if self._joined(group[0], point, tolerance)), None)
            if match is not None and match[0].dimension:
                match.append(point)
            return match is not None

        for point in points:
            if is_duplicate(point):
                continue
            is_verified = point.state.tobytes() in verified
            root = point.state if is_verified else self.search.root_near(point.state, self.values)
            if root is None:
                self.has_rejected = True
                continue
            extends = point.dimension and (not guessed or self._extends(root))
            if not is_duplicate(point := Root(root, point.dimension if extends else 0)):
                groups.append([point])
        return sorted(map(self._nearest, groups), key=lambda p: (np.count_nonzero(p.state), tuple(-p.state)))

    def _nearest(self, group: list[Root]) -> Root:
        """The verified point of one isolated root or continuum that is nearest to the initial state."""
        head = group[0]
        states = sorted((point.state for point in group), key=self._distance)[:_MOST_ALIKE]
        roots = (state if state is head.state else self.search.root_near(state, self.values) for state in states)
        nearest = next((root for root in roots if root is not None), head.state)
        return Root(nearest, head.dimension, (head.state != 0) | self.search.signed)

    def roots_from(self, guesses: Array, face: Face) -> list[Array]:
        """The verified equilibria on `face` to which Newton's method leads from the rows of `guesses`."""
        points = self._starts.points(guesses * face / self._units, [0] * len(guesses))
        ends, balanced = self._balance.solve_all(points, np.tile(face, (len(points), 1)), 30, stacked=False)
        roots = (self.search.root_near(end[: len(face)] * self._units, self.values) for end in ends[balanced])
        return [root for root in roots if root is not None]

    def on_face(self, face: Face, likely: Face) -> Root | None:
        """One point to represent a face that consists of equilibria, preferably on the smaller face `likely`."""
        guess = np.where(self.initial > 0, self.initial, self.search.scales(self.values[None]) / 100)
        if not (inner := self.roots_from(guess, face)):
            return None
        dimension = len(self._balance.linearised(self._point(inner[0]), face).null_space())
        return Root(min([*self.roots_from(guess, face & likely), *inner], key=self._distance), dimension, face)

    def _joined(self, first: Root, other: Root, tolerance: float) -> bool:
        """Whether `other` is the same root as `first`, or lies on the continuum through `first`."""
        sizes = np.abs(other.state) + 0.1 * self._units * self.search.signed
        if (np.abs(first.state - other.state) <= tolerance * sizes).all():
            return True
        if not first.dimension or other.state[first.state == 0].any():
            return False
        alike = first.dimension == other.dimension and other.state[first.state != 0].all()
        between = (self._point(s * first.state + (1 - s) * other.state) for s in (0.37, 0.81))
        return bool(alike) or all(map(self._balance.holds, between))

    def _extends(self, state: Array) -> bool:
        """Whether a short step along a null vector of the Jacobian leads to another equilibrium, as on a continuum."""
        balance, point = self._balance, self._point(state)
        face = balance.widths(point) > 0
        directions = balance.linearised(point, face).null_space()
        for length in (_ALONG, -_ALONG) if len(directions) else ():
            step = np.zeros(len(state))
            step[face] = length * directions[-1]
            if (other := balance.solve(balance.moved(point, step), face)) is not None:
                root = self.search.root_near(other[: len(state)] * self._units, self.values)
                if root is not None and np.linalg.norm(balance.between(point, self._point(root))) > _ALONG / 2:
                    return True
        return False


def _within_algebra(system: System) -> bool:
    """Whether exact elimination is worth trying. Its cases double with each state that multiplies other states."""

    def nonlinear_states() -> int:
        """The size of a greedily chosen set of states that has a member in every nonlinear term."""
        expand, states, count = Expander(system.y), set(system.y), 0
        keys = {product.split(expand.varies)[0] for rhs in system.rhs for product in expand(rhs)}
        terms = [symbols_in(*key.factors) & states for key in keys if len(key.factors) > 1 or key.expr() not in states]
        while terms := [term for term in terms if term]:
            uses = collections.Counter(y for term in terms for y in term)
            chosen, count = max(system.y, key=uses.__getitem__), count + 1
            terms = [term for term in terms if chosen not in term]
        return count

    size = len(system.y)
    return size <= _MOST_EXACT and size * system.cached("nonlinear states", nonlinear_states) <= _MOST_NONLINEAR


def _face_of_equilibria(rhs: list[Expr], system: System) -> Face | None:
    """The face that consists of exactly the equilibria, if signs alone show one, as in an epidemic without births.

    An equation whose terms all have one sign holds only where each term is 0. A term that is a multiple of one state
    therefore forces that state to 0.
    """
    expand, place = Expander(system.y), {Product({y: 1}): i for i, y in enumerate(system.y)}
    face = np.ones(len(place), dtype=bool)
    for _ in range(0 if system.signed or len(place) > LARGE else _LONGEST_CHAIN):
        expanded = [terms for f in rhs if (terms := expand(f))]
        one_signed = (terms for terms in expanded if all_nonnegative(terms) or all_nonnegative(combine([(-1, terms)])))
        if not (empty := {place[product] for terms in one_signed for product in terms if product in place}):
            break
        face[list(empty)] = False
        rhs = fold_constants(rhs, {system.y[i]: 0 for i in empty})
    return face if all(f is ZERO for f in rhs) else None


@np.errstate(all="ignore")
def zeros(model: Model, manifold: InvariantManifold, exact: float, share: float) -> _Roots:
    """The verified equilibria of an autonomous model: by exact algebra if possible, and otherwise by search.

    `exact` scales the budget of the algebra, and `share` scales the budget of the search.
    """
    system, solver = model.system, EquilibriumSolver(model, manifold)
    uninfected = ~np.isin(np.arange(len(system.y)), system.infected)
    likely = [uninfected, uninfected & np.greater(model.y0, 0)]
    face = _face_of_equilibria(manifold.rhs, system) if exact else None
    if face is not None and (point := solver.on_face(face, likely[1])):
        return _Roots([point], True, True)
    if exact and _within_algebra(system):
        from nsfd_core.analysis.equilibria.elimination import all_solutions

        solved = all_solutions(manifold.equations(system.y), system.y, model.y0, system.signed, exact)
        if solved is not None:
            points = solver.distinct(point for point in solved if solver.has_rates(point.state))
            return _Roots(points, not solver.has_rejected, True)
    found, finished = solver.search.thorough(model.values, likely, share)
    return _Roots(solver.of_search(found), False, finished)


@functools.lru_cache(maxsize=64)  # models are immutable, and every check of an audit asks for this list
@gc_paused()
def equilibria(model: Model, exact: bool = True, share: float = 1.0) -> Equilibria:
    """The equilibria of the autonomous version of `model`.

    With `exact`, algebra is tried first, and gives the complete list if it finishes within its budget. Otherwise the
    list is what a numerical search finds. `share` scales both budgets.
    """
    (autonomous, simplified), ode = as_autonomous(model), equivalent_ode(model)
    system, manifold = ode.system, InvariantManifold.of(ode)
    solver = EquilibriumSolver(ode, manifold)
    notes = [f"The model changes with time. These are the equilibria of {simplified}."] if simplified else []
    found, complete, finished = zeros(ode, manifold, exact * share, share)
    notes += [] if finished else ["The search was cut short, because it reached its limit on computation."]

    if not solver.has_rates(np.zeros(len(system.y))) and not any(manifold.values):
        notes.append("A rate is undefined where every state is 0, so that point is not counted.")
    if cumulative := listing(system.states[i] for i in cumulative_states(system)):
        notes.append(
            f"No rate depends on {cumulative}, but an equilibrium needs every state to be constant. "
            "If such a state is a cumulative count, remove it to see the equilibria of the other states."
        )
    notes += memory_notes(model) if model.system.has_memory else []
    if model.system.empty_source_flows:
        notes.append(
            "These are equilibria of the equations as written. A flow continues when its source is empty; a positive "
            "scheme limits such a flow, so a simulation may settle at a point that is not listed."
        )
    comparisons = [node for node in walk(system.rhs) if node.op in (*COMPARISONS, "mod") or is_staircase(node)]
    if thresholds := listing(quoted(c) for c in comparisons if not symbols_in(c).isdisjoint(system.y)):
        notes.append(
            f"A solution may also stop at the threshold where {thresholds} switches, if the rates push it toward that "
            "threshold from both sides. Such a point is not listed."
        )
    points = []
    for state, dimension, face in found:
        verdict = stability(autonomous, state.tolist(), manifold)
        if dimension and verdict.stable is not False:
            reason = "a disturbance along the continuum does not die out, and linearisation tells nothing further"
            verdict = Stability(None, reason, verdict.eigenvalues)
        constant = not simplified or _is_permanent(model, state, solver.gains(state))
        face = state != 0 if face is None else face
        points.append(Equilibrium(tuple(state.tolist()), dimension, verdict, constant, face))
    return Equilibria(points, complete, notes)


def _is_permanent(model: Model, state: Array, gains: Array) -> bool:
    """Whether `state` is always an equilibrium: each function of time has coefficient 0, and no event moves it."""
    system = without_memory(model.system)
    moves = [(change - system.y[i], abs(state[i])) for event in system.events for i, change in event.changes.items()]
    roots, sizes = zip(*zip(system.rhs, gains, strict=False), *moves, strict=True)
    changing = {system.p[k] for k in system.event_parameters}
    values = {name: x for name, x in model.bindings.items() if name not in changing}
    expanded = map(Expander(), fold_constants(roots, values | dict(zip(system.y, state.tolist(), strict=True))))
    return all(abs(c) <= 1e-10 * size for terms, size in zip(expanded, sizes, strict=True) for c in terms.values())
