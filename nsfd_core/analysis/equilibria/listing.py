"""The equilibria that a model's states allow, on the level set of its start."""

from __future__ import annotations

import collections
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nsfd_core.analysis.equilibria.first_integrals import at_rest, memory_notes
from nsfd_core.analysis.equilibria.frozen_model import steady
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.equilibria.sifting import Point, Sieve
from nsfd_core.analysis.equilibria.stability import Stability, stability
from nsfd_core.equilibria.balance import Face
from nsfd_core.equilibria.matrices import LARGE
from nsfd_core.equilibria.search import Search, counters
from nsfd_core.errors import listing, quoted
from nsfd_core.expr.graph import COMPARISONS, ZERO, Expr, building, is_stair, symbols_in, walk
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.settling import put_in
from nsfd_core.model.algebra.terms import Expander, Product, all_nonnegative, combine
from nsfd_core.model.memory.without_memory import without_memory
from nsfd_core.model.model import Model
from nsfd_core.model.system import System

_MOST_EXACT = 30  # states; elimination hardly ever ends within its limit beyond that
_LONGEST_CHAIN = 30  # of states that are shown to be empty, each by the one before
_MOST_TANGLED = 200  # nor if the states, times the independent products of them, are more than this


@dataclass(frozen=True, eq=False)
class Equilibrium:
    state: tuple[float, ...]
    dimension: int  # 0 if isolated, else this is one point of a continuum
    stability: Stability  # in the steady model
    constant: bool  # at rest in the model itself too, at all times and through its events
    face: Face  # the states that are not empty all along its continuum


@dataclass(frozen=True, eq=False)
class Equilibria:
    points: list[Equilibrium]
    complete: bool  # shown by exact algebra; else they were searched for
    notes: list[str]


class Found(NamedTuple):
    points: list[Point]
    complete: bool
    finished: bool  # whether a search tried all that it planned to


def sieve(model: Model, levels: InvariantManifold) -> Sieve:
    """For a steady model."""
    return Sieve(Search.of(model.system, levels.totals), model.values)


def _within_algebra(system: System) -> bool:
    """Whether exact elimination is worth trying: its cases double with each state that multiplies others."""

    def tangled() -> int:
        """How many states it takes, picked greedily, to have one in each term that is not linear."""
        expand, states, count = Expander(system.y), set(system.y), 0
        keys = {product.split(expand.varies)[0] for side in system.rhs for product in expand(side)}
        terms = [symbols_in(*key.factors) & states for key in keys if len(key.factors) > 1 or key.expr() not in states]
        while terms := [term for term in terms if term]:
            uses = collections.Counter(y for term in terms for y in term)
            chosen, count = max(system.y, key=uses.__getitem__), count + 1
            terms = [term for term in terms if chosen not in term]
        return count

    return len(system.y) <= _MOST_EXACT and len(system.y) * system.remembered("tangled", tangled) <= _MOST_TANGLED


def _resting_face(rhs: list[Expr], system: System) -> Face | None:
    """The face whose points are just the equilibria, if signs alone show one, as in an epidemic without births.

    An equation whose terms have one sign holds only where each is 0, and so where any state that is a term is empty.
    """
    expand, place = Expander(system.y), {Product({y: 1}): i for i, y in enumerate(system.y)}
    face = np.ones(len(place), dtype=bool)
    for _ in range(0 if system.signed or len(place) > LARGE else _LONGEST_CHAIN):
        sides = [terms for side in rhs if (terms := expand(side))]
        alike = (terms for terms in sides if all_nonnegative(terms) or all_nonnegative(combine([(-1, terms)])))
        if not (empty := {place[product] for terms in alike for product in terms if product in place}):
            break
        face[list(empty)] = False
        rhs = put_in(rhs, {system.y[i]: 0 for i in empty})
    return face if all(side is ZERO for side in rhs) else None


