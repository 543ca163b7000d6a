"""A model's non-negative equilibria, on the level set of its start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nsfd_core.analysis.equilibria.frozen_model import counters, put_in, steady
from nsfd_core.analysis.equilibria.levels import Levels
from nsfd_core.analysis.equilibria.search import Balance, Point, distinct
from nsfd_core.analysis.equilibria.stability import Stability, stability
from nsfd_core.analysis.limits import within
from nsfd_core.errors import listing, quoted
from nsfd_core.expr.graph import COMPARISONS, symbols_in, walk
from nsfd_core.expr.numeric import Array
from nsfd_core.model.model import Model
from nsfd_core.model.terms import Expander

_MOST_EXACT = 30  # states; elimination hardly ever ends in time beyond that


@dataclass(frozen=True, eq=False)
class Equilibrium:
    state: tuple[float, ...]
    dimension: int  # 0 if isolated, else this is one point of a continuum
    stability: Stability  # in the steady model
    constant: bool  # at rest in the model itself too, at all times and through its events


@dataclass(frozen=True, eq=False)
class Equilibria:
    points: list[Equilibrium]
    complete: bool  # shown by exact algebra; else they were searched for
    notes: list[str]


def equilibria(model: Model, seconds: float = 4.0) -> Equilibria:
    """Those of the steady model: all of them if that takes under `seconds` of algebra, else what a search finds."""
    held, how = steady(model)
    system, levels = held.system, Levels.of(held)
    equations = levels.equations(system.y)
    balance = Balance(equations, system.y)
    notes = [f"The model depends on time. These are the equilibria of {how}."] if how else []

    found: list[Point] | None = None
    if seconds > 0 and len(system.y) <= _MOST_EXACT:
        from nsfd_core.analysis.equilibria.elimination import all_solutions

        found = within(seconds, lambda: all_solutions(equations, system.y, model.y0))
    complete = found is not None
    if found is None:
        uninfected = ~np.isin(np.arange(len(system.y)), system.infected)
        found, finished = balance.search(model.y0, [uninfected, uninfected & np.greater(model.y0, 0)])
        notes += [] if finished else ["The search was cut short by its time limit."]
    found = distinct([point for point in found if balance.holds(point.state)], balance, model.y0)

    if not np.isfinite(balance(np.zeros(len(system.y)))).all() and not any(levels.values):
        notes.append("A rate is undefined where every state is empty, so that point is not counted.")
    if tallies := listing(system.states[i] for i in counters(system)):
        notes.append(
            f"No rate depends on {tallies}, which must stand still at an equilibrium too. "
            "Remove a state that only counts, to see where the others come to rest."
        )
    if model.system.overdrafts:
        notes.append(
            "The equations are taken as written. A run caps a flow that outlasts its source, and may rest there."
        )
    comparisons = [node for node in walk(system.rhs) if node.op in COMPARISONS]
    if thresholds := listing(quoted(c) for c in comparisons if not symbols_in(c).isdisjoint(system.y)):
        notes.append(
            f"A run may also rest where {thresholds} changes, if the rates push it back from both sides. "
            "Such a point is not listed."
        )
    points = []
    for state, dimension in found:
        verdict = stability(held, state.tolist(), levels)
        if dimension and verdict.stable is not False:
            reason = "a disturbance along the continuum does not die out, and linearisation does not decide more"
            verdict = Stability(None, reason, verdict.eigenvalues)
        constant = not how or _always_at_rest(model, state, balance(state)[0])
        points.append(Equilibrium(tuple(state.tolist()), dimension, verdict, constant))
    return Equilibria(points, complete, notes)


def _always_at_rest(model: Model, state: Array, gains: Array) -> bool:
    """Whether the coefficient of each function of time is 0 there, and no event moves it."""
    system = model.system
    moves = [(change - system.y[i], state[i]) for event in system.events for i, change in event.changes.items()]
    roots, sizes = zip(*zip(system.rhs, gains, strict=False), *moves, strict=True)
    values = model.bindings | dict(zip(system.y, state.tolist(), strict=True))
    expanded = map(Expander(), put_in(roots, values))
    return all(abs(c) <= 1e-10 * size for terms, size in zip(expanded, sizes, strict=True) for c in terms.values())