@np.errstate(all="ignore")
def zeros(model: Model, levels: InvariantManifold, exact: float, share: float) -> Found:
    """The equilibria of a steady model, each of them verified.

    Algebra may do the share `exact` of its usual work, and then the search `share` of its own.
    """
    system, sift = model.system, sieve(model, levels)
    uninfected = ~np.isin(np.arange(len(system.y)), system.infected)
    likely = [uninfected, uninfected & np.greater(model.y0, 0)]
    if exact and (face := _resting_face(levels.rhs, system)) is not None and (point := sift.on_face(face, likely[1])):
        return Found([point], True, True)
    if exact and _within_algebra(system):
        from nsfd_core.analysis.equilibria.elimination import all_solutions

        solved = all_solutions(levels.equations(system.y), system.y, model.y0, system.signed, exact)
        if solved is not None:
            points = sift.distinct(point for point in solved if sift.has_rates(point.state))
            return Found(points, not sift.rejected, True)
    found, finished = sift.search.thorough(model.values, likely, share)
    return Found(sift.of_search(found), False, finished)


@functools.lru_cache(maxsize=64)  # a model never changes, and every check of it asks
@building()
def equilibria(model: Model, exact: bool = True, share: float = 1.0) -> Equilibria:
    """Those of the steady model: all of them if `exact` algebra is within its limit, else what a search finds.

    `share` scales the work that either may do.
    """
    (own, how), held = steady(model), at_rest(model)
    system, levels = held.system, InvariantManifold.of(held)
    sift = sieve(held, levels)
    notes = [f"The model depends on time or has events. These are the equilibria of {how}."] if how else []
    found, complete, finished = zeros(held, levels, exact * share, share)
    notes += [] if finished else ["The search was cut short, because it reached its limit on computation."]

    if not sift.has_rates(np.zeros(len(system.y))) and not any(levels.values):
        notes.append("A rate is undefined where every state is 0, so that point is not counted.")
    if tallies := listing(system.states[i] for i in counters(system)):
        notes.append(
            f"No rate depends on {tallies}, but an equilibrium needs every state to be constant. "
            "If such a state is a cumulative count, remove it to see the equilibria of the other states."
        )
    notes += memory_notes(model) if model.system.has_memory else []
    if model.system.overdrafts:
        notes.append(
            "These are equilibria of the equations as written. A flow continues when its source is empty; a positive "
            "scheme limits such a flow, so a simulation may settle at a point that is not listed."
        )
    comparisons = [node for node in walk(system.rhs) if node.op in (*COMPARISONS, "mod") or is_stair(node)]
    if thresholds := listing(quoted(c) for c in comparisons if not symbols_in(c).isdisjoint(system.y)):
        notes.append(
            f"A solution may also stop at the threshold where {thresholds} switches, if the rates push it toward that "
            "threshold from both sides. Such a point is not listed."
        )
    points = []
    for state, dimension, face in found:
        verdict = stability(own, state.tolist(), levels)
        if dimension and verdict.stable is not False:
            reason = "a disturbance along the continuum does not die out, and linearisation tells nothing further"
            verdict = Stability(None, reason, verdict.eigenvalues)
        constant = not how or _always_at_rest(model, state, sift.gains(state))
        points.append(
            Equilibrium(tuple(state.tolist()), dimension, verdict, constant, state != 0 if face is None else face)
        )
    return Equilibria(points, complete, notes)


def _always_at_rest(model: Model, state: Array, gains: Array) -> bool:
    """Whether the coefficient of each function of time is 0 there, and no event moves it."""
    system = without_memory(model.system)
    moves = [(change - system.y[i], abs(state[i])) for event in system.events for i, change in event.changes.items()]
    roots, sizes = zip(*zip(system.rhs, gains, strict=False), *moves, strict=True)
    changing = {system.p[k] for k in system.settable}
    values = {name: x for name, x in model.bindings.items() if name not in changing} | dict(
        zip(system.y, state.tolist(), strict=True)
    )
    expanded = map(Expander(), put_in(roots, values))
    return all(abs(c) <= 1e-10 * size for terms, size in zip(expanded, sizes, strict=True) for c in terms.values())
